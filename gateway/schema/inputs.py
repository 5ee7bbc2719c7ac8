"""Defines the input types and shared arguments, and their checked conversion to the model."""

import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from enum import Enum
from typing import Annotated, Any, TypeVar

import strawberry

from gateway.model.enums import (
    CorrectionKind,
    Direction,
    InvoiceKind,
    InvoiceOrderField,
    InvoiceStatus,
    OrderStatus,
    PaymentStatus,
    SortDirection,
    TotalsMeasure,
    TransactionStatus,
)
from gateway.model.errors import BadUserInput, quoted
from gateway.model.filters import Filter, InvoiceQuery, RecordFilter
from gateway.model.folding import MAX_EMAIL_LENGTH, amounts_meant_by, fold_for_search, trim
from gateway.model.ids import parse_global_id
from gateway.model.money import is_currency_code
from gateway.model.movements import MovementKind
from gateway.model.pages import SortOrder
from gateway.model.reports import MAX_GROUPS
from gateway.model.totals import Top

T = TypeVar("T")
Bound = TypeVar("Bound", date, Decimal)

MAX_PAGE_SIZE = 100
MAX_CUSTOMER_IDS = 100
MAX_TEXT_LENGTH = 200
MAX_WORDS = 10
_ALL_INVOICES = InvoiceQuery()
_COPIED_EMAIL = re.compile(r"mailto:(\S+@\S+)|[^<>]*<([^<>\s]+@[^<>\s]+)>", re.IGNORECASE)


def or_none(value: T | None) -> T | None:
    """Treats an argument that was left out like one that is null."""
    return None if value is strawberry.UNSET else value


def to_text(typed: str | None) -> str | None:
    """Trims typed text, and treats blank text like an argument that was left out."""
    return trim(typed or "") or None


def _condition(description: str) -> Any:
    return strawberry.field(description=description, default=strawberry.UNSET)


@strawberry.input(
    description="An invoice must meet every condition. Each means the same for every source, "
    "whether the provider or the gateway applies it. Text is trimmed. A null or blank condition "
    "is ignored, and an empty list matches nothing. A range that ends before it begins is refused."
)
class InvoiceFilter:
    sources: list[str] | None = _condition("Only the sources with these names.")
    direction: Direction | None = _condition("Only what is owed to us, or only what we owe.")
    kind: InvoiceKind | None = _condition("Only invoices, or only corrections.")
    status: list[InvoiceStatus] | None = _condition("Any of these statuses.")
    payment_status: list[PaymentStatus] | None = _condition("Any of these payment statuses.")
    is_overdue: bool | None = _condition(
        "True for the invoices that are overdue, and false for the rest."
    )
    currency: str | None = _condition("An ISO 4217 code, in either letter case.")
    issued_from: date | None = _condition("The earliest `issueDate`, inclusive.")
    issued_to: date | None = _condition("The latest `issueDate`, inclusive.")
    number_contains: str | None = _condition(
        "Text within `number`. Case is ignored, and characters that look alike are equal."
    )
    customer_ids: list[strawberry.ID] | None = _condition(
        "Customer.id values, which may come from several sources."
    )
    is_open: bool | None = _condition(
        "True for the invoices that are issued and have something due, and false for the rest."
    )
    due_from: date | None = _condition("The earliest `dueDate`, inclusive.")
    due_to: date | None = _condition("The latest `dueDate`, inclusive.")
    total_min: Decimal | None = _condition(
        "The least `total`, inclusive, in major units of each invoice's own currency."
    )
    total_max: Decimal | None = _condition(
        "The greatest `total`, inclusive, in major units of each invoice's own currency."
    )
    search: str | None = _condition(
        "Needs the mirror. Each word must occur within the number, purchase order number, "
        "description, a line's description, or the customer's or bill-to name, company or email. "
        "A word also matches if it is the whole of the native id, the bill-to tax id, the id of "
        "the order or of a payment, a processor's reference, a credit note's number or id, or the "
        "total, as 1351.79 or 1.351,79. "
        "Case and accents are ignored (lodz finds Łódź), and characters that look alike are equal. "
        "No character is an operator. At most 200 characters and 10 words."
    )
    customer_email: str | None = _condition(
        "Needs the mirror. One person's invoices at every source, by the whole of Customer.email, "
        "ignoring ASCII case."
    )


def _day(description: str, name: str | None = None) -> Any:
    description += " A record without a date is left out, and reported as UNDECIDED."
    return strawberry.field(name=name, description=description, default=strawberry.UNSET)


