"""Serves a source's reads from memory, else from the shared store, else from the provider."""

import hashlib
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from gateway.config.settings import CacheConfig
from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry, Evictions, MemoryCache, tick
from gateway.infra.cache.shared import AccountEvent, ReadOptions, RecordedResponses, SharedStore
from gateway.infra.cache.single_flight import SingleFlight, Work
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Get
from gateway.infra.telemetry.metrics import Metrics
from gateway.model.errors import (
    GatewayError,
    LimitExceeded,
    ProviderAuthFailed,
    ProviderBadResponse,
    ProviderError,
)
from gateway.sources.client import SourceClient

T = TypeVar("T")

CacheKey = tuple[Hashable, ...]
"""A key starts with the source's name, so nothing crosses between sources."""

# An entry's weight is fitted to the process's memory in `make bench-resilience`.
BYTES_PER_ENTRY = 2_500
BYTES_PER_JSON_BYTE = 6
EVICTION_MARGIN_SECONDS = 600
"""A shared eviction outlives the entries that it voids by more than any read can take."""

_NO_OPTIONS = ReadOptions()


@dataclass(slots=True)
class ReadSpec(Generic[T]):
    """Describes something that can be read from the provider, and how the cache treats it."""

    key: CacheKey
    scope: str
    """An eviction of this scope, which is an invoice's id or LIST_SCOPE, voids the result."""
    run: Callable[[Get, ReadOptions], Awaitable[T]]
    options: ReadOptions = _NO_OPTIONS
    accepts: Callable[[T], bool] = lambda _: True
    """This tells whether a cached value, which may have been read with other options, will do."""
    should_cache: bool = True
    """This is False far down a long list, whose entries would only push useful ones out."""
    on_fetched: Callable[[CacheEntry[T]], None] | None = None
    """This is called with what the provider sends, and never with what a cache has."""


@dataclass(frozen=True)
class Services:
    """Holds what all sources share."""

    settings: CacheConfig
    memory: MemoryCache
    store: SharedStore
    metrics: Metrics
    clock: Callable[[], float]


