"""Whatever the model accepts comes back from either database as it went in."""

import time
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from sqlalchemy import Double, cast, select

from gateway.mirror.storage.database import Database
from gateway.sandbox.ledger import Line
from tests.support import oracle
from tests.support.harness import AUTH, edit_invoice, first, forget_calls, token
from tests.support.mirror import add_bill, assert_mirrors, listed
from tests.support.selections import VARIES_WITH_TIME, every_field

both = pytest.mark.usefixtures("either_url")

EVERYTHING = every_field(without=(*VARIES_WITH_TIME, "raw", "source"))
LIMITS = {"max_cost": 10**9}


@pytest.fixture
def size():
    return 2


async def assert_as_live(client, start, bills):
    """`bills` are pairs of a source's name and a bill."""
    live = start(limits=LIMITS)
    pages = await client.all_pages(selection=EVERYTHING)
    nodes = {key: node for page in pages for key, node in zip(page.keys, page.nodes, strict=True)}
    for name, bill in bills:
        expected = await live.invoice(name, bill.id, f"source {{ name }} {EVERYTHING}")
        assert nodes[name, bill.id] == expected


@both
async def test_huge_amounts_and_quantities_are_stored_and_summed_exactly(sandbox, synced, start):
    sizes = [(1, 2**31), (2**31, 1), (1, 2**63), (1, 2**63), (2**63, 1), (1, -(2**63))]
    # Each of these fits a column, and their sum does not.
    sizes += [(1, 2**63 // 10**4)] * 3
    bills = [
        (name, add_bill(simulator, lines=[Line("Thing", quantity, price, Decimal(0))]))
        for name, simulator in sandbox.items()
        for quantity, price in sizes
        if price > 0 or name == "easytools"
    ]
    sandbox["easytools"].pay(bills[5][1])

    client = await synced(limits=LIMITS)

    await assert_mirrors(client, sandbox)
    await assert_as_live(client, start, [pair for pair in bills if pair[1].lines[0].quantity > 1])


@pytest.mark.parametrize("name", ["alguna"])
@both
async def test_amounts_finer_than_a_millionth_are_summed_exactly(simulator, synced):
    fine = add_bill(simulator, currency="CHF")
    add_bill(simulator, currency="CHF", lines=[Line("Thing", 1, 250, Decimal(0))])
    amounts = {"total": "0.000000123", "amount_remaining": "0.000000003"}
    edit_invoice(simulator, fine, lambda record: record.update(amounts))

    client = await synced()

    (group,) = (await client.totals({"currency": "CHF"}))["groups"]
    assert group["total"]["amount"] == "2.500000123"
    assert group["amountDue"]["amount"] == "2.500000003"


async def test_invoices_of_11_and_101_lines_are_whole(sandbox, synced):
    bills = [
        add_bill(simulator, lines=[Line(f"Thing {n}", 1, 100, Decimal(0)) for n in range(count)])
        for simulator in sandbox.values()
        for count in (11, 101)
    ]
    client = await synced(limits=LIMITS)

    page = await client.page(len(bills), selection="lineItems { description }")

    assert sorted(len(node["lineItems"]) for node in page.nodes) == sorted(
        len(bill.lines) for bill in bills
    )


def damage(simulator, replacements):
    async def intercept(request):
        response = simulator.respond(request)
        for sound, damaged in replacements.items():
            response.body = response.body.replace(sound, damaged)
        return response

    simulator.intercept = intercept


@both
async def test_nul_and_damaged_json_come_back_with_the_same_warnings(sandbox, synced, start):
    bills = []
    for name, simulator in sandbox.items():
        party = first(simulator).customer
        party = replace(
            party, id=party.id[:-3] + "999", first_name="A\0<half>", company="B\0<byte>"
        )
        lines = [Line("C\0<half><byte>", 7654, 100, Decimal(0))]
        bills.append((name, add_bill(simulator, customer=party, lines=lines)))
        damage(
            simulator,
            {
                b"<half>": rb"\ud83d",
                b"<byte>": b"\xff",
                b":7654,": b":NaN,",
                b'"due_date"': b'"due_d\xffte"',
                b'"city"': b'"ci\xffy"',
                b'"FV/0003"': rb'"FV/\u00000003"',
            },
        )

    client = await synced(limits=LIMITS)

    await assert_as_live(client, start, bills)
    for _, bill in bills:
        node = await listed(client, bill, "warnings { code }")
        assert {"code": "DAMAGED_TEXT"} in node["warnings"]
    assert len((await client.page(where={"numberContains": "/\0"})).keys) == 1


@pytest.mark.parametrize(
    ("damaged", "either_url"),
    [(rb"\u0000", "postgresql"), (rb"\ud83d", "sqlite")],
    indirect=["either_url"],
)
async def test_a_damaged_id_costs_only_its_own_invoice(sandbox, synced, damaged, either_url):
    whole = oracle.matching(sandbox)
    for simulator in sandbox.values():
        native_id = add_bill(simulator).id.encode()
        customer_id = first(simulator).customer.id.encode()
        damage(simulator, {id_: id_[:2] + damaged + id_[2:] for id_ in (native_id, customer_id)})

    page = await (await synced()).page(100)

    assert sorted(page.keys) == sorted(whole)
    assert {error["source"] for error in page.errors} == sandbox.keys()


@pytest.mark.parametrize("name", ["tamio"])
@both
async def test_text_in_a_filter_or_a_token_stays_text(simulator, synced):
    client = await synced(auth=AUTH)
    staff = token(role="staff")

    for text in ("%", "_", "\\", "'", "\0", "/"):
        page = await client.page(where={"numberContains": text}, token=staff)
        assert (page.keys, page.errors) == ([], [])
    customer = token(invoice_customers={"tamio": ["\0", "' OR ''='", "%"]})
    assert (await client.page(token=customer)).keys == []


@pytest.fixture
def set_zone(monkeypatch):
    def set_zone(zone):
        monkeypatch.setenv("TZ", zone)
        monkeypatch.setenv("PGTZ", zone)  # The time zone of each session of PostgreSQL.
        time.tzset()

    yield set_zone
    monkeypatch.undo()
    time.tzset()


@both
async def test_dates_are_the_same_in_any_time_zone_of_process_and_database(
    sandbox, synced, reader, set_zone
):
    for simulator in sandbox.values():
        for at in (datetime(2025, 1, 31, 23, 30), datetime(2025, 2, 1, 0, 30)):  # noqa: DTZ001
            add_bill(simulator, issued_at=at.replace(tzinfo=UTC), due_at=at.replace(tzinfo=UTC))
    set_zone("Etc/GMT+8")
    west = await synced()
    await assert_mirrors(west, sandbox)

    set_zone("Etc/GMT-13")
    east = reader()
    forget_calls(sandbox)

    await assert_mirrors(east, sandbox)
    day = {"issuedFrom": "2025-02-01", "issuedTo": "2025-02-01"}
    assert sorted(await east.all_keys(where=day)) == sorted(oracle.matching(sandbox, day))


@pytest.mark.parametrize("either_url", ["postgresql"], indirect=True)
async def test_a_time_keeps_every_digit_on_a_server_that_rounds(either_url, monkeypatch):
    monkeypatch.setenv("PGOPTIONS", "-c extra_float_digits=0")
    database, moment = Database(either_url), 1_790_000_000.1234567
    try:
        assert await database.read(lambda c: c.scalar(select(cast(moment, Double)))) == moment
    finally:
        await database.close()
