"""Scans a list that is paged by position, where a removal moves every later row up.

Read page 1, lose one of its invoices, read page 2: the row that stood first on page 2 has moved
onto page 1, unseen. So a page is only taken once it is proven to join the rows before it:

- it starts with a row that was just read, so that nothing can lie in between; or
- it starts right after the page before, and one of the two was read both before and after the
  other, and was the same.

The second proof costs a call, and is for providers that cannot make pages overlap. Calls that go
out together may be served in any order, so "before" always means in an earlier wave. A page
that does not join is dropped, and the scan steps back.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any, Generic, TypeVar

from msgspec import convert

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.response import Get
from gateway.plugin.adapter import OffsetAdapter, SortedAdapter
from gateway.plugin.listing import Listing, Page, Row, Span
from gateway.sources.scan.base import Chunk, Fetch, Scan

P = TypeVar("P", bound=Hashable)
FetchPage = Callable[[Get, Listing, P], Awaitable[Page]]

RECENT_PAGES = 4
MAX_SETBACKS = 6
"""The pass is given up after this many pages in a row that do not join or bring nothing new."""


@dataclass(frozen=True)
class PageRead(Generic[P]):
    position: P
    wave: int
    entry: CacheEntry[Page]
    rows: dict[str, Row]
    fingerprints: tuple[str, ...]

    @property
    def page(self) -> Page:
        return self.entry.value


PageReads = tuple[list[PageRead[P]], BaseException | None]
"""Holds the pages before the first call that failed, and its failure."""


def _fingerprint(key: str, row: Row) -> str:
    """Joins a row's id and date. A row whose date has changed has moved, and proves nothing."""
    return f"{key}\n{row.invoice and (row.invoice.issued_at or row.invoice.issue_date)}"


