"""Runs `invoice-gateway check`, which tries each source and each other dependency."""

import asyncio
import os
from collections.abc import Awaitable, Collection, Iterator
from typing import NamedTuple

from gateway.cli.common import (
    describe_failure,
    open_runtime,
)
from gateway.config import Config, ConfigError, load_config
from gateway.config.settings import MirrorConfig
from gateway.config.warnings import config_warnings
from gateway.infra.connection_failures import DependencyFailed
from gateway.infra.telemetry import logs
from gateway.invoices.runtime import Runtime
from gateway.model.errors import MirrorUnavailable
from gateway.providers.discovery import remote_provider_names
from gateway.schema.definition import unusable_plugins
from gateway.sources.check import CheckReport, check_source
from gateway.web.app import Gateway
from gateway.web.jwks import Jwks

_HEADINGS = "SOURCE PROVIDER REACHABLE CREDENTIALS LIST INVOICE UNREADABLE UNKNOWN"
_PROXY_VARIABLES = ("HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY")


class _ProbeResult(NamedTuple):
    name: str
    is_ok: bool
    detail: str
    lacks_proxy: bool
    """This is true for a dependency that is called over HTTP with no `proxy`."""


def run(path: str | None, on_demo: bool) -> int:
    config = None if on_demo else load_config(path)
    logs.configure("error")
    findings, probes = asyncio.run(_check_sources_and_dependencies(config))
    print("The configuration is valid.\n")
    _print_table([tuple(_HEADINGS.split()), *map(_table_row, findings)])
    for found in findings:
        if notes := dict.fromkeys(_notes(found)):
            print(f"\n{found.source}:", *(f"  {note}" for note in notes), sep="\n")
    for name, is_ok, detail, _ in probes:
        print(f"\n{name}: {'ok' if is_ok else 'FAILED'}: {detail}")
    if config:
        for warning in (
            *config_warnings(config),
            *_unused_proxy_warnings(config, findings, probes),
        ):
            print(f"\nWarning: {warning}")
    for line in unusable_plugins():
        print(f"\nWarning: {line}")
    has_failed = any(found.failures for found in findings) or not all(p.is_ok for p in probes)
    return 1 if has_failed else 0


async def _check_sources_and_dependencies(
    config: Config | None,
) -> tuple[list[CheckReport], list[_ProbeResult]]:
    def build(config: Config) -> Runtime:
        # The whole app checks manifests too. The mirror is left out, as starting would create it.
        return Gateway(config.model_copy(update={"mirror": None})).runtime

    mirror = config.mirror if config else None
    async with open_runtime(config, build) as runtime:
        checks = (check_source(one, will_sync=bool(mirror)) for one in runtime.sources.values())
        return await asyncio.gather(
            asyncio.gather(*checks), asyncio.gather(*_probes(runtime, mirror))
        )


def _print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print("  ".join(cells).rstrip())


def _table_row(found: CheckReport) -> tuple[str, ...]:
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


def _notes(found: CheckReport) -> Iterator[str]:
    yield from found.notes
    yield from map(describe_failure, found.failures)
    yield from (f"{warning.code.name}: {warning.message}" for warning in found.warnings)
    yield from (f"unknown field, not offered: {name!a}" for name in found.unknown_fields)
    if found.lacks_due_dates:
        yield (
            "some open invoices have no due date, and so are never overdue; to give them one, "
            "add default_due_days = 0, or your terms in days"
        )


def _unused_proxy_warnings(
    config: Config, findings: list[CheckReport], probes: list[_ProbeResult]
) -> Iterator[str]:
    remote = (found for found in findings if found.provider in remote_provider_names())
    failed = [f.source for f in remote if f.failures and not config.sources[f.source].proxy]
    failed += [p.name for p in probes if not p.is_ok and p.lacks_proxy]
    names = (name for upper in _PROXY_VARIABLES for name in (upper, upper.lower()))
    if failed and (variable := next(filter(os.environ.get, names), None)):
        yield (
            f"{variable} is set, but the gateway does not use it by itself; if this network "
            f'needs it, add proxy = "${{{variable}}}" for {", ".join(failed)}'
        )


def _probes(runtime: Runtime, mirror: MirrorConfig | None) -> Iterator[Awaitable[_ProbeResult]]:
    """Yields an attempt at each dependency beside the sources. Each has a time limit of its own."""
    config = runtime.config
    for table, settings in config.auth.all_issuers.items():
        if not settings.secret:
            jwks = Jwks(settings, runtime.http_client(settings), runtime.clock)
            name = "JWKS" if table == "jwt" else f"JWKS of {settings.issuer}"
            yield _probe(name, jwks.probe(), lacks_proxy=settings.proxy is None)
    if config.cache.redis_url:
        from gateway.infra.cache.redis import RedisStore  # An optional extra.

        assert isinstance(runtime.store, RedisStore)
        yield _probe("Redis", runtime.store.probe())
    if mirror:
        yield _probe("Mirror", asyncio.to_thread(_try_mirror, mirror, config.sources))


async def _probe(name: str, attempt: Awaitable[str], *, lacks_proxy: bool = False) -> _ProbeResult:
    try:
        return _ProbeResult(name, True, await attempt, lacks_proxy)
    except DependencyFailed as failure:
        return _ProbeResult(name, False, str(failure), lacks_proxy)


def _try_mirror(settings: MirrorConfig, sources: Collection[str]) -> str:
    from gateway.mirror.storage import maintenance  # It imports SQLAlchemy.

    url = settings.url.get_secret_value()
    try:
        counts = maintenance.check_database(url, will_write=settings.sync)
        roles = maintenance.find_other_readers(url)
    except MirrorUnavailable as outage:
        raise DependencyFailed(outage.cause) from None
    except ConfigError as error:
        raise DependencyFailed(str(error)) from None
    warning = (
        f"\n\nWarning: these database roles can read every invoice in the mirror: "
        f"{', '.join(roles)}; give it a schema of its own, as docs/mirror.md shows"
    )
    return _describe_contents(counts, sources) + (warning if roles else "")


def _describe_contents(counts: dict[str, int] | None, sources: Collection[str]) -> str:
    if not counts:
        return "it is empty; `sync` or `serve` makes the first copy"
    held = ", ".join(f"{name} {count:,}" for name, count in counts.items())
    unserved = (
        f"; {name} is not configured, and `sync --remove {name}` erases it"
        for name in counts
        if name not in sources
    )
    return f"invoices by source: {held}{''.join(unserved)}"
