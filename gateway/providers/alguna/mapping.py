"""Maps Alguna's JSON to the model. Amounts are decimal strings in major units."""

from datetime import date, datetime
from typing import NamedTuple, TypedDict

from gateway import plugin
from gateway.plugin import Fields, Invoice, InvoiceStatus, Part, Parts
from gateway.providers.alguna import details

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
# `void` follows only `issued` or `overdue`, whereas `canceled` was dropped before it was sent.
SHOWN_TO_CUSTOMER = frozenset({"issued", "paid", "overdue", "void"})
PART_BY_FIELD = {
    "external_reference": Part.NUMBER,
    "issue_date": Part.ISSUE_DATE,
    "due_date": Part.DUE_DATE,
    "customer_id": Part.CUSTOMER_ID,
}
UNSUPPORTED = frozenset({Part.AMOUNT_REFUNDED, Part.ORDER, Part.CORRECTION_OF, Part.KSEF})
ROW_PARTS = UNSUPPORTED | {
    Part.DESCRIPTION,
    Part.CREATED_AT,
    Part.UPDATED_AT,
    Part.BILLING_PERIOD,
    Part.CUSTOMER_ID,
    # A row has the ids that the links to these need.
    Part.CUSTOMER,
    Part.BILL_TO,
    Part.TRANSACTIONS,
    Part.CORRECTIONS,
}
CLOSED_ROW_PARTS = ROW_PARTS | {Part.IS_OPEN, Part.IS_OVERDUE}


class CustomerAndBillTo(NamedTuple):
    customer: plugin.Customer
    bill_to: plugin.BillingDetails


class InvoiceLinks(TypedDict, total=False):
    """Holds an invoice's links to the records that take a further call."""

    transactions: plugin.Link
    customer: plugin.Link
    bill_to: plugin.Link
    corrections: plugin.Link
    refunds: plugin.Link


class _AlgunaSummary(TypedDict):
    """Holds the fields that a row and a look-up both have."""

    native_id: str
    total: plugin.Money
    status: InvoiceStatus
    native_status: str | None
    shown_from: date | None
    description: str | None
    created_at: datetime | None
    updated_at: datetime | None
    billing_period: plugin.Period | None
    customer_id: str | None


def _map_summary(fields: Fields) -> _AlgunaSummary:
    fields.required("currency", fields.currency)
    return _AlgunaSummary(
        native_id=fields.required("id", fields.id),
        total=fields.required("total", fields.money),
        status=fields.choice("status", STATUSES, InvoiceStatus.UNKNOWN),
        native_status=fields.text("status"),
        shown_from=date.min if fields.word("status") in SHOWN_TO_CUSTOMER else None,
        description=fields.text("description"),
        created_at=fields.instant("created_at"),
        updated_at=fields.instant("updated_at"),
        billing_period=fields.period("billing_period_start", "billing_period_end"),
        customer_id=fields.id("customer_id"),
    )


def map_row(fields: Fields, source: str, links: InvoiceLinks) -> Invoice:
    fields.ignore("billing_period", "tax_calculation_id")
    summary = _map_summary(fields)
    closed = plugin.is_closed(summary["status"], said_paid=fields.word("status") == "paid")
    return Invoice(
        holds=CLOSED_ROW_PARTS if closed else ROW_PARTS,
        source=source,
        **summary,
        **links,
        is_open=False if closed else None,
        unreadable=fields.unreadable_parts(PART_BY_FIELD),
    )


def map_invoice(
    fields: Fields, source: str, links: InvoiceLinks, holds: Parts, raw: bytes | None
) -> Invoice:
    summary, word = _map_summary(fields), fields.word("status")
    total, net, tax = summary["total"], fields.money("subtotal"), fields.money("tax")
    due_date = fields.day("due_date")
    lines = fields.each("line_items", _map_line)
    fields.check_totals(total, net, tax)
    fields.check_lines([line.net_amount for line in lines or ()], net)
    return Invoice(
        holds=holds,
        source=source,
        **summary,
        **links,
        number=fields.label("external_reference"),
        purchase_order_number=fields.label("purchase_order_number"),
        net_total=net,
        tax_total=tax,
        **fields.settle(
            summary["status"],
            total,
            paid=fields.money("amount_paid"),
            said_due=fields.money("amount_remaining"),
            said_paid=word == "paid",
            said_overdue=word == "overdue",
            may_be_corrected=True,  # Only `amount_remaining` shows a credit note.
            due_date=due_date,
            is_due_date_unreadable=fields.is_unreadable("due_date"),
        ),
        issue_date=fields.day("issue_date"),
        issued_at=fields.instant("issue_date"),
        due_date=due_date,
        paid_at=fields.instant("paid_date"),
        line_items=lines,
        details=fields.details(details.AlgunaDetails),
        raw=raw,
        unreadable=fields.unreadable_parts(PART_BY_FIELD),
        warnings=fields.warnings,
    )


def _map_line(line: Fields) -> plugin.LineItem:
    line_details = line.details(details.AlgunaLineDetails)
    net = line.money("amount_excluding_tax") or line_details.total_price
    gross = line.money("amount_including_tax")
    tax = line.money("tax_amount") or plugin.Money.difference(gross, net)
    sent_rates = (line_details.tax_rate, line.percent("tax_rate"))  # It may be in either unit.
    return plugin.LineItem(
        native_id=line.id("id"),
        description=line.text("description"),
        quantity=line.decimal("quantity"),
        unit_price=line.money("unit_price"),
        net_amount=net,
        tax_amount=tax,
        gross_amount=gross or (net + tax if net and tax else None),
        tax_rate=tax.percent_of(net, *sent_rates) if net and tax else None,
        details=line_details,
    )


def map_customer(records: list[Fields], source: str, native_id: str) -> CustomerAndBillTo | None:
    if not records:
        return None
    fields = records[0]
    contacts = fields.children("contacts") or []
    email = next((c.text("email") for c in contacts if c.flag("is_primary")), None)
    name = fields.text("name")
    address = fields.child("billing_address").address("line1", "postal_code")
    tax_id = fields.reference("tax_id")
    bill_to = plugin.BillingDetails(name, email=email, tax_id=tax_id, address=address)
    customer = plugin.Customer(
        source,
        native_id,
        name,
        email,
        created_at=fields.instant("created_at"),
        details=fields.details(details.AlgunaCustomerDetails),
        warnings=fields.warnings,
    )
    return CustomerAndBillTo(customer, bill_to)
