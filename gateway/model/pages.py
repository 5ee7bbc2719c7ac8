"""Defines the requests for a page of a list, the pages themselves, and the default order."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Generic, NamedTuple, TypeVar

from gateway.model.enums import InvoiceOrderField, SortDirection
from gateway.model.errors import GatewayError, SourceError
from gateway.model.records import Invoice

N = TypeVar("N")
C = TypeVar("C")
"""A checkpoint: a point in the list, in whatever form the page's maker can turn into a cursor."""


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
    """The point after each node."""
    end: C | None
    seal: Callable[[C], str]
    has_next_page: bool
    has_previous_page: bool
    source_errors: list[SourceError]
    count: int | GatewayError | None = None
    """Of the whole list, or why there is none, if it was asked for."""

    def keep_only(self, is_wanted: Callable[[N], object]) -> None:
        if not all(map(is_wanted, self.nodes)):
            kept = [at for at, node in enumerate(self.nodes) if is_wanted(node)]
            self.nodes = [self.nodes[at] for at in kept]
            self.checkpoints = [self.checkpoints[at] for at in kept]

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
    """Whether the page is the last of what lies between the cursors, and not the first."""
    order: SortOrder = SortOrder()
    counts: bool = False
    """Whether the whole list is to be counted."""
    has_rows: bool = True
    """Whether anything of the page itself is wanted, beside its count and its errors."""

    @property
    def needs_mirror_for(self) -> str | None:
        """What only the mirror can do, in the schema's words."""
        if self.is_backward or self.before is not None:
            return "`last`" if self.is_backward else "`before`"
        return None if self.order == SortOrder() else "This `orderBy`"


_PER_DAY = 1 << 40
_SINCE_DAY_BEFORE = timedelta(days=1)
MAX_RANK = (date.max.toordinal() + 1) * _PER_DAY
MIN_RANK = 0


def rank_of_day(day: date) -> int:
    """The lowest rank on that day."""
    return day.toordinal() * _PER_DAY


def rank(invoice: Invoice) -> int | None:
    """None for an undated invoice."""
    if invoice.issue_date is None:
        return None
    return _rank(invoice.issue_date, invoice.issued_at or invoice.created_at)


def rank_or_creation(invoice: Invoice, zone: tzinfo) -> int:
    """For a source that we sort ourselves."""
    created = invoice.created_at
    fallback = _rank(created.astimezone(zone).date(), created) if created else MIN_RANK
    return rank(invoice) or fallback


def _rank(day: date, moment: datetime | None) -> int:
    if moment is None:
        return rank_of_day(day)
    # In any time zone, the day begins after the UTC midnight before its own.
    since = moment - datetime(day.year, day.month, day.day, tzinfo=UTC) + _SINCE_DAY_BEFORE
    return rank_of_day(day) + min(max(since // timedelta.resolution, 0), _PER_DAY - 1)
