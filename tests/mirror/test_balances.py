"""Balances, ageing and tax net of credits, by worked examples. Amounts are in cents."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from sqlalchemy import event

from gateway.invoices.access import Caller
from gateway.sandbox.ledger import Line, Transfer
from tests.mirror.test_reports import FEBRUARY, JANUARY, MARCH, edit_each, only  # noqa: F401
from tests.mirror.test_work_saved import statements_of
from tests.support import balances as ask
from tests.support import reports, screens
from tests.support.harness import AUTH, STAFF_KEY, codes, gid, rewrite, token
from tests.support.tables import stored_and_rebuilt_daily_sums

APRIL = datetime(2026, 4, 10, 12, tzinfo=UTC)
TODAY = datetime.now(UTC).date()
MONTH_END = ("month", "opening", *ask.CHANGES, "closing")


@pytest.fixture
def size():
    return 1


def line(cents, percent=0):
    return Line("Thing", 1, cents, Decimal(percent))


def customer_of(bill, id_, **changes):
    return replace(bill.customer, id=id_, first_name=id_, **changes)


@pytest.fixture
def unpaid(only, sandbox):  # noqa: F811
    def unpaid(name, **changes):
        bill = only(name, payments=[], **changes)
        if name == "stripe":
            sandbox[name].terms[bill.id].credit_notes = []
        return sandbox[name], bill

    return unpaid


# Balances


@pytest.mark.usefixtures("either_url")
async def test_an_overpayment_and_a_later_credit_leave_the_balance_at_zero(unpaid, synced):
    stripe, bill = unpaid("stripe")
    stripe.pay(bill, 4_000, FEBRUARY)
    stripe.pay(bill, 7_000, MARCH)
    stripe.credit(bill, line(3_000), MARCH + timedelta(6))
    stripe.refund(bill, 3_000, MARCH + timedelta(7))

    report = await ask.balances(await synced("stripe"), by=["MONTH"])

    assert (report.of(*MONTH_END), report.errors) == (
        [
            ("2026-01", 0, 10_000, 0, 0, 0, 0, 0, 10_000),
            ("2026-02", 10_000, 0, 0, 4_000, 0, 0, 0, 6_000),
            ("2026-03", 6_000, 0, 0, 6_000, 0, 0, 0, 0),
        ],
        [],
    )


@pytest.mark.parametrize(
    ("ending", "column", "amount"),
    [
        ("void", "voided", 10_000),
        ("write_off", "writtenOff", 10_000),
        ("mark_paid", "adjusted", -10_000),
    ],
)
async def test_an_invoice_that_ends_in_march_was_still_owed_in_february(
    unpaid, synced, ending, column, amount
):
    stripe, bill = unpaid("stripe")
    getattr(stripe, ending)(bill, MARCH)
    client = await synced("stripe")

    assert (await ask.balances(client, by=["MONTH"])).of("month", column, "closing") == [
        ("2026-01", 0, 10_000),
        ("2026-02", 0, 10_000),
        ("2026-03", amount, 0),
    ]
    assert (await ask.ageing(client, "2026-02-28")).of("count", "amountDue") == [(1, 10_000)]
    assert (await ask.ageing(client)).groups == []
    issued_only = await ask.balances(client, where={"status": ["ISSUED"]})
    assert bool(issued_only.groups) is (ending != "void")


async def test_periods_without_a_movement_carry_the_balance_up_to_the_last_day(unpaid, synced):
    unpaid("hyfin")
    client = await synced("hyfin")

    quarters = await ask.balances(client, "2026-02-15", "2026-07-01", ["QUARTER"])
    assert quarters.of("quarter", "opening", "billed", "closing") == [
        (f"2026-Q{number}", 10_000, 0, 10_000) for number in (1, 2, 3)
    ]
    assert (await ask.balances(client, by=["MONTH"])).groups[-1]["month"] == f"{TODAY:%Y-%m}"
    assert (await ask.balances(client, None, "2026-01-09")).groups == []
    body = await client.ask(ask.BALANCES, {"to": "9999-01-01", "by": ["MONTH"]})
    assert codes(body) == ["LIMIT_EXCEEDED"]


async def test_an_invoice_that_is_dated_ahead_is_owed_now_but_not_on_todays_date(unpaid, synced):
    ahead = datetime.now(UTC).replace(microsecond=0) + timedelta(days=40)
    unpaid("hyfin", issued_at=ahead, created_at=ahead, due_at=ahead)
    client = await synced("hyfin")

    assert (await ask.balances(client)).of("closing") == [(10_000,)]
    assert [ask.due_by_age(g) for g in (await ask.ageing(client)).groups] == [
        {"NOT_OVERDUE": 10_000}
    ]
    assert (await ask.balances(client, None, TODAY)).groups == []
    assert (await ask.ageing(client, TODAY)).groups == []


@pytest.mark.usefixtures("either_url")
async def test_undated_instalments_are_undecided_only_where_a_border_cuts_their_window(
    unpaid, synced
):
    tamio, bill = unpaid("tamio")
    tamio.pay(bill, 4_000, FEBRUARY)  # Tamio gives the sum of instalments, and no date.
    client = await synced("tamio")

    whole, by_month = (
        await ask.balances(client, "2026-01-01"),
        await ask.balances(client, by=["MONTH"]),
    )
    assert (whole.of("paymentsApplied", "closing"), whole.errors) == ([(4_000, 6_000)], [])
    assert "1 movement that may belong to another period" in by_month.messages
    assert by_month.groups[-1]["closing"] == 6_000
    assert (await ask.balances(client, None, "2026-03-31")).undecided_sources == {"tamio"}
    assert (await ask.balances(client, None, "2026-01-09")).errors == []

    past, now = await ask.ageing(client, "2026-03-31"), await ask.ageing(client, TODAY)
    assert (past.groups, "1 invoice whose amount due" in past.messages) == ([], True)
    assert (now.of("amountDue"), now.errors) == ([(6_000,)], [])


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize(
    ("days", "refunded", "is_complete"),
    [
        (("2026-01-01", "2026-01-31"), 0, True),
        (("2026-02-01", "2026-02-28"), 0, False),
        (("2026-02-10", None), 2_500, True),
        ((None, None), 2_500, True),
    ],
)
async def test_an_undated_refund_spoils_only_the_activity_whose_border_cuts_its_window(
    only,  # noqa: F811
    synced,
    days,
    refunded,
    is_complete,
):
    only("easytools", refunds=[Transfer("refund-1", 2_500, MARCH)])
    found = await screens.activity(await synced("easytools"), None, (), *days)
    assert reports.units(found["groups"][0]["refunded"]) == refunded
    assert found["isComplete"] is is_complete


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("state", ["issued", "failed", "pending"])
async def test_a_correction_not_in_force_is_undecided_until_its_invoice_is_paid(
    unpaid, synced, state
):
    easytools, bill = unpaid("easytools")
    easytools.credit(bill, line(2_500), FEBRUARY)
    easytools.pay(bill, 10_000, MARCH)
    (correction,) = (one for one in easytools.bills.values() if one.corrects)
    correction.state = state
    client = await synced("easytools", auth=AUTH)
    own = token(invoice_customers={"easytools": [bill.customer.id]})
    other = token(invoice_customers={"easytools": ["nobody"]})

    async def undecided(first, last, token, where=None):
        balances = await ask.balances(client, first, last, where=where, token=token)
        ageing = await ask.ageing(client, last, where=where, token=token)
        query = "query($f: MovementFilter) { movements(filter: $f) { sourceErrors { code } } }"
        listed = await client.data(
            query, {"f": {"from": first, "to": last, "invoice": where}}, token=token
        )
        return bool(balances.errors), bool(ageing.errors), bool(listed["movements"]["sourceErrors"])

    doubt = state != "issued"
    for caller in (STAFF_KEY, own):
        assert await undecided("2026-01-01", "2026-01-31", caller) == (False, False, False)
        assert await undecided("2026-02-01", "2026-02-28", caller) == (doubt, doubt, doubt)
        assert await undecided("2026-03-01", "2026-03-31", caller) == (doubt, False, doubt)
        assert await undecided("2026-04-01", "2026-04-30", caller) == (False, False, False)
    assert not any(await undecided("2026-02-01", "2026-02-28", other))
    assert not any(await undecided("2026-02-01", "2026-02-28", STAFF_KEY, {"search": "nothing"}))


async def test_an_unknown_amount_due_is_undecided_from_its_correction_on(unpaid, synced):
    easytools, bill = unpaid("easytools")
    easytools.credit(bill, line(2_500), MARCH)
    client = await synced("easytools")

    before = await ask.ageing(client, "2026-02-28")
    assert (before.of("amountDue"), before.errors) == ([(10_000,)], [])
    assert (await ask.balances(client, None, "2026-02-28")).errors == []
    for report in (
        await ask.ageing(client),
        await ask.balances(client),
        await ask.balances(client, TODAY + timedelta(9)),
    ):
        assert report.undecided_sources == {"easytools"}


@pytest.mark.usefixtures("either_url")
async def test_an_unknown_amount_due_spoils_no_other_in_its_days_sum(unpaid, synced):
    easytools, bill = unpaid("easytools")
    easytools.add(bill, lines=[line(700)])
    easytools.credit(bill, line(2_500), MARCH)
    query = "{ totals { isComplete groups { unknownDueCount knownAmountDue { amount } } } }"

    found = await (await synced("easytools")).data(query)

    assert found["totals"]["groups"] == [
        {"unknownDueCount": 1, "knownAmountDue": {"amount": "7.00"}}
    ]


@pytest.mark.usefixtures("either_url")
async def test_a_payment_that_two_invoices_claim_is_an_adjustment_until_one_goes(
    only,  # noqa: F811
    sandbox,
    synced,
    url,
):
    bill = only("easytools")
    twin = sandbox["easytools"].add(bill, payments=bill.payments)
    rewrite(sandbox["easytools"], lambda data: data["transaction"].update(id="same"), "/invoices/")
    client = await synced("easytools")
    figures = ("billed", "paymentsApplied", "adjusted", "closing")
    assert (await ask.balances(client)).of(*figures) == [(20_000, 0, -20_000, 0)]

    sandbox["easytools"].remove(twin)
    await client.sync(is_full=True)

    assert (await ask.balances(client)).of(*figures) == [(10_000, 10_000, 0, 0)]
    stored, rebuilt = stored_and_rebuilt_daily_sums(url)
    assert stored == rebuilt


@pytest.mark.usefixtures("either_url")
async def test_a_correction_counts_only_while_its_original_does_or_is_gone(
    only,  # noqa: F811
    sandbox,
    synced,
):
    easytools, bill = sandbox["easytools"], only("easytools")
    easytools.credit(bill, line(2_500), MARCH)
    client = await synced("easytools")

    async def credited_after(change):
        change()
        await client.sync(is_full=True)
        groups = (await screens.activity(client))["groups"]
        return sum(reports.units(group["credited"]) for group in groups)

    assert await credited_after(lambda: None) == 2_500
    bill.state = "failed"
    assert await credited_after(lambda: easytools.touch(bill)) == 0
    assert await credited_after(lambda: easytools.remove(bill)) == 2_500


@pytest.mark.usefixtures("either_url")
async def test_a_credit_note_that_outlives_its_invoice_is_undecided(unpaid, synced):
    alguna, bill = unpaid("alguna", lines=[line(10_000, 19)])
    alguna.add(bill)
    alguna.credit(bill, line(4_000, 19), MARCH)
    notes = []

    def keep_notes(page):
        notes[:] = page["data"] = notes or page["data"]

    rewrite(alguna, keep_notes, "/credit-notes")
    client = await synced("alguna")
    assert (await ask.taxes(client, net=True)).of("taxAmount") == [(3_040,)]

    alguna.remove(bill)
    await client.sync(is_full=True)

    for where in (None, {"customerIds": [gid("Customer", "alguna", bill.customer.id)]}):
        report = await ask.taxes(client, where=where, net=True)
        assert (report.of("taxAmount"), "1 credit whose" in report.messages) == ([(1_900,)], True)


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("large", [9 * 10**14, 10**21], ids=["overflowing", "odd"])
async def test_huge_amounts_of_one_day_add_up_exactly(unpaid, synced, large):
    tamio, bill = unpaid("tamio", lines=[line(large)])
    tamio.add(bill)
    tamio.add(bill, lines=[line(7)])
    gone = tamio.add(bill)
    client = await synced("tamio")
    tamio.remove(gone)
    await client.sync(is_full=True)

    expected = [(2 * large + 7,)]
    assert (await ask.balances(client)).of("closing") == expected
    assert (await ask.ageing(client, "2026-01-10")).of("amountDue") == expected
    assert (await ask.taxes(client)).of("netAmount") == expected
    (totals,) = (await screens.totals(client))["groups"]
    assert (totals["count"], reports.units(totals["total"])) == (3, 2 * large + 7)


# Customers


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("disabled", ["restrict_filter", "may_see"])
async def test_either_access_check_alone_keeps_a_customer_to_their_own_balances(
    unpaid, synced, monkeypatch, disabled
):
    without = {"restrict_filter": lambda _, __, wanted: wanted, "may_see": lambda *_: True}
    monkeypatch.setattr(Caller, disabled, without[disabled])
    tamio, bill = unpaid("tamio")
    tamio.add(bill, customer=customer_of(bill, "other"), lines=[line(777)])
    client = await synced("tamio", auth=AUTH)
    hers = token(invoice_customers={"tamio": bill.customer.id})
    others = {"customerIds": [gid("Customer", "tamio", "other")]}

    assert (await ask.balances(client, token=STAFF_KEY)).of("closing") == [(10_777,)]
    assert (await ask.balances(client, token=hers)).of("closing") == [(10_000,)]
    assert (await ask.ageing(client, by=["CUSTOMER"], top=5, token=hers)).of("amountDue") == [
        (10_000,)
    ]
    assert (await ask.ageing(client, token=hers)).of("amountDue") == [(10_000,)]
    assert (await ask.balances(client, where=others, token=hers)).groups == []
    assert (await ask.ageing(client, where=others, token=hers)).groups == []


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("name", ["alguna", "easytools"])
async def test_a_credit_to_someone_else_is_only_an_adjustment_to_the_invoices_customer(
    unpaid, synced, name
):
    simulator, bill = unpaid(name, lines=[line(10_000, 10)])
    simulator.credit(bill, line(2_000, 10), FEBRUARY)
    simulator.pay(bill, 8_800 if name == "alguna" else 11_000, MARCH)
    if name == "alguna":
        edit_each(simulator, "data", lambda note: note.update(customer_id="other"), "/credit-notes")
    else:
        (correction,) = (one for one in simulator.bills.values() if one.corrects)
        correction.customer = customer_of(bill, "other")
    client, hers = await synced(name, auth=AUTH), token(invoice_customers={name: bill.customer.id})
    figures = ("creditsApplied", "adjusted", "closing")

    assert (await ask.balances(client, token=STAFF_KEY)).of(*figures) == [(2_200, 0, 0)]
    assert (await ask.balances(client, token=hers)).of(*figures) == [(0, -2_200, 0)]
    assert (await ask.taxes(client, net=True, token=STAFF_KEY)).of("taxAmount") == [(800,)]
    assert (await ask.taxes(client, net=True, token=hers)).of("taxAmount") == [(1_000,)]


@pytest.mark.usefixtures("either_url")
async def test_customers_who_share_an_address_are_one_debtor(unpaid, synced):
    tamio, bill = unpaid("tamio")
    unpaid(
        "hyfin",
        customer=replace(bill.customer, id="same-person"),
        issued_at=MARCH,
        created_at=MARCH,
    )
    tamio.add(bill, customer=customer_of(bill, "other"), lines=[line(15_000)])
    client = await synced("tamio", "hyfin")

    (largest,) = (await ask.ageing(client, by=["CUSTOMER_EMAIL"], top=1)).groups
    assert (largest["customerEmail"], largest["count"], largest["amountDue"]) == (
        bill.customer.email,
        2,
        20_000,
    )
    assert largest["customer"]["id"] == gid("Customer", "hyfin", "same-person")
    closing = (await ask.balances(client, by=["CUSTOMER_EMAIL"])).of("customerEmail", "closing")
    assert dict(closing) == {bill.customer.email: 20_000, customer_of(bill, "other").email: 15_000}


# Ageing


@pytest.mark.usefixtures("either_url")
async def test_ageing_counts_the_days_from_the_due_date_to_that_day(unpaid, synced):
    hyfin, bill = unpaid("hyfin")
    hyfin.pay(bill, 4_000, APRIL)
    client = await synced("hyfin")

    async def after(days):
        (group,) = (await ask.ageing(client, FEBRUARY.date() + timedelta(days))).groups
        return ask.due_by_age(group)

    assert [await after(days) for days in (0, 1, 30, 31, 60, 61, 90, 91)] == [
        {"NOT_OVERDUE": 10_000},
        *[{"DAYS_1_30": 10_000}] * 2,
        {"DAYS_31_60": 10_000},
        {"DAYS_31_60": 6_000},
        *[{"DAYS_61_90": 6_000}] * 2,
        {"OVER_90": 6_000},
    ]


@pytest.mark.usefixtures("either_url")
async def test_top_keeps_the_largest_debtors_of_each_currency_with_all_their_buckets(
    unpaid, synced
):
    tamio, bill = unpaid("tamio", lines=[line(1)])
    for id_, currency, cents, due_at in [
        ("one", "USD", 900, FEBRUARY),
        ("two", "USD", 600, FEBRUARY),
        ("two", "USD", 500, APRIL),
        ("two", "EUR", 5, APRIL),
    ]:
        tamio.add(
            bill,
            customer=customer_of(bill, id_),
            currency=currency,
            lines=[line(cents)],
            due_at=due_at,
        )
    tamio.pay(
        tamio.add(bill, customer=customer_of(bill, "instalments"), lines=[line(5_000)]), 1, MARCH
    )

    report = await ask.ageing(await synced("tamio"), "2026-03-31", ["CUSTOMER"], top=2)

    assert [(g["currency"], g["customer"]["id"], ask.due_by_age(g)) for g in report.groups] == [
        ("EUR", gid("Customer", "tamio", "two"), {"NOT_OVERDUE": 5}),
        ("USD", gid("Customer", "tamio", "two"), {"NOT_OVERDUE": 500, "DAYS_31_60": 600}),
        ("USD", gid("Customer", "tamio", "one"), {"DAYS_31_60": 900}),
    ]
    assert "has 1 invoice whose amount due" in report.messages


async def test_an_invoice_with_an_unreadable_due_date_is_owed_but_in_no_bucket(unpaid, synced):
    tamio, _ = unpaid("tamio")
    edit_each(tamio, "invoices", lambda row: row.update(due_date="soon"))
    report = await ask.ageing(await synced("tamio"))
    assert (report.of("amountDue"), ask.due_by_age(report.groups[0])) == ([(10_000,)], {})
    assert "1 invoice whose age is unknown" in report.messages


async def test_ageing_and_who_owes_most_search_only_the_indexes_of_what_was_open(unpaid, synced):
    unpaid("tamio")
    client, plans = await synced("tamio"), []

    @event.listens_for(client.runtime.mirror.database.reading, "before_cursor_execute")
    def explain(_connection, cursor, statement, values, *_):
        if "sum(" in statement:
            steps = cursor.connection.execute(f"EXPLAIN QUERY PLAN {statement}", values)
            plans.append([step for *_, step in steps if "mirror_" in step])

    await ask.ageing(client, "2026-03-31", ["CUSTOMER"], top=5)
    await client.data("""{ totals(filter: {isOpen: true}, groupBy: [CUSTOMER],
        top: {by: AMOUNT_DUE, count: 5}) { groups { knownAmountDue { amount } } } }""")

    used = [re.search(r"^SEARCH .* COVERING INDEX (\w+)", step)[1] for (step,) in plans]
    assert used == [*["mirror_open_spans_by_bin"] * 2, "mirror_invoices_open"]


# Taxes


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("name", ["stripe", "alguna", "easytools"])
async def test_a_credits_tax_is_subtracted_on_its_own_date(unpaid, synced, name):
    simulator, bill = unpaid(name, lines=[line(100_000, 19)])
    simulator.credit(bill, line(40_000, 19), APRIL)
    client, figures = await synced(name), ("rate", "netAmount", "taxAmount")

    assert (await ask.taxes(client)).of(*figures) == [("19", 100_000, 19_000)]
    net = await ask.taxes(client, net=True)
    assert (net.of(*figures), net.errors) == ([("19", 60_000, 11_400)], [])
    assert (await ask.taxes(client, by=["QUARTER"], net=True)).of("quarter", *figures) == [
        ("2026-Q1", "19", 100_000, 19_000),
        ("2026-Q2", "19", -40_000, -7_600),
    ]
    april = await ask.taxes(client, "2026-04-10", "2026-04-10", where={"totalMin": "5"}, net=True)
    assert april.of(*figures) == [("19", -40_000, -7_600)]


async def test_a_correcting_invoice_is_not_subtracted_from_itself(unpaid, synced):
    easytools, bill = unpaid("easytools", lines=[line(100_000, 19)])
    easytools.credit(bill, line(40_000, 19), APRIL)
    report = await ask.taxes(await synced("easytools"), where={"kind": "CORRECTION"}, net=True)
    assert report.of("netAmount", "taxAmount") == [(-40_000, -7_600)]


async def test_a_credit_of_unknown_tax_is_undecided_only_in_its_own_period(unpaid, synced):
    alguna, bill = unpaid("alguna", lines=[line(100_000, 19)])
    alguna.credit(bill, line(40_000, 19), APRIL)
    edit_each(alguna, "data", lambda note: note.update(invoice_id=""), "/credit-notes")
    client = await synced("alguna")

    whole = await ask.taxes(client, net=True)
    assert (whole.of("taxAmount"), "1 credit whose tax" in whole.messages) == ([(19_000,)], True)
    assert (await ask.taxes(client, None, "2026-03-31", net=True)).errors == []


async def test_one_rate_at_several_providers_is_one_group(unpaid, synced):
    names = ("easytools", "tamio", "alguna", "stripe")
    for name in names:
        unpaid(name, lines=[line(10_000, 21)])
    report = await ask.taxes(await synced(*names))
    assert report.of("rate", "isReverseCharge", "isTaxExempt", "taxAmount") == [
        ("21", False, False, 8_400)
    ]


@pytest.mark.usefixtures("either_url")
async def test_taxes_are_split_by_the_bill_to_country_and_the_issue_date(unpaid, synced):
    stripe, bill = unpaid("stripe", lines=[line(10_000, 19)])
    bill.customer = replace(bill.customer, country="DE")
    stripe.add(bill, customer=customer_of(bill, "cus_other", country="FR"))
    stripe.add(bill, issued_at=APRIL)
    report = await ask.taxes(
        await synced("stripe"), "2026-01-10", "2026-03-31", ["COUNTRY", "SOURCE"]
    )
    assert report.of("source", "country", "taxAmount") == [
        ("stripe", "DE", 1_900),
        ("stripe", "FR", 1_900),
    ]


# Lost disputes

CHARGED_BACK = (
    "{ activity(groupBy: [SOURCE]) { isComplete groups { source chargedBack { minorUnits } } } }"
)


@pytest.mark.parametrize("may_read_disputes", [True, False])
async def test_a_lost_dispute_is_charged_back_unless_the_key_may_not_read_it(
    unpaid, synced, may_read_disputes
):
    unpaid("tamio")
    stripe, bill = unpaid("stripe")
    stripe.dispute(stripe.pay(bill, 10_000, FEBRUARY), 10_000, MARCH, "lost")
    if not may_read_disputes:
        stripe.denied.add("dispute")

    found = (await (await synced("stripe", "tamio")).data(CHARGED_BACK))["activity"]

    charged_back = {g["source"]: reports.units(g["chargedBack"]) for g in found["groups"]}
    assert charged_back == {"stripe": 10_000 if may_read_disputes else None, "tamio": 0}
    assert found["isComplete"]


# Arguments, and what is read


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ('balances(from: "2026-02-01", to: "2026-01-31")', "`from` (2026-02-01) is after `to`"),
        ('taxes(from: "2026-02-01", to: "2026-01-31")', "`from` (2026-02-01) is after `to`"),
        ("ageing(top: 0)", "`top` must be from 1 to 10000, not 0"),
    ],
)
async def test_a_bad_argument_is_refused_by_name(reader, field, cause):
    body = await reader("tamio").ask(f"{{ {field} {{ asOf }} }}")
    assert (codes(body), cause in body["errors"][0]["message"]) == (["BAD_USER_INPUT"], True)


async def test_reports_with_like_arguments_share_no_cached_result(unpaid, synced):
    unpaid("tamio")
    query = """{ balances { groups { closing { amount } } } taxes { groups { netAmount { amount } } }
        activity { groups { billed { amount } } } }"""
    found = await (await synced("tamio")).data(query)
    amounts = [value for report in found.values() for value in report["groups"][0].values()]
    assert amounts == [{"amount": "100.00"}] * 3


@pytest.mark.parametrize("field", ["balances", "ageing"])
async def test_balances_and_ageing_need_the_mirror(start, field):
    assert codes(await start("tamio").ask(f"{{ {field} {{ asOf }} }}")) == ["MIRROR_REQUIRED"]


@pytest.mark.parametrize("field", ["balances", "activity", "taxes", "totals"])
async def test_a_report_reads_invoices_only_for_a_filter_on_them(unpaid, synced, field):
    unpaid("easytools")
    client = await synced("easytools")
    statements = statements_of(client)

    async def summed_tables(filter_):
        statements.clear()
        await client.data(
            f"{{ {field}(filter: {filter_}, groupBy: [MONTH, SOURCE]) {{ isComplete }} }}"
        )
        return set(re.findall(r"mirror_\w+", " ".join(s for s in statements if "sum(" in s)))

    by_days = await summed_tables(
        '{sources: ["easytools"], currency: "usd", direction: RECEIVABLE}'
    )
    assert by_days == {"mirror_daily_sums"}
    assert "mirror_daily_sums" not in await summed_tables('{totalMin: "5"}')
