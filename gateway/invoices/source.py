"""One configured account: its invoices, their relations and its lists, each through the cache."""

from functools import cache, partial
from typing import Any

from gateway.invoices.evictions import LISTS
from gateway.invoices.index import Index
from gateway.invoices.ordering import Sheet, Slot
from gateway.invoices.reads import BYTES_PER_ENTRY, Key, Read, Reads
from gateway.model.errors import GatewayError, ProviderBadResponse
from gateway.model.http import Get
from gateway.model.parts import NO_PARTS, Needs, Part, Parts
from gateway.model.records import Invoice, Link
from gateway.providers.base import Adapter, SortedAdapter, UnsortedAdapter
from gateway.providers.listing import Listing
from gateway.store.memory import Entry, Note
from gateway.upstream.budget import CallBudget

Snapshot = Entry[Invoice]
"""An invoice as one provider answer gave it."""


class Source:
    """It does not know who is asking: see `Viewer`."""

    def __init__(self, adapter: Adapter, reads: Reads, max_scan_invoices: int) -> None:
        self.name = adapter.source
        self.adapter = adapter
        self.reads = reads
        self.max_scan_invoices = max_scan_invoices
        self._indexes: dict[Listing, Index] = {}

    # Invoices. A look-up and a list's row have a key each, so a row never replaces a look-up.

    def cached(self, native_id: str, parts: Parts) -> Snapshot | None:
        for kind in ("invoice", "row"):
            entry = self.reads.fresh((self.name, kind, native_id), native_id)
            if entry is not None and entry.value is not None and parts <= entry.value.holds:
                return entry
        return None

    async def invoice(
        self, native_id: str, needs: Needs, budget: CallBudget, *, is_kept: bool = True
    ) -> Snapshot | None:
        """A snapshot that holds `needs.now`. It is stale if the provider fails and one is left."""
        if snapshot := self.cached(native_id, needs.now):
            self.reads.count["hit"]()
            return snapshot
        key, parts = (self.name, "invoice", native_id), needs.now | needs.later
        # The new answer replaces the cached one, so it must hold all that the old one did.
        if (earlier := self.reads.fresh(key, native_id)) and earlier.value:
            parts |= earlier.value.holds
        note = _note(self.adapter.look_up_holds(parts))
        read = Read(key, native_id, partial(self._look_up, native_id), note, is_kept)
        try:
            entry: Entry[Any] = await self.reads.get(read, budget)
        except GatewayError as failure:
            if stale := self._stale_invoice(native_id, needs.now, failure):
                return stale
            raise
        return None if entry.value is None else entry

    def from_row(self, invoice: Invoice, origin: Entry[Any], *, is_kept: bool) -> Snapshot | None:
        """The best snapshot at hand for a row. None if the invoice was evicted after the list."""
        native_id, reads = invoice.native_id, self.reads
        looked_up = reads.fresh((self.name, "invoice", native_id), native_id)
        if looked_up is not None and looked_up.value is not None:
            return looked_up
        key = (self.name, "row", native_id)
        known = reads.fresh(key, native_id)
        is_as_good = known and (known.value is invoice or invoice.holds <= known.value.holds)
        if known and is_as_good and known.asked >= origin.asked:
            return known
        if origin.asked <= reads.evictions.last(native_id):
            return None
        # It may outlive its page, so it answers for its share of that page itself.
        weight = BYTES_PER_ENTRY + origin.weight // len(origin.value.slots)
        snapshot = Entry(
            invoice,
            origin.fetched_at,
            origin.expires_at,
            origin.asked,
            weight,
            (),
            0,
            origin.failure,
        )
        if is_kept and origin.failure is None:
            reads.put(key, snapshot)
        return snapshot

    async def _look_up(self, native_id: str, get: Get, note: Note) -> Invoice | None:
        invoice = await self.adapter.invoice(get, native_id, _parts(note))
        if invoice is None:
            # This voids every copy, and the not-found itself: a new invoice is seen at once.
            self.reads.evictions.mark(native_id)
            self._doubt(native_id)
        elif invoice.native_id.casefold() != native_id.casefold():
            problem = "answered with another invoice than the one asked for"
            raise ProviderBadResponse(self.name, problem, about_one_record=True)
        return invoice

    def _stale_invoice(
        self, native_id: str, parts: Parts, failure: GatewayError
    ) -> Snapshot | None:
        entries = (self.reads.expired((self.name, kind, native_id)) for kind in ("invoice", "row"))
        usable = [e for e in entries if e and e.value is not None and parts <= e.value.holds]
        newest = max(usable, key=lambda entry: entry.asked, default=None)
        return self.reads.stand_in(newest, native_id, failure)

    # Relations

    def cached_related(self, link: Link) -> Entry[Any] | None:
        return self.reads.fresh((self.name, *link.key), link.invoice_id)

    async def related(self, link: Link, budget: CallBudget, *, may_be_stale: bool) -> Entry[Any]:
        key = (self.name, *link.key)
        read = Read(key, link.invoice_id, lambda get, _: link.read(get, *link.args))
        try:
            return await self.reads.get(read, budget)
        except GatewayError as failure:
            expired = self.reads.expired(key) if may_be_stale else None
            if stale := self.reads.stand_in(expired, link.invoice_id, failure):
                return stale
            raise

    # Lists

    def page(self, listing: Listing, number: int, note: Note, is_kept: bool) -> Read[Sheet]:
        adapter = self.adapter
        assert isinstance(adapter, SortedAdapter)

        async def run(get: Get, _: Note) -> Sheet:
            rows, is_last, extent = await adapter.page(get, listing, number)
            return Sheet([Slot.of(row) for row in rows], is_last, extent)

        return Read(self._page_key(listing, number), LISTS, run, note, is_kept)

    def cached_page(self, listing: Listing, number: int) -> Entry[Sheet] | None:
        return self.reads.fresh(self._page_key(listing, number), LISTS)

    def _page_key(self, listing: Listing, number: int) -> Key:
        return (self.name, "page", listing.params, number)

    def index(self, listing: Listing) -> Index:
        assert isinstance(self.adapter, UnsortedAdapter)
        if listing not in self._indexes:
            self._indexes[listing] = Index(
                self.adapter, listing, self.reads, self._current_invoice, self.max_scan_invoices
            )
        return self._indexes[listing]

    async def _current_invoice(self, native_id: str, budget: CallBudget) -> Invoice | None:
        snapshot = await self.invoice(native_id, Needs(frozenset({Part.RAW}), NO_PARTS), budget)
        if snapshot and snapshot.failure:
            raise snapshot.failure
        return snapshot.value if snapshot else None

    # Evictions

    def evict(self, invoice_ids: tuple[str, ...]) -> None:
        """In this process. With no ids, the whole source."""
        self.reads.evict(invoice_ids)
        for native_id in invoice_ids:
            self._doubt(native_id)

    def _doubt(self, native_id: str) -> None:
        for index in self._indexes.values():
            index.doubt(native_id)


@cache  # An adapter has a handful of such sets.
def _note(parts: Parts) -> Note:
    return tuple(sorted(part.value for part in parts))


@cache
def _parts(note: Note) -> Parts:
    return frozenset(map(Part, note))
