"""The route that an export's link leads to."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack

from gateway.infra.telemetry.tasks import run_until_first_completes
from gateway.invoices.runtime import Runtime
from gateway.invoices.viewer import Viewer
from gateway.model.enums import ExportFormat
from gateway.model.reports import ExportFile, ExportRequest
from gateway.web.exchange import Exchange, Headers

_MEDIA_TYPES = {
    ExportFormat.CSV: b"text/csv; charset=utf-8",
    ExportFormat.XLSX: b"application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


class ExportRoute:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    async def download(self, exchange: Exchange) -> None:
        runtime, token = self._runtime, exchange.scope["path_params"]["token"]
        async with runtime.export_links.redeemed(token) as (export, caller):
            answer = _describe if exchange.scope["method"] == "HEAD" else _send
            await answer(exchange, Viewer(runtime, await runtime.rights.current(caller)), export)


async def _send(exchange: Exchange, viewer: Viewer, export: ExportRequest) -> None:
    async with AsyncExitStack() as stack:
        opening = asyncio.ensure_future(stack.enter_async_context(viewer.export_file(export)))
        # A workbook takes a while.
        await run_until_first_completes(opening, exchange.client_left())
        if not opening.cancelled():
            file = opening.result()
            await exchange.stream(_headers(export, file), file.chunks, is_file=True)


async def _describe(exchange: Exchange, viewer: Viewer, export: ExportRequest) -> None:
    """Download managers and link previews ask with HEAD, which is no reason to make the file."""
    link = await viewer.export_link(export)
    file = ExportFile(_no_content(), None, link.source_errors)
    await exchange.stream(_headers(export, file), file.chunks)


async def _no_content() -> AsyncGenerator[bytes, None]:
    yield b""


def _headers(export: ExportRequest, file: ExportFile) -> Headers:
    mark = "-incomplete" if file.source_errors else ""
    name = f"{export.rows.name}{mark}.{export.format.name}".lower()
    headers = [
        (b"content-type", _MEDIA_TYPES[export.format]),
        (b"content-disposition", f'attachment; filename="{name}"'.encode()),
        (b"referrer-policy", b"no-referrer"),
    ]
    return headers if file.size is None else [*headers, (b"content-length", b"%d" % file.size)]
