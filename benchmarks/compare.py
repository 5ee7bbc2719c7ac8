"""`make bench`: the gateway beside Apollo Server, GraphQL Yoga and Mercurius, in one run."""

import argparse
import asyncio
import os
import statistics
import time
import tracemalloc
from asyncio.subprocess import DEVNULL
from collections import defaultdict
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import httpx
import uvloop

from benchmarks import tools
from benchmarks.replay import Replay, with_lines
from benchmarks.tools import API_KEY, HEADERS, ON_SERVER_CORE, Load, print_table, verdict
from gateway.sandbox import Sandbox
from tests.support.harness import Client, gid
from tests.support.processes import free_port, serving, serving_gateway

PEERS = ("apollo", "yoga", "mercurius")
MONEY = "{ amount currency }"
FIELDS = f"""id number kind status issueDate issuedAt customer {{ name email }}
    total {MONEY} netTotal {MONEY} taxTotal {MONEY}
    lineItems {{
        description quantity taxRate netAmount {MONEY} taxAmount {MONEY} grossAmount {MONEY}
    }}"""
NODES = f"query($ids: [ID!]!) {{ nodes(ids: $ids) {{ ... on Invoice {{ {FIELDS} }} }} }}"
PAGE = f"{{ invoices(first: 50) {{ nodes {{ {FIELDS} }} pageInfo {{ hasNextPage endCursor }} }} }}"
MERGED = "Warm, merged page of 50"
# Four requests of 50 cover the 200 invoices, so few calls in flight are shared between them.
CONNECTIONS = {1: 16, 50: 4}
MAX_CONCURRENCY = 16
"""Every server may have this many provider calls in flight."""
LATENCY_SECONDS = 0.1
WITH_LATENCY = f"Cold, 50, with {LATENCY_SECONDS * 1000:.0f} ms of latency"

MIN_RATE_RATIOS = {
    ("Warm, 50", "mercurius"): 2,
    ("Warm, 1", "mercurius"): 0.6,
    ("Cold, 1", "yoga"): 0.75,
    ("Cold, 50", "yoga"): 0.3,
}
MAX_TIME_RATIO = 1.15
"""This limits the time with latency, relative to Mercurius'."""


