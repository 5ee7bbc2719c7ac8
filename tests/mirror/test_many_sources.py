"""Many sources in one process: they share a few workers, one poll and one lease statement."""

import sqlite3
import threading
from collections import Counter

import pytest
from sqlalchemy import event

from gateway.mirror.queries import keyset
from gateway.mirror.sync import leases, scheduler
from gateway.sandbox import Sandbox
from tests.support.databases import execute
from tests.support.harness import AUTH, STAFF_KEY, Client, first, hold, token, until
from tests.support.mirror import NO_ALLOWANCE, add_bill, eventually, listed

both = pytest.mark.usefixtures("either_url")


@pytest.fixture
async def sandbox():
    async with Sandbox(3, only=["hyfin", "tamio"]) as sandbox:
        yield sandbox


@pytest.fixture
async def many(sandbox, url):
    """Makes a gateway with so many sources of each provider, which all read the same account."""
    clients = []

    def many(*, each=None, mirror=None, auth=None, **counts):
        sources = {
            f"{name}{number:04}": sandbox[name].settings()
            | {"rate_limit": "none", "timeout_seconds": 60, **NO_ALLOWANCE, **(each or {})}
            for name, count in counts.items()
            for number in range(count)
        }
        settings = {"sources": sources, "mirror": {"url": url, **(mirror or {})}}
        clients.append(Client(settings | ({"auth": auth} if auth else {})))
        return clients[-1]

    yield many
    for client in clients:
        await client.close()


async def until_copied(client, prefix=""):
    names = [name for name in client.runtime.sources if name.startswith(prefix)]
    await until(lambda: all(client.runtime.mirror.status(name).synced_at for name in names), 30)


async def polls_pass(client, polls):
    for _ in range(polls):
        await client.runtime.mirror.monitor.polled()


@pytest.mark.parametrize("is_serving", [True, False])
async def test_no_more_sources_sync_at_once_than_there_are_workers(
    many, sandbox, monkeypatch, is_serving
):
    monkeypatch.setattr(scheduler, "MAX_WAIT_SECONDS", 60)
    hyfin, client = sandbox["hyfin"], many(hyfin=12, mirror={"sync": is_serving})
    hyfin.latency = 0.1

    await (client.gateway.start() if is_serving else client.sync())
    await until_copied(client)

    assert 1 < hyfin.most_in_flight <= scheduler.WORKERS


@pytest.mark.parametrize("trouble", ["hangs", "fails", "is rate limited"])
async def test_sources_in_trouble_keep_no_other_from_its_rounds(many, sandbox, trouble):
    hyfin, tamio, count = sandbox["hyfin"], sandbox["tamio"], 2 * scheduler.WORKERS
    if trouble == "hangs":
        hold(hyfin)
    elif trouble == "fails":
        hyfin.fail(401)
    else:
        hyfin.rate_limit = (1, 60)
    client = many(hyfin=count, tamio=1, mirror={"interval_seconds": 0.2})
    await client.gateway.start()
    await until_copied(client, "tamio")

    bill = add_bill(tamio)

    await eventually(lambda: listed(client, bill, name="tamio0000"))


async def test_a_webhook_is_followed_while_every_worker_is_taken(many, sandbox, monkeypatch):
    monkeypatch.setattr(scheduler, "MAX_WAIT_SECONDS", 60)
    hyfin, tamio = sandbox["hyfin"], sandbox["tamio"]
    client = many(hyfin=2 * scheduler.WORKERS, tamio=1, mirror={"interval_seconds": 0.2})
    await client.gateway.start()
    await until_copied(client)
    hold(hyfin)
    await until(lambda: hyfin.in_flight == scheduler.WORKERS)

    bill = add_bill(tamio)
    await client.deliver("tamio0000", tamio.webhook_for_new(bill))

    await until(lambda: client.runtime.mirror.status("tamio0000").invoice_count == 4)


