"""Activity, taxes and the largest groups, by worked examples. Amounts are in cents."""

from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from gateway.mirror.storage import amounts as stored_amounts
from gateway.sandbox.ledger import Line, Transfer
from tests.support import reports, screens
from tests.support.harness import AUTH, STAFF_KEY, codes, first, gid, rewrite, token

JANUARY, FEBRUARY, MARCH = (datetime(2026, month, 10, 12, tzinfo=UTC) for month in (1, 2, 3))


@pytest.fixture
def size():
    return 1


@pytest.fixture
def only(sandbox):
    """Leaves a simulator one bill of $100 from January, which is paid in February."""

    def only(name, **changes):
        simulator, bill = sandbox[name], first(sandbox[name])
        simulator.bills = {}
        dates = {"created_at": JANUARY, "issued_at": JANUARY, "due_at": FEBRUARY}
        plain = {"currency": "USD", "lines": [Line("Thing", 1, 10_000, Decimal(0))], **dates}
        paid = {"payments": [Transfer(simulator.profile.make_id("payment", 1), 10_000, FEBRUARY)]}
        return simulator.add(bill, **(plain | paid | changes))

    return only


def edit_each(simulator, key, change, path=""):
    def edit(data):
        for record in data.get(key, ()):
            change(record)

    rewrite(simulator, edit, path)


async def by_month(client, **options):
    """Billed, credited, received and refunded for each month, and what is reported."""
    answer = await screens.activity(client, by=["MONTH"], **options)
    months = {key[-1]: sums for key, sums in reports.as_activity(answer["groups"]).items()}
    assert {error["code"] for error in answer["sourceErrors"]} <= {"UNDECIDED"}
    assert answer["isComplete"] == (not answer["sourceErrors"])
    return months, " ".join(error["message"] for error in answer["sourceErrors"])


BILLED, PAID = {"2026-01": (10_000, 0, 0, 0)}, {"2026-02": (0, 0, 10_000, 0)}
REFUND = [Transfer("refund-1", 2_500, MARCH)]


@pytest.mark.parametrize("name", ["tamio", "hyfin"])
async def test_a_refund_counts_once_in_its_own_month(only, synced, name):
    only(name, refunds=REFUND)
    assert await by_month(await synced(name)) == (BILLED | PAID | {"2026-03": (0, 0, 0, 2_500)}, "")


@pytest.mark.parametrize(("refunded_total", "reported"), [(0, False), (4_000, True)])
async def test_activity_reports_tamio_refund_fields_that_disagree(
    only, sandbox, synced, refunded_total, reported
):
    only("tamio", refunds=REFUND)
    edit_each(
        sandbox["tamio"],
        "invoices",
        lambda row: row["totals"].update(refunded_total=refunded_total),
    )
    months, message = await by_month(await synced("tamio"))
    assert (months["2026-03"], "1 refund " in message) == ((0, 0, 0, 2_500), reported)


@pytest.mark.parametrize("has_a_row", [True, False])
async def test_activity_accounts_for_a_hyfin_payment_that_is_marked_refunded(
    only, sandbox, synced, has_a_row
):
    only("hyfin", refunds=[Transfer("refund-1", 10_000, MARCH)] * has_a_row)
    edit_each(sandbox["hyfin"], "records", lambda row: row["payments"][0].update(status="refunded"))
    months, message = await by_month(await synced("hyfin"))
    assert months == BILLED | PAID | ({"2026-03": (0, 0, 0, 10_000)} if has_a_row else {})
    assert ("1 refund " in message) is not has_a_row


async def test_activity_dates_a_movement_in_the_sources_time_zone(only, synced):
    only("tamio", payments=[Transfer("p", 10_000, datetime(2026, 2, 28, 23, 30, tzinfo=UTC))])
    client = await synced("tamio", each={"timezone": "Europe/Warsaw"})
    assert await by_month(client, first_day="2026-03-01", last_day="2026-03-01") == (
        {"2026-03": (0, 0, 10_000, 0)},
        "",
    )
    assert await by_month(client, first_day="2026-01-11", last_day="2026-02-28") == ({}, "")


