"""Alguna's JSON as the model. Amounts are decimal strings in major units."""

from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from gateway.model.enums import CorrectionKind, InvoiceStatus, PaymentStatus, TransactionStatus
from gateway.model.money import EXACT, Money, digits_of, trimmed
from gateway.model.records import BillingDetails, Correction, Customer, LineItem, Transaction
from gateway.providers.alguna import details
from gateway.providers.checks import check_lines, check_totals, difference
from gateway.providers.fields import Fields
from gateway.providers.values import status_key

STATUSES = {
    "draft": InvoiceStatus.DRAFT,
    "upcoming": InvoiceStatus.DRAFT,
    "processing": InvoiceStatus.DRAFT,  # The billing period is open; no payment is meant.
    "pending_approval": InvoiceStatus.PENDING,
    "scheduled": InvoiceStatus.PENDING,
    "issuing": InvoiceStatus.PENDING,
    "issued": InvoiceStatus.ISSUED,
    "paid": InvoiceStatus.ISSUED,
    "overdue": InvoiceStatus.ISSUED,
    "void": InvoiceStatus.VOID,
    "canceled": InvoiceStatus.VOID,
}
# Of payments and of their allocations.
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
_MAX_RATE_DECIMALS = 4


class Billed(NamedTuple):
    """What a customer's record gives an invoice."""

    customer: Customer
    bill_to: BillingDetails


def summary(fields: Fields) -> dict[str, Any]:
    """The attributes that a list row gives."""
    fields.required("currency", fields.currency)
    return {
        "native_id": fields.required("id", fields.id),
        "total": fields.required("total", fields.money),
        "status": fields.choice("status", STATUSES, InvoiceStatus.UNKNOWN),
        "native_status": fields.text("status"),
        "said_overdue": status_key(fields.text("status") or "") == "overdue",
        "description": fields.text("description"),
        "created_at": fields.instant("created_at"),
        "updated_at": fields.instant("updated_at"),
        "billing_period": fields.period("billing_period_start", "billing_period_end"),
        "customer_id": fields.id("customer_id"),
    }


def detail(fields: Fields, total: Money, status: InvoiceStatus) -> dict[str, Any]:
    """The attributes that a look-up adds."""
    net, tax = fields.money("subtotal"), fields.money("tax")
    paid, due = fields.money("amount_paid"), fields.money("amount_remaining")
    lines = fields.each("line_items", _line)
    check_totals(fields, total, net, tax)
    check_lines(fields, [line.net_amount for line in lines or ()], net)
    return {
        "number": fields.label("external_reference"),
        "purchase_order_number": fields.label("purchase_order_number"),
        "net_total": net,
        "tax_total": tax,
        "payment_status": _payment_status(fields, total, paid, due, status),
        "amount_paid": paid,
        "amount_due": total.zero() if status is InvoiceStatus.VOID else due,
        "issue_date": fields.day("issue_date"),
        "issued_at": fields.instant("issue_date"),
        "due_date": fields.day("due_date"),
        "paid_at": fields.instant("paid_date"),
        "line_items": lines,
        "details": fields.details(details.AlgunaDetails),
        "warnings": fields.warnings,
    }


def _payment_status(
    fields: Fields, total: Money, paid: Money | None, due: Money | None, status: InvoiceStatus
) -> PaymentStatus:
    if status_key(fields.text("status") or "") == "paid":
        return PaymentStatus.PAID
    if paid is None:
        return PaymentStatus.UNKNOWN
    if paid.amount <= 0:
        return PaymentStatus.UNPAID
    # A credit note can clear what a payment left; voiding clears it too, but pays nothing.
    is_cleared = due is not None and due.amount <= 0 and status is not InvoiceStatus.VOID
    is_covered = paid.amount >= total.amount or is_cleared
    return PaymentStatus.PAID if is_covered else PaymentStatus.PARTIALLY_PAID


def _line(line: Fields) -> LineItem:
    extras = line.details(details.AlgunaLineDetails)
    net = line.money("amount_excluding_tax") or extras.total_price
    gross = line.money("amount_including_tax")
    tax = line.money("tax_amount") or difference(gross, net)
    return LineItem(
        native_id=line.id("id"),
        description=line.text("description"),
        quantity=line.decimal("quantity"),
        unit_price=line.money("unit_price"),
        net_amount=net,
        tax_amount=tax,
        gross_amount=gross or (net + tax if net and tax else None),
        tax_rate=_tax_rate(net, tax, extras.tax_rate) if net and tax and net.amount else None,
        details=extras,
    )


def _tax_rate(net: Money, tax: Money, sent: Decimal | None) -> Decimal:
    """The percentage that explains the tax on the net amount, given that the tax was rounded.

    The sent rate is tried in both of the units that it may be in. Failing that, the shortest
    percentage that fits wins: 1.62 on 19.99 is 8.1%, not 8.104%.
    """
    exact = Fraction(tax.amount) / Fraction(net.amount) * 100
    half_unit = Fraction(1, 2 * 10 ** digits_of(tax.currency))
    slack = half_unit / abs(Fraction(net.amount)) * 100
    candidates = [] if sent is None else [sent, sent.scaleb(2, EXACT)]
    candidates += [EXACT.scaleb(round(exact * 10**n), -n) for n in range(_MAX_RATE_DECIMALS + 1)]
    fitting = (rate for rate in candidates if abs(Fraction(rate) - exact) <= slack)
    return trimmed(next(fitting, candidates[-1]))


def billed(fields: Fields, source: str, native_id: str) -> Billed:
    contacts = fields.children("contacts") or []
    email = next(
        (contact.text("email") for contact in contacts if contact.flag("is_primary")), None
    )
    name = fields.text("name")
    address = fields.child("billing_address").address("line1", "postal_code")
    bill_to = BillingDetails(name, email=email, tax_id=fields.label("tax_id"), address=address)
    customer = Customer(
        source,
        native_id,
        name,
        email,
        created_at=fields.instant("created_at"),
        details=fields.details(details.AlgunaCustomerDetails),
        warnings=fields.warnings,
    )
    return Billed(customer, bill_to)


def transaction(payment: Fields, source: str, invoice_id: str) -> Transaction | None:
    """The payment's share in one invoice, or None if it has none."""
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
        processor_reference=payment.label("external_id"),
        details=payment.details(details.AlgunaTransactionDetails),
        warnings=payment.warnings,
    )


def _share_status(share: Fields, of_payment: TransactionStatus) -> TransactionStatus:
    if of_payment is not TransactionStatus.SUCCEEDED:
        return of_payment
    return share.choice("status", PAYMENT_STATUSES, TransactionStatus.UNKNOWN)


def correction(note: Fields, source: str, invoice_id: str) -> Correction | None:
    """None for a credit note that is not in force."""
    if note.choice("status", CREDIT_NOTE_STATES, "unknown") == "not in force":
        return None
    note.required("currency", note.currency)
    return Correction(
        source,
        invoice_id,
        note.required("id", note.id),
        CorrectionKind.CREDIT_NOTE,
        number=note.label("external_reference"),
        issued_at=note.instant("credit_date") or note.instant("created_at"),
        credited_amount=abs(note.required("total", note.money)),
        reason=note.text("description"),
        details=note.details(details.AlgunaCorrectionDetails),
        warnings=note.warnings,
    )
