"""Defines the reports `balances` and `ageing`, and the days on which an invoice had a balance."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from gateway.model.enums import (
    AgeBucket,
    AgeingDimension,
    BalanceDimension,
    Direction,
    InvoiceStatus,
)
from gateway.model.filter_fields import NEVER
from gateway.model.filters import InvoiceQuery
from gateway.model.ledger import LedgerEntry
from gateway.model.money import EXACT, Money
from gateway.model.movements import MovementKind
from gateway.model.records import Customer, Link
from gateway.model.reports import (
    BEFORE,
    PeriodRequest,
    Periods,
    Timeline,
    check_group_count,
    key_order,
)

BALANCE_STATUSES = frozenset({InvoiceStatus.ISSUED, InvoiceStatus.VOID})


def counted_in_balances(query: InvoiceQuery) -> InvoiceQuery:
    """Adds void invoices to those that sums count, since they were owed until they were voided."""
    if query.conditions.status is None:
        query = replace(query, conditions=replace(query.conditions, status=BALANCE_STATUSES))
    return query.counted()


class Debtor(NamedTuple):
    """Says whose balance a group is. What the report is not grouped by is None."""

    currency: str
    direction: Direction
    source: str | None = None
    customer_email: str | None = None
    customer: tuple[str, str] | None = None
    """This is a source and a native id."""


# Balances


@dataclass(frozen=True)
class BalanceRequest(PeriodRequest):
    dimensions: frozenset[BalanceDimension]
    names_customers: bool


class BalanceChange(NamedTuple):
    """This is the sum of one kind of change, before the report's first day or in one period."""

    debtor: Debtor
    period: int
    kind: MovementKind
    amount: Decimal


class BalanceGroup(NamedTuple):
    key: Debtor
    year: int | None
    quarter: str | None
    month: str | None
    opening: Money
    changes: Mapping[MovementKind, Decimal]
    customer: Customer | Link | None = None

    def raised_by(self, kind: MovementKind) -> Money:
        return Money.of(self.changes.get(kind, Decimal(0)), self.key.currency)

    def lowered_by(self, kind: MovementKind) -> Money:
        return self.opening.zero() - self.raised_by(kind)

    @property
    def closing(self) -> Money:
        return sum(map(self.raised_by, self.changes), self.opening)


_ChangesByPeriod = defaultdict[int, dict[MovementKind, Decimal]]


def balance_groups(
    changes: Iterable[BalanceChange], timeline: Timeline, today: date
) -> list[BalanceGroup]:
    """Returns a group for each period in which a debtor has a balance or a change."""
    by_debtor = defaultdict[Debtor, _ChangesByPeriod](lambda: defaultdict(dict))
    for debtor, period, kind, amount in changes:
        sums = by_debtor[debtor][period]
        sums[kind] = EXACT.add(sums.get(kind, 0), amount)
    first = timeline.period_of(timeline.first_day)
    end = timeline.period_of(today if timeline.last_day == date.max else timeline.last_day)
    # An invoice that is dated ahead is owed already, as it is in `totals`.
    last = max(first, end, *(period for own in by_debtor.values() for period in own))
    groups: list[BalanceGroup] = []
    for debtor in sorted(by_debtor, key=key_order):
        groups += _groups_of(debtor, by_debtor[debtor], timeline.periods, first, last)
        check_group_count(len(groups))
    return groups


def _groups_of(
    debtor: Debtor, changes: _ChangesByPeriod, periods: Periods, first: int, last: int
) -> Iterator[BalanceGroup]:
    zero = Money.of(Decimal(0), debtor.currency)
    balance = BalanceGroup(debtor, None, None, None, zero, changes.pop(BEFORE, {})).closing
    start = first if balance.amount else min(changes, default=last + 1)
    for period in range(start, last + 1, periods.months or 1):
        if balance.amount or period in changes:
            group = BalanceGroup(debtor, *periods.of(period), balance, changes.get(period, {}))
            balance = group.closing
            yield group


# Ageing


