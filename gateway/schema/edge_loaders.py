"""Defines the dataloaders of the edges that lead from a customer or an order."""

from gateway.invoices import graph
from gateway.invoices.graph import Results
from gateway.model.records import CustomerKey, Needs, OrderKey
from gateway.schema.arguments import InvoiceListArguments, RecordListArguments, TotalsArguments
from gateway.schema.batching import BatchLoader, convert_results
from gateway.schema.connections import (
    CorrectionConnection,
    InvoiceConnection,
    OrderConnection,
    TransactionConnection,
)
from gateway.schema.correction import Correction
from gateway.schema.customer import Customer
from gateway.schema.invoice import Invoice
from gateway.schema.order import Order
from gateway.schema.reports import Totals
from gateway.schema.transaction import Transaction
from gateway.sources.list_requests import LinkedCustomers


class CustomerByKeyLoader(BatchLoader[None, CustomerKey, Customer | None]):
    async def fetch(
        self, _: None, keys: list[CustomerKey]
    ) -> Results[CustomerKey, Customer | None]:
        found = await self.graph.customers(keys)
        return convert_results(found, lambda record: Customer(record=record) if record else None)


class LinkedCustomersByCustomerLoader(BatchLoader[None, CustomerKey, LinkedCustomers]):
    async def fetch(
        self, _: None, keys: list[CustomerKey]
    ) -> Results[CustomerKey, LinkedCustomers]:
        return await self.graph.linked_customers(keys)


class InvoicesByCustomerLoader(BatchLoader[InvoiceListArguments, CustomerKey, InvoiceConnection]):
    async def fetch(
        self, arguments: InvoiceListArguments, keys: list[CustomerKey]
    ) -> Results[CustomerKey, InvoiceConnection]:
        pages = await self.graph.invoices_by_customer(keys, *arguments)
        return convert_results(pages, lambda page: InvoiceConnection(page=page))


class TotalsByCustomerLoader(BatchLoader[TotalsArguments, CustomerKey, Totals]):
    async def fetch(
        self, arguments: TotalsArguments, keys: list[CustomerKey]
    ) -> Results[CustomerKey, Totals]:
        reports = await self.graph.totals_by_customer(keys, *arguments)
        return convert_results(reports, Totals.from_report)


class TransactionsByCustomerLoader(
    BatchLoader[RecordListArguments, CustomerKey, TransactionConnection]
):
    async def fetch(
        self, arguments: RecordListArguments, keys: list[CustomerKey]
    ) -> Results[CustomerKey, TransactionConnection]:
        pages = await self.graph.records_by_customer(graph.TRANSACTIONS, keys, *arguments)
        return convert_results(
            pages, lambda page: TransactionConnection.of(page, Transaction.from_list)
        )


class OrdersByCustomerLoader(BatchLoader[RecordListArguments, CustomerKey, OrderConnection]):
    async def fetch(
        self, arguments: RecordListArguments, keys: list[CustomerKey]
    ) -> Results[CustomerKey, OrderConnection]:
        pages = await self.graph.records_by_customer(graph.ORDERS, keys, *arguments)
        return convert_results(pages, lambda page: OrderConnection.of(page, Order.from_list))


class CorrectionsByCustomerLoader(
    BatchLoader[RecordListArguments, CustomerKey, CorrectionConnection]
):
    async def fetch(
        self, arguments: RecordListArguments, keys: list[CustomerKey]
    ) -> Results[CustomerKey, CorrectionConnection]:
        pages = await self.graph.records_by_customer(graph.CORRECTIONS, keys, *arguments)
        return convert_results(
            pages, lambda page: CorrectionConnection.of(page, Correction.from_list)
        )


class InvoicesByOrderLoader(BatchLoader[tuple[Needs, bool], OrderKey, list[Invoice]]):
    """Its arguments are what is selected of the invoices, and whether the order was mirrored."""

    async def fetch(
        self, arguments: tuple[Needs, bool], keys: list[OrderKey]
    ) -> Results[OrderKey, list[Invoice]]:
        needs, is_mirrored = arguments
        found = await self.graph.invoices_by_order(keys, needs, prefers_mirror=is_mirrored)
        return convert_results(found, lambda snapshots: list(map(Invoice, snapshots)))


class InvoiceIdsByOrderLoader(BatchLoader[None, OrderKey, list[str]]):
    async def fetch(self, _: None, keys: list[OrderKey]) -> Results[OrderKey, list[str]]:
        return await self.graph.invoice_ids_by_order(keys)
