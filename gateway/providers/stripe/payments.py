"""Maps an invoice's payments and their reversals.

A reversal is a credit note, which names its invoice, or a refund, which names only its payment.
So does a dispute.
"""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from gateway.plugin import (
    Correction,
    CorrectionKind,
    Fields,
    Money,
    ProviderBadResponse,
    Repayment,
    TaxSubtotal,
    Transaction,
    TransactionStatus,
)
from gateway.providers.stripe import taxes
from gateway.providers.stripe.api import expandable_id
from gateway.providers.stripe.details import (
    StripeCorrectionDetails,
    StripeRefund,
    StripeTransactionDetails,
)

PAYMENT_STATUSES = {
    "paid": TransactionStatus.SUCCEEDED,
    "open": TransactionStatus.PENDING,
    "canceled": TransactionStatus.VOIDED,
}
_PAYMENT_TYPES = ("payment_intent", "charge", "payment_record")
_NOT_RECEIVED = (TransactionStatus.PENDING, TransactionStatus.VOIDED)
REVERSALS = "reversals"
"""This is the kind of link that leads to an invoice's credit notes and refunds."""
DISPUTES = "disputes"
REFUND_EXPANSIONS = ("charge",)
"""The charge's amount shows whether it paid other invoices as well."""
_IS_CREDIT_NOTE = {"credit_note": True, "refund": False}
_IS_IN_FORCE = {"issued": True, "void": False}
_HAS_SUCCEEDED = {
    "succeeded": True,
    "pending": False,
    "requires_action": False,
    "failed": False,
    "canceled": False,
}
_UNDATED = datetime.min.replace(tzinfo=UTC)


class PaymentShare(NamedTuple):
    """Describes what one payment contributed to one invoice."""

    type: str | None
    reference: str | None
    amount: Money
    is_default: bool
    """Stripe made the payment for this invoice, so it pays no other."""
    transaction_id: str | None


class InvoicePayments(NamedTuple):
    transactions: tuple[Transaction, ...]
    shares: tuple[PaymentShare, ...]


def map_payments(
    records: list[Fields], source: str, invoice_id: str, *, is_embedded: bool
) -> InvoicePayments:
    """Maps invoice payments, each a payment's share in an invoice. Raises if one is unreadable."""
    transactions, shares = [], []
    for record in records:
        record.ignore("object", "livemode", "invoice")
        record.required("currency", record.currency)
        status = record.choice("status", PAYMENT_STATUSES, TransactionStatus.UNKNOWN)
        payment, times = record.child("payment"), record.child("status_transitions")
        given = [(type_, id_) for type_ in _PAYMENT_TYPES if (id_ := expandable_id(payment, type_))]
        type_, reference = given[0] if given else (None, None)
        details = record.details(
            StripeTransactionDetails,
            type=payment.text("type"),
            canceled_at=times.instant("canceled_at"),
        )
        is_paid = status is TransactionStatus.SUCCEEDED or record.is_given("amount_paid")
        key = "amount_paid" if is_paid and status not in _NOT_RECEIVED else "amount_requested"
        transaction = Transaction(
            source,
            invoice_id,
            record.required("id", record.id),
            record.required(key, record.money),
            status,
            paid_at=times.instant("paid_at"),
            processor_reference=reference,
            details=details,
            warnings=() if is_embedded else record.warnings,
        )
        is_default = bool(details.is_default)
        if status not in _NOT_RECEIVED:
            shares.append(
                PaymentShare(
                    type_, reference, transaction.amount, is_default, transaction.native_id
                )
            )
        # Finalizing an invoice makes the default one, before anybody has tried to pay.
        if not (status is TransactionStatus.PENDING and is_default):
            transactions.append(transaction)
    return InvoicePayments(tuple(transactions), tuple(shares))


# A key is the filter that lists its records: `invoice:in_1`, `payment_intent:pi_1`, `charge:ch_1`.


def credit_notes_key(invoice_id: str) -> str:
    return f"invoice:{invoice_id}"


