"""Whether reports grow with the mirror, and what the rows that they read add to a first copy."""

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

FEWEST_RUNS, MOST_RUNS, SECONDS_FOR_A_CASE = 3, 21, 4
FIRST_COPIES = 2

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
        headings = [f"{kind.name}, ms", *(f"{size:,}" for size in sizes), "Growth", "Baseline"]
        print_table([*headings, "Target", ""], rows)
    if baseline:
        rows = [await _first_copy(kind, baseline) for kind in kinds]
        print_table([f"A first copy of {SYNCED:,} invoices", *HEADINGS], rows)
