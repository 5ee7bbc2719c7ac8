"""How a scan's calls reach the provider."""

from collections.abc import Awaitable, Callable, Hashable
from functools import partial
from typing import Any

from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry, tick
from gateway.infra.cache.shared import ReadOptions
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Get
from gateway.model.errors import GatewayError
from gateway.sources.cache import Read
from gateway.sources.source import Source

KEPT_BYTES = 40_000_000
"""How much of one scan goes into the cache. The rest would only push useful entries out."""

Call = Callable[[Get], Awaitable[Any]]
Fetch = Callable[[Hashable, Call], Awaitable[CacheEntry[Any]]]
"""Makes a call. Its key names the answers that came before it, as well as the call itself.

So a cached answer is only ever reused after those same answers, and a second scan repeats the
first exactly, with all that the first one proved.
"""


def uncached(source: Source, budget: CallBudget) -> Fetch:
    get, clock = partial(source.cache.upstream.get, budget), source.cache.clock

    async def fetch(_key: Hashable, call: Call) -> CacheEntry[Any]:
        started_at = tick()
        value = await call(get)
        return CacheEntry(value=value, fetched_at=clock(), expires_at=0, started_at=started_at)

    return fetch


async def _without_records(call: Call, get: Get, _: ReadOptions) -> Any:
    """Only the mirror needs the rows' JSON, which would double a cached page's weight."""
    page = await call(get)
    return page._replace(rows=[row._replace(record=None) for row in page.rows])


def through_cache(source: Source, budget: CallBudget, *, may_be_stale: bool = False) -> Fetch:
    weight = 0

    async def fetch(key: Hashable, call: Call) -> CacheEntry[Any]:
        nonlocal weight
        read = Read(
            key=(source.name, "scan", key),
            scope=LIST_SCOPE,
            run=partial(_without_records, call),
            is_kept=weight < KEPT_BYTES,
        )
        try:
            entry = await source.cache.get(read, budget)
        except GatewayError as failure:
            expired = source.cache.peek(read.key) if may_be_stale else None
            if stale := source.cache.stale_fallback(expired, LIST_SCOPE, failure):
                return stale
            raise
        weight += entry.weight
        return entry

    return fetch
