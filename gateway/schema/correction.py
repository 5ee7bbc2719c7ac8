"""Defines the Correction type."""

import datetime
from typing import TYPE_CHECKING, Annotated, Self

import strawberry

from gateway.model import records
from gateway.model.enums import CorrectionKind
from gateway.model.records import Needs, Part
from gateway.schema.context import Info
from gateway.schema.customer import Customer
from gateway.schema.details import Details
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


@strawberry.type(description="A correcting invoice, a credit note or a refund.")
class Correction(Node):
    record: strawberry.Private[records.Correction]
    is_mirrored: strawberry.Private[bool]

    @classmethod
    def from_list(cls, listed: RecordWithInvoice[records.Correction]) -> Self:
        return cls(record=listed.record, is_mirrored=True)

    def _load_invoice(
        self, info: Info, native_id: str | None, needs: Needs | None = None
    ) -> "MaybeAwaitable[Invoice | None]":
        if not native_id:
            return None
        key = (self.record.source, native_id)
        needs = needs or info.context.lookahead.invoice_needs(info.field_nodes)
        return info.context.loaders.related_invoice(key, needs, prefers_mirror=self.is_mirrored)

    @strawberry.field(description="Opaque and unique across sources.")
    def id(self) -> strawberry.ID:
        return strawberry.ID(self.record.id)

    @strawberry.field(description="The provider's id for it.")
    def native_id(self) -> str | None:
        return self.record.native_id

    @strawberry.field(description="Whether it is a correcting invoice, a credit note or a refund.")
    def kind(self) -> CorrectionKind:
        return self.record.kind

    @strawberry.field(description="The number on the document.")
    def number(self) -> str | None:
        return self.record.number

    @strawberry.field(
        description="The invoice that it corrects, if it names one.", metadata=BACK_TO_INVOICE
    )
    def invoice(self, info: Info) -> MaybeAwaitable[LazyInvoice | None]:
        if self.record.invoice_id:
            return self._load_invoice(info, self.record.invoice_id)
        needs = Needs(frozenset({Part.CORRECTION_OF}))
        return then(
            self._load_invoice(info, self.record.document_id, needs),
            lambda document: self._load_invoice(
                info, document.record.correction_of if document else None
            ),
        )

    @strawberry.field(description="Whom it was issued to.", metadata=MAY_CALL_PROVIDER)
    def customer(self, info: Info) -> MaybeAwaitable[Customer | None]:
        record = self.record

        def customer(invoice: "Invoice | None") -> MaybeAwaitable[Customer | None]:
            if invoice and record.customer_id in (None, invoice.record.customer_id):
                return Customer.of(info, invoice.record)
            if not record.customer_id:
                return None
            return info.context.loaders.customer_by_key.load(
                None, (record.source, record.customer_id)
            )

        native_id = record.document_id or record.invoice_id
        return then(self._load_invoice(info, native_id, Customer.INVOICE_NEEDS), customer)

    @strawberry.field(
        description="The day of issue in the source's time zone, also where no time is given."
    )
    def date(self, info: Info) -> datetime.date | None:
        return self.record.day_in(info.context.viewer.timezone(self.record.source))

    @strawberry.field(description="When it was issued.")
    def issued_at(self) -> datetime.datetime | None:
        return self.record.issued_at

    @strawberry.field(description="For a correcting invoice: the corrected gross amount.")
    def corrected_amount(self) -> Money | None:
        return Money.from_record(self.record.corrected_amount)

    @strawberry.field(description="What a credit note or refund gives back; positive.")
    def credited_amount(self) -> Money | None:
        return Money.from_record(self.record.credited_amount)

    @strawberry.field(
        description="What it credits before tax; positive. Null unless the provider says."
    )
    def net_amount(self) -> Money | None:
        return Money.from_record(self.record.net_amount)

    @strawberry.field(
        description="The tax in what it credits; positive. Null unless the provider says."
    )
    def tax_amount(self) -> Money | None:
        return Money.from_record(self.record.tax_amount)

    @strawberry.field(description="Why it was made, in the provider's or the merchant's words.")
    def reason(self) -> str | None:
        return self.record.reason

    @strawberry.field(
        description="The correction as a whole document, where the provider keeps it as an "
        "invoice.",
        metadata=MAY_CALL_PROVIDER,
    )
    def document(self, info: Info) -> MaybeAwaitable[LazyInvoice | None]:
        return self._load_invoice(info, self.record.document_id)

    @strawberry.field(description="What only this provider says about it.")
    def details(self, info: Info) -> MaybeAwaitable[Details | None]:
        return then(follow_link(info, self.record.details), Details.from_record)

    @strawberry.field(description=WARNINGS_DESCRIPTION)
    def warnings(self, info: Info) -> MaybeAwaitable[list[DataWarning] | None]:
        return then(follow_link(info, self.record.warnings), DataWarning.from_records)
