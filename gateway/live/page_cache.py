"""The pages of one listing of a sorted source, through the cache."""

from functools import partial
from typing import NamedTuple

from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry
from gateway.infra.cache.shared import ReadOptions
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Get
from gateway.live.cursor import fingerprints
from gateway.live.ranking import RankedRow
from gateway.model.errors import GatewayError
from gateway.plugin.adapter import SortedAdapter
from gateway.plugin.listing import Listing
from gateway.sources.cache import Key, Read
from gateway.sources.source import Source

KEPT_PAGES = 40
"""How many pages of one request go into the cache. The rest would only push useful ones out."""


class RankedPage(NamedTuple):
    rows: list[RankedRow]
    is_last: bool
    extent: int
    """The list's length in rows or in pages, whichever the provider reports."""
    follows: bytes
    """The fingerprint that ended the page before, if this one was read straight after it."""


class PageCache:
    """Given `follows`, a method takes a cached page only if it is known to follow that row."""

    def __init__(self, source: Source, adapter: SortedAdapter, listing: Listing) -> None:
        self._source = source
        self._cache = source.cache
        self._adapter = adapter
        self._listing = listing
        self._pages_read = 0

    def in_memory(self, number: int) -> CacheEntry[RankedPage] | None:
        return self._cache.fresh(self._key(number), LIST_SCOPE)

    async def get(
        self, number: int, budget: CallBudget, follows: bytes = b""
    ) -> CacheEntry[RankedPage]:
        """It is stale if the provider fails and one is left."""
        read = self._read(number, follows)
        try:
            return await self._cache.get(read, budget)
        except GatewayError as failure:
            if stale := self._stale(read, failure):
                return stale
            raise

    async def afresh(self, number: int, budget: CallBudget) -> CacheEntry[RankedPage]:
        return await self._cache.get(self._read(number, b""), budget, afresh=True)

    async def without_a_call(
        self, number: int, follows: bytes, failure: GatewayError | None
    ) -> CacheEntry[RankedPage] | None:
        """With the `failure` that made the page before stale, this one may be stale too."""
        read = self._read(number, follows)
        return await self._cache.cached(read) or (self._stale(read, failure) if failure else None)

    def _stale(
        self, read: Read[RankedPage], failure: GatewayError
    ) -> CacheEntry[RankedPage] | None:
        expired = self._cache.peek(read.key)
        if expired is None or not read.accepts(expired.value):
            return None
        return self._cache.stale_fallback(expired, LIST_SCOPE, failure)

    def _key(self, number: int) -> Key:
        return (self._source.name, "page", self._listing.params, number)

    def _read(self, number: int, follows: bytes) -> Read[RankedPage]:
        self._pages_read += 1
        return Read(
            key=self._key(number),
            scope=LIST_SCOPE,
            run=partial(self._run, number),
            options=ReadOptions(follows=follows),
            accepts=lambda page: follows in (b"", page.follows),
            is_kept=self._pages_read <= KEPT_PAGES,
        )

    async def _run(self, number: int, get: Get, options: ReadOptions) -> RankedPage:
        earlier = self.in_memory(number)
        page = await self._adapter.page(get, self._listing, number)
        rows, follows = [RankedRow.of(row) for row in page.rows], options.follows
        if earlier and fingerprints(earlier.value.rows[:1]) == fingerprints(rows[:1]):
            follows = follows or earlier.value.follows  # It starts as it did, so it still joins.
        return RankedPage(rows, page.is_last, page.total or page.pages or 0, follows)
