"""The two sources that cannot sort."""

from datetime import datetime, timedelta

import pytest
from aiohttp import web

from gateway.live import rows as index_rows
from gateway.providers.aitronos import adapter as aitronos
from tests.support import lists
from tests.support.harness import AUTH, first, token


@pytest.fixture
def hyfin(sandbox):
    sandbox["hyfin"].page_size = 7
    return sandbox["hyfin"]


async def test_hyfin_is_read_once_and_then_asked_only_for_changes(start, hyfin):
    client = start("hyfin")
    assert len(await client.all_keys()) == 60
    hyfin.calls.clear()
    paid = hyfin.pay(first(hyfin, lambda bill: bill.state == "issued" and not bill.payments))
    client.clock.skip(31)
    page = await client.page(
        100, where={"paymentStatus": ["PAID"]}, selection="lineItems { description }"
    )
    assert ("hyfin", paid.id) in page.keys
    assert len(hyfin.calls) == 1


async def test_equal_timestamps_lose_nothing_at_a_seam_or_at_a_refresh(start, hyfin):
    bills = sorted(hyfin.bills.values(), key=lambda bill: bill.updated_at)
    for bill in bills[5:10]:
        bill.updated_at = bills[5].updated_at
    client = start("hyfin")
    assert len(await client.all_keys()) == 60
    hyfin.add(bills[0]).updated_at = bills[-1].updated_at
    client.clock.skip(31)
    assert len(await client.all_keys()) == 61


async def test_more_equal_timestamps_than_a_response_holds_are_reported(start, hyfin):
    for bill in list(hyfin.bills.values())[:20]:
        bill.updated_at = first(hyfin).created_at
    totals = await start("hyfin").totals()
    assert totals["isComplete"] is False
    assert "may be missing" in totals["sourceErrors"][0]["message"]


async def test_an_invoice_that_is_found_gone_leaves_the_index(start, hyfin):
    client, bill = start("hyfin"), first(hyfin)
    await client.page()
    hyfin.remove(bill)
    assert await client.invoice("hyfin", bill.id, "raw") is None
    assert ("hyfin", bill.id) not in await client.all_keys()
    client.clock.skip(31)
    assert ("hyfin", bill.id) not in await client.all_keys()


async def test_old_rows_are_light_and_looked_up_when_more_is_selected(start, hyfin, monkeypatch):
    monkeypatch.setattr(index_rows, "WHOLE_ROWS", 10)
    client = start("hyfin")
    await client.page(15, selection="amountDue { amount } number")
    hyfin.calls.clear()
    page = await client.page(15, selection="lineItems { description }")
    assert all(node["lineItems"] for node in page.nodes)
    assert len(hyfin.calls) == 5


@pytest.mark.parametrize("name", ["hyfin", "aitronos"])
async def test_a_first_read_that_outruns_the_budget_goes_on_with_the_next_request(
    start, hyfin, monkeypatch, name
):
    monkeypatch.setattr(aitronos, "PAGE_SIZE", 7)
    pages = await start(name, limits={"max_provider_calls": 3}).all_pages()
    assert [error["code"] for error in pages[0].errors] == ["LIMIT_EXCEEDED"]
    assert len({key for page in pages for key in page.keys}) == 60


@pytest.mark.parametrize("name", ["hyfin", "aitronos"])
async def test_an_index_is_bounded_and_says_when_it_is_full(start, name):
    page = await start(name, limits={"max_scan_invoices": 25}).page(100)
    assert len(page.keys) == 25
    assert "max_scan_invoices" in page.errors[0]["message"]


async def test_aitronos_is_read_again_if_it_changes_on_the_way(start, sandbox, monkeypatch):
    monkeypatch.setattr(aitronos, "PAGE_SIZE", 7)
    simulator = sandbox["aitronos"]

    async def remove_a_row_already_sent(request):
        if len(simulator.calls) == 2:
            simulator.remove(simulator.listed({}, {}, None)[0])

    simulator.intercept = remove_a_row_already_sent
    assert {
        native_id for _, native_id in await start("aitronos").all_keys()
    } == simulator.bills.keys()


