"""The same situations at every provider. Each expected value is worked out by hand."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from gateway.sandbox.ledger import Line, Transfer
from tests.support.harness import PROVIDERS, edit_invoice, first, gid

FIGURES = "paymentStatus amountPaid { amount } amountDue { amount } isOverdue warnings { code }"
WITH_DUE_DATES = ("hyfin", "tamio", "aitronos", "alguna", "stripe")
WITH_PART_PAYMENTS = ("easytools", "hyfin", "tamio", "alguna", "stripe")
WITH_OWN_FIGURE = ("tamio", "alguna", "stripe")
NEVER_NEGATIVE = ("stripe",)


@pytest.fixture
def size():
    return 1


def sole_bill(simulator, total=10_000, paid=0, refunded=0, state="issued", days_late=10):
    """Replaces the account's invoices with one in dollars."""
    like, now = first(simulator), datetime.now(UTC).replace(microsecond=0)
    simulator.bills.clear()
    return simulator.add(
        like,
        currency="USD",
        lines=[Line("Thing", 1, total, Decimal(0))],
        state=state,
        due_at=now - timedelta(days=days_late),
        payments=[Transfer("payment-1", paid, now)] if paid else [],
        refunds=[Transfer("refund-1", refunded, now)] if refunded else [],
    )


def report_due(simulator, bill, minor):
    def change(record):
        if simulator.name == "tamio":
            record["totals"]["amount_due"] = minor
        elif simulator.name == "stripe":
            record["amount_remaining"] = minor
        else:
            record["amount_remaining"] = None if minor is None else str(bill.major(minor))

    edit_invoice(simulator, bill, change)


def correct(simulator, bill):
    lines = [Line("Thing", 1, -3_000, Decimal(0))]
    simulator.add(bill, lines=lines, corrects=bill.id)


def credit(minor_left):
    return lambda simulator, bill: report_due(simulator, bill, minor_left)


# The providers that have it, the invoice, what else happens, and then: paymentStatus, amountPaid,
# amountDue, whether it is open (and so overdue, where there are due dates), and the warnings.
SITUATIONS = {
    "unpaid": (PROVIDERS, {}, None, "UNPAID", "0.00", "100.00", True, []),
    "free": (PROVIDERS, {"total": 0}, None, "PAID", "0.00", "0.00", False, []),
    "paid": (PROVIDERS, {"paid": 10_000}, None, "PAID", "100.00", "0.00", False, []),
    "part paid": (WITH_PART_PAYMENTS, {"paid": 4_000}, None, "PARTIALLY_PAID", "40.00", "60.00", True, []),
    "overpaid": (("easytools", "hyfin", *NEVER_NEGATIVE), {"paid": 60_000}, None, "PAID", "600.00", "0.00", False, []),
    "overpaid, by their figure": (("tamio", "alguna"), {"paid": 60_000}, None, "PAID", "600.00", "0.00", False, ["NEGATIVE_AMOUNT_DUE"]),
    "a credit, moved to the balance": (NEVER_NEGATIVE, {"total": -5_000}, None, "PAID", "0.00", "0.00", False, []),
    "a credit": ([name for name in PROVIDERS if name not in NEVER_NEGATIVE], {"total": -5_000}, None, "PAID", "0.00", "0.00", False, ["NEGATIVE_AMOUNT_DUE"]),
    "credited": (WITH_OWN_FIGURE, {}, credit(0), "PAID", "0.00", "0.00", False, []),
    "part credited": (WITH_OWN_FIGURE, {}, credit(7_000), "UNPAID", "0.00", "70.00", True, []),
    "part paid, rest credited": (WITH_OWN_FIGURE, {"paid": 4_000}, credit(0), "PAID", "40.00", "0.00", False, []),
    "no figure": (WITH_OWN_FIGURE, {}, credit(None), "UNPAID", "0.00", None, None, []),
    "called paid, with a figure": (WITH_OWN_FIGURE, {"paid": 10_000}, credit(500), "PAID", "100.00", "0.00", False, ["TOTALS_MISMATCH"]),
    "corrected": (("easytools",), {}, correct, "UNPAID", "0.00", None, None, ["UNKNOWN_AMOUNT_DUE"]),
    "part paid and corrected": (("easytools",), {"paid": 4_000}, correct, "PARTIALLY_PAID", "40.00", None, None, ["UNKNOWN_AMOUNT_DUE"]),
    "paid and corrected": (("easytools",), {"paid": 10_000}, correct, "PAID", "100.00", "0.00", False, []),
    "refunded": (WITH_PART_PAYMENTS, {"paid": 10_000, "refunded": 10_000}, None, "PAID", "100.00", "0.00", False, []),
    "void": (WITH_DUE_DATES, {"state": "void"}, None, "UNPAID", "0.00", "0.00", False, []),
    "void and free": (WITH_DUE_DATES, {"state": "void", "total": 0}, None, "UNPAID", "0.00", "0.00", False, []),
    "void after a part payment": (("hyfin", *WITH_OWN_FIGURE), {"state": "void", "paid": 4_000}, None, "PARTIALLY_PAID", "40.00", "0.00", False, []),
    "draft": (("aitronos", "alguna", "stripe"), {"state": "draft"}, None, "UNPAID", "0.00", "100.00", False, []),
    "empty draft": (("aitronos", "alguna", "stripe"), {"state": "draft", "total": 0}, None, "UNPAID", "0.00", "0.00", False, []),
}  # fmt: skip