class PagedScan(Scan, Generic[P]):
    """A subclass says what a position is."""

    def __init__(
        self, source: str, listing: Listing, fetch_page: FetchPage[P], first: P, pages_at_once: int
    ) -> None:
        self._fetch_page = fetch_page
        self._first = first
        self._pages_at_once = pages_at_once
        super().__init__(source, listing)

    def _rewind(self) -> None:
        self._next = self._first
        self._latest: PageRead[P] | None = None
        self._recent: deque[frozenset[str]] = deque(maxlen=RECENT_PAGES)
        self._setbacks = 0

    def _position_reached(self) -> tuple[P, list[str]]:
        return self._next, list(self._latest.fingerprints if self._latest else ())

    def _go_to(self, position: Any, recent: list[str]) -> None:
        self._next = convert(position, type(self._next))
        self._recent.append(frozenset(recent))

    async def provider_count(self, fetch: Fetch) -> int | None:
        if self._latest is None or self._latest_count is not None:
            return self._latest_count
        if (position := self._where_to_count(self._latest)) is None:
            return None
        reads, failure = await self._read_pages(fetch, [position])
        if failure:
            raise failure
        return self._count_in(reads[0])

    async def _advance(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        reads, failure = await self._read_next_pages(
            fetch, None if self._setbacks else self._latest
        )
        neighbours = pairwise([self._latest, *reads] if self._latest else reads)
        witnesses = {one.position: one for pair in neighbours if (one := self._witness(*pair))}
        again, second_failure = await self._read_pages(fetch, list(witnesses))
        confirmed = {read.position: read.fingerprints for read in again}
        reads += [read for read in again if read.page.is_last]  # It may confirm the end too.

        for read in reads:
            if self.is_finished or read.position != self._next:
                return  # What was read ahead no longer follows.
            if self._joins(read, confirmed):
                yield self._accept(read)
            elif second_failure:
                raise second_failure
            else:
                self._next = self._before(read.position)
                self._set_back()
                return
        if failure and not self.is_finished:
            raise failure

    async def _read_pages(self, fetch: Fetch, positions: Sequence[P]) -> PageReads[P]:
        """Reads the positions in one wave."""
        calls = [(position, partial(self._page, position)) for position in positions]
        entries, failure = await self._fetch_all(fetch, calls)
        reads = []
        for position, entry in zip(positions, entries, strict=False):
            rows = {
                row.native_id or f"\0{self._row_position(position, index)}": row
                for index, row in enumerate(entry.value.rows)
            }
            fingerprints = tuple(_fingerprint(key, row) for key, row in rows.items())
            reads.append(PageRead(position, self._waves, entry, rows, fingerprints))
        return reads, failure

    def _joins(self, read: PageRead[P], confirmed: dict[P, tuple[str, ...]]) -> bool:
        if self._is_at_start(read.position):
            return True
        if read.rows and any(read.fingerprints[0] in page for page in self._recent):
            return True
        witness = self._latest and self._witness(self._latest, read)
        return witness is not None and confirmed.get(witness.position) == witness.fingerprints

    def _witness(self, one: PageRead[P], following: PageRead[P]) -> PageRead[P] | None:
        """Returns the page that proves that the two join, if it is unchanged when read again."""
        if one.wave == following.wave or not self._adjoins(one, following.position):
            return None
        return one if one.wave < following.wave else following

    def _accept(self, read: PageRead[P]) -> Chunk:
        known = len(self._pass.ids)
        self._pass.has_short_page |= self._is_short_page(read)
        chunk = self._record_rows(read.rows, read.entry, self._count_in(read))
        is_end = self._is_end(read)
        self._next, self._latest = self._after(read), read
        self._recent.append(frozenset(read.fingerprints))
        if is_end:
            self._end_pass()
        elif len(self._pass.ids) > known:
            self._setbacks = 0
        elif not self.is_finished:
            self._set_back()
        return chunk

    def _set_back(self) -> None:
        self._setbacks += 1
        if self._setbacks >= MAX_SETBACKS:
            self._restart()

    def _page(self, position: P, get: Get) -> Awaitable[Page]:
        return self._fetch_page(get, self._listing, position)

    @abstractmethod
    def _is_at_start(self, position: P) -> bool: ...

    @abstractmethod
    def _after(self, read: PageRead[P]) -> P:
        """Returns the next position. After the last page, that is where to confirm the end."""

    @abstractmethod
    def _before(self, position: P) -> P: ...

    @abstractmethod
    async def _read_next_pages(self, fetch: Fetch, latest: PageRead[P] | None) -> PageReads[P]:
        """Reads the next position, and also some that the latest page says will follow."""

    @abstractmethod
    def _adjoins(self, read: PageRead[P], position: P) -> bool:
        """Tells whether the position starts right after the visit's last row."""

    @abstractmethod
    def _row_position(self, position: P, index: int) -> Hashable:
        """Returns a stand-in for the id of a row that has none."""

    @abstractmethod
    def _is_short_page(self, read: PageRead[P]) -> bool:
        """Learns the provider's page size, and tells whether an inner page has fallen short."""

    @abstractmethod
    def _count_in(self, read: PageRead[P]) -> int | None:
        """Returns how many rows the whole list has, if this page tells."""

    @abstractmethod
    def _where_to_count(self, latest: PageRead[P]) -> P | None:
        """Returns a position whose page would tell how many rows the list has."""

    @abstractmethod
    def _is_end(self, read: PageRead[P]) -> bool: ...


class OffsetScan(PagedScan[Span]):
    """Each page is asked to start with the last row of the one before."""

    def __init__(self, adapter: OffsetAdapter, listing: Listing, pages_at_once: int) -> None:
        self._adapter, first = adapter, adapter.span_with(0, None)
        super().__init__(adapter.source, listing, adapter.rows_at, first, pages_at_once)

    def _rewind(self) -> None:
        self._cap: int | None = None
        """This is the provider's own limit on a page, where that is below the adapter's."""
        self._short_length: int | None = None
        super()._rewind()

    def _is_at_start(self, position: Span) -> bool:
        return position.offset == 0

    def _after(self, read: PageRead[Span]) -> Span:
        end = _end(read)
        if not read.page.is_last:
            return self._span_after(end)
        # In pages of one row, the number of pages is the number of rows.
        return Span(end if read.page.pages is None else max(0, end - 1), 1)

    def _span_after(self, end: int) -> Span:
        span = self._adapter.span_with(max(0, end - 1), self._cap)
        return span if span.offset + span.limit > end else self._adapter.span_with(end, self._cap)

    def _before(self, position: Span) -> Span:
        # A step of half a page makes the next boundary fall between other rows than this one.
        step = max(1, (self._cap or self._first.limit) // 2)
        return self._adapter.span_with(max(0, position.offset - step), self._cap)

    async def _read_next_pages(
        self, fetch: Fetch, latest: PageRead[Span] | None
    ) -> PageReads[Span]:
        return await self._read_pages(fetch, [self._next, *(self._ahead(latest) if latest else ())])

    def _ahead(self, latest: PageRead[Span]) -> list[Span]:
        """Returns the later spans that overlap and have rows, supposing every page is full."""
        page, limit = latest.page, latest.position.limit
        if page.is_last or len(page.rows) < limit:
            return []
        at_least = page.total or ((page.pages or 0) - 1) * limit + 1
        spans = [self._next]
        while len(spans) < self._pages_at_once and (end := sum(spans[-1])) < at_least:
            if (span := self._span_after(end)).offset == end:
                break
            spans.append(span)
        return spans[1:]

    def _adjoins(self, read: PageRead[Span], position: Span) -> bool:
        return position.offset == _end(read) > 0

    def _row_position(self, position: Span, index: int) -> Hashable:
        return position.offset + index

    def _is_short_page(self, read: PageRead[Span]) -> bool:
        length = len(read.page.rows)
        is_short = length < read.position.limit and not read.page.is_last
        if is_short and length and length == self._short_length:
            self._cap = length
        self._short_length = length if is_short else None
        return is_short

    def _count_in(self, read: PageRead[Span]) -> int | None:
        page = read.page
        return _end(read) if page.total is None and page.is_last else page.total

    def _where_to_count(self, latest: PageRead[Span]) -> Span | None:
        return None if latest.page.pages is None else Span(0, 1)

    def _is_end(self, read: PageRead[Span]) -> bool:
        page = read.page
        return page.is_last and (page.total is not None or (page.pages is None and not page.rows))


def _end(read: PageRead[Span]) -> int:
    return read.position.offset + len(read.page.rows)


class PageNumberScan(PagedScan[int]):
    """The provider sets the size of a page, so none overlap, and every second one is read twice.

    After page 1 come the waves (3, 5, 7), (2, 4, 6) and (1, 3, 5). Page 3, if unchanged, proves
    both of its boundaries. Page 7 is held back, and read again once page 8 has been.
    """

    def __init__(self, adapter: SortedAdapter, listing: Listing, pages_at_once: int) -> None:
        self._size = 0
        self._held: PageRead[int] | None = None
        super().__init__(adapter.source, listing, adapter.page, 1, pages_at_once)

    def _is_at_start(self, position: int) -> bool:
        return position == 1

    def _after(self, read: PageRead[int]) -> int:
        return read.position + (not read.page.is_last)

    def _before(self, position: int) -> int:
        return position - 1

    async def _read_next_pages(self, fetch: Fetch, latest: PageRead[int] | None) -> PageReads[int]:
        held, self._held = self._held, None
        reads = [held] if held and held.position == self._next else []
        last = max(self._next, (latest and latest.page.pages) or 0)
        numbers = range(self._next + len(reads), last + 1)[: 2 * self._pages_at_once]
        for wave in (numbers[1::2], numbers[::2]):
            found, failure = await self._read_pages(fetch, wave)
            if failure:
                return [], failure
            reads += found
        reads.sort(key=attrgetter("position"))
        if reads[-1].position < last:
            self._held = reads.pop()
        return reads, None

    def _adjoins(self, read: PageRead[int], position: int) -> bool:
        return position == read.position + 1

    def _row_position(self, position: int, index: int) -> Hashable:
        return position, index

    def _is_short_page(self, read: PageRead[int]) -> bool:
        length, size = len(read.page.rows), self._size
        self._size = max(length, size)
        # Without a count of pages, the last one with rows does not know that it is.
        is_known_inner = read.page.pages is not None and not read.page.is_last
        return length > size > 0 or (length < size and is_known_inner)

    def _count_in(self, read: PageRead[int]) -> int | None:
        page = read.page
        if page.total is None and page.is_last and page.rows:
            return (read.position - 1) * self._size + len(page.rows)
        return page.total

    def _where_to_count(self, latest: PageRead[int]) -> int | None:
        return latest.page.pages or None

    def _is_end(self, read: PageRead[int]) -> bool:
        page, latest = read.page, self._latest
        if page.pages is None and not page.rows:
            return True
        return (
            page.is_last
            and latest is not None
            and (latest.position, latest.fingerprints) == (read.position, read.fingerprints)
        )
