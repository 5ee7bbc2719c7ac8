"""What keeps an index from serving old rows, or from reading more than it must."""

import pytest

from gateway.providers.aitronos import adapter as aitronos
from tests.invoices.test_visibility import as_owner
from tests.live.test_index import count, paid_count, unpaid
from tests.support import lists
from tests.support.harness import AUTH, STAFF_KEY, edit_invoice, first

each_indexed = pytest.mark.parametrize("name", ["hyfin", "aitronos"])


async def test_a_refresh_that_ends_early_leaves_no_old_rows_as_fresh(start, sandbox):
    hyfin, client = sandbox["hyfin"], start("hyfin", limits={"max_provider_calls": 2})
    before, broken = count(await client.totals()), first(hyfin)
    hyfin.fail(400, path=broken.id)
    await client.deliver("hyfin", hyfin.webhook(broken))
    for _ in range(3):
        await client.totals()
    hyfin.page_size = 5
    for bill in [hyfin.add(unpaid(hyfin)) for _ in range(6)]:
        lists.touch_apart(hyfin, bill)
    client.clock.skip(31)
    await client.totals()  # The feed takes both calls, and leaves none for the look-up.
    assert count(await client.totals()) == before - 1 + 6


@each_indexed
async def test_a_deletion_is_seen_though_the_look_up_had_failed_before(start, sandbox, name):
    simulator, client, bill = sandbox[name], start(name), unpaid(sandbox[name])
    before = count(await client.totals())
    simulator.fail(404, path=bill.id)
    assert await client.invoice(name, bill.id, "raw") is None
    assert count(await client.totals()) == before
    webhook = simulator.webhook(bill)
    simulator.remove(bill)
    await client.deliver(name, webhook)
    assert count(await client.totals()) == before - 1


def during_call(simulator, number, event):
    """The event happens after the provider has made its answer to that call."""

    async def intercept(request):
        response = simulator.respond(request)
        if len(simulator.calls) == number:
            await event()
        return response

    simulator.calls.clear()
    simulator.intercept = intercept


def paying(client, simulator, bill):
    return lambda: client.deliver(simulator.name, simulator.webhook(simulator.pay(bill)))


def paid_in(simulator):
    return sum(bill.state == "issued" and bill.is_paid for bill in simulator.bills.values())


@each_indexed
@pytest.mark.parametrize("reading", ["first", "refresh", "after a webhook"])
async def test_a_webhook_that_overtakes_a_response_is_not_lost(start, sandbox, name, reading):
    simulator, bill = sandbox[name], unpaid(sandbox[name])
    client = start(name)
    simulator.touch(bill)  # So that a feed repeats it.
    if reading != "first":
        await paid_count(client)
    if reading == "refresh":
        client.clock.skip(31)
    if reading == "after a webhook":
        await client.deliver(name, simulator.webhook(bill))
    during_call(simulator, 1, paying(client, simulator, bill))
    await paid_count(client)
    assert await paid_count(client) == (paid_in(simulator), [])


async def test_a_read_does_not_go_on_past_a_webhook_for_the_whole_source(
    start, sandbox, monkeypatch
):
    monkeypatch.setattr(aitronos, "PAGE_SIZE", 25)
    simulator, client = sandbox["aitronos"], start("aitronos", limits={"max_provider_calls": 2})
    await client.totals()
    path, headers, _ = simulator.webhook(first(simulator))
    await client.deliver("aitronos", (path, headers, b"{}"))
    simulator.calls.clear()
    await client.totals()
    assert simulator.calls[0].query["skip"] == "0"


async def test_a_webhook_is_not_lost_when_its_look_up_runs_out_of_calls(
    start, sandbox, monkeypatch
):
    monkeypatch.setattr(aitronos, "PAGE_SIZE", 25)
    simulator, client = sandbox["aitronos"], start("aitronos", limits={"max_provider_calls": 1})
    await client.all_pages()
    for _ in range(2):
        await paying(client, simulator, unpaid(simulator))()
    assert (await paid_count(client))[1] == [(None, "LIMIT_EXCEEDED")]
    assert await paid_count(client) == (paid_in(simulator), [])


async def test_more_webhooks_than_an_index_has_room_for_lose_none(start, sandbox):
    simulator, client = sandbox["aitronos"], start("aitronos", limits={"max_scan_invoices": 60})
    await paid_count(client)
    await paying(client, simulator, unpaid(simulator))()
    for _ in range(60):
        gone = simulator.add(first(simulator))
        await client.deliver("aitronos", simulator.webhook(gone))
        simulator.remove(gone)
    assert await paid_count(client) == (paid_in(simulator), [])


async def test_a_feed_answers_a_webhook_without_a_look_up(start, sandbox):
    hyfin, client = sandbox["hyfin"], start("hyfin")
    await client.page()
    hyfin.calls.clear()
    await paying(client, hyfin, unpaid(hyfin))()
    assert await paid_count(client) == (paid_in(hyfin), [])
    assert (len(lists.list_calls(hyfin)), lists.look_ups(hyfin)) == (1, [])


