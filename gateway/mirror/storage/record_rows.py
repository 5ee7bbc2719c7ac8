"""Derives the rows by which transactions, orders and corrections are listed, and references found.

A row has what a list filters and sorts by. The record itself is read from its invoice.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date, datetime
from typing import Any

from sqlalchemy import Connection, Table, select

from gateway.mirror.storage.copies import Copy, CopyTransaction
from gateway.mirror.storage.responses import decompress_record
from gateway.mirror.storage.tables import corrections, orders, references, related, transactions
from gateway.model.enums import CorrectionKind, InvoiceKind
from gateway.model.folding import MAX_KEY_LENGTH, fold_for_search, total_reference
from gateway.model.movements import MovementKind
from gateway.model.pages import MIN_RANK, rank, rank_at
from gateway.model.records import BillingDetails, Correction, Invoice, Order, Part, Transaction
from gateway.plugin.adapter import Adapter
from gateway.plugin.fields import Fields
from gateway.plugin.listing import Relation

RowValues = dict[str, Any]

GRAPH_ROWS_VERSION = 2
"""The mirror has had these rows since this `DERIVATION_VERSION`."""

RECORD_TABLES = (transactions, orders, corrections, references)
_BLANK_ROWS: dict[Table, RowValues] = {
    table: {c.name: None if c.nullable else c.type.python_type() for c in table.c if c.name != "id"}
    for table in RECORD_TABLES
}
"""All rows of one INSERT must name the same columns."""


def insert_record_rows(transaction: CopyTransaction, found: Mapping[int, Invoice]) -> None:
    """Inserts the rows of these invoices, which are given by their entry ids."""
    copy, rows = transaction.copy, {table: list[RowValues]() for table in RECORD_TABLES}
    for entry_id, invoice in found.items():
        for table, row in _rows_of(invoice, copy.adapter):
            rows[table].append(
                _BLANK_ROWS[table] | row | {"copy_id": copy.id, "entry_id": entry_id}
            )
    for table, own in rows.items():
        transaction.insert(table, own)


def replace_unattached_corrections(
    connection: Connection, copy: Copy, kind: str, keys: Collection[str] | None
) -> None:
    """Derives the corrections in the related records of these keys, or of all keys."""
    adapter, relation = copy.adapter, copy.adapter.relations[kind]
    if relation.unattached_movements is None:
        return
    old = corrections.delete().where(copy.owns(corrections), corrections.c.related_kind == kind)
    query = select(related.c.key, related.c.record_id, related.c.body)
    if keys is not None:
        old = old.where(corrections.c.related_key.in_(keys))
        query = query.where(related.c.key.in_(keys))
    connection.execute(old)
    shared = _BLANK_ROWS[corrections] | {"copy_id": copy.id, "related_kind": kind}
    rows = [
        shared | row | {"related_key": key, "related_id": record_id}
        for key, record_id, body in connection.execute(query.where(copy.owns(related, kind)))
        for row in _unattached_rows(adapter, relation, key, decompress_record(adapter, body))
    ]
    if rows:
        connection.execute(corrections.insert(), rows)


def _rows_of(invoice: Invoice, adapter: Adapter) -> Iterator[tuple[Table, RowValues]]:
    """Yields each row with its table. A list that could not be read gets one without a record."""
    owner = {"customer_id": invoice.customer_id}
    for table, part, to_row in (
        (transactions, Part.TRANSACTIONS, _transaction_row),
        (corrections, Part.CORRECTIONS, _correction_row),
    ):
        records = getattr(invoice, part)
        if isinstance(records, Sequence):
            for number, record in enumerate(records):
                yield table, owner | to_row(record, number, adapter)
        elif part not in adapter.unsupported:
            yield table, owner | {"is_unread": True}
    if order := invoice.order:
        yield orders, owner | _order_row(order, invoice)
    if invoice.kind is InvoiceKind.CORRECTION:
        row = _correction_row(invoice.as_correction(), 0, adapter)
        yield corrections, owner | row | {"is_standalone": True, "document_id": None}
    for value, is_staff_only in _references(invoice).items():
        yield references, {"value": value, "is_staff_only": is_staff_only}


def unattached_corrections(
    adapter: Adapter, relation: Relation, key: str, record: Fields
) -> list[Correction]:
    """Returns the corrections in a related record, of which no invoice need know."""
    if relation.unattached_corrections:
        return list(relation.unattached_corrections(key, record))
    movements = relation.unattached_movements(key, record) if relation.unattached_movements else ()
    return [
        Correction(
            adapter.source,
            credit.invoice_id or "",
            record.id("id") if credit.amount or credit.at or credit.invoice_id else None,
            CorrectionKind.CREDIT_NOTE,
            issued_on=credit.day_in(adapter.account.timezone),
            credited_amount=credit.amount,
            customer_id=credit.customer_id,
        )
        for credit in movements
        if credit.kind is MovementKind.CREDITED
    ]


def _unattached_rows(
    adapter: Adapter, relation: Relation, key: str, record: Fields
) -> Iterator[RowValues]:
    """One that names an invoice which does not list it is in doubt, and so is no customer's."""
    for number, correction in enumerate(unattached_corrections(adapter, relation, key, record)):
        amount = correction.credited_amount
        yield _correction_row(correction, number, adapter) | {
            "customer_id": None if correction.invoice_id else correction.customer_id,
            "currency": amount.currency if amount else None,
            "is_standalone": True,
            "is_unread": correction.native_id is None,
        }


