"""An httpx transport that only GETs, and takes the path ready-made.

httpx's own transport costs many times the CPU under load, and leaks cancelled connections. One on
aiohttp has neither fault, but takes nearly three times the CPU of this one for a call.
"""

import asyncio
import re
from pathlib import Path

import httpx

from gateway.upstream.pool import KEEPALIVE_SECONDS, Pool
from gateway.upstream.tls import tls_context

MAX_ORIGINS = 256
"""Links to files may name any number of hosts under one domain."""

_NOT_FOR_A_TARGET = re.compile(rb"[^!-~]")


class Transport(httpx.AsyncBaseTransport):
    """As in httpx's own, a request's `target` extension replaces the path and query of its URL."""

    def __init__(self, proxy: str | None = None, ca_file: Path | None = None) -> None:
        self._tls = tls_context(ca_file)
        self._proxy = httpx.URL(proxy) if proxy else None
        self._pools: dict[tuple[str, bytes, int | None], Pool] = {}
        self._sweep: asyncio.TimerHandle | None = None

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        url = request.url
        target = _NOT_FOR_A_TARGET.sub(_escaped, request.extensions.get("target") or url.raw_path)
        answer = await self._pool_for(url).get(target, _lines(request.headers))
        return httpx.Response(answer.status, headers=answer.headers, stream=answer)

    async def aclose(self) -> None:
        if self._sweep:
            self._sweep.cancel()
            self._sweep = None
        while self._pools:
            self._pools.popitem()[1].close()
        await asyncio.sleep(0)  # The event loop closes the sockets on its next turn.

    def _pool_for(self, url: httpx.URL) -> Pool:
        origin = (url.scheme, url.raw_host, url.port)
        if (pool := self._pools.get(origin)) is None:
            if len(self._pools) >= MAX_ORIGINS:
                self._pools.pop(next(iter(self._pools))).close()
            pool = self._pools[origin] = Pool(url, self._tls, self._proxy)
            if self._sweep is None:
                self._drop_expired()
        return pool

    def _drop_expired(self) -> None:
        for pool in self._pools.values():
            pool.drop_expired()
        self._sweep = asyncio.get_running_loop().call_later(KEEPALIVE_SECONDS, self._drop_expired)


class Transports:
    """One for each pair of a proxy and a CA file."""

    def __init__(self) -> None:
        self._made: dict[tuple[str | None, Path | None], Transport] = {}

    def get(self, proxy: str | None, ca_file: Path | None) -> Transport:
        if (proxy, ca_file) not in self._made:
            self._made[proxy, ca_file] = Transport(proxy, ca_file)
        return self._made[proxy, ca_file]

    async def close(self) -> None:
        for transport in self._made.values():
            await transport.aclose()


def _escaped(byte: re.Match[bytes]) -> bytes:
    return b"%%%02X" % ord(byte[0])


def _lines(headers: httpx.Headers) -> bytes:
    pairs = headers.raw
    lines = b"".join([b"%b: %b\r\n" % pair for pair in pairs])
    if not lines.count(b"\r") == lines.count(b"\n") == len(pairs):
        raise ValueError("a header has a line break in it")
    return lines
