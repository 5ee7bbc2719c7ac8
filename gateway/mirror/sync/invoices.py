"""Turns rows and ids into stored invoices, with a look-up only where one is needed."""

import asyncio
import random
from collections.abc import Sequence
from math import inf, nextafter

from gateway.infra.concurrency import batched
from gateway.mirror.storage.derivation import row_digest
from gateway.mirror.storage.entries import (
    FailedRead,
    FullRead,
    InvoiceRead,
    ListedRow,
    NotFoundRead,
    SyncEntry,
)
from gateway.mirror.storage.tables import entries
from gateway.mirror.sync.context import (
    LOOK_UP_BATCH,
    SyncContext,
    SyncProgress,
    may_be_record_failure,
)
from gateway.mirror.sync.relations import read_customers_of, read_outdated_related
from gateway.model.errors import ProviderAuthFailed, ProviderError
from gateway.model.records import ALL_PARTS, MIRRORED_PARTS
from gateway.plugin.listing import Row
from gateway.sources.scan import Chunk, Scan

ROWS_PER_COMMIT = 200


class InvoiceFetcher:
    """Raises a failure of the whole source, and stores that of one invoice with the invoice."""

    def __init__(self, context: SyncContext) -> None:
        self._context = context
        self.rows_seen = 0
        self.outage: ProviderError | None = None
        """It is set if an invoice that used to be readable could not be read for now."""

    async def store(
        self, chunk: Chunk, progress: SyncProgress | None = None, *, expects_changes: bool = False
    ) -> set[str]:
        """Stores a page, and returns the ids that were known before. A pass gives its progress."""
        began, listed_in = chunk.fetched_at, progress.passes if progress else None
        every_row = (chunk.rows | chunk.repeats).values()
        rows = {row.native_id: row for row in every_row if row.native_id}
        self.rows_seen += len(rows)
        before = await self._context.entries_for(rows)
        reads: list[InvoiceRead] = []
        to_look_up = []
        for native_id, row in rows.items():
            entry = before[native_id]
            if row.invoice and row.invoice.holds >= MIRRORED_PARTS:
                reads.append(FullRead(native_id, began, row.invoice, row.record))
            elif _needs_look_up(row, entry, expects_changes):
                entry.customer_id = entry.customer_id or row.owner
                to_look_up.append(entry)
            elif listed_in is not None:
                reads.append(ListedRow(native_id, began))
        await self.look_up(to_look_up, is_listed=True, listed_in=listed_in)
        while len(reads) > ROWS_PER_COMMIT:
            await self._commit(reads[:ROWS_PER_COMMIT], listed_in)
            del reads[:ROWS_PER_COMMIT]
        await self._commit(reads, listed_in, progress)
        return {native_id for native_id, entry in before.items() if entry.is_known}

    async def read_requested(self) -> None:
        """Reads the invoices that a webhook, a look-up or a correction showed to be outdated."""
        context, is_requested = self._context, entries.c.requested_at.is_not(None)
        async with context.requested_invoices_lock:
            while named := await context.entries(is_requested, limit=LOOK_UP_BATCH):
                await self.look_up(named)

    async def follow_up(self) -> None:
        """Reads the invoices and related records that earlier reads have shown to be outdated."""
        await self.read_requested()
        await read_outdated_related(self._context)

    async def look_up_ids(self, native_ids: set[str], is_listed: bool | None = None) -> None:
        for batch in batched(sorted(native_ids), LOOK_UP_BATCH):
            await self.look_up(list((await self._context.entries_for(batch)).values()), is_listed)

    async def look_up(
        self, named: list[SyncEntry], is_listed: bool | None = None, listed_in: int | None = None
    ) -> bool:
        """Looks the invoices up, and tells whether the provider responded for any."""
        batches = batched(named, LOOK_UP_BATCH)
        return any([await self._look_up(batch, is_listed, listed_in) for batch in batches])

    async def _look_up(
        self, batch: Sequence[SyncEntry], is_listed: bool | None, listed_in: int | None
    ) -> bool:
        outcomes = await asyncio.gather(*(self._read(entry, is_listed) for entry in batch))
        reads: list[InvoiceRead] = []
        unanswered, failure = 0, None
        for entry, outcome in zip(batch, outcomes, strict=True):
            if isinstance(outcome, ProviderError):
                failure = failure or outcome
                continue
            reads.append(outcome)
            if outcome.native_id != entry.native_id:
                reads.append(NotFoundRead(entry.native_id, outcome.began, is_listed=False))
            if error := _outage_in(outcome):
                unanswered += 1
                self.outage = self.outage or (None if entry.failures else error)
        if unanswered == len(batch) and not await self._is_source_healthy(batch):
            failure = self.outage
        await self._commit(reads, listed_in)
        if failure:
            raise failure
        return unanswered < len(batch)

    async def _is_source_healthy(self, failing: Sequence[SyncEntry]) -> bool:
        """Tells bad invoices from an outage by looking up a good one, if there is any.

        An outage is raised, so that it is not written down against any invoice.
        """
        healthy = await self._context.entries(
            entries.c.content_digest.is_not(None),
            entries.c.problem_code.is_(None),
            entries.c.id.not_in([entry.id for entry in failing]),
            limit=LOOK_UP_BATCH,
        )
        # At random, since any one of them may have gone bad too.
        if healthy and (error := _outage_in(await self._read(random.choice(healthy), None))):
            raise error
        return bool(healthy)

    async def _read(self, entry: SyncEntry, is_listed: bool | None) -> InvoiceRead | ProviderError:
        context, native_id = self._context, entry.native_id
        calls = context.pacer.new_read(is_urgent=context.is_urgent)
        # It begins after all that its entry speaks of, whatever another replica's clock said.
        earliest = max(context.now(), nextafter(entry.read_at, inf), entry.requested_at or 0)
        try:
            invoice = await context.source.read_invoice(calls.get, native_id, ALL_PARTS)
        except ProviderError as failure:
            if not may_be_record_failure(failure):
                return failure
            if is_listed is False and isinstance(failure, ProviderAuthFailed):
                return NotFoundRead(native_id, earliest, is_listed)  # It is another account's.
            return FailedRead(native_id, earliest, failure, entry.customer_id)
        began = max(earliest, calls.began)
        if invoice is None:
            return NotFoundRead(native_id, began, is_listed)
        # A webhook may spell an id in another case, which must not make two invoices of one.
        own_id = native_id if is_listed or entry.is_known else invoice.native_id
        return FullRead(own_id, began, invoice)

    async def _commit(
        self, reads: list[InvoiceRead], listed_in: int | None, progress: SyncProgress | None = None
    ) -> None:
        reads = await read_customers_of(self._context, reads)
        if reads or progress:
            await self._context.write(lambda writer: writer.apply(reads, listed_in), progress)


def _outage_in(outcome: InvoiceRead | ProviderError) -> ProviderError | None:
    """Returns the read's failure, unless that says something about the invoice itself."""
    if isinstance(outcome, FailedRead):
        return None if outcome.error.about_one_record else outcome.error
    return outcome if isinstance(outcome, ProviderError) else None


def _needs_look_up(row: Row, entry: SyncEntry, expects_changes: bool) -> bool:
    if not entry.is_known:
        return True
    if entry.failures:
        return False  # It is tried again at its own pace.
    if row.invoice is None:
        return expects_changes or row.error is not None
    if row.invoice.customer_id not in (None, entry.customer_id):
        return True
    may_hide_changes = expects_changes and row.invoice.updated_at is None
    return may_hide_changes or row_digest(row.invoice) != entry.row_digest


def scan_gap(scan: Scan, chunk: Chunk | None = None) -> str | None:
    """Returns why the scan may have missed invoices that no entry stands for."""
    rows = chunk.rows.values() if chunk else ()
    failures = [*scan.gaps, *(row.error for row in rows if row.native_id is None)]
    return str(failures[0]) if failures else None
