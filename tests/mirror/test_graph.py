"""The lists of transactions, orders and corrections, and the edges that lead from a customer."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from gateway.providers.tamio.adapter import Tamio
from gateway.sandbox.generator import correction
from gateway.sandbox.ledger import Transfer
from tests.mirror.test_reports import edit_each
from tests.mirror.test_work_saved import count_mappings, statements_of
from tests.support import oracle
from tests.support.customers import BY_EMAIL, login, person
from tests.support.graph import LedgerGraph, order_id_of, payments_of
from tests.support.harness import (
    AUTH,
    STAFF_KEY,
    call_count,
    codes,
    edit_invoice,
    first,
    forget_calls,
    gid,
    rewrite,
    token,
)
from tests.support.mirror import add_bill, unpaid

SCREEN = """query($first: Int) { customers(first: $first) { nodes {
    name source { name } linkedCustomers { source { name } }
    totals(filter: { isOpen: true }) { groups { amountDue { formatted } } }
    invoices(first: 5) { totalCount nodes { number lineItems { description } } }
    transactions(first: 5) { nodes { date amount { formatted } invoice { number } } }
    corrections(first: 5) { nodes { kind number creditedAmount { formatted } } }
} } }"""
PAGE = "totalCount pageInfo { hasNextPage hasPreviousPage startCursor endCursor } sourceErrors { source code }"

either_database = pytest.mark.usefixtures("either_url")


@pytest.fixture
def size():
    return 30


async def page_of(client, name, selection="id", of=None, token=None, **arguments):
    """`of` is a customer's id, for a page of their own list."""
    types = {"first": "Int", "last": "Int", "after": "String", "before": "String"}
    types |= {"filter": f"{name[:-1].title()}Filter", "orderBy": "InvoiceOrder"}
    declared = " ".join(f"${key}: {types[key]}" for key in arguments)
    given = " ".join(f"{key}: ${key}" for key in arguments)
    field = f"page: {name}{f'({given})' if given else ''} {{ {PAGE} nodes {{ {selection} }} }}"
    field = f'customer(id: "{of}") {{ {field} }}' if of else field
    query = f"query{f'({declared})' if declared else ''} {{ {field} }}"
    data = await client.data(query, arguments, token=token)
    return (data["customer"] if of else data)["page"]


async def walk(client, name, *, backward=False, **options):
    size, cursor = ("last", "before") if backward else ("first", "after")
    has_more, end = ("hasPreviousPage", "startCursor") if backward else ("hasNextPage", "endCursor")
    nodes, info = [], {has_more: True, end: None}
    while info[has_more]:
        page = await page_of(
            client, name, **{size: 7 if "of" not in options else 2, cursor: info[end]}, **options
        )
        nodes, info = page["nodes"] + nodes if backward else nodes + page["nodes"], page["pageInfo"]
    assert page["totalCount"] == len(nodes)
    return nodes


def customer_id(name, bill):
    return gid("Customer", name, bill.customer.id)


def token_of(name, *bills):
    return token(invoice_customers={name: [bill.customer.id for bill in bills]})


@either_database
async def test_screen_of_customers_takes_the_same_few_statements_for_20_and_100(
    sandbox, synced, reader, monkeypatch
):
    for simulator in sandbox.values():
        for number in range(20):
            party = person(simulator, 700 + number, f"Person{number}")
            simulator.pay(add_bill(simulator, 3, customer=party))
    await synced()
    counts = []
    for size in (20, 100):
        await (client := reader()).gateway.start()
        statements, mappings = statements_of(client), count_mappings(client, monkeypatch)
        forget_calls(sandbox)

        nodes = (await client.data(SCREEN, {"first": size}))["customers"]["nodes"]

        assert (len(nodes), call_count(sandbox), mappings()) == (size, 0, 0)
        assert all(node["invoices"]["nodes"] for node in nodes)
        counts.append(sum(not statement.startswith("BEGIN") for statement in statements))
    assert counts[0] == counts[1] <= 20


@either_database
@pytest.mark.parametrize("name", ["transactions", "orders", "corrections"])
async def test_paging_either_way_gives_each_record_once_and_newest_first(sandbox, synced, name):
    client = await synced()
    selection = "id invoices { issueDate }" if name == "orders" else "id date"

    nodes = await walk(client, name, selection=selection)

    assert len({node["id"] for node in nodes}) == len(getattr(LedgerGraph(sandbox), name)()) > 7
    days = [
        node["invoices"][0]["issueDate"] if name == "orders" else node["date"] for node in nodes
    ]
    assert days == sorted(days, key=lambda day: day or "", reverse=True)
    assert await walk(client, name, selection=selection, backward=True) == nodes


