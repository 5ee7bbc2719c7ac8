"""The gateway as a subgraph: `_entities` is one more way to an invoice, under the same rules."""

import pytest
from graphql import get_named_type, is_abstract_type, is_object_type, print_type

from gateway.providers import PROVIDERS as ADAPTERS
from gateway.schema.definition import build_schema
from tests.support.harness import (
    AUTH,
    PROVIDERS,
    STAFF_KEY,
    call_count,
    codes,
    first,
    forget_calls,
    gid,
    token,
)
from tests.support.selections import SCHEMA, VARIES_WITH_TIME, every_field

SUBGRAPH = build_schema(ADAPTERS, federation=True).core
ON = {"federation": True}
SDL = "{ _service { sdl } }"


def entities(selection):
    return f"query($all: [_Any!]!) {{ _entities(representations: $all) {{ ... on Invoice {{ {selection} }} }} }}"


def reference(source, native_id):
    return {"__typename": "Invoice", "id": gid("Invoice", source, native_id)}


@pytest.fixture(params=[True, False], ids=["fast path", "graphql-core"])
def subgraph(request, start):
    return lambda **sections: start(server=ON | {"fast_path": request.param}, **sections)


def ways_to_an_invoice(schema):
    invoice = schema.type_map["Invoice"]
    return {
        f"{type_.name}.{name}"
        for type_ in filter(is_object_type, schema.type_map.values())
        for name, field in type_.fields.items()
        if (inner := get_named_type(field.type)) is invoice
        or (is_abstract_type(inner) and schema.is_sub_type(inner, invoice))
    }


def test_entities_is_the_only_new_way_to_an_invoice():
    assert ways_to_an_invoice(SUBGRAPH) == ways_to_an_invoice(SCHEMA) | {"Query._entities"}
    added = SUBGRAPH.query_type.fields.keys() - SCHEMA.query_type.fields.keys()
    assert added == {"_entities", "_service"}


async def test_each_kind_of_record_is_an_entity_for_its_own_customer_alone(subgraph, sandbox):
    client, tamio = subgraph(auth=AUTH), sandbox["tamio"]
    bill, own = first(tamio, lambda one: one.refunds), "{ __typename id }"
    selection = f"customer {own} order {own} transactions {own} corrections {own}"
    invoice = await client.invoice("tamio", bill.id, selection, token=STAFF_KEY)
    records = [
        invoice["customer"],
        invoice["order"],
        *invoice["transactions"],
        *invoice["corrections"],
    ]
    query = """query($all: [_Any!]!) { _entities(representations: $all) {
        __typename ... on Customer { id } ... on Order { order: id }
        ... on Transaction { transaction: id } ... on Correction { correction: id } } }"""

    async def found(customer):
        caller = token(invoice_customers={"tamio": customer.id})
        data = await client.data(query, {"all": records}, token=caller)
        return [entity and list(entity.values()) for entity in data["_entities"]]

    assert await found(bill.customer) == [list(record.values()) for record in records]
    assert (
        await found(first(tamio, lambda one: one.customer != bill.customer).customer) == [None] * 4
    )
    sdl = (await client.data(SDL, token=STAFF_KEY))["_service"]["sdl"]
    assert sdl.count('@key(fields: "id"') == 5


def test_every_other_type_is_the_same_in_a_subgraph():
    for name in SCHEMA.type_map.keys() - {"Query"}:
        assert print_type(SUBGRAPH.type_map[name]) == print_type(SCHEMA.type_map[name])


@pytest.mark.parametrize("query", [SDL, "{ _entities(representations: []) { __typename } }"])
async def test_subgraph_fields_are_invalid_unless_federation_is_on(client, query):
    assert codes(await client.ask(query)) == ["GRAPHQL_VALIDATION_FAILED"]


@pytest.mark.parametrize(
    "selection",
    ["number", "number customer { name }", every_field(without=VARIES_WITH_TIME)],
    ids=["little", "relation", "everything"],
)
async def test_entities_gives_what_nodes_gives_for_the_same_calls(subgraph, sandbox, selection):
    references = [reference(name, first(sandbox[name]).id) for name in PROVIDERS] * 2
    query = f"query($ids: [ID!]!) {{ nodes(ids: $ids) {{ ... on Invoice {{ {selection} }} }} }}"
    nodes = (await subgraph().data(query, {"ids": [one["id"] for one in references]}))["nodes"]
    calls = call_count(sandbox)
    forget_calls(sandbox)
    assert await subgraph().data(entities(selection), {"all": references}) == {"_entities": nodes}
    assert (call_count(sandbox), None in nodes) == (calls, False)


