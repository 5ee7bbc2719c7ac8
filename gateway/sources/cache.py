"""One source's reads: from memory, else from the shared store, else from the provider, once."""

import hashlib
import math
from collections.abc import Awaitable, Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from gateway.config.settings import CacheConfig
from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry, Evictions, MemoryCache, tick
from gateway.infra.cache.shared import AccountEvent, ReadOptions, RecordedResponses, SharedStore
from gateway.infra.cache.single_flight import SingleFlight, Work
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.client import ProviderClient
from gateway.infra.http.response import Get
from gateway.infra.telemetry.metrics import Metrics
from gateway.model.errors import (
    GatewayError,
    LimitExceeded,
    ProviderAuthFailed,
    ProviderBadResponse,
    ProviderError,
)

T = TypeVar("T")

Key = tuple[Hashable, ...]
"""Starts with the source's name, so nothing crosses between sources."""

# What an entry weighs, fitted to the process's memory in `make bench-resilience`.
BYTES_PER_ENTRY = 2_500
BYTES_PER_JSON_BYTE = 6
EVICTION_MARGIN_SECONDS = 600
"""A shared eviction outlives the entries that it voids by this: longer than any read takes."""

_NO_OPTIONS = ReadOptions()


@dataclass(slots=True, kw_only=True)
class Read(Generic[T]):
    """Something that can be read from the provider, and how the cache treats it."""

    key: Key
    scope: str
    """Whose eviction voids it: an invoice's id, or LIST_SCOPE."""
    run: Callable[[Get, ReadOptions], Awaitable[T]]
    options: ReadOptions = _NO_OPTIONS
    accepts: Callable[[T], bool] = lambda _: True
    """Whether a cached value, which may have been read with other options, will do."""
    is_kept: bool = True
    """False for the far reaches of a long list, which would only push useful entries out."""
    on_answer: Callable[[CacheEntry[T]], None] | None = None
    """Hears what the provider says to this process, as opposed to what a cache has."""


@dataclass(frozen=True)
class Services:
    """What all sources have in common."""

    settings: CacheConfig
    memory: MemoryCache
    store: SharedStore
    metrics: Metrics
    clock: Callable[[], float]


