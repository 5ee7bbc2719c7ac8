"""The rows of an index, within their bounds on number and on weight."""

import asyncio
import heapq
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice

from msgspec.structs import replace

from gateway.live.ranking import RankedRow, ReadTime
from gateway.model.errors import GatewayError, LimitExceeded
from gateway.model.pages import MAX_RANK, rank_or_creation
from gateway.model.records import Part, Parts
from gateway.plugin.adapter import Adapter
from gateway.plugin.listing import Row

WHOLE_ROWS = 1_000
"""The newest rows keep all their parts. The rest keep what filters and totals need."""
HEAVY_PARTS = frozenset(
    {Part.LINE_ITEMS, Part.BILL_TO, Part.CUSTOMER, Part.TRANSACTIONS, Part.DETAILS}
)
YIELD_EVERY = 1_000
"""Sorting or freeing rows lets other requests in after so many."""

_OldestFirst = list[tuple[int, str]]
"""A heap of ranks and keys. An item is void once its row has gone or has another rank."""


def sort_key(row: RankedRow) -> tuple[int, bytes]:
    return -(row.rank or 0), row.id_hash


@dataclass(frozen=True)
class SortedRows:
    """The whole list, newest first. It never changes, so a reader needs no lock."""

    rows: list[RankedRow]
    gaps: tuple[GatewayError, ...]
    """Why invoices may be missing from it."""
    positions: dict[str | None, list[int]]
    """Of each customer's rows. None has the unreadable rows that might be anybody's."""

    def of_customers(self, customers: frozenset[str] | None) -> list[RankedRow]:
        """Theirs, and the unreadable rows that might be. None is everybody."""
        if customers is None:
            return self.rows
        groups = (self.positions.get(customer, ()) for customer in (None, *customers))
        return list(map(self.rows.__getitem__, sorted(chain.from_iterable(groups))))


class IndexRows:
    def __init__(self, adapter: Adapter, max_rows: int) -> None:
        self._adapter = adapter
        self._max_rows = max_rows
        self._rows: dict[str, RankedRow] = {}
        self._whole: set[str] = set()
        self._rows_by_age: _OldestFirst = []
        self._whole_by_age: _OldestFirst = []
        self._gaps: dict[str, GatewayError] = {}
        self._sorted: SortedRows | None = None
        self.get = self._rows.get

    async def sorted(self) -> SortedRows:
        """It lets other requests in as it goes. Nothing may be put meanwhile."""
        for _ in self._sort():
            await asyncio.sleep(0)
        assert self._sorted is not None
        return self._sorted

    def _sort(self) -> Iterator[None]:
        if self._sorted is not None:
            return
        unsorted, runs = iter(self._rows.values()), []
        while run := sorted(islice(unsorted, YIELD_EVERY), key=sort_key):
            runs.append(run)
            yield
        rows, positions = list[RankedRow](), defaultdict(list)
        for row in heapq.merge(*runs, key=sort_key):
            if row.customer_id or row.invoice is None or Part.CUSTOMER_ID in row.invoice.unreadable:
                positions[row.customer_id].append(len(rows))
            rows.append(row)
            if len(rows) % YIELD_EVERY == 0:
                yield
        self._sorted = SortedRows(rows, tuple(self._gaps.values()), positions)

    def add_gap(self, gap: GatewayError) -> None:
        if str(gap) not in self._gaps:
            self._gaps[str(gap)], self._sorted = gap, None

    def put(self, rows: dict[str, Row], read_time: ReadTime) -> None:
        for key, row in rows.items():
            known = self._rows.get(key)
            if row.invoice:
                rank = rank_or_creation(row.invoice, self._adapter.account.timezone)
            elif known:
                rank = known.rank or MAX_RANK
                row = row._replace(customer_id=row.customer_id or known.customer_id)
            else:
                rank = MAX_RANK  # Where the first page reports it.
            has_moved = known is None or known.rank != rank
            if has_moved:
                heapq.heappush(self._rows_by_age, (rank, key))
            if has_moved or key not in self._whole:
                heapq.heappush(self._whole_by_age, (rank, key))
            self._rows[key] = RankedRow.of(row, rank, read_time)
            self._whole.add(key)
            self._sorted = None
        self._drop_oldest()
        self._lighten()

    async def free(self) -> None:
        """In slices, once other rows have replaced these. What `sorted` gave stays as it is."""
        while self._rows:
            for _ in range(min(len(self._rows), YIELD_EVERY)):
                self._rows.popitem()
            del self._rows_by_age[-YIELD_EVERY:]
            await asyncio.sleep(0)

    def _drop_oldest(self) -> None:
        if len(self._rows) > self._max_rows:
            problem = "The source has too many invoices"
            self.add_gap(LimitExceeded(problem, "max_scan_invoices", self._max_rows))
        while len(self._rows) > self._max_rows:
            key = self._pop_oldest(self._rows_by_age, self._rows)
            del self._rows[key]
            self._whole.discard(key)

    def _lighten(self) -> None:
        heavy = HEAVY_PARTS - self._adapter.unsupported
        blanks = dict.fromkeys(part.value for part in heavy)
        while len(self._whole) > WHOLE_ROWS:
            key = self._pop_oldest(self._whole_by_age, self._whole)
            self._whole.remove(key)
            row = self._rows[key]
            if row.invoice:
                holds = _without(row.invoice.holds, heavy)
                light = replace(row.invoice, holds=holds, raw=None, **blanks)
                self._rows[key] = replace(row, invoice=light)

    def _pop_oldest(self, heap: _OldestFirst, among: Container[str]) -> str:
        while True:
            rank, key = heapq.heappop(heap)
            if key in among and self._rows[key].rank == rank:
                return key


async def free_in_slices(rows: list[RankedRow]) -> None:
    """Empties the list. Freeing a large index at once would take a third of a second."""
    while rows:
        del rows[-YIELD_EVERY:]
        await asyncio.sleep(0)


@cache  # So that all light rows share one set.
def _without(holds: Parts, heavy: Parts) -> Parts:
    return holds - heavy - {Part.RAW}
