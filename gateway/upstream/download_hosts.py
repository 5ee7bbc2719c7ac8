"""Files that a provider keeps on another host, such as an object store."""

import asyncio
import time
from collections.abc import Sequence
from itertools import count

import httpx

from gateway.model.errors import ProviderBadResponse, ProviderTimeout, ProviderUnavailable, quoted
from gateway.model.http import Answer
from gateway.telemetry.logs import log
from gateway.upstream import retry
from gateway.upstream.exchange import MAX_REDIRECTS, ForeignLink, HttpExchange
from gateway.upstream.faults import CONNECTION_FAULTS, Unreachable, cause_of


class DownloadHosts:
    """They are not the provider's API: they get no key, and count for neither rate nor breaker."""

    def __init__(self, source: str, hosts: Sequence[str], exchange: HttpExchange) -> None:
        self._source = source
        self._hosts = hosts
        self._exchange = exchange

    async def open(self, url: httpx.URL, deadline: float) -> httpx.Response | Answer:
        """The file, unread, or the answer that there is none."""
        try:
            async with asyncio.timeout(deadline - time.monotonic()):
                return await self._follow(url)
        except TimeoutError:
            raise ProviderTimeout(self._source, "has a download host that is too slow") from None

    async def _follow(self, url: httpx.URL) -> httpx.Response | Answer:
        previous = self._exchange.base
        for _ in range(MAX_REDIRECTS + 1):
            self._check(url, previous)
            try:
                return await self._fetch(url)
            except ForeignLink as link:
                previous, url = url, link.url
        raise ProviderBadResponse(self._source, "redirects too many times")

    def _check(self, url: httpx.URL, previous: httpx.URL) -> None:
        if (previous.scheme, url.scheme) == ("https", "http"):
            problem = f"pointed from https to http at {_host(url)}, which is never followed"
            raise ProviderBadResponse(self._source, problem)
        if not (self._exchange.is_own(url) or any(_names(host, url) for host in self._hosts)):
            problem = f"keeps the file at {_host(url)}, which its download_hosts does not name"
            raise ProviderBadResponse(self._source, problem)

    async def _fetch(self, url: httpx.URL) -> httpx.Response | Answer:
        attempts = count(1)
        while True:
            try:
                return await self._attempt(url)
            except ProviderUnavailable:
                if (attempt := next(attempts)) == retry.MAX_ATTEMPTS:
                    raise
                await asyncio.sleep(retry.backoff(attempt))

    async def _attempt(self, url: httpx.URL) -> httpx.Response | Answer:
        exchange = self._exchange.without_key_at(url)
        where = f"keeps the file at {_host(url)}, which"
        try:
            response = await exchange.send(exchange.base_target, exchange.keyless_headers)
        except CONNECTION_FAULTS as fault:
            cause = cause_of(fault)
            log.warning("download failed", source=self._source, cause=cause)
            raise Unreachable(self._source, cause, f"{where} could not be reached") from None
        status = response.status_code
        if status == 200:
            return response
        await response.aclose()
        log.warning("download failed", source=self._source, cause=f"HTTP {status}")
        if status == 404:
            return Answer(status, b"", response.headers)
        kind = ProviderUnavailable if retry.is_passing(status) else ProviderBadResponse
        raise kind(self._source, f"{where} answered HTTP {status}")


def _names(entry: str, url: httpx.URL) -> bool:
    """An entry is `host` or `*.domain`, on any port unless it gives one."""
    host = url.raw_host.decode().lower().removesuffix(".")
    host = f"[{host}]" if ":" in host else host
    port = url.port or (443 if url.scheme == "https" else 80)
    return any(
        name.endswith(entry[1:]) if entry.startswith("*.") else name == entry
        for name in (host, f"{host}:{port}")
    )


def _host(url: httpx.URL) -> str:
    return quoted(url.netloc.decode(), 300)
