"""Runs `invoice-gateway query`."""

import asyncio
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from gateway.cli.common import default_port, open_runtime, print_error, run_as_staff
from gateway.config import Config, ConfigError, load_config
from gateway.config.files import decode_text, read_text
from gateway.execution.engine import Params, encode
from gateway.execution.incremental import Payload
from gateway.infra.telemetry import logs
from gateway.model.errors import MirrorBehind, SyncInProgress


def run(
    path: str | None,
    on_demo: bool,
    variables: dict[str, Any] | None,
    operation_name: str | None,
    document: str | None,
    file: str | None,
) -> int:
    text = _read_document(document, file)
    config = None if on_demo else load_config(path)
    logs.configure("error")
    payload = asyncio.run(_run_operation(config, Params(text, variables, operation_name)))
    body = encode(payload)
    sys.stdout.buffer.write(msgspec.json.format(body) + b"\n")
    sys.stdout.flush()
    source_errors = payload.get("extensions", {}).get("sourceErrors", [])
    for line in (*map(_describe_source_error, source_errors), *_hints(payload, body, config)):
        print_error(line)
    return 1 if "errors" in payload or source_errors else 0


def _read_document(document: str | None, file: str | None) -> str:
    if document and _is_file_name(document):
        raise ConfigError("DOCUMENT", f"this is GraphQL text; for a file, pass --file {document}")
    try:
        if "-" in (document, file):
            return decode_text(sys.stdin.buffer.read())
        return read_text(Path(file)) if file else decode_text(os.fsencode(document or ""))
    except ValueError as error:
        raise ConfigError(file or "DOCUMENT", error) from None


def _is_file_name(document: str) -> bool:
    has_suffix = document.lower().endswith((".graphql", ".gql"))
    return "{" not in document and document != "-" and (has_suffix or os.path.isfile(document))


async def _run_operation(config: Config | None, params: Params) -> Payload:
    async with open_runtime(config) as runtime:
        return await run_as_staff(runtime, params, _public_url(config))


def _public_url(config: Config | None) -> str:
    """Links lead to where `serve` would listen, which needs the same `server.secret`."""
    return (config.server.public_url if config else None) or f"http://127.0.0.1:{default_port()}"


def _describe_source_error(error: dict[str, Any]) -> str:
    where = ".".join(map(str, error["path"]))
    invoice = f" (invoice {error['nativeId']!r})" if error["nativeId"] else ""
    return f"{where}: {error['source']}{invoice}: {error['code']}: {error['message']}"


def _hints(payload: Payload, body: bytes, config: Config | None) -> Iterator[str]:
    if any("`operationName`" in error["message"] for error in payload.get("errors", ())):
        yield "choose the operation with --operation-name NAME"
    if f'"{MirrorBehind.code}"'.encode() in body or f'"{SyncInProgress.code}"'.encode() in body:
        yield "`query` does not sync; bring the mirror up to date with `invoice-gateway sync`"
    if f'"{_public_url(config)}/pdf/'.encode() in body:
        needs = "a PDF link needs a running server"
        if config is None:
            yield f"{needs}: start `invoice-gateway demo`, and ask it for the link"
        elif config.server.secret is None:
            yield f"{needs} with the same server.secret, and none is set, so these will not work"
        elif config.server.public_url is None:
            yield f"{needs}: start `invoice-gateway serve`, or set server.public_url"
