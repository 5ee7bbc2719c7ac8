"""What has changed since a cursor, for a client that keeps its own copy.

A copy's versions are committed in order, so its invoices and removals, read by version, miss
nothing however many processes write. A new day changes no row, but it can show a customer an
invoice, or make one overdue, so those invoices come first.
"""

import hashlib
import re
from collections.abc import Callable, Mapping
from datetime import date
from typing import NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import replace
from sqlalchemy import BigInteger, Table, exists, literal, or_, select, tuple_

from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import Scope, Where
from gateway.mirror.queries.snapshots import REF_COLUMNS, InvoiceRef
from gateway.mirror.storage.derived_rows import REMOVAL_RETENTION_SECONDS
from gateway.mirror.storage.tables import entries, invoices, removals, version_gaps
from gateway.model.errors import BadUserInput, CursorExpired
from gateway.model.ids import global_id
from gateway.model.records import Needs, Ownership
from gateway.sources.list_requests import ChangesPage, ListRequest
from gateway.sources.sealing import Sealer
from gateway.sources.source import Snapshot

CURSOR_SECONDS = REMOVAL_RETENTION_SECONDS - 86_400

_CURSOR_PREFIX = "c2."
_CURSOR_PURPOSE = b"changes 2"
_FIRST_CURSOR_PREFIX = "c1."
_CURSOR_PATTERN = re.compile(r"c[0-9]+\.[A-Za-z0-9_-]{22,}")
_LAST_ID = 2**62


_Rights = Mapping[str, frozenset[str] | None]
"""This has the caller's customers in each source that they may read. Staff have None."""


class _Position(Struct, frozen=True, array_like=True):
    """How far a client has come in one copy. Clients store it, so add fields only at the end."""

    copy_id: int
    first_version: int
    """The client started from nothing at this version, so no earlier removal concerns it."""
    day: int
    """As of this day, the client has the invoices up to `version` and `entry_id`."""
    version: int = 0
    entry_id: int = 0
    next_day: int = 0
    """While the client catches up with a later day, these are that day and the last entry sent."""
    next_day_entry_id: int = 0
    rights: bytes = b""
    """This is the `_rights_digest` of the customers whose invoices the client has."""


class _Cursor(Struct, frozen=True, array_like=True):
    """Clients store it, so add fields only at the end."""

    caught_up_at: int
    """This is when the client last had everything, or else when it began."""
    positions: dict[str, _Position]


class _CopyChanges(NamedTuple):
    changed: list[InvoiceRef]
    removed: list[tuple[str, str | None]]
    """Each is an invoice's native id, with that of the customer who could see it."""
    position: _Position
    has_more: bool


class ChangeRepository:
    def __init__(self, runner: QueryRunner) -> None:
        self._runner = runner

    async def since(
        self,
        request: ListRequest,
        since: str | None,
        first: int,
        needs: Needs,
        may_see: Callable[[Ownership], bool],
    ) -> ChangesPage:
        scopes = self._runner.scopes(request)
        # The mirror's own secret outlasts a restart, and goes with a mirror that is rebuilt.
        sealer = Sealer(self._runner.monitor.secret)
        rights = {source.name: allowed.customers for source, allowed in request.filters}
        cursor = _Cursor(int(request.now), {})
        if since is not None:
            cursor = self._open_cursor(since, sealer, rights, request.now)

        def query(transaction: ReadTransaction) -> tuple[dict[str, _CopyChanges], list[Snapshot]]:
            found, limit = {}, first
            for scope in scopes:
                log = _ChangeLog(transaction, scope)
                found[scope.source] = changes = log.read(cursor.positions.get(scope.source), limit)
                limit -= len(changes.changed) + len(changes.removed)
            refs = [ref for changes in found.values() for ref in changes.changed]
            snapshots = transaction.snapshots(refs, needs.now | needs.later)
            return found, [snapshots[ref] for ref in refs if ref in snapshots]

        (found, changed), completeness = await self._runner.run(request, scopes, query)
        removed = [
            global_id("Invoice", source, native_id)
            for source, changes in found.items()
            for native_id, customer_id in changes.removed
            if may_see(Ownership(source, customer_id, date.min))
        ]
        has_more = any(changes.has_more for changes in found.values())
        is_caught_up = not has_more and cursor.positions.keys() <= found.keys()
        positions = cursor.positions | {source: one.position for source, one in found.items()}
        next_cursor = _Cursor(
            int(request.now) if is_caught_up else cursor.caught_up_at,
            _with_rights(positions, rights),
        )
        completeness.add_source_errors()
        return ChangesPage(
            changed=completeness.mark_stale(changed),
            removed_ids=list(dict.fromkeys(removed)),
            cursor=_CURSOR_PREFIX + sealer.seal(next_cursor, _CURSOR_PURPOSE),
            has_more=has_more,
            source_errors=request.errors.listed(),
        )

    def _open_cursor(self, since: str, sealer: Sealer, rights: _Rights, now: float) -> _Cursor:
        """A source that the cursor lacks is no obstacle, since it is then read from its start."""
        if not _CURSOR_PATTERN.fullmatch(since):
            raise BadUserInput("`since` is not a `cursor` of `changes`.")
        cursor: _Cursor | None
        if since.startswith(_FIRST_CURSOR_PREFIX):
            cursor = self._open_first_format(
                since.removeprefix(_FIRST_CURSOR_PREFIX), sealer, rights
            )
        else:
            cursor = sealer.open(since.removeprefix(_CURSOR_PREFIX), _CURSOR_PURPOSE, _Cursor)
        if cursor is None or any(
            source not in rights or at.rights != _rights_digest(rights[source])
            for source, at in cursor.positions.items()
        ):
            raise CursorExpired(
                "is from other rights or sources, or from a mirror that was rebuilt"
            )
        if now - cursor.caught_up_at > CURSOR_SECONDS:
            raise CursorExpired(f"is more than {CURSOR_SECONDS // 86_400} days old")
        return cursor

    def _open_first_format(self, token: str, sealer: Sealer, rights: _Rights) -> _Cursor | None:
        """Such a cursor opens only with exactly the sources and customers that it was made for.

        Sources may have been added since, so it leaves out the newest copies one by one.
        """
        copies = self._runner.monitor.copies
        names = sorted(rights, key=lambda name: copies[name].id if name in copies else _LAST_ID)
        for count in range(len(names), -1, -1):
            earlier = [(name, rights[name]) for name in sorted(names[:count])]
            purpose = b"changes 1 " + msgspec.json.encode(earlier, order="deterministic")
            if cursor := sealer.open(token, purpose, _Cursor):
                return _Cursor(cursor.caught_up_at, _with_rights(cursor.positions, rights))
        return None


