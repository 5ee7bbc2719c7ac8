"""Defines the requests for a page of a list, the pages themselves, and the default order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Generic, NamedTuple, TypeVar, cast

from gateway.model.enums import InvoiceOrderField, SortDirection
from gateway.model.errors import GatewayError, SourceError
from gateway.model.records import Invoice

MAX_UNPAGED = 100
"""A list that has no pages, such as an order's invoices, has at most so many members."""

M = TypeVar("M")
N = TypeVar("N")
C = TypeVar("C")
"""A checkpoint is a point in the list, in any form that the page can turn into a cursor."""


@dataclass(slots=True)
class Edge(Generic[N, C]):
    node: N
    _checkpoint: C
    _seal: Callable[[C], str]

    @property
    def cursor(self) -> str:
        return self._seal(self._checkpoint)


@dataclass(slots=True, kw_only=True)
class ConnectionPage(Generic[N, C]):
    nodes: list[N]
    checkpoints: list[C]
    """These are the points after each node."""
    end: C | None
    seal: Callable[[C], str]
    has_next_page: bool
    has_previous_page: bool
    source_errors: list[SourceError]
    count: int | GatewayError | None = None
    """This is the size of the whole list, or why there is none, if it was requested."""
    as_of: datetime | None = None

    def keep_only(self, predicate: Callable[[N], object]) -> None:
        if not all(map(predicate, self.nodes)):
            kept = [i for i, node in enumerate(self.nodes) if predicate(node)]
            self.nodes = [self.nodes[i] for i in kept]
            self.checkpoints = [self.checkpoints[i] for i in kept]

    def with_nodes(self, nodes: list[M]) -> "ConnectionPage[M, C]":
        return cast("ConnectionPage[M, C]", replace(self, nodes=cast("list[N]", nodes)))

    @property
    def edges(self) -> list[Edge[N, C]]:
        return [Edge(*pair, self.seal) for pair in zip(self.nodes, self.checkpoints, strict=True)]

    @property
    def start_cursor(self) -> str | None:
        return self.seal(self.checkpoints[0]) if self.checkpoints else None

    @property
    def end_cursor(self) -> str | None:
        return None if self.end is None else self.seal(self.end)

    @property
    def total_count(self) -> int | None:
        if isinstance(self.count, GatewayError):
            raise self.count.with_traceback(None)
        return self.count


class SortOrder(NamedTuple):
    field: InvoiceOrderField = InvoiceOrderField.ISSUE_DATE
    direction: SortDirection = SortDirection.DESC


class Paging(NamedTuple):
    size: int
    after: str | None = None
    before: str | None = None
    is_backward: bool = False
    """This makes the page the last of what lies between the cursors, and not the first."""
    order: SortOrder = SortOrder()
    counts: bool = False
    has_rows: bool = True
    """This is false if only the count and the errors are selected."""

    @property
    def has_cursor(self) -> bool:
        return self.after is not None or self.before is not None

    @property
    def needs_mirror_for(self) -> str | None:
        """Names the argument that only the mirror supports, in the schema's words."""
        if self.is_backward or self.before is not None:
            return "`last`" if self.is_backward else "`before`"
        return None if self.order == SortOrder() else "This `orderBy`"


_PER_DAY = 1 << 40
_SINCE_DAY_BEFORE = timedelta(days=1)
MAX_RANK = (date.max.toordinal() + 1) * _PER_DAY
MIN_RANK = 0


def rank_of_day(day: date) -> int:
    """Returns the lowest rank on that day."""
    return day.toordinal() * _PER_DAY


def rank_of_next_day(day: date) -> int:
    return rank_of_day(day) + _PER_DAY


def rank(invoice: Invoice) -> int | None:
    if invoice.issue_date is None:
        return None
    return rank_at(invoice.issue_date, invoice.issued_at or invoice.created_at)


def rank_or_creation(invoice: Invoice, zone: tzinfo) -> int:
    """Falls back on the time of creation, for a source that the gateway sorts itself."""
    created = invoice.created_at
    fallback = rank_at(created.astimezone(zone).date(), created) if created else MIN_RANK
    return rank(invoice) or fallback


def rank_at(day: date, moment: datetime | None) -> int:
    if moment is None:
        return rank_of_day(day)
    # In any time zone, the day begins after the UTC midnight before its own.
    since = moment - datetime(day.year, day.month, day.day, tzinfo=UTC) + _SINCE_DAY_BEFORE
    return rank_of_day(day) + min(max(since // timedelta.resolution, 0), _PER_DAY - 1)
