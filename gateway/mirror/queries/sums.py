"""Sums of invoices and movements, with their owners, so that access is checked on the way out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import (
    Column,
    ColumnElement,
    Exists,
    Select,
    Table,
    and_,
    exists,
    literal_column,
    select,
)

from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.scopes import (
    Scope,
    Where,
    group_by_filter,
    in_scopes,
    select_customers_with_email,
)
from gateway.mirror.storage.amounts import AmountColumns, SumRow, TopGroups, sum_amounts
from gateway.mirror.storage.tables import BY_MONTH, entries, invoices, links, movements
from gateway.model import filter_fields
from gateway.model.enums import InvoiceKind, InvoiceStatus
from gateway.model.filters import Filter
from gateway.model.folding import fold_email
from gateway.model.money import Money
from gateway.model.movements import MovementKind
from gateway.model.records import Ownership
from gateway.model.reports import ActivityRequest, MovementSum, Periods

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


_HAS_UNCERTAIN_OWNER = movements.c.customer_id == literal_column("''")


class ActivitySum(NamedTuple):
    source: str
    kind: MovementKind
    decided: MovementSum | None
    undecided_count: int


def sum_movements(
    transaction: ReadTransaction, activity: ActivityRequest
) -> list[OwnedSum[ActivitySum]]:
    """Adds up the movements of the invoices that the filter picks.

    A movement of a correcting invoice belongs to the invoice that it amends. So does one of a
    related record that names an invoice, unless the invoice links to the record and so has it
    already. One that belongs to no invoice in the mirror counts unless the filter asks something
    that only an invoice could tell.
    """
    connection, amounts = transaction.connection, (movements.c.amount,)
    period = period_start(movements.c.month, Periods.among(activity.dimensions))
    days = movements.c.day.between(activity.first_day.toordinal(), activity.last_day.toordinal())
    is_in_doubt: Where = movements.c.is_contested
    if not transaction.request.is_staff:
        is_in_doubt = (is_in_doubt | _HAS_UNCERTAIN_OWNER).label("is_in_doubt")
    keys = select(movements.c.kind, movements.c.currency, is_in_doubt, *period)
    keys = keys.where(days | movements.c.day.is_(None))

    def convert(scope: Scope, row: SumRow) -> ActivitySum:
        kind, currency, is_in_doubt = MovementKind(row.key[0]), *row.key[1:3]
        undecided, decided = row.size if is_in_doubt else row.unknowns[0], None
        if undecided < row.size:
            month, amount = row.key[3] if period else None, Money.of(row.sums[0], currency)
            decided = MovementSum(scope.source, scope.copy.adapter.direction, month, kind, amount)
        return ActivitySum(scope.source, kind, decided, undecided)

    joined = keys.join_from(invoices, movements, movements.c.entry_id == invoices.c.entry_id)
    sums: list[OwnedSum[ActivitySum]] = []
    for scopes in group_by_filter(transaction.scopes):
        query = joined.where(*_is_callers(scopes[0]))
        sums += sum_invoices(transaction, scopes, query, amounts, convert)
    for scope in transaction.scopes:
        if _may_have_corrections(scope):
            corrections, counts = _corrections_of(scope)
            sums += sum_invoices(transaction, [corrections], joined.where(counts), amounts, convert)
        if any(one.unattached_movements for one in scope.copy.adapter.relations.values()):
            for row in sum_amounts(connection, _of_related_records(keys, scope), amounts):
                ownership = Ownership(scope.source, row.key[-1], date.min)
                sums.append(OwnedSum(ownership, convert(scope, row)))
    return sums


def _may_have_corrections(scope: Scope) -> bool:
    kinds = scope.copy.adapter.kinds
    return scope.filter.kind is InvoiceKind.INVOICE and InvoiceKind.CORRECTION in kinds


def _corrections_of(scope: Scope) -> tuple[Scope, Where]:
    """Returns the correcting invoices that are in force, and a test that they amend this scope."""
    statuses = (scope.filter.status or frozenset()) | {InvoiceStatus.ISSUED, InvoiceStatus.UNKNOWN}
    in_force = replace(scope.filter, kind=InvoiceKind.CORRECTION, status=statuses)
    visible = Filter(kind=InvoiceKind.CORRECTION, status=statuses)
    if scope.is_for_customer:
        visible = replace(visible, customers=scope.filter.customers, is_shown_to_customer=True)

    original = _amended_invoice_is_in(invoices)
    counts: Where = original.where(scope.contains_row())
    if scope.filter.is_about_customers_alone:
        counts |= ~original & scope._replace(filter=in_force).contains_row()
    is_amending = (movements.c.copy_id == scope.copy.id) & movements.c.amends.is_not(None)
    return scope._replace(filter=visible), is_amending & counts


def _of_related_records(keys: Select[Any], scope: Scope) -> Select[Any]:
    """Narrows a query to the movements that come from related records, by their customer."""
    is_linked = _amended_invoice_is_in(links).where(
        links.c.kind == movements.c.related_kind, links.c.key == movements.c.related_key
    )
    counts = ~is_linked & _amended_invoice_is_in(invoices).where(scope.contains_row())
    if scope.filter.is_about_customers_alone:
        counts |= and_(~_amended_invoice_is_in(invoices), *_conditions_without_invoice(scope))
    return keys.add_columns(movements.c.customer_id).where(
        movements.c.copy_id == scope.copy.id,
        movements.c.related_kind.is_not(None),
        *_is_callers(scope),
        counts,
    )


def _amended_invoice_is_in(table: Table) -> Exists:
    query = exists().where(
        entries.c.copy_id == movements.c.copy_id,
        entries.c.native_id == movements.c.amends,
        table.c.entry_id == entries.c.id,
    )
    return query.correlate(movements)


def _conditions_without_invoice(scope: Scope) -> Iterator[Where]:
    """Yields those of the filter's conditions that a movement can meet by itself."""
    if currency := scope.filter.currency:
        yield (movements.c.currency == currency) | movements.c.currency.is_(None)
    if scope.filter.customers is not None:
        yield movements.c.customer_id.in_(scope.filter.customers)
    if scope.filter.customer_email is not None:
        ids = select_customers_with_email([scope.copy.id], fold_email(scope.filter.customer_email))
        yield movements.c.customer_id.in_(ids)


def _is_callers(scope: Scope) -> Iterator[Where]:
    """Keeps a credit note to someone else out of a customer's sums, as it is out of their invoice.

    One that may be theirs is let through, to be reported.
    """
    if scope.is_for_customer:
        owner = movements.c.customer_id
        yield owner.is_(None) | owner.in_(scope.filter.customers or ()) | _HAS_UNCERTAIN_OWNER