async def test_an_easytools_refund_has_no_date_and_a_correction_lowers_its_original(
    only, sandbox, synced
):
    bill = only("easytools", refunds=REFUND)
    lines = [Line("Thing", 1, -2_500, Decimal(0))]
    sandbox["easytools"].add(bill, lines=lines, corrects=bill.id, issued_at=MARCH, created_at=MARCH)
    client = await synced("easytools")

    months, message = await by_month(client, where={"paymentStatus": ["PAID"]})

    assert months == BILLED | PAID | {"2026-03": (0, 2_500, 0, 0)}
    assert "has 1 refund whose date" in message
    assert await by_month(client, where={"paymentStatus": ["UNPAID"]}) == ({}, "")
    assert await by_month(client, where={"kind": "CORRECTION"}) == (
        {"2026-03": (0, 2_500, 0, 0)},
        "",
    )


async def test_a_positive_easytools_correction_has_no_known_sign(only, sandbox, synced):
    bill = only("easytools")
    sandbox["easytools"].add(bill, corrects=bill.id, issued_at=MARCH)
    months, message = await by_month(await synced("easytools"))
    assert (months, "has 1 credit whose" in message) == (BILLED | PAID, True)


@pytest.mark.usefixtures("either_url")
async def test_a_payment_that_two_easytools_invoices_claim_is_not_counted_twice(
    only, sandbox, synced
):
    bill = only("easytools")
    twin = sandbox["easytools"].add(bill, payments=bill.payments)
    rewrite(
        sandbox["easytools"],
        lambda data: data["transaction"].update(id="one-and-the-same"),
        "/invoices/",
    )
    client = await synced("easytools")
    months, message = await by_month(client)
    assert (months, "2 payments" in message) == ({"2026-01": (20_000, 0, 0, 0)}, True)

    sandbox["easytools"].remove(twin)
    await client.sync(is_full=True)
    assert await by_month(client) == (BILLED | PAID, "")


async def test_an_alguna_payment_for_two_invoices_counts_by_its_shares(only, sandbox, synced):
    bill = only("alguna")
    other = sandbox["alguna"].add(bill)

    def merge(data):
        (payment,) = data["data"]
        shares = [(bill.id, "100.00"), (other.id, "40.00")]
        own = payment["allocations"][0]
        payment.update(
            amount="200.00", allocations=[own | {"invoice_id": i, "amount": a} for i, a in shares]
        )

    rewrite(sandbox["alguna"], merge, "/payments")
    client = await synced("alguna")
    assert (await by_month(client))[0]["2026-02"] == (0, 0, 14_000, 0)
    assert (await by_month(client, where={"numberContains": f"{other.serial:05}"}))[0][
        "2026-02"
    ] == (0, 0, 4_000, 0)


async def test_an_alguna_credit_note_that_was_paid_out_is_one_credit_and_one_undated_refund(
    only, sandbox, synced
):
    only("alguna", refunds=REFUND)

    def pay_out(data):
        for record in data.get("data", ()):
            record.update(amount_refunded="25.00", last_refund_date=MARCH.isoformat())

    rewrite(sandbox["alguna"], pay_out)
    months, message = await by_month(await synced("alguna"))
    assert (months, "has 1 refund whose" in message) == (
        BILLED | PAID | {"2026-03": (0, 2_500, 0, 0)},
        True,
    )


@pytest.mark.usefixtures("either_url")
async def test_an_alguna_credit_note_may_have_no_invoice(only, sandbox, synced):
    bill = only("alguna", refunds=REFUND)
    stranger = replace(bill.customer, id="cus_stranger", first_name="Stranger")
    sandbox["alguna"].add(bill, customer=stranger, state="draft")
    edit_each(sandbox["alguna"], "data", lambda note: note.update(invoice_id=""), "/credit-notes")
    client = await synced("alguna", auth=AUTH)

    async def credited(where=None, caller=STAFF_KEY):
        return (await by_month(client, where=where, token=caller))[0].get("2026-03")

    for where in (None, {"currency": "USD"}, {"customerEmail": bill.customer.email}):
        assert await credited(where) == (0, 2_500, 0, 0)
    for where in (
        {"currency": "EUR"},
        {"isOpen": False},
        {"customerEmail": stranger.email},
        {"customerIds": [gid("Customer", "alguna", stranger.id)]},
    ):
        assert await credited(where) is None
    assert await credited(caller=token(invoice_customers={"alguna": bill.customer.id})) == (
        0,
        2_500,
        0,
        0,
    )
    assert await credited(caller=token(invoice_customers={"alguna": stranger.id})) is None

    bill.refunds = []
    sandbox["alguna"].touch(bill)
    await client.sync(is_full=True)
    assert await credited() is None


