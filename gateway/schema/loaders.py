"""Defines a request's dataloaders. Each returns a cached value directly, or else a future.

A batch ends with its slowest load, so each source has a batch of its own. The viewer remembers
results, so aiodataloader's cache is off. That also gives each waiter its own future, which matters
because cancelling one waiter would cancel a shared future for all.
"""

import asyncio
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TypeVar

from aiodataloader import DataLoader

from gateway.infra.concurrency import TimeSlice
from gateway.invoices.viewer import NOT_CACHED, InvoiceKey, Viewer
from gateway.model.errors import GatewayError
from gateway.model.records import Link, Needs
from gateway.schema.fields import MaybeAwaitable
from gateway.schema.invoice import Invoice

T = TypeVar("T")
InvoiceResults = list[MaybeAwaitable[Invoice | None] | GatewayError]
"""GraphQL reports an exception in a list as an error at that index."""


class InvoiceByKeyLoader:
    """Loads each invoice once, with all the parts that any of its aliases selects."""

    def __init__(self, viewer: Viewer, time_slice: TimeSlice) -> None:
        self._viewer = viewer
        self._time_slice = time_slice
        self._needs: dict[InvoiceKey, Needs] = {}
        self._by_source: dict[str, DataLoader[InvoiceKey, Invoice | None]] = {}

    def load(self, key: InvoiceKey, needs: Needs) -> MaybeAwaitable[Invoice | None]:
        (result,) = self.load_many([key], lambda key: key, needs)
        if isinstance(result, GatewayError):
            raise result
        return result

    def load_many(
        self, references: Iterable[T], to_key: Callable[[T], InvoiceKey], needs: Needs
    ) -> InvoiceResults:
        """Loads the invoice for each reference. One that fails does not affect the others."""
        viewer, parts = self._viewer, needs.now
        results: InvoiceResults = []
        for reference in references:
            try:
                key = to_key(reference)
                snapshot = viewer.cached_invoice(key, parts)
            except GatewayError as error:
                results.append(error)
                continue
            if snapshot is NOT_CACHED:
                results.append(self._enqueue(key, needs))
            else:
                results.append(None if snapshot is None else Invoice(snapshot))
        viewer.report_cache_hits()
        return results

    def _enqueue(self, key: InvoiceKey, needs: Needs) -> "asyncio.Future[Invoice | None]":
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


class ValueByLinkLoader:
    """Loads the values that take a further provider call, in one batch for each kind of call."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._by_kind: dict[tuple[str, str], DataLoader[Link, object]] = {}

    def load(self, link: Link) -> MaybeAwaitable[object]:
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


class Loaders:
    """Holds what the operations of one request share."""

    def __init__(self, viewer: Viewer) -> None:
        self.viewer = viewer
        self.time_slice = TimeSlice()
        self.invoice_by_key = InvoiceByKeyLoader(viewer, self.time_slice)

    @cached_property
    def value_by_link(self) -> ValueByLinkLoader:
        return ValueByLinkLoader(self.viewer)
