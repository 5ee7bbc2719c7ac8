"""What must hold once a list stands inside a list, and once Invoice is not the only Node."""

import pytest

from tests.schema.trial import use_trial_schema
from tests.support.harness import codes, first, gid
from tests.web.test_defer import NEW, OLD, deferred

ACCOUNTS = 'query($ids: [String!]!) { accounts(source: "tamio", ids: $ids, first: 10) { %s } }'


@pytest.fixture(autouse=True)
def _trial_schema(monkeypatch):
    use_trial_schema(monkeypatch)


@pytest.fixture(params=[True, False], ids=["fast", "graphql-core"])
async def client(request, start):
    return start("tamio", "easytools", server={"fast_path": request.param})


@pytest.mark.parametrize("sibling", ["", "broken"])
async def test_each_customer_gets_their_own_nested_invoices(client, sandbox, sibling):
    expected = {}
    for bill in sandbox["tamio"].bills.values():
        expected.setdefault(bill.customer.id, set()).add(bill.id)
    selection = f"nativeId invoices(first: 100) {{ nodes {{ nativeId }} }} {sibling}"
    ids = list(expected)[:10]
    body = await client.ask(ACCOUNTS % selection, {"ids": ids})
    found = {
        account["nativeId"]: {node["nativeId"] for node in account["invoices"]["nodes"]}
        for account in body["data"]["accounts"]
    }
    assert len(ids) > 3
    assert found == {id_: expected[id_] for id_ in ids}
    assert codes(body) == ["BAD_USER_INPUT"] * (len(ids) if sibling else 0)


async def test_unselected_errors_of_a_nested_list_have_its_whole_path(client, sandbox):
    sandbox["tamio"].fail(401)
    body = await client.ask(ACCOUNTS % "own: invoices { nodes { id } }", {"ids": ["1", "2"]})
    paths = [error["path"] for error in body["extensions"]["sourceErrors"]]
    assert paths == [["accounts", 0, "own"], ["accounts", 1, "own"]]


@pytest.mark.parametrize("accept", [OLD, NEW])
async def test_unselected_errors_of_a_deferred_nested_list_come_last(client, sandbox, accept):
    sandbox["tamio"].fail(401)
    query = """{ accounts(source: "tamio", ids: ["1"]) {
        nativeId ... @defer { invoices { nodes { id } } } } }"""
    *_, last = await deferred(client, query, accept)
    (error,) = last["extensions"]["sourceErrors"]
    assert error["path"] == ["accounts", 0, "invoices"]


async def cost_of(start, declared, outer, inner, variables, selection="nodes { id }"):
    query = f"""query{declared} {{
        accounts(source: "tamio", ids: [], {outer}) {{ invoices{inner} {{ {selection} }} }} }}"""
    body = await start("tamio", limits={"max_cost": 1}).ask(query, variables)
    return int(body["errors"][0]["message"].split()[3].strip(",.:;"))


@pytest.mark.parametrize(
    ("declared", "outer", "inner", "variables", "accounts", "invoices"),
    [
        ("", "first: 100", "(first: 100)", {}, 100, 100),
        ("($n: Int!)", "first: $n", "(first: $n)", {"n": 100}, 100, 100),
        ("($n: Int!)", "first: 50", "(first: $n)", {"n": 30}, 50, 30),
        ("($n: Int!)", "first: $n", "(first: 30)", {"n": 50}, 50, 30),
        ("($n: Int = 70)", "first: 50", "(first: $n)", {}, 50, 70),
        ("($n: Int)", "first: 50", "(first: $n)", {}, 50, 20),
        ("($n: Int = 70)", "first: 50", "(first: $n)", {"n": None}, 50, 20),
        ("($n: Int)", "first: 50", "(last: $n, first: 90)", {"n": None}, 50, 90),
        ("", "first: 50", "(first: null)", {}, 50, 20),
        ("", "", "", {}, 100, 20),
    ],
)
async def test_nested_sizes_multiply_the_cost(
    start, declared, outer, inner, variables, accounts, invoices
):
    # An account costs 1. An invoice costs 3 for its call and 1 for its place in `nodes`.
    assert await cost_of(start, declared, outer, inner, variables) == accounts * (1 + invoices * 4)


async def test_a_nested_count_costs_one_scan_for_each_parent(start):
    cost = await cost_of(start, "", "first: 5", "(first: 10)", {}, "totalCount")
    assert cost == 5 * (1 + 10 * 3 + 1_000)


async def test_doubling_fragments_of_sized_lists_are_refused_without_being_spread(client):
    level = "a: neighbours(first: $a) { ...F%d } b: neighbours(first: $b) { ...F%d }"
    fragments = " ".join(
        f"fragment F{n} on Account {{ {level % (n + 1, n + 1)} }}" for n in range(30)
    )
    query = 'query($a: Int!, $b: Int!) { accounts(source: "tamio", ids: []) { ...F0 } }'
    body = await client.ask(f"{query} {fragments} fragment F30 on Account {{ nativeId }}")
    assert body["errors"][0]["extensions"]["limit"] == "max_depth"


@pytest.mark.parametrize(
    ("selection", "includes"),
    [
        ("... on Receipt { customer }", None),
        ("... on Invoice { ... on Node { ... on Receipt { customer } } }", None),
        ("...OfReceipt", None),
        ("... on Node { ... on Invoice { customer { name } } }", "customer"),
    ],
)
async def test_only_fragments_that_apply_to_invoice_add_parts(client, sandbox, selection, includes):
    shop = sandbox["easytools"]
    query = f"query($id: ID!) {{ node(id: $id) {{ id {selection} }} }}"
    if "OfReceipt" in selection:
        query += " fragment OfReceipt on Receipt { customer }"
    await client.data(query, {"id": gid("Invoice", "easytools", first(shop).id)})
    assert [call.query.get("include") for call in shop.calls] == [includes]
