"""Runs a question in one transaction, and remembers its answer until a copy's version moves."""

import asyncio
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from sqlalchemy import Connection

from gateway.infra.cache.memory import CacheEntry, MemoryCache, tick
from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.completeness import (
    Completeness,
    Omissions,
    load_sync_state,
    omissions_of,
)
from gateway.mirror.queries.conditions import Scope
from gateway.mirror.queries.emails import match_email
from gateway.mirror.queries.fresh_statuses import FreshStatuses
from gateway.mirror.queries.matching import Matcher
from gateway.mirror.storage.copies import CopyStatus
from gateway.mirror.storage.database import Database
from gateway.model.errors import MirrorUnavailable, SyncInProgress
from gateway.sources.requests import EmailGrant, ListRequest, can_match

T = TypeVar("T")

ROW_BYTES = 700
SCOPE_BYTES = 2_000
BYTES_PER_FILTER_CHARACTER = 5
"""What a cached result is taken to weigh. Its key holds the filters, whose size a client sets."""


class QueryRunner:
    def __init__(self, database: Database, monitor: Monitor, memory: MemoryCache) -> None:
        self.database = database
        self._monitor = monitor
        self.memory = memory
        self._locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()
        self._statuses = FreshStatuses(database)

    def scopes(self, request: ListRequest, *, may_lack_sources: bool = True) -> list[Scope]:
        """A source whose copy cannot be read yet is reported and left out, if it may be."""
        if self._monitor.outage:
            raise self._monitor.outage.with_traceback(None)
        scopes = []
        for source, wanted in request.filters:
            if not can_match(source, wanted):
                continue
            copy = self._monitor.copies.get(source.name)
            if copy and copy.is_readable(self._monitor.status(source.name)):
                scopes.append(Scope(copy, wanted, source.today(request.now)))
            elif may_lack_sources:
                request.errors.of_source(source.name, SyncInProgress(source.name))
            else:
                raise _being_made()
        return scopes

    async def run(
        self, request: ListRequest, scopes: Sequence[Scope], work: "Callable[[ReadTransaction], T]"
    ) -> tuple[T, list[Completeness]]:
        def transaction(connection: Connection) -> tuple[T, list[Completeness]]:
            transaction = self.transaction(request, scopes, connection)
            return work(transaction), transaction.completeness_list()

        return await self.database.read(transaction)

    async def run_cached(
        self,
        request: ListRequest,
        scopes: Sequence[Scope],
        name: Hashable,
        work: "Callable[[ReadTransaction], T]",
        size: Callable[[Any], int] = len,
    ) -> tuple[T, list[Completeness]]:
        """As `run`, but until a copy changes, the same answer is given again for one statement.

        `name` says all that it depends on beyond the scopes, and `size` how many rows it has.
        """
        key, arrived_at = ("answer", name, request.is_staff, request.email_grant, *scopes), tick()
        # Identical questions wait for each other, and then find the result in the cache.
        async with self._locks.setdefault(key, asyncio.Lock()):
            if self._monitor.outage:
                raise self._monitor.outage.with_traceback(None)
            known: CacheEntry[tuple[T, list[Completeness]]] | None = self.memory.get(key)
            started_at = tick()
            if known and known.started_at < arrived_at:  # It may have missed a commit.
                if renewed := await self._renewed(known.value[1]):
                    known.value, known.started_at = (known.value[0], renewed), started_at
                else:
                    known = None
            if known is None:
                answer, completeness_list = await self.run(request, scopes, work)
                known = cache_entry((answer, completeness_list), size(answer), scopes, started_at)
                self.memory.put(key, known)
            return known.value

    async def _renewed(
        self, completeness_list: Sequence[Completeness]
    ) -> list[Completeness] | None:
        """With their copies' statuses of now. None if any of the copies has changed."""
        for scope, before, _ in completeness_list:
            if (polled := self._monitor.status(scope.source)) and polled.version > before.version:
                return None
        found, renewed = await self._statuses.read(), []
        for scope, before, omissions in completeness_list:
            status = found.get(before.id)
            if not (status and status.version == before.version and scope.copy.is_readable(status)):
                return None
            renewed.append(Completeness(scope, status, omissions))
        return renewed

    def transaction(
        self, request: ListRequest, scopes: Sequence[Scope], connection: Connection
    ) -> "ReadTransaction":
        if request.email_grant:
            _require_still_matched(connection, request.email_grant, scopes)
        return ReadTransaction(connection, scopes, request.is_staff, self.memory)


