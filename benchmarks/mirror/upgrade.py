"""Whether reports and exports are answered while a mirror of the first release is upgraded."""

import asyncio
import subprocess
import sys
import tarfile
import time
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks import tools
from benchmarks.mirror.databases import Kind
from benchmarks.mirror.setting import FIVE, Server, accounts, gateway, is_current, settings
from tests.support.databases import execute
from tests.support.processes import toml

RELEASE = "2528e3e"
"""The first commit whose mirror was released. It is taken from this repository's history."""
REPORTS = """{
    totals(groupBy: [SOURCE]) { isComplete groups { source count total { minorUnits } } }
    activity(groupBy: [YEAR]) { isComplete groups { year billed { minorUnits } } }
    taxes { isComplete groups { rate taxAmount { minorUnits } } }
    export(filter: { sources: ["hyfin"], numberContains: "00" }) { url }
}"""


def _sync_with_release(configuration: dict[str, Any]) -> None:
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "gateway"])
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        Path(folder, "gateway.toml").write_text(toml(configuration))
        command = [sys.executable, "-m", "gateway", "sync"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)


async def _results(server: Server) -> object:
    body = await server.ask(REPORTS)
    if "errors" in body or not await is_current(server):
        return None
    return body["data"] | {"export": (await server.http.get(body["data"]["export"]["url"])).text}


async def run(kinds: list[Kind], invoices: int) -> None:
    rows = []
    for kind in kinds:
        async with accounts(invoices // len(FIVE)) as sandbox:
            url = kind.new("upgrade")
            configuration = settings(sandbox, url, interval_seconds=600)
            await asyncio.to_thread(_sync_with_release, configuration)
            async with gateway(configuration) as server:
                began, meanwhile = time.perf_counter(), []
                while execute(url, "SELECT id FROM mirror_copies WHERE rows_version = 0"):
                    meanwhile.append(await _results(server))
                seconds, final = time.perf_counter() - began, await _results(server)
        same = meanwhile.count(final) if final else 0
        is_met = 0 < same == len(meanwhile)
        rows.append(
            [kind.name, f"{seconds:.0f} s", f"{same} of {len(meanwhile)}", tools.verdict(is_met)]
        )
    headings = [f"Upgrading {invoices:,} invoices", "Took", "Answered as afterwards", ""]
    tools.print_table(headings, rows)
