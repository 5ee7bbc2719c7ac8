"""Customers by verified email, and how their access follows the sync."""

import asyncio
import json
from dataclasses import replace

import pytest
from joserfc import jws
from joserfc.jwk import OctKey

from tests.support.databases import Postgres, postgres_programs
from tests.support.harness import (
    AUTH,
    PROVIDERS,
    STAFF_KEY,
    bearer,
    codes,
    first,
    gid,
    token,
    unavailable,
    until,
)
from tests.support.secrets import found_in
from tests.web.test_subscriptions import TRANSPORTS, hear, opened, say

EMAIL = "kit.moss@example.com"
KIT = token(email=EMAIL, email_verified=True)
ME = "{ me { role hint } }"
CHANGED = "subscription { invoiceChanged { nativeId } }"


def matching(**settings):
    return AUTH | {"jwt": AUTH["jwt"] | {"match_email": True} | settings}


def rename(simulator, customer, last_name="Moss"):
    """Gives a customer the address kit.LAST_NAME@example.com. Returns their issued bills."""
    renamed = replace(customer, first_name="Kit", last_name=last_name)
    theirs = [bill for bill in simulator.bills.values() if bill.customer.id == customer.id]
    for bill in theirs:
        bill.customer = renamed
        simulator.touch(bill)
    return [bill for bill in theirs if bill.state == "issued"]


def two_customers(simulator):
    one = first(simulator).customer
    return one, first(simulator, lambda b: b.customer != one and b.state == "issued").customer


@pytest.fixture
def mine(sandbox):
    return rename(sandbox["hyfin"], first(sandbox["hyfin"]).customer)


@pytest.fixture
def synced(start, mirror, mine):
    async def synced(*only, **settings):
        client = start(*only or ["hyfin"], auth=matching(**settings), mirror=mirror)
        await client.sync()
        return client

    return synced


async def customers_seen(client, sandbox, credential=KIT):
    keys = await client.all_keys(token=credential)
    return {(name, sandbox[name].bills[id_].customer.id) for name, id_ in keys}


async def test_one_person_sees_their_invoices_at_every_provider(start, sandbox, mirror):
    names = [name for name in PROVIDERS if name != "aitronos"]  # Its customer has no email.
    ids = {name: first(sandbox[name]).customer.id for name in names}
    for name in names:
        rename(sandbox[name], first(sandbox[name]).customer)
    client = start(*names, auth=matching(), mirror=mirror)
    await client.sync()

    assert await customers_seen(client, sandbox) == set(ids.items())
    by_id = token(invoice_customers=ids)
    assert await client.all_keys(token=KIT) == await client.all_keys(token=by_id)
    assert await client.totals(token=KIT) == await client.totals(token=by_id)
    assert await client.data(ME, token=KIT) == {"me": {"role": "CUSTOMER", "hint": None}}


async def test_an_email_address_matches_only_whole_and_when_verified(synced):
    client = await synced()
    unknown, unverified = "No customer in the mirror", "`email_verified` is not true"
    cases = [
        ("KIT.Moss@EXAMPLE.com", True, None),
        (EMAIL, "true", None),
        ("kitmoss@example.com", True, unknown),
        ("kit.moss+a@example.com", True, unknown),
        ("it.moss@example.com", True, unknown),
        (f"{EMAIL} ", True, unknown),
        ("\N{KELVIN SIGN}it.moss@example.com", True, unknown),
        ("kit.mo\N{LATIN SMALL LETTER SHARP S}@example.com", True, unknown),
        ("%@example.com", True, unknown),
        *[(address, True, "no address in `email`") for address in ("", "\0", [EMAIL], None)],
        *[(EMAIL, said, unverified) for said in (False, "false", "0", "yes", 1, [True])],
        (EMAIL, None, "`trust_email` is off"),
    ]
    for email, said, words in cases:
        me = (await client.data(ME, token=token(email=email, email_verified=said)))["me"]
        assert me["role"] == ("NONE" if words else "CUSTOMER"), (email, said)
        assert words in me["hint"] if words else me["hint"] is None


@pytest.mark.parametrize("said", ["1", "true", "True"])
async def test_a_verified_claim_may_be_text_as_entra_sends_it(synced, said):
    data = await (await synced()).data(ME, token=token(email=EMAIL, email_verified=said))
    assert data["me"]["role"] == "CUSTOMER"


async def test_trust_email_accepts_a_missing_verified_claim_but_not_a_false_one(synced, sandbox):
    client = await synced(trust_email=True)
    assert await customers_seen(client, sandbox, token(email=EMAIL))
    assert not await customers_seen(client, sandbox, token(email=EMAIL, email_verified=False))


