"""Defines the Customer type."""

from datetime import datetime

import strawberry

from gateway.model import records
from gateway.schema.context import Info
from gateway.schema.details import LINKED_DETAILS_DESCRIPTION, Details
from gateway.schema.fields import MAY_CALL_PROVIDER, MaybeAwaitable, follow_link, then
from gateway.schema.values import WARNINGS_DESCRIPTION, DataWarning


@strawberry.type(description="The account that an invoice was issued to.")
class Customer:
    record: strawberry.Private[records.Customer]

    @strawberry.field(
        description="Opaque and unique across sources. Null when the account no longer exists."
    )
    def id(self) -> strawberry.ID | None:
        global_id = self.record.id
        return None if global_id is None else strawberry.ID(global_id)

    @strawberry.field(description="The provider's id, which is what a customer's token names.")
    def native_id(self) -> str | None:
        return self.record.native_id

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
