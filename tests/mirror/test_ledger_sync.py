"""The mirror reads what a ledger needs beyond the invoices: disputes, refunds and tax rates."""

import zlib
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from gateway.mirror.storage import derivation
from gateway.sandbox.ledger import Line
from gateway.sandbox.stripe.objects import Terms
from tests.support import reports, screens
from tests.support.databases import execute
from tests.support.harness import edit_invoice, first
from tests.support.mirror import NO_ALLOWANCE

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


# Disputes at Stripe


async def charge_backs(client):
    (invoice,) = (await client.page(selection="movements { kind amount { amount } }")).nodes
    return [
        one["amount"]["amount"] for one in invoice["movements"] if one["kind"] == "CHARGED_BACK"
    ]


def calls_for_disputes(stripe):
    return [call.query.get("payment_intent") for call in stripe.calls if "/disputes" in call.path]


async def test_a_round_reads_disputes_only_after_their_event(only, sandbox, synced):
    stripe, bill = sandbox["stripe"], only("stripe")
    client = await synced("stripe", each=NO_ALLOWANCE)
    stripe.refund(bill, 100, MARCH)
    await client.sync()
    assert calls_for_disputes(stripe) == [None]  # The first copy's list.

    stripe.dispute(bill, 19_900, MARCH)
    await client.sync()
    stripe.calls.clear()

    assert (await charge_backs(client), list(stripe.calls)) == (["199.00"], [])


async def test_a_key_that_may_not_read_disputes_still_syncs(only, sandbox, synced):
    stripe, bill = sandbox["stripe"], only("stripe")
    stripe.denied.add("dispute")
    client = await synced("stripe", each=NO_ALLOWANCE)
    await client.sync()
    assert calls_for_disputes(stripe) == [None]
    stripe.dispute(bill, 20_000, MARCH)
    await client.sync()
    await client.sync()
    assert (await refunded(client), await charge_backs(client)) == (({}, True), [])

    stripe.denied.clear()
    await client.sync(is_full=True)
    stripe.calls.clear()

    assert (await charge_backs(client), list(stripe.calls)) == (["200.00"], [])


@pytest.mark.parametrize("is_mirrored", [False, True])
async def test_movements_say_that_disputes_could_not_be_read(
    only, sandbox, reader, start, is_mirrored
):
    only("stripe")
    stripe, mirrored = sandbox["stripe"], reader("stripe")
    query = "{ invoices { nodes { movements { kind } } } }"

    async def ask():
        if is_mirrored:
            await mirrored.sync(is_full=True)
        stripe.calls.clear()
        return await (mirrored if is_mirrored else start("stripe")).ask(query)

    whole = await ask()
    stripe.denied.add("dispute")
    lacking = await ask()

    assert whole == {"data": lacking["data"]}
    (error,) = lacking["extensions"]["sourceErrors"]
    assert (error["code"], error["path"]) == ("UNDECIDED", ["invoices", "nodes", 0, "movements"])
    assert len(calls_for_disputes(stripe)) == (0 if is_mirrored else 1)


async def test_a_mirror_from_before_disputes_reads_their_list_once(
    only, sandbox, synced, url, monkeypatch
):
    stripe, bill = sandbox["stripe"], only("stripe")
    stripe.dispute(bill, 20_000, MARCH)
    await (await synced("stripe", each=NO_ALLOWANCE)).close()
    for table in ("mirror_related", "mirror_links"):
        execute(url, f"DELETE FROM {table} WHERE kind = 'disputes'")
    monkeypatch.setattr(derivation, "DERIVATION_VERSION", derivation.DERIVATION_VERSION + 1)
    stripe.calls.clear()

    client = await synced("stripe", each=NO_ALLOWANCE)
    await client.sync()

    assert (await charge_backs(client), calls_for_disputes(stripe)) == (["200.00"], [None])


async def test_a_disputes_evidence_is_not_stored(only, sandbox, synced, url):
    sandbox["stripe"].dispute(only("stripe"), 20_000, MARCH)
    await synced("stripe")
    query = "SELECT body FROM mirror_related WHERE kind = 'disputes' AND key <> ''"
    ((body,),) = execute(url, query)
    assert (b'"lost"' in zlib.decompress(body), b"evidence" in zlib.decompress(body)) == (
        True,
        False,
    )
