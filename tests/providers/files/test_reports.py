"""Sums over a folder, by itself and beside a provider."""

from decimal import Decimal

import pytest

from tests.mirror.conftest import either_url, postgres, postgres_template  # noqa: F401
from tests.support.einvoices import OTHER_SELLER, bill, credit, plain
from tests.support.harness import Client


@pytest.fixture
def bills(inbox):
    inbox.save("a.xml", bill(prepaid=Decimal("19.00")))
    inbox.save("b.xml", credit())
    inbox.save("c.xml", bill("R-2", "10.00"))
    inbox.save("d.xml", bill(net="200.00", seller=OTHER_SELLER))


async def assert_totals_by_seller(inbox, sandbox, mirror):
    folder = {"provider": "files", "path": inbox.path, "paid_folder": "paid"}
    client = Client(
        {"sources": {"files": folder, "aitronos": sandbox["aitronos"].settings()}, "mirror": mirror}
    )
    if mirror:
        await client.sync()
    totals = await client.totals(by=["SELLER"], sums="sellerName amountDue { amount }")
    query = '{ totals(filter: { currency: "EUR", sources: ["files"] }, groupBy: [CUSTOMER, SELLER], top: { by: TOTAL, count: 1 }) { groups { sellerName } } }'
    top = await client.data(query)
    await client.close()
    named = [
        (g["sellerName"], g["count"], g["amountDue"]["amount"])
        for g in totals["groups"]
        if g["sellerName"]
    ]
    assert named == [("Müller & Söhne GmbH", 2, "88.10"), ("Nonesuch Tools", 1, "238.00")]
    issued = [one for one in sandbox["aitronos"].bills.values() if one.state == "issued"]
    assert sum(g["count"] for g in totals["groups"] if not g["sellerName"]) == len(issued)
    assert top["totals"]["groups"] == [{"sellerName": "Nonesuch Tools"}]


@pytest.mark.usefixtures("bills")
@pytest.mark.parametrize("size", [8])
async def test_live_totals_are_split_by_seller(inbox, sandbox):
    await assert_totals_by_seller(inbox, sandbox, None)


@pytest.mark.usefixtures("bills")
@pytest.mark.parametrize("size", [8])
async def test_mirrored_totals_are_split_by_seller(inbox, sandbox, either_url):  # noqa: F811
    await assert_totals_by_seller(inbox, sandbox, {"url": either_url, "sync": False})


@pytest.mark.usefixtures("bills")
async def test_balances_ageing_and_taxes_count_a_credit_note_once(mirrored):
    client = mirrored(paid_folder="paid")
    await client.sync()
    query = """{
        balances(from: "2026-01-01", to: "2026-02-28", groupBy: [MONTH]) { isComplete groups {
            billed { amount } paymentsApplied { amount } creditsApplied { amount } closing { amount } } }
        ageing { isComplete groups { direction count amountDue { amount } } }
        totals { groups { amountDue { amount } } }
        taxes(netOfCredits: true) { isComplete groups { rate netAmount { amount } taxAmount { amount } } } }"""
    january = {
        "billed": "368.90",
        "paymentsApplied": "19.00",
        "creditsApplied": "0.00",
        "closing": "349.90",
    }
    february = {
        "billed": "0.00",
        "paymentsApplied": "0.00",
        "creditsApplied": "23.80",
        "closing": "326.10",
    }
    assert plain(await client.data(query)) == {
        "balances": {"isComplete": True, "groups": [january, february]},
        "ageing": {"isComplete": True, "groups": [{"direction": "PAYABLE", "count": 3, "amountDue": "326.10"}]},
        "totals": {"groups": [{"amountDue": "326.10"}]},
        "taxes": {"isComplete": True, "groups": [{"rate": "19", "netAmount": "290.00", "taxAmount": "55.10"}]},
    }  # fmt: skip


@pytest.mark.usefixtures("bills")
async def test_a_paid_invoice_leaves_the_balance_and_an_unknown_one_makes_it_incomplete(
    inbox, mirrored
):
    inbox.move("a.xml", "paid/a.xml")
    query = "{ balances { isComplete groups { closing { amount } } } }"
    client = mirrored(paid_folder="paid")
    await client.sync()
    assert plain(await client.data(query))["balances"] == {
        "isComplete": True,
        "groups": [{"closing": "249.90"}],
    }
    client = mirrored()
    await client.sync()
    assert not (await client.data(query))["balances"]["isComplete"]
