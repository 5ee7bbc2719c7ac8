"""Tamio's JSON as the model. Amounts are in minor units, and most times in Unix seconds."""

from typing import Any

from gateway.model.enums import (
    CorrectionKind,
    InvoiceStatus,
    OrderStatus,
    PaymentStatus,
    TransactionStatus,
    WarningCode,
)
from gateway.model.money import Money
from gateway.model.records import (
    BillingDetails,
    Correction,
    Customer,
    LineItem,
    Order,
    Shipment,
    Transaction,
)
from gateway.providers.checks import check_lines, difference, payment_status
from gateway.providers.fields import Fields
from gateway.providers.tamio.details import TamioDetails, TamioLicense
from gateway.providers.tamio.line_details import TamioLineDetails

# A Tamio invoice is its own order, so one word gives both statuses.
STATUSES = {
    "pending": (InvoiceStatus.PENDING, OrderStatus.CREATED),
    "new": (InvoiceStatus.ISSUED, OrderStatus.CREATED),
    "awaiting_payment": (InvoiceStatus.ISSUED, OrderStatus.AWAITING_PAYMENT),
    "authorized": (InvoiceStatus.ISSUED, OrderStatus.AWAITING_PAYMENT),
    "failed": (InvoiceStatus.ISSUED, OrderStatus.AWAITING_PAYMENT),  # A failed payment.
    "partially_paid": (InvoiceStatus.ISSUED, OrderStatus.PROCESSING),
    "paid": (InvoiceStatus.ISSUED, OrderStatus.PROCESSING),
    "partially_refunded": (InvoiceStatus.ISSUED, OrderStatus.PROCESSING),
    "completed": (InvoiceStatus.ISSUED, OrderStatus.COMPLETED),
    "done": (InvoiceStatus.ISSUED, OrderStatus.COMPLETED),
    "refunded": (InvoiceStatus.ISSUED, OrderStatus.REFUNDED),
    "reversed": (InvoiceStatus.ISSUED, OrderStatus.REFUNDED),
    "voided": (InvoiceStatus.VOID, OrderStatus.CANCELED),
    "cancelled": (InvoiceStatus.VOID, OrderStatus.CANCELED),
    "canceled": (InvoiceStatus.VOID, OrderStatus.CANCELED),
}
_UNKNOWN = (InvoiceStatus.UNKNOWN, OrderStatus.UNKNOWN)


def summary(fields: Fields) -> dict[str, Any]:
    """The attributes at the top of an invoice."""
    fields.required("currency", fields.currency)
    number = fields.label("number")
    prefix = fields.text("prefix") or ""
    return {
        "native_id": fields.required("id", fields.id),
        "total": fields.required("total", fields.money),
        "status": fields.choice("status", STATUSES, _UNKNOWN)[0],
        "native_status": fields.text("status"),
        "number": None if number is None else prefix + number,
        "issue_date": fields.day("date"),
        "issued_at": fields.instant("date"),
    }


def invoice(fields: Fields, source: str) -> dict[str, Any]:
    found = summary(fields)
    native_id, total = found["native_id"], found["total"]
    extras = fields.details(TamioDetails, licenses=_licenses(fields))
    totals = fields.child("totals")
    tax, paid = totals.money("tax"), totals.money("amount_paid")
    status = PaymentStatus.PAID if extras.paid else payment_status(total, paid)
    paid_at = extras.payment_charge_date if status is PaymentStatus.PAID else None
    lines = fields.each("products", _line)
    if (again := totals.money("total")) and again != total:
        message = f"The total is {total.amount:f}, but totals.total is {again.amount:f}."
        fields.warn(WarningCode.TOTALS_MISMATCH, message)
    # Shipping and interest are in the total, but are no line.
    products_total = totals.money("item_total_with_tax") or total
    check_lines(fields, [line.gross_amount for line in lines or ()], products_total)
    is_void = found["status"] is InvoiceStatus.VOID
    person = fields.child("customer_information")
    return found | {
        "net_total": difference(total, tax),
        "tax_total": tax,
        "payment_status": status,
        "amount_paid": paid,
        "amount_due": total.zero() if is_void else totals.money("amount_due"),
        "amount_refunded": totals.money("refunded_total"),
        "due_date": fields.day("due_date"),
        "paid_at": paid_at,
        "billing_period": fields.period("start_date", "end_date"),
        "line_items": lines,
        **_customer(person, source, extras),
        "transactions": _transactions(extras, source, native_id, paid),
        "order": Order(
            source,
            native_id,
            product_name=lines[0].description if lines else None,
            status=fields.choice("status", STATUSES, _UNKNOWN)[1],
            total=total,
            created_at=found["issued_at"],
            shipment=_shipment(extras, person),
        ),
        "corrections": _refunds(fields, source, native_id),
        "details": extras,
        "warnings": fields.warnings,
    }


