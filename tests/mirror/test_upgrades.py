"""An upgrade derives the rows again, and the old ones are served until it has."""

import hashlib
import json
import re
import time
from contextlib import suppress

import pytest

from gateway.mirror.storage import derivation
from gateway.mirror.sync import planner
from gateway.model import filter_fields
from gateway.model.errors import ProviderAuthFailed
from gateway.sandbox import Sandbox
from tests.mirror.released.write import FOLDER, settings
from tests.mirror.test_released_databases import restore
from tests.support import balances, screens
from tests.support.databases import execute
from tests.support.harness import Client, call_count, forget_calls
from tests.support.mirror import is_listed_as_paid, status_of, unpaid
from tests.support.reports import units
from tests.support.tables import derived_rows, stored_and_rebuilt_daily_sums

GOLDEN = FOLDER / "derived_rows.json"
SELECTION = "id total { amount } lineItems { description } customer { name }"


@pytest.fixture
def is_migrated():
    return False


@pytest.fixture
async def upgraded(url):
    """Makes gateways on the first release's database, whose providers refuse every call."""
    written_at, clients = restore("1", url)["written_at"], []
    async with Sandbox(0) as sandbox:
        for simulator in sandbox.values():
            simulator.fail(401)

        async def upgraded(**each):
            config = settings(sandbox, url)
            config["sources"] = {name: one | each for name, one in config["sources"].items()}
            clients.append(client := Client(config))
            client.sandbox = sandbox
            client.clock.skip(written_at + 1 - time.time())
            await client.gateway.start()
            return client

        yield upgraded
        for client in clients:
            await client.close()


async def everything(client):
    forget_calls(client.sandbox)
    # The export is compared without `amountCredited`, which older rows cannot tell.
    found = {
        "state": (await status_of(client, "tamio"))["state"],
        "pages": [page.nodes for page in await client.all_pages(selection=SELECTION)],
        "totals": await screens.totals(client, by=["CUSTOMER"]),
        "activity": await screens.activity(client, by=["MONTH"]),
        "taxes": await screens.taxes(client),
        "customers": await screens.customers(client),
        "export": re.sub(r',"[\d.]*"\r', "", (await screens.download(client)).text),
    }
    assert call_count(client.sandbox) == 0
    return found


async def test_derived_rows_change_only_with_a_new_derivation_version(upgraded, url):
    with pytest.raises(ProviderAuthFailed):
        await (await upgraded()).sync()

    digests = {
        table: hashlib.sha256(repr(rows).encode()).hexdigest()[:16]
        for table, rows in derived_rows(url).items()
    }

    advice = f"Raise DERIVATION_VERSION, and add to {GOLDEN.name} under it: {json.dumps(digests)}"
    assert json.loads(GOLDEN.read_text()).get(str(derivation.DERIVATION_VERSION)) == digests, advice


@pytest.mark.usefixtures("either_url")
async def test_reports_and_exports_are_answered_throughout_an_upgrade(upgraded, url, monkeypatch):
    monkeypatch.setattr(planner, "DERIVATION_BATCH", 7)
    client, step, meanwhile = await upgraded(), planner.SyncPlanner.work, []
    before = await everything(client)

    async def step_and_query(self):
        has_worked = await step(self)
        await client.runtime.mirror.monitor.refresh()
        meanwhile.append(await everything(client))
        return has_worked

    monkeypatch.setattr(planner.SyncPlanner, "work", step_and_query)
    with suppress(ProviderAuthFailed):
        await client.runtime.mirror.syncers["alguna"].run_once(is_full=False)

    assert before["state"] == "CURRENT"
    assert before["activity"]["groups"]
    assert len(before["export"].splitlines()) == 6 * 16  # With its header, less a deleted invoice.
    assert meanwhile == [before] * 3
    left = "SELECT rows_version, derived_up_to FROM mirror_copies WHERE source = 'alguna'"
    assert execute(url, left) == [(derivation.DERIVATION_VERSION, None)]


@pytest.mark.parametrize(
    "setting", [{"timezone": "Pacific/Kiritimati"}, {"minor_unit_digits": {"USD": 3}}]
)
async def test_old_rows_are_not_served_if_a_setting_changed_with_the_upgrade(upgraded, setting):
    client = await upgraded(**setting)

    assert (await status_of(client, "stripe"))["state"] == "FIRST_COPY"
    errors = (await screens.activity(client))["sourceErrors"]
    assert ("stripe", "SYNC_IN_PROGRESS") in [(error["source"], error["code"]) for error in errors]


