from datetime import datetime
from decimal import Decimal
from typing import Annotated

from gateway.plugin import Details, Json, Money, PublicField, StaffField


class TamioTaxRate(Details, frozen=True):
    """One tax that Tamio applied."""

    id: Annotated[str | None, StaffField("The tax rate's id.")]
    label: Annotated[str | None, PublicField("Its name on the invoice.")]
    rate_percent: Annotated[Decimal | None, PublicField("The rate in percent.")]
    rate_amount: Annotated[
        Money | None, PublicField("The amount, for a tax that is not a percentage.")
    ]
    tax: Annotated[Money | None, PublicField("The tax that it came to.")]
    jurisdiction: Annotated[str | None, PublicField("Where the tax is owed.")]
    inclusive: Annotated[bool | None, PublicField("Whether prices already contain it.")]
    vat_tax: Annotated[bool | None, PublicField("Whether it is VAT.")]
    moss: Annotated[bool | None, PublicField("Whether it falls under the EU's MOSS scheme.")]
    applies_to: Annotated[
        tuple[str, ...] | None, PublicField("The names of the products that it applies to.")
    ]


class TamioTaxes(Details, frozen=True):
    """The taxes on a Tamio invoice or line."""

    tax_rates: Annotated[tuple[TamioTaxRate, ...] | None, PublicField("The taxes on products.")]
    shipping_tax_rates: Annotated[
        tuple[TamioTaxRate, ...] | None, PublicField("The taxes on shipping.")
    ]
    has_vat: Annotated[bool | None, PublicField("On an invoice: whether any of them is VAT.")]
    inclusive: Annotated[
        bool | None, PublicField("On a line: whether its price already contains tax.")
    ]
    eu_tax: Annotated[bool | None, PublicField("On a line: whether EU tax rules apply.")]


class TamioDiscount(Details, frozen=True):
    """A discount on a Tamio invoice or line."""

    id: Annotated[str | None, StaffField("The discount's id.")]
    code: Annotated[str | None, PublicField("The code that the customer entered.")]
    discount: Annotated[Money | None, PublicField("How much it took off.")]
    applies_to: Annotated[Json | None, PublicField("On a line: what it applies to, as sent.")]


class TamioAmounts(Details, frozen=True):
    """The figures that both kinds of totals have."""

    total: Annotated[Money | None, PublicField("The total, as this block gives it.")]
    subtotal: Annotated[Money | None, PublicField("The amount before tax.")]
    tax: Annotated[Money | None, PublicField("The tax.")]
    discount: Annotated[Money | None, PublicField("What discounts took off.")]
    item_total: Annotated[Money | None, PublicField("The products alone, before tax.")]
    item_total_with_tax: Annotated[Money | None, PublicField("The products alone, with tax.")]
    shipping: Annotated[Money | None, PublicField("The price of shipping.")]
    shipping_discount: Annotated[Money | None, PublicField("What discounts took off shipping.")]
    shipping_tax: Annotated[Money | None, PublicField("The tax on shipping.")]
    shipping_total: Annotated[Money | None, PublicField("Shipping with its tax.")]
    moss_taxable_amount: Annotated[
        Money | None, PublicField("What is taxed under the EU's MOSS scheme.")
    ]
    moss_tax_total: Annotated[Money | None, PublicField("The tax under MOSS.")]
    oss_taxable_amount: Annotated[
        Money | None, PublicField("What is taxed under the EU's OSS scheme.")
    ]
    oss_tax_total: Annotated[Money | None, PublicField("The tax under OSS.")]
    amount_paid: Annotated[Money | None, PublicField("What has been paid.")]
    amount_cancelled: Annotated[Money | None, PublicField("What was cancelled.")]


class TamioLineTotals(TamioAmounts, frozen=True):
    """The figures of a Tamio line, as sent."""

    unit_price: Annotated[Money | None, PublicField("The price of one unit.")]
    full_price: Annotated[Money | None, PublicField("The full price, as Tamio gives it.")]
    amount_refunded: Annotated[Money | None, PublicField("What was given back.")]
    shipping_subtotal: Annotated[Money | None, PublicField("Shipping before tax.")]
    recurring_shipping_cost: Annotated[Money | None, PublicField("Shipping for each renewal.")]
    recurring_shipping_discount: Annotated[
        Money | None, PublicField("The discount on shipping for each renewal.")
    ]
    price_conversion: Annotated[
        bool | None, PublicField("Whether the price was converted from another currency.")
    ]
    exchange_rate: Annotated[Decimal | None, PublicField("The rate of that conversion.")]