class SourceCache:
    """Caches one source's reads, and joins identical ones. A failure is never cached."""

    def __init__(self, source: str, account: str, client: SourceClient, services: Services) -> None:
        self.account = account
        self.client = client
        self.evictions = Evictions()
        self.flights = SingleFlight()
        self.clock = services.clock
        self.ttl = services.settings.ttl_seconds
        self._stale_seconds = services.settings.stale_seconds if self.ttl else 0
        self._memory = services.memory
        self._store = services.store
        self._is_shared = services.store.is_remote and self.ttl > 0
        self.stale_for = self.ttl + self._stale_seconds
        """A copy may stand in for a failing provider until this long after it was read."""
        self._key_refused_at = 0
        self.key_refused_time = 0.0
        self.count = {
            result: services.metrics.cache_reads(source, result).inc
            for result in ("hit", "shared", "miss", "stale")
        }

    def peek(self, key: CacheKey) -> CacheEntry[Any] | None:
        """Returns the entry in memory, even if it has expired or was evicted."""
        return self._memory.get(key)

    def fresh(self, key: CacheKey, scope: str) -> CacheEntry[Any] | None:
        entry = self._memory.get(key)
        if entry is None or entry.expires_at <= self.clock():
            return None
        return entry if entry.started_at > self.evictions.evicted_at(scope) else None

    def put(self, key: CacheKey, entry: CacheEntry[Any]) -> None:
        if self.ttl:
            self._memory.put(key, entry)

    def stale_fallback(
        self, entry: CacheEntry[T] | None, scope: str, failure: GatewayError
    ) -> CacheEntry[T] | None:
        """Returns the entry marked as stale, if it may be served in place of this failure."""
        if (
            entry is None
            or not is_outage(failure)
            or entry.started_at <= max(self.evictions.evicted_at(scope), self._key_refused_at)
            or self.clock() >= entry.expires_at + self._stale_seconds
        ):
            return None
        self.count["stale"]()
        return entry.as_stale(failure)

    def stale_result(self, read: ReadSpec[T], failure: GatewayError) -> CacheEntry[T] | None:
        entry = self.peek(read.key)
        is_usable = entry is not None and read.accepts(entry.value)
        return self.stale_fallback(entry, read.scope, failure) if is_usable else None

    async def cached(self, read: ReadSpec[T]) -> CacheEntry[T] | None:
        """Returns what any replica has, without calling the provider."""
        if (entry := self._hit(read)) or not self._is_shared:
            return entry
        stored = await self._store.get(self._shared_key(read), self._eviction_keys(read.scope))
        return await self._replay(read, stored.value, tick())

    async def get(
        self,
        read: ReadSpec[T],
        budget: CallBudget,
        *,
        refresh: bool = False,
        may_be_stale: bool = False,
    ) -> CacheEntry[T]:
        if not refresh and (entry := self._hit(read)):
            return entry
        try:
            if budget.is_closed:
                budget.check()
            load = partial(self._load, read, budget, refresh)
            key = (read.key, read.options, refresh)
            return await self.single_flight(key, read.scope, budget, load)
        except GatewayError as failure:
            if may_be_stale and (stale := self.stale_result(read, failure)):
                return stale
            raise

    async def single_flight(self, key: object, scope: str, budget: CallBudget, work: Work[T]) -> T:
        """Does the work, or joins whoever began it since the scope was last evicted."""
        while True:
            try:
                return await self.flights.join(key, work, self.evictions.evicted_at(scope))
            except LimitExceeded:
                budget.check()  # If ours still has calls, the spent budget was another request's.
            except ProviderAuthFailed as refusal:
                if not refusal.about_one_record:
                    self._key_refused_at, self.key_refused_time = tick(), self.clock()
                elif scope != LIST_SCOPE:
                    self.evictions.evict(scope)
                raise

    def _hit(self, read: ReadSpec[T]) -> CacheEntry[T] | None:
        entry = self.fresh(read.key, read.scope)
        if entry is None or not read.accepts(entry.value):
            return None
        self.count["hit"]()
        return entry

    async def _load(self, read: ReadSpec[T], budget: CallBudget, refresh: bool) -> CacheEntry[T]:
        started_at, read_at = tick(), None
        if self._is_shared and read.should_cache:
            keys = self._eviction_keys(read.scope)
            data, read_at = await self._store.get(self._shared_key(read), keys)
            if not refresh and (shared := await self._replay(read, data, started_at)):
                return shared
        self.count["miss"]()
        recorded, began = RecordedResponses(options=read.options), self.clock()
        get = recorded.recording(partial(self.client.get, budget))
        value = await read.run(get, read.options)
        recorded.fetched_at = self.clock()
        entry = self._entry(value, recorded, started_at)
        entry.began, entry.received_at = began, tick()
        if read.on_fetched:
            read.on_fetched(entry)
        self._remember(read, entry, refresh)
        if read_at is not None and value is not None:
            await self._store.put(self._shared_key(read), recorded.encode(), read_at, self.ttl)
        return entry

    async def _replay(
        self, read: ReadSpec[T], data: bytes | None, started_at: int
    ) -> CacheEntry[T] | None:
        """Maps the responses that another replica recorded."""
        if data is None:
            return None
        try:
            recorded = RecordedResponses.decode(data)
            if recorded.fetched_at + self.ttl <= self.clock():
                return None
            value = await read.run(recorded.replay, recorded.options)
        except (ValueError, KeyError, GatewayError):  # It is damaged, or another release's.
            return None
        if not read.accepts(value):
            return None
        self.count["shared"]()
        entry = self._entry(value, recorded, started_at)
        self._remember(read, entry)
        return entry

    def _entry(self, value: T, recorded: RecordedResponses, started_at: int) -> CacheEntry[T]:
        return CacheEntry(
            value=value,
            fetched_at=recorded.fetched_at,
            expires_at=recorded.fetched_at + self.ttl,
            started_at=started_at,
            weight=BYTES_PER_ENTRY + BYTES_PER_JSON_BYTE * recorded.size,
        )

    def _remember(self, read: ReadSpec[T], entry: CacheEntry[T], refresh: bool = False) -> None:
        """A read that overlapped this one keeps its place if it holds all that this one does."""
        if not (read.should_cache and self.ttl):
            return
        if (rival := self.fresh(read.key, read.scope)) and read.accepts(rival.value):
            latest = rival.started_at if refresh else max(rival.started_at, rival.received_at)
            if latest > entry.started_at:
                return
        self.put(read.key, entry)

    async def evict_everywhere(self, invoice_ids: tuple[str, ...]) -> None:
        """Tells every replica to evict the invoices, or the whole source if no id is given."""
        await self._publish(AccountEvent(self.account, evicted=invoice_ids), invoice_ids)

    async def evict_shared(self, invoice_ids: tuple[str, ...]) -> None:
        """Evicts from the shared store alone, for a change that each replica finds by itself."""
        if self._is_shared:
            await self._publish(AccountEvent(self.account), invoice_ids)

    async def _publish(self, event: AccountEvent, invoice_ids: tuple[str, ...]) -> None:
        source_key, *scope_keys = self._eviction_keys(LIST_SCOPE, *invoice_ids)
        keys = scope_keys if invoice_ids else [source_key]
        await self._store.publish(event, keys, self.ttl + EVICTION_MARGIN_SECONDS)

    def evict(self, invoice_ids: tuple[str, ...]) -> None:
        if not invoice_ids:
            self.evictions.evict_source()
        for scope in (LIST_SCOPE, *invoice_ids):
            self.evictions.evict(scope)

    def _shared_key(self, read: ReadSpec[Any]) -> str:
        return f"read:2:{self.account}:{_digest(read.key[1:])}"

    def _eviction_keys(self, *scopes: str) -> list[str]:
        """Returns the shared store's key for the whole source, and then one for each scope."""
        source_key = f"evicted:{self.account}"
        return [source_key, *(f"{source_key}:{_digest(scope)}" for scope in scopes)]


def is_outage(failure: GatewayError) -> bool:
    return isinstance(failure, ProviderError) and (
        failure.retryable or isinstance(failure, ProviderBadResponse)
    )


def _digest(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(), digest_size=16).hexdigest()
