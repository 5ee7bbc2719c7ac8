"""Access by email follows the address that `Customer.email` shows, whatever came before."""

import csv
import io
from contextlib import suppress
from dataclasses import replace

import pytest

from gateway.model.errors import GatewayError
from gateway.sandbox import Sandbox
from tests.support import screens
from tests.support.customers import BY_EMAIL, change_address_silently, ids, login
from tests.support.harness import STAFF_KEY, codes, gid, until
from tests.support.mirror import NO_ALLOWANCE, add_bill, eventually, subscribed

WITH_ADDRESS_IN_EACH_INVOICE = ["easytools", "hyfin", "tamio", "stripe"]


@pytest.fixture
def name():
    return "alguna"


@pytest.fixture
async def sandbox(name):
    async with Sandbox(6, only=[name]) as sandbox:
        yield sandbox


@pytest.fixture
def simulator(sandbox, name):
    return sandbox[name]


async def seen_by(client, party):
    listed = {native_id for _, native_id in await client.all_keys(token=login(party))}
    export = await screens.download(client, login(party))
    assert {row["nativeId"] for row in csv.DictReader(io.StringIO(export.text))} == listed
    return listed


async def email_shown(client, simulator, party, credential=STAFF_KEY):
    found = await screens.customers(client, token=credential)
    return next(c["email"] for c in found if c["id"] == gid("Customer", simulator.name, party.id))


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("name", WITH_ADDRESS_IN_EACH_INVOICE)
@pytest.mark.parametrize("fate", ["deleted", "moved"])
async def test_mistyped_address_leaves_with_its_invoice(simulator, synced, alice, bob, hers, fate):
    client = await synced(auth=BY_EMAIL)
    mistyped = add_bill(simulator, customer=replace(bob, id=alice.id))
    await client.sync()
    assert await email_shown(client, simulator, alice) == bob.email

    if fate == "deleted":
        simulator.remove(mistyped)
    else:
        mistyped.customer = bob
        simulator.touch(mistyped)
    await client.sync(is_full=True)

    assert await seen_by(client, bob) == (set() if fate == "deleted" else ids(mistyped))
    assert await seen_by(client, alice) == ids(*hers)
    assert await email_shown(client, simulator, alice) == alice.email
    assert await client.invoice(simulator.name, hers[0].id, "id", token=login(bob)) is None


@pytest.mark.parametrize("name", ["tamio"])
async def test_mistyped_address_on_an_older_invoice_grants_nothing(
    simulator, synced, alice, bob, hers
):
    client = await synced(auth=BY_EMAIL)
    backdated = add_bill(simulator, 25, customer=replace(bob, id=alice.id))
    await client.sync()

    assert await seen_by(client, bob) == set()
    assert await seen_by(client, alice) == ids(*hers, backdated)
    assert await client.invoice("tamio", backdated.id, "id", token=login(alice))


@pytest.mark.parametrize("name", ["hyfin"])
async def test_customer_is_shown_the_address_that_let_them_in(simulator, synced, alice, hers):
    moved = replace(alice, last_name="Moved")
    add_bill(simulator, -40, customer=moved)  # It has yet to be sent, so they cannot see it.
    client = await synced(auth=BY_EMAIL)

    assert await email_shown(client, simulator, alice) == moved.email
    assert await email_shown(client, simulator, alice, login(moved)) == moved.email


@pytest.mark.parametrize("name", ["hyfin"])
async def test_old_response_does_not_bring_an_old_address_back(simulator, synced, alice, bob, hers):
    client = await synced(auth=BY_EMAIL)
    moved = change_address_silently(simulator, hers)
    newest = add_bill(simulator, customer=moved)
    await client.sync()
    newest.customer = bob
    simulator.touch(newest)
    simulator.fail(503, path=hers[-1].id)
    with suppress(GatewayError):  # It does fail, unless the look-up is made beside the round.
        await client.sync()

    page = await client.page(token=login(alice))
    assert (page.keys, [error["code"] for error in page.errors]) == ([], ["SYNC_IN_PROGRESS"])

    simulator.faults.clear()
    await client.sync()
    assert await seen_by(client, alice) == set()
    assert await seen_by(client, moved) == ids(*hers)