@either_database
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("transactions", {}),
        ("orders", {}),
        ("invoices", {}),
        ("invoices", {"orderBy": {"field": "ISSUE_DATE", "direction": "ASC"}}),
        ("invoices", {"orderBy": {"field": "NUMBER", "direction": "ASC"}}),
    ],
)
async def test_customers_list_pages_as_the_whole_list_does_for_them(sandbox, synced, name, options):
    shop = sandbox["easytools"]
    for days in range(4):
        shop.pay(add_bill(shop, days))
    add_bill(shop, state="pending", issued_at=None)
    client, id_ = await synced("easytools", "tamio"), customer_id("easytools", first(shop))
    where = {"customerIds": [id_]}

    expected = await walk(
        client, name, filter=where if name == "invoices" else {"invoice": where}, **options
    )

    assert len(expected) > 5
    assert await walk(client, name, of=id_, **options) == expected
    assert await walk(client, name, of=id_, backward=True, **options) == expected


@pytest.mark.parametrize("name", ["invoices", "transactions", "orders"])
async def test_cursor_of_one_customers_list_opens_no_other(sandbox, synced, name):
    client, tamio = await synced("tamio"), sandbox["tamio"]
    mine = first(tamio)
    other = first(tamio, lambda bill: bill.customer != mine.customer)
    page = await page_of(client, name, of=customer_id("tamio", mine), first=1)
    list_ = f'{name}(after: "{page["pageInfo"]["endCursor"]}") {{ totalCount }}'

    for query in (
        f'{{ customer(id: "{customer_id("tamio", other)}") {{ {list_} }} }}',
        f"{{ {list_} }}",
    ):
        assert codes(await client.ask(query)) == ["BAD_USER_INPUT"]


@either_database
async def test_transaction_filters_pick_what_the_ledgers_say(sandbox, synced):
    client, today = await synced(), datetime.now(UTC).date()
    everything = [
        (name, bill, *payment)
        for (name, _), bill in oracle.matching(sandbox).items()
        for payment in payments_of(name, bill) or ()
    ]
    days = sorted(day for *_, day, _ in everything if day)
    since, until = days[20], days[-20]

    async def found(**where):
        page = await page_of(
            client, "transactions", "amount { minorUnits }", first=100, filter=where
        )
        amounts = sorted(int(node["amount"]["minorUnits"]) for node in page["nodes"])
        assert page["totalCount"] == len(amounts)
        return amounts, [tuple(error.values()) for error in page["sourceErrors"]]

    def expected(test):
        amounts = sorted(row[2] for row in everything if test(*row))
        assert amounts
        return amounts

    in_period = expected(lambda name, bill, _, day, __: since <= (day or today) <= until)
    period = {"from": str(since), "to": str(until)}
    assert await found(**period) == (
        in_period,
        [("easytools", "UNDECIDED"), ("stripe", "UNDECIDED")],
    )
    assert await found(**period, status=["SUCCEEDED", "REFUNDED"]) == (in_period, [])
    assert await found(isRefund=True) == (expected(lambda *row: row[4]), [])
    assert await found(status=["PENDING", "VOIDED"]) == (expected(lambda *row: not row[3]), [])
    assert await found(invoice={"status": ["FAILED"]}) == (
        expected(lambda _, bill, *__: bill.state == "failed"),
        [],
    )
    assert await found(invoice={"search": "plumbing"}) == (
        expected(lambda name, *_: name == "hyfin"),
        [],
    )
    assert await found(status=[]) == ([], [])
    backwards = await client.ask(
        '{ transactions(filter: {from: "2026-02-02", to: "2026-02-01"}) { totalCount } }'
    )
    assert codes(backwards) == ["BAD_USER_INPUT"]


async def test_day_of_a_payment_is_that_of_its_sources_zone(sandbox, synced):
    stripe, late = sandbox["stripe"], datetime(2026, 3, 31, 23, 30, tzinfo=UTC)
    stripe.load([replace(first(stripe), payments=[Transfer("pi_late", 100, late)], refunds=[])])
    client = await synced("stripe", each={"timezone": "Europe/Warsaw"})

    for day, nodes in (("2026-04-01", [{"date": "2026-04-01"}]), ("2026-03-31", [])):
        page = await page_of(client, "transactions", "date", filter={"from": day, "to": day})
        assert page["nodes"] == nodes