def money(amount):
    return amount and {"amount": amount}


@pytest.mark.parametrize(
    ("situation", "name"), [(key, name) for key, row in SITUATIONS.items() for name in row[0]]
)
async def test_a_situation_reads_the_same_at_every_provider_and_by_every_route(
    start, sandbox, situation, name
):
    _, invoice, event, status, paid, due, is_open, warnings = SITUATIONS[situation]
    bill = sole_bill(sandbox[name], **invoice)
    if event:
        event(sandbox[name], bill)
    expected = {
        "paymentStatus": status,
        "amountPaid": money(paid),
        "amountDue": money(due),
        "isOpen": is_open,
        "isOverdue": is_open if name in WITH_DUE_DATES else False,
        "warnings": [{"code": code} for code in warnings],
    }
    client = start(name, cache={"ttl_seconds": 0})
    assert await client.invoice(name, bill.id, f"{FIGURES} isOpen") == expected
    for selection in ("paymentStatus", "amountDue { amount }", "isOpen", "isOverdue"):
        field = selection.split()[0]
        (listed,) = (await client.page(where={"kind": "INVOICE"}, selection=selection)).nodes
        alone = await client.invoice(name, bill.id, selection)
        assert listed[field] == alone[field] == expected[field]
    where = {"status": [bill.state.upper()], "paymentStatus": [status]}
    (group,) = (await client.totals(where))["groups"]
    assert (group["count"], group["amountDue"]) == (1, money(due))


async def test_a_free_invoice_needs_no_transaction_to_be_paid(client, sandbox):
    bill = sole_bill(sandbox["easytools"], total=0)
    edit_invoice(sandbox["easytools"], bill, lambda record: record.update(transaction=None))
    invoice = await client.invoice("easytools", bill.id, FIGURES)
    assert list(invoice.values()) == ["PAID", money("0.00"), money("0.00"), False, []]


@pytest.mark.parametrize("name", WITH_OWN_FIGURE)
async def test_a_negative_amount_due_cancels_nobodys_debt(start, sandbox, name):
    owed = sole_bill(sandbox[name])
    odd, client = sandbox[name].add(owed), start(name)
    report_due(sandbox[name], odd, -50_000)
    (group,) = (await client.totals())["groups"]
    assert (group["count"], group["amountDue"]) == (2, money("100.00"))
    (warning,) = (await client.invoice(name, odd.id, "warnings { message }"))["warnings"]
    assert "-500.00" in warning["message"]