async def test_email_matching_is_off_by_default(synced, sandbox):
    assert not await customers_seen(await synced(match_email=False, trust_email=True), sandbox)


async def test_customer_ids_add_to_email_matches_and_the_sources_claim_limits_both(
    synced, sandbox, mine
):
    client, claims = await synced("hyfin", "tamio"), {"email": EMAIL, "email_verified": True}
    ids = {name: two_customers(sandbox[name])[1].id for name in ("hyfin", "tamio")}
    both = token(**claims, invoice_customers=ids)
    assert await customers_seen(client, sandbox, both) == {
        ("hyfin", mine[0].customer.id),
        *ids.items(),
    }
    narrowed = token(**claims, invoice_customers=ids, invoice_sources="tamio")
    assert await customers_seen(client, sandbox, narrowed) == {("tamio", ids["tamio"])}
    me = await client.data(ME, token=token(**claims, invoice_sources="tamio"))
    assert me["me"]["role"] == "NONE"


async def test_look_ups_cursors_and_etags_follow_a_changed_address(synced, sandbox, mine):
    client, hyfin = await synced(), sandbox["hyfin"]
    listed = {"query": "{ invoices { nodes { id } } }"}
    assert await client.invoice("hyfin", mine[0].id, "number", token=KIT)
    cursor = (await client.page(1, token=KIT)).end
    etag = (await client.http.get("/graphql", params=listed, headers=bearer(KIT))).headers["etag"]

    old, new = two_customers(hyfin)
    rename(hyfin, old, "Gone")
    now_mine = rename(hyfin, new)
    await client.sync()

    assert await client.invoice("hyfin", mine[0].id, "number", token=KIT) is None
    assert await client.invoice("hyfin", now_mine[0].id, "number", token=KIT)
    assert await customers_seen(client, sandbox) == {("hyfin", new.id)}
    resumed = await client.ask(f'{{ invoices(after: "{cursor}") {{ nodes {{ id }} }} }}', token=KIT)
    assert codes(resumed) == ["BAD_USER_INPUT"]
    headers = bearer(KIT) | {"if-none-match": etag}
    assert (await client.http.get("/graphql", params=listed, headers=headers)).status_code == 200


async def test_a_changes_cursor_restarts_when_the_email_address_moves(synced, sandbox, mine):
    client = await synced()
    query = "query($since: String) { changes(since: $since) { cursor changed { nativeId } } }"
    changes = (await client.data(query, token=KIT))["changes"]
    assert {"nativeId": mine[0].id} in changes["changed"]
    rename(sandbox["hyfin"], mine[0].customer, "Gone")
    await client.sync()
    resumed = await client.ask(query, {"since": changes["cursor"]}, token=KIT)
    assert codes(resumed) == ["CURSOR_EXPIRED"]
    assert (await client.data(query, token=KIT))["changes"]["changed"] == []


async def test_each_operation_on_a_websocket_is_matched_afresh(synced, sandbox, mine):
    client = await (await synced()).listen()

    async def role():
        await say(socket, type="subscribe", id="1", payload={"query": ME})
        result, _complete = await hear(socket), await hear(socket)
        return result["payload"]["data"]["me"]["role"]

    async with opened(client, KIT) as socket:
        assert await role() == "CUSTOMER"
        rename(sandbox["hyfin"], mine[0].customer, "Gone")
        await client.sync()
        assert await role() == "NONE"


async def heard(results):
    result = await asyncio.wait_for(anext(results), 15)
    return result["data"]["invoiceChanged"]["nativeId"]


@pytest.mark.parametrize("transport", TRANSPORTS)
async def test_a_subscription_follows_a_changed_email_address(synced, sandbox, mine, transport):
    """Even to a source where it had no invoice, whose webhook comes before the sync."""
    client = await (await synced("hyfin", "tamio")).listen()
    hyfin, tamio = sandbox["hyfin"], sandbox["tamio"]
    async with TRANSPORTS[transport](client, CHANGED, KIT) as results:
        await until(lambda: client.runtime.subscriptions.subscriber_count == 1)
        await client.deliver("hyfin", hyfin.webhook(mine[0]))
        assert await heard(results) == mine[0].id

        rename(hyfin, mine[0].customer, "Gone")
        await client.sync()
        await client.deliver("hyfin", hyfin.webhook(mine[0]))

        newest = [bill for bill in tamio.bills.values() if bill.state == "issued"][-1]
        await client.deliver("tamio", tamio.webhook(newest))
        kit = replace(newest.customer, id="f" * 24, first_name="Kit", last_name="Moss")
        new = tamio.add(newest, customer=kit)
        await client.deliver("tamio", tamio.webhook(new))
        await until(lambda: client.runtime.sources["tamio"].has_read_since(new.id, 0))
        await client.sync()
        assert await heard(results) == new.id


