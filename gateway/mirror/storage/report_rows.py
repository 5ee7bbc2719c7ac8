"""Derives the rows that reports read: movements, taxes and open spans, and their daily sums."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

from sqlalchemy import (
    BindParameter,
    Column,
    ColumnElement,
    Connection,
    Exists,
    Table,
    bindparam,
    case,
    delete,
    exists,
    func,
    insert,
    select,
    union,
    update,
)

from gateway.infra.concurrency import batched
from gateway.mirror.storage.amounts import amount_columns
from gateway.mirror.storage.copies import Copy, CopyTransaction
from gateway.mirror.storage.daily_sums import (
    ADD,
    SUBTRACT,
    apply_invoices,
    apply_movements,
    is_counted,
)
from gateway.mirror.storage.responses import decompress_record
from gateway.mirror.storage.tables import (
    entries,
    invoices,
    links,
    movements,
    open_spans,
    related,
    taxes,
)
from gateway.model import balances
from gateway.model.enums import InvoiceKind, InvoiceStatus
from gateway.model.filter_fields import CURRENCY, CUSTOMER_ID, DUE_DAY, NEVER, OVERDUE_FROM
from gateway.model.folding import MAX_KEY_LENGTH, fold_case
from gateway.model.ledger import LedgerEntry, ledger_entries, unattached_entry
from gateway.model.records import BillingDetails, Invoice, Link
from gateway.model.reports import month_number
from gateway.model.taxes import TaxBreakdown, TaxTreatment, tax_breakdown
from gateway.plugin.adapter import Adapter

RowValues = dict[str, Any]

ANY_CURRENCY = ""
_IDS_PER_STATEMENT = 500
_SPAN_LEVELS = NEVER.bit_length() + 1


@contextmanager
def updating_report_rows(
    transaction: CopyTransaction, stored_ids: Collection[int], found: Mapping[int, Invoice]
) -> Iterator[None]:
    """Follows a block that deletes the invoices with `stored_ids`, and writes those in `found`."""
    connection, copy = transaction.connection, transaction.copy
    apply_invoices(connection, copy.id, stored_ids, SUBTRACT)
    payment_ids = _delete_rows(transaction, stored_ids)
    yield
    rows: dict[Table, list[RowValues]] = {movements: [], taxes: [], open_spans: []}
    for entry_id, invoice in found.items():
        for table, row in _rows_of(invoice, copy):
            rows[table].append(row | {"entry_id": entry_id})
    for table, values in rows.items():
        transaction.insert(table, values)
    apply_invoices(connection, copy.id, found, ADD)
    payment_ids.update(row["whole_payment_id"] for row in rows[movements])
    _CONTESTED_BY_PAYMENT_IDS.refresh(connection, copy, payment_ids - {None})
    if _may_amend(copy.adapter):
        _COUNTED_BY_ENTRY_IDS.refresh(connection, copy, {*stored_ids, *found})


def _delete_rows(transaction: CopyTransaction, entry_ids: Collection[int]) -> set[str | None]:
    """Deletes the invoices' rows, and returns the ids of the whole payments they claimed."""
    if not entry_ids:
        return set()
    for table in (taxes, open_spans):
        transaction.delete(table, table.c.entry_id.in_(entry_ids))
    gone = delete(movements).where(movements.c.entry_id.in_(entry_ids))
    return set(transaction.connection.scalars(gone.returning(movements.c.whole_payment_id)))


# The rows of one invoice


def _rows_of(invoice: Invoice, copy: Copy) -> Iterator[tuple[Table, RowValues]]:
    adapter = copy.adapter
    zone = adapter.account.timezone
    ledger = ledger_entries(invoice, adapter.movements(invoice), adapter.unsupported, zone)
    is_correction = invoice.kind is InvoiceKind.CORRECTION
    counts_by_itself = not is_correction and invoice.status is InvoiceStatus.ISSUED
    of_invoice = {
        "copy_id": copy.id,
        "amends": (invoice.correction_of or "") if is_correction else None,
        "counted_currency": invoice.total.currency if counts_by_itself else None,
    }
    for number, entry in enumerate(ledger):
        row = _movement_row(entry, invoice.native_id, number, invoice.customer_id)
        yield movements, row | of_invoice
    for row in _tax_rows(invoice, ledger):
        yield taxes, row
    for span in balances.open_spans(ledger, invoice.amount_due):
        yield open_spans, _span_row(span, invoice) | {"copy_id": copy.id}


