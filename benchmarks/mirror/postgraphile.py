"""Mirrored pages of invoices and of customers, beside PostGraphile in the same PostgreSQL."""

import os
import statistics
from asyncio.subprocess import DEVNULL
from collections import defaultdict, deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import psycopg

from benchmarks import tools
from benchmarks.mirror.databases import Kind, PostgreSQL
from benchmarks.mirror.large import large_mirror
from benchmarks.mirror.setting import Server, gateway
from benchmarks.tools import API_KEY
from tests.support.harness import call_count, forget_calls
from tests.support.processes import free_port, serving

PEER = Path(__file__).parents[1] / "peers" / "postgraphile"
SIZE, PAGE, CONNECTIONS = 100_000, 50, 4
ROUNDS, SECONDS, WARM_UP_SECONDS = 5, 3, 10
STRIDE = 737
"""From one of the pages from all over to the next. It shares no factor with their number."""
NEWEST, ALL_OVER = "50 invoices, of the newest 20 pages", "50 invoices, from all over"
CUSTOMERS = "20 customers with five invoices and five payments each, from all over"
TARGETS = {NEWEST: 2, ALL_OVER: 0.4, CUSTOMERS: 0.7}

OURS = f"""query($after: String) {{ page: invoices(first: {PAGE}, after: $after) {{
    pageInfo {{ hasNextPage endCursor }}
    nodes {{
        number status issueDate total {{ amount currency }} netTotal {{ amount }} taxTotal {{ amount }}
        customer {{ name email }}
        lineItems {{
            description quantity taxRate
            netAmount {{ amount }} taxAmount {{ amount }} grossAmount {{ amount }}
        }}
    }}
}} }}"""
THEIRS = f"""query($after: Cursor) {{
    page: allInvoices(first: {PAGE}, after: $after, orderBy: PRIMARY_KEY_DESC) {{
        pageInfo {{ hasNextPage endCursor }}
        nodes {{
            number status issueDate total currency netTotal taxTotal
            customer: customerByCustomerId {{ name email }}
            lineItems: lineItemsByInvoiceIdList(orderBy: PRIMARY_KEY_ASC) {{
                description quantity taxRate netAmount taxAmount grossAmount
            }}
        }}
    }}
}}"""
OUR_CUSTOMERS = """query($after: String) { page: customers(first: 20, after: $after) {
    pageInfo { hasNextPage endCursor }
    nodes {
        name email
        invoices(first: 5) { nodes { number status issueDate total { amount currency } } }
        payments: transactions(first: 5) { nodes { date total: amount { amount currency } } }
    }
} }"""
THEIR_CUSTOMERS = """query($after: Cursor) {
    page: allCustomers(first: 20, after: $after, orderBy: PRIMARY_KEY_ASC) {
        pageInfo { hasNextPage endCursor }
        nodes {
            name email
            invoices: invoicesByCustomerId(first: 5, orderBy: PRIMARY_KEY_DESC) {
                nodes { number status issueDate total currency }
            }
            payments: paymentsByCustomerId(first: 5, orderBy: PRIMARY_KEY_DESC) {
                nodes { date total: amount currency }
            }
        }
    }
}"""
INVOICE_FIELDS = ("number", "status", "issueDate", "currency", "total", "netTotal", "taxTotal")
LINE_FIELDS = ("description", "quantity", "taxRate", "netAmount", "taxAmount", "grossAmount")

Json = dict[str, Any]


class Round(NamedTuple):
    per_second: float
    p99_ms: float
    server_ms: float
    """Of CPU time for each request, as is the next."""
    database_ms: float


def _flat(value: Any) -> Any:
    """Our JSON in the peer's shape, where an amount is a column and its currency another."""
    if isinstance(value, list):
        return list(map(_flat, value))
    if not isinstance(value, dict):
        return value
    if "amount" in value:
        return value["amount"]
    currency = {"currency": value["total"]["currency"]} if "total" in value else {}
    return {key: _flat(item) for key, item in value.items()} | currency


async def _all_pages(server: Server, query: str) -> tuple[list[Json], list[Json]]:
    """The request for each page, and all the nodes."""
    bodies, nodes, info = [], [], {"hasNextPage": True, "endCursor": None}
    while info["hasNextPage"]:
        bodies.append({"query": query, "variables": {"after": info["endCursor"]}})
        page = (await server.data(**bodies[-1], token=API_KEY))["page"]
        nodes += page["nodes"]
        info = page["pageInfo"]
    return bodies, nodes


def _invoice_tables(newest_first: list[Json]) -> dict[str, list[list[Any]]]:
    customers: dict[tuple[str, str], int] = {}
    invoices, lines = [], []
    for id_, invoice in enumerate(reversed(newest_first), 1):
        customer_id = None
        if customer := invoice["customer"]:
            named = (customer["name"], customer["email"])
            customer_id = customers.setdefault(named, len(customers) + 1)
        invoices.append([id_, customer_id, *map(invoice.get, INVOICE_FIELDS)])
        for position, line in enumerate(invoice["lineItems"]):
            lines.append([id_, position, *map(line.get, LINE_FIELDS)])
    people = [[id_, *named] for named, id_ in customers.items()]
    return {"customers": people, "invoices": invoices, "line_items": lines}