def _require_still_matched(
    connection: Connection, grant: EmailGrant, scopes: Sequence[Scope]
) -> None:
    """Matches the address again, since a commit may have changed it and added an invoice."""
    sources = {scope.copy.id: scope.source for scope in scopes}
    matched = match_email(connection, sources, grant.folded_email).customers
    for source, native_id in grant.customers:
        if source in sources.values() and native_id not in matched.get(source, ()):
            raise SyncInProgress(source)


def _being_made() -> MirrorUnavailable:
    return MirrorUnavailable("a source's copy is being made anew")


def cache_entry(value: T, rows: int, scopes: Sequence[Scope], started_at: int = 0) -> CacheEntry[T]:
    """Wraps a result for the memory cache, with an estimate of its size."""
    characters = sum(len(repr(scope.wanted)) for scope in scopes)
    weight = (
        (rows + 1) * ROW_BYTES + len(scopes) * SCOPE_BYTES + characters * BYTES_PER_FILTER_CHARACTER
    )
    return CacheEntry(value=value, fetched_at=0, expires_at=0, started_at=started_at, weight=weight)


class ReadTransaction:
    """One transaction's view of some copies.

    Where an answer is remembered, `request` names all that it depends on beyond the scopes. Its
    rows are shared, and must not be changed.
    """

    def __init__(
        self,
        connection: Connection,
        scopes: Sequence[Scope],
        is_for_staff: bool,
        memory: MemoryCache,
    ) -> None:
        self.connection = connection
        self.scopes = scopes
        self.copies = [scope.copy for scope in scopes]
        self.is_for_staff = is_for_staff
        self._memory = memory
        self._statuses, self._data_quality = load_sync_state(connection)
        self.matcher = Matcher(connection, scopes, self._statuses)
        if not all(scope.copy.is_readable(self._statuses.get(scope.copy.id)) for scope in scopes):
            raise _being_made()

    def status(self, scope: Scope) -> CopyStatus:
        return self._statuses[scope.copy.id]

    def _state(self, scope: Scope) -> Hashable:
        return scope, self.is_for_staff, self.status(scope).version

    def remembered(self, request: Hashable, compute: Callable[[], Sequence[T]]) -> Sequence[T]:
        """Until any of the copies changes."""
        key = (request, *map(self._state, self.scopes))
        found: CacheEntry[Sequence[T]] | None = self._memory.get(key)
        if found is None:
            rows = compute()
            found = cache_entry(rows, len(rows), self.scopes)
            self._memory.put(key, found)
        return found.value

    def for_each(
        self, request: Hashable, compute: Callable[[list[Scope]], Iterable[tuple[Scope, T]]]
    ) -> list[T]:
        """The rows of all scopes. `compute` gets only those whose own copy has changed."""
        keys = {scope: (self._state(scope), request) for scope in self.scopes}
        found = {scope: self._memory.get(key) for scope, key in keys.items()}
        if missing := [scope for scope, entry in found.items() if entry is None]:
            computed: dict[int, list[T]] = {scope.copy.id: [] for scope in missing}
            for scope, row in compute(missing):
                computed[scope.copy.id].append(row)
            for scope in missing:
                rows = computed[scope.copy.id]
                found[scope] = entry = cache_entry(rows, len(rows), [scope])
                self._memory.put(keys[scope], entry)
        return [row for entry in found.values() if entry for row in entry.value]

    def completeness_list(self) -> list[Completeness]:
        found = zip(self.scopes, self.for_each("omissions", self._omissions), strict=True)
        return [Completeness(scope, self.status(scope), omissions) for scope, omissions in found]

    def _omissions(self, scopes: list[Scope]) -> Iterator[tuple[Scope, Omissions]]:
        for scope in scopes:
            yield scope, omissions_of(self.connection, scope, self._data_quality[scope.copy.id])
