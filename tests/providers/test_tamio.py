import pytest

from tests.support.harness import first, rewrite


@pytest.fixture
def read(client, sandbox):
    async def read(selection, **changes):
        rewrite(sandbox["tamio"], lambda data: data["invoice"].update(changes))
        return await client.invoice("tamio", first(sandbox["tamio"]).id, selection)

    return read


@pytest.mark.parametrize(
    ("word", "status"),
    [
        ("Awaiting Payment", "ISSUED"),
        ("partially_refunded", "ISSUED"),
        ("failed", "ISSUED"),
        ("canceled", "VOID"),
    ],
)
async def test_statuses_are_recognised_in_any_spelling(read, word, status):
    assert await read("status nativeStatus", status=word) == {
        "status": status,
        "nativeStatus": word,
    }


async def test_the_invoice_is_its_own_order(read, sandbox):
    party = first(sandbox["tamio"]).customer
    invoice = await read("number order { shipment { trackingNumber address { country state } } }")
    assert invoice == {
        "number": "TM-2001",
        "order": {
            "shipment": {
                "trackingNumber": "TRACK000001",
                "address": {"country": party.country, "state": None},
            }
        },
    }


async def test_refunds_are_corrections(read):
    refund = {"amount": 250, "date": "2031-01-02T04:00:00+01:00", "reason": "duplicate"}
    invoice = await read(
        "corrections { kind issuedAt reason creditedAmount { amount } }", refunds=[refund]
    )
    assert invoice["corrections"] == [
        {
            "kind": "REFUND",
            "issuedAt": "2031-01-02T03:00:00Z",
            "reason": "duplicate",
            "creditedAmount": {"amount": "2.50"},
        }
    ]


@pytest.mark.parametrize("licenses", [["KEY-1"], [{"key": "KEY-1"}]])
async def test_licenses_are_read_in_either_format(read, licenses):
    invoice = await read("details { ... on TamioDetails { licenses { key } } }", licenses=licenses)
    assert invoice["details"]["licenses"] == [{"key": "KEY-1"}]


@pytest.mark.parametrize(
    ("row_keys", "selection", "look_ups"),
    [
        (None, "lineItems { sku }", 0),
        (
            ("id", "currency", "total", "status", "prefix", "number", "date"),
            "number total { amount }",
            0,
        ),
        (("id", "currency", "total", "status", "prefix", "number", "date"), "lineItems { sku }", 5),
        (("id", "total"), "number", 5),
    ],
)
async def test_a_partial_row_is_used_for_the_fields_it_has(
    start, sandbox, row_keys, selection, look_ups
):
    expected = await start("tamio").page(5, selection=selection)
    sandbox["tamio"].row_keys = row_keys
    sandbox["tamio"].calls.clear()
    assert (await start("tamio").page(5, selection=selection)).nodes == expected.nodes
    assert len(sandbox["tamio"].calls) == 1 + look_ups
