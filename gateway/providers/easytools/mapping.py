"""Maps EasyTools' JSON to the model. Amounts are in minor units."""

from datetime import date, datetime
from typing import NamedTuple, TypedDict

from gateway import plugin
from gateway.plugin import Fields, Invoice, InvoiceStatus, Money, Part, Parts, TransactionStatus
from gateway.providers.easytools.details import EasyToolsDetails

STATUSES = {
    "issued": InvoiceStatus.ISSUED,
    "pending": InvoiceStatus.PENDING,
    "error": InvoiceStatus.FAILED,
}
# Every invoice follows an order that its customer placed. The status is only KSeF's progress.
SHOWN_TO_CUSTOMER = frozenset({InvoiceStatus.ISSUED, InvoiceStatus.PENDING, InvoiceStatus.FAILED})
KINDS = {"invoice": plugin.InvoiceKind.INVOICE, "correction": plugin.InvoiceKind.CORRECTION}
# The gateway's words for these two are EasyTools' own.
KSEF_STATUSES = {s.name.lower(): s for s in plugin.KsefStatus if s.name != "UNKNOWN"}
ORDER_STATUSES = {s.name.lower(): s for s in plugin.OrderStatus if s.name != "UNKNOWN"}

PART_BY_FIELD = {
    "number": Part.NUMBER,
    "issued_at": Part.ISSUE_DATE,
    "customer": Part.CUSTOMER_ID,
    "customer.id": Part.CUSTOMER_ID,
}
UNSUPPORTED = frozenset(
    {
        Part.DESCRIPTION,
        Part.PURCHASE_ORDER_NUMBER,
        Part.DUE_DATE,
        Part.CREATED_AT,
        Part.UPDATED_AT,
        Part.BILLING_PERIOD,
    }
)
# With no due date, an invoice is never overdue, and no call is needed to say so.
ROW_PARTS = UNSUPPORTED | {Part.NUMBER, Part.ISSUE_DATE, Part.ISSUED_AT, Part.IS_OVERDUE}
CLOSED_ROW_PARTS = ROW_PARTS | {Part.IS_OPEN}


class IncludedSections(NamedTuple):
    """Holds the sections that link to further calls. One that was not requested is None."""

    transaction: plugin.Transaction | None
    amount_refunded: plugin.Link | None
    order: plugin.Order | None
    customer: plugin.Customer | None


class _EasyToolsSummary(TypedDict):
    """Holds the fields that a row and a look-up both have."""

    native_id: str
    total: Money
    kind: plugin.InvoiceKind
    status: InvoiceStatus
    native_status: str | None
    shown_from: date | None
    number: str | None
    issue_date: date | None
    issued_at: datetime | None


def _map_summary(fields: Fields) -> _EasyToolsSummary:
    fields.required("currency", fields.currency)
    kind = fields.choice("type", KINDS, None)
    status = fields.choice("status", STATUSES, InvoiceStatus.UNKNOWN)
    if kind is None:  # A pro forma, say, must not be counted as an issued invoice.
        kind, status = plugin.InvoiceKind.INVOICE, InvoiceStatus.UNKNOWN
    return _EasyToolsSummary(
        native_id=fields.required("id", fields.id),
        total=fields.required("total", fields.money),
        kind=kind,
        status=status,
        native_status=fields.text("status"),
        shown_from=date.min if status in SHOWN_TO_CUSTOMER else None,
        number=fields.label("number"),
        issue_date=fields.day("issued_at"),
        issued_at=fields.instant("issued_at"),
    )


def map_row(fields: Fields, source: str) -> Invoice:
    fields.ignore("customer_email", "remote_id")
    summary = _map_summary(fields)
    is_open = fields.settle(summary["status"], summary["total"], paid=None)["is_open"]
    return Invoice(
        holds=CLOSED_ROW_PARTS if is_open is False else ROW_PARTS,
        source=source,
        **summary,
        is_open=is_open,
        unreadable=fields.unreadable_parts(PART_BY_FIELD),
    )


