"""An invoice as rows of the tables that questions are put to."""

from collections.abc import Iterable
from datetime import tzinfo
from typing import Any

from gateway.mirror.storage.amounts import amount_columns
from gateway.model import filter_fields, movements, reports
from gateway.model.enums import InvoiceKind, InvoiceStatus
from gateway.model.folding import amount_key, fold_accents, fold_email, natural_key
from gateway.model.movements import Movement
from gateway.model.pages import MIN_RANK, rank
from gateway.model.records import BillingDetails, Customer, Invoice, Link
from gateway.model.reports import amounts_of, month_number
from gateway.model.totals import MEASURES
from gateway.plugin.adapter import Adapter

Row = dict[str, Any]


def invoice_row(invoice: Invoice) -> Row:
    due = invoice.amount_due
    lacks_customer = type(invoice.customer) is Link or type(invoice.bill_to) is Link
    return {
        **{field.name: field.of(invoice) for field in filter_fields.ALL},
        **amount_columns(dict(zip(MEASURES, amounts_of(invoice, MEASURES), strict=True))),
        "position": -(rank(invoice) or MIN_RANK),
        "due_date_key": filter_fields.DUE_DAY.of(invoice) or filter_fields.NO_DAY,
        "amount_due_key": amount_key(due.amount) if due else "",
        "number_key": natural_key(invoice.number or ""),
        "name_key": natural_key(_name_and_email(invoice)[0]),
        "issue_month": month_number(invoice.issue_date),
        "lacks_customer": lacks_customer,
        "has_unknowns": lacks_customer or filter_fields.has_unknowns(invoice),
    }


def text_row(invoice: Invoice) -> Row:
    """Only text that its customer may read too."""
    name, email = _name_and_email(invoice)
    billed = invoice.bill_to if type(invoice.bill_to) is BillingDetails else BillingDetails()
    own = (invoice.number, invoice.purchase_order_number, invoice.description)
    lines = (line.description for line in invoice.line_items or ())
    return {
        "text": _searchable([*own, *lines, name, email, billed.name, billed.company, billed.email]),
        "customer_text": _searchable([name, email]),
        "email": fold_email(email),
    }


def _name_and_email(invoice: Invoice) -> tuple[str, str]:
    customer = invoice.customer
    name, email = (customer.name, customer.email) if type(customer) is Customer else (None, None)
    return name if type(name) is str else "", email if type(email) is str else ""


def _searchable(texts: Iterable[str | None]) -> str:
    """No word of a search has a line break, so none matches across two texts."""
    return fold_accents("\n".join(dict.fromkeys(filter(None, texts))))


def tax_rows(invoice: Invoice) -> list[Row]:
    """One without amounts stands for totals that are unknown."""
    found = reports.tax_breakdown(invoice)
    parts = found.items() if found else [(reports.TaxTreatment(), (None, None))]
    return [
        {
            "number": number,
            **treatment._asdict(),
            "rate": None if treatment.rate is None else f"{treatment.rate:f}",
            **amount_columns({"net": net, "tax": tax}),
        }
        for number, (treatment, (net, tax)) in enumerate(parts)
    ]


def movement_rows(invoice: Invoice, adapter: Adapter) -> list[Row]:
    found = movements.all_movements(invoice, adapter.movements(invoice), adapter.unsupported)
    zone = adapter.account.timezone
    if invoice.kind is not InvoiceKind.CORRECTION:
        return [movement_row(one, zone) for one in found]
    if invoice.status is InvoiceStatus.UNKNOWN:  # It may not be in force.
        found = [Movement(one.kind, None, one.at) for one in found]
    return [movement_row(one, zone) | {"amends": invoice.correction_of or ""} for one in found]


def movement_row(movement: Movement, zone: tzinfo) -> Row:
    amount, day = movement.amount, movement.day_in(zone)
    return {
        "kind": movement.kind.value,
        "day": day.toordinal() if day else None,
        "month": month_number(day),
        "currency": amount.currency if amount else None,
        **amount_columns({"amount": amount if day else None}),
        "customer_id": movement.customer_id,
        "whole_payment_id": movement.whole_payment_id,
        "is_contested": False,
        "amends": None,
    }
