"""`Invoice.movements` agrees with each simulator's own books, and makes only the calls it needs."""

import random
from dataclasses import replace
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from gateway.plugin import Money, Movement, MovementKind
from gateway.providers.alguna.adapter import Alguna
from gateway.sandbox.ledger import Line
from tests.support.harness import (
    AUTH,
    PROVIDERS,
    STAFF_KEY,
    call_count,
    first,
    forget_calls,
    rewrite,
    token,
)
from tests.support.histories import ACTIONS, every_day, play_histories

JANUARY, FEBRUARY, MARCH = (datetime(2026, month, 10, 12, tzinfo=UTC) for month in (1, 2, 3))
MOVEMENTS = "movements { id kind date amount { minorUnits } balanceChange { minorUnits } }"


@pytest.fixture
def size():
    return 8


@pytest.fixture
def issue(sandbox):
    """Leaves a simulator one unpaid bill of 100.00 from January."""

    def issue(name):
        simulator, model = sandbox[name], first(sandbox[name])
        simulator.bills = {}
        dates = {"created_at": JANUARY, "issued_at": JANUARY}
        return simulator, simulator.add(model, currency="USD", lines=[thing(10_000)], **dates)

    return issue


def thing(cents):
    return Line("Thing", 1, cents, Decimal(0))


def units(money):
    return money and int(money["minorUnits"])


def brief(invoice):
    """Gives each movement after the billing as its kind, month, amount and change."""
    return [
        (
            one["kind"],
            one["date"] and one["date"][5:7],
            units(one["amount"]),
            units(one["balanceChange"]),
        )
        for one in invoice["movements"][1:]
    ]


async def movements_by_id(client):
    pages = await client.all_pages(selection=f"amountDue {{ minorUnits }} {MOVEMENTS}")
    return {node["nativeId"]: node for page in pages for node in page.nodes}


@pytest.mark.parametrize("name", PROVIDERS)
async def test_movements_agree_with_the_simulators_books_on_every_day(sandbox, start, mirror, name):
    histories = play_histories(sandbox[name], random.Random(name), 150 if name == "stripe" else 50)
    mirrored = start(name, mirror=mirror)
    await mirrored.sync()
    forget_calls(sandbox)

    found = await movements_by_id(mirrored)

    assert call_count(sandbox) == 0
    assert found == await movements_by_id(start(name))
    assert {action for history in histories for action in history.actions} == set(ACTIONS[name])
    ids = [movement["id"] for invoice in found.values() for movement in invoice["movements"]]
    assert len(set(ids)) == len(ids)
    for history in histories:
        assert_agrees(found[history.bill.id], history)


def assert_agrees(invoice, history):
    movements = invoice["movements"]
    changes = [(one["date"], units(one["balanceChange"])) for one in movements]
    if invoice["amountDue"]:
        assert sum(change or 0 for _, change in changes) == units(invoice["amountDue"]), history
    moving = [(day, change) for day, change in changes if change != 0]
    if any(None in pair for pair in moving):
        assert not history.is_dated, (history, movements)
        return
    assert moving == sorted(moving, key=lambda pair: pair[0])
    for day in every_day():
        balance = sum(change for on, change in moving if date.fromisoformat(on) <= day)
        assert balance == history.due_on(day), (day, history, movements)


async def test_a_released_plugins_movements_get_every_link_and_lose_nothing(
    issue, start, monkeypatch
):
    def movements(self, invoice):
        yield Movement(
            MovementKind.RECEIVED, Money.of(Decimal(len(invoice.customer.name)), "USD"), FEBRUARY
        )

    monkeypatch.setattr(Alguna, "movements", movements)
    monkeypatch.setattr(Alguna, "movement_parts", None)
    alguna, bill = issue("alguna")
    bill.customer = replace(bill.customer, company="Ten-Letter")
    alguna.credit(alguna.pay(bill, 4_000, FEBRUARY), thing(500), MARCH)

    assert brief(await start("alguna").invoice("alguna", bill.id, MOVEMENTS)) == [
        ("RECEIVED", "02", 1_000, -1_000),
        ("RECEIVED", None, 3_000, -3_000),
        ("ADJUSTED", None, -500, -500),
    ]


# What only Stripe tells


async def test_a_stripe_invoice_that_is_marked_paid_is_adjusted_on_that_day(issue, client):
    stripe, bill = issue("stripe")
    stripe.mark_paid(bill, MARCH)
    assert brief(await client.invoice("stripe", bill.id, MOVEMENTS)) == [
        ("ADJUSTED", "03", -10_000, -10_000)
    ]


