"""The in-process cache, bounded in bytes."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Generic, TypeVar

from gateway.model.errors import GatewayError

T = TypeVar("T")

tick = count(1).__next__
"""A logical clock for this process. Unlike the real one, it never ties and never goes back."""

MAX_KEPT = 4
"""Derived values for one entry. A client has a few selections; more would crowd out data."""


@dataclass(slots=True, kw_only=True, eq=False)
class Entry(Generic[T]):
    """A value that was read from a provider, and when."""

    value: T
    fetched_at: float
    expires_at: float
    started_at: int
    """The tick at which the read began."""
    began: float = 0
    """The same moment by the clock, if this process made the read."""
    received_at: int = 0
    """The tick at which the provider answered this process. 0 for another replica's read."""
    weight: int = 0
    """An estimate of the bytes that it holds."""
    failure: GatewayError | None = None
    """Set on a stale copy: why nothing fresher can be had."""
    kept: dict[int, Any] | None = field(default=None, init=False)
    """What was derived from the value. None unless the entry is in a cache."""
    _kept_weight: int = field(default=0, init=False)
    _home: "tuple[MemoryCache, Hashable] | None" = field(default=None, init=False)

    def as_stale(self, failure: GatewayError) -> "Entry[T]":
        return Entry(
            value=self.value,
            fetched_at=self.fetched_at,
            expires_at=0,
            started_at=self.started_at,
            weight=self.weight,
            failure=failure,
        )

    def keep(self, token: int, derived: object, size: int) -> None:
        """Holds a derived value for as long as this entry lives, and at its expense."""
        if self.kept is None or self._home is None:
            return
        cache, key = self._home
        if cache.get(key) is not self:
            return
        if len(self.kept) >= MAX_KEPT:
            self.kept.clear()
            self.weight -= self._kept_weight
            self._kept_weight = 0
        self.kept[token] = derived
        self._kept_weight += size
        self.weight += size
        cache.put(key, self)


class MemoryCache:
    """Drops the least recently used entries. Whether one has expired is for its reader to judge."""

    def __init__(self, max_bytes: int) -> None:
        self.bytes_used = 0
        self._max_bytes = max_bytes
        # Each with the weight that it was put at. cachetools takes five calls for each hit.
        self._entries: OrderedDict[Hashable, tuple[Entry[Any], int]] = OrderedDict()
        self._lock = threading.Lock()  # The mirror's reader threads use the cache too.

    def get(self, key: Hashable) -> Entry[Any] | None:
        with self._lock:
            found = self._entries.get(key)
            if found is None:
                return None
            self._entries.move_to_end(key)
            return found[0]

    def put(self, key: Hashable, entry: Entry[Any]) -> None:
        with self._lock:
            if replaced := self._entries.pop(key, None):
                self.bytes_used -= replaced[1]
            if entry.weight > self._max_bytes:
                return
            self._entries[key] = (entry, entry.weight)
            self.bytes_used += entry.weight
            entry._home, entry.kept = (self, key), entry.kept or {}
            while self.bytes_used > self._max_bytes:
                _, (_, weight) = self._entries.popitem(last=False)
                self.bytes_used -= weight
