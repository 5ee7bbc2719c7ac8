"""A long response pauses for other requests, and is the same response."""

import asyncio
from dataclasses import replace
from itertools import count

import pytest

from gateway.infra import concurrency
from gateway.infra.concurrency import TimeSlice
from tests.support.harness import call_count, codes, first, gid
from tests.support.selections import every_field


@pytest.fixture
def pause_often(monkeypatch):
    """Both clocks move on by a third of a slice at each look."""

    def pause_often():
        for clock in ("perf_counter", "thread_time"):
            monkeypatch.setattr(
                concurrency, clock, count(0, concurrency.SLICE_SECONDS / 3).__next__
            )

    return pause_often


async def turns_during(work):
    task, turns = asyncio.ensure_future(work), 0
    while not task.done():
        await asyncio.sleep(0)
        turns += 1
    return task.result(), turns


@pytest.mark.parametrize("is_fast", [True, False])
async def test_a_response_with_pauses_equals_one_without(start, sandbox, pause_often, is_fast):
    bill = first(sandbox["stripe"])
    bill.lines = [replace(bill.lines[0], name=f"100% of {n}") for n in range(120)]
    ids = {"ids": [gid("Invoice", name, first(one).id) for name, one in sandbox.items()]}
    fields = every_field(staff=False)
    query = "query %s($ids: [ID!]!) { nodes(ids: $ids) { ... on Invoice { %s } } }"
    client = start(server={"fast_path": is_fast})
    expected, calls = await client.data(query % ("Plain", fields), ids), call_count(sandbox)
    _, usual_turns = await turns_during(client.data(query % ("Plain", fields), ids))
    pause_often()
    for _ in range(2):  # The second response comes from the cached JSON.
        found, turns = await turns_during(client.data(query % ("Paused", fields), ids))
        assert found == expected
        assert turns > usual_turns + 10
    descriptions = [line["description"] for line in found["nodes"][-1]["lineItems"]]
    assert (descriptions, call_count(sandbox)) == ([line.name for line in bill.lines], calls)


@pytest.mark.parametrize("is_fast", [True, False])
async def test_a_pause_between_two_aliases_costs_no_call(start, sandbox, pause_often, is_fast):
    client = start("hyfin", "easytools", server={"fast_path": is_fast})
    ids = " ".join(f'"{gid("Invoice", "hyfin", one)}"' for one in sandbox["hyfin"].bills)
    long = f"nodes(ids: [{ids}]) {{ ... on Invoice {{ total {{ amount }} }} }}"
    one = f'invoice(source: "easytools", nativeId: "{first(sandbox["easytools"]).id}")'
    a, b, c = (
        f"a: {one} {{ number }}",
        f"b: {one} {{ order {{ id }} }}",
        f"c: {one} {{ customer {{ name }} }}",
    )
    await client.data(f"{{ {long} }}")
    pause_often()
    await client.data(f"{{ {a} x: {long} {b} y: {long} {c} }}")
    assert [call.query for call in sandbox["easytools"].calls] == [{"include": "order,customer"}]


async def test_time_spent_waiting_does_not_end_a_time_slice(pause_often):
    pause_often()
    own = TimeSlice()
    for _ in range(30):
        assert not own.is_over()
        await asyncio.sleep(0)
    assert any(own.is_over() for _ in range(30))


@pytest.mark.parametrize("is_fast", [True, False])
async def test_a_list_of_over_1000_items_in_a_variable_is_refused(start, is_fast):
    client = start("hyfin", server={"fast_path": is_fast})
    query = "query($f: InvoiceFilter) { invoices(first: 1, filter: $f) { nodes { status } } }"
    many = {"status": ["VOID"] * 1_000, "sources": ["hyfin"] * 1_000}
    assert await client.data(query, {"f": many}) == {"invoices": {"nodes": [{"status": "VOID"}]}}
    body = await client.ask(query, {"f": {"status": ["VOID"] * 1_001}})
    assert codes(body) == ["BAD_USER_INPUT"]
    assert "'f' has a list of more than 1,000 items" in body["errors"][0]["message"]
