"""Each access rule by itself, with the rules that would cover for it out of the way."""

from datetime import date

import pytest

from gateway.invoices.access import Caller
from gateway.invoices.viewer import Viewer
from gateway.model.errors import ProviderBadResponse
from gateway.model.records import ALL_PARTS, Needs, Ownership
from tests.invoices.test_access import others, visible
from tests.invoices.test_visibility import as_owner
from tests.support import lists
from tests.support.harness import (
    AUTH,
    PROVIDERS,
    STAFF_KEY,
    codes,
    edit_invoice,
    first,
    gid,
    rewrite,
)

each_provider = pytest.mark.parametrize("name", PROVIDERS)


def damage(record):
    record.update(currency=None, totals=None)


@each_provider
async def test_lists_and_sums_are_checked_for_access_before_they_are_returned(
    start, sandbox, monkeypatch, name
):
    monkeypatch.setattr(Caller, "restrict_filter", lambda self, source, given: given)
    lists.price_in_bits(sandbox[name])
    client, bill = start(name, auth=AUTH), first(sandbox[name])
    await client.totals(sums="", token=STAFF_KEY)
    await client.page(100, selection="customer { id }", token=STAFF_KEY)  # So that all is at hand.
    own = visible(sandbox, {name: bill.customer.id})
    assert 0 < len(own) < len(sandbox[name].bills)
    assert set(await client.all_keys(**as_owner(name, bill))) == own
    totals = await client.totals(sums="total { minorUnits }", **as_owner(name, bill))
    own_bills = [sandbox[name].bills[native_id] for _, native_id in own]
    assert lists.serials_in(totals["groups"][0]["total"]) == {
        one.serial for one in own_bills if one.state == "issued"
    }


@pytest.mark.parametrize("customers", [None, {"a": {"c1"}, "b": {"c1"}}], ids=["staff", "customer"])
def test_an_invoice_of_a_source_that_is_not_granted_is_not_seen(customers):
    caller = Caller("someone", frozenset({"a"}), customers)
    invoices = [Ownership(source, "c1", date.min) for source in ("a", "b")]
    assert [caller.may_see(one, date.today) for one in invoices] == [True, False]
    assert caller.is_customer("a", "c1") == (customers is not None)


@each_provider
async def test_only_the_failure_of_one_record_is_hidden_and_only_from_customers(
    start, sandbox, name
):
    client, theirs = start(name, auth=AUTH), others(sandbox, name)
    mine = as_owner(name, first(sandbox[name]))
    edit_invoice(sandbox[name], theirs, damage)
    assert await client.try_invoice(name, theirs.id, "id", **mine) == (None, [])
    _, errors = await client.try_invoice(name, theirs.id, "id", token=STAFF_KEY)
    assert codes(errors) == ["PROVIDER_BAD_RESPONSE"]
    sandbox[name].intercept = None
    sandbox[name].fail(503)
    _, errors = await client.try_invoice(name, theirs.id, "id", **mine)
    assert codes(errors) == ["PROVIDER_UNAVAILABLE"]


async def test_a_customer_gets_a_stale_copy_of_their_own_invoice(start, sandbox):
    client, bill = start("hyfin", auth=AUTH), first(sandbox["hyfin"])
    await client.invoice("hyfin", bill.id, "id", token=STAFF_KEY)
    client.clock.skip(60)
    sandbox["hyfin"].fail(503)
    invoice, _ = await client.try_invoice("hyfin", bill.id, "isStale", **as_owner("hyfin", bill))
    assert invoice == {"isStale": True}


async def test_a_customer_at_the_call_limit_is_told_so(start, sandbox):
    bill, other = list(sandbox["hyfin"].bills.values())[:2]
    client = start("hyfin", auth=AUTH, limits={"max_provider_calls": 1})
    field = 'invoice(source: "hyfin", nativeId: "%s") { id }'
    query = f"{{ a: {field % bill.id} b: {field % other.id} }}"
    assert codes(await client.ask(query, **as_owner("hyfin", bill))) == ["LIMIT_EXCEEDED"]


async def test_a_failure_is_not_hidden_once_the_invoice_is_known_to_be_theirs(start, sandbox):
    shop, bill = sandbox["easytools"], first(sandbox["easytools"])
    caller = Caller("someone", customers={"easytools": frozenset({bill.customer.id})})
    viewer = Viewer(start().runtime, caller)
    assert await viewer.invoice("easytools", bill.id, Needs(frozenset()))
    edit_invoice(shop, bill, damage)
    with pytest.raises(ProviderBadResponse):
        await viewer.invoice("easytools", bill.id, Needs(ALL_PARTS))


async def test_a_customer_of_an_unknown_source_is_refused(client):
    query = "query($id: ID!) { totals(filter: {customerIds: [$id]}) { isComplete } }"
    body = await client.ask(query, {"id": gid("Customer", "nowhere", "c1")})
    assert len(body["errors"]) == 1
    assert "nowhere" in body["errors"][0]["message"]


class TestCorrections:
    async def seen(self, start, name, bill):
        client = start(name, auth=AUTH)
        invoice = await client.invoice(
            name, bill.id, "corrections { nativeId }", **as_owner(name, bill)
        )
        return [correction["nativeId"] for correction in invoice["corrections"]]

    @pytest.mark.parametrize(
        ("document", "is_seen"), [("issued", True), ("not found", True), ("not sent", False)]
    )
    async def test_a_correction_is_hidden_only_if_its_document_is_hidden(
        self, start, sandbox, document, is_seen
    ):
        shop = sandbox["easytools"]
        correction = first(shop, lambda bill: bill.corrects)
        if document == "not found":
            shop.fail(404, path=correction.id)
        if document == "not sent":
            rewrite(shop, lists.give_unknown_status, correction.id)
        seen = await self.seen(start, "easytools", shop.bills[correction.corrects])
        assert seen == [correction.id] * is_seen

    async def test_a_credit_note_that_names_its_customer_is_shown_to_them(self, start, sandbox):
        bill = first(sandbox["alguna"], lambda bill: bill.refunds)
        assert len(await self.seen(start, "alguna", bill)) == len(bill.refunds)
