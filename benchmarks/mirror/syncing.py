"""What the mirror saves, what its first copy costs, and how soon it recovers."""

import asyncio
import statistics
import time
from functools import partial
from typing import Any

from sqlalchemy import create_engine, text

from benchmarks.mirror.databases import Kind, PostgreSQL
from benchmarks.mirror.setting import (
    HEADINGS,
    LONG_CACHE,
    READ_ONLY,
    ROUND_TRIP,
    Server,
    accounts,
    both_p99s,
    gateway,
    idle_p99s,
    is_current,
    look_up_p99s,
    look_up_rows,
    milliseconds,
    set_latency,
    settings,
    sync,
)
from benchmarks.tools import print_table, verdict
from gateway.mirror.storage.database import to_url
from gateway.sandbox import Sandbox
from tests.support import oracle
from tests.support.harness import call_count, first, forget_calls
from tests.support.mirror import eventually
from tests.support.sync_calls import fewest_calls

ASKINGS = 5
UNCACHED = {"cache": {"ttl_seconds": 0}}


def _four_questions(sandbox: Sandbox) -> dict[str, str]:
    number = oracle.facts("alguna", first(sandbox["alguna"]))["number"]
    sums = "isComplete groups { currency month age count total { amount } amountDue { amount } }"
    return {
        "What is outstanding?": f"{{ totals(filter: {{isOpen: true}}) {{ {sums} }} }}",
        "Totals by month": f"{{ totals(groupBy: [MONTH]) {{ {sums} }} }}",
        "Overdue by age": f"{{ totals(filter: {{isOverdue: true}}, groupBy: [AGE]) {{ {sums} }} }}",
        "An invoice by its number": f'{{ invoices(filter: {{numberContains: "{number}"}}) {{ nodes {{ number }} sourceErrors {{ code }} }} }}',
    }


async def _first_asking(
    configuration: dict[str, Any], sandbox: Sandbox, query: str
) -> tuple[float, int, bool]:
    """In a new process: its milliseconds, its calls, and whether it was answered in full."""
    async with gateway(configuration) as server:
        await server.http.get("/healthz")  # Only opens the client's connection.
        forget_calls(sandbox)
        began = time.perf_counter()
        (answer,) = (await server.data(query)).values()
        taken = (time.perf_counter() - began) * 1000
        return taken, call_count(sandbox), answer.get("isComplete", bool(answer.get("nodes")))


async def _first_copy(server: Server) -> None:
    async def has_finished() -> bool:
        await asyncio.sleep(0.5)
        return await is_current(server)

    await eventually(has_finished, 900)


async def questions(kinds: list[Kind]) -> None:
    async with accounts(5_000) as sandbox:
        asked, ids, rows = _four_questions(sandbox), list(sandbox["tamio"].bills), []
        set_latency(sandbox, ROUND_TRIP)
        live = {
            name: await _first_asking(settings(sandbox, None), sandbox, query)
            for name, query in asked.items()
        }
        for kind in kinds:
            async with gateway(
                settings(sandbox, url := kind.new("questions")) | LONG_CACHE
            ) as server:
                busy = await both_p99s(server, ids, _first_copy(server))
                rows.append(await _webhooks(kind, server, sandbox))
            reading = settings(sandbox, url, **READ_ONLY)
            async with gateway(reading | LONG_CACHE) as server:
                idle = await idle_p99s(server, ids)
            rows += look_up_rows(f"in a first copy to {kind.name}", busy, idle)
            for name, query in asked.items():
                tries = [await _first_asking(reading, sandbox, query) for _ in range(ASKINGS)]
                taken = statistics.median(one[0] for one in tries)
                calls, is_whole = sum(one[1] for one in tries), all(one[2] for one in tries)
                slow, many, was_whole = live[name]
                before = f"{slow / 1000:.1f} s, {many:,} calls, {'complete' if was_whole else 'incomplete'}"
                measured = f"{taken:.0f} ms, {calls} calls; live {before}"
                is_met = is_whole and calls == 0 and slow >= 100 * taken
                target = "0 calls, 100 times as fast"
                rows.append([f"{kind.name}: {name}", measured, target, verdict(is_met)])
    print_table(["5,000 invoices at each of five providers", *HEADINGS], rows)


