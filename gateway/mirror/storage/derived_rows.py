"""Derives the rows that lists and reports read, and keeps them in step with the responses."""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, insert, select

from gateway.mirror.storage.amounts import amount_columns
from gateway.mirror.storage.copies import Copy, CopyTransaction, version_at
from gateway.mirror.storage.customers import updating_customers
from gateway.mirror.storage.record_rows import (
    RECORD_TABLES,
    insert_record_rows,
    replace_unattached_corrections,
)
from gateway.mirror.storage.report_rows import (
    RowValues,
    replace_unattached_movements,
    updating_report_rows,
)
from gateway.mirror.storage.tables import (
    entries,
    invoices,
    removals,
    texts,
)
from gateway.model import filter_fields
from gateway.model.folding import amount_key, fold_email, fold_for_search, natural_key
from gateway.model.pages import MIN_RANK, rank
from gateway.model.records import BillingDetails, Customer, Invoice, Link
from gateway.model.reports import amounts_of, month_number
from gateway.model.totals import MEASURES

REMOVAL_RETENTION_SECONDS = 91 * 86_400
"""The record of a removed invoice is kept this long. A `changes` cursor lasts a day less."""


def invoice_row(invoice: Invoice) -> RowValues:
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
        "is_summed": True,
        "seller_name": invoice.seller_name,
        "lacks_customer": lacks_customer,
        "has_unknowns": lacks_customer or filter_fields.has_unknowns(invoice),
    }


def text_row(invoice: Invoice) -> RowValues:
    """Returns the searchable text, which has only what the invoice's customer may read too."""
    name, email = _name_and_email(invoice)
    billed = invoice.bill_to if type(invoice.bill_to) is BillingDetails else BillingDetails()
    ids = (invoice.number, invoice.purchase_order_number, invoice.description)
    lines = (line.description for line in invoice.line_items or ())
    parties = (name, email, billed.name, billed.company, billed.email, invoice.seller_name)
    return {
        "text": _searchable([*ids, *lines, *parties]),
        "customer_text": _searchable([name, email]),
        "email": fold_email(email),
    }


def _name_and_email(invoice: Invoice) -> tuple[str, str]:
    customer = invoice.customer
    name, email = (customer.name, customer.email) if type(customer) is Customer else (None, None)
    return name if type(name) is str else "", email if type(email) is str else ""


def _searchable(texts: Iterable[str | None]) -> str:
    """Joins texts with line breaks, so that no word of a search matches across two of them."""
    return fold_for_search("\n".join(dict.fromkeys(filter(None, texts))))


def derive_unattached(
    connection: Connection, copy: Copy, kind: str, keys: Collection[str] | None = None
) -> bool:
    """Derives the rows that belong to no invoice, and tells whether any may have changed."""
    replace_unattached_corrections(connection, copy, kind, keys)
    return replace_unattached_movements(connection, copy, kind, keys)


def replace_rows(
    transaction: CopyTransaction, found: Mapping[int, Invoice], is_fresh: bool
) -> None:
    """Replaces these invoices' rows. `is_fresh` says that they were just read."""
    copy, before = transaction.copy, _stored_rows(transaction, found)
    new_invoices, new_texts = {}, {}
    for entry_id, invoice in found.items():
        ids: RowValues = {"entry_id": entry_id, "copy_id": copy.id}
        new_invoices[entry_id] = ids | invoice_row(invoice) | {"version": transaction.version}
        new_texts[entry_id] = ids | text_row(invoice)
    with (
        updating_report_rows(transaction, before, found),
        updating_customers(transaction, found, is_fresh),
    ):
        _delete_rows(transaction, before)
        transaction.insert(invoices, list(new_invoices.values()))
        # In one statement and in order, since SQLite writes a piece of its index at each break.
        in_order = [new_texts[entry_id] for entry_id in sorted(new_texts)]
        transaction.connection.execute(insert(texts).returning(texts.c.entry_id), in_order)
    insert_record_rows(transaction, found)
    _record_removals(transaction, before, new_invoices)


def remove_rows(transaction: CopyTransaction, entry_ids: Collection[int]) -> None:
    before = _stored_rows(transaction, entry_ids)
    with updating_report_rows(transaction, before, {}), updating_customers(transaction, entry_ids):
        _delete_rows(transaction, before)
    _record_removals(transaction, before, {})


def _stored_rows(transaction: CopyTransaction, entry_ids: Collection[int]) -> dict[int, Row[Any]]:
    columns = (invoices.c.entry_id, invoices.c.customer_id, invoices.c.shown_from)
    query = select(*columns, entries.c.native_id).join_from(invoices, entries)
    rows = transaction.connection.execute(query.where(invoices.c.entry_id.in_(entry_ids)))
    return {row.entry_id: row for row in rows}


def _delete_rows(transaction: CopyTransaction, entry_ids: Collection[int]) -> None:
    for table in (invoices, texts, *RECORD_TABLES) if entry_ids else ():
        transaction.delete(table, table.c.entry_id.in_(entry_ids))


def _record_removals(
    transaction: CopyTransaction, before: Mapping[int, Row[Any]], after: Mapping[int, RowValues]
) -> None:
    """Records the invoices that are gone, or that their customer can no longer see."""
    copy, now = transaction.copy, transaction.now
    today, gone = datetime.fromtimestamp(now, copy.adapter.account.timezone).toordinal(), []
    for entry_id, old in before.items():
        new = after.get(entry_id)
        seen_by = old.customer_id if old.shown_from <= today else None
        is_still_seen = new and new["customer_id"] == seen_by and new["shown_from"] <= today
        if new is None or (seen_by and not is_still_seen):
            where = {"copy_id": copy.id, "version": transaction.version, "entry_id": entry_id}
            gone.append(where | {"native_id": old.native_id, "customer_id": seen_by})
    if gone:
        is_forgotten = removals.c.version < version_at(now - REMOVAL_RETENTION_SECONDS)
        transaction.delete(removals, copy.owns(removals), is_forgotten)
        transaction.insert(removals, gone)
