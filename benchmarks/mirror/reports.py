"""Whether reports grow with the mirror, a CSV's rate, and what reports add to a first copy."""

import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from datetime import date
from pathlib import Path
from typing import NamedTuple

from benchmarks.mirror.databases import Kind
from benchmarks.mirror.large import SYNCED, LargeMirror, large_mirror, large_mirrors
from benchmarks.mirror.setting import (
    FIVE,
    HEADINGS,
    READ_ONLY,
    Server,
    accounts,
    gateway,
    settings,
    sync,
)
from benchmarks.tools import print_table, verdict
from gateway.model.ids import global_id

FEWEST_RUNS, MOST_RUNS, SECONDS_FOR_A_CASE = 3, 21, 4
FIRST_COPIES = 2
CSV_TURNS, SECONDS_FOR_A_CSV = 3, 4

ACTIVITY = "Activity by month"
_BALANCE = "groups { month opening { amount } billed { amount } closing { amount } }"
_BY_DAYS = {
    "Balances by month": f"balances(groupBy: [MONTH]) {{ isComplete {_BALANCE} }}",
    "Balances by month, in one currency": f'balances(filter: {{currency: "EUR"}}, groupBy: [MONTH]) {{ isComplete {_BALANCE} }}',
    ACTIVITY: "activity(groupBy: [MONTH]) { isComplete groups { month netBilled { amount } received { amount } } }",
    "Taxes": "taxes { isComplete groups { rate netAmount { amount } taxAmount { amount } } }",
    "Taxes by month, net of credits": "taxes(groupBy: [MONTH], netOfCredits: true) { isComplete groups { month rate taxAmount { amount } } }",
    "Totals by month": "totals(groupBy: [MONTH]) { isComplete groups { month count total { amount } amountDue { amount } } }",
}
_AGEING = "isComplete groups { count buckets { age count amountDue { amount } } }"
_WHO_OWES_MOST = "totals(filter: {isOpen: true}, groupBy: [CUSTOMER], top: {by: AMOUNT_DUE, count: 10}) { isComplete groups { customer { name } knownAmountDue { amount } } }"
_STATEMENT = """
    balances(filter: {customerIds: ["%(id)s"]}) { isComplete groups { opening { amount } closing { amount } } }
    movements(first: 100, filter: {invoice: {customerIds: ["%(id)s"]}}) { totalCount sourceErrors { code }
        nodes { date kind amount { amount } balanceChange { amount } invoice { number } transaction { nativeId } } }"""
_IN_THE_BASELINE = (
    *(_BY_DAYS[name] for name in (ACTIVITY, "Taxes", "Totals by month")),
    _WHO_OWES_MOST,
)


class Served(NamedTuple):
    server: Server
    mirror: LargeMirror

    def time_after_a_change(self, field: str) -> float:
        self.mirror.change()
        return self.server.time_of(f"{{ {field} }}")

    async def open_count(self, day: date | None) -> int:
        query = "query($day: Date) { ageing(on: $day) { isComplete groups { count } } }"
        found = await self.server.data(query, {"day": day and str(day)})
        return sum(group["count"] for group in found["ageing"]["groups"])

    async def csv_rate(self) -> float:
        """Gives the rows a second in the first seconds of a CSV of all invoices."""
        link = (await self.server.data("{ export { url } }"))["export"]["url"]
        rows, began = -1, time.perf_counter()  # The header is no row.
        async with self.server.http.stream("GET", link, timeout=None) as response:
            assert response.status_code == 200
            async for chunk in response.aiter_bytes():
                rows += chunk.count(b'"\r\n')
                if (seconds := time.perf_counter() - began) > SECONDS_FOR_A_CSV:
                    break
        return rows / seconds


class Timing(NamedTuple):
    by_size: list[float]
    baseline: float | None
    """This is of the largest size."""

    @property
    def growth(self) -> float:
        return self.by_size[-1] / self.by_size[0]

    def cells(self) -> list[str]:
        speed_up = (
            self.baseline and f"{self.baseline:.0f} ({self.baseline / self.by_size[-1]:.1f}x)"
        )
        return [*(f"{own:.1f}" for own in self.by_size), f"{self.growth:.1f}", speed_up or ""]


def _timing(field: str, ours: Sequence[Served], baseline: Served | None) -> Timing:
    """The mirrors take turns, so a slow minute slows them all."""
    served = [*ours, baseline] if baseline and field in _IN_THE_BASELINE else ours
    for one in ours:  # The first run compiles the document and the statements.
        one.time_after_a_change(field)
    runs, end = list[list[float]](), time.perf_counter() + SECONDS_FOR_A_CASE
    while len(runs) < FEWEST_RUNS or (len(runs) < MOST_RUNS and time.perf_counter() < end):
        runs.append([one.time_after_a_change(field) for one in served])
    medians = [statistics.median(times) for times in zip(*runs, strict=True)]
    return Timing(medians[: len(ours)], medians[-1] if len(served) > len(ours) else None)


def _rows_by_days(ours: Sequence[Served], baseline: Served | None) -> Iterator[list[str]]:
    for name, field in _BY_DAYS.items():
        timing, target = _timing(field, ours, baseline), "Growth of 2"
        is_met = timing.growth <= 2
        if name == ACTIVITY and timing.baseline:
            is_met, target = is_met and timing.baseline >= 20 * timing.by_size[-1], f"{target}, 20x"
        yield [name, *timing.cells(), target, verdict(is_met) if len(ours) > 1 else ""]


