"""Lists and totals from the mirror: the same answers as the providers give, for no calls."""

from datetime import UTC, datetime, timedelta

import pytest

from gateway.invoices.access import Caller
from gateway.model.errors import GatewayError
from gateway.sandbox import Sandbox
from tests.support import oracle
from tests.support.harness import (
    AUTH,
    STAFF_KEY,
    call_count,
    codes,
    edit_invoice,
    first,
    forget_calls,
    gid,
    token,
    until,
)
from tests.support.mirror import EVERY_DIMENSION, add_bill, status_of, unpaid
from tests.support.secrets import database_contents, found_in
from tests.support.selections import VARIES_WITH_TIME, every_field

TODAY = datetime.now(UTC).date()
NO_COST_LIMIT = {"max_cost": 10**9}

both = pytest.mark.usefixtures("either_url")


@pytest.fixture
async def sandbox():
    async with Sandbox(15) as sandbox:
        yield sandbox


@both
async def test_a_list_has_every_invoice_once_and_costs_no_call(sandbox, synced):
    client = await synced()
    forget_calls(sandbox)

    keys = await client.all_keys(first=37)

    assert sorted(keys) == sorted(oracle.matching(sandbox))
    assert oracle.is_newest_first([sandbox[name].bills[id_] for name, id_ in keys])
    assert call_count(sandbox) == 0


FILTERS = [
    {"sources": ["tamio", "alguna"]},
    {"direction": "PAYABLE"},
    {"kind": "CORRECTION"},
    {"status": ["DRAFT", "VOID", "PENDING"]},
    {"status": []},
    {"paymentStatus": ["UNPAID", "PARTIALLY_PAID"]},
    {"paymentStatus": ["UNKNOWN"]},
    {"isOverdue": True},
    {"isOverdue": False},
    {"currency": "EUR"},
    {"issuedFrom": str(TODAY - timedelta(days=100))},
    {"issuedTo": str(TODAY - timedelta(days=100))},
    {"numberContains": "fv/"},
    {"numberContains": "1"},
    {"customerIds": [gid("Customer", "aitronos", f"org_{1:032x}")]},
    {"currency": "USD", "paymentStatus": ["PAID"], "numberContains": "00"},
]


@both
async def test_every_filter_gives_what_the_ledger_has_for_no_call(sandbox, synced):
    client = await synced()
    forget_calls(sandbox)

    for where in FILTERS:
        assert sorted(await client.all_keys(where=where)) == sorted(oracle.matching(sandbox, where))
        totals = await client.totals(where, EVERY_DIMENSION, oracle.SUMS)
        assert oracle.as_totals(totals["groups"]) == oracle.totals(sandbox, where, EVERY_DIMENSION)

    assert call_count(sandbox) == 0


async def test_four_common_queries_are_complete_and_make_no_call(sandbox, synced):
    client = await synced()
    forget_calls(sandbox)
    outstanding = {"paymentStatus": ["UNPAID", "PARTIALLY_PAID"]}

    for where, by in ((outstanding, ()), (None, ["MONTH"]), ({"isOverdue": True}, ["AGE"])):
        totals = await client.totals(where, by, oracle.SUMS)
        assert totals["isComplete"]
        assert oracle.as_totals(totals["groups"]) == oracle.totals(sandbox, where, by)
    found = await client.page(where={"numberContains": "ALG-00001"})

    assert (found.keys, found.errors) == ([("alguna", "inv_000001")], [])
    assert call_count(sandbox) == 0


# What a page holds

NOT_HELD = ("raw", "paymentUrl", "source", "order", "customer", "transactions", "corrections")
PARTLY_HELD = """source { name } order { id productName status shipment { method } }
    customer { id nativeId name email phone createdAt }
    transactions { id amount { amount } status paidAt processorReference }
    corrections { id number correctedAmount { amount } creditedAmount { amount } reason }"""


