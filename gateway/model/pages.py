"""A page of a list. Its cursors are made only if they are selected."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from gateway.model.errors import GatewayError
from gateway.model.source_errors import SourceError

N = TypeVar("N")
C = TypeVar("C")
"""A checkpoint: a point in the list, in whatever form the page's maker can turn into a cursor."""


@dataclass(slots=True)
class Edge(Generic[N, C]):
    node: N
    _checkpoint: C
    _seal: Callable[[C], str]

    @property
    def cursor(self) -> str:
        return self._seal(self._checkpoint)


@dataclass(slots=True, kw_only=True)
class ConnectionPage(Generic[N, C]):
    nodes: list[N]
    checkpoints: list[C]
    """The point after each node."""
    end: C | None
    seal: Callable[[C], str]
    has_next_page: bool
    has_previous_page: bool
    source_errors: list[SourceError]
    count: int | GatewayError | None = None
    """Of the whole list, or why there is none, if it was asked for."""

    def keep_only(self, is_wanted: Callable[[N], object]) -> None:
        if not all(map(is_wanted, self.nodes)):
            kept = [at for at, node in enumerate(self.nodes) if is_wanted(node)]
            self.nodes = [self.nodes[at] for at in kept]
            self.checkpoints = [self.checkpoints[at] for at in kept]

    @property
    def edges(self) -> list[Edge[N, C]]:
        return [Edge(*pair, self.seal) for pair in zip(self.nodes, self.checkpoints, strict=True)]

    @property
    def start_cursor(self) -> str | None:
        return self.seal(self.checkpoints[0]) if self.checkpoints else None

    @property
    def end_cursor(self) -> str | None:
        return None if self.end is None else self.seal(self.end)

    @property
    def total_count(self) -> int | None:
        if isinstance(self.count, GatewayError):
            raise self.count.with_traceback(None)
        return self.count
