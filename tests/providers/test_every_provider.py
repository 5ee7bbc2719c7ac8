"""What must hold for each adapter, checked against the sandbox's ledger."""

import os
import time
from decimal import Decimal

import pytest
from aiohttp import web

from gateway.sandbox.ledger import Line
from gateway.sandbox.wire import json_response
from tests.support.harness import PROVIDERS, codes, first, gid, rewrite
from tests.support.selections import VARIES_WITH_TIME, every_field

each_provider = pytest.mark.parametrize("name", PROVIDERS)
with_currency = pytest.mark.parametrize("name", [name for name in PROVIDERS if name != "hyfin"])
STATUS = {
    "draft": "DRAFT",
    "pending": "PENDING",
    "issued": "ISSUED",
    "failed": "FAILED",
    "void": "VOID",
}


def priced(simulator, minor, currency):
    bill = first(simulator)
    bill.lines, bill.currency = [Line("Thing", 1, minor, Decimal(0))], currency
    bill.payments[0].amount = minor
    return bill


@each_provider
async def test_every_invoice_agrees_with_the_ledger(client, sandbox, name):
    bills = list(sandbox[name].bills.values())
    query = f"query($ids: [ID!]!) {{ nodes(ids: $ids) {{ ... on Invoice {{ {every_field()} }} }} }}"
    data = await client.data(query, {"ids": [gid("Invoice", name, bill.id) for bill in bills]})
    for bill, invoice in zip(bills, data["nodes"], strict=True):
        figures = [invoice[key]["minorUnits"] for key in ("total", "netTotal", "taxTotal")]
        assert figures == [str(bill.total), str(bill.net), str(bill.tax)]
        assert invoice["total"]["currency"] == bill.currency
        assert invoice["status"] == STATUS[bill.state]
        assert invoice["issueDate"] == (bill.issued_at and bill.issued_at.date().isoformat())
        assert invoice["customer"]["nativeId"] == bill.customer.id
        assert [line["netAmount"]["minorUnits"] for line in invoice["lineItems"]] == [
            str(line.net) for line in bill.lines
        ]
        assert invoice["warnings"] == []
        assert invoice["isOverdue"] == (bill.is_late and name != "easytools")
        if not bill.corrects:
            due = 0 if bill.state == "void" else bill.total - bill.paid
            assert invoice["amountPaid"]["minorUnits"] == str(bill.paid)
            assert invoice["amountDue"]["minorUnits"] == str(due)
            paid = "PAID" if bill.is_paid else "PARTIALLY_PAID" if bill.paid else "UNPAID"
            assert invoice["paymentStatus"] == paid
        if invoice["amountRefunded"]:
            assert invoice["amountRefunded"]["minorUnits"] == str(bill.refunded)
        assert [key for key in invoice["source"]["unsupportedFields"] if invoice[key]] == []


@each_provider
@pytest.mark.parametrize("size", [12])
async def test_a_value_is_the_same_alone_among_others_and_from_a_list(start, sandbox, name):
    bill = first(sandbox[name], lambda b: b.serial > 6 and b.is_paid)
    selection = every_field(without=VARIES_WITH_TIME)
    together = await start(name).invoice(name, bill.id, selection)
    uncached = start(name, cache={"ttl_seconds": 0})
    for field in together:
        alone = every_field(without=[*VARIES_WITH_TIME, *(together.keys() - {field})])
        assert (await uncached.invoice(name, bill.id, alone))[field] == together[field]
        day = together["issueDate"]
        page = await uncached.page(where={"issuedFrom": day, "issuedTo": day}, selection=alone)
        assert page.nodes[page.keys.index((name, bill.id))][field] == together[field]


