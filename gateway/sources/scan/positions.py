"""The two kinds of position in a paged list: a span of rows, and a page's number."""

from collections.abc import Hashable
from operator import attrgetter

from gateway.infra.http.response import Get
from gateway.plugin.adapter import OffsetAdapter, SortedAdapter
from gateway.plugin.listing import Listing, Page, Span
from gateway.sources.scan.fetching import Fetch
from gateway.sources.scan.paged import PagedScan, Visit, Visits


class OffsetScan(PagedScan[Span]):
    """Each page is asked to start with the last row of the one before."""

    def __init__(self, adapter: OffsetAdapter, listing: Listing, pages_at_once: int) -> None:
        self._adapter = adapter
        super().__init__(adapter.source, listing, pages_at_once)

    def _rewind(self) -> None:
        self._cap: int | None = None
        """The provider's own limit on a page, where that is below the adapter's."""
        self._short_length: int | None = None
        super()._rewind()

    async def _page(self, position: Span, get: Get) -> Page:
        return await self._adapter.rows_at(get, self._listing, position)

    def _first(self) -> Span:
        return self._adapter.span_with(0, None)

    def _is_at_start(self, position: Span) -> bool:
        return position.offset == 0

    def _after(self, visit: Visit[Span]) -> Span:
        end = _end(visit)
        if not visit.page.is_last:
            return self._span_after(end)
        # In pages of one row, the number of pages is the number of rows.
        return Span(end if visit.page.pages is None else max(0, end - 1), 1)

    def _span_after(self, end: int) -> Span:
        span = self._adapter.span_with(max(0, end - 1), self._cap)
        return span if span.offset + span.limit > end else self._adapter.span_with(end, self._cap)

    def _before(self, position: Span) -> Span:
        # Half a page, so that the next boundary falls between other rows than this one did.
        step = max(1, (self._cap or self._first().limit) // 2)
        return self._adapter.span_with(max(0, position.offset - step), self._cap)

    async def _visit_next(self, fetch: Fetch, latest: Visit[Span] | None) -> Visits[Span]:
        return await self._visit(fetch, [self._next, *(self._ahead(latest) if latest else ())])

    def _ahead(self, latest: Visit[Span]) -> list[Span]:
        """The spans after the next one that overlap and have rows, if every page is full."""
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

    def _adjoins(self, visit: Visit[Span], position: Span) -> bool:
        return position.offset == _end(visit) > 0

    def _row_position(self, position: Span, index: int) -> Hashable:
        return position.offset + index

    def _notice_length(self, visit: Visit[Span]) -> bool:
        length = len(visit.page.rows)
        is_short = length < visit.position.limit and not visit.page.is_last
        if is_short and length and length == self._short_length:
            self._cap = length
        self._short_length = length if is_short else None
        return is_short

    def _count_in(self, visit: Visit[Span]) -> int | None:
        page = visit.page
        return _end(visit) if page.total is None and page.is_last else page.total

    def _where_to_count(self, latest: Visit[Span]) -> Span | None:
        return None if latest.page.pages is None else Span(0, 1)

    def _is_end(self, visit: Visit[Span]) -> bool:
        page = visit.page
        return page.is_last and (page.total is not None or (page.pages is None and not page.rows))


def _end(visit: Visit[Span]) -> int:
    return visit.position.offset + len(visit.page.rows)


class PageNumberScan(PagedScan[int]):
    """The provider sets the size of a page, so none overlap, and every second one is read twice.

    After page 1 come the waves (3, 5, 7), (2, 4, 6) and (1, 3, 5). Page 3, if unchanged, proves
    both of its boundaries. Page 7 is held back, and read again once page 8 has been.
    """

    def __init__(self, adapter: SortedAdapter, listing: Listing, pages_at_once: int) -> None:
        self._adapter = adapter
        self._size = 0
        self._held: Visit[int] | None = None
        super().__init__(adapter.source, listing, pages_at_once)

    async def _page(self, position: int, get: Get) -> Page:
        return await self._adapter.page(get, self._listing, position)

    def _first(self) -> int:
        return 1

    def _is_at_start(self, position: int) -> bool:
        return position == 1

    def _after(self, visit: Visit[int]) -> int:
        return visit.position + (not visit.page.is_last)

    def _before(self, position: int) -> int:
        return position - 1

    async def _visit_next(self, fetch: Fetch, latest: Visit[int] | None) -> Visits[int]:
        held, self._held = self._held, None
        visits = [held] if held and held.position == self._next else []
        last = max(self._next, (latest and latest.page.pages) or 0)
        numbers = range(self._next + len(visits), last + 1)[: 2 * self._pages_at_once]
        for wave in (numbers[1::2], numbers[::2]):
            found, failure = await self._visit(fetch, wave)
            if failure:
                return [], failure
            visits += found
        visits.sort(key=attrgetter("position"))
        if visits[-1].position < last:
            self._held = visits.pop()
        return visits, None

    def _adjoins(self, visit: Visit[int], position: int) -> bool:
        return position == visit.position + 1

    def _row_position(self, position: int, index: int) -> Hashable:
        return position, index

    def _notice_length(self, visit: Visit[int]) -> bool:
        length, size = len(visit.page.rows), self._size
        self._size = max(length, size)
        # Without a count of pages, the last one with rows does not know that it is.
        is_known_inner = visit.page.pages is not None and not visit.page.is_last
        return length > size > 0 or (length < size and is_known_inner)

    def _count_in(self, visit: Visit[int]) -> int | None:
        page = visit.page
        if page.total is None and page.is_last and page.rows:
            return (visit.position - 1) * self._size + len(page.rows)
        return page.total

    def _where_to_count(self, latest: Visit[int]) -> int | None:
        return latest.page.pages or None

    def _is_end(self, visit: Visit[int]) -> bool:
        page, latest = visit.page, self._latest
        if page.pages is None and not page.rows:
            return True
        return (
            page.is_last
            and latest is not None
            and (latest.position, latest.fingerprints) == (visit.position, visit.fingerprints)
        )
