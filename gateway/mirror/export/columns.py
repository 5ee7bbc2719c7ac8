"""What an export's rows hold. Each column is named as its field, and a customer may read it.

A column reads a whole batch of rows at once, which leaves little work for each cell.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from operator import attrgetter
from typing import Any

from msgspec import Struct

from gateway.model.enums import Direction, ExportRows
from gateway.model.ledger import ListedMovement
from gateway.model.money import Money
from gateway.model.records import Invoice, LineItem, Link, Part, Parts

Cell = str | bool | int | Decimal | date | None


class InvoiceRow(Struct, gc=False):
    """Holds what the row of an invoice, or of one of its lines, is read from."""

    invoice: Invoice
    currency: str
    is_overdue: bool | None
    amount_credited: Money | None
    line_number: int | None = None
    line: LineItem | None = None


class JournalRow(Struct, gc=False):
    movement: ListedMovement
    invoice: Invoice | None
    currency: str | None
    direction: Direction


Rows = Sequence[InvoiceRow | JournalRow]
Column = Callable[[Rows], list[Any]]
Columns = dict[str, Column]


def _value(path: str) -> Column:
    """Follows a path of attributes. It gives None past a record that is missing or unread."""
    read, names = attrgetter(path), path.split(".")

    def column(rows: Rows) -> list[Any]:
        try:
            values = list(map(read, rows))
        except AttributeError:
            values = list(rows)
            for name in names:
                values = [
                    None if v is None or type(v) is Link else getattr(v, name) for v in values
                ]
        if Link in set(map(type, values)):
            return [None if type(value) is Link else value for value in values]
        return values

    return column


def _amount(path: str) -> Column:
    """An amount in another currency than its row's is text, since it must not be added up."""
    read = _value(path)
    return lambda rows: [
        m and (m.amount if m.currency == row.currency else f"{m.currency} {m.amount:f}")
        for row, m in zip(rows, read(rows), strict=True)
    ]


def _enum(path: str) -> Column:
    read = _value(path)
    return lambda rows: [member and member._name_ for member in read(rows)]


_COMMON_COLUMNS: Columns = {
    "source": _value("invoice.source"),
    "nativeId": _value("invoice.native_id"),
    "number": _value("invoice.number"),
    "kind": _enum("invoice.kind"),
    "direction": _enum("invoice.direction"),
    "status": _enum("invoice.status"),
    "issueDate": _value("invoice.issue_date"),
    "customerId": _value("invoice.customer_id"),
    "customerName": _value("invoice.customer.name"),
    "currency": _value("currency"),
}
_COLUMNS: dict[ExportRows, Columns] = {
    ExportRows.INVOICES: {
        **_COMMON_COLUMNS,
        "netTotal": _amount("invoice.net_total"),
        "taxTotal": _amount("invoice.tax_total"),
        "total": _amount("invoice.total"),
        "amountPaid": _amount("invoice.amount_paid"),
        "amountDue": _amount("invoice.amount_due"),
        "amountRefunded": _amount("invoice.amount_refunded"),
        "paymentStatus": _enum("invoice.payment_status"),
        "dueDate": _value("invoice.due_date"),
        "isOverdue": _value("is_overdue"),
        "customerEmail": _value("invoice.customer.email"),
        "billToCompany": _value("invoice.bill_to.company"),
        "billToTaxId": _value("invoice.bill_to.tax_id"),
        "purchaseOrderNumber": _value("invoice.purchase_order_number"),
        "description": _value("invoice.description"),
    },
    ExportRows.LINES: {
        **_COMMON_COLUMNS,
        "line": _value("line_number"),
        "description": _value("line.description"),
        "sku": _value("line.sku"),
        "quantity": _value("line.quantity"),
        "unit": _value("line.unit"),
        "unitPrice": _amount("line.unit_price"),
        "netAmount": _amount("line.net_amount"),
        "taxRate": _value("line.tax_rate"),
        "taxAmount": _amount("line.tax_amount"),
        "grossAmount": _amount("line.gross_amount"),
    },
    ExportRows.MOVEMENTS: {
        "source": _value("movement.source"),
        "id": _value("movement.id"),
        "date": _value("movement.entry.day"),
        "kind": _enum("movement.entry.kind"),
        "direction": _enum("direction"),
        "currency": _value("currency"),
        "amount": _amount("movement.entry.amount"),
        "balanceChange": _amount("movement.entry.balance_change"),
        "invoiceId": _value("invoice.native_id"),
        "invoiceNumber": _value("invoice.number"),
        "customerId": _value("movement.customer_id"),
        "customerName": _value("invoice.customer.name"),
        "transactionId": _value("movement.entry.transaction.native_id"),
        "processorReference": _value("movement.entry.transaction.processor_reference"),
        "correctionId": _value("movement.entry.correction.native_id"),
        "correctionNumber": _value("movement.entry.correction.number"),
    },
}
_SELLER_COLUMNS: Columns = {
    "sellerName": _value("invoice.seller.name"),
    "sellerTaxId": _value("invoice.seller.tax_id"),
}
_LAST_INVOICE_COLUMNS: Columns = {
    "billToCountry": _value("invoice.bill_to.address.country"),
    "amountCredited": _amount("amount_credited"),
}

PARTS_READ: dict[ExportRows, Parts] = {
    ExportRows.INVOICES: frozenset({Part.CUSTOMER, Part.BILL_TO, Part.AMOUNT_REFUNDED}),
    ExportRows.LINES: frozenset({Part.CUSTOMER, Part.BILL_TO, Part.LINE_ITEMS}),
    ExportRows.MOVEMENTS: frozenset({Part.CUSTOMER, Part.TRANSACTIONS, Part.CORRECTIONS}),
}
"""The columns read these parts of an invoice, beyond its header."""


def columns_of(rows: ExportRows, *, with_seller: bool) -> Columns:
    columns = _COLUMNS[rows] | (_SELLER_COLUMNS if with_seller else {})
    return columns if rows is ExportRows.MOVEMENTS else columns | _LAST_INVOICE_COLUMNS


def cells_of(rows: Rows, columns: Columns) -> list[Sequence[Cell]]:
    return list(zip(*(column(rows) for column in columns.values()), strict=True))


def line_rows(row: InvoiceRow) -> Iterator[InvoiceRow]:
    """Only the first has the amount credited, so that the column can be added up."""
    if not row.invoice.line_items:
        yield row
    for number, line in enumerate(row.invoice.line_items or (), 1):
        credited = row.amount_credited if number == 1 else None
        yield InvoiceRow(row.invoice, row.currency, row.is_overdue, credited, number, line)
