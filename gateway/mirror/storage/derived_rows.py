"""Derives the rows that lists and reports read, and keeps them in step with the responses."""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime, tzinfo
from typing import Any

from sqlalchemy import Connection, Row, delete, func, insert, select

from gateway.mirror.storage.amounts import amount_columns
from gateway.mirror.storage.copies import Copy, CopyTransaction, version_at
from gateway.mirror.storage.customers import updating_customers
from gateway.mirror.storage.record_rows import (
    RECORD_TABLES,
    insert_record_rows,
    replace_unattached_corrections,
)
from gateway.mirror.storage.responses import decompress_record
from gateway.mirror.storage.tables import (
    entries,
    invoices,
    movements,
    related,
    removals,
    taxes,
    texts,
)
from gateway.model import filter_fields
from gateway.model.enums import InvoiceKind
from gateway.model.folding import amount_key, fold_accents, fold_email, natural_key
from gateway.model.ledger import ledger_entries
from gateway.model.movements import Movement, MovementKind
from gateway.model.pages import MIN_RANK, rank
from gateway.model.records import BillingDetails, Customer, Invoice, Link
from gateway.model.reports import amounts_of, month_number
from gateway.model.taxes import TaxTreatment, tax_breakdown
from gateway.model.totals import MEASURES
from gateway.plugin.adapter import Adapter

RowValues = dict[str, Any]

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
        "lacks_customer": lacks_customer,
        "has_unknowns": lacks_customer or filter_fields.has_unknowns(invoice),
    }


def text_row(invoice: Invoice) -> RowValues:
    """Returns the searchable text, which has only what the invoice's customer may read too."""
    name, email = _name_and_email(invoice)
    billed = invoice.bill_to if type(invoice.bill_to) is BillingDetails else BillingDetails()
    ids = (invoice.number, invoice.purchase_order_number, invoice.description)
    lines = (line.description for line in invoice.line_items or ())
    return {
        "text": _searchable([*ids, *lines, name, email, billed.name, billed.company, billed.email]),
        "customer_text": _searchable([name, email]),
        "email": fold_email(email),
    }


def _name_and_email(invoice: Invoice) -> tuple[str, str]:
    customer = invoice.customer
    name, email = (customer.name, customer.email) if type(customer) is Customer else (None, None)
    return name if type(name) is str else "", email if type(email) is str else ""


def _searchable(texts: Iterable[str | None]) -> str:
    """Joins texts with line breaks, so that no word of a search matches across two of them."""
    return fold_accents("\n".join(dict.fromkeys(filter(None, texts))))


def tax_rows(invoice: Invoice) -> list[RowValues]:
    """Returns a row for each tax rate, or one without amounts if the totals are unknown."""
    found = tax_breakdown(invoice)
    parts = found.items() if found else [(TaxTreatment(), (None, None))]
    return [
        {
            "number": number,
            **treatment._asdict(),
            "rate": None if treatment.rate is None else f"{treatment.rate:f}",
            **amount_columns({"net": net, "tax": tax}),
        }
        for number, (treatment, (net, tax)) in enumerate(parts)
    ]


def movement_rows(invoice: Invoice, adapter: Adapter) -> list[RowValues]:
    zone = adapter.account.timezone
    found = [
        Movement(one.kind, one.amount, one.own_day, one.customer_id, one.whole_payment_id)
        for one in ledger_entries(invoice, adapter.movements(invoice), adapter.unsupported, zone)
        if one.in_activity and one.kind is not MovementKind.CHARGED_BACK
    ]
    if invoice.kind is not InvoiceKind.CORRECTION:
        return [movement_row(item, zone) for item in found]
    return [movement_row(item, zone) | {"amends": invoice.correction_of or ""} for item in found]


def movement_row(movement: Movement, zone: tzinfo) -> RowValues:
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


