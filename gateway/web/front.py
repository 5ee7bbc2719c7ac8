"""What every request passes first: an id, the check on its origin, a metric and a log line."""

import re
import secrets
import time
from collections.abc import Awaitable, Callable
from itertools import count

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.infra.telemetry.logs import describe_exception, log, request_id
from gateway.invoices.runtime import Runtime
from gateway.model.errors import Forbidden
from gateway.web.exchange import ClientLeft, Exchange
from gateway.web.origins import check_local

_ROUTES = frozenset(
    {"graphql", "graphiql", "pdf", "export", "webhooks", "healthz", "readyz", "metrics"}
)
_PROBES = frozenset({"healthz", "readyz", "metrics"})
_OPEN_ROUTES = frozenset({"healthz", "readyz", "webhooks"})
"""They give no invoice, and their callers (a probe, a tunnel) do not say `localhost`."""
_GIVEN_ID = re.compile(rb"[\w.:-]{1,64}")
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")
_CLIENT_LEFT = 499


class Front:
    def __init__(
        self, app: ASGIApp, graphql: ASGIApp, runtime: Runtime, start: Callable[[], Awaitable[None]]
    ) -> None:
        """`graphql` is the route of `app` that nearly all requests are for, so they skip routing.

        `start` is for a gateway mounted in another app, whose lifespan it does not get.
        """
        self._graphql = graphql
        self._app = app
        self._metrics = runtime.metrics
        self._is_local = runtime.config.auth.is_loopback_only
        self._start: Callable[[], Awaitable[None]] | None = start
        self._id_prefix = secrets.token_hex(6).encode()
        self._serial = count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if self._start:
            await self._start()
            self._start = None
        began, own_id = time.perf_counter(), self._id_of(scope)
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        is_graphql = path == "/graphql" and scope["type"] == "http"
        app, route = (self._graphql, "graphql") if is_graphql else (self._app, _route(path))
        request_id.set(own_id.decode())
        status = _CLIENT_LEFT

        def send_stamped(message: Message) -> Awaitable[None]:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", own_id), _NO_SNIFFING]
            elif message["type"] == "websocket.accept":
                status = 101
            return send(message)

        try:
            if self._is_local and route not in _OPEN_ROUTES:
                check_local(scope)
            await app(scope, receive, send_stamped)
        except ClientLeft:
            pass
        except Exception as error:
            if status != _CLIENT_LEFT:  # Too late for an answer: the connection is cut instead.
                log.warning("response cut short", **describe_exception(error))
            elif scope["type"] == "http":
                await Exchange(scope, receive, send_stamped).refuse(error)
            else:
                status = 403 if isinstance(error, Forbidden) else 500
                await send({"type": "websocket.close"})
        finally:
            seconds = time.perf_counter() - began
            self._metrics.requests(route, status).inc()
            self._metrics.request_seconds(route).observe(seconds)
            # The route, never the path: that may hold a secret, a link or a query.
            write = log.debug if route in _PROBES else log.info
            write("request", route=route, status=status, ms=round(seconds * 1000, 2))

    def _id_of(self, scope: Scope) -> bytes:
        for name, value in scope["headers"]:
            if name == b"x-request-id" and _GIVEN_ID.fullmatch(value):
                return bytes(value)
        return b"%b-%x" % (self._id_prefix, next(self._serial))


def _route(path: str) -> str:
    name = path[1:].partition("/")[0]
    return name if name in _ROUTES else "other"