_EVERY_CONDITION = "A null condition is ignored, and an empty list matches nothing."
_FROM = "The earliest `date`, inclusive."
_TO = "The latest `date`, inclusive."


@strawberry.input(description=f"A transaction must meet every condition. {_EVERY_CONDITION}")
class TransactionFilter:
    from_: date | None = _day(_FROM, name="from")
    to: date | None = _day(_TO)
    status: list[TransactionStatus] | None = _condition("Any of these statuses.")
    is_refund: bool | None = _condition("True for refunds, and false for payments.")
    invoice: InvoiceFilter | None = _condition("What its invoice must meet. Any status will do.")

    def to_record_filter(self) -> RecordFilter:
        days, statuses = to_days(self.from_, self.to), _to_names(self.status)
        return RecordFilter(*days, statuses=statuses, is_refund=or_none(self.is_refund))


@strawberry.input(description=f"An order must meet every condition. {_EVERY_CONDITION}")
class OrderFilter:
    status: list[OrderStatus] | None = _condition("Any of these statuses.")
    invoice: InvoiceFilter | None = _condition("What one of its invoices must meet.")

    def to_record_filter(self) -> RecordFilter:
        return RecordFilter(statuses=_to_names(self.status))


@strawberry.input(description=f"A correction must meet every condition. {_EVERY_CONDITION}")
class CorrectionFilter:
    from_: date | None = _day(_FROM, name="from")
    to: date | None = _day(_TO)
    kind: list[CorrectionKind] | None = _condition("Any of these kinds.")
    invoice: InvoiceFilter | None = _condition(
        "What its invoice must meet. One that names no invoice can meet only the conditions on "
        "the source, direction, currency and customer."
    )

    def to_record_filter(self) -> RecordFilter:
        return RecordFilter(*to_days(self.from_, self.to), kinds=_to_names(self.kind))


@strawberry.input(description=f"A movement must meet every condition. {_EVERY_CONDITION}")
class MovementFilter:
    from_: date | None = strawberry.field(
        name="from",
        description=f"{_FROM} A movement without one counts on the last day on which it may have "
        "happened, and is reported as UNDECIDED if it may belong to another period.",
        default=strawberry.UNSET,
    )
    to: date | None = _condition(_TO)
    kind: list[MovementKind] | None = _condition("Any of these kinds.")
    invoice: InvoiceFilter | None = _condition(
        "What its invoice must meet, as for `balances`. A credit that names no invoice can meet "
        "only the conditions on the source, direction, currency and customer."
    )

    def to_record_filter(self) -> RecordFilter:
        return RecordFilter(*to_days(self.from_, self.to), kinds=_to_names(self.kind))


@strawberry.input(
    description="The order of a list. Nulls come last in both directions, and ties have a fixed "
    "order."
)
class InvoiceOrder:
    field: InvoiceOrderField = strawberry.field(description="What to sort by.")
    direction: SortDirection | None = strawberry.field(
        description="Which end comes first.", default=SortDirection.DESC
    )


@strawberry.input(
    description="Keeps the largest groups of each currency and direction, largest first."
)
class TotalsTop:
    by: TotalsMeasure = strawberry.field(description="The sum by which the groups are ranked.")
    count: int = strawberry.field(
        description="How many groups to keep for each currency and direction, from 1 to 10,000."
    )


SourcesArgument = Annotated[
    list[str] | None,
    strawberry.argument(description="Only the sources with these names. By default, all."),
]
FilterArgument = Annotated[
    InvoiceFilter | None,
    strawberry.argument(description="Which invoices are meant. By default, all."),
]
TransactionFilterArgument = Annotated[
    TransactionFilter | None,
    strawberry.argument(description="Which transactions are meant. By default, all."),
]
OrderFilterArgument = Annotated[
    OrderFilter | None, strawberry.argument(description="Which orders are meant. By default, all.")
]
CorrectionFilterArgument = Annotated[
    CorrectionFilter | None,
    strawberry.argument(description="Which corrections are meant. By default, all."),
]
MovementFilterArgument = Annotated[
    MovementFilter | None,
    strawberry.argument(description="Which movements are meant. By default, all."),
]
OrderArgument = Annotated[
    InvoiceOrder | None,
    strawberry.argument(description="By default, newest first. Any other order needs the mirror."),
]


