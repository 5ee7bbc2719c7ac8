"""How a change reaches lists, the cache and subscribers."""

from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import permutations

import pytest

from gateway.sandbox.ledger import Line, Transfer
from tests.support.harness import AUTH, STAFF_KEY, first, token, until
from tests.support.mirror import (
    add_bill,
    assert_mirrors,
    eventually,
    is_listed_as_paid,
    listed,
    look_ups_of,
    rounds_pass,
    subscribed,
    unpaid,
)

NO_ROUNDS = 3600


@pytest.fixture
def size():
    return 3


@pytest.fixture(autouse=True)
def _an_unpaid_bill(sandbox):
    for simulator in sandbox.values():
        add_bill(simulator, days_ago=100)


async def test_a_webhook_brings_its_change_into_lists_and_totals(sandbox, syncing):
    client = await syncing(NO_ROUNDS)

    for name, simulator in sandbox.items():
        bill = simulator.pay(unpaid(simulator))
        await client.deliver(name, simulator.webhook(bill))
        await eventually(partial(is_listed_as_paid, client, bill, name))

    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize(
    ("name", "syncs"), [("easytools", False), ("alguna", True), ("alguna", False)]
)
async def test_a_webhook_counts_at_a_replica_that_is_not_the_one_syncing(simulator, syncing, syncs):
    leader = await syncing(NO_ROUNDS)
    replica = await syncing(NO_ROUNDS, mirror={"sync": syncs})

    bill = simulator.pay(add_bill(simulator))
    await replica.deliver(simulator.name, simulator.webhook(bill))

    for client in (leader, replica):
        await eventually(partial(is_listed_as_paid, client, bill))
    assert len(look_ups_of(simulator, bill)) == 1


@pytest.mark.parametrize("name", ["tamio", "alguna"])
async def test_webhooks_in_any_order_leave_the_provider_s_present_state(
    sandbox, simulator, syncing
):
    client = await syncing(NO_ROUNDS)

    for order in permutations(range(3)):
        bill = add_bill(simulator, state="pending")
        events = [simulator.webhook(bill)]
        bill.state = "issued"
        events += [simulator.webhook(bill), simulator.webhook(simulator.pay(bill))]
        for index in order:
            await client.deliver(simulator.name, events[index])
        await eventually(partial(is_listed_as_paid, client, bill))

    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["alguna"])
async def test_a_webhook_for_an_id_in_other_letters_makes_no_second_invoice(
    sandbox, simulator, syncing
):
    client, bill = await syncing(NO_ROUNDS), unpaid(simulator)
    find = simulator.bill
    simulator.bill = lambda native_id: find(native_id.lower())

    await client.deliver(
        "alguna", simulator.webhook(replace(simulator.pay(bill), id=bill.id.upper()))
    )

    await eventually(partial(is_listed_as_paid, client, bill))
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["alguna"])
async def test_a_webhook_for_a_deleted_invoice_removes_it(sandbox, simulator, syncing):
    client, bill = await syncing(NO_ROUNDS), unpaid(simulator)

    simulator.remove(bill)
    await client.deliver("alguna", simulator.webhook(bill))

    await until(
        lambda: client.runtime.mirror.status("alguna").invoice_count == len(simulator.bills)
    )
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["alguna"])
async def test_a_webhook_brings_a_credit_note_that_left_its_invoice_as_it_was(simulator, syncing):
    client, bill = await syncing(NO_ROUNDS), first(simulator, lambda bill: not bill.refunds)

    bill.refunds.append(Transfer("crn_new", 100, bill.created_at))
    await client.deliver("alguna", simulator.webhook(bill))

    async def has_note():
        return (await listed(client, bill, "corrections { nativeId }"))["corrections"]

    await eventually(has_note)


async def test_a_look_up_writes_what_it_learns_through(sandbox, syncing):
    client = await syncing(NO_ROUNDS)

    for name, simulator in sandbox.items():
        bill = simulator.pay(unpaid(simulator))
        simulator.calls.clear()
        await client.invoice(name, bill.id, "paymentStatus")
        await eventually(partial(is_listed_as_paid, client, bill, name))
        # A look-up without every `include` only shows that the whole must be read again. So does
        # one at Alguna, whose customer must be read before it is stored.
        is_read_again = name in ("easytools", "alguna", "stripe")
        assert len(look_ups_of(simulator, bill)) == (2 if is_read_again else 1)


