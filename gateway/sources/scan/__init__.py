"""The strict scan: every row of a listing, once, or the reason why not.

Live totals, the index of an unsorted source and the mirror all stand on it. It shares nothing with
interactive paging, which prefers a quick page to a proven one.
"""

from gateway.plugin.adapter import Adapter, CursorAdapter, FeedAdapter, OffsetAdapter, SortedAdapter
from gateway.plugin.listing import Listing
from gateway.sources.scan.base import Bookmark, Chunk, Scan
from gateway.sources.scan.cursor import CursorScan
from gateway.sources.scan.feed import FeedScan
from gateway.sources.scan.fetching import Fetch, through_cache, uncached
from gateway.sources.scan.paged import PAGES_AT_ONCE
from gateway.sources.scan.positions import OffsetScan, PageNumberScan

__all__ = ["Bookmark", "Chunk", "FeedScan", "Fetch", "Scan", "scan_of", "through_cache", "uncached"]


def scan_of(adapter: Adapter, listing: Listing, pages_at_once: int = PAGES_AT_ONCE) -> Scan:
    """The cheapest scan that the provider's way of paging allows."""
    if isinstance(adapter, FeedAdapter):
        return FeedScan(adapter, listing)
    if isinstance(adapter, CursorAdapter):
        return CursorScan(adapter, listing)
    if isinstance(adapter, OffsetAdapter):
        return OffsetScan(adapter, listing, pages_at_once)
    assert isinstance(adapter, SortedAdapter)
    return PageNumberScan(adapter, listing, pages_at_once)
