"""The selected fields decide how many provider calls a query costs."""

import asyncio
from datetime import datetime

import pytest

from tests.support.harness import call_count, codes, first, forget_calls, gid, hold, until

NODES = "query($ids: [ID!]!) { nodes(ids: $ids) { ... on Invoice { %s } } }"


def includes(simulator):
    return [set(filter(None, call.query.get("include", "").split(","))) for call in simulator.calls]


@pytest.fixture(params=[True, False], ids=["fast", "stock"])
async def client(request, start):
    return start(server={"fast_path": request.param})


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ("number total { amount } lineItems { description } pdf { url }", [set()]),
        ("customer { name } order { status }", [{"customer", "order"}]),
        ("paymentStatus", [{"transaction"}]),
        ("order { total { amount } createdAt }", [{"order"}, set()]),
        (
            "... { a: order { status } } ... on Node { ... on Invoice { corrections { id } } }",
            [{"order", "corrections"}],
        ),
        ("id customer @skip(if: true) { name } ... @include(if: false) { order { id } }", [set()]),
    ],
)
async def test_easytools_includes_just_what_is_selected(client, sandbox, selection, expected):
    shop = sandbox["easytools"]
    await client.invoice("easytools", first(shop).id, selection)
    assert includes(shop) == expected
    await client.invoice("easytools", first(shop).id, selection)
    await client.invoice("easytools", first(shop).id, "number")
    assert includes(shop) == expected


async def test_the_lookahead_follows_variables_through_fragments(client, sandbox):
    query = """query($id: ID!, $who: Boolean!) { node(id: $id) { id ...Who @include(if: $who) } }
        fragment Who on Invoice { customer { name } }"""
    for bill, who in zip(sandbox["easytools"].bills, (False, True, False), strict=False):
        await client.data(query, {"id": gid("Invoice", "easytools", bill), "who": who})
    assert includes(sandbox["easytools"]) == [set(), {"customer"}, set()]


async def test_two_aliases_of_one_invoice_are_one_call(client, sandbox):
    bill = first(sandbox["easytools"])
    await client.data(
        """query($n: String!, $id: ID!) { a: invoice(source: "easytools", nativeId: $n) { customer { name } }
            b: node(id: $id) { ... on Invoice { order { status } } } }""",
        {"n": bill.id, "id": gid("Invoice", "easytools", bill.id)},
    )
    assert includes(sandbox["easytools"]) == [{"customer", "order"}]


async def test_a_look_up_for_more_parts_keeps_the_cached_parts(client, sandbox):
    for selection in (
        "customer { name }",
        "order { id }",
        "customer { name }",
        "order { id } customer { id }",
    ):
        await client.invoice("easytools", first(sandbox["easytools"]).id, selection)
    assert call_count(sandbox) == 2


@pytest.mark.parametrize("name", ["hyfin", "tamio", "aitronos"])
async def test_embedded_relations_cost_one_call(client, sandbox, name):
    selection = """customer { name email createdAt } billTo { name } transactions { method } raw
        order { total { amount } } corrections { reason } lineItems { sku } amountRefunded { amount }"""
    await client.invoice(name, first(sandbox[name]).id, selection)
    assert call_count(sandbox) == 1


async def test_alguna_invoices_load_concurrently_and_share_their_customer_calls(client, sandbox):
    alguna = sandbox["alguna"]
    bills = list(alguna.bills.values())[:12]
    parties = list({bill.customer for bill in bills})[:2]
    for index, bill in enumerate(bills):
        bill.customer = parties[index % 2]
    ids = {"ids": [gid("Invoice", "alguna", bill.id) for bill in bills]}
    release = hold(alguna)
    asking = asyncio.create_task(client.data(NODES % "customer { name }", ids))
    await until(lambda: alguna.in_flight == 12)
    release.set()
    assert [node["customer"]["name"] for node in (await asking)["nodes"]] == [
        b.customer.company for b in bills
    ]
    assert [call.path.split("/")[1] for call in alguna.calls] == ["invoices"] * 12 + [
        "customers"
    ] * 2
    forget_calls(sandbox)
    await client.data(NODES % "number customer { email }", {"ids": ids["ids"][3:9]})
    assert call_count(sandbox) == 0


async def test_an_alguna_customers_id_needs_no_call_of_its_own(client, sandbox):
    bill = first(sandbox["alguna"])
    invoice = await client.invoice("alguna", bill.id, "customer { __typename id }")
    assert invoice["customer"]["id"] == gid("Customer", "alguna", bill.customer.id)
    assert call_count(sandbox) == 1


async def test_a_failed_further_call_nulls_only_what_needed_it(client, sandbox):
    sandbox["easytools"].fail(500, path="/orders")
    invoice, errors = await client.try_invoice(
        "easytools", first(sandbox["easytools"]).id, "order { status total { amount } }"
    )
    assert invoice == {"order": {"status": "COMPLETED", "total": None}}
    assert [error["path"] for error in errors] == [["invoice", "order", "total"]]
    assert (
        call_count(sandbox) == 1 + 4
    )  # The one failure, with its retries, is not asked for again.


async def test_one_bad_id_among_nodes_fails_at_its_own_index(client, sandbox):
    good = gid("Invoice", "hyfin", first(sandbox["hyfin"]).id)
    ids = [good, "junk", gid("Invoice", "nowhere", "1"), gid("Invoice", "hyfin", "missing"), good]
    body = await client.ask(NODES % "id", {"ids": ids})
    assert body["data"]["nodes"] == [{"id": good}, None, None, None, {"id": good}]
    assert [error["path"] for error in body["errors"]] == [["nodes", 1], ["nodes", 2]]
    assert codes(body) == ["BAD_USER_INPUT"] * 2
    assert call_count(sandbox) == 2


async def test_totals_as_of_is_when_the_rows_were_read(start):
    client, query = start("tamio"), "{ totals { asOf } }"
    before = client.clock()
    as_of = (await client.data(query))["totals"]["asOf"]
    assert before <= datetime.fromisoformat(as_of).timestamp() <= client.clock()
    client.clock.skip(3600)
    later = (await client.data(query))["totals"]["asOf"]
    assert datetime.fromisoformat(later).timestamp() >= before + 3600
    assert await client.data("{ totals(filter: { sources: [] }) { asOf } }") == {
        "totals": {"asOf": None}
    }
