"""What an export's rows hold. Each column is named as its field, and a customer may read it."""

from collections.abc import Callable, Iterator
from datetime import date
from decimal import Decimal
from enum import Enum
from typing import NamedTuple

from gateway.model.enums import ExportRows
from gateway.model.money import Money
from gateway.model.records import BillingDetails, Customer, Invoice, LineItem

Cell = str | bool | int | Decimal | date | None


class _RowData(NamedTuple):
    invoice: Invoice
    today: date
    customer: Customer
    bill_to: BillingDetails
    line_number: int | None
    line: LineItem


Columns = dict[str, Callable[[_RowData], object]]

_COMMON_COLUMNS: Columns = {
    "source": lambda r: r.invoice.source,
    "nativeId": lambda r: r.invoice.native_id,
    "number": lambda r: r.invoice.number,
    "kind": lambda r: r.invoice.kind,
    "direction": lambda r: r.invoice.direction,
    "status": lambda r: r.invoice.status,
    "issueDate": lambda r: r.invoice.issue_date,
    "customerId": lambda r: r.invoice.customer_id,
    "customerName": lambda r: r.customer.name,
    "currency": lambda r: r.invoice.total.currency,
}
_COLUMNS: dict[ExportRows, Columns] = {
    ExportRows.INVOICES: {
        **_COMMON_COLUMNS,
        "netTotal": lambda r: r.invoice.net_total,
        "taxTotal": lambda r: r.invoice.tax_total,
        "total": lambda r: r.invoice.total,
        "amountPaid": lambda r: r.invoice.amount_paid,
        "amountDue": lambda r: r.invoice.amount_due,
        "amountRefunded": lambda r: r.invoice.amount_refunded,
        "paymentStatus": lambda r: r.invoice.payment_status,
        "dueDate": lambda r: r.invoice.due_date,
        "isOverdue": lambda r: r.invoice.is_overdue(r.today),
        "customerEmail": lambda r: r.customer.email,
        "billToCompany": lambda r: r.bill_to.company,
        "billToTaxId": lambda r: r.bill_to.tax_id,
        "purchaseOrderNumber": lambda r: r.invoice.purchase_order_number,
        "description": lambda r: r.invoice.description,
    },
    ExportRows.LINES: {
        **_COMMON_COLUMNS,
        "line": lambda r: r.line_number,
        "description": lambda r: r.line.description,
        "sku": lambda r: r.line.sku,
        "quantity": lambda r: r.line.quantity,
        "unit": lambda r: r.line.unit,
        "unitPrice": lambda r: r.line.unit_price,
        "netAmount": lambda r: r.line.net_amount,
        "taxRate": lambda r: r.line.tax_rate,
        "taxAmount": lambda r: r.line.tax_amount,
        "grossAmount": lambda r: r.line.gross_amount,
    },
}
_SELLER_COLUMNS: Columns = {
    "sellerName": lambda r: r.invoice.seller_name,
    "sellerTaxId": lambda r: r.invoice.seller and r.invoice.seller.tax_id,
}
_NO_CUSTOMER, _NO_BILL_TO, _NO_LINE = Customer("", None), BillingDetails(), LineItem()


def columns_of(rows: ExportRows, *, with_seller: bool) -> Columns:
    return _COLUMNS[rows] | (_SELLER_COLUMNS if with_seller else {})


def rows_of(
    invoice: Invoice, rows: ExportRows, columns: Columns, today: date
) -> Iterator[list[Cell]]:
    customer = invoice.customer if type(invoice.customer) is Customer else _NO_CUSTOMER
    bill_to = invoice.bill_to if type(invoice.bill_to) is BillingDetails else _NO_BILL_TO
    lines = invoice.line_items if rows is ExportRows.LINES else None
    for number, line in enumerate(lines or [_NO_LINE], 1):
        data = _RowData(invoice, today, customer, bill_to, number if lines else None, line)
        yield [_cell(read(data), invoice.total.currency) for read in columns.values()]


def _cell(value: object, currency: str) -> Cell:
    if value is None or isinstance(value, str | int | Decimal | date):
        return value
    if isinstance(value, Money):  # In another currency than its row's, it must not be added up.
        return value.amount if value.currency == currency else f"{value.currency} {value.amount:f}"
    return value.name if isinstance(value, Enum) else None