async def _webhooks(kind: Kind, server: Server, sandbox: Sandbox) -> list[str]:
    async def open_count(name: str) -> int:
        groups = (await server.totals({"sources": [name], "isOpen": True}))["groups"]
        return sum(group["count"] for group in groups)

    async def has_fewer(name: str, before: int) -> bool:
        return await open_count(name) < before

    found = []
    for name in ("hyfin", "tamio", "aitronos", "alguna") * 3:
        simulator, before = sandbox[name], await open_count(name)
        webhook = simulator.webhook(simulator.pay(first(simulator, lambda bill: bill.is_late)))
        await server.deliver(name, webhook)
        found.append(await milliseconds(eventually(partial(has_fewer, name, before))))
    measured = f"{statistics.median(found):.0f} ms, and {max(found):.0f} at most"
    return [
        f"{kind.name}: a webhook, until it is in totals",
        measured,
        "1 s",
        verdict(max(found) < 1000),
    ]


async def first_copy_memory(kinds: list[Kind]) -> None:
    rows = []
    for kind in kinds:
        peaks = []
        for size in (10_000, 100_000):
            async with accounts(size // 5) as sandbox:
                seconds, peak = await sync(settings(sandbox, kind.new("first_copy")))
                calls, fewest = call_count(sandbox), sum(fewest_calls(sandbox).values())
            peaks.append(peak)
            is_met = calls <= 1.1 * fewest and peak <= 1.25 * peaks[0]
            figures = [f"{seconds:.0f} s", f"{calls:,}", f"{calls / fewest:.3f}", f"{peak:.0f} MB"]
            rows.append([f"{kind.name}: {size:,} invoices", *figures, verdict(is_met)])
    print_table(
        ["The first copy", "Time", "Calls", "To the fewest (1.1)", "Peak memory (flat)", ""], rows
    )


async def replicas(kinds: list[Kind]) -> None:
    rows = []
    for kind in kinds:
        async with accounts(100, ["tamio"]) as sandbox:
            configuration = (
                settings(sandbox, url := kind.new("replicas"), interval_seconds=1) | UNCACHED
            )
            async with gateway(configuration) as syncing:
                await eventually(partial(is_current, syncing))
                async with gateway(configuration) as other:
                    syncing.process.kill()
                    rows.append(
                        await _recovery(
                            f"{kind.name}: the syncing replica is killed", other, sandbox, url
                        )
                    )
                    if isinstance(kind, PostgreSQL):
                        restart = asyncio.create_task(_restart(kind))
                        rows.append(
                            await _recovery("PostgreSQL is restarted", other, sandbox, url, restart)
                        )
    print_table(["Case", *HEADINGS], rows)


async def _restart(server: PostgreSQL) -> None:
    await asyncio.to_thread(server.stop)
    await asyncio.sleep(2)
    await asyncio.to_thread(server.start)


async def _recovery(
    case: str, server: Server, sandbox: Sandbox, url: str, trouble: Any = None
) -> list[str]:
    began = time.time()

    async def until_a_round_has_finished() -> None:
        if trouble:
            await trouble
        since, engine = time.time(), create_engine(to_url(url))

        async def has_synced() -> bool:
            with engine.connect() as connection:
                return connection.scalar(text("SELECT synced_at FROM mirror_copies")) > since

        await eventually(has_synced, 120)
        engine.dispose()

    await look_up_p99s(server, [list(sandbox["tamio"].bills)], until_a_round_has_finished())
    seconds = time.time() - began
    return [
        case,
        f"syncs again after {seconds:.0f} s; no look-up failed",
        "30 s",
        verdict(seconds <= 30),
    ]
