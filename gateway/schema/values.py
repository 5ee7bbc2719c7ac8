"""Defines the small value types that invoices and their related records hold."""

from collections.abc import Iterable
from datetime import datetime
from typing import Self

import strawberry

from gateway.model import records
from gateway.model.enums import KsefStatus, WarningCode

WARNINGS_DESCRIPTION = (
    "What looked wrong in the further call behind this record. For what the invoice embeds, see "
    "`Invoice.warnings`."
)


@strawberry.type(description="A stretch of time that is billed.")
class Period:
    start: datetime | None = strawberry.field(description="When it begins.")
    end: datetime | None = strawberry.field(description="When it ends, as the provider gives it.")


@strawberry.type(description="A postal address.")
class Address:
    line1: str | None = strawberry.field(description="The street and number.")
    line2: str | None = strawberry.field(description="The flat, floor or the like.")
    city: str | None = strawberry.field(description="The town or city.")
    postal_code: str | None = strawberry.field(description="The postal or ZIP code.")
    state: str | None = strawberry.field(description="The state, province or region.")
    country: str | None = strawberry.field(
        description="ISO 3166-1 alpha-2, upper case, also where the provider sends three letters."
    )

    @classmethod
    def from_record(cls, record: records.Address | None) -> Self | None:
        if record is None:
            return None
        return cls(
            line1=record.line1,
            line2=record.line2,
            city=record.city,
            postal_code=record.postal_code,
            state=record.state,
            country=record.country,
        )


@strawberry.type(description="Whom an invoice is addressed to, or who issued it.")
class BillingDetails:
    name: str | None = strawberry.field(description="The name on the invoice.")
    company: str | None = strawberry.field(
        description="The company, where the provider keeps it apart from the name."
    )
    email: str | None = strawberry.field(description="The email address for billing.")
    phone: str | None = strawberry.field(description="The phone number, as it was entered.")
    tax_id: str | None = strawberry.field(description="The VAT number or other tax id.")
    address: Address | None = strawberry.field(description="The postal address for billing.")

    @classmethod
    def from_record(cls, record: records.BillingDetails | None) -> Self | None:
        if record is None:
            return None
        return cls(
            name=record.name,
            company=record.company,
            email=record.email,
            phone=record.phone,
            tax_id=record.tax_id,
            address=Address.from_record(record.address),
        )


@strawberry.type(
    description="The invoice's standing with KSeF, Poland's national e-invoicing system."
)
class Ksef:
    number: str | None = strawberry.field(description="The number that KSeF gave it.")
    is_number_valid: bool | None = strawberry.field(
        description="Whether the number has the right format and checksum. Null if there is no "
        "number, or a 36-character legacy one."
    )
    status: KsefStatus | None = strawberry.field(description="How far the delivery has come.")
    error: str | None = strawberry.field(description="Why KSeF did not accept it.")


@strawberry.type(
    description="A link to the gateway, which streams the provider's PDF.\n\n"
    "It needs no Authorization header and lasts at least an hour."
)
class Pdf:
    url: str = strawberry.field(description="Whoever has this address can download the file.")
    inline_url: str = strawberry.field(
        description="The same file, for showing in a browser or a web view rather than saving."
    )
    expires_at: datetime = strawberry.field(description="When the address stops working.")


@strawberry.type(
    description="A link that needs no Authorization header. An export's holds the caller's rights "
    "and lasts 10 minutes, and an original file's lasts at least an hour."
)
class Download:
    url: str = strawberry.field(description="The file is made or read when this is fetched.")
    expires_at: datetime = strawberry.field(description="Until when the download may begin.")


@strawberry.type(description="Something that looked wrong in a provider's data.")
class DataWarning:
    code: WarningCode = strawberry.field(description="What kind of thing it was.")
    message: str = strawberry.field(description="Which field or figures it concerns.")

    @classmethod
    def from_records(cls, warnings: Iterable[records.DataWarning] | None) -> list[Self] | None:
        return None if warnings is None else [cls(code=w.code, message=w.message) for w in warnings]
