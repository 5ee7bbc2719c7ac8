"""The in-process cache, bounded in bytes."""

from collections.abc import Hashable
from itertools import count
from operator import attrgetter
from typing import Any, Generic, TypeVar

from cachetools import LRUCache

T = TypeVar("T")

Note = tuple[str, ...]

tick = count(1).__next__
"""Orders the events of this process. Unlike a clock, it never ties and never goes back."""

MAX_KEPT = 4
"""Derived values for one entry. A client has a few selections; more would crowd out data."""


class Entry(Generic[T]):
    """A value that was read from a provider, with when and how."""

    __slots__ = (
        "_home",
        "_kept_weight",
        "asked",
        "expires_at",
        "failure",
        "fetched_at",
        "kept",
        "note",
        "received",
        "value",
        "weight",
    )

    def __init__(
        self,
        value: T,
        fetched_at: float,
        expires_at: float,
        asked: int,
        weight: int = 0,
        note: Note = (),
        received: int = 0,
        failure: Exception | None = None,
    ) -> None:
        self.value = value
        self.fetched_at = fetched_at
        self.expires_at = expires_at
        self.asked = asked
        """The tick at which the read began."""
        self.weight = weight
        """An estimate of the bytes that it holds."""
        self.note = note
        """How it was asked for, where one key can be asked for in several ways."""
        self.received = received
        """The tick at which the provider answered this process. 0 for another replica's read."""
        self.failure = failure
        """Set on an expired copy: why nothing fresher can be had."""
        self.kept: dict[int, Any] | None = None
        """What was derived from the value. None unless the entry is in a cache."""
        self._kept_weight = 0
        self._home: tuple[MemoryCache, Hashable] | None = None

    def as_stale(self, failure: Exception) -> "Entry[T]":
        return Entry(
            self.value, self.fetched_at, 0, self.asked, self.weight, self.note, failure=failure
        )

    def settle(self, cache: "MemoryCache", key: Hashable) -> None:
        self._home = (cache, key)
        self.kept = self.kept or {}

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
        self._entries: LRUCache[Hashable, Entry[Any]] = LRUCache(max_bytes, attrgetter("weight"))
        self.get = self._entries.get

    @property
    def bytes_used(self) -> float:
        return self._entries.currsize

    def put(self, key: Hashable, entry: Entry[Any]) -> None:
        self.discard(key)
        if entry.weight <= self._entries.maxsize:
            self._entries[key] = entry
            entry.settle(self, key)

    def discard(self, key: Hashable) -> None:
        self._entries.pop(key, None)
