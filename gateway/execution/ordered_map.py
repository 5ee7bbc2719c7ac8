"""Works on several items of a stream at once, and gives the results in the items' order."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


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
