"""Reads one listing's rows in order, from a position that a cursor can hold."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Container
from dataclasses import dataclass
from typing import Any, NamedTuple

from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry, tick
from gateway.infra.cache.shared import ReadOptions
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Get
from gateway.live.cursor import SourceCursor, fingerprints, id_hashes, index_after, split
from gateway.live.index import Index
from gateway.live.plans import ListingPlan
from gateway.live.rows import (
    FINGERPRINT_BYTES,
    IndexRows,
    RankedRow,
    ReadTime,
    SortedRows,
    sort_key,
)
from gateway.model.errors import GatewayError, ProviderBadResponse
from gateway.model.records import Invoice
from gateway.sources.cache import CacheKey, ReadSpec
from gateway.sources.scan import Fetch
from gateway.sources.source import Snapshot, Source

ROWS_REMEMBERED = 100
MAX_CACHED_PAGES = 40
"""So many pages of one request go into the cache. The rest would only push useful ones out."""


class RowWindow(NamedTuple):
    """Holds the rows at hand: one page of a provider's, or a whole index."""

    origin: CacheEntry[Any]
    rows: list[RankedRow]
    is_last: bool
    start: int = 0
    """The reader came in at this row."""
    page: int = 1
    behind: bytes = b""
    """These are the fingerprints of the rows before `start`."""


class RowReader(ABC):
    """Reads a listing's rows, window by window. Its position is `window.rows[index]`."""

    window: RowWindow
    index = 0
    gaps: tuple[GatewayError, ...] = ()
    already_read: Container[bytes] = ()
    """These are the id hashes of rows that may come again when the list shifts."""

    @abstractmethod
    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        """Goes to the first row after the cursor."""

    async def next_window(self, ceiling: int, budget: CallBudget) -> None:
        """Moves on from a window that is used up and is not the last."""
        raise NotImplementedError("this reader has all its rows in one window")

    @abstractmethod
    def cursor(self, window: RowWindow, index: int, ceiling: int, size: int) -> SourceCursor:
        """Returns a position as a cursor keeps it, in at most `size` fingerprints."""

    @abstractmethod
    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        """Tells whether the list, read after a look-up found no such invoice, still has it."""

    def snapshot(self, row: RankedRow, invoice: Invoice, source: Source) -> Snapshot | None:
        """Returns the snapshot for a row of the present window, or None if it is out of date."""
        origin = self.window.origin
        read = row.read_time or origin
        # The row may outlive its page, so it carries its share of that page's weight.
        weight = origin.weight // len(self.window.rows)
        return source.from_row(invoice, read.fetched_at, read.started_at, weight, origin.failure)

    def _enter(self, window: RowWindow) -> None:
        self.window, self.index = window, window.start


class KeysetReader(RowReader):
    """Reads rows that the gateway has sorted, so a rank and an id say exactly where it stands."""

    _opened_at = SourceCursor()

    def _open_sorted(
        self, entry: CacheEntry[SortedRows], customers: frozenset[str] | None, cursor: SourceCursor
    ) -> None:
        rows = entry.value.of_customers(customers)
        start = bisect_right(rows, (-cursor.ceiling, cursor.behind), key=sort_key)
        self.gaps, self._opened_at = entry.value.gaps, cursor
        self._enter(RowWindow(entry, rows, True, start))

    def cursor(self, window: RowWindow, index: int, ceiling: int, size: int) -> SourceCursor:
        if index > window.start:
            last = window.rows[index - 1]
            return SourceCursor(ceiling, behind=last.id_hash if last.rank == ceiling else b"")
        opened = self._opened_at
        return SourceCursor(ceiling, behind=opened.behind if opened.ceiling == ceiling else b"")


@dataclass
class IndexReader(KeysetReader):
    _index: Index
    _customers: frozenset[str] | None

    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        self._open_sorted(await self._index.current(budget), self._customers, cursor)

    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        return await self._index.still_lists(native_id, budget)


