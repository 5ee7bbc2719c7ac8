"""One HTTP request and its answer. A thin layer over ASGI: it is on every request's path."""

import asyncio
import gzip
import hashlib
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from functools import partial

from starlette.requests import HTTPConnection
from starlette.types import Receive, Scope, Send

from gateway.execution.engine import encode
from gateway.execution.errors import format_request_error
from gateway.model.errors import GatewayError, LimitExceeded, ProviderError, RateLimited
from gateway.web.negotiation import JSON, preferences

Headers = list[tuple[bytes, bytes]]

NEVER_STORED = (b"cache-control", b"private, no-store")
MIN_BYTES_TO_COMPRESS = 1_000
MAX_BYTES_TO_COMPRESS_AT_ONCE = 250_000
"""About 3 ms of the event loop's time. A larger body is compressed on a thread."""
SLOW_READER_SECONDS = 15.0
"""A client that takes nothing for this long is dropped, so that nothing piles up for it."""
SLOW_DOWNLOAD_SECONDS = 60.0
"""The same for a file. TCP shows nothing of a slow client until much of its buffer is empty."""
MAX_SEND_BYTES = 1 << 16
"""A stream is sent in pieces of this size, so that a slow client is seen to take each."""

_compress = partial(gzip.compress, compresslevel=3, mtime=0)
_REVALIDATED = (b"cache-control", b"private, no-cache")
_VARY = (b"vary", b"Accept, Accept-Encoding, Authorization")
_STATUSES = {
    "BAD_USER_INPUT": 400,
    "UNAUTHENTICATED": 401,
    "FORBIDDEN": 403,
    "NOT_FOUND": 404,
    "RATE_LIMITED": 429,
    "AUTH_UNAVAILABLE": 503,
    "MIRROR_BEHIND": 503,
    "MIRROR_UNAVAILABLE": 503,
    "SYNC_IN_PROGRESS": 503,
    "PROVIDER_RATE_LIMITED": 503,
    "PROVIDER_TIMEOUT": 504,
}


class HttpProblem(GatewayError):
    """A request that is wrong as HTTP, before GraphQL comes into it."""

    code = "BAD_USER_INPUT"

    def __init__(
        self, status: int, message: str, headers: Iterable[tuple[bytes, bytes]] = ()
    ) -> None:
        super().__init__(message)
        self.status = status
        self.headers = list(headers)


class BodyTooLarge(LimitExceeded):
    def __init__(self, limit: int) -> None:
        super().__init__("The request's body is too large", "max_body_bytes", limit)


class ClientLeft(Exception):
    pass


def public_url(scope: Scope, configured: str | None) -> str:
    """The gateway's address as the client reaches it, with the path that it is mounted under."""
    if configured:
        return configured
    url = HTTPConnection(scope).url
    scheme = "https" if url.is_secure else "http"
    return f"{scheme}://{url.netloc}{scope.get('root_path', '')}"


class Exchange:
    __slots__ = ("_send", "headers", "receive", "scope")

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.scope = scope
        self.receive = receive
        self._send = send
        self.headers: dict[bytes, bytes] = dict(scope["headers"])

    def text_headers(self) -> dict[str, str]:
        return {name.decode("latin-1"): v.decode("latin-1") for name, v in self.headers.items()}

    async def body(self, limit: int) -> bytes:
        declared = self.headers.get(b"content-length", b"")
        if declared.isdigit() and int(declared[:20]) > limit:
            raise BodyTooLarge(limit)
        chunks, size = [], 0
        while True:
            message = await self.receive()
            if message["type"] == "http.disconnect":
                raise ClientLeft
            chunks.append(message.get("body", b""))
            size += len(chunks[-1])
            if size > limit:
                raise BodyTooLarge(limit)
            if not message.get("more_body"):
                return b"".join(chunks)

    async def client_left(self) -> None:
        """Returns when the client has gone."""
        while (await self.receive())["type"] != "http.disconnect":
            pass

    async def respond(
        self,
        status: int,
        body: bytes,
        media_type: bytes = JSON,
        extra: Iterable[tuple[bytes, bytes]] = (),
        *,
        with_etag: bool = False,
    ) -> None:
        headers = [(b"content-type", media_type), _VARY, *extra]
        if with_etag:
            etag = _etag(media_type, body)
            headers += [_REVALIDATED, (b"etag", b"W/" + etag)]  # Weak: it holds for any encoding.
            if self._names_etag(etag):
                status, body = 304, b""
        else:
            headers.append(NEVER_STORED)
        if len(body) >= MIN_BYTES_TO_COMPRESS and self._takes_gzip():
            is_large = len(body) > MAX_BYTES_TO_COMPRESS_AT_ONCE
            body = await asyncio.to_thread(_compress, body) if is_large else _compress(body)
            headers.append((b"content-encoding", b"gzip"))
        if status != 304:
            headers.append((b"content-length", b"%d" % len(body)))
        await self._send({"type": "http.response.start", "status": status, "headers": headers})
        await self._send({"type": "http.response.body", "body": body})

    def client_holds(self, body: bytes, media_type: bytes) -> bool:
        return self._names_etag(_etag(media_type, body))

    async def refuse(self, error: Exception) -> None:
        """Answers with an error in GraphQL's shape, on any route."""
        status, headers = http_status(error)
        await self.respond(status, encode({"errors": format_request_error(error)}), JSON, headers)

    async def stream(
        self, headers: Headers, chunks: AsyncGenerator[bytes, None], *, is_file: bool = False
    ) -> None:
        """Sends each chunk as it comes, until they end, the client leaves or it stops reading."""
        seconds = SLOW_DOWNLOAD_SECONDS if is_file else SLOW_READER_SECONDS

        async def send(body: bytes, more_body: bool = True) -> None:
            message = {"type": "http.response.body", "body": body, "more_body": more_body}
            try:
                async with asyncio.timeout(seconds):
                    await self._send(message)
            except (TimeoutError, OSError):
                raise ClientLeft from None

        async def send_chunks() -> None:
            async with aclosing(chunks):
                start = {"status": 200, "headers": [*headers, NEVER_STORED]}
                await self._send({"type": "http.response.start", **start})
                async for chunk in chunks:
                    for offset in range(0, len(chunk), MAX_SEND_BYTES):
                        await send(chunk[offset : offset + MAX_SEND_BYTES])
            await send(b"", more_body=False)

        tasks = [asyncio.create_task(send_chunks()), asyncio.create_task(self.client_left())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        for task in done:
            task.result()

    def _names_etag(self, etag: bytes) -> bool:
        known = self.headers.get(b"if-none-match", b"")
        return etag in known or known == b"*"

    def _takes_gzip(self) -> bool:
        accepted = self.headers.get(b"accept-encoding")
        return accepted is not None and "gzip" in preferences(accepted)


def _etag(media_type: bytes, body: bytes) -> bytes:
    return b'"%b"' % hashlib.blake2b(media_type + body, digest_size=16).hexdigest().encode()


def http_status(error: Exception) -> tuple[int, Headers]:
    if isinstance(error, HttpProblem):
        return error.status, error.headers
    if isinstance(error, BodyTooLarge):
        return 413, []
    if not isinstance(error, GatewayError):
        return 500, []
    status = _STATUSES.get(error.code, 502 if isinstance(error, ProviderError) else 400)
    if isinstance(error, RateLimited):
        return status, [(b"retry-after", b"%d" % error.retry_after)]
    return status, [(b"www-authenticate", b"Bearer")] if status == 401 else []
