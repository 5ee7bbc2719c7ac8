"""One HTTP exchange with one origin: no cookies, no foreign redirects, no unbounded body."""

import zlib
from collections.abc import AsyncIterator, Mapping

import aiohttp
import httpx
from httpx_aiohttp import AiohttpTransport

from gateway.model.errors import ProviderBadResponse
from gateway.version import VERSION

USER_AGENT = f"invoice-gateway/{VERSION}"
CONNECTION_FAULTS = (httpx.TransportError, aiohttp.ClientError, OSError, EOFError)

MAX_REDIRECTS = 3
_REDIRECTS = frozenset({301, 302, 303, 307, 308})
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


def default_transport() -> httpx.AsyncBaseTransport:
    """httpx's own pool costs ten times the CPU under load, and leaks cancelled connections."""
    # The gate bounds the connections, so the pool need not.
    return AiohttpTransport(limits=httpx.Limits(max_connections=None, keepalive_expiry=15))


class Wire:
    """Speaks to the transport directly. httpx's client layer would add cookies and its cost."""

    def __init__(
        self,
        source: str,
        base_url: str,
        credentials: Mapping[str, str],
        max_bytes: int,
        transport: httpx.AsyncBaseTransport,
    ) -> None:
        self._source = source
        self._base = httpx.URL(base_url)
        self._max_bytes = max_bytes
        self._transport = transport
        common = {"User-Agent": USER_AGENT, "Accept-Encoding": "gzip"}
        self.json_headers = httpx.Headers({**common, "Accept": "application/json", **credentials})
        self.file_headers = httpx.Headers({**common, "Accept": "*/*", **credentials})
        self.keyless_headers = httpx.Headers({**common, "Accept": "*/*"})

    def own_url(self, text: str, relative_to: httpx.URL | None = None) -> httpx.URL:
        """A URL that the provider gave, if it is on the source's own origin."""
        base = self._base
        try:
            url = (relative_to or base).join(text)
            is_own = (url.scheme, url.raw_host, url.port) == (base.scheme, base.raw_host, base.port)
        except (httpx.InvalidURL, ValueError):
            is_own = False
        if not is_own or url.userinfo:
            raise ProviderBadResponse(
                self._source, "pointed to another origin, which is not followed"
            )
        return url

    async def send(self, url: httpx.URL, headers: httpx.Headers) -> httpx.Response:
        for _ in range(MAX_REDIRECTS + 1):
            request = httpx.Request("GET", url, headers=headers)
            response = await self._transport.handle_async_request(request)
            if response.status_code not in _REDIRECTS or "location" not in response.headers:
                return response
            await response.aclose()
            url = self.own_url(response.headers["location"], url)
        raise ProviderBadResponse(self._source, "redirects in a circle")

    async def chunks(self, response: httpx.Response) -> AsyncIterator[bytes]:
        """The body, decompressed no further than the limit. The caller closes the response."""
        encoding = response.headers.get("content-encoding", "identity").lower()
        if encoding not in ("identity", "gzip", "deflate"):
            raise ProviderBadResponse(self._source, "sent an encoding that was not asked for")
        inflater = None if encoding == "identity" else zlib.decompressobj(_GZIP_OR_ZLIB)
        room = self._max_bytes
        assert isinstance(response.stream, httpx.AsyncByteStream)
        async for received in response.stream:
            try:
                chunk = inflater.decompress(received, room + 1) if inflater else received
            except zlib.error:
                raise ProviderBadResponse(self._source, "sent broken compressed data") from None
            room -= len(chunk)
            if room < 0:
                problem = f"sent more than max_provider_response_bytes ({self._max_bytes})"
                raise ProviderBadResponse(self._source, problem)
            yield chunk
        if inflater and not inflater.eof and room < self._max_bytes:
            raise EOFError

    async def read(self, response: httpx.Response) -> bytes:
        try:
            return b"".join([chunk async for chunk in self.chunks(response)])
        finally:
            await response.aclose()