@pytest.mark.parametrize("name", PROVIDERS)
async def test_another_customers_entity_looks_like_a_missing_one(subgraph, sandbox, name):
    client, mine = subgraph(auth=AUTH), first(sandbox[name])
    other = first(sandbox[name], lambda b: b.customer != mine.customer and b.state == "issued")

    async def ask(native_id, credential):
        variables = {"all": [reference(name, native_id)]}
        return await client.ask(entities("nativeId"), variables, token=credential)

    customer = token(invoice_customers={name: mine.customer.id})
    assert await ask(other.id, STAFF_KEY) == {"data": {"_entities": [{"nativeId": other.id}]}}
    assert await ask(mine.id, customer) == {"data": {"_entities": [{"nativeId": mine.id}]}}
    for native_id in (other.id, "00000000-0000-4000-8000-00000000dead"):
        assert await ask(native_id, customer) == {"data": {"_entities": [None]}}


async def test_a_representation_cannot_supply_or_unlock_a_field(subgraph, sandbox):
    bill = first(sandbox["hyfin"])
    body = await subgraph(auth=AUTH).ask(
        entities("number raw"),
        {"all": [reference("hyfin", bill.id) | {"number": "forged", "raw": "forged"}]},
        token=token(invoice_customers={"hyfin": bill.customer.id}),
    )
    assert (body["data"], codes(body)) == (
        {"_entities": [{"number": "5001", "raw": None}]},
        ["FORBIDDEN"],
    )


async def test_a_bad_representation_fails_at_its_own_index(subgraph, sandbox):
    good = reference("hyfin", "I1001")
    bad = [
        {"id": good["id"]},
        good | {"__typename": "Customer"},
        {"__typename": "Invoice"},
        good | {"id": 7},
        good | {"id": [good["id"]]},
        good | {"id": "nonsense"},
        reference("nowhere", "1"),
        "text",
        [good],
    ]
    sandbox["tamio"].fail(401)
    references = [good, *bad, reference("tamio", first(sandbox["tamio"]).id), good]
    body = await subgraph().ask(entities("number"), {"all": references})
    assert body["data"]["_entities"] == [{"number": "5001"}, *[None] * 10, {"number": "5001"}]
    assert {error["path"][1]: error["extensions"]["code"] for error in body["errors"]} == {
        **dict.fromkeys(range(1, 10), "BAD_USER_INPUT"),
        10: "PROVIDER_AUTH_FAILED",
    }


async def test_representations_may_be_written_in_the_document(subgraph):
    query = """query($id: ID!) { _entities(representations: [{__typename: "Invoice", id: $id}]) {
        ... on Invoice { number } } }"""
    client = subgraph()
    for native_id, number in (("I1001", "5001"), ("I1002", "5002")):
        variables = {"id": gid("Invoice", "hyfin", native_id)}
        assert await client.data(query, variables) == {"_entities": [{"number": number}]}


async def test_over_100_representations_are_refused(subgraph, sandbox):
    client, one = subgraph(), reference("hyfin", "I1001")
    body = await client.ask(entities("id"), {"all": [one] * 101})
    assert (codes(body), call_count(sandbox)) == (["BAD_USER_INPUT"], 0)
    assert len((await client.data(entities("id"), {"all": [one] * 100}))["_entities"]) == 100


async def test_each_representation_adds_to_the_cost(subgraph, sandbox):
    client, one = subgraph(limits={"max_cost": 30}), reference("hyfin", "I1001")
    body = await client.ask(entities("id"), {"all": [one] * 11})
    assert (codes(body), call_count(sandbox)) == (["LIMIT_EXCEEDED"], 0)
    assert await client.data(entities("id"), {"all": [one] * 10})


@pytest.mark.parametrize("query", [SDL, "{ ...F } fragment F on Query { s: _service { sdl } }"])
async def test_without_introspection_only_staff_read_the_sdl(start, query):
    client = start(auth=AUTH, server=ON | {"introspection": False})
    (service,) = (await client.data(query, token=STAFF_KEY)).values()
    assert 'type Invoice implements Node @key(fields: "id"' in service["sdl"]
    body = await client.ask(query, token=token())
    assert (codes(body), "data" in body) == (["FORBIDDEN"], False)
    assert await start(auth=AUTH, server=ON).data(query, token=token())


async def test_many_aliases_of_the_sdl_exceed_the_cost_limit(start):
    aliases = " ".join(f"a{n}: sdl" for n in range(6))
    assert codes(await start(server=ON).ask(f"{{ _service {{ {aliases} }} }}")) == [
        "LIMIT_EXCEEDED"
    ]


async def test_a_subgraph_supports_defer(start):
    query, variables = entities("id ... @defer { number }"), {"all": [reference("hyfin", "I1001")]}
    response = await start(server=ON).post(query, variables, headers={"accept": "multipart/mixed"})
    assert '{"data":{"number":"5001"},"path":["_entities",0]}' in response.text
