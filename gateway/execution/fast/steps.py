"""Makes the closures of a plan. They run for every value, so they make few calls."""

from asyncio import Future
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import CoroutineType, NoneType
from typing import Any, NamedTuple

from gateway.execution.fast.json_cache import Gap
from gateway.execution.fast.run import ResponsePath, Run, Step


class StepsByClass(dict[type, Step]):
    """Completes the values of one GraphQL type. A class is planned when its first value comes."""

    def __init__(self, plan_for: Callable[[Any], Step], is_nullable: bool) -> None:
        self._plan_for = plan_for
        if is_nullable:
            self[NoneType] = lambda _value, _path, _run: None

    def complete(self, value: Any, path: ResponsePath, run: Run) -> Any:
        return self[type(value)](value, path, run)

    def __missing__(self, class_: type) -> Step:
        if class_ is NoneType or issubclass(class_, Exception):
            raise TypeError("This value is an error, which only graphql-core can report.")
        if issubclass(class_, Future | CoroutineType):
            self[class_] = lambda value, path, run: run.run_when_done(self.complete, value, path)
            return self[class_]
        return lambda value, path, run: run.run_or_postpone(self._plan_and_complete, value, path)

    def _plan_and_complete(self, value: Any, path: ResponsePath, run: Run) -> Any:
        if type(value) not in self:
            self[type(value)] = self._plan_for(value)
        return self.complete(value, path, run)


class FieldPlan(NamedTuple):
    key: str
    read: Callable[[Any], Any] | None
    """Gets the value, if that takes nothing but the source."""
    step: Step | None
    """Otherwise, this resolves and completes the field from the source and the source's path."""
    json_type: type | None = None
    """Values of this Python type go into the response unchanged."""
    steps_by_class: StepsByClass | None = None


def object_step(fields: Sequence[FieldPlan]) -> Step:
    plain_tuples: list[Any] = list(map(tuple, fields))  # They unpack several times as fast.

    def complete(source: Any, path: ResponsePath, run: Run) -> dict[str, Any]:
        result = {}
        for key, read, step, json_type, steps_by_class in plain_tuples:
            if read is None:
                result[key] = step(source, path, run)
            elif type(value := read(source)) is json_type:
                result[key] = value
            else:
                result[key] = steps_by_class[type(value)](value, (*path, key), run)
        return result

    return complete


def resolver_step(
    key: str, resolve: Step, json_type: type | None, steps_by_class: StepsByClass
) -> Step:
    def step(source: Any, path: ResponsePath, run: Run) -> Any:
        reads = run.request_reads
        value = resolve(source, path, run)
        # A coroutine has not begun, so it is unknown whether it will read the context.
        if run.is_recording and (run.request_reads != reads or type(value) is CoroutineType):
            run.is_recording = False
            try:
                return Gap(steps_by_class.complete(value, (*path, key), run), step, source, path)
            finally:
                run.is_recording = True
        if type(value) is json_type:
            return value
        return steps_by_class[type(value)](value, (*path, key), run)

    return step


def list_step(steps_by_class: StepsByClass) -> Step:
    def extend(
        results: list[Any], items: Iterator[tuple[int, Any]], path: ResponsePath, run: Run
    ) -> list[Any]:
        is_time_over = run.time_slice.is_over
        for index, value in items:
            try:
                results.append(steps_by_class[type(value)](value, (*path, index), run))
            except Exception:  # The futures after a failed item must still be awaited.
                run.has_failed = True
            if is_time_over():
                run.postpone(partial(extend, results), items, path)
                break
        return results

    return lambda values, path, run: extend([], enumerate(values), path, run)
