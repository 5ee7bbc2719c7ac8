"""Finds the credits in a ledger whose correcting invoice is not in force, as when KSeF refused it.

An invoice lists its corrections without their status, so its ledger cannot leave these out.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from sqlalchemy import Select, exists, func, select, text

from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.scopes import Scope, Where
from gateway.mirror.queries.sums import report_undecided
from gateway.mirror.storage.tables import IS_REFUSED_CORRECTION, entries, invoices, movements
from gateway.model.enums import InvoiceKind
from gateway.sources.list_requests import ListRequest


def count_refused_corrections(
    transaction: ReadTransaction, first_day: int, last_day: int, *conditions: Where
) -> Counter[str]:
    """Counts by source those that matter in a period. `conditions` are on their `movements`.

    One matters from its own day until its invoice's balance last changes.
    """
    scopes = [one for one in transaction.scopes if _has_refused_corrections(transaction, one)]
    if not scopes:
        return Counter()
    later = movements.alias()
    matters = exists().where(
        later.c.entry_id == movements.c.entry_id,
        later.c.changes_balance | (later.c.id == movements.c.id),
        later.c.last_day >= first_day,
    )
    in_period = (movements.c.first_day <= last_day, matters.correlate(movements), *conditions)
    return +Counter({scope.source: _count(transaction, scope, *in_period) for scope in scopes})


def report_refused_corrections(request: ListRequest, by_source: Iterable[tuple[str, int]]) -> None:
    counts = ((source, "credit", count) for source, count in by_source)
    why = "whose correcting invoice is refused or pending"
    report_undecided(request, counts, why, "Each counts as if it were in force")


def _select_refused(scope: Scope) -> Select[Any]:
    query = select(invoices.c.entry_id).where(invoices.c.copy_id == scope.copy.id)
    return query.where(text(IS_REFUSED_CORRECTION))


def _has_refused_corrections(transaction: ReadTransaction, scope: Scope) -> bool:
    if InvoiceKind.CORRECTION not in scope.copy.adapter.kinds:
        return False
    return transaction.connection.scalar(_select_refused(scope).limit(1)) is not None


def _count(transaction: ReadTransaction, scope: Scope, *conditions: Where) -> int:
    """Goes from each refused correction to its original, and to that one's movement for it."""
    amending, document, original = movements.alias(), entries.alias(), entries.alias()
    is_credited = exists().where(
        document.c.id == amending.c.entry_id,
        original.c.copy_id == amending.c.copy_id,
        original.c.native_id == amending.c.amends,
        invoices.c.entry_id == original.c.id,
        scope.contains_row(),
        movements.c.entry_id == original.c.id,
        movements.c.document_id == document.c.native_id,
        *conditions,
    )
    is_refused = amending.c.entry_id.in_(_select_refused(scope))
    query = select(func.count()).where(is_refused, is_credited.correlate(amending))
    return int(transaction.connection.execute(query).scalar_one())
