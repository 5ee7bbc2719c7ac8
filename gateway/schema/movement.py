"""Defines the Movement type."""

import datetime
from typing import TYPE_CHECKING, Annotated

import strawberry

from gateway.model.ids import global_id
from gateway.model.ledger import LEDGER_PARTS, LedgerEntry
from gateway.model.movements import MovementKind
from gateway.model.records import InvoiceKey, Needs
from gateway.schema.context import Info
from gateway.schema.correction import Correction
from gateway.schema.customer import Customer
from gateway.schema.fields import BACK_TO_INVOICE, MAY_CALL_PROVIDER, MaybeAwaitable, then
from gateway.schema.money import Money
from gateway.schema.transaction import Transaction

if TYPE_CHECKING:
    from gateway.schema.invoice import Invoice

LazyInvoice = Annotated["Invoice", strawberry.lazy("gateway.schema.invoice")]


@strawberry.type(description="Something that happened to an invoice, and what it did to the debt.")
class Movement:
    invoice_key: strawberry.Private[InvoiceKey]
    entry: strawberry.Private[LedgerEntry]
    is_mirrored: strawberry.Private[bool] = True
    has_records: strawberry.Private[bool] = False
    """Unless this is set, the entry's transaction and correction are found through its invoice."""

    def _load_invoice(self, info: Info, needs: Needs) -> "MaybeAwaitable[Invoice | None]":
        loaders = info.context.loaders
        return loaders.related_invoice(self.invoice_key, needs, prefers_mirror=self.is_mirrored)

    def _entry_with_records(self, info: Info) -> MaybeAwaitable[LedgerEntry]:
        def same(movements: list[Movement] | None) -> LedgerEntry:
            entries = (movement.entry for movement in movements or ())
            return next((entry for entry in entries if entry.key == self.entry.key), self.entry)

        if self.has_records:
            return self.entry
        loaded = self._load_invoice(info, Needs(LEDGER_PARTS))
        return then(then(loaded, lambda one: one.load_movements(info) if one else None), same)

    @strawberry.field(description="Opaque, unique and stable. `node` does not take it.")
    def id(self) -> strawberry.ID:
        return strawberry.ID(global_id("Movement", *self.invoice_key, self.entry.key))

    @strawberry.field(description="What happened.")
    def kind(self) -> MovementKind:
        return self.entry.kind

    @strawberry.field(
        description="Never before the invoice's issue date. Null if the provider does not say."
    )
    def date(self) -> datetime.date | None:
        return self.entry.day

    @strawberry.field(
        description="All of it, or null if that is unknown. Positive, except for a negative "
        "invoice, an adjustment or the reversal of a write-off."
    )
    def amount(self) -> Money | None:
        return Money.from_record(self.entry.amount)

    @strawberry.field(
        description="What it did to the invoice's amount due: negative lowers it, and zero leaves "
        "it. Null if that is undecided."
    )
    def balance_change(self) -> Money | None:
        return Money.from_record(self.entry.balance_change)

    @strawberry.field(description="The invoice that it happened to.", metadata=BACK_TO_INVOICE)
    def invoice(self, info: Info) -> MaybeAwaitable[LazyInvoice | None]:
        return self._load_invoice(info, info.context.lookahead.invoice_needs(info.field_nodes))

    @strawberry.field(description="The invoice's customer.", metadata=MAY_CALL_PROVIDER)
    def customer(self, info: Info) -> MaybeAwaitable[Customer | None]:
        loaded = self._load_invoice(info, Customer.INVOICE_NEEDS)
        return then(loaded, lambda one: Customer.of(info, one.record) if one else None)

    @strawberry.field(description="The payment that it is, or that it gives back.")
    def transaction(self, info: Info) -> MaybeAwaitable[Transaction | None]:
        def transaction(entry: LedgerEntry) -> Transaction | None:
            record = entry.transaction
            return Transaction(record=record, is_mirrored=self.is_mirrored) if record else None

        return then(self._entry_with_records(info), transaction)

    @strawberry.field(description="The correction that it is, or the credit note that it settles.")
    def correction(self, info: Info) -> MaybeAwaitable[Correction | None]:
        def correction(entry: LedgerEntry) -> Correction | None:
            record = entry.correction
            return Correction(record=record, is_mirrored=self.is_mirrored) if record else None

        return then(self._entry_with_records(info), correction)
