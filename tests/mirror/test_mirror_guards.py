"""The narrower rules of access that come with a mirror: by source, by email and by export link."""

from contextlib import AsyncExitStack

import pytest

from gateway.invoices import exports
from gateway.sandbox import Sandbox
from tests.support import screens
from tests.support.harness import AUTH, STAFF_KEY, codes, first, gid, token

BY_EMAIL = AUTH | {"jwt": AUTH["jwt"] | {"match_email": True}}
ME = "{ me { role hint } }"


@pytest.fixture
async def sandbox():
    async with Sandbox(12, only=["hyfin", "tamio"]) as sandbox:
        yield sandbox


def verified(customer, **claims):
    return token(email=customer.email, email_verified=True, **claims)


async def test_customers_are_those_of_the_sources_asked_for(sandbox, synced):
    found = await screens.customers(await synced(), sources=["tamio"])
    theirs = {
        gid("Customer", "tamio", bill.customer.id) for bill in sandbox["tamio"].bills.values()
    }
    assert {customer["id"] for customer in found} == theirs


async def test_a_filter_for_anothers_id_finds_and_counts_nothing(sandbox, synced):
    own = first(sandbox["hyfin"]).customer
    other = first(sandbox["hyfin"], lambda bill: bill.customer != own).customer
    query = "query($where: InvoiceFilter) { invoices(filter: $where) { totalCount } }"
    where = {"customerIds": [gid("Customer", "hyfin", other.id)]}
    client, caller = await synced("hyfin", auth=AUTH), token(invoice_customers={"hyfin": own.id})
    assert await client.data(query, {"where": where}, token=caller) == {
        "invoices": {"totalCount": 0}
    }


async def test_a_match_by_email_makes_a_customer_and_adds_to_their_ids(sandbox, synced):
    one = first(sandbox["hyfin"]).customer
    other = first(sandbox["hyfin"], lambda b: b.customer != one and b.state == "issued").customer
    client = await synced("hyfin", auth=BY_EMAIL)
    assert (await client.data(ME, token=verified(one)))["me"] == {"role": "CUSTOMER", "hint": None}
    found = await screens.customers(
        client, token=verified(one, invoice_customers={"hyfin": other.id})
    )
    assert {customer["email"] for customer in found} == {one.email, other.email}


async def test_a_first_copy_is_reported_only_where_an_email_could_match(sandbox, reader):
    client, customer = reader(auth=BY_EMAIL), first(sandbox["hyfin"]).customer
    await client.gateway.start()

    async def reported(where=None, **claims):
        page = await client.page(where=where, token=verified(customer, **claims))
        return [error["source"] for error in page.errors]

    assert await reported() == ["hyfin", "tamio"]
    assert await reported({"sources": ["tamio"]}) == ["tamio"]
    assert await reported({"kind": "CORRECTION"}) == []
    assert await reported(invoice_sources=["hyfin"]) == ["hyfin"]
    hint = (await client.data(ME, token=verified(customer, invoice_sources=[])))["me"]["hint"]
    assert "matches no customer" not in hint
    assert "No customer in the mirror" not in hint


async def test_only_staff_are_told_of_the_calls_that_were_made(start):
    client, query = start("hyfin", auth=AUTH), "{ invoices { nodes { id } } }"
    for caller, is_told in ((token(invoice_customers={"hyfin": "c"}), False), (STAFF_KEY, True)):
        body = await client.ask(query, token=caller, extensions={"providerCalls": True})
        assert ("providerCalls" in body.get("extensions", {})) == is_told


async def test_export_link_too_long_for_a_proxy_is_refused(synced):
    client = await synced("hyfin", auth=AUTH)
    caller = token(invoice_customers={"hyfin": [f"customer-{n:040}" for n in range(110)]})
    assert codes(await client.ask(screens.EXPORT, token=caller)) == ["BAD_USER_INPUT"]


async def test_each_caller_has_a_share_of_the_concurrent_exports(synced, monkeypatch):
    monkeypatch.setattr(exports, "MAX_AT_ONCE", 2)
    monkeypatch.setattr(exports, "MAX_AT_ONCE_PER_CALLER", 1)
    client = await synced("hyfin", auth=AUTH)
    callers = [STAFF_KEY, *(token(sub=sub, invoice_customers={"hyfin": "c"}) for sub in "ab")]
    *links, last = [(await client.data(screens.EXPORT, token=c))["export"]["url"] for c in callers]
    async with AsyncExitStack() as making:
        for link in links:
            redeemed = client.runtime.export_links.redeem(link.rpartition("/")[2])
            await making.enter_async_context(redeemed)
        assert (await client.http.get(last)).status_code == 429
    assert (await client.http.get(last)).status_code == 200