@dataclass
class ScanReader(KeysetReader):
    """Reads a narrow listing of a source that is paged by id, whole and through the cache.

    Such a list is in the order of creation, and an old draft may be issued today, so no first page
    of it is the newest. The whole account has an index. One customer's invoices are too few to need
    one, and there are too many customers to keep one for each.
    """

    _plan: ListingPlan

    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        entry = await self._read(self._plan.source.cached_fetch(budget, may_be_stale=True))
        self._open_sorted(entry, self._plan.filter.customers, cursor)

    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        entry = await self._read(self._plan.source.uncached_fetch(budget))
        return any(row.native_id == native_id for row in entry.value.rows)

    async def _read(self, fetch: Fetch) -> CacheEntry[SortedRows]:
        source, limit = self._plan.source, self._plan.max_invoices
        scan, rows = source.pager.scan(self._plan.listing), IndexRows(source.adapter, limit)
        began, failure = source.cache.clock(), None
        async for chunk in scan.read(fetch):
            rows.put(chunk.rows, ReadTime(chunk.fetched_at, chunk.started_at))
            failure = failure or chunk.failure
            if scan.given > limit:
                break  # `rows` has recorded this as a gap.
        for gap in scan.gaps:
            rows.add_gap(gap)
        return CacheEntry(
            value=await rows.sorted(), fetched_at=began, expires_at=0, started_at=0, failure=failure
        )


class RankedPage(NamedTuple):
    rows: list[RankedRow]
    is_last: bool
    extent: int
    """This is the list's length in rows or in pages, whichever the provider reports."""
    follows: bytes
    """This fingerprint ended the page before, if this page was read straight after that one."""


Pages = dict[int, CacheEntry[RankedPage]]


