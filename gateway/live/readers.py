"""Goes through one listing's rows in order, from a position that a cursor can hold."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from contextlib import aclosing
from typing import Any, NamedTuple

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.cursor import SourceCursor
from gateway.live.plans import ListingPlan
from gateway.live.rows import IndexRows, RankedRow, ReadTime, SortedRows, sort_key
from gateway.model.errors import GatewayError
from gateway.model.records import Invoice
from gateway.sources.scan import Fetch
from gateway.sources.source import Snapshot, Source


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
    gaps: tuple[GatewayError, ...] = ()

    def __init__(self) -> None:
        self.index = 0
        self.already_read: set[bytes] = set()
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


class IndexReader(KeysetReader):
    def __init__(self, plan: ListingPlan) -> None:
        super().__init__()
        self._index = plan.current_index()
        self._customers = plan.filter.customers

    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        self._open_sorted(await self._index.current(budget), self._customers, cursor)

    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        return await self._index.still_lists(native_id, budget)


class ScanReader(KeysetReader):
    """Reads a narrow listing of a source that is paged by id, whole and through the cache.

    Such a list is in the order of creation, and an old draft may be issued today, so no first page
    of it is the newest. The whole account has an index. One customer's invoices are too few to need
    one, and there are too many customers to keep one for each.
    """

    def __init__(self, plan: ListingPlan) -> None:
        super().__init__()
        self._plan = plan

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
        async with aclosing(scan.read(fetch)) as chunks:
            async for chunk in chunks:
                rows.put(chunk.rows, ReadTime(chunk.fetched_at, chunk.started_at))
                failure = failure or chunk.failure
                if scan.given > limit:
                    break  # `rows` has recorded this as a gap.
        for gap in scan.gaps:
            rows.add_gap(gap)
        return CacheEntry(
            value=await rows.sorted(), fetched_at=began, expires_at=0, started_at=0, failure=failure
        )
