"""Defines what all reports share, the reports of activity, taxes and sync, and exports."""

from collections.abc import AsyncGenerator, Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from enum import Enum
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from gateway.model.enums import (
    ActivityDimension,
    Direction,
    ExportFormat,
    ExportRows,
    SyncState,
    TaxDimension,
)
from gateway.model.errors import LimitExceeded, SourceError
from gateway.model.filters import InvoiceQuery, RecordFilter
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


BEFORE, AFTER = -1, 12 * (date.max.year + 1)
"""These stand for the periods before a report's first day and after its last."""


class Timeline(NamedTuple):
    """Splits all days into a report's periods, each of which is known by its first month."""

    first_day: date
    last_day: date
    periods: Periods

    def period_of(self, day: date) -> int:
        """A report that is not grouped by periods has one, which is 0."""
        if not self.first_day <= day <= self.last_day:
            return BEFORE if day < self.first_day else AFTER
        month, length = month_number(day), self.periods.months
        return month - month % length if month and length else 0

    @property
    def has_borders(self) -> bool:
        return (self.first_day, self.last_day) != (date.min, date.max)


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


@dataclass(frozen=True)
class PeriodRequest:
    """Asks for a report on some days.

    It keys the cached result. So it is no tuple, which could equal another report's request.
    """

    first_day: date
    last_day: date
    dimensions: frozenset[Enum]

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.first_day, self.last_day, Periods.among(self.dimensions))


@dataclass(frozen=True)
class ActivityRequest(PeriodRequest):
    dimensions: frozenset[ActivityDimension]
    wants_charged_back: bool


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
    charged_back: Money | None

    @property
    def net_billed(self) -> Money:
        return self.billed - self.credited


def activity_groups(
    sums: Iterable[MovementSum],
    dimensions: frozenset[ActivityDimension],
    unknown_charge_backs: Collection[str],
) -> list[ActivityGroup]:
    """`unknown_charge_backs` names the sources whose lost disputes could not all be read."""
    by_source, periods = ActivityDimension.SOURCE in dimensions, Periods.among(dimensions)
    groups: dict[ActivityKey, ActivityGroup] = {}
    for source, direction, month, kind, amount in sums:
        source_key = source if by_source else None
        key = ActivityKey(amount.currency, direction, source_key, *periods.of(month))
        group = groups.setdefault(key, ActivityGroup(key, *[amount.zero()] * 5))
        setattr(group, kind, getattr(group, kind) + amount)
    for key, group in groups.items():
        if key.source in unknown_charge_backs if by_source else unknown_charge_backs:
            group.charged_back = None
    check_group_count(len(groups))
    return [groups[key] for key in sorted(groups, key=key_order)]


@dataclass(frozen=True)
class TaxRequest(PeriodRequest):
    dimensions: frozenset[TaxDimension]
    is_net_of_credits: bool


class TaxKey(NamedTuple):
    currency: str
    direction: Direction
    source: str | None
    country: str | None
    year: int | None
    quarter: str | None
    month: str | None


class TaxGroup(NamedTuple):
    key: TaxKey
    treatment: TaxTreatment
    taxed: NetAndTax


def tax_groups(parts: Iterable[TaxGroup]) -> list[TaxGroup]:
    """Adds up the parts by their key and treatment."""
    groups: dict[tuple[object, ...], TaxGroup] = {}
    for part in parts:
        key = (*part.key, *part.treatment)
        known = groups.get(key)
        groups[key] = part._replace(taxed=part.taxed.plus(known.taxed)) if known else part
    check_group_count(len(groups))
    return [groups[key] for key in sorted(groups, key=key_order)]


ProgressCallback = Callable[[int, int], None]
"""It is told how many invoices or movements are done, and of how many."""


class ExportRequest(NamedTuple):
    query: InvoiceQuery
    order: SortOrder
    format: ExportFormat
    rows: ExportRows
    period: RecordFilter = RecordFilter()
    """This picks the days of a journal."""
    decimal_mark: str = "."
    """A CSV's numbers have this. Its separator follows from it."""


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
