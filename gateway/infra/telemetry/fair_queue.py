"""Lets callers take turns at threads and the event loop, so that none can stall the others."""

import asyncio
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import NamedTuple
from weakref import WeakValueDictionary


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
