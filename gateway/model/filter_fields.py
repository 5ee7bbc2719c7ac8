"""Defines the plain values of an invoice that filters test. The mirror has a column for each.

A day is its ordinal. What an invoice lacks is a value that matches no condition; None is kept for
what the provider sent but could not be read.
"""

from collections.abc import Callable
from datetime import date
from typing import Any, NamedTuple

from gateway.model.enums import InvoiceStatus, PaymentStatus
from gateway.model.folding import amount_key, fold_invoice_number
from gateway.model.records import Invoice, Part

NO_DAY = 0
NEVER = date.max.toordinal() + 1


class FilterField(NamedTuple):
    name: str
    since_version: int
    """The mirror's rows have had this column since this `DERIVATION_VERSION`."""
    part: Part | None
    """A record must hold this part for the value to be known."""
    of: Callable[[Invoice], Any]


def to_day(ordinal: int | None) -> date | None:
    return None if ordinal is None or ordinal in (NO_DAY, NEVER) else date.fromordinal(ordinal)


def _ordinal(day: date | None, otherwise: int) -> int:
    return day.toordinal() if day else otherwise


def _if_readable(
    name: str, since_version: int, part: Part, of: Callable[[Invoice], Any]
) -> FilterField:
    return FilterField(
        name,
        since_version,
        part,
        lambda invoice: None if part in invoice.unreadable else of(invoice),
    )


DIRECTION = FilterField("direction", 0, None, lambda i: i.direction.name)
KIND = FilterField("kind", 0, None, lambda i: i.kind.name)
STATUS = FilterField("status", 0, None, lambda i: i.status.name)
CURRENCY = FilterField("currency", 0, None, lambda i: i.total.currency)
SHOWN_FROM = FilterField("shown_from", 0, None, lambda i: _ordinal(i.shown_from, NEVER))
TOTAL_KEY = FilterField("total_key", 0, None, lambda i: amount_key(i.total.amount))
IS_OPEN = FilterField("is_open", 0, Part.IS_OPEN, lambda i: i.is_open)
PAYMENT_STATUS = FilterField(
    "payment_status",
    0,
    Part.PAYMENT_STATUS,
    lambda i: (i.payment_status or PaymentStatus.UNKNOWN).name,
)
OVERDUE_FROM = FilterField(
    "overdue_from",
    0,
    Part.IS_OVERDUE,
    lambda i: _ordinal(i.overdue_from if i.is_overdue_certain else None, NEVER),
)
MAYBE_OVERDUE_FROM = FilterField(
    "maybe_overdue_from", 0, Part.IS_OVERDUE, lambda i: _ordinal(i.overdue_from, NEVER)
)
ISSUE_DAY = _if_readable("issue_day", 0, Part.ISSUE_DATE, lambda i: _ordinal(i.issue_date, NO_DAY))
DUE_DAY = _if_readable("due_day", 0, Part.DUE_DATE, lambda i: _ordinal(i.due_date, NO_DAY))
FOLDED_NUMBER = _if_readable(
    "folded_number", 0, Part.NUMBER, lambda i: fold_invoice_number(i.number or "")
)
CUSTOMER_ID = _if_readable("customer_id", 0, Part.CUSTOMER_ID, lambda i: i.customer_id or "")

ALL = tuple(value for value in list(globals().values()) if isinstance(value, FilterField))


def has_unknowns(invoice: Invoice) -> bool:
    """Tells whether any filter could find the invoice undecided."""
    return (
        invoice.status is InvoiceStatus.UNKNOWN
        or PAYMENT_STATUS.of(invoice) == PaymentStatus.UNKNOWN.name
        or not invoice.is_overdue_certain
        or any(field.of(invoice) is None for field in ALL)
    )
