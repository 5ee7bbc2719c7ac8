"""How far a page's look-ups read ahead, and what they tell of a lost position or of an outage."""

from datetime import timedelta

import pytest

from gateway.infra.http import throttle
from gateway.sandbox import Sandbox
from tests.support import lists


@pytest.fixture
async def sandbox(monkeypatch):
    monkeypatch.setattr(throttle, "FAILURES_TO_OPEN", 10**9)
    async with Sandbox(40, only=["alguna", "tamio"]) as sandbox:
        for bill in sandbox["alguna"].bills.values():
            bill.state, bill.issued_at = "issued", bill.created_at - timedelta(days=1000)
        yield sandbox


@pytest.fixture
def alguna(sandbox):
    return sandbox["alguna"]


@pytest.fixture
def newest_first(alguna):
    return list(alguna.bills)[::-1]


def ids_in(*pages):
    return [native_id for page in pages for _, native_id in page.keys]


async def test_a_source_that_the_page_does_not_reach_costs_one_round_trip(start, alguna):
    page = await start(each={"max_concurrency": 3}).page(20)
    assert ({source for source, _ in page.keys}, len(lists.look_ups(alguna))) == ({"tamio"}, 3)


async def test_reading_ahead_leaves_calls_for_the_other_sources(start, alguna):
    await start(limits={"max_provider_calls": 14}).page(20)
    assert len(lists.look_ups(alguna)) == 3  # A quarter of the 12 or 13 that the lists have left.


@pytest.mark.parametrize("status", [400, 404])
async def test_a_lost_position_is_found_by_date_past_a_row_that_has_none(
    start, alguna, newest_first, status
):
    client = start("alguna")
    page = await client.page(20)
    for native_id in newest_first[4:28]:
        alguna.remove(alguna.bills[native_id])
    alguna.fail(status, path=newest_first[-1])
    client.clock.skip(31)
    assert ids_in(await client.page(20, page.end)) == newest_first[28:-1]


async def test_dates_confine_the_search_for_a_lost_position(
    start, sandbox, alguna, newest_first, monkeypatch
):
    lists.set_page_size(sandbox, monkeypatch, 5)
    client = start("alguna")
    page = await client.page(20)
    for native_id in newest_first[8:24]:
        alguna.remove(alguna.bills[native_id])
    client.clock.skip(31)
    alguna.calls.clear()
    assert ids_in(await client.page(1, page.end)) == [newest_first[24]]
    assert [call.query["offset"] for call in lists.list_calls(alguna)] == ["15", "10", "5"]


async def test_an_outage_uses_up_none_of_an_invoices_tries(start, alguna, newest_first):
    client = start("alguna")
    alguna.fail(500, path=newest_first[0])
    pages = [await client.page(1)]
    alguna.fail(500, path="/invoices/")
    for _ in range(4):
        pages.append(await client.page(1, pages[-1].end))
    alguna.faults.clear()
    pages += await client.all_pages(after=pages[-1].end)
    assert sorted(ids_in(*pages)) == sorted(newest_first)


async def test_more_failing_invoices_than_a_cursor_holds_do_not_stop_the_rest(
    start, alguna, newest_first
):
    client, pages = start("alguna", cache={"ttl_seconds": 0}), []
    broken = newest_first[:3]
    for native_id in broken:
        alguna.fail(500, path=native_id)
    for _ in range(5):
        pages.append(await client.page(5, pages[-1].end if pages else None))
    assert ids_in(*pages)[:5] == newest_first[3:8]
