"""`invoice-gateway export`."""

import asyncio
import os
import sys
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Any

import msgspec

from gateway.cli.mirror_url import no_mirror
from gateway.cli.progress import showing_progress
from gateway.cli.signals import TERMINATED, cancel_on_sigterm
from gateway.config import Config, ConfigError, load_config
from gateway.execution.engine import Engine, Params, encode
from gateway.execution.errors import Rejected
from gateway.infra.telemetry import logs
from gateway.invoices.access import STAFF
from gateway.invoices.viewer import Viewer
from gateway.model.errors import (
    BadUserInput,
    GatewayError,
    MirrorBehind,
    StoredError,
    SyncInProgress,
    pluralize,
)
from gateway.web.wiring import build_runtime

# The filter is read by the schema itself, so that it means what it means in a query.
_DOCUMENT = """query($filter: InvoiceFilter, $format: ExportFormat!, $rows: ExportRows!) {
    export(filter: $filter, format: $format, rows: $rows) { url }
}"""
_NOT_CURRENT = (MirrorBehind.code, SyncInProgress.code)


def run(
    path: str | None, format: str | None, rows: str, filter: dict[str, Any] | None, output: str
) -> int:
    logs.configure("critical")  # Each failure is printed in words instead.
    config = load_config(path)
    if config.mirror is None:
        raise no_mirror()
    kind = format or ("xlsx" if output.lower().endswith(".xlsx") else "csv")
    variables = {"filter": filter, "format": kind.upper(), "rows": rows.upper()}
    try:
        with _opened(output) as file:
            lacking = asyncio.run(_export(config, variables, file, output))
    except GatewayError as failure:
        hint = " Run `invoice-gateway sync` first." if failure.code in _NOT_CURRENT else ""
        lacking = [f"{failure.code}: {failure}{hint}"]
    except asyncio.CancelledError:
        return TERMINATED
    for line in lacking:
        print(f"invoice-gateway: {line}", file=sys.stderr)
    return 1 if lacking else 0


@contextmanager
def _opened(output: str) -> Iterator[IO[bytes]]:
    """The file takes its name only once it is whole, and only its owner can read it."""
    from gateway.mirror.export import scratch  # A gateway without a mirror never loads it.

    path = Path(output).resolve()
    try:
        if output == "-":
            yield sys.stdout.buffer
        elif path.exists() and not path.is_file():  # A pipe or a device, or else a folder.
            with path.open("wb") as file:
                yield file
        else:
            scratch.remove_abandoned_folders(path.parent)
            with scratch.scratch_folder(path.parent) as folder:
                with NamedTemporaryFile(dir=folder, delete=False) as draft:
                    yield draft
                os.replace(draft.name, path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ConfigError("--output", f"{output} cannot be written ({error.strerror})") from None


async def _export(
    config: Config, variables: dict[str, Any], file: IO[bytes], name: str
) -> list[str]:
    """Gives what the file lacks."""
    cancel_on_sigterm()
    async with AsyncExitStack() as stack:
        runtime = build_runtime(config)
        stack.push_async_callback(runtime.close)
        await runtime.start()
        token = await _ask_for_link(Engine(runtime), variables)
        export, _ = await stack.enter_async_context(runtime.export_links.redeemed(token))
        display = stack.enter_context(showing_progress([name], sys.stderr))
        count = 0

        def show(done: int, total: int) -> None:
            nonlocal count
            count = done
            display.update(name, f"{done:,} of {total:,} invoices", done, total)

        async with Viewer(runtime, STAFF).export_file(export, show) as made:
            async for chunk in made.chunks:
                file.write(chunk)
        is_whole = not made.source_errors
        summary = f"{'finished' if is_whole else 'incomplete'}, {pluralize(count, 'invoice')}"
        display.end(name, summary, is_complete=is_whole)
        return [f"{one.source}: {one.code}: {one.message}" for one in made.source_errors]


async def _ask_for_link(engine: Engine, variables: dict[str, Any]) -> str:
    try:
        job = await engine.prepare(
            Params(_DOCUMENT, variables, None), engine.loaders(STAFF), lambda: ""
        )
        answer = msgspec.json.decode(encode(await engine.run(job)))
    except (GatewayError, Rejected) as error:
        answer = engine.error_response(error)
    if link := (answer.get("data") or {}).get("export"):
        return str(link["url"]).rpartition("/")[2]
    failure = answer["errors"][0]
    if failure["extensions"]["code"] == BadUserInput.code:
        raise ConfigError("--filter", failure["message"])
    raise StoredError(failure["extensions"]["code"], failure["message"])
