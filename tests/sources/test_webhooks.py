import asyncio

import pytest

from gateway.sandbox.simulator import Webhook
from gateway.sources import webhooks
from tests.support.harness import PROVIDERS, call_count, first, forget_calls, hold, until

each_provider = pytest.mark.parametrize("name", PROVIDERS)
PAID = "paymentStatus transactions { status }"


def unpaid(simulator):
    return first(simulator, lambda b: b.state == "issued" and not b.payments and not b.corrects)


async def is_cached(client, sandbox, name, native_id):
    forget_calls(sandbox)
    await client.invoice(name, native_id, "id")
    return call_count(sandbox) == 0


@each_provider
async def test_a_webhook_evicts_the_invoice_its_relations_and_the_lists(client, sandbox, name):
    simulator, bill = sandbox[name], unpaid(sandbox[name])
    where = {"paymentStatus": ["PAID"], "sources": [name]}
    await client.invoice(name, bill.id, PAID)
    assert (name, bill.id) not in await client.all_keys(where=where)
    assert (await client.deliver(name, simulator.webhook(simulator.pay(bill)))).status_code == 200
    assert (name, bill.id) in await client.all_keys(where=where)
    invoice = await client.invoice(name, bill.id, PAID)
    assert invoice["paymentStatus"] == "PAID"
    assert invoice["transactions"] in ([{"status": "SUCCEEDED"}], None)


@each_provider
async def test_other_invoices_stay_cached_if_the_event_names_one(client, sandbox, name):
    await client.invoice(name, first(sandbox[name]).id, "id")
    await client.deliver(name, sandbox[name].webhook(unpaid(sandbox[name])))
    assert await is_cached(client, sandbox, name, first(sandbox[name]).id) == (name != "easytools")


async def test_hyfin_is_asked_for_an_invoice_that_its_feed_does_not_repeat(client, sandbox):
    hyfin, bill = sandbox["hyfin"], unpaid(sandbox["hyfin"])
    await client.page()
    stamp = bill.updated_at
    hyfin.pay(bill).updated_at = stamp
    await client.deliver("hyfin", hyfin.webhook(bill))
    assert ("hyfin", bill.id) in await client.all_keys(
        where={"paymentStatus": ["PAID"], "sources": ["hyfin"]}
    )


@each_provider
@pytest.mark.parametrize("way", ["look-up", "list"])
async def test_a_read_that_began_before_the_eviction_cannot_put_the_old_value_back(
    start, sandbox, name, way
):
    simulator, bill, client = sandbox[name], unpaid(sandbox[name]), start(name)
    release = hold(simulator)
    reading = (
        client.invoice(name, bill.id, PAID)
        if way == "look-up"
        else client.page(100, selection=PAID)
    )
    slow = asyncio.create_task(reading)
    await until(lambda: simulator.in_flight)
    simulator.intercept = None
    await client.deliver(name, simulator.webhook(simulator.pay(bill)))
    assert (await client.invoice(name, bill.id, PAID))["paymentStatus"] == "PAID"
    release.set()
    await slow
    assert (await client.invoice(name, bill.id, PAID))["paymentStatus"] == "PAID"
    assert (name, bill.id) in await client.all_keys(where={"paymentStatus": ["PAID"]})


@each_provider
async def test_a_forged_webhook_evicts_nothing(client, sandbox, name):
    bill = first(sandbox[name])
    await client.invoice(name, bill.id, "id")
    path, headers, body = sandbox[name].webhook(bill)
    forged = [Webhook("", {}, body), Webhook("/guess-é", {}, body)]
    if not path:
        garbled = dict.fromkeys(headers, "1,é".encode())
        forged += [
            Webhook("", headers, body + b" "),
            Webhook("", garbled, body),
            Webhook(f"/{sandbox[name].webhook_secret}", {}, body),
        ]
    assert {(await client.deliver(name, webhook)).status_code for webhook in forged} == {401}
    assert await is_cached(client, sandbox, name, bill.id)


async def test_the_webhook_route_is_off_without_a_secret(start, sandbox):
    client, webhook = (
        start(each={"webhook_secret": None}),
        sandbox["hyfin"].webhook(first(sandbox["hyfin"])),
    )
    assert [(await client.deliver(name, webhook)).status_code for name in ("hyfin", "nowhere")] == [
        404,
        404,
    ]


async def test_alguna_refuses_an_old_timestamp_and_ignores_a_duplicate(client, sandbox):
    alguna, bill = sandbox["alguna"], first(sandbox["alguna"])
    event = {
        "type": "payment.updated",
        "data": {"id": "pay_1", "allocations": [{"invoiceId": bill.id}]},
    }
    assert (
        await client.deliver("alguna", alguna.signed(event, age_seconds=400))
    ).status_code == 401
    webhook, outcomes = alguna.signed(event), []
    for _ in range(2):
        await client.invoice("alguna", bill.id, "id")
        assert (await client.deliver("alguna", webhook)).status_code == 200
        outcomes.append(await is_cached(client, sandbox, "alguna", bill.id))
    assert outcomes == [False, True]


async def test_events_that_name_no_invoice_evict_at_a_bounded_rate_and_none_is_lost(
    client, sandbox, monkeypatch
):
    monkeypatch.setattr(webhooks, "SECONDS_BETWEEN_SOURCE_EVICTIONS", 1)
    shop, evictions = sandbox["easytools"], []
    client.runtime.store.listen(evictions.append)
    await asyncio.gather(
        *(client.deliver("easytools", shop.webhook(first(shop))) for _ in range(10))
    )
    assert len(evictions) == 1
    await client.invoice("easytools", first(shop).id, "id")
    await until(lambda: len(evictions) == 2)
    assert not await is_cached(client, sandbox, "easytools", first(shop).id)
