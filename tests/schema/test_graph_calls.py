"""Without a mirror, each edge of the graph costs the calls that the manual says, and no more."""

import pytest

from tests.support.graph import order_id_of
from tests.support.harness import AUTH, call_count, codes, first, forget_calls, gid, token

NODE = "query($id: ID!) { node(id: $id) { __typename id %s } }"


@pytest.fixture
def size():
    return 30


@pytest.fixture
async def client(start):
    return start(cache={"ttl_seconds": 0})


def credited(simulator):
    corrected = {bill.corrects for bill in simulator.bills.values()}
    return first(
        simulator,
        lambda bill: bill.refunds if simulator.name != "easytools" else bill.id in corrected,
    )


async def id_of(client, name, bill, field, **options):
    found = (await client.invoice(name, bill.id, f"{field} {{ id }}", **options))[field]
    return (found[0] if isinstance(found, list) else found)["id"]


@pytest.mark.parametrize(
    ("name", "selection", "calls"),
    [
        ("easytools", "transactions { date isRefund invoice { number } }", 1),
        ("easytools", "corrections { date netAmount { amount } invoice { number } }", 1),
        ("easytools", "customer { source { name } } order { customer { name } }", 1),
        ("easytools", "order { invoices { number } }", 2),
        ("easytools", "corrections { customer { name } }", 2),
        ("tamio", "order { customer { name } invoices { number } }", 1),
        ("tamio", "corrections { customer { name } invoice { number } }", 1),
        ("tamio", "customer { invoices(first: 3) { nodes { number } } }", 2),
        ("alguna", "customer { id source { name } }", 1),
        ("stripe", "customer { totals { groups { total { amount } } } }", 2),
    ],
)
async def test_edge_from_an_invoice_takes_its_calls(client, sandbox, name, selection, calls):
    await client.invoice(name, credited(sandbox[name]).id, selection)
    assert call_count(sandbox) == calls


@pytest.mark.parametrize(
    ("name", "field", "calls"),
    [
        ("easytools", "transactions", 1),
        ("easytools", "corrections", 1),
        ("easytools", "order", 2),
        ("hyfin", "transactions", 1),
        ("tamio", "order", 1),
        ("tamio", "corrections", 1),
        ("alguna", "transactions", 2),
        ("alguna", "corrections", 2),
        ("stripe", "transactions", 1),
    ],
)
async def test_node_is_found_through_its_invoice(client, sandbox, name, field, calls):
    bill = credited(sandbox[name])
    id_, type_ = await id_of(client, name, bill, field), field.rstrip("s").title()
    edge = "invoices" if field == "order" else "invoice"
    forget_calls(sandbox)

    node = (await client.data(NODE % f"... on {type_} {{ {edge} {{ nativeId }} }}", {"id": id_}))[
        "node"
    ]

    invoice = {"nativeId": bill.id}
    assert node == {
        "__typename": type_,
        "id": id_,
        edge: [invoice] if field == "order" else invoice,
    }
    assert call_count(sandbox) == calls


@pytest.mark.parametrize(
    ("name", "calls"), [("easytools", 2), ("tamio", 1), ("alguna", 3), ("stripe", 1)]
)
async def test_customer_is_found_through_their_newest_invoice(client, sandbox, name, calls):
    party = first(sandbox[name]).customer
    data = await client.data(f'{{ customer(id: "{gid("Customer", name, party.id)}") {{ email }} }}')
    assert (data["customer"], call_count(sandbox)) == ({"email": party.email}, calls)


async def test_customer_of_many_invoices_has_their_list_read_once(client, sandbox):
    id_ = gid("Customer", "stripe", first(sandbox["stripe"]).customer.id)
    inner = "customer { invoices(first: 2) { nodes { id } } }"
    data = await client.data(
        f'{{ invoices(filter: {{customerIds: ["{id_}"]}}) {{ nodes {{ {inner} }} }} }}'
    )
    assert len(data["invoices"]["nodes"]) > 1
    assert call_count(sandbox) == 2


async def test_lists_under_many_customers_stay_within_the_limit_on_calls(start, sandbox):
    client = start("tamio", limits={"max_provider_calls": 3})
    data = await client.data(
        "{ invoices { nodes { customer { totals { sourceErrors { code } } } } } }"
    )
    errors = [node["customer"]["totals"]["sourceErrors"] for node in data["invoices"]["nodes"]]
    assert [{"code": "LIMIT_EXCEEDED"}] in errors
    assert call_count(sandbox) == 3


async def test_customer_is_an_error_and_not_null_while_their_source_fails(client, sandbox):
    sandbox["tamio"].fail(401)
    body = await client.ask(f'{{ customer(id: "{gid("Customer", "tamio", "c1")}") {{ id }} }}')
    assert codes(body) == ["PROVIDER_AUTH_FAILED"]


@pytest.mark.parametrize(
    "field",
    [
        *(f"{name} {{ totalCount }}" for name in ("transactions", "orders", "corrections")),
        "totals(groupBy: [CUSTOMER_EMAIL]) { isComplete }",
        "linkedCustomers { id }",
    ],
)
async def test_field_that_needs_the_mirror_says_so(client, sandbox, field):
    _, errors = await client.try_invoice(
        "tamio", first(sandbox["tamio"]).id, f"customer {{ {field} }}"
    )
    assert codes(errors) == ["MIRROR_REQUIRED"]


