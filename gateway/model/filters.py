"""Defines each condition on invoices once, for every source.

Conditions are data, so that the mirror can translate them to SQL. Their `holds` methods return
None where the outcome is undecided.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from gateway.model import filter_fields
from gateway.model.enums import Direction, InvoiceKind, InvoiceStatus, PaymentStatus
from gateway.model.filter_fields import FilterField
from gateway.model.folding import amount_key, number_spellings
from gateway.model.records import CustomerKey, Invoice, Parts


@dataclass(frozen=True, slots=True)
class OneOf:
    field: FilterField
    values: frozenset[object]
    undecided: str | None = None
    """This value may stand for one of `values`."""

    @property
    def is_empty(self) -> bool:
        return not self.values

    def holds(self, invoice: Invoice, today: date) -> bool | None:
        value = self.field.of(invoice)
        return None if value is None or value == self.undecided else value in self.values


@dataclass(frozen=True, slots=True)
class Between:
    """Both ends are included."""

    field: FilterField
    low: Any
    high: Any

    @property
    def is_empty(self) -> bool:
        return bool(self.low > self.high)

    def holds(self, invoice: Invoice, today: date) -> bool | None:
        value = self.field.of(invoice)
        return None if value is None else bool(self.low <= value <= self.high)


@dataclass(frozen=True, slots=True)
class Contains:
    field: FilterField
    spellings: tuple[str, ...]
    """Any one of these will do."""

    def holds(self, invoice: Invoice, today: date) -> bool | None:
        value = self.field.of(invoice)
        return None if value is None else any(text in value for text in self.spellings)


@dataclass(frozen=True, slots=True)
class Since:
    """Tests whether today has reached a day."""

    field: FilterField
    is_reached: bool
    perhaps: FilterField | None = None
    """From this earlier day on, the outcome is undecided."""

    def holds(self, invoice: Invoice, today: date) -> bool | None:
        day = today.toordinal()
        if self.field.of(invoice) <= day:
            return self.is_reached
        return None if self.perhaps and self.perhaps.of(invoice) <= day else not self.is_reached


Condition = OneOf | Between | Contains | Since


def overdue(is_overdue: bool) -> Since:
    return Since(filter_fields.OVERDUE_FROM, is_overdue, filter_fields.MAYBE_OVERDUE_FROM)


class FilterVerdict(Enum):
    MATCH = auto()
    MISMATCH = auto()
    UNDECIDED = auto()
    """It rests on something that is unknown or unreadable, and no further call would tell."""
    UNREAD = auto()
    """It rests on a part that this record does not hold."""


@dataclass(frozen=True)
class Filter:
    """Holds the conditions for one source. None is no condition; an empty set matches nothing."""

    direction: Direction | None = None
    kind: InvoiceKind | None = None
    status: frozenset[InvoiceStatus] | None = None
    payment_status: frozenset[PaymentStatus] | None = None
    is_overdue: bool | None = None
    currency: str | None = None
    issued_from: date | None = None
    issued_to: date | None = None
    number_contains: str | None = None
    is_open: bool | None = None
    due_from: date | None = None
    due_to: date | None = None
    total_min: Decimal | None = None
    total_max: Decimal | None = None
    words: tuple[str, ...] = ()
    """These are a search's words, as typed. Like the email, they are not among `conditions`,
    since they need the mirror."""
    customer_email: str | None = None
    customers: frozenset[str] | None = None
    """These are native ids."""
    is_shown_to_customer: bool | None = None
    unknown_may_match: bool = False
    """In a sum, a status of UNKNOWN may stand for a listed one, unless it is listed itself."""

    @cached_property
    def parts(self) -> Parts:
        """Returns the parts that a record must hold for its verdict not to be UNREAD."""
        return frozenset(c.field.part for c in self.conditions if c.field.part)

    @property
    def has_conditions(self) -> bool:
        return bool(self.conditions)

    @property
    def matches_nothing(self) -> bool:
        return any(isinstance(c, Between | OneOf) and c.is_empty for c in self.conditions)

    @property
    def needs_mirror_for(self) -> str | None:
        """Names the condition that only the mirror can test, in the schema's words."""
        if self.words:
            return "`search`"
        return None if self.customer_email is None else "`customerEmail`"

    @property
    def asks_about_invoices(self) -> bool:
        """Tells whether it needs something that a credit without an invoice could not say."""
        return self._of_invoices_alone() != Filter()

    @property
    def is_about_customers_alone(self) -> bool:
        """Tells whether a sum with this filter needs nothing that only an invoice could say."""
        return self._of_invoices_alone() == InvoiceQuery().counted().conditions

    def _of_invoices_alone(self) -> "Filter":
        rest = replace(self, direction=None, currency=None, customers=None, customer_email=None)
        return replace(rest, is_shown_to_customer=None)

    def of_customer(self, native_id: str) -> "Filter":
        """Narrows a filter that names several customers to this one, if it is among them."""
        return replace(self, customers=(self.customers or frozenset()) & {native_id})

    def with_undecided(self) -> "Filter":
        """Widens the filter for a provider, so that it hides no invoice that would be reported."""
        if not self.unknown_may_match:
            return self
        return replace(
            self,
            status=self.status and self.status | {InvoiceStatus.UNKNOWN},
            payment_status=self.payment_status and self.payment_status | {PaymentStatus.UNKNOWN},
        )

    def verdict(self, invoice: Invoice, today: date) -> FilterVerdict:
        verdict = FilterVerdict.MATCH
        for condition in self.conditions:
            part = condition.field.part
            if part and part not in invoice.holds:
                verdict = FilterVerdict.UNREAD
                continue
            outcome = condition.holds(invoice, today)
            if outcome is False:
                return FilterVerdict.MISMATCH
            if outcome is None and verdict is FilterVerdict.MATCH:
                verdict = FilterVerdict.UNDECIDED
        return verdict

    @cached_property
    def conditions(self) -> tuple[Condition, ...]:
        return tuple(self._conditions())

    def _conditions(self) -> Iterator[Condition]:
        if self.direction:
            yield OneOf(filter_fields.DIRECTION, frozenset({self.direction.name}))
        if self.kind:
            yield OneOf(filter_fields.KIND, frozenset({self.kind.name}))
        if self.status is not None:
            yield self._statuses(filter_fields.STATUS, self.status)
        if self.currency:
            yield OneOf(filter_fields.CURRENCY, frozenset({self.currency}))
        if self.payment_status is not None:
            yield self._statuses(filter_fields.PAYMENT_STATUS, self.payment_status)
        if self.is_overdue is not None:
            yield overdue(self.is_overdue)
        if self.issued_from or self.issued_to:
            yield _day_range(filter_fields.ISSUE_DAY, self.issued_from, self.issued_to)
        if self.number_contains:
            yield Contains(filter_fields.FOLDED_NUMBER, number_spellings(self.number_contains))
        if self.is_open is not None:
            yield OneOf(filter_fields.IS_OPEN, frozenset({self.is_open}))
        if self.due_from or self.due_to:
            yield _day_range(filter_fields.DUE_DAY, self.due_from, self.due_to)
        if self.total_min is not None or self.total_max is not None:
            yield _amount_range(filter_fields.TOTAL_KEY, self.total_min, self.total_max)
        if self.customers is not None:
            yield OneOf(filter_fields.CUSTOMER_ID, self.customers)
        if self.is_shown_to_customer is not None:
            yield Since(filter_fields.SHOWN_FROM, self.is_shown_to_customer)

    def _statuses(self, field: FilterField, statuses: frozenset[Enum]) -> OneOf:
        names = frozenset(status.name for status in statuses)
        is_undecided = self.unknown_may_match and "UNKNOWN" not in names
        return OneOf(field, names, "UNKNOWN" if is_undecided else None)


