"""Defines the LineItem type."""

from decimal import Decimal

import strawberry

from gateway.model import records
from gateway.model.ids import global_id
from gateway.schema.context import Info
from gateway.schema.details import Details
from gateway.schema.fields import MaybeAwaitable, follow_link, then
from gateway.schema.money import Money


@strawberry.type(description="One line of an invoice.")
class LineItem:
    record: strawberry.Private[records.LineItem]
    invoice: strawberry.Private[records.Invoice]
    position: strawberry.Private[int]

    def __init__(self, record: records.LineItem, invoice: records.Invoice, position: int) -> None:
        self.record = record
        self.invoice = invoice
        self.position = position

    @strawberry.field(
        description="Unique across invoices and sources, for clients' caches. `node` does not "
        "take it."
    )
    def id(self) -> strawberry.ID:
        own = (str(self.position), self.record.native_id or "")
        return strawberry.ID(global_id("LineItem", *self.invoice.key, *own))

    @strawberry.field(description="The provider's id for the line.")
    def native_id(self) -> str | None:
        return self.record.native_id

    @strawberry.field(description="What was sold.")
    def description(self) -> str | None:
        return self.record.description

    @strawberry.field(description="The product's stock-keeping unit.")
    def sku(self) -> str | None:
        return self.record.sku

    @strawberry.field(description="How many units. It may be a fraction.")
    def quantity(self) -> Decimal | None:
        return self.record.quantity

    @strawberry.field(description="What one unit is, such as 1K tokens.")
    def unit(self) -> str | None:
        return self.record.unit

    @strawberry.field(description="The price of one unit, where the provider states it.")
    def unit_price(self) -> Money | None:
        return Money.from_record(self.record.unit_price)

    @strawberry.field(description="The line before tax.")
    def net_amount(self) -> Money | None:
        return Money.from_record(self.record.net_amount)

    @strawberry.field(description="The tax on the line.")
    def tax_amount(self) -> Money | None:
        return Money.from_record(self.record.tax_amount)

    @strawberry.field(description="The line with tax.")
    def gross_amount(self) -> Money | None:
        return Money.from_record(self.record.gross_amount)

    @strawberry.field(description="Percent, without trailing zeros: 23, 8.1.")
    def tax_rate(self, info: Info) -> MaybeAwaitable[Decimal | None]:
        return follow_link(info, self.record.tax_rate)

    @strawberry.field(description="Whether the buyer accounts for the tax.")
    def is_reverse_charge(self) -> bool | None:
        return self.record.is_reverse_charge

    @strawberry.field(description="Whether the line is exempt from tax.")
    def is_tax_exempt(self) -> bool | None:
        return self.record.is_tax_exempt

    @strawberry.field(description="What only this provider says about the line.")
    def details(self, info: Info) -> MaybeAwaitable[Details | None]:
        return then(follow_link(info, self.record.details), Details.from_record)