@pytest.mark.parametrize("sent", [None, "none", [None]])
async def test_corrections_that_cannot_be_read_leave_what_is_due_unknown(client, sandbox, sent):
    bill = sole_bill(sandbox["easytools"])
    edit_invoice(sandbox["easytools"], bill, lambda record: record.update(corrections=sent))
    invoice = await client.invoice("easytools", bill.id, "amountDue { amount } warnings { code }")
    assert invoice == {"amountDue": None, "warnings": [{"code": "UNREADABLE_FIELD"}]}


async def test_what_is_due_and_the_corrections_come_in_one_call(client, sandbox):
    await client.invoice("easytools", first(sandbox["easytools"]).id, "amountDue { amount }")
    calls = sandbox["easytools"].calls
    assert [call.query["include"] for call in calls] == ["transaction,corrections"]


# Not Alguna, whose rows are looked up for the date that they are sorted by.
@pytest.mark.parametrize("name", ["easytools", "tamio"])
async def test_a_row_that_cannot_be_open_says_so_without_a_look_up(start, sandbox, name):
    sandbox["tamio"].row_keys = ("id", "currency", "total", "status", "prefix", "number", "date")
    sole_bill(sandbox[name], state="pending")
    (listed,) = (await start(name).page(selection="isOpen")).nodes
    assert (listed["isOpen"], len(sandbox[name].calls)) == (False, 1)


@pytest.mark.parametrize("name", WITH_DUE_DATES)
async def test_an_invoice_is_overdue_from_the_day_after_its_due_date(start, sandbox, name):
    bill, client = sole_bill(sandbox[name], days_late=0), start(cache={"ttl_seconds": 200_000})
    assert await client.invoice(name, bill.id, "isOverdue") == {"isOverdue": False}
    client.clock.skip(86_400)
    assert await client.invoice(name, bill.id, "isOverdue") == {"isOverdue": True}
    assert len(sandbox[name].calls) == 1


@pytest.mark.parametrize("name", ["aitronos", "alguna"])
async def test_the_providers_overdue_status_wins_over_the_due_date(client, sandbox, name):
    bill = sole_bill(sandbox[name], days_late=-5)
    edit_invoice(sandbox[name], bill, lambda r: r.update(status="overdue", due_date="soon"))
    assert await client.invoice(name, bill.id, "isOverdue") == {"isOverdue": True}


@pytest.mark.parametrize("name", WITH_DUE_DATES)
@pytest.mark.parametrize(("days_late", "is_overdue"), [(10, None), (-10, False)])
async def test_an_unknown_status_may_be_overdue(client, sandbox, name, days_late, is_overdue):
    bill = sole_bill(sandbox[name], days_late=days_late)
    edit_invoice(sandbox[name], bill, lambda record: record.update(status="odd", active="odd"))
    assert await client.invoice(name, bill.id, "isOverdue") == {"isOverdue": is_overdue}
    assert await client.invoice(name, bill.id, "isOpen") == {"isOpen": None}


async def test_an_unlisted_type_is_not_counted_as_an_issued_invoice(start, sandbox):
    bill, client = sole_bill(sandbox["easytools"]), start("easytools")
    edit_invoice(sandbox["easytools"], bill, lambda record: record.update(type="proforma"))
    totals = await client.totals()
    assert (totals["groups"], [e["code"] for e in totals["sourceErrors"]]) == ([], ["UNDECIDED"])
    invoice = await client.invoice("easytools", bill.id, "status warnings { code }")
    assert invoice == {"status": "UNKNOWN", "warnings": [{"code": "UNKNOWN_STATUS"}]}


async def test_a_payout_warns_that_it_may_not_be_revenue(client, sandbox):
    bill = sole_bill(sandbox["tamio"])
    edit_invoice(sandbox["tamio"], bill, lambda record: record.update(type="payout"))
    invoice = await client.invoice("tamio", bill.id, "status warnings { code }")
    assert invoice == {"status": "ISSUED", "warnings": [{"code": "MAY_NOT_BE_REVENUE"}]}