def derive_unattached(
    connection: Connection, copy: Copy, kind: str, keys: Collection[str] | None = None
) -> bool:
    """Derives the rows that belong to no invoice, and tells whether any may have changed."""
    adapter, zone = copy.adapter, copy.adapter.account.timezone
    replace_unattached_corrections(connection, copy, kind, keys)
    movements_in = adapter.relations[kind].unattached_movements
    if movements_in is None or keys == set():
        return False
    old = delete(movements).where(copy.owns(movements), movements.c.related_kind == kind)
    query = select(related.c.key, related.c.body).where(copy.owns(related, kind))
    if keys is not None:
        old = old.where(movements.c.related_key.in_(keys))
        query = query.where(related.c.key.in_(keys))
    had_any = connection.execute(old).rowcount > 0
    rows = [
        {
            "copy_id": copy.id,
            "related_kind": kind,
            "related_key": key,
            **movement_row(movement, zone),
            "amends": movement.invoice_id,
        }
        for key, body in connection.execute(query)
        for movement in movements_in(key, decompress_record(adapter, body))
    ]
    if rows:
        connection.execute(insert(movements), rows)
    return had_any or bool(rows)


def replace_rows(
    transaction: CopyTransaction, found: Mapping[int, Invoice], is_fresh: bool
) -> None:
    """Replaces these invoices' rows. `is_fresh` says that they were just read."""
    copy, before = transaction.copy, _stored_rows(transaction, found)
    new_invoices, new_texts, new_movements, new_taxes = {}, {}, [], []
    for entry_id, invoice in found.items():
        ids: RowValues = {"entry_id": entry_id, "copy_id": copy.id}
        new_invoices[entry_id] = ids | invoice_row(invoice) | {"version": transaction.version}
        new_texts[entry_id] = ids | text_row(invoice)
        new_movements += [ids | row for row in movement_rows(invoice, copy.adapter)]
        new_taxes += [{"entry_id": entry_id} | row for row in tax_rows(invoice)]
    with updating_customers(transaction, found, is_fresh):
        payments = _delete_rows(transaction, before)
        transaction.insert(invoices, list(new_invoices.values()))
        # In one statement and in order, since SQLite writes a piece of its index at each break.
        in_order = [new_texts[entry_id] for entry_id in sorted(new_texts)]
        transaction.connection.execute(insert(texts).returning(texts.c.entry_id), in_order)
    transaction.insert(movements, new_movements)
    transaction.insert(taxes, new_taxes)
    insert_record_rows(transaction, found)
    _mark_contested(transaction, payments | {row["whole_payment_id"] for row in new_movements})
    _record_removals(transaction, before, new_invoices)


def remove_rows(transaction: CopyTransaction, entry_ids: Collection[int]) -> None:
    before = _stored_rows(transaction, entry_ids)
    with updating_customers(transaction, entry_ids):
        _mark_contested(transaction, _delete_rows(transaction, before))
    _record_removals(transaction, before, {})


def _stored_rows(transaction: CopyTransaction, entry_ids: Collection[int]) -> dict[int, Row[Any]]:
    columns = (invoices.c.entry_id, invoices.c.customer_id, invoices.c.shown_from)
    query = select(*columns, entries.c.native_id).join_from(invoices, entries)
    rows = transaction.connection.execute(query.where(invoices.c.entry_id.in_(entry_ids)))
    return {row.entry_id: row for row in rows}


def _delete_rows(transaction: CopyTransaction, entry_ids: Collection[int]) -> set[str | None]:
    """Deletes the invoices' rows, and returns the ids of the whole payments they claimed."""
    if not entry_ids:
        return set()
    for table in (invoices, texts, taxes, *RECORD_TABLES):
        transaction.delete(table, table.c.entry_id.in_(entry_ids))
    gone = delete(movements).where(movements.c.entry_id.in_(entry_ids))
    return set(transaction.connection.scalars(gone.returning(movements.c.whole_payment_id)))


def _mark_contested(transaction: CopyTransaction, payment_ids: set[str | None]) -> None:
    """Marks the payments that two invoices each claim whole, which count for neither."""
    if named := payment_ids - {None}:
        ours, rivals = movements.c, movements.alias("rivals").c
        is_same = (rivals.copy_id == ours.copy_id, rivals.whole_payment_id == ours.whole_payment_id)
        is_contested = select(func.count()).where(*is_same).scalar_subquery() > 1
        is_named = transaction.copy.owns(movements) & ours.whole_payment_id.in_(named)
        is_wrong = ours.is_contested != is_contested
        transaction.update(movements, is_named, is_wrong, is_contested=is_contested)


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
