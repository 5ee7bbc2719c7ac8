"""EasyTools' JSON as the model. Amounts are in minor units."""

from typing import Any

from gateway.model.enums import (
    CorrectionKind,
    InvoiceKind,
    InvoiceStatus,
    KsefStatus,
    OrderStatus,
    PaymentStatus,
)
from gateway.model.money import Money
from gateway.model.records import BillingDetails, Correction, Ksef, LineItem
from gateway.providers.checks import payment_status
from gateway.providers.easytools.details import EasyToolsDetails
from gateway.providers.fields import Fields

STATUSES = {
    "issued": InvoiceStatus.ISSUED,
    "pending": InvoiceStatus.PENDING,
    "error": InvoiceStatus.FAILED,
}
KINDS = {"invoice": InvoiceKind.INVOICE, "correction": InvoiceKind.CORRECTION}
# The gateway's words for these two are EasyTools' own.
KSEF_STATUSES = {s.name.lower(): s for s in KsefStatus if s is not KsefStatus.UNKNOWN}
ORDER_STATUSES = {s.name.lower(): s for s in OrderStatus if s is not OrderStatus.UNKNOWN}


def summary(fields: Fields) -> dict[str, Any]:
    """The attributes that a list row gives."""
    fields.required("currency", fields.currency)
    return {
        "native_id": fields.required("id", fields.id),
        "total": fields.required("total", fields.money),
        "kind": fields.choice("type", KINDS, InvoiceKind.INVOICE),
        "status": fields.choice("status", STATUSES, InvoiceStatus.UNKNOWN),
        "native_status": fields.text("status"),
        "number": fields.label("number"),
        "issue_date": fields.day("issued_at"),
        "issued_at": fields.instant("issued_at"),
    }


def detail(fields: Fields) -> dict[str, Any]:
    """The attributes that every look-up adds, whatever its `include`."""
    fields.ignore("download_url", "transaction", "order", "customer", "corrections")
    return {
        "net_total": fields.money("net_total"),
        "tax_total": fields.money("tax_total"),
        "line_items": fields.each("line_items", _line),
        "bill_to": _bill_to(fields.child("billing_data")),
        "correction_of": fields.id("correction_of"),
        "ksef": _ksef(fields.child("ksef")),
        "details": fields.details(EasyToolsDetails),
    }


def settlement(payment: Fields, amount: Money | None, total: Money) -> dict[str, Any]:
    """How far the included transaction, of `amount`, pays the invoice."""
    paid_at = payment.instant("paid_at")
    if amount is None:
        return {"payment_status": PaymentStatus.UNKNOWN}
    if amount.currency != total.currency:
        payment.unreadable("currency", "the invoice's currency")
        return {"payment_status": PaymentStatus.UNKNOWN}
    if is_unsettled(payment):
        status, paid = PaymentStatus.UNPAID, total.zero()
    elif payment.day("paid_at"):
        status, paid = payment_status(total, amount), amount
    else:
        payment.unreadable("paid_at", "a date or time")
        return {"payment_status": PaymentStatus.UNKNOWN}
    return {
        "payment_status": status,
        "amount_paid": paid,
        "amount_due": total.left_after(paid),
        "paid_at": paid_at if status is PaymentStatus.PAID else None,
    }


def is_unsettled(payment: Fields) -> bool:
    """Only an explicit null says so: a missing `paid_at` says nothing."""
    return "paid_at" in payment and not payment.is_given("paid_at")


def corrections(fields: Fields, source: str, invoice_id: str) -> tuple[Correction, ...] | None:
    items = fields.children("corrections")
    if items is None:
        return None
    return tuple(
        Correction(
            source,
            invoice_id,
            item.id("id"),
            CorrectionKind.CORRECTION,
            position,
            number=item.label("number"),
            issued_at=item.instant("issued_at"),
            corrected_amount=item.money("corrected_amount"),
            document_id=item.id("id"),
        )
        for position, item in enumerate(items)
    )


def _line(line: Fields) -> LineItem:
    line.currency()
    return LineItem(
        description=line.text("name"),
        quantity=line.decimal("quantity"),
        net_amount=line.money("net_amount"),
        tax_amount=line.money("tax_amount"),
        gross_amount=line.money("amount"),
        tax_rate=line.decimal("tax_rate"),
        is_reverse_charge=line.flag("reverse_charge"),
        is_tax_exempt=line.flag("exempt"),
    )


def _bill_to(billing: Fields) -> BillingDetails | None:
    if not billing:
        return None
    return BillingDetails(
        name=billing.text("name"),
        email=billing.text("email"),
        tax_id=billing.label("tax_id"),
        address=billing.address("address", "post_code", "country_state"),
    )


def _ksef(ksef: Fields) -> Ksef | None:
    if not ksef:
        return None
    has_status = ksef.is_given("status")
    status = ksef.choice("status", KSEF_STATUSES, KsefStatus.UNKNOWN) if has_status else None
    return Ksef(ksef.text("gov_id"), status, ksef.text("error"))
