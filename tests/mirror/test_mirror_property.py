"""Mirror, live engine and ledger agree, whatever has changed, failed or been restarted.

SEEDS=200 runs more than the few seeds that are kept.
"""

import asyncio
import os
import random
from datetime import timedelta
from decimal import Decimal

import pytest

from gateway.infra.http import throttle
from gateway.mirror.sync import syncer
from gateway.sandbox import Sandbox
from gateway.sandbox.ledger import Line
from tests.support import oracle
from tests.support.harness import AUTH, STAFF_KEY, call_count, forget_calls, gid, token
from tests.support.lists import set_page_size
from tests.support.mirror import EVERY_DIMENSION, NO_ALLOWANCE, add_bill

STEPS = 25
FOUND_BY_A_ROUND = ["add", "pay"]
FOUND_BY_A_PASS = [*FOUND_BY_A_ROUND, "pay", "remove", "reprice", "reassign", "restate"]


@pytest.fixture(params=range(int(os.environ.get("SEEDS", 1))))
def chance(request):
    return random.Random(request.node.name)


@pytest.fixture
async def sandbox(chance, monkeypatch):
    monkeypatch.setattr(throttle, "SECONDS_BETWEEN_PROBES", 0)
    monkeypatch.setattr(syncer, "IDLE_SECONDS", 0.5)
    async with Sandbox(chance.choice([3, 8, 16]), seed=chance.randrange(10**6)) as sandbox:
        set_page_size(sandbox, monkeypatch, chance.choice([4, 7, 25]))
        sandbox["hyfin"].page_size = chance.choice([12, 1000])
        sandbox["tamio"].row_keys = chance.choice([None, None, ("id",)])
        yield sandbox


def change(chance, simulator, actions):
    """Gives the bill. The first is left alone: new ones are made like it."""
    model, *others = simulator.bills.values()
    corrected = {bill.corrects for bill in others}
    plain = [bill for bill in others if not bill.corrects and bill.id not in corrected]
    action = chance.choice(actions)
    if action == "add" or not plain:
        return add_bill(simulator, chance.choice([0, 0, 40, 400]))
    bill = chance.choice(plain)
    if action == "remove":
        simulator.remove(bill)
    elif action == "pay" and bill.state == "issued" and not bill.is_paid:
        simulator.pay(bill)
    elif action == "reassign":
        bill.customer = chance.choice([model, *others]).customer
    elif action == "reprice" and not bill.payments:
        bill.lines = [Line("Thing", 1, chance.choice([1, 999, 2**31, 2**63]), Decimal(0))]
    elif action == "restate" and not bill.payments:
        bill.state = chance.choice(["issued", *simulator.profile.unissued_states])
        is_dated = bill.state not in simulator.profile.undated_states
        bill.issued_at = bill.created_at if is_dated else None
        bill.due_at = bill.issued_at and bill.issued_at + timedelta(days=14)
    return simulator.touch(bill)


def change_between_calls(chance, simulator, actions):
    async def intercept(_request):
        if chance.random() < 0.1:
            change(chance, simulator, actions)

    simulator.intercept = intercept


def random_filter(chance, sandbox):
    def some(*values):
        return chance.sample(values, chance.randint(1, len(values)))

    bills = oracle.matching(sandbox)
    days = sorted(str(bill.created_at.date()) for bill in bills.values())
    customers = {gid("Customer", name, bill.customer.id) for (name, _), bill in bills.items()}
    conditions = {
        "sources": some(*sandbox),
        "direction": chance.choice(["RECEIVABLE", "PAYABLE"]),
        "kind": chance.choice(["INVOICE", "CORRECTION"]),
        "status": some("ISSUED", "DRAFT", "PENDING", "VOID", "FAILED"),
        "paymentStatus": some("PAID", "UNPAID", "PARTIALLY_PAID", "UNKNOWN"),
        "isOverdue": chance.random() < 0.5,
        "currency": chance.choice(["EUR", "USD", "PLN"]),
        "issuedFrom": chance.choice(days),
        "issuedTo": chance.choice(days),
        "numberContains": chance.choice(["1", "fv/", "00", "-"]),
        "customerIds": some(*sorted(customers)),
    }
    ends = ("issuedFrom", "issuedTo")
    conditions |= zip(ends, sorted(map(conditions.get, ends)), strict=True)
    return dict(chance.sample(sorted(conditions.items()), chance.randint(1, 3)))


