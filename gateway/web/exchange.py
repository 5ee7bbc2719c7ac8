"""Reads one HTTP request and sends its response, in a thin layer over ASGI."""

import asyncio
import gzip
import hashlib
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from functools import lru_cache, partial
from typing import NamedTuple

from starlette.requests import HTTPConnection, Request
from starlette.types import Message, Receive, Scope, Send

from gateway.execution.engine import encode
from gateway.execution.errors import format_request_error
from gateway.execution.incremental import DeferFormat
from gateway.infra.concurrency import run_until_first_completes
from gateway.model.errors import GatewayError, LimitExceeded, ProviderError, RateLimited

JSON = b"application/json; charset=utf-8"
GRAPHQL_JSON = b"application/graphql-response+json; charset=utf-8"

_JSON_TYPES = {
    "application/graphql-response+json": GRAPHQL_JSON,
    "application/json": JSON,
    "application/*": JSON,
    "*/*": JSON,
}
_MAX_HEADER_LENGTH = 1_000
SUBSCRIPTION_SPEC = "subscriptionSpec=1.0"
"""Apollo's clients subscribe with this parameter of `multipart/mixed`."""


class AcceptedTypes(NamedTuple):
    json: bytes | None
    multipart: DeferFormat | None
    multipart_subscription: bool
    event_stream: bool
    html: bool

    @property
    def only_event_stream(self) -> bool:
        return self.event_stream and not (self.json or self.multipart)


def _acceptable_values(header: bytes) -> dict[str, list[str]]:
    """Returns the values in lower case, the best first, each with its parameters."""
    ranked = []
    for item in header[:_MAX_HEADER_LENGTH].decode("latin-1").lower().split(","):
        value, *parameters = (part.strip().replace('"', "") for part in item.split(";"))
        try:
            quality = float(next((p[2:] for p in parameters if p.startswith("q=")), 1))
        except ValueError:
            quality = 1
        if quality > 0:
            ranked.append((quality, value, parameters))
    found: dict[str, list[str]] = {}
    for _, value, parameters in sorted(ranked, key=lambda item: -item[0]):
        found.setdefault(value, []).extend(parameters)
    return found


@lru_cache(maxsize=64)  # Each kind of client sends the same header every time.
def parse_accept(header: bytes) -> AcceptedTypes:
    types = _acceptable_values(header or b"*/*")
    named = [name for name in types if name in _JSON_TYPES]
    best = next((name for name in named if "*" not in name), named[0] if named else "")
    multipart = None
    if "multipart/mixed" in types:
        # With no parameter it is the older format, which every client that knows @defer reads.
        is_current = DeferFormat.CURRENT.value.lower() in types["multipart/mixed"]
        multipart = DeferFormat.CURRENT if is_current else DeferFormat.OF_2022
    return AcceptedTypes(
        json=_JSON_TYPES.get(best),
        multipart=multipart,
        multipart_subscription=SUBSCRIPTION_SPEC.lower() in types.get("multipart/mixed", ()),
        event_stream="text/event-stream" in types,
        html="text/html" in types,
    )


Headers = list[tuple[bytes, bytes]]

_NO_STORE = (b"cache-control", b"private, no-store")
MIN_BYTES_TO_COMPRESS = 1_000
MAX_BYTES_TO_COMPRESS_AT_ONCE = 250_000
"""This takes about 3 ms of the event loop's time. A larger body is compressed on a thread."""
SLOW_READER_SECONDS = 15.0
"""A client that takes nothing for this long is dropped, so that nothing piles up for it."""
SLOW_DOWNLOAD_SECONDS = 60.0
"""A file gets longer, as TCP shows nothing of a slow client until its buffer is largely empty."""
MAX_SEND_BYTES = 1 << 16
"""A stream is sent in pieces of this size, so that a slow client is seen to take each."""

_compress = partial(gzip.compress, compresslevel=3, mtime=0)
_NO_CACHE = (b"cache-control", b"private, no-cache")
_VARY = (b"vary", b"Accept, Accept-Encoding, Authorization")
_STATUSES = {
    "BAD_USER_INPUT": 400,
    "UNAUTHENTICATED": 401,
    "FORBIDDEN": 403,
    "NOT_FOUND": 404,
    "RATE_LIMITED": 429,
    "AUTH_UNAVAILABLE": 503,
    "EXPORT_UNAVAILABLE": 503,
    "MIRROR_BEHIND": 503,
    "MIRROR_UNAVAILABLE": 503,
    "SYNC_IN_PROGRESS": 503,
    "PROVIDER_RATE_LIMITED": 503,
    "PROVIDER_TIMEOUT": 504,
}


