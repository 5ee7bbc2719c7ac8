"""The closures that a plan is made of. They run for every value, so each saves calls."""

from asyncio import Future
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import CoroutineType
from typing import Any, NamedTuple

from gateway.execution.fast.json_cache import Gap
from gateway.execution.fast.resolvers import NotCovered
from gateway.execution.fast.run import Run, Step


class Completers(dict[type, Step]):
    """How a value of one GraphQL type is completed, by its Python class.

    Each class is planned when its first value comes, and needs no further checks after that.
    """

    def __init__(self, plan_for: Callable[[Any], Step], is_nullable: bool) -> None:
        self._plan_for = plan_for
        if is_nullable:
            self[type(None)] = lambda _value, _run: None

    def complete(self, value: Any, run: Run) -> Any:
        return self[type(value)](value, run)

    def __missing__(self, kind: type) -> Step:
        if kind is type(None) or issubclass(kind, Exception):
            raise NotCovered
        if issubclass(kind, Future | CoroutineType):
            self[kind] = lambda awaitable, run: run.when_done(awaitable, self.complete)
            return self[kind]
        return lambda value, run: run.in_time(self._first, value)

    def _first(self, value: Any, run: Run) -> Any:
        if type(value) not in self:
            self[type(value)] = self._plan_for(value)
        return self.complete(value, run)


class Field(NamedTuple):
    key: str
    step: Step | None
    """From the source to the field's part of the response. None for a plain attribute."""
    attribute: str = ""
    as_is: type | None = None
    """The Python type whose values go into the response unchanged."""
    serialize: Callable[[Any], Any] | None = None
    """For a scalar."""
    completers: Any = None


def object_step(fields: Sequence[Field]) -> Step:
    plain_tuples: list[Any] = list(map(tuple, fields))  # They unpack several times as fast.

    def complete(source: Any, run: Run) -> dict[str, Any]:
        result = {}
        for key, step, attribute, as_is, serialize, completers in plain_tuples:
            if step is not None:
                result[key] = step(source, run)
            elif type(value := getattr(source, attribute)) is as_is:
                result[key] = value
            elif serialize is not None and value is not None:
                result[key] = serialize(value)
            else:
                result[key] = completers[type(value)](value, run)
        return result

    return complete


def resolver_step(resolve: Step, as_is: type | None, completers: Completers) -> Step:
    def step(source: Any, run: Run) -> Any:
        before = run.outside_reads
        value = resolve(source, run)
        if run.is_recording and run.outside_reads != before:
            run.is_recording = False
            try:
                return Gap(completers.complete(value, run), step, source)
            finally:
                run.is_recording = True
        return value if type(value) is as_is else completers[type(value)](value, run)

    return step


def list_step(items: Completers) -> Step:
    def complete(values: Any, run: Run) -> list[Any]:
        return extend([], iter(values), run)

    def extend(results: list[Any], values: Iterator[Any], run: Run) -> list[Any]:
        is_time_over = run.time_slice.is_over
        for value in values:
            try:
                results.append(items[type(value)](value, run))
            except Exception:  # The futures after a failed item must still be watched.
                run.has_failed = True
            if is_time_over():
                run.postpone(partial(extend, results), values)
                break
        return results

    return complete
