"""Many small sources in one process: whether all become current, and what they cost when idle."""

import asyncio
import json
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import tools
from benchmarks.mirror.databases import Kind
from benchmarks.mirror.setting import HEADINGS, Server, is_current, settings
from benchmarks.tools import print_table, verdict
from gateway.sandbox import Sandbox
from tests.support.harness import call_count
from tests.support.mirror import eventually
from tests.support.processes import serving_gateway

SOURCES = 1_000
INTERVAL_SECONDS = 120
"""At the default of 60, the rounds of 1,000 sources leave no idle time on PostgreSQL."""
WINDOW_SECONDS = 5
QUESTIONS = {
    "a page of all sources": "{ invoices(first: 20) { totalCount nodes { number } } }",
    "a search": '{ invoices(filter: {search: "00002"}) { totalCount nodes { number } } }',
    "totals": "{ totals(groupBy: [MONTH]) { groups { count total { amount } } } }",
}


async def run(kinds: list[Kind], count: int) -> None:
    rows = []
    for kind in kinds:
        async with Sandbox(3) as sandbox:
            rows += [
                [f"{kind.name}: {case}", *rest]
                for case, *rest in await _measure(sandbox, kind.new("many_sources"), count)
            ]
    print_table([f"{count:,} sources of three invoices", *HEADINGS], rows)


async def _measure(sandbox: Sandbox, url: str, count: int) -> list[list[str]]:
    configuration = settings(sandbox, url, interval_seconds=INTERVAL_SECONDS)
    accounts = list(configuration["sources"].values())
    configuration["sources"] = {f"s{n}": accounts[n % len(accounts)] for n in range(count)}
    configuration["server"]["log_level"] = "info"
    with TemporaryDirectory() as folder, (log := Path(folder, "log")).open("w") as errors:
        began = time.perf_counter()
        async with serving_gateway(
            Path(folder), configuration, before=tools.ON_SERVER_CORE, stderr=errors
        ) as process:
            server = Server(process.url)

            async def has_finished() -> bool:
                await asyncio.sleep(1)
                return await is_current(server)

            await eventually(has_finished, 900)
            seconds = time.perf_counter() - began
            idle = await asyncio.wait_for(_idle_cores(process.pid, sandbox), 600)
            times = {name: server.time_of(query) for name, query in QUESTIONS.items()}
            checks = []
            for _ in range(INTERVAL_SECONDS // WINDOW_SECONDS + 2):  # Each makes another round.
                await asyncio.sleep(WINDOW_SECONDS)
                checks.append(await is_current(server))
            await server.http.aclose()
        lines = (await asyncio.to_thread(log.read_text)).splitlines()
    events = Counter(json.loads(line)["event"] for line in lines if line.startswith("{"))
    outages = events["mirror unavailable"] + events["sync failed"]
    takeovers = events["sync taken on"] - count
    stayed = f"after {seconds:.0f} s, and in {sum(checks)} of {len(checks)} later checks"
    return [
        ["all are current", stayed, "Every check", verdict(all(checks))],
        ["false outages", str(outages), "0", verdict(outages == 0)],
        ["lease takeovers", str(takeovers), "0", verdict(takeovers == 0)],
        ["CPU between rounds", f"{idle:.3f} of a core", "Under 0.05", verdict(idle < 0.05)],
        *([name, f"{taken:.0f} ms", "", ""] for name, taken in times.items()),
    ]


async def _idle_cores(pid: int, sandbox: Sandbox) -> float:
    """Over the second of the first two windows in a row in which no provider is called."""
    quiet_windows = 0
    while quiet_windows < 2:
        for simulator in sandbox.values():
            simulator.calls.clear()
        cpu = tools.cpu_seconds(pid)
        await asyncio.sleep(WINDOW_SECONDS)
        quiet_windows = 0 if call_count(sandbox) else quiet_windows + 1
    return (tools.cpu_seconds(pid) - cpu) / WINDOW_SECONDS
