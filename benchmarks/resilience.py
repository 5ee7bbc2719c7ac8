"""`make bench-resilience`: the gateway under load while things around it fail. All on loopback."""

import asyncio
import os
import statistics
import sys
import time
from asyncio.subprocess import DEVNULL
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import aiohttp
import httpx
import msgspec
import uvloop

from benchmarks import tools
from benchmarks.tools import print_table, verdict
from gateway.infra.http.transport import KEEPALIVE_SECONDS
from gateway.sandbox import Sandbox
from tests.support.harness import Caller, call_count, first, gid, invoice_query
from tests.support.processes import Redis, serving_gateway

TOTAL = "total { minorUnits } lineItems { description netAmount { amount } }"
NODES = f"query($ids: [ID!]!) {{ nodes(ids: $ids) {{ ... on Invoice {{ {TOTAL} }} }} }}"
UNLIMITED = {"rate_limit": "none"}

Result = tuple[str, str, bool]


@asynccontextmanager
async def gateway(sandbox: Sandbox, each: dict[str, Any], **sections: Any) -> AsyncIterator[Any]:
    sources = {name: source | each for name, source in sandbox.sources().items()}
    settings = {"sources": sources, "server": {"secret": "the-same-for-all"}, **sections}
    with TemporaryDirectory() as folder:
        serving = serving_gateway(
            Path(folder), settings, before=tools.ON_SERVER_CORE, stderr=DEVNULL
        )
        async with serving as server:
            client = Caller(server.url)
            client.pid, client.folder = server.pid, Path(folder)
            yield client
            await client.http.aclose()


def look_ups(sandbox: Sandbox, *names: str) -> list[dict[str, Any]]:
    return [
        {
            "query": invoice_query(TOTAL),
            "variables": {"s": name, "id": list(sandbox[name].bills)[at]},
        }
        for at in range(60)
        for name in names
    ]


async def in_parallel(workers: int, count: int, work: Callable[[int], Awaitable[Any]]) -> list[Any]:
    numbers = iter(range(count))

    async def worker() -> list[Any]:
        return [await work(number) for number in numbers]

    return [
        done
        for batch in await asyncio.gather(*(worker() for _ in range(workers)))
        for done in batch
    ]


async def herd() -> Result:
    async with Sandbox() as sandbox, gateway(sandbox, {}) as client:
        sandbox["hyfin"].latency = 0.1
        await asyncio.gather(*(client.invoice("hyfin", "I1001", TOTAL) for _ in range(200)))
    return "200 callers, one cold invoice", f"{call_count(sandbox)} call", call_count(sandbox) == 1


async def flaky() -> Result:
    async with (
        Sandbox() as sandbox,
        gateway(sandbox, UNLIMITED, cache={"ttl_seconds": 0}) as client,
    ):
        bills = [
            (name, bill) for name, simulator in sandbox.items() for bill in simulator.bills.values()
        ]
        for simulator in sandbox.values():
            simulator.fail(503, "reset", "cut", chance=0.2)

        async def read(number: int) -> bool | None:
            name, bill = bills[number % len(bills)]
            invoice, _ = await client.try_invoice(name, bill.id, TOTAL)
            return invoice and invoice["total"]["minorUnits"] == str(bill.total)

        outcomes = await in_parallel(20, 5_000, read)
    share, wrong = outcomes.count(True) / len(outcomes), outcomes.count(False)
    measured = f"{share:.2%} of 5,000 reads succeed, {wrong} wrong"
    return "20% of calls fail, cache off", measured, share >= 0.99 and not wrong


async def hanging() -> Result:
    """The same two loads run in both halves of each round; only Tamio's health differs."""
    each = {**UNLIMITED, "timeout_seconds": 2}
    p99: dict[bool, list[float]] = {False: [], True: []}
    lists: list[tuple[float, bool]] = []
    async with Sandbox() as sandbox, gateway(sandbox, each, cache={"ttl_seconds": 0}) as client:
        others, tamio = (
            look_ups(sandbox, "easytools", "hyfin", "aitronos", "alguna"),
            look_ups(sandbox, "tamio"),
        )

        async def ask_tamio(number: int) -> None:
            await asyncio.sleep(number / 50)
            # Not through httpx, whose pool would take the sandbox's CPU when calls pile up.
            async with aiohttp.request(
                "POST", f"{client.url}/graphql", json=tamio[number % 60]
            ) as answer:
                await answer.read()

        async def ask_for_a_page() -> None:
            await asyncio.sleep(0.2)
            began = time.perf_counter()
            page = await client.page()
            if sandbox["tamio"].faults:
                is_marked = [error["source"] for error in page.errors] == ["tamio"]
                lists.append((time.perf_counter() - began, is_marked and len(page.keys) == 20))

        for is_hanging in (False, True) * 3:
            sandbox["tamio"].faults.clear()
            await asyncio.sleep(2.1)  # Until the breaker lets a probe through.
            await ask_tamio(0)
            if is_hanging:
                sandbox["tamio"].fail("hang")
            load, *_ = await asyncio.gather(
                tools.wrk(client.url, others, client.folder, 8, 6),
                ask_for_a_page(),
                *map(ask_tamio, range(300)),
            )
            assert not load.failed
            p99[is_hanging].append(load.p99_ms)
    before, after = (statistics.median(p99[is_hanging]) for is_hanging in (False, True))
    slowest = max(seconds for seconds, _ in lists)
    measured = (
        f"the others' p99 goes from {before:.0f} to {after:.0f} ms; lists take {slowest:.2f} s"
    )
    is_met = after <= 2 * before and slowest < 2.5 and all(is_right for _, is_right in lists)
    return "One provider hangs, with a deadline of 2 s", measured, is_met