@dataclass(frozen=True)
class AgeingRequest:
    day: date | None
    """None stands for now, by when an invoice that is dated ahead is owed too."""
    dimensions: frozenset[AgeingDimension]
    top: int | None
    names_customers: bool


class AgedSum(NamedTuple):
    debtor: Debtor
    age: AgeBucket | None
    size: int
    amount_due: Decimal


class AgeingGroup(NamedTuple):
    key: Debtor
    sums: Sequence[AgedSum]
    customer: Customer | Link | None = None

    @property
    def size(self) -> int:
        return sum(one.size for one in self.sums)

    @property
    def amount_due(self) -> Money:
        due = Decimal(0)
        for one in self.sums:
            due = EXACT.add(due, one.amount_due)
        return Money.of(due, self.key.currency)

    def of_age(self, age: AgeBucket) -> "AgeingGroup":
        return self._replace(sums=[one for one in self.sums if one.age is age])


def ageing_groups(sums: Iterable[AgedSum], top: int | None) -> list[AgeingGroup]:
    """`top` keeps so many groups of each currency and direction, largest first."""
    by_debtor = defaultdict[Debtor, list[AgedSum]](list)
    for one in sums:
        by_debtor[one.debtor].append(one)
    groups = [AgeingGroup(key, by_debtor[key]) for key in sorted(by_debtor, key=key_order)]
    if top is not None:
        by_currency = defaultdict[tuple[str, Direction], list[AgeingGroup]](list)
        for group in groups:
            by_currency[group.key.currency, group.key.direction].append(group)
        groups = [
            group
            for alike in by_currency.values()
            for group in sorted(alike, key=lambda one: one.amount_due.amount, reverse=True)[:top]
        ]
    check_group_count(len(groups))
    return groups


# The days on which an invoice had a balance


class OpenSpan(NamedTuple):
    """At the end of each of these days, which are ordinals, an invoice had the same balance."""

    first_day: int
    last_day: int
    amount_due: Money | None
    """This is None where it is undecided."""
    is_dated: bool
    """If not, the amount includes a change that may have happened as late as today."""


def window_of(entry: LedgerEntry) -> tuple[int, int]:
    """Returns the ordinals of the first and last day on which it may apply. NEVER is today."""
    first, last = entry.window or (entry.day or date.min, entry.day)
    return first.toordinal(), last.toordinal() if last else NEVER


def changes_balance(entry: LedgerEntry) -> bool:
    """Tells whether the entry changes the balance, or may."""
    return entry.in_balance and (entry.balance_change is None or bool(entry.balance_change.amount))


def open_spans(entries: Iterable[LedgerEntry], amount_due: Money | None) -> list[OpenSpan]:
    """Returns the days on which the balance was not surely zero, in order."""
    changes = defaultdict[int, list[Money]](list)
    in_doubt = Counter[int]()
    """So many more changes are undecided from each day on."""
    undated_from = unknown_from = NEVER
    for entry in filter(changes_balance, entries):
        first, last = window_of(entry)
        if last == NEVER:
            undated_from, last = min(undated_from, first), first
        in_doubt[first] += 1
        in_doubt[last] -= 1
        if entry.balance_change is None:
            unknown_from = min(unknown_from, first)
        else:
            changes[last].append(entry.balance_change)
    known = [change for of_day in changes.values() for change in of_day]
    if amount_due and Money.sum_of(known, amount_due) == amount_due:
        unknown_from = NEVER  # An adjustment makes up for the unknown changes.

    spans, days = list[OpenSpan](), sorted(in_doubt)
    balance, doubts = None, 0
    for day, next_day in zip(days, [*days[1:], NEVER + 1], strict=False):
        for change in changes.get(day, ()):
            balance = change + balance if balance else change
        doubts += in_doubt[day]
        due = None if doubts or day >= unknown_from else balance
        if due is None or due.amount or day >= undated_from:
            spans.append(OpenSpan(day, next_day - 1, due, day < undated_from))
    return spans
