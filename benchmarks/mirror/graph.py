"""How the time of the graph's queries grows from 100,000 invoices to 1,000,000."""

import statistics
from collections.abc import Sequence
from contextlib import AsyncExitStack

from benchmarks.mirror.databases import Kind
from benchmarks.mirror.large import large_mirrors
from benchmarks.mirror.setting import Server, gateway
from benchmarks.tools import print_table, verdict
from tests.support.harness import call_count, forget_calls

RUNS = 21
SCREEN = """{ customers(first: %d) { nodes {
    name source { name } linkedCustomers { source { name } }
    totals(filter: { isOpen: true }) { groups { amountDue { formatted } } }
    invoices(first: 5) { totalCount nodes { number lineItems { description } } }
    transactions(first: 5) { nodes { date amount { formatted } invoice { number } } }
    corrections(first: 5) { nodes { kind number creditedAmount { formatted } } }
} } }"""
LISTS = {
    "transactions": "date amount { amount } invoice { number }",
    "orders": "productName status customer { name }",
    "corrections": "date kind creditedAmount { amount } invoice { number }",
}


async def _queries(server: Server) -> dict[str, str]:
    queries = {}
    for size in (20, 100):
        queries[f"The screen of {size} customers"] = SCREEN % size
        assert len((await server.data(SCREEN % size))["customers"]["nodes"]) == size
    for name, selection in LISTS.items():
        page = f"{{ nodes {{ {selection} }} pageInfo {{ startCursor }} }}"
        end = (await server.data(f"{{ {name}(last: 50) {page} }}"))[name]
        assert len(end["nodes"]) == 50
        before = end["pageInfo"]["startCursor"]
        after = (await server.data(f'{{ {name}(last: 50, before: "{before}") {page} }}'))[name]
        queries[f"`{name}`, the first page"] = f"{{ {name} {page} }}"
        deep = f'{{ {name}(after: "{after["pageInfo"]["startCursor"]}") {page} }}'
        queries[f"`{name}`, a page near the end"] = deep
    return queries


async def run(kinds: list[Kind], sizes: Sequence[int]) -> None:
    for kind in kinds:
        async with AsyncExitStack() as stack:
            trials = []
            for mirror in await large_mirrors(stack, kind, sizes):
                server = await stack.enter_async_context(gateway(mirror.configuration))
                forget_calls(mirror.sandbox)
                trials.append((mirror, server, await _queries(server)))
            rows = []
            for case in trials[0][2]:
                runs = []
                for _ in range(RUNS):  # The sizes take turns, so a slow minute slows them all.
                    for mirror, *_ in trials:
                        mirror.change()
                    runs.append([server.time_of(queries[case]) for _, server, queries in trials])
                times = list(map(statistics.median, zip(*runs, strict=True)))
                growth = times[-1] / times[0]
                rows.append(
                    [case, *(f"{ms:.1f}" for ms in times), f"{growth:.1f}", verdict(growth <= 2)]
                )
            assert not any(call_count(mirror.sandbox) for mirror, *_ in trials)
        print_table([f"{kind.name}, ms", *(f"{size:,}" for size in sizes), "Growth", ""], rows)
