"""Lists what was billed, credited, received and refunded for an invoice, each on its own day."""

from collections.abc import Iterable, Iterator
from datetime import date, datetime, tzinfo
from enum import StrEnum, auto

from gateway.model.enums import CorrectionKind, InvoiceKind, TransactionStatus
from gateway.model.money import Money
from gateway.model.records import Invoice, Part, Parts, Record


class MovementKind(StrEnum):
    BILLED = auto()
    CREDITED = auto()
    RECEIVED = auto()
    REFUNDED = auto()


class Movement(Record, frozen=True):
    """A movement without an amount or a date is left out of reports, and reported as UNDECIDED."""

    kind: MovementKind
    amount: Money | None = None
    at: date | datetime | None = None
    customer_id: str | None = None
    """This says whom it concerns, if that need not be the invoice's customer. Empty is in doubt."""
    whole_payment_id: str | None = None
    """This is set where the amount is a whole payment, which no other invoice may claim too."""
    invoice_id: str | None = None
    """A related record names this invoice. The movement then counts only if that invoice does
    not link to the record, and so does not show it itself."""

    def day_in(self, zone: tzinfo) -> date | None:
        return self.at.astimezone(zone).date() if isinstance(self.at, datetime) else self.at


_HAS_ARRIVED = (TransactionStatus.SUCCEEDED, TransactionStatus.REFUNDED)
_KIND_OF = {
    CorrectionKind.CREDIT_NOTE: MovementKind.CREDITED,
    CorrectionKind.REFUND: MovementKind.REFUNDED,
}


def recorded_movements(invoice: Invoice) -> Iterator[Movement]:
    """Yields those in `transactions` and `corrections`. A correcting invoice has its own."""
    for payment in invoice.transactions if type(invoice.transactions) is tuple else ():
        if payment.status in _HAS_ARRIVED:
            amount = payment.amount if payment.amount.amount >= 0 else None
            yield Movement(MovementKind.RECEIVED, amount, payment.paid_on or payment.paid_at)
        elif payment.status is TransactionStatus.UNKNOWN:
            yield Movement(MovementKind.RECEIVED)
    for correction in invoice.corrections if type(invoice.corrections) is tuple else ():
        if correction.kind in _KIND_OF:
            kind, at = _KIND_OF[correction.kind], correction.issued_on or correction.issued_at
            yield Movement(kind, correction.credited_amount, at, correction.customer_id)


def all_movements(
    invoice: Invoice, shown: Iterable[Movement], unsupported: Parts
) -> list[Movement]:
    """Returns the invoice itself, what its adapter has `shown`, and what its figures add."""
    total = invoice.total
    if invoice.kind is InvoiceKind.CORRECTION:
        # A positive total may be a rise, the new total, or a credit without its sign.
        lowered = abs(total) if total.amount <= 0 else None
        movements = [Movement(MovementKind.CREDITED, lowered, invoice.issue_date)]
    else:
        movements = [Movement(MovementKind.BILLED, total, invoice.issue_date), *shown]
        movements += _implied_movements(invoice, movements, unsupported)
    return [move for move in movements if move.amount is None or move.amount.amount]


def _implied_movements(
    invoice: Invoice, movements: list[Movement], unsupported: Parts
) -> Iterator[Movement]:
    paid, refunded = invoice.amount_paid, invoice.amount_refunded
    if paid is not None:
        yield from _remainder(MovementKind.RECEIVED, paid, movements)
    elif type(invoice.transactions) is not tuple and invoice.total.amount:
        yield Movement(MovementKind.RECEIVED)

    has_payment = any(move.kind is MovementKind.RECEIVED for move in movements)
    if isinstance(refunded, Money):
        yield from _remainder(MovementKind.REFUNDED, abs(refunded), movements)
    elif Part.AMOUNT_REFUNDED not in unsupported and has_payment:
        yield Movement(MovementKind.REFUNDED)

    if Part.CORRECTIONS not in unsupported and type(invoice.corrections) is not tuple:
        yield Movement(MovementKind.CREDITED)


def _remainder(kind: MovementKind, figure: Money, movements: list[Movement]) -> Iterator[Movement]:
    """Yields what the invoice's figure has beyond the movements of its kind. It has no day."""
    for move in movements:
        if move.kind is kind:
            if move.amount is None or move.amount.currency != figure.currency:
                return
            figure -= move.amount
    if figure.amount > 0:
        yield Movement(kind, figure)