def map_invoice(
    fields: Fields, source: str, included: IncludedSections, holds: Parts, raw: bytes | None
) -> Invoice:
    fields.ignore("download_url", "transaction", "order", "customer", "corrections")
    summary = _map_summary(fields)
    total, net, tax = summary["total"], fields.money("net_total"), fields.money("tax_total")
    lines = fields.each("line_items", _map_line)
    if Part.WARNINGS in holds:
        fields.check_totals(total, net, tax)
        fields.check_lines([line.gross_amount for line in lines or ()], total)
    payment = included.transaction
    has_no_payment = Part.TRANSACTIONS in holds and _is_null(fields, "transaction")
    corrections = None
    if Part.CORRECTIONS in holds:
        corrections = _map_corrections(fields, source, summary["native_id"])
    paid = total if has_no_payment and not total.amount else _amount_paid(fields, payment, total)
    settlement = fields.settle(
        summary["status"], total, paid=paid, may_be_corrected=corrections != ()
    )
    if corrections and settlement["amount_due"] is None:
        message = "It has a correction, and EasyTools does not say what that leaves to be paid."
        fields.warn(plugin.WarningCode.UNKNOWN_AMOUNT_DUE, message)
    elif (
        corrections is None and Part.CORRECTIONS in holds and paid and not settlement["amount_due"]
    ):
        fields.unreadable("corrections", "a list of objects")
    is_paid = settlement["payment_status"] is plugin.PaymentStatus.PAID
    return Invoice(
        holds=holds,
        source=source,
        **summary,
        **settlement,
        net_total=net,
        tax_total=tax,
        amount_refunded=included.amount_refunded,
        paid_at=payment.paid_at if payment and is_paid else None,
        line_items=lines,
        bill_to=_map_bill_to(fields.child("billing_data")),
        customer_id=included.customer.native_id if included.customer else None,
        customer=included.customer,
        transactions=(payment,) if payment else () if has_no_payment else None,
        order=included.order,
        corrections=corrections,
        correction_of=fields.id("correction_of"),
        ksef=_map_ksef(fields.child("ksef")),
        details=fields.details(EasyToolsDetails),
        raw=raw if Part.RAW in holds else None,
        unreadable=fields.unreadable_parts(PART_BY_FIELD),
        warnings=fields.warnings if Part.WARNINGS in holds else None,
    )


def transaction_status(payment: Fields) -> TransactionStatus:
    if _is_null(payment, "paid_at"):
        return TransactionStatus.PENDING
    if payment.day("paid_at"):
        return TransactionStatus.SUCCEEDED
    if "paid_at" not in payment:
        payment.unreadable("paid_at", "a date or time")
    return TransactionStatus.UNKNOWN


def _is_null(fields: Fields, key: str) -> bool:
    """An explicit null says that there is none. A missing key says nothing."""
    return key in fields and not fields.is_given(key)


def _amount_paid(fields: Fields, payment: plugin.Transaction | None, total: Money) -> Money | None:
    if payment is None or payment.status is TransactionStatus.UNKNOWN:
        return None
    if payment.amount.currency != total.currency:
        fields.unreadable("transaction.currency", "the invoice's currency")
        return None
    return payment.amount if payment.status is TransactionStatus.SUCCEEDED else total.zero()


def _map_corrections(
    fields: Fields, source: str, invoice_id: str
) -> tuple[plugin.Correction, ...] | None:
    items = fields.children("corrections")
    if items is None:
        return None
    return tuple(
        plugin.Correction(
            source,
            invoice_id,
            item.id("id"),
            plugin.CorrectionKind.CORRECTION,
            position,
            number=item.label("number"),
            issued_at=item.instant("issued_at"),
            corrected_amount=item.money("corrected_amount"),
            document_id=item.id("id"),
        )
        for position, item in enumerate(items)
    )


def _map_line(line: Fields) -> plugin.LineItem:
    line.currency()
    return plugin.LineItem(
        description=line.text("name"),
        quantity=line.decimal("quantity"),
        net_amount=line.money("net_amount"),
        tax_amount=line.money("tax_amount"),
        gross_amount=line.money("amount"),
        tax_rate=line.decimal("tax_rate"),
        is_reverse_charge=line.flag("reverse_charge"),
        is_tax_exempt=line.flag("exempt"),
    )


def _map_bill_to(billing: Fields) -> plugin.BillingDetails | None:
    if not billing:
        return None
    return plugin.BillingDetails(
        name=billing.text("name"),
        email=billing.text("email"),
        tax_id=billing.reference("tax_id"),
        address=billing.address("address", "post_code", "country_state"),
    )


def _map_ksef(ksef: Fields) -> plugin.Ksef | None:
    if not ksef:
        return None
    has_status = ksef.is_given("status")
    status = ksef.choice("status", KSEF_STATUSES, plugin.KsefStatus.UNKNOWN) if has_status else None
    return plugin.Ksef(ksef.reference("gov_id"), status, ksef.text("error"))
