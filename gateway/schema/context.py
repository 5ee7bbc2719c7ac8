"""Defines the context that every resolver reaches as `info.context`."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeVar

import strawberry
from graphql import FieldNode

from gateway.invoices.runtime import Runtime
from gateway.invoices.subscriptions import Subscriber
from gateway.invoices.viewer import Viewer
from gateway.model.records import Needs
from gateway.schema.lookahead import Lookahead
from gateway.schema.source_errors import PartialResult, ResponsePath, UnselectedErrors

if TYPE_CHECKING:
    from gateway.schema.loaders import Loaders

R = TypeVar("R", bound=PartialResult)


class Context:
    """Holds the state of one operation or event. A batch's operations share `loaders`."""

    def __init__(
        self,
        runtime: Runtime,
        loaders: "Loaders",
        lookahead: Lookahead,
        public_url: Callable[[], str],
    ) -> None:
        self._runtime = runtime
        self.loaders = loaders
        self.viewer = loaders.viewer
        self.lookahead = lookahead
        self.public_url = public_url
        self.unselected_errors: dict[ResponsePath, UnselectedErrors] = {}
        self._results: dict[ResponsePath, Any] = {}

    async def read_sources(self, info: "Info", read: Callable[[], Awaitable[R]]) -> R:
        """Reads a page or a report, and reports its `sourceErrors`.

        The result is remembered, in case the fast executor hands the operation to graphql-core.
        """
        path = tuple(info.path.as_list())
        if path not in self._results:
            self._results[path] = await read()
            self.report_source_errors(info, self._results[path])
        result: R = self._results[path]
        return result

    def report_source_errors(self, info: "Info", result: PartialResult) -> None:
        """Records what a field's page or report lacks, unless its `sourceErrors` are selected."""
        if result.source_errors:
            path, nodes = tuple(info.path.as_list()), info.field_nodes
            selected = self.lookahead.field_names(nodes)
            if errors := UnselectedErrors.find(result, path, nodes, selected):
                self.unselected_errors[path] = errors

    def subscribe(
        self, sources: list[str] | None, needs: Needs
    ) -> AbstractContextManager[Subscriber]:
        for name in sources or ():
            self.viewer.check_source("sources", name)
        return self._runtime.subscriptions.subscribe(
            self.viewer.caller,
            sources,
            needs,
            # Each change gets a new viewer, since what a customer may see depends on the day.
            lambda caller, snapshot: Viewer(self._runtime, caller).is_visible(snapshot),
        )


class Info(strawberry.Info[Context, None]):
    """Strawberry's `Info`. The fast executor offers only `context`, `field_nodes` and `path`."""

    @property
    def field_nodes(self) -> list[FieldNode]:
        return self._raw_info.field_nodes