@pytest.mark.parametrize("doubt", [{"status": "disputed"}, {"customer_id": {}}])
async def test_a_doubtful_credit_note_without_an_invoice_is_reported_for_its_customer(
    only, sandbox, synced, doubt
):
    bill = only("alguna", refunds=REFUND)
    edit_each(
        sandbox["alguna"], "data", lambda note: note.update(doubt, invoice_id=""), "/credit-notes"
    )
    where = {"customerIds": [gid("Customer", "alguna", bill.customer.id)]}

    months, reported = await by_month(await synced("alguna"), where=where)

    assert (months, "1 credit" in reported) == (BILLED | PAID, True)


async def test_an_alguna_customer_may_have_a_credit_note_and_no_invoice(only, sandbox, synced):
    bill = only("alguna")
    stranger = replace(bill.customer, id="cus_stranger")
    unlisted = sandbox["alguna"].add(bill, customer=stranger, refunds=REFUND)

    async def without_the_invoice(request):
        if not request.path.endswith("/invoices"):
            return await edit_notes(request)
        sandbox["alguna"].remove(unlisted)
        response = sandbox["alguna"].respond(request)
        sandbox["alguna"].bills[unlisted.id] = sandbox["alguna"].touch(unlisted)
        return response

    edit_each(sandbox["alguna"], "data", lambda note: note.update(invoice_id=""), "/credit-notes")
    edit_notes, sandbox["alguna"].intercept = sandbox["alguna"].intercept, without_the_invoice
    assert await by_month(await synced("alguna")) == (
        BILLED | PAID | {"2026-03": (0, 2_500, 0, 0)},
        "",
    )


async def test_a_credit_note_to_someone_else_is_not_in_a_customers_activity(only, sandbox, synced):
    bill = only("alguna", refunds=REFUND)
    edit_each(
        sandbox["alguna"], "data", lambda note: note.update(customer_id="other"), "/credit-notes"
    )
    client = await synced("alguna", auth=AUTH)
    assert "2026-03" in (await by_month(client, token=STAFF_KEY))[0]
    assert await by_month(client, token=token(invoice_customers={"alguna": bill.customer.id})) == (
        BILLED | PAID,
        "",
    )


# Taxes

LINES = [
    Line("Book", 1, 1_000, Decimal(5)),
    Line("Pen", 2, 500, Decimal(23)),
    Line("Ink", 1, 300, Decimal(23)),
]


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ({}, {Decimal(5): (1_000, 50), Decimal(23): (1_300, 299)}),
        ({"net_total": 2_000, "tax_total": 300}, {None: (2_000, 300)}),
        ({"tax_total": None}, {}),
    ],
    ids=["explained", "a discount that no line shows", "no tax total"],
)
async def test_tax_by_rate_adds_up_to_the_invoices_own_totals(
    only, sandbox, synced, totals, expected
):
    only("easytools", lines=LINES)
    rewrite(sandbox["easytools"], lambda data: data.update(totals), "/invoices/")
    answer = await screens.taxes(await synced("easytools"))
    assert {key[-1]: sums for key, sums in reports.as_taxes(answer["groups"]).items()} == expected
    assert [error["code"] for error in answer["sourceErrors"]] == (
        [] if expected else ["UNDECIDED"]
    )


async def test_a_rate_that_does_not_explain_the_tax_is_not_given(only, sandbox, synced):
    only("aitronos", lines=LINES[:1])
    rewrite(sandbox["aitronos"], lambda data: data.update(tax_amount=Decimal("0.90")), "/invoices/")
    groups = (await screens.taxes(await synced("aitronos")))["groups"]
    assert reports.as_taxes(groups) == {("USD", "PAYABLE", None): (1_000, 90)}