@both
async def test_idle_sources_run_no_statement_of_their_own(many, monkeypatch):
    monkeypatch.setattr(leases, "RENEWALS_PER_LEASE", 24)
    client, statements = many(hyfin=12, mirror={"interval_seconds": 3600}), []
    await client.gateway.start()
    await until_copied(client)
    database = client.runtime.mirror.database

    def note(_connection, _cursor, statement, *_):
        if not threading.current_thread().name.startswith("mirror-probe"):
            statements.append(statement)

    for engine in (database.reading, database.writing):
        event.listen(engine, "before_cursor_execute", note)

    async def only_leases_are_renewed():
        statements.clear()
        await polls_pass(client, 7)
        return all(
            "lease_owner" in one and "calls" not in one for one in _without_begin(statements)
        )

    await eventually(only_leases_are_renewed)
    renewals = [one for one in statements if one.startswith("UPDATE")]
    assert renewals
    assert all(" IN (" in one for one in renewals)


def _without_begin(statements):
    return [one for one in statements if not one.startswith("BEGIN")]


@both
async def test_one_owner_holds_all_leases_and_another_process_takes_them_on(many, url):
    def owners():
        return Counter(owner for (owner,) in execute(url, "SELECT lease_owner FROM mirror_copies"))

    holder, successor = many(hyfin=6), many(hyfin=6)
    await holder.gateway.start()
    await until_copied(holder)
    await successor.gateway.start()
    await until(lambda: all(one.is_standby for one in successor.runtime.mirror.syncers.values()))
    ((before, count),) = owners().items()
    assert count == 6

    await holder.close()

    await until(
        lambda: list(owners().values()) == [6] and owners().keys().isdisjoint({before, None})
    )


@both
@pytest.mark.parametrize("order", ["ISSUE_DATE", "TOTAL", "DUE_DATE"])
async def test_pages_of_several_statements_are_as_those_of_one(many, monkeypatch, order):
    query = f"""query($after: String) {{
        invoices(first: 4, after: $after, orderBy: {{field: {order}, direction: DESC}}) {{
            nodes {{ id }} pageInfo {{ endCursor hasNextPage }} }} }}"""

    async def ids(client):
        found, info = [], {"endCursor": None, "hasNextPage": True}
        while info["hasNextPage"]:
            page = (await client.data(query, {"after": info["endCursor"]}))["invoices"]
            found, info = found + [node["id"] for node in page["nodes"]], page["pageInfo"]
        return found

    clients = [many(hyfin=3, tamio=2, mirror={"sync": False}) for _ in range(2)]
    for client in clients:
        await client.sync()
    expected = await ids(clients[0])
    monkeypatch.setattr(keyset, "SOURCES_PER_STATEMENT", 2)

    assert await ids(clients[1]) == expected
    assert len(set(expected)) == 15


async def test_lists_totals_and_an_email_login_cover_more_sources_than_sqlite_can_unite(
    many, sandbox
):
    hyfin, count = sandbox["hyfin"], keyset.SOURCES_PER_STATEMENT + 1
    bill = first(hyfin, lambda bill: bill.state == "issued")
    hyfin.load([bill])
    auth = AUTH | {"jwt": AUTH["jwt"] | {"match_email": True}}
    client = many(hyfin=count, mirror={"sync": False}, auth=auth)
    await client.sync()
    hyfin.calls.clear()

    @event.listens_for(client.runtime.mirror.database.reading, "checkout")
    def lower_the_limits(connection, *_):
        """The 501 sources that would reach SQLite's own take long to copy."""
        connection.setlimit(sqlite3.SQLITE_LIMIT_COMPOUND_SELECT, 100)
        connection.setlimit(sqlite3.SQLITE_LIMIT_EXPR_DEPTH, 100)

    for credential in (STAFF_KEY, token(email=bill.customer.email, email_verified=True)):
        keys = await client.all_keys(token=credential)
        assert sorted(keys) == [(name, bill.id) for name in client.runtime.sources]
        (group,) = (await client.totals(sums="total { minorUnits }", token=credential))["groups"]
        assert int(group["total"]["minorUnits"]) == count * bill.total
    assert not hyfin.calls  # A statement that fails would have the providers answer.
