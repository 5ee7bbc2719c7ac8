"""Decides when each source syncs: once its work is due, and one of a few workers is free."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Self, TypeVar

from gateway.mirror.storage.database import Database, Work

T = TypeVar("T")

WORKERS = 4
WEBHOOK_WORKERS = 4
TICK_SECONDS = 0.25
MAX_WAIT_SECONDS = 0.1
"""A step keeps its worker this long while it waits for anything but the database."""


class Scheduler:
    """There is one in each process. It has the only timer that runs while sources are idle."""

    def __init__(self, clock: Callable[[], float], interval_seconds: float) -> None:
        self._clock = clock
        self._tick = min(TICK_SECONDS, interval_seconds / 4)
        self._sleeping: dict[asyncio.Event, tuple[float, float]] = {}
        self.workers = WorkerPool(WORKERS)
        self.webhook_workers = WorkerPool(WEBHOOK_WORKERS)

    async def sleep_until(self, due_at: float, wake: asyncio.Event) -> None:
        """Waits until that time, or until something else sets the event, and then clears it."""
        self._sleeping[wake] = (self._clock(), due_at)
        try:
            await wake.wait()
            wake.clear()
        finally:
            del self._sleeping[wake]

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._tick)
            now = self._clock()
            for wake, (since, due_at) in self._sleeping.items():
                if not since <= now < due_at:  # The clock may also have been set back.
                    wake.set()


class WorkerPool:
    """Serves steps in turn. Those that have begun go first, so that few are open at once."""

    def __init__(self, size: int) -> None:
        self.free = asyncio.Semaphore(size)
        self.entrance = asyncio.Lock()
        """New steps queue here, so that only one of them at a time competes for `free`."""


class WorkerSlot:
    """Gives one source the database while it has a worker. `async with` covers one step.

    A step that waits for its provider or its rate limit soon hands its worker on, and gets one
    again before its next transaction. So a slow source never keeps the others waiting.
    """

    def __init__(self, database: Database, pool: WorkerPool) -> None:
        self._database = database
        self._pool = pool
        self._has_worker = False
        self._one_at_a_time = asyncio.Lock()
        self._timer: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> Self:
        self._release()
        async with self._pool.entrance:
            await self._acquire()
        self._release_soon()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._release()

    async def read(self, work: Work[T]) -> T:
        return await self._run(self._database.read, work)

    async def write(self, work: Work[T]) -> T:
        return await self._run(self._database.write, work)

    async def _run(self, transact: Callable[[Work[T]], Awaitable[T]], work: Work[T]) -> T:
        async with self._one_at_a_time:
            await self._acquire()
            try:
                return await transact(work)
            finally:
                self._release_soon()

    async def _acquire(self) -> None:
        if self._timer:
            self._timer.cancel()
        if not self._has_worker:
            await self._pool.free.acquire()
            self._has_worker = True

    def _release_soon(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(MAX_WAIT_SECONDS, self._release)

    def _release(self) -> None:
        if self._has_worker:
            self._has_worker = False
            self._pool.free.release()
