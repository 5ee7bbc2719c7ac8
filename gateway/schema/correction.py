"""Defines the Correction type."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import strawberry

from gateway.model import records
from gateway.model.enums import CorrectionKind
from gateway.schema.context import Info
from gateway.schema.details import Details
from gateway.schema.fields import MAY_CALL_PROVIDER, MaybeAwaitable
from gateway.schema.money import Money
from gateway.schema.values import WARNINGS_DESCRIPTION, DataWarning

if TYPE_CHECKING:
    from gateway.schema.invoice import Invoice

LazyInvoice = Annotated["Invoice", strawberry.lazy("gateway.schema.invoice")]


@strawberry.type(description="A correcting invoice, a credit note or a refund.")
class Correction:
    record: strawberry.Private[records.Correction]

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

    @strawberry.field(description="When it was issued.")
    def issued_at(self) -> datetime | None:
        return self.record.issued_at

    @strawberry.field(description="For a correcting invoice: the corrected gross amount.")
    def corrected_amount(self) -> Money | None:
        return Money.from_record(self.record.corrected_amount)

    @strawberry.field(description="What a credit note or refund gives back; positive.")
    def credited_amount(self) -> Money | None:
        return Money.from_record(self.record.credited_amount)

    @strawberry.field(description="Why it was made, in the provider's or the merchant's words.")
    def reason(self) -> str | None:
        return self.record.reason

    @strawberry.field(
        description="The correction as a whole document, where the provider keeps it as an "
        "invoice.",
        metadata=MAY_CALL_PROVIDER,
    )
    def document(self, info: Info) -> MaybeAwaitable[LazyInvoice | None]:
        if self.record.document_id is None:
            return None
        key = (self.record.source, self.record.document_id)
        needs = info.context.lookahead.invoice_needs(info.field_nodes)
        return info.context.loaders.invoice_by_key.load(key, needs)

    @strawberry.field(description="What only this provider says about it.")
    def details(self) -> Details | None:
        return Details.from_record(self.record.details)

    @strawberry.field(description=WARNINGS_DESCRIPTION)
    def warnings(self) -> list[DataWarning] | None:
        return DataWarning.from_records(self.record.warnings)
