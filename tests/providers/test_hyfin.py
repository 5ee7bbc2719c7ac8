import pytest

from gateway.sandbox.wire import json_response
from tests.support.harness import codes, first, rewrite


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


async def test_payments_without_ids_still_have_distinct_ones(read):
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
