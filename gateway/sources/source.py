"""Reads one configured account's invoices, lists and related records through the cache."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from datetime import date, datetime
from functools import partial
from typing import Any

from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry, tick
from gateway.infra.cache.shared import ReadOptions
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Get
from gateway.model.errors import GatewayError, ProviderBadResponse
from gateway.model.records import Invoice, Link, Needs, Parts
from gateway.model.setting_values import PaymentUrlTemplate
from gateway.plugin.adapter import Adapter
from gateway.sources.cache import BYTES_PER_ENTRY, ReadSpec, SourceCache, is_outage
from gateway.sources.change_detection import change_detector_for
from gateway.sources.events import Invalidated, LookedUp, SourceEvent
from gateway.sources.pager import Pager
from gateway.sources.scan import Call, Fetch

MAX_CACHED_SCAN_BYTES = 40_000_000
"""Only this much of one scan goes into the cache. The rest would only push useful entries out."""

Snapshot = CacheEntry[Invoice]
"""A snapshot is an invoice as one response of its provider gave it."""
LookUpResult = Snapshot | GatewayError | None
"""This is None for an invoice that is not found."""

EventHandler = Callable[["Source", SourceEvent], None]
StaleFallback = Callable[["Source", str, Parts, GatewayError], Awaitable[Snapshot | None]]


class Source:
    """Represents one account at a provider. It does not know who is asking: see `Viewer`."""

    def __init__(
        self,
        adapter: Adapter,
        cache: SourceCache,
        max_scan_invoices: int,
        payment_url: PaymentUrlTemplate | None = None,
    ) -> None:
        self.name = adapter.source
        self.adapter = adapter
        self.cache = cache
        self.pager = Pager(adapter)
        self.change_detector = change_detector_for(adapter, self.pager)
        self.max_scan_invoices = max_scan_invoices
        self.payment_url = payment_url
        self.event_handlers: Sequence[EventHandler] = ()
        self.stale_fallback: StaleFallback | None = None
        """This finds a stale invoice that the cache lacks. The app's wiring sets both."""

    def today(self, now: float) -> date:
        return datetime.fromtimestamp(now, self.adapter.account.timezone).date()

    def publish(self, event: SourceEvent) -> None:
        """Applies an event to this process's cache, and then passes it to each handler."""
        match event:
            case Invalidated(native_ids):
                self.cache.evict(native_ids)
            case LookedUp(native_id, None):
                # This voids every copy, and the not-found itself, so a new invoice is seen at once.
                self.cache.evictions.evict(native_id)
        for handle in self.event_handlers:
            handle(self, event)

    def has_read_since(self, native_id: str, moment: float) -> bool:
        """Tells whether the cache has a look-up of the invoice that began at or after that time."""
        entry = self.cache.fresh((self.name, "invoice", native_id), native_id)
        return entry is not None and entry.began >= moment

    # A look-up and a list's row have a cache key each, so that a row never replaces a look-up.

    def cached(self, native_id: str, parts: Parts) -> Snapshot | None:
        for kind in ("invoice", "row"):
            entry = self.cache.fresh((self.name, kind, native_id), native_id)
            if entry is not None and _holds(parts, entry.value):
                return entry
        return None

    async def invoice(
        self,
        native_id: str,
        needs: Needs,
        budget: CallBudget,
        *,
        should_cache: bool = True,
        since: float = 0,
    ) -> Snapshot | None:
        """Returns a snapshot that holds `needs.now`. It may be stale if the provider fails.

        No copy will do that was fetched before `since`.
        """
        if (snapshot := self.cached(native_id, needs.now)) and snapshot.fetched_at >= since:
            self.cache.count["hit"]()
            return snapshot
        key, parts = (self.name, "invoice", native_id), needs.now | needs.later
        # The new result replaces the cached one, so it must hold all that the old one did.
        if (earlier := self.cache.fresh(key, native_id)) and earlier.value:
            parts |= earlier.value.holds
        parts = self.adapter.look_up_holds(parts)
        read = ReadSpec(
            key=key,
            scope=native_id,
            run=lambda get, options: self.read_invoice(get, native_id, options.parts),
            options=ReadOptions(parts),
            accepts=partial(_holds, parts),
            should_cache=should_cache,
            on_fetched=lambda entry: self.publish(LookedUp(native_id, entry.value, entry.began)),
        )
        try:
            entry: CacheEntry[Any] = await self.cache.get(read, budget)
            if entry.fetched_at < since:
                entry = await self.cache.get(read, budget, refresh=True)
        except GatewayError as failure:
            stale = self._stale_invoice(native_id, needs.now, failure)
            if stale is None and self.stale_fallback and is_outage(failure):
                stale = await self.stale_fallback(self, native_id, needs.now, failure)
            if stale and stale.fetched_at >= since:
                return stale
            raise
        return None if entry.value is None else entry

    async def try_invoice(
        self, native_id: str, needs: Needs, budget: CallBudget, *, should_cache: bool = True
    ) -> LookUpResult:
        """Works like `invoice`, but returns a failure instead of raising it."""
        try:
            return await self.invoice(native_id, needs, budget, should_cache=should_cache)
        except GatewayError as failure:
            return failure

    async def invoices(
        self, native_ids: list[str], needs: Needs, budget: CallBudget, should_cache: bool
    ) -> list[LookUpResult]:
        look_up = partial(self.try_invoice, needs=needs, budget=budget, should_cache=should_cache)
        return await asyncio.gather(*map(look_up, native_ids))

    def from_row(
        self,
        invoice: Invoice,
        fetched_at: float,
        started_at: int,
        weight: int,
        failure: GatewayError | None,
    ) -> Snapshot | None:
        """Returns the best snapshot at hand for a list's row, which was read at those times.

        It is None if the invoice has been evicted by its id since. An eviction of the whole source
        is left to the list's next reader, because this one would need a look-up for every row.
        """
        native_id, cache = invoice.native_id, self.cache
        looked_up = cache.fresh((self.name, "invoice", native_id), native_id)
        if looked_up is not None and looked_up.value is not None:
            return looked_up
        if cache.evictions.was_evicted_since(native_id, started_at):
            return None
        key = (self.name, "row", native_id)
        known = cache.peek(key)
        is_as_good = known and (known.value is invoice or invoice.holds <= known.value.holds)
        if known and is_as_good and known.started_at >= started_at and failure is None:
            return known
        snapshot = CacheEntry(
            value=invoice,
            fetched_at=fetched_at,
            expires_at=fetched_at + cache.ttl,
            started_at=started_at,
            weight=BYTES_PER_ENTRY + weight,
            failure=failure,
        )
        if failure is None:
            cache.put(key, snapshot)
        return snapshot

    async def read_invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        """Looks an invoice up without the cache."""
        invoice = await self.adapter.invoice(get, native_id, parts)
        if invoice and invoice.native_id.casefold() != native_id.casefold():
            problem = "answered with another invoice than the one asked for"
            raise ProviderBadResponse(self.name, problem, about_one_record=True)
        return invoice

    def _stale_invoice(
        self, native_id: str, parts: Parts, failure: GatewayError
    ) -> Snapshot | None:
        entries = (self.cache.peek((self.name, kind, native_id)) for kind in ("invoice", "row"))
        usable = [entry for entry in entries if entry and _holds(parts, entry.value)]
        newest = max(usable, key=lambda entry: entry.started_at, default=None)
        return self.cache.stale_fallback(newest, native_id, failure)

    async def invoice_ids_of_order(self, order_id: str, budget: CallBudget) -> list[str] | None:
        find, key = self.adapter.invoice_ids_of_order, (self.name, "invoices of order", order_id)
        read = ReadSpec(key, LIST_SCOPE, lambda get, _: find(get, order_id))
        return (await self.cache.get(read, budget)).value

    def cached_related(self, link: Link) -> CacheEntry[Any] | None:
        return self.cache.fresh((self.name, *link.key), link.invoice_id)

    async def related(
        self, link: Link, budget: CallBudget, *, may_be_stale: bool = False, since: float = 0
    ) -> CacheEntry[Any]:
        """Follows a link. A cached record will do unless it was fetched before `since`."""
        key = (self.name, *link.key)
        read = ReadSpec(key, link.invoice_id, lambda get, _: link.read(get, *link.args))
        entry = await self.cache.get(read, budget, may_be_stale=may_be_stale)
        if entry.fetched_at < since and not entry.failure:
            entry = await self.cache.get(read, budget, refresh=True, may_be_stale=may_be_stale)
        return entry

    def uncached_fetch(self, budget: CallBudget) -> Fetch:
        """Returns a `Fetch` with which a scan always calls the provider."""

        async def fetch(_key: Hashable, call: Call) -> CacheEntry[Any]:
            started_at = tick()
            value = await call(partial(self.cache.client.get, budget))
            now = self.cache.clock()
            return CacheEntry(value=value, fetched_at=now, expires_at=0, started_at=started_at)

        return fetch

    def cached_fetch(self, budget: CallBudget, *, may_be_stale: bool = False) -> Fetch:
        """Returns a `Fetch` with which one scan goes through the cache."""
        weight = 0

        async def fetch(key: Hashable, call: Call) -> CacheEntry[Any]:
            nonlocal weight
            read = ReadSpec((self.name, "scan", key), LIST_SCOPE, partial(_without_records, call))
            read.should_cache = weight < MAX_CACHED_SCAN_BYTES
            entry = await self.cache.get(read, budget, may_be_stale=may_be_stale)
            weight += entry.weight
            return entry

        return fetch


def without_stale(result: LookUpResult) -> LookUpResult:
    """Replaces a stale snapshot with the failure that it stands in for."""
    return (result.failure or result) if isinstance(result, CacheEntry) else result


async def _without_records(call: Call, get: Get, _: ReadOptions) -> Any:
    """Only the mirror needs the rows' JSON, which would double a cached page's weight."""
    page = await call(get)
    return page._replace(rows=[row._replace(record=None) for row in page.rows])


def _holds(parts: Parts, invoice: Invoice | None) -> bool:
    return invoice is not None and parts <= invoice.holds
