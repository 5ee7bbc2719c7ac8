"""Damage costs a character, then a field, then one invoice, and no page."""

import hashlib
import hmac
from dataclasses import replace

import pytest
from aiohttp import web

from gateway.infra.cache.shared import RecordedResponses
from gateway.infra.http.response import Response
from gateway.sandbox.simulator import Webhook
from tests.support.harness import PROVIDERS, codes, edit_invoice, first

each_provider = pytest.mark.parametrize("name", PROVIDERS)
MARK = "@@"
NUMBER = {"hyfin": "invoice_number", "aitronos": "invoice_number", "alguna": "external_reference"}


@pytest.fixture
def size():
    return 24


def resend(simulator, change, content_type="application/json"):
    """Has `change` edit the bytes of each answer, after any `rewrite`."""
    earlier = simulator.intercept

    async def intercept(request):
        response = await earlier(request) if earlier else simulator.respond(request)
        body, headers = change(response.body), {"Content-Type": content_type}
        return web.Response(body=body, status=response.status, headers=headers)

    simulator.intercept = intercept


def newest(simulator):
    return first(simulator, lambda bill: bill.serial == 22)


def damage(simulator, change, raw):
    """`change` puts MARK into one invoice, and `raw` is sent in its place."""
    edit_invoice(simulator, newest(simulator), change)
    resend(simulator, lambda body: body.replace(b'"@@"', raw))
    return newest(simulator).id


@each_provider
@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        ("utf-8-sig", ""),
        ("utf-16", ""),
        ("utf-16-be", ""),
        ("utf-32", "; charset=utf-8"),
        ("utf-32-le", ""),
        ("cp1252", "; charset=ISO-8859-1"),
        ("cp1250", ';charset="windows-1250"'),
        ("utf-8", "; charset=ISO-8859-1"),
        ("utf-8", "; charset=utf-16"),
        ("utf-8", "; charset=no-such-thing"),
    ],
)
async def test_a_response_in_any_encoding_is_read(start, sandbox, name, encoding, label):
    simulator, client = sandbox[name], start(name)
    bill = newest(simulator)
    bill.lines[0].name = "Zoë’s café, 5 €"  # noqa: RUF001
    resend(simulator, lambda body: body.decode().encode(encoding), "application/json" + label)
    page = await client.page()
    assert (len(page.keys), page.errors) == (20, [])
    invoice = await client.invoice(name, bill.id, "lineItems { description } warnings { code } raw")
    assert (invoice["lineItems"][0]["description"], invoice["warnings"]) == (bill.lines[0].name, [])
    assert bill.lines[0].name in str(invoice["raw"])
    assert await client.invoice(name, "00000000-0000-4000-8000-00000000dead", "id") is None


async def test_a_stored_response_needs_no_header_to_be_read_again():
    async def get(target):
        label = {"content-type": "application/json; charset=iso-8859-2"}
        return Response(200, '{"city": "Łódź"}'.encode("iso-8859-2"), label)

    recorded = RecordedResponses()
    await recorded.recording(get)("/")
    replayed = await RecordedResponses.decode(recorded.encode()).replay("/")
    assert replayed.body.decode() == '{"city": "Łódź"}'


@each_provider
@pytest.mark.parametrize("raw", [rb"\ud83d", rb"\ude00", b"\xe9", b"\xf0\x9f\x98", b"\x00", b"\\"])
async def test_a_damaged_character_costs_only_itself(start, sandbox, name, raw):
    simulator = sandbox[name]
    bill = newest(simulator)
    bill.lines[0].name = f"Mug {MARK} é"
    resend(simulator, lambda body: body.replace(MARK.encode(), raw))
    page = await start(name).page(selection="lineItems { description } warnings { code } raw")
    assert (len(page.keys), page.errors) == (20, [])
    (node,) = [node for node in page.nodes if node["warnings"]]
    assert (node["nativeId"], node["lineItems"][0]["description"]) == (bill.id, "Mug \ufffd é")
    assert {warning["code"] for warning in node["warnings"]} == {"DAMAGED_TEXT"}
    assert "Mug \ufffd é" in str(node["raw"])


async def test_a_line_break_that_was_not_escaped_is_kept(start, sandbox):
    native_id = damage(sandbox["hyfin"], lambda r: r.update(description=MARK), b'"a\r\n\tb"')
    invoice = await start().invoice("hyfin", native_id, "description warnings { code }")
    assert invoice == {"description": "a\r\n\tb", "warnings": []}


@each_provider
@pytest.mark.parametrize(
    "raw", [b"NaN", b"-Infinity", b"inf", b"9" * 5000, b"1e" + b"9" * 25], ids=lambda r: str(r[:9])
)
async def test_a_value_that_is_not_a_number_costs_only_its_field(start, sandbox, name, raw):
    key = NUMBER.get(name, "number")
    native_id = damage(sandbox[name], lambda record: record.update({key: MARK}), raw)
    page = await start(name).page(selection="number warnings { code } raw")
    assert (len(page.keys), page.errors) == (20, [])
    (node,) = [node for node in page.nodes if node["warnings"]]
    assert (node["nativeId"], node["number"]) == (native_id, None)
    assert node["raw"].get("invoice", node["raw"])[key] == "\ufffd"


