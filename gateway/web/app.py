"""Builds the gateway from a configuration."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import RedirectResponse
from starlette.routing import BaseRoute, Route, WebSocketRoute

from gateway.config import Config, load_config
from gateway.config.warnings import config_warnings
from gateway.execution.engine import Engine
from gateway.infra.telemetry import logs
from gateway.schema.definition import unusable_plugins
from gateway.web.app_login import Authenticate
from gateway.web.credentials import Authenticator
from gateway.web.graphql_http import GraphQLOverHttp
from gateway.web.graphql_ws import serve_websocket
from gateway.web.middleware import AnyCaseCorsMiddleware, RequestMiddleware, check_exposure
from gateway.web.routes import Endpoint, GraphiQL, RouteHandlers
from gateway.web.wiring import build_runtime


def create_app(
    config: Config | str | os.PathLike[str] | None = None,
    *,
    authenticate: Authenticate | None = None,
) -> Starlette:
    """Builds the gateway as an app to serve or mount. A path or None goes to `load_config`.

    `authenticate` takes each request or WebSocket that has no configured key or token, and returns
    a `Caller`, or None to refuse it. It may be async.
    """
    if not (authenticate is None or callable(authenticate)):
        raise TypeError("`authenticate` must be a function that takes the request")
    config = config if isinstance(config, Config) else load_config(config)
    logs.set_level(config.server.log_level)
    gateway = Gateway(config, authenticate=authenticate)
    log_warnings(config, has_app_login=authenticate is not None)
    return gateway.app


def log_warnings(config: Config, *, has_app_login: bool = False) -> None:
    for warning in (*config_warnings(config, has_app_login=has_app_login), *unusable_plugins()):
        logs.log.warning(warning)


class Gateway:
    def __init__(
        self,
        config: Config,
        *,
        workers: int = 1,
        clock: Callable[[], float] = time.time,
        authenticate: Authenticate | None = None,
    ) -> None:
        has_app_login = authenticate is not None
        if not has_app_login:
            check_exposure(config)
        self.runtime = build_runtime(config, workers=workers, clock=clock)
        self.engine = Engine(self.runtime)
        self.draining = asyncio.Event()
        """Set it when the server begins to stop: streams that would never end then do."""
        self._started: asyncio.Future[None] | None = None
        authenticator = Authenticator(self.runtime, authenticate)
        graphiql = GraphiQL(config.server.graphiql_assets) if config.server.graphiql else None
        graphql = GraphQLOverHttp(self.engine, authenticator, graphiql, self.draining)
        routes = self._routes(graphql, graphiql, authenticator)
        self.app = Starlette(routes=routes, lifespan=self._lifespan)
        self.app.add_middleware(RequestMiddleware, graphql, self.runtime, self.start, has_app_login)
        if config.server.cors_origins:
            self.app.add_middleware(
                AnyCaseCorsMiddleware,
                allow_origins=config.server.cors_origins,
                allow_methods=["GET", "POST"],
                allow_headers=["*"],
                allow_credentials=has_app_login and "*" not in config.server.cors_origins,
                expose_headers=["Content-Disposition", "ETag", "Retry-After", "X-Request-Id"],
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

    def _routes(
        self, graphql: GraphQLOverHttp, graphiql: GraphiQL | None, authenticator: Authenticator
    ) -> list[BaseRoute]:
        handlers = RouteHandlers(self.runtime, authenticator, self.draining)
        websocket = partial(serve_websocket, self.engine, authenticator)
        routes: list[BaseRoute] = []
        for slash in ("", "/"):
            routes += [
                Route(f"/graphql{slash}", graphql),
                WebSocketRoute(f"/graphql{slash}", websocket),
                Route(f"/pdf/{{token}}{slash}", Endpoint(handlers.pdf), methods=["GET"]),
                Route(f"/file/{{token}}{slash}", Endpoint(handlers.original_file), methods=["GET"]),
                Route(f"/export/{{token}}{slash}", Endpoint(handlers.export), methods=["GET"]),
                Route(f"/webhooks/{{source}}{slash}", Endpoint(handlers.webhook), methods=["POST"]),
                Route(f"/healthz{slash}", Endpoint(handlers.healthz), methods=["GET"]),
                Route(f"/readyz{slash}", Endpoint(handlers.readyz), methods=["GET"]),
                Route(f"/metrics{slash}", Endpoint(handlers.metrics), methods=["GET"]),
            ]
        routes += [
            Route("/webhooks/{source}/{secret:path}", Endpoint(handlers.webhook), methods=["POST"]),
            Route("/", _redirect_to_graphql),
        ]
        if graphiql:  # The page names its assets relative to itself, with or without the slash.
            folders = ("/graphiql", "/graphql/graphiql")
            routes += [Route(f"{folder}/{{path:path}}", graphiql.asset) for folder in folders]
        return routes


async def _redirect_to_graphql(request: Request) -> RedirectResponse:
    """Redirects by a relative path unless the prefix is known: a proxy may have stripped one."""
    prefix, query = request.scope.get("root_path"), request.url.query
    path = f"{prefix}/graphql" if prefix else "graphql"
    return RedirectResponse(f"{path}?{query}" if query else path)
