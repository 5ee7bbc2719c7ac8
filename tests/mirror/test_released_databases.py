"""A mirror that any release wrote opens whole, with no help from the providers."""

import gzip
import json
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from gateway.mirror.storage.opening import REVISIONS
from gateway.model.errors import ProviderAuthFailed
from gateway.sandbox import Sandbox
from tests.mirror.released.write import FOLDER, settings
from tests.support import balances, screens
from tests.support.databases import execute
from tests.support.harness import AUTH, Client, gid, token
from tests.support.reports import units
from tests.support.screens import Phone

SELECTION = "id total { minorUnits currency } lineItems { quantity } customer { name }"


@pytest.fixture
def is_migrated():
    return False


def restore(revision, url):
    """Gives what was in it."""
    stem = FOLDER / f"{revision}-{url.partition(':')[0]}"
    content = gzip.decompress(stem.with_suffix(".gz").read_bytes())
    if url.startswith("sqlite"):
        Path(url.removeprefix("sqlite:///")).write_bytes(content)
    else:
        execute(url, content.decode())
    return json.loads(stem.with_suffix(".json").read_text())


async def test_migration_drops_an_address_that_outlived_its_invoice(either_url):
    expected = restore("1", either_url)
    of_tamio = "copy_id = (SELECT id FROM mirror_copies WHERE source = 'tamio')"
    execute(either_url, f"UPDATE mirror_customers SET email = 'bob@example.com' WHERE {of_tamio}")
    async with Sandbox(16, only=["tamio"]) as sandbox:
        auth = AUTH | {"jwt": AUTH["jwt"] | {"match_email": True}}
        client = Client(settings(sandbox, either_url) | {"auth": auth})
        client.clock.skip(expected["written_at"] + 1 - time.time())
        await client.sync()
        owner = [b for b in sandbox["tamio"].bills.values() if b.state == "issued"][-1]
        bob, alice = [
            await client.all_keys(token=token(email=email, email_verified=True))
            for email in ("bob@example.com", owner.customer.email)
        ]
        await client.close()
    assert bob == []
    assert ("tamio", owner.id) in alice


async def test_upgrade_reads_the_disputes_and_refunds_that_the_first_release_did_not(either_url):
    expected = restore("1", either_url)
    # The simulators' dates follow their start, and must be no earlier than the stored ones.
    now = datetime.fromtimestamp(int(expected["written_at"]) + 60, UTC)
    sandbox = Sandbox(0, only=["alguna", "stripe"])
    sandbox.update({name: type(one)(16, 1, now) for name, one in sandbox.items()})
    async with sandbox:
        alguna, stripe = sandbox["alguna"], sandbox["stripe"]
        refunded, disputed = (
            next(b for b in one.bills.values() if b.is_paid and not b.refunds)
            for one in (alguna, stripe)
        )
        # No feed tells of either, as if they had happened long ago.
        updated_at = refunded.updated_at
        alguna.refund(refunded, 7, now).updated_at = updated_at
        stripe.dispute(disputed, 9, now)
        stripe.events.clear()
        client = Client(settings(sandbox, either_url))
        client.clock.skip(now.timestamp() - time.time())

        await client.sync()

        sums = "source refunded { minorUnits } chargedBack { minorUnits }"
        query = f"{{ activity(groupBy: [SOURCE]) {{ isComplete groups {{ {sums} }} }} }}"
        found = (await client.data(query))["activity"]
        await client.close()

    def total(source, name):
        return sum(units(group[name]) for group in found["groups"] if group["source"] == source)

    assert found["isComplete"]
    assert (total("alguna", "refunded"), total("stripe", "chargedBack")) == (7, 9)
    for simulator, path, key in (
        (alguna, "/refunds", "customer_id"),
        (stripe, "/disputes", "payment_intent"),
    ):
        assert {call.query.get(key) for call in simulator.calls if path in call.path} == {None}


@pytest.mark.parametrize("revision", REVISIONS)
async def test_released_database_keeps_its_invoices_and_changes_cursor(either_url, revision):
    expected = restore(revision, either_url)
    async with Sandbox(0, only=expected["sources"]) as sandbox:
        for simulator in sandbox.values():
            simulator.fail(401)
        client = Client(settings(sandbox, either_url))
        client.clock.skip(expected["written_at"] + 1 - time.time())
        with pytest.raises(ProviderAuthFailed):  # But first it derives older rows again.
            await client.sync()

        nodes = [
            node for page in await client.all_pages(selection=SELECTION) for node in page.nodes
        ]
        phone = Phone()
        phone.cursor = expected["cursor"]
        await phone.catch_up(client)
        await client.close()

    found = {
        node["id"]: [
            int(node["total"]["minorUnits"]),
            node["total"]["currency"],
            len(node["lineItems"]),
            node["customer"]["name"],
        ]
        for node in nodes
    }
    assert found == expected["invoices"]
    assert phone.removed == expected["removed_since"]


async def test_released_cursor_outlasts_a_source_that_is_added_with_the_upgrade(sqlite_url):
    expected = restore("1", sqlite_url)
    async with Sandbox(3, only=expected["sources"]) as sandbox:
        config = settings(sandbox, sqlite_url)
        config["sources"]["added"] = config["sources"]["tamio"]
        client, phone = Client(config), Phone()
        client.clock.skip(expected["written_at"] + 1 - time.time())
        await client.gateway.start()
        await client.runtime.mirror.syncers["added"].run_once(False)
        await client.runtime.mirror.monitor.refresh()
        phone.cursor = expected["cursor"]
        changed = await phone.catch_up(client)
        await client.close()
    assert {gid("Invoice", "added", id_) for id_ in sandbox["tamio"].bills} <= set(changed)
    assert phone.removed == expected["removed_since"]


@pytest.mark.parametrize("revision", REVISIONS)
async def test_released_database_gets_whole_daily_sums_and_balances(sqlite_url, revision):
    expected = restore(revision, sqlite_url)
    async with Sandbox(0, only=["tamio"]) as sandbox:
        sandbox["tamio"].fail(401)
        client = Client(settings(sandbox, sqlite_url))
        client.clock.skip(expected["written_at"] + 1 - time.time())
        with pytest.raises(ProviderAuthFailed):
            await client.sync()

        by_days, by_rows = [
            await screens.totals(client, where) for where in (None, {"totalMin": "0"})
        ]
        closing = (await balances.balances(client)).of("currency", "closing")
        await client.close()

    assert by_days == by_rows
    assert closing == [(g["currency"], units(g["knownAmountDue"])) for g in by_rows["groups"]] != []