async def test_a_page_has_every_field_as_a_look_up_has_it(sandbox, synced, start):
    client, live = await synced(limits=NO_COST_LIMIT), start(limits=NO_COST_LIMIT)
    held = every_field(without=(*VARIES_WITH_TIME, *NOT_HELD, "correctionOf")) + " " + PARTLY_HELD
    forget_calls(sandbox)

    assert len((await client.page(100, selection=held)).nodes) == len(oracle.matching(sandbox))
    assert call_count(sandbox) == 0

    everything = "source { name } " + every_field(without=(*VARIES_WITH_TIME, "raw", "source"))
    page = await client.page(100, selection=everything)
    further = {
        call.path.removeprefix("/v1").split("/")[1]
        for one in sandbox.values()
        for call in one.calls
    }
    assert further <= {"orders", "customers", "organizations", "transactions", "invoices"}
    ids = [gid("Invoice", *key) for key in page.keys]
    query = f"query($ids: [ID!]!) {{ nodes(ids: $ids) {{ ... on Invoice {{ {everything} }} }} }}"
    assert page.nodes == (await live.data(query, {"ids": ids}))["nodes"]


async def test_raw_field_is_read_from_the_provider(sandbox, synced):
    client = await synced("tamio")
    forget_calls(sandbox)

    (node,) = (await client.page(1, selection="raw")).nodes

    assert node["raw"]["invoice"]["id"] == node["nativeId"]
    assert call_count(sandbox) == 1


@pytest.mark.usefixtures("either_url")
async def test_neither_a_key_nor_a_signed_link_is_stored(sandbox, synced, url):
    await (await synced("easytools")).close()

    stored, easytools = database_contents(url), sandbox["easytools"]

    assert found_in(stored, *easytools.bills) == list(easytools.bills)
    assert found_in(stored, "signature", easytools.api_key) == []


# States and cursors

STANDING = """{ sources { sync { state syncedAt } } totals { asOf isComplete }
    invoices(first: 1) { asOf nodes { isStale } sourceErrors { code } } }"""


async def test_a_source_is_read_live_then_from_the_mirror_and_then_is_behind(sandbox, reader):
    client = reader("tamio")

    data = await client.data(STANDING)
    assert data["sources"] == [{"sync": {"state": "FIRST_COPY", "syncedAt": None}}]
    assert data["invoices"] == {"asOf": None, "nodes": [{"isStale": False}], "sourceErrors": []}
    assert call_count(sandbox)

    await client.sync()
    forget_calls(sandbox)
    for seconds, state, errors in ((170, "CURRENT", []), (20, "BEHIND", ["MIRROR_BEHIND"])):
        client.clock.skip(seconds)
        data = await client.data(STANDING)
        (source,), page = data["sources"], data["invoices"]
        assert source["sync"]["state"] == state
        assert page["asOf"] == data["totals"]["asOf"] == source["sync"]["syncedAt"] is not None
        assert [error["code"] for error in page["sourceErrors"]] == errors
        assert page["nodes"] == [{"isStale": bool(errors)}]
        assert data["totals"]["isComplete"] == (not errors)
    assert call_count(sandbox) == 0


async def test_a_cursor_stays_with_the_engine_that_made_it(sandbox, reader):
    client = reader("tamio", "hyfin")
    page = await client.page(7)

    await client.sync()
    client.clock.skip(31)
    forget_calls(sandbox)
    keys = page.keys + await client.all_keys(7, page.end)

    assert call_count(sandbox)
    assert sorted(keys) == sorted(oracle.matching(sandbox, {"sources": ["tamio", "hyfin"]}))


async def test_a_list_of_mirrored_and_live_sources_has_every_invoice_once(sandbox, reader):
    names = ["alguna", "hyfin", "tamio"]
    moment = first(sandbox["tamio"]).created_at
    for name in names:  # Ties across the two engines.
        for bill in list(sandbox[name].bills.values())[:6]:
            bill.created_at, bill.issued_at = moment, bill.issued_at and moment
    await reader("alguna", "hyfin").sync()
    client = reader(*names)
    forget_calls(sandbox)

    pages = await client.all_pages(4)
    totals = await client.totals(by=["SOURCE"], sums=oracle.SUMS)

    keys, where = [key for page in pages for key in page.keys], {"sources": names}
    assert sorted(keys) == sorted(oracle.matching(sandbox, where))
    assert oracle.is_newest_first([sandbox[name].bills[id_] for name, id_ in keys])
    assert oracle.as_totals(totals["groups"]) == oracle.totals(sandbox, where, ["SOURCE"])
    assert call_count(sandbox) == len(sandbox["tamio"].calls) > 0

    await client.sync()
    assert await client.all_keys(50, pages[0].edges[0]["cursor"]) == keys[1:]


