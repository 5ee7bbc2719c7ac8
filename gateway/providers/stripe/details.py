from datetime import datetime
from typing import Annotated

from gateway.plugin import Details, Json, Money, PublicField, StaffField


class StripeCustomField(Details, frozen=True):
    """A field that the merchant has added to the document."""

    name: Annotated[str | None, PublicField("Its label.")]
    value: Annotated[str | None, PublicField("Its text.")]


class StripeDetails(Details, frozen=True):
    """What only Stripe says about an invoice."""

    account_name: Annotated[str | None, PublicField("The business that issued it.")]
    account_country: Annotated[str | None, PublicField("That business's country.")]
    billing_reason: Annotated[str | None, PublicField("Why it was made: `manual`, say.")]
    collection_method: Annotated[
        str | None, PublicField("`charge_automatically` or `send_invoice`.")
    ]
    subtotal: Annotated[
        Money | None, PublicField("Before the invoice's discounts and exclusive tax.")
    ]
    subtotal_excluding_tax: Annotated[Money | None, PublicField("`subtotal` less inclusive tax.")]
    amount_shipping: Annotated[
        Money | None, PublicField("The cost of shipping, which is on no line.")
    ]
    amount_to_collect: Annotated[
        Money | None,
        PublicField("What was asked for in all. Payments do not lower it.", "amount_due"),
    ]
    amount_remaining: Annotated[Money | None, StaffField("As sent, also when void or written off.")]
    amount_overpaid: Annotated[
        Money | None, PublicField("The excess, added to the customer's credit.")
    ]
    amount_paid_off_stripe: Annotated[
        Money | None,
        PublicField(
            "What was paid outside Stripe.",
            deprecation_reason="Always null: it is newer than the API version in use.",
        ),
    ]
    starting_balance: Annotated[
        Money | None, PublicField("The customer's balance before it. Negative is credit.")
    ]
    ending_balance: Annotated[Money | None, PublicField("The customer's balance after it.")]
    pre_payment_credit_notes_amount: Annotated[
        Money | None, PublicField("Credit notes that lowered what was due.")
    ]
    post_payment_credit_notes_amount: Annotated[
        Money | None, PublicField("Credit notes against what had been paid.")
    ]
    finalized_at: Annotated[datetime | None, PublicField("When it ceased to be a draft.")]
    voided_at: Annotated[datetime | None, PublicField("When it was voided.")]
    marked_uncollectible_at: Annotated[datetime | None, StaffField("When it was written off.")]
    automatically_finalizes_at: Annotated[
        datetime | None, StaffField("When a draft will be finalized.")
    ]
    period_start: Annotated[datetime | None, PublicField("From when items were gathered for it.")]
    period_end: Annotated[datetime | None, PublicField("Until when items were gathered for it.")]
    attempted: Annotated[bool | None, StaffField("Whether Stripe has tried to collect it.")]
    attempt_count: Annotated[int | None, StaffField("How often Stripe has tried to collect it.")]
    next_payment_attempt: Annotated[datetime | None, PublicField("When Stripe will try again.")]
    auto_advance: Annotated[bool | None, StaffField("Whether Stripe collects it by itself.")]
    receipt_number: Annotated[str | None, PublicField("The number on the emailed receipt.")]
    statement_descriptor: Annotated[str | None, PublicField("The text on the payer's statement.")]
    footer: Annotated[str | None, PublicField("The text at the foot of the document.")]
    custom_fields: Annotated[
        tuple[StripeCustomField, ...] | None, PublicField("Further fields on the document.")
    ]
    customer_tax_exempt: Annotated[str | None, PublicField("`none`, `exempt` or `reverse`.")]
    customer_shipping: Annotated[Json | None, PublicField("The customer's shipping address then.")]
    shipping_details: Annotated[Json | None, PublicField("The shipping address on the document.")]
    customer_account: Annotated[str | None, StaffField("The account that stands for the customer.")]
    subscription_id: Annotated[str | None, PublicField("The subscription that it bills.")]
    quote_id: Annotated[str | None, PublicField("The quote that it came from.")]
    revises_id: Annotated[str | None, StaffField("The invoice that it is a revision of.")]
    latest_revision: Annotated[str | None, StaffField("The id of its latest finalized revision.")]
    livemode: Annotated[bool | None, StaffField("False in a Stripe sandbox.")]
    metadata: Annotated[Json | None, StaffField("The merchant's own keys and values.")]


