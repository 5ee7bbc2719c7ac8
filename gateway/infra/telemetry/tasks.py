"""Helpers for the event loop: background tasks, races between tasks, and time slices."""

import asyncio
from collections.abc import Awaitable, Coroutine
from time import perf_counter, thread_time
from typing import Any, TypeVar

from gateway.infra.telemetry.logs import describe_exception, log

T = TypeVar("T")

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
