"""`make bench-stalls`: the longest that the gateway's own work holds the event loop.

The sandbox runs in another process.
"""

import argparse
import asyncio
import gc
import multiprocessing
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from multiprocessing.connection import Connection
from tempfile import TemporaryDirectory
from typing import Any

import uvloop

from benchmarks import tools
from benchmarks.tools import Stall, longest_stall
from gateway.cli.serve import tune_interpreter
from gateway.infra.telemetry import logs
from gateway.sandbox import Sandbox
from tests.support.harness import AUTH, STAFF_KEY, Client, token

Measured = list[tuple[str, Stall]]


def _serve(name: str, size: int, pipe: Connection) -> None:
    async def serve() -> None:
        gc.disable()
        async with Sandbox(size, only=[name]) as sandbox:
            customer = next(iter(sandbox[name].bills.values())).customer.id
            pipe.send((sandbox[name].settings(), customer))
            await asyncio.Event().wait()

    uvloop.run(serve())


@asynccontextmanager
async def gateway(name: str, size: int, **sections: Any) -> AsyncIterator[tuple[Any, str]]:
    """A gateway in this process, set up as `serve` has it, and a customer's token."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    sandbox = context.Process(target=_serve, args=(name, size, theirs), daemon=True)
    sandbox.start()
    theirs.close()
    settings, customer = await asyncio.to_thread(ours.recv)
    source = {**settings, "rate_limit": "none", "sync_calls_per_day": 10**9}
    limits = {"max_provider_calls": 1_000_000}
    client = Client({"sources": {name: source}, "auth": AUTH, "limits": limits, **sections})
    try:
        await client.page(where={"sources": []}, token=STAFF_KEY)
        tune_interpreter()
        yield client, token(invoice_customers={name: customer})
    finally:
        await client.close()
        sandbox.kill()
        gc.unfreeze()


async def _total(client: Any, caller: str = STAFF_KEY) -> None:
    assert (await client.totals(sums="total { amount }", token=caller))["isComplete"]


async def index_build(name: str, size: int) -> Measured:
    async with gateway(name, size) as (client, customer):
        built = await longest_stall(client.page(token=STAFF_KEY))
        narrowed = await longest_stall(client.page(token=customer))
        summed = await longest_stall(_total(client))
        client.clock.skip(2 * 3600)
        rebuilt = await longest_stall(client.page(token=STAFF_KEY))
    return [
        ("Building the index", built),
        ("A customer's first page from it", narrowed),
        ("A total from it", summed),
        ("Building it again", rebuilt),
    ]


async def live_total(name: str, size: int) -> Measured:
    async with gateway(name, size) as (client, _):
        return [("A live total", await longest_stall(_total(client)))]


async def first_copy(name: str, size: int) -> Measured:
    with TemporaryDirectory() as folder:
        mirror = {"url": f"sqlite:///{folder}/invoices.db", "sync": False}
        async with gateway(name, size, mirror=mirror) as (client, _):
            await client.gateway.start()
            syncer = client.runtime.mirror.syncers[name]
            return [("A first copy", await longest_stall(syncer.run_once(is_full=False)))]


CASES = [
    (index_build, "hyfin", 100_000),
    (index_build, "aitronos", 100_000),
    (live_total, "easytools", 10_000),
    (live_total, "tamio", 10_000),
    (live_total, "alguna", 10_000),
    (first_copy, "hyfin", 10_000),
    (first_copy, "stripe", 3_000),
    (first_copy, "alguna", 1_000),
]


async def main(only: list[str]) -> None:
    print(tools.machine())
    rows = []
    for case, name, size in CASES:
        if {case.__name__, name}.issuperset(only):
            for what, stall in await case(name, size):
                rows.append([what, name, f"{size:,}", *(f"{ms:.0f} ms" for ms in stall)])
    headings = ["Case", "Provider", "Invoices", "Longest stall", "Without garbage collection"]
    tools.print_table(headings, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="a case's function, a provider, or one of each")
    logs.configure("error")
    uvloop.run(main(parser.parse_args().only))
