"""`make bench-lists`: what the merged list and the totals cost, in calls, time and memory."""

import argparse
import gc
import statistics
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import uvloop

from benchmarks import tools
from benchmarks.tools import print_table
from gateway.sandbox import Sandbox
from tests.support.harness import PROVIDERS, Caller, call_count, first, forget_calls
from tests.support.processes import serving_gateway

HEADER = "number total { amount } status issueDate"
ROUND_TRIP = 0.1


@asynccontextmanager
async def gateway(sandbox: Sandbox, *names: str, **sections: Any) -> AsyncIterator[Any]:
    """A new process, so that it is cold and its peak memory is its own."""
    sources = {
        name: {**sandbox[name].settings(), "rate_limit": "none"} for name in names or PROVIDERS
    }
    settings = {
        "sources": sources,
        "server": {"secret": "the-same-for-all", "log_level": "error"},
        "limits": {"max_provider_calls": 1_000_000},
        **sections,
    }
    with TemporaryDirectory() as folder:
        async with serving_gateway(Path(folder), settings, before=tools.ON_SERVER_CORE) as server:
            client = Caller(server.url)
            await client.page(where={"sources": []}, selection=HEADER)  # Parsed, but nothing read.
            forget_calls(sandbox)
            yield client, server.pid
            await client.http.aclose()


def large_sandbox(name: str, size: int) -> Sandbox:
    """Out of the garbage collector's sight, which would go through its ledger again and again."""
    gc.unfreeze()
    gc.collect()  # The one before.
    gc.disable()
    sandbox = Sandbox(size, only=[name])
    gc.freeze()
    gc.enable()
    return sandbox


def calls(sandbox: Sandbox) -> dict[str, int]:
    return {name: len(simulator.calls) for name, simulator in sandbox.items()}


async def first_pages() -> None:
    rows = []
    for size in (60, 1_000, 10_000):
        async with Sandbox(size) as sandbox, gateway(sandbox) as (client, _):
            await client.page(selection=HEADER)
            rows.append([f"First page, cold, {size:,} invoices each", *calls(sandbox).values()])
            if size == 1_000:
                forget_calls(sandbox)
                await client.page(selection=HEADER)
                rows.append(["The same, warm", *calls(sandbox).values()])
                rows += await later_pages(sandbox, client)
    print_table(["Calls for a page of 20", *PROVIDERS], rows)


async def later_pages(sandbox: Sandbox, warm: Any) -> list[list[object]]:
    cursors, rows = [None], []
    for _ in range(49):
        cursors.append((await warm.page(after=cursors[-1])).end)
    for number in (2, 50):
        async with gateway(sandbox) as (client, _):
            await client.page(after=cursors[number - 1], selection=HEADER)
            rows.append([f"Page {number}, cold", *calls(sandbox).values()])
    return rows


async def with_latency() -> list[str]:
    trips = []
    async with Sandbox(130) as sandbox:
        for simulator in sandbox.values():
            simulator.latency = ROUND_TRIP
        for _ in range(3):
            async with gateway(sandbox) as (client, _):
                began = time.perf_counter()
                await client.page(selection=HEADER)
                trips.append((time.perf_counter() - began) / ROUND_TRIP)
    median = statistics.median(trips)
    case = "First page, cold, 130 invoices each, 100 ms latency"
    return [case, f"{median:.1f} round trips"]


async def hyfin_refresh(size: int) -> list[str]:
    uncached = {"cache": {"ttl_seconds": 0}}
    async with (
        large_sandbox("hyfin", size) as sandbox,
        gateway(sandbox, "hyfin", **uncached) as (client, _),
    ):
        await client.page(selection=HEADER)
        at_first = call_count(sandbox)
        forget_calls(sandbox)
        sandbox["hyfin"].pay(first(sandbox["hyfin"], lambda bill: not bill.payments))
        assert not (await client.page(selection=HEADER)).errors
    measured = f"{call_count(sandbox)}, after {at_first} for the first read"
    return [f"Calls to refresh Hyfin, {size:,} invoices", measured]


async def scan(name: str, size: int) -> tuple[int, float, float]:
    """The calls, the seconds and the megabytes above idle of one cold total that is checked."""
    async with large_sandbox(name, size) as sandbox, gateway(sandbox, name) as (client, pid):
        idle, began = tools.megabytes(pid), time.perf_counter()
        totals = await client.totals(sums="total { minorUnits }")
        seconds, growth = time.perf_counter() - began, tools.megabytes(pid, "VmHWM") - idle
        found = {group["currency"]: int(group["total"]["minorUnits"]) for group in totals["groups"]}
    billed = Counter[str]()
    for bill in sandbox[name].bills.values():
        if bill.state == "issued" and not bill.corrects:
            billed[bill.currency] += bill.total
    assert (totals["isComplete"], found) == (True, billed)
    return call_count(sandbox), seconds, growth


async def main(large: int) -> None:
    print(tools.machine())
    await first_pages()
    print_table(["Case", "Measured"], [await with_latency(), await hyfin_refresh(large)])
    sizes, rows = (large // 10, large), []
    for name in PROVIDERS:
        few, short, little = await scan(name, sizes[0])
        many, long, much = await scan(name, sizes[1])
        costs = [few, f"{short:.1f} s, {little:.0f} MB", many, f"{long:.1f} s, {much:.0f} MB"]
        rows.append([name, *costs, f"{long / short:.1f}"])
    headings = [one for size in sizes for one in (f"Calls, {size:,} invoices", "Time, memory")]
    print_table(["Totals", *headings, "Ratio of the times"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--invoices", type=int, default=100_000, help="in the largest accounts")
    tools.prepare()
    uvloop.run(main(parser.parse_args().invoices))
