"""Lets concurrent callers share one run of the same work."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from gateway.infra.cache.memory import tick

T = TypeVar("T")
Work = Callable[[], Coroutine[Any, Any, T]]


class _Flight(NamedTuple):
    started_at: int
    task: asyncio.Task[Any]


class SingleFlight:
    def __init__(self) -> None:
        self._flights: dict[Hashable, _Flight] = {}
        self._tasks: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._flights)

    def join(self, key: Hashable, work: Work[T], started_after: int = 0) -> asyncio.Future[T]:
        """Joins a run that began after that tick, or starts one. Callers cannot cancel it."""
        flight = self._flights.get(key)
        if flight is None or flight.started_at <= started_after or flight.task.done():
            flight = self._flights[key] = _Flight(tick(), asyncio.create_task(work()))
            self._tasks.add(flight.task)
            flight.task.add_done_callback(partial(self._remove, key))
        return asyncio.shield(flight.task)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _remove(self, key: Hashable, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if (flight := self._flights.get(key)) and flight.task is task:
            del self._flights[key]
        if not task.cancelled():
            task.exception()  # Otherwise asyncio logs a failure whose callers have all left.