class TamioLineDetails(Details, frozen=True):
    """What only Tamio says about a line."""

    product_id: Annotated[str | None, PublicField("The product that was sold.", "id")]
    type: Annotated[str | None, PublicField("The kind of product, such as `physical_product`.")]
    classification: Annotated[str | None, PublicField("The product's class for tax.")]
    detailed_description: Annotated[str | None, PublicField("The product's longer description.")]
    variation_id: Annotated[str | None, PublicField("The variation that was chosen.")]
    variation_label: Annotated[
        str | None, PublicField("That variation's name, such as Large / Blue.")
    ]
    is_variant: Annotated[bool | None, PublicField("Whether the product is a variant of another.")]
    discount_allowed: Annotated[bool | None, StaffField("Whether discounts may apply.")]
    is_moss_product: Annotated[
        bool | None, PublicField("Whether it falls under the EU's MOSS scheme.")
    ]
    is_oss_product: Annotated[
        bool | None, PublicField("Whether it falls under the EU's OSS scheme.")
    ]
    billing_cycle: Annotated[str | None, PublicField("For a subscription: its billing cycle.")]
    interval: Annotated[str | None, PublicField("For a subscription: its interval.")]
    trial_period: Annotated[int | None, PublicField("For a subscription: the length of its trial.")]
    charge_shipping_during_trial: Annotated[
        bool | None, PublicField("Whether shipping is charged during the trial.")
    ]
    is_metered: Annotated[bool | None, PublicField("Whether it is billed by use.")]
    stripe_price_id: Annotated[str | None, StaffField("The price's id at Stripe.")]
    stripe_product_id: Annotated[str | None, StaffField("The product's id at Stripe.")]
    stripe_metered_id: Annotated[str | None, StaffField("The metered item's id at Stripe.")]
    delivered: Annotated[bool | None, PublicField("Whether the line was delivered.")]
    cancelled: Annotated[bool | None, PublicField("Whether the line was cancelled.")]
    has_shipping: Annotated[bool | None, PublicField("Whether the product is shipped.")]
    weight: Annotated[Decimal | None, PublicField("The product's weight, in the shop's unit.")]
    height: Annotated[Decimal | None, PublicField("The product's height, in the shop's unit.")]
    width: Annotated[Decimal | None, PublicField("The product's width, in the shop's unit.")]
    length: Annotated[Decimal | None, PublicField("The product's length, in the shop's unit.")]
    nshift_parcel_amount: Annotated[int | None, StaffField("How many nShift parcels it takes.")]
    nshift_quick_id: Annotated[str | None, StaffField("Its quick id at nShift.")]
    parcels: Annotated[Json | None, StaffField("Its parcels, as sent.")]
    reservations: Annotated[Json | None, StaffField("Its reservations, as sent.")]
    taxes: Annotated[TamioTaxes | None, PublicField("The taxes on the line.")]
    totals: Annotated[TamioLineTotals | None, PublicField("The line's figures.")]
    discounts: Annotated[
        tuple[TamioDiscount, ...] | None, PublicField("The discounts on the line.")
    ]


class TamioTotals(TamioAmounts, frozen=True):
    """The figures of a Tamio invoice, as sent."""

    item_count: Annotated[int | None, PublicField("How many units were sold.")]
    interest: Annotated[Money | None, PublicField("The interest on an instalment plan.")]
    amount_due: Annotated[Money | None, PublicField("What Tamio says is left to pay.")]
    refunded_total: Annotated[Money | None, PublicField("What was given back.")]
    gateway_fees: Annotated[Money | None, StaffField("What the payment gateway charged.")]
    affiliate_revenue: Annotated[Money | None, StaffField("What the affiliate earned.")]


class TamioShipping(Details, frozen=True):
    """How the goods on a Tamio invoice travel."""

    has_shipping: Annotated[bool | None, PublicField("Whether anything is shipped.")]
    method: Annotated[str | None, PublicField("The shipping method.")]
    tracking: Annotated[str | None, PublicField("The carrier's tracking number.")]
    shipped: Annotated[bool | None, PublicField("Whether the goods have left.")]
    is_nshift_shipment: Annotated[bool | None, StaffField("Whether nShift handles the shipment.")]
    nshift_shipment_prepared: Annotated[
        bool | None, StaffField("Whether it is prepared at nShift.")
    ]
    nshift_shipment_stored: Annotated[bool | None, StaffField("Whether it is stored at nShift.")]


class TamioContact(Details, frozen=True):
    """A billing or shipping contact, as sent."""

    name: Annotated[str | None, PublicField("The person's name.")]
    company: Annotated[str | None, PublicField("The company's name.")]
    email: Annotated[str | None, PublicField("The email address.")]
    phone: Annotated[str | None, PublicField("The phone number.")]
    address: Annotated[str | None, PublicField("The street address.")]
    postcode: Annotated[str | None, PublicField("The postal code.")]
    city: Annotated[str | None, PublicField("The town or city.")]
    state: Annotated[str | None, PublicField("The state or province.")]
    country: Annotated[str | None, PublicField("The country code, in either letter case.")]
    vat: Annotated[str | None, PublicField("On a billing contact: the VAT number.")]
    ip: Annotated[
        str | None, StaffField("On a billing contact: the IP address that the order came from.")
    ]


