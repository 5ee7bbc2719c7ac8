"""Defines the root type of subscriptions."""

from collections.abc import AsyncGenerator
from typing import NamedTuple

import strawberry
from strawberry import UNSET

from gateway.invoices import access
from gateway.model.errors import GatewayError
from gateway.schema import inputs
from gateway.schema.context import Info
from gateway.schema.invoice import Invoice


class SubscriptionEvent(NamedTuple):
    """Holds one event. The engine resolves the selection on `value` with the rights of `caller`."""

    source: str
    value: Invoice | GatewayError
    caller: access.Caller


@strawberry.type(description="Delivers changes to invoices as the gateway learns of them.")
class Subscription:
    @strawberry.subscription(
        description="The invoice, read afresh, each time a provider's webhook points at it "
        "or the mirror finds it changed.",
        graphql_type=Invoice,
    )
    async def invoice_changed(
        self, info: Info, sources: inputs.SourcesArgument = UNSET
    ) -> AsyncGenerator[SubscriptionEvent, None]:
        needs = info.context.lookahead.invoice_needs(info.field_nodes)
        with info.context.subscribe(inputs.to_source_names(sources), needs) as subscriber:
            while True:
                source, result, caller = await subscriber.next()
                value = result if isinstance(result, GatewayError) else Invoice(result)
                yield SubscriptionEvent(source, value, caller)
