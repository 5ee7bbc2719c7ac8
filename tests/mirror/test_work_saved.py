"""What a query need not do: map a stored response, or repeat a statement."""

import asyncio
import re
import threading
from unittest.mock import Mock

import pytest
from sqlalchemy import event

from gateway.sandbox import Sandbox
from tests.support.harness import gid
from tests.support.mirror import unpaid
from tests.support.selections import every_field

NO_COST_LIMIT = {"max_cost": 10**9}
RELATIONS = f"""source {{ name }} lineItems {{ {every_field("LineItem")} }}
    billTo {{ {every_field("BillingDetails")} }} customer {{ {every_field("Customer")} }}"""


@pytest.fixture
async def sandbox():
    async with Sandbox(15) as sandbox:
        yield sandbox


def count_mappings(client, monkeypatch):
    adapters = [source.adapter for source in client.runtime.sources.values()]
    for adapter in adapters:
        monkeypatch.setattr(adapter, "invoice_from", Mock(wraps=adapter.invoice_from))
    return lambda: sum(adapter.invoice_from.call_count for adapter in adapters)


def statements_of(client):
    statements = []

    @event.listens_for(client.runtime.mirror.database.reading, "before_cursor_execute")
    def note(_connection, _cursor, statement, *_):
        if threading.current_thread().name.startswith("mirror-read"):
            statements.append(statement)

    return statements


async def test_page_maps_stored_responses_only_for_details_and_warnings(synced, start, monkeypatch):
    client, live = await synced(limits=NO_COST_LIMIT), start(limits=NO_COST_LIMIT)
    mappings = count_mappings(client, monkeypatch)

    await client.page(100, selection="number total { amount } amountDue { amount } isOverdue")
    await client.page(100, selection="lineItems { taxRate } customer { name } transactions { id }")
    assert mappings() == 0
    page = await client.page(100, selection=RELATIONS)
    assert 0 < mappings() <= 90

    query = f"query($ids: [ID!]!) {{ nodes(ids: $ids) {{ ... on Invoice {{ nativeId {RELATIONS} }} }} }}"
    ids = [gid("Invoice", *key) for key in page.keys]
    assert page.nodes == (await live.data(query, {"ids": ids}))["nodes"]


@pytest.mark.usefixtures("either_url")
async def test_repeated_query_takes_one_statement_until_a_copy_changes(sandbox, synced):
    client = await synced("tamio", "hyfin")
    statements = statements_of(client)

    async def open_counts(asker):
        page = "{ invoices(filter: {isOpen: true}) { totalCount nodes { customer { name } } } }"
        groups = (await asker.totals({"isOpen": True}))["groups"]
        return (await asker.data(page))["invoices"]["totalCount"], sum(g["count"] for g in groups)

    listed, summed = await open_counts(client)
    await open_counts(client)  # The page's invoices are now kept too.
    statements.clear()
    assert await open_counts(client) == (listed, summed)
    assert len(statements) == 2

    client.runtime.mirror.monitor.refresh = lambda: asyncio.sleep(0)
    sandbox["tamio"].pay(unpaid(sandbox["tamio"]))
    await synced("tamio", "hyfin")  # Another replica, of whose commit no poll tells.
    assert await open_counts(client) == (listed - 1, summed - 1)


async def test_count_alone_reads_no_page_and_is_not_cached_as_one(sandbox, synced):
    client = await synced("tamio")
    statements, size = statements_of(client), len(sandbox["tamio"].bills)

    assert await client.data("{ invoices { totalCount } }") == {"invoices": {"totalCount": size}}
    assert not any("mirror_responses" in statement for statement in statements)
    found = await client.data("{ invoices(first: 20) { totalCount edges { cursor } } }")
    assert len(found["invoices"]["edges"]) == size


async def test_only_the_amounts_that_are_selected_or_ranked_by_are_summed(synced):
    client = await synced("tamio")
    statements = statements_of(client)

    async def summed(arguments, selection):
        statements.clear()
        await client.data(
            f"{{ totals(filter: {{isOpen: true}}, {arguments}) {{ groups {{ {selection} }} }} }}"
        )
        return set(re.findall(r"sum\(mirror_invoices\.(\w+)\)", " ".join(statements)))

    assert await summed("groupBy: []", "amountDue { amount }") == {"amount_due"}
    ranked = await summed("top: {by: TOTAL, count: 1}", "amountPaid { amount }")
    assert ranked == {"total", "amount_paid"}
