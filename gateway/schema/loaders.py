"""Holds a request's dataloaders. Each is named for its result and its key."""

from functools import cached_property
from typing import Any, TypeVar

from strawberry.utils.await_maybe import await_maybe

from gateway.infra.concurrency import TimeSlice
from gateway.invoices.graph import GraphReader
from gateway.invoices.runtime import Runtime
from gateway.invoices.viewer import Viewer
from gateway.model.records import MIRRORED_PARTS, InvoiceKey, Needs, Parts
from gateway.schema import edge_loaders, invoice_loaders
from gateway.schema.batching import BatchLoader
from gateway.schema.fields import MaybeAwaitable
from gateway.schema.invoice import Invoice

L = TypeVar("L", bound=BatchLoader[Any, Any, Any])


class Loaders:
    """The operations of one request share these. Most need only one, so each is made on demand."""

    def __init__(self, runtime: Runtime, viewer: Viewer) -> None:
        self.viewer = viewer
        self.graph = GraphReader(runtime, viewer)
        self.time_slice = TimeSlice()
        self.invoice_by_key = invoice_loaders.InvoiceByKeyLoader(viewer, self.time_slice)

    def _make(self, loader: type[L]) -> L:
        return loader(self.viewer, self.graph, self.time_slice)

    def related_invoice(
        self, key: InvoiceKey, needs: Needs, *, prefers_mirror: bool
    ) -> MaybeAwaitable[Invoice | None]:
        """Loads an invoice that another record names. What came from the mirror stays within it."""
        if not prefers_mirror:
            return self.invoice_by_key.load(key, needs)
        parts = (needs.now | needs.later) & MIRRORED_PARTS
        if seen := self.viewer.cached_mirror_invoice(key, parts):
            return Invoice(seen)
        return self._mirrored_or_live(key, parts, needs)

    async def _mirrored_or_live(
        self, key: InvoiceKey, parts: Parts, needs: Needs
    ) -> Invoice | None:
        if mirrored := await self.mirrored_invoice_by_key.load(parts, key):
            return Invoice(mirrored)
        return await await_maybe(self.invoice_by_key.load(key, needs))

    def invoice(
        self, key: InvoiceKey, needs: Needs, max_age_seconds: int | None
    ) -> MaybeAwaitable[Invoice | None]:
        """Looks an invoice up. Only with a `max_age_seconds` may the mirror answer."""
        if max_age_seconds is None:
            return self.invoice_by_key.load(key, needs)
        return self.recent_invoice_by_key.load((needs, max_age_seconds), key)

    @cached_property
    def recent_invoice_by_key(self) -> invoice_loaders.RecentInvoiceByKeyLoader:
        return self._make(invoice_loaders.RecentInvoiceByKeyLoader)

    @cached_property
    def mirrored_invoice_by_key(self) -> invoice_loaders.MirroredInvoiceByKeyLoader:
        return self._make(invoice_loaders.MirroredInvoiceByKeyLoader)

    @cached_property
    def value_by_link(self) -> invoice_loaders.ValueByLinkLoader:
        stored_responses = self._make(invoice_loaders.StoredResponseByKeyLoader)
        return invoice_loaders.ValueByLinkLoader(self.viewer, stored_responses)

    @cached_property
    def customer_by_key(self) -> edge_loaders.CustomerByKeyLoader:
        return self._make(edge_loaders.CustomerByKeyLoader)

    @cached_property
    def linked_customers_by_customer(self) -> edge_loaders.LinkedCustomersByCustomerLoader:
        return self._make(edge_loaders.LinkedCustomersByCustomerLoader)

    @cached_property
    def invoices_by_customer(self) -> edge_loaders.InvoicesByCustomerLoader:
        return self._make(edge_loaders.InvoicesByCustomerLoader)

    @cached_property
    def totals_by_customer(self) -> edge_loaders.TotalsByCustomerLoader:
        return self._make(edge_loaders.TotalsByCustomerLoader)

    @cached_property
    def transactions_by_customer(self) -> edge_loaders.TransactionsByCustomerLoader:
        return self._make(edge_loaders.TransactionsByCustomerLoader)

    @cached_property
    def orders_by_customer(self) -> edge_loaders.OrdersByCustomerLoader:
        return self._make(edge_loaders.OrdersByCustomerLoader)

    @cached_property
    def corrections_by_customer(self) -> edge_loaders.CorrectionsByCustomerLoader:
        return self._make(edge_loaders.CorrectionsByCustomerLoader)

    @cached_property
    def invoice_ids_by_order(self) -> edge_loaders.InvoiceIdsByOrderLoader:
        return self._make(edge_loaders.InvoiceIdsByOrderLoader)

    @cached_property
    def invoices_by_order(self) -> edge_loaders.InvoicesByOrderLoader:
        return self._make(edge_loaders.InvoicesByOrderLoader)
