"""Makes graphql-core's executors pause for other requests during a long response."""

from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

from graphql.execution import Executor
from graphql.execution.executor_throwing_on_incremental import ExecutorThrowingOnIncremental
from graphql.execution.incremental.incremental_executor import IncrementalExecutor
from graphql.pyutils import Path
from strawberry.utils.await_maybe import await_maybe

from gateway.infra.concurrency import TimeSlice

LONG_LIST = 100
"""A longer list pauses as a whole. In a shorter one, each item that pauses takes a task."""


class PausingExecutor(Executor[Any]):
    """It may pause before a root field, an object or an item of a long list."""

    def execute_field(self, type_: Any, source: Any, details: Any, path: Path, at: Any) -> Any:
        if path.prev is None:
            return self._run_or_postpone(super().execute_field, type_, source, details, path, at)
        return super().execute_field(type_, source, details, path, at)

    def complete_object_value(self, *arguments: Any) -> Any:
        return self._run_or_postpone(super().complete_object_value, *arguments)

    def complete_list_value(
        self, type_: Any, details: Any, info: Any, path: Path, items: Any, at: Any
    ) -> Any:
        time_slice = self.context_value.loaders.time_slice
        if isinstance(items, list | tuple) and (len(items) > LONG_LIST or time_slice.is_over()):
            items = _with_pauses(items, time_slice)
        return super().complete_list_value(type_, details, info, path, items, at)

    def _run_or_postpone(self, step: Callable[..., Any], *arguments: Any) -> Any:
        time_slice = self.context_value.loaders.time_slice
        if time_slice.is_over():
            return _run_after_pause(time_slice, step, arguments)
        return step(*arguments)


class DeferringExecutor(PausingExecutor, IncrementalExecutor):
    pass


class EventExecutor(PausingExecutor, ExecutorThrowingOnIncremental):
    pass


async def _run_after_pause(
    time_slice: TimeSlice, step: Callable[..., Any], arguments: tuple[Any, ...]
) -> Any:
    await time_slice.yield_if_over()
    return await await_maybe(step(*arguments))


async def _with_pauses(items: Iterable[Any], time_slice: TimeSlice) -> AsyncIterator[Any]:
    for item in items:
        await time_slice.yield_if_over()
        yield item