def _day_range(field: FilterField, first: date | None, last: date | None) -> Between:
    return Between(field, (first or date.min).toordinal(), (last or date.max).toordinal())


def _amount_range(field: FilterField, least: Decimal | None, most: Decimal | None) -> Between:
    low = "" if least is None else amount_key(least)
    return Between(field, low, "~" if most is None else amount_key(most))


@dataclass(frozen=True)
class InvoiceQuery:
    """Selects invoices across sources."""

    conditions: Filter = field(default_factory=Filter)
    sources: frozenset[str] | None = None
    customers: frozenset[CustomerKey] | None = None

    def of_source(self, name: str) -> Filter:
        if self.customers is None:
            return self.conditions
        ids = frozenset(native_id for source, native_id in self.customers if source == name)
        return replace(self.conditions, customers=ids)

    def of_customers(self, keys: Collection[CustomerKey]) -> "InvoiceQuery":
        """Narrows it to these customers, and to their sources."""
        sources, customers = frozenset(source for source, _ in keys), frozenset(keys)
        return InvoiceQuery(
            self.conditions,
            sources if self.sources is None else sources & self.sources,
            customers if self.customers is None else customers & self.customers,
        )

    def counted(self) -> "InvoiceQuery":
        """Sums count issued invoices. A kind or a status in the filter replaces its default."""
        return InvoiceQuery(_with_sum_defaults(self.conditions), self.sources, self.customers)


class RecordFilter(NamedTuple):
    """Holds the conditions on a transaction, an order, a correction or a movement itself."""

    first_day: date | None = None
    last_day: date | None = None
    statuses: tuple[str, ...] | None = None
    kinds: tuple[str, ...] | None = None
    """These two hold the sorted names of an enum's members."""
    is_refund: bool | None = None


@lru_cache(maxsize=128)  # A screen sends the same few, and each works out its conditions once.
def _with_sum_defaults(filter: Filter) -> Filter:
    status = frozenset({InvoiceStatus.ISSUED}) if filter.status is None else filter.status
    kind = filter.kind or InvoiceKind.INVOICE
    return replace(filter, kind=kind, status=status, unknown_may_match=True)