@pytest.mark.parametrize(
    ("name", "change", "total"),
    [
        ("hyfin", {"totals": {"total": Decimal("3.3000000000000003")}}, "3.30"),
        ("hyfin", {"totals": {"total": Decimal("90071992547409.93")}}, "90071992547409.93"),
        ("aitronos", {"total_amount": Decimal("1.1099999999999999")}, "1.11"),
        ("aitronos", {"total_amount": Decimal("0.00000025")}, "0.00000025"),
        ("easytools", {"total": Decimal("1998.9999999999998")}, "19.99"),
        ("tamio", {"total": Decimal("1998.9999999999998")}, "19.99"),
        ("alguna", {"total": Decimal("0.30000000000000004")}, "0.30"),
        ("alguna", {"total": "0.30000000000000004"}, "0.30000000000000004"),
    ],
)
async def test_binary_residue_is_not_an_amount(client, sandbox, name, change, total):
    bill = sole_bill(sandbox[name])
    edit_invoice(sandbox[name], bill, lambda record: record.update(change))
    assert await client.invoice(name, bill.id, "total { amount }") == {"total": money(total)}


async def test_binary_residue_leaves_nothing_overdue(client, sandbox):
    bill = sole_bill(sandbox["hyfin"], total=330, paid=330)
    residue = {"total": Decimal("3.3000000000000003")}
    edit_invoice(sandbox["hyfin"], bill, lambda record: record["totals"].update(residue))
    invoice = await client.invoice("hyfin", bill.id, FIGURES)
    assert list(invoice.values()) == ["PAID", money("3.30"), money("0.00"), False, []]


# Dates, and what filters make of a field that cannot be read


@pytest.mark.parametrize("name", WITH_DUE_DATES)
@pytest.mark.parametrize(
    ("sent", "is_overdue"),
    [
        *((date, False) for date in ("1970-01-01", "0001-01-01", "0000-00-00", "9999-12-31", 0)),
        ("0001-01-01T00:00:00Z", False),
        *((date, None) for date in ("next week", "0026-03-01", 1_772_323_200_000)),
    ],
)
async def test_a_placeholder_is_no_due_date_and_an_unreadable_one_may_be_past(
    start, sandbox, name, sent, is_overdue
):
    bill, client = sole_bill(sandbox[name], days_late=-5), start(name)
    edit_invoice(sandbox[name], bill, lambda record: record.update(due_date=sent))
    assert await client.invoice(name, bill.id, "dueDate isOverdue warnings { code }") == {
        "dueDate": None,
        "isOverdue": is_overdue,
        "warnings": [{"code": "UNREADABLE_FIELD"}],
    }
    assert (await client.totals({"isOverdue": False}))["isComplete"] is (is_overdue is False)


@pytest.mark.parametrize("name", WITH_DUE_DATES)
async def test_an_unreadable_due_date_does_not_matter_once_the_invoice_is_paid(
    client, sandbox, name
):
    bill = sole_bill(sandbox[name], paid=10_000)
    edit_invoice(sandbox[name], bill, lambda record: record.update(due_date="next week"))
    assert await client.invoice(name, bill.id, "isOverdue") == {"isOverdue": False}


KEYS = {
    "easytools": ("issued_at", "number", "customer"),
    "hyfin": ("invoice_date", "invoice_number", "customer"),
    "tamio": ("date", "number", "customer_information"),
    "aitronos": ("issue_date", "invoice_number", "organization_id"),
    "alguna": ("issue_date", "external_reference", "customer_id"),
    "stripe": ("effective_at", "number", "customer"),
}


@pytest.mark.parametrize("name", PROVIDERS)
@pytest.mark.parametrize("field", [0, 1, 2], ids=["issue date", "number", "customer"])
async def test_a_filter_on_an_unreadable_field_is_undecided(start, sandbox, name, field):
    bill = sole_bill(sandbox[name])
    edit_invoice(sandbox[name], bill, lambda record: record.update({KEYS[name][field]: [1]}))
    # So many that the provider is not asked to decide.
    customers = [gid("Customer", name, id_) for id_ in (bill.customer.id, *"abcd")]
    filters = [{"issuedFrom": "2001-01-01"}, {"numberContains": "0"}, {"customerIds": customers}]
    totals = await start(name).totals(filters[field])
    assert (totals["groups"], [e["code"] for e in totals["sourceErrors"]]) == ([], ["UNDECIDED"])