async def test_a_cursor_survives_changes_to_the_mirror(sandbox, synced):
    client, tamio = await synced("tamio"), sandbox["tamio"]
    everything, page = await client.all_keys(), await client.page(5)

    tamio.remove(tamio.bills[page.keys[-1][1]])
    add_bill(tamio)
    tamio.pay(unpaid(tamio))
    await client.sync(is_full=True)

    assert page.keys + await client.all_keys(5, page.end) == everything


async def test_lists_are_read_live_while_the_database_is_down(sandbox, start, postgres):
    client = start("tamio", mirror={"url": postgres.new_database(), "sync": False})
    await client.sync()
    cursor = (await client.page(5)).end
    database = client.runtime.mirror.database.url.database
    forget_calls(sandbox)

    postgres.execute(f"ALTER DATABASE {database} ALLOW_CONNECTIONS false")
    postgres.execute(
        f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{database}'"
    )

    where = {"sources": ["tamio"]}
    assert sorted(await client.all_keys()) == sorted(oracle.matching(sandbox, where))
    totals = await client.totals(sums=oracle.SUMS)
    assert oracle.as_totals(totals["groups"]) == oracle.totals(sandbox, where, ())
    assert call_count(sandbox)
    body = await client.ask("query($c: String) { invoices(after: $c) { asOf } }", {"c": cursor})
    assert codes(body) == ["MIRROR_UNAVAILABLE"]
    await until(lambda: client.runtime.mirror.status("tamio").error)

    postgres.execute(f"ALTER DATABASE {database} ALLOW_CONNECTIONS true")
    await until(lambda: not client.runtime.mirror.status("tamio").error)
    assert len((await client.page(5, cursor)).keys) == 5


# Customers


@both
@pytest.mark.parametrize("disabled", ["restrict_filter", "may_see"])
async def test_either_access_check_alone_keeps_a_customer_to_their_own_invoices(
    sandbox, synced, monkeypatch, disabled
):
    names = ("alguna", "hyfin")
    ids = {name: first(sandbox[name]).customer.id for name in names}
    own = oracle.matching(
        sandbox, {"customerIds": [gid("Customer", *pair) for pair in ids.items()]}
    )
    own = {key: bill for key, bill in own.items() if bill.state in ("issued", "void")}
    add_bill(sandbox["alguna"], state="draft")
    add_bill(sandbox["hyfin"], days_ago=-40)  # It has yet to be sent.
    client, customer = await synced(*names, auth=AUTH), token(invoice_customers=ids)
    without = {"restrict_filter": lambda _, __, wanted: wanted, "may_see": lambda *_: True}
    monkeypatch.setattr(Caller, disabled, without[disabled])
    forget_calls(sandbox)

    keys = await client.all_keys(10, token=customer)
    every_status = {"status": ["DRAFT", "PENDING", "ISSUED", "VOID"]}
    totals = await client.totals(every_status, ["MONTH"], oracle.SUMS, token=customer)

    assert sorted(keys) == sorted(own)
    summed = sum(int(group["total"]["minorUnits"]) for group in totals["groups"])
    assert summed == sum(bill.total for bill in own.values())
    assert call_count(sandbox) == 0


async def test_a_customer_learns_nothing_of_others_from_the_state_of_sync(sandbox, synced):
    tamio = sandbox["tamio"]
    mine = first(tamio).customer
    theirs = first(tamio, lambda bill: bill.customer != mine)
    edit_invoice(tamio, theirs, lambda record: record.update(total="much"))
    client = await synced("tamio", auth=AUTH)
    tamio.intercept = None
    tamio.fail(503)
    with pytest.raises(GatewayError):
        await client.sync()
    customer = token(invoice_customers={"tamio": mine.id})

    for_staff = await status_of(client, "tamio", token=STAFF_KEY)
    assert for_staff["invoiceCount"] == len(tamio.bills) - 1
    assert for_staff["error"]["code"] == "PROVIDER_UNAVAILABLE"
    hidden = {"invoiceCount": None, "error": None}
    assert await status_of(client, "tamio", token=customer) == for_staff | hidden
    assert (await client.page(token=customer)).errors == []
    assert (await client.page(token=STAFF_KEY)).errors[0]["nativeId"] == theirs.id
