"""A page of the merged list, as its readers see it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from gateway.invoices.lists.merge import Spot
from gateway.invoices.lists.problems import SourceError
from gateway.invoices.source import Snapshot


@dataclass(slots=True)
class Edge:
    node: Snapshot
    _spot: Spot
    _seal: Callable[[Spot], str]

    @property
    def cursor(self) -> str:
        return self._seal(self._spot)


@dataclass
class InvoicePage:
    edges: list[Edge]
    source_errors: list[SourceError]
    has_next_page: bool
    has_previous_page: bool
    _end: Spot | None
    _seal: Callable[[Spot], str]

    @property
    def nodes(self) -> list[Snapshot]:
        return [edge.node for edge in self.edges]

    @property
    def start_cursor(self) -> str | None:
        return self.edges[0].cursor if self.edges else None

    @cached_property
    def end_cursor(self) -> str | None:
        return None if self._end is None else self._seal(self._end)
