"""Makes every outgoing request with an `httpx.AsyncClient` on aiohttp's connection pool.

httpx's own pool gets slower with each queued request, and leaks cancelled connections.
httpx-aiohttp crashes on a Latin-1 reason phrase, and lacks the guards in `_GuardedProtocol`.
"""

import asyncio
import os
import re
import ssl
from base64 import b64encode
from collections.abc import AsyncIterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import aiohttp
import httpx
from aiohttp.client_proto import ResponseHandler
from aiohttp.http import HttpProcessingError, RawResponseMessage
from aiohttp.streams import StreamReader
from yarl import URL

from gateway.infra.connection_failures import network_cause
from gateway.infra.http.errors import INCOMPLETE_RESPONSE, ConnectionFailed

KEEPALIVE_SECONDS = 15
MAX_HEAD_BYTES = 512 * 1024
"""HTTP sets no limit on headers, and single ones of 100 KB occur in practice."""
MAX_HEADERS = 10_000
MAX_BUFFERED_BYTES = 256 * 1024
"""The sender has to wait once this much of a body is unread."""

_PRINTABLE_ASCII = bytes(range(ord("!"), ord("~") + 1))
_NETWORK_ERRORS = (aiohttp.ClientError, HttpProcessingError, OSError, UnicodeError)
_RESENT_BY_AIOHTTP = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError)


class _NoCookies(httpx.Cookies):
    def extract_cookies(self, response: httpx.Response) -> None:
        """Ignores the response's cookies."""


class HttpClient(httpx.AsyncClient):
    """It stores no cookies, and leaves deadlines and redirects to its caller."""

    cookies: Any = _NoCookies()

    def __init__(self, tls: ssl.SSLContext, proxy: str | None = None) -> None:
        self._pool = _AiohttpTransport(tls, URL(proxy) if proxy else None)
        super().__init__(transport=self._pool, timeout=None, trust_env=False)

    async def aclose(self) -> None:
        """Closes the connections. The client stays usable, because an app may start again."""
        await self._pool.aclose()


class _AiohttpTransport(httpx.AsyncBaseTransport):
    """Sends GET requests. As in httpx's own, the `target` extension replaces the path and query."""

    def __init__(self, tls: ssl.SSLContext, proxy: URL | None) -> None:
        self._tls = tls
        # aiohttp gets the address without its password, so that none of its errors can quote it.
        self._proxy = proxy.origin() if proxy else None
        self._proxy_headers = _proxy_authorization(proxy) if proxy else []
        self._session: aiohttp.ClientSession | None = None

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        self._session = self._session or _new_session(self._tls)  # It needs the running loop.
        scheme, host = request.url.scheme, request.url.netloc.decode()
        target = quote(request.extensions.get("target") or request.url.raw_path, _PRINTABLE_ASCII)
        headers = [(name.decode(), value.decode()) for name, value in request.headers.raw]
        is_forwarded = self._proxy is not None and scheme == "http"  # HTTPS takes a tunnel.
        try:
            response = await self._session.get(
                URL.build(scheme=scheme, authority=host, path=target, encoded=True),
                headers=headers + self._proxy_headers if is_forwarded else headers,
                allow_redirects=False,
                proxy=self._proxy,
                proxy_headers=self._proxy_headers,
            )
        except _NETWORK_ERRORS as error:
            raise ConnectionFailed(self._cause(error)) from None
        if is_forwarded and response.status == 407:
            response.close()
            raise ConnectionFailed(_proxy_refusal(407))
        return httpx.Response(response.status, headers=response.raw_headers, stream=_Body(response))

    async def aclose(self) -> None:
        session, self._session = self._session, None
        if session:
            await session.close()

    def _cause(self, error: Exception) -> str:
        if isinstance(error, aiohttp.ClientHttpProxyError):
            return _proxy_refusal(error.status)
        if isinstance(error, aiohttp.ClientResponseError):
            return "its answer is not valid HTTP"
        if isinstance(error, aiohttp.InvalidURL | UnicodeError):
            return "DNS does not resolve its host name"
        cause = network_cause(error) or "the connection was closed"
        is_to_proxy = (
            self._proxy is not None
            and isinstance(error, aiohttp.ClientConnectorError)
            and (error.host, error.port) == (self._proxy.raw_host, self._proxy.port)
        )
        return f"the proxy cannot be reached: {cause}" if is_to_proxy else cause


class _Body(httpx.AsyncByteStream):
    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            while chunk := await self._response.content.readany():
                yield chunk
        except _NETWORK_ERRORS:
            raise ConnectionFailed(INCOMPLETE_RESPONSE) from None

    async def aclose(self) -> None:
        self._response.release()  # This closes a connection whose body is still arriving.