# The largest groups


@pytest.mark.parametrize("is_mirrored", [False, True])
async def test_top_keeps_the_largest_of_each_currency(
    only, sandbox, start, synced, monkeypatch, is_mirrored
):
    paid = only("tamio")
    for number, (currency, cents) in enumerate(
        [("USD", 300), ("USD", 900), ("USD", 500), ("EUR", 1)]
    ):
        customer = replace(
            paid.customer, id=f"c{number}", first_name=f"No{number}", last_name="Example"
        )
        sandbox["tamio"].add(
            paid, customer=customer, currency=currency, lines=[Line("Thing", 1, cents, Decimal(0))]
        )
    monkeypatch.setattr("gateway.model.reports.MAX_GROUPS", 3)
    client = await synced("tamio") if is_mirrored else start("tamio")

    async def top(by):
        groups = (await screens.totals(client, by=["CUSTOMER"], top={"by": by, "count": 2}))[
            "groups"
        ]
        return [(group["currency"], group["customer"]["name"]) for group in groups]

    assert await top("AMOUNT_DUE") == [
        ("EUR", "No3 Example"),
        ("USD", "No1 Example"),
        ("USD", "No2 Example"),
    ]
    assert await top("TOTAL") == [
        ("EUR", "No3 Example"),
        ("USD", paid.customer.name),
        ("USD", "No1 Example"),
    ]
    assert codes(await client.ask("{ totals(groupBy: [CUSTOMER]) { asOf } }")) == ["LIMIT_EXCEEDED"]
    assert codes(await client.ask("{ totals(top: {by: TOTAL, count: 0}) { asOf } }")) == [
        "BAD_USER_INPUT"
    ]


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("large", [10**3, 9 * 10**14, 10**21], ids=["plain", "overflowing", "odd"])
async def test_the_largest_group_may_be_made_of_smaller_invoices(only, sandbox, synced, large):
    paid = only("tamio", lines=[Line("Thing", 1, 1, Decimal(0))])
    for id_, amounts in {
        "one": [large + 3],
        "many": [large, 2, 2],
        "twice": [large, large],
    }.items():
        for cents in amounts:
            customer = replace(paid.customer, id=id_)
            sandbox["tamio"].add(
                paid, customer=customer, lines=[Line("Thing", 1, cents, Decimal(0))]
            )
    answer = await screens.totals(
        await synced("tamio"), by=["CUSTOMER"], top={"by": "TOTAL", "count": 2}
    )
    assert [reports.units(group["total"]) for group in answer["groups"]] == [2 * large, large + 4]


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize(("limit", "expected"), [(24, []), (23, ["LIMIT_EXCEEDED"])])
async def test_totals_with_more_groups_than_the_limit_are_refused(
    only, sandbox, synced, monkeypatch, limit, expected
):
    monkeypatch.setattr(stored_amounts, "MAX_SUMMED_ROWS", limit)
    bill = only("tamio")
    for months in range(1, 24):
        day = datetime(2024 + months // 12, months % 12 + 1, 10, 12, tzinfo=UTC)
        sandbox["tamio"].add(bill, created_at=day, issued_at=day)
    client = await synced("tamio")
    body = await client.ask("{ totals(groupBy: [MONTH, PAYMENT_STATUS]) { groups { count } } }")
    assert codes(body.get("errors", [])) == expected


@pytest.mark.parametrize("is_mirrored", [False, True])
async def test_totals_give_the_known_amount_due_beside_the_unknown_count(
    only, sandbox, start, synced, is_mirrored
):
    bill = only("easytools", payments=[])
    corrected = sandbox["easytools"].add(bill)
    sandbox["easytools"].add(bill, corrects=corrected.id, lines=[Line("Thing", 1, -1, Decimal(0))])
    client = await synced("easytools") if is_mirrored else start("easytools")
    sums = "amountDue { amount } knownAmountDue { amount } unknownDueCount"
    (group,) = (await client.totals(sums=sums))["groups"]
    assert (group["amountDue"], group["knownAmountDue"], group["unknownDueCount"]) == (
        None,
        {"amount": "100.00"},
        1,
    )
