"""Tells what Stripe did to an invoice beyond its payments, credit notes and refunds."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from gateway.plugin import Invoice, Money, Movement, MovementKind
from gateway.providers.stripe.details import StripeCorrectionDetails, StripeDetails


def with_credit_note_parts(recorded: Iterable[Movement]) -> Iterator[Movement]:
    """Gives each credit note Stripe's own split, and adds the refunds that settle it."""
    for movement in recorded:
        note = movement.correction
        if not (note and isinstance(note.details, StripeCorrectionDetails)):
            yield movement
            continue
        yield replace(movement, applied=note.details.pre_payment_amount)
        for refund in note.details.refunds or ():
            yield Movement(
                MovementKind.REFUNDED,
                refund.amount,
                refund.created_at,
                note.customer_id,
                correction=note,
                native_id=refund.refund_id,
            )


def balance_and_closings(invoice: Invoice) -> Iterator[Movement]:
    """Yields the customer's balance that it took in, its write-off and its voiding."""
    details = invoice.details
    assert isinstance(details, StripeDetails)
    # Unlike `starting_balance`, this is only what was used, and has an amount too small to charge.
    parts = (details.amount_to_collect, details.pre_payment_credit_notes_amount)
    if asked := Money.sum_of(parts, invoice.total):
        yield Movement(MovementKind.ADJUSTED, asked - invoice.total, invoice.issue_date)
    if details.marked_uncollectible_at or invoice.native_status == "uncollectible":
        yield Movement(MovementKind.WRITTEN_OFF, at=details.marked_uncollectible_at)
    if details.voided_at:
        yield Movement(MovementKind.VOIDED, at=details.voided_at)