@pytest.mark.parametrize(
    ("name", "key", "raw"),
    [
        ("easytools", "total", b"12\xff00"),
        ("easytools", "currency", b'"pl\xffn"'),
        ("hyfin", "totals", b'{"total": NaN}'),
        ("hyfin", "external_id", rb'"I1022\ud83d"'),
        ("tamio", "currency", b'"EUR\x1f"'),
        ("tamio", "id", b'"00000000\xff"'),
        ("aitronos", "total_amount", b"1\x002.50"),
        ("alguna", "total", b'"12.\xff50"'),
    ],
)
async def test_a_damaged_total_currency_or_id_costs_one_invoice(start, sandbox, name, key, raw):
    native_id = damage(sandbox[name], lambda record: record.update({key: MARK}), raw)
    client = start(name)
    pages = await client.all_pages()
    listed = {key for page in pages for _, key in page.keys}
    assert listed == sandbox[name].bills.keys() - {native_id}
    assert [error["code"] for page in pages for error in page.errors] == ["PROVIDER_BAD_RESPONSE"]
    assert not (await client.totals())["isComplete"]


@pytest.mark.parametrize("name", ["easytools", "tamio", "aitronos", "alguna", "stripe"])
async def test_a_damaged_status_is_unknown(start, sandbox, name):
    word = b'"issued\x1f"' if name == "easytools" else b'"paid\x1f"'
    native_id = damage(sandbox[name], lambda record: record.update(status=MARK), word)
    assert await start().invoice(name, native_id, "status") == {"status": "UNKNOWN"}


@pytest.mark.parametrize(
    ("key", "expected"),
    [(b'"active"', ("UNKNOWN", "UNKNOWN")), (b'"payments"', ("ISSUED", "UNKNOWN"))],
)
async def test_a_damaged_key_does_not_pass_for_an_absent_one(start, sandbox, key, expected):
    resend(sandbox["hyfin"], lambda body: body.replace(key, key[:3] + b"\xff" + key[4:]))
    invoice = await start().invoice("hyfin", first(sandbox["hyfin"]).id, "status paymentStatus")
    assert tuple(invoice.values()) == expected


async def test_raw_leaves_out_the_signed_link_under_a_damaged_key(start, sandbox):
    resend(sandbox["easytools"], lambda body: body.replace(b"download_url", b"downl\xffad_url"))
    invoice = await start().invoice("easytools", first(sandbox["easytools"]).id, "raw")
    assert "signature" not in str(invoice["raw"])


async def test_a_truncated_response_is_not_taken_for_a_short_page(start, sandbox):
    resend(sandbox["tamio"], lambda body: body[: len(body) // 2])
    page = await start("tamio").page()
    assert (page.keys, [error["code"] for error in page.errors]) == ([], ["PROVIDER_BAD_RESPONSE"])


async def test_a_damaged_error_still_gives_its_code_and_trace_id(client, sandbox):
    body = rb'{"error": {"code": "ORGANIZATION_ACCESS_DENIED", "m": "\ud83d", "trace_id": "t-1"}}'

    async def intercept(request):
        return web.Response(body=body.decode().encode("utf-16"), status=403)

    sandbox["aitronos"].intercept = intercept
    _, errors = await client.try_invoice("aitronos", "inv_1", "id")
    assert (codes(errors), errors[0]["extensions"]["traceId"]) == (["PROVIDER_AUTH_FAILED"], "t-1")
    assert "another organization" in errors[0]["message"]


@each_provider
@pytest.mark.parametrize("is_id_damaged", [False, True])
async def test_a_damaged_webhook_still_refreshes_the_invoice(start, sandbox, name, is_id_damaged):
    simulator, client = sandbox[name], start(name)
    bill = first(simulator, lambda b: b.state == "issued" and not b.payments and not b.corrects)
    assert await client.invoice(name, bill.id, "paymentStatus") == {"paymentStatus": "UNPAID"}
    simulator.pay(bill)
    named = replace(bill, id=bill.id + MARK) if is_id_damaged else bill
    path, headers, body = simulator.webhook(named)
    body = b'\xef\xbb\xbf{"note": "\xff \\ud83d", "n": NaN,' + body[1:].replace(b"@@", b"\xff")
    if name in ("alguna", "stripe"):
        path, headers, body = simulator.signed(body)
    elif name == "easytools":
        signature = hmac.new(simulator.webhook_secret.encode(), body, hashlib.sha256).hexdigest()
        headers = {"X-Webhook-Signature": signature}
    assert (await client.deliver(name, Webhook(path, headers, body))).is_success
    assert await client.invoice(name, bill.id, "paymentStatus") == {"paymentStatus": "PAID"}
