"""What sync costs, and how it shares a provider with requests."""

import asyncio
from collections import Counter

import pytest

from gateway.model.errors import ProviderRateLimited
from gateway.sandbox import Sandbox
from tests.support.harness import Client, call_count, first, forget_calls, hold, until
from tests.support.lists import look_ups
from tests.support.mirror import (
    add_bill,
    assert_mirrors,
    listed,
    rounds_pass,
    status_of,
)
from tests.support.sync_calls import fewest_calls


async def test_a_first_copy_takes_little_more_than_the_fewest_calls(url):
    only = ("easytools", "hyfin", "tamio", "aitronos", "alguna", "stripe")
    async with Sandbox(120, only=only) as sandbox:
        sources = {name: one | {"rate_limit": "none"} for name, one in sandbox.sources().items()}
        client = Client({"sources": sources, "mirror": {"url": url, "sync": False}})
        try:
            await client.sync()
            assert call_count(sandbox) <= 1.1 * sum(fewest_calls(sandbox).values())
            await assert_mirrors(client, sandbox)
        finally:
            await client.close()


async def idle_round_calls(client, sandbox):
    await client.sync()
    await client.sync()  # A feed's overlap reaches one round back.
    forget_calls(sandbox)
    await client.sync()
    return Counter({name: len(simulator.calls) for name, simulator in sandbox.items()})


async def test_an_idle_round_grows_with_the_unsettled_invoices_alone(sandbox, reader, small_pages):
    def add_old_bills(count, is_paid):
        for simulator in sandbox.values():
            for _ in range(count):
                bill = add_bill(simulator, days_ago=300 + len(simulator.bills))
                if is_paid:
                    simulator.pay(bill)
                bill.updated_at = bill.created_at

    client = reader()
    at_first = await idle_round_calls(client, sandbox)

    add_old_bills(15, is_paid=True)
    with_settled = await idle_round_calls(client, sandbox)
    assert with_settled - at_first == {"aitronos": 4}  # Its list has no order, so it is read whole.

    add_old_bills(8, is_paid=False)
    more = await idle_round_calls(client, sandbox) - with_settled
    assert (more["easytools"], more["hyfin"]) == (8, 0)
    assert 0 < more["tamio"] <= 4
    assert 0 < more["alguna"] <= 4
    assert [look_ups(sandbox[name]) for name in ("tamio", "aitronos", "alguna")] == [[], [], []]


@pytest.mark.parametrize("name", ["alguna"])
async def test_a_changed_invoice_and_its_relations_are_read_once(simulator, syncing):
    client = await syncing()
    simulator.calls.clear()

    bill = simulator.pay(add_bill(simulator))
    await rounds_pass(client, "alguna", 3)

    paths = sorted(call.path for call in look_ups(simulator))
    customer = f"/customers/{bill.customer.id}"
    assert paths == ["/credit-notes", customer, f"/invoices/{bill.id}", "/payments"]


@pytest.mark.parametrize("name", ["alguna"])
async def test_a_relation_that_cannot_be_read_is_left_alone_for_a_while(simulator, syncing):
    client = await syncing(3600)
    simulator.calls.clear()
    simulator.fail(400, path="/payments")

    for bill in (add_bill(simulator), add_bill(simulator)):
        await client.deliver("alguna", simulator.webhook(bill))
        await client.sync()

    assert sum(call.path == "/payments" for call in simulator.calls) == 2
    simulator.faults.clear()
    assert (await listed(client, bill, "transactions { id }"))["transactions"] == []


@pytest.mark.parametrize("name", ["aitronos"])
async def test_the_daily_allowance_holds_across_a_restart(sandbox, simulator, reader):
    for _ in range(2):
        client = reader(each={"sync_calls_per_day": 10})
        with pytest.raises(ProviderRateLimited, match=r"sync_calls_per_day \(10\)"):
            await client.sync()
        assert len(simulator.calls) == 10
        assert (await status_of(client, "aitronos"))["state"] == "FIRST_COPY"
        await client.close()

    client = reader(each={"sync_calls_per_day": 10})
    assert await client.invoice("aitronos", first(simulator).id, "id")  # Requests are not bound.
    client.clock.skip(25 * 3600)
    await client.sync()
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["aitronos"])
async def test_the_default_allowance_is_a_share_of_the_provider_s(simulator, reader):
    client = reader(mirror={"rate_share": 0.001})  # Of 10,000.

    with pytest.raises(ProviderRateLimited):
        await client.sync()

    assert len(simulator.calls) == 10


@pytest.mark.parametrize("name", ["aitronos"])
async def test_rounds_are_spaced_to_fit_the_allowance(simulator, start, url):
    client = start(mirror={"url": url, "interval_seconds": 0.01}, each={"sync_calls_per_day": 96})
    await client.gateway.start()
    await until(lambda: len(simulator.calls) > 1 + len(simulator.bills))  # The first round.
    await client.sync()
    simulator.calls.clear()

    client.clock.skip(15 * 60)
    assert (await status_of(client, "aitronos"))["state"] == "CURRENT"
    assert not simulator.calls
    client.clock.skip(6 * 60)
    await until(lambda: simulator.calls)


@pytest.mark.parametrize("name", ["aitronos"])
async def test_sync_leaves_the_rest_of_the_rate_to_requests(simulator, start, url):
    client = start(mirror={"url": url, "rate_share": 0.25}, each={"rate_limit": "20/hour"})
    await client.gateway.start()
    await until(lambda: len(simulator.calls) >= 5)

    for bill in simulator.bills.values():
        assert await client.invoice("aitronos", bill.id, "raw")

    assert len(simulator.calls) == 5 + len(simulator.bills)


@pytest.mark.parametrize("name", ["aitronos"])
async def test_a_request_does_not_wait_for_sync(simulator, start, url):
    release = hold(simulator, "/invoices/")
    client = start(mirror={"url": url}, each={"max_concurrency": 4})
    await client.gateway.start()
    await until(lambda: simulator.in_flight == 2 and look_ups(simulator))
    simulator.intercept = None

    assert await client.invoice("aitronos", add_bill(simulator).id, "id")
    assert len(look_ups(simulator)) == 3
    release.set()


@pytest.mark.parametrize("name", ["aitronos"])
async def test_sync_waits_for_the_requests_that_are_queued(simulator, reader):
    client = reader(each={"max_concurrency": 1})
    bills, release = list(simulator.bills.values())[:3], hold(simulator)
    ahead = asyncio.create_task(client.invoice("aitronos", bills[0].id, "id"))
    await until(lambda: simulator.calls)
    sync = asyncio.create_task(client.sync())
    await until(lambda: client.runtime.mirror.syncers["aitronos"].pacer.calls_by_hour)

    ids = " ".join(
        f'a{b.serial}: invoice(source: "aitronos", nativeId: "{b.id}") {{ id }}' for b in bills[1:]
    )
    behind = asyncio.create_task(client.data(f"{{ {ids} }}"))
    await until(lambda: len(client.runtime.sources["aitronos"].cache.flights) == 3)
    release.set()
    await asyncio.gather(ahead, behind, sync)

    assert [call.path for call in simulator.calls][:3] == [f"/invoices/{b.id}" for b in bills]
