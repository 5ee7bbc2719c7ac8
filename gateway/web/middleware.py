"""Gives every request an id, a metric and a log line, and checks where it comes from."""

import re
import secrets
import time
from collections.abc import Awaitable, Callable, Iterator
from itertools import count

from starlette.datastructures import MutableHeaders
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.config import Config, ConfigError
from gateway.config.network import is_local_url, is_loopback
from gateway.infra.telemetry.logs import describe_exception, log, log_request, request_id
from gateway.invoices.runtime import Runtime
from gateway.model.errors import Forbidden
from gateway.web.exchange import ClientDisconnected, HttpExchange

_PROBES = frozenset({"healthz", "readyz", "metrics"})
_ROUTES = _PROBES | {"graphql", "graphiql", "pdf", "file", "export", "webhooks"}
_OPEN_ROUTES = frozenset({"healthz", "readyz", "webhooks"})
"""They give no invoice, and their callers (a probe, a tunnel) do not say `localhost`."""
_VALID_REQUEST_ID = re.compile(rb"[\w.:-]{1,64}")
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")
_CLIENT_CLOSED_REQUEST = 499
_FORWARDING_HEADERS = frozenset(
    {
        b"cf-connecting-ip",
        b"cf-connecting-ipv6",
        b"client-ip",
        b"cloudfront-viewer-address",
        b"do-connecting-ip",
        b"fastly-client-ip",
        b"fly-client-ip",
        b"forwarded-for",
        b"true-client-ip",
        b"x-appengine-user-ip",
        b"x-azure-clientip",
        b"x-client-ip",
        b"x-cluster-client-ip",
        b"x-envoy-external-address",
        b"x-forwarded-for",
        b"x-forwarded-host",
        b"x-original-forwarded-for",
        b"x-original-host",
        b"x-originating-ip",
        b"x-real-ip",
        b"x-remote-addr",
        b"x-remote-ip",
    }
)
"""Each lists the clients, or the hosts that they asked for, as a proxy saw them."""
_ADVICE = "add [[auth.keys]] or [auth.jwt], or set auth.anonymous = true"


class RequestMiddleware:
    def __init__(
        self,
        app: ASGIApp,
        graphql: ASGIApp,
        runtime: Runtime,
        start: Callable[[], Awaitable[None]],
        has_app_login: bool,
    ) -> None:
        """`graphql` is the route of `app` that nearly all requests are for, so they skip routing.

        `start` is for a gateway mounted in another app, whose lifespan it does not get.
        """
        self._graphql = graphql
        self._app = app
        self._metrics = runtime.metrics
        self._has_app_login = has_app_login
        self._is_local = runtime.config.auth.is_loopback_only and not has_app_login
        self._start: Callable[[], Awaitable[None]] | None = start
        self._id_prefix = secrets.token_hex(6).encode()
        self._serial = count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if self._start:
            await self._start()
            self._start = None
        started_at, id_bytes = time.perf_counter(), self._request_id(scope)
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        route = name if (name := path[1:].partition("/")[0]) in _ROUTES else "other"
        app = self._graphql if path == "/graphql" and scope["type"] == "http" else self._app
        request_id.set(id_bytes.decode())
        status = _CLIENT_CLOSED_REQUEST

        def send_with_headers(message: Message) -> Awaitable[None]:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [
                    *message["headers"],
                    (b"x-request-id", id_bytes),
                    _NO_SNIFFING,
                ]
                if self._has_app_login:
                    MutableHeaders(scope=message).add_vary_header("Cookie")
            elif message["type"] == "websocket.accept":
                status = 101
            return send(message)

        try:
            if self._is_local and route not in _OPEN_ROUTES and not is_local_request(scope):
                raise Forbidden(
                    "With no credentials configured, the gateway answers only on localhost, and "
                    "not through a proxy. Add [[auth.keys]] or [auth.jwt], or set auth.anonymous."
                )
            await app(scope, receive, send_with_headers)
        except ClientDisconnected:
            pass
        except Exception as error:
            if status != _CLIENT_CLOSED_REQUEST:  # The response has begun, so it is just cut.
                log.warning("response cut short", **describe_exception(error))
            elif scope["type"] == "http":
                await HttpExchange(scope, receive, send_with_headers).respond_with_error(error)
            else:
                status = 403 if isinstance(error, Forbidden) else 500
                await send({"type": "websocket.close"})
        finally:
            seconds = time.perf_counter() - started_at
            self._metrics.requests(route, status).inc()
            self._metrics.request_seconds(route).observe(seconds)
            # The path is never logged, since it may hold a secret, a link or a query.
            log_request("debug" if route in _PROBES else "info", route, status, seconds)

    def _request_id(self, scope: Scope) -> bytes:
        for name, value in scope["headers"]:
            if name == b"x-request-id" and _VALID_REQUEST_ID.fullmatch(value):
                return bytes(value)
        return b"%b-%x" % (self._id_prefix, next(self._serial))


class AnyCaseCorsMiddleware(CORSMiddleware):
    def is_allowed_origin(self, origin: str) -> bool:
        """A web view keeps the capitals in an origin of its app's own scheme."""
        return super().is_allowed_origin(origin.lower())


def check_exposure(config: Config, host: str | None = None) -> None:
    """Refuses to start without credentials where other machines are meant to call."""
    if not config.auth.is_loopback_only:
        return
    if host is not None and not is_loopback(host):
        raise ConfigError(f"--host {host} would show every invoice to the network; {_ADVICE}")
    if config.server.public_url and not is_local_url(config.server.public_url):
        problem = f"it is not local, so every invoice would be shown to the network; {_ADVICE}"
        raise ConfigError("server.public_url", problem)


def is_local_request(scope: Scope) -> bool:
    """Tells whether this machine sent the request. Without credentials, no other may read.

    The Host header is checked as well as the peer: a web page can point its own name at
    127.0.0.1, and the browser would then let it read the responses. And behind a proxy on this
    machine, only the forwarding headers tell of the real client.
    """
    host = dict(scope["headers"]).get(b"host", b"").decode("latin-1")
    peer = scope.get("client")
    machines = (host, *(peer[:1] if peer else ()), *_forwarded_machines(scope))
    return all(is_loopback(_without_port(machine)) for machine in machines)


def _forwarded_machines(scope: Scope) -> Iterator[str]:
    """Yields every machine that a proxy names. One that it calls `unknown` is not this one."""
    for name, value in scope["headers"]:
        if name in _FORWARDING_HEADERS or name in (b"forwarded", b"x-forwarded"):
            for item in re.split("[,;]", value.decode("latin-1")):
                parameter, _, machine = item.strip().rpartition("=")  # As in RFC 7239.
                if item.strip() and parameter.strip().lower() in ("", "for", "host"):
                    yield machine.strip(' "')


def _without_port(machine: str) -> str:
    if machine.startswith("["):
        return machine.partition("]")[0]
    return machine.partition(":")[0] if machine.count(":") == 1 else machine
