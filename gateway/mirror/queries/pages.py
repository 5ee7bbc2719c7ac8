"""Invoices in any order, and how many there are."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from sqlalchemy import Column, Select, select

from gateway.mirror.queries.conditions import Scope, Where
from gateway.mirror.queries.keyset import Joining, Key, Keyset, Range
from gateway.mirror.queries.matching import alike
from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.snapshots import (
    STORED,
    Stored,
    decode_summaries,
    fit_in_summary,
    select_summaries,
    stored_of,
)
from gateway.mirror.storage.database import allow_generic_plans
from gateway.mirror.storage.reuse import cached_statement
from gateway.mirror.storage.tables import invoices
from gateway.model.enums import InvoiceOrderField, SortDirection
from gateway.model.pages import SortOrder
from gateway.model.records import Parts
from gateway.sources.source import Snapshot

_COLUMNS: dict[InvoiceOrderField, tuple[Column[Any], int | str]] = {
    InvoiceOrderField.DUE_DATE: (invoices.c.due_date_key, 0),
    InvoiceOrderField.TOTAL: (invoices.c.total_key, ""),
    InvoiceOrderField.AMOUNT_DUE: (invoices.c.amount_due_key, ""),
    InvoiceOrderField.NUMBER: (invoices.c.number_key, ""),
    InvoiceOrderField.CUSTOMER_NAME: (invoices.c.name_key, ""),
}


def _keyset(order: SortOrder) -> Keyset:
    is_ascending = order.direction is SortDirection.ASC
    if order.field is InvoiceOrderField.ISSUE_DATE:  # A newer invoice has a lower position.
        return Keyset(invoices.c.position, 0, invoices.c.entry_id, not is_ascending, True)
    return Keyset(*_COLUMNS[order.field], invoices.c.entry_id, is_ascending)


def invoices_in(
    transaction: ReadTransaction, order: SortOrder, within: Range
) -> list[tuple[Key, Stored]]:
    return [(key, Stored(*row)) for key, row in _rows(transaction, order, within, stored_of)]


def page_in(
    transaction: ReadTransaction, order: SortOrder, within: Range, parts: Parts
) -> tuple[list[tuple[Key, Stored]], dict[int, Snapshot]]:
    """With those of the invoices that the same statement can bring, by their entries' ids."""
    if not fit_in_summary(parts):
        return invoices_in(transaction, order, within), {}
    rows = _rows(transaction, order, within, select_summaries)
    snapshots = decode_summaries([row for _, row in rows], transaction.copies)
    return [(key, Stored(*row[: len(STORED)])) for key, row in rows], snapshots


def _rows(
    transaction: ReadTransaction, order: SortOrder, within: Range, joining: Joining
) -> list[tuple[Key, Sequence[Any]]]:
    if not any(map(_is_filtered, transaction.scopes)):  # Planning would take longer than reading.
        allow_generic_plans(transaction.connection)
    queries = {
        scope.source: _stored_where(transaction.matcher.matches(scope, stops_early=True))
        if scope.wanted.needs_mirror_for
        else _stored_in(scope)
        for scope in transaction.scopes
        if not transaction.matcher.finds_nothing(scope)
    }
    return _keyset(order).rows(transaction.connection, queries, within, joining)


def _is_filtered(scope: Scope) -> bool:
    return bool(scope.wanted.conditions or scope.wanted.needs_mirror_for)


@cached_statement
def _stored_where(matches: Where) -> Select[Any]:
    return select(*STORED).where(matches)


@lru_cache(maxsize=4096)  # `cached_statement` has no room for one from each of a thousand sources.
def _stored_in(scope: Scope) -> Select[Any]:
    """For a scope without a search."""
    return select(*STORED).where(*scope.conditions(), invoices.c.copy_id == scope.copy.id)


def count_of(transaction: ReadTransaction) -> int:
    filtered = list(filter(_is_filtered, transaction.scopes))
    whole = [transaction.status(s).invoice_count for s in transaction.scopes if not _is_filtered(s)]

    def counts() -> list[int]:
        return [transaction.matcher.count(scopes) for scopes in alike(filtered)]

    return sum(whole) + sum(transaction.remembered("count", counts))
