"""What has changed in one copy since a client last asked.

A copy's versions are committed in order, so its invoices and departures, read by version, miss
nothing however many processes write. A new day changes no row, but it can show a customer an
invoice, or make one overdue, so those come first.
"""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace
from sqlalchemy import BigInteger, Table, exists, literal, or_, select, tuple_

from gateway.mirror.queries.conditions import Scope, Where
from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.snapshots import STORED, Stored
from gateway.mirror.storage.tables import entries, invoices, removals, version_gaps

_LAST_ID = 2**62


class Position(Struct, frozen=True, array_like=True):
    """How far a client has come in one copy. Clients store it: add fields only at the end."""

    copy_id: int
    began_in: int
    """The version at which it started from nothing. No earlier departure concerns it."""
    day: int
    """The day as of which it has the invoices up to the next two."""
    version: int = 0
    entry_id: int = 0
    next_day: int = 0
    """While it is catching up with a later day: that day, and the last entry that it was sent."""
    next_day_entry_id: int = 0


class Departure(NamedTuple):
    native_id: str
    customer_id: str | None


class CopyChanges(NamedTuple):
    changed: list[Stored]
    removed: list[Departure]
    position: Position
    has_more: bool
    size: int
    """How much of the limit it has used."""


def start_of(transaction: ReadTransaction, scope: Scope) -> Position:
    return Position(scope.copy.id, transaction.status(scope).version, scope.today.toordinal())


def is_in_history(transaction: ReadTransaction, scope: Scope, at: Position) -> bool:
    """Whether the copy has been in the state that a client saw. A restored one may not have."""
    version = max(at.version, at.began_in)
    if at.copy_id != scope.copy.id or version > transaction.status(scope).version:
        return False
    query = select(version_gaps.c.previous_version).where(
        version_gaps.c.copy_id == at.copy_id, version_gaps.c.next_version > version
    )
    previous = transaction.connection.scalar(query.order_by(version_gaps.c.next_version).limit(1))
    return previous is None or version <= previous


def changes_in(transaction: ReadTransaction, scope: Scope, at: Position, limit: int) -> CopyChanges:
    today, turned = scope.today.toordinal(), []
    if at.day < today:
        after = at.next_day_entry_id if at.next_day == today else 0
        turned = _turned_with_the_day(transaction, scope, at, after, limit + 1)
        if len(turned) > limit:
            last = turned[limit - 1].entry_id if limit else after
            at = replace(at, next_day=today, next_day_entry_id=last)
            return CopyChanges(turned[:limit], [], at, True, limit)
    at, room = replace(at, day=today, next_day=0, next_day_entry_id=0), limit - len(turned)

    written = _written(transaction, scope, at, room + 1)
    gone = _gone(transaction, scope, at, room + 1)
    keys = sorted(written.keys() | gone.keys())
    has_more, keys = len(keys) > room, keys[:room]
    if not has_more:
        at = replace(at, version=transaction.status(scope).version, entry_id=_LAST_ID)
    elif keys:
        at = replace(at, version=keys[-1][0], entry_id=keys[-1][1])
    changed = turned + [written[key] for key in keys if key in written]
    removed = [gone[key] for key in keys if key in gone]
    return CopyChanges(changed, removed, at, has_more, len(turned) + len(keys))


def _is_beyond(table: Table, at: Position) -> Where:
    reached = (literal(value, BigInteger) for value in (at.version, at.entry_id))
    return tuple_(table.c.version, table.c.entry_id) > tuple_(*reached)


def turns_between(day: int, later_day: int) -> Where:
    """True for an invoice that the passing of those days makes overdue or shows to its customer."""
    days = (invoices.c.shown_from, invoices.c.overdue_from, invoices.c.maybe_overdue_from)
    return or_(*(column.between(day + 1, later_day) for column in days))


def _turned_with_the_day(
    transaction: ReadTransaction, scope: Scope, at: Position, after: int, limit: int
) -> list[Stored]:
    query = select(*STORED).where(
        transaction.matcher.matches(scope),
        turns_between(at.day, scope.today.toordinal()),
        ~_is_beyond(invoices, at),
        invoices.c.entry_id > after,
    )
    rows = transaction.connection.execute(query.order_by(invoices.c.entry_id).limit(limit))
    return [Stored(*row) for row in rows]


def _written(
    transaction: ReadTransaction, scope: Scope, at: Position, limit: int
) -> dict[tuple[int, int], Stored]:
    query = select(*STORED).where(transaction.matcher.matches(scope), _is_beyond(invoices, at))
    query = query.order_by(invoices.c.version, invoices.c.entry_id).limit(limit)
    found = (Stored(*row) for row in transaction.connection.execute(query))
    return {(row.version, row.entry_id): row for row in found}


def _gone(
    transaction: ReadTransaction, scope: Scope, at: Position, limit: int
) -> dict[tuple[int, int], Departure]:
    """Without those that the caller sees again, or still."""
    is_seen = exists().where(
        entries.c.copy_id == removals.c.copy_id,
        entries.c.native_id == removals.c.native_id,
        invoices.c.entry_id == entries.c.id,
        transaction.matcher.matches(scope),
    )
    order = (removals.c.version, removals.c.entry_id)
    query = select(*order, removals.c.native_id, removals.c.customer_id).where(
        removals.c.copy_id == scope.copy.id,
        removals.c.version > at.began_in,
        _is_beyond(removals, at),
        ~is_seen,
    )
    if scope.is_for_customer:
        query = query.where(removals.c.customer_id.in_(scope.wanted.customers or ()))
    rows = transaction.connection.execute(query.order_by(*order).limit(limit))
    return {(version, entry_id): Departure(*rest) for version, entry_id, *rest in rows}
