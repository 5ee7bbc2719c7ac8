"""Lets the app that mounts the gateway say who is calling, as from its own session cookie."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

from gateway.infra.telemetry.logs import describe_exception, log
from gateway.invoices.access import Caller
from gateway.invoices.runtime import Runtime
from gateway.model.errors import Forbidden, Unauthenticated
from gateway.web.origins import may_use_cookies

Authenticate = Callable[[Any], Caller | Awaitable[Caller | None] | None]
"""This takes Starlette's `Request` or `WebSocket`, and returns None to refuse it."""

_REFUSED = "The app's login did not accept the request. Log in, and try again."
_NOTHING_GRANTED = "The app's login gave no customer id or staff access in a configured source."


class AppLogin:
    def __init__(self, authenticate: Authenticate, runtime: Runtime) -> None:
        self._authenticate = authenticate
        self._runtime = runtime

    async def caller(self, connection: HTTPConnection) -> Caller:
        """Returns the caller that the app names. Any other outcome refuses the request."""
        if not may_use_cookies(connection.scope, self._runtime.config.server):
            raise Forbidden(
                "A page of another origin may not use this login. If the page is yours, list its "
                "origin in server.cors_origins, or set server.public_url."
            )
        caller = await self._ask_app(connection)
        if caller is None:
            raise Unauthenticated(_REFUSED)
        if caller.expires_at is not None and not self._runtime.clock() < caller.expires_at:
            raise Unauthenticated("The session has expired.")
        name = caller.name or f"address {connection.client.host if connection.client else ''}"
        has_access = any(map(caller.may_read_source, self._runtime.sources))
        return replace(caller, name=f"app:{name}", hint=None if has_access else _NOTHING_GRANTED)

    async def _ask_app(self, connection: HTTPConnection) -> Caller | None:
        result: object
        try:
            if inspect.iscoroutinefunction(self._authenticate):
                result = self._authenticate(connection)
            else:  # It may wait for the app's database.
                result = await run_in_threadpool(self._authenticate, connection)
            if inspect.isawaitable(result):
                result = await result
        except Exception as error:
            # This is how a FastAPI app refuses a request, so it is no fault.
            if not (isinstance(error, HTTPException) and error.status_code < 500):
                log.error("authenticate failed", **describe_exception(error))
            return None
        if result is None or isinstance(result, Caller):
            return result
        log.error("authenticate returned no Caller", type=type(result).__name__)
        return None
