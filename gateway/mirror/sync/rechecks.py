"""Repeats reads that took something away, or that missed what an event had announced.

No round would come back to those by itself, so one stale response would stand until a full pass.
"""

from sqlalchemy import select

from gateway.mirror.storage.entries import IS_KNOWN
from gateway.mirror.storage.tables import entries, rechecks
from gateway.mirror.storage.writer import INVOICE, WHOLE_LIST, CopyWriter
from gateway.mirror.sync.context import LOOK_UP_BATCH, SyncContext, SyncProgress
from gateway.mirror.sync.invoices import InvoiceFetcher
from gateway.mirror.sync.relations import read_related

RECHECK_INTERVALS = (3, 12)
"""The first repeat is in the next round, and the others follow after so many intervals."""


async def run_due_rechecks(context: SyncContext, progress: SyncProgress) -> None:
    in_copy, now = context.copy.owns(rechecks), context.now()
    query = select(rechecks).where(in_copy, rechecks.c.due_at <= now).order_by(rechecks.c.due_at)
    due = await context.database.read(lambda c: c.execute(query.limit(LOOK_UP_BATCH)).all())
    if not due:
        return

    for kind in {recheck.kind for recheck in due}:
        keys = [recheck.key for recheck in due if recheck.kind == kind]
        if kind in context.copy.adapter.relations:
            await read_related(context, kind, keys)
        elif kind == WHOLE_LIST or (
            kind == INVOICE and await _look_up_and_detect_revival(context, keys)
        ):
            progress.require_pass()

    def postpone(writer: CopyWriter) -> None:
        for _, kind, key, due_at, repeats in due:
            is_it = context.copy.owns(rechecks, kind) & (rechecks.c.key == key)
            is_it &= rechecks.c.due_at == due_at  # Else this read has changed it once more.
            if repeats < len(RECHECK_INTERVALS):
                later = now + RECHECK_INTERVALS[repeats] * context.settings.interval_seconds
                writer.update(rechecks, is_it, due_at=later, repeats=repeats + 1)
            else:
                writer.delete(rechecks, is_it)

    await context.write(postpone, progress)


async def _look_up_and_detect_revival(context: SyncContext, native_ids: list[str]) -> bool:
    """Looks the invoices up, and tells whether a deleted one is back. Then more may be."""
    is_named = entries.c.native_id.in_(native_ids)
    before = await context.entries(is_named)
    await InvoiceFetcher(context).look_up(before)
    return await context.count(is_named, IS_KNOWN) > sum(entry.is_known for entry in before)
