"""Maps Alguna's payments, credit notes and refunds, and derives the movements from them."""

from collections.abc import Iterator

from msgspec.structs import replace

from gateway.plugin import (
    Correction,
    CorrectionKind,
    Fields,
    Invoice,
    Money,
    Movement,
    MovementKind,
    ProviderBadResponse,
    Repayment,
    TaxSubtotal,
    Transaction,
    TransactionStatus,
)
from gateway.providers.alguna.details import AlgunaCorrectionDetails, AlgunaTransactionDetails

# Payments and their allocations share these.
PAYMENT_STATUSES = {
    "completed": TransactionStatus.SUCCEEDED,
    "succeeded": TransactionStatus.SUCCEEDED,
    "pending": TransactionStatus.PENDING,
    "processing": TransactionStatus.PENDING,
    "pending_authorization": TransactionStatus.PENDING,
    "pending_client_action": TransactionStatus.PENDING,
    "failed": TransactionStatus.FAILED,
    "voided": TransactionStatus.VOIDED,
}
CREDIT_NOTE_STATES = {
    "applied": "in force",
    "pending_refund": "in force",
    "draft": "not in force",
    "void": "not in force",
}
_NOT_REFUNDED = ("pending", "failed", "canceled")
_NO_CUSTOMER = ""
"""This is no customer's id, so only staff see a credit note that has it."""

CreditNotesByInvoice = dict[str, list[Correction] | ProviderBadResponse]
"""An unreadable note fails the corrections of its own invoice only."""


def map_payments(records: list[Fields], source: str, invoice_id: str) -> list[Transaction]:
    return [share for record in records if (share := _map_share(record, source, invoice_id))]


def _map_share(payment: Fields, source: str, invoice_id: str) -> Transaction | None:
    """Returns the payment's share in one invoice, or None if it has none."""
    payment.required("currency", payment.currency)
    status = payment.choice("status", PAYMENT_STATUSES, TransactionStatus.UNKNOWN)
    if payment.json("allocations") in (None, []):
        if payment.required("invoice_id", payment.id) != invoice_id:
            return None
        amount = payment.required("amount", payment.money)
    else:
        shares = [
            (share.required("amount", share.money), _share_status(share, status))
            for share in payment.required("allocations", payment.children)
            if share.required("invoice_id", share.id) == invoice_id
            and not share.required("reversed", share.flag)
        ]
        if not shares:
            return None
        # A failed attempt and its retry are not added together.
        statuses = [share_status for _, share_status in shares]
        has_succeeded = TransactionStatus.SUCCEEDED in statuses
        status = TransactionStatus.SUCCEEDED if has_succeeded else statuses[-1]
        first, *others = (money for money, share_status in shares if share_status is status)
        amount = sum(others, first)
    return Transaction(
        source,
        invoice_id,
        payment.required("id", payment.id),
        amount,
        status,
        paid_at=payment.instant("paid_at"),
        paid_on=payment.day("paid_at"),
        processor_reference=payment.reference("external_id"),
        details=payment.details(AlgunaTransactionDetails),
        warnings=payment.warnings,
    )


def invoices_paid_by(payment: Fields) -> list[str] | None:
    """Returns the ids of the invoices that a payment names, or None if one is unreadable."""
    is_allocated = payment.json("allocations") not in (None, [])
    shares = payment.children("allocations") if is_allocated else [payment]
    named = [share.id("invoice_id") for share in shares or () if share.is_given("invoice_id")]
    ids = [native_id for native_id in named if native_id]
    return None if shares is None or len(ids) < len(named) else list(dict.fromkeys(ids))


def _share_status(share: Fields, payment_status: TransactionStatus) -> TransactionStatus:
    if payment_status is not TransactionStatus.SUCCEEDED:
        return payment_status
    return share.choice("status", PAYMENT_STATUSES, TransactionStatus.UNKNOWN)


def map_credit_notes(records: list[Fields], source: str) -> CreditNotesByInvoice:
    notes: CreditNotesByInvoice = {}
    for note in records:
        if not note.is_given("invoice_id"):
            continue
        invoice_id = note.required("invoice_id", note.id)
        corrections = notes.setdefault(invoice_id, [])
        try:
            correction = _map_credit_note(note, source, invoice_id)
        except ProviderBadResponse as error:
            notes[invoice_id] = error.with_traceback(None)
        else:
            if correction and isinstance(corrections, list):
                corrections.append(correction)
    return notes


def corrections_of(invoice_id: str, notes: CreditNotesByInvoice) -> tuple[Correction, ...]:
    corrections = notes.get(invoice_id, [])
    if isinstance(corrections, ProviderBadResponse):
        raise corrections.with_traceback(None)
    return tuple(corrections)


def _map_credit_note(note: Fields, source: str, invoice_id: str) -> Correction | None:
    """Returns None for a credit note that is not in force."""
    state = note.choice("status", CREDIT_NOTE_STATES, "unknown")
    if state == "not in force":
        return None
    note.required("currency", note.currency)
    customer_id = note.id("customer_id")
    is_in_doubt = state == "unknown" or note.is_unreadable("customer_id")
    net, tax = note.money("subtotal"), note.money("tax")
    return Correction(
        source,
        invoice_id,
        note.required("id", note.id),
        CorrectionKind.CREDIT_NOTE,
        number=note.label("external_reference"),
        issued_at=note.instant("credit_date") or note.instant("created_at"),
        issued_on=note.day("credit_date" if note.is_given("credit_date") else "created_at"),
        credited_amount=abs(note.required("total", note.money)),
        reason=note.text("description"),
        customer_id=_NO_CUSTOMER if is_in_doubt else customer_id,
        details=note.details(AlgunaCorrectionDetails),
        warnings=note.warnings,
        tax_subtotals=_note_subtotals(note),
        net_amount=net and abs(net),
        tax_amount=tax and abs(tax),
    )


