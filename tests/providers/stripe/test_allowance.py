"""The mirror's default share of Stripe's read allocation."""

from datetime import UTC, datetime, timedelta

import pytest

from gateway.sandbox.ledger import Transfer
from tests.support.harness import Client, first


@pytest.fixture
def size():
    return 3


@pytest.fixture
def paid(stripe):
    """Empties the account, and gives a function that adds invoices paid so many days ago."""
    like = first(stripe, lambda bill: bill.state == "issued")
    stripe.bills.clear()

    def paid(count, days_ago):
        at = datetime.now(UTC).replace(microsecond=0) - timedelta(days=days_ago)
        for _ in range(count):
            bill = stripe.add(like, issued_at=at)
            bill.payments.append(Transfer(f"inpay_{bill.serial}", bill.total, at))

    return paid


def allowances(client):
    return [syncer.pacer.calls_per_day for syncer in client.runtime.mirror.syncers.values()]


async def test_the_allowance_follows_the_payments_of_the_last_30_days(start, mirror, paid):
    paid(60, days_ago=20)
    paid(10, days_ago=40)
    client = start(mirror=mirror, each={"sync_calls_per_day": None})

    await client.sync()
    assert allowances(client) == [500]  # Half of 60 times 500, over 30 days.

    client.clock.skip(15 * 86_400)
    await client.sync()
    assert allowances(client) == [161]  # Half of 10,000, over 31 days.


async def test_rounds_are_spaced_by_the_allowance_that_has_grown(start, stripe, mirror, paid):
    paid(60, days_ago=1)
    client = start(mirror=mirror, each={"sync_calls_per_day": None})
    await client.sync()
    stripe.calls.clear()

    await client.sync()

    assert len(stripe.calls) == 1
    spacing = client.runtime.mirror.monitor.status("stripe").round_seconds
    assert spacing == pytest.approx(86_400 / 375)  # Rounds have three quarters of 500 calls.


async def test_sources_on_one_key_divide_one_share_unless_they_set_their_own(stripe, mirror):
    default = stripe.settings() | {"sync_calls_per_day": None}
    sources = {
        "one": default | {"account_id": "acct_1"},
        "two": default | {"account_id": "acct_2"},
        "own": default | {"account_id": "acct_3", "sync_calls_per_day": 7},
        "other": default | {"api_key": "another-made-up-key"},
    }
    client = Client({"sources": sources, "mirror": mirror})
    found = dict(zip(client.runtime.sources, allowances(client), strict=True))
    await client.close()

    assert found == {"one": 53, "two": 53, "own": 7, "other": 161}