class HttpError(GatewayError):
    """The request is wrong as HTTP, before GraphQL comes into it."""

    code = "BAD_USER_INPUT"

    def __init__(self, status: int, message: str, headers: Headers | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or []


class BodyTooLarge(LimitExceeded):
    def __init__(self, limit: int) -> None:
        super().__init__("The request's body is too large", "max_body_bytes", limit)


class ClientDisconnected(Exception):
    """The client has gone, or has stopped reading."""


def public_url(scope: Scope, configured: str | None) -> str:
    """Returns the gateway's address as the client reaches it, with the path that it is under."""
    if configured:
        return configured
    url = HTTPConnection(scope).url
    scheme = "https" if url.is_secure else "http"
    return f"{scheme}://{url.netloc}{scope.get('root_path', '')}"


class HttpExchange:
    __slots__ = ("_body", "_send", "headers", "receive", "scope")

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.scope = scope
        self.receive = receive
        self._send = send
        self._body: bytes | None = None
        self.headers: dict[bytes, bytes] = dict(scope["headers"])

    def text_headers(self) -> dict[str, str]:
        return {name.decode("latin-1"): v.decode("latin-1") for name, v in self.headers.items()}

    def as_request(self, max_body_bytes: int) -> Request:
        """Returns Starlette's view of the request. Reading its body does not use that up."""

        async def receive() -> Message:
            return {"type": "http.request", "body": await self.body(max_body_bytes)}

        return Request(self.scope, receive)

    async def body(self, limit: int) -> bytes:
        if self._body is not None:
            return self._body
        declared = self.headers.get(b"content-length", b"")
        if declared.isdigit() and int(declared[:20]) > limit:
            raise BodyTooLarge(limit)
        chunks, size = [], 0
        while True:
            message = await self.receive()
            if message["type"] == "http.disconnect":
                raise ClientDisconnected
            chunks.append(message.get("body", b""))
            size += len(chunks[-1])
            if size > limit:
                raise BodyTooLarge(limit)
            if not message.get("more_body"):
                self._body = b"".join(chunks)
                return self._body

    async def wait_for_disconnect(self) -> None:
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
            headers += [_NO_CACHE, (b"etag", b"W/" + etag)]  # Weak: it holds for any encoding.
            if self._matches_etag(etag):
                status, body = 304, b""
        else:
            headers.append(_NO_STORE)
        encodings = self.headers.get(b"accept-encoding")
        if (
            encodings
            and len(body) >= MIN_BYTES_TO_COMPRESS
            and "gzip" in _acceptable_values(encodings)
        ):
            is_large = len(body) > MAX_BYTES_TO_COMPRESS_AT_ONCE
            body = await asyncio.to_thread(_compress, body) if is_large else _compress(body)
            headers.append((b"content-encoding", b"gzip"))
        if status != 304:
            headers.append((b"content-length", b"%d" % len(body)))
        await self._send({"type": "http.response.start", "status": status, "headers": headers})
        await self._send({"type": "http.response.body", "body": body})

    def client_has_cached(self, body: bytes, media_type: bytes) -> bool:
        return self._matches_etag(_etag(media_type, body))

    async def respond_with_error(self, error: Exception) -> None:
        """Sends an error in GraphQL's shape, on any route."""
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
                raise ClientDisconnected from None

        async def send_chunks() -> None:
            async with aclosing(chunks):
                start = {"status": 200, "headers": [*headers, _NO_STORE]}
                await self._send({"type": "http.response.start", **start})
                async for chunk in chunks:
                    for offset in range(0, len(chunk), MAX_SEND_BYTES):
                        await send(chunk[offset : offset + MAX_SEND_BYTES])
            await send(b"", more_body=False)

        await run_until_first_completes(send_chunks(), self.wait_for_disconnect())

    def _matches_etag(self, etag: bytes) -> bool:
        known = self.headers.get(b"if-none-match", b"")
        return etag in known or known == b"*"


def _etag(media_type: bytes, body: bytes) -> bytes:
    return b'"%b"' % hashlib.blake2b(media_type + body, digest_size=16).hexdigest().encode()


def http_status(error: Exception) -> tuple[int, Headers]:
    if isinstance(error, HttpError):
        return error.status, error.headers
    if isinstance(error, BodyTooLarge):
        return 413, []
    if not isinstance(error, GatewayError):
        return 500, []
    status = _STATUSES.get(error.code, 502 if isinstance(error, ProviderError) else 400)
    if isinstance(error, RateLimited):
        return status, [(b"retry-after", b"%d" % error.retry_after)]
    return status, [(b"www-authenticate", b"Bearer")] if status == 401 else []
