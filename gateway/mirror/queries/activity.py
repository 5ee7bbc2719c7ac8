"""Sums of movements.

The filter picks invoices, and a movement counts if its invoice is picked. That of a correcting
invoice belongs to the invoice that it amends. One that belongs to no invoice in the mirror counts
unless the filter asks something that only an invoice could answer. One of a related record that
names an invoice belongs to that invoice, unless the invoice links to the record and so has it.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from sqlalchemy import Exists, Table, and_, exists, literal_column, select

from gateway.mirror.queries.conditions import Scope, Where
from gateway.mirror.queries.emails import customers_with_email
from gateway.mirror.queries.matching import Batch
from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.sums import Addressed, invoice_sums, period_start
from gateway.mirror.storage.amounts import Summed, summed
from gateway.mirror.storage.tables import entries, invoices, links, movements
from gateway.model.enums import InvoiceKind, InvoiceStatus
from gateway.model.filters import Filter
from gateway.model.folding import fold_email
from gateway.model.money import Money
from gateway.model.movements import MovementKind
from gateway.model.records import Ownership
from gateway.model.reports import ActivityRequest, MovementSum, Periods


class ActivitySum(NamedTuple):
    source: str
    kind: MovementKind
    decided: MovementSum | None
    undecided: int


Found = Iterator[tuple[Scope, Addressed[ActivitySum]]]

_HAS_NO_SURE_OWNER = movements.c.customer_id == literal_column("''")


def activity_sums(
    transaction: ReadTransaction, request: ActivityRequest
) -> list[Addressed[ActivitySum]]:
    periods = Periods.among(request.dimensions)
    key = ("activity", request.first_day, request.last_day, periods.months)
    return transaction.for_each(key, _Activity(transaction, request, periods).of)


class _Activity:
    def __init__(
        self, transaction: ReadTransaction, request: ActivityRequest, periods: Periods
    ) -> None:
        self._transaction = transaction
        self._period = period_start(movements.c.month, periods)
        days = movements.c.day.between(request.first_day.toordinal(), request.last_day.toordinal())
        is_in_doubt: Where = movements.c.is_contested
        if not transaction.is_for_staff:
            is_in_doubt = (is_in_doubt | _HAS_NO_SURE_OWNER).label("is_in_doubt")
        own = (movements.c.kind, movements.c.currency, is_in_doubt)
        self._keys = select(*own, *self._period).where(days | movements.c.day.is_(None))

    def of(self, scopes: list[Scope]) -> Found:
        transaction, amounts = self._transaction, (movements.c.amount,)
        keys = self._keys.join_from(
            invoices, movements, movements.c.entry_id == invoices.c.entry_id
        )
        own = [s for s in scopes if s.is_for_customer]
        batches = [Batch(transaction.matcher.matches(s) & _is_own(s)) for s in own]
        batches += transaction.matcher.batches([s for s in scopes if not s.is_for_customer])
        batches += [Batch(self._amending(s)) for s in scopes if _may_have_corrections(s)]
        yield from invoice_sums(transaction, scopes, keys, amounts, self._read, batches)
        for scope in scopes:
            if any(one.unattached_movements for one in scope.copy.adapter.relations.values()):
                yield from self._of_related_records(scope)

    def _read(self, scope: Scope, row: Summed) -> ActivitySum:
        kind, currency, is_in_doubt = row.key[:3]
        undecided, decided = row.size if is_in_doubt else row.unknowns[0], None
        if undecided < row.size:
            month, amount = row.key[3] if self._period else None, Money.of(row.sums[0], currency)
            decided = MovementSum(
                scope.source, scope.copy.adapter.direction, month, MovementKind(kind), amount
            )
        return ActivitySum(scope.source, MovementKind(kind), decided, undecided)

    def _amending(self, scope: Scope) -> Where:
        """The correcting invoices that are in force, and whose originals are picked."""
        wanted, matcher = scope.wanted, self._transaction.matcher
        statuses = (wanted.status or frozenset()) | {InvoiceStatus.ISSUED, InvoiceStatus.UNKNOWN}
        in_force = replace(wanted, kind=InvoiceKind.CORRECTION, status=statuses)
        seen = Filter(kind=InvoiceKind.CORRECTION, status=statuses)
        if scope.is_for_customer:
            seen = replace(seen, customers=wanted.customers, is_shown_to_customer=True)

        original = _named_invoice_has(invoices)
        counts: Where = original.where(matcher.matches(scope, stops_early=True))
        if wanted.is_about_customers_alone:
            counts |= ~original & matcher.matches(scope._replace(wanted=in_force), stops_early=True)
        is_amending = (movements.c.copy_id == scope.copy.id) & movements.c.amends.is_not(None)
        return and_(is_amending, *scope._replace(wanted=seen).conditions(), counts)

    def _of_related_records(self, scope: Scope) -> Found:
        copy, is_picked = scope.copy, self._transaction.matcher.matches(scope, stops_early=True)
        is_linked = _named_invoice_has(links).where(
            links.c.kind == movements.c.related_kind, links.c.key == movements.c.related_key
        )
        counts = ~is_linked & _named_invoice_has(invoices).where(is_picked)
        if scope.wanted.is_about_customers_alone:
            counts |= and_(~_named_invoice_has(invoices), *_without_an_invoice(scope))
        query = self._keys.add_columns(movements.c.customer_id).where(
            movements.c.copy_id == copy.id,
            movements.c.related_kind.is_not(None),
            *([_is_own(scope)] if scope.is_for_customer else []),
            counts,
        )
        for row in summed(self._transaction.connection, query, (movements.c.amount,)):
            ownership = Ownership(scope.source, row.key[-1], date.min)
            yield scope, Addressed(ownership, self._read(scope, row))


def _named_invoice_has(table: Table) -> Exists:
    """Whether the invoice that a movement amends has a row there."""
    is_named = (entries.c.copy_id == movements.c.copy_id) & (
        entries.c.native_id == movements.c.amends
    )
    return exists().where(is_named, table.c.entry_id == entries.c.id).correlate(movements)


def _without_an_invoice(scope: Scope) -> Iterator[Where]:
    """The filter, as far as it can be put to a movement itself."""
    wanted = scope.wanted
    if wanted.currency:
        yield (movements.c.currency == wanted.currency) | movements.c.currency.is_(None)
    if wanted.customers is not None:
        yield movements.c.customer_id.in_(wanted.customers)
    if wanted.customer_email is not None:
        theirs = customers_with_email([scope.copy.id], fold_email(wanted.customer_email))
        yield movements.c.customer_id.in_(theirs)


def _is_own(scope: Scope) -> Where:
    """A credit note to someone else is not shown with a customer's invoice, and not counted.

    One that may be theirs is let through, to be reported.
    """
    owner = movements.c.customer_id
    return owner.is_(None) | owner.in_(scope.wanted.customers or ()) | _HAS_NO_SURE_OWNER


def _may_have_corrections(scope: Scope) -> bool:
    return (
        scope.wanted.kind is InvoiceKind.INVOICE
        and InvoiceKind.CORRECTION in scope.copy.adapter.kinds
    )
