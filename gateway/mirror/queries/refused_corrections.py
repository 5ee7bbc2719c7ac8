"""Finds the credits in a ledger whose correcting invoice is not in force, as when KSeF refused it.

An invoice lists its corrections without their status, so its ledger cannot leave these out.
"""

from collections import Counter
from collections.abc import Iterable

from sqlalchemy import exists, func, select

from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.scopes import Scope, Where
from gateway.mirror.queries.sums import report_undecided
from gateway.mirror.storage.report_rows import IN_FORCE
from gateway.mirror.storage.tables import entries, invoices, movements
from gateway.model.enums import InvoiceKind
from gateway.sources.list_requests import ListRequest


def count_refused_corrections(
    transaction: ReadTransaction, first_day: int, last_day: int, *conditions: Where
) -> Counter[str]:
    """Counts by source those that matter in a period. `conditions` are on their `movements`.

    One matters from its own day until its invoice's balance last changes.
    """
    later = movements.alias()
    matters = exists().where(
        later.c.entry_id == movements.c.entry_id,
        later.c.changes_balance | (later.c.id == movements.c.id),
        later.c.last_day >= first_day,
    )
    in_period = (movements.c.first_day <= last_day, matters.correlate(movements), *conditions)
    return +Counter(
        {
            scope.source: _count(transaction, scope, *in_period)
            for scope in transaction.scopes
            if InvoiceKind.CORRECTION in scope.copy.adapter.kinds
        }
    )


def report_refused_corrections(request: ListRequest, by_source: Iterable[tuple[str, int]]) -> None:
    counts = ((source, "credit", count) for source, count in by_source)
    why = "whose correcting invoice is refused or pending"
    report_undecided(request, counts, why, "Each counts as if it were in force")


def _count(transaction: ReadTransaction, scope: Scope, *conditions: Where) -> int:
    """Starts from the correcting invoices, since they are few and have an index."""
    amending, document = movements.alias(), invoices.alias()
    original, document_entry = entries.alias(), entries.alias()
    is_credited = exists().where(
        original.c.copy_id == amending.c.copy_id,
        original.c.native_id == amending.c.amends,
        invoices.c.entry_id == original.c.id,
        scope.contains_row(),
        document_entry.c.id == amending.c.entry_id,
        movements.c.entry_id == original.c.id,
        movements.c.document_id == document_entry.c.native_id,
        *conditions,
    )
    query = select(func.count()).where(
        amending.c.copy_id == scope.copy.id,
        amending.c.amends.is_not(None),
        document.c.entry_id == amending.c.entry_id,
        document.c.status.not_in(sorted(status.name for status in IN_FORCE)),
        is_credited.correlate(amending),
    )
    return int(transaction.connection.execute(query).scalar_one())
