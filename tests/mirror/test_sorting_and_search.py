"""Orders, backward pages, counts, search and the customer picker, by worked examples."""

from dataclasses import replace
from decimal import Decimal

import pytest

from gateway.mirror.repositories import invoices
from gateway.sandbox.ledger import Line
from tests.support import oracle, screens
from tests.support.harness import call_count, codes, edit_invoice, first, forget_calls, rewrite

both = pytest.mark.usefixtures("either_url")


@pytest.fixture
def size():
    return 20


def keep(simulator, count):
    """Leaves so many issued, unpaid bills."""
    bills = [bill for bill in simulator.bills.values() if bill.state == "issued"][:count]
    simulator.bills = {bill.id: bill for bill in bills}
    for bill in bills:
        bill.payments, bill.refunds = [], []
    return [simulator.touch(bill) for bill in bills]


def set_fields(simulator, key, values):
    def change(data):
        if data.get("id") in values:
            data[key] = values[data["id"]]

    rewrite(simulator, change)


async def ids(client, field=None, direction="ASC", **where):
    order = field and {"field": field, "direction": direction}
    return [id_ for _, id_ in await screens.forward(client, 2, order=order, where=where)]


# Orders


@both
async def test_numbers_sort_as_people_read_them_with_nulls_last(sandbox, synced):
    numbers = ["inv-2", "INV-9", "INV-10", "INV-010a", "INV-100000000000000000000", "Łódź 1", None]
    bills = [bill.id for bill in keep(sandbox["alguna"], len(numbers))]
    bills = bills[3:] + bills[:3]
    set_fields(sandbox["alguna"], "external_reference", dict(zip(bills, numbers, strict=True)))
    client = await synced("alguna")

    assert await ids(client, "NUMBER") == bills
    assert await ids(client, "NUMBER", "DESC") == [*bills[-2::-1], bills[-1]]


@both
async def test_amounts_sort_and_bound_exactly_whatever_their_size_or_sign(sandbox, synced):
    totals = ["-100", "-12.51", "-12.5", "0", "0.0000001", "9.99", "10", f"{2**63}", f"{2**63}.01"]
    bills = [bill.id for bill in keep(sandbox["alguna"], len(totals))][::-1]
    set_fields(sandbox["alguna"], "total", dict(zip(bills, totals, strict=True)))
    client = await synced("alguna")

    assert await ids(client, "TOTAL") == bills
    assert await ids(client, "TOTAL", totalMin="-12.50", totalMax=9.99) == bills[2:6]
    assert await ids(client, "TOTAL", totalMin=f"{2**63}.001") == bills[-1:]
    assert await ids(client, "TOTAL", totalMin=0, totalMax="0") == bills[3:4]


@pytest.mark.parametrize("bound", ["ten", "1e999", "NaN", "", True, 0.1 + 0.2])
async def test_a_bound_that_is_no_exact_amount_is_refused(client, sandbox, bound):
    answer = await client.ask(screens.PAGE, {"where": {"totalMin": bound}})
    assert "Write an amount" in answer["errors"][0]["message"]
    assert call_count(sandbox) == 0


async def test_a_page_between_two_cursors_can_be_taken_from_either_end(synced):
    client, order = await synced("tamio", "alguna"), {"field": "DUE_DATE", "direction": "ASC"}
    edges = (await screens.page(client, last=30, order=order))["edges"]
    keys = screens.keys_of({"edges": edges})
    between = {"order": order, "after": edges[2]["cursor"], "before": edges[27]["cursor"]}

    start, end = (
        await screens.page(client, first=5, **between),
        await screens.page(client, last=5, first=1, **between),
    )
    whole = await screens.page(client, first=100, **between)

    assert (screens.keys_of(start), screens.keys_of(end)) == (keys[3:8], keys[22:27])
    assert screens.keys_of(whole) == keys[3:27]
    assert (start["pageInfo"]["hasNextPage"], whole["pageInfo"]["hasNextPage"]) == (True, False)
    assert whole["totalCount"] == 40


async def test_a_cursor_does_not_work_in_another_order(synced):
    client = await synced("tamio")
    cursor = (await screens.page(client, order={"field": "TOTAL"}))["pageInfo"]["endCursor"]
    for order in ({"field": "TOTAL", "direction": "ASC"}, {"field": "NUMBER"}, None):
        assert codes(await client.ask(screens.PAGE, {"after": cursor, "order": order})) == [
            "BAD_USER_INPUT"
        ]


# Search


@pytest.fixture
def named(sandbox):
    """Gives each of a few Tamio bills a line of that name."""

    def named(*names):
        bills = keep(sandbox["tamio"], len(names))
        for bill, name in zip(bills, names, strict=True):
            bill.lines = [Line(name, 1, 100, Decimal(0))]
        return [bill.id for bill in bills]

    return named