def _share_key(share: PaymentShare) -> str | None:
    """Returns None for a payment that was made outside Stripe, which has no refunds to list."""
    return f"{share.type}:{share.reference}" if share.type in ("payment_intent", "charge") else None


def share_keys(shares: tuple[PaymentShare, ...]) -> list[str]:
    return sorted({key for share in shares if (key := _share_key(share))})


def _payment_key(refund: Fields) -> str | None:
    for type_ in ("payment_intent", "charge"):
        if refund.is_given(type_):
            return (native_id := expandable_id(refund, type_)) and f"{type_}:{native_id}"
    return None


def payment_keys(refund: Fields) -> list[str] | None:
    """Takes a refund or a dispute. A refund of a customer's cash balance has no payment."""
    if all(refund.data.get(type_, "") is None for type_ in ("payment_intent", "charge")):
        return []
    return [key] if (key := _payment_key(refund)) else None


def required_payment_keys(refund: Fields) -> list[str]:
    return refund.required("charge", lambda _: payment_keys(refund))


def reversal_keys(record: Fields) -> list[str] | None:
    if record.json("object") == "credit_note":
        invoice_id = expandable_id(record, "invoice")
        return [credit_notes_key(invoice_id)] if invoice_id else None
    return payment_keys(record)


class InvoiceFigures(NamedTuple):
    """Holds the invoice's own figures, which its credit notes and refunds are checked against."""

    source: str
    invoice_id: str
    total: Money
    credited: Money | None
    shares: tuple[PaymentShare, ...]


class Reversals(NamedTuple):
    corrections: tuple[Correction, ...]
    """These are the credit notes, and each refund as far as no credit note stands for it."""
    amount_refunded: Money | None
    """This is None if some of what was given back may be another invoice's, or was not listed."""


def map_reversals(invoice: InvoiceFigures, records: list[Fields]) -> Reversals:
    """Maps credit notes and refunds. Raises for an unreadable one, which would spoil the sum."""
    notes = [record for record in records if _required_choice(record, "object", _IS_CREDIT_NOTE)]
    _check_all_notes_listed(invoice, notes)
    refunds = {
        record.required("id", record.id): record
        for record in records
        if record.word("object") == "refund" and _required_choice(record, "status", _HAS_SUCCEEDED)
    }
    corrections, refunded = [], invoice.total.zero()
    remaining = {id_: _required_amount(invoice, item, "amount") for id_, item in refunds.items()}
    for note in (note for note in notes if _required_choice(note, "status", _IS_IN_FORCE)):
        settling = tuple(_map_note_refunds(note, refunds))
        corrections.append(_map_credit_note(invoice, note, settling))
        for part in settling:
            assert part.amount is not None
            refunded += part.amount
            if part.refund_id:
                remaining[part.refund_id] = remaining[part.refund_id].left_after(part.amount)

    shares = {key: share for share in invoice.shares if (key := _share_key(share))}
    is_known = all(share.type for share in invoice.shares) and _lists_named_refunds(notes, records)
    for native_id, rest in remaining.items():
        if not rest.amount:
            continue
        refund = refunds[native_id]
        if _pays_only_this(shares.get(_payment_key(refund) or ""), refund):
            corrections.append(_map_refund(invoice, refund, rest))
            refunded += rest
        else:
            is_known = False
    corrections.sort(key=lambda item: (item.issued_at or _UNDATED, item.native_id))
    return Reversals(tuple(corrections), refunded if is_known else None)


def _lists_named_refunds(notes: list[Fields], records: list[Fields]) -> bool:
    """Tells whether each refund that a credit note names was listed, whatever its status."""
    parts = [part for note in notes for part in note.children("refunds") or ()]
    named = {_refund_id(part) for part in parts if part.word("type") != "payment_record_refund"}
    return named <= {record.id("id") for record in records}


