"""Works out how far an invoice is paid, what is left and when that is late, for any provider."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Required, TypedDict

from gateway.model.enums import InvoiceStatus, PaymentStatus, WarningCode
from gateway.model.money import Money

Warn = Callable[[WarningCode, str], None]

_MAY_BE_OPEN = (InvoiceStatus.ISSUED, InvoiceStatus.UNKNOWN)
_FINAL = (InvoiceStatus.ISSUED, InvoiceStatus.FAILED)
_DAY = timedelta(days=1)


class Settlement(TypedDict):
    """Holds the attributes of `Invoice` that only `settle` fills."""

    payment_status: PaymentStatus
    amount_paid: Money | None
    amount_due: Money | None
    is_open: bool | None
    overdue_from: date | None
    is_overdue_certain: bool


class SettlementInput(TypedDict, total=False):
    paid: Required[Money | None]
    said_due: Money | None
    said_paid: bool
    said_overdue: bool
    is_written_off: bool
    may_be_corrected: bool
    due_date: date | None
    is_due_date_unreadable: bool


def settle(
    status: InvoiceStatus,
    total: Money,
    warn: Warn,
    *,
    paid: Money | None,
    said_due: Money | None = None,
    said_paid: bool = False,
    said_overdue: bool = False,
    is_written_off: bool = False,
    may_be_corrected: bool = False,
    due_date: date | None = None,
    is_due_date_unreadable: bool = False,
) -> Settlement:
    """Settles what an adapter reports. None is unknown, and `said_` is the provider's own word.

    `may_be_corrected` is for corrections whose effect is unknown, so that the total less what was
    paid need not be what is due.
    """
    if status is InvoiceStatus.VOID or is_written_off:
        due: Money | None = total.zero()
    elif said_due is not None:
        due = _checked_amount_due(said_due, said_paid, warn)
    elif said_paid or not total.amount:
        due = total.zero()
    else:
        # An unknown status may be one that cancels the debt.
        due = _amount_left(total, paid, may_be_corrected or status is InvoiceStatus.UNKNOWN, warn)

    is_open = _is_open(status, total, due)
    if is_open is False:
        overdue_from = None
    elif said_overdue or is_due_date_unreadable:
        overdue_from = date.min
    else:
        overdue_from = due_date + _DAY if due_date else None
    is_certain = bool(is_open) and (said_overdue or not is_due_date_unreadable)
    # A debt that is written off is no longer due, but that does not pay it.
    by_figures = _payment_status(status, total, paid, None if is_written_off else due)
    return {
        "payment_status": PaymentStatus.PAID if said_paid else by_figures,
        "amount_paid": paid,
        "amount_due": due,
        "is_open": is_open,
        "overdue_from": overdue_from,
        "is_overdue_certain": is_certain or overdue_from is None,
    }


def is_closed(status: InvoiceStatus, *, said_paid: bool = False) -> bool:
    """Tells whether `settle` finds it neither open nor overdue, whatever its figures are."""
    return status not in _MAY_BE_OPEN or (said_paid and status is InvoiceStatus.ISSUED)


def _checked_amount_due(due: Money, said_paid: bool, warn: Warn) -> Money:
    if due.amount < 0:  # In a sum, it would cancel what other customers owe.
        message = f"The amount due comes to {due.amount:f}. It is shown as zero."
        warn(WarningCode.NEGATIVE_AMOUNT_DUE, message)
    elif due.amount and said_paid:
        message = f"The provider calls it paid, but gives {due.amount:f} as due."
        warn(WarningCode.TOTALS_MISMATCH, f"{message} Nothing is shown as due.")
    else:
        return due
    return due.zero()


def _amount_left(total: Money, paid: Money | None, may_be_less: bool, warn: Warn) -> Money | None:
    if paid is None:
        return None
    left = total.left_after(paid)
    return None if may_be_less and left.amount > 0 else _checked_amount_due(left, False, warn)


def _is_open(status: InvoiceStatus, total: Money, due: Money | None) -> bool | None:
    if status is not InvoiceStatus.ISSUED:
        return None if status is InvoiceStatus.UNKNOWN else False
    if due is None:
        return None if total.amount > 0 else False  # A credit asks for no payment.
    return due.amount > 0


def _payment_status(
    status: InvoiceStatus, total: Money, paid: Money | None, due: Money | None
) -> PaymentStatus:
    is_owed = due is not None and due.amount > 0
    # Voiding leaves nothing due either, and a draft may still be empty, but neither is paid.
    if status in _FINAL and due is not None and not is_owed:
        return PaymentStatus.PAID
    if paid is None:
        return PaymentStatus.UNKNOWN
    if paid.amount <= 0:
        return PaymentStatus.UNPAID
    is_covered = paid.amount >= total.amount and not is_owed
    return PaymentStatus.PAID if is_covered else PaymentStatus.PARTIALLY_PAID
