"""No order of changes and failures loses an invoice, or brings a deleted one back."""

import asyncio
from datetime import timedelta

import pytest

from gateway.infra.http import throttle
from gateway.model.errors import GatewayError
from gateway.sandbox.wire import json_response
from tests.support.harness import edit_invoice, first, hold, until
from tests.support.lists import ROWS_KEY, is_list, list_calls
from tests.support.mirror import (
    add_bill,
    assert_mirrors,
    listed,
    look_ups_of,
    status_of,
    unpaid,
)

DAY = 86_400
with_thin_rows = pytest.mark.parametrize("name", ["easytools", "aitronos", "alguna"])


def fail_list_after(simulator, calls, status=503, headers={}):  # noqa: B006
    """Lets so many further calls for the list through."""
    allowed = len(list_calls(simulator)) + calls

    async def intercept(request):
        is_over = is_list(request) and len(list_calls(simulator)) > allowed
        return json_response({}, status, headers) if is_over else None

    simulator.intercept = intercept


async def test_one_round_finds_a_year_old_invoice_paid_and_pages_of_new_ones(
    sandbox, simulator, synced, small_pages
):
    old = add_bill(simulator, days_ago=365)
    client = await synced()

    simulator.pay(old)
    for _ in range(7):
        bill = add_bill(simulator)
        bill.updated_at += timedelta(milliseconds=bill.serial)
    await client.sync()

    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["easytools", "tamio", "alguna"])
async def test_each_backdated_invoice_arrives_with_the_next_round(
    sandbox, simulator, synced, small_pages
):
    client = await synced()

    for days_ago in (300, 301):
        simulator.pay(add_bill(simulator, days_ago))  # So no list of unpaid invoices has it.
        await client.sync()
        await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["hyfin"])
async def test_a_change_that_shows_up_late_in_a_feed_arrives(sandbox, simulator, synced):
    client = await synced()
    latest = add_bill(simulator)
    await client.sync()

    add_bill(simulator).updated_at = latest.updated_at - timedelta(seconds=50)
    await client.sync()
    await assert_mirrors(client, sandbox)

    add_bill(simulator).updated_at = latest.updated_at - timedelta(days=300)
    client.clock.skip(DAY)
    await client.sync()
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["hyfin"])
async def test_a_row_stamped_in_the_future_hides_no_later_change(sandbox, simulator, synced):
    add_bill(simulator).updated_at += timedelta(days=400)
    client = await synced()

    simulator.pay(unpaid(simulator))
    await client.sync()

    await assert_mirrors(client, sandbox)


async def test_after_a_month_without_sync_a_full_pass_finds_the_silent_changes(
    sandbox, simulator, synced, small_pages
):
    client = await synced()

    simulator.remove(unpaid(simulator))
    first(simulator).payments.clear()  # Settled, on the last page, and its stamp stays.
    add_bill(simulator, days_ago=300)
    client.clock.skip(31 * DAY)
    await client.sync()

    assert (await listed(client, first(simulator)))["paymentStatus"] == "UNPAID"
    assert sorted(id_ for _, id_ in await client.all_keys()) == sorted(simulator.bills)


@pytest.mark.parametrize("name", ["easytools"])
async def test_sync_goes_on_after_a_clock_that_was_a_year_ahead_is_set_right(
    sandbox, simulator, reader, small_pages
):
    client = reader(each={"sync_calls_per_day": 200})
    client.clock.skip(365 * DAY)
    await client.sync()

    client.clock.skip(-365 * DAY)
    simulator.pay(unpaid(simulator))
    await client.sync()

    await assert_mirrors(client, sandbox)


async def test_a_draft_that_is_deleted_silently_is_gone_after_a_full_pass(
    sandbox, simulator, synced
):
    bill = add_bill(simulator, state=simulator.profile.unissued_states[0])
    client = await synced()

    simulator.remove(bill)
    await client.sync(is_full=True)

    await assert_mirrors(client, sandbox)
    assert (await status_of(client, simulator.name))["invoiceCount"] == len(simulator.bills)


