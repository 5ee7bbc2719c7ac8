"""Yields one listing's matching invoices in order, with no more look-ups than it takes."""

import asyncio
from dataclasses import dataclass, field

from msgspec.structs import replace

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.cursor import LateArrivals, RetryIds, RetryQueue, SourceCursor
from gateway.live.plans import ListingPlan, RowFilter
from gateway.live.readers import IndexReader, PageReader, RowReader, RowWindow, ScanReader
from gateway.live.rows import RankedRow
from gateway.model.errors import (
    GatewayError,
    LimitExceeded,
    ListedButNotFound,
    ProviderBadResponse,
    ProviderError,
    ProviderTimeout,
)
from gateway.model.pages import MIN_RANK, rank
from gateway.model.records import Needs, Part, Parts
from gateway.sources.list_requests import ListRequest
from gateway.sources.source import LookUpResult, Snapshot, Source

MAX_WAVE = 100
MAX_CACHED_LOOK_UPS = 2_000
"""So many of one listing's go into the cache. The rest would only push useful entries out."""
YIELD_EVERY = 500
"""A long run over rows at hand lets other requests in after this many."""
# These keep the cursor of five sources under 2 KB, at up to four listings each.
FINGERPRINTS_PER_CURSOR = 80
FINGERPRINTS_PER_STREAM = range(4, 17)
RETRIES_PER_CURSOR = 10
RETRIES_PER_STREAM = 2

StreamCheckpoint = tuple[RowWindow, int, int, RetryIds]
"""Holds the window, the index, the ceiling and the retries. It is cheap to save for each row."""


