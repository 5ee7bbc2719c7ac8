"""The in-process cache, which is limited in bytes, and the record of its evictions."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Generic, TypeVar

from cachetools import LRUCache

from gateway.model.errors import GatewayError

T = TypeVar("T")

tick = count(1).__next__
"""Advances this process's logical clock, which never ties and never goes back."""

MAX_DERIVED_VALUES = 4
"""A client uses only a few selections of an entry, and more would crowd out other entries."""
LIST_SCOPE = ""
"""This is the eviction scope of a source's lists. Any other scope is an invoice's id."""
MAX_SCOPES = 50_000
"""These take about 8 MB. Beyond that, one eviction of the whole source replaces them all."""


@dataclass(slots=True, kw_only=True, eq=False)
class CacheEntry(Generic[T]):
    """A value that was read from a provider, with the times of that read."""

    value: T
    fetched_at: float
    expires_at: float
    started_at: int
    """This is the tick at which the read began."""
    began: float = 0
    """This is the same moment by the wall clock, if this process made the read."""
    received_at: int = 0
    """This is the tick at which the response arrived, or 0 if another replica made the read."""
    weight: int = 0
    """This estimates the entry's size in bytes."""
    failure: GatewayError | None = None
    """On a stale copy, this is the reason why no fresh one could be read."""
    kept: dict[int, Any] | None = field(default=None, init=False)
    """This holds the values derived from the entry, once the entry is in a cache."""
    _kept_weight: int = field(default=0, init=False)
    _location: "tuple[MemoryCache, Hashable] | None" = field(default=None, init=False)

    def as_stale(self, failure: GatewayError) -> "CacheEntry[T]":
        return replace(self, failure=failure, expires_at=0, began=0, received_at=0)

    def keep(self, token: int, derived: object, size: int) -> None:
        """Stores a derived value for as long as this entry is cached, and adds to its weight."""
        if self.kept is None or self._location is None:
            return
        cache, key = self._location
        if cache.get(key) is not self:
            return
        if len(self.kept) >= MAX_DERIVED_VALUES:
            self.kept.clear()
            self.weight -= self._kept_weight
            self._kept_weight = 0
        self.kept[token] = derived
        self._kept_weight += size
        self.weight += size
        cache.put(key, self)


class MemoryCache:
    """Drops the least recently used entries. Its readers decide whether an entry has expired."""

    def __init__(self, max_bytes: int) -> None:
        self._entries = LRUCache[Hashable, CacheEntry[Any]](max_bytes, lambda entry: entry.weight)
        self._lock = threading.Lock()  # The mirror's reader threads use the cache too.

    @property
    def bytes_used(self) -> float:
        return self._entries.currsize

    def get(self, key: Hashable) -> CacheEntry[Any] | None:
        with self._lock:
            return self._entries.get(key)

    def put(self, key: Hashable, entry: CacheEntry[Any]) -> None:
        with self._lock:
            self._entries.pop(key, None)
            if entry.weight <= self._entries.maxsize:
                self._entries[key] = entry
                entry._location, entry.kept = (self, key), entry.kept or {}


class Evictions:
    """Records the tick of each eviction in a source, which voids every read that began earlier."""

    def __init__(self) -> None:
        self.source_evicted_at = 0
        self._evicted_at: dict[str, int] = {}

    def evicted_at(self, scope: str) -> int:
        return self._evicted_at.get(scope, self.source_evicted_at)

    def was_evicted_since(self, scope: str, started_at: int) -> bool:
        """Tells whether the scope itself was evicted since then, and not just its whole source."""
        return self._evicted_at.get(scope, 0) >= started_at

    def evict(self, scope: str) -> None:
        if len(self._evicted_at) >= MAX_SCOPES:
            self.evict_source()
        self._evicted_at[scope] = tick()

    def evict_source(self) -> None:
        self.source_evicted_at = tick()
        self._evicted_at.clear()
