from datetime import date, datetime
from typing import Annotated

from gateway.model.details import Details, Fact, PublicFact
from gateway.model.money import Money


class HyfinNotification(Details, frozen=True):
    """One attempt to tell the customer about the invoice, by email or text message."""

    error: Annotated[bool | None, Fact("Whether the attempt failed.")]
    value: Annotated[str | None, Fact("The address or number that it went to.")]
    description: Annotated[str | None, Fact("Hyfin's account of what happened.")]
    at: Annotated[datetime | None, Fact("When it was made.")]


class HyfinDetails(Details, frozen=True):
    """What only Hyfin says about an invoice."""

    hyfin_id: Annotated[str | None, Fact("Hyfin's own id, which its v4 API takes.", "_id")]
    active: Annotated[bool | None, PublicFact("False once the invoice is withdrawn.")]
    invoice_term_name: Annotated[str | None, PublicFact("The payment terms, such as Net 30.")]
    expire_at: Annotated[date | None, PublicFact("The day on which the payment request lapses.")]
    customer_memo: Annotated[str | None, PublicFact("The note at the foot of the invoice.")]
    internal_memo: Annotated[str | None, Fact("A note that the customer never sees.")]
    webhook_url: Annotated[str | None, Fact("Where Hyfin posts this invoice's events.")]
    attachments: Annotated[tuple[str, ...] | None, Fact("The addresses of attached files.")]
    notifications: Annotated[
        tuple[HyfinNotification, ...] | None, Fact("The emails and text messages sent about it.")
    ]


class HyfinProduct(Details, frozen=True):
    """The catalogue entry behind a Hyfin line."""

    external_id: Annotated[str | None, PublicFact("The product's id in the merchant's system.")]
    name: Annotated[str | None, PublicFact("The product's name.")]
    unit_price: Annotated[Money | None, PublicFact("Its catalogue price.")]


class HyfinLineDetails(Details, frozen=True):
    """What only Hyfin says about a line."""

    total: Annotated[Money | None, PublicFact("As sent: Hyfin does not say if tax is in it.")]
    product: Annotated[HyfinProduct | None, PublicFact("What was sold.")]


class HyfinCustomerDetails(Details, frozen=True):
    """What only Hyfin says about a customer."""

    first_name: Annotated[str | None, PublicFact("The customer's given name.")]
    last_name: Annotated[str | None, PublicFact("The customer's family name.")]
    account_name: Annotated[str | None, PublicFact("The name of the customer's business.")]


class HyfinTransactionDetails(Details, frozen=True):
    """What only Hyfin says about a payment."""

    status: Annotated[str | None, PublicFact("Hyfin's own word for the payment's status.")]
    active: Annotated[bool | None, PublicFact("False for a payment that no longer counts.")]
    transaction_type: Annotated[str | None, PublicFact("`capture`, `void` or `refund`.")]
    payment_sub_type: Annotated[str | None, PublicFact("The card's brand or the account's type.")]
    display_name: Annotated[str | None, PublicFact("The card or account, masked.")]
    last_4: Annotated[str | None, PublicFact("The last four digits of the card or account.")]
    tip: Annotated[Money | None, PublicFact("The tip that was added.")]
    tax: Annotated[Money | None, PublicFact("The tax in the payment.")]
    fee: Annotated[Money | None, Fact("The fee on the payment.")]
