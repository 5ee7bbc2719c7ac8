"""The parts of an invoice that have no identity of their own."""

from datetime import datetime
from decimal import Decimal

from gateway.model.enums import KsefStatus, WarningCode
from gateway.schema.types.details import LineItemDetails
from gateway.schema.types.fields import described, linked, plain
from gateway.schema.types.money import Money


@described
class Period:
    """A stretch of time that is billed."""

    start: datetime | None = plain("When it begins.")
    end: datetime | None = plain("When it ends, as the provider gives it.")


@described
class LineItem:
    """One line of an invoice. It has no `id`: client caches would merge different invoices'."""

    native_id: str | None = plain("The provider's id for the line.")
    description: str | None = plain("What was sold.")
    sku: str | None = plain("The product's stock-keeping unit.")
    quantity: Decimal | None = plain("How many units. It may be a fraction.")
    unit: str | None = plain("What one unit is, such as 1K tokens.")
    unit_price: Money | None = plain("The price of one unit, where the provider states it.")
    net_amount: Money | None = plain("The line before tax.")
    tax_amount: Money | None = plain("The tax on the line.")
    gross_amount: Money | None = plain("The line with tax.")
    tax_rate: Decimal | None = linked(
        "tax_rate", "Percent, without trailing zeros: 23, 8.1.", cost=0
    )
    is_reverse_charge: bool | None = plain("Whether the buyer accounts for the tax.")
    is_tax_exempt: bool | None = plain("Whether the line is exempt from tax.")
    details: LineItemDetails | None = plain("What only this provider says about the line.")


@described
class Address:
    """A postal address."""

    line1: str | None = plain("The street and number.")
    line2: str | None = plain("The flat, floor or the like.")
    city: str | None = plain("The town or city.")
    postal_code: str | None = plain("The postal or ZIP code.")
    state: str | None = plain("The state, province or region.")
    country: str | None = plain(
        "ISO 3166-1 alpha-2, upper case, also where the provider sends three letters."
    )


@described
class BillingDetails:
    """Whom an invoice is addressed to."""

    name: str | None = plain("The name on the invoice.")
    company: str | None = plain("The company, where the provider keeps it apart from the name.")
    email: str | None = plain("The email address for billing.")
    phone: str | None = plain("The phone number, as it was entered.")
    tax_id: str | None = plain("The VAT number or other tax id.")
    address: Address | None = plain("The postal address for billing.")


@described
class Ksef:
    """The invoice's standing with KSeF, Poland's national e-invoicing system."""

    number: str | None = plain("The number that KSeF gave it.")
    is_number_valid: bool | None = plain(
        "Whether the number has the right format and checksum. Null if there is no number, or a "
        "36-character legacy one."
    )
    status: KsefStatus | None = plain("How far the delivery has come.")
    error: str | None = plain("Why KSeF did not accept it.")


@described
class Pdf:
    """A link to the gateway, which streams the provider's PDF.

    It needs no Authorization header and lasts at least an hour.
    """

    url: str = plain("Whoever has this address can download the file.")
    inline_url: str = plain(
        "The same file, for showing in a browser or a web view rather than saving."
    )
    expires_at: datetime = plain("When the address stops working.")


@described
class DataWarning:
    """Something that looked wrong in a provider's data."""

    code: WarningCode = plain("What kind of thing it was.")
    message: str = plain("Which field or figures it concerns.")