@either_database
async def test_order_with_several_invoices_is_listed_once_by_the_newest_that_the_caller_sees(
    sandbox, synced
):
    shop = sandbox["easytools"]
    shop.load([oldest := first(shop)])
    between = add_bill(shop, 9)
    newer, anothers = add_bill(shop, 5), add_bill(shop, 1, customer=person(shop, 901, "Bob"))
    shared = order_id_of("easytools", oldest)

    def join_orders(record):
        if record.get("order") and record["id"] != between.id:
            record["order"]["id"] = shared

    rewrite(shop, join_orders, "/invoices/")
    client = await synced("easytools", auth=AUTH)

    async def orders(**options):
        page = await page_of(client, "orders", "invoices { nativeId }", **options)
        assert page["totalCount"] == len(page["nodes"])
        return [[one["nativeId"] for one in node["invoices"]] for node in page["nodes"]]

    whole, own = [anothers.id, newer.id, oldest.id], [newer.id, oldest.id]
    assert await orders(token=STAFF_KEY) == [whole, [between.id]]
    assert await orders(token=token_of("easytools", oldest)) == [own, [between.id]]
    assert await orders(token=STAFF_KEY, of=customer_id("easytools", oldest)) == [
        whole,
        [between.id],
    ]
    early = {"invoice": {"issuedTo": str(between.issued_at.date())}}
    assert await orders(token=STAFF_KEY, filter=early) == [[between.id], whole]
    assert await orders(token=STAFF_KEY, filter={"status": ["COMPLETED"]}) == []


@either_database
async def test_credit_note_that_names_no_invoice_goes_by_its_customer(sandbox, synced):
    alguna = sandbox["alguna"]
    at = datetime(2026, 3, 5, 12, tzinfo=UTC)
    alguna.load([bill := replace(first(alguna), refunds=[Transfer("cn_1", 2_500, at)])])
    stranger = add_bill(alguna, customer=person(alguna, 902, "Bob"))
    edit_each(
        alguna,
        "data",
        lambda note: note.pop("invoice_id"),
        "/credit-notes",
    )
    client = await synced("alguna", auth=AUTH)
    selection = "id date creditedAmount { minorUnits } netAmount { minorUnits } invoice { id } customer { nativeId }"
    forget_calls(sandbox)

    for caller in (STAFF_KEY, token_of("alguna", bill)):
        (note,) = (await page_of(client, "corrections", selection, token=caller))["nodes"]
        amount = {"minorUnits": "2500"}
        assert list(note.values())[1:] == [
            "2026-03-05",
            amount,
            amount,
            None,
            {"nativeId": bill.customer.id},
        ]
        node = f'{{ node(id: "{note["id"]}") {{ ... on Correction {{ {selection} }} }} }}'
        assert await client.data(node, token=caller) == {"node": note}
    assert await client.data(node, token=token_of("alguna", stranger)) == {"node": None}

    async def count(token=STAFF_KEY, of=None, **invoice):
        page = await page_of(client, "corrections", token=token, of=of, filter={"invoice": invoice})
        assert page["totalCount"] == len(page["nodes"])
        return page["totalCount"]

    assert await count(token_of("alguna", stranger)) == 0
    assert [await count(of=customer_id("alguna", one)) for one in (bill, stranger)] == [1, 0]
    assert [await count(customerEmail=one.customer.email) for one in (bill, stranger)] == [1, 0]
    assert [await count(currency=code) for code in (bill.currency, "CHF")] == [1, 0]
    assert await count(isOpen=False) == 0
    assert call_count(sandbox) == 0