class SourceStream:
    """Call `find_head` and `take` in turns. Either raises if the source fails as a whole."""

    def __init__(
        self,
        plan: ListingPlan,
        request: ListRequest,
        cursor: SourceCursor,
        prefetch_parts: Parts,
        stream_count: int,
        reader: RowReader | None,
    ) -> None:
        """A look-up that is made anyway also asks for `prefetch_parts`."""
        self.source = plan.source
        self.filter = RowFilter(plan, request)
        needs = Needs(self.filter.parts | {Part.ISSUE_DATE}, prefetch_parts)
        self._look_ups = LookUps(plan.source, needs, self.filter, request.budget, stream_count)
        self._reader = reader or self._reader_for(plan)
        max_retries = min(RETRIES_PER_STREAM, RETRIES_PER_CURSOR // stream_count)
        self._retries = RetryQueue(cursor.retry_ids, max_retries)
        share = max(FINGERPRINTS_PER_CURSOR // stream_count, FINGERPRINTS_PER_STREAM[0])
        self._max_fingerprints = min(share, FINGERPRINTS_PER_STREAM[-1])
        self._late_arrivals = LateArrivals(cursor)
        self._errors = request.errors
        self._opened_at = cursor
        self._ceiling = cursor.ceiling
        self._max_rows = max(1, plan.max_invoices)
        self._misses = 0
        self.rows_passed = 0
        self.head = MIN_RANK
        """This is the rank of the next row."""
        self.checkpoint: StreamCheckpoint | None = None
        """This is None until the stream is open."""

    def _reader_for(self, plan: ListingPlan) -> RowReader:
        if plan.source.pager.is_sorted:
            return PageReader(plan, self._look_ups.rank_of)
        if plan.uses_index:
            return IndexReader(plan.current_index(), plan.filter.customers)
        return ScanReader(plan)

    async def find_head(self, room: int) -> bool:
        """Moves to the next row, and returns False at the end. The page has `room` for so many."""
        reader = self._reader
        if self.checkpoint is None:
            await reader.open(self._opened_at, self._look_ups.budget)
            for gap in reader.gaps:
                self._errors.of_source(self.source.name, gap)
            self._entered_window()
        if self._retries.due:
            self.head = self._ceiling
            return True
        while True:
            if reader.index >= len(reader.window.rows):
                if reader.window.is_last:
                    return False
                self._check_row_limit()
                await reader.next_window(self._ceiling, self._look_ups.budget)
                self._entered_window()
                continue
            row = reader.window.rows[reader.index]
            if row.id_hash in reader.already_read and row.native_id:
                self._pass_row()
                continue
            row_rank = row.rank
            if not row.is_ranked:
                snapshot = None if self.filter.rules_out(row) else await self._look_up(row, room)
                if snapshot is None:
                    self._check_row_limit()
                    self._pass_row()
                    continue
                row_rank = rank(snapshot.value)
            if self._late_arrivals.may_come and self._late_arrivals.includes(row, row_rank):
                self._pass_row()
                continue
            if self.filter.is_past(row_rank):
                return False
            self._check_row_limit()
            # An undated row stands right behind the row before it.
            self.head = self._ceiling if row_rank is None or row_rank > self._ceiling else row_rank
            return True

    async def take(self, room: int) -> Snapshot | None:
        """Moves past the head, and returns it if it matches."""
        if self._retries.due:
            return await self._retry()
        is_filtered = self.filter.has_conditions
        row, snapshot = self._reader.window.rows[self._reader.index], None
        may_match = not (is_filtered and self.filter.rules_out(row))
        if may_match and row.error:
            self._errors.of_invoice(self.source.name, row.native_id, row.error)
        elif may_match:
            snapshot = self._at_hand(row) or await self._look_up(row, room)
        if snapshot and is_filtered and not self.filter.keeps(snapshot.value):
            snapshot = None
            self._misses += 1
        self._ceiling = self.head
        self._pass_row()
        if self.rows_passed % YIELD_EVERY == 0:
            await asyncio.sleep(0)
        return snapshot

    def _entered_window(self) -> None:
        self._save_checkpoint()
        if failure := self._reader.window.origin.failure:
            self._errors.of_source(self.source.name, failure)
            self._look_ups.give_up(failure)

    def _pass_row(self) -> None:
        self._reader.index += 1
        self.rows_passed += 1
        self._save_checkpoint()

    def _save_checkpoint(self) -> None:
        reader = self._reader
        self.checkpoint = (reader.window, reader.index, self._ceiling, self._retries.ids)

    def _check_row_limit(self) -> None:
        if self.rows_passed >= self._max_rows:
            limit = self.source.max_scan_invoices
            raise LimitExceeded("Too many invoices to go through", "max_scan_invoices", limit)

    def _at_hand(self, row: RankedRow) -> Snapshot | None:
        """Returns a snapshot that the filter can judge, if there is one without a call."""
        if row.invoice is None or row.native_id in self._look_ups.last_wave:
            return None
        snapshot = self._reader.snapshot(row, row.invoice, self.source)
        return snapshot if snapshot and self.filter.parts <= snapshot.value.holds else None

    async def _look_up(self, row: RankedRow, room: int) -> Snapshot | None:
        """Looks a row up. A failure skips that invoice, or else stops the stream before it."""
        reader, native_id = self._reader, row.native_id or ""
        # A filter that keeps missing needs wider waves than the page has room for.
        expected = max(room, self._misses)
        result = await self._look_ups.of_head(reader.window.rows, reader.index, expected)
        if result is None:
            await self.report_if_listed(reader.window, native_id)
        if not isinstance(result, GatewayError):
            return result
        can_wait = isinstance(result, ProviderError) and result.retryable
        if not (is_about_one_invoice(result) or (can_wait and self._retries.offer(native_id))):
            raise result
        self._misses += 1
        self._errors.of_invoice(self.source.name, native_id, result)
        return None

    async def report_if_listed(self, window: RowWindow, native_id: str) -> None:
        """Reports a row whose invoice was not found, unless it has left the list too."""
        if await self._reader.still_lists(window, native_id, self._look_ups.budget):
            failure = ListedButNotFound(self.source.name)
            self._errors.of_invoice(self.source.name, native_id, failure)

    async def _retry(self) -> Snapshot | None:
        native_id = self._retries.first
        (result,) = await self._look_ups.read([native_id])
        if isinstance(result, LimitExceeded):
            raise result
        self._retries.tried_first(has_failed=isinstance(result, GatewayError))
        self._save_checkpoint()
        if isinstance(result, GatewayError):
            self._errors.of_invoice(self.source.name, native_id, result)
            return None
        return result if result and self.filter.keeps(result.value) else None

    @property
    def closed_budget(self) -> CallBudget | None:
        """This is set once the source is not worth waiting for again in this request."""
        return self._look_ups.budget if self._look_ups.budget.is_closed else None

    @property
    def has_retries(self) -> bool:
        return bool(self._retries.ids)

    def may_have_more(self) -> bool:
        """This makes no call, so it may be true although all that is left fails the filter."""
        if self.has_retries or self.checkpoint is None:
            return True
        reader = self._reader
        end = reader.index + YIELD_EVERY
        for at in range(reader.index, min(end, len(reader.window.rows))):
            row = reader.window.rows[at]
            if self.filter.is_past(row.rank):
                return False
            if not self.filter.rules_out(row) and row.id_hash not in reader.already_read:
                known = row.native_id and self.source.cached(row.native_id, self.filter.parts)
                if not known or not self.filter.excludes(known.value):
                    return True
        return end < len(reader.window.rows) or not reader.window.is_last

    def cursor(
        self, checkpoint: StreamCheckpoint | None, frontier: int, has_failed: bool
    ) -> SourceCursor:
        """`frontier` is how far down the merged list had come with this stream taking part."""
        if checkpoint is None:
            return self._opened_at
        window, index, ceiling, retry_ids = checkpoint
        cursor = self._reader.cursor(window, index, min(ceiling, frontier), self._max_fingerprints)
        if not retry_ids:
            return cursor
        # A try counts only if the source otherwise worked: an outage is not the invoice's fault.
        counts_tries = self._look_ups.any_succeeded or not has_failed
        return replace(cursor, retry_ids=self._retries.for_cursor(retry_ids, counts_tries))


def is_about_one_invoice(failure: GatewayError) -> bool:
    """Tells whether the source works, so that asking for this invoice again would not help."""
    return isinstance(failure, ProviderBadResponse) or (
        isinstance(failure, ProviderError) and failure.about_one_record
    )


@dataclass
class LookUps:
    """Makes one stream's look-ups. That of its head also fetches the next rows that need one."""

    _source: Source
    _needs: Needs
    _filter: RowFilter
    budget: CallBudget
    _stream_count: int
    _count: int = 0
    any_succeeded: bool = False
    last_wave: dict[str, LookUpResult] = field(default_factory=dict)

    def give_up(self, failure: GatewayError) -> None:
        """Goes on with what the cache has, so that one deadline is not waited for twice."""
        self.budget = self.budget.closed_by(failure)

    async def of_head(self, rows: list[RankedRow], index: int, expected: int) -> LookUpResult:
        """Looks up `rows[index]`, and reads ahead if `expected` more rows will be needed."""
        native_id = rows[index].native_id or ""
        if native_id not in self.last_wave:
            if snapshot := self._source.cached(native_id, self._needs.now):
                return snapshot
            if not self.last_wave:  # The first wave is one round trip, and often enough.
                expected = min(expected, self._source.cache.client.max_concurrency)
            # Reading ahead must not take the calls that another stream needs for its next row.
            size = min(expected, MAX_WAVE, self.budget.left // (2 * self._stream_count))
            wave = [native_id, *self._thin_ids(rows[index + 1 : index + 10 * MAX_WAVE], size - 1)]
            self.last_wave = dict(zip(wave, await self.read(wave), strict=True))
        return self.last_wave[native_id]

    async def read(self, native_ids: list[str]) -> list[LookUpResult]:
        self._count += len(native_ids)
        should_cache = self._count <= MAX_CACHED_LOOK_UPS
        results = await self._source.invoices(native_ids, self._needs, self.budget, should_cache)
        for result in results:
            failure = result.failure if isinstance(result, CacheEntry) else result
            if isinstance(failure, ProviderTimeout):
                self.give_up(failure)
            self.any_succeeded |= failure is None
        return results

    async def rank_of(self, row: RankedRow) -> int | None:
        """Looks up a row's rank, which is None if it is undated, gone or unreadable."""
        try:
            found = await self._source.invoice(row.native_id or "", self._needs, self.budget)
        except ProviderBadResponse:
            return None
        return rank(found.value) if found else None

    def _thin_ids(self, rows: list[RankedRow], candidates: int) -> list[str]:
        """Returns those of the first so many rows that may match and need a look-up."""
        thin = []
        for row in rows:
            if candidates <= 0 or self._filter.is_past(row.rank):
                break
            if row.native_id and not row.error and not self._filter.rules_out(row):
                candidates -= 1
                if row.invoice is None or not self._needs.now <= row.invoice.holds:
                    thin.append(row.native_id)
        return thin