class PageReader(RowReader):
    """Reads a provider's own pages, which shift as invoices come and go: see `cursor.py`."""

    def __init__(
        self, plan: ListingPlan, rank_of: Callable[[RankedRow], Awaitable[int | None]]
    ) -> None:
        """`rank_of` looks up the rank of a row that has none."""
        self._source = plan.source
        self._cache = plan.source.cache
        self._listing = plan.listing
        self._rank_of = rank_of
        self._started_at = tick()
        self._pages_read = 0

    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        self.already_read = id_hashes(cursor.behind)
        number = cursor.page if cursor.behind else 1
        entry = await self._cache.get(self._page(number), budget, may_be_stale=True)
        if not self._enter_after(cursor.behind, entry, number):
            await self._seek(cursor, budget, {number: entry} if self._is_live(entry) else {})

    async def next_window(self, ceiling: int, budget: CallBudget) -> None:
        here = self.window
        behind = here.behind + fingerprints(here.rows[here.start :])
        behind = behind[-ROWS_REMEMBERED * FINGERPRINT_BYTES :]
        number, follows = here.page + 1, fingerprints(here.rows[-1:])
        self.already_read = id_hashes(behind) | {row.id_hash for row in here.rows}

        # Two pages join up only if the second was read straight after the first. Else a removal
        # between the two reads has moved a row from the second onto the first, unseen.
        read, failure = self._page(number, follows), here.origin.failure
        entry: CacheEntry[RankedPage] | None
        if self._is_live(here.origin) or not here.rows:
            entry = await self._cache.get(read, budget, may_be_stale=True)
        elif (entry := await self._cache.cached(read)) is None and failure:
            entry = self._cache.stale_result(read, failure)  # The page before is stale too.
        has_shifted = (
            entry and self._is_live(entry) and entry.value.extent != here.origin.value.extent
        )
        if entry is None or has_shifted:
            await self._seek(SourceCursor(ceiling, here.page, behind), budget, {})
        elif here.rows and fingerprints(entry.value.rows) == fingerprints(here.rows):
            raise ProviderBadResponse(self._source.name, "sent the same page of its list twice")
        else:
            self._enter_page(entry, number, 0, behind)

    def cursor(self, window: RowWindow, index: int, ceiling: int, size: int) -> SourceCursor:
        forward = max(1, size // 4)
        backward = size - forward
        read = window.rows[max(window.start, index - backward) : index]
        behind = (window.behind + fingerprints(read))[-backward * FINGERPRINT_BYTES :]
        ahead = fingerprints(window.rows[index : index + forward])
        # The hint is the page of the last row read, which is where that will be looked for.
        page = max(1, window.page - (index == 0))
        return SourceCursor(ceiling, page, behind, ahead if ahead or window.is_last else None)

    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        entry = self._cache.fresh(self._key(window.page), LIST_SCOPE)
        not_found_at = self._cache.evictions.evicted_at(native_id)
        if entry is None or not entry.received_at or entry.started_at < not_found_at:
            entry = await self._cache.get(self._page(window.page), budget, refresh=True)
        return any(row.native_id == native_id for row in entry.value.rows)

    def _key(self, number: int) -> CacheKey:
        return (self._source.name, "page", self._listing.params, number)

    def _page(self, number: int, follows: bytes = b"") -> ReadSpec[RankedPage]:
        """Describes a page's read. Given `follows`, a cached page must be known to follow it."""

        async def fetch(get: Get, options: ReadOptions) -> RankedPage:
            assert self._source.pager.sorted_page is not None
            earlier = self._cache.fresh(self._key(number), LIST_SCOPE)
            page = await self._source.pager.sorted_page(get, self._listing, number)
            rows, after = [RankedRow.of(row) for row in page.rows], options.follows
            if earlier and fingerprints(earlier.value.rows[:1]) == fingerprints(rows[:1]):
                after = after or earlier.value.follows  # It starts as it did, so it still joins.
            return RankedPage(rows, page.is_last, page.total or page.pages or 0, after)

        self._pages_read += 1
        return ReadSpec(
            key=self._key(number),
            scope=LIST_SCOPE,
            run=fetch,
            options=ReadOptions(follows=follows),
            accepts=lambda page: follows in (b"", page.follows),
            should_cache=self._pages_read <= MAX_CACHED_PAGES,
        )

    async def _seek(self, cursor: SourceCursor, budget: CallBudget, pages: Pages) -> None:
        """Searches newly read pages, forward until they are past the position, then backward."""
        ahead = set(split(cursor.ahead or b""))

        async def is_found_on(number: int) -> bool:
            if number not in pages:
                pages[number] = await self._cache.get(self._page(number), budget, refresh=True)
            return self._enter_after(cursor.behind, pages[number], number)

        last = cursor.page
        while not await is_found_on(last):
            page = pages[last].value
            if page.is_last or any(row.fingerprint in ahead for row in page.rows):
                break
            if await self._first_rank(page.rows[::-1], cursor.ceiling) < cursor.ceiling:
                break
            last += 1
        else:
            return
        first = last
        while first > 1:
            if await self._first_rank(pages[first].value.rows, cursor.ceiling) > cursor.ceiling:
                break
            first -= 1
            if await is_found_on(first):
                return
        await self._seek_by_rank(cursor, ahead, {n: pages[n] for n in range(first, last + 1)})

    async def _first_rank(self, rows: list[RankedRow], otherwise: int) -> int:
        """Returns the rank of the first dated row. Only the very first is worth a look-up."""
        if rows and not rows[0].is_ranked:
            return await self._rank_of(rows[0]) or otherwise
        return next((row.rank for row in rows if row.rank), otherwise)

    async def _seek_by_rank(self, cursor: SourceCursor, ahead: set[bytes], pages: Pages) -> None:
        """With every row behind the position gone, goes back from a row that is surely unread."""
        rows = [row for entry in pages.values() for row in entry.value.rows]
        unread = next((at for at, row in enumerate(rows) if row.fingerprint in ahead), None)
        # Without a row ahead, equal and undated rows may be unread: better twice than never.
        is_sure = unread is not None or cursor.ahead == b""
        start = len(rows) if unread is None else unread
        for at in reversed(range(start)):
            rank = rows[at].rank if rows[at].is_ranked else await self._rank_of(rows[at])
            if rank is not None and rank + is_sure > cursor.ceiling:
                break
            if rank is not None or not is_sure:
                start = at
        behind = fingerprints(rows[max(0, start - ROWS_REMEMBERED) : start])
        for number, entry in pages.items():
            if start < len(entry.value.rows) or number == max(pages):
                return self._enter_page(entry, number, start, behind)
            start -= len(entry.value.rows)
        return None

    def _enter_after(self, behind: bytes, entry: CacheEntry[RankedPage], number: int) -> bool:
        start = index_after(entry.value.rows, behind)
        if start is not None:
            self._enter_page(entry, number, start, behind)
        return start is not None

    def _enter_page(
        self, entry: CacheEntry[RankedPage], number: int, start: int, behind: bytes
    ) -> None:
        self._enter(RowWindow(entry, entry.value.rows, entry.value.is_last, start, number, behind))

    def _is_live(self, entry: CacheEntry[RankedPage]) -> bool:
        """Tells whether a page came from the provider during this request."""
        return entry.received_at > self._started_at