async def test_adapter_without_the_graphs_hooks_has_its_orders_and_credits_listed(
    sandbox, reader, monkeypatch
):
    monkeypatch.delattr(Tamio, "invoice_ids_of_order")
    alguna, at = sandbox["alguna"], datetime(2026, 3, 5, 12, tzinfo=UTC)
    alguna.load([replace(first(alguna), refunds=[Transfer("cn_1", 2_500, at)])])
    edit_each(alguna, "data", lambda note: note.pop("invoice_id"), "/credit-notes")
    client, bill = reader("alguna", "tamio"), first(sandbox["tamio"])
    relations = client.runtime.sources["alguna"].adapter.relations
    relations["credit_notes"] = relations["credit_notes"]._replace(unattached_corrections=None)
    await client.sync()

    selection, where = "nativeId date creditedAmount { minorUnits }", {"kind": ["CREDIT_NOTE"]}
    (note,) = (await page_of(client, "corrections", selection, filter=where))["nodes"]
    assert list(note.values()) == ["cn_1", "2026-03-05", {"minorUnits": "2500"}]
    order = f'node(id: "{gid("Order", "tamio", bill.id)}") {{ ... on Order {{ invoices {{ nativeId }} }} }}'
    assert await client.data(f"{{ {order} }}") == {"node": {"invoices": [{"nativeId": bill.id}]}}


@either_database
async def test_credit_note_on_anothers_invoice_is_for_staff_alone(sandbox, synced):
    alguna, at = sandbox["alguna"], datetime.now(UTC)
    alguna.load([bill := replace(first(alguna), refunds=[])])
    bobs = add_bill(
        alguna, customer=person(alguna, 902, "Bob"), refunds=[Transfer("cn_1", 900, at)]
    )
    edit_each(
        alguna,
        "data",
        lambda note: note.update(invoice_id=bill.id),
        "/credit-notes",
    )
    client = await synced("alguna", auth=AUTH)

    (note,) = (await page_of(client, "corrections", token=STAFF_KEY))["nodes"]
    node = f'{{ node(id: "{note["id"]}") {{ id }} }}'
    assert await client.data(node, token=STAFF_KEY) == {"node": note}
    for caller in (token_of("alguna", bill), token_of("alguna", bobs)):
        assert (await page_of(client, "corrections", token=caller))["totalCount"] == 0
        assert await client.data(node, token=caller) == {"node": None}


@either_database
async def test_correcting_invoice_is_listed_once_and_not_to_the_customer_of_its_original(
    sandbox, synced
):
    shop, now = sandbox["easytools"], datetime.now(UTC).replace(microsecond=0)
    original = first(shop)
    own, anothers, alone = (
        correction(shop.profile, n, now - timedelta(days=n), original) for n in (2, 3, 4)
    )
    anothers.customer, alone.corrects = (
        person(shop, 901, "Bob"),
        "00000001-0000-4000-8000-999999999999",
    )
    shop.load([original, own, anothers, alone])
    client = await synced("easytools", auth=AUTH)

    async def listed(caller):
        page = await page_of(client, "corrections", "id nativeId", token=caller)
        for node in page["nodes"]:
            found = await client.data(f'{{ node(id: "{node["id"]}") {{ id }} }}', token=caller)
            assert found == {"node": {"id": node["id"]}}
        assert page["totalCount"] == len(page["nodes"])
        return [node["nativeId"] for node in page["nodes"]]

    assert await listed(STAFF_KEY) == [own.id, anothers.id, alone.id]
    assert await listed(token_of("easytools", original)) == [own.id, alone.id]
    assert await listed(token_of("easytools", anothers)) == [anothers.id]
    bobs = await page_of(
        client,
        "corrections",
        "invoice { nativeId }",
        token=STAFF_KEY,
        of=customer_id("easytools", anothers),
    )
    assert bobs["nodes"] == [{"invoice": {"nativeId": original.id}}]
    number = oracle.facts("easytools", anothers)["number"]
    for caller, keys in (
        (STAFF_KEY, {original.id, anothers.id}),
        (token_of("easytools", original), set()),
    ):
        found = await client.all_keys(where={"search": number}, token=caller)
        assert {native_id for _, native_id in found} == keys


@either_database
async def test_payments_that_could_not_be_read_are_reported_to_their_customer_alone(
    sandbox, synced
):
    hyfin = sandbox["hyfin"]
    bill = first(hyfin)
    other = first(hyfin, lambda one: one.customer != bill.customer)
    edit_invoice(hyfin, bill, lambda record: record.update(payments="lost"))
    client = await synced("hyfin", auth=AUTH)
    undecided = [{"source": "hyfin", "code": "UNDECIDED"}]

    for whose, errors in ((bill, undecided), (other, [])):
        own = await page_of(client, "transactions", token=token_of("hyfin", whose))
        under = await page_of(
            client, "transactions", token=STAFF_KEY, of=customer_id("hyfin", whose)
        )
        assert own["sourceErrors"] == under["sourceErrors"] == errors


