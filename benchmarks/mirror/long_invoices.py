"""How memory grows with the number of very long invoices."""

from decimal import Decimal
from typing import Any

from benchmarks import tools
from benchmarks.mirror.databases import Kind
from benchmarks.mirror.setting import READ_ONLY, gateway, settings, sync
from gateway.sandbox import Sandbox
from gateway.sandbox.ledger import Line
from tests.support import screens
from tests.support.harness import first

COUNTS = (5, 80)
LINES = 10_000
SOURCE = "aitronos"
"""Its list has no lines, so each invoice comes in a response of its own."""
PAGES = {
    "A page without lines": "{ invoices(first: 100) { nodes { number } } }",
    "A page with customers": "{ invoices(first: 100) { nodes { customer { name } } } }",
}
EXPORTS = (("CSV", "INVOICES"), ("XLSX", "INVOICES"), ("CSV", "LINES"))


async def _peaks(kind: Kind, count: int) -> dict[str, float]:
    """Gives the peak megabytes of each case, in a process of its own."""
    async with Sandbox(12, only=[SOURCE]) as sandbox:
        simulator = sandbox[SOURCE]
        lines = [Line(f"Item {n}", 1, 100 + n, Decimal(19)) for n in range(LINES)]
        for _ in range(count):
            simulator.add(first(simulator), lines=lines)
        configuration: dict[str, Any] = settings(sandbox, kind.new("long_invoices"), **READ_ONLY)
        peaks = {"The first copy": (await sync(configuration))[1]}
        for case, query in PAGES.items():
            async with gateway(configuration) as server:
                if errors := (await server.ask(query)).get("errors"):
                    print(f"{kind.name}: {case}, of {count} invoices: {errors[0]['message']}")
                peaks[case] = tools.megabytes(server.process.pid, "VmHWM")
        for format_, rows in EXPORTS:
            async with gateway(configuration) as server:
                response = await screens.download(server, format=format_, rows=rows)
                assert "incomplete" not in response.headers["content-disposition"]
                peaks[f"{format_} of {rows.lower()}"] = tools.megabytes(server.process.pid, "VmHWM")
        return peaks


async def run(kinds: list[Kind]) -> None:
    rows = []
    for kind in kinds:
        measured = [await _peaks(kind, count) for count in COUNTS]
        for case in measured[0]:
            peaks = [one[case] for one in measured]
            cells = (f"{peak:.0f} MB" for peak in peaks)
            rows.append(
                [f"{kind.name}: {case}", *cells, tools.verdict(max(peaks) <= 1.25 * peaks[0])]
            )
    heading = f"Peak memory stays flat, with {LINES:,} lines each"
    tools.print_table([heading, *(f"{count} invoices" for count in COUNTS), ""], rows)