@pytest.mark.parametrize("name", [*WITH_ADDRESS_IN_EACH_INVOICE, "alguna"])
@pytest.mark.parametrize("days_ago", [0, 25])
async def test_old_address_never_sees_an_invoice_issued_after_the_change(
    simulator, synced, alice, hers, days_ago
):
    client = await synced(auth=BY_EMAIL)
    moved = change_address_silently(simulator, hers)
    new = add_bill(simulator, days_ago, customer=moved)

    assert await client.invoice(simulator.name, new.id, "id", token=login(alice)) is None
    await client.sync()
    assert await seen_by(client, alice) == set()
    assert await seen_by(client, moved) == ids(*hers, new)


async def test_look_up_reads_the_customer_only_for_an_invoice_that_the_mirror_lacks(
    simulator, synced, alice, hers
):
    client = await synced(auth=BY_EMAIL)
    new = add_bill(simulator, customer=alice)
    simulator.calls.clear()

    for bill in (hers[0], new):
        assert await client.invoice("alguna", bill.id, "id", token=login(alice))

    paths = [f"/invoices/{hers[0].id}", f"/invoices/{new.id}", f"/customers/{alice.id}"]
    assert [call.path for call in simulator.calls] == paths


async def test_invoice_waits_while_its_customer_cannot_be_read(simulator, synced, alice, hers):
    client = await synced(auth=BY_EMAIL)
    moved = change_address_silently(simulator, hers)
    new = add_bill(simulator, customer=moved)
    simulator.fail(500, path="/customers/")
    await client.sync()

    page = await client.page(token=login(alice))
    assert ("alguna", new.id) not in page.keys
    assert page.errors

    simulator.faults.clear()
    await client.sync()
    assert await seen_by(client, moved) == ids(*hers, new)


@pytest.mark.parametrize("news", ["look-up", "webhook"])
async def test_running_server_reads_the_customer_before_it_stores_an_invoice(
    simulator, start, url, alice, bob, hers, news
):
    marker = add_bill(simulator, customer=replace(alice, id=bob.id))
    client = start(auth=BY_EMAIL, mirror={"url": url, "interval_seconds": 3600}, each=NO_ALLOWANCE)
    await client.listen()
    await until(lambda: client.runtime.mirror.status("alguna").synced_at)
    moved = change_address_silently(simulator, hers)
    new = add_bill(simulator, customer=moved)

    async def is_stored():
        return ("alguna", new.id) in await client.all_keys(token=STAFF_KEY)

    async with subscribed(client, "nativeId", login(alice)) as next_change:
        if news == "webhook":
            await client.deliver("alguna", simulator.webhook(new))
        else:
            await client.invoice("alguna", new.id, "id", token=STAFF_KEY)
        await eventually(is_stored)
        assert ("alguna", new.id) not in await client.all_keys(token=login(alice))
        await client.deliver("alguna", simulator.webhook(simulator.pay(marker)))
        assert await next_change() == {"nativeId": marker.id}


async def test_match_from_just_before_a_change_of_address_opens_no_new_invoice(
    simulator, synced, alice, hers, monkeypatch
):
    client = await synced(auth=BY_EMAIL)
    match = client.runtime.rights.resolve

    async def match_and_then_sync(caller):
        matched = await match(caller)
        add_bill(simulator, customer=change_address_silently(simulator, hers))
        await client.sync()
        return matched

    monkeypatch.setattr(client.runtime.rights, "resolve", match_and_then_sync)
    answer = await client.ask("{ invoices { nodes { nativeId } } }", token=login(alice))

    assert (answer["data"], codes(answer)) == (None, ["SYNC_IN_PROGRESS"])
