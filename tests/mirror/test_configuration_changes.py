"""What becomes of a copy when its source's settings, or the code, change."""

from datetime import UTC, datetime

import pytest

from gateway.mirror.storage import derivation
from gateway.model.enums import InvoiceStatus
from gateway.providers.tamio import mapping
from gateway.sandbox import Sandbox
from tests.support import oracle
from tests.support.harness import call_count, codes, first, forget_calls, until
from tests.support.mirror import add_bill, assert_mirrors, status_of


@pytest.fixture
async def sandbox():
    async with Sandbox(9) as sandbox:
        yield sandbox


async def test_a_rotated_key_keeps_the_copy(sandbox, synced):
    for simulator in sandbox.values():
        for bill in simulator.bills.values():  # So that no round has a reason to look one up.
            bill.state, bill.issued_at = "issued", bill.created_at
            simulator.pay(bill)
    await synced()
    for simulator in sandbox.values():
        simulator.api_key += "2"
    forget_calls(sandbox)

    client = await synced()

    assert all(len(simulator.calls) < len(simulator.bills) for simulator in sandbox.values())
    await assert_mirrors(client, sandbox)


async def test_a_name_that_points_at_another_account_never_serves_the_old_rows(
    sandbox, synced, reader
):
    await synced()
    for name, other in Sandbox(6, seed=2).items():  # The same ids and numbers.
        sandbox[name].bills, sandbox[name].api_key = other.bills, other.api_key + "2"
        sandbox[name].touch(first(other))
    client = reader()

    sandbox["tamio"].fail(503)
    assert (await client.try_invoice("tamio", first(sandbox["tamio"]).id, "id"))[0] is None

    sandbox["tamio"].faults.clear()
    assert sorted(await client.all_keys()) == sorted(oracle.matching(sandbox))

    await client.sync()
    await assert_mirrors(client, sandbox)


async def test_a_source_that_left_the_configuration_is_never_served(sandbox, synced, reader):
    cursor = (await (await synced("tamio", "hyfin", server={"secret": "s" * 32})).page(1)).end
    client = reader("hyfin", server={"secret": "s" * 32})

    assert {name for name, _ in await client.all_keys()} == {"hyfin"}
    assert {group["source"] for group in (await client.totals(by=["SOURCE"]))["groups"]} == {
        "hyfin"
    }
    body = await client.ask("query($c: String) { invoices(after: $c) { asOf } }", {"c": cursor})
    assert codes(body) == ["BAD_USER_INPUT"]


async def derived_again(start, url, *only, **options):
    client = start(*only, mirror={"url": url}, **options)
    await client.gateway.start()
    status, monitor = client.runtime.mirror.status, client.runtime.mirror.monitor
    for name, copy in monitor.copies.items():
        await until(lambda: monitor.status(name).derivation == copy.derivation)  # noqa: B023
        await until(lambda: monitor.status(name).derived_up_to is None)  # noqa: B023
    await until(lambda: all(status(n).state.name == "CURRENT" for n in client.runtime.sources))
    return client


@pytest.mark.usefixtures("either_url")
async def test_another_time_zone_derives_again_with_no_call(sandbox, synced, reader, start, url):
    names, late = ("easytools", "alguna"), datetime(2025, 1, 31, 23, 30, tzinfo=UTC)
    bills = [(name, add_bill(sandbox[name], issued_at=late).id) for name in names]
    await (await synced(*names)).close()
    tokyo = {"timezone": "Asia/Tokyo"}
    forget_calls(sandbox)

    assert (await status_of(reader(*names, each=tokyo), "alguna"))["state"] == "FIRST_COPY"
    client = await derived_again(start, url, *names, each=tokyo)

    day = {"issuedFrom": "2025-02-01", "issuedTo": "2025-02-01"}
    page = await client.page(
        where=day, selection="issueDate amountRefunded { amount } billTo { name }"
    )
    assert sorted(page.keys) == sorted(bills)
    assert {node["issueDate"] for node in page.nodes} == {"2025-02-01"}
    assert call_count(sandbox) == 0


async def test_a_release_that_maps_differently_derives_again_with_no_call(
    sandbox, synced, start, url, monkeypatch
):
    bill = add_bill(sandbox["tamio"], state="pending")
    await (await synced("tamio")).close()
    monkeypatch.setitem(mapping.STATUSES, "pending", (InvoiceStatus.DRAFT, None))
    monkeypatch.setattr(derivation, "DERIVATION_VERSION", derivation.DERIVATION_VERSION + 1)
    forget_calls(sandbox)

    client = await derived_again(start, url, "tamio")

    assert ("tamio", bill.id) in await client.all_keys(where={"status": ["DRAFT"]})
    assert call_count(sandbox) == 0
