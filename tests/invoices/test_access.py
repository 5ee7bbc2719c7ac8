"""Never someone else's invoice, by any way in."""

import json

import pytest
from graphql import get_named_type, is_abstract_type, is_object_type

from tests.support import oracle
from tests.support.harness import AUTH, PROVIDERS, STAFF_KEY, codes, first, gid, rewrite, token
from tests.support.selections import SCHEMA, every_field, is_staff_only, leaves

each_provider = pytest.mark.parametrize("name", PROVIDERS)

# Each field that gives invoices, and a query that tries it on $id or on everything.
WAYS_IN = {
    "Query.invoice": "query($s: String!, $n: String!) { invoice(source: $s, nativeId: $n) { nativeId } }",
    "Query.node": "query($id: ID!) { node(id: $id) { ... on Invoice { nativeId } } }",
    "Query.nodes": "query($id: ID!) { nodes(ids: [$id]) { ... on Invoice { nativeId } } }",
    "InvoiceConnection.nodes": "{ invoices(first: 100) { nodes { nativeId } } }",
    "InvoiceEdge.node": "{ invoices(first: 100) { edges { node { nativeId } } } }",
}
TESTED_ON_THEIR_OWN = {
    "Invoice.correctionOf",
    "Correction.document",
    "Subscription.invoiceChanged",
    "InvoiceChanges.changed",
    "Movement.invoice",
    # tests/mirror/test_graph_property.py walks these as customers.
    *("Transaction.invoice", "Correction.invoice", "Order.invoices"),
}
# tests/mirror/test_screens_access.py tries each of these, and each way into `invoices` and `totals`.
ON_THE_MIRROR = {"customers", "changes", "export", "activity", "taxes"}
ON_THE_MIRROR |= {"balances", "ageing"}  # tests/mirror/test_balances.py tries these.
ON_THE_MIRROR |= {"movements"}  # And test_statements.py this.

ON_THE_MIRROR |= {"transactions", "orders", "corrections"}  # And test_graph_property.py these.


@pytest.fixture
def size():
    return 20


@pytest.fixture
def owners(sandbox):
    return {name: first(simulator).customer.id for name, simulator in sandbox.items()}


@pytest.fixture
def mine(owners):
    return {"token": token(invoice_customers=owners)}


@pytest.fixture(params=["cold", "warmed by staff"])
async def client(request, start):
    client = start(auth=AUTH)
    if request.param != "cold":
        await client.all_pages(
            selection="customer { id } lineItems { sku } paymentStatus", token=STAFF_KEY
        )
    return client


def visible(sandbox, owners):
    return {
        (name, bill.id)
        for name, owner in owners.items()
        for bill in sandbox[name].bills.values()
        if bill.customer.id == owner and bill.state in oracle.SEEN[name]
    }


def others(sandbox, name):
    return first(
        sandbox[name], lambda b: b.customer != first(sandbox[name]).customer and b.state == "issued"
    )


def test_every_field_that_gives_an_invoice_has_a_test_here():
    invoice, found = SCHEMA.type_map["Invoice"], set()
    for type_ in filter(is_object_type, SCHEMA.type_map.values()):
        for name, field in type_.fields.items():
            inner = get_named_type(field.type)
            if inner is invoice or (is_abstract_type(inner) and SCHEMA.is_sub_type(inner, invoice)):
                found.add(f"{type_.name}.{name}")
    assert found == WAYS_IN.keys() | TESTED_ON_THEIR_OWN
    assert SCHEMA.query_type.fields.keys() - ON_THE_MIRROR == {
        "me",
        "customer",
        "invoice",
        "node",
        "nodes",
        "invoices",
        "totals",
        "sources",
    }


@each_provider
async def test_another_customers_invoice_looks_exactly_like_a_missing_one(
    client, sandbox, mine, name
):
    for query in WAYS_IN.values():
        own, theirs, missing = [
            (
                await client.post(
                    query, {"s": name, "n": id_, "id": gid("Invoice", name, id_)}, **mine
                )
            ).text
            for id_ in (
                first(sandbox[name]).id,
                others(sandbox, name).id,
                "00000000-0000-4000-8000-00000000dead",
            )
        ]
        assert first(sandbox[name]).id in own
        assert theirs == missing