class StripeLineDetails(Details, frozen=True):
    """What only Stripe says about a line."""

    amount: Annotated[Money | None, PublicField("Before discounts, and with any inclusive tax.")]
    pretax_credits: Annotated[Money | None, PublicField("Its discounts and credit grants.")]
    discountable: Annotated[bool | None, StaffField("Whether discounts apply to it.")]
    is_proration: Annotated[bool | None, PublicField("Whether it is for a part of a period.")]
    period_start: Annotated[datetime | None, PublicField("The first instant billed.")]
    period_end: Annotated[datetime | None, PublicField("The last instant billed.")]
    price_id: Annotated[str | None, PublicField("The price that is billed.")]
    product_id: Annotated[str | None, PublicField("The product that is billed.")]
    subscription_id: Annotated[str | None, PublicField("The subscription that it is for.")]
    metadata: Annotated[Json | None, StaffField("The merchant's own keys and values.")]


class StripeCustomerDetails(Details, frozen=True):
    """What only Stripe says about a customer."""

    business_name: Annotated[str | None, PublicField("The company's name.")]
    individual_name: Annotated[str | None, PublicField("The person's name.")]
    description: Annotated[str | None, StaffField("The merchant's note on the customer.")]
    invoice_prefix: Annotated[str | None, PublicField("What their invoices' numbers start with.")]
    preferred_locales: Annotated[tuple[str, ...] | None, PublicField("Their languages, in order.")]
    tax_exempt: Annotated[str | None, PublicField("`none`, `exempt` or `reverse`.")]
    metadata: Annotated[Json | None, StaffField("The merchant's own keys and values.")]


class StripeTransactionDetails(Details, frozen=True):
    """What only Stripe says about a payment's share in an invoice."""

    status: Annotated[str | None, PublicField("`open`, `paid` or `canceled`.")]
    type: Annotated[str | None, PublicField("`payment_intent`, `charge` or `payment_record`.")]
    amount_requested: Annotated[Money | None, PublicField("What it was meant to pay.")]
    is_default: Annotated[bool | None, PublicField("Whether Stripe made it with the invoice.")]
    created_at: Annotated[datetime | None, PublicField("When it was made.", "created")]
    canceled_at: Annotated[datetime | None, PublicField("When it was canceled.")]


class StripeRefund(Details, frozen=True):
    """Money that was given back to settle a credit note."""

    refund_id: Annotated[str | None, PublicField("Null if it was made outside Stripe.")]
    amount: Annotated[Money | None, PublicField("The credit note's share of it.")]
    created_at: Annotated[datetime | None, PublicField("When it was made.")]


class StripeCorrectionDetails(Details, frozen=True):
    """What only Stripe says about a credit note or a refund."""

    status: Annotated[str | None, PublicField("`issued`, or `succeeded` for a refund.")]
    refunds: Annotated[tuple[StripeRefund, ...] | None, PublicField("Those that have succeeded.")]
    memo: Annotated[str | None, PublicField("The text on a credit note.")]
    total_excluding_tax: Annotated[Money | None, PublicField("The credit before tax.")]
    pre_payment_amount: Annotated[Money | None, PublicField("By how much it lowered what was due.")]
    post_payment_amount: Annotated[
        Money | None, PublicField("How much of it was refunded or credited.")
    ]
    out_of_band_amount: Annotated[Money | None, PublicField("What was credited outside Stripe.")]
    created_at: Annotated[datetime | None, PublicField("When it was made.", "created")]
    metadata: Annotated[Json | None, StaffField("The merchant's own keys and values.")]