async def test_order_that_its_adapter_cannot_find_needs_the_mirror(client):
    assert codes(await client.ask(NODE % "", {"id": gid("Order", "hyfin", "o1")})) == [
        "MIRROR_REQUIRED"
    ]


async def test_foreign_or_missing_record_is_null_without_an_error(start, sandbox):
    client, shop = start(auth=AUTH), sandbox["easytools"]
    bill = credited(shop)
    own = token(invoice_customers={"easytools": bill.customer.id})
    ids = [
        await id_of(client, "easytools", bill, field, token=own)
        for field in ("transactions", "order", "corrections")
    ]
    ids += [gid("Transaction", "easytools", f"{bill.id}:none"), gid("Order", "easytools", "none")]
    ids += [gid("Order", "hyfin", "o1"), gid("Correction", "alguna", ":cn_1")]
    query = f"""query($ids: [ID!]!) {{ nodes(ids: $ids) {{ id }}
        customer(id: "{gid("Customer", "easytools", bill.customer.id)}") {{ id }} }}"""
    other = first(shop, lambda one: one.customer != bill.customer).customer

    data = await client.data(
        query, {"ids": ids}, token=token(invoice_customers={"easytools": other.id})
    )

    assert data == {"nodes": [None] * 7, "customer": None}
    data = await client.data(query, {"ids": ids}, token=own)
    assert [bool(node) for node in (*data["nodes"], data["customer"])] == [True] * 3 + [
        False
    ] * 4 + [True]


async def test_bad_or_other_types_id_is_refused_before_any_call(client, sandbox):
    bill = first(sandbox["tamio"])
    line_ids = [
        line["id"]
        for line in (await client.invoice("tamio", bill.id, "lineItems { id }"))["lineItems"]
    ]
    bad = [
        line_ids[0],
        gid("Customer", "tamio", bill.customer.id),
        gid("Transaction", "tamio", bill.id),
        gid("Transaction", "tamio", "..:1"),
        gid("Transaction", "nowhere", "1:1"),
        gid("Order", "tamio", f"{bill.id}:1"),
    ]
    forget_calls(sandbox)

    body = await client.ask("query($ids: [ID!]!) { nodes(ids: $ids) { id } }", {"ids": bad})

    assert codes(body) == ["BAD_USER_INPUT"] * len(bad)
    wrong_type = gid("Order", "tamio", order_id_of("tamio", bill))
    assert codes(await client.ask(f'{{ customer(id: "{wrong_type}") {{ id }} }}')) == [
        "BAD_USER_INPUT"
    ]
    assert call_count(sandbox) == 0


async def test_every_line_has_an_id_of_its_own(client):
    pages = await client.all_pages(selection="lineItems { id }")
    ids = [line["id"] for page in pages for node in page.nodes for line in node["lineItems"]]
    assert len(set(ids)) == len(ids) > 200


async def test_max_age_passes_over_a_cached_copy_that_is_older(start, sandbox):
    client, alguna = start(cache={"ttl_seconds": 600}), sandbox["alguna"]

    async def ask(seconds):
        forget_calls(sandbox)
        field = (
            f'invoice(source: "alguna", nativeId: "{first(alguna).id}", maxAgeSeconds: {seconds})'
        )
        body = await client.ask(f"{{ {field} {{ transactions {{ id }} }} }}")
        return codes(body), call_count(sandbox)

    assert await ask(60) == ([], 2)
    client.clock.skip(30)
    assert await ask(60) == ([], 0)
    assert await ask(20) == ([], 2)
    assert await ask(-1) == (["BAD_USER_INPUT"], 0)
    alguna.fail(503)
    assert (await ask(0))[0] == ["PROVIDER_UNAVAILABLE"]


async def test_max_age_passes_over_a_cached_copy_that_was_not_yet_the_callers(start, sandbox):
    client, stripe = start(auth=AUTH), sandbox["stripe"]
    draft = first(stripe, lambda bill: bill.state == "draft")
    caller = token(invoice_customers={"stripe": draft.customer.id})
    query = (
        f'{{ invoice(source: "stripe", nativeId: "{draft.id}", maxAgeSeconds: 0) {{ status }} }}'
    )
    assert await client.data(query, token=caller) == {"invoice": None}

    draft.state, draft.issued_at = "issued", draft.created_at
    stripe.touch(draft)

    assert await client.data(query, token=caller) == {"invoice": {"status": "ISSUED"}}


async def test_unknown_source_in_a_filter_under_a_customer_is_refused(client, sandbox):
    selection = 'customer { totals(filter: {sources: ["nope"]}) { isComplete } }'
    _, errors = await client.try_invoice("tamio", first(sandbox["tamio"]).id, selection)
    assert codes(errors) == ["BAD_USER_INPUT"]


@pytest.mark.parametrize(
    "cycle",
    [
        "customer { invoices(first: 100) { nodes { %s } } }",
        "transactions { invoice { %s } }",
        "corrections { invoice { %s } }",
        "order { invoices { %s } }",
    ],
)
async def test_long_cycle_is_refused_before_any_call(client, sandbox, cycle):
    query = '{ invoice(source: "tamio", nativeId: "1") { %s } }'
    for _ in range(4 if "order" in cycle else 3):
        query %= cycle
    body = await client.ask(query % "id")
    assert (body["errors"][0]["extensions"]["limit"], call_count(sandbox)) == ("max_cost", 0)
