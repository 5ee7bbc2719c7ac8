"""Maps Tamio's JSON to the model. Amounts are in minor units, and most times in Unix seconds."""

from datetime import date, datetime
from typing import TypedDict

from gateway import plugin
from gateway.plugin import Fields, Invoice, InvoiceStatus, Money, OrderStatus, Part, Parts
from gateway.providers.tamio.details import TamioDetails, TamioLicense, TamioLineDetails
from gateway.providers.tamio.taxes import tax_subtotals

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

SHOWN_TO_CUSTOMER = frozenset(
    {
        *("new", "awaiting_payment", "authorized", "failed", "partially_paid", "paid"),
        *("partially_refunded", "completed", "done", "refunded", "reversed"),
    }
)
# The merchant may never have approved these. A customer knows of one only if they placed it.
SHOWN_IF_PLACED = frozenset({"pending", "voided", "cancelled", "canceled"})
# Whether each type bills a customer. The newer documentation shows no `type`.
IS_SALE = {"checkout": True, "custom": True, "recurring": True, "payout": False}

PART_BY_FIELD = {
    "prefix": Part.NUMBER,
    "number": Part.NUMBER,
    "date": Part.ISSUE_DATE,
    "due_date": Part.DUE_DATE,
    "customer_information": Part.CUSTOMER_ID,
    "customer_information.id": Part.CUSTOMER_ID,
}
UNSUPPORTED = frozenset(
    {
        Part.DESCRIPTION,
        Part.PURCHASE_ORDER_NUMBER,
        Part.CREATED_AT,
        Part.UPDATED_AT,
        Part.CORRECTION_OF,
        Part.KSEF,
    }
)
# A row needs the first keys to serve as a summary, and the second to serve as the full invoice.
SUMMARY_KEYS = ("currency", "total", "status", "prefix", "number", "date")
FULL_KEYS = ("paid", "customer_information", "products", "totals", "shipping", "taxes", "refunds")
SUMMARY_PARTS = UNSUPPORTED | {Part.NUMBER, Part.ISSUE_DATE, Part.ISSUED_AT}
CLOSED_SUMMARY_PARTS = SUMMARY_PARTS | {Part.IS_OPEN, Part.IS_OVERDUE}
FULL_ROW_PARTS = plugin.ALL_PARTS - {Part.RAW}


class _TamioSummary(TypedDict):
    """Holds the fields that even a thin row has."""

    native_id: str
    total: Money
    status: InvoiceStatus
    native_status: str | None
    number: str | None
    issue_date: date | None
    issued_at: datetime | None


def _map_summary(fields: Fields) -> _TamioSummary:
    fields.required("currency", fields.currency)
    number, prefix = fields.label("number"), fields.text("prefix") or ""
    return _TamioSummary(
        native_id=fields.required("id", fields.id),
        total=fields.required("total", fields.money),
        status=fields.choice("status", STATUSES, _UNKNOWN)[0],
        native_status=fields.text("status"),
        number=None if number is None else prefix + number,
        issue_date=fields.day("date"),
        issued_at=fields.instant("date"),
    )


def map_row(fields: Fields, source: str) -> Invoice | None:
    """Maps as much as the row has, or returns None if it is too thin to use."""
    if not all(key in fields for key in SUMMARY_KEYS):
        return None
    if all(key in fields for key in FULL_KEYS):
        return map_invoice(fields, source, FULL_ROW_PARTS, None)
    summary = _map_summary(fields)
    closed = plugin.is_closed(summary["status"])
    return Invoice(
        holds=CLOSED_SUMMARY_PARTS if closed else SUMMARY_PARTS,
        source=source,
        **summary,
        # A summary names no customer, so it can only spare them a look-up, which has the last word.
        shown_from=_shown_from(fields, is_placed=True),
        is_open=False if closed else None,
        unreadable=fields.unreadable_parts(PART_BY_FIELD),
    )


def map_invoice(fields: Fields, source: str, holds: Parts, raw: bytes | None) -> Invoice:
    summary = _map_summary(fields)
    native_id, total = summary["native_id"], summary["total"]
    details = fields.details(TamioDetails, licenses=_map_licenses(fields))
    totals, person = fields.child("totals"), fields.child("customer_information")
    tax, paid, due_date = totals.money("tax"), totals.money("amount_paid"), fields.day("due_date")
    settlement = fields.settle(
        summary["status"],
        total,
        paid=paid,
        said_due=totals.money("amount_due"),
        said_paid=bool(details.paid),
        may_be_corrected=True,  # Only `amount_due` shows what was cancelled.
        due_date=due_date,
        is_due_date_unreadable=fields.is_unreadable("due_date"),
    )
    is_paid = settlement["payment_status"] is plugin.PaymentStatus.PAID
    lines = fields.each("products", _map_line)
    _add_warnings(fields, totals, total, lines)
    customer = _map_customer(person, source, details)
    is_placed = fields.word("type") == "checkout" or bool(details.paid or (paid and paid.amount))
    return Invoice(
        holds=holds,
        source=source,
        **summary,
        **settlement,
        shown_from=_shown_from(fields, is_placed=is_placed),
        net_total=Money.difference(total, tax),
        tax_total=tax,
        amount_refunded=totals.money("refunded_total"),
        due_date=due_date,
        paid_at=details.payment_charge_date if is_paid else None,
        billing_period=fields.period("start_date", "end_date"),
        line_items=lines,
        customer_id=customer.native_id if customer else None,
        customer=customer,
        bill_to=_map_bill_to(person.child("billing_information")),
        transactions=_map_transactions(details, source, native_id, paid),
        order=plugin.Order(
            source,
            native_id,
            product_name=lines[0].description if lines else None,
            status=fields.choice("status", STATUSES, _UNKNOWN)[1],
            total=total,
            created_at=summary["issued_at"],
            shipment=_map_shipment(details, person),
        ),
        corrections=_map_refunds(fields, source, native_id),
        details=details,
        raw=raw,
        unreadable=fields.unreadable_parts(PART_BY_FIELD),
        warnings=fields.warnings,
        tax_subtotals=tax_subtotals(details, lines or (), total - tax, tax) if tax else None,
    )


