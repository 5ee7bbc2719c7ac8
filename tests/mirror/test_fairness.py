"""One caller's work neither stalls another's nor looks like an outage, and its memory is bounded."""

import asyncio
import threading
import time
from contextlib import contextmanager

import pytest
from sqlalchemy import event, text

from gateway.infra.concurrency import FairQueue, Share, current_share
from gateway.mirror.storage import database
from gateway.model.errors import MirrorUnavailable
from tests.mirror.test_work_saved import statements_of
from tests.support.harness import AUTH, STAFF_KEY, codes, first, token, until


def as_caller(name, work, threads=1):
    async def run():
        current_share.set(Share(name, threads))
        return await work()

    return asyncio.create_task(run())


def select_one(connection):
    return connection.scalar(text("SELECT 1"))


@contextmanager
def held(client, word):
    """Holds the statements that contain the word until the block ends, and gives their list."""
    waiting, may_run = [], threading.Event()

    @event.listens_for(client.runtime.mirror.database.reading, "before_cursor_execute")
    def hold(_connection, _cursor, statement, *_):
        if word in statement:
            waiting.append(statement)
            may_run.wait(20)

    try:
        yield waiting
    finally:
        may_run.set()


def distinct_totals(count):
    fields = (f'a{n}: totals(filter: {{totalMax: "{n}"}}) {{ asOf }}' for n in range(count))
    return f"{{ {' '.join(fields)} }}"


async def test_callers_alternate_whatever_their_backlog():
    queue, order = FairQueue(1), []

    async def job():
        release = await queue.acquire()
        order.append(current_share.get().owner)
        await asyncio.sleep(0)
        release()

    await asyncio.gather(*(as_caller(name, job) for name in "aaaabbc"))
    assert "".join(order) == "abcabaa"


async def test_a_burst_of_lists_lets_another_callers_list_start_first(synced, monkeypatch):
    client = await synced("tamio", auth=AUTH)
    started, lists = [], client.runtime.lists
    totals = lists.totals

    def note(*arguments):
        started.append(current_share.get().owner)
        return totals(*arguments)

    monkeypatch.setattr(lists, "totals", note)
    busy, other = (token(sub=name, invoice_customers={"tamio": "1"}) for name in ("busy", "other"))
    for credential, count in ((busy, 40), (other, 1)):  # Now neither document needs parsing.
        await client.data(distinct_totals(count), token=credential)
    started.clear()
    await asyncio.gather(
        client.data(distinct_totals(40), token=busy), client.data(distinct_totals(1), token=other)
    )
    assert "other" in " ".join(started[:20])


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize(("is_staff", "threads"), [(False, 1), (True, 3)])
async def test_a_page_is_answered_while_another_callers_totals_are_stuck(
    sandbox, synced, is_staff, threads
):
    client = await synced("tamio", auth=AUTH)
    owner = {"tamio": first(sandbox["tamio"]).customer.id}
    busy = STAFF_KEY if is_staff else token(sub="busy", invoice_customers=owner)
    with held(client, "GROUP BY") as stuck:
        totals = asyncio.create_task(client.data(distinct_totals(20), token=busy))
        await until(lambda: len(stuck) >= threads)
        for _ in range(2):  # The second is cached, and only checks the statuses.
            page = await client.data("{ invoices { asOf } }", token=token(invoice_customers=owner))
            assert page["invoices"]["asOf"]
        assert len(stuck) == threads
    assert all(one["asOf"] for one in (await totals).values())


async def test_a_cancelled_read_keeps_its_turn_until_its_thread_is_free(synced):
    client = await synced("tamio")
    read = client.runtime.mirror.database.read
    with held(client, "SELECT 1") as stuck:
        abandoned = as_caller("busy", lambda: read(select_one))
        await until(lambda: stuck)
        abandoned.cancel()
        await asyncio.wait([abandoned])
        following = as_caller("busy", lambda: read(lambda _: "ran"))
        await as_caller("other", lambda: read(lambda c: c.scalar(text("SELECT 2"))))
        assert not following.done()
    assert await following == "ran"


async def test_waiting_for_a_turn_does_not_count_toward_the_deadline(synced, monkeypatch):
    read = (await synced("tamio")).runtime.mirror.database.read
    monkeypatch.setattr(database, "MAX_READ_SECONDS", 0.5)
    reads = [as_caller("busy", lambda: read(lambda _: time.sleep(0.02))) for _ in range(30)]
    assert await asyncio.gather(*reads) == [None] * 30


@pytest.mark.parametrize("work", ["stalls the loop", "needs the processor", "waits for others"])
async def test_a_probe_that_our_own_work_delays_is_no_outage(reader, monkeypatch, work):
    probe = reader("tamio").runtime.mirror.database.probe
    monkeypatch.setattr(database, "PROBE_SECONDS", 0.3)

    def compute(_):
        end = time.monotonic() + 0.32
        while time.monotonic() < end:
            pass

    if work == "stalls the loop":
        asyncio.get_running_loop().call_soon(time.sleep, 0.4)
        assert await probe(lambda _: time.sleep(0.45)) is None
    elif work == "needs the processor":
        assert await probe(compute) is None
    else:
        probes = (probe(lambda _: time.sleep(0.02)) for _ in range(20))
        assert await asyncio.gather(*probes) == [None] * 20


async def test_queued_reads_fail_once_the_probe_finds_an_outage(reader, monkeypatch):
    mirror, thawed = reader("tamio").runtime.mirror.database, threading.Event()
    monkeypatch.setattr(database, "PROBE_SECONDS", 0.1)
    running = as_caller("one", lambda: mirror.read(lambda _: thawed.wait(20)))
    queued = as_caller("one", lambda: mirror.read(select_one))
    with pytest.raises(MirrorUnavailable, match="does not answer"):
        await mirror.probe(lambda _: thawed.wait(20))
    thawed.set()

    await running
    with pytest.raises(MirrorUnavailable, match="does not answer"):
        await queued
    assert await mirror.read(select_one) == 1


async def test_identical_queries_in_flight_are_run_once(synced):
    client = await synced("tamio")
    statements = statements_of(client)
    with held(client, "GROUP BY") as sums:
        asked = asyncio.gather(*(client.totals() for _ in range(6)))
        await until(lambda: sums)
        await client.data("{ invoices { asOf } }")
        assert len(sums) == 1
    one, *others = await asked
    assert others == [one] * 5
    assert sum(statement == "BEGIN" for statement in statements) == 2


async def test_max_cost_covers_a_whole_batch(synced):
    client = await synced("tamio", limits={"max_cost": 5_000})
    batch = [{"query": distinct_totals(count)} for count in (2, 2, 2, 1)]
    results = (await client.http.post("/graphql", json=batch)).json()

    assert list(map(codes, results)) == [[], [], ["LIMIT_EXCEEDED"], []]
    assert "the batch costs 6000" in results[2]["errors"][0]["message"]
    assert "max_cost" in results[2]["errors"][0]["message"]


async def test_cached_results_count_toward_max_megabytes(synced):
    client = await synced("tamio", cache={"max_megabytes": 1})
    memory, statements = client.runtime.memory, statements_of(client)

    async def is_cached(word):
        statements.clear()
        await client.page(where={"search": word})
        return len(statements) == 1

    before = memory.bytes_used
    assert [await is_cached("zq0"), await is_cached("zq0")] == [False, True]
    assert memory.bytes_used > before
    for number in range(1, 250):  # An entry that was used survives one more round of the cache.
        await is_cached(f"zq{number}")
    assert memory.bytes_used <= 1_000_000
    assert [await is_cached("zq249"), await is_cached("zq0")] == [True, False]
