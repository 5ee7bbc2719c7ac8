"""A complete sum counts, exactly once, every invoice that matched throughout its scan."""

import os
import random
from datetime import timedelta

import pytest

from gateway.infra.http import throttle
from gateway.sandbox import Sandbox
from tests.support import lists
from tests.support.harness import PROVIDERS
from tests.support.oracle import SUMS

FILTERS = {
    "issued": (None, lambda bill: bill.state == "issued"),
    "unpaid": ({"paymentStatus": ["UNPAID"]}, lambda b: b.state == "issued" and not b.payments),
    "overdue": ({"isOverdue": True}, lambda bill: bill.is_late),
}
TROUBLES = ("pay", "void", "add", "remove", "shorten", "cap", "unknown", "fail", "webhook")


class World:
    """One provider, where things happen between the gateway's calls."""

    def __init__(self, simulator, client, chance, matches, troubles):
        self.simulator, self.client, self.chance = simulator, client, chance
        self.matches, self.troubles = matches, troubles
        self.cap = chance.choice([2, 3]) if "cap" in troubles else None
        bills = sorted(simulator.bills)
        self.unknown = set(chance.sample(bills, 1)) if "unknown" in troubles else set()
        self.shortened = set()
        self.history = []
        self.record()

    def record(self):
        bills = self.simulator.bills.values()
        matching = [b for b in bills if self.matches(b) and b.id not in self.unknown]
        self.history.append(
            {
                "matching": {bill.serial for bill in matching},
                "owing": {bill.serial for bill in matching if not bill.payments},
                "undecided": {b.id for b in bills if b.id in self.unknown and self.matches(b)},
            }
        )

    def always(self, what):
        return set.intersection(*(moment[what] for moment in self.history))

    def ever(self, what):
        return set.union(*(moment[what] for moment in self.history))

    def happens(self, trouble):
        return trouble in self.troubles and self.chance.random() < 0.15

    async def intercept(self, request):
        await self.change_something()
        if self.happens("fail"):
            return self.simulator._error(self.chance.choice([400, 500, 503]), "Simulated failure")
        if self.cap and lists.is_list(request):
            sizes = {key: self.cap for key in ("limit", "per_page") if key in request.query}
            asked = {key: min(int(request.query[key]), size) for key, size in sizes.items()}
            request = request.clone(rel_url=request.rel_url.update_query(asked))
        # A page that always lacks its last rows, and is the last, could not be told from a whole one.
        is_short = self.happens("shorten") and request.path_qs not in self.shortened
        if is_short and self.simulator.name == "stripe" and lists.is_list(request):
            is_short = (
                b'"has_more":true}' in self.simulator.respond(request).body[-20:]
            )  # No count.
        if is_short:
            self.shortened.add(request.path_qs)
        return lists.edited(self.simulator, request, is_short and self.shorten, self.edit_record)

    async def change_something(self):
        simulator, chance = self.simulator, self.chance
        for trouble in ("pay", "void", "add", "remove", "webhook"):
            bills = list(simulator.bills.values())
            bill = chance.choice(bills)
            if not self.happens(trouble):
                continue
            if trouble == "pay" and bill.state == "issued" and not bill.payments:
                simulator.pay(bill)
            elif trouble == "void" and simulator.name != "easytools":
                bill.state = "void"
                simulator.touch(bill)
            elif trouble == "add" and max(b.serial for b in bills) < 80:
                at = bill.created_at + timedelta(minutes=chance.choice([0, 1, 10**6]))
                dates = {"created_at": at, "issued_at": bill.issued_at and at}
                simulator.touch(lists.set_bit(simulator.add(bill, **dates)))
            elif trouble == "remove" and len(bills) > 1:
                simulator.remove(bill)
            self.record()
            if trouble == "webhook":
                await self.client.deliver(simulator.name, simulator.webhook(bill))

    def shorten(self, rows):
        del rows[self.chance.randrange(len(rows) or 1) :]

    def edit_record(self, record):
        if lists.id_of(record) in self.unknown:
            lists.give_unknown_status(record)


@pytest.fixture(params=range(int(os.environ.get("SEEDS", 6))))
def chance(request, name):
    return random.Random(f"{name} {request.param}")


@pytest.fixture
async def sandbox(chance, name, monkeypatch):
    monkeypatch.setattr(throttle, "FAILURES_TO_OPEN", 10**9)
    async with Sandbox(chance.choice([3, 12, 30]), chance.randrange(10**6), [name]) as sandbox:
        lists.set_page_size(sandbox, monkeypatch, chance.choice([4, 5, 10]))
        lists.price_in_bits(sandbox[name])
        yield sandbox


@pytest.mark.parametrize("name", PROVIDERS)
async def test_a_sum_is_the_ledgers_or_is_incomplete(start, sandbox, chance, name):
    simulator = sandbox[name]
    for round_number in range(4):
        client = start(name, cache={"ttl_seconds": chance.choice([0, 30])})
        kinds = sorted(FILTERS.keys() - ({"overdue"} if name == "easytools" else set()))
        where, matches = FILTERS[chance.choice(kinds)]
        troubles = chance.sample(TROUBLES, chance.randint(1, 5)) if round_number else []
        world = World(simulator, client, chance, matches, troubles)
        simulator.intercept = world.intercept
        with_due = chance.random() < 0.5
        totals = await client.totals(where, sums=SUMS if with_due else "total { minorUnits }")

        case = (round_number, troubles, where, totals["sourceErrors"])
        assert totals["isComplete"] == (not totals["sourceErrors"])
        assert totals["isComplete"] or troubles, case
        (group,) = totals["groups"] or [None]
        counted = lists.serials_in(group["total"]) if group else set()
        assert len(counted) == (group["count"] if group else 0), case
        assert counted <= world.ever("matching"), case
        if totals["isComplete"]:
            assert not world.always("undecided"), case
            assert world.always("matching") <= counted, case
            if group and with_due:
                owing = lists.serials_in(group["amountDue"])
                assert world.always("owing") <= owing <= world.ever("owing"), case
