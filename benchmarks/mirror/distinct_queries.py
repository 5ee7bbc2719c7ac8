"""Whether the process's memory stays flat while no query is ever repeated."""

import random
from typing import Any

from benchmarks import tools
from benchmarks.mirror.databases import Kind
from benchmarks.mirror.setting import FIVE, READ_ONLY, accounts, gateway, settings, sync

CACHE_MEGABYTES = 16
ALLOWANCE_MEGABYTES = 150
"""What the manual says that a process may grow by beyond its cache."""
INTERVALS = 5
_PAGE = "totalCount nodes { number total { amount } customer { name } }"
_BY_VARIABLE = f"""query($where: InvoiceFilter, $order: InvoiceOrder) {{
    invoices(first: 20, filter: $where, orderBy: $order) {{ {_PAGE} }}
}}"""
_TOTALS = """query($where: InvoiceFilter) {
    totals(filter: $where, groupBy: [MONTH]) { groups { month total { amount } } }
}"""
_CONDITIONS = {
    "currency": "EUR",
    "isOpen": True,
    "isOverdue": False,
    "issuedFrom": "2001-01-01",
    "dueTo": "2099-01-01",
    "numberContains": "1",
    "search": "1",
}

Request = tuple[str, dict[str, Any]]


def _new_document(number: int) -> Request:
    return f'{{ invoices(first: 20, filter: {{search: "{number}"}}) {{ {_PAGE} }} }}', {}


def _new_search(number: int) -> Request:
    return _BY_VARIABLE, {"where": {"search": str(number)}}


def _new_filter(number: int) -> Request:
    """Each choice of conditions and order is another statement for SQLAlchemy to compile."""
    chance = random.Random(number)
    where = {name: value for name, value in _CONDITIONS.items() if chance.random() < 0.5}
    where["totalMax"] = str(number)
    field = chance.choice(["ISSUE_DATE", "DUE_DATE", "TOTAL", "NUMBER", "CUSTOMER_NAME"])
    order = {"field": field, "direction": chance.choice(["ASC", "DESC"])}
    return _BY_VARIABLE if number % 4 else _TOTALS, {"where": where, "order": order}


KINDS_OF_QUERY = (_new_document, _new_search, _new_filter)


async def run(kinds: list[Kind], invoices: int, queries: int) -> None:
    rows, step = [], queries // INTERVALS
    async with accounts(invoices // len(FIVE)) as sandbox:
        for kind in kinds:
            configuration = settings(sandbox, kind.new("distinct_queries"), **READ_ONLY)
            configuration["cache"] = {"max_megabytes": CACHE_MEGABYTES}
            await sync(configuration)
            async with gateway(configuration) as server:
                sizes = [tools.megabytes(server.process.pid)]
                for number in range(1, step * INTERVALS + 1):
                    await server.data(*KINDS_OF_QUERY[number % len(KINDS_OF_QUERY)](number))
                    if number % step == 0:
                        sizes.append(tools.megabytes(server.process.pid))
            is_within = max(sizes) - sizes[0] <= CACHE_MEGABYTES + ALLOWANCE_MEGABYTES
            verdict = tools.verdict(is_within and sizes[-1] <= 1.05 * max(sizes[:3]))
            rows.append([kind.name, *(f"{mb:.0f} MB" for mb in sizes), verdict])
    counts = (f"{step * n:,}" for n in range(INTERVALS + 1))
    tools.print_table([f"Distinct, with a {CACHE_MEGABYTES} MB cache", *counts, "Flat"], rows)
