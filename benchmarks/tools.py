"""What the benchmarks share: wrk, a process's figures, and tables."""

import asyncio
import gc
import json
import os
import platform
import re
import shutil
import time
from asyncio.subprocess import PIPE
from collections.abc import Awaitable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gateway.infra.telemetry import logs

API_KEY = "made-up-benchmark-key"
HEADERS = {"authorization": f"Bearer {API_KEY}", "content-type": "application/json"}
AUTH = {"keys": [{"name": "benchmark", "key": API_KEY}]}

CORES = sorted(os.sched_getaffinity(0))
ON_SERVER_CORE = ("taskset", "-c", str(CORES[0]))


class Load(NamedTuple):
    requests: int
    per_second: float
    p99_ms: float
    failed: int


async def wrk(
    url: str, bodies: Sequence[dict[str, Any]], folder: Path, connections: int, seconds: int
) -> Load:
    """Posts the bodies in rotation. An answer with `errors` in it counts as failed."""
    path = folder / "bodies"
    path.write_text("".join(json.dumps(body) + "\n" for body in bodies))
    script = Path(__file__).with_name("rotate.lua")
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "15s", "-s", str(script)]
    process = await asyncio.create_subprocess_exec(
        "wrk", *options, f"{url}/graphql", "--", str(path), API_KEY, stdout=PIPE
    )
    return Load(*json.loads((await process.communicate())[0].splitlines()[-1]))


def megabytes(pid: int, field: str = "VmRSS") -> float:
    """`VmHWM` is the peak."""
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6


def cpu_seconds(pid: int) -> float:
    """Of all its threads."""
    return time.clock_gettime((~pid << 3) | 2)  # Linux's id of that process' CPU clock.


class Stall(NamedTuple):
    """In milliseconds."""

    longest: float
    without_collector: float
    """The longest, had Python's garbage collector not run."""


async def longest_stall(work: Awaitable[object]) -> Stall:
    """The longest wait of a 1 ms timer while the work is done, as far as this process caused it."""
    task, longest, own = asyncio.ensure_future(work), 0.0, 0.0
    collecting_since: float | None = None
    collected = 0.0

    def on_collection(phase: str, _: object) -> None:
        nonlocal collecting_since, collected
        now = time.process_time()
        since, collecting_since = collecting_since, now if phase == "start" else None
        if since is not None:
            collected += now - since

    gc.callbacks.append(on_collection)
    while not task.done():
        began, cpu, collected = time.perf_counter(), time.process_time(), 0.0
        await asyncio.sleep(0.001)
        on_collection("stop", None)  # Another thread gives up the GIL before it can say so.
        held = min(time.perf_counter() - began, time.process_time() - cpu)
        longest, own = max(longest, held), max(own, held - collected)
    gc.callbacks.remove(on_collection)
    task.result()
    return Stall(longest * 1000, own * 1000)


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = model[1] if model else platform.machine()
    return f"{name}, {len(CORES)} cores, Python {platform.python_version()}"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def verdict(is_met: bool) -> str:
    return "met" if is_met else "**missed**"


def prepare() -> None:
    """Keeps this process, with the sandbox and wrk, off the core of the server under test."""
    if len(CORES) < 2 or not shutil.which("wrk"):
        raise SystemExit("The benchmarks need Linux, two cores and wrk.")
    os.sched_setaffinity(0, {CORES[-1]})
    logs.configure("error")