@pytest.mark.parametrize("name", ["easytools"])
@pytest.mark.parametrize("is_looked_up", [False, True])
async def test_a_new_correction_has_its_original_read_again(simulator, syncing, is_looked_up):
    client, original = await syncing(NO_ROUNDS), first(simulator)
    lines = [Line("Refund", 1, -100, Decimal(0))]
    correction = add_bill(simulator, corrects=original.id, lines=lines)

    if is_looked_up:
        await client.invoice("easytools", correction.id, "raw")
        await eventually(partial(listed, client, correction))
    await client.sync()

    node = await listed(client, original, "corrections { nativeId }")
    assert node["corrections"] == [{"nativeId": correction.id}]


async def test_a_change_with_no_webhook_evicts_the_cache_and_is_announced_once(simulator, syncing):
    client, bill = await syncing(listens=True), unpaid(simulator)
    ask = partial(client.invoice, simulator.name, bill.id, "paymentStatus")
    assert await ask() == {"paymentStatus": "UNPAID"}

    async with subscribed(client) as next_change:
        simulator.pay(bill)
        assert await next_change() == {"nativeId": bill.id, "paymentStatus": "PAID"}
        assert await ask() == {"paymentStatus": "PAID"}

        await rounds_pass(client, simulator.name)
        new = add_bill(simulator)
        assert await next_change() == {"nativeId": new.id, "paymentStatus": "UNPAID"}


@pytest.mark.parametrize(("name", "ttl"), [("hyfin", 0), ("alguna", 30)])
async def test_a_change_with_a_webhook_is_announced_once(simulator, syncing, ttl):
    client = await syncing(NO_ROUNDS, listens=True, cache={"ttl_seconds": ttl})
    bill, simulator.latency = unpaid(simulator), 0.04  # So that sync reads it too, and later.

    async with subscribed(client) as next_change:
        await client.deliver(simulator.name, simulator.webhook(simulator.pay(bill)))
        assert await next_change() == {"nativeId": bill.id, "paymentStatus": "PAID"}

        await eventually(partial(is_listed_as_paid, client, bill))
        new = add_bill(simulator)
        await client.sync()
        assert (await next_change())["nativeId"] == new.id


@pytest.mark.parametrize("name", ["hyfin"])
async def test_a_webhook_that_brought_no_change_does_not_hide_the_next(simulator, syncing):
    client, bill = await syncing(listens=True), unpaid(simulator)

    async with subscribed(client) as next_change:
        await client.deliver("hyfin", simulator.webhook(bill))
        assert (await next_change())["paymentStatus"] == "UNPAID"
        simulator.pay(bill)
        assert (await next_change())["paymentStatus"] == "PAID"


@pytest.mark.parametrize("name", ["easytools", "alguna"])
async def test_a_refund_that_a_full_pass_finds_is_announced_for_its_invoice_alone(
    simulator, syncing
):
    bill = first(simulator, lambda bill: bill.is_paid and not bill.refunds)
    add_bill(simulator, customer=bill.customer)
    client = await syncing(NO_ROUNDS, listens=True)
    selection = "nativeId amountRefunded { minorUnits } corrections { nativeId }"
    before = await client.invoice(simulator.name, bill.id, selection)

    async with subscribed(client, selection) as next_change:
        bill.refunds.append(Transfer("crn_new", 100, stamp := bill.updated_at))
        simulator.touch(bill).updated_at = stamp
        await client.sync(is_full=True)
        change = await next_change()
        assert change["nativeId"] == bill.id
        assert change != before

        new = add_bill(simulator)
        await client.sync()
        assert (await next_change())["nativeId"] == new.id


@pytest.mark.parametrize("name", ["easytools", "alguna"])
async def test_a_replica_announces_a_change_only_to_those_who_may_see_it(simulator, syncing):
    mine = first(simulator).customer
    theirs = replace(mine, id=mine.id[:-3] + "999")
    await syncing()
    client = await syncing(listens=True, auth=AUTH, mirror={"sync": False})
    own = token(invoice_customers={simulator.name: mine.id})

    async with (
        subscribed(client, token=own) as customer_hears,
        subscribed(client, token=STAFF_KEY) as staff_hears,
    ):
        for changes in ({"customer": theirs}, {"state": "draft"})[
            : 1 + (simulator.name == "alguna")
        ]:
            hidden = add_bill(simulator, **changes)
            assert (await staff_hears())["nativeId"] == hidden.id
        shown = add_bill(simulator)
        assert (await customer_hears())["nativeId"] == shown.id
