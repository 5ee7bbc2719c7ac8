"""A complete answer is true as of its `asOf`, also when a provider is empty or behind for a while."""

from datetime import UTC, datetime

import pytest

from gateway.mirror.sync import incremental
from gateway.model.errors import GatewayError
from gateway.sandbox.ledger import Transfer
from tests.support.harness import first
from tests.support.mirror import (
    add_bill,
    assert_mirrors,
    eventually,
    is_listed_as_paid,
    listed,
    look_ups_of,
    status_of,
    unpaid,
)
from tests.support.provider_faults import emptied, serve_stale
from tests.support.tables import derived_rows

HOUR = 3600


async def as_of(client):
    return datetime.fromisoformat((await client.data("{ invoices { asOf } }"))["invoices"]["asOf"])


async def sync_fails(client, **options):
    with pytest.raises(GatewayError, match="lost most of its invoices"):
        await client.sync(**options)


async def test_empty_account_is_a_fault_and_heals_in_one_round(sandbox, simulator, synced, url):
    simulator.touch(first(simulator))  # So that an event log is not empty to begin with.
    client = await synced()
    rows, synced_at = derived_rows(url), await as_of(client)

    with emptied(simulator):
        for is_full in (False, True, False):
            client.clock.skip(HOUR)
            await sync_fails(client, is_full=is_full)
            assert not (await client.totals())["isComplete"]
            assert await as_of(client) == synced_at
            assert derived_rows(url) == rows
    simulator.pay(unpaid(simulator))
    await client.sync()

    await assert_mirrors(client, sandbox)
    assert (await status_of(client, simulator.name))["error"] is None


@pytest.mark.parametrize("name", ["hyfin"])
async def test_look_up_at_an_empty_account_deletes_nothing(sandbox, simulator, syncing):
    client, bill = await syncing(), first(simulator)

    async def has_error():
        return (await status_of(client, "hyfin"))["error"]

    async def is_complete():
        return (await client.totals())["isComplete"]

    with emptied(simulator):
        assert await client.invoice("hyfin", bill.id, "id") is None
        await eventually(has_error)
        assert len(await client.all_keys()) == 12
    await eventually(is_complete)
    await assert_mirrors(client, sandbox)


async def test_loss_that_lasts_is_believed_and_can_still_be_undone(sandbox, simulator, synced):
    client = await synced()
    with emptied(simulator, keep=4):
        await sync_fails(client, is_full=True)
        client.clock.skip(13 * HOUR)
        await client.sync()
        assert {id_ for _, id_ in await client.all_keys()} == simulator.bills.keys()
        assert (await client.totals())["isComplete"]

    await client.sync()
    assert {id_ for _, id_ in await client.all_keys()} == simulator.bills.keys()


@pytest.mark.parametrize("name", ["alguna", "stripe"])
async def test_account_that_empties_after_its_list_was_read_loses_no_payment_or_refund(
    sandbox, simulator, synced, url
):
    paid = first(simulator, lambda bill: bill.is_paid)
    paid.refunds.append(Transfer("re_900", 1, paid.payments[0].at))
    client, outage = await synced(), emptied(simulator)
    rows = derived_rows(url)

    async def intercept(request):
        if request.path.endswith(("/customers", "/credit_notes")):
            simulator.intercept = None
            outage.__enter__()

    simulator.intercept = intercept
    await sync_fails(client, is_full=True)
    assert derived_rows(url) == rows

    outage.__exit__(None, None, None)
    await client.sync()
    assert derived_rows(url) == rows
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize(("name", "size"), [("easytools", 2)])
async def test_as_of_is_no_later_than_the_oldest_reading_of_an_unpaid_invoice(
    sandbox, simulator, reader
):
    bills = [add_bill(simulator, 1) for _ in range(70)]
    client = reader(each={"sync_calls_per_day": 5000})
    await client.sync()
    paid_at = datetime.now(UTC)
    for bill in bills:
        simulator.pay(bill)

    for _ in range(2):  # Each round affords 32 look-ups.
        await client.sync()
        assert await as_of(client) < paid_at
    await client.sync()
    await assert_mirrors(client, sandbox)
    assert await as_of(client) > paid_at


@pytest.mark.parametrize("name", ["stripe"])
@pytest.mark.parametrize("change", ["paid", "paid in part", "created", "deleted"])
@pytest.mark.parametrize("stale_reads", [1, 3])
async def test_look_up_that_contradicts_its_event_is_repeated(
    sandbox, simulator, synced, change, stale_reads
):
    bill = add_bill(simulator, state="draft" if change == "deleted" else "issued")
    client = await synced()
    await client.sync()
    changed_at = datetime.now(UTC)
    serve_stale(simulator, stale_reads)
    if change == "paid":
        simulator.pay(bill)
    elif change == "paid in part":
        bill.payments.append(Transfer("inpay_900", 1, changed_at))
        simulator.touch(bill)
    elif change == "created":
        bill = add_bill(simulator)
    else:
        simulator.remove(bill)
    simulator.calls.clear()

    for _ in range(stale_reads - 1):
        await client.sync()
        assert await as_of(client) < changed_at
    await client.sync()

    assert len(look_ups_of(simulator, bill)) == stale_reads + 1
    assert await as_of(client) > changed_at
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["stripe"])
async def test_look_up_that_never_agrees_with_its_event_is_believed_in_the_end(
    simulator, synced, monkeypatch
):
    monkeypatch.setattr(incremental, "MAX_REPEATS", 2)
    client, bill = await synced(), unpaid(simulator)
    serve_stale(simulator, 100)
    changed_at = datetime.now(UTC)
    simulator.pay(bill)

    for _ in range(5):
        await client.sync()

    assert len(look_ups_of(simulator, bill)) == 4
    assert await as_of(client) > changed_at


async def test_stale_look_up_by_a_client_does_not_reopen_a_paid_invoice(
    sandbox, simulator, syncing
):
    client, bill = await syncing(3600), unpaid(simulator)
    stale = serve_stale(simulator, 0)
    simulator.pay(bill)
    await client.sync()
    stale.reads_left = 1

    seen = await client.invoice(simulator.name, bill.id, "paymentStatus raw")
    assert seen["paymentStatus"] == "UNPAID"
    # Look-ups are written in order, so once this one is in, the stale one has had its turn.
    marker = add_bill(simulator)
    await client.invoice(simulator.name, marker.id, "raw")
    await eventually(lambda: listed(client, marker))
    assert await is_listed_as_paid(client, bill)

    await client.sync()
    await assert_mirrors(client, sandbox)
