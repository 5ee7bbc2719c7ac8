"""Sums of invoices and movements, with their owners, so that access is checked on the way out."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import Column, ColumnElement, Select, Text, and_, exists, func, literal_column

from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.scopes import (
    Scope,
    Where,
    group_by_filter,
    in_scopes,
    select_customers_with_email,
)
from gateway.mirror.storage.amounts import (
    AmountColumns,
    SumRow,
    TopGroups,
    sum_amounts,
    sum_stored_sums,
)
from gateway.mirror.storage.daily_sums import SINCE_VERSION, Columns, Series
from gateway.mirror.storage.report_rows import (
    ANY_CURRENCY,
    IN_FORCE,
    IS_SHOWN_BY_ITS_INVOICE,
    amended_invoice_is_in,
)
from gateway.mirror.storage.tables import (
    BY_MONTH,
    daily_sums,
    entries,
    invoices,
    is_true,
    movements,
)
from gateway.model import filter_fields
from gateway.model.enums import InvoiceKind, InvoiceStatus
from gateway.model.errors import UndecidedFigures, pluralize
from gateway.model.filters import Filter, InvoiceQuery
from gateway.model.folding import fold_email
from gateway.model.records import Ownership
from gateway.sources.list_requests import ListRequest

T = TypeVar("T")

COUNTS_ON_LAST_DAY = "Each counts on the last day on which it may have happened"


class OwnedSum(NamedTuple, Generic[T]):
    """A sum over invoices that all have the same owner. For staff, no owner is named."""

    ownership: Ownership | None
    value: T


def visible_sums(sums: Iterable[OwnedSum[T]], may_see: Callable[[Ownership], bool]) -> list[T]:
    return [value for ownership, value in sums if ownership is None or may_see(ownership)]


def report_undecided(
    request: ListRequest,
    counts: Iterable[tuple[str, str, int]],
    why: str,
    outcome: str = "They are left out",
) -> None:
    """Adds an error for each source with undecided records, by a source, a noun and a count."""
    by_source = defaultdict[str, Counter[str]](Counter)
    for source, noun, count in counts:
        if count:
            by_source[source][noun] += count
    for source, by_noun in by_source.items():
        what = ", ".join(pluralize(count, noun) for noun, count in by_noun.items())
        request.errors.of_source(source, UndecidedFigures(source, f"{what} {why}", outcome))


def sum_series(
    transaction: ReadTransaction,
    series: Series,
    select_keys: Callable[[Columns, Scope], Select[Any]],
    convert: Callable[[Scope, SumRow], T],
    amounts: AmountColumns = (),
    *,
    needs_rows: bool = False,
) -> list[OwnedSum[T]]:
    """Adds up a series by what `select_keys` makes of its columns, from the daily sums if it can.

    `needs_rows` says that the keys use more than those columns.
    """
    amounts, sums = amounts or series.amounts, list[OwnedSum[T]]()
    for scopes in group_by_filter(transaction.scopes):
        by_day = [
            one for one in scopes if not needs_rows and _has_daily_sums(transaction, series, one)
        ]
        if by_day:
            keys = select_keys(dict(daily_sums.c.items()), by_day[0])
            sums += _sum_days(transaction, by_day, series, keys, amounts, convert)
        if by_row := [scope for scope in scopes if scope not in by_day]:
            keys = select_keys(series.columns, by_row[0])
            keys = keys.select_from(series.rows).where(series.condition)
            sum_rows = _sum_movements if series.is_activity else sum_invoices
            sums += sum_rows(transaction, by_row, keys, amounts, convert)
    return sums


def _has_daily_sums(transaction: ReadTransaction, series: Series, scope: Scope) -> bool:
    has_new_rows = transaction.statuses[scope.copy.id].rows_version >= SINCE_VERSION
    return has_new_rows and is_unfiltered(transaction, scope, series.statuses)


def is_unfiltered(
    transaction: ReadTransaction, scope: Scope, statuses: frozenset[InvoiceStatus]
) -> bool:
    """Tells whether the scope has all of a copy's invoices of these statuses, or of one currency.

    A customer's sums must name their owner, so theirs never counts. A copy has only one direction.
    """
    everything = InvoiceQuery(Filter(status=statuses)).counted().conditions
    rest = replace(scope.filter, currency=None, direction=None)
    return transaction.request.is_staff and rest == everything


def _sum_days(
    transaction: ReadTransaction,
    scopes: Sequence[Scope],
    series: Series,
    keys: Select[Any],
    amounts: AmountColumns,
    convert: Callable[[Scope, SumRow], T],
) -> Iterator[OwnedSum[T]]:
    by_id = {scope.copy.id: scope for scope in scopes}
    query = keys.add_columns(daily_sums.c.copy_id)
    query = query.where(daily_sums.c.copy_id.in_(by_id), daily_sums.c.series == series.name)
    if currency := scopes[0].filter.currency:
        query = query.where(daily_sums.c.counted_currency.in_([currency, ANY_CURRENCY]))
    for row in sum_stored_sums(transaction.connection, query, amounts, daily_sums):
        yield OwnedSum(None, convert(by_id[row.key[-1]], row))


def sum_invoices(
    transaction: ReadTransaction,
    scopes: Sequence[Scope],
    keys: Select[Any],
    amounts: AmountColumns,
    convert: Callable[[Scope, SumRow], T],
    top: TopGroups | None = None,
    *,
    may_scan: bool = True,
) -> Iterator[OwnedSum[T]]:
    """Adds up the amounts of scopes that share a filter, by copy and by what `keys` selects.

    Each key slows a sum down. The direction is not a key, since it is one for a whole copy.
    """
    by_id, width = {scope.copy.id: scope for scope in scopes}, len(keys.selected_columns)
    query = keys.add_columns(invoices.c.copy_id).where(in_scopes(transaction.connection, scopes))
    if scopes[0].filter.is_open:  # The filter says so too, but not as the partial index does.
        query = query.where(is_true(invoices.c.is_open))
    elif may_scan and _is_scan_faster(transaction, scopes, keys):
        # A range of ids keeps SQLite off the indexes.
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


def largest_customers(
    by: Column[int], size: int, customer_id: ColumnElement[Any], copy_id: Column[int]
) -> TopGroups:
    """Invoices without a customer make groups across sources, which no one source can rank."""
    empty = literal_column("''", Text)
    has_no_customer = func.coalesce(customer_id, empty) == empty
    return TopGroups(by, size, (copy_id, by.table.c.currency), has_no_customer)


# Movements

HAS_UNCERTAIN_OWNER = movements.c.customer_id == literal_column("''")


def is_credit_to_another(scope: Scope) -> Where:
    """Tests whether a movement on a customer's invoice is, or may be, a credit to someone else.

    A correcting invoice that the customer may not see counts as such.
    """
    own_ids, addressee = scope.filter.customers or frozenset(), movements.c.customer_id
    document, entry = invoices.alias(), entries.alias()
    has_hidden_document = exists().where(
        entry.c.copy_id == movements.c.copy_id,
        entry.c.native_id == movements.c.document_id,
        document.c.entry_id == entry.c.id,
        document.c.customer_id.not_in(own_ids | {""})
        | (document.c.shown_from > scope.today.toordinal()),
    )
    is_addressed_elsewhere = addressee.is_not(None) & addressee.not_in(own_ids)
    return is_addressed_elsewhere | has_hidden_document.correlate(movements)


def _sum_movements(
    transaction: ReadTransaction,
    scopes: Sequence[Scope],
    keys: Select[Any],
    amounts: AmountColumns,
    convert: Callable[[Scope, SumRow], T],
) -> Iterator[OwnedSum[T]]:
    """Adds up the movements of the invoices in scopes that share a filter.

    A movement of a correcting invoice belongs to the invoice that it amends. So does one of a
    related record that names an invoice, unless the invoice links to the record and so has it
    already. One that belongs to no invoice in the mirror counts unless the filter asks something
    that only an invoice could tell.
    """
    joined = keys.join_from(movements, invoices, invoices.c.entry_id == movements.c.entry_id)
    yield from sum_invoices(
        transaction, scopes, joined.where(*_is_addressed_to_caller(scopes[0])), amounts, convert
    )
    for scope in scopes:
        if _may_have_corrections(scope):
            corrections, counts = _corrections_of(scope)
            yield from sum_invoices(
                transaction, [corrections], joined.where(counts), amounts, convert
            )
        if any(one.unattached_movements for one in scope.copy.adapter.relations.values()):
            for row in sum_amounts(
                transaction.connection, _of_related_records(keys, scope), amounts
            ):
                ownership = Ownership(scope.source, row.key[-1], date.min)
                yield OwnedSum(ownership, convert(scope, row))


def _may_have_corrections(scope: Scope) -> bool:
    kinds = scope.copy.adapter.kinds
    return scope.filter.kind is InvoiceKind.INVOICE and InvoiceKind.CORRECTION in kinds


def _corrections_of(scope: Scope) -> tuple[Scope, Where]:
    """Returns the correcting invoices that are in force, and a test that they amend this scope."""
    statuses = (scope.filter.status or frozenset()) | IN_FORCE
    in_force = replace(scope.filter, kind=InvoiceKind.CORRECTION, status=statuses)
    visible = Filter(kind=InvoiceKind.CORRECTION, status=statuses)
    if scope.is_for_customer:
        visible = replace(visible, customers=scope.filter.customers, is_shown_to_customer=True)

    original = amended_invoice_is_in(invoices)
    counts: Where = original.where(scope.contains_row())
    if scope.filter.is_about_customers_alone:
        counts |= ~original & scope._replace(filter=in_force).contains_row()
    is_amending = (movements.c.copy_id == scope.copy.id) & movements.c.amends.is_not(None)
    return scope._replace(filter=visible), is_amending & counts


def _of_related_records(keys: Select[Any], scope: Scope) -> Select[Any]:
    """Narrows a query to the movements that come from related records, by their customer."""
    original = amended_invoice_is_in(invoices)
    counts = ~IS_SHOWN_BY_ITS_INVOICE & original.where(scope.contains_row())
    if scope.filter.is_about_customers_alone:
        counts |= and_(~original, *conditions_without_invoice(scope))
    return keys.add_columns(movements.c.customer_id).where(
        movements.c.copy_id == scope.copy.id,
        movements.c.related_kind.is_not(None),
        *_is_addressed_to_caller(scope),
        counts,
    )


def conditions_without_invoice(scope: Scope) -> Iterator[Where]:
    """Yields those of the filter's conditions that a movement can meet by itself."""
    if currency := scope.filter.currency:
        yield (movements.c.currency == currency) | movements.c.currency.is_(None)
    if scope.filter.customers is not None:
        yield movements.c.customer_id.in_(scope.filter.customers)
    if scope.filter.customer_email is not None:
        ids = select_customers_with_email([scope.copy.id], fold_email(scope.filter.customer_email))
        yield movements.c.customer_id.in_(ids)


def _is_addressed_to_caller(scope: Scope) -> Iterator[Where]:
    """Keeps a credit note to someone else out of a customer's sums, as it is out of their invoice.

    One that may be theirs is let through, to be reported.
    """
    if scope.is_for_customer:
        owner = movements.c.customer_id
        yield owner.is_(None) | owner.in_(scope.filter.customers or ()) | HAS_UNCERTAIN_OWNER
