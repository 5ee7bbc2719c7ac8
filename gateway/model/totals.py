"""Adds up invoices exactly, by group."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from gateway.model.enums import AgeBucket, Direction, PaymentStatus, TotalsDimension, TotalsMeasure
from gateway.model.money import EXACT, Money
from gateway.model.records import NO_PARTS, Customer, CustomerKey, Invoice, Link, Part, Parts
from gateway.model.reports import Periods, amounts_of, check_group_count, key_order, month_number

AGES = ((30, AgeBucket.DAYS_1_30), (60, AgeBucket.DAYS_31_60), (90, AgeBucket.DAYS_61_90))
"""Each bucket comes with its most days overdue. Beyond them is OVER_90."""

_PARTS = {
    TotalsDimension.SOURCE: NO_PARTS,
    TotalsDimension.SELLER: NO_PARTS,
    TotalsDimension.MONTH: {Part.ISSUE_DATE},
    TotalsDimension.QUARTER: {Part.ISSUE_DATE},
    TotalsDimension.YEAR: {Part.ISSUE_DATE},
    TotalsDimension.PAYMENT_STATUS: {Part.PAYMENT_STATUS},
    TotalsDimension.AGE: {Part.IS_OVERDUE, Part.DUE_DATE},
    TotalsDimension.CUSTOMER: {Part.CUSTOMER_ID},
    TotalsDimension.CUSTOMER_EMAIL: {Part.CUSTOMER_ID},
}
TOTAL = "total"
MEASURES = (TOTAL, "net_total", "tax_total", "amount_paid", "amount_due")
"""These attributes of `Invoice` can be added up."""


class Top(NamedTuple):
    by: TotalsMeasure
    size: int

    @property
    def measure(self) -> str:
        return self.by.name.lower()


@dataclass(frozen=True)
class TotalsRequest:
    dimensions: frozenset[TotalsDimension]
    selected: Parts = NO_PARTS
    """These are the selected amounts beside the total, and perhaps the customer."""
    top: Top | None = None
    wants_total: bool = True

    @cached_property
    def measures(self) -> tuple[str, ...]:
        amounts = {part.value for part in self.selected - {Part.CUSTOMER}}
        if self.top:
            amounts.add(self.top.measure)
        if self.wants_total or not amounts:
            amounts.add(TOTAL)
        return tuple(sorted(amounts))

    @cached_property
    def periods(self) -> Periods:
        return Periods.among(self.dimensions)

    @property
    def names_customers(self) -> bool:
        return Part.CUSTOMER in self.selected and self.is_by_customer

    @property
    def is_by_customer(self) -> bool:
        return TotalsDimension.CUSTOMER in self.dimensions or self.is_by_email

    @property
    def is_by_email(self) -> bool:
        return TotalsDimension.CUSTOMER_EMAIL in self.dimensions

    @cached_property
    def parts(self) -> Parts:
        """Returns the parts that a record must hold to be added."""
        amounts = (Part(name) for name in self.measures if name != TOTAL)
        parts = NO_PARTS.union(amounts, *(_PARTS[by] for by in self.dimensions))
        return parts | {Part.CUSTOMER} if self.names_customers else parts


class GroupKey(NamedTuple):
    currency: str
    direction: Direction
    source: str | None
    year: int | None
    quarter: str | None
    month: str | None
    payment_status: PaymentStatus | None
    age: AgeBucket | None
    customer_email: str | None
    customer: CustomerKey | None
    seller_name: str | None


class TotalsGroup(NamedTuple):
    key: GroupKey
    size: int
    """This is the number of invoices."""
    measures: tuple[str, ...]
    sums: Sequence[Decimal]
    """Each measure has its sum over the invoices where it is known."""
    unknowns: Sequence[int]
    """Each measure has its count of the invoices where it is unknown."""
    customer: Customer | Link | None = None

    def plus(self, other: "TotalsGroup") -> "TotalsGroup":
        return TotalsGroup(
            self.key,
            self.size + other.size,
            self.measures,
            list(map(EXACT.add, self.sums, other.sums)),
            list(map(int.__add__, self.unknowns, other.unknowns)),
            self.customer or other.customer,
        )

    def known(self, measure: str) -> Money:
        return Money.of(self.sums[self.measures.index(measure)], self.key.currency)

    def unknown_count(self, measure: str) -> int:
        return self.unknowns[self.measures.index(measure)]

    def sum_of(self, measure: str) -> Money | None:
        return None if self.unknown_count(measure) else self.known(measure)


class TotalsAccumulator:
    def __init__(self, request: TotalsRequest) -> None:
        self.request = request
        self.oldest: float | None = None
        """This is the time at which the oldest thing that was added was read."""
        self._groups: dict[GroupKey, TotalsGroup] = {}

    @property
    def parts(self) -> Parts:
        return self.request.parts

    def add_invoice(self, invoice: Invoice, today: date, fetched_at: float) -> None:
        request, key = self.request, self._key(invoice, today)
        amounts = amounts_of(invoice, request.measures)
        sums = [money.amount if money else Decimal(0) for money in amounts]
        unknowns = [int(money is None) for money in amounts]
        customer = invoice.customer if key.customer and request.names_customers else None
        self.add([TotalsGroup(key, 1, request.measures, sums, unknowns, customer)])
        self.note_read_time(fetched_at)

    def add(self, groups: Iterable[TotalsGroup]) -> None:
        for group in groups:
            earlier = self._groups.get(group.key)
            self._groups[group.key] = earlier.plus(group) if earlier else group

    def note_read_time(self, fetched_at: float) -> None:
        if self.oldest is None or fetched_at < self.oldest:
            self.oldest = fetched_at

    def groups(self) -> list[TotalsGroup]:
        if top := self.request.top:
            found = self._largest(top)
            check_group_count(len(found))
            return found
        check_group_count(len(self._groups))
        return [self._groups[key] for key in sorted(self._groups, key=key_order)]

    def _largest(self, top: Top) -> list[TotalsGroup]:
        index = self.request.measures.index(top.measure)
        by_currency: defaultdict[tuple[str, Direction], list[TotalsGroup]] = defaultdict(list)
        for key, group in self._groups.items():
            by_currency[key.currency, key.direction].append(group)
        found = []
        for _, groups in sorted(by_currency.items(), key=lambda item: key_order(item[0])):
            least = heapq.nlargest(top.size, [group.sums[index] for group in groups])[-1]
            kept = [group for group in groups if group.sums[index] >= least]
            kept.sort(key=lambda group: (group.sums[index].copy_negate(), key_order(group.key)))
            found += kept[: top.size]
        return found

    def _key(self, invoice: Invoice, today: date) -> GroupKey:
        by, periods = self.request.dimensions, self.request.periods
        has_customer = TotalsDimension.CUSTOMER in by and invoice.customer_id
        return GroupKey(
            invoice.total.currency,
            invoice.direction,
            invoice.source if TotalsDimension.SOURCE in by else None,
            *periods.of(month_number(invoice.issue_date) if periods.months else None),
            invoice.payment_status if TotalsDimension.PAYMENT_STATUS in by else None,
            age_of(invoice.is_overdue(today), invoice.due_date, today)
            if TotalsDimension.AGE in by
            else None,
            None,  # Only the mirror knows a customer's present address.
            (invoice.source, invoice.customer_id or "") if has_customer else None,
            invoice.seller_name if TotalsDimension.SELLER in by else None,
        )


def age_of(is_overdue: bool | None, due_date: date | None, today: date) -> AgeBucket | None:
    if is_overdue is False:
        return AgeBucket.NOT_OVERDUE
    if is_overdue is None or due_date is None:
        return None
    days = (today - due_date).days
    return next((bucket for limit, bucket in AGES if days <= limit), AgeBucket.OVER_90)
