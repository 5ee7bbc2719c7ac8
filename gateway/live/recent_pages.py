"""Pages that were merged a moment ago, for as long as nothing that they rest on has changed."""

import asyncio
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from gateway.live.plans import Plan
from gateway.sources.requests import InvoicePage

MAX_PAGES = 64
KEPT_SECONDS = 5
"""A page holds on to the rows that it was merged from, also once the cache has let them go."""

Versions = tuple[object, ...]


def versions_of(plan: Plan, now: float) -> Versions:
    """The minute stands for the day, which begins on a whole minute in every time zone."""
    return (now // 60, *[route.source.cache.version(now) for route in plan.routes])


class RecentPages:
    def __init__(self) -> None:
        self._pages: dict[Hashable, tuple[Versions, InvoicePage[Any]]] = {}

    def get(self, key: Hashable, versions: Versions) -> InvoicePage[Any] | None:
        """A copy, for its reader to change."""
        found = self._pages.get(key)
        return replace(found[1]) if found and found[0] == versions else None

    def put(self, key: Hashable, versions: Versions, page: InvoicePage[Any]) -> None:
        """A page with anything wrong is not kept: the next request tries again."""
        if page.source_errors or page.failures or any(node.failure for node in page.nodes):
            return
        if key not in self._pages:
            if len(self._pages) >= MAX_PAGES:
                return
            asyncio.get_running_loop().call_later(KEPT_SECONDS, self._pages.pop, key)
        self._pages[key] = (versions, replace(page))