class _GuardedProtocol(ResponseHandler):
    """Guards aiohttp's handler of one connection against misbehaving servers."""

    _requests = _head_bytes = 0
    _body: StreamReader | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        # TLS must stop reading when we do: at the socket's end, uvloop drops what it has buffered.
        if set_limits := getattr(transport, "set_read_buffer_limits", None):
            set_limits(high=1, low=0)

    def set_response_params(self, **params: Any) -> None:
        """Prepares for the next response. aiohttp calls it before each request."""
        self._requests += 1
        self._body, self._head_bytes = None, 0
        super().set_response_params(**params)

    def feed_data(self, data: tuple[RawResponseMessage, StreamReader], size: int = 0) -> None:
        head, body = data
        if head.code >= 200:
            self._body = body
        super().feed_data(data, size)

    def data_received(self, data: bytes) -> None:
        if data and self._body is not None and self._body.is_eof():
            self.abort()  # Nothing was requested, and this would pass for the next response.
            return
        super().data_received(data)
        if self._body is None:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES:  # aiohttp only limits each header by itself.
                self.set_exception(HttpProcessingError())
        elif self.exception():  # After a malformed chunk, the body's reader would wait forever.
            self._fail_unfinished_body()

    def connection_lost(self, exc: BaseException | None) -> None:
        if exc:  # A reset would count as the proper end of a body that has no length.
            self._fail_unfinished_body()
        super().connection_lost(exc)

    def set_exception(self, exc: BaseException, *args: Any, **kwargs: Any) -> None:
        # The rate limit cannot see a resend, so only a reused connection is given one.
        if self._requests == 1 and isinstance(exc, _RESENT_BY_AIOHTTP):
            exc = aiohttp.ClientConnectionError()
        super().set_exception(exc, *args, **kwargs)

    def _fail_unfinished_body(self) -> None:
        if self._body is not None and not self._body.is_eof():
            self._body.set_exception(aiohttp.ClientPayloadError())


def _new_session(tls: ssl.SSLContext) -> aiohttp.ClientSession:
    """Creates a session with no limit on connections or time, since its callers limit both."""
    connector = aiohttp.TCPConnector(limit=0, keepalive_timeout=KEEPALIVE_SECONDS, ssl=tls)
    protocol: type[ResponseHandler] = _GuardedProtocol
    connector._factory = partial(protocol, loop=asyncio.get_running_loop())  # It has no option.
    return aiohttp.ClientSession(
        connector=connector,
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(),
        auto_decompress=False,
        read_bufsize=MAX_BUFFERED_BYTES // 2,  # aiohttp pauses at twice this size.
        max_line_size=MAX_HEAD_BYTES,
        max_field_size=MAX_HEAD_BYTES,
        max_headers=MAX_HEADERS,
    )


def _proxy_authorization(proxy: URL) -> list[tuple[str, str]]:
    if not (proxy.raw_user or proxy.raw_password):
        return []
    login = unquote_to_bytes(f"{proxy.raw_user or ''}:{proxy.raw_password or ''}")
    return [("Proxy-Authorization", f"Basic {b64encode(login).decode()}")]


def _proxy_refusal(status: int) -> str:
    advice = "; check its user name and password" if status in (401, 407) else ""
    return f"the proxy answered HTTP {status}{advice}"


_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR", "SSLKEYLOGFILE")
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)


def tls_context(ca_file: Path | None = None) -> ssl.SSLContext:
    """Returns a context that trusts the usual authorities, and those in `ca_file` as well."""
    extra = read_certificates(ca_file) if ca_file else None
    return _load_context(extra, *map(os.environ.get, _VARIABLES))


def read_certificates(path: Path) -> str | bytes:
    """Returns PEM as text and DER as bytes, which is how `ssl` tells them apart."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path} cannot be read ({error.strerror})") from None
    # PEM is ASCII, so without its NULs a file in UTF-16 reads the same.
    blocks = _PEM.findall(data.replace(b"\0", b""))
    lines = (line.strip() for block in blocks for line in block.splitlines())
    certificates = b"\n".join(filter(None, lines)).decode("ascii", "ignore") or data
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificates)
    except (ssl.SSLError, ValueError):
        raise ValueError(f"{path} holds no certificate; give the CA's, as PEM or DER") from None
    return certificates


@lru_cache(maxsize=32)  # Loading the usual authorities takes 30 ms.
def _load_context(
    extra: str | bytes | None, file: str | None, folders: str | None, key_log: str | None
) -> ssl.SSLContext:
    if folders and not file and not any(map(os.path.isdir, folders.split(os.pathsep))):
        raise ValueError(f"SSL_CERT_DIR: there is no folder {folders}; correct or unset it")
    try:
        context = httpx.create_ssl_context()
    except ssl.SSLError:
        raise ValueError(f"SSL_CERT_FILE: {file} holds no PEM certificate") from None
    except OSError as error:
        is_key_log = key_log and error.filename == key_log
        name, path = ("SSLKEYLOGFILE", key_log) if is_key_log else ("SSL_CERT_FILE", file)
        problem = f"{path} cannot be opened ({error.strerror}); correct or unset it"
        raise ValueError(f"{name}: {problem}") from None
    if extra:
        context.load_verify_locations(cadata=extra)
    return context