async def test_the_hint_mentions_an_unfinished_first_sync_and_the_log_has_no_email(
    start, mirror, capsys
):
    client = start("tamio", auth=matching(), mirror=mirror)
    assert "first copy is not finished" in (await client.data(ME, token=KIT))["me"]["hint"]
    await client.sync()
    assert "No customer in the mirror" in (await client.data(ME, token=KIT))["me"]["hint"]
    logged = capsys.readouterr().err
    assert found_in(logged, "No customer in the mirror", "moss") == ["No customer in the mirror"]


async def test_responses_say_that_an_unfinished_first_sync_may_hide_matches(
    start, sandbox, mirror, mine
):
    await start("hyfin", auth=matching(), mirror=mirror).sync()
    client = start("hyfin", "tamio", auth=matching(), mirror=mirror)
    await client.gateway.start()
    await client.runtime.mirror.monitor.refresh()
    lacking = "sourceErrors { source code }"
    fields = ("invoices", "totals", "changes", "customers")
    query = f"{{ {' '.join(f'{field} {{ {lacking} }}' for field in fields)} }}"
    export = "{ export { url } }"

    unfinished = {"sourceErrors": [{"source": "tamio", "code": "SYNC_IN_PROGRESS"}]}
    for credential in (KIT, token(email="nobody@example.com", email_verified=True)):
        assert await client.data(query, token=credential) == dict.fromkeys(fields, unfinished)
        assert not (await client.totals(token=credential))["isComplete"]
        assert codes(await client.ask(export, token=credential)) == ["SYNC_IN_PROGRESS"]
    assert ("hyfin", mine[0].id) in await client.all_keys(token=KIT)
    only_own = {"customerIds": [gid("Customer", "hyfin", mine[0].customer.id)]}
    for elsewhere in ({"sources": ["hyfin"]}, only_own):
        assert (await client.totals(elsewhere, token=KIT))["isComplete"]

    await client.sync()
    assert await client.data(query, token=KIT) == {field: {"sourceErrors": []} for field in fields}
    assert await client.data(export, token=KIT)


async def test_an_export_link_follows_a_changed_address(synced, sandbox, mine):
    client = await synced()
    url = (await client.data("{ export { url } }", token=KIT))["export"]["url"]
    assert mine[0].id in (await client.http.get(url)).text
    rename(sandbox["hyfin"], mine[0].customer, "Gone")
    await client.sync()
    assert len((await client.http.get(url)).text.splitlines()) == 1


async def test_claims_that_are_not_unicode_do_not_break_an_export(synced):
    client, half = await synced(), "\ud800"
    claims = {"iss": AUTH["jwt"]["issuer"], "aud": AUTH["jwt"]["audience"], "exp": 2**40}
    payload = json.dumps(claims | {"sub": half, "invoice_customers": {half: "1"}})
    key = OctKey.import_key(AUTH["jwt"]["secret"])
    credential = jws.serialize_compact({"alg": "HS256"}, payload, key)
    assert await client.data("{ export { url } }", token=credential)


async def test_email_matching_refuses_rather_than_show_less_when_the_database_is_down(
    start, sandbox, mine
):
    if not postgres_programs():
        unavailable("PostgreSQL is not installed")
    with Postgres(fsync="off") as postgres:
        client = start("hyfin", auth=matching(), mirror={"url": postgres.url(), "sync": False})
        await (await client.listen()).sync()
        async with TRANSPORTS["ws"](client, CHANGED, KIT) as results:
            await until(lambda: client.runtime.subscriptions.subscriber_count == 1)
            postgres.stop()
            await until(lambda: client.runtime.mirror.monitor.outage)
            await client.deliver("hyfin", sandbox["hyfin"].webhook(mine[0]))
            assert codes(await anext(results)) == ["MIRROR_UNAVAILABLE"]

        response = await client.post("{ invoices { nodes { id } } }", token=KIT)
        assert (response.status_code, codes(response.json())) == (503, ["MIRROR_UNAVAILABLE"])
        for credential in (STAFF_KEY, token(invoice_customers={"hyfin": mine[0].customer.id})):
            assert await client.all_keys(token=credential)