async def test_a_pass_whose_second_page_fails_deletes_nothing(
    sandbox, simulator, synced, small_pages
):
    client = await synced()
    simulator.calls.clear()
    await client.sync()

    fail_list_after(simulator, len(list_calls(simulator)) + 1)  # A round, and one page.
    with pytest.raises(GatewayError, match="503"):
        await client.sync(is_full=True)

    await assert_mirrors(client, sandbox)


async def test_a_list_that_is_suddenly_empty_deletes_nothing(sandbox, simulator, synced):
    client = await synced()
    empty = {
        ROWS_KEY[simulator.name]: [],
        **dict.fromkeys(("total", "total_results", "records_matched"), 0),
        "pagination": {"total_pages": 0},
        "has_more": False,
    }

    async def intercept(request):
        return json_response(empty) if is_list(request) else None

    simulator.intercept = intercept
    await client.sync(is_full=True)

    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["hyfin"])
async def test_one_look_up_that_says_not_found_deletes_nothing(sandbox, simulator, syncing):
    client, bill = await syncing(), first(simulator)

    simulator.fail(404, path=bill.id, times=1)
    assert await client.invoice(simulator.name, bill.id, "id") is None
    await client.sync(is_full=True)

    assert await listed(client, bill)


@with_thin_rows
async def test_an_invoice_deleted_between_its_row_and_its_look_up_stops_nothing(
    sandbox, simulator, synced
):
    bill = unpaid(simulator)

    async def intercept(request):
        if request.path.endswith(bill.id) and bill.id in simulator.bills:
            simulator.remove(bill)

    simulator.intercept = intercept

    await assert_mirrors(await synced(), sandbox)


@pytest.mark.parametrize("name", ["tamio"])
@pytest.mark.parametrize("is_deleted", [False, True])
async def test_a_slow_look_up_does_not_undo_what_a_later_read_found(
    sandbox, simulator, syncing, is_deleted
):
    client, bill = await syncing(3600), unpaid(simulator)
    release = hold(simulator, bill.id)
    slow = asyncio.create_task(client.invoice("tamio", bill.id, "id"))
    await until(lambda: look_ups_of(simulator, bill))
    simulator.intercept = None

    simulator.remove(bill) if is_deleted else simulator.pay(bill)
    await client.sync(is_full=True)
    release.set()
    assert await slow
    # Look-ups are written in order, so once this one is in, the slow one has had its turn.
    marker = simulator.pay(add_bill(simulator))
    await client.invoice("tamio", marker.id, "id")
    await until(lambda: client.runtime.mirror.status("tamio").invoice_count >= len(simulator.bills))

    await assert_mirrors(client, sandbox)


async def test_a_first_copy_goes_on_from_its_page_after_a_429_and_a_restart(
    sandbox, simulator, reader, small_pages
):
    for days_ago in range(300, 316):
        add_bill(simulator, days_ago).updated_at -= timedelta(days=days_ago)
    client = reader()
    fail_list_after(simulator, 4, 429, {"Retry-After": "600"})
    with pytest.raises(GatewayError, match="slow down"):
        await client.sync()
    await client.close()
    first_page, simulator.intercept = list_calls(simulator)[0].query, None
    looked_up = [bill for bill in simulator.bills.values() if look_ups_of(simulator, bill)]
    simulator.calls.clear()

    client = reader()
    await client.sync()

    assert first_page not in [call.query for call in list_calls(simulator)[:3]]
    assert not any(look_ups_of(simulator, bill) for bill in looked_up if bill.is_paid)
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["hyfin", "tamio"])
async def test_synced_at_stays_while_the_list_fails(simulator, synced, small_pages):
    client = await synced()
    before = await status_of(client, simulator.name)

    for _ in range(9):
        add_bill(simulator)
    fail_list_after(simulator, 1)
    with pytest.raises(GatewayError):
        await client.sync()

    after = await status_of(client, simulator.name)
    assert after["syncedAt"] == before["syncedAt"]
    assert after["error"]["code"] == "PROVIDER_UNAVAILABLE"


