"""Follows the edges from customers and orders, for many of them at once, as one caller may.

A customer, a transaction, an order or a correction is visible exactly if an invoice that it belongs
to is. So each request starts from the viewer's rights, and each result passes its check again.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from datetime import date
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from gateway.invoices.runtime import Runtime
from gateway.invoices.viewer import Viewer
from gateway.model.errors import (
    GatewayError,
    MirrorRequired,
    MirrorUnavailable,
    StoredError,
    SyncInProgress,
)
from gateway.model.filters import InvoiceQuery, RecordFilter
from gateway.model.pages import MAX_UNPAGED, MIN_RANK, Paging, rank
from gateway.model.records import (
    Correction,
    Customer,
    CustomerKey,
    Needs,
    Order,
    OrderKey,
    Ownership,
    Part,
    Transaction,
)
from gateway.model.reports import Report
from gateway.model.totals import TotalsGroup, TotalsRequest
from gateway.sources.list_requests import (
    InvoicePage,
    LinkedCustomers,
    ListRequest,
    RecordPage,
    RecordWithInvoice,
)
from gateway.sources.source import Snapshot

if TYPE_CHECKING:
    from gateway.mirror.repositories.records import RecordRepository
    from gateway.mirror.service import Mirror

K = TypeVar("K")
R = TypeVar("R")

Results = Mapping[K, R | GatewayError]
"""A batch has a result for each key. One that fails does not affect the others."""


class RecordKind(NamedTuple, Generic[R]):
    """Names one of the lists that only the mirror has."""

    name: str
    repository: "Callable[[Mirror], RecordRepository[R]]"


TRANSACTIONS = RecordKind[Transaction]("`transactions`", lambda mirror: mirror.transactions)
ORDERS = RecordKind[Order]("`orders`", lambda mirror: mirror.orders)
CORRECTIONS = RecordKind[Correction]("`corrections`", lambda mirror: mirror.corrections)


class GraphReader:
    def __init__(self, runtime: Runtime, viewer: Viewer) -> None:
        self._runtime = runtime
        self._lists = runtime.lists
        self._mirror = runtime.mirror
        self._viewer = viewer
        self._invoice_ids: dict[OrderKey, list[str] | None] = {}

    # Customers

    async def customers(
        self, keys: Collection[CustomerKey]
    ) -> Results[CustomerKey, Customer | None]:
        """Reads them from the mirror, or else each from their newest invoice at the provider."""

        async def from_mirror(
            mirror: "Mirror", request: ListRequest, keys: Collection[CustomerKey]
        ) -> dict[CustomerKey, Customer | None]:
            found = await mirror.customers.get_many(request, keys, self._viewer.may_see)
            return {key: found.get(key) for key in keys}

        return await self._by_customer(InvoiceQuery(), keys, from_mirror, self._live_customer)

    async def _live_customer(self, query: InvoiceQuery) -> Customer | None:
        needs = Needs(frozenset({Part.CUSTOMER_ID, Part.CUSTOMER}))
        page = await self._viewer.page(query, Paging(1), needs)
        for failure in page.failures.values():
            raise failure
        if page.source_errors and not page.nodes:
            raise StoredError(page.source_errors[0].code, page.source_errors[0].message)
        return page.nodes[0].value.customer_record() if page.nodes else None

    async def linked_customers(
        self, keys: Collection[CustomerKey]
    ) -> Results[CustomerKey, LinkedCustomers]:
        customers = self._lists.require_mirror("`linkedCustomers`").customers
        request = await self._viewer.request_in_turn(InvoiceQuery())
        return await customers.linked(request, keys, self._viewer.may_see)

    async def invoices_by_customer(
        self, keys: Collection[CustomerKey], query: InvoiceQuery, paging: Paging, needs: Needs
    ) -> Results[CustomerKey, InvoicePage[Any]]:
        async def from_mirror(
            _: "Mirror", request: ListRequest, keys: Collection[CustomerKey]
        ) -> dict[CustomerKey, InvoicePage[Any]]:
            pages = await self._lists.pages_by_customer(request, keys, paging, needs)
            return {key: self._viewer.filter_visible(page) for key, page in pages.items()}

        def one_page(query: InvoiceQuery) -> Awaitable[InvoicePage[Any]]:
            return self._viewer.page(query, paging, needs)

        self._viewer.check_sources(query)
        if paging.has_cursor:  # It is one customer's, and opens nobody else's list.
            return await _each(keys, lambda key: one_page(query.of_customers([key])))
        return await self._by_customer(query, keys, from_mirror, one_page)

    async def totals_by_customer(
        self, keys: Collection[CustomerKey], query: InvoiceQuery, totals: TotalsRequest
    ) -> Results[CustomerKey, Report[TotalsGroup]]:
        viewer = self._viewer
        viewer.check_sources(query)
        return await self._by_customer(
            query.counted(),
            keys,
            lambda mirror, request, keys: mirror.reports.totals_by_customer(
                request, keys, totals, viewer.may_see
            ),
            lambda query: viewer.totals(query, totals),
        )

    async def _by_customer(
        self,
        query: InvoiceQuery,
        keys: Collection[CustomerKey],
        from_mirror: Callable[
            ["Mirror", ListRequest, list[CustomerKey]], Awaitable[Results[CustomerKey, R]]
        ],
        one_by_one: Callable[[InvoiceQuery], Awaitable[R]],
    ) -> Results[CustomerKey, R]:
        """Reads the customers of all ready copies at once, and each of the others alone."""
        found: Results[CustomerKey, R] = {}
        if self._mirror:
            request = await self._viewer.request_in_turn(query.of_customers(keys))
            not_ready = request.names - self._mirror.invoices.ready_sources(request)
            if mirrored := [key for key in keys if key[0] not in not_ready]:
                with suppress(MirrorUnavailable):
                    found = await from_mirror(self._mirror, request.without(not_ready), mirrored)
        others = [key for key in keys if key not in found]
        return {**found, **await _each(others, lambda key: one_by_one(query.of_customers([key])))}

    # Transactions, orders and corrections

    async def records(
        self, kind: RecordKind[R], query: InvoiceQuery, filter_: RecordFilter, paging: Paging
    ) -> RecordPage[R]:
        repository = kind.repository(self._lists.require_mirror(kind.name))
        request = await self._viewer.request_in_turn(query)
        return self._filter_visible(await repository.page(request, filter_, paging))

    async def records_by_customer(
        self,
        kind: RecordKind[R],
        keys: Collection[CustomerKey],
        query: InvoiceQuery,
        filter_: RecordFilter,
        paging: Paging,
    ) -> Results[CustomerKey, RecordPage[R]]:
        repository = kind.repository(self._lists.require_mirror(kind.name))
        self._viewer.check_sources(query)
        if paging.has_cursor:
            return await _each(
                keys, lambda key: self.records(kind, query.of_customers([key]), filter_, paging)
            )
        request = await self._viewer.request_in_turn(query.of_customers(keys))
        pages = await repository.pages_by_customer(request, keys, filter_, paging)
        return {key: self._filter_visible(page) for key, page in pages.items()}

    async def standalone_corrections(self, source: str, native_id: str) -> list[Correction]:
        """Returns the corrections with this id that no invoice lists."""
        corrections = self._lists.require_mirror("A correction that no invoice lists").corrections
        request = await self._viewer.request_in_turn(InvoiceQuery(sources=frozenset({source})))
        found = await corrections.standalone(request, native_id)
        return [listed.record for listed in found if self._is_visible(listed)]

    def _filter_visible(self, page: RecordPage[R]) -> RecordPage[R]:
        page.keep_only(self._is_visible)
        self._viewer.remember(listed.invoice for listed in page.nodes if listed.invoice)
        return page

    def _is_visible(self, listed: RecordWithInvoice[Any]) -> bool:
        record, invoice = listed
        if invoice is None:
            owner = None if record.invoice_id else record.customer_id
            return self._viewer.may_see(Ownership(record.source, owner, date.min))
        if (
            isinstance(record, Correction)
            and record.customer_id is not None
            and not record.document_id
        ):
            caller = self._viewer.caller
            if not (caller.is_staff or caller.is_customer(record.source, record.customer_id)):
                return False
        return self._viewer.is_visible(invoice)

    # The invoices of an order

    async def invoices_by_order(
        self, keys: Collection[OrderKey], needs: Needs, *, prefers_mirror: bool
    ) -> Results[OrderKey, list[Snapshot]]:
        """An order that was read live may be too new for the mirror, so its provider is asked."""
        asked = {} if prefers_mirror else await _each(keys, lambda k: self._live_invoices(k, needs))
        found = {key: result for key, result in asked.items() if result is not None}
        if rest := [key for key in keys if key not in found]:
            try:
                found |= await self._mirrored_invoices(rest, needs)
            except GatewayError as failure:
                found |= dict.fromkeys(rest, failure)
        return found

    async def invoice_ids_by_order(
        self, keys: Collection[OrderKey]
    ) -> Results[OrderKey, list[str]]:
        """Returns the invoices that may have each order. They are still to be looked up."""
        mirrored, failure = dict[OrderKey, list[Snapshot]](), None
        try:
            mirrored = await self._mirrored_invoices(keys, Needs())
        except (MirrorRequired, MirrorUnavailable, SyncInProgress) as error:
            failure = error

        async def invoice_ids(key: OrderKey) -> list[str]:
            if mirrored.get(key):
                return [snapshot.value.native_id for snapshot in mirrored[key]]
            if (native_ids := await self._live_invoice_ids(key)) is None and failure:
                raise failure
            return native_ids or []

        return await _each(keys, invoice_ids)

    async def _mirrored_invoices(
        self, keys: Collection[OrderKey], needs: Needs
    ) -> dict[OrderKey, list[Snapshot]]:
        orders = self._lists.require_mirror("At this source, an order's invoices").orders
        query = InvoiceQuery(sources=frozenset(source for source, _ in keys))
        request = await self._viewer.request_in_turn(query)
        found = await orders.invoices_by_order(request, keys, needs.now | needs.later)
        return {key: list(filter(self._viewer.is_visible, found[key])) for key in keys}

    async def _live_invoices(self, key: OrderKey, needs: Needs) -> list[Snapshot] | None:
        """Returns None if the provider cannot find an order's invoices."""
        if (native_ids := await self._live_invoice_ids(key)) is None:
            return None
        needs = needs.merged(Needs(frozenset({Part.ORDER, Part.ISSUE_DATE})))
        look_ups = (self._viewer.invoice(key[0], id_, needs) for id_ in native_ids[:MAX_UNPAGED])
        found = filter(None, await asyncio.gather(*look_ups))
        own = [one for one in found if one.value.order and one.value.order.key == key]
        return sorted(own, key=lambda one: rank(one.value) or MIN_RANK, reverse=True)

    async def _live_invoice_ids(self, key: OrderKey) -> list[str] | None:
        if key not in self._invoice_ids:
            source, budget = self._runtime.sources[key[0]], self._viewer.budget
            self._invoice_ids[key] = await source.invoice_ids_of_order(key[1], budget)
        return self._invoice_ids[key]


async def _each(keys: Collection[K], read: Callable[[K], Awaitable[R]]) -> Results[K, R]:
    async def attempt(key: K) -> R | GatewayError:
        try:
            return await read(key)
        except GatewayError as failure:
            return failure

    return dict(zip(keys, await asyncio.gather(*map(attempt, keys)), strict=True))