@asynccontextmanager
async def two_replicas(ttl: float, each: dict[str, Any]) -> AsyncIterator[Any]:
    with Redis() as redis:
        cache = {"redis_url": redis.url, "ttl_seconds": ttl}
        async with (
            Sandbox() as sandbox,
            gateway(sandbox, each, cache=cache) as one,
            gateway(sandbox, each, cache=cache) as other,
        ):
            yield redis, sandbox, one, other


async def one_budget() -> Result:
    async with two_replicas(0, {}) as (_, sandbox, *replicas):
        aitronos, bodies = sandbox["aitronos"], look_ups(sandbox, "aitronos")
        aitronos.rate_limit = (100, 60)
        await asyncio.gather(*(tools.wrk(r.url, bodies, r.folder, 4, 70) for r in replicas))
    measured = f"{len(aitronos.calls)} calls in 70 s, {aitronos.rate_limited} answered with 429"
    return "Two replicas, one Aitronos budget", measured, not aitronos.rate_limited


async def webhook_across() -> Result:
    async with two_replicas(3600, {}) as (_, sandbox, one, other):
        alguna, delays = sandbox["alguna"], []
        listening = {"query": "subscription { invoiceChanged { paymentStatus } }"}
        async with other.http.stream(
            "POST", "/graphql", json=listening, headers={"accept": "text/event-stream"}
        ) as stream:
            events = (line async for line in stream.aiter_lines() if line.startswith("data"))
            for _ in range(20):
                bill = alguna.add(first(alguna))
                await other.invoice("alguna", bill.id, "paymentStatus")
                began = time.perf_counter()
                await one.deliver("alguna", alguna.webhook(alguna.pay(bill)))
                assert '"PAID"' in await anext(events)
                assert await other.invoice("alguna", bill.id, "paymentStatus") == {
                    "paymentStatus": "PAID"
                }
                delays.append(time.perf_counter() - began)
    measured = f"B's subscriber and cache follow within {max(delays) * 1000:.0f} ms, worst of 20"
    return "A webhook to replica A", measured, max(delays) < 1


async def redis_outage() -> Result:
    async with two_replicas(0.5, UNLIMITED) as (redis, sandbox, *replicas):
        bodies = look_ups(sandbox, *sandbox)
        loading = asyncio.gather(*(tools.wrk(r.url, bodies, r.folder, 8, 12) for r in replicas))
        for step in (redis.kill, redis.start):
            await asyncio.sleep(4)
            await asyncio.to_thread(step)
        loads = await loading
        states = [(await replica.http.get("/readyz")).json()["redis"] for replica in replicas]
    failed, requests = sum(load.failed for load in loads), sum(load.requests for load in loads)
    measured = f"{failed} of {requests:,} requests fail; afterwards Redis is {' and '.join(states)}"
    return "Redis killed, then restarted", measured, not failed and states == ["ok", "ok"]


async def disconnect(url: httpx.URL, body: dict[str, Any]) -> None:
    _, writer = await asyncio.open_connection(url.host, url.port)
    data = msgspec.json.encode(body)
    head = "POST /graphql HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    accept = "Accept: application/json, text/event-stream\r\n"
    writer.write(f"{head}{accept}Content-Length: {len(data)}\r\n\r\n".encode() + data)
    await asyncio.sleep(0.02)
    writer.transport.abort()


async def endurance() -> Result:
    async with (
        Sandbox(20_000) as sandbox,
        gateway(sandbox, UNLIMITED, cache={"ttl_seconds": 3600}) as client,
    ):
        columns = ([gid("Invoice", name, id_) for id_ in s.bills] for name, s in sandbox.items())
        ids = [id_ for row in zip(*columns, strict=True) for id_ in row]
        idle_tasks = await running_tasks(client)
        idle, descriptors, growth = tools.megabytes(client.pid), open_files(client.pid), []
        for part in range(0, len(ids), 25_000):
            await in_parallel(
                4, 250, lambda n, at=part: client.data(NODES, {"ids": ids[at + n * 100 :][:100]})
            )
            growth.append(tools.megabytes(client.pid) - idle)
        for simulator in sandbox.values():
            simulator.latency = 0.05
        subscription = {"query": "subscription { invoiceChanged { id } }"}
        await in_parallel(
            20,
            10_000,
            lambda n: disconnect(
                httpx.URL(client.url),
                subscription if n % 2 else {"query": NODES, "variables": {"ids": [ids[n]]}},
            ),
        )
        growth.append(tools.megabytes(client.pid) - idle)
        await asyncio.sleep(2 * KEEPALIVE_SECONDS + 2)  # Until idle pooled connections are closed.
        tasks = await running_tasks(client) - idle_tasks
        sockets = open_files(client.pid) - descriptors
    sizes = ", ".join(f"{size:.0f}" for size in growth)
    measured = f"{sizes} MB above idle; {sockets} sockets and {tasks} tasks more than at the start"
    is_met = max(growth) < 1.25 * 128 and sockets <= 0 and tasks <= 0
    return "100,000 invoices by quarters, then 10,000 disconnects", measured, is_met


async def running_tasks(client: Any) -> int:
    text = (await client.http.get("/metrics")).text
    return int(float(text.partition("\ngateway_tasks ")[2].split()[0]))


def open_files(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


async def main(names: list[str]) -> None:
    print(tools.machine())
    cases = (herd, flaky, hanging, one_budget, webhook_across, redis_outage, endurance)
    results = [await case() for case in cases if case.__name__ in names or not names]
    print_table(["Case", "Measured", ""], [(*texts, verdict(is_met)) for *texts, is_met in results])


if __name__ == "__main__":
    tools.prepare()
    uvloop.run(main(sys.argv[1:]))
