"""How long a customer's page takes while another caller sends all that the limits allow."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import count
from statistics import mean, quantiles
from typing import Any

from benchmarks import tools
from benchmarks.mirror.databases import Kind
from benchmarks.mirror.setting import FIVE, READ_ONLY, Server, accounts, gateway, settings, sync
from tests.support.harness import AUTH, STAFF_KEY, bearer, token

CONNECTIONS = 8
SECONDS = 4
PAGE = """query($max: Decimal) { invoices(first: 20, filter: {totalMax: $max}) {
    asOf nodes { number issueDate paymentStatus total { amount currency } }
} }"""
_numbers = count(1_000_000)


def _aliases(field: str, times: int) -> str:
    return " ".join(f"a{n}: {field.replace('#', str(n))}" for n in range(times))


def _totals() -> dict[str, Any]:
    """45 sums, none of which is cached."""
    variables = {f"v{n}": str(next(_numbers)) for n in range(45)}
    head = " ".join(f"${name}: Decimal" for name in variables)
    field = "totals(filter: {totalMax: $v#}, groupBy: [MONTH, AGE]) { groups { total { amount } } }"
    return {"query": f"query({head}) {{ {_aliases(field, 45)} }}", "variables": variables}


def _pages() -> dict[str, Any]:
    """200 pages, none of which is cached."""
    variables = {f"v{n}": str(next(_numbers)) for n in range(200)}
    head = " ".join(f"${name}: Decimal" for name in variables)
    field = "invoices(first: 20, filter: {totalMax: $v#}) { nodes { total { amount } } }"
    return {"query": f"query({head}) {{ {_aliases(field, 200)} }}", "variables": variables}


def _cached_pages() -> dict[str, Any]:
    field = "invoices(first: 20) { nodes { number total { amount } } }"
    return {"query": f"{{ {_aliases(field, 200)} }}"}


def _new_document() -> dict[str, Any]:
    field = "sources { name }"
    return {"query": f"query Q{next(_numbers)} {{ {_aliases(field, 200)} }}"}


LOADS: dict[str, tuple[bool, Callable[[], object]]] = {
    "A customer's batches of 20 x 45 totals": (False, lambda: [_totals() for _ in range(20)]),
    "A customer's 200 new pages": (False, _pages),
    "A customer's 200 cached pages": (False, _cached_pages),
    "A customer's batches of 20 new documents": (
        False,
        lambda: [_new_document() for _ in range(20)],
    ),
    "A staff key's 45 totals": (True, _totals),
}


async def _page_times(server: Server, credential: str) -> tuple[list[float], int]:
    """In milliseconds, and how many pages the mirror did not give. No page is cached."""
    loop, times, outages = asyncio.get_running_loop(), list[float](), 0
    end = loop.time() + SECONDS
    while (began := loop.time()) < end or len(times) < 2:
        body = await server.ask(PAGE, {"max": str(next(_numbers))}, token=credential)
        times.append((loop.time() - began) * 1000)
        outages += "errors" in body or body["data"]["invoices"]["asOf"] is None
        await asyncio.sleep(0.02)
    return times, outages


async def _keep_sending(server: Server, credential: str, body: Callable[[], object]) -> None:
    while True:
        response = await server.http.post("/graphql", json=body(), headers=bearer(credential))
        results = response.json()
        assert "data" in (results[0] if isinstance(results, list) else results), results


def _tokens_of_the_largest_customers(sandbox: Any) -> Iterator[str]:
    largest = {
        name: Counter(b.customer.id for b in one.bills.values() if b.customer).most_common(2)
        for name, one in sandbox.items()
    }
    for place in range(2):
        customers = {name: [found[place][0]] for name, found in largest.items()}
        yield token(sub=f"customer {place}", invoice_customers=customers)


async def run(kinds: list[Kind], invoices: int) -> None:
    rows = []
    async with accounts(invoices // len(FIVE)) as sandbox:
        busy_customer, customer = _tokens_of_the_largest_customers(sandbox)
        for kind in kinds:
            configuration = settings(sandbox, kind.new("neighbour"), **READ_ONLY) | {"auth": AUTH}
            await sync(configuration)
            for name, (is_staff, body) in LOADS.items():
                async with gateway(configuration) as server:
                    quiet = mean((await _page_times(server, customer))[0])
                    sender = STAFF_KEY if is_staff else busy_customer
                    async with asyncio.TaskGroup() as tasks:
                        load = [
                            tasks.create_task(_keep_sending(server, sender, body))
                            for _ in range(CONNECTIONS)
                        ]
                        await asyncio.sleep(SECONDS / 2)
                        times, outages = await _page_times(server, customer)
                        for task in load:
                            task.cancel()
                    server.process.kill()  # It would first work off its backlog.
                loaded, p95 = mean(times), quantiles(times, n=20, method="inclusive")[-1]
                figures = [f"{quiet:.0f} ms", f"{loaded:.0f} ms", f"{p95:.0f} ms"]
                verdict = tools.verdict(loaded < 10 * quiet and not outages)
                ratio = f"{loaded / quiet:.1f}"
                rows.append([f"{kind.name}: {name}", *figures, ratio, outages, verdict])
    headings = [f"Load on {CONNECTIONS} connections", "Quiet mean", "Loaded mean", "p95", "Ratio"]
    tools.print_table([*headings, "Outages", "Under 10 times"], rows)