class Comparison:
    def __init__(self, sandbox: Sandbox, folder: Path, options: argparse.Namespace) -> None:
        self.sandbox, self.folder, self.options = sandbox, folder, options
        self.ids = [
            gid("Invoice", "easytools", native_id) for native_id in sandbox["easytools"].bills
        ]
        self.replay = Replay(sandbox["easytools"])
        self.loads: dict[str, dict[str, list[Load]]] = defaultdict(lambda: defaultdict(list))
        self.calls: dict[tuple[str, str], float] = {}
        self.cpu_ms: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.seconds_with_latency: dict[str, list[float]] = defaultdict(list)
        self.peak: dict[str, float] = defaultdict(float)
        self.idle: dict[str, float] = {}
        self.busiest_load_core = 0.0

    def bodies(self, count: int) -> list[dict[str, Any]]:
        starts = [(turn * count + turn * count // 200) % 200 for turn in range(200)]
        return [
            {"query": NODES, "variables": {"ids": (self.ids * 2)[s : s + count]}} for s in starts
        ]

    def gateway(self, sources: dict[str, Any], ttl: int, checkout: Path | None = None) -> Any:
        settings = {"sources": sources, "auth": tools.AUTH, "cache": {"ttl_seconds": ttl}}
        return serving_gateway(
            self.folder, settings, before=ON_SERVER_CORE, stderr=DEVNULL, cwd=checkout
        )

    def server(self, name: str, provider_url: str, ttl: int) -> Any:
        if name in ("gateway", "baseline"):
            source = {"provider": "easytools", "base_url": provider_url, "api_key": "made-up"}
            sources = {"easytools": source | {"max_concurrency": MAX_CONCURRENCY}}
            return self.gateway(sources, ttl, self.options.baseline if name == "baseline" else None)
        port = free_port()
        env = os.environ | {
            "NODE_ENV": "production",
            "PORT": str(port),
            "PROVIDER_URL": provider_url,
            "API_KEY": API_KEY,
            "TTL_SECONDS": str(ttl),
            "MAX_CONCURRENCY": str(MAX_CONCURRENCY),
        }
        script = Path(__file__).parent / "peers" / f"{name}.js"
        return serving(*ON_SERVER_CORE, "node", script, port=port, env=env, stderr=DEVNULL)

    async def run(self) -> None:
        provider_url = await self.replay.start()
        for temperature, ttl in (("Warm", 3600), ("Cold", 0)):
            async with AsyncExitStack() as stack:
                servers = {
                    name: await stack.enter_async_context(self.server(name, provider_url, ttl))
                    for name in ("gateway", *self.options.peers)
                }
                self.idle = {name: tools.megabytes(server.pid) for name, server in servers.items()}
                await self.check_equal(servers)
                cases = [
                    (f"{temperature}, {count}", name, server, self.bodies(count), connections)
                    for count, connections in CONNECTIONS.items()
                    for name, server in servers.items()
                ]
                if ttl:
                    merged = await stack.enter_async_context(
                        self.gateway(self.sandbox.sources(), ttl)
                    )
                    # Just before the case that it is compared with.
                    page = (MERGED, "gateway", merged, [{"query": PAGE}], CONNECTIONS[50])
                    cases.insert(len(servers), page)
                # The servers take turns within each round, so a slow minute slows them all.
                for round_number in range(self.options.rounds + 1):
                    for case in cases:
                        await self.measure(*case, is_warm_up=round_number == 0)
                if not ttl:
                    await self.measure_with_latency(servers)
                for name, server in servers.items():
                    self.peak[name] = max(self.peak[name], tools.megabytes(server.pid, "VmHWM"))

    async def check_equal(self, servers: dict[str, Any]) -> None:
        async with httpx.AsyncClient(headers=HEADERS, trust_env=False) as http:
            for body in self.bodies(50)[:4]:
                ours, *theirs = [
                    (await http.post(f"{s.url}/graphql", json=body)).json()
                    for s in servers.values()
                ]
                assert [len(node["lineItems"]) for node in ours["data"]["nodes"]] == [5] * 50
                assert all(answer == ours for answer in theirs), "the servers' answers differ"

    async def measure(
        self,
        case: str,
        name: str,
        server: Any,
        bodies: list[Any],
        connections: int,
        is_warm_up: bool,
    ) -> None:
        seconds = self.options.warm_up if is_warm_up and name in PEERS else self.options.seconds
        calls, before, cpu = self.replay.calls, sum(os.times()[:4]), tools.cpu_seconds(server.pid)
        load = await tools.wrk(server.url, bodies, self.folder, connections, seconds)
        assert not load.failed, f"{name} failed {load.failed} requests in {case}"
        if not is_warm_up:
            self.loads[case][name].append(load)
            self.cpu_ms[case, name].append(
                (tools.cpu_seconds(server.pid) - cpu) * 1000 / load.requests
            )
            self.calls[case, name] = (self.replay.calls - calls) / load.requests
            self.busiest_load_core = max(
                self.busiest_load_core, (sum(os.times()[:4]) - before) / seconds
            )

    async def measure_with_latency(self, servers: dict[str, Any]) -> None:
        """Times one request at a time, since wrk would finish too few of them to give a rate."""
        await asyncio.sleep(1)  # The servers are still working on the last requests of wrk.
        self.replay.latency = LATENCY_SECONDS
        async with httpx.AsyncClient(headers=HEADERS, trust_env=False) as http:
            for body in self.bodies(50)[: self.options.rounds]:
                for name, server in servers.items():
                    calls, began = self.replay.calls, time.perf_counter()
                    response = await http.post(f"{server.url}/graphql", json=body)
                    self.seconds_with_latency[name].append(time.perf_counter() - began)
                    assert "errors" not in response.json(), f"{name} failed with latency"
                    assert self.replay.calls - calls == 50, f"{name} did not make 50 calls"
        self.replay.latency = 0

    def rate(self, case: str, name: str) -> float:
        return statistics.median(load.per_second for load in self.loads[case][name])

    def cell(self, case: str, name: str) -> str:
        loads = self.loads[case].get(name)
        if not loads:
            return ""
        p99 = statistics.median(load.p99_ms for load in loads)
        cpu = statistics.median(self.cpu_ms[case, name])
        calls = f"; {self.calls[case, name]:.1f} calls" if case.startswith("Cold") else ""
        return f"{self.rate(case, name):,.0f} ({cpu:.2f}; {p99:.0f}{calls})"

    def report(self) -> None:
        names = ("gateway", *self.options.peers)
        rows = [[case, *(self.cell(case, name) for name in names)] for case in self.loads]
        times = (statistics.median(self.seconds_with_latency[name]) for name in names)
        rows.append([WITH_LATENCY, *(f"{seconds * 1000:.0f} ms each" for seconds in times)])
        rows += [
            [title, *(f"{mb[name]:.0f} MB" for name in names)]
            for title, mb in (("Idle memory", self.idle), ("Peak memory", self.peak))
        ]
        print_table(["Requests a second (ms of CPU each; p99 in ms)", *names], rows)
        rates = [
            [load.per_second for load in loads]
            for case in self.loads.values()
            for loads in case.values()
        ]
        print(
            f"\nWidest spread between rounds: {max(max(r) / min(r) - 1 for r in rates):.0%}.",
            end=" ",
        )
        print(f"The core of wrk and the provider was at most {self.busiest_load_core:.0%} busy.")

    def ratio(self, case: str, other_case: str, other: str) -> float:
        """The median over the rounds, each of which compares two neighbouring measurements."""
        pairs = zip(self.loads[case]["gateway"], self.loads[other_case][other], strict=True)
        return statistics.median(ours.per_second / theirs.per_second for ours, theirs in pairs)

    def report_ratios(self) -> None:
        peers = self.options.peers
        rows = [
            [case, *(f"{self.ratio(case, case, peer):.2f}" for peer in peers)]
            for case in self.loads
            if case != MERGED
        ]
        print_table(["The gateway's rate, to that of", *peers], rows)
        print(f"\n{MERGED}, to the gateway's own Warm, 50:", end=" ")
        print(f"{self.ratio(MERGED, 'Warm, 50', 'gateway'):.2f}.")

    def report_targets(self) -> None:
        rows = []
        for (case, peer), target in MIN_RATE_RATIOS.items():
            if peer in self.options.peers:
                ratio, title = self.ratio(case, case, peer), f"{case}: rate, to {peer}"
                rows.append([title, f"{ratio:.2f}", f"at least {target}", verdict(ratio >= target)])
        if "mercurius" in self.options.peers:
            times = self.seconds_with_latency
            pairs = zip(times["gateway"], times["mercurius"], strict=True)
            ratio = statistics.median(ours / theirs for ours, theirs in pairs)
            title, is_met = f"{WITH_LATENCY}: time, to mercurius", ratio <= MAX_TIME_RATIO
            rows.append([title, f"{ratio:.2f}", f"at most {MAX_TIME_RATIO}", verdict(is_met)])
        print_table(["Case", "Measured", "Target", ""], rows)


async def one_large_invoice(lines: int) -> tuple[float, float]:
    """The median seconds and the peak bytes of a cold read, in this process."""
    shop = Sandbox(1)["easytools"]
    bill = with_lines(next(iter(shop.bills.values())), lines)
    source = {"provider": "easytools", "base_url": await Replay(shop).start(), "api_key": "made-up"}
    client = Client({"sources": {"easytools": source}, "cache": {"ttl_seconds": 0}})

    async def read() -> float:
        began, variables = time.perf_counter(), {"ids": [gid("Invoice", "easytools", bill.id)]}
        response = await client.post(NODES, variables, headers={"accept-encoding": "identity"})
        seconds = time.perf_counter() - began
        assert response.content.count(b"grossAmount") == lines
        return seconds

    seconds = statistics.median([await read() for _ in range(21)])
    tracemalloc.start()
    await read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    await client.close()
    return seconds, peak


async def main(options: argparse.Namespace) -> None:
    options.peers = [*options.peers, "baseline"] if options.baseline else options.peers
    print(f"{tools.machine()}. Medians of {options.rounds} rounds of {options.seconds} s.")
    with TemporaryDirectory() as folder:
        async with Sandbox(200) as sandbox:
            for simulator in sandbox.values():
                for bill in simulator.bills.values():
                    with_lines(bill, 5)
            comparison = Comparison(sandbox, Path(folder), options)
            await comparison.run()
    comparison.report()
    comparison.report_ratios()
    small, large = [await one_large_invoice(lines) for lines in (1_000, 10_000)]
    time_, memory = (after / before for before, after in zip(small, large, strict=True))
    print(f"10,000 lines to 1,000: {time_:.1f} times the time, {memory:.1f} times the memory.")
    comparison.report_targets()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, help="another checkout to measure in the same run")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--warm-up", type=int, default=10, help="seconds; V8 needs about ten")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    tools.prepare()
    uvloop.run(main(parser.parse_args()))
