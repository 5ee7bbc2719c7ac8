"""Stripe's lists, event log and webhooks, with the mirror and without."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from gateway.providers.stripe import api
from gateway.sandbox.ledger import Line, Transfer
from gateway.sandbox.stripe.objects import CreditNote
from tests.support import oracle
from tests.support.harness import AUTH, first, gid, rewrite, token, until
from tests.support.secrets import database_contents, found_in
from tests.support.selections import VARIES_WITH_TIME, every_field

NOW = datetime.now(UTC).replace(microsecond=0)
MIRRORED = every_field(without=("raw", "paymentUrl", "source", *VARIES_WITH_TIME))


@pytest.fixture
def size():
    return 26


@pytest.fixture
def short_pages(monkeypatch):
    monkeypatch.setattr(api, "PAGE_SIZE", 8)


@pytest.fixture
async def synced(start, stripe, mirror):
    client = start(mirror=mirror)
    await client.sync()
    stripe.calls.clear()
    return client


def paths(stripe):
    """Of the calls since this was last asked."""
    found = [call.path.removeprefix("/v1") for call in stripe.calls]
    stripe.calls.clear()
    return found


def unpaid(stripe):
    return [bill for bill in stripe.bills.values() if bill.state == "issued" and not bill.is_paid]


async def listed(client, selection, **options):
    pages = await client.all_pages(selection=selection, **options)
    assert [error for page in pages for error in page.errors] == []
    return {node.pop("nativeId"): node for page in pages for node in page.nodes}


async def status_of(client, bill):
    return (await listed(client, "paymentStatus"))[bill.id]["paymentStatus"]


# Without a mirror


@pytest.mark.usefixtures("short_pages")
@pytest.mark.parametrize("is_narrow", [False, True])
async def test_an_old_draft_that_is_issued_today_comes_first(client, stripe, is_narrow):
    oldest = first(stripe)
    oldest.issued_at = NOW
    where = {"customerIds": [gid("Customer", "stripe", oldest.customer.id)]} if is_narrow else None
    bills = stripe.bills_of(oldest.customer.id) if is_narrow else stripe.bills.values()
    by_date = sorted(bills, key=lambda bill: bill.issued_at or bill.created_at, reverse=True)
    assert await client.all_keys(3, where=where) == [("stripe", bill.id) for bill in by_date]


@pytest.mark.usefixtures("short_pages")
@pytest.mark.parametrize("lost", [1, 5, 16])
async def test_a_scan_survives_the_deletion_of_the_rows_that_it_follows(client, stripe, lost):
    newest_first = list(stripe.bills.values())[::-1]
    gone = newest_first[16 - lost : 16]
    for bill in gone[-2:]:
        bill.state = "draft"

    async def intercept(request):
        if request.query.get("starting_after") == gone[-1].id:
            for bill in gone:
                stripe.remove(bill)

    stripe.intercept = intercept
    keys = await client.all_keys()
    assert len(keys) == len(set(keys))
    assert {native_id for _, native_id in keys} >= stripe.bills.keys()
    assert len(stripe.bills) == 26 - lost


@pytest.mark.usefixtures("short_pages")
@pytest.mark.parametrize("repeats", [False, True])
async def test_a_list_that_never_moves_on_makes_a_sum_incomplete(client, stripe, repeats):
    pages = []

    def stick(page):
        pages.append(page)
        return pages[0] if repeats else page | {"data": [], "has_more": True}

    rewrite(stripe, stick)
    assert not (await client.totals())["isComplete"]
    assert len(stripe.calls) <= 9


@pytest.mark.usefixtures("short_pages")
async def test_a_customers_list_reads_only_their_invoices_and_outlasts_an_outage(start, stripe):
    party, client = first(stripe).customer, start(auth=AUTH)
    own = token(invoice_customers={"stripe": party.id})
    shown = {("stripe", bill.id) for bill in stripe.bills_of(party.id) if bill.state != "draft"}
    for _ in range(2):
        assert set(await client.all_keys(token=own)) == shown
    assert [call.query["customer"] for call in stripe.calls] == [party.id]

    client.clock.skip(60)
    stripe.fail(503)
    page = await client.page(token=own, selection="isStale")
    assert (set(page.keys), {node["isStale"] for node in page.nodes}) == (shown, {True})
    assert [error["code"] for error in page.errors] == ["PROVIDER_UNAVAILABLE"]


@pytest.mark.parametrize(
    ("where", "sent"),
    [
        ({"status": ["DRAFT"]}, "draft"),
        ({"status": ["ISSUED"], "isOverdue": True}, "open"),
        ({"status": ["ISSUED"], "isOpen": True}, "open"),
        ({"status": ["ISSUED"]}, None),
        ({"status": ["VOID", "UNKNOWN"]}, None),
    ],
)
async def test_a_status_is_sent_where_one_covers_the_filter(client, sandbox, stripe, where, sent):
    assert set(await client.all_keys(where=where)) == set(oracle.matching(sandbox, where))
    assert [call.query.get("status") for call in stripe.calls] == [sent]


async def test_a_customer_whom_stripe_does_not_know_has_no_invoices(start):
    page = await start(auth=AUTH).page(token=token(invoice_customers={"stripe": "cus_nobody"}))
    assert (page.nodes, page.errors) == ([], [])


async def test_a_fresh_index_answers_for_one_customer_without_a_call(client, stripe):
    party = first(stripe).customer
    await client.page()
    keys = await client.all_keys(where={"customerIds": [gid("Customer", "stripe", party.id)]})
    assert set(keys) == {("stripe", bill.id) for bill in stripe.bills_of(party.id)}
    assert len(stripe.calls) == 1


@pytest.mark.usefixtures("short_pages")
async def test_an_index_in_use_is_kept_up_by_the_event_log(client, stripe):
    for _ in range(2):
        await client.page()
        client.clock.skip(31)
    bill = unpaid(stripe)[0]
    stripe.calls.clear()

    await client.page()
    assert paths(stripe) == ["/events"]
    client.clock.skip(20)
    await client.invoice("stripe", bill.id, "raw")  # This copy must not pass for the change.
    stripe.pay(bill)
    client.clock.skip(11)
    stripe.calls.clear()
    assert await status_of(client, bill) == "PAID"
    assert paths(stripe) == ["/events", f"/invoices/{bill.id}"]

    stripe.remove(bill)
    client.clock.skip(31)
    assert ("stripe", bill.id) not in await client.all_keys()


@pytest.mark.usefixtures("short_pages")
async def test_an_index_needs_no_right_to_the_event_log(client, stripe):
    stripe.denied.add("event")
    for bill in unpaid(stripe)[:3]:
        stripe.pay(bill)
        client.clock.skip(31)
        assert await status_of(client, bill) == "PAID"


# The mirror


async def test_the_mirror_responses_as_stripe_does_and_without_a_call(start, stripe, mirror):
    long, credited = unpaid(stripe)[:2]
    long.lines = [Line(f"Line {n}", 1, 100, Decimal(n % 3)) for n in range(101)]
    stripe.terms[credited.id].credit_notes = [CreditNote("cn_early", 100, NOW)]
    stripe.terms[first(stripe, lambda bill: bill.refunds).id].credit_notes = []
    client = start(mirror=mirror)
    await client.sync()
    rates = {line.tax_percent for bill in stripe.bills.values() for line in bill.lines} - {0}
    assert sorted(path for path in paths(stripe) if "tax_rates" not in path or not rates.pop()) == [
        "/credit_notes",
        "/disputes",
        "/events",
        "/invoices",
        f"/invoices/{long.id}",
        f"/invoices/{long.id}/lines",
        "/refunds",
    ]

    mirrored = await listed(client, MIRRORED, first=20)
    assert paths(stripe) == []
    assert mirrored == await listed(start(), MIRRORED, first=20)
    assert len(mirrored[long.id]["lineItems"]) == 101


async def test_the_mirror_has_the_payments_without_the_right_to_customers(start, stripe, mirror):
    stripe.denied.add("customer")
    client, bill = start(mirror=mirror), first(stripe)
    await client.sync()
    stripe.calls.clear()
    found = await listed(client, "transactions { nativeId }")
    assert (found[bill.id]["transactions"], paths(stripe)) == (
        [{"nativeId": bill.payments[0].id}],
        [],
    )


async def test_the_mirror_stores_no_hosted_link(synced, stripe, sqlite_url):
    bill, kinds = unpaid(stripe)[0], ['"invoice"', '"credit_note"', '"charge"']
    assert found_in(database_contents(sqlite_url), *kinds, "test_") == kinds
    day = bill.issued_at.date().isoformat()
    found = await listed(synced, "paymentUrl", where={"issuedFrom": day, "issuedTo": day})
    assert found[bill.id]["paymentUrl"].startswith(stripe.origin)


async def test_an_incremental_sync_is_one_call_and_reads_each_change_once(synced, stripe):
    await synced.sync()
    assert paths(stripe) == ["/events"]
    bill = stripe.pay(first(stripe, lambda bill: bill.is_late and not bill.payments))
    await synced.sync()
    assert paths(stripe) == ["/events", f"/invoices/{bill.id}", "/refunds"]
    for _ in range(3):
        synced.clock.skip(400)
        await synced.sync()
    assert await status_of(synced, bill) == "PAID"
    assert paths(stripe) == ["/events"] * 3


async def test_many_new_invoices_cost_a_page_and_no_look_ups(synced, stripe):
    new = [stripe.add(first(stripe), created_at=NOW, issued_at=NOW) for _ in range(20)]
    await synced.sync()
    assert paths(stripe) == ["/events", "/invoices"]
    assert {bill.id for bill in new} == {id_ for _, id_ in (await synced.page(20)).keys}


async def test_an_event_that_shows_up_late_reaches_the_mirror(synced, stripe):
    one, other = unpaid(stripe)[:2]
    stripe.pay(one)
    await synced.sync()
    stripe.pay(other)
    stripe.events[-1]["created"] -= 120
    await synced.sync()
    assert await status_of(synced, other) == "PAID"


async def test_a_refund_arrives_though_its_invoice_stays_as_it_was(synced, stripe):
    bill = first(stripe, lambda bill: bill.is_paid and not bill.refunds)
    stripe.terms[bill.id].credit_notes = []
    bill.refunds.append(Transfer("re_new", 150, NOW))
    stripe.log("refund.created", {"id": "re_new", "payment_intent": f"pi_{bill.serial:06}"})
    await synced.sync()
    found = await listed(synced, "amountRefunded { minorUnits }")
    assert found[bill.id]["amountRefunded"] == {"minorUnits": "150"}
    assert paths(stripe) == ["/events", "/refunds"]


async def test_a_refund_of_a_cash_balance_costs_the_mirror_no_call(start, stripe, mirror):
    refund = {"id": "re_cash", "object": "refund", "charge": None, "payment_intent": None}
    rewrite(stripe, lambda page: page["data"].append(refund), "/refunds")
    client = start(mirror=mirror)
    await client.sync()
    assert paths(stripe).count("/refunds") == 1
    stripe.log("refund.created", refund)
    await client.sync()
    assert paths(stripe) == ["/events"]


async def test_a_renamed_customer_arrives_and_a_changed_balance_costs_nothing(synced, stripe):
    party = first(stripe).customer
    stripe.log("customer.updated", {"id": party.id}, previous_attributes={"balance": 0})
    await synced.sync()
    assert paths(stripe) == ["/events"]
    stripe.edit_customer(party.id, "Renamed")
    await synced.sync()
    found = await listed(synced, "customer { name }")
    assert {found[bill.id]["customer"]["name"] for bill in stripe.bills_of(party.id)} == {"Renamed"}


async def test_a_deleted_draft_leaves_the_mirror_without_a_full_sync(synced, stripe):
    draft = first(stripe, lambda bill: bill.state == "draft")
    stripe.remove(draft)
    await synced.sync()
    assert draft.id not in await listed(synced, "")
    assert paths(stripe) == ["/events", f"/invoices/{draft.id}"]


@pytest.mark.parametrize("cause", ["an old bookmark", "an unreadable event"])
async def test_an_unusable_event_log_triggers_a_full_sync(start, stripe, mirror, cause):
    client = start(mirror=mirror | {"full_pass_seconds": 10**8})
    await client.sync()
    bill = stripe.pay(unpaid(stripe)[0])
    if cause == "an old bookmark":
        stripe.events.clear()
        client.clock.skip(timedelta(days=31).total_seconds())
    else:
        stripe.events[-1]["data"] = {}
    stripe.calls.clear()
    await client.sync()
    assert await status_of(client, bill) == "PAID"
    assert set(paths(stripe)) == {"/events", "/invoices", "/credit_notes", "/refunds", "/disputes"}
    await client.sync()
    assert paths(stripe) == ["/events"]


@pytest.mark.usefixtures("short_pages")
@pytest.mark.parametrize("size", [60])
async def test_a_first_sync_resumes_from_its_page_and_misses_no_change(start, stripe, mirror):
    newest = unpaid(stripe)[-1]

    async def intercept(request):
        if sum(call.path == "/v1/invoices" for call in stripe.calls) == 4:
            stripe.fail(401)

    stripe.intercept = intercept
    with pytest.raises(Exception, match="HTTP 401"):
        await start(mirror=mirror).sync()
    stripe.intercept, stripe.faults = None, []
    stripe.pay(newest)
    stripe.calls.clear()
    client = start(mirror=mirror)
    await client.sync()
    await client.sync()
    assert paths(stripe).count("/invoices") == 8 - 3
    assert (len(await client.all_keys()), await status_of(client, newest)) == (60, "PAID")


async def test_sync_stays_within_half_of_the_smallest_allocation(start, stripe, mirror):
    client = start(mirror=mirror, each={"sync_calls_per_day": None})
    with pytest.raises(Exception, match="sync_calls_per_day"):  # noqa: PT012
        for _ in range(200):
            await client.sync()
    assert 150 < len(stripe.calls) <= 10_000 / 2 / 31


async def test_activity_has_each_payment_credit_and_refund_once_on_its_own_day(
    start, stripe, mirror
):
    def on(month):
        return datetime(2025, month, 15, tzinfo=UTC)

    like = first(stripe)
    stripe.bills.clear()
    bill = stripe.add(
        like,
        issued_at=on(1),
        lines=[Line("Thing", 1, 10_000, Decimal(0))],
        payments=[Transfer("inpay_a", 6000, on(3)), Transfer("inpay_b", 3000, on(4))],
        refunds=[Transfer("re_a", 700, on(6)), Transfer("re_b", 50, on(7))],
    )
    stripe.terms[bill.id].charged = 6000
    stripe.terms[bill.id].credit_notes = [
        CreditNote("cn_before", 1000, on(2)),
        CreditNote("cn_after", 500, on(5), {"re_a": 500}),
        CreditNote("cn_void", 99, on(8), is_void=True),
    ]
    client, kinds = start(mirror=mirror), ("billed", "credited", "received", "refunded")
    await client.sync()
    sums = " ".join(f"{kind} {{ minorUnits }}" for kind in kinds)
    query = f"{{ activity(groupBy: [MONTH]) {{ isComplete groups {{ month {sums} }} }} }}"
    activity = (await client.data(query))["activity"]
    assert activity["isComplete"]
    assert {
        (group["month"], kind, int(group[kind]["minorUnits"]))
        for group in activity["groups"]
        for kind in kinds
        if group[kind]["minorUnits"] != "0"
    } == {
        ("2025-01", "billed", 10_000),
        ("2025-02", "credited", 1000),
        ("2025-03", "received", 6000),
        ("2025-04", "received", 3000),
        ("2025-05", "credited", 500),
        ("2025-06", "refunded", 700),
        ("2025-07", "refunded", 50),
    }


# Webhooks


async def test_a_refunds_webhook_reaches_the_mirror(start, stripe, mirror):
    client = await start(mirror=mirror | {"sync": True}).listen()
    monitor = client.runtime.mirror.monitor
    await until(lambda: (status := monitor.status("stripe")) and status.synced_at)
    bill = first(stripe, lambda bill: bill.is_paid and not bill.refunds)
    bill.refunds.append(Transfer("re_new", 150, NOW))
    event = stripe.log("refund.created", {"payment_intent": f"pi_{bill.serial:06}"})
    stripe.calls.clear()
    await client.deliver("stripe", stripe.signed(event))
    await until(lambda: len(stripe.calls) == 2)
    assert paths(stripe) == ["/events", "/refunds"]


@pytest.mark.parametrize(
    ("kind", "key", "account", "calls"),
    [
        ("invoice.sent", "id", None, 1),
        ("invoice.paid", "id", "acct_madeup", 1),
        ("credit_note.created", "invoice", None, 1),
        ("invoice_payment.paid", "invoice", None, 1),
        ("charge.refunded", "id", None, 2),
        ("invoice.paid", "id", "acct_another", 0),
        ("invoice.upcoming", "customer", None, 0),
        ("payout.paid", "id", None, 0),
    ],
)
async def test_a_webhook_evicts_what_it_may_have_changed(start, stripe, kind, key, account, calls):
    client, (named, other) = start(each={"account_id": "acct_madeup"}), list(stripe.bills)[:2]
    event = stripe.log(kind, {key: named}) | ({"account": account} if account else {})
    for is_first in (True, False):
        stripe.calls.clear()
        for native_id in (named, other):
            await client.invoice("stripe", native_id, "id")
        if is_first:
            assert (await client.deliver("stripe", stripe.signed(event))).is_success
    assert len(stripe.calls) == calls


@pytest.mark.parametrize(
    ("kind", "context", "calls"),
    [
        ("v1.invoice.paid", None, 1),
        ("v1.invoice.voided", "acct_madeup", 1),
        ("v1.invoice.paid", "acct_other", 0),
        ("v1.credit_note.created", None, 2),
        ("v1.invoice_payment.paid", None, 2),
        ("v1.customer.updated", None, 2),
        ("v1.billing.meter.no_meter_found", None, 0),
        ("v2.core.event_destination.ping", None, 0),
    ],
)
async def test_a_thin_event_evicts_what_it_may_have_changed(start, stripe, kind, context, calls):
    client, (named, other) = start(each={"account_id": "acct_madeup"}), list(stripe.bills)[:2]
    for native_id in (named, other):
        await client.invoice("stripe", native_id, "id")
    event = {"type": kind, "context": context, "related_object": {"id": named}}
    assert (await client.deliver("stripe", stripe.signed(event))).is_success
    stripe.calls.clear()
    for native_id in (named, other):
        await client.invoice("stripe", native_id, "id")
    assert paths(stripe) == [f"/invoices/{native_id}" for native_id in (named, other)[:calls]]


@pytest.mark.parametrize(
    ("header", "age", "is_accepted"),
    [
        ("{t},{v1}", 290, True),
        ("{t},v1=00,v0=00,{v1}", 0, True),
        ("{t},{v1}", 310, False),
        ("{t},{v1}", -310, False),
        ("{t},v0={digest}", 0, False),
        ("{t}1,{v1}", 0, False),
        ("t=,{v1}", 0, False),
        ("", 0, False),
    ],
)
async def test_a_webhook_signature_must_be_right_and_recent(
    client, stripe, header, age, is_accepted
):
    webhook = stripe.signed({"type": "invoice.paid"}, age)
    stamp, signature = webhook.headers["Stripe-Signature"].split(",")
    webhook.headers["Stripe-Signature"] = header.format(t=stamp, v1=signature, digest=signature[3:])
    assert ((await client.deliver("stripe", webhook)).status_code != 401) == is_accepted
