"""Identical work in flight becomes one."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from contextlib import suppress
from typing import Any, TypeVar

from msgspec import Struct

from gateway.cache.memory import tick

T = TypeVar("T")
Work = Callable[[], Coroutine[Any, Any, T]]


class _Flight(Struct):
    started_at: int
    waiters: list[asyncio.Future[Any]]


class SingleFlight:
    """Work that was started by `started_after` is not joined, but done again."""

    def __init__(self) -> None:
        self._flights: dict[Hashable, _Flight] = {}
        self._tasks: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._flights)

    def join(self, key: Hashable, work: Work[T], started_after: int = 0) -> asyncio.Future[T]:
        """The work gets a task of its own, so it ends for the others when one caller leaves."""
        loop = asyncio.get_running_loop()
        flight = self._flights.get(key)
        if flight is None or flight.started_at <= started_after:
            flight = self._flights[key] = _Flight(tick(), [])
            task = loop.create_task(self._run_for_the_waiters(key, flight, work))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        waiter: asyncio.Future[T] = loop.create_future()
        flight.waiters.append(waiter)
        return waiter

    async def join_or_do(self, key: Hashable, work: Work[T], started_after: int = 0) -> T:
        """For a caller that never leaves, and so can do the work in its own task."""
        flight, task = self._flights.get(key), asyncio.current_task()
        if task is None or (flight and flight.started_at > started_after):
            return await self.join(key, work, started_after)
        flight = self._flights[key] = _Flight(tick(), [])
        self._tasks.add(task)
        try:
            return await self._run(key, flight, work)
        finally:
            self._tasks.discard(task)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _run_for_the_waiters(self, key: Hashable, flight: _Flight, work: Work[Any]) -> None:
        with suppress(Exception):  # They have been given it.
            await self._run(key, flight, work)

    async def _run(self, key: Hashable, flight: _Flight, work: Work[T]) -> T:
        try:
            result = await work()
        except Exception as error:
            for waiter in flight.waiters:
                if not waiter.done():
                    waiter.set_exception(error)
            raise
        else:
            for waiter in flight.waiters:
                if not waiter.done():
                    waiter.set_result(result)
            return result
        finally:
            if self._flights.get(key) is flight:
                del self._flights[key]
            for waiter in flight.waiters:
                waiter.cancel()  # Only has an effect when the flight itself was cancelled.