@each_provider
@pytest.mark.parametrize(
    ("minor", "shown"), [(2147483648, "21474836.48"), (1999, "19.99"), (829, "8.29"), (0, "0.00")]
)
async def test_amounts_are_exact(client, sandbox, name, minor, shown):
    bill = priced(sandbox[name], minor, "USD")
    invoice = await client.invoice(name, bill.id, "total { amount minorUnits }")
    assert invoice["total"] == {"amount": shown, "minorUnits": str(minor)}


@with_currency
@pytest.mark.parametrize(
    ("minor", "currency", "shown"), [(500, "JPY", "500"), (5120, "KWD", "5.120")]
)
async def test_each_currency_has_its_own_digits(client, sandbox, name, minor, currency, shown):
    bill = priced(sandbox[name], minor, currency)
    assert (await client.invoice(name, bill.id, "total { amount }"))["total"]["amount"] == shown


@pytest.mark.parametrize("name", ["easytools", "tamio"])
async def test_an_account_may_scale_a_currency_its_own_way(start, sandbox, name):
    bill = priced(sandbox[name], 50_000, "ISK")
    client = start(name, each={"minor_unit_digits": {"isk": 2}})
    invoice = await client.invoice(name, bill.id, "total { amount minorUnits }")
    assert invoice["total"] == {"amount": "500", "minorUnits": "500"}


@with_currency
async def test_a_retired_currency_warns_and_an_empty_one_fails_alone(client, sandbox, name):
    retired, empty = list(sandbox[name].bills.values())[:2]
    priced(sandbox[name], 1234, "DEM")
    empty.currency = ""
    ids = [gid("Invoice", name, bill.id) for bill in (retired, empty)]
    body = await client.ask(
        "query($ids: [ID!]!) { nodes(ids: $ids) { ... on Invoice { total { amount } warnings { code } } } }",
        {"ids": ids},
    )
    assert body["data"]["nodes"] == [
        {"total": {"amount": "12.34"}, "warnings": [{"code": "UNKNOWN_CURRENCY"}]},
        None,
    ]
    assert (codes(body), body["errors"][0]["path"]) == (["PROVIDER_BAD_RESPONSE"], ["nodes", 1])


@pytest.mark.parametrize("name", ["easytools", "tamio", "aitronos", "alguna", "stripe"])
async def test_an_unlisted_status_is_unknown_and_the_page_arrives(start, sandbox, name):
    odd = first(sandbox[name], lambda bill: bill.serial == 57)

    def change(data):
        rows = next((v for k, v in data.items() if k in ("items", "invoices", "data") and v), [])
        for record in (*rows, data.get("invoice", data)):
            if record.get("id") == odd.id:
                record["status"] = "On Hold"

    rewrite(sandbox[name], change)
    page = await start(name).page(selection="status nativeStatus warnings { code }")
    assert len(page.nodes) == 20
    assert [
        (n["nativeId"], n["nativeStatus"], n["warnings"])
        for n in page.nodes
        if n["status"] == "UNKNOWN"
    ] == [(odd.id, "On Hold", [{"code": "UNKNOWN_STATUS"}])]


@pytest.fixture
def server_in_chicago(monkeypatch):
    monkeypatch.setitem(os.environ, "TZ", "America/Chicago")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.usefixtures("server_in_chicago")
@pytest.mark.parametrize("name", ["hyfin", "tamio", "aitronos", "alguna", "stripe"])
async def test_dates_follow_the_sources_zone_and_never_the_servers(start, sandbox, name):
    bill = first(sandbox[name])
    bill.due_at = bill.due_at.replace(year=2031, month=3, day=1, hour=0, minute=0, second=0)
    assert (await start().invoice(name, bill.id, "dueDate"))["dueDate"] == "2031-03-01"
    western = await start(each={"timezone": "America/Denver"}).invoice(name, bill.id, "dueDate")
    assert western["dueDate"] == ("2031-03-01" if name == "hyfin" else "2031-02-28")


