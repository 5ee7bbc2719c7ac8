"""Runs `invoice-gateway export`."""

import asyncio
import os
import sys
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Any

import msgspec

from gateway.cli.common import (
    cancel_on_sigterm,
    open_runtime,
    print_error,
    require_mirror,
    run_as_staff,
)
from gateway.cli.progress import showing_progress
from gateway.config import Config, ConfigError, load_config
from gateway.execution.engine import Params, encode
from gateway.infra.telemetry import logs
from gateway.invoices.access import STAFF
from gateway.invoices.runtime import Runtime
from gateway.invoices.viewer import Viewer
from gateway.model.enums import ExportRows
from gateway.model.errors import (
    BadUserInput,
    GatewayError,
    MirrorBehind,
    StoredError,
    SyncInProgress,
    pluralize,
)

# The filter is read by the schema itself, so that it means what it means in a query.
_DOCUMENT = """query(
    $filter: InvoiceFilter, $format: ExportFormat, $rows: ExportRows,
    $from: Date, $to: Date, $locale: String
) {
    export(filter: $filter, format: $format, rows: $rows, from: $from, to: $to, locale: $locale) {
        url
    }
}"""
_NOT_CURRENT = (MirrorBehind.code, SyncInProgress.code)


def run(
    path: str | None,
    format: str | None,
    rows: str,
    filter: dict[str, Any] | None,
    first_day: str | None,
    last_day: str | None,
    locale: str | None,
    output: str,
) -> int:
    logs.configure("critical")  # Each failure is printed in words instead.
    config = load_config(path)
    require_mirror(config)
    kind = format or ("xlsx" if output.lower().endswith(".xlsx") else "csv")
    variables = {"filter": filter, "format": kind.upper(), "rows": rows.upper()}
    variables |= {"from": first_day, "to": last_day, "locale": locale}
    try:
        with _open_output(output) as file:
            problems = asyncio.run(_export(config, variables, file, output))
    except GatewayError as failure:
        hint = " Run `invoice-gateway sync` first." if failure.code in _NOT_CURRENT else ""
        problems = [f"{failure.code}: {failure}{hint}"]
    for line in problems:
        print_error(line)
    return 1 if problems else 0


@contextmanager
def _open_output(output: str) -> Iterator[IO[bytes]]:
    """Opens a file that only its owner can read, and that gets its name once it is whole."""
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
    """Writes the file, and returns a line for each thing that it lacks."""
    cancel_on_sigterm()
    async with AsyncExitStack() as stack:
        runtime = await stack.enter_async_context(open_runtime(config))
        token = await _export_token(runtime, variables)
        export, _ = await stack.enter_async_context(runtime.export_links.redeem(token))
        display = stack.enter_context(showing_progress([name], sys.stderr))
        count, noun = 0, "movement" if export.rows is ExportRows.MOVEMENTS else "invoice"

        def show_progress(done: int, total: int) -> None:
            nonlocal count
            count = done
            display.update(name, f"{done:,} of {total:,} {noun}s", done, total)

        async with Viewer(runtime, STAFF).export_file(export, show_progress) as exported:
            async for chunk in exported.chunks:
                file.write(chunk)
        is_complete = not exported.source_errors
        summary = f"{'finished' if is_complete else 'incomplete'}, {pluralize(count, noun)}"
        display.end(name, summary, is_complete=is_complete)
        return [
            f"{error.source}: {error.code}: {error.message}" for error in exported.source_errors
        ]


async def _export_token(runtime: Runtime, variables: dict[str, Any]) -> str:
    payload = await run_as_staff(runtime, Params(_DOCUMENT, variables, None))
    response = msgspec.json.decode(encode(payload))
    if link := (response.get("data") or {}).get("export"):
        return str(link["url"]).rpartition("/")[2]
    failure = response["errors"][0]
    if failure["extensions"]["code"] == BadUserInput.code:
        raise ConfigError(_flag_named_in(failure["message"]), failure["message"])
    raise StoredError(failure["extensions"]["code"], failure["message"])


def _flag_named_in(message: str) -> str:
    if message.startswith("`from`"):
        return "--from, --to"
    return "--locale" if "is not a known locale" in message else "--filter"
