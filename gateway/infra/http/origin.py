"""Sends GET requests that never leave one origin, and whose responses are limited in size."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Mapping

import httpx

from gateway.infra.http.errors import INCOMPLETE_RESPONSE, ConnectionFailed, CrossOriginLink
from gateway.model.errors import ProviderBadResponse
from gateway.version import VERSION

MAX_REDIRECTS = 3
MAX_CODINGS = 4

_COMMON_HEADERS = {"User-Agent": f"invoice-gateway/{VERSION}", "Accept-Encoding": "gzip"}
_NO_BODY = httpx.ByteStream(b"")
_INVALID_LINK = "gave a link that cannot be followed"
_PIECE_BYTES = 256 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_ZLIB_CODINGS = {b"gzip", b"x-gzip", b"deflate", b"x-deflate"}
_UNSUPPORTED = {b"aes128gcm", b"br", b"compress", b"dcb", b"dcz", b"exi", b"x-compress", b"zstd"}
"""These are never requested. Words that name no coding, such as `utf-8`, are ignored instead."""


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
        assert isinstance(response.stream, httpx.AsyncByteStream)
        chunks = _limited(self.source, aiter(response.stream), self._max_bytes)
        for _ in range(_times_compressed(self.source, response.headers)):
            chunks = _limited(self.source, _inflated(self.source, chunks), self._max_bytes)
        return chunks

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


def _times_compressed(source: str, headers: httpx.Headers) -> int:
    codings = [
        coding.strip().lower()
        for name, value in headers.raw
        if name.lower() in (b"content-encoding", b"transfer-encoding")
        for coding in value.split(b",")
    ]
    if unsupported := _UNSUPPORTED.intersection(codings):
        name = min(unsupported).decode()
        raise ProviderBadResponse(source, f"sent an encoding that was not asked for ({name})")
    times = sum(coding in _ZLIB_CODINGS for coding in codings)
    if times > MAX_CODINGS:
        raise ProviderBadResponse(source, f"compressed its answer more than {MAX_CODINGS} times")
    return times


async def _limited(source: str, chunks: AsyncIterator[bytes], limit: int) -> AsyncIterator[bytes]:
    size = 0
    async for chunk in chunks:
        size += len(chunk)
        if size > limit:
            problem = f"sent more than max_provider_response_bytes ({limit})"
            raise ProviderBadResponse(source, problem)
        yield chunk


async def _inflated(source: str, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Inflates gzip, zlib or raw deflate. The data decides which, since servers mislabel them."""
    data = await _read_at_least(2, b"", chunks)
    while data:
        inflater = zlib.decompressobj(_window_bits(data))
        while not inflater.eof:
            try:
                piece = inflater.decompress(data, _PIECE_BYTES)
            except zlib.error:
                raise ProviderBadResponse(source, "sent broken compressed data") from None
            data = inflater.unconsumed_tail
            if piece:
                yield piece
            elif not inflater.eof and not (data := await _read_at_least(1, data, chunks)):
                raise ConnectionFailed(INCOMPLETE_RESPONSE)
        data = await _read_at_least(2, inflater.unused_data, chunks)
        if not data.startswith(_GZIP_MAGIC):
            break
        await asyncio.sleep(0)  # This lets the deadline end a flood of empty gzip members.
    async for _padding in chunks:  # gzip ignores padding too. Reading it frees the connection.
        pass


async def _read_at_least(size: int, data: bytes, chunks: AsyncIterator[bytes]) -> bytes:
    """Extends `data` to at least `size` bytes, unless the body ends first."""
    while len(data) < size and (chunk := await anext(chunks, None)) is not None:
        data += chunk
    return data


def _window_bits(start: bytes) -> int:
    if start.startswith(_GZIP_MAGIC):
        return zlib.MAX_WBITS | 16
    has_zlib_header = start[0] & 0x8F == 8 and int.from_bytes(start[:2]) % 31 == 0  # RFC 1950
    return zlib.MAX_WBITS if has_zlib_header else -zlib.MAX_WBITS
