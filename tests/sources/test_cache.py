import asyncio

import pytest

from gateway.invoices.access import STAFF
from gateway.model.records import Needs
from gateway.sandbox import Sandbox
from gateway.sandbox.ledger import Transfer
from tests.support.harness import PROVIDERS, call_count, codes, first, hold, until

each_provider = pytest.mark.parametrize("name", PROVIDERS)
PAID = "paymentStatus isStale"


def unpaid(simulator):
    return first(
        simulator, lambda bill: bill.state == "issued" and not bill.payments and not bill.corrects
    )


@each_provider
async def test_nothing_crosses_between_two_sources_with_the_same_ids(start, sandbox, name):
    async with Sandbox(seed=2) as other:
        client = start(sources={"a": sandbox[name].settings(), "b": other[name].settings()})
        bills = first(sandbox[name]), first(other[name])
        bills[1].customer = bills[0].customer
        selection = "id total { minorUnits } customer { id } transactions { id } order { id }"
        a, b = [await client.invoice(source, bills[0].id, selection) for source in "ab"]
    assert [a["total"]["minorUnits"], b["total"]["minorUnits"]] == [
        str(bill.total) for bill in bills
    ]
    assert [key for key in a if a[key] and a[key] == b[key]] == []


@each_provider
@pytest.mark.parametrize("status", [401, 503, 404])
async def test_a_failure_is_not_cached(client, sandbox, name, status):
    bill = first(sandbox[name])
    sandbox[name].fail(status)
    assert (await client.try_invoice(name, bill.id, "nativeId"))[0] is None
    sandbox[name].faults.clear()
    assert await client.invoice(name, bill.id, "nativeId") == {"nativeId": bill.id}


@each_provider
async def test_a_change_shows_once_the_ttl_has_passed(client, sandbox, name):
    bill = unpaid(sandbox[name])
    before = await client.invoice(name, bill.id, "paymentStatus fetchedAt")
    sandbox[name].pay(bill)
    client.clock.skip(20)
    assert await client.invoice(name, bill.id, "paymentStatus fetchedAt") == before
    client.clock.skip(11)
    assert await client.invoice(name, bill.id, PAID) == {"paymentStatus": "PAID", "isStale": False}
    assert len(client.runtime.sources[name].cache.flights) == 0


async def test_a_ttl_of_zero_keeps_nothing(start, sandbox):
    client = start(cache={"ttl_seconds": 0})
    for _ in range(2):
        await client.invoice("hyfin", first(sandbox["hyfin"]).id, "id")
    await client.page()
    assert len(sandbox["hyfin"].calls) == 3
    assert client.runtime.memory.bytes_used == 0


async def test_the_cache_stays_within_its_bytes(start, sandbox):
    client = start(cache={"max_megabytes": 0.1})
    ids = list(sandbox["tamio"].bills)
    for native_id in (*ids, ids[-1], ids[0]):
        await client.invoice("tamio", native_id, "lineItems { description }")
    assert 50_000 < client.runtime.memory.bytes_used <= 100_000
    assert call_count(sandbox) == len(ids) + 1


@each_provider
async def test_two_hundred_callers_of_one_cold_invoice_make_one_call(client, sandbox, name):
    bill = first(sandbox[name])
    answers = await asyncio.gather(*(client.invoice(name, bill.id, "nativeId") for _ in range(200)))
    assert answers == [{"nativeId": bill.id}] * 200
    assert call_count(sandbox) == 1


async def test_the_second_caller_is_answered_when_the_first_leaves(client, sandbox):
    hyfin = sandbox["hyfin"]
    release = hold(hyfin)
    leaving = asyncio.create_task(client.invoice("hyfin", first(hyfin).id, "number"))
    await until(lambda: hyfin.in_flight)
    staying = asyncio.create_task(client.invoice("hyfin", first(hyfin).id, "number"))
    await asyncio.sleep(0.02)
    leaving.cancel()
    await asyncio.wait([leaving])
    release.set()
    assert await staying == {"number": "5001"}
    assert len(hyfin.calls) == 1


async def test_one_of_two_waiters_on_a_loaders_key_may_be_cancelled(client, sandbox):
    loaders, bill = client.gateway.engine.loaders(STAFF), first(sandbox["hyfin"])
    cancelled, kept = (loaders.invoice_by_key.load(("hyfin", bill.id), Needs()) for _ in range(2))
    cancelled.cancel()
    assert (await kept).record.native_id == bill.id


async def test_a_caller_is_not_charged_with_anothers_spent_budget(start, sandbox):
    alguna, bill = sandbox["alguna"], first(sandbox["alguna"])
    bill.payments = [Transfer(f"pay_{n}", 1, bill.created_at) for n in range(150)]
    client, release = start(limits={"max_provider_calls": 2}), hold(alguna, "/payments")
    spent = asyncio.create_task(client.try_invoice("alguna", bill.id, "transactions { id }"))
    await until(lambda: len(alguna.calls) == 2)
    joiner = asyncio.create_task(client.invoice("alguna", bill.id, "transactions { id }"))
    await asyncio.sleep(0.02)
    release.set()
    assert codes((await spent)[1]) == ["LIMIT_EXCEEDED"]
    assert len((await joiner)["transactions"]) == 150


class TestStaleCopies:
    @each_provider
    async def test_a_stale_copy_stands_in_for_a_failing_provider_within_its_time(
        self, client, sandbox, name
    ):
        bill = first(sandbox[name])
        fresh = await client.invoice(name, bill.id, f"{PAID} fetchedAt customer {{ name }}")
        sandbox[name].fail(503)
        client.clock.skip(3000)
        stale = await client.invoice(name, bill.id, f"{PAID} fetchedAt customer {{ name }}")
        assert stale == {**fresh, "isStale": True}
        client.clock.skip(700)
        assert codes((await client.try_invoice(name, bill.id, PAID))[1]) == ["PROVIDER_UNAVAILABLE"]

    @each_provider
    @pytest.mark.parametrize("status", [404, 401, 403])
    async def test_no_stale_copy_is_served_after_a_not_found_or_a_refused_key(
        self, client, sandbox, name, status
    ):
        bill = first(sandbox[name])
        await client.invoice(name, bill.id, PAID)
        client.clock.skip(60)
        sandbox[name].fail(status, times=1)
        sandbox[name].fail(503)
        assert (await client.try_invoice(name, bill.id, PAID))[0] is None
        assert (await client.try_invoice(name, bill.id, PAID))[0] is None

    async def test_a_fresh_invoice_never_hides_a_stale_relation(self, client, sandbox):
        bill = first(sandbox["alguna"])
        await client.invoice("alguna", bill.id, "transactions { id }")
        client.clock.skip(60)
        sandbox["alguna"].fail(503, path="/payments")
        invoice, errors = await client.try_invoice("alguna", bill.id, "isStale transactions { id }")
        assert (invoice, codes(errors)) == (
            {"isStale": False, "transactions": None},
            ["PROVIDER_UNAVAILABLE"],
        )

    @each_provider
    async def test_a_list_is_served_stale_but_totals_are_not(self, start, sandbox, name):
        client = start(name)
        fresh = await client.page(selection="number isStale")
        await client.totals()
        client.clock.skip(60)
        sandbox[name].fail(503)
        stale = await client.page(selection="number isStale")
        assert stale.nodes == [{**node, "isStale": True} for node in fresh.nodes]
        assert [error["code"] for error in stale.errors] == ["PROVIDER_UNAVAILABLE"]
        totals = await client.totals()
        assert (totals["isComplete"], totals["groups"]) == (False, [])
