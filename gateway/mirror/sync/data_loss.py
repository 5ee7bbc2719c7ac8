"""Tells invoices that were deleted from a provider that answers as an empty account for a while."""

import random
from collections.abc import Sequence

from sqlalchemy import ColumnElement, update

from gateway.infra.telemetry.logs import log
from gateway.mirror.storage.entries import IS_KNOWN
from gateway.mirror.storage.tables import entries
from gateway.mirror.sync.context import LOOK_UP_BATCH, SyncContext, SyncProgress
from gateway.model.errors import ProviderBadResponse, ProviderError
from gateway.model.records import ALL_PARTS

CONFIRM_AFTER_SECONDS = 12 * 3600
"""Most of a source's invoices are deleted at once only if they stay missing for this long."""
WATCH_SECONDS = CONFIRM_AFTER_SECONDS + 86_400
"""For so long after they went missing, each round checks whether they are back."""
PROBES = 3
"""One invoice proves little, since it may really have been deleted."""


class InvoicesMissing(ProviderBadResponse):
    def __init__(self, source: str) -> None:
        problem = (
            "seems to have lost most of its invoices; the mirror keeps them until they are back, "
            f"or have been missing for {CONFIRM_AFTER_SECONDS // 3600} hours"
        )
        super().__init__(source, problem)


async def account_seems_empty(context: SyncContext, *among: ColumnElement[bool]) -> bool:
    """Whether the provider finds none of a few invoices that it should have."""
    known = await context.entries(
        IS_KNOWN, entries.c.problem_code.is_(None), *among, limit=LOOK_UP_BATCH
    )
    return bool(known) and not await _finds_any(context, [entry.native_id for entry in known])


async def watch_for_recovery(context: SyncContext, progress: SyncProgress) -> None:
    """Calls for a full pass within this round if invoices that went missing are back."""
    loss, now = progress.loss, context.now()
    if loss is None:
        return
    if await _finds_any(context, loss.native_ids):
        await note_recovery(context, progress)
        progress.is_list_due = progress.lacks_invoices = progress.is_full_pass_due = True
        await context.set(progress)
    elif loss.is_confirmed:
        progress.loss = loss if now < loss.since + WATCH_SECONDS else None
    elif now >= loss.since + CONFIRM_AFTER_SECONDS:
        progress.is_list_due = progress.lacks_invoices = progress.is_full_pass_due = True


async def note_recovery(context: SyncContext, progress: SyncProgress) -> None:
    """Has the invoices that were not found read again now, and not at growing intervals."""
    progress.loss = None
    not_found = (entries.c.copy_id == context.copy.id) & entries.c.not_found_at.is_not(None)
    request = update(entries).where(not_found).values(requested_at=context.now())
    await context.write(lambda writer: writer.connection.execute(request))
    await context.set(progress, **error_columns(context, progress))


def error_columns(context: SyncContext, progress: SyncProgress) -> dict[str, object]:
    """Returns the copy's error after a round or a pass that has finished."""
    if not progress.suspects_loss:
        return {"error_code": None, "error_message": None}
    error = InvoicesMissing(context.source.name)
    log.warning("sync failed", source=error.source, code=error.code, cause="invoices are missing")
    return {"error_code": error.code, "error_message": str(error), "failed_at": context.now()}


async def _finds_any(context: SyncContext, native_ids: Sequence[str]) -> bool:
    parts = context.copy.adapter.look_up_holds(ALL_PARTS)
    for native_id in random.sample(native_ids, min(PROBES, len(native_ids))):
        try:
            if await context.source.read_invoice(context.pacer.new_read().get, native_id, parts):
                return True
        except ProviderError as failure:
            if not failure.about_one_record:
                raise
    return False
