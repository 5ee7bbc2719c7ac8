"""Lets long work on the event loop make way for other requests."""

import asyncio
from time import perf_counter, thread_time

SECONDS = 0.008
"""Work holds the loop for one to two times this, plus the step that is then under way."""


class TimeSlice:
    """It is over once the work has had much of the CPU within one turn of the event loop.

    The wall clock only says when to look at the CPU's. It is cheap to read, but it also runs
    while the work waits for a provider, and while the process waits for a core.
    """

    __slots__ = ("_check_at", "_cpu_limit")

    _check_at: float
    _cpu_limit: float | None

    def __init__(self) -> None:
        self._renew()

    def is_over(self) -> bool:
        if (now := perf_counter()) < self._check_at:
            return False
        used = thread_time()
        if self._cpu_limit is None:
            self._cpu_limit = used + SECONDS
            asyncio.get_running_loop().call_soon(self._renew)
        self._check_at = now + self._cpu_limit - used
        return used > self._cpu_limit

    async def make_way(self) -> None:
        """Returns at once if the slice is not over."""
        while self.is_over():  # noqa: ASYNC110
            await asyncio.sleep(0)

    def _renew(self) -> None:
        self._check_at = perf_counter() + SECONDS
        self._cpu_limit = None
