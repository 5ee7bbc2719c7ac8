"""For work that a client can make long and that cannot pause, such as validating a document."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from gateway.model.errors import BadUserInput, quoted
from gateway.telemetry.fair_queue import callers_semaphore

T = TypeVar("T")

MAX_LIST_LENGTH = 1_000
"""Of a list in a variable. No argument has a use for so many, and each field reads it anew."""
MANY_VALUES = 1_000
"""graphql-core reads so many in about 3 ms."""

_THREADS = ThreadPoolExecutor(2, "documents")
"""Two, so that one slow document holds up no other. More would crowd the event loop out."""


async def in_a_thread(work: Callable[..., T], *arguments: Any) -> T:
    async with callers_semaphore(_THREADS):
        return await asyncio.get_running_loop().run_in_executor(_THREADS, work, *arguments)


def has_many_values(names: list[str], variables: dict[str, Any]) -> bool:
    """In the variables with those names. Raises for a list that is too long."""
    total = 0
    for name in names:
        given = variables.get(name)
        for value in given.values() if type(given) is dict else (given,):
            length = len(value) if type(value) is list else 1
            if length > MAX_LIST_LENGTH:
                problem = f"has a list of more than {MAX_LIST_LENGTH:,} items"
                raise BadUserInput(f"The variable {quoted(name)} {problem}.")
            total += length
    return total > MANY_VALUES