def _movement_row(entry: LedgerEntry, origin: str, number: int, owner_id: str | None) -> RowValues:
    """`origin` names the invoice or the related record that it is derived from."""
    first_day, last_day = balances.window_of(entry)
    payment, correction = entry.transaction, entry.correction
    return {
        "key": entry.key,
        "number": number,
        "sort_key": f"{origin} {number:05}" if entry.in_balance else None,
        "owner_id": owner_id,
        "customer_id": entry.customer_id,
        "transaction_id": payment and payment.id,
        "correction_id": correction and correction.id,
        "document_id": correction and correction.document_id,
        "whole_payment_id": entry.whole_payment_id,
        "is_contested": False,
        "is_activity": entry.in_activity,
        "changes_balance": balances.changes_balance(entry),
        "kind": entry.kind.value,
        "day": entry.own_day and entry.own_day.toordinal(),
        "month": month_number(entry.own_day),
        "first_day": first_day,
        "first_month": _month_of(first_day),
        "last_day": last_day,
        "last_month": _month_of(last_day),
        "currency": entry.amount and entry.amount.currency,
        **amount_columns({"amount": entry.amount, "balance_change": entry.balance_change}),
    }


def _month_of(day: int) -> int | None:
    return None if day == NEVER else month_number(date.fromordinal(day))


def _tax_rows(invoice: Invoice, ledger: Sequence[LedgerEntry]) -> list[RowValues]:
    """Returns a row for each rate of the invoice and of its credits, where their tax is known.

    An invoice whose own tax is unknown has one row without amounts.
    """
    breakdowns: dict[int | None, TaxBreakdown | None] = {None: tax_breakdown(invoice)}
    breakdowns |= {number: entry.taxes for number, entry in enumerate(ledger) if entry.taxes}
    country = _country_of(invoice)
    rows = [
        {
            "credit_number": credit_number,
            "country": country,
            **treatment._asdict(),
            "rate": None if treatment.rate is None else f"{treatment.rate:f}",
            **amount_columns({"net": net, "tax": tax}),
        }
        for credit_number, found in breakdowns.items()
        for treatment, (net, tax) in (found.items() if found else [(TaxTreatment(), (None, None))])
    ]
    return [row | {"number": number} for number, row in enumerate(rows)]


def _country_of(invoice: Invoice) -> str | None:
    billed = invoice.bill_to
    if type(billed) is Link:
        return None
    country = billed.address.country if type(billed) is BillingDetails and billed.address else None
    return fold_case((country or "").strip()).upper()[:MAX_KEY_LENGTH]


def _span_row(span: balances.OpenSpan, invoice: Invoice) -> RowValues:
    is_invoice = invoice.kind is InvoiceKind.INVOICE
    return {
        **{
            field.name: field.of(invoice)
            for field in (CURRENCY, CUSTOMER_ID, DUE_DAY, OVERDUE_FROM)
        },
        "is_counted": is_invoice and invoice.status in balances.BALANCE_STATUSES,
        "first_day": span.first_day,
        "last_day": span.last_day,
        "bin": span_bin(span.first_day, span.last_day),
        "is_dated": span.is_dated,
        **amount_columns({"amount_due": span.amount_due}),
    }


def span_bin(first_day: int, last_day: int) -> int:
    """Bins a span of under 2^n days by n, and by the block of 2^n days in which it begins.

    It can then hold only days of that block and the next. An index on its first or its last day
    would find all the earlier or all the later spans too.
    """
    level = (last_day - first_day).bit_length()
    return (first_day >> level) * _SPAN_LEVELS + level


def span_bins(day: int) -> list[int]:
    """Lists the bins of all the spans that hold the day."""
    levels = range(_SPAN_LEVELS)
    return [((day >> level) - back) * _SPAN_LEVELS + level for level in levels for back in (0, 1)]


# Movements that belong to no invoice


def related_origin(kind: str, key: str, record_id: str) -> str:
    """Names a related record in the sort keys of its movements."""
    return f" {kind} {key} {record_id}"


def origin_in(sort_key: str) -> str:
    return sort_key.rpartition(" ")[0]


def replace_unattached_movements(
    connection: Connection, copy: Copy, kind: str, keys: Collection[str] | None
) -> bool:
    """Derives the movements that belong to no invoice, and tells whether any may have changed."""
    adapter, zone = copy.adapter, copy.adapter.account.timezone
    movements_in = adapter.relations[kind].unattached_movements
    if movements_in is None or keys == set():
        return False
    is_derived_here = copy.owns(movements) & (movements.c.related_kind == kind)
    query = select(related.c.key, related.c.record_id, related.c.body)
    query = query.where(copy.owns(related, kind))
    if keys is not None:
        is_derived_here &= movements.c.related_key.in_(keys)
        query = query.where(related.c.key.in_(keys))
    old_ids = list(connection.scalars(select(movements.c.id).where(is_derived_here)))
    for batch in batched(old_ids, _IDS_PER_STATEMENT):
        apply_movements(connection, copy.id, batch, SUBTRACT)
        connection.execute(delete(movements).where(movements.c.id.in_(batch)))
    rows = []
    for key, record_id, body in connection.execute(query):
        origin = related_origin(kind, key, record_id)
        for number, movement in enumerate(movements_in(key, decompress_record(adapter, body))):
            entry = unattached_entry(movement, (origin, number), zone)
            row = _movement_row(entry, origin, number, movement.customer_id)
            where = {"copy_id": copy.id, "related_kind": kind, "related_key": key}
            rows.append(row | where | {"amends": movement.invoice_id})
    if rows:
        new_ids = connection.scalars(insert(movements).returning(movements.c.id), rows).all()
        _COUNTED_BY_MOVEMENT_IDS.refresh(connection, copy, new_ids)
    return bool(old_ids or rows)


