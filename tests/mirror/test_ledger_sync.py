"""The mirror reads what a ledger needs beyond the invoices: disputes, refunds and tax rates."""

from datetime import UTC, datetime
from decimal import Decimal

import pytest

from gateway.sandbox.ledger import Line
from gateway.sandbox.stripe.objects import Terms
from tests.support import reports, screens
from tests.support.harness import edit_invoice, first

JANUARY, FEBRUARY, MARCH = (datetime(2026, month, 10, 12, tzinfo=UTC) for month in (1, 2, 3))


@pytest.fixture
def size():
    return 1


@pytest.fixture
def only(sandbox):
    """Leaves a simulator one bill from January, which is paid in February."""

    def only(name, *lines, **changes):
        simulator, model = sandbox[name], first(sandbox[name])
        simulator.bills = {}
        lines = list(lines) or [line(20_000, 0)]
        dates = {"created_at": JANUARY, "issued_at": JANUARY}
        bill = simulator.add(model, currency="USD", lines=lines, **dates | changes)
        return simulator.pay(bill, at=FEBRUARY)

    return only


def line(cents, percent, local_percent=0):
    return Line("Thing", 1, cents, Decimal(percent), Decimal(local_percent))


async def by_rate(client):
    answer = await screens.taxes(client)
    assert answer["isComplete"]
    return {key[-1]: sums for key, sums in reports.as_taxes(answer["groups"]).items()}


# Tax by rate


@pytest.mark.parametrize("name", ["stripe", "tamio"])
@pytest.mark.parametrize(
    ("lines", "shipping", "expected"),
    [
        (
            [line(10_000, 19), line(5_000, 7)],
            line(1_000, 19),
            {19: (11_000, 2_090), 7: (5_000, 350)},
        ),
        ([line(10_000, 12, 7)], None, {12: (10_000, 1_200)}),
        (
            [line(10_000, 12, 7), line(2_000, 5)],
            line(1_000, 12, 7),
            {12: (11_000, 1_320), 5: (2_000, 100)},
        ),
        ([line(10_000, 19)], line(1_000, 0), {19: (10_000, 1_900), 0: (1_000, 0)}),
    ],
    ids=["shipping", "stacked", "stacked on shipping", "untaxed shipping"],
)
async def test_shipping_and_stacked_taxes_keep_their_rate(
    only, synced, name, lines, shipping, expected
):
    only(name, *lines, shipping=shipping)
    assert await by_rate(await synced(name)) == expected


async def test_a_discount_on_a_whole_tamio_invoice_keeps_its_one_rate(only, sandbox, synced):
    def discount(invoice):
        invoice["total"] = invoice["totals"]["total"] = 10_710
        invoice["totals"]["tax"] = invoice["taxes"]["tax_rates"][0]["tax"] = 1_710

    edit_invoice(sandbox["tamio"], only("tamio", line(10_000, 19)), discount)
    assert await by_rate(await synced("tamio")) == {19: (9_000, 1_710)}


async def test_one_rate_at_several_providers_is_one_group(only, synced):
    names = ("stripe", "tamio", "alguna", "easytools")
    for name in names:
        only(name, line(10_000, 21))
    (group,) = (await screens.taxes(await synced(*names)))["groups"]
    assert (group["rate"], group["isReverseCharge"], group["isTaxExempt"]) == ("21", False, False)
    assert reports.units(group["taxAmount"]) == 4 * 2_100


@pytest.mark.parametrize(
    ("prices", "nets"), [([10_000], ["90.91"]), ([10_000, 5_500], ["90.91", "50.00"])]
)
async def test_an_exempt_buyer_is_spared_stripes_inclusive_tax(only, sandbox, synced, prices, nets):
    bill = only("stripe", *(line(price, 10) for price in prices))
    sandbox["stripe"].terms[bill.id] = Terms(is_tax_inclusive=True, is_exempt=True)
    client = await synced("stripe")

    invoice = await client.invoice(
        "stripe", bill.id, "warnings { code } lineItems { netAmount { amount } }"
    )
    (group,) = (await screens.taxes(client))["groups"]

    assert invoice == {
        "warnings": [],
        "lineItems": [{"netAmount": {"amount": net}} for net in nets],
    }
    assert (group["rate"], group["isTaxExempt"]) == ("0", True)
    assert reports.units(group["netAmount"]) == sum(map(Decimal, nets)) * 100


# Refunds at Alguna


async def refunded(client, **options):
    answer = await screens.activity(client, by=["MONTH"], **options)
    by_month = {key[-1]: sums[3] for key, sums in reports.as_activity(answer["groups"]).items()}
    return {month: cents for month, cents in by_month.items() if cents}, answer["isComplete"]


async def test_an_alguna_refund_counts_on_its_own_day(only, sandbox, synced):
    sandbox["alguna"].refund(only("alguna"), 2_500, MARCH)
    assert await refunded(await synced("alguna")) == ({"2026-03": 2_500}, True)


async def test_a_webhook_brings_an_alguna_refund(only, sandbox, synced):
    alguna, bill = sandbox["alguna"], only("alguna")
    client = await synced("alguna")
    await client.deliver("alguna", alguna.webhook(alguna.refund(bill, 2_500, MARCH)))
    await client.sync()
    assert await refunded(client) == ({"2026-03": 2_500}, True)
