"""Streams a provider's file, which may be on another host, such as an object store."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import httpx

from gateway.infra.http import retry
from gateway.infra.http.errors import ConnectionFailed, CrossOriginLink, ProviderUnreachable
from gateway.infra.http.origin import MAX_REDIRECTS, OriginClient, request_headers
from gateway.infra.http.response import Response
from gateway.infra.telemetry.logs import log
from gateway.model.errors import ProviderBadResponse, ProviderUnavailable, quoted

ANONYMOUS_HEADERS = request_headers("*/*")


@dataclass
class Download:
    """Holds a file that is still arriving. Whoever opens one must close it, once."""

    origin: OriginClient
    response: httpx.Response
    seconds_left: float
    on_close: Callable[[], None]

    @property
    def headers(self) -> Mapping[str, str]:
        return self.response.headers

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        """Yields the file. Only waiting for the provider uses up time, so a client may be slow."""
        chunks = self.origin.stream(self.response)
        while True:
            began = time.monotonic()
            async with asyncio.timeout(self.seconds_left):
                chunk = await anext(chunks, None)
            if chunk is None:
                return
            self.seconds_left -= time.monotonic() - began
            yield chunk

    async def close(self) -> None:
        self.on_close()
        await self.response.aclose()


async def open_on_download_host(
    provider: OriginClient, allowed_hosts: Sequence[str], url: httpx.URL
) -> httpx.Response | Response:
    """Returns the file unread, or a 404. No key is sent, and no rate limit or breaker applies."""
    source, previous = provider.source, provider.base_url
    for _ in range(MAX_REDIRECTS + 1):
        if (previous.scheme, url.scheme) == ("https", "http"):
            problem = f"pointed from https to http at {_quoted_host(url)}, which is never followed"
            raise ProviderBadResponse(source, problem)
        if not (provider.is_same_origin(url) or _is_allowed(url, allowed_hosts)):
            problem = _host_problem(url, "its download_hosts does not name")
            raise ProviderBadResponse(source, problem)
        try:
            return await _open_with_retries(provider.for_url(url))
        except CrossOriginLink as link:
            previous, url = url, link.url
    raise ProviderBadResponse(source, "redirects too many times")


async def _open_with_retries(host: OriginClient) -> httpx.Response | Response:
    for attempt in range(1, retry.MAX_ATTEMPTS):
        with suppress(ProviderUnavailable):
            return await _open(host)
        await asyncio.sleep(retry.backoff(attempt))
    return await _open(host)


async def _open(host: OriginClient) -> httpx.Response | Response:
    source, url = host.source, host.base_url
    try:
        response = await host.send(url.raw_path, ANONYMOUS_HEADERS)
    except ConnectionFailed as error:
        log.warning("download failed", source=source, cause=str(error))
        problem = _host_problem(url, "could not be reached")
        raise ProviderUnreachable(source, str(error), problem) from None
    status = response.status_code
    if status == 200:
        return response
    await response.aclose()
    log.warning("download failed", source=source, cause=f"HTTP {status}")
    if status == 404:
        return Response(status, b"", response.headers)
    error_type = ProviderUnavailable if retry.is_retryable(status) else ProviderBadResponse
    raise error_type(source, _host_problem(url, f"answered HTTP {status}"))


def _is_allowed(url: httpx.URL, allowed_hosts: Sequence[str]) -> bool:
    """Matches entries of the form `host` or `*.domain`, on any port unless the entry gives one."""
    host = url.raw_host.decode().lower().removesuffix(".")
    host = f"[{host}]" if ":" in host else host
    port = url.port or (443 if url.scheme == "https" else 80)
    return any(
        name.endswith(entry[1:]) if entry.startswith("*.") else name == entry
        for entry in allowed_hosts
        for name in (host, f"{host}:{port}")
    )


def _host_problem(url: httpx.URL, problem: str) -> str:
    return f"keeps the file at {_quoted_host(url)}, which {problem}"


def _quoted_host(url: httpx.URL) -> str:
    return quoted(url.netloc.decode(), 300)