def _with_rights(positions: dict[str, _Position], rights: _Rights) -> dict[str, _Position]:
    return {
        name: replace(at, rights=_rights_digest(rights[name])) for name, at in positions.items()
    }


def _rights_digest(customers: frozenset[str] | None) -> bytes:
    if customers is None:
        return b""
    return hashlib.blake2b(msgspec.json.encode(sorted(customers)), digest_size=8).digest()


class _ChangeLog:
    """Reads the changes within one scope."""

    def __init__(self, transaction: ReadTransaction, scope: Scope) -> None:
        self._connection = transaction.connection
        self._scope = scope
        self._version = transaction.statuses[scope.copy.id].version
        self._readable = select(*REF_COLUMNS).where(scope.contains_row())

    def read(self, at: _Position | None, limit: int) -> _CopyChanges:
        today, aged = self._scope.today.toordinal(), []
        at = at or _Position(self._scope.copy.id, self._version, today)
        if not self._was_in_state(at):
            raise CursorExpired("is from a mirror that was rebuilt or restored")
        if at.day < today:
            after = at.next_day_entry_id if at.next_day == today else 0
            aged = self._changed_by_date(at, after, limit + 1)
            if len(aged) > limit:
                last = aged[limit - 1].entry_id if limit else after
                at = replace(at, next_day=today, next_day_entry_id=last)
                return _CopyChanges(aged[:limit], [], at, True)
        at, room = replace(at, day=today, next_day=0, next_day_entry_id=0), limit - len(aged)

        written, removed = self._written(at, room + 1), self._removed(at, room + 1)
        keys = sorted(written.keys() | removed.keys())
        has_more, keys = len(keys) > room, keys[:room]
        if not has_more:
            at = replace(at, version=self._version, entry_id=_LAST_ID)
        elif keys:
            at = replace(at, version=keys[-1][0], entry_id=keys[-1][1])
        changed = aged + [written[key] for key in keys if key in written]
        return _CopyChanges(changed, [removed[key] for key in keys if key in removed], at, has_more)

    def _was_in_state(self, at: _Position) -> bool:
        """Tells whether the copy has had the version that a client saw. A restored one may not."""
        version, gaps = max(at.version, at.first_version), version_gaps.c
        if at.copy_id != self._scope.copy.id or version > self._version:
            return False
        query = select(gaps.previous_version).where(
            gaps.copy_id == at.copy_id, gaps.next_version > version
        )
        previous = self._connection.scalar(query.order_by(gaps.next_version).limit(1))
        return previous is None or version <= previous

    def _changed_by_date(self, at: _Position, after: int, limit: int) -> list[InvoiceRef]:
        query = self._readable.where(
            changes_with_date(at.day, self._scope.today.toordinal()),
            ~_is_after(invoices, at),
            invoices.c.entry_id > after,
        )
        rows = self._connection.execute(query.order_by(invoices.c.entry_id).limit(limit))
        return [InvoiceRef(*row) for row in rows]

    def _written(self, at: _Position, limit: int) -> dict[tuple[int, int], InvoiceRef]:
        query = self._readable.where(_is_after(invoices, at))
        query = query.order_by(invoices.c.version, invoices.c.entry_id).limit(limit)
        rows = self._connection.execute(query)
        return {(row.version, row.entry_id): InvoiceRef(*row) for row in rows}

    def _removed(self, at: _Position, limit: int) -> dict[tuple[int, int], tuple[str, str | None]]:
        """Reads the removals, apart from those of invoices that the caller can see now."""
        is_visible = exists().where(
            entries.c.copy_id == removals.c.copy_id,
            entries.c.native_id == removals.c.native_id,
            invoices.c.entry_id == entries.c.id,
            self._scope.contains_row(),
        )
        order = (removals.c.version, removals.c.entry_id)
        query = select(*order, removals.c.native_id, removals.c.customer_id).where(
            removals.c.copy_id == self._scope.copy.id,
            removals.c.version > at.first_version,
            _is_after(removals, at),
            ~is_visible,
        )
        if self._scope.is_for_customer:
            query = query.where(removals.c.customer_id.in_(self._scope.filter.customers or ()))
        rows = self._connection.execute(query.order_by(*order).limit(limit))
        return {(row.version, row.entry_id): (row.native_id, row.customer_id) for row in rows}


def changes_with_date(day: int, later_day: int) -> Where:
    """Picks the invoices that become overdue, or visible to their customer, between two days."""
    days = (invoices.c.shown_from, invoices.c.overdue_from, invoices.c.maybe_overdue_from)
    return or_(*(column.between(day + 1, later_day) for column in days))


def _is_after(table: Table, at: _Position) -> Where:
    reached = (literal(value, BigInteger) for value in (at.version, at.entry_id))
    return tuple_(table.c.version, table.c.entry_id) > tuple_(*reached)
