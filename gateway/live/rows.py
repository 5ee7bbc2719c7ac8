"""Ranks the rows of providers' lists, and sorts those that come in no order.

A rank is the day and then the time, as one number. A higher one is newer, and comes first.
"""

import asyncio
import hashlib
import heapq
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice

from msgspec import Struct
from msgspec.structs import replace

from gateway.model.enums import InvoiceStatus
from gateway.model.errors import GatewayError, LimitExceeded, ProviderError
from gateway.model.pages import MAX_RANK, rank, rank_or_creation
from gateway.model.records import Invoice, Part, Parts
from gateway.plugin.adapter import Adapter
from gateway.plugin.listing import Row

ID_BYTES = 6
FINGERPRINT_BYTES = ID_BYTES + 1
WHOLE_ROWS = 1_000
"""The newest rows of an index keep all their parts. The rest keep what filters and totals need."""
HEAVY_PARTS = frozenset(
    {Part.LINE_ITEMS, Part.BILL_TO, Part.CUSTOMER, Part.TRANSACTIONS, Part.DETAILS}
)
YIELD_EVERY = 1_000
"""Sorting lets other requests in after this many rows."""


class ReadTime(Struct, frozen=True, gc=False):
    fetched_at: float
    started_at: int


class RankedRow(Struct, frozen=True, gc=False):
    """A row of a provider's list, ready to be merged."""

    native_id: str | None
    invoice: Invoice | None
    error: ProviderError | None
    customer_id: str | None
    is_ranked: bool
    """This is False where only a look-up can tell the rank."""
    rank: int | None
    id_hash: bytes
    fingerprint: bytes
    """This is the id's hash, and a byte that changes when the invoice moves in the list."""
    read_time: ReadTime | None
    """This is only set in an index, because a page's rows are all read with their page."""

    @staticmethod
    def of(row: Row, own_rank: int | None = None, read_time: ReadTime | None = None) -> "RankedRow":
        invoice = row.invoice
        is_ranked = bool(row.error or (invoice and Part.ISSUE_DATE in invoice.holds))
        given = rank(invoice) if invoice else None
        is_unissued = invoice and invoice.status in (InvoiceStatus.DRAFT, InvoiceStatus.PENDING)
        id_hash = hashlib.blake2b((row.native_id or "").encode(), digest_size=ID_BYTES).digest()
        stamp = (given or 0) % 251 if is_ranked else bool(is_unissued)
        return RankedRow(
            native_id=row.native_id,
            invoice=invoice,
            error=row.error,
            customer_id=row.owner,
            is_ranked=is_ranked,
            rank=given if own_rank is None else own_rank,
            id_hash=id_hash,
            fingerprint=id_hash + bytes([stamp]),
            read_time=read_time,
        )


def sort_key(row: RankedRow) -> tuple[int, bytes]:
    return -(row.rank or 0), row.id_hash


@dataclass(frozen=True)
class SortedRows:
    """Holds a whole list, newest first. It never changes, so a reader needs no lock."""

    rows: list[RankedRow]
    gaps: tuple[GatewayError, ...]
    """These are the reasons why invoices may be missing."""
    positions: dict[str | None, list[int]]
    """This locates each customer's rows. Unreadable rows that may be anyone's are under None."""

    def of_customers(self, customers: frozenset[str] | None) -> list[RankedRow]:
        """Returns their rows, and the unreadable ones that may be. None stands for everyone."""
        if customers is None:
            return self.rows
        groups = (self.positions.get(customer, ()) for customer in (None, *customers))
        return list(map(self.rows.__getitem__, sorted(chain.from_iterable(groups))))


class IndexRows:
    """Collects the rows of a list, within limits on their number and their size."""

    def __init__(self, adapter: Adapter, max_rows: int) -> None:
        self._adapter = adapter
        self._max_rows = max_rows
        self._rows: dict[str, RankedRow] = {}
        self._whole: set[str] = set()
        self._gaps: dict[str, GatewayError] = {}
        self._sorted: SortedRows | None = None
        self.get = self._rows.get

    async def sorted(self) -> SortedRows:
        """Sorts the rows, and lets other requests in as it goes. Nothing may be put meanwhile."""
        if self._sorted is not None:
            return self._sorted
        unsorted, runs = iter(self._rows.values()), []
        while run := sorted(islice(unsorted, YIELD_EVERY), key=sort_key):
            runs.append(run)
            await asyncio.sleep(0)
        rows, positions = list[RankedRow](), defaultdict(list)
        for row in heapq.merge(*runs, key=sort_key):
            if row.customer_id or row.invoice is None or Part.CUSTOMER_ID in row.invoice.unreadable:
                positions[row.customer_id].append(len(rows))
            rows.append(row)
            if len(rows) % YIELD_EVERY == 0:
                await asyncio.sleep(0)
        self._sorted = SortedRows(rows, tuple(self._gaps.values()), positions)
        return self._sorted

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
                rank = MAX_RANK  # The first page then reports it.
            self._rows[key] = RankedRow.of(row, rank, read_time)
            self._whole.add(key)
            self._sorted = None
        self._drop_oldest()
        self._drop_heavy_parts()

    def _drop_oldest(self) -> None:
        for key in self._oldest(self._rows, self._max_rows):
            problem = "The source has too many invoices"
            self.add_gap(LimitExceeded(problem, "max_scan_invoices", self._max_rows))
            del self._rows[key]
            self._whole.discard(key)

    def _drop_heavy_parts(self) -> None:
        heavy = HEAVY_PARTS - self._adapter.unsupported
        blanks = dict.fromkeys(part.value for part in heavy)
        for key in self._oldest(self._whole, WHOLE_ROWS):
            self._whole.remove(key)
            row = self._rows[key]
            if row.invoice:
                holds = _without(row.invoice.holds, heavy)
                light = replace(row.invoice, holds=holds, raw=None, **blanks)
                self._rows[key] = replace(row, invoice=light)

    def _oldest(self, keys: Collection[str], limit: int) -> list[str]:
        """Returns the keys that are not among the `limit` newest."""
        return heapq.nsmallest(
            len(keys) - limit, keys, lambda key: (self._rows[key].rank or 0, key)
        )


@cache  # All light rows then share one set.
def _without(holds: Parts, heavy: Parts) -> Parts:
    return holds - heavy - {Part.RAW}