@either_database
async def test_totals_of_a_customer_are_incomplete_only_for_their_own_invoices(sandbox, synced):
    tamio = sandbox["tamio"]
    bill = first(tamio)
    edit_invoice(tamio, bill, lambda record: record.update(status="pondering"))
    client = await synced("tamio")

    data = await client.data("{ customers { nodes { nativeId totals { isComplete } } } }")

    nodes = data["customers"]["nodes"]
    assert len(nodes) > 1
    assert [n["nativeId"] for n in nodes if not n["totals"]["isComplete"]] == [bill.customer.id]


@either_database
async def test_same_customer_id_at_two_sources_is_kept_apart(sandbox, synced):
    tamio, hyfin = sandbox["tamio"], sandbox["hyfin"]
    ann, bob = (replace(first(tamio).customer, id=name, first_name=name) for name in ("ann", "bob"))
    bills = {
        (simulator.name, party.id): simulator.pay(add_bill(simulator, customer=party)).id
        for simulator in (tamio, hyfin)
        for party in (ann, bob)
    }
    client = await synced("tamio", "hyfin", auth=AUTH)
    below = "transactions { nodes { invoice { nativeId } } }"
    query = f"{{ {below} customers {{ nodes {{ {below} totals {{ groups {{ count }} }} linkedCustomers {{ id }} }} }} }}"

    data = await client.data(query, token=token(invoice_customers={"tamio": "ann", "hyfin": "bob"}))

    def invoices(parent):
        return sorted(node["invoice"]["nativeId"] for node in parent["transactions"]["nodes"])

    anns, bobs = bills["tamio", "ann"], bills["hyfin", "bob"]
    assert invoices(data) == sorted([anns, bobs])
    customers = data["customers"]["nodes"]
    assert list(map(invoices, customers)) == [[anns], [bobs]]
    assert [(c["totals"]["groups"], c["linkedCustomers"]) for c in customers] == [
        ([{"count": 1}], [])
    ] * 2


@either_database
async def test_who_owes_most_joins_a_company_that_is_split_over_two_providers(sandbox, synced):
    tamio, stripe, aitronos = (sandbox[name] for name in ("tamio", "stripe", "aitronos"))
    for simulator in (tamio, stripe, aitronos):
        simulator.load([first(simulator)])

    def owe(simulator, days_ago, number, name, amount):
        line = replace(first(simulator).lines[0], quantity=1, unit_price=amount, tax_percent=0)
        party = replace(person(simulator, number, name), last_name="Split")
        return add_bill(simulator, days_ago, customer=party, currency="EUR", lines=[line]).customer

    owe(tamio, 9, 901, "Ann", 6_000)
    newest, single = owe(stripe, 2, 901, "ANN", 5_000), owe(tamio, 1, 902, "Bob", 8_000)
    without_address = owe(aitronos, 1, 903, "Cy", 100)
    client = await synced("tamio", "stripe", "aitronos", auth=BY_EMAIL)

    async def debtors(by, caller=STAFF_KEY):
        query = f"""{{ totals(filter: {{isOpen: true}}, groupBy: [{by}], top: {{by: AMOUNT_DUE, count: 1}}) {{
            groups {{ customerEmail customer {{ nativeId }} amountDue {{ minorUnits }} }} }} }}"""
        groups = (await client.data(query, token=caller))["totals"]["groups"]
        return [
            (g["customerEmail"], g["customer"]["nativeId"], g["amountDue"]["minorUnits"])
            for g in groups
        ]

    joined, payable = (
        ("ann.split@example.com", newest.id, "11000"),
        (None, without_address.id, "100"),
    )
    assert await debtors("CUSTOMER_EMAIL") == [joined, payable]
    assert await debtors("CUSTOMER") == [(None, single.id, "8000"), payable]
    assert await debtors("CUSTOMER, CUSTOMER_EMAIL") == [(single.email, single.id, "8000"), payable]
    assert await debtors("CUSTOMER_EMAIL", login(newest)) == [joined]
    one_side = token(invoice_customers={"stripe": newest.id})
    assert await debtors("CUSTOMER_EMAIL", one_side) == [(*joined[:2], "5000")]


