"""Shares the event loop and threads: background tasks, pauses and fair turns."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine, Hashable
from contextvars import ContextVar
from itertools import islice
from time import perf_counter, thread_time
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from gateway.infra.telemetry.logs import describe_exception, log

T = TypeVar("T")
R = TypeVar("R")

SLICE_SECONDS = 0.008
"""Long work holds the loop for one to two times this, plus the step that is then under way."""
TURNS_TO_RESUME = 10
"""Paused work resumes within so many turns of the loop, one for each nested task."""

_running: set[asyncio.Task[Any]] = set()  # The event loop keeps only weak references.


def start_background_task(work: Coroutine[Any, Any, T], name: str) -> asyncio.Task[T]:
    """Starts a task that nobody awaits. A failure is logged with `name`, so keep data out of it."""
    task = asyncio.create_task(work, name=name)
    _running.add(task)
    task.add_done_callback(_log_failure)
    return task


def _log_failure(task: asyncio.Task[Any]) -> None:
    _running.discard(task)
    if not task.cancelled() and (error := task.exception()):
        log.error("background task died", task=task.get_name(), **describe_exception(error))


async def run_until_first_completes(*awaitables: Awaitable[object]) -> None:
    """Runs them until one ends, cancels the others, and raises what the first one raised."""
    tasks = [asyncio.ensure_future(awaitable) for awaitable in awaitables]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


def batched(items: list[T], size: int) -> list[list[T]]:
    """Splits work into batches, as `itertools.batched` does from Python 3.12 on."""
    return [items[start : start + size] for start in range(0, len(items), size)]


class TimeSlice:
    """Tells long work when it has used enough CPU in one turn of the loop, and should yield.

    The wall clock only says when to look at the CPU's. It is cheap to read, but it also runs
    while the work waits for a provider, and while the process waits for a core.
    """

    def __init__(self) -> None:
        self._times_over = 0
        self._check_at = perf_counter() + SLICE_SECONDS
        self._cpu_limit: float | None = None

    def is_over(self) -> bool:
        if (now := perf_counter()) < self._check_at:
            return False
        used = thread_time()
        if self._cpu_limit is None:
            self._cpu_limit = used + SLICE_SECONDS
            asyncio.get_running_loop().call_soon(self._renew)
        self._check_at = now + self._cpu_limit - used
        is_over = used > self._cpu_limit
        self._times_over += is_over
        return is_over

    async def yield_if_over(self) -> None:
        """Lets other tasks run if the slice is over, and otherwise returns at once."""
        while self.is_over():  # noqa: ASYNC110
            await asyncio.sleep(0)

    async def wait_for_paused_work(self) -> None:
        """Waits until the work that has had to pause has caught up."""
        seen = 0
        while seen != self._times_over:
            seen = self._times_over
            for _ in range(TURNS_TO_RESUME):
                await asyncio.sleep(0)

    def _renew(self) -> None:
        self._check_at = perf_counter() + SLICE_SECONDS
        self._cpu_limit = None


class Share(NamedTuple):
    """Whose work this is, and how many threads it may use at once."""

    owner: str
    threads: int


current_share = ContextVar("current_share", default=Share("sync", 2))  # noqa: B039
"""Work that no request asked for counts as one caller's."""

_semaphores: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()


def callers_semaphore(resource: Hashable) -> asyncio.Semaphore:
    """Returns the semaphore that limits the current caller's use of the resource."""
    share = current_share.get()
    key = (asyncio.get_running_loop(), resource, share)
    return _semaphores.setdefault(key, asyncio.Semaphore(share.threads))


async def wait_for_loop_turn() -> None:
    """Spreads a caller's burst of tasks over many turns of the event loop."""
    async with callers_semaphore("event loop"):
        await asyncio.sleep(0)


class FairQueue:
    """Only an owner's first few jobs are in the common queue, so its backlog delays nobody else."""

    def __init__(self, threads: int) -> None:
        self._common = asyncio.Semaphore(threads)

    async def acquire(self) -> Callable[[], None]:
        """Waits for a turn, and returns the function that ends it."""
        own = callers_semaphore(self)
        await own.acquire()
        try:
            await self._common.acquire()
        except asyncio.CancelledError:
            own.release()
            raise

        def release() -> None:
            self._common.release()
            own.release()

        return release


async def ordered_map(
    work: Callable[[T], Coroutine[Any, Any, R]], items: AsyncIterator[T], limit: int
) -> AsyncGenerator[R, None]:
    """Keeps at most `limit` results pending. An error of `items` follows the last result."""
    running: deque[asyncio.Task[R]] = deque()
    upcoming = asyncio.ensure_future(anext(items))
    try:
        while True:
            if running and running[0].done():
                yield running.popleft().result()
            elif not upcoming.done():
                awaited: list[asyncio.Future[Any]] = [upcoming, *islice(running, 1)]
                await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
            elif running and (len(running) >= limit or upcoming.exception()):
                await asyncio.wait([running[0]])
            elif isinstance(upcoming.exception(), StopAsyncIteration):
                return
            else:
                running.append(asyncio.create_task(work(upcoming.result())))
                upcoming = asyncio.ensure_future(anext(items))
    finally:
        for task in (upcoming, *running):
            task.cancel()
        await asyncio.gather(upcoming, *running, return_exceptions=True)
