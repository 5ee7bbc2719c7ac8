"""What has changed since a cursor, for a client that keeps its own copy."""

import re
from collections.abc import Callable
from datetime import date
from functools import partial

import msgspec
from msgspec import Struct

from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.changes import (
    CopyChanges,
    Position,
    changes_in,
    is_in_history,
    start_of,
)
from gateway.mirror.queries.completeness import add_source_errors, mark_stale
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.snapshots import Snapshots
from gateway.mirror.storage.derived_rows import REMOVAL_RETENTION_SECONDS
from gateway.model.errors import BadUserInput, CursorExpired
from gateway.model.ids import global_id
from gateway.model.records import Needs, Ownership
from gateway.sources.requests import ChangesPage, ListRequest
from gateway.sources.sealing import Sealer

CURSOR_SECONDS = REMOVAL_RETENTION_SECONDS - 86_400

_FORMAT = "c1."
_SHAPE = re.compile(r"c[0-9]+\.[A-Za-z0-9_-]{22,}")


class _Cursor(Struct, frozen=True, array_like=True):
    """Clients store it, so this form and `_rights` must stay readable: add fields at the end."""

    caught_up_at: int
    """When the client last had everything, or else when it began."""
    positions: dict[str, Position]


class MirrorChanges:
    def __init__(self, monitor: Monitor, runner: QueryRunner, snapshots: Snapshots) -> None:
        self._monitor = monitor
        self._runner = runner
        self._snapshots = snapshots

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
        sealer, rights = Sealer(self._monitor.secret), _rights(request)
        cursor = _Cursor(int(request.now), {})
        if since is not None:
            cursor = _open(since, sealer, rights, request.now)
        work = partial(_read, cursor=cursor, limit=first)
        found, completeness_list = await self._runner.run(request, scopes, work)

        rows = [row for own in found.values() for row in own.changed]
        copies = [scope.copy for scope in scopes]
        snapshots = await self._snapshots.of(rows, copies, needs.now | needs.later)
        removed = [
            global_id("Invoice", source, gone.native_id)
            for source, own in found.items()
            for gone in own.removed
            if may_see(Ownership(source, gone.customer_id, date.min))
        ]
        has_more = any(own.has_more for own in found.values())
        is_caught_up = not has_more and cursor.positions.keys() <= found.keys()
        cursor = _Cursor(
            int(request.now) if is_caught_up else cursor.caught_up_at,
            cursor.positions | {source: own.position for source, own in found.items()},
        )
        add_source_errors(completeness_list, request)
        return ChangesPage(
            changed=mark_stale(snapshots, completeness_list, request.now),
            removed_ids=list(dict.fromkeys(removed)),
            cursor=_FORMAT + sealer.seal(cursor, rights),
            has_more=has_more,
            source_errors=request.errors.listed(),
        )


def _rights(request: ListRequest) -> bytes:
    granted = [
        (source.name, None if wanted.customers is None else sorted(wanted.customers))
        for source, wanted in request.filters
    ]
    return b"changes 1 " + msgspec.json.encode(granted)


def _open(since: str, sealer: Sealer, rights: bytes, now: float) -> _Cursor:
    if not _SHAPE.fullmatch(since):
        raise BadUserInput("`since` is not a `cursor` of `changes`.")
    cursor: _Cursor | None = sealer.open(since.removeprefix(_FORMAT), rights, _Cursor)
    if cursor is None:
        raise CursorExpired("is from other rights or sources, or from a mirror that was rebuilt")
    if now - cursor.caught_up_at > CURSOR_SECONDS:
        raise CursorExpired(f"is more than {CURSOR_SECONDS // 86_400} days old")
    return cursor


def _read(transaction: ReadTransaction, cursor: _Cursor, limit: int) -> dict[str, CopyChanges]:
    found = {}
    for scope in transaction.scopes:
        at = cursor.positions.get(scope.source) or start_of(transaction, scope)
        if not is_in_history(transaction, scope, at):
            raise CursorExpired("is from a mirror that was rebuilt or restored")
        found[scope.source] = changes_in(transaction, scope, at, limit)
        limit -= found[scope.source].size
    return found
