"""Reads a provider's own pages, which shift as invoices come and go. `cursor` has an example."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry, tick
from gateway.infra.cache.shared import ReadOptions
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Get
from gateway.live.cursor import SourceCursor, fingerprints, id_hashes, index_after, split
from gateway.live.plans import ListingPlan
from gateway.live.readers import RowReader, RowWindow
from gateway.live.rows import FINGERPRINT_BYTES, RankedRow
from gateway.model.errors import ProviderBadResponse
from gateway.sources.cache import CacheKey, ReadSpec

ROWS_REMEMBERED = 100
MAX_CACHED_PAGES = 40
"""So many pages of one request go into the cache. The rest would only push useful ones out."""


class RankedPage(NamedTuple):
    rows: list[RankedRow]
    is_last: bool
    extent: int
    """This is the list's length in rows or in pages, whichever the provider reports."""
    follows: bytes
    """This fingerprint ended the page before, if this page was read straight after that one."""


RankOf = Callable[[RankedRow], Awaitable[int | None]]
Pages = dict[int, CacheEntry[RankedPage]]


class PageReader(RowReader):
    def __init__(self, plan: ListingPlan, rank_of: RankOf) -> None:
        """`rank_of` looks up the rank of a row that has none."""
        super().__init__()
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