# What a movement's row says of other invoices


def amended_invoice_is_in(table: Table) -> Exists:
    """Tests whether the invoice that a movement amends has a row in the table."""
    return exists().where(*_is_of_amended_invoice(table)).correlate(movements)


def _is_of_amended_invoice(table: Table) -> Iterator[ColumnElement[bool]]:
    yield entries.c.copy_id == movements.c.copy_id
    yield entries.c.native_id == movements.c.amends
    yield table.c.entry_id == entries.c.id


IS_SHOWN_BY_ITS_INVOICE = amended_invoice_is_in(links).where(
    links.c.kind == movements.c.related_kind, links.c.key == movements.c.related_key
)
"""The invoice that a related record names links to it, and so has its movement already."""

IN_FORCE = frozenset({InvoiceStatus.ISSUED, InvoiceStatus.UNKNOWN})
"""A correcting invoice of these statuses counts, or may."""


def _counted_currency() -> ColumnElement[str]:
    """Does for the filter without conditions what `queries.sums` does for any other."""
    of_original = select(invoices.c.currency).where(*_is_of_amended_invoice(invoices), is_counted())
    own = select(invoices.c.currency).where(
        invoices.c.entry_id == movements.c.entry_id,
        invoices.c.status.in_(sorted(status.name for status in IN_FORCE)),
    )
    original, correction = (q.correlate(movements).scalar_subquery() for q in (of_original, own))
    is_unattached = movements.c.entry_id.is_(None)
    return case(
        (IS_SHOWN_BY_ITS_INVOICE | (~is_unattached & correction.is_(None)), None),
        (amended_invoice_is_in(invoices), original),
        (is_unattached, func.coalesce(movements.c.currency, ANY_CURRENCY)),
        else_=correction,
    )


def _is_contested() -> ColumnElement[bool]:
    """A payment that two invoices each claim whole counts for neither."""
    ours, rivals = movements.c, movements.alias("rivals").c
    is_same = (rivals.copy_id == ours.copy_id, rivals.whole_payment_id == ours.whole_payment_id)
    return select(func.count()).where(*is_same).scalar_subquery() > 1


class _DependentColumn:
    """Keeps a column of `movements` right whose value depends on other invoices' rows."""

    def __init__(
        self, column: Column[Any], value: ColumnElement[Any], where: ColumnElement[bool]
    ) -> None:
        self._wrong_ids = select(movements.c.id).where(where, column.is_distinct_from(value))
        self._update = update(movements).where(movements.c.id.in_(_IDS)).values({column: value})

    def refresh(self, connection: Connection, copy: Copy, ids: Collection[object]) -> None:
        """Sets it where it is wrong among the rows that `ids` pick, and follows with the sums."""
        for batch in batched(list(ids), _IDS_PER_STATEMENT):
            wrong_ids = connection.scalars(self._wrong_ids, {"copy": copy.id, "ids": batch})
            for wrong in batched(list(wrong_ids), _IDS_PER_STATEMENT):
                apply_movements(connection, copy.id, wrong, SUBTRACT)
                connection.execute(self._update, {"ids": wrong})
                apply_movements(connection, copy.id, wrong, ADD)


_IDS: BindParameter[Any] = bindparam("ids", expanding=True)
_IS_IN_COPY = movements.c.copy_id == bindparam("copy")


def _amends_or_is_of_entries() -> ColumnElement[bool]:
    native_ids = select(entries.c.native_id).where(entries.c.id.in_(_IDS)).correlate(None)
    ids = select(movements.c.id).correlate(None)
    amending = ids.where(_IS_IN_COPY, movements.c.amends.in_(native_ids))
    own = ids.where(movements.c.entry_id.in_(_IDS), movements.c.amends.is_not(None))
    return movements.c.id.in_(union(amending, own))


_CONTESTED_BY_PAYMENT_IDS = _DependentColumn(
    movements.c.is_contested, _is_contested(), _IS_IN_COPY & movements.c.whole_payment_id.in_(_IDS)
)
_COUNTED_BY_ENTRY_IDS = _DependentColumn(
    movements.c.counted_currency, _counted_currency(), _amends_or_is_of_entries()
)
_COUNTED_BY_MOVEMENT_IDS = _DependentColumn(
    movements.c.counted_currency, _counted_currency(), movements.c.id.in_(_IDS)
)


def _may_amend(adapter: Adapter) -> bool:
    """Tells whether the provider has movements that count for another invoice than their own."""
    has_unattached = any(relation.unattached_movements for relation in adapter.relations.values())
    return has_unattached or InvoiceKind.CORRECTION in adapter.kinds
