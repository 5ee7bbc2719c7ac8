"""What may no longer be served from one source's cache."""

from gateway.cache.memory import tick

LISTS = ""
"""The scope of a source's lists. Every other scope is an invoice's id, which is never empty."""

MAX_SCOPES = 50_000
"""About 8 MB. Past this, one eviction of the whole source replaces them all."""


class Evictions:
    """An eviction is a point in time: a read begun before it is void, even one still in flight."""

    def __init__(self) -> None:
        self.source_evicted_at = 0
        self.latest = 0
        """Of any scope."""
        self._evicted_at: dict[str, int] = {}

    def evicted_at(self, scope: str) -> int:
        return self._evicted_at.get(scope, self.source_evicted_at)

    def is_named_since(self, scope: str, started_at: int) -> bool:
        """Whether the scope itself was evicted since then, and not just its whole source."""
        return self._evicted_at.get(scope, 0) >= started_at

    def evict(self, scope: str) -> None:
        if len(self._evicted_at) >= MAX_SCOPES:
            self.evict_source()
        self._evicted_at[scope] = self.latest = tick()

    def evict_source(self) -> None:
        self.source_evicted_at = self.latest = tick()
        self._evicted_at.clear()
