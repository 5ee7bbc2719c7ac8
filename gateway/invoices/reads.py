"""One source's reads: from memory, else from the shared store, else from the provider, once."""

import hashlib
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from gateway.config.settings import CacheConfig
from gateway.invoices.evictions import LISTS, Evictions
from gateway.invoices.transcripts import Transcript
from gateway.model.errors import (
    GatewayError,
    LimitExceeded,
    ProviderAuthFailed,
    ProviderBadResponse,
    ProviderError,
)
from gateway.model.http import Get
from gateway.store.flights import Flights
from gateway.store.memory import Entry, MemoryCache, Note, tick
from gateway.store.shared import Event, SharedStore
from gateway.telemetry.metrics import Metrics
from gateway.upstream.budget import CallBudget
from gateway.upstream.client import Upstream

T = TypeVar("T")

Key = tuple[Hashable, ...]
"""Starts with the source's name, so nothing crosses between sources."""

# What an entry weighs, fitted to the process's memory in `make bench-resilience`.
BYTES_PER_ENTRY = 2_500
BYTES_PER_JSON_BYTE = 6
MARK_MARGIN_SECONDS = 600
"""A shared mark outlives the entries that it voids by this: longer than any read takes."""


@dataclass(slots=True)
class Read(Generic[T]):
    key: Key
    scope: str
    """Whose eviction voids it: an invoice's id, or LISTS."""
    run: Callable[[Get, Note], Awaitable[T]]
    note: Note = ()
    """An answer with all of these in its own note will do."""
    is_kept: bool = True
    """False for the far reaches of a scan, which would only push useful entries out."""

    def accepts(self, note: Note) -> bool:
        return set(self.note) <= set(note)


@dataclass(frozen=True)
class Services:
    """What all sources have in common."""

    settings: CacheConfig
    memory: MemoryCache
    store: SharedStore
    metrics: Metrics
    clock: Callable[[], float]


