"""More changes at once than are evicted one by one."""

import asyncio

import pytest

from gateway.invoices import subscriptions
from gateway.mirror import change_publisher
from tests.support.harness import codes, exact, until
from tests.support.mirror import subscribed

pytestmark = pytest.mark.parametrize("name", ["hyfin"])


@pytest.fixture
async def client(syncing, monkeypatch):
    monkeypatch.setattr(change_publisher, "MAX_CHANGES", 2)
    return await syncing(listens=True)


def void_five(simulator):
    bills = [bill for bill in simulator.bills.values() if bill.state == "issued"][:5]
    for bill in bills:
        bill.state = "void"
        simulator.touch(bill)
    return {bill.id for bill in bills}


async def test_a_subscriber_gets_each_change_of_a_large_commit(client, simulator):
    async with subscribed(client, "nativeId status") as next_change:
        voided = void_five(simulator)
        heard = [await next_change() for _ in voided]
    assert {(one["nativeId"], one["status"]) for one in heard} == {(id_, "VOID") for id_ in voided}


async def test_a_subscriber_with_too_many_unread_changes_gets_limit_exceeded(
    client, simulator, monkeypatch
):
    monkeypatch.setattr(subscriptions, "MAX_UNREAD", 1)
    body = {"query": "subscription { invoiceChanged { nativeId } }"}
    headers = {"accept": "text/event-stream"}
    async with client.http.stream("POST", "/graphql", json=body, headers=headers) as response:
        await until(lambda: client.runtime.subscriptions.subscriber_count)
        void_five(simulator)
        stream = (await asyncio.wait_for(response.aread(), 15)).decode()
    *_, last = (line for line in stream.splitlines() if line.startswith("data: {"))
    assert codes(exact(last.removeprefix("data: "))) == ["LIMIT_EXCEEDED"]
