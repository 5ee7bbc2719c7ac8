"""The in-process cache, which is limited in bytes, and the record of its evictions."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Generic, TypeVar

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
    is_mirrored: bool = False
    """This says that the value was read from the mirror, and not from its provider."""
    kept: dict[int, Any] | None = field(default=None, init=False)
    """This holds the values derived from the entry, once the entry is in a cache."""
    _kept_weight: int = field(default=0, init=False)
    _was_used: bool = field(default=False, init=False)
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
    """Drops entries that were not used recently. Its readers decide whether one has expired.

    This is the second-chance algorithm. Unlike an exact LRU, it needs no lock or reordering for a
    hit, of which a cached request makes one for each invoice.
    """

    def __init__(self, max_bytes: int) -> None:
        self.bytes_used = 0
        self._max_bytes = max_bytes
        self._entries: OrderedDict[Hashable, CacheEntry[Any]] = OrderedDict()
        self._weights: dict[Hashable, int] = {}  # An entry's own weight may change after `put`.
        self._lock = threading.Lock()  # The mirror's reader threads use the cache too.

    def get(self, key: Hashable) -> CacheEntry[Any] | None:
        if (entry := self._entries.get(key)) is not None:
            entry._was_used = True
        return entry

    def put(self, key: Hashable, entry: CacheEntry[Any]) -> None:
        with self._lock:
            self._remove(key)
            if (weight := entry.weight) > self._max_bytes:
                return
            while self.bytes_used + weight > self._max_bytes:
                oldest_key, oldest = next(iter(self._entries.items()))
                if oldest._was_used:
                    oldest._was_used = False
                    self._entries.move_to_end(oldest_key)
                else:
                    self._remove(oldest_key)
            self._entries[key], self._weights[key] = entry, weight
            self.bytes_used += weight
            entry._location, entry.kept = (self, key), entry.kept or {}

    def _remove(self, key: Hashable) -> None:
        self._entries.pop(key, None)
        self.bytes_used -= self._weights.pop(key, 0)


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