async def test_a_payment_reverses_a_stripe_write_off(issue, client):
    stripe, bill = issue("stripe")
    stripe.pay(stripe.write_off(bill, FEBRUARY), at=MARCH)
    assert brief(await client.invoice("stripe", bill.id, MOVEMENTS)) == [
        ("WRITTEN_OFF", "02", 10_000, -10_000),
        ("WRITTEN_OFF", "03", -10_000, 10_000),
        ("RECEIVED", "03", 10_000, -10_000),
    ]


@pytest.mark.parametrize(
    ("status", "charged", "denied", "expected"),
    [
        ("lost", None, set(), [("CHARGED_BACK", "03", 10_000, 0)]),
        ("won", None, set(), []),
        ("lost", 25_000, set(), [("CHARGED_BACK", "03", None, 0)]),
        ("lost", None, {"dispute"}, []),
    ],
    ids=["lost", "won", "over a payment for two invoices", "without the permission"],
)
async def test_a_lost_dispute_is_a_charge_back(issue, client, status, charged, denied, expected):
    stripe, bill = issue("stripe")
    stripe.terms[bill.id].charged, stripe.denied = charged, denied
    stripe.dispute(stripe.pay(bill, at=FEBRUARY), 10_000, MARCH, status)
    assert brief(await client.invoice("stripe", bill.id, MOVEMENTS))[1:] == expected


# Calls, edges and access


@pytest.mark.parametrize(
    ("name", "unpaid", "paid", "refunded"),
    [
        ("easytools", 1, 2, 2),
        ("hyfin", 1, 1, 1),
        ("tamio", 1, 1, 1),
        ("aitronos", 1, 1, 1),
        ("alguna", 3, 3, 4),
        ("stripe", 1, 3, 4),
    ],
)
async def test_movements_make_only_the_calls_that_they_need(
    issue, start, name, unpaid, paid, refunded
):
    simulator, bill = issue(name)

    async def calls():
        simulator.calls.clear()
        await start(name).invoice(name, bill.id, MOVEMENTS)
        return len(simulator.calls)

    assert await calls() == unpaid
    simulator.pay(bill, at=FEBRUARY)
    assert await calls() == paid
    simulator.refund(bill, 2_500, MARCH)
    assert await calls() == refunded


async def test_a_draft_has_no_movements_to_fetch(issue, client):
    alguna, bill = issue("alguna")
    bill.state = "draft"
    assert (await client.invoice("alguna", bill.id, MOVEMENTS), len(alguna.calls)) == (
        {"movements": []},
        1,
    )


async def test_a_movement_leads_to_its_records(issue, client):
    stripe, bill = issue("stripe")
    stripe.pay(stripe.credit(bill, thing(3_000), FEBRUARY), at=MARCH)
    edges = " ".join(
        f"{name} {{ nativeId }}" for name in ("invoice", "customer", "transaction", "correction")
    )

    invoice = await client.invoice("stripe", bill.id, f"movements {{ {edges} }}")

    assert [
        [edge and edge["nativeId"] for edge in one.values()] for one in invoice["movements"]
    ] == [
        [bill.id, bill.customer.id, None, None],
        [bill.id, bill.customer.id, None, bill.credits[0].id],
        [bill.id, bill.customer.id, bill.payments[0].id, None],
    ]


@pytest.mark.parametrize("is_mirrored", [False, True])
async def test_a_customer_sees_only_the_effect_of_anothers_credit_note(
    issue, start, mirror, is_mirrored
):
    alguna, bill = issue("alguna")
    alguna.pay(bill, 9_000, FEBRUARY)
    alguna.credit(alguna.credit(bill, thing(3_000), MARCH), thing(500), MARCH)

    def to_another(page):
        for note in page["data"]:
            note["customer_id"] = "cus_other"

    rewrite(alguna, to_another, "/credit-notes")
    client = start("alguna", auth=AUTH, **({"mirror": mirror} if is_mirrored else {}))
    if is_mirrored:
        await client.sync()
    selection = MOVEMENTS.replace("kind", "kind correction { id }")
    theirs = token(invoice_customers={"alguna": bill.customer.id})

    (for_staff,), (for_customer,) = [
        (await client.page(selection=selection, token=caller)).nodes
        for caller in (STAFF_KEY, theirs)
    ]

    assert brief(for_staff)[1:] == [("CREDITED", "03", 3_000, -1_000), ("CREDITED", "03", 500, 0)]
    assert brief(for_customer)[1:] == [("ADJUSTED", "03", -1_000, -1_000)]
    assert [one["correction"] for one in for_customer["movements"]] == [None] * 3
