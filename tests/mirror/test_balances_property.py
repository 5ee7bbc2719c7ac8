"""After random histories, the books balance on every day, as the simulators' own books have it.

SEEDS=20 runs more than the seed that is kept.
"""

import os
import random
from collections import Counter, defaultdict
from datetime import timedelta
from itertools import pairwise

import pytest

from gateway.mirror.queries import sums
from gateway.mirror.repositories import balances as balance_repository
from tests.support import balances as ask
from tests.support import oracle, screens
from tests.support.harness import gid
from tests.support.histories import FIRST_DAY, LAST_DAY, every_day, play_histories
from tests.support.reports import units
from tests.support.tables import stored_and_rebuilt_daily_sums

pytestmark = pytest.mark.usefixtures("either_url")


@pytest.fixture
def size():
    return 8


@pytest.fixture(params=range(int(os.environ.get("SEEDS", 1))))
def rng(request):
    return random.Random(request.node.name)


def play(sandbox, rng, count, **options):
    return {name: play_histories(one, rng, count, **options) for name, one in sandbox.items()}


def age_on(day, name, bill):
    days = (day - bill.due_at.date()).days if oracle.facts(name, bill)["dueDay"] else 0
    return ask.AGES[0 if days <= 0 else min((days + 29) // 30, 4)]


def nonzero(pairs):
    found = Counter()
    for key, amount in pairs:
        found[key] += amount
    return {key: amount for key, amount in found.items() if amount}


def due_on(day, histories):
    """By source and currency."""
    return nonzero(
        ((name, one.bill.currency), one.due_on(day))
        for name in histories
        for one in histories[name]
    )


def amounts(report, name):
    return nonzero(
        ((source, code), due) for source, code, due in report.of("source", "currency", name)
    )


def without(sources, by_key):
    return {key: value for key, value in by_key.items() if key[0] not in sources}


@pytest.mark.parametrize(("only_dated", "count"), [(True, 12), (False, 4)], ids=["dated", "any"])
async def test_each_day_closes_as_the_simulators_books_do_or_is_undecided(
    sandbox, synced, rng, only_dated, count
):
    histories = play(sandbox, rng, count, only_dated=only_dated)
    undated = {name for name, own in histories.items() if not all(one.is_dated for one in own)}
    client = await synced()

    for day in every_day():
        due, due_before = due_on(day, histories), due_on(day - timedelta(1), histories)
        balances = await ask.balances(client, day, day, by=["SOURCE"])
        skipped = balances.undecided_sources
        assert skipped <= undated, (day, balances.messages)
        assert without(skipped, amounts(balances, "opening")) == without(skipped, due_before), day
        assert without(skipped, amounts(balances, "closing")) == without(skipped, due), day

        ageing = await ask.ageing(client, day, by=["SOURCE"])
        skipped = ageing.undecided_sources
        assert skipped <= undated, (day, ageing.messages)
        found = {
            (group["source"], group["currency"], age): amount
            for group in ageing.groups
            for age, amount in ask.due_by_age(group).items()
        }
        expected = nonzero(
            ((name, one.bill.currency, age_on(day, name, one.bill)), one.due_on(day))
            for name in histories
            for one in histories[name]
        )
        assert without(skipped, found) == without(skipped, expected), day


async def test_months_follow_on_from_each_other_and_end_as_ageing_and_totals_do(
    sandbox, synced, rng
):
    histories, client = play(sandbox, rng, 12), await synced()

    for by in (["SOURCE"], ["SOURCE", "CUSTOMER"]):
        by_debtor = defaultdict(list)
        for group in (await ask.balances(client, by=[*by, "MONTH"])).groups:
            customer = group["customer"] and group["customer"]["id"]
            by_debtor[group["source"], group["currency"], customer].append(group)
        for months in by_debtor.values():
            assert months[0]["opening"] == 0
            for earlier, later in pairwise(months):
                assert earlier["month"] < later["month"]
                assert earlier["closing"] == later["opening"]

        ageing = await ask.ageing(client, by=by)
        totals = (await screens.totals(client, by=by))["groups"]
        expected = nonzero(
            (
                (
                    name,
                    one.bill.currency,
                    gid("Customer", name, one.bill.customer.id) if by[1:] else None,
                ),
                one.due_on(LAST_DAY),
            )
            for name in histories
            for one in histories[name]
        )
        closing = nonzero((key, months[-1]["closing"]) for key, months in by_debtor.items())
        aged = nonzero(
            ((source, currency, customer and customer["id"]), due)
            for source, currency, customer, due in ageing.of(
                "source", "currency", "customer", "amountDue"
            )
        )
        unknown = ageing.undecided_sources
        assert unknown <= {"easytools"}  # It does not say what a correction leaves to be paid.
        assert without(unknown, closing) == without(unknown, aged) == without(unknown, expected)
        assert nonzero((key[1], due) for key, due in aged.items()) == nonzero(
            (group["currency"], units(group["knownAmountDue"])) for group in totals
        )


async def every_report(client, rng):
    """Gives reports that need not read the invoices, with and without borders and filters."""
    found = []
    for where in (None, {"currency": "USD"}, {"currency": "EUR", "direction": "RECEIVABLE"}):
        start = FIRST_DAY + timedelta(rng.randint(20, 80))
        for days in ((None, None), (str(start), str(start + timedelta(rng.randint(0, 60))))):
            by = rng.sample(["SOURCE", "MONTH", "QUARTER", "YEAR"], rng.randint(0, 2))
            found += [
                await ask.balances(client, *days, by, where),
                await ask.taxes(client, *days, [*by, "COUNTRY"], where, net=True),
                await screens.activity(client, where, by, *days),
                await screens.totals(client, where, by),
                await ask.ageing(client, days[0], ["CUSTOMER"], where, rng.choice([None, 2])),
            ]
    return found


async def test_daily_sums_equal_the_rows_after_invoices_change_and_go(
    sandbox, synced, reader, url, rng, monkeypatch
):
    histories, client = play(sandbox, rng, 10), await synced()
    for name, own in histories.items():
        simulator = sandbox[name]
        gone, moved, *others = (one.bill for one in rng.sample(own, 5))
        simulator.remove(gone)
        moved.issued_at -= timedelta(days=9)
        simulator.touch(moved)
        for bill in others:
            if bill.state == "issued" and simulator.amount_asked(bill):
                simulator.pay(bill)
    await client.sync(is_full=True)

    stored, rebuilt = stored_and_rebuilt_daily_sums(url)
    assert len(stored) > 100
    assert stored == rebuilt
    seed = rng.random()
    by_days = await every_report(client, random.Random(seed))
    for module in (sums, balance_repository):
        monkeypatch.setattr(module, "is_unfiltered", lambda *_: False)
    assert by_days == await every_report(reader(), random.Random(seed))
