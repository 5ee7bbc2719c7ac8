"""The schema follows from the providers that it is built for."""

from typing import Annotated

import pytest
from msgspec.structs import replace

from gateway.model.details import Details, PublicField
from gateway.plugin.adapter import DetailTypes
from gateway.providers import PROVIDERS
from gateway.schema.definition import build_schema
from tests.support.harness import Client, codes, first


class AcmeDetails(Details, frozen=True):
    """What only Acme says about an invoice."""

    colour: Annotated[str | None, PublicField("The colour of the paper.")]


class Acme(PROVIDERS["tamio"]):
    name = "acme"
    description = "A made-up provider."
    detail_types = DetailTypes(AcmeDetails)

    async def invoice(self, get, native_id, parts):
        return replace(await super().invoice(get, native_id, parts), details=AcmeDetails("blue"))


def members(schema, union):
    return {member.name for member in schema.core.type_map[union].types}


@pytest.mark.parametrize("fast_path", [True, False])
async def test_an_added_provider_is_only_in_the_schema_of_its_own_gateway(
    client, sandbox, monkeypatch, fast_path
):
    monkeypatch.setitem(PROVIDERS, "acme", Acme)
    source = sandbox.sources()["tamio"] | {"provider": "acme"}
    sixth = Client({"sources": {"shop": source}, "server": {"fast_path": fast_path}})
    selection = "source { provider } details { ... on AcmeDetails { colour } }"
    invoice = await sixth.invoice("shop", first(sandbox["tamio"]).id, selection)
    await sixth.close()
    assert invoice == {"source": {"provider": "ACME"}, "details": {"colour": "blue"}}
    refused = await client.ask(f'{{ invoice(source: "tamio", nativeId: "1") {{ {selection} }} }}')
    assert codes(refused) == ["GRAPHQL_VALIDATION_FAILED"]


def test_a_schema_for_some_providers_has_only_their_types():
    schema = build_schema({name: PROVIDERS[name] for name in ("tamio", "aitronos")})
    assert list(schema.core.type_map["Provider"].values) == ["TAMIO", "AITRONOS"]
    assert members(schema, "ProviderDetails") == {"TamioDetails", "AitronosDetails"}
    assert "Hyfin" not in " ".join(schema.core.type_map)


def test_details_that_no_provider_has_are_left_out():
    types = build_schema({"acme": Acme}).core.type_map
    assert "OrderDetails" not in types
    assert "details" not in types["Order"].fields
    assert "details" in build_schema(PROVIDERS).core.type_map["Order"].fields


def test_the_same_providers_share_one_schema():
    assert build_schema(dict(PROVIDERS)) is build_schema(PROVIDERS)


def test_a_schema_without_providers_is_refused():
    with pytest.raises(ValueError, match="at least one provider"):
        build_schema({})
