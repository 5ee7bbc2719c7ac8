"""Defines the dataloaders of single invoices, and of the values behind their links.

A look-up returns a cached value directly, or else a future. A batch ends with its slowest load, so
each source has a batch of its own. The viewer remembers results, so aiodataloader's cache is off.
"""

import asyncio

from aiodataloader import DataLoader
from strawberry.utils.await_maybe import await_maybe

from gateway.infra.concurrency import TimeSlice
from gateway.invoices.graph import Results
from gateway.invoices.viewer import NOT_CACHED, Viewer
from gateway.model import records
from gateway.model.records import STORED_RESPONSE, InvoiceKey, Link, Needs, Parts
from gateway.schema.batching import BatchLoader, convert_results
from gateway.schema.fields import MaybeAwaitable
from gateway.schema.invoice import Invoice
from gateway.sources.source import Snapshot


class InvoiceByKeyLoader:
    """Loads each invoice once, with all the parts that any of its aliases selects."""

    def __init__(self, viewer: Viewer, time_slice: TimeSlice) -> None:
        self._viewer = viewer
        self._time_slice = time_slice
        self._needs: dict[InvoiceKey, Needs] = {}
        self._by_source: dict[str, DataLoader[InvoiceKey, Invoice | None]] = {}

    def load(self, key: InvoiceKey, needs: Needs) -> MaybeAwaitable[Invoice | None]:
        invoice = self.load_one_of_many(key, needs)
        self._viewer.report_cache_hits()
        return invoice

    def load_one_of_many(self, key: InvoiceKey, needs: Needs) -> MaybeAwaitable[Invoice | None]:
        """Works like `load`, but leaves it to the caller to report the cache's hits at the end."""
        snapshot = self._viewer.cached_invoice(key, needs.now)
        if snapshot is not NOT_CACHED:
            return None if snapshot is None else Invoice(snapshot)
        source, _ = key
        self._needs[key] = self._needs.get(key, needs).merged(needs)
        if source not in self._by_source:
            self._by_source[source] = DataLoader(self._load_batch, cache=False)  # type: ignore[arg-type]
        return self._by_source[source].load(key)

    async def _load_batch(self, keys: list[InvoiceKey]) -> list[Invoice | BaseException | None]:
        # Work that has paused may yet select more of these invoices.
        await self._time_slice.wait_for_paused_work()
        distinct = dict.fromkeys(keys)
        invoices = await asyncio.gather(*map(self._load_one, distinct), return_exceptions=True)
        by_key = dict(zip(distinct, invoices, strict=True))
        return [by_key[key] for key in keys]

    async def _load_one(self, key: InvoiceKey) -> Invoice | None:
        snapshot = await self._viewer.invoice(*key, self._needs[key])
        return None if snapshot is None else Invoice(snapshot)


class RecentInvoiceByKeyLoader(BatchLoader[tuple[Needs, int], InvoiceKey, Invoice | None]):
    """Loads invoices from wherever a copy is at most so many seconds old."""

    async def fetch(
        self, arguments: tuple[Needs, int], keys: list[InvoiceKey]
    ) -> Results[InvoiceKey, Invoice | None]:
        found = await self.viewer.recent_invoices(keys, *arguments)
        return convert_results(found, lambda snapshot: Invoice(snapshot) if snapshot else None)


class MirroredInvoiceByKeyLoader(BatchLoader[Parts, InvoiceKey, Snapshot | None]):
    async def fetch(
        self, parts: Parts, keys: list[InvoiceKey]
    ) -> Results[InvoiceKey, Snapshot | None]:
        found = await self.viewer.mirrored_invoices(keys, parts)
        return {key: found.get(key) for key in keys}


class StoredResponseByKeyLoader(BatchLoader[None, InvoiceKey, records.Invoice | None]):
    async def fetch(
        self, _: None, keys: list[InvoiceKey]
    ) -> Results[InvoiceKey, records.Invoice | None]:
        found = await self.viewer.load_full_invoices(keys)
        return {key: found.get(key) for key in keys}


class ValueByLinkLoader:
    """Loads the values that take a further provider call, in one batch for each kind of call."""

    def __init__(self, viewer: Viewer, stored_responses: StoredResponseByKeyLoader) -> None:
        self._viewer = viewer
        self._stored_responses = stored_responses
        self._by_kind: dict[tuple[str, str], DataLoader[Link, object]] = {}

    def load(self, link: Link) -> MaybeAwaitable[object]:
        if link.kind == STORED_RESPONSE:
            return self._load_from_mirror(link)
        value: object = self._viewer.cached_link_value(link)
        if value is not NOT_CACHED:
            return value
        kind = (link.source, link.kind)
        if kind not in self._by_kind:
            self._by_kind[kind] = DataLoader(self._load_batch, cache=False)
        return self._by_kind[kind].load(link)

    async def _load_batch(self, links: list[Link]) -> list[object]:
        reads = map(self._viewer.follow_link, links)
        return list(await asyncio.gather(*reads, return_exceptions=True))

    async def _load_from_mirror(self, link: Link) -> object:
        """The stored response may in turn have a link, in place of the records or of the value."""
        invoice = await self._stored_responses.load(None, (link.source, link.invoice_id))
        (part,) = link.args
        return await self._follow(link.pick(await self._follow(invoice and getattr(invoice, part))))

    async def _follow(self, value: object) -> object:
        return await await_maybe(self.load(value)) if isinstance(value, Link) else value
