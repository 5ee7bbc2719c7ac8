"""Turns rows and ids into stored invoices, with a look-up only where one is needed."""

import asyncio
import random
from collections.abc import Sequence
from math import inf, nextafter

from gateway.mirror.storage.derived import MIRRORED_PARTS, row_digest
from gateway.mirror.storage.entries import SyncEntry, entries_of
from gateway.mirror.storage.reads import FailedRead, FullRead, InvoiceRead, ListedRow, NotFoundRead
from gateway.mirror.storage.tables import entries
from gateway.mirror.sync.context import WAVE, SyncContext, is_one_records_fault
from gateway.mirror.sync.progress import SyncProgress
from gateway.mirror.sync.relations import RelationReader
from gateway.model.errors import (
    ProviderAuthFailed,
    ProviderError,
)
from gateway.model.records import ALL_PARTS
from gateway.plugin.listing import Row
from gateway.sources.scan import Chunk, Scan

ROWS_PER_COMMIT = 200


class InvoiceReader:
    """A failure of the whole source is raised. That of one invoice is stored with it."""

    def __init__(self, context: SyncContext, *, is_urgent: bool = False) -> None:
        self._context = context
        self._is_urgent = is_urgent
        self.rows_seen = 0
        self.outage: ProviderError | None = None
        """Set if an invoice that used to be readable could not be read for now."""

    async def store(
        self,
        chunk: Chunk,
        listed_in: int | None = None,
        progress: SyncProgress | None = None,
        *,
        expects_changes: bool = False,
    ) -> dict[str, SyncEntry]:
        """Stores a page, and with its last rows the progress. Gives what was known of it before."""
        context, began = self._context, chunk.fetched_at
        rows = {
            row.native_id: row for row in (chunk.rows | chunk.repeats).values() if row.native_id
        }
        self.rows_seen += len(rows)
        known = await context.database.read(lambda c: entries_of(c, context.copy.id, rows))
        reads: list[InvoiceRead] = []
        thin = []
        for native_id, row in rows.items():
            entry = known.get(native_id) or SyncEntry(context.copy.id, native_id)
            if row.invoice and row.invoice.holds >= MIRRORED_PARTS:
                reads.append(FullRead(native_id, began, row.invoice, row.record))
            elif _needs_look_up(row, entry, expects_changes):
                entry.customer_id = entry.customer_id or row.owner
                thin.append(entry)
            elif listed_in is not None:
                reads.append(ListedRow(native_id, began))
        await self.look_up(thin, is_listed=True, listed_in=listed_in)
        while len(reads) > ROWS_PER_COMMIT:
            await self._commit(reads[:ROWS_PER_COMMIT], listed_in)
            del reads[:ROWS_PER_COMMIT]
        await self._commit(reads, listed_in, progress)
        return known

    async def read_requested(self) -> None:
        """Those that a webhook, a look-up or a correction has shown to be out of date."""
        context = self._context
        async with context.reading_requested:
            while named := await context.entries(entries.c.requested_at.is_not(None), limit=WAVE):
                await self.look_up(named)

    async def look_up(
        self,
        wanted: Sequence[SyncEntry],
        is_listed: bool | None = None,
        listed_in: int | None = None,
    ) -> bool:
        """Whether the provider answered any of them."""
        has_answered = False
        for start in range(0, len(wanted), WAVE):
            has_answered |= await self._look_up(wanted[start : start + WAVE], is_listed, listed_in)
        return has_answered

    async def _look_up(
        self, wave: Sequence[SyncEntry], is_listed: bool | None, listed_in: int | None
    ) -> bool:
        outcomes = await asyncio.gather(*(self._read(entry, is_listed) for entry in wave))
        reads: list[InvoiceRead] = []
        unanswered, failure = 0, None
        for entry, outcome in zip(wave, outcomes, strict=True):
            if isinstance(outcome, ProviderError):
                failure = failure or outcome
                continue
            reads.append(outcome)
            if outcome.native_id != entry.native_id:
                reads.append(NotFoundRead(entry.native_id, outcome.began, is_listed=False))
            if error := _outage_in(outcome):
                unanswered += 1
                self.outage = self.outage or (None if entry.failures else error)
        if unanswered == len(wave) and not await self._is_source_sound(wave):
            failure = self.outage
        await self._commit(reads, listed_in)
        if failure:
            raise failure
        return unanswered < len(wave)

    async def _is_source_sound(self, failing: Sequence[SyncEntry]) -> bool:
        """Tells bad invoices from an outage by looking up a good one. False if there is none.

        An outage is raised, so that it is not written down against any invoice.
        """
        sound = await self._context.entries(
            entries.c.content_digest.is_not(None),
            entries.c.problem_code.is_(None),
            entries.c.id.not_in([entry.id for entry in failing]),
            limit=WAVE,
        )
        # At random, since any one of them may have gone bad too.
        if sound and (error := _outage_in(await self._read(random.choice(sound), None))):
            raise error
        return bool(sound)

    async def _read(self, entry: SyncEntry, is_listed: bool | None) -> InvoiceRead | ProviderError:
        context, native_id = self._context, entry.native_id
        calls = context.pacer.calling(is_urgent=self._is_urgent)
        # It begins after all that its entry speaks of, whatever another replica's clock said.
        earliest = max(context.now(), nextafter(entry.read_at, inf), entry.requested_at or 0)
        try:
            invoice = await context.source.read_invoice(calls.get, native_id, ALL_PARTS)
        except ProviderError as failure:
            if not is_one_records_fault(failure):
                return failure
            if is_listed is False and isinstance(failure, ProviderAuthFailed):
                return NotFoundRead(native_id, earliest, is_listed)  # It is another account's.
            return FailedRead(native_id, earliest, failure, entry.customer_id)
        began = max(earliest, calls.began)
        if invoice is None:
            return NotFoundRead(native_id, began, is_listed)
        # A webhook may spell an id in another case, which must not make two invoices of one.
        return FullRead(
            native_id if is_listed or entry.is_known else invoice.native_id, began, invoice
        )

    async def _commit(
        self, reads: list[InvoiceRead], listed_in: int | None, progress: SyncProgress | None = None
    ) -> None:
        reads = await RelationReader(self._context, is_urgent=self._is_urgent).read_shared(reads)
        if reads or progress:
            await self._context.write(lambda writer: writer.apply(reads, listed_in), progress)


def _outage_in(outcome: InvoiceRead | ProviderError) -> ProviderError | None:
    """Its failure, unless that is an answer about the invoice."""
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
    would_show_changes = row.invoice.updated_at is not None
    return row_digest(row.invoice) != entry.row_digest or (
        expects_changes and not would_show_changes
    )


def gap_in(scan: Scan, chunk: Chunk | None = None) -> str | None:
    """Why the scan may have missed invoices that no entry stands for."""
    rows = chunk.rows.values() if chunk else ()
    failures = [*scan.gaps, *(row.error for row in rows if row.native_id is None)]
    return str(failures[0]) if failures else None