@both
@pytest.mark.parametrize("is_common", [False, True])
async def test_search_treats_operators_and_wildcards_as_text(named, synced, monkeypatch, is_common):
    monkeypatch.setattr(invoices, "MAX_RARE_MATCHES", 0 if is_common else 1000)
    texts = [
        "100%",
        "a_b",
        "a/b\\c",
        '"quoted"',
        "NEAR(x,y)",
        "star*",
        "it's;--",
        "col:on",
        "^up",
        "a\0z",
    ]
    bills = named(*texts, "1000 axb abc quoted near x y star its colon up az")
    client = await synced("tamio")

    for text, bill in zip(texts, bills, strict=False):
        assert await ids(client, search=text) == [bill], text
    assert await ids(client, search="%") == bills[:1]
    assert await ids(client, search="quoted OR star") == []


@both
async def test_search_ignores_case_and_accents_and_takes_short_words(named, synced):
    lodz, street, tokyo, _ = named("Łódź Æble", "STRAßE cafe\u0301", "東京 ガス", "Other")
    client = await synced("tamio")

    for search, bill in [
        *(
            ("lodz", lodz),
            ("ŁÓDŹ", lodz),
            ("aeble  ŁO", lodz),
            ("strasse", street),
            ("Café", street),
        ),
        *(("東京", tokyo), ("京", tokyo), ("ｶﾞｽ", tokyo)),
    ]:
        assert await ids(client, search=search) == [bill], search
    assert await ids(client, search="lodz strasse") == await ids(client, search="カス") == []
    assert len(await ids(client, search="  ")) == 4


@both
@pytest.mark.parametrize("size", [60])
async def test_search_finds_a_word_that_is_common_in_one_source_and_rare_in_another(
    sandbox, synced, monkeypatch
):
    monkeypatch.setattr(invoices, "MAX_RARE_MATCHES", 8)
    client = await synced("hyfin", "tamio")
    for search in ("example", "plumbing", "ada.example"):
        where = {"search": search, "sources": ["hyfin", "tamio"]}
        found = await screens.forward(client, 25, where=where)
        assert sorted(found) == sorted(oracle.matching(sandbox, where)), search


async def test_search_reads_no_text_that_only_staff_may(sandbox, synced):
    bill = first(sandbox["alguna"])
    edit_invoice(
        sandbox["alguna"],
        bill,
        lambda invoice: invoice.update(external_url="https://books.example.com/confidential"),
    )
    client = await synced("alguna")
    assert "confidential" in str(await client.invoice("alguna", bill.id, "raw"))
    assert await ids(client, search="confidential") == []


@both
async def test_search_follows_a_change(named, sandbox, synced):
    (id_,) = named("Kettle")
    client, bill = await synced("tamio"), sandbox["tamio"].bills[id_]
    bill.lines[0].name = "Teapot"
    sandbox["tamio"].touch(bill)
    await client.sync()
    assert (await ids(client, search="kettle"), await ids(client, search="teapot")) == ([], [id_])


@pytest.mark.parametrize("search", ["x" * 201, "a b c d e f g h i j k"])
async def test_a_long_search_is_refused(reader, search):
    client = reader("tamio")
    for query in (screens.PAGE, "query($s: String) { customers(search: $s) { totalCount } }"):
        answer = await client.ask(query, {"where": {"search": search}, "s": search})
        assert codes(answer) == ["BAD_USER_INPUT"]


async def test_an_invoice_whose_customer_is_unread_may_or_may_not_match(sandbox, synced):
    rewrite(sandbox["alguna"], lambda _: [], "/customers")
    keep(sandbox["alguna"], 1)
    page = await screens.page(await synced("alguna"), where={"search": "example.com"})
    assert (page["edges"], page["sourceErrors"]) == (
        [],
        [{"source": "alguna", "code": "UNDECIDED"}],
    )


# Customers


@both
async def test_customers_come_by_name_and_are_found_by_name_or_email(sandbox, synced):
    client = await synced()
    forget_calls(sandbox)
    facts = [oracle.facts(name, bill) for (name, _), bill in oracle.matching(sandbox).items()]
    people = {
        f["customerIds"]: {"id": f["customerIds"], "name": f["customerName"], "email": f["email"]}
        for f in facts
    }

    found = await screens.customers(client, 7)

    assert {one["id"]: one for one in found} == people
    assert [one["name"] for one in found] == sorted(one["name"] for one in people.values())
    adas = await screens.customers(client, 2, search="ADA.example@", sources=["hyfin", "alguna"])
    assert [one["name"] for one in adas] == ["Ada Example", "Example Bakery"]
    assert call_count(sandbox) == 0


async def test_an_email_matches_whole_and_ignores_only_ascii_case(sandbox, synced):
    tamio = sandbox["tamio"]
    kit, other = keep(tamio, 2)
    kit.customer = replace(kit.customer, id="kit", first_name="Kit", last_name="Example")
    other.customer = replace(kit.customer, id="other", last_name="Example+tag")
    client = await synced("tamio")

    assert await ids(client, customerEmail="KIT.example@Example.com") == [kit.id]
    for near in ("\u212ait.example@example.com", "kitexample@example.com", "kit.example", "%"):
        assert await ids(client, customerEmail=near) == [], near
