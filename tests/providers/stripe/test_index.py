"""When an index that follows an event log must read more than the log."""

import pytest

from gateway.providers.stripe import api
from tests.support.harness import first


@pytest.fixture
def size():
    return 20


@pytest.fixture
async def client(start, monkeypatch):
    """Its index has begun to follow the log, and is due for a refresh."""
    monkeypatch.setattr(api, "PAGE_SIZE", 8)
    client = start()
    for _ in range(2):
        await client.page()
        client.clock.skip(31)
    return client


@pytest.mark.parametrize("reason", ["an hour", "no right to the log", "a look-up"])
async def test_a_deletion_that_the_log_lacks_is_found(client, stripe, reason):
    bill = first(stripe)
    stripe.remove(bill)
    stripe.events.pop()
    if reason == "an hour":
        client.clock.skip(3600)
    elif reason == "no right to the log":
        stripe.denied.add("event")
    else:
        assert await client.invoice("stripe", bill.id, "raw") is None
    totals = await client.totals(sums="")
    issued = [one for one in stripe.bills.values() if one.state == "issued"]
    assert totals["isComplete"]
    assert sum(group["count"] for group in totals["groups"]) == len(issued)


async def test_a_renamed_customer_reaches_each_of_their_invoices(client, stripe):
    party = first(stripe).customer
    stripe.edit_customer(party.id, "Renamed")
    nodes = (await client.page(selection="customer { name }")).nodes
    renamed = {node["nativeId"] for node in nodes if node["customer"]["name"] == "Renamed"}
    assert renamed == {bill.id for bill in stripe.bills_of(party.id)}


async def test_a_quiet_log_costs_one_call_however_often_it_is_asked(client, stripe):
    stripe.calls.clear()
    for _ in range(2):
        await client.page()
    assert [call.path.removeprefix("/v1") for call in stripe.calls] == ["/events"]
