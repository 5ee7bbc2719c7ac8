"""One configured account: its invoices and their relations, each through the cache."""

from collections.abc import Awaitable, Callable, Sequence
from datetime import date, datetime
from functools import partial
from typing import Any

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.cache.shared import ReadOptions
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Get
from gateway.model.errors import GatewayError, ProviderBadResponse
from gateway.model.records import Invoice, Link, Needs, Parts
from gateway.model.setting_values import PaymentUrlTemplate
from gateway.plugin.adapter import Adapter
from gateway.sources.cache import BYTES_PER_ENTRY, Read, SourceCache, is_outage
from gateway.sources.events import Invalidated, LookedUp, SourceEvent

Snapshot = CacheEntry[Invoice]
"""An invoice as one provider answer gave it."""

EventHandler = Callable[["Source", SourceEvent], None]
StaleFallback = Callable[["Source", str, Parts, GatewayError], Awaitable[Snapshot | None]]


class Source:
    """It does not know who is asking: see `Viewer`."""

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
        """Whether the cache has a look-up that is no older."""
        entry = self.cache.fresh((self.name, "invoice", native_id), native_id)
        return entry is not None and entry.began >= moment

    # Invoices. A look-up and a list's row have a key each, so a row never replaces a look-up.

    def cached(self, native_id: str, parts: Parts) -> Snapshot | None:
        for kind in ("invoice", "row"):
            entry = self.cache.fresh((self.name, kind, native_id), native_id)
            if entry is not None and entry.value is not None and parts <= entry.value.holds:
                return entry
        return None

    async def invoice(
        self, native_id: str, needs: Needs, budget: CallBudget, *, is_kept: bool = True
    ) -> Snapshot | None:
        """A snapshot that holds `needs.now`. It is stale if the provider fails and one is left."""
        if snapshot := self.cached(native_id, needs.now):
            self.cache.count["hit"]()
            return snapshot
        key, parts = (self.name, "invoice", native_id), needs.now | needs.later
        # The new answer replaces the cached one, so it must hold all that the old one did.
        if (earlier := self.cache.fresh(key, native_id)) and earlier.value:
            parts |= earlier.value.holds
        parts = self.adapter.look_up_holds(parts)
        read = Read(
            key=key,
            scope=native_id,
            run=partial(self._look_up, native_id),
            options=ReadOptions(parts),
            accepts=partial(_holds, parts),
            is_kept=is_kept,
            on_answer=lambda entry: self.publish(LookedUp(native_id, entry.value, entry.began)),
        )
        try:
            entry: CacheEntry[Any] = await self.cache.get(read, budget)
        except GatewayError as failure:
            stale = self._stale_invoice(native_id, needs.now, failure)
            if stale is None and self.stale_fallback and is_outage(failure):
                stale = await self.stale_fallback(self, native_id, needs.now, failure)
            if stale:
                return stale
            raise
        return None if entry.value is None else entry

    def from_row(
        self,
        invoice: Invoice,
        fetched_at: float,
        started_at: int,
        weight: int,
        failure: GatewayError | None,
    ) -> Snapshot | None:
        """The best snapshot at hand for a list's row, which was read at those times.

        None if the invoice has been named in an eviction since. An eviction of the whole source
        is for the next reader of the list to heed: this one would need a look-up for every row.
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
        """Past the cache."""
        invoice = await self.adapter.invoice(get, native_id, parts)
        if invoice and invoice.native_id.casefold() != native_id.casefold():
            problem = "answered with another invoice than the one asked for"
            raise ProviderBadResponse(self.name, problem, about_one_record=True)
        return invoice

    def _look_up(self, native_id: str, get: Get, options: ReadOptions) -> Awaitable[Invoice | None]:
        return self.read_invoice(get, native_id, options.parts)

    def _stale_invoice(
        self, native_id: str, parts: Parts, failure: GatewayError
    ) -> Snapshot | None:
        entries = (self.cache.peek((self.name, kind, native_id)) for kind in ("invoice", "row"))
        usable = [entry for entry in entries if entry and _holds(parts, entry.value)]
        newest = max(usable, key=lambda entry: entry.started_at, default=None)
        return self.cache.stale_fallback(newest, native_id, failure)

    # Relations

    def cached_related(self, link: Link) -> CacheEntry[Any] | None:
        return self.cache.fresh((self.name, *link.key), link.invoice_id)

    async def related(
        self, link: Link, budget: CallBudget, *, may_be_stale: bool = False, since: float = 0
    ) -> CacheEntry[Any]:
        """Follows a link. A cached record will do unless it was fetched before `since`."""
        key = (self.name, *link.key)
        read = Read(key=key, scope=link.invoice_id, run=partial(_follow, link))
        try:
            entry = await self.cache.get(read, budget)
            if entry.fetched_at < since:
                entry = await self.cache.get(read, budget, afresh=True)
            return entry
        except GatewayError as failure:
            expired = self.cache.peek(key) if may_be_stale else None
            if stale := self.cache.stale_fallback(expired, link.invoice_id, failure):
                return stale
            raise


def _follow(link: Link, get: Get, _: ReadOptions) -> Awaitable[Any]:
    return link.read(get, *link.args)


def _holds(parts: Parts, invoice: Invoice | None) -> bool:
    return invoice is not None and parts <= invoice.holds
