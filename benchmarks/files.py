"""Measures a folder of e-invoices as a source: its first copy, its memory and an idle round."""

import argparse
import asyncio
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from lxml import etree

from benchmarks.tools import machine, megabytes, print_table, verdict
from gateway.infra.telemetry import logs
from gateway.sandbox.einvoices import Company, EInvoice, Item, to_cii, to_ubl
from tests.support.harness import Client

FILES_PER_FOLDER = 500
REPEATS = 9
MAX_BYTES_PER_FILE = 2_000
"""Memory counts as flat if a further file takes less than this. Its XML has some 6,000 bytes."""


class Figures(NamedTuple):
    """Times are in seconds."""

    parse: float
    first_copy: float
    store: float
    walk: float
    idle_round: float
    peak_megabytes: float


def write_files(folder: Path, count: int) -> None:
    """Writes UBL and CII in turn, with one to nine lines, from 200 sellers."""
    buyer = Company("Made-Up Trading GmbH", "DE000000000", "bills@made-up.example")
    for serial in range(count):
        seller = Company(
            f"Supplier {serial % 200}", f"DE{1 + serial % 200:09}", "a@supplier.example"
        )
        price = Decimal(100 + serial % 9000).scaleb(-2)
        items = tuple(
            Item(f"Article {n}", n + 1, price, (19, 7)[n % 2]) for n in range(1 + serial % 9)
        )
        issued = date(2024, 1, 1) + timedelta(days=serial % 700)
        invoice = EInvoice(f"R-{serial}", seller, buyer, issued, issued + timedelta(days=30), items)
        path = folder / f"{serial // FILES_PER_FOLDER}" / f"{serial}.xml"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes((to_ubl, to_cii)[serial % 2](invoice))


def paths_in(folder: Path) -> list[str]:
    return [os.path.join(parent, name) for parent, _, names in os.walk(folder) for name in names]


def bare_walk(folder: Path) -> None:
    """Does the least that could notice a changed file."""
    for path in paths_in(folder):
        os.stat(path)


def parse_all(folder: Path) -> None:
    for path in paths_in(folder):
        etree.parse(path)


def seconds_for(work: Callable[[Path], None], folder: Path) -> float:
    began = time.perf_counter()
    work(folder)
    return time.perf_counter() - began


async def seconds_to_sync(client: Client) -> float:
    began = time.perf_counter()
    await client.sync()
    return time.perf_counter() - began


async def open_gateway(folder: Path, database: Path) -> Client:
    source = {"provider": "files", "path": folder, "paid_folder": "0"}
    client = Client({"sources": {"files": source}, "mirror": {"url": str(database), "sync": False}})
    await client.gateway.start()
    return client


async def measure(folder: Path, count: int) -> Figures:
    client = await open_gateway(folder, folder.with_suffix(".db"))
    first_copy, peak = await seconds_to_sync(client), megabytes(os.getpid(), "VmHWM")
    assert client.runtime.mirror.status("files").invoice_count == count
    idle_round = statistics.median([await seconds_to_sync(client) for _ in range(REPEATS)])
    await client.close()

    # Storing is timed by itself in a gateway that has parsed the files already, for a look-up.
    client = await open_gateway(folder, folder.with_suffix(".again.db"))
    assert await client.invoice("files", "none", "number") is None
    store = await seconds_to_sync(client)
    await client.close()

    parse = statistics.median(seconds_for(parse_all, folder) for _ in range(3))
    walk = statistics.median(seconds_for(bare_walk, folder) for _ in range(REPEATS))
    return Figures(parse, first_copy, store, walk, idle_round, peak)


def run(folder: Path, count: int) -> Figures:
    logs.configure("error")
    return asyncio.run(measure(folder, count))


def in_new_process(work: Callable[..., Any], *args: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=10_000)
    count = parser.parse_args().files
    with tempfile.TemporaryDirectory() as scratch:
        figures = []
        for size in (count // 2, count):
            write_files(folder := Path(scratch, str(size)), size)
            figures.append(in_new_process(run, folder, size))
    half, all_ = figures
    copy_limit, round_limit = 2 * all_.parse + all_.store, 3 * all_.walk
    growth = (all_.peak_megabytes - half.peak_megabytes) * 1e6 / (count - count // 2)
    print(machine())
    print_table(
        [f"{count:,} files", "Measured", "Target", "Verdict"],
        [
            (
                "First copy",
                f"{all_.first_copy:.2f} s",
                f"{copy_limit:.2f} s: 2 x {all_.parse:.2f} s in lxml + {all_.store:.2f} s to store",
                verdict(all_.first_copy <= copy_limit),
            ),
            (
                "A round with no change",
                f"{all_.idle_round * 1000:.0f} ms",
                f"{round_limit * 1000:.0f} ms: three bare walks",
                verdict(all_.idle_round <= round_limit),
            ),
            (
                "Peak memory",
                f"{all_.peak_megabytes:.0f} MB, {growth:,.0f} bytes more for each further file",
                f"{MAX_BYTES_PER_FILE:,} bytes for each further file",
                verdict(growth <= MAX_BYTES_PER_FILE),
            ),
        ],
    )


if __name__ == "__main__":
    main()