def _map_note_refunds(note: Fields, succeeded: dict[str, Fields]) -> Iterator[StripeRefund]:
    for part in note.required("refunds", note.children):
        amount = part.required("amount_refunded", part.money)
        if part.word("type") == "payment_record_refund":  # Made outside Stripe, so not listed.
            yield StripeRefund(None, amount, note.instant("created"))
        elif (refund_id := _refund_id(part)) in succeeded:
            refund = succeeded[refund_id]
            yield StripeRefund(refund_id, amount, refund.instant("created"))
            for warning in refund.warnings:  # It has no record of its own to carry them.
                note.warn(warning.code, warning.message)


def _check_all_notes_listed(invoice: InvoiceFigures, notes: list[Fields]) -> None:
    listed = sum((_required_amount(invoice, note, "total") for note in notes), invoice.total.zero())
    if invoice.credited and listed.amount < invoice.credited.amount:
        problem = "lists fewer credit notes than expected from the invoice"
        raise ProviderBadResponse(invoice.source, problem, about_one_record=True)


def _required_choice(record: Fields, key: str, choices: dict[str, bool]) -> bool:
    return record.required(key, lambda _: choices.get(record.word(key) or ""))


def _refund_id(part: Fields) -> str:
    return part.required("refund", lambda key: expandable_id(part, key))


def _required_amount(invoice: InvoiceFigures, record: Fields, key: str) -> Money:
    currency = invoice.total.currency
    record.required("currency", lambda key: record.currency(key) == currency or None)
    return record.required(key, record.money)


def _pays_only_this(share: PaymentShare | None, refund: Fields) -> bool:
    if share is None or share.is_default:
        return share is not None
    is_expanded = isinstance(refund.json("charge"), dict)
    return is_expanded and refund.child("charge").money("amount_captured") == share.amount


def _map_credit_note(
    invoice: InvoiceFigures, note: Fields, refunds: tuple[StripeRefund, ...]
) -> Correction:
    total, net = _required_amount(invoice, note, "total"), note.money("total_excluding_tax")
    return Correction(
        invoice.source,
        invoice.invoice_id,
        note.required("id", note.id),
        CorrectionKind.CREDIT_NOTE,
        number=note.label("number"),
        issued_at=note.instant("effective_at" if note.is_given("effective_at") else "created"),
        credited_amount=total,
        reason=note.text("reason") or note.text("memo"),
        customer_id=expandable_id(note, "customer"),
        details=note.details(StripeCorrectionDetails, refunds=refunds),
        warnings=note.warnings,
        tax_subtotals=_note_subtotals(note),
        net_amount=net,
        tax_amount=net and total - net,
    )


def _note_subtotals(note: Fields) -> tuple[TaxSubtotal, ...] | None:
    levied, net = taxes.read_taxes(note.children("total_taxes")), note.money("total_excluding_tax")
    return None if levied is None or net is None else taxes.document_subtotals(levied, net)


def _map_refund(invoice: InvoiceFigures, refund: Fields, amount: Money) -> Correction:
    return Correction(
        invoice.source,
        invoice.invoice_id,
        refund.required("id", refund.id),
        CorrectionKind.REFUND,
        issued_at=refund.instant("created"),
        credited_amount=amount,
        reason=refund.text("reason"),
        details=refund.details(StripeCorrectionDetails, refunds=None),
        warnings=refund.warnings,
    )


def map_disputes(invoice: InvoiceFigures, records: list[Fields]) -> tuple[Repayment, ...]:
    """Maps the lost disputes. One over a payment for several invoices has no amount here."""
    shares, lost = {_share_key(share): share for share in invoice.shares}, []
    for dispute in records:
        if dispute.required("status", dispute.word) == "lost":
            dispute.required("currency", dispute.currency)
            share = shares.get(_payment_key(dispute))
            amount = dispute.money("amount") if _pays_only_this(share, dispute) else None
            native_id, opened_at = dispute.required("id", dispute.id), dispute.instant("created")
            lost.append(Repayment(native_id, share and share.transaction_id, amount, opened_at))
    return tuple(lost)
