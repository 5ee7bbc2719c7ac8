"""Sums of invoices by copy, with their owners, so that access can be checked on the way out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import Column, ColumnElement, Select, literal_column

from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.scopes import Scope, in_scopes
from gateway.mirror.storage.amounts import AmountColumns, SumRow, TopGroups, sum_amounts
from gateway.mirror.storage.tables import BY_MONTH, invoices
from gateway.model import filter_fields
from gateway.model.records import Ownership
from gateway.model.reports import Periods

T = TypeVar("T")


class OwnedSum(NamedTuple, Generic[T]):
    """A sum over invoices that all have the same owner. For staff, no owner is named."""

    ownership: Ownership | None
    value: T


def visible_sums(sums: Iterable[OwnedSum[T]], may_see: Callable[[Ownership], bool]) -> list[T]:
    return [value for ownership, value in sums if ownership is None or may_see(ownership)]


def sum_invoices(
    transaction: ReadTransaction,
    scopes: Sequence[Scope],
    keys: Select[Any],
    amounts: AmountColumns,
    convert: Callable[[Scope, SumRow], T],
    top: TopGroups | None = None,
) -> Iterator[OwnedSum[T]]:
    """Adds up the amounts of scopes that share a filter, by copy and by what `keys` selects.

    Each key slows a sum down. The direction is not a key, since it is one for a whole copy.
    """
    by_id, width = {scope.copy.id: scope for scope in scopes}, len(keys.selected_columns)
    query = keys.add_columns(invoices.c.copy_id).where(in_scopes(transaction.connection, scopes))
    if _is_scan_faster(transaction, scopes, keys):  # A range of ids keeps SQLite off the indexes.
        query = query.where(invoices.c.entry_id.between(0, 2**63 - 1))
    if is_for_customer := not transaction.request.is_staff:
        query = query.add_columns(invoices.c.customer_id.label("owner"), invoices.c.shown_from)
    for row in sum_amounts(transaction.connection, query, amounts, top):
        scope, ownership = by_id[row.key[width]], None
        if is_for_customer:
            ownership = Ownership(scope.source, row.key[-2], filter_fields.to_day(row.key[-1]))
        yield OwnedSum(ownership, convert(scope, row))


def _is_scan_faster(
    transaction: ReadTransaction, scopes: Sequence[Scope], keys: Select[Any]
) -> bool:
    """It stays because SQLite takes twice as long to sum most of a table through an index."""
    conditions, statuses = scopes[0].filter.conditions, transaction.statuses
    is_covered_by_index = set(keys.selected_columns.keys()) == {"issue_month", "currency"} and all(
        condition.field.name in BY_MONTH for condition in conditions
    )
    size = sum(statuses[scope.copy.id].invoice_count for scope in scopes)
    return (
        transaction.connection.dialect.name == "sqlite"
        and not is_covered_by_index
        and scopes[0].filter.customers is None
        and not scopes[0].has_text_filter
        and 3 * size > sum(status.invoice_count for status in statuses.values())
    )


def period_start(month: Column[int], periods: Periods) -> list[ColumnElement[Any]]:
    """Selects the first month of the shortest period that is grouped by, if there is one."""
    if periods.months in (None, 1):
        return [month] if periods.months else []
    return [(month - month % literal_column(str(periods.months))).label("period")]