def to_query(filter: InvoiceFilter | None) -> InvoiceQuery:
    if not filter:
        return _ALL_INVOICES
    currency = to_text(filter.currency)
    if currency is not None and not is_currency_code(currency):
        raise BadUserInput(
            f"`currency`: {quoted(currency)} is not a three-letter currency code, such as EUR."
        )
    customer_ids = _to_set(filter.customer_ids)
    if len(customer_ids or ()) > MAX_CUSTOMER_IDS:
        raise BadUserInput(f"`customerIds` takes at most {MAX_CUSTOMER_IDS} ids.")
    issued = _to_range("issuedFrom", filter.issued_from, "issuedTo", filter.issued_to)
    due = _to_range("dueFrom", filter.due_from, "dueTo", filter.due_to)
    total = _to_range("totalMin", filter.total_min, "totalMax", filter.total_max)
    conditions = Filter(
        direction=or_none(filter.direction),
        kind=or_none(filter.kind),
        status=_to_set(filter.status),
        payment_status=_to_set(filter.payment_status),
        is_overdue=or_none(filter.is_overdue),
        currency=currency and currency.upper(),
        issued_from=issued[0],
        issued_to=issued[1],
        number_contains=_to_short_text("numberContains", filter.number_contains),
        is_open=or_none(filter.is_open),
        due_from=due[0],
        due_to=due[1],
        total_min=total[0],
        total_max=total[1],
        words=to_search_words(filter.search),
        customer_email=_to_email("customerEmail", filter.customer_email),
    )
    customers = None
    if customer_ids is not None:
        parsed = (parse_global_id(("Customer",), id_, "customerIds") for id_ in customer_ids)
        customers = frozenset(id_.key for id_ in parsed)
    return InvoiceQuery(conditions, _to_set(to_source_names(filter.sources)), customers)


def to_source_names(names: list[str] | None) -> list[str] | None:
    return None if or_none(names) is None else [trim(name) for name in names or ()]


def to_search_words(search: str | None) -> tuple[str, ...]:
    """Returns the distinct words that leave anything to look for once they are folded."""
    text = _to_short_text("search", search) or ""
    if len(text.split()) > MAX_WORDS:
        raise BadUserInput(f"`search` takes at most {MAX_WORDS} words.")
    if amounts_meant_by(text):  # The spaces in 1 351,79 € do not part words.
        return (text,)
    return tuple(word for word in dict.fromkeys(text.split()) if fold_for_search(word).strip())


def to_days(first: date | None, last: date | None) -> tuple[date | None, date | None]:
    return _to_range("from", first, "to", last)


def _to_range(
    low_name: str, low: Bound | None, high_name: str, high: Bound | None
) -> tuple[Bound | None, Bound | None]:
    low, high = or_none(low), or_none(high)
    if low is not None and high is not None and low > high:
        beyond = "after" if isinstance(low, date) else "above"
        raise BadUserInput(f"`{low_name}` ({low}) is {beyond} `{high_name}` ({high}). Swap them.")
    return low, high


def to_period(first: date | None, last: date | None) -> tuple[date, date]:
    first, last = to_days(first, last)
    return first or date.min, last or date.max


def to_order(order: InvoiceOrder | None) -> SortOrder:
    return SortOrder(order.field, order.direction or SortDirection.DESC) if order else SortOrder()


def to_top(top: TotalsTop | None) -> Top | None:
    return Top(top.by, check_top_size("top.count", top.count)) if top else None


def check_top_size(name: str, size: int) -> int:
    if not 1 <= size <= MAX_GROUPS:
        raise BadUserInput(f"`{name}` must be from 1 to {MAX_GROUPS}, not {size}.")
    return size


def check_page_size(name: str, size: int) -> int:
    if not 1 <= size <= MAX_PAGE_SIZE:
        raise BadUserInput(f"`{name}` must be from 1 to {MAX_PAGE_SIZE}, not {size}.")
    return size


def _to_short_text(name: str, typed: str | None, limit: int = MAX_TEXT_LENGTH) -> str | None:
    if len((text := to_text(typed)) or "") > limit:
        raise BadUserInput(f"`{name}` takes at most {limit} characters.")
    return text


def _to_email(name: str, typed: str | None) -> str | None:
    """Takes the address out of a copied `mailto:a@b` or `Name <a@b>`."""
    text = _to_short_text(name, typed, MAX_EMAIL_LENGTH)
    copied = _COPIED_EMAIL.fullmatch(text or "")
    return (copied[1] or copied[2]) if copied else text


def _to_names(members: Sequence[Enum] | None) -> tuple[str, ...] | None:
    return None if or_none(members) is None else tuple(sorted({one.name for one in members or ()}))


def _to_set(values: list[T] | None) -> frozenset[T] | None:
    return None if or_none(values) is None else frozenset(values or ())
