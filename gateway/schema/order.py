"""Defines the Order type and its shipment."""

from datetime import datetime

import strawberry

from gateway.model import records
from gateway.model.enums import OrderStatus
from gateway.schema.context import Info
from gateway.schema.details import LINKED_DETAILS_DESCRIPTION, Details
from gateway.schema.fields import MAY_CALL_PROVIDER, MaybeAwaitable, follow_link, then
from gateway.schema.money import Money
from gateway.schema.values import WARNINGS_DESCRIPTION, Address, DataWarning


@strawberry.type(description="How an order's goods travel.")
class Shipment:
    method: str | None = strawberry.field(description="The shipping method's name.")
    tracking_number: str | None = strawberry.field(description="The carrier's tracking number.")
    is_shipped: bool | None = strawberry.field(description="Whether the goods have left.")
    address: Address | None = strawberry.field(description="Where they are going.")


@strawberry.type(description="The purchase behind an invoice.")
class Order:
    record: strawberry.Private[records.Order]

    @strawberry.field(description="Opaque and unique across sources.")
    def id(self) -> strawberry.ID:
        return strawberry.ID(self.record.id)

    @strawberry.field(description="The provider's id for the order.")
    def native_id(self) -> str:
        return self.record.native_id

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
