"""GET requests that never leave one origin, and whose responses are limited in size."""

from collections.abc import AsyncIterator, Mapping

import httpx

from gateway.infra.http.decompression import decompressed_body
from gateway.infra.http.errors import CrossOriginLink
from gateway.model.errors import ProviderBadResponse
from gateway.version import VERSION

MAX_REDIRECTS = 3

_COMMON_HEADERS = {"User-Agent": f"invoice-gateway/{VERSION}", "Accept-Encoding": "gzip"}
_NO_BODY = httpx.ByteStream(b"")
_INVALID_LINK = "gave a link that cannot be followed"


def request_headers(accept: str, credentials: Mapping[str, str] = {}) -> httpx.Headers:
    return httpx.Headers({**_COMMON_HEADERS, "Accept": accept, **credentials})


class OriginClient:
    """Sends requests to the origin of `base_url`. A target is a path and query, already escaped."""

    def __init__(self, source: str, base_url: str, max_bytes: int, http: httpx.AsyncClient) -> None:
        self.source = source
        self.base_url = httpx.URL(base_url)
        # Parsed once, and without a path: httpx logs each URL, and a path may contain an id.
        self._origin = httpx.URL(f"{self.base_url.scheme}://{self.base_url.netloc.decode()}")
        self._max_bytes = max_bytes
        self._http = http

    def for_url(self, url: httpx.URL) -> "OriginClient":
        """Returns a client for another origin, with the same proxy, authorities and size limit."""
        return OriginClient(self.source, str(url), self._max_bytes, self._http)

    def is_same_origin(self, url: httpx.URL) -> bool:
        return (url.scheme, url.netloc) == (self._origin.scheme, self._origin.netloc)

    def resolve_link(self, link: str, relative_to: bytes = b"/") -> bytes:
        """Returns the target of a link from the server, unless it points to another origin."""
        try:
            url = self._origin.copy_with(raw_path=relative_to).join(link)
            is_valid = url.scheme in ("http", "https") and url.host and not url.userinfo
        except (httpx.InvalidURL, ValueError):
            is_valid = False
        if not is_valid or (url.port or 0) > 65_535:
            raise ProviderBadResponse(self.source, _INVALID_LINK)
        if not self.is_same_origin(url):
            raise CrossOriginLink(self.source, url)
        return url.raw_path

    async def send(self, target: bytes, headers: httpx.Headers) -> httpx.Response:
        """Follows redirects within the origin, and returns the last response unread."""
        for _ in range(MAX_REDIRECTS + 1):
            request = httpx.Request(
                "GET", self._origin, headers=headers, stream=_NO_BODY, extensions={"target": target}
            )
            try:
                response = await self._http.send(request, stream=True)
            except (httpx.RemoteProtocolError, httpx.InvalidURL, ValueError):
                # httpx parses a redirect's location even when it does not follow it.
                raise ProviderBadResponse(self.source, _INVALID_LINK) from None
            if not response.has_redirect_location:
                return response
            await response.aclose()
            target = self.resolve_link(response.headers["location"], target)
        raise ProviderBadResponse(self.source, "redirects too many times")

    def stream(self, response: httpx.Response) -> AsyncIterator[bytes]:
        """Yields the decompressed body. The caller must close the response."""
        return decompressed_body(self.source, response, self._max_bytes)

    async def read(self, response: httpx.Response) -> bytes:
        """Returns the decompressed body, and closes the response."""
        try:
            return b"".join([chunk async for chunk in self.stream(response)])
        except ProviderBadResponse:
            if response.is_success:
                raise
            return b""  # A 429 or a 503 means the same even if its error page is unreadable.
        finally:
            await response.aclose()
            response.stream = _NO_BODY  # This breaks a reference cycle that httpx leaves.