async def test_a_full_index_of_a_feed_comes_to_hold_the_newest(start, hyfin):
    client = start("hyfin", limits={"max_scan_invoices": 25})
    for _ in range(3):
        page = await client.page(20)
        client.clock.skip(31)
    assert page.keys == [("hyfin", native_id) for native_id in list(hyfin.bills)[:-21:-1]]


def unpaid(simulator):
    return first(simulator, lambda bill: bill.state == "issued" and not bill.payments)


def count(totals):
    return sum(group["count"] for group in totals["groups"])


async def paid_count(client):
    totals = await client.totals({"paymentStatus": ["PAID"]})
    return count(totals), [(error["nativeId"], error["code"]) for error in totals["sourceErrors"]]


class TestAge:
    async def test_a_read_that_stood_still_starts_again(self, start, sandbox, monkeypatch):
        monkeypatch.setattr(aitronos, "PAGE_SIZE", 25)
        simulator, client = sandbox["aitronos"], start("aitronos")

        async def fail_on_the_third_page(request):
            return simulator._error(400, "No") if int(request.query["skip"]) > 40 else None

        simulator.intercept = fail_on_the_third_page
        assert not (await client.totals())["isComplete"]
        simulator.intercept = None
        issued = [bill for bill in simulator.bills.values() if bill.state == "issued"]
        for bill in issued:
            simulator.pay(bill)
        client.clock.skip(301)
        assert await paid_count(client) == (len(issued), [])

    async def test_rows_of_a_resumed_read_say_when_they_were_read(self, start, monkeypatch):
        monkeypatch.setattr(aitronos, "PAGE_SIZE", 25)
        client = start("aitronos", limits={"max_provider_calls": 2})
        await client.totals()
        client.clock.skip(200)
        times = [n["fetchedAt"] for n in (await client.page(100, selection="fetchedAt")).nodes]
        oldest, newest = (datetime.fromisoformat(pick(times)) for pick in (min, max))
        assert newest - oldest >= timedelta(seconds=200)
        as_of = (await client.data("{ totals { asOf isComplete } }"))["totals"]["asOf"]
        assert datetime.fromisoformat(as_of) == oldest

    @pytest.mark.parametrize("ttl", [30, 86_400])
    async def test_a_feed_is_read_whole_every_hour(self, start, hyfin, ttl):
        client = start("hyfin", cache={"ttl_seconds": ttl})
        before = count(await client.totals())
        hyfin.remove(first(hyfin))
        client.clock.skip(3500)
        assert count(await client.totals()) == before
        client.clock.skip(101)
        assert count(await client.totals()) == before - 1

    async def test_a_refresh_does_not_make_an_old_row_new(self, start, hyfin):
        client, bill = start("hyfin"), first(hyfin)
        read = (await client.page(100, selection="fetchedAt")).nodes[-1]
        hyfin.remove(bill)
        client.clock.skip(1000)
        assert (await client.page(100, selection="fetchedAt")).nodes[-1] == read
        assert await client.invoice("hyfin", bill.id, "id") is None
        assert ("hyfin", bill.id) not in await client.all_keys()


