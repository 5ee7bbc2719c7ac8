"""Tells invoices that were deleted from a provider that answers as an empty account for a while."""

import random
from collections.abc import Sequence

from sqlalchemy import ColumnElement

from gateway.infra.telemetry.logs import log
from gateway.mirror.storage.entries import IS_KNOWN, SyncEntry
from gateway.mirror.storage.tables import entries
from gateway.mirror.sync.context import LOOK_UP_BATCH, DataLoss, SyncContext, SyncProgress
from gateway.model.errors import ProviderBadResponse
from gateway.model.records import ALL_PARTS

CONFIRM_AFTER_SECONDS = 12 * 3600
"""Most of a source's invoices are deleted at once only if they stay missing for this long."""
WATCH_SECONDS = CONFIRM_AFTER_SECONDS + 86_400
"""For so long after they went missing, each round checks whether they are back."""
MAX_PROBES = 3
"""One invoice proves little, since it may really have been deleted."""


class InvoicesMissing(ProviderBadResponse):
    def __init__(self, source: str) -> None:
        problem = (
            "seems to have lost most of its invoices; the mirror keeps them until they are back, "
            f"or have been missing for {CONFIRM_AFTER_SECONDS // 3600} hours"
        )
        super().__init__(source, problem)


async def account_seems_empty(context: SyncContext, *among: ColumnElement[bool]) -> bool:
    """Tells whether the provider finds none of a few invoices that it should have."""
    is_sound = IS_KNOWN & entries.c.problem_code.is_(None)
    known = await context.entries(is_sound, *among, limit=LOOK_UP_BATCH)
    return bool(known) and not await _finds_any(context, [entry.native_id for entry in known])


async def find_loss(
    context: SyncContext, batch: list[SyncEntry], earlier: DataLoss | None
) -> DataLoss | None:
    """Returns a loss if the look-ups found few of these invoices, which a list had lacked."""
    in_batch = entries.c.id.in_([entry.id for entry in batch])
    not_found = await context.entries(in_batch, entries.c.not_found_at.is_not(None))
    if 2 * len(not_found) <= len(batch):
        return None
    since = earlier.since if earlier else context.now()
    return DataLoss(since, [entry.native_id for entry in not_found])


async def watch_for_recovery(context: SyncContext, progress: SyncProgress) -> None:
    """Calls for a full pass within this round if invoices that went missing are back."""
    loss, now = progress.loss, context.now()
    if loss is None:
        return
    if await _finds_any(context, loss.native_ids):
        await note_recovery(context, progress)
        progress.require_pass(is_full=True)
        await context.save(progress)
    elif loss.is_confirmed:
        progress.loss = loss if now < loss.since + WATCH_SECONDS else None
    elif now >= loss.since + CONFIRM_AFTER_SECONDS:
        progress.require_pass(is_full=True)


async def note_recovery(context: SyncContext, progress: SyncProgress) -> None:
    """Has the invoices that were not found read again now, and not at growing intervals."""
    progress.loss = None
    not_found = context.copy.owns(entries) & entries.c.not_found_at.is_not(None)
    await context.write(lambda writer: writer.update(entries, not_found, requested_at=writer.now))
    await context.save(progress, **error_columns(context, progress))


def error_columns(context: SyncContext, progress: SyncProgress) -> dict[str, object]:
    """Returns the copy's error after a round or a pass that has finished."""
    if not progress.suspects_loss:
        return {"error_code": None, "error_message": None}
    error = InvoicesMissing(context.source.name)
    log.warning("sync failed", source=error.source, code=error.code, cause="invoices are missing")
    return {"error_code": error.code, "error_message": str(error), "failed_at": context.now()}


async def _finds_any(context: SyncContext, native_ids: Sequence[str]) -> bool:
    parts = context.copy.adapter.look_up_holds(ALL_PARTS)
    for native_id in random.sample(native_ids, min(MAX_PROBES, len(native_ids))):
        if await context.pacer.probe(native_id, parts):
            return True
    return False
