"""What may no longer be served from one source's cache."""

from gateway.store.memory import tick

LISTS = ""
"""The scope of a source's lists. Every other scope is an invoice's id, which is never empty."""

MAX_MARKS = 50_000
"""About 8 MB. Past this, one mark on the whole source replaces them all."""


class Evictions:
    """An eviction is a mark in time: a read begun before it is void, even one still in flight."""

    def __init__(self) -> None:
        self._whole = 0
        self._marks: dict[str, int] = {}

    def last(self, scope: str) -> int:
        return self._marks.get(scope, self._whole)

    def mark(self, scope: str) -> None:
        if len(self._marks) >= MAX_MARKS:
            self.mark_all()
        self._marks[scope] = tick()

    def mark_all(self) -> None:
        self._whole = tick()
        self._marks.clear()