class TestWebhooks:
    @pytest.mark.parametrize("name", ["hyfin", "aitronos"])
    async def test_a_failed_look_up_costs_its_invoice_and_is_tried_again(
        self, start, sandbox, name
    ):
        simulator, bill, client = sandbox[name], unpaid(sandbox[name]), start(name)
        before, _ = await paid_count(client)
        stamp = bill.updated_at
        simulator.pay(bill).updated_at = stamp  # So that a feed does not repeat it.
        await client.deliver(name, simulator.webhook(bill))

        async def html(request):
            return web.Response(body=b"<html>") if request.path.endswith(bill.id) else None

        simulator.intercept = html
        assert await paid_count(client) == (before, [(bill.id, "PROVIDER_BAD_RESPONSE")])
        simulator.intercept = None
        assert await paid_count(client) == (before + 1, [])

    async def test_a_look_up_that_keeps_failing_never_takes_the_source_with_it(self, start, hyfin):
        client, bill = start("hyfin"), first(hyfin)
        await client.page()
        hyfin.fail(500, path=bill.id)
        await client.deliver("hyfin", hyfin.webhook(bill))
        for seconds in (*[0] * 8, 31, 31):
            client.clock.skip(seconds)
            page = await client.page(100)
            assert (len(page.keys), [e["nativeId"] for e in page.errors]) == (59, [bill.id])
        assert len(lists.look_ups(hyfin)) == (3 + 2) * 4  # Tries, each with its retries.
        hyfin.faults.clear()
        client.clock.skip(31)
        assert len((await client.page(100)).keys) == 60

    async def test_a_customer_hears_nothing_of_anothers_failed_look_up(self, start, hyfin):
        client, mine = start("hyfin", auth=AUTH), first(hyfin)
        theirs = first(hyfin, lambda bill: bill.customer != mine.customer)
        credential = token(invoice_customers={"hyfin": mine.customer.id})
        await client.page(token=credential)
        hyfin.fail(500, path=theirs.id)
        await client.deliver("hyfin", hyfin.webhook(theirs))
        assert (await client.page(100, token=credential)).errors == []

    @pytest.mark.parametrize("is_new", [False, True])
    async def test_a_webhook_that_names_an_invoice_costs_one_look_up(
        self, start, sandbox, monkeypatch, is_new
    ):
        monkeypatch.setattr(aitronos, "PAGE_SIZE", 7)
        simulator, client = sandbox["aitronos"], start("aitronos")
        await client.page()
        bill = simulator.pay(simulator.add(unpaid(simulator)) if is_new else unpaid(simulator))
        simulator.calls.clear()
        await client.deliver("aitronos", simulator.webhook(bill))
        assert ("aitronos", bill.id) in await client.all_keys(where={"paymentStatus": ["PAID"]})
        assert [call.path for call in simulator.calls] == [f"/invoices/{bill.id}"]

    async def test_many_webhooks_cost_one_read_of_the_list_if_that_is_cheaper(self, start, sandbox):
        simulator, client = sandbox["aitronos"], start("aitronos")
        await client.page()
        simulator.calls.clear()
        for bill in list(simulator.bills.values())[:10]:
            await client.deliver("aitronos", simulator.webhook(bill))
        await client.page(100)
        assert [call.path for call in simulator.calls] == ["/invoices"]

    @pytest.mark.parametrize(
        ("name", "calls"), [("hyfin", 1 + 1), ("aitronos", 1 + 1), ("tamio", 2), ("alguna", 2)]
    )
    async def test_a_webhook_without_ids_during_a_sum_costs_no_look_ups(
        self, start, sandbox, name, calls
    ):
        simulator, client = sandbox[name], start(name)
        path, headers, _ = simulator.webhook(first(simulator))
        nameless = simulator.signed({}) if name == "alguna" else (path, headers, b"{}")

        async def deliver_during_the_first_call(request):
            if len(simulator.calls) == 1:
                assert (await client.deliver(name, nameless)).status_code == 200

        simulator.intercept = deliver_during_the_first_call
        assert (await client.totals(sums=""))["isComplete"]
        assert (len(lists.list_calls(simulator)), lists.look_ups(simulator)) == (calls, [])

    async def test_a_webhook_without_ids_during_a_page_costs_no_look_ups(self, start, sandbox):
        shop, client = sandbox["easytools"], start("easytools")

        async def deliver(request):
            await client.deliver("easytools", shop.webhook(first(shop)))

        shop.intercept = deliver
        assert (len((await client.page()).keys), len(shop.calls)) == (20, 1)


async def test_a_fresh_index_of_the_whole_list_answers_a_filter_too(start, sandbox):
    simulator, client, where = sandbox["aitronos"], start("aitronos"), {"paymentStatus": ["PAID"]}
    await client.page()
    simulator.calls.clear()
    paid = {("aitronos", bill.id) for bill in simulator.bills.values() if bill.is_paid}
    assert (set(await client.all_keys(where=where)), list(simulator.calls)) == (paid, [])
    void = {("aitronos", bill.id) for bill in simulator.bills.values() if bill.state == "void"}
    where = {"status": ["VOID"]}
    assert (set(await client.all_keys(where=where)), list(simulator.calls)) == (void, [])
    assert set(await start("aitronos").all_keys(where=where)) == void
    assert [call.query["status"] for call in simulator.calls] == ["cancelled"]
