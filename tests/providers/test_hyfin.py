import pytest

from gateway.sandbox.wire import json_response
from tests.support.harness import codes, edit_invoice, first, rewrite


@pytest.fixture
def read(client, sandbox):
    async def read(selection, **changes):
        rewrite(
            sandbox["hyfin"],
            lambda data: data.update({"totals": {"total": 110, "taxes": 10}} | changes),
        )
        return await client.invoice("hyfin", first(sandbox["hyfin"]).id, selection)

    return read


def payment(total, status, **others):
    return {"total": total, "status": status, "active": True, **others}


def refund(total):
    return payment(total, "refundSettled", transaction_type="refund")


@pytest.mark.parametrize(
    ("payments", "status", "paid", "due", "refunded"),
    [
        ([], "UNPAID", "0.00", "110.00", "0.00"),
        ([payment(60, "captured"), payment(50, "Settled")], "PAID", "110.00", "0.00", "0.00"),
        (
            [payment(10, "paid"), payment(10, "refundFailed")],
            "PARTIALLY_PAID",
            "20.00",
            "90.00",
            "0.00",
        ),
        ([payment(110, "refundSettled")], "PAID", "110.00", "0.00", "110.00"),
        (
            [payment(110, "captured"), payment(-30, "settled", transaction_type="refund")],
            "PAID",
            "110.00",
            "0.00",
            "30.00",
        ),
        (
            [payment(30, "refundFailed", transaction_type="refund")],
            "UNPAID",
            "0.00",
            "110.00",
            "0.00",
        ),
        ([payment(110, "captured", active=False)], "UNPAID", "0.00", "110.00", "0.00"),
        (
            [payment(110, s) for s in ("declined", "authorized", "voided", "returned")],
            "UNPAID",
            "0.00",
            "110.00",
            "0.00",
        ),
        ([{"amount": "120", "status": "captured"}], "PAID", "120.00", "0.00", "0.00"),
        ([{"total": 110}], "PAID", "110.00", "0.00", "0.00"),
        ([{"total": 110, "transaction_type": "void"}], "UNPAID", "0.00", "110.00", "0.00"),
        ([payment(110, "refunded"), refund(110)], "PAID", "110.00", "0.00", "110.00"),
        ([payment(110, "refunded"), refund(30), refund(-5)], "PAID", "110.00", "0.00", "35.00"),
        ([payment(110, "refunded"), payment(-110, "refunded")], "PAID", "110.00", "0.00", "110.00"),
        (
            [payment(60, "refunded"), payment(50, "refunded"), refund(50)],
            "PAID",
            "110.00",
            "0.00",
            "110.00",
        ),
        (
            [payment(60, "refunded"), payment(50, "refunded"), refund(7)],
            "PAID",
            "110.00",
            "0.00",
            None,
        ),
        ([payment(110, "chargebacked")], "UNKNOWN", None, None, None),
        (None, "UNKNOWN", None, None, None),
    ],
)
async def test_what_is_paid_follows_from_the_payments(read, payments, status, paid, due, refunded):
    selection = "paymentStatus amountPaid { amount } amountDue { amount } amountRefunded { amount }"
    found, *figures = (await read(selection, payments=payments)).values()
    assert (found, *(money and money["amount"] for money in figures)) == (
        status,
        paid,
        due,
        refunded,
    )


@pytest.mark.parametrize(
    ("line_total", "net", "gross", "warnings"),
    [(100, "100.00", None, []), (110, None, "110.00", []), (7, "7.00", None, ["LINES_MISMATCH"])],
)
async def test_a_lines_total_is_net_or_gross_by_what_adds_up(
    read, line_total, net, gross, warnings
):
    selection = "lineItems { netAmount { amount } grossAmount { amount } } warnings { code }"
    invoice = await read(selection, lines=[{"total": line_total}])
    assert [money and money["amount"] for money in invoice["lineItems"][0].values()] == [net, gross]
    assert [warning["code"] for warning in invoice["warnings"]] == warnings


