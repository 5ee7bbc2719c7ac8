"""A narrow listing of a source that is paged by id: read whole through the cache, and sorted.

Such a list is in the order of creation, and an old draft may be issued today, so no first page of
it is the newest. The whole account has an index. One customer's invoices are too few to need one,
and there are too many customers to keep one for each.
"""

from contextlib import aclosing

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.cursor import SourceCursor
from gateway.live.index_rows import IndexRows, SortedRows
from gateway.live.plans import Route
from gateway.live.ranking import ReadTime
from gateway.live.readers import KeysetReader, RowWindow
from gateway.model.errors import GatewayError
from gateway.sources.scan import Fetch, scan_of, through_cache, uncached


class ScanReader(KeysetReader):
    def __init__(self, route: Route) -> None:
        super().__init__()
        self._route = route
        self._source = route.source

    def is_at_hand(self, cursor: SourceCursor) -> bool:
        return False

    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        entry = await self._read(through_cache(self._source, budget, may_be_stale=True))
        self._open_sorted(entry, self._route.wanted.customers, cursor)

    async def next_window(self, ceiling: int, budget: CallBudget) -> None:
        raise AssertionError("a whole listing is one window")

    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        entry = await self._read(uncached(self._source, budget))
        return any(row.native_id == native_id for row in entry.value.rows)

    async def _read(self, fetch: Fetch) -> CacheEntry[SortedRows]:
        adapter, limit = self._source.adapter, self._route.max_invoices
        scan, rows = scan_of(adapter, self._route.listing), IndexRows(adapter, limit)
        began = ReadTime(self._source.cache.clock(), 0)
        failure: GatewayError | None = None
        async with aclosing(scan.read(fetch)) as chunks:
            async for chunk in chunks:
                rows.put(chunk.rows, ReadTime(chunk.fetched_at, chunk.started_at))
                failure = failure or chunk.failure
                if scan.given > limit:
                    break  # The rows say so.
        for gap in scan.gaps:
            rows.add_gap(gap)
        return CacheEntry(
            value=await rows.sorted(),
            fetched_at=began.fetched_at,
            expires_at=0,
            started_at=began.started_at,
            failure=failure,
        )