@either_database
async def test_search_finds_an_invoice_by_a_whole_reference_or_its_total(sandbox, synced):
    alguna, shop, at = sandbox["alguna"], sandbox["easytools"], datetime.now(UTC)
    line = replace(first(alguna).lines[0], quantity=1, unit_price=135_179, tax_percent=0)
    bill = add_bill(
        alguna,
        customer=replace(person(alguna, 901, "Ann"), country="XQ"),
        currency="EUR",
        lines=[line],
        payments=[Transfer("pay_Xy77", 135_179, at)],
        refunds=[Transfer("cn_77", 100, at)],
    )
    client = await synced("alguna", "easytools", auth=AUTH)

    async def found(search, caller=STAFF_KEY):
        where = {"search": search}
        ids = [native_id for _, native_id in await client.all_keys(where=where, token=caller)]
        assert (await page_of(client, "invoices", token=caller, filter=where))["totalCount"] == len(
            ids
        )
        return ids

    references = [bill.id, "PAY_xy77", f"CN-{bill.serial:05}", "XQ0000000000", "pay_xy77 monthly"]
    totals = ["1351.79", "1.351,79", "1,351.79", "1351,79", "1'351.79", "€1,351.790"]
    totals += ["1 351,79", "1.351,79\xa0€", "1\u202f351,79\xa0zł", "CHF 1'351.79", "EUR1,351.79"]
    totals += ["1351.79 EUR", "R$ 1.351,79", "1.351,79 kr."]
    for search in (*references, *totals):
        assert await found(search) == await found(search, token_of("alguna", bill)) == [bill.id], (
            search
        )
    assert await found(f"pi_madeup{bill.serial}") == [bill.id]
    assert await found(order_id_of("easytools", first(shop))) == [first(shop).id]
    for search in ("pay_xy7", "351.79", "135179", "1351.7", "pay_xy77 absent", "1351.79 top"):
        assert await found(search) == [], search
    assert await found("pay_xy77", token_of("alguna", first(alguna))) == []


async def test_what_came_from_the_mirror_leads_on_without_a_call(sandbox, synced):
    client = await synced(auth=AUTH)
    document = first(sandbox["easytools"], lambda bill: bill.corrects)
    query = """{
        transactions { nodes { invoice { customer { name } order { invoices { number } } } } }
        corrections { nodes { customer { name } details { __typename }
            document { correctionOf { corrections { number } } } } } }"""
    forget_calls(sandbox)

    for caller in (STAFF_KEY, token_of("easytools", document)):
        notes = (await client.data(query, token=caller))["corrections"]["nodes"]
        assert any(
            note["document"] and note["document"]["correctionOf"]["corrections"] for note in notes
        )
    assert call_count(sandbox) == 0


@either_database
async def test_max_age_lets_the_mirror_answer_only_while_its_copy_is_that_recent(sandbox, synced):
    client, tamio = await synced("tamio", auth=AUTH, cache={"ttl_seconds": 0}), sandbox["tamio"]
    bill = tamio.pay(unpaid(tamio))
    stranger = token_of("tamio", first(tamio, lambda one: one.customer != bill.customer))
    client.clock.skip(100)

    async def status(seconds, caller=STAFF_KEY):
        forget_calls(sandbox)
        field = f'invoice(source: "tamio", nativeId: "{bill.id}", maxAgeSeconds: {seconds})'
        found = (await client.data(f"{{ {field} {{ paymentStatus }} }}", token=caller))["invoice"]
        return found and found["paymentStatus"], call_count(sandbox)

    assert await status(1000) == await status(1000, token_of("tamio", bill)) == ("UNPAID", 0)
    assert await status(1000, stranger) == (None, 1)
    assert await status(50) == await status("null") == ("PAID", 1)
    await client.deliver("tamio", tamio.webhook(bill))
    assert (await status(1000))[0] == "PAID"


async def test_nodes_of_every_type_come_from_the_mirror_with_a_max_age(sandbox, synced):
    client = await synced()
    lists = " ".join(
        f"{name} {{ nodes {{ id }} }}"
        for name in ("invoices", "transactions", "orders", "corrections")
    )
    nodes = [
        node for page in (await client.data(f"{{ {lists} }}")).values() for node in page["nodes"]
    ]
    forget_calls(sandbox)

    query = "query($ids: [ID!]!) { nodes(ids: $ids, maxAgeSeconds: 600) { id } }"
    statements = statements_of(client)
    assert await client.data(query, {"ids": [node["id"] for node in nodes]}) == {"nodes": nodes}
    assert len(statements) < len(nodes) / 3
    assert call_count(sandbox) == 0