def _customer_tables(customers: list[Json]) -> dict[str, list[list[Any]]]:
    people, invoices, payments = [], [], []
    for id_, customer in enumerate(customers, 1):
        people.append([id_, customer["name"], customer["email"]])
        for invoice in reversed(customer["invoices"]["nodes"]):
            invoices.append([len(invoices), id_, *map(invoice.get, INVOICE_FIELDS)])
        for payment in reversed(customer["payments"]["nodes"]):
            payments.append([len(payments), id_, *map(payment.get, ("date", "total", "currency"))])
    return {"customers": people, "invoices": invoices, "payments": payments}


def _fill(url: str, tables: dict[str, list[list[Any]]]) -> None:
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute((PEER / "tables.sql").read_text())
        for table, rows in tables.items():
            with connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        connection.execute("VACUUM ANALYZE")


@asynccontextmanager
async def _peer(url: str) -> AsyncIterator[Server]:
    port = free_port()
    given = {"PORT": str(port), "DATABASE_URL": url, "API_KEY": API_KEY}
    env = os.environ | given | {"NODE_ENV": "production", "GRAPHILE_TURBO": "1"}
    command = (*tools.ON_SERVER_CORE, "node", PEER / "server.js")
    async with serving(*command, port=port, env=env, stdout=DEVNULL) as process:
        server = Server(process.url)
        server.process = process
        yield server
        await server.http.aclose()


def _cpu_seconds(pid: int) -> float:
    """Of a process and its children, those that have ended included."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except (FileNotFoundError, ProcessLookupError):
        return 0
    own = sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
    return own + sum(_cpu_seconds(int(child)) for child in children)


async def _round(server: Server, database: PostgreSQL, bodies: deque[Json], seconds: int) -> Round:
    """It goes on where the round before it stopped, so that no cache has seen its pages lately."""
    pids = (server.process.pid, database.pid)
    before = list(map(_cpu_seconds, pids))
    with TemporaryDirectory() as folder:
        load = await tools.wrk(server.url, list(bodies), Path(folder), CONNECTIONS, seconds)
    assert not load.failed, f"{load.failed} requests failed"
    bodies.rotate(-load.requests - 2 * CONNECTIONS)
    spent = [_cpu_seconds(pid) - earlier for pid, earlier in zip(pids, before, strict=True)]
    return Round(load.per_second, load.p99_ms, *(1000 * one / load.requests for one in spent))


async def _compare(
    database: PostgreSQL,
    ours: Server,
    queries: tuple[str, str],
    tables: dict[str, list[list[Any]]],
    places: dict[str, range],
) -> dict[tuple[str, str], list[Round]]:
    """`places` has the numbers of the pages that each case asks for."""
    our_pages, our_nodes = await _all_pages(ours, queries[0])
    _fill(url := database.new("postgraphile"), tables)
    rounds = defaultdict(list)
    async with _peer(url) as theirs:
        their_pages, their_nodes = await _all_pages(theirs, queries[1])
        assert their_nodes == _flat(our_nodes), "the servers' answers differ"
        servers = {"gateway": (ours, our_pages), "PostGraphile": (theirs, their_pages)}
        for case, numbers in places.items():
            bodies = {
                name: deque(pages[number % len(pages)] for number in numbers)
                for name, (_, pages) in servers.items()
            }
            # The servers take turns, so a slow minute slows them both.
            for seconds in (WARM_UP_SECONDS, *[SECONDS] * ROUNDS):
                for name, (server, _) in servers.items():
                    rounds[case, name].append(await _round(server, database, bodies[name], seconds))
    return {key: own[1:] for key, own in rounds.items()}


async def _all_cases(database: PostgreSQL) -> dict[tuple[str, str], list[Round]]:
    all_over = range(0, STRIDE * SIZE // PAGE, STRIDE)
    async with (
        large_mirror(database, SIZE) as mirror,
        gateway(mirror.configuration | {"auth": tools.AUTH}) as ours,
    ):
        forget_calls(mirror.sandbox)
        _, invoices = await _all_pages(ours, OURS)
        assert len(invoices) == SIZE
        tables, places = _invoice_tables(_flat(invoices)), {NEWEST: range(20), ALL_OVER: all_over}
        rounds = await _compare(database, ours, (OURS, THEIRS), tables, places)

        _, customers = await _all_pages(ours, OUR_CUSTOMERS.replace("first: 5", "first: 100"))
        tables, queries = _customer_tables(_flat(customers)), (OUR_CUSTOMERS, THEIR_CUSTOMERS)
        rounds |= await _compare(database, ours, queries, tables, {CUSTOMERS: all_over})
        assert not call_count(mirror.sandbox), "a page was not answered from the mirror alone"
    return rounds


async def run(kinds: list[Kind]) -> None:
    for database in (kind for kind in kinds if isinstance(kind, PostgreSQL)):
        if not (PEER / "node_modules").exists():
            raise SystemExit(f"PostGraphile is not installed: run `npm ci` in {PEER}.")
        medians = {
            key: Round(*map(statistics.median, zip(*rounds, strict=True)))
            for key, rounds in (await _all_cases(database)).items()
        }
        tools.print_table(
            ["A page of", "Server", "A second", "p99", "Its CPU", "PostgreSQL's CPU"],
            (
                [*key, f"{rate:,.0f}", *(f"{ms:.2f} ms" for ms in times)]
                for key, (rate, *times) in medians.items()
            ),
        )
        rows = []
        for case, target in TARGETS.items():
            ratio = medians[case, "gateway"].per_second / medians[case, "PostGraphile"].per_second
            rows.append(
                [case, f"{ratio:.2f}", f"at least {target}", tools.verdict(ratio >= target)]
            )
        tools.print_table(["To PostGraphile", "Measured", "Target", ""], rows)