class Reads:
    """Failures are never kept."""

    def __init__(self, source: str, account: str, upstream: Upstream, services: Services) -> None:
        self.account = account
        self.upstream = upstream
        self.evictions = Evictions()
        self.flights = Flights()
        self.clock = services.clock
        self.ttl = services.settings.ttl_seconds
        self._stale_seconds = services.settings.stale_seconds if self.ttl else 0
        self._memory = services.memory
        self._store = services.store
        self._is_shared = services.store.is_remote and self.ttl > 0
        self._key_refused = 0
        self.count = {
            result: services.metrics.cache_reads(source, result).inc
            for result in ("hit", "shared", "miss", "stale")
        }

    def fresh(self, key: Key, scope: str) -> Entry[Any] | None:
        entry = self._memory.get(key)
        return entry if entry is not None and self.is_fresh(entry, scope) else None

    def is_fresh(self, entry: Entry[Any], scope: str) -> bool:
        return entry.expires_at > self.clock() and entry.asked > self.evictions.last(scope)

    def put(self, key: Key, entry: Entry[Any]) -> None:
        if self.ttl:
            self._memory.put(key, entry)

    async def cached(self, read: Read[T]) -> Entry[T] | None:
        """What any replica has, without asking the provider."""
        entry = self._hit(read)
        if entry is None and self._is_shared:
            entry, _ = await self._from_store(read, tick())
        return entry

    async def get(self, read: Read[T], budget: CallBudget, *, afresh: bool = False) -> Entry[T]:
        if not afresh and (entry := self._hit(read)):
            return entry
        if budget.is_closed:
            budget.check()
        return await self.fly(
            (read.key, read.note, afresh),
            read.scope,
            budget,
            partial(self._load, read, budget, afresh),
        )

    async def fly(
        self,
        key: object,
        scope: str,
        budget: CallBudget,
        work: Callable[[], Coroutine[Any, Any, T]],
    ) -> T:
        """Does the work, or joins whoever is doing it."""
        while True:
            try:
                return await self.flights.join(key, work, self.evictions.last(scope))
            except LimitExceeded:
                budget.check()  # If ours still has calls, the spent budget was another request's.
            except ProviderAuthFailed as refusal:
                if not refusal.about_one_record:
                    self._key_refused = tick()
                elif scope != LISTS:
                    self.evictions.mark(scope)
                raise

    def expired(self, key: Key) -> Entry[Any] | None:
        return self._memory.get(key)

    def stand_in(
        self, entry: Entry[T] | None, scope: str, failure: GatewayError
    ) -> Entry[T] | None:
        """The entry marked as stale, if it may be served in place of this failure."""
        is_outage = isinstance(failure, ProviderError) and (
            failure.retryable or isinstance(failure, ProviderBadResponse)
        )
        if (
            entry is None
            or not is_outage
            or entry.asked <= max(self.evictions.last(scope), self._key_refused)
            or self.clock() >= entry.expires_at + self._stale_seconds
        ):
            return None
        self.count["stale"]()
        return entry.as_stale(failure)

    async def evict_everywhere(self, invoice_ids: tuple[str, ...]) -> None:
        """With no ids, the whole source. Each replica's `evict` follows from the event."""
        marks = self._marks((LISTS, *invoice_ids)) if invoice_ids else [self._whole_mark]
        event = Event(self.account, evicted=invoice_ids)
        await self._store.publish(event, marks, self.ttl + MARK_MARGIN_SECONDS)

    def evict(self, invoice_ids: tuple[str, ...]) -> None:
        if not invoice_ids:
            self.evictions.mark_all()
        for scope in (LISTS, *invoice_ids):
            self.evictions.mark(scope)

    def _hit(self, read: Read[T]) -> Entry[T] | None:
        entry = self.fresh(read.key, read.scope)
        if entry is None or not read.accepts(entry.note):
            return None
        self.count["hit"]()
        return entry

    async def _load(self, read: Read[T], budget: CallBudget, afresh: bool) -> Entry[T]:
        asked, ticket = tick(), None
        if self._is_shared and read.is_kept:
            shared, ticket = await self._from_store(read, asked, only_ticket=afresh)
            if shared is not None:
                return shared
        self.count["miss"]()
        transcript = Transcript(note=read.note)
        value = await read.run(transcript.recording(partial(self.upstream.get, budget)), read.note)
        transcript.fetched_at = self.clock()
        entry = self._remember(read, value, transcript, asked, received=tick())
        if ticket is not None and value is not None:
            await self._store.put(self._shared_key(read), transcript.encode(), ticket, self.ttl)
        return entry

    async def _from_store(
        self, read: Read[T], asked: int, only_ticket: bool = False
    ) -> tuple[Entry[T] | None, int | None]:
        marks = [self._whole_mark, *self._marks([read.scope])]
        data, ticket = await self._store.get(self._shared_key(read), marks)
        if data is None or only_ticket:
            return None, ticket
        try:
            transcript = Transcript.decode(data)
            if (
                not read.accepts(transcript.note)
                or transcript.fetched_at + self.ttl <= self.clock()
            ):
                return None, ticket
            value = await read.run(transcript.replay, transcript.note)
        except (ValueError, KeyError, GatewayError):  # Another release's, or damaged: a miss.
            return None, ticket
        self.count["shared"]()
        return self._remember(read, value, transcript, asked), ticket

    def _remember(
        self, read: Read[T], value: T, transcript: Transcript, asked: int, received: int = 0
    ) -> Entry[T]:
        at, weight = transcript.fetched_at, BYTES_PER_ENTRY + BYTES_PER_JSON_BYTE * transcript.size
        entry = Entry(value, at, at + self.ttl, asked, weight, transcript.note, received)
        if read.is_kept and self.ttl:
            rival = self.fresh(read.key, read.scope)
            # Of two reads that overlapped, the cache keeps the wider, or else the later begun.
            if rival is None or not (
                (rival.received > asked and set(rival.note) > set(entry.note))
                or (rival.asked > asked and set(rival.note) >= set(entry.note))
            ):
                self._memory.put(read.key, entry)
        return entry

    @property
    def _whole_mark(self) -> str:
        return f"evicted:{self.account}"

    def _marks(self, scopes: Iterable[str]) -> list[str]:
        return [f"evicted:{self.account}:{_digest(scope)}" for scope in scopes]

    def _shared_key(self, read: Read[Any]) -> str:
        return f"read:{self.account}:{_digest(read.key[1:])}"


def _digest(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(), digest_size=16).hexdigest()