async def test_lists_and_totals_hold_only_the_customers_own_invoices_and_no_draft(
    client, sandbox, owners, mine
):
    for name in ("alguna", "aitronos"):
        sandbox[name].add(first(sandbox[name]), state="draft")
    client.clock.skip(31)
    assert sorted(await client.all_keys(7, **mine)) == sorted(visible(sandbox, owners))
    assert (await client.page(where={"status": ["DRAFT"]}, **mine)).keys == []
    ids = [gid("Customer", name, owner) for name, owner in owners.items()]
    totals = await client.totals(sums=oracle.SUMS, **mine)
    assert oracle.as_totals(totals["groups"]) == oracle.totals(sandbox, {"customerIds": ids}, ())


async def test_a_draft_is_hidden_from_its_own_customer(client, sandbox, mine):
    draft = sandbox["alguna"].add(first(sandbox["alguna"]), state="draft")
    assert await client.invoice("alguna", draft.id, "id", **mine) is None


async def test_a_filter_cannot_widen_a_token(client, sandbox, mine):
    ids = [gid("Customer", name, others(sandbox, name).customer.id) for name in PROVIDERS]
    assert (await client.page(where={"customerIds": ids}, **mine)).keys == []


async def test_the_customer_filter_is_sent_to_the_provider_but_not_relied_on(
    start, sandbox, owners, mine
):
    for simulator in sandbox.values():

        async def ignore_the_customer(request, simulator=simulator):
            query = {k: v for k, v in request.query.items() if not k.startswith("customer")}
            return simulator.respond(request.clone(rel_url=request.rel_url.with_query(query)))

        simulator.intercept = ignore_the_customer
    assert set(await start(auth=AUTH).all_keys(**mine)) == visible(sandbox, owners)
    for name, key in [
        ("easytools", "customer"),
        ("tamio", "customer_id"),
        ("alguna", "customer_id"),
    ]:
        assert sandbox[name].calls[0].query[key] == owners[name]


@pytest.mark.parametrize("count", [2, 6])
async def test_a_token_may_name_several_customers(client, sandbox, count):
    claim = {
        name: sorted({b.customer.id for b in s.bills.values()})[:count]
        for name, s in sandbox.items()
    }
    expected = {
        key
        for key, b in oracle.matching(sandbox).items()
        if b.customer.id in claim[key[0]] and b.state in oracle.SEEN[key[0]]
    }
    assert sorted(await client.all_keys(40, token=token(invoice_customers=claim))) == sorted(
        expected
    )


@pytest.mark.parametrize(
    "claims",
    [
        {},
        {"invoice_role": "admin"},
        {"invoice_customers": {"easytools": ""}},
        {"invoice_customers": {"easytools": "jo.sample@example.com"}},
        {"invoice_role": "staff", "invoice_sources": []},
    ],
)
async def test_a_token_that_names_nobody_sees_nothing(client, sandbox, claims):
    nobody = {"token": token(**claims)}
    assert (await client.page(**nobody)).keys == (await client.totals(**nobody))["groups"] == []
    assert await client.invoice("easytools", first(sandbox["easytools"]).id, "id", **nobody) is None


async def test_a_correction_does_not_lead_to_another_customers_invoice(start, sandbox):
    shop, client = sandbox["easytools"], start(auth=AUTH)
    correction = first(shop, lambda bill: bill.corrects)
    original = shop.bills[correction.corrects]
    correction.customer = first(shop, lambda bill: bill.customer != original.customer).customer
    await client.invoice(
        "easytools",
        original.id,
        "corrections { document { correctionOf { id } } }",
        token=STAFF_KEY,
    )

    def as_owner(bill):
        return token(invoice_customers={"easytools": bill.customer.id})

    assert await client.invoice(
        "easytools", correction.id, "correctionOf { id }", token=as_owner(correction)
    ) == {"correctionOf": None}
    assert await client.invoice(
        "easytools", original.id, "corrections { document { id } }", token=as_owner(original)
    ) == {"corrections": []}


async def test_a_cursor_works_only_with_the_rights_it_was_made_for(client, sandbox, mine):
    query = "query($c: String) { invoices(after: $c) { nodes { id } } }"
    other = token(invoice_customers={name: others(sandbox, name).customer.id for name in PROVIDERS})
    for maker in (STAFF_KEY, other):
        cursor = (await client.page(2, token=maker)).end
        assert codes(await client.ask(query, {"c": cursor}, **mine)) == ["BAD_USER_INPUT"]


