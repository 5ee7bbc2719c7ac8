"""What the gateway depends on beside its sources, and how `check` tries each.

To add one, write a function that yields a `Dependency` if it is configured, and list it in
`_KINDS`.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

from gateway.config import Config, ConfigError
from gateway.config.settings import MirrorConfig
from gateway.infra.telemetry.causes import DependencyFailed
from gateway.invoices.runtime import Runtime
from gateway.model.errors import MirrorUnavailable
from gateway.web.jwks import Jwks


class Dependency(NamedTuple):
    name: str
    probe: Callable[[], Awaitable[str]]
    """Says what it found, or raises DependencyFailed. It ends within a time limit of its own."""
    lacks_proxy: bool = False
    """Whether it is called over HTTP with no `proxy`."""


class Outcome(NamedTuple):
    dependency: Dependency
    is_ok: bool
    detail: str


def configured(config: Config, runtime: Runtime) -> list[Dependency]:
    """The runtime is built without the mirror."""
    found = [dependency for kind in _KINDS for dependency in kind(runtime)]
    if config.mirror:
        probe = partial(asyncio.to_thread, _try_mirror, config.mirror, config.sources)
        found.append(Dependency("Mirror", probe))
    return found


async def attempt(dependency: Dependency) -> Outcome:
    try:
        return Outcome(dependency, True, await dependency.probe())
    except DependencyFailed as failure:
        return Outcome(dependency, False, str(failure))


def _jwks(runtime: Runtime) -> Iterator[Dependency]:
    for table, settings in runtime.config.auth.all_issuers.items():
        if not settings.secret:
            jwks = Jwks(settings, runtime.http_client(settings), runtime.clock)
            name = "JWKS" if table == "jwt" else f"JWKS of {settings.issuer}"
            yield Dependency(name, jwks.probe, lacks_proxy=settings.proxy is None)


def _redis(runtime: Runtime) -> Iterator[Dependency]:
    if runtime.config.cache.redis_url:
        from gateway.infra.cache.redis import RedisStore  # An optional extra.

        assert isinstance(runtime.store, RedisStore)
        yield Dependency("Redis", runtime.store.probe)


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


_KINDS = (_jwks, _redis)
