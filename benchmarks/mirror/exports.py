"""How an export's time and memory grow with the mirror."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from benchmarks import tools
from benchmarks.mirror.databases import Kind
from benchmarks.mirror.large import large_mirror
from benchmarks.mirror.setting import gateway

FORMATS = ("CSV", "XLSX")
DAYS = 60
"""Of one source's invoices: about one invoice in twenty."""
QUERY = """query($format: ExportFormat!, $where: InvoiceFilter) {
    export(format: $format, filter: $where) { url } invoices(filter: $where) { totalCount }
}"""


class Exported(NamedTuple):
    invoices: int
    seconds: float
    peak_megabytes: float


async def _export(configuration: dict[str, Any], format_: str) -> Exported:
    since = datetime.now(UTC).date() - timedelta(days=DAYS)
    where = {"sources": ["hyfin"], "issuedFrom": str(since)}
    async with gateway(configuration) as server:
        began = time.perf_counter()
        data = await server.data(QUERY, {"format": format_, "where": where})
        async with server.http.stream("GET", data["export"]["url"], timeout=None) as response:
            assert response.status_code == 200
            async for _ in response.aiter_raw():
                pass
        seconds, peak = time.perf_counter() - began, tools.megabytes(server.process.pid, "VmHWM")
        return Exported(data["invoices"]["totalCount"], seconds, peak)


async def run(kinds: list[Kind], sizes: Sequence[int]) -> None:
    rows = []
    for kind in kinds:
        found: dict[str, list[Exported]] = {name: [] for name in FORMATS}
        for size in sizes:
            async with large_mirror(kind, size) as mirror:
                for name, exports in found.items():
                    exports.append(await _export(mirror.configuration, name))
        for name, exports in found.items():
            small, large = exports[0], exports[-1]
            is_met = (
                large.seconds / large.invoices <= 1.2 * small.seconds / small.invoices
                and large.peak_megabytes <= 1.25 * small.peak_megabytes
            )
            cells = [f"{n:,} in {seconds:.1f} s, {peak:.0f} MB" for n, seconds, peak in exports]
            rows.append(
                [f"{kind.name}: {name}", *cells, tools.verdict(is_met) if exports[1:] else ""]
            )
    headings = ["An export, in proportion and flat", *(f"Of {size:,}" for size in sizes), ""]
    tools.print_table(headings, rows)
