"""Defines the Customer type."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeVar

import strawberry
from strawberry import UNSET, lazy

from gateway.model import records
from gateway.model.records import CustomerKey, Needs, Part
from gateway.schema import inputs
from gateway.schema.arguments import (
    DEFAULT_PAGE_SIZE,
    After,
    Before,
    First,
    Last,
    TotalsGroupBy,
    to_invoice_list,
    to_paging,
    to_record_list,
    to_totals,
)
from gateway.schema.context import Info
from gateway.schema.details import LINKED_DETAILS_DESCRIPTION, Details
from gateway.schema.fields import (
    CALL_COST,
    MAY_CALL_PROVIDER,
    Cost,
    MaybeAwaitable,
    follow_link,
    then,
)
from gateway.schema.source import Source
from gateway.schema.values import WARNINGS_DESCRIPTION, DataWarning

if TYPE_CHECKING:
    from gateway.schema.batching import BatchLoader
    from gateway.schema.connections import (
        Connection,
        CorrectionConnection,
        InvoiceConnection,
        OrderConnection,
        TransactionConnection,
    )
    from gateway.schema.reports import Totals

A = TypeVar("A")
C = TypeVar("C", bound="InvoiceConnection | Connection[Any]")

_CONNECTIONS = lazy("gateway.schema.connections")
LazyInvoiceConnection = Annotated["InvoiceConnection", _CONNECTIONS]
LazyTransactionConnection = Annotated["TransactionConnection", _CONNECTIONS]
LazyOrderConnection = Annotated["OrderConnection", _CONNECTIONS]
LazyCorrectionConnection = Annotated["CorrectionConnection", _CONNECTIONS]
LazyTotals = Annotated["Totals", lazy("gateway.schema.reports")]

# A count or a sum under a customer reads only that customer's rows.
_PAGE_OF_INVOICES = Cost(each=CALL_COST, sized_by=("last", "first"), total_count=10)
_PAGE_OF_RECORDS = Cost(each=1, sized_by=("last", "first"), total_count=10)
_TOTALS = Cost(each=50)

_OWN_FIELDS = frozenset({"name", "email", "phone", "createdAt", "details", "warnings"})
"""The other fields need only the customer's id, which their invoice has."""