async def answers(client, where, credential):
    selection = "status paymentStatus total { amount } amountDue { amount } customer { id }"
    pages = await client.all_pages(30, where=where, selection=selection, token=credential)
    assert not any(page.errors for page in pages)
    rows = [pair for page in pages for pair in zip(page.keys, page.nodes, strict=True)]
    assert len(dict(rows)) == len(rows)
    totals = await client.totals(where, EVERY_DIMENSION, oracle.SUMS, token=credential)
    return dict(rows), oracle.as_totals(totals["groups"]), totals["isComplete"]


@pytest.mark.parametrize("actions", [FOUND_BY_A_ROUND, FOUND_BY_A_PASS], ids=["round", "pass"])
async def test_mirror_live_engine_and_ledger_agree(chance, sandbox, start, either_url, actions):
    async def started(syncs):
        mirror = {"url": either_url, "sync": syncs, "interval_seconds": 0.05 if syncs else 60}
        client = start(mirror=mirror, each=NO_ALLOWANCE, auth=AUTH)
        await client.gateway.start()
        return client

    client = await started(syncs=True)
    for _ in range(STEPS):
        name, simulator = chance.choice(list(sandbox.items()))
        bill = change(chance, simulator, actions)
        match chance.choice(["webhook", "look up", "fail", "mend", "stir", "restart", "wait"]):
            case "webhook":
                await client.deliver(name, simulator.webhook(bill))
            case "look up":
                await client.try_invoice(name, bill.id, "paymentStatus", token=STAFF_KEY)
            case "fail":
                path = chance.choice(["", "/invoices/", bill.id, "/payments", "/transactions"])
                kind = chance.choice([503, 400, 401, 404, "reset", "cut"])
                simulator.fail(kind, chance=chance.choice([0.3, 1]), path=path)
            case "mend":
                simulator.faults.clear()
            case "stir":
                change_between_calls(chance, simulator, actions)
            case "restart":
                await client.close()
                client = await started(syncs=True)
        await asyncio.sleep(chance.choice([0, 0.01, 0.1]))
    await client.close()
    for simulator in sandbox.values():
        simulator.faults.clear()
        simulator.intercept = None

    client, live = await started(syncs=False), start(auth=AUTH)
    client.clock.skip(3601)  # Every failure is due to be tried again.
    await client.sync(is_full=actions is FOUND_BY_A_PASS)

    own = {
        name: [bill.customer.id for bill in list(one.bills.values())[:2]]
        for name, one in sandbox.items()
    }
    customer = token(invoice_customers=own)
    for where in (None, random_filter(chance, sandbox), random_filter(chance, sandbox)):
        forget_calls(sandbox)
        for_staff, for_customer = [await answers(client, where, c) for c in (STAFF_KEY, customer)]
        assert call_count(sandbox) == 0
        assert for_staff == await answers(live, where, STAFF_KEY)
        assert for_customer == await answers(live, where, customer)
        assert for_staff[0].keys() == oracle.matching(sandbox, where).keys()
        assert for_staff[1] == oracle.totals(sandbox, where, EVERY_DIMENSION)
        seen = {(name, id_): sandbox[name].bills[id_] for name, id_ in for_customer[0]}
        assert all(bill.customer.id in own[name] for (name, _), bill in seen.items())
        assert seen.keys() >= {
            (name, id_)
            for (name, id_), bill in oracle.matching(sandbox, where).items()
            if bill.customer.id in own[name] and bill.state == "issued"
        }
