"""Builds the gateway from a configuration."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import RedirectResponse
from starlette.routing import BaseRoute, Route, WebSocketRoute

from gateway.config import Config, load_config
from gateway.config.warnings import config_warnings
from gateway.execution.engine import Engine
from gateway.infra.telemetry import logs
from gateway.schema.plugins import unusable_plugins
from gateway.web.credentials import Credentials
from gateway.web.exports import ExportRoute
from gateway.web.front import Front
from gateway.web.graphiql import GraphiQL
from gateway.web.graphql_http import GraphQLOverHttp
from gateway.web.graphql_ws import GraphQLOverWebSocket
from gateway.web.origins import Cors, check_exposure
from gateway.web.routes import Endpoint, Routes
from gateway.web.wiring import build_runtime


def create_app(config: Config | str | os.PathLike[str] | None = None) -> Starlette:
    """The gateway as a Starlette app, to serve or mount. A path or None goes to `load_config`."""
    config = config if isinstance(config, Config) else load_config(config)
    logs.set_level(config.server.log_level)
    gateway = Gateway(config)
    log_warnings(config)
    return gateway.app


def log_warnings(config: Config) -> None:
    for warning in (*config_warnings(config), *unusable_plugins()):
        logs.log.warning(warning)


class Gateway:
    def __init__(
        self, config: Config, *, workers: int = 1, clock: Callable[[], float] = time.time
    ) -> None:
        check_exposure(config)
        self.runtime = build_runtime(config, workers=workers, clock=clock)
        self.engine = Engine(self.runtime)
        self.draining = asyncio.Event()
        """Set it when the server begins to stop: streams that would never end then do."""
        self._started: asyncio.Future[None] | None = None
        routes, graphql = self._routes()
        self.app = Starlette(
            routes=routes, middleware=self._middleware(graphql), lifespan=self._lifespan
        )
        # Its redirects are absolute, and would lead out of a prefix that a proxy has stripped.
        self.app.router.redirect_slashes = False

    async def start(self) -> None:
        self._started = self._started or asyncio.ensure_future(self.runtime.start(is_serving=True))
        await asyncio.shield(self._started)

    @asynccontextmanager
    async def _lifespan(self, _app: Starlette) -> AsyncIterator[None]:
        await self.start()
        try:
            yield
        finally:
            await self.runtime.close()

    def _routes(self) -> tuple[list[BaseRoute], GraphQLOverHttp]:
        server = self.runtime.config.server
        credentials = Credentials(self.runtime)
        graphiql = GraphiQL(server.graphiql_assets) if server.graphiql else None
        others = Routes(self.runtime, credentials, self.draining)
        exports = ExportRoute(self.runtime)
        over_http = GraphQLOverHttp(self.engine, credentials, graphiql, self.draining)
        over_websocket = GraphQLOverWebSocket(self.engine, credentials)
        routes: list[BaseRoute] = []
        for slash in ("", "/"):
            routes += [
                Route(f"/graphql{slash}", over_http),
                WebSocketRoute(f"/graphql{slash}", over_websocket.serve),
                Route(f"/pdf/{{token}}{slash}", Endpoint(others.pdf), methods=["GET"]),
                Route(f"/export/{{token}}{slash}", Endpoint(exports.download), methods=["GET"]),
                Route(f"/webhooks/{{source}}{slash}", Endpoint(others.webhook), methods=["POST"]),
                Route(f"/healthz{slash}", Endpoint(others.healthz), methods=["GET"]),
                Route(f"/readyz{slash}", Endpoint(others.readyz), methods=["GET"]),
                Route(f"/metrics{slash}", Endpoint(others.metrics), methods=["GET"]),
            ]
        routes += [
            Route("/webhooks/{source}/{secret:path}", Endpoint(others.webhook), methods=["POST"]),
            Route("/", _to_graphql),
        ]
        if graphiql:  # The page names its assets relative to itself, with or without the slash.
            folders = ("/graphiql", "/graphql/graphiql")
            routes += [Route(f"{folder}/{{path:path}}", graphiql.asset) for folder in folders]
        return routes, over_http

    def _middleware(self, graphql: GraphQLOverHttp) -> list[Middleware]:
        front = Middleware(Front, graphql, self.runtime, self.start)
        origins = self.runtime.config.server.cors_origins
        if not origins:
            return [front]
        cors = Middleware(
            Cors,
            allow_origins=origins,
            allow_methods=["GET", "POST"],
            allow_headers=["*"],
            expose_headers=["Content-Disposition", "ETag", "Retry-After", "X-Request-Id"],
        )
        return [cors, front]


async def _to_graphql(request: Request) -> RedirectResponse:
    """Relative, unless the prefix is known: a proxy may have stripped one."""
    prefix, query = request.scope.get("root_path"), request.url.query
    path = f"{prefix}/graphql" if prefix else "graphql"
    return RedirectResponse(f"{path}?{query}" if query else path)
