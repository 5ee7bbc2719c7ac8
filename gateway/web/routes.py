"""Serves the routes beside GraphQL: files, exports, webhooks, health, metrics and GraphiQL."""

import asyncio
import base64
import hashlib
import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import AsyncExitStack
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import NamedTuple
from urllib.parse import quote

import msgspec
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.types import Receive, Scope, Send

from gateway.config import ConfigError
from gateway.execution.engine import encode
from gateway.infra.concurrency import run_until_first_completes
from gateway.invoices.runtime import Runtime
from gateway.invoices.viewer import Viewer
from gateway.model.enums import ExportFormat
from gateway.model.errors import Forbidden
from gateway.model.reports import ExportRequest
from gateway.sources.pdfs import InvoiceFile
from gateway.web.credentials import Authenticator
from gateway.web.exchange import Headers, HttpExchange

CDN = "https://cdn.jsdelivr.net/npm/"
_STATIC = files("gateway.web") / "static"
MAX_FILE_NAME_LENGTH = 100
_EXPORT_MEDIA_TYPES = {
    ExportFormat.CSV: b"text/csv; charset=utf-8",
    ExportFormat.XLSX: b"application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


class Endpoint:
    """Wraps a handler as an ASGI app. `RequestMiddleware` responds to what it raises."""

    def __init__(self, handler: Callable[[HttpExchange], Awaitable[None]]) -> None:
        self._handler = handler

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._handler(HttpExchange(scope, receive, send))


class RouteHandlers:
    def __init__(
        self, runtime: Runtime, authenticator: Authenticator, draining: asyncio.Event
    ) -> None:
        self._runtime = runtime
        self._authenticator = authenticator
        self._draining = draining

    async def pdf(self, exchange: HttpExchange) -> None:
        file = await self._runtime.pdfs.open(exchange.scope["path_params"]["token"])
        is_inline = QueryParams(exchange.scope["query_string"]).get("inline") == "true"
        await _send_invoice_file(exchange, file, "inline" if is_inline else "attachment")

    async def original_file(self, exchange: HttpExchange) -> None:
        """Never serves it inline, since a browser would run the scripts in an outsider's XML."""
        file = await self._runtime.pdfs.open_original_file(exchange.scope["path_params"]["token"])
        await _send_invoice_file(exchange, file, "attachment")

    async def export(self, exchange: HttpExchange) -> None:
        runtime, token = self._runtime, exchange.scope["path_params"]["token"]
        async with runtime.export_links.redeem(token) as (export, caller):
            viewer = Viewer(runtime, await runtime.rights.resolve(caller))
            if exchange.scope["method"] != "HEAD":
                return await _send_export(exchange, viewer, export)
            # Download managers and link previews send HEAD, which is no reason to make the file.
            link = await viewer.export_link(export)
            return await exchange.stream(_export_headers(export, link.is_complete), _no_content())

    async def webhook(self, exchange: HttpExchange) -> None:
        path = exchange.scope["path_params"]
        body = await exchange.body(self._runtime.config.limits.max_body_bytes)
        headers = exchange.text_headers()
        await self._runtime.webhooks.receive(path["source"], path.get("secret"), headers, body)
        await exchange.respond(200, b'{"status":"ok"}')

    async def healthz(self, exchange: HttpExchange) -> None:
        await exchange.respond(200, b'{"status":"ok"}')

    async def readyz(self, exchange: HttpExchange) -> None:
        """Ignores providers and Redis, whose outage would take out every replica at once."""
        is_draining, store = self._draining.is_set(), self._runtime.store
        state = {"status": "stopping" if is_draining else "ok"}
        if store.is_remote:
            state["redis"] = "ok" if store.is_reachable else "unreachable"
        await exchange.respond(503 if is_draining else 200, encode(state))

    async def metrics(self, exchange: HttpExchange) -> None:
        caller = await self._authenticator.authenticate_request(exchange)
        if not caller.sees_everything:
            raise Forbidden("Only staff with access to all sources may read the metrics.")
        body = self._runtime.metrics.render()
        await exchange.respond(200, body, CONTENT_TYPE_PLAIN_0_0_4.encode())


async def _send_invoice_file(exchange: HttpExchange, file: InvoiceFile, disposition: str) -> None:
    suffix = "pdf" if file.is_pdf else "xml"
    headers = [
        (b"content-type", f"application/{suffix}".encode()),
        (b"content-disposition", _content_disposition(disposition, file.name, suffix)),
        (b"referrer-policy", b"no-referrer"),
    ]
    if not file.is_pdf:  # A browser's PDF viewer does not run in a sandbox.
        headers.append((b"content-security-policy", b"sandbox; default-src 'none'"))
    try:
        await exchange.stream(headers, file.download.chunks(), is_file=True)
    finally:
        await file.download.close()


def _content_disposition(kind: str, name: str, suffix: str) -> bytes:
    """Gives a plain name for old clients and one in UTF-8 (RFC 6266). Neither can hold a quote."""
    readable = re.sub(r"[^\w.-]+", "-", name)[:MAX_FILE_NAME_LENGTH].strip(".-") or "invoice"
    plain = re.sub(r"[^\w.-]", "_", readable, flags=re.ASCII)
    in_utf8 = f"UTF-8''{quote(readable)}.{suffix}"
    return f'{kind}; filename="{plain}.{suffix}"; filename*={in_utf8}'.encode()


async def _send_export(exchange: HttpExchange, viewer: Viewer, export: ExportRequest) -> None:
    async with AsyncExitStack() as stack:
        opening = asyncio.ensure_future(stack.enter_async_context(viewer.export_file(export)))
        # A workbook takes a while.
        await run_until_first_completes(opening, exchange.wait_for_disconnect())
        if not opening.cancelled():
            file = opening.result()
            headers = _export_headers(export, is_complete=not file.source_errors)
            if file.size is not None:
                headers.append((b"content-length", b"%d" % file.size))
            await exchange.stream(headers, file.chunks, is_file=True)


async def _no_content() -> AsyncGenerator[bytes, None]:
    yield b""


def _export_headers(export: ExportRequest, is_complete: bool) -> Headers:
    mark = "" if is_complete else "-incomplete"
    name = f"{export.rows.name}{mark}.{export.format.name}".lower()
    return [
        (b"content-type", _EXPORT_MEDIA_TYPES[export.format]),
        (b"content-disposition", f'attachment; filename="{name}"'.encode()),
        (b"referrer-policy", b"no-referrer"),
    ]


class Asset(NamedTuple):
    package: str
    version: str
    path: str
    integrity: str

    @property
    def local_path(self) -> str:
        """Returns the path below a node_modules folder."""
        return f"{self.package}/{self.path}"

    def tag(self, is_local: bool) -> str:
        attributes = f'"graphiql/{self.local_path}"'
        if not is_local:
            url = f"{CDN}{self.package}@{self.version}/{self.path}"
            attributes = f'"{url}" integrity="{self.integrity}" crossorigin="anonymous"'
        if self.path.endswith(".css"):
            return f'<link rel="stylesheet" href={attributes}>'
        return f"<script src={attributes}></script>"


ASSETS = msgspec.json.decode((_STATIC / "assets.json").read_bytes(), type=list[Asset])


def examples() -> list[str]:
    found = sorted((_STATIC / "examples").iterdir(), key=lambda file: file.name)
    return [file.read_text(encoding="utf-8") for file in found]


class GraphiQL:
    def __init__(self, assets: Path | None) -> None:
        self._files = {a.local_path: assets / a.local_path for a in ASSETS} if assets else {}
        for path in self._files.values():
            if not path.is_file():
                packages = " ".join(dict.fromkeys(f"{a.package}@{a.version}" for a in ASSETS))
                raise ConfigError(
                    "server.graphiql_assets", f"no {path}; run npm install {packages}"
                )
        documents = msgspec.json.encode(examples()).decode().replace("<", "\\u003c")
        script = f"const EXAMPLES = {documents};\n{(_STATIC / 'graphiql.js').read_text('utf-8')}"
        tags = "\n".join(asset.tag(is_local=bool(assets)) for asset in ASSETS)
        template = Template((_STATIC / "graphiql.html").read_text("utf-8"))
        self._page = template.substitute(assets=tags, script=script).encode()
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        scripts = "'self'" if assets else CDN
        # People paste tokens here, so the page can talk to the gateway and to nobody else.
        self._policy = (
            f"default-src 'none'; script-src {scripts} 'sha256-{digest}'; "
            f"style-src {scripts} 'unsafe-inline'; font-src data:; img-src data:; "
            "connect-src 'self'; frame-ancestors 'none'"
        ).encode()

    async def respond(self, exchange: HttpExchange) -> None:
        policy = [(b"content-security-policy", self._policy)]
        await exchange.respond(200, self._page, b"text/html; charset=utf-8", policy)

    async def asset(self, request: Request) -> Response:
        """Serves only the listed files, whatever else the folder holds."""
        path = self._files.get(request.path_params["path"])
        return FileResponse(path) if path else Response(status_code=404)
