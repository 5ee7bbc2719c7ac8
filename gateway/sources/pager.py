"""Chooses how a source's lists are read. A new way of paging is added here."""

from collections.abc import Awaitable, Callable

from gateway.infra.http.response import Get
from gateway.plugin.adapter import Adapter, CursorAdapter, FeedAdapter, OffsetAdapter, SortedAdapter
from gateway.plugin.listing import Batch, Listing, Page
from gateway.sources.scan import Scan
from gateway.sources.scan.paged import OffsetScan, PageNumberScan
from gateway.sources.scan.sequential import CursorScan, FeedScan

PAGES_AT_ONCE = 8


class Pager:
    """Reads one source's lists. An adapter may offer several ways, so each use picks the best."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self.sorted_page: Callable[[Get, Listing, int], Awaitable[Page]] | None = (
            adapter.page if isinstance(adapter, SortedAdapter) else None
        )
        """This fetches a page by its number, if the provider lists the newest invoices first."""
        self.is_sorted = self.sorted_page is not None
        self.scans_narrow_listings = isinstance(adapter, CursorAdapter)
        """If this is set, a filtered listing is scanned for each request and gets no index."""

    def scan(self, listing: Listing, pages_at_once: int = PAGES_AT_ONCE) -> Scan:
        """Returns the cheapest strict scan that the provider allows."""
        match adapter := self._adapter:
            case FeedAdapter():
                return FeedScan(adapter, listing)
            case CursorAdapter():
                return CursorScan(adapter, listing)
            case OffsetAdapter():
                return OffsetScan(adapter, listing, pages_at_once)
        assert isinstance(adapter, SortedAdapter)
        return PageNumberScan(adapter, listing, pages_at_once)

    async def first_page(self, get: Get, listing: Listing) -> Page | Batch:
        match adapter := self._adapter:
            case SortedAdapter():
                return await adapter.page(get, listing, 1)
            case OffsetAdapter():
                return await adapter.rows_at(get, listing, adapter.span_with(0, None))
            case CursorAdapter():
                return await adapter.rows_after(get, listing, None)
        assert isinstance(adapter, FeedAdapter)
        return await adapter.batch(get, listing, None)
