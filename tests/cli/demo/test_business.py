"""The demo's data, as its ledger has it."""

from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from gateway.cli import DEMO_INVOICES, FEWEST_DEMO_INVOICES
from gateway.cli.demo.command import TradingPace, trade
from gateway.sandbox import Sandbox
from gateway.sandbox.business import Business
from tests.support.harness import PROVIDERS, first

DAY = timedelta(days=1)


@pytest.fixture(scope="module")
def business():
    return Business(DEMO_INVOICES)


def bills_of(business):
    found = [bill for simulator in business.values() for bill in simulator.bills.values()]
    return sorted(found, key=lambda bill: bill.created_at)


def is_open(bill):
    return bill.state == "issued" and bill.paid < bill.total


@pytest.mark.parametrize("size", [FEWEST_DEMO_INVOICES, 77, 3_000])
def test_a_business_of_any_size_is_exact_and_has_a_regular_with_open_and_paid_invoices(size):
    business = Business(size)
    bills, email = bills_of(business), business.regular["stripe"].email
    assert len(bills) == size
    assert {is_open(bill) for bill in bills if bill.customer.email == email} == {True, False}
    assert len(business.regular) == 3
    for name, party in business.regular.items():
        assert {bill.customer.email for bill in business[name].bills_of(party.id)} == {email}
    assert max(bill.updated_at for bill in bills) <= datetime.now(UTC)


@pytest.mark.parametrize("name", PROVIDERS)
def test_the_first_invoice_is_the_same_as_in_the_plain_sandbox(business, name):
    ours, plain = first(business[name]), first(Sandbox(only=[name])[name])
    for field in ("id", "serial", "customer", "currency", "lines", "paid"):
        assert getattr(ours, field) == getattr(plain, field)


def test_the_business_grows_for_two_years_mostly_in_three_currencies(business):
    now, bills = datetime.now(UTC), bills_of(business)
    by_half_year = Counter((now - bill.created_at).days // 183 for bill in bills)
    assert by_half_year[0] > by_half_year[1] > by_half_year[2] > by_half_year[3] > len(bills) / 10
    last_year = {bill.currency for bill in bills if now - bill.created_at < 366 * DAY}
    assert last_year == {"EUR", "USD", "PLN"}
    assert not any(is_open(bill) for bill in bills if now - bill.created_at > 366 * DAY)


@pytest.mark.parametrize("currency", ["EUR", "USD"])
def test_every_ageing_bucket_has_an_invoice(business, currency):
    today = datetime.now(UTC).date()
    owed = [b for b in bills_of(business) if is_open(b) and b.currency == currency]
    months_late = {(today - bill.due_at.date() + 29 * DAY).days // 30 for bill in owed}
    assert months_late >= {0, 1, 2, 3}
    assert max(months_late) > 3


def test_edge_case_invoices_exist_but_are_not_among_the_newest(business):
    def oddities(bill):
        marks = {"refund": bill.refunds, "correction": bill.corrects, "parts": bill.payments[1:]}
        return {bill.state, bill.currency, *(name for name in marks if marks[name])}

    bills, usual = bills_of(business), {"issued", "EUR", "USD", "PLN"}
    assert set().union(*map(oddities, bills[-40:])) == usual
    assert set().union(*map(oddities, bills)) - usual >= {
        *("JPY", "KWD", "draft", "pending", "void", "failed", "refund", "correction", "parts")
    }


def test_no_two_customers_share_a_name_or_an_address():
    sold = [bill for bill in bills_of(Business(8_000)) if not bill.id.startswith("inv_00000000")]
    pairs = {(bill.customer.company, bill.customer.email) for bill in sold}
    assert len(pairs) == len(dict(pairs)) == len({email for _, email in pairs}) > 400
    assert all(email.isascii() and email.endswith("@example.com") for _, email in pairs)


def test_an_hour_of_trading_barely_changes_the_figures():
    business, pace, times = Business(DEMO_INVOICES), TradingPace(), []
    before = bills_of(business)
    late, was_open = [bill for bill in before if bill.is_late], sum(map(is_open, before))
    for second in range(3600):
        if pace.is_due(1, subscribers=1):
            times.append(second)
            trade(business, pace.events_since_subscription)
    after = bills_of(business)
    assert times[0] < 3
    assert 20 < len(times) < 40
    assert 0 < len(after) - len(before) < 12
    assert 0.7 * was_open < sum(map(is_open, after)) < was_open
    assert late
    assert all(bill.is_late for bill in late)
    assert [pace.is_due(1, subscribers=2) for _ in range(2)].count(True) == 1


def test_the_portals_customer_is_billed_and_then_pays():
    business = Business(FEWEST_DEMO_INVOICES)
    before = {id(bill) for bill in bills_of(business)}
    trade(business, 2)
    (bill,) = [one for one in bills_of(business) if id(one) not in before]
    assert (bill.customer.company, bill.is_paid) == ("Figment Foods", False)
    trade(business, 2)
    assert (bill.is_paid, len(bills_of(business))) == (True, len(before) + 1)


def test_payments_go_on_with_new_invoices_once_half_of_the_recent_ones_are_paid():
    business = Business(200)
    was_open = sum(map(is_open, bills_of(business)))
    for _ in range(30):
        business.take_payment()
    after = bills_of(business)
    assert len(after) > 215
    assert all(bill.is_paid for bill in after[200:])
    assert sum(map(is_open, after)) >= was_open / 2
