"""Lists and sums over several customers, each of whom has a listing of their own."""

import pytest

from tests.support import lists
from tests.support.harness import AUTH, edit_invoice, first, gid, token

each_filtering = pytest.mark.parametrize("name", ["easytools", "tamio", "alguna", "stripe"])


@pytest.fixture
def provider(sandbox, name):
    simulator = sandbox[name]
    lists.price_in_bits(simulator)
    for bill in simulator.bills.values():
        bill.state, bill.issued_at = "issued", bill.created_at
    return simulator


def customers(provider, count):
    return sorted({bill.customer.id for bill in provider.bills.values()})[:count]


def bills_of(provider, ids):
    return [bill for bill in provider.bills.values() if bill.customer.id in ids]


def counted(totals):
    (group,) = totals["groups"]
    return totals["isComplete"], group["count"], lists.serials_in(group["total"])


@each_filtering
async def test_a_provider_that_ignores_the_customer_doubles_nothing(start, provider, name):
    async def ignore_the_customer(request):
        query = {k: v for k, v in request.query.items() if not k.startswith("customer")}
        return provider.respond(request.clone(rel_url=request.rel_url.with_query(query)))

    provider.intercept, ids = ignore_the_customer, customers(provider, 2)
    client, mine = start(name, auth=AUTH), token(invoice_customers={name: ids})
    own = bills_of(provider, ids)
    assert sorted(await client.all_keys(token=mine)) == sorted((name, bill.id) for bill in own)
    totals = await client.totals(sums="total { minorUnits }", token=mine)
    assert counted(totals) == (True, len(own), {bill.serial for bill in own})


@each_filtering
async def test_an_invoice_that_goes_to_the_other_customer_counts_once(start, provider, name):
    client, ids = start(name), customers(provider, 2)
    where = [
        {"customerIds": [gid("Customer", name, one) for one in some]} for some in (ids[:1], ids)
    ]
    await client.totals(where[0], sums="")  # The first customer's listing is now cached.
    moved, other = (bills_of(provider, [one])[0] for one in ids)
    moved.customer = other.customer
    provider.touch(moved)
    own = bills_of(provider, ids)
    totals = await client.totals(where[1], sums="total { minorUnits }")
    assert counted(totals) == (True, len(own), {bill.serial for bill in own})


@pytest.mark.parametrize("name", ["tamio", "alguna", "hyfin"])
@pytest.mark.parametrize("is_theirs", [True, False])
async def test_an_unreadable_row_is_reported_only_to_its_own_customer(
    start, provider, name, is_theirs
):
    ids = customers(provider, 5)  # Too many to send to the provider.
    bill = first(provider, lambda bill: (bill.customer.id in ids) == is_theirs)
    edit_invoice(provider, bill, lambda record: record.update(currency=None, totals=None))
    client, mine = start(name, auth=AUTH), token(invoice_customers={name: ids})
    assert len((await client.page(100, token=mine)).errors) == is_theirs
    assert len((await client.totals(sums="", token=mine))["sourceErrors"]) == is_theirs
