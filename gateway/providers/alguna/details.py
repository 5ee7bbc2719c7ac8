from datetime import datetime
from decimal import Decimal
from typing import Annotated

from gateway.model.details import Details, Fact, PublicFact
from gateway.model.money import Money


class AlgunaDetails(Details, frozen=True):
    """What only Alguna says about an invoice."""

    billing_period: Annotated[str | None, PublicFact("The billing period, in words.")]
    invoicing_date: Annotated[datetime | None, PublicFact("When it is due to be processed.")]
    external_id: Annotated[str | None, Fact("Its id at the external payment provider.")]
    external_provider: Annotated[str | None, Fact("The external payment provider's name.")]
    external_url: Annotated[str | None, Fact("Its address in the external system.")]
    merchant_id: Annotated[str | None, Fact("The merchant that issued it.")]
    tax_calculation_id: Annotated[str | None, Fact("The tax calculation behind it.")]


class AlgunaLineDetails(Details, frozen=True):
    """What only Alguna says about a line."""

    product_id: Annotated[str | None, PublicFact("The product that is billed.")]
    total_price: Annotated[Money | None, PublicFact("Alguna's older name for the net amount.")]
    tax_rate: Annotated[
        Decimal | None, PublicFact("As sent. Alguna's sources disagree on its unit.")
    ]
    is_editable: Annotated[bool | None, Fact("Whether the line can still be changed.")]
    billing_period_start: Annotated[datetime | None, PublicFact("The first instant billed.")]
    billing_period_end: Annotated[datetime | None, PublicFact("The first instant not billed.")]


class AlgunaCustomerDetails(Details, frozen=True):
    """What only Alguna says about a customer."""

    currency: Annotated[str | None, PublicFact("The currency that the customer is billed in.")]
    aliases: Annotated[tuple[str, ...] | None, Fact("The customer's ids in other systems.")]
    tax_country: Annotated[str | None, PublicFact("As sent, in two letters or three.")]
    tax_rate: Annotated[Decimal | None, PublicFact("As sent, a fraction: 0.2 is 20%.")]
    tax_reason: Annotated[str | None, PublicFact("Why tax applies or not: `reverse_charge`, say.")]
    tax_status: Annotated[str | None, PublicFact("The customer's standing for tax.")]
    tax_type: Annotated[str | None, PublicFact("The tax that applies: `vat`, `gst` and so on.")]
    updated_at: Annotated[datetime | None, PublicFact("When the customer last changed.")]


class AlgunaTransactionDetails(Details, frozen=True):
    """What only Alguna says about a payment, which may cover several invoices."""

    status: Annotated[str | None, PublicFact("Alguna's own word for the payment's status.")]
    payment_amount: Annotated[Money | None, Fact("The whole payment, for all invoices.", "amount")]
    amount_received: Annotated[Money | None, Fact("What arrived of the whole payment.")]
    amount_refunded: Annotated[Money | None, Fact("What was given back of the whole payment.")]
    failed_at: Annotated[datetime | None, PublicFact("When the payment failed.")]
    external_url: Annotated[str | None, Fact("Its address at the payment processor.")]


class AlgunaCorrectionDetails(Details, frozen=True):
    """What only Alguna says about a credit note."""

    status: Annotated[str | None, PublicFact("`applied` or `pending_refund`.")]
    subtotal: Annotated[Money | None, PublicFact("The credit before tax.")]
    tax: Annotated[Money | None, PublicFact("The tax in the credit.")]
    apply_date: Annotated[datetime | None, PublicFact("When the credit was applied.")]
    last_refund_date: Annotated[datetime | None, PublicFact("When it was last paid out.")]