def _licenses(fields: Fields) -> tuple[TamioLicense, ...] | None:
    sent = fields.json("licenses")
    if type(sent) is list and all(type(key) is str for key in sent):  # The older format.
        return tuple(TamioLicense(key, None) for key in sent)
    return fields.each("licenses", lambda item: item.details(TamioLicense))


def _line(product: Fields) -> LineItem:
    product.currency()
    extras = product.details(TamioLineDetails)
    totals = extras.totals
    rates = (extras.taxes and extras.taxes.tax_rates) or ()
    return LineItem(
        native_id=product.id("invoice_item_id"),
        description=product.text("name"),
        sku=product.label("sku"),
        quantity=product.decimal("quantity"),
        unit_price=totals.unit_price if totals else None,
        net_amount=totals.subtotal if totals else None,
        tax_amount=totals.tax if totals else None,
        gross_amount=totals.total if totals else None,
        tax_rate=rates[0].rate_percent if len(rates) == 1 else None,
        details=extras,
    )


def _customer(person: Fields, source: str, extras: TamioDetails) -> dict[str, Any]:
    if not person:
        return {}
    billing = person.child("billing_information")
    native_id, phone = person.id("id"), billing.label("phone")
    bill_to = BillingDetails(
        billing.text("name"),
        billing.text("company"),
        billing.text("email"),
        phone,
        billing.label("vat"),
        billing.address("address", "postcode"),
    )
    customer = Customer(
        source,
        native_id,
        person.text("name"),
        person.text("email"),
        phone,
        details=extras.customer_information,
    )
    return {"customer_id": native_id, "customer": customer, "bill_to": bill_to if billing else None}


def _transactions(
    extras: TamioDetails, source: str, invoice_id: str, paid: Money | None
) -> tuple[Transaction, ...] | None:
    """Tamio lists no payments: what has been received is shown as one."""
    if paid is None:
        return None
    if not paid.amount:
        return ()
    transaction = Transaction(
        source,
        invoice_id,
        extras.transaction_id,
        paid,
        TransactionStatus.SUCCEEDED,
        paid_at=extras.payment_charge_date,
        method=extras.payment,
    )
    return (transaction,)


def _shipment(extras: TamioDetails, person: Fields) -> Shipment | None:
    shipping = extras.shipping
    if shipping is None or shipping.has_shipping is False:
        return None
    address = person.child("shipping_information").address("address", "postcode")
    return Shipment(shipping.method, shipping.tracking, shipping.shipped, address)


def _refunds(fields: Fields, source: str, invoice_id: str) -> tuple[Correction, ...] | None:
    refunds = fields.children("refunds")
    if refunds is None:
        return None
    return tuple(
        Correction(
            source,
            invoice_id,
            None,
            CorrectionKind.REFUND,
            position,
            issued_at=refund.instant("date"),
            credited_amount=abs(amount) if (amount := refund.money("amount")) else None,
            reason=refund.text("reason"),
        )
        for position, refund in enumerate(refunds)
    )