async def test_empty_text_is_null_and_a_date_has_no_time(read):
    invoice = await read(
        "description issueDate issuedAt", description="", invoice_date="2031-01-02"
    )
    assert invoice == {"description": None, "issueDate": "2031-01-02", "issuedAt": None}


async def test_payments_without_native_ids_get_distinct_ids(read):
    invoice = await read("transactions { id }", payments=[payment(1, "paid"), payment(1, "paid")])
    assert len({transaction["id"] for transaction in invoice["transactions"]}) == 2


@pytest.mark.parametrize(
    ("status", "words", "expected"),
    [
        (200, "Invoice does not exist", []),
        (400, "Site not found", ["PROVIDER_BAD_RESPONSE"]),
        (200, "Something broke", ["PROVIDER_BAD_RESPONSE"]),
    ],
)
async def test_only_a_failure_that_says_so_is_a_missing_invoice(
    client, sandbox, status, words, expected
):
    async def intercept(request):
        return json_response({"success": False, "errors": [words]}, status)

    sandbox["hyfin"].intercept = intercept
    invoice, errors = await client.try_invoice("hyfin", "1", "id")
    assert (invoice, codes(errors)) == (None, expected)


async def test_a_look_up_without_the_payments_key_has_no_payments(client, sandbox):
    bill = first(sandbox["hyfin"])
    edit_invoice(sandbox["hyfin"], bill, lambda record: record.pop("payments"))
    invoice = await client.invoice(
        "hyfin", bill.id, "paymentStatus transactions { id } warnings { code }"
    )
    assert invoice == {"paymentStatus": "UNPAID", "transactions": [], "warnings": []}


async def test_a_row_without_payments_is_looked_up_when_they_matter(start, sandbox):
    hyfin, client = sandbox["hyfin"], start("hyfin")
    bill = first(hyfin)

    def leave_out(data):
        del next(row for row in data["records"] if row["external_id"] == bill.id)["payments"]

    rewrite(hyfin, leave_out, "/invoices")
    await client.page(100, selection="number dueDate")
    assert len(hyfin.calls) == 1
    (group,) = (await client.totals(sums="amountDue { minorUnits }"))["groups"]
    due = sum(b.total - b.paid for b in hyfin.bills.values() if b.state == "issued")
    assert (group["amountDue"], len(hyfin.calls)) == ({"minorUnits": str(due)}, 2)
    assert ("hyfin", bill.id) in await start("hyfin").all_keys(where={"paymentStatus": ["PAID"]})


async def test_an_invoice_without_a_date_is_dated_the_day_of_its_creation(start, sandbox):
    bill, client = first(sandbox["hyfin"]), start("hyfin", each={"timezone": "America/Chicago"})

    def change(record):
        del record["invoice_date"]
        record["created_at"] = "2020-03-02T01:00:00.000Z"

    edit_invoice(sandbox["hyfin"], bill, change)
    page = await client.page(where={"issuedTo": "2020-03-01"}, selection="issueDate")
    assert [(node["nativeId"], node["issueDate"]) for node in page.nodes] == [
        (bill.id, "2020-03-01")
    ]


@pytest.mark.parametrize(
    ("zone", "sent"),
    [
        ("America/Chicago", "2026-03-01T00:00:00.000Z"),
        ("America/Chicago", "2026-03-01T00:00:00+09:00"),
        ("Asia/Tokyo", "2026-03-01T23:59:59Z"),
        ("Europe/Berlin", "2026-02-28T23:00:00.000Z"),
    ],
)
async def test_a_date_that_comes_with_a_time_does_not_shift(start, sandbox, zone, sent):
    dates = dict.fromkeys(("invoice_date", "due_date", "expire_at"), sent)
    rewrite(sandbox["hyfin"], lambda data: data.update(dates))
    selection = "issueDate dueDate details { ... on HyfinDetails { expireAt } }"
    invoice = await start(each={"timezone": zone}).invoice(
        "hyfin", first(sandbox["hyfin"]).id, selection
    )
    assert list(invoice.values()) == ["2026-03-01", "2026-03-01", {"expireAt": "2026-03-01"}]
