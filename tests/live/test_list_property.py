"""Paging and totals against a plain sorted list, on random data with a world that moves."""

import os
import random
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from gateway.infra.http import throttle
from gateway.providers.aitronos import adapter as aitronos
from gateway.providers.alguna import adapter as alguna
from gateway.providers.tamio import adapter as tamio
from gateway.sandbox import Sandbox
from tests.support import oracle
from tests.support.harness import PROVIDERS, gid

NOON = datetime.now(UTC).replace(hour=12, minute=0, second=0, microsecond=0)


@pytest.fixture(params=range(int(os.environ.get("SEEDS", 20))))
def chance(request):
    return random.Random(request.param)


@pytest.fixture
async def sandbox(chance, monkeypatch):
    """Small pages and few distinct times, so that seams and ties are everywhere."""
    for adapter in (aitronos, alguna, tamio):
        monkeypatch.setattr(adapter, "PAGE_SIZE", chance.choice([3, 7, 20]))
    monkeypatch.setattr(throttle, "FAILURES_TO_OPEN", 10**9)
    async with Sandbox(chance.choice([4, 15, 35]), seed=chance.randrange(10**6)) as sandbox:
        sandbox["easytools"].page_size = chance.choice([2, 5, 25])
        sandbox["hyfin"].page_size = chance.choice([12, 1000])
        sandbox["tamio"].row_keys = chance.choice([None, None, ("id",)])
        days = chance.choice([1, 4, 200])
        sandbox.times = [
            NOON - timedelta(days=chance.randrange(days), hours=chance.randrange(2))
            for _ in range(days)
        ]
        for simulator in sandbox.values():
            for bill in simulator.bills.values():
                bill.created_at = chance.choice(sandbox.times)
                bill.issued_at = bill.issued_at and bill.created_at
        yield sandbox


def random_filter(chance, sandbox):
    def some(*values):
        return chance.sample(values, chance.randint(1, len(values)))

    customers = sorted(
        {
            gid("Customer", name, bill.customer.id)
            for (name, _), bill in oracle.matching(sandbox).items()
        }
    )
    conditions = {
        "sources": some(*PROVIDERS),
        "direction": chance.choice(["RECEIVABLE", "RECEIVABLE", "PAYABLE"]),
        "kind": chance.choice(["INVOICE", "INVOICE", "CORRECTION"]),
        "status": some("ISSUED", "DRAFT", "PENDING", "VOID", "FAILED"),
        "paymentStatus": some("PAID", "UNPAID", "PARTIALLY_PAID", "UNKNOWN"),
        "isOverdue": chance.random() < 0.5,
        "currency": chance.choice(["EUR", "USD", "PLN"]),
        "issuedFrom": chance.choice(sandbox.times).date().isoformat(),
        "issuedTo": chance.choice(sandbox.times).date().isoformat(),
        "numberContains": chance.choice(["1", "fv/", "00", "-"]),
        "customerIds": some(*customers),
    }
    ends = ("issuedFrom", "issuedTo")
    conditions |= zip(ends, sorted(map(conditions.get, ends)), strict=True)
    return dict(chance.sample(sorted(conditions.items()), chance.choice([0, 0, 1, 1, 2, 3])))


def stir(chance, sandbox, added, removed):
    for _ in range(chance.choice([0, 1, 4])):
        name = chance.choice(PROVIDERS)
        bills = list(sandbox[name].bills.values())
        bill = chance.choice(bills)
        if chance.random() < 0.5 and len(bills) > 1:
            sandbox[name].remove(bill)
            removed[name, bill.id] = bill
        else:
            at = chance.choice([*sandbox.times, NOON + timedelta(hours=1)])
            new = sandbox[name].add(bill, created_at=at, issued_at=bill.issued_at and at)
            added.add((name, new.id))


async def test_paging_gives_each_invoice_once_and_in_order(start, sandbox, chance):
    client = start(cache={"ttl_seconds": chance.choice([0, 30]), "stale_seconds": 0})
    where, has_failures = random_filter(chance, sandbox), chance.random() < 0.4
    seen, added, removed, cursor = [], set(), {}, None
    for _ in range(600):
        if has_failures and chance.random() < 0.3:
            sandbox[chance.choice(PROVIDERS)].fail(503)
        page = await client.page(chance.choice([1, 2, 5, 13, 40]), cursor, where)
        assert len(page.end or "") < 2048
        assert has_failures or not page.errors
        # Sometimes go on from an edge in the middle, as if the rest had not been shown.
        keep = chance.randint(1, len(page.keys)) if page.keys and chance.random() < 0.3 else None
        seen += page.keys[:keep]
        cursor = page.edges[keep - 1]["cursor"] if keep else page.end
        if not page.has_next and not keep:
            break
        for simulator in sandbox.values():
            simulator.faults.clear()
        stir(chance, sandbox, added, removed)
        client.clock.skip(chance.choice([0, 0, 16, 31]))
    else:
        pytest.fail("paging does not end")

    present = oracle.matching(sandbox, where)
    ever = present | {
        key: bill for key, bill in removed.items() if oracle.matches(key[0], bill, where)
    }
    assert [key for key, times in Counter(seen).items() if times > 1] == []
    assert present.keys() - added <= set(seen) <= ever.keys()
    # A source that was down comes late, and so may an invoice that was added meanwhile.
    for name in PROVIDERS if has_failures else [None]:
        assert oracle.is_newest_first(
            ever[key] for key in seen if name in (None, key[0]) and key not in added
        )


async def test_totals_are_the_plain_sums(start, sandbox, chance):
    client = start(cache={"ttl_seconds": chance.choice([0, 30])})
    for _ in range(3):
        where = random_filter(chance, sandbox)
        by = chance.sample(["SOURCE", "MONTH", "PAYMENT_STATUS", "AGE"], chance.randint(0, 4))
        if chance.random() < 0.3:
            sandbox[chance.choice(PROVIDERS)].fail(503, chance=0.8)
        totals = await client.totals(where, by, oracle.SUMS)
        assert totals["isComplete"] == (not totals["sourceErrors"])
        if totals["isComplete"]:
            assert oracle.as_totals(totals["groups"]) == oracle.totals(sandbox, where, by)
        else:
            assert all(sandbox[error["source"]].faults for error in totals["sourceErrors"])
