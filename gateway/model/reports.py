"""Defines what all reports share, the reports of activity, taxes and sync, and exports."""

from collections.abc import AsyncGenerator, Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from enum import Enum
from typing import Any, Generic, NamedTuple, TypeVar

from gateway.model.enums import (
    ActivityDimension,
    Direction,
    ExportFormat,
    ExportRows,
    SyncState,
)
from gateway.model.errors import LimitExceeded, SourceError
from gateway.model.filters import InvoiceQuery
from gateway.model.money import Money
from gateway.model.movements import MovementKind
from gateway.model.pages import SortOrder
from gateway.model.records import Invoice
from gateway.model.taxes import NetAndTax, TaxTreatment

G = TypeVar("G")

MAX_GROUPS = 10_000


class Report(NamedTuple, Generic[G]):
    groups: Sequence[G]
    source_errors: list[SourceError]
    as_of: datetime | None

    @property
    def is_complete(self) -> bool:
        return not self.source_errors


def month_number(day: date | None) -> int | None:
    """Returns the number of months since the year 0."""
    return day.year * 12 + day.month - 1 if day else None


class Periods(NamedTuple):
    by_year: bool
    by_quarter: bool
    by_month: bool

    @staticmethod
    def among(dimensions: Collection[Enum]) -> "Periods":
        names = {dimension.name for dimension in dimensions}
        return Periods("YEAR" in names, "QUARTER" in names, "MONTH" in names)

    @property
    def months(self) -> int | None:
        """Returns the length of the shortest period."""
        return 1 if self.by_month else 3 if self.by_quarter else 12 if self.by_year else None

    def of(self, month_number: int | None) -> tuple[int | None, str | None, str | None]:
        if month_number is None:
            return None, None, None
        year, month = divmod(month_number, 12)
        return (
            year if self.by_year else None,
            f"{year:04}-Q{month // 3 + 1}" if self.by_quarter else None,
            f"{year:04}-{month + 1:02}" if self.by_month else None,
        )


def check_group_count(count: int) -> None:
    if count > MAX_GROUPS:
        what = "There are too many groups; narrow the filter, or shorten groupBy"
        raise LimitExceeded(what, "max_groups", MAX_GROUPS)


def key_order(key: Iterable[Any]) -> list[tuple[bool, Any]]:
    """Sorts text alphabetically, enums as declared, and nulls last."""
    return [
        (value is None, list(type(value)).index(value) if isinstance(value, Enum) else value)
        for value in key
    ]


def amounts_of(invoice: Invoice, measures: Iterable[str]) -> list[Money | None]:
    """Returns the named amounts. One in another currency than the total counts as unknown."""
    amounts: Iterable[Money | None] = (getattr(invoice, name) for name in measures)
    return [m if m and m.currency == invoice.total.currency else None for m in amounts]


class ActivityRequest(NamedTuple):
    first_day: date = date.min
    last_day: date = date.max
    dimensions: frozenset[ActivityDimension] = frozenset()


class MovementSum(NamedTuple):
    source: str
    direction: Direction
    month: int | None
    kind: MovementKind
    amount: Money


class ActivityKey(NamedTuple):
    currency: str
    direction: Direction
    source: str | None
    year: int | None
    quarter: str | None
    month: str | None


@dataclass(slots=True)
class ActivityGroup:
    """Its sums are named as the kinds of movement."""

    key: ActivityKey
    billed: Money
    credited: Money
    received: Money
    refunded: Money

    @property
    def net_billed(self) -> Money:
        return self.billed - self.credited


def activity_groups(
    sums: Iterable[MovementSum], dimensions: frozenset[ActivityDimension]
) -> list[ActivityGroup]:
    by_source, periods = ActivityDimension.SOURCE in dimensions, Periods.among(dimensions)
    groups: dict[ActivityKey, ActivityGroup] = {}
    for source, direction, month, kind, amount in sums:
        source_key = source if by_source else None
        key = ActivityKey(amount.currency, direction, source_key, *periods.of(month))
        zero = amount.zero()
        group = groups.setdefault(key, ActivityGroup(key, zero, zero, zero, zero))
        setattr(group, kind, getattr(group, kind) + amount)
    check_group_count(len(groups))
    return [groups[key] for key in sorted(groups, key=key_order)]


class TaxGroup(NamedTuple):
    direction: Direction
    treatment: TaxTreatment
    taxed: NetAndTax


def tax_groups(parts: Iterable[TaxGroup]) -> list[TaxGroup]:
    """Adds up the parts by currency, direction and treatment."""
    groups: dict[tuple[object, ...], TaxGroup] = {}
    for part in parts:
        key = (part.taxed.net.currency, part.direction, *part.treatment)
        known = groups.get(key)
        groups[key] = part._replace(taxed=part.taxed.plus(known.taxed)) if known else part
    check_group_count(len(groups))
    return [groups[key] for key in sorted(groups, key=key_order)]


ProgressCallback = Callable[[int, int], None]
"""It is told how many invoices are done, and of how many."""


class ExportRequest(NamedTuple):
    query: InvoiceQuery
    order: SortOrder
    format: ExportFormat
    rows: ExportRows


class ExportLink(NamedTuple):
    token: str
    expires_at: datetime
    source_errors: list[SourceError]

    @property
    def is_complete(self) -> bool:
        return not self.source_errors


class ExportFile(NamedTuple):
    chunks: AsyncGenerator[bytes, None]
    size: int | None
    """This is None for a file that is made as it is read."""
    source_errors: list[SourceError]
    """These say what the file lacks. Its last row then says so too."""


class SyncStatus(NamedTuple):
    state: SyncState
    synced_at: datetime | None
    invoice_count: int
    error: SourceError | None
