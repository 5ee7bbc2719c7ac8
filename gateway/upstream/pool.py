"""Connections to one origin: made directly or through a proxy, and kept for the next call."""

import asyncio
import socket
import ssl
import time
from base64 import b64encode
from functools import partial
from urllib.parse import unquote_to_bytes

import httpx
from aiohappyeyeballs import start_connection

from gateway.telemetry.causes import network_cause
from gateway.upstream.connection import Connection, IncomingAnswer, OnAnswered
from gateway.upstream.faults import HungUp, ProxyFailed
from gateway.upstream.resolver import Resolver

KEEPALIVE_SECONDS = 15
NEXT_ADDRESS_SECONDS = 0.25
"""RFC 8305: how long one of a host's addresses has before the next is tried as well."""


class Pool:
    """It sets no limits: the throttle bounds both the calls in flight and their time."""

    def __init__(self, origin: httpx.URL, tls: ssl.SSLContext, proxy: httpx.URL | None) -> None:
        self._origin = origin
        self._tls = tls
        self._proxy = proxy
        self._idle: list[Connection] = []
        """The longest idle come first."""
        self._is_closed = False
        self._resolver = Resolver((proxy or origin).raw_host, _port(proxy or origin))
        # A proxy forwards plain HTTP, and is told where to. TLS goes through a tunnel.
        self._is_forwarded = proxy is not None and origin.scheme == "http"
        self._before_target = b"GET http://" + origin.netloc if self._is_forwarded else b"GET "
        self._after_target = b" HTTP/1.1\r\nHost: %b\r\n" % origin.netloc
        if proxy and self._is_forwarded:
            self._after_target += _authorization(proxy)

    async def get(self, target: bytes, header_lines: bytes) -> IncomingAnswer:
        head = b"".join((self._before_target, target, self._after_target, header_lines, b"\r\n"))
        answer = None
        if connection := self._take_idle():
            try:
                answer = await connection.get(head)
            except HungUp:  # The server may close an idle connection just as a call goes out.
                answer = None
        answer = answer or await (await self._connect()).get(head)
        if self._is_forwarded and answer.status == 407:
            await answer.aclose()
            raise ProxyFailed.with_status(407)
        return answer

    # Idle connections

    def drop_expired(self) -> None:
        oldest_kept = time.monotonic() - KEEPALIVE_SECONDS
        while self._idle and self._idle[0].idle_since < oldest_kept:
            self._idle.pop(0).transport.abort()

    def close(self) -> None:
        """A connection that is in use closes when its answer has ended."""
        self._is_closed = True
        while self._idle:
            self._idle.pop().transport.abort()

    def _take_idle(self) -> Connection | None:
        self.drop_expired()
        while self._idle:
            if not (connection := self._idle.pop()).transport.is_closing():
                return connection
        return None

    def _keep(self, connection: Connection, is_usable: bool) -> None:
        if is_usable and not self._is_closed:
            connection.idle_since = time.monotonic()
            self._idle.append(connection)
        else:
            connection.transport.abort()

    # New connections

    async def _connect(self) -> Connection:
        if self._proxy is None:
            return await self._open(self._keep)
        try:
            to_proxy = await self._open(self._keep if self._is_forwarded else _ignore)
        except OSError as error:
            raise ProxyFailed(f"the proxy cannot be reached: {network_cause(error)}") from None
        if self._is_forwarded:
            return to_proxy
        try:
            return await self._tunnel(to_proxy, _authorization(self._proxy))
        except BaseException:
            to_proxy.transport.abort()
            raise

    async def _open(self, on_answered: OnAnswered) -> Connection:
        """To the proxy, if there is one."""
        url = self._proxy or self._origin
        loop, addresses = asyncio.get_running_loop(), await self._resolver.addresses()
        connected = await start_connection(addresses, happy_eyeballs_delay=NEXT_ADDRESS_SECONDS)
        tls, name = (self._tls, _server_name(url)) if url.scheme == "https" else (None, None)
        try:
            _, connection = await loop.create_connection(
                partial(Connection, on_answered), sock=connected, ssl=tls, server_hostname=name
            )
        except UnicodeError:  # From a name that TLS cannot carry.
            connected.close()
            raise socket.gaierror from None
        return connection

    async def _tunnel(self, to_proxy: Connection, authorization: bytes) -> Connection:
        origin = self._origin
        place = origin.netloc if origin.port else b"%b:%d" % (origin.netloc, _port(origin))
        head = b"CONNECT %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (place, place, authorization)
        if (status := (await to_proxy.get(head)).status) != 200:
            raise ProxyFailed.with_status(status)
        connection, loop = Connection(self._keep), asyncio.get_running_loop()
        try:
            secured = await loop.start_tls(
                to_proxy.transport, connection, self._tls, server_hostname=_server_name(origin)
            )
        except UnicodeError:
            raise socket.gaierror from None
        if secured is None:
            raise HungUp
        connection.connection_made(secured)
        return connection


def _ignore(_connection: Connection, _is_usable: bool) -> None:
    """A connection that is to become a tunnel stays open, however the proxy's answer ends."""


def _port(url: httpx.URL) -> int:
    return url.port or (443 if url.scheme == "https" else 80)


def _server_name(url: httpx.URL) -> str:
    return url.raw_host.decode().strip(".")


def _authorization(proxy: httpx.URL) -> bytes:
    user, _, password = proxy.userinfo.partition(b":")
    if not (user or password):
        return b""
    pair = unquote_to_bytes(b"%b:%b" % (user, password))
    return b"Proxy-Authorization: Basic %b\r\n" % b64encode(pair)
