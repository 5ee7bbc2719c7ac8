"""Defines the Order type and its shipment."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Self

import strawberry

from gateway.model import records
from gateway.model.enums import OrderStatus
from gateway.model.records import InvoiceKey
from gateway.schema.context import Info
from gateway.schema.customer import Customer
from gateway.schema.details import LINKED_DETAILS_DESCRIPTION, Details
from gateway.schema.fields import (
    CALL_COST,
    MAY_CALL_PROVIDER,
    Cost,
    MaybeAwaitable,
    follow_link,
    then,
)
from gateway.schema.money import Money
from gateway.schema.node import Node
from gateway.schema.values import WARNINGS_DESCRIPTION, Address, DataWarning
from gateway.sources.list_requests import RecordWithInvoice
from gateway.sources.source import Snapshot

if TYPE_CHECKING:
    from gateway.schema.invoice import Invoice

LazyInvoice = Annotated["Invoice", strawberry.lazy("gateway.schema.invoice")]


@strawberry.type(description="How an order's goods travel.")
class Shipment:
    method: str | None = strawberry.field(description="The shipping method's name.")
    tracking_number: str | None = strawberry.field(description="The carrier's tracking number.")
    is_shipped: bool | None = strawberry.field(description="Whether the goods have left.")
    address: Address | None = strawberry.field(description="Where they are going.")


@strawberry.type(description="The purchase behind an invoice.")
class Order(Node):
    record: strawberry.Private[records.Order]
    invoice_key: strawberry.Private[InvoiceKey]
    """The order was read from this invoice."""
    is_mirrored: strawberry.Private[bool]

    @classmethod
    def of(cls, record: records.Order, invoice: Snapshot) -> Self:
        return cls(record=record, invoice_key=invoice.value.key, is_mirrored=invoice.is_mirrored)

    @classmethod
    def from_list(cls, listed: RecordWithInvoice[records.Order]) -> Self:
        assert listed.invoice
        return cls.of(listed.record, listed.invoice)

    @strawberry.field(description="Opaque and unique across sources.")
    def id(self) -> strawberry.ID:
        return strawberry.ID(self.record.id)

    @strawberry.field(description="The provider's id for the order.")
    def native_id(self) -> str:
        return self.record.native_id

    @strawberry.field(
        description="Its invoices that the caller may see, newest first, and at most 100.",
        metadata=Cost(each=CALL_COST, fan_out=10),
    )
    async def invoices(self, info: Info) -> list[LazyInvoice] | None:
        arguments = info.context.lookahead.invoice_needs(info.field_nodes), self.is_mirrored
        return await info.context.loaders.invoices_by_order.load(arguments, self.record.key)

    @strawberry.field(description="Who placed it.", metadata=MAY_CALL_PROVIDER)
    def customer(self, info: Info) -> MaybeAwaitable[Customer | None]:
        loaders, needs = info.context.loaders, Customer.INVOICE_NEEDS
        invoice = loaders.related_invoice(self.invoice_key, needs, prefers_mirror=self.is_mirrored)
        return then(invoice, lambda found: Customer.of(info, found.record) if found else None)

    @strawberry.field(description="The main product that was bought.")
    def product_name(self) -> str | None:
        return self.record.product_name

    @strawberry.field(description="How far the order has come.")
    def status(self) -> OrderStatus | None:
        return self.record.status

    @strawberry.field(description="What the order came to.", metadata=MAY_CALL_PROVIDER)
    def total(self, info: Info) -> MaybeAwaitable[Money | None]:
        return then(follow_link(info, self.record.total), Money.from_record)

    @strawberry.field(description="When it was placed.", metadata=MAY_CALL_PROVIDER)
    def created_at(self, info: Info) -> MaybeAwaitable[datetime | None]:
        return follow_link(info, self.record.created_at)

    @strawberry.field(description="Null when nothing is shipped.")
    def shipment(self) -> Shipment | None:
        if (shipment := self.record.shipment) is None:
            return None
        return Shipment(
            method=shipment.method,
            tracking_number=shipment.tracking_number,
            is_shipped=shipment.is_shipped,
            address=Address.from_record(shipment.address),
        )

    @strawberry.field(description=LINKED_DETAILS_DESCRIPTION, metadata=MAY_CALL_PROVIDER)
    def details(self, info: Info) -> MaybeAwaitable[Details | None]:
        return then(follow_link(info, self.record.details), Details.from_record)

    @strawberry.field(description=WARNINGS_DESCRIPTION, metadata=MAY_CALL_PROVIDER)
    def warnings(self, info: Info) -> MaybeAwaitable[list[DataWarning] | None]:
        return then(follow_link(info, self.record.warnings), DataWarning.from_records)
