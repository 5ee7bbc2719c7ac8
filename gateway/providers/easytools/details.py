from datetime import datetime
from typing import Annotated

from gateway.model.details import Details, Fact, PublicFact
from gateway.model.money import Money


class EasyToolsDetails(Details, frozen=True):
    """What only EasyTools says about an invoice."""

    customer_email: Annotated[str | None, PublicFact("The billing email on the invoice.")]
    remote_id: Annotated[str | None, Fact("The invoice's id at the service that issued it.")]
    corrected_amount: Annotated[
        Money | None, PublicFact("For a correction: the corrected gross amount.")
    ]


class EasyToolsCustomerDetails(Details, frozen=True):
    """An EasyTools customer's history, counting only orders in the invoice's currency."""

    avatar: Annotated[str | None, PublicFact("The address of the customer's picture.")]
    first_seen: Annotated[datetime | None, Fact("When the customer was first seen.")]
    last_order: Annotated[datetime | None, Fact("When the customer last ordered.")]
    orders_count: Annotated[int | None, Fact("How many orders the customer has placed.")]
    subscriptions_count: Annotated[int | None, Fact("How many subscriptions the customer has.")]
    lifetime_value: Annotated[Money | None, Fact("All that the customer has spent.")]


class EasyToolsTransactionDetails(Details, frozen=True):
    """What only EasyTools says about a payment."""

    provider_name: Annotated[str | None, PublicFact("The payment processor's display name.")]
    refund_state: Annotated[str | None, PublicFact("`none`, `partial` or `full`.")]
    net_amount: Annotated[Money | None, PublicFact("The payment before tax.")]
    tax_amount: Annotated[Money | None, PublicFact("The tax in the payment.")]
    refunded_amount: Annotated[Money | None, PublicFact("How much of it was given back.")]
    remaining_refundable: Annotated[Money | None, Fact("How much can still be given back.")]
    refundable: Annotated[bool | None, Fact("Whether a refund can be issued.")]
    is_subscription_followup: Annotated[
        bool | None, PublicFact("Whether it renews a subscription.")
    ]


class EasyToolsOrderDetails(Details, frozen=True):
    """What only EasyTools says about an order."""

    quantity: Annotated[int | None, PublicFact("How many units were ordered.")]
    customer_email: Annotated[str | None, PublicFact("The email that the order was placed with.")]
