"""Defines the ways in which a simulator can be told to fail."""

import asyncio
from dataclasses import dataclass, field
from random import Random
from typing import Literal

from aiohttp import web

FaultKind = int | Literal["reset", "cut", "hang", "trickle"]
"""A fault is an HTTP status, or something that happens to the connection."""


@dataclass
class Fault:
    kinds: tuple[FaultKind, ...]
    chance: float = 1
    times: int | None = None
    path: str = ""
    """The fault applies only to calls whose path contains this."""
    headers: dict[str, str] = field(default_factory=dict)

    def trigger(self, path: str, rng: Random) -> FaultKind | None:
        if self.times == 0 or self.path not in path or rng.random() >= self.chance:
            return None
        if self.times is not None:
            self.times -= 1
        return rng.choice(self.kinds)


async def break_connection(kind: FaultKind, request: web.BaseRequest) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": "application/json"})
    response.content_length = 100_000
    if kind in ("cut", "trickle"):
        await response.prepare(request)
        await response.write(b'{"id": "')
    while kind == "trickle":
        await asyncio.sleep(0.05)
        await response.write(b"x")
    if kind == "hang":
        await asyncio.Event().wait()  # Until the caller hangs up.
    if request.transport:
        request.transport.abort() if kind == "reset" else request.transport.close()
    return response
