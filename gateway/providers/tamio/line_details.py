from decimal import Decimal
from typing import Annotated

from gateway.model.details import Details, Fact, Json, PublicFact
from gateway.model.money import Money
from gateway.providers.tamio.shared_details import TamioAmounts, TamioDiscount, TamioTaxes


class TamioLineTotals(TamioAmounts, frozen=True):
    """The figures of a Tamio line, as sent."""

    unit_price: Annotated[Money | None, PublicFact("The price of one unit.")]
    full_price: Annotated[Money | None, PublicFact("The full price, as Tamio gives it.")]
    amount_refunded: Annotated[Money | None, PublicFact("What was given back.")]
    shipping_subtotal: Annotated[Money | None, PublicFact("Shipping before tax.")]
    recurring_shipping_cost: Annotated[Money | None, PublicFact("Shipping for each renewal.")]
    recurring_shipping_discount: Annotated[
        Money | None, PublicFact("The discount on shipping for each renewal.")
    ]
    price_conversion: Annotated[
        bool | None, PublicFact("Whether the price was converted from another currency.")
    ]
    exchange_rate: Annotated[Decimal | None, PublicFact("The rate of that conversion.")]


class TamioLineDetails(Details, frozen=True):
    """What only Tamio says about a line."""

    product_id: Annotated[str | None, PublicFact("The product that was sold.", "id")]
    type: Annotated[str | None, PublicFact("The kind of product, such as `physical_product`.")]
    classification: Annotated[str | None, PublicFact("The product's class for tax.")]
    detailed_description: Annotated[str | None, PublicFact("The product's longer description.")]
    variation_id: Annotated[str | None, PublicFact("The variation that was chosen.")]
    variation_label: Annotated[
        str | None, PublicFact("That variation's name, such as Large / Blue.")
    ]
    is_variant: Annotated[bool | None, PublicFact("Whether the product is a variant of another.")]
    discount_allowed: Annotated[bool | None, Fact("Whether discounts may apply.")]
    is_moss_product: Annotated[
        bool | None, PublicFact("Whether it falls under the EU's MOSS scheme.")
    ]
    is_oss_product: Annotated[
        bool | None, PublicFact("Whether it falls under the EU's OSS scheme.")
    ]
    billing_cycle: Annotated[str | None, PublicFact("For a subscription: its billing cycle.")]
    interval: Annotated[str | None, PublicFact("For a subscription: its interval.")]
    trial_period: Annotated[int | None, PublicFact("For a subscription: the length of its trial.")]
    charge_shipping_during_trial: Annotated[
        bool | None, PublicFact("Whether shipping is charged during the trial.")
    ]
    is_metered: Annotated[bool | None, PublicFact("Whether it is billed by use.")]
    stripe_price_id: Annotated[str | None, Fact("The price's id at Stripe.")]
    stripe_product_id: Annotated[str | None, Fact("The product's id at Stripe.")]
    stripe_metered_id: Annotated[str | None, Fact("The metered item's id at Stripe.")]
    delivered: Annotated[bool | None, PublicFact("Whether the line was delivered.")]
    cancelled: Annotated[bool | None, PublicFact("Whether the line was cancelled.")]
    has_shipping: Annotated[bool | None, PublicFact("Whether the product is shipped.")]
    weight: Annotated[Decimal | None, PublicFact("The product's weight, in the shop's unit.")]
    height: Annotated[Decimal | None, PublicFact("The product's height, in the shop's unit.")]
    width: Annotated[Decimal | None, PublicFact("The product's width, in the shop's unit.")]
    length: Annotated[Decimal | None, PublicFact("The product's length, in the shop's unit.")]
    nshift_parcel_amount: Annotated[int | None, Fact("How many nShift parcels it takes.")]
    nshift_quick_id: Annotated[str | None, Fact("Its quick id at nShift.")]
    parcels: Annotated[Json | None, Fact("Its parcels, as sent.")]
    reservations: Annotated[Json | None, Fact("Its reservations, as sent.")]
    taxes: Annotated[TamioTaxes | None, PublicFact("The taxes on the line.")]
    totals: Annotated[TamioLineTotals | None, PublicFact("The line's figures.")]
    discounts: Annotated[tuple[TamioDiscount, ...] | None, PublicFact("The discounts on the line.")]