class SourceCache:
    """Failures are never kept."""

    def __init__(
        self, source: str, account: str, upstream: ProviderClient, services: Services
    ) -> None:
        self.account = account
        self.upstream = upstream
        self.evictions = Evictions()
        self.flights = SingleFlight()
        self.clock = services.clock
        self.ttl = services.settings.ttl_seconds
        self._stale_seconds = services.settings.stale_seconds if self.ttl else 0
        self._memory = services.memory
        self._store = services.store
        self._is_shared = services.store.is_remote and self.ttl > 0
        self.stale_for = self.ttl + self._stale_seconds
        """How long after it was read a copy may still stand in for a failing provider."""
        self._key_refused_at = 0
        self.key_refused_time = 0.0
        self._changes = 0
        self._next_expiry = math.inf
        """The earliest among the entries that were used since the last one passed."""
        self.count = {
            result: services.metrics.cache_reads(source, result).inc
            for result in ("hit", "shared", "miss", "stale")
        }

    # What is in memory

    def peek(self, key: Key) -> CacheEntry[Any] | None:
        """The entry, even if it has expired or was evicted."""
        return self._memory.get(key)

    def fresh(self, key: Key, scope: str) -> CacheEntry[Any] | None:
        entry = self._memory.get(key)
        if (
            entry is None
            or entry.expires_at <= self.clock()
            or entry.started_at <= self.evictions.evicted_at(scope)
        ):
            return None
        if entry.expires_at < self._next_expiry:
            self._next_expiry = entry.expires_at
        return entry

    def put(self, key: Key, entry: CacheEntry[Any]) -> None:
        self._changes += 1
        if self.ttl:
            self._memory.put(key, entry)

    def version(self, now: float) -> tuple[int, int]:
        """It moves on with each read and each eviction, and when an entry that was used expires."""
        if self._next_expiry <= now:
            self._changes += 1
            self._next_expiry = math.inf
        return self._changes, self.evictions.latest

    def note_use(self, entry: CacheEntry[Any]) -> None:
        """For `version`, of an entry that did not come from `fresh`."""
        self._next_expiry = min(self._next_expiry, entry.expires_at)

    def stale_fallback(
        self, entry: CacheEntry[T] | None, scope: str, failure: GatewayError
    ) -> CacheEntry[T] | None:
        """The entry marked as stale, if it may be served in place of this failure."""
        if (
            entry is None
            or not is_outage(failure)
            or entry.started_at <= max(self.evictions.evicted_at(scope), self._key_refused_at)
            or self.clock() >= entry.expires_at + self._stale_seconds
        ):
            return None
        self.count["stale"]()
        return entry.as_stale(failure)

    # Reading

    async def cached(self, read: Read[T]) -> CacheEntry[T] | None:
        """What any replica has, without asking the provider."""
        entry = self._hit(read)
        if entry is None and self._is_shared:
            stored = await self._store.get(self._shared_key(read), self._eviction_keys(read))
            entry = await self._replay(read, stored.value, tick())
        return entry

    async def get(
        self, read: Read[T], budget: CallBudget, *, afresh: bool = False
    ) -> CacheEntry[T]:
        if not afresh and (entry := self._hit(read)):
            return entry
        if budget.is_closed:
            budget.check()
        load = partial(self._load, read, budget, afresh)
        key = (read.key, read.options, afresh)
        return await self.single_flight(key, read.scope, budget, load)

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
            finally:
                self._changes += 1

    def _hit(self, read: Read[T]) -> CacheEntry[T] | None:
        entry = self.fresh(read.key, read.scope)
        if entry is None or not read.accepts(entry.value):
            return None
        self.count["hit"]()
        return entry

    async def _load(self, read: Read[T], budget: CallBudget, afresh: bool) -> CacheEntry[T]:
        started_at, read_at = tick(), None
        if self._is_shared and read.is_kept:
            data, read_at = await self._store.get(self._shared_key(read), self._eviction_keys(read))
            if not afresh and (shared := await self._replay(read, data, started_at)):
                return shared
        self.count["miss"]()
        recorded, began = RecordedResponses(options=read.options), self.clock()
        get = recorded.recording(partial(self.upstream.get, budget))
        value = await read.run(get, read.options)
        recorded.fetched_at = self.clock()
        entry = self._entry(value, recorded, started_at, began=began, received_at=tick())
        if read.on_answer:
            read.on_answer(entry)
        self._remember(read, entry, afresh)
        if read_at is not None and value is not None:
            await self._store.put(self._shared_key(read), recorded.encode(), read_at, self.ttl)
        return entry

    async def _replay(
        self, read: Read[T], data: bytes | None, started_at: int
    ) -> CacheEntry[T] | None:
        """Maps what another replica read."""
        if data is None:
            return None
        try:
            recorded = RecordedResponses.decode(data)
            if recorded.fetched_at + self.ttl <= self.clock():
                return None
            value = await read.run(recorded.replay, recorded.options)
        except (ValueError, KeyError, GatewayError):  # Another release's, or damaged: a miss.
            return None
        if not read.accepts(value):
            return None
        self.count["shared"]()
        entry = self._entry(value, recorded, started_at)
        self._remember(read, entry)
        return entry

    def _entry(
        self,
        value: T,
        recorded: RecordedResponses,
        started_at: int,
        began: float = 0,
        received_at: int = 0,
    ) -> CacheEntry[T]:
        return CacheEntry(
            value=value,
            fetched_at=recorded.fetched_at,
            expires_at=recorded.fetched_at + self.ttl,
            started_at=started_at,
            began=began,
            received_at=received_at,
            weight=BYTES_PER_ENTRY + BYTES_PER_JSON_BYTE * recorded.size,
        )

    def _remember(self, read: Read[T], entry: CacheEntry[T], afresh: bool = False) -> None:
        """A read that overlapped this one keeps its place if it holds all that this one does."""
        if not (read.is_kept and self.ttl):
            return
        if (rival := self.fresh(read.key, read.scope)) and read.accepts(rival.value):
            latest = rival.started_at if afresh else max(rival.started_at, rival.received_at)
            if latest > entry.started_at:
                return
        self.put(read.key, entry)

    # Evictions

    async def evict_everywhere(self, invoice_ids: tuple[str, ...]) -> None:
        """With no ids, the whole source. Each replica's `evict` follows from the event."""
        await self._publish(AccountEvent(self.account, evicted=invoice_ids), invoice_ids)

    async def evict_shared(self, invoice_ids: tuple[str, ...]) -> None:
        """From the shared store alone, for a change that each replica learns of by itself."""
        if self._is_shared:
            await self._publish(AccountEvent(self.account), invoice_ids)

    async def _publish(self, event: AccountEvent, invoice_ids: tuple[str, ...]) -> None:
        keys = self._scope_keys((LIST_SCOPE, *invoice_ids)) if invoice_ids else [self._source_key]
        await self._store.publish(event, keys, self.ttl + EVICTION_MARGIN_SECONDS)

    def evict(self, invoice_ids: tuple[str, ...]) -> None:
        if not invoice_ids:
            self.evictions.evict_source()
        for scope in (LIST_SCOPE, *invoice_ids):
            self.evictions.evict(scope)

    # Keys in the shared store

    def _shared_key(self, read: Read[Any]) -> str:
        return f"read:2:{self.account}:{_digest(read.key[1:])}"

    def _eviction_keys(self, read: Read[Any]) -> list[str]:
        return [self._source_key, *self._scope_keys([read.scope])]

    @property
    def _source_key(self) -> str:
        return f"evicted:{self.account}"

    def _scope_keys(self, scopes: Iterable[str]) -> list[str]:
        return [f"{self._source_key}:{_digest(scope)}" for scope in scopes]


def is_outage(failure: GatewayError) -> bool:
    return isinstance(failure, ProviderError) and (
        failure.retryable or isinstance(failure, ProviderBadResponse)
    )


def _digest(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(), digest_size=16).hexdigest()
