"""The look-ups of a sum or a page: which are made, which are believed, and what a failure costs."""

import pytest

from gateway.sandbox.wire import json_response
from tests.live.test_totals_reporting import count, issued, said
from tests.support import lists
from tests.support.harness import edit_invoice, rewrite

each_thin = pytest.mark.parametrize("name", ["easytools", "alguna"])


async def test_a_newer_row_outweighs_an_older_look_up(start, sandbox):
    tamio, client = sandbox["tamio"], start("tamio")
    bills = issued(tamio)
    await client.invoice("tamio", bills[0].id, "id")
    bills[0].state = "void"
    tamio.touch(bills[0])
    assert count(await client.totals()) == len(bills) - 1


async def test_rows_that_hold_only_an_id_are_looked_up(start, sandbox):
    tamio = sandbox["tamio"]
    tamio.row_keys, tamio.latency = ("id",), 0.01
    assert count(await start("tamio").totals()) == len(issued(tamio))
    tamio.most_in_flight = 0
    assert len((await start("tamio").page(10, where={"status": ["ISSUED"]})).keys) == 10
    assert tamio.most_in_flight > 1


@each_thin
async def test_look_ups_that_all_fail_are_one_failure_of_the_source(start, sandbox, name):
    sandbox[name].fail(503, path="/invoices/")
    assert said(await start(name).totals()) == [(None, "PROVIDER_UNAVAILABLE")]


@each_thin
async def test_a_spent_budget_is_not_blamed_on_invoices(start, name):
    totals = await start(name, limits={"max_provider_calls": 20}).totals()
    assert said(totals) == [(None, "LIMIT_EXCEEDED")]


async def test_an_invoice_that_the_key_may_not_read_costs_only_itself(start, sandbox):
    simulator, client = sandbox["aitronos"], start("aitronos")
    await client.page()
    bill = issued(simulator)[-1]

    async def deny(request):
        denial = {"error": {"code": "ORGANIZATION_ACCESS_DENIED"}}
        return json_response(denial, 403) if request.path.endswith(bill.id) else None

    simulator.intercept = deny
    await client.try_invoice("aitronos", bill.id, "raw")
    page = await client.page(100)
    assert (len(page.keys), said(page)) == (59, [(bill.id, "PROVIDER_AUTH_FAILED")])


async def test_a_page_takes_stale_look_ups(start, sandbox):
    client = start("alguna")
    keys = (await client.page(5)).keys
    client.clock.skip(60)
    sandbox["alguna"].fail(503, path="/invoices/")
    assert (await client.page(5)).keys == keys


async def test_a_stale_page_takes_stale_relations(start, sandbox):
    client = start("alguna")
    nodes = (await client.page(5, selection="customer { name }")).nodes
    client.clock.skip(60)
    sandbox["alguna"].fail(503)
    assert (await client.page(5, selection="customer { name }")).nodes == nodes


async def test_a_related_record_that_is_not_found_is_null(start, sandbox):
    sandbox["alguna"].fail(404, path="/customers/")
    page = await start("alguna").page(1, selection="customer { name }")
    assert page.nodes[0]["customer"] == {"name": None}


@pytest.mark.parametrize("has_stale_copies", [False, True])
async def test_look_ups_that_hang_cost_one_wave(start, sandbox, has_stale_copies):
    alguna = sandbox["alguna"]
    client = start("alguna", each={"timeout_seconds": 0.5, "max_concurrency": 2})
    if has_stale_copies:
        await client.page()
        client.clock.skip(60)
    alguna.fail("hang", path="/invoices/")
    alguna.calls.clear()
    await client.page()
    assert len(lists.look_ups(alguna)) == 2


class TestWhatIsLookedUp:
    async def test_thin_rows_are_looked_up_concurrently(self, start, sandbox):
        sandbox["alguna"].latency = 0.02
        await start("alguna").page(5)
        assert sandbox["alguna"].most_in_flight > 1

    async def test_a_row_before_the_filters_first_day_is_not_looked_up(self, start, sandbox):
        shop, day = sandbox["easytools"], issued(sandbox["easytools"])[-3].issued_at.date()

        async def ignore_the_filter(request):
            return shop.respond(request.clone(rel_url=request.rel_url.with_query(page=1)))

        shop.intercept = ignore_the_filter
        where = {"issuedFrom": day.isoformat(), "paymentStatus": ["PAID"]}
        await start("easytools").page(where=where)
        looked_up = [shop.bills[call.path.rpartition("/")[2]] for call in lists.look_ups(shop)]
        assert min(bill.issued_at.date() for bill in looked_up if bill.issued_at) == day

    async def test_only_the_rows_of_the_page_are_looked_up(self, start, sandbox):
        await start("alguna").page(3)
        assert len(lists.look_ups(sandbox["alguna"])) == 3

    async def test_a_row_that_the_filter_rules_out_is_not_looked_up(self, start, sandbox):
        alguna = sandbox["alguna"]
        page = await start("alguna").page(100, where={"currency": "USD"})
        assert 0 < len(page.keys) == len(lists.look_ups(alguna)) < len(alguna.bills)

    async def test_an_unreadable_row_is_not_looked_up(self, start, sandbox):
        alguna, bill = sandbox["alguna"], issued(sandbox["alguna"])[-3]
        edit_invoice(alguna, bill, lambda record: record.update(currency=None))
        await start("alguna").page(100)
        assert len(lists.look_ups(alguna)) == len(alguna.bills) - 1

    async def test_a_row_that_holds_enough_is_not_looked_up(self, start, sandbox):
        tamio, bill = sandbox["tamio"], issued(sandbox["tamio"])[-1]
        rewrite(tamio, lambda data: thin_out(data["invoices"], bill), "/list")
        await start("tamio").page(10)
        assert len(lists.look_ups(tamio)) == 1


def thin_out(rows, bill):
    rows[:] = [{"id": bill.id} if row["id"] == bill.id else row for row in rows]
