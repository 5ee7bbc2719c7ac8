"""Defines the Transaction type."""

from datetime import datetime

import strawberry

from gateway.model import records
from gateway.model.enums import TransactionStatus
from gateway.schema.context import Info
from gateway.schema.details import LINKED_DETAILS_DESCRIPTION, Details
from gateway.schema.fields import MAY_CALL_PROVIDER, MaybeAwaitable, follow_link, then
from gateway.schema.money import Money
from gateway.schema.values import WARNINGS_DESCRIPTION, DataWarning


@strawberry.type(description="A payment toward an invoice.")
class Transaction:
    record: strawberry.Private[records.Transaction]

    @strawberry.field(
        description="Unique for the pair of invoice and payment, since one payment can cover "
        "several invoices."
    )
    def id(self) -> strawberry.ID:
        return strawberry.ID(self.record.id)

    @strawberry.field(description="The provider's id for the payment.")
    def native_id(self) -> str | None:
        return self.record.native_id

    @strawberry.field(description="This invoice's share.")
    def amount(self) -> Money:
        return Money(self.record.amount)

    @strawberry.field(description="Whether the money arrived.")
    def status(self) -> TransactionStatus:
        return self.record.status

    @strawberry.field(description="When it was paid.")
    def paid_at(self) -> datetime | None:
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
