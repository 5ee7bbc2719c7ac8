"""Every order, filter and report, against plain Python over the ledger, while the ledger changes."""

import os
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count
from random import Random

import pytest

from gateway.sandbox.ledger import Transfer
from tests.support import oracle, reports, screens
from tests.support.harness import AUTH, STAFF_KEY, call_count, first, forget_calls, gid, token

FIELDS = ("ISSUE_DATE", "DUE_DATE", "TOTAL", "AMOUNT_DUE", "NUMBER", "CUSTOMER_NAME")


@pytest.fixture
def size():
    return 16


def change_something(sandbox, dice):
    for simulator in sandbox.values():
        amended = {bill.corrects for bill in simulator.bills.values()}
        issued = [b for b in simulator.bills.values() if b.state == "issued" and not b.corrects]
        paid, gone, moved = dice.sample([b for b in issued[1:] if b.id not in amended], 3)
        if not paid.payments:
            simulator.pay(paid)
        elif simulator.profile.has_refunds and not paid.refunds:
            paid.refunds.append(
                Transfer(f"refund-{paid.serial}", 1, paid.payments[0].at + timedelta(days=40))
            )
            simulator.touch(paid)
        simulator.remove(gone)
        moved.customer = dice.choice(issued).customer
        simulator.touch(moved)
        simulator.add(moved, lines=[replace(line, quantity=7) for line in moved.lines])


def some_filter(sandbox, dice, turn):
    """Each condition has its turn, alone or with another."""
    name, bill = dice.choice(sorted(oracle.matching(sandbox).items(), key=lambda item: item[0]))
    own, today = oracle.facts(name[0], bill), datetime.now(UTC).date()
    day = lambda: str(today - timedelta(days=dice.randrange(-30, 240)))  # noqa: E731
    word = dice.choice(oracle.searched_text(name[0], bill).split())
    choices = {
        "currency": bill.currency,
        "paymentStatus": dice.sample(["PAID", "UNPAID", "PARTIALLY_PAID"], 2),
        "isOpen": dice.random() < 0.5,
        "isOverdue": dice.random() < 0.5,
        "issuedFrom": day(),
        "dueFrom": day(),
        "dueTo": day(),
        "totalMin": str(own["total"]),
        "totalMax": str(own["total"]),
        "search": f"{word[1:9].upper()} {word[:2]}",
        "customerEmail": bill.customer.email.title(),
        "customerIds": [own["customerIds"]],
        "sources": dice.sample(sorted(sandbox), 3),
    }
    ends = ("dueFrom", "dueTo")
    choices |= zip(ends, sorted(map(choices.get, ends)), strict=True)
    conditions = list(choices.items())
    return dict([conditions[turn % len(conditions)], *dice.sample(conditions, dice.randint(0, 1))])


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 1))))
async def test_sorted_lists_and_reports_agree_with_the_ledger(sandbox, synced, seed, request):
    dice, client = Random(request.node.name), await synced(auth=AUTH)
    owners = {name: first(simulator).customer.id for name, simulator in sandbox.items()}
    callers = {STAFF_KEY: None, token(invoice_customers=owners): owners}
    turns = count(seed)
    phones = {caller: screens.Phone(caller) for caller in callers}

    for _ in range(2):
        for phone in phones.values():
            await phone.step(client, dice.randint(1, 30))
        change_something(sandbox, dice)
        await client.sync(is_full=True)
        forget_calls(sandbox)
        for field in (*FIELDS, dice.choice(FIELDS)):  # Fourteen turns, for thirteen conditions.
            caller = dice.choices(list(callers), [3, 1])[0]
            where = some_filter(sandbox, dice, next(turns))
            await check_list(client, sandbox, caller, callers[caller], where, field, dice)
            await check_reports(client, sandbox, caller, callers[caller], where, dice)
        assert call_count(sandbox) == 0

    for caller, phone in phones.items():
        await phone.catch_up(client)
        seen = oracle.seen_by(callers[caller], oracle.matching(sandbox))
        assert phone.invoices.keys() == {gid("Invoice", *key) for key in seen}


async def check_list(client, sandbox, caller, owners, where, field, dice):
    order = {"field": field, "direction": dice.choice(["ASC", "DESC"])}
    bills = oracle.seen_by(owners, oracle.matching(sandbox, where))
    asked, size = {"where": where, "order": order, "token": caller}, dice.randint(15, 45)

    keys = await screens.forward(client, size, **asked)

    assert sorted(keys) == sorted(bills), where
    values = [reports.sort_value(key[0], bills[key], field) for key in keys]
    assert values == reports.in_order(values, order["direction"]), order
    assert await screens.backward(client, size + 1, **asked) == keys


async def check_reports(client, sandbox, caller, owners, where, dice):
    bills = oracle.seen_by(owners, oracle.matching(sandbox, reports.COUNTED | where))
    periods = dice.sample(["MONTH", "QUARTER", "YEAR"], dice.randint(0, 2))

    by = periods + dice.sample(["CUSTOMER"], dice.randint(0, 1))
    totals = await screens.totals(client, where, by, token=caller)
    assert reports.as_totals(totals["groups"]) == reports.totals(bills, by), (where, by)

    today, by = datetime.now(UTC).date(), periods + dice.sample(["SOURCE"], dice.randint(0, 1))
    days = [str(today - timedelta(days=n)) for n in (dice.randint(100, 300), dice.randint(-50, 90))]
    activity = await screens.activity(client, where, by, *days, token=caller)
    expected, undecided = reports.activity(bills, sandbox, by, *days)
    assert reports.as_activity(activity["groups"]) == expected, (where, by)
    assert {(e["source"], e["code"]) for e in activity["sourceErrors"]} == {
        (s, "UNDECIDED") for s in undecided
    }

    taxes = await screens.taxes(client, where, token=caller)
    assert reports.as_taxes(taxes["groups"]) == reports.taxes(bills), where
    assert totals["isComplete"]
    assert taxes["isComplete"]
