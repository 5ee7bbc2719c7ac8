"""Defines the Movement type."""

import datetime
from typing import TYPE_CHECKING, Annotated, Self

import strawberry

from gateway.model.ledger import ListedMovement
from gateway.model.movements import MovementKind
from gateway.model.records import Needs
from gateway.schema.context import Info
from gateway.schema.correction import Correction
from gateway.schema.customer import Customer
from gateway.schema.fields import BACK_TO_INVOICE, MAY_CALL_PROVIDER, MaybeAwaitable, then
from gateway.schema.money import Money
from gateway.schema.transaction import Transaction
from gateway.sources.list_requests import RecordWithInvoice

if TYPE_CHECKING:
    from gateway.schema.invoice import Invoice

LazyInvoice = Annotated["Invoice", strawberry.lazy("gateway.schema.invoice")]


@strawberry.type(description="Something that happened to an invoice, and what it did to the debt.")
class Movement:
    record: strawberry.Private[ListedMovement]
    is_mirrored: strawberry.Private[bool]

    @classmethod
    def from_list(cls, listed: RecordWithInvoice[ListedMovement]) -> Self:
        return cls(record=listed.record, is_mirrored=True)

    def _load_invoice(self, info: Info, needs: Needs) -> "MaybeAwaitable[Invoice | None]":
        if not self.record.invoice_id:
            return None
        key = (self.record.source, self.record.invoice_id)
        return info.context.loaders.related_invoice(key, needs, prefers_mirror=self.is_mirrored)

    @strawberry.field(description="Opaque, unique and stable. `node` does not take it.")
    def id(self) -> strawberry.ID:
        return strawberry.ID(self.record.id)

    @strawberry.field(description="What happened.")
    def kind(self) -> MovementKind:
        return self.record.entry.kind

    @strawberry.field(
        description="Never before the invoice's issue date. Null if the provider does not say."
    )
    def date(self) -> datetime.date | None:
        return self.record.entry.day

    @strawberry.field(
        description="All of it, or null if that is unknown. Positive, except for a negative "
        "invoice, an adjustment or the reversal of a write-off."
    )
    def amount(self) -> Money | None:
        return Money.from_record(self.record.entry.amount)

    @strawberry.field(
        description="What it did to the invoice's amount due: negative lowers it, and zero leaves "
        "it. Null if that is undecided."
    )
    def balance_change(self) -> Money | None:
        return Money.from_record(self.record.entry.balance_change)

    @strawberry.field(
        description="The invoice that it happened to. Null for a credit that names none.",
        metadata=BACK_TO_INVOICE,
    )
    def invoice(self, info: Info) -> MaybeAwaitable[LazyInvoice | None]:
        return self._load_invoice(info, info.context.lookahead.invoice_needs(info.field_nodes))

    @strawberry.field(
        description="The customer on whose statement it is.", metadata=MAY_CALL_PROVIDER
    )
    def customer(self, info: Info) -> MaybeAwaitable[Customer | None]:
        source, invoice_id, customer_id, _ = self.record
        if customer_id and not invoice_id:
            return info.context.loaders.customer_by_key.load(None, (source, customer_id))
        loaded = self._load_invoice(info, Customer.INVOICE_NEEDS)
        return then(loaded, lambda one: Customer.of(info, one.record) if one else None)

    @strawberry.field(description="The payment that it is, or that it gives back.")
    def transaction(self) -> Transaction | None:
        record = self.record.entry.transaction
        return Transaction(record=record, is_mirrored=self.is_mirrored) if record else None

    @strawberry.field(description="The correction that it is, or the credit note that it settles.")
    def correction(self) -> Correction | None:
        record = self.record.entry.correction
        return Correction(record=record, is_mirrored=self.is_mirrored) if record else None