async def test_a_row_that_a_webhook_named_is_new_even_if_unchanged(start, sandbox):
    hyfin, client = sandbox["hyfin"], start("hyfin")
    bill = hyfin.touch(first(hyfin))
    await client.page(100)
    await client.deliver("hyfin", hyfin.webhook(bill))
    await client.page(100)
    assert lists.look_ups(hyfin) == []


@each_indexed
async def test_an_id_that_was_never_listed_costs_no_reading(start, sandbox, name):
    client, gone = start(name), first(sandbox[name])
    sandbox[name].remove(gone)
    await client.page()
    assert await client.invoice(name, gone.id, "id") is None
    await client.page()
    assert len(lists.list_calls(sandbox[name])) == 1


@each_indexed
async def test_an_invoice_that_comes_back_can_go_again(start, sandbox, name):
    simulator, client, bill = sandbox[name], start(name), unpaid(sandbox[name])
    for _ in range(2):
        simulator.bills[bill.id] = simulator.touch(bill)
        client.clock.skip(31)
        assert (name, bill.id) in await client.all_keys()
        simulator.remove(bill)
        assert await client.invoice(name, bill.id, "raw") is None
        page = await client.page(100)
        assert (len(page.keys), page.errors) == (59, [])


async def test_an_index_stops_reading_at_its_limit(start, sandbox):
    sandbox["hyfin"].page_size = 7
    page = await start("hyfin", limits={"max_scan_invoices": 10}).page()
    assert (len(page.keys), len(sandbox["hyfin"].calls)) == (10, 2)


async def test_a_row_that_turns_unreadable_keeps_its_position_and_its_customer(start, sandbox):
    hyfin, client = sandbox["hyfin"], start("hyfin", auth=AUTH)
    oldest = first(hyfin)
    other = first(hyfin, lambda bill: bill.customer != oldest.customer)
    await client.page(token=STAFF_KEY)
    hyfin.fail(400, path=oldest.id)
    await client.deliver("hyfin", hyfin.webhook(oldest))
    assert (await client.page(5, token=STAFF_KEY)).errors == []
    for bill, is_complete in ((oldest, False), (other, True)):
        assert (await client.totals(**as_owner("hyfin", bill)))["isComplete"] == is_complete


@pytest.mark.parametrize(
    "damage", [{"customer": None, "totals": None}, {"customer": {"external_id": [1]}}], ids=str
)
async def test_a_row_that_may_be_anyones_leaves_each_customers_sum_incomplete(
    start, sandbox, damage
):
    hyfin, bill = sandbox["hyfin"], unpaid(sandbox["hyfin"])
    edit_invoice(hyfin, bill, lambda record: record.update(damage))
    totals = await start("hyfin", auth=AUTH).totals(**as_owner("hyfin", bill))
    assert not totals["isComplete"]


async def test_webhooks_are_not_settled_by_a_reading_that_ends_early(start, sandbox, monkeypatch):
    monkeypatch.setattr(aitronos, "PAGE_SIZE", 25)
    simulator, client = sandbox["aitronos"], start("aitronos", limits={"max_provider_calls": 2})
    await client.all_pages()
    listed = simulator.listed({}, {}, None)[:45]
    for bill in [bill for bill in listed if bill.state == "issued" and not bill.is_paid][:4]:
        await paying(client, simulator, bill)()
    assert (await paid_count(client))[1] == [(None, "LIMIT_EXCEEDED")]
    assert await paid_count(client) == (paid_in(simulator), [])


async def test_a_webhook_costs_its_look_up_only_once(start, sandbox):
    hyfin, client = sandbox["hyfin"], start("hyfin")
    await client.totals()
    await client.deliver("hyfin", hyfin.webhook(first(hyfin)))
    for _ in range(2):
        await client.totals()
        client.clock.skip(31)
    assert len(lists.look_ups(hyfin)) == 1


async def test_webhooks_do_not_pile_up_for_an_index_that_nobody_reads(start, sandbox):
    hyfin, client = sandbox["hyfin"], start("hyfin", limits={"max_scan_invoices": 5})
    await client.totals()
    for bill in list(hyfin.bills.values())[:6]:
        await client.deliver("hyfin", hyfin.webhook(bill))
    await client.totals()
    assert lists.look_ups(hyfin) == []


async def test_a_stale_index_does_not_settle_whether_an_invoice_is_gone(start, sandbox):
    simulator, client = sandbox["aitronos"], start("aitronos")
    gone = (await client.page(1)).keys[0][1]
    simulator.remove(simulator.bills[gone])

    async def fail_the_list(request):
        return simulator._error(503, "Down") if lists.is_list(request) else None

    simulator.intercept = fail_the_list
    page = await client.page(1, selection="raw")
    assert [error["code"] for error in page.errors] == ["PROVIDER_UNAVAILABLE"]