@pytest.mark.usefixtures("either_url")
async def test_graphs_lists_are_derived_from_what_the_first_release_stored(upgraded):
    client = await upgraded()
    lists = ("transactions", "orders", "corrections")
    query = (
        f"{{ {' '.join(f'{name} {{ totalCount sourceErrors {{ code }} }}' for name in lists)} }}"
    )

    waiting = {"totalCount": 0, "sourceErrors": [{"code": "SYNC_IN_PROGRESS"}] * 6}
    assert await client.data(query) == dict.fromkeys(lists, waiting)
    search = {"sources": ["hyfin"], "search": "I1001"}
    assert [error["code"] for error in (await client.page(where=search)).errors] == [
        "SYNC_IN_PROGRESS"
    ]
    pages = await client.all_pages(selection="transactions { id } order { id } corrections { id }")
    with pytest.raises(ProviderAuthFailed):  # So no row came from a provider.
        await client.sync()

    invoices = [node for page in pages for node in page.nodes]
    expected = [
        sum(len(node[name] or ()) for node in invoices)
        for name in (*lists[:1], "order", *lists[2:])
    ]
    assert [page["totalCount"] for page in (await client.data(query)).values()] == expected
    assert all(expected)
    assert await client.all_keys(where=search) == [("hyfin", "I1001")]


async def test_only_a_query_that_needs_new_rows_waits_for_them(upgraded, monkeypatch):
    new_field = filter_fields.TOTAL_KEY._replace(since_version=derivation.DERIVATION_VERSION)
    monkeypatch.setattr(filter_fields, "TOTAL_KEY", new_field)
    client = await upgraded()

    async def error_codes(**where):
        taxes = await screens.taxes(client, {"sources": ["tamio"], **where})
        return [error["code"] for error in taxes["sourceErrors"]]

    assert (await error_codes(), await error_codes(totalMin="1")) == ([], ["SYNC_IN_PROGRESS"])
    with pytest.raises(ProviderAuthFailed):
        await client.sync()
    assert await error_codes(totalMin="1") == []


async def test_rounds_go_on_while_rows_are_derived_again(sandbox, synced, reader, url, monkeypatch):
    await (await synced("tamio")).close()
    monkeypatch.setattr(derivation, "DERIVATION_VERSION", derivation.DERIVATION_VERSION + 1)
    monkeypatch.setattr(planner, "DERIVATION_BATCH", 7)
    client, step, paid_while_deriving = reader("tamio"), planner.SyncPlanner.work, []
    bill = sandbox["tamio"].pay(unpaid(sandbox["tamio"]))

    async def slow_step(self):
        client.clock.skip(20)
        has_worked = await step(self)
        if execute(url, "SELECT derived_up_to FROM mirror_copies") != [(None,)]:
            paid_while_deriving.append(await is_listed_as_paid(client, bill))
        return has_worked

    monkeypatch.setattr(planner.SyncPlanner, "work", slow_step)
    await client.sync()

    assert (paid_while_deriving[0], paid_while_deriving[-1]) == (False, True)


async def new_reports(client):
    """Gives Stripe's error codes in each report that needs the rows of this release."""
    fields = {
        "balances": "balances",
        "ageing": "ageing",
        "net": "taxes(netOfCredits: true)",
        "country": "taxes(groupBy: [COUNTRY])",
    }
    errors = "sourceErrors { source code }"
    selections = [f"{alias}: {field} {{ {errors} }}" for alias, field in fields.items()]
    selections.append(f"activity {{ {errors} groups {{ chargedBack {{ amount }} }} }}")
    found = await client.data(f"{{ {' '.join(selections)} }}")
    return [
        {"source": "stripe", "code": "SYNC_IN_PROGRESS"} in report["sourceErrors"]
        for report in found.values()
    ]


@pytest.mark.usefixtures("either_url")
async def test_balances_wait_for_the_upgrade_and_then_agree_with_the_older_totals(upgraded, url):
    client = await upgraded()
    before = await screens.totals(client)
    assert await new_reports(client) == [True] * 5

    with pytest.raises(ProviderAuthFailed):
        await client.sync()

    assert await new_reports(client) == [False] * 5
    assert await screens.totals(client) == before
    due = [(g["currency"], g["direction"], units(g["knownAmountDue"])) for g in before["groups"]]
    open_then = (await balances.ageing(client)).of("currency", "direction", "amountDue")
    assert open_then == [group for group in due if group[-1]]
    stored, rebuilt = stored_and_rebuilt_daily_sums(url)
    assert stored == rebuilt
