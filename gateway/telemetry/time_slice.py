"""Lets long work on the event loop make way for other requests."""

import asyncio
from time import perf_counter, thread_time

SECONDS = 0.008
"""Work holds the loop for one to two times this, plus the step that is then under way."""
TURNS_TO_RESUME = 10
"""Work that has paused goes on within so many turns of the loop: one for each nested task."""


class TimeSlice:
    """It is over once the work has had much of the CPU within one turn of the event loop.

    The wall clock only says when to look at the CPU's. It is cheap to read, but it also runs
    while the work waits for a provider, and while the process waits for a core.
    """

    __slots__ = ("_check_at", "_cpu_limit", "_times_over")

    _check_at: float
    _cpu_limit: float | None

    def __init__(self) -> None:
        self._times_over = 0
        self._renew()

    def is_over(self) -> bool:
        if (now := perf_counter()) < self._check_at:
            return False
        used = thread_time()
        if self._cpu_limit is None:
            self._cpu_limit = used + SECONDS
            asyncio.get_running_loop().call_soon(self._renew)
        self._check_at = now + self._cpu_limit - used
        is_over = used > self._cpu_limit
        self._times_over += is_over
        return is_over

    async def make_way(self) -> None:
        """Returns at once if the slice is not over."""
        while self.is_over():  # noqa: ASYNC110
            await asyncio.sleep(0)

    async def until_unpaused(self) -> None:
        """Waits until the work that has had to pause has caught up."""
        seen = 0
        while seen != self._times_over:
            seen = self._times_over
            for _ in range(TURNS_TO_RESUME):
                await asyncio.sleep(0)

    def _renew(self) -> None:
        self._check_at = perf_counter() + SECONDS
        self._cpu_limit = None
