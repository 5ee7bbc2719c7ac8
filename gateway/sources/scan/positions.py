"""Defines the two kinds of position in a paged list: a span of rows, and a page's number."""

from collections.abc import Hashable
from operator import attrgetter

from gateway.infra.http.response import Get
from gateway.plugin.adapter import OffsetAdapter, SortedAdapter
from gateway.plugin.listing import Listing, Page, Span
from gateway.sources.scan.base import Fetch
from gateway.sources.scan.paged import PagedScan, PageRead, PageReads


class OffsetScan(PagedScan[Span]):
    """Each page is asked to start with the last row of the one before."""

    def __init__(self, adapter: OffsetAdapter, listing: Listing, pages_at_once: int) -> None:
        self._adapter = adapter
        super().__init__(adapter.source, listing, pages_at_once)

    def _rewind(self) -> None:
        self._cap: int | None = None
        """This is the provider's own limit on a page, where that is below the adapter's."""
        self._short_length: int | None = None
        super()._rewind()

    async def _page(self, position: Span, get: Get) -> Page:
        return await self._adapter.rows_at(get, self._listing, position)

    def _first(self) -> Span:
        return self._adapter.span_with(0, None)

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
        step = max(1, (self._cap or self._first().limit) // 2)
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
        self._adapter = adapter
        self._size = 0
        self._held: PageRead[int] | None = None
        super().__init__(adapter.source, listing, pages_at_once)

    async def _page(self, position: int, get: Get) -> Page:
        return await self._adapter.page(get, self._listing, position)

    def _first(self) -> int:
        return 1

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
