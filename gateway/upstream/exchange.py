"""One HTTP exchange with one origin: no cookies, no foreign redirects, no unbounded body."""

from collections.abc import AsyncIterator, Mapping
from typing import cast

import httpx

from gateway.model.errors import ProviderBadResponse, quoted
from gateway.upstream.encodings import UnreadableBody, decoded
from gateway.version import VERSION

USER_AGENT = f"invoice-gateway/{VERSION}"

MAX_REDIRECTS = 3
_REDIRECTS = frozenset({301, 302, 303, 307, 308})
_NO_BODY = httpx.ByteStream(b"")


class ForeignLink(ProviderBadResponse):
    """A link or a redirect to another origin. Only a download may go on from here."""

    def __init__(self, source: str, url: httpx.URL) -> None:
        origin = quoted(f"{url.scheme}://{url.netloc.decode()}", 300)
        super().__init__(source, f"pointed to another origin, {origin}, which is not followed")
        self.url = url


class HttpExchange:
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
        self.base = httpx.URL(base_url)
        self.base_target = self.base.raw_path
        self._max_bytes = max_bytes
        self._transport = transport
        common = {"User-Agent": USER_AGENT, "Accept-Encoding": "gzip"}
        self.json_headers = httpx.Headers({**common, "Accept": "application/json", **credentials})
        self.file_headers = httpx.Headers({**common, "Accept": "*/*", **credentials})
        self.keyless_headers = httpx.Headers({**common, "Accept": "*/*"})

    def without_key_at(self, url: httpx.URL) -> "HttpExchange":
        """An exchange with another origin, over the same network. It does not have the key."""
        return HttpExchange(self._source, str(url), {}, self._max_bytes, self._transport)

    def is_own(self, url: httpx.URL) -> bool:
        base = self.base
        return (url.scheme, url.raw_host, url.port) == (base.scheme, base.raw_host, base.port)

    def own_target(self, link: str, relative_to: bytes = b"/") -> bytes:
        """The path and query of a link that the provider gave, if it is on the source's origin."""
        try:
            url = self.base.copy_with(raw_path=relative_to).join(link)
            is_usable = url.scheme in ("http", "https") and url.host and not url.userinfo
        except (httpx.InvalidURL, ValueError):
            is_usable = False
        if not is_usable or (url.port or 0) > 65_535:
            raise ProviderBadResponse(self._source, "gave a link that cannot be followed")
        if not self.is_own(url):
            raise ForeignLink(self._source, url)
        return url.raw_path

    async def send(self, target: bytes, headers: httpx.Headers) -> httpx.Response:
        """`target` is a path and query, escaped already. No target can change the origin."""
        for _ in range(MAX_REDIRECTS + 1):
            request = httpx.Request(
                "GET", self.base, headers=headers, stream=_NO_BODY, extensions={"target": target}
            )
            response = await self._transport.handle_async_request(request)
            if response.status_code not in _REDIRECTS or "location" not in response.headers:
                return response
            await response.aclose()
            target = self.own_target(response.headers["location"], target)
        raise ProviderBadResponse(self._source, "redirects too many times")

    async def chunks(self, response: httpx.Response) -> AsyncIterator[bytes]:
        """The body, decompressed no further than the limit. The caller closes the response."""
        try:
            async for chunk in decoded(response, self._max_bytes):
                yield chunk
        except UnreadableBody as problem:
            raise ProviderBadResponse(self._source, str(problem)) from None

    async def read(self, response: httpx.Response) -> bytes:
        try:
            return b"".join([chunk async for chunk in decoded(response, self._max_bytes)])
        except UnreadableBody as problem:
            if response.is_success:
                raise ProviderBadResponse(self._source, str(problem)) from None
            return b""  # A 429 or a 503 means the same, whatever its error page is like.
        finally:
            await cast(httpx.AsyncByteStream, response.stream).aclose()
