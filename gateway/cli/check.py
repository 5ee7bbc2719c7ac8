"""`invoice-gateway check`."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import AsyncExitStack

from gateway.cli import dependencies
from gateway.cli.dependencies import Outcome
from gateway.cli.sandbox import on_the_sandbox
from gateway.config import Config, load_config
from gateway.config.warnings import config_warnings
from gateway.infra.http.errors import ProviderUnreachable
from gateway.infra.telemetry import logs
from gateway.model.errors import GatewayError
from gateway.schema.plugins import unusable_plugins
from gateway.sources.audit import Findings, audit
from gateway.web.app import Gateway

_HEADINGS = (
    "SOURCE",
    "PROVIDER",
    "REACHABLE",
    "CREDENTIALS",
    "LIST",
    "INVOICE",
    "UNREADABLE",
    "UNKNOWN",
)
_PROXY_VARIABLES = ("HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY")


def run(path: str | None, on_demo: bool) -> int:
    config = None if on_demo else load_config(path)
    logs.configure("error")
    findings, outcomes = asyncio.run(_try_all(config))
    print("The configuration is valid.\n")
    _print_table([_HEADINGS, *map(_row, findings)])
    for found in findings:
        if notes := dict.fromkeys(_notes(found)):
            print(f"\n{found.source}:", *(f"  {note}" for note in notes), sep="\n")
    for dependency, is_ok, detail in outcomes:
        print(f"\n{dependency.name}: {'ok' if is_ok else 'FAILED'}: {detail}")
    if config:
        for warning in (*config_warnings(config), *_unused_proxy(config, findings, outcomes)):
            print(f"\nWarning: {warning}")
    for line in unusable_plugins():
        print(f"\nWarning: {line}")
    has_failed = any(found.failures for found in findings) or not all(o.is_ok for o in outcomes)
    return 1 if has_failed else 0


async def _try_all(config: Config | None) -> tuple[list[Findings], list[Outcome]]:
    async with AsyncExitStack() as stack:
        config = config or await stack.enter_async_context(on_the_sandbox())
        # Built whole, so that manifests are checked too, but for the mirror: that would create it.
        runtime = Gateway(config.model_copy(update={"mirror": None})).runtime
        stack.push_async_callback(runtime.close)
        await runtime.start()
        return await asyncio.gather(
            asyncio.gather(*map(audit, runtime.sources.values())),
            asyncio.gather(*map(dependencies.attempt, dependencies.configured(config, runtime))),
        )


def _print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print("  ".join(cells).rstrip())


def _row(found: Findings) -> tuple[str, ...]:
    return (
        found.source,
        found.provider,
        "yes" if found.is_reachable else "no",
        {True: "ok", False: "refused", None: "-"}[found.is_key_accepted],
        "-" if found.rows is None else f"{found.rows} rows",
        "read" if found.has_read_invoice else "-",
        str(len(found.warnings)),
        str(len(found.unknown_fields)),
    )


def _notes(found: Findings) -> Iterator[str]:
    yield from map(_failure, found.failures)
    yield from (f"{warning.code.name}: {warning.message}" for warning in found.warnings)
    yield from (f"unknown field, not offered: {name!a}" for name in found.unknown_fields)


def _failure(failure: GatewayError) -> str:
    cause = f" Cause: {failure.cause}." if isinstance(failure, ProviderUnreachable) else ""
    return f"{failure.code}: {failure}{cause}"


def _unused_proxy(
    config: Config, findings: list[Findings], outcomes: list[Outcome]
) -> Iterator[str]:
    failed = [f.source for f in findings if f.failures and not config.sources[f.source].proxy]
    failed += [o.dependency.name for o in outcomes if not o.is_ok and o.dependency.lacks_proxy]
    names = (name for upper in _PROXY_VARIABLES for name in (upper, upper.lower()))
    if failed and (variable := next(filter(os.environ.get, names), None)):
        yield (
            f"{variable} is set, but the gateway does not use it by itself; if this network "
            f'needs it, add proxy = "${{{variable}}}" for {", ".join(failed)}'
        )