@strawberry.type(
    description="The account that an invoice was issued to. Its lists and totals are null "
    "if it has no `nativeId`."
)
class Customer:
    record: strawberry.Private[records.Customer]

    INVOICE_NEEDS: ClassVar[Needs] = Needs(frozenset({Part.CUSTOMER_ID, Part.CUSTOMER}))
    """An invoice must hold this for `of`."""

    @staticmethod
    def of(info: Info, invoice: records.Invoice) -> "MaybeAwaitable[Customer | None]":
        """Returns an invoice's customer, whose record is read only if some of it is selected."""
        customer, native_id = invoice.customer, invoice.customer_id
        if not isinstance(customer, records.Link):
            return None if customer is None else Customer(record=customer)
        selected = info.context.lookahead.field_names(info.field_nodes, with_deferred=False)
        if selected.isdisjoint(_OWN_FIELDS):
            return Customer(record=records.Customer.behind(customer, native_id))
        missing = records.Customer(invoice.source, native_id)
        return then(
            follow_link(info, invoice.customer), lambda found: Customer(record=found or missing)
        )

    @strawberry.field(
        description="Opaque and unique across sources. Null when the account no longer exists."
    )
    def id(self) -> strawberry.ID | None:
        global_id = self.record.id
        return None if global_id is None else strawberry.ID(global_id)

    @strawberry.field(description="The provider's id, which is what a customer's token names.")
    def native_id(self) -> str | None:
        return self.record.native_id

    @strawberry.field(description="The account at which they are a customer.")
    def source(self, info: Info) -> Source:
        return Source(record=info.context.viewer.source_of(self.record))

    @strawberry.field(description="The person's or the company's name.")
    def name(self, info: Info) -> MaybeAwaitable[str | None]:
        return follow_link(info, self.record.name)

    @strawberry.field(description="The account's email address.")
    def email(self, info: Info) -> MaybeAwaitable[str | None]:
        return follow_link(info, self.record.email)

    @strawberry.field(description="The phone number, as it was entered.")
    def phone(self, info: Info) -> MaybeAwaitable[str | None]:
        return follow_link(info, self.record.phone)

    @strawberry.field(description="When the account was made.")
    def created_at(self, info: Info) -> MaybeAwaitable[datetime | None]:
        return follow_link(info, self.record.created_at)

    @strawberry.field(description=LINKED_DETAILS_DESCRIPTION, metadata=MAY_CALL_PROVIDER)
    def details(self, info: Info) -> MaybeAwaitable[Details | None]:
        return then(follow_link(info, self.record.details), Details.from_record)

    @strawberry.field(description=WARNINGS_DESCRIPTION, metadata=MAY_CALL_PROVIDER)
    def warnings(self, info: Info) -> MaybeAwaitable[list[DataWarning] | None]:
        return then(follow_link(info, self.record.warnings), DataWarning.from_records)

    @strawberry.field(
        description="Needs the mirror. The other customers with this email address whom the caller "
        "may see, at any source, and at most 100.",
        metadata=Cost(each=1, fan_out=10),
    )
    async def linked_customers(self, info: Info) -> "list[Customer] | None":
        if (key := self.record.key) is None:
            return None
        linked = await info.context.loaders.linked_customers_by_customer.load(None, key)
        info.context.report_source_errors(info, linked)
        return [Customer(record=record) for record in linked.customers]

    @strawberry.field(description="As `Query.totals`, for this customer.", metadata=_TOTALS)
    async def totals(
        self,
        info: Info,
        filter: inputs.FilterArgument = UNSET,
        group_by: TotalsGroupBy = [],  # noqa: B006
    ) -> LazyTotals | None:
        if (key := self.record.key) is None:
            return None
        totals = await info.context.loaders.totals_by_customer.load(
            to_totals(info, filter, group_by), key
        )
        info.context.report_source_errors(info, totals.report)
        return totals

    @strawberry.field(
        description="As `Query.invoices`, for this customer.", metadata=_PAGE_OF_INVOICES
    )
    async def invoices(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.FilterArgument = UNSET,
        order_by: inputs.OrderArgument = UNSET,
    ) -> LazyInvoiceConnection | None:
        arguments = to_invoice_list(
            info, to_paging(info, first, after, last, before), filter, order_by
        )
        return await self._load_page(info, info.context.loaders.invoices_by_customer, arguments)

    @strawberry.field(
        description="Needs the mirror. As `Query.transactions`, for this customer.",
        metadata=_PAGE_OF_RECORDS,
    )
    async def transactions(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.TransactionFilterArgument = UNSET,
    ) -> LazyTransactionConnection | None:
        arguments = to_record_list(to_paging(info, first, after, last, before), filter)
        return await self._load_page(info, info.context.loaders.transactions_by_customer, arguments)

    @strawberry.field(
        description="Needs the mirror. As `Query.orders`, for this customer.",
        metadata=_PAGE_OF_RECORDS,
    )
    async def orders(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.OrderFilterArgument = UNSET,
    ) -> LazyOrderConnection | None:
        arguments = to_record_list(to_paging(info, first, after, last, before), filter)
        return await self._load_page(info, info.context.loaders.orders_by_customer, arguments)

    @strawberry.field(
        description="Needs the mirror. As `Query.corrections`, for this customer.",
        metadata=_PAGE_OF_RECORDS,
    )
    async def corrections(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.CorrectionFilterArgument = UNSET,
    ) -> LazyCorrectionConnection | None:
        arguments = to_record_list(to_paging(info, first, after, last, before), filter)
        return await self._load_page(info, info.context.loaders.corrections_by_customer, arguments)

    async def _load_page(
        self, info: Info, loader: "BatchLoader[A, CustomerKey, C]", arguments: A
    ) -> C | None:
        if (key := self.record.key) is None:
            return None
        connection = await loader.load(arguments, key)
        info.context.report_source_errors(info, connection.page)
        return connection
