"""What totals and reports have in common: sums by copy, and a second look at who may see them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import Column, ColumnElement, Select, literal_column

from gateway.mirror.queries.conditions import Scope, Where
from gateway.mirror.queries.id_ranges import id_ranges, in_a_range
from gateway.mirror.queries.matching import Batch
from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.storage.amounts import Amounts, Largest, Summed, summed
from gateway.mirror.storage.reuse import cached_statement
from gateway.mirror.storage.tables import BY_MONTH, invoices
from gateway.model import filter_fields
from gateway.model.records import Ownership
from gateway.model.reports import Periods

T = TypeVar("T")
MaySee = Callable[[Ownership], bool]


class Addressed(NamedTuple, Generic[T]):
    """A sum over invoices that all have one addressee. For staff, none is named."""

    ownership: Ownership | None
    value: T


def visible(rows: Iterable[Addressed[T]], may_see: MaySee) -> list[T]:
    return [value for ownership, value in rows if ownership is None or may_see(ownership)]


def invoice_sums(
    transaction: ReadTransaction,
    scopes: Sequence[Scope],
    keys: Select[Any],
    amounts: Amounts,
    read: Callable[[Scope, Summed], T],
    batches: Iterable[Batch] | None = None,
    largest: Largest | None = None,
) -> Iterator[tuple[Scope, Addressed[T]]]:
    """By what `keys` selects, over the invoices that match, or else those of `batches`.

    Each key slows a sum down, so the direction is none: a copy's invoices all have its adapter's.
    """
    by_id, width = {scope.copy.id: scope for scope in scopes}, len(keys.selected_columns)
    is_in_index, is_for_customer = _is_in_index(keys, scopes), not transaction.is_for_staff
    copy_id = invoices.c.copy_id if is_in_index else transaction.matcher.copy_id
    has_few_groups = "customer_id" not in keys.selected_columns
    for batch in transaction.matcher.batches(scopes) if batches is None else batches:
        is_by_id = batch.is_table_scan and not is_in_index
        matches = in_a_range(batch.matches) if is_by_id else batch.matches
        parts = id_ranges(transaction.connection) if is_by_id and has_few_groups else ()
        query = _by_copy(keys, copy_id, matches, is_for_customer)
        for row in summed(transaction.connection, query, amounts, largest, parts):
            scope, ownership = by_id[row.key[width]], None
            if is_for_customer:
                ownership = Ownership(scope.source, row.key[-2], filter_fields.to_day(row.key[-1]))
            yield scope, Addressed(ownership, read(scope, row))


@cached_statement
def _by_copy(
    keys: Select[Any], copy_id: ColumnElement[int], matches: Where, by_addressee: bool
) -> Select[Any]:
    query = keys.add_columns(copy_id.label("own_copy")).where(matches)
    ownership = (invoices.c.customer_id.label("addressee"), invoices.c.shown_from)
    return query.add_columns(*ownership) if by_addressee else query


def _is_in_index(keys: Select[Any], scopes: Sequence[Scope]) -> bool:
    """Whether `BY_MONTH` has all that the sum reads, so that nothing needs sorting."""
    tested = {one.field.name for scope in scopes for one in scope.wanted.conditions}
    return (
        set(keys.selected_columns.keys()) == {"issue_month", "currency"}
        and tested.issubset(BY_MONTH)
        and not any(scope.wanted.needs_mirror_for for scope in scopes)
    )


def period_start(month: Column[int], periods: Periods) -> list[ColumnElement[Any]]:
    """The first month of the shortest period that is grouped by, if any is."""
    if periods.months in (None, 1):
        return [month] if periods.months else []
    return [(month - month % literal_column(str(periods.months))).label("period")]
