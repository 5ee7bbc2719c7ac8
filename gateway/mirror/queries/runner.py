"""Runs each query in one transaction, and caches results.

Whatever the mirror caches is in the process's memory cache, under a key that holds the versions
of the copies, or of the invoice, that it was read from. So nothing is evicted and nothing goes
stale: after a commit, queries look under another key.
"""

import asyncio
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from sqlalchemy import Connection, Row, Select

from gateway.infra.cache.memory import CacheEntry, MemoryCache
from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.completeness import (
    Completeness,
    MissingInvoices,
    find_missing,
    load_sync_state,
)
from gateway.mirror.queries.scopes import Scope, match_email
from gateway.mirror.queries.snapshots import (
    REF_COLUMNS,
    SUMMARY_COLUMNS,
    InvoiceRef,
    StoredSummary,
    load_snapshots,
    load_summaries,
)
from gateway.mirror.storage.copies import CopyStatus, statuses
from gateway.mirror.storage.database import Database
from gateway.model.errors import MirrorUnavailable, SyncInProgress
from gateway.model.records import MIRRORED_PARTS, Parts
from gateway.sources.list_requests import EmailGrant, ListRequest, can_match
from gateway.sources.source import Snapshot

T = TypeVar("T")

BYTES_PER_ROW = 700
BYTES_PER_KEY_CHARACTER = 8
"""A key counts toward a result's weight, because it holds filters whose size a client sets."""

_NOT_READABLE = "a source's copy is being made anew"


class ResultCache:
    """The mirror's view of the memory cache. Its values are shared, and must not be changed."""

    def __init__(self, memory: MemoryCache) -> None:
        self._memory = memory

    def get(self, key: Hashable) -> Any:
        entry = self._memory.get(key)
        return entry.value if entry else None

    def put(self, key: Hashable, value: object, rows: int) -> None:
        weight = (rows + 1) * BYTES_PER_ROW + len(repr(key)) * BYTES_PER_KEY_CHARACTER
        entry = CacheEntry(value=value, fetched_at=0, expires_at=0, started_at=0, weight=weight)
        self._memory.put(key, entry)

    def get_snapshots(
        self, refs: Collection[InvoiceRef], parts: Parts
    ) -> dict[InvoiceRef, Snapshot]:
        """A snapshot is its own cache entry, so the executor can store its JSON with it."""
        parts &= MIRRORED_PARTS
        found = ((ref, self._memory.get(ref)) for ref in refs)
        return {ref: one for ref, one in found if one and parts <= one.value.holds}

    def put_snapshots(self, snapshots: Mapping[InvoiceRef, Snapshot]) -> None:
        for ref, snapshot in snapshots.items():
            self._memory.put(ref, snapshot)


class ReadTransaction:
    """One caller's view of some copies, as of one moment."""

    def __init__(
        self,
        connection: Connection,
        cache: ResultCache,
        request: ListRequest,
        scopes: Sequence[Scope],
    ) -> None:
        self.connection = connection
        self.request = request
        self.scopes = scopes
        self.copies = [scope.copy for scope in scopes]
        self._cache = cache
        if request.email_grant:
            self._check_email_grant(request.email_grant)
        self.statuses, self._flags = load_sync_state(connection)
        self._key = _result_key(request, scopes, self.statuses)

    def cached(self, name: Hashable, compute: Callable[[], T], rows: Callable[[T], int]) -> T:
        """`name` must hold all that the result depends on, beyond the scopes and the caller."""
        value: T | None = self._cache.get((name, self._key))
        if value is None:
            value = compute()
            self._cache.put((name, self._key), value, rows(value))
        return value

    def snapshots(
        self, refs: Collection[InvoiceRef], parts: Parts, *, should_cache: bool = True
    ) -> dict[InvoiceRef, Snapshot]:
        found = self._cache.get_snapshots(refs, parts)
        summaries = load_summaries(self.connection, [ref for ref in refs if ref not in found])
        return found | self._load(summaries, parts, should_cache)

    def rows_with_invoices(
        self, query: Select[Any], parts: Parts, *, should_cache: bool = False
    ) -> list[tuple[Row[Any], Snapshot | None]]:
        """Runs a query that joins `invoices`, and reads each row's invoice in the same statement.

        The invoice is None if an outer join has found none, or if it cannot be read.
        """
        rows = self.connection.execute(query.add_columns(*REF_COLUMNS, *SUMMARY_COLUMNS)).all()
        refs = [InvoiceRef(*row[-5:-2]) for row in rows]
        found = self._cache.get_snapshots(refs, parts)
        summaries = {
            ref: StoredSummary(*row[-2:])
            for ref, row in zip(refs, rows, strict=True)
            if ref.entry_id and ref not in found
        }
        found |= self._load(summaries, parts, should_cache)
        return [(row, found.get(ref)) for row, ref in zip(rows, refs, strict=True)]

    def _load(
        self, summaries: Mapping[InvoiceRef, StoredSummary], parts: Parts, should_cache: bool
    ) -> dict[InvoiceRef, Snapshot]:
        if not should_cache:
            return load_snapshots(self.connection, self.copies, summaries, parts)
        # It gets all that is cheap, so that other selections can use the same entry.
        loaded = load_snapshots(self.connection, self.copies, summaries, parts, MIRRORED_PARTS)
        self._cache.put_snapshots(loaded)
        return loaded

    def missing_invoices(self) -> dict[str, MissingInvoices]:
        find = partial(find_missing, self.connection, self.scopes, self._flags)
        return self.cached("missing", find, lambda found: sum(m.size for m in found.values()))

    def completeness(self) -> Completeness:
        return Completeness(self.request, self.scopes, self.statuses, self.missing_invoices())

    def _check_email_grant(self, grant: EmailGrant) -> None:
        """Matches the address again, since a commit may have changed it and added an invoice."""
        sources = {scope.copy.id: scope.source for scope in self.scopes}
        matched = match_email(self.connection, sources, grant.folded_email).customers
        for source, native_id in grant.customers:
            if source in sources.values() and native_id not in matched.get(source, ()):
                raise SyncInProgress(source)


