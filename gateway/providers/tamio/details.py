from datetime import datetime
from typing import Annotated

from gateway.model.details import Details, Fact, Json, PublicFact
from gateway.model.money import Money
from gateway.providers.tamio.shared_details import TamioAmounts, TamioDiscount, TamioTaxes


class TamioTotals(TamioAmounts, frozen=True):
    """The figures of a Tamio invoice, as sent."""

    item_count: Annotated[int | None, PublicFact("How many units were sold.")]
    interest: Annotated[Money | None, PublicFact("The interest on an instalment plan.")]
    amount_due: Annotated[Money | None, PublicFact("What Tamio says is left to pay.")]
    refunded_total: Annotated[Money | None, PublicFact("What was given back.")]
    gateway_fees: Annotated[Money | None, Fact("What the payment gateway charged.")]
    affiliate_revenue: Annotated[Money | None, Fact("What the affiliate earned.")]


class TamioShipping(Details, frozen=True):
    """How the goods on a Tamio invoice travel."""

    has_shipping: Annotated[bool | None, PublicFact("Whether anything is shipped.")]
    method: Annotated[str | None, PublicFact("The shipping method.")]
    tracking: Annotated[str | None, PublicFact("The carrier's tracking number.")]
    shipped: Annotated[bool | None, PublicFact("Whether the goods have left.")]
    is_nshift_shipment: Annotated[bool | None, Fact("Whether nShift handles the shipment.")]
    nshift_shipment_prepared: Annotated[bool | None, Fact("Whether it is prepared at nShift.")]
    nshift_shipment_stored: Annotated[bool | None, Fact("Whether it is stored at nShift.")]


class TamioContact(Details, frozen=True):
    """A billing or shipping contact, as sent."""

    name: Annotated[str | None, PublicFact("The person's name.")]
    company: Annotated[str | None, PublicFact("The company's name.")]
    email: Annotated[str | None, PublicFact("The email address.")]
    phone: Annotated[str | None, PublicFact("The phone number.")]
    address: Annotated[str | None, PublicFact("The street address.")]
    postcode: Annotated[str | None, PublicFact("The postal code.")]
    city: Annotated[str | None, PublicFact("The town or city.")]
    state: Annotated[str | None, PublicFact("The state or province.")]
    country: Annotated[str | None, PublicFact("The country code, in either letter case.")]
    vat: Annotated[str | None, PublicFact("On a billing contact: the VAT number.")]
    ip: Annotated[
        str | None, Fact("On a billing contact: the IP address that the order came from.")
    ]


class TamioCustomerDetails(Details, frozen=True):
    """What only Tamio says about a customer, as of the invoice."""

    country: Annotated[
        str | None, PublicFact("The customer's country code, in either letter case.")
    ]
    stripe_customer_id: Annotated[str | None, Fact("The customer's id at Stripe.")]
    client_id: Annotated[str | None, Fact("The Tamio client that the customer belongs to.")]
    billing_information: Annotated[TamioContact | None, PublicFact("Who is billed.")]
    shipping_information: Annotated[TamioContact | None, PublicFact("Who receives the goods.")]


class TamioLicense(Details, frozen=True):
    """A licence key that was sold."""

    key: Annotated[str | None, PublicFact("The key itself.")]
    product_id: Annotated[str | None, PublicFact("The product that it unlocks.")]


class TamioMerchant(Details, frozen=True):
    """The seller, on invoices of Tamio's older format."""

    name: Annotated[str | None, PublicFact("The seller's name.")]
    email: Annotated[str | None, PublicFact("The seller's email address.")]
    telephone: Annotated[str | None, PublicFact("The seller's phone number.")]
    address: Annotated[str | None, PublicFact("The seller's street address.")]
    postcode: Annotated[str | None, PublicFact("The seller's postal code.")]
    city: Annotated[str | None, PublicFact("The seller's town or city.")]
    state: Annotated[str | None, PublicFact("The seller's state or province.")]
    country: Annotated[str | None, PublicFact("The seller's country code.")]
    vat: Annotated[str | None, PublicFact("The seller's VAT number.")]


class TamioDetails(Details, frozen=True):
    """What only Tamio says about an invoice."""

    object: Annotated[str | None, PublicFact("Tamio's name for this kind of record: `invoice`.")]
    type: Annotated[str | None, PublicFact("`checkout`, `custom`, `recurring` or `payout`.")]
    prefix: Annotated[str | None, PublicFact("The text before the sequence number.")]
    number: Annotated[str | None, PublicFact("The sequence number, without its prefix.")]
    locale: Annotated[str | None, PublicFact("The language of the invoice.")]
    paid: Annotated[bool | None, PublicFact("Tamio's own flag for a paid invoice.")]
    payment: Annotated[str | None, PublicFact("The way of paying, such as `stripe_creditcard`.")]
    processing_payment: Annotated[bool | None, PublicFact("Whether a payment is under way.")]
    payment_retried: Annotated[bool | None, PublicFact("Whether the payment was tried again.")]
    payment_charge_date: Annotated[
        datetime | None, PublicFact("When the payment is or was charged.")
    ]
    authorization_expiry: Annotated[
        datetime | None, PublicFact("When the payment's authorisation lapses.")
    ]
    three_d_secure_failure: Annotated[
        bool | None, PublicFact("Whether 3-D Secure failed.", "3d_secure_failure")
    ]
    late_failure: Annotated[
        bool | None, PublicFact("Whether the payment failed after it was first accepted.")
    ]
    transaction_id: Annotated[
        str | None, PublicFact("The checkout transaction behind the invoice.")
    ]
    subscription: Annotated[str | None, PublicFact("The subscription that it belongs to.")]
    has_subscriptions: Annotated[bool | None, PublicFact("Whether it sells a subscription.")]
    is_instalment: Annotated[bool | None, PublicFact("Whether it is paid in instalments.")]
    affiliate: Annotated[str | None, Fact("The affiliate who brought the sale.")]
    affiliate_program: Annotated[str | None, Fact("That affiliate's program.")]
    fortnox_submitted: Annotated[bool | None, Fact("Whether it was sent to Fortnox.")]
    has_notes: Annotated[bool | None, Fact("Whether staff left notes on it.")]
    merchant: Annotated[TamioMerchant | None, PublicFact("The seller.")]
    customer_information: Annotated[
        TamioCustomerDetails | None, PublicFact("The buyer's contacts.")
    ]
    shipping: Annotated[TamioShipping | None, PublicFact("How the goods travel.")]
    totals: Annotated[TamioTotals | None, PublicFact("The invoice's figures.")]
    taxes: Annotated[TamioTaxes | None, PublicFact("The taxes on the invoice.")]
    discounts: Annotated[
        tuple[TamioDiscount, ...] | None, PublicFact("The discounts on the invoice.")
    ]
    licenses: Annotated[
        tuple[TamioLicense, ...] | None, PublicFact("The licence keys that were sold.")
    ]
    consents: Annotated[Json | None, Fact("What the customer consented to, as sent.")]
    appendix: Annotated[Json | None, Fact("The invoice's appendix, as sent.")]