def _transaction_row(transaction: Transaction, number: int, adapter: Adapter) -> RowValues:
    day = transaction.day_in(adapter.account.timezone)
    return _row(transaction, number, _position(day, transaction.paid_at)) | {
        "status": transaction.status.name,
        "is_refund": transaction.gives_money_back,
    }


def _correction_row(correction: Correction, number: int, adapter: Adapter) -> RowValues:
    day = correction.day_in(adapter.account.timezone)
    return _row(correction, number, _position(day, correction.issued_at)) | {
        "kind": correction.kind.name,
        "issued_to": correction.customer_id,
        "document_id": correction.document_id,
    }


def _order_row(order: Order, invoice: Invoice) -> RowValues:
    return _row(order, 0, -(rank(invoice) or MIN_RANK)) | {
        "tie_breaker": _digest(invoice.id),
        "status": order.status.name if order.status else None,
    }


def _row(record: Transaction | Order | Correction, number: int, position: int) -> RowValues:
    return {
        "position": position,
        "tie_breaker": _digest(f"{record.id} {number}"),
        "native_id": record.native_id,
        "number": number,
    }


def _position(day: date | None, moment: datetime | None) -> int:
    return -(rank_at(day, moment) if day else MIN_RANK)


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest())


def _references(invoice: Invoice) -> dict[str, bool]:
    """Maps each word that finds the invoice, if it is given whole, to whether only staff may."""
    public: list[str | None] = [
        invoice.native_id,
        invoice.order.native_id if invoice.order else None,
    ]
    if isinstance(invoice.bill_to, BillingDetails):
        public.append(invoice.bill_to.tax_id)
    for payment in invoice.transactions if isinstance(invoice.transactions, Sequence) else ():
        public += [payment.native_id, payment.processor_reference]
    private: list[str | None] = []
    for correction in invoice.corrections if isinstance(invoice.corrections, Sequence) else ():
        # A correcting invoice may be another customer's, and its own customer finds it by itself.
        is_own = (
            correction.customer_id in (None, invoice.customer_id) and not correction.document_id
        )
        (public if is_own else private).extend([correction.native_id, correction.number])
    found = dict.fromkeys(_words(private), True) | dict.fromkeys(_words(public), False)
    return found | {total_reference(invoice.total.amount): False}


def _words(values: list[str | None]) -> Iterator[str]:
    """A value with spaces, as a tax id often has, is found both as it is written and without."""
    for value in filter(None, values):
        words = fold_for_search(value).split()
        yield from (word for word in (*words, "".join(words)) if 0 < len(word) <= MAX_KEY_LENGTH)
