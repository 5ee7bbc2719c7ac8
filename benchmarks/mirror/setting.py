"""The accounts and servers that the mirror's benchmarks run on."""

import asyncio
import json
import sys
import time
from asyncio.subprocess import DEVNULL, PIPE
from collections.abc import AsyncIterator, Awaitable, Collection, Iterable, Sequence
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from functools import cached_property
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

from benchmarks import tools
from gateway.sandbox import SIMULATORS, Sandbox
from tests.support.harness import Caller
from tests.support.processes import COMMAND, serving_gateway, toml

FIVE = ("easytools", "hyfin", "tamio", "aitronos", "alguna")
INVOICES_PER_CUSTOMER = 20
ROUND_TRIP = 0.1
IDLE_SECONDS = 5
HEADINGS = ["Measured", "Target", ""]
LONG_CACHE = {"cache": {"ttl_seconds": 3600}}
A_YEAR = 365 * 86_400
READ_ONLY = {"sync": False, "interval_seconds": A_YEAR, "full_pass_seconds": A_YEAR}


def accounts(size: int, only: Collection[str] = FIVE) -> Sandbox:
    """So many invoices at each provider, and customers in proportion."""
    with ExitStack() as stack:
        for kind in SIMULATORS:
            profile = replace(kind.profile, customers=size // INVOICES_PER_CUSTOMER)
            stack.enter_context(mock.patch.object(kind, "profile", profile))
        return Sandbox(size, only=only)


def settings(sandbox: Sandbox, url: str | None, **mirror: Any) -> dict[str, Any]:
    unlimited = {"rate_limit": "none", "sync_calls_per_day": 10**9}
    return {
        "sources": {name: source | unlimited for name, source in sandbox.sources().items()},
        "server": {"secret": "the-same-for-all", "log_level": "error"},
        **({"mirror": {"url": url, **mirror}} if url else {}),
    }


class Server(Caller):
    process: Any

    @cached_property
    def _connection(self) -> HTTPConnection:
        return HTTPConnection(self.url.removeprefix("http://"))

    def time_of(self, query: str) -> float:
        """In milliseconds, with a plain client: httpx would add two of its own.

        It blocks the sandbox, so the query must need no provider.
        """
        body = json.dumps({"query": query}).encode()
        began = time.perf_counter()
        self._connection.request("POST", "/graphql", body, {"content-type": "application/json"})
        content = self._connection.getresponse().read()
        taken = (time.perf_counter() - began) * 1000
        assert "errors" not in json.loads(content), content
        return taken


@asynccontextmanager
async def gateway(
    configuration: dict[str, Any], checkout: Path | None = None
) -> AsyncIterator[Server]:
    with TemporaryDirectory() as folder:
        async with serving_gateway(
            Path(folder), configuration, before=tools.ON_SERVER_CORE, cwd=checkout
        ) as process:
            server = Server(process.url)
            server.process = process
            yield server
            await server.http.aclose()


async def sync(configuration: dict[str, Any], checkout: Path | None = None) -> tuple[float, float]:
    """The seconds and the peak megabytes of the `sync` command, perhaps of another checkout."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "gateway.toml")
        await asyncio.to_thread(path.write_text, toml(configuration))
        command = (*tools.ON_SERVER_CORE, *COMMAND, "sync", "--config", str(path))
        began, peak = time.perf_counter(), 0.0
        process = await asyncio.create_subprocess_exec(*command, stdout=DEVNULL, cwd=checkout)
        ending = asyncio.ensure_future(process.wait())
        while not (await asyncio.wait([ending], timeout=0.05))[0]:
            try:
                peak = tools.megabytes(process.pid, "VmHWM")
            except (AssertionError, OSError):  # It has just exited.
                break
        assert await ending == 0
        return time.perf_counter() - began, peak


async def milliseconds(work: Awaitable[object]) -> float:
    began = time.perf_counter()
    await work
    return (time.perf_counter() - began) * 1000


async def is_current(server: Server) -> bool:
    sources = (await server.data("{ sources { sync { state } } }"))["sources"]
    return all(source["sync"]["state"] == "CURRENT" for source in sources)


def set_latency(sandbox: Sandbox, seconds: float) -> None:
    for simulator in sandbox.values():
        simulator.latency = seconds


async def look_up_p99s(
    server: Server, kinds: Iterable[Sequence[str]], during: Awaitable[object]
) -> list[float]:
    """In milliseconds, for each list of Tamio's ids. A look-up that fails stops the benchmark."""
    script = Path(__file__).with_name("looking_up.py")
    process = await asyncio.create_subprocess_exec(sys.executable, script, stdin=PIPE, stdout=PIPE)
    assert process.stdin
    process.stdin.write(json.dumps([server.url, list(kinds)]).encode() + b"\n")
    try:
        await during
    finally:
        process.stdin.close()
        output, _ = await process.communicate()
    assert process.returncode == 0
    return json.loads(output)


async def both_p99s(server: Server, ids: Sequence[str], during: Awaitable[object]) -> list[float]:
    """Of look-ups that call the provider, and of one that is cached."""
    await server.invoice("tamio", ids[0], "number raw")
    return await look_up_p99s(server, [ids[1:], ids[:1]], during)


async def idle_p99s(server: Server, ids: Sequence[str]) -> list[float]:
    """On a gateway that does not sync. It takes the ids from their end, so that none is cached."""
    return await both_p99s(server, ids[::-1], asyncio.sleep(IDLE_SECONDS))


def look_up_rows(case: str, busy: Sequence[float], idle: Sequence[float]) -> list[list[str]]:
    return [
        [
            f"{kind}'s p99 {case}",
            f"{own:.1f} ms, against {baseline:.1f} when idle",
            "3 times that",
            tools.verdict(own <= 3 * baseline),
        ]
        for kind, own, baseline in zip(("A look-up", "A cached look-up"), busy, idle, strict=True)
    ]
