from decimal import Decimal
from typing import Annotated

from gateway.model.details import BigInt, Details, Fact, PublicFact


class AitronosDetails(Details, frozen=True):
    """What only Aitronos says about an invoice."""

    organization_id: Annotated[str | None, PublicFact("The organization that is billed.")]
    organization_name: Annotated[str | None, PublicFact("Its name when the invoice was made.")]
    exchange_rate: Annotated[
        Decimal | None, PublicFact("As sent. Aitronos does not say in which direction it applies.")
    ]
    tax_rate: Annotated[Decimal | None, PublicFact("As sent, a fraction: 0.081 is 8.1%.")]


class AitronosLineDetails(Details, frozen=True):
    """The model usage behind an Aitronos line."""

    model_name: Annotated[str | None, PublicFact("The model that was used.")]
    provider: Annotated[str | None, PublicFact("The company that runs the model.")]
    input_tokens: Annotated[BigInt | None, PublicFact("How many tokens went in.")]
    output_tokens: Annotated[BigInt | None, PublicFact("How many tokens came out.")]
    total_requests: Annotated[BigInt | None, PublicFact("How many requests were made.")]


class AitronosCustomerDetails(Details, frozen=True):
    """The Aitronos organization that is billed."""

    type: Annotated[str | None, PublicFact("The kind of organization.")]
    is_active: Annotated[bool | None, PublicFact("Whether the organization is in use.")]
    description: Annotated[str | None, PublicFact("How the organization describes itself.")]
    website: Annotated[str | None, PublicFact("The organization's web address.")]
    industry: Annotated[str | None, PublicFact("Its line of business.")]
    company_size: Annotated[str | None, PublicFact("Its size, in Aitronos' own bands.")]
    domains: Annotated[tuple[str, ...] | None, Fact("The email domains that belong to it.")]
    owner_id: Annotated[str | None, Fact("The user who owns it.")]
    pricing_tier_id: Annotated[str | None, Fact("The price list that applies to it.")]
