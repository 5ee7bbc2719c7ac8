"""Defines the Transaction type."""

import datetime
from typing import TYPE_CHECKING, Annotated, Self

import strawberry

from gateway.model import records
from gateway.model.enums import TransactionStatus
from gateway.schema.context import Info
from gateway.schema.details import LINKED_DETAILS_DESCRIPTION, Details
from gateway.schema.fields import (
    BACK_TO_INVOICE,
    MAY_CALL_PROVIDER,
    MaybeAwaitable,
    follow_link,
    then,
)
from gateway.schema.money import Money
from gateway.schema.node import Node
from gateway.schema.values import WARNINGS_DESCRIPTION, DataWarning
from gateway.sources.list_requests import RecordWithInvoice

if TYPE_CHECKING:
    from gateway.schema.invoice import Invoice

LazyInvoice = Annotated["Invoice", strawberry.lazy("gateway.schema.invoice")]


@strawberry.type(description="A payment toward an invoice.")
class Transaction(Node):
    record: strawberry.Private[records.Transaction]
    is_mirrored: strawberry.Private[bool]

    @classmethod
    def from_list(cls, listed: RecordWithInvoice[records.Transaction]) -> Self:
        return cls(record=listed.record, is_mirrored=True)

    @strawberry.field(
        description="Unique for the pair of invoice and payment, since one payment can cover "
        "several invoices."
    )
    def id(self) -> strawberry.ID:
        return strawberry.ID(self.record.id)

    @strawberry.field(description="The provider's id for the payment.")
    def native_id(self) -> str | None:
        return self.record.native_id

    @strawberry.field(description="The invoice that it pays.", metadata=BACK_TO_INVOICE)
    def invoice(self, info: Info) -> MaybeAwaitable[LazyInvoice | None]:
        key = (self.record.source, self.record.invoice_id)
        needs = info.context.lookahead.invoice_needs(info.field_nodes)
        return info.context.loaders.related_invoice(key, needs, prefers_mirror=self.is_mirrored)

    @strawberry.field(description="This invoice's share.")
    def amount(self) -> Money:
        return Money(self.record.amount)

    @strawberry.field(description="Whether the money arrived.")
    def status(self) -> TransactionStatus:
        return self.record.status

    @strawberry.field(
        description="True for a row that gives money back, as at Hyfin. False for a payment, even "
        "one that was refunded later."
    )
    def is_refund(self) -> bool:
        return self.record.gives_money_back

    @strawberry.field(
        description="The day of payment in the source's time zone, also where no time is given."
    )
    def date(self, info: Info) -> datetime.date | None:
        return self.record.day_in(info.context.viewer.timezone(self.record.source))

    @strawberry.field(description="When it was paid.")
    def paid_at(self) -> datetime.datetime | None:
        return self.record.paid_at

    @strawberry.field(
        description="How it was paid, in the provider's own word.", metadata=MAY_CALL_PROVIDER
    )
    def method(self, info: Info) -> MaybeAwaitable[str | None]:
        return follow_link(info, self.record.method)

    @strawberry.field(description="The payment processor's own id.")
    def processor_reference(self) -> str | None:
        return self.record.processor_reference

    @strawberry.field(description=LINKED_DETAILS_DESCRIPTION, metadata=MAY_CALL_PROVIDER)
    def details(self, info: Info) -> MaybeAwaitable[Details | None]:
        return then(follow_link(info, self.record.details), Details.from_record)

    @strawberry.field(description=WARNINGS_DESCRIPTION, metadata=MAY_CALL_PROVIDER)
    def warnings(self, info: Info) -> MaybeAwaitable[list[DataWarning] | None]:
        return then(follow_link(info, self.record.warnings), DataWarning.from_records)
