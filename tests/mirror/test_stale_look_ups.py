"""While a provider fails, a look-up may come from the mirror, by the rules for any stale copy."""

import pytest

from gateway.model.errors import ProviderAuthFailed
from gateway.sandbox import Sandbox
from tests.support.harness import AUTH, codes, first, token

SELECTION = "isStale total { minorUnits } customer { name } transactions { status }"


@pytest.fixture
async def sandbox():
    async with Sandbox(4, only=["alguna"]) as sandbox:
        yield sandbox


@pytest.fixture
def alguna(sandbox):
    return sandbox["alguna"]


async def in_an_outage(client, alguna, selection=SELECTION, **options):
    """The first invoice, or else the errors' codes."""
    alguna.faults.clear()
    alguna.fail(503)
    invoice, errors = await client.try_invoice("alguna", first(alguna).id, selection, **options)
    return invoice or codes(errors)


async def test_stale_copy_is_served_with_its_relations_after_a_restart_until_it_expires(
    alguna, synced, reader
):
    await (await synced()).close()
    client, bill = reader(cache={"ttl_seconds": 10, "stale_seconds": 100}), first(alguna)

    assert await in_an_outage(client, alguna) == {
        "isStale": True,
        "total": {"minorUnits": str(bill.total)},
        "customer": {"name": bill.customer.company},
        "transactions": [{"status": "SUCCEEDED"}],
    }
    client.clock.skip(110)
    assert await in_an_outage(client, alguna) == ["PROVIDER_UNAVAILABLE"]


async def test_stale_copy_is_not_served_while_the_provider_responds(alguna, synced):
    client, bill = await synced(), first(alguna)

    bill.state = "void"

    expected = {"status": "VOID", "isStale": False}
    assert await client.invoice("alguna", bill.id, "status isStale") == expected


@pytest.mark.parametrize("setting", ["ttl_seconds", "stale_seconds"])
async def test_stale_copy_is_not_served_where_stale_copies_are_off(alguna, synced, setting):
    client = await synced(cache={setting: 0})

    assert await in_an_outage(client, alguna) == ["PROVIDER_UNAVAILABLE"]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("news", ["webhook", "unnamed webhook", "not found", "refused key"])
async def test_stale_copy_is_not_served_after_it_is_invalidated(
    alguna, start, url, synced, reader, news, restarts
):
    await (await synced()).close()
    client, bill = start(mirror={"url": url}), first(alguna)
    alguna.fail({"not found": 404, "refused key": 401}.get(news, 503))

    if news.endswith("webhook"):
        unnamed = alguna.signed({"type": "account.updated"})
        await client.deliver("alguna", alguna.webhook(bill) if news == "webhook" else unnamed)
    elif news == "refused key" and restarts:
        with pytest.raises(ProviderAuthFailed):
            await reader().sync()
    else:
        await client.try_invoice("alguna", bill.id, "id")
    if restarts:
        await client.close()
        client = reader()

    assert await in_an_outage(client, alguna) == ["PROVIDER_UNAVAILABLE"]


async def test_another_customer_cannot_tell_a_stale_copy_from_an_unknown_id(alguna, synced):
    client, mine = await synced(auth=AUTH), first(alguna).customer.id

    own = token(invoice_customers={"alguna": mine})
    assert await in_an_outage(client, alguna, "isStale", token=own) == {"isStale": True}
    other = token(invoice_customers={"alguna": "cus_other"})
    assert await in_an_outage(client, alguna, token=other) == ["PROVIDER_UNAVAILABLE"]
