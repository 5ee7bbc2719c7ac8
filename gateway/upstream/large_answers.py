"""Reads large answers on a thread, since mapping one would hold every other request up.

An adapter's method is a coroutine that alternates between calls and mapping, and nobody knows an
answer's size beforehand. So it starts on the event loop. If its answers turn out large, it is run
again on a second loop, where the calls that it has made already are answered from memory.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from functools import cache
from typing import Any, TypeVar

from gateway.model.http import Answer, Get

T = TypeVar("T")

LARGE_BYTES = 32_000
"""Of one method's answers together. Mapping so many takes about 2 ms, and at worst about 40."""


class _TooLarge(BaseException):
    """Not an Exception, so that no adapter takes it for a failure."""


async def mapped(read: Callable[[Get], Awaitable[T]], get: Get) -> T:
    """`read(get)`, for a `read` that does nothing but call and map."""
    received: list[tuple[str, Answer]] = []
    size = 0

    async def get_if_small(target: str) -> Answer:
        nonlocal size
        answer = await get(target)
        received.append((target, answer))
        size += len(answer.body)
        if size > LARGE_BYTES:
            raise _TooLarge
        return answer

    try:
        return await read(get_if_small)
    except _TooLarge:
        pass
    return await _on_the_thread(read, get, received)


async def _on_the_thread(
    read: Callable[[Get], Awaitable[T]], get: Get, received: list[tuple[str, Answer]]
) -> T:
    home = asyncio.get_running_loop()

    async def call(target: str) -> Answer:
        return await get(target)

    async def get_from_the_thread(target: str) -> Answer:
        for at, (known, _) in enumerate(received):
            if known == target:
                return received.pop(at)[1]
        return await _run_on(home, call(target))

    async def read_again() -> T:
        return await read(get_from_the_thread)

    return await _run_on(_mapping_loop(), read_again())


def _run_on(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, T]) -> asyncio.Future[T]:
    return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


@cache
def _mapping_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="mapping", daemon=True).start()
    return loop
