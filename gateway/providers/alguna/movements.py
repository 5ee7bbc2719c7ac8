"""Alguna's credits and refunds, for reports."""

from collections.abc import Iterator

from msgspec.structs import replace

from gateway.plugin import Correction, Fields, Invoice, Movement, MovementKind, ProviderBadResponse
from gateway.providers.alguna import mapping
from gateway.providers.alguna.details import AlgunaCorrectionDetails, AlgunaTransactionDetails


def credits_and_refunds(invoice: Invoice) -> Iterator[Movement]:
    """A payment tells how much of it was refunded, but not when, or for which of its invoices."""
    notes = invoice.corrections if type(invoice.corrections) is tuple else ()
    payments = invoice.transactions if type(invoice.transactions) is tuple else ()
    yield from map(_credit, notes)
    if any(_was_refunded(payment.details) for payment in payments) or any(
        map(_was_paid_out, notes)
    ):
        yield Movement(MovementKind.REFUNDED)


def of_unattached_note(customer_id: str, record: Fields) -> Iterator[Movement]:
    """An invoice shows only its own customer's notes. Whom any other one credits is in doubt."""
    for movement in _of_note(customer_id, record):
        if record.is_given("invoice_id"):
            yield replace(movement, amount=None, invoice_id=record.id("invoice_id"))
        else:
            yield movement


def _of_note(customer_id: str, record: Fields) -> Iterator[Movement]:
    try:
        note = mapping.correction(record, "", "")
    except ProviderBadResponse:
        yield Movement(MovementKind.CREDITED, customer_id=customer_id)
        return
    if note:
        # One in doubt has no owner, and would be missing unreported from its customer's figures.
        credit, owner = _credit(note), note.customer_id or customer_id
        amount = None if note.customer_id == "" else credit.amount
        yield Movement(credit.kind, amount, credit.at, owner)
        if _was_paid_out(note):
            yield Movement(MovementKind.REFUNDED, customer_id=owner)


def _credit(note: Correction) -> Movement:
    assert isinstance(note.details, AlgunaCorrectionDetails)
    is_in_force = (note.details.status or "").lower() in mapping.CREDIT_NOTE_STATES
    amount = note.credited_amount if is_in_force else None
    return Movement(MovementKind.CREDITED, amount, note.issued_on, note.customer_id)


def _was_paid_out(note: Correction) -> bool:
    return isinstance(note.details, AlgunaCorrectionDetails) and bool(note.details.last_refund_date)


def _was_refunded(payment: object) -> bool:
    refunded = payment.amount_refunded if isinstance(payment, AlgunaTransactionDetails) else None
    return bool(refunded and refunded.amount)
