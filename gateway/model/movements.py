"""Defines how an adapter tells what happened to an invoice. `model.ledger` applies it."""

from collections.abc import Iterator
from datetime import date, datetime, tzinfo
from enum import StrEnum, auto

from gateway.model.enums import CorrectionKind, TransactionStatus
from gateway.model.money import Money
from gateway.model.records import Correction, Invoice, Link, Record, Transaction


class MovementKind(StrEnum):
    """What happened to an invoice."""

    BILLED = auto()
    CREDITED = auto()
    RECEIVED = auto()
    REFUNDED = auto()
    CHARGED_BACK = auto()
    WRITTEN_OFF = auto()
    VOIDED = auto()
    ADJUSTED = auto()


KIND_DESCRIPTIONS = {
    MovementKind.BILLED: "It was issued.",
    MovementKind.CREDITED: "A credit note or a correcting invoice lowered what was billed.",
    MovementKind.RECEIVED: "A payment arrived.",
    MovementKind.REFUNDED: "Money was given back. That does not reopen the invoice.",
    MovementKind.CHARGED_BACK: "A dispute was lost. That does not reopen the invoice.",
    MovementKind.WRITTEN_OFF: "What was due was given up, or a later payment reversed that.",
    MovementKind.VOIDED: "It was cancelled.",
    MovementKind.ADJUSTED: "The amount due changed otherwise, as by the customer's balance.",
}
"""Clients read these. The members' own values are stored, and so must stay their names."""


class Movement(Record, frozen=True):
    """Tells of one event. Where its amount or date is unknown and matters, it is UNDECIDED."""

    kind: MovementKind
    amount: Money | None = None
    """This is positive, except that an adjustment which lowers the amount due is negative. A
    write-off and a voiding need none, since they take all that is due."""
    at: date | datetime | None = None
    customer_id: str | None = None
    """This says whom it concerns, if that need not be the invoice's customer. Empty is in doubt."""
    whole_payment_id: str | None = None
    """This is set where the amount is a whole payment, which no other invoice may claim too."""
    invoice_id: str | None = None
    """A related record names this invoice. The movement then counts only if that invoice does
    not link to the record, and so does not show it itself."""
    applied: Money | None = None
    """By the provider's own account, this much of a payment or credit lowered the amount due."""
    not_before: date | datetime | None = None
    not_after: date | datetime | None = None
    """These two narrow down when a movement without a date happened."""
    transaction: Transaction | None = None
    correction: Correction | None = None
    native_id: str | None = None
    """This is the id of a record that is neither of those two, such as a dispute."""

    def day_in(self, zone: tzinfo) -> date | None:
        return day_in(self.at, zone)


def day_in(at: date | datetime | None, zone: tzinfo) -> date | None:
    return at.astimezone(zone).date() if isinstance(at, datetime) else at


_HAS_ARRIVED = (TransactionStatus.SUCCEEDED, TransactionStatus.REFUNDED)
_KIND_OF = {
    CorrectionKind.CREDIT_NOTE: MovementKind.CREDITED,
    CorrectionKind.REFUND: MovementKind.REFUNDED,
}


def recorded_movements(invoice: Invoice) -> Iterator[Movement]:
    """Yields those in `transactions`, `corrections` and `chargebacks`."""
    payments = invoice.transactions if type(invoice.transactions) is tuple else ()
    for payment in payments:
        if payment.status in _HAS_ARRIVED:
            amount = payment.amount if payment.amount.amount >= 0 else None
            paid = payment.paid_on or payment.paid_at
            yield Movement(MovementKind.RECEIVED, amount, paid, transaction=payment)
        elif payment.status is TransactionStatus.UNKNOWN:
            yield Movement(MovementKind.RECEIVED, transaction=payment)
    for one in invoice.corrections if type(invoice.corrections) is tuple else ():
        if one.kind in _KIND_OF:
            kind, at = _KIND_OF[one.kind], one.issued_on or one.issued_at
            yield Movement(kind, one.credited_amount, at, one.customer_id, correction=one)
    if isinstance(invoice.chargebacks, Link):
        yield Movement(MovementKind.CHARGED_BACK)
    for lost in invoice.chargebacks if type(invoice.chargebacks) is tuple else ():
        disputed = next((one for one in payments if one.native_id == lost.transaction_id), None)
        kind = MovementKind.CHARGED_BACK
        yield Movement(kind, lost.amount, lost.at, transaction=disputed, native_id=lost.native_id)