@each_provider
async def test_another_customers_unreadable_invoice_leaves_no_trace(start, sandbox, mine, name):
    broken = others(sandbox, name).id

    def damage(data):
        rows = next(
            (v for k, v in data.items() if k in ("items", "invoices", "data", "records") and v), []
        )
        for record in (*rows, data.get("invoice", data)):
            if broken in (record.get("id"), record.get("external_id")):
                record.update(currency=None, totals=None)

    rewrite(sandbox[name], damage)
    client = start(auth=AUTH)
    assert await client.invoice(name, broken, "id", **mine) is None
    assert [page.errors for page in await client.all_pages(**mine)] == [[]]
    assert (await client.totals(**mine))["isComplete"]


async def test_source_errors_name_no_invoice_to_a_customer(start, sandbox, mine):
    broken = first(sandbox["alguna"]).id
    sandbox["alguna"].fail(500, path=broken)
    page = await start(auth=AUTH).page(100, **mine)
    assert page.errors
    assert broken not in json.dumps(page.errors)


async def test_an_outage_does_not_show_which_invoices_are_cached(start, sandbox, mine):
    client, theirs = start(auth=AUTH), others(sandbox, "hyfin").id
    await client.invoice("hyfin", theirs, "id", token=STAFF_KEY)
    client.clock.skip(60)
    sandbox["hyfin"].fail(503)
    assert await client.try_invoice("hyfin", theirs, "id", **mine) == await client.try_invoice(
        "hyfin", "none", "id", **mine
    )


@each_provider
async def test_every_staff_only_field_is_refused_and_every_other_is_not(
    client, sandbox, mine, name
):
    native_id, selection = first(sandbox[name]).id, every_field()
    for_staff = await client.invoice(name, native_id, selection, token=STAFF_KEY)
    assert await client.invoice(name, native_id, every_field(staff=False), **mine)
    invoice, errors = await client.try_invoice(name, native_id, selection, **mine)
    assert set(codes(errors)) == {"FORBIDDEN"}

    def staff_only_values(value):
        if isinstance(value, list):
            yield from (found for item in value for found in staff_only_values(item))
        elif isinstance(value, dict):
            fields = SCHEMA.type_map[value["__typename"]].fields
            for key in value.keys() & fields.keys():
                if is_staff_only(fields[key]):
                    yield value[key]
                elif key != "correctionOf":
                    yield from staff_only_values(value[key])

    assert any(staff_only_values(for_staff))
    assert list(staff_only_values(invoice)) == [None] * len(errors)
    secrets = {"Ring before visiting.", "192.0.2.1", "https://hooks.example.com/hyfin"}
    assert not secrets & {value for _, value in leaves(invoice) if isinstance(value, str)}


@pytest.mark.parametrize(
    "path",
    [
        "Invoice.raw",
        "HyfinDetails.internalMemo",
        "HyfinDetails.webhookUrl",
        "HyfinDetails.notifications",
        "HyfinTransactionDetails.fee",
        "TamioTotals.gatewayFees",
        "TamioTotals.affiliateRevenue",
        "TamioDetails.affiliate",
        "TamioContact.ip",
        "EasyToolsCustomerDetails.lifetimeValue",
    ],
)
def test_sensitive_fields_are_staff_only(path):
    type_name, field = path.split(".")
    assert is_staff_only(SCHEMA.type_map[type_name].fields[field])


@pytest.mark.parametrize(
    "credential",
    ["narrow-key", token(invoice_role="staff", invoice_sources=["tamio"])],
    ids=["key", "jwt"],
)
async def test_staff_can_be_narrowed_to_sources(start, sandbox, credential):
    client = start(
        auth={**AUTH, "keys": [{"name": "shop", "key": "narrow-key", "sources": ["tamio"]}]}
    )
    assert await client.data("{ sources { name } }", token=credential) == {
        "sources": [{"name": "tamio"}]
    }
    assert {name for name, _ in await client.all_keys(token=credential)} == {"tamio"}
    assert await client.invoice("hyfin", first(sandbox["hyfin"]).id, "id", token=credential) is None
    assert not sandbox["hyfin"].calls