@with_thin_rows
async def test_synced_at_stays_for_as_long_as_the_look_ups_fail(
    sandbox, simulator, synced, monkeypatch
):
    monkeypatch.setattr(throttle, "SECONDS_BETWEEN_PROBES", 0)
    client = await synced()
    before = await status_of(client, simulator.name)

    simulator.pay(unpaid(simulator))
    simulator.fail(503, path="/invoices/")
    for _ in range(3):
        with pytest.raises(GatewayError):
            await client.sync()
        assert (await status_of(client, simulator.name))["syncedAt"] == before["syncedAt"]

    simulator.faults.clear()
    await client.sync()
    await assert_mirrors(client, sandbox)
    assert (await status_of(client, simulator.name))["error"] is None


@pytest.mark.parametrize("name", ["alguna"])
async def test_a_maintenance_page_in_place_of_the_look_ups_withdraws_nothing(
    sandbox, simulator, synced
):
    client = await synced()

    async def intercept(request):
        return json_response("Back soon") if "/invoices/" in request.path else None

    simulator.intercept = intercept
    with pytest.raises(GatewayError, match="not a JSON object"):
        await client.sync(is_full=True)

    assert len(await client.all_keys()) == len(simulator.bills)


async def test_an_unreadable_invoice_is_reported_and_tried_again(sandbox, simulator, synced):
    bill = first(simulator)
    no_total = dict.fromkeys(("total", "totals", "total_amount"), "much")
    edit_invoice(simulator, bill, lambda record: record.update(no_total))
    client = await synced()

    page, totals = await client.page(100), await client.totals()
    assert {id_ for _, id_ in page.keys} == simulator.bills.keys() - {bill.id}
    assert [(e["nativeId"], e["code"]) for e in page.errors] == [(bill.id, "PROVIDER_BAD_RESPONSE")]
    assert not totals["isComplete"]

    simulator.intercept = None
    await client.sync()
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["alguna"])
async def test_an_invoice_that_the_provider_fails_on_is_tried_ever_less_often(
    sandbox, simulator, synced
):
    bill = first(simulator)
    simulator.fail(500, path=f"/invoices/{bill.id}")
    client = await synced()

    tried = []
    for _ in range(5):
        simulator.calls.clear()
        client.clock.skip(61)
        await client.sync()
        tried.append(bool(look_ups_of(simulator, bill)))
    assert tried == [True, True, False, False, True]
    assert [error["nativeId"] for error in (await client.page()).errors] == [bill.id]

    simulator.faults.clear()
    await client.sync(is_full=True)
    assert (await client.page()).errors == []


@pytest.mark.parametrize("name", ["aitronos"])
async def test_more_bad_invoices_than_the_breaker_bears_do_not_stop_the_rest(
    simulator, syncing, monkeypatch
):
    monkeypatch.setattr(throttle, "SECONDS_BETWEEN_PROBES", 0.05)
    good = set(simulator.bills)
    for _ in range(25):
        simulator.fail(500, path=add_bill(simulator).id)

    client = await syncing()

    assert {id_ for _, id_ in await client.all_keys()} == good


@pytest.mark.parametrize("name", ["tamio"])
async def test_a_gap_in_the_list_is_reported_until_a_pass_soon_after_finds_none(
    sandbox, simulator, synced
):
    edit_invoice(simulator, first(simulator), lambda record: record.update(id=None))
    client = await synced()
    assert not (await client.totals())["isComplete"]

    simulator.intercept = None
    client.clock.skip(121)
    await client.sync()

    await assert_mirrors(client, sandbox)
