"""How each question's time grows from 100,000 invoices to 1,000,000."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import NamedTuple

from sqlalchemy import select

from benchmarks.mirror import by_hand
from benchmarks.mirror.databases import Kind
from benchmarks.mirror.large import LargeMirror, large_mirrors
from benchmarks.mirror.setting import (
    HEADINGS,
    LONG_CACHE,
    ROUND_TRIP,
    Server,
    both_p99s,
    gateway,
    idle_p99s,
    look_up_rows,
    milliseconds,
    set_latency,
)
from benchmarks.tools import print_table, verdict
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.tables import copies
from gateway.model.enums import InvoiceOrderField
from tests.support.harness import first, gid

NODES = "nodes { number total { amount } status issueDate } pageInfo { startCursor }"
SUMS = "groups { currency month age count total { amount } amountDue { amount } }"
RARE_WORD = "ref54321x"
FEWEST_RUNS, MOST_RUNS, SECONDS_FOR_A_CASE = 5, 41, 20


class Case(NamedTuple):
    query: str
    statements: Sequence[str] = ()
    """For a question whose time may grow: the ways to answer it by hand."""


def _aggregates(common_word: str, mirror: LargeMirror) -> dict[str, Case]:
    is_sqlite = mirror.engine.name == "sqlite"
    having_it = f"SELECT DISTINCT copy_id FROM mirror_texts WHERE text LIKE '%{common_word}%'"
    copy_ids = [copy_id for (copy_id,) in mirror.execute(having_it)]
    ((last_id,),) = mirror.execute("SELECT max(entry_id) FROM mirror_invoices")

    def every_way(statements: list[str], step: int = 20_000) -> list[str]:
        return by_hand.also_by_id(statements, last_id, step) if is_sqlite else statements

    return {
        "Totals by month": Case(
            f"{{ totals(groupBy: [MONTH]) {{ {SUMS} }} }}", by_hand.totals_by_month()
        ),
        "Overdue by age": Case(
            f"{{ totals(filter: {{isOverdue: true}}, groupBy: [AGE]) {{ {SUMS} }} }}",
            every_way(by_hand.overdue_by_age(is_sqlite)),
        ),
        "Who owes most": Case(
            "{ totals(filter: {isOpen: true}, groupBy: [CUSTOMER], top: {by: AMOUNT_DUE, count: 10}) { groups { customer { name } knownAmountDue { amount } } } }",
            every_way(by_hand.who_owes_most(is_sqlite), step=last_id),
        ),
        "Activity by month": Case(
            "{ activity(groupBy: [MONTH]) { isComplete groups { month netBilled { amount } received { amount } } } }",
            every_way(by_hand.activity_by_month(is_sqlite)),
        ),
        "Taxes": Case(
            "{ taxes { isComplete groups { rate netAmount { amount } taxAmount { amount } } } }",
            every_way(by_hand.taxes(is_sqlite)),
        ),
        "A count": Case("{ invoices(filter: {isOpen: true}) { totalCount } }", by_hand.count()),
        "A common search, counted": Case(
            f'{{ invoices(filter: {{search: "{common_word}"}}) {{ totalCount {NODES} }} }}',
            by_hand.search(common_word, copy_ids, is_sqlite),
        ),
    }


async def _cases(server: Server, mirror: LargeMirror) -> dict[str, Case]:
    cases, bill = {}, first(mirror.sandbox["easytools"])
    for field in InvoiceOrderField:
        order = f"orderBy: {{field: {field.name}}}"
        end = (await server.data(f"{{ invoices(last: 50, {order}) {{ {NODES} }} }}"))["invoices"]
        cursor = end["pageInfo"]["startCursor"]
        cases[f"By {field.name}, the first page"] = Case(f"{{ invoices({order}) {{ {NODES} }} }}")
        deep = f'{{ invoices(last: 20, before: "{cursor}", {order}) {{ {NODES} }} }}'
        cases[f"By {field.name}, a page near the end"] = Case(deep)
    one = f'filter: {{customerIds: ["{gid("Customer", "easytools", bill.customer.id)}"]}}'
    return cases | {
        "A rare search": Case(
            f'{{ invoices(filter: {{search: "{RARE_WORD}"}}) {{ totalCount {NODES} }} }}'
        ),
        "One customer's list": Case(
            f"{{ invoices({one}, orderBy: {{field: TOTAL}}) {{ totalCount {NODES} }} }}"
        ),
        "One customer's totals": Case(f"{{ totals({one}) {{ {SUMS} }} }}"),
        **_aggregates(bill.lines[0].name.split()[0].lower(), mirror),
    }


class Timing(NamedTuple):
    ours: float
    by_hand: float | None


def _statement_ms(mirror: LargeMirror, statement: str) -> float:
    began = time.perf_counter()
    mirror.execute(statement)
    return (time.perf_counter() - began) * 1000


class _Trial:
    """Of one case on one mirror. A statement drops out once it is clearly not the best."""

    def __init__(self, server: Server, mirror: LargeMirror, case: Case) -> None:
        self._server, self._mirror, self._query = server, mirror, case.query
        self._ours = list[float]()
        self._by_statement = {statement: list[float]() for statement in case.statements}

    def run_once(self) -> None:
        self._mirror.change()
        self._ours.append(self._server.time_of(self._query))
        for statement, times in self._by_statement.items():
            times.append(_statement_ms(self._mirror, statement))
        if len(self._ours) > 1 and (tried := self._by_statement):
            best = min(map(min, tried.values()))
            self._by_statement = {s: own for s, own in tried.items() if min(own) <= 1.25 * best}

    def timing(self) -> Timing:
        medians = map(statistics.median, self._by_statement.values())
        return Timing(statistics.median(self._ours), min(medians, default=None))


def _timings(trials: Sequence[_Trial]) -> list[Timing]:
    """The sizes take turns, so a slow minute slows them all."""
    end = time.perf_counter() + SECONDS_FOR_A_CASE
    for runs in range(MOST_RUNS):
        if runs >= FEWEST_RUNS and time.perf_counter() > end:
            break
        for trial in trials:
            trial.run_once()
    return [trial.timing() for trial in trials]


async def _the_same_total_again(server: Server, mirror: LargeMirror) -> list[str]:
    native_id = first(mirror.sandbox["tamio"]).id
    total = "{ totals { groups { currency total { amount } } } }"
    look_up = (
        f'{{ invoice(source: "tamio", nativeId: "{native_id}") {{ number total {{ amount }} }} }}'
    )
    await server.data(look_up)
    database, versions = Database(mirror.configuration["mirror"]["url"]), select(copies.c.version)
    statement = partial(
        database.read_one_statement, lambda connection: connection.execute(versions).all()
    )
    runs = [
        (server.time_of(total), server.time_of(look_up), await milliseconds(statement()))
        for _ in range(201)
    ]
    await database.close()
    again, cached, cheap = map(statistics.median, zip(*runs, strict=True))
    return [
        "The same total again",
        f"{again:.2f} ms; a cached look-up {cached:.2f}, a cheap statement {cheap:.2f}",
        "2 look-ups and a statement",
        verdict(again <= 2 * cached + cheap),
    ]


async def _during_a_total(server: Server, mirror: LargeMirror) -> list[list[str]]:
    async def slowest_total() -> None:
        for _ in range(3):
            mirror.change()
            await server.data(
                "{ totals(groupBy: [CUSTOMER], top: {by: TOTAL, count: 10}) { groups { count } } }"
            )

    set_latency(mirror.sandbox, ROUND_TRIP)
    ids = list(mirror.sandbox["tamio"].bills)
    idle = await idle_p99s(server, ids)
    busy = await both_p99s(server, ids, slowest_total())
    return look_up_rows("during the slowest total", busy, idle)


def _rows(by_case: dict[str, list[Timing]]) -> Iterator[list[str]]:
    for name, timings in by_case.items():
        growth = timings[-1].ours / timings[0].ours
        is_met = growth <= (12 if timings[0].by_hand else 2) and all(
            hand is None or ours <= 1.5 * hand + 5 for ours, hand in timings
        )
        cells = [f"{ours:.1f}" + (f" ({hand:.1f})" if hand else "") for ours, hand in timings]
        if len(timings) > 1:
            yield [name, *cells, f"{growth:.1f}", verdict(is_met)]
        else:
            yield [name, *cells, "", verdict(is_met) if timings[0].by_hand else ""]


async def run(kinds: list[Kind], sizes: Sequence[int]) -> None:
    for kind in kinds:
        async with AsyncExitStack() as stack:
            mirrors = await large_mirrors(stack, kind, sizes)
            trials = defaultdict(list)
            for mirror in mirrors:
                server = await stack.enter_async_context(gateway(mirror.configuration | LONG_CACHE))
                for name, case in (await _cases(server, mirror)).items():
                    trials[name].append(_Trial(server, mirror, case))
            by_case = {name: _timings(own) for name, own in trials.items()}
            rows = [await _the_same_total_again(server, mirror)]
            rows += await _during_a_total(server, mirror)
        headings = [f"{kind.name}, ms (by hand)", *(f"{size:,}" for size in sizes), "Growth", ""]
        print_table(headings, _rows(by_case))
        print_table([f"{kind.name}, {sizes[-1]:,} invoices", *HEADINGS], rows)
