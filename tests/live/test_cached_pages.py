"""A page that is asked for again is never older than the cache that it was merged from."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.harness import AUTH, STAFF_KEY, first, token

each_engine = pytest.mark.parametrize("name", ["tamio", "hyfin"])  # Pages, and an index.


async def open_bills(client, where={"isOpen": True}, **options):  # noqa: B006
    return {key for _, key in (await client.page(100, where=where, **options)).keys}


async def cached_open_bills(client, *args, **options):
    await open_bills(client, *args, **options)
    return await open_bills(client, *args, **options)


def stop_the_clock(client):
    """At the start of the last minute of today, so that only `skip` begins another."""
    midnight = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    client.clock.stopped_at = (midnight + timedelta(days=1)).timestamp() - 60
    return client


def unpaid(simulator):
    return first(simulator, lambda bill: bill.state == "issued" and not bill.payments)


@each_engine
@pytest.mark.parametrize("how", ["a webhook", "the TTL"])
async def test_a_cached_page_follows_a_payment(start, sandbox, name, how):
    client, bill = stop_the_clock(start(name, cache={"ttl_seconds": 3})), unpaid(sandbox[name])
    before = await cached_open_bills(client)
    sandbox[name].pay(bill)
    assert bill.id in await open_bills(client)
    if how == "a webhook":
        await client.deliver(name, sandbox[name].webhook(bill))
    else:
        client.clock.skip(3)
    assert await open_bills(client) == before - {bill.id}


async def test_a_cached_page_follows_a_look_up_that_learnt_more(start, sandbox):
    client, bill = stop_the_clock(start("tamio")), unpaid(sandbox["tamio"])
    assert bill.id in await cached_open_bills(client)
    await client.invoice("tamio", sandbox["tamio"].pay(bill).id, "raw")
    assert bill.id not in await open_bills(client)


async def test_a_cached_page_follows_the_day(start, sandbox):
    client = stop_the_clock(start("tamio", cache={"ttl_seconds": 3600}))
    bill = unpaid(sandbox["tamio"])
    bill.due_at = datetime.fromtimestamp(client.clock(), UTC)
    overdue = {"isOverdue": True}
    assert bill.id not in await cached_open_bills(client, overdue)
    client.clock.skip(60)
    assert bill.id in await open_bills(client, overdue)


@each_engine
async def test_a_cached_page_is_not_another_callers(start, sandbox, name):
    client, bills = stop_the_clock(start(name, auth=AUTH)), sandbox[name].bills
    everyones = await cached_open_bills(client, token=STAFF_KEY)
    for customer in list({bills[one].customer.id: 1 for one in sorted(everyones)})[:2]:
        own = token(exp=2**40, invoice_customers={name: customer})
        found = await cached_open_bills(client, token=own)
        assert found == {one for one in everyones if bills[one].customer.id == customer}
    assert await open_bills(client, token=STAFF_KEY) == everyones