def _result_key(
    request: ListRequest, scopes: Sequence[Scope], statuses: Mapping[int, CopyStatus]
) -> Hashable:
    """The grant is in the key, so a result serves only those whose address was matched again."""
    if not all(scope.copy.is_readable(statuses.get(scope.copy.id)) for scope in scopes):
        raise MirrorUnavailable(_NOT_READABLE)
    versions = tuple((scope, statuses[scope.copy.id].version) for scope in scopes)
    return request.is_staff, request.email_grant, versions


class QueryRunner:
    def __init__(self, database: Database, monitor: Monitor, memory: MemoryCache) -> None:
        self.database = database
        self.monitor = monitor
        self.cache = ResultCache(memory)
        self._locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()

    def scopes(
        self, request: ListRequest, *, may_lack_sources: bool = True, min_rows_version: int = 0
    ) -> list[Scope]:
        """Returns a scope for each source. One that cannot be read yet is reported, or raises."""
        self.monitor.require_available()
        scopes = []
        for source, conditions in request.filters:
            if not can_match(source, conditions):
                continue
            copy = self.monitor.copies.get(source.name)
            version = max(
                (min_rows_version, *(c.field.since_version for c in conditions.conditions))
            )
            if copy and copy.is_readable(self.monitor.status(source.name), version):
                scopes.append(Scope(copy, conditions, source.today(request.now)))
            elif may_lack_sources:
                request.errors.of_source(source.name, SyncInProgress(source.name))
            else:
                raise MirrorUnavailable(_NOT_READABLE)
        return scopes

    async def run(
        self, request: ListRequest, scopes: Sequence[Scope], query: Callable[[ReadTransaction], T]
    ) -> tuple[T, Completeness]:
        def work(connection: Connection) -> tuple[T, Completeness]:
            transaction = ReadTransaction(connection, self.cache, request, scopes)
            return query(transaction), transaction.completeness()

        return await self.database.read(work)

    async def run_cached(
        self,
        request: ListRequest,
        scopes: Sequence[Scope],
        name: Hashable,
        query: Callable[[ReadTransaction], T],
        rows: Callable[[Any], int] = len,
    ) -> tuple[T, Completeness]:
        """Runs the query unless its result is cached, which it takes one statement to tell."""
        current = await self.database.read_one_statement(statuses)
        key = _result_key(request, scopes, current)
        # Identical queries wait for the first one, and then find its result.
        async with self._locks.setdefault((name, key), asyncio.Lock()):
            value, missing = self.cache.get((name, key)), self.cache.get(("missing", key))
            if value is not None and missing is not None:
                return value, Completeness(request, scopes, current, missing)
            self.monitor.require_available()
            return await self.run(request, scopes, lambda t: t.cached(name, lambda: query(t), rows))
