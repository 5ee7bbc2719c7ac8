"""Going through one listing's rows in order, from a position that a cursor can hold."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from typing import Any, NamedTuple

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.cursor import SourceCursor
from gateway.live.index import Index
from gateway.live.index_rows import SortedRows, sort_key
from gateway.live.ranking import RankedRow
from gateway.model.errors import GatewayError
from gateway.model.records import Invoice
from gateway.sources.source import Snapshot, Source


class RowWindow(NamedTuple):
    """The rows at hand: one page of a provider's, or a whole index."""

    origin: CacheEntry[Any]
    rows: list[RankedRow]
    is_last: bool
    start: int = 0
    """Where the reader came in."""
    page: int = 1
    behind: bytes = b""
    """The fingerprints of the rows before `start`."""


class RowReader(ABC):
    """Its position is `window.rows[index]`."""

    window: RowWindow
    gaps: tuple[GatewayError, ...] = ()

    def __init__(self) -> None:
        self.index = 0
        self.already_read: set[bytes] = set()
        """The id hashes of rows that may come again when the list shifts."""

    @abstractmethod
    def is_at_hand(self, cursor: SourceCursor) -> bool:
        """Whether the first row after the cursor, and its rank, are in the cache."""

    @abstractmethod
    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        """Goes to the first row after the cursor."""

    @abstractmethod
    async def next_window(self, ceiling: int, budget: CallBudget) -> None:
        """Moves on from a window that is used up and is not the last."""

    @abstractmethod
    def cursor(self, window: RowWindow, index: int, ceiling: int, size: int) -> SourceCursor:
        """A position as a cursor keeps it, in at most `size` fingerprints."""

    @abstractmethod
    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        """Whether a read of the list, made after a look-up found no such invoice, has it."""

    def snapshot(self, row: RankedRow, invoice: Invoice, source: Source) -> Snapshot | None:
        """For a row of the present window. None if it is out of date."""
        origin = self.window.origin
        read = row.read_time or origin
        # The row may outlive its page, so it answers for its share of that page itself.
        weight = origin.weight // len(self.window.rows)
        return source.from_row(invoice, read.fetched_at, read.started_at, weight, origin.failure)

    def _enter(self, window: RowWindow) -> None:
        self.window, self.index = window, window.start


class KeysetReader(RowReader):
    """Over rows that we sorted ourselves, so a rank and an id say exactly where it stands."""

    def __init__(self) -> None:
        super().__init__()
        self._opened_at = SourceCursor()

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
    def __init__(self, index: Index, customers: frozenset[str] | None) -> None:
        super().__init__()
        self._index = index
        self._customers = customers

    def is_at_hand(self, cursor: SourceCursor) -> bool:
        return self._index.cached() is not None

    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        self._open_sorted(await self._index.current(budget), self._customers, cursor)

    async def next_window(self, ceiling: int, budget: CallBudget) -> None:
        raise AssertionError("an index is one window")

    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        return await self._index.still_lists(native_id, budget)