async def _rows_by_open_invoices(
    ours: Sequence[Served], baseline: Served | None
) -> list[list[str]]:
    """A larger mirror has more open invoices too, so the quiet day tells the two causes apart."""
    ((first, last),) = ours[0].mirror.execute(
        "SELECT min(issue_day), max(issue_day) FROM mirror_invoices WHERE issue_day > 0"
    )
    busy_day, quiet_day = date.fromordinal((first + last) // 2), date.fromordinal(first + 1)
    cases = {
        "Ageing today": (None, f"ageing {{ {_AGEING} }}"),
        "Ageing on a past day": (busy_day, f'ageing(on: "{busy_day}") {{ {_AGEING} }}'),
        "Ageing of the ten who owe most": (
            None,
            f"ageing(groupBy: [CUSTOMER], top: 10) {{ {_AGEING} }}",
        ),
        "Who owes most": (None, _WHO_OWES_MOST),
    }
    rows, timings = [], {}
    for name, (day, field) in cases.items():
        timings[name] = timing = _timing(field, ours, baseline)
        counts = [await one.open_count(day) for one in ours]
        is_met = timing.growth <= 1.2 * counts[-1] / counts[0]
        cells = [f"{name}, {counts[-1]:,} open", *timing.cells(), "As the open invoices"]
        rows.append([*cells, verdict(is_met) if len(ours) > 1 else ""])
    quiet = _timing(f'ageing(on: "{quiet_day}") {{ {_AGEING} }}', ours, baseline)
    is_met = quiet.by_size[-1] <= timings["Ageing today"].by_size[0]
    name = f"Ageing on a quiet day, {await ours[-1].open_count(quiet_day):,} open"
    target = "Today's time at the smallest size"
    return [*rows, [name, *quiet.cells(), target, verdict(is_met)]]


async def _statement_row(ours: Sequence[Served]) -> list[str]:
    """A larger mirror has all the customers of a smaller one, each with the same invoices."""
    ((source, native_id),) = ours[0].mirror.execute(
        "SELECT source, min(customer_id) FROM mirror_customers JOIN mirror_copies ON id = copy_id "
        "WHERE source = 'alguna' GROUP BY source"
    )
    field = _STATEMENT % {"id": global_id("Customer", source, native_id)}
    found = [(await one.server.data(f"{{ {field} }}"))["movements"] for one in ours]
    (count,) = {movements["totalCount"] for movements in found}
    timing = _timing(field, ours, None)
    result = verdict(count > 0 and timing.growth <= 2) if len(ours) > 1 else ""
    return [f"One customer's statement, {count} movements", *timing.cells(), "Growth of 2", result]


async def _csv_row(kind: Kind, ours: Served, baseline: Served | None) -> list[str]:
    """The two take turns, so a slow minute slows both."""
    served = [ours, baseline] if baseline else [ours]
    turns = [[await one.csv_rate() for one in served] for _ in range(CSV_TURNS)]
    rate, *others = map(statistics.median, zip(*turns, strict=True))
    measured = f"{rate:,.0f}" + "".join(f", against {r:,.0f}: {rate / r:.1f} times" for r in others)
    result = verdict(rate >= 5 * others[0]) if others else ""
    return [kind.name, measured, "5 times the baseline's", result]


async def _first_copy(kind: Kind, baseline: Path) -> list[str]:
    seconds: dict[Path | None, list[float]] = {None: [], baseline: []}
    async with accounts(SYNCED // len(FIVE)) as sandbox:
        for checkout in [None, baseline] * FIRST_COPIES:
            configuration = settings(sandbox, kind.new("first_copy"), **READ_ONLY)
            seconds[checkout].append((await sync(configuration, checkout))[0])
    ours, theirs = min(seconds[None]), min(seconds[baseline])
    measured = f"{ours:.1f} s, against {theirs:.1f}: {ours / theirs:.2f} times"
    return [kind.name, measured, "1.25 times the baseline's", verdict(ours <= 1.25 * theirs)]


async def run(kinds: list[Kind], sizes: Sequence[int], baseline: Path | None) -> None:
    csv_rows = []
    for kind in kinds:
        async with AsyncExitStack() as stack:

            async def serve(mirror: LargeMirror, checkout: Path | None = None) -> Served:
                server = gateway(mirror.configuration, checkout)
                return Served(await stack.enter_async_context(server), mirror)

            ours, theirs = (
                [await serve(one) for one in await large_mirrors(stack, kind, sizes)],
                None,
            )
            if baseline:
                older = await stack.enter_async_context(large_mirror(kind, sizes[-1], baseline))
                theirs = await serve(older, baseline)
            rows = [*_rows_by_days(ours, theirs), *await _rows_by_open_invoices(ours, theirs)]
            rows.append(await _statement_row(ours))
            csv_rows.append(await _csv_row(kind, ours[-1], theirs))
        headings = [f"{kind.name}, ms", *(f"{size:,}" for size in sizes), "Growth", "Baseline"]
        print_table([*headings, "Target", ""], rows)
    print_table(["A CSV's rows a second", *HEADINGS], csv_rows)
    if baseline:
        rows = [await _first_copy(kind, baseline) for kind in kinds]
        print_table([f"A first copy of {SYNCED:,} invoices", *HEADINGS], rows)