@each_provider
@pytest.mark.parametrize(
    "total", ["1e999999", "1e99999999999999999999", "NaN", '"NaN"', "9" * 5000]
)
async def test_an_absurd_total_is_refused(client, sandbox, name, total):
    bill = priced(sandbox[name], 777777, "JPY")

    async def intercept(request):
        body = sandbox[name].respond(request).body
        return web.Response(
            body=body.replace(b'"777777"', b"777777").replace(b"777777", total.encode())
        )

    sandbox[name].intercept = intercept
    invoice, errors = await client.try_invoice(name, bill.id, "total { amount }")
    assert (invoice, codes(errors)) == (None, ["PROVIDER_BAD_RESPONSE"])


@each_provider
async def test_a_missing_invoice_is_null_without_an_error(client, name):
    assert await client.invoice(name, "00000000-0000-4000-8000-00000000dead", "id") is None
    assert await client.invoice(name, "not-an-id", "id") is None


@each_provider
async def test_a_refused_provider_key_is_not_blamed_on_the_caller(start, sandbox, name):
    client = start(name, each={"api_key": "wrong-key"})
    response = await client.post(
        "query($id: ID!) { node(id: $id) { id } }", {"id": gid("Invoice", name, "1")}
    )
    (error,) = response.json()["errors"]
    assert response.status_code == 200
    assert (
        error["extensions"].items()
        >= {"code": "PROVIDER_AUTH_FAILED", "source": name, "retryable": False}.items()
    )
    assert error["locations"] == [{"line": 1, "column": 19}]
    assert "wrong-key" not in response.text
    assert len(sandbox[name].calls) == 1


@each_provider
@pytest.mark.parametrize("body", [b"<html>secret</html>", b"[]", b"", b"[" * 100_000, b"\xff"])
async def test_a_response_that_is_no_invoice_is_a_bad_response(client, sandbox, name, body):
    async def intercept(request):
        return web.Response(body=body)

    sandbox[name].intercept = intercept
    _, errors = await client.try_invoice(name, "1", "id")
    assert codes(errors) == ["PROVIDER_BAD_RESPONSE"]
    assert "secret" not in errors[0]["message"]


@each_provider
async def test_another_invoice_than_the_one_asked_for_is_refused(client, sandbox, name):
    asked, other = list(sandbox[name].bills)[:2]

    async def intercept(request):
        return json_response(sandbox[name].invoice({}, other))

    sandbox[name].intercept = intercept
    assert codes((await client.try_invoice(name, asked, "id"))[1]) == ["PROVIDER_BAD_RESPONSE"]


@each_provider
async def test_an_id_stays_one_path_segment_or_is_refused(client, sandbox, name):
    for hostile in ("..", ".", "", " ", "../customers", "a/../b", "a\\..", "a\nb", "x" * 300):
        assert codes((await client.try_invoice(name, hostile, "id"))[1]) == ["BAD_USER_INPUT"]
    assert not sandbox[name].calls
    for odd, sent in [
        ("a?x=1", "a%3Fx%3D1"),
        ("a/b#c", "a%2Fb%23c"),
        ("%2e%2e", "%252e%252e"),
        ("0", "0"),
        ("é {}", "%C3%A9%20%7B%7D"),
    ]:
        await client.invoice(name, odd, "id")
        call = sandbox[name].calls[-1]
        assert (call.path.rpartition("/")[2], call.query) == (sent, {})


@pytest.mark.parametrize("name", ["hyfin", "tamio", "aitronos", "alguna", "stripe"])
async def test_zero_is_a_valid_invoice_id(client, sandbox, name):
    sandbox[name].add(first(sandbox[name]), id="0")
    assert await client.invoice(name, "0", "nativeId") == {"nativeId": "0"}


@each_provider
async def test_provider_calls_name_the_product_in_the_user_agent(client, sandbox, name):
    await client.invoice(name, first(sandbox[name]).id, "id")
    assert sandbox[name].calls[0].headers["User-Agent"].startswith("invoice-gateway/")