def _note_subtotals(note: Fields) -> tuple[TaxSubtotal, ...] | None:
    subtotals = []
    for line in note.children("line_items") or ():
        net, tax = line.money("total_price"), line.money("tax_amount")
        if net is None or tax is None:
            return None
        rate = tax.percent_of(net, line.decimal("tax_rate"), line.percent("tax_rate"))
        subtotals.append(TaxSubtotal(rate, abs(net), abs(tax)))
    return tuple(subtotals) or None


def map_refunds(records: list[Fields]) -> tuple[Repayment, ...]:
    """Maps a customer's refunds. One of unknown status has no amount."""
    refunds = []
    for refund in records:
        if (status := refund.word("status")) not in _NOT_REFUNDED:
            refund.currency()
            amount = refund.money("amount") if status == "succeeded" else None
            native_id, payment_id = refund.required("id", refund.id), refund.id("payment_id")
            at = refund.instant("created_at") or refund.day("created_at")
            refunds.append(Repayment(native_id, payment_id, amount and abs(amount), at))
    return tuple(refunds)


def credits_and_refunds(invoice: Invoice) -> Iterator[Movement]:
    notes = invoice.corrections if type(invoice.corrections) is tuple else ()
    payments = invoice.transactions if type(invoice.transactions) is tuple else ()
    listed = invoice.refunds if type(invoice.refunds) is tuple else ()
    refunds = [refund for payment in payments for refund in _refunds_of(payment, listed)]
    yield from map(_credit_movement, notes)
    yield from refunds or filter(None, map(_unlisted_payout, notes))


def _refunds_of(payment: Transaction, listed: tuple[Repayment, ...]) -> Iterator[Movement]:
    """Yields a payment's refunds. They have no amount if it paid other invoices as well."""
    assert isinstance(payment.details, AlgunaTransactionDetails)
    is_shared, said = (
        payment.details.payment_amount != payment.amount,
        payment.details.amount_refunded,
    )
    own = [refund for refund in listed if refund.transaction_id == payment.native_id]
    for refund in own:
        amount, kind = None if is_shared else refund.amount, MovementKind.REFUNDED
        yield Movement(kind, amount, refund.at, transaction=payment, native_id=refund.native_id)
    found = Money.sum_of((refund.amount for refund in own), payment.amount)
    if said and found and found.amount < said.amount:
        yield Movement(MovementKind.REFUNDED, not_before=payment.paid_on, transaction=payment)


def unattached_movements(customer_id: str, record: Fields) -> Iterator[Movement]:
    """An invoice shows only its own customer's notes. Whom any other one credits is in doubt."""
    for movement in _note_movements(customer_id, record):
        if record.is_given("invoice_id"):
            yield replace(movement, amount=None, invoice_id=record.id("invoice_id"))
        else:
            yield movement


def unattached_corrections(source: str, customer_id: str, record: Fields) -> Iterator[Correction]:
    invoice_id = record.id("invoice_id") or ""
    try:
        note = _map_credit_note(record, source, invoice_id)
    except ProviderBadResponse:
        yield Correction(source, "", None, CorrectionKind.CREDIT_NOTE, customer_id=customer_id)
        return
    if note:
        is_in_doubt = record.is_unreadable("invoice_id") or note.customer_id == _NO_CUSTOMER
        yield replace(
            note, customer_id=_NO_CUSTOMER if is_in_doubt else note.customer_id or customer_id
        )


def _note_movements(customer_id: str, record: Fields) -> Iterator[Movement]:
    try:
        note = _map_credit_note(record, "", "")
    except ProviderBadResponse:
        yield Movement(MovementKind.CREDITED, customer_id=customer_id)
        return
    if note:
        # One in doubt has no owner, and would be missing unreported from its customer's figures.
        credit, owner = _credit_movement(note), note.customer_id or customer_id
        amount = None if note.customer_id == _NO_CUSTOMER else credit.amount
        yield Movement(credit.kind, amount, credit.at, owner)
        if payout := _unlisted_payout(note):
            yield replace(payout, customer_id=owner)


def _credit_movement(note: Correction) -> Movement:
    assert isinstance(note.details, AlgunaCorrectionDetails)
    is_in_force = (note.details.status or "").lower() in CREDIT_NOTE_STATES
    amount = note.credited_amount if is_in_force else None
    return Movement(
        MovementKind.CREDITED, amount, note.issued_on, note.customer_id, correction=note
    )


def _unlisted_payout(note: Correction) -> Movement | None:
    """Returns the refund of a credit note that was paid out, which says only when it last was."""
    assert isinstance(note.details, AlgunaCorrectionDetails)
    last = note.details.last_refund_date
    return Movement(MovementKind.REFUNDED, not_after=last) if last else None