def _shown_from(fields: Fields, *, is_placed: bool) -> date | None:
    if fields.is_given("type") and not fields.choice("type", IS_SALE, False):
        return None
    word = fields.word("status")
    is_shown = word in SHOWN_TO_CUSTOMER or (is_placed and word in SHOWN_IF_PLACED)
    return date.min if is_shown else None


def _add_warnings(
    fields: Fields, totals: Fields, total: Money, lines: tuple[plugin.LineItem, ...] | None
) -> None:
    if (repeated := totals.money("total")) and repeated != total:
        message = f"The total is {total.amount:f}, but totals.total is {repeated.amount:f}."
        fields.warn(plugin.WarningCode.TOTALS_MISMATCH, message)
    # Shipping and interest are in the total, but are no line.
    products_total = totals.money("item_total_with_tax") or total
    fields.check_lines([line.gross_amount for line in lines or ()], products_total)
    if fields.word("type") == "payout":
        message = "Its type is payout, so it may not be a sale."
        fields.warn(plugin.WarningCode.MAY_NOT_BE_REVENUE, message)


def _map_licenses(fields: Fields) -> tuple[TamioLicense, ...] | None:
    sent = fields.json("licenses")
    if type(sent) is list and all(type(key) is str for key in sent):  # The older format.
        return tuple(TamioLicense(key, None) for key in fields.texts("licenses") or ())
    return fields.each("licenses", lambda item: item.details(TamioLicense))


def _map_line(product: Fields) -> plugin.LineItem:
    product.currency()
    details = product.details(TamioLineDetails)
    totals = details.totals
    rates = (details.taxes and details.taxes.tax_rates) or ()
    return plugin.LineItem(
        native_id=product.id("invoice_item_id"),
        description=product.text("name"),
        sku=product.label("sku"),
        quantity=product.decimal("quantity"),
        unit_price=totals.unit_price if totals else None,
        net_amount=totals.subtotal if totals else None,
        tax_amount=totals.tax if totals else None,
        gross_amount=totals.total if totals else None,
        tax_rate=rates[0].rate_percent if len(rates) == 1 else None,
        details=details,
    )


def _map_customer(person: Fields, source: str, details: TamioDetails) -> plugin.Customer | None:
    if not person:
        return None
    return plugin.Customer(
        source,
        person.id("id"),
        person.text("name"),
        person.text("email"),
        person.child("billing_information").label("phone"),
        details=details.customer_information,
    )


def _map_bill_to(billing: Fields) -> plugin.BillingDetails | None:
    if not billing:
        return None
    return plugin.BillingDetails(
        billing.text("name"),
        billing.text("company"),
        billing.text("email"),
        billing.label("phone"),
        billing.reference("vat"),
        billing.address("address", "postcode"),
    )


def _map_transactions(
    details: TamioDetails, source: str, invoice_id: str, paid: Money | None
) -> tuple[plugin.Transaction, ...] | None:
    """Tamio lists no payments: what has been received is shown as one."""
    if paid is None:
        return None
    if not paid.amount:
        return ()
    transaction = plugin.Transaction(
        source,
        invoice_id,
        details.transaction_id,
        paid,
        plugin.TransactionStatus.SUCCEEDED,
        paid_at=details.payment_charge_date,
        method=details.payment,
    )
    return (transaction,)


def _map_shipment(details: TamioDetails, person: Fields) -> plugin.Shipment | None:
    shipping = details.shipping
    if shipping is None or shipping.has_shipping is False:
        return None
    address = person.child("shipping_information").address("address", "postcode")
    return plugin.Shipment(shipping.method, shipping.tracking, shipping.shipped, address)


def _map_refunds(
    fields: Fields, source: str, invoice_id: str
) -> tuple[plugin.Correction, ...] | None:
    refunds = fields.children("refunds")
    if refunds is None:
        return None
    return tuple(
        plugin.Correction(
            source,
            invoice_id,
            None,
            plugin.CorrectionKind.REFUND,
            position,
            issued_at=refund.instant("date"),
            issued_on=refund.day("date"),
            credited_amount=abs(amount) if (amount := refund.money("amount")) else None,
            reason=refund.text("reason"),
        )
        for position, refund in enumerate(refunds)
    )
