"""A host's addresses. Slow DNS must not fill the threads on which other hosts are looked up."""

import asyncio
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

KEPT_SECONDS = 10

Addresses = Sequence[Any]
"""As `socket.getaddrinfo` gives them."""


class Resolver:
    """For one host and port. All who wait share one look-up, and only a success is kept."""

    def __init__(self, host: bytes, port: int) -> None:
        self._place = (host, port)
        self._addresses: Addresses = ()
        self._expires_at = 0.0
        self._look_up: asyncio.Task[OSError | None] | None = None
        with suppress(socket.gaierror):  # Else it is a name.
            flags = socket.AI_NUMERICHOST
            self._addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=flags)
            self._expires_at = float("inf")

    async def addresses(self) -> Addresses:
        if time.monotonic() >= self._expires_at:
            if self._look_up is None or self._look_up.done():
                self._look_up = asyncio.create_task(self._refresh())
            if failure := await asyncio.shield(self._look_up):
                raise failure
        return self._addresses

    async def _refresh(self) -> OSError | None:
        loop = asyncio.get_running_loop()
        try:
            self._addresses = await loop.getaddrinfo(*self._place, type=socket.SOCK_STREAM)
        except OSError as failure:  # Not raised here, where everyone may have stopped waiting.
            return failure
        self._expires_at = time.monotonic() + KEPT_SECONDS
        return None
