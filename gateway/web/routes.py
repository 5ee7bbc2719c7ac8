"""The routes beside GraphQL: PDFs, webhooks, health and metrics."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from urllib.parse import quote

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.datastructures import QueryParams
from starlette.types import Receive, Scope, Send

from gateway.execution.engine import encode
from gateway.invoices.runtime import Runtime
from gateway.model.errors import Forbidden
from gateway.web.credentials import Credentials
from gateway.web.exchange import Exchange

MAX_FILE_NAME_LENGTH = 100


class Endpoint:
    """A handler as an ASGI app. `Front` answers for what it raises."""

    def __init__(self, handler: Callable[[Exchange], Awaitable[None]]) -> None:
        self._handler = handler

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._handler(Exchange(scope, receive, send))


class Routes:
    def __init__(self, runtime: Runtime, credentials: Credentials, draining: asyncio.Event) -> None:
        self._runtime = runtime
        self._credentials = credentials
        self._draining = draining

    async def pdf(self, exchange: Exchange) -> None:
        download, name = await self._runtime.pdfs.open(exchange.scope["path_params"]["token"])
        is_inline = QueryParams(exchange.scope["query_string"]).get("inline") == "true"
        headers = [
            (b"content-type", b"application/pdf"),
            (b"content-disposition", _disposition("inline" if is_inline else "attachment", name)),
            (b"referrer-policy", b"no-referrer"),
        ]
        try:
            await exchange.stream(headers, download.chunks(), is_file=True)
        finally:
            await download.close()

    async def webhook(self, exchange: Exchange) -> None:
        named = exchange.scope["path_params"]
        body = await exchange.body(self._runtime.config.limits.max_body_bytes)
        headers = exchange.text_headers()
        await self._runtime.webhooks.receive(named["source"], named.get("secret"), headers, body)
        await exchange.respond(200, b'{"status":"ok"}')

    async def healthz(self, exchange: Exchange) -> None:
        await exchange.respond(200, b'{"status":"ok"}')

    async def readyz(self, exchange: Exchange) -> None:
        """Neither a provider nor Redis can fail it: every replica would leave at the same time."""
        is_draining, store = self._draining.is_set(), self._runtime.store
        state = {"status": "stopping" if is_draining else "ok"}
        if store.is_remote:
            state["redis"] = "ok" if store.is_reachable else "unreachable"
        await exchange.respond(503 if is_draining else 200, encode(state))

    async def metrics(self, exchange: Exchange) -> None:
        caller = await self._credentials.caller(exchange.headers.get(b"authorization"))
        if not caller.sees_everything:
            raise Forbidden("Only staff with access to all sources may read the metrics.")
        body = self._runtime.metrics.render()
        await exchange.respond(200, body, CONTENT_TYPE_PLAIN_0_0_4.encode())


def _disposition(kind: str, name: str) -> bytes:
    """RFC 6266: a plain name for old clients, and one in UTF-8. Neither can leave its quotes."""
    readable = re.sub(r"[^\w.-]+", "-", name)[:MAX_FILE_NAME_LENGTH].strip(".-") or "invoice"
    plain = re.sub(r"[^\w.-]", "_", readable, flags=re.ASCII)
    return f"{kind}; filename=\"{plain}.pdf\"; filename*=UTF-8''{quote(readable)}.pdf".encode()