class TamioCustomerDetails(Details, frozen=True):
    """What only Tamio says about a customer, as of the invoice."""

    country: Annotated[
        str | None, PublicField("The customer's country code, in either letter case.")
    ]
    stripe_customer_id: Annotated[str | None, StaffField("The customer's id at Stripe.")]
    client_id: Annotated[str | None, StaffField("The Tamio client that the customer belongs to.")]
    billing_information: Annotated[TamioContact | None, PublicField("Who is billed.")]
    shipping_information: Annotated[TamioContact | None, PublicField("Who receives the goods.")]


class TamioLicense(Details, frozen=True):
    """A licence key that was sold."""

    key: Annotated[str | None, PublicField("The key itself.")]
    product_id: Annotated[str | None, PublicField("The product that it unlocks.")]


class TamioMerchant(Details, frozen=True):
    """The seller, on invoices of Tamio's older format."""

    name: Annotated[str | None, PublicField("The seller's name.")]
    email: Annotated[str | None, PublicField("The seller's email address.")]
    telephone: Annotated[str | None, PublicField("The seller's phone number.")]
    address: Annotated[str | None, PublicField("The seller's street address.")]
    postcode: Annotated[str | None, PublicField("The seller's postal code.")]
    city: Annotated[str | None, PublicField("The seller's town or city.")]
    state: Annotated[str | None, PublicField("The seller's state or province.")]
    country: Annotated[str | None, PublicField("The seller's country code.")]
    vat: Annotated[str | None, PublicField("The seller's VAT number.")]


class TamioDetails(Details, frozen=True):
    """What only Tamio says about an invoice."""

    object: Annotated[str | None, PublicField("Tamio's name for this kind of record: `invoice`.")]
    type: Annotated[str | None, PublicField("`checkout`, `custom`, `recurring` or `payout`.")]
    prefix: Annotated[str | None, PublicField("The text before the sequence number.")]
    number: Annotated[str | None, PublicField("The sequence number, without its prefix.")]
    locale: Annotated[str | None, PublicField("The language of the invoice.")]
    paid: Annotated[bool | None, PublicField("Tamio's own flag for a paid invoice.")]
    payment: Annotated[str | None, PublicField("The way of paying, such as `stripe_creditcard`.")]
    processing_payment: Annotated[bool | None, PublicField("Whether a payment is under way.")]
    payment_retried: Annotated[bool | None, PublicField("Whether the payment was tried again.")]
    payment_charge_date: Annotated[
        datetime | None, PublicField("When the payment is or was charged.")
    ]
    authorization_expiry: Annotated[
        datetime | None, PublicField("When the payment's authorisation lapses.")
    ]
    three_d_secure_failure: Annotated[
        bool | None, PublicField("Whether 3-D Secure failed.", "3d_secure_failure")
    ]
    late_failure: Annotated[
        bool | None, PublicField("Whether the payment failed after it was first accepted.")
    ]
    transaction_id: Annotated[
        str | None, PublicField("The checkout transaction behind the invoice.")
    ]
    subscription: Annotated[str | None, PublicField("The subscription that it belongs to.")]
    has_subscriptions: Annotated[bool | None, PublicField("Whether it sells a subscription.")]
    is_instalment: Annotated[bool | None, PublicField("Whether it is paid in instalments.")]
    affiliate: Annotated[str | None, StaffField("The affiliate who brought the sale.")]
    affiliate_program: Annotated[str | None, StaffField("That affiliate's program.")]
    fortnox_submitted: Annotated[bool | None, StaffField("Whether it was sent to Fortnox.")]
    has_notes: Annotated[bool | None, StaffField("Whether staff left notes on it.")]
    merchant: Annotated[TamioMerchant | None, PublicField("The seller.")]
    customer_information: Annotated[
        TamioCustomerDetails | None, PublicField("The buyer's contacts.")
    ]
    shipping: Annotated[TamioShipping | None, PublicField("How the goods travel.")]
    totals: Annotated[TamioTotals | None, PublicField("The invoice's figures.")]
    taxes: Annotated[TamioTaxes | None, PublicField("The taxes on the invoice.")]
    discounts: Annotated[
        tuple[TamioDiscount, ...] | None, PublicField("The discounts on the invoice.")
    ]
    licenses: Annotated[
        tuple[TamioLicense, ...] | None, PublicField("The licence keys that were sold.")
    ]
    consents: Annotated[Json | None, StaffField("What the customer consented to, as sent.")]
    appendix: Annotated[Json | None, StaffField("The invoice's appendix, as sent.")]
