"""The ledger's rules, by worked examples. Each invoice is for 100.00, and of 10 January."""

from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from gateway.model.enums import CorrectionKind, InvoiceKind, InvoiceStatus, PaymentStatus
from gateway.model.ledger import Window, ledger_entries
from gateway.model.money import Money
from gateway.model.movements import Movement, MovementKind
from gateway.model.records import ALL_PARTS, Correction, Invoice, Part, Transaction

UNSUPPORTED = frozenset({Part.AMOUNT_REFUNDED})


def usd(amount):
    return None if amount is None else Money.of(Decimal(amount), "USD")


def day(text):
    return text and date.fromisoformat(f"2026-{text}")


def move(kind, amount=None, on=None, **others):
    return Movement(MovementKind[kind], usd(amount), day(on), **others)


def entries(*movements, due, paid_on=None, zone=UTC, **changes):
    fields = {
        "status": InvoiceStatus.ISSUED,
        "total": usd(100),
        "issue_date": day("01-10"),
        "amount_due": usd(due),
        "payment_status": PaymentStatus.PAID if paid_on else PaymentStatus.UNPAID,
        "paid_at": paid_on and datetime.fromisoformat(f"2026-{paid_on}T12:00Z"),
        "transactions": (),
        "corrections": (),
    }
    invoice = Invoice(holds=ALL_PARTS, source="s", native_id="1", **fields | changes)
    return ledger_entries(invoice, movements, UNSUPPORTED, zone)


def shown(found):
    """Writes each entry as its kind, its day or window, its amount and its change."""

    def when(entry):
        if entry.day:
            return f"{entry.day:%m-%d}"
        first, last = entry.window
        return f"{first:%m-%d}..{last:%m-%d}" if last else f"{first:%m-%d}.."

    def figure(money):
        return "?" if money is None else f"{money.amount.normalize():f}"

    return [
        f"{entry.kind.name} {when(entry)} {figure(entry.amount)} {figure(entry.balance_change)}"
        for entry in found
        if entry.in_balance
    ]


BILLED = "BILLED 01-10 100 100"
EXAMPLES = {
    "an overpayment, and a credit after it": (
        [
            move("REFUNDED", 30, "03-10"),
            move("CREDITED", 30, "03-09"),
            move("RECEIVED", 70, "03-03"),
            move("RECEIVED", 40, "02-05"),
        ],
        {"due": 0, "paid_on": "03-03"},
        [
            "RECEIVED 02-05 40 -40",
            "RECEIVED 03-03 70 -60",
            "CREDITED 03-09 30 0",
            "REFUNDED 03-10 30 0",
        ],
    ),
    "a prepayment after the customer's credit": (
        [move("RECEIVED", 100, "01-02"), move("ADJUSTED", -30, "01-10")],
        {"due": 0, "paid_on": "01-02"},
        ["ADJUSTED 01-10 -30 -30", "RECEIVED 01-10 100 -70"],
    ),
    "the provider's own split": (
        [move("CREDITED", 30, "02-01", applied=usd(10))],
        {"due": 90},
        ["CREDITED 02-01 30 -10"],
    ),
    "a write-off that is partly recovered": (
        [move("WRITTEN_OFF", on="02-01"), move("RECEIVED", 40, "03-01")],
        {"due": 0},
        ["WRITTEN_OFF 02-01 100 -100", "WRITTEN_OFF 03-01 -40 40", "RECEIVED 03-01 40 -40"],
    ),
    "a write-off that is recovered in two payments, and overpaid": (
        [
            move("WRITTEN_OFF", on="02-01"),
            move("RECEIVED", 40, "03-01"),
            move("RECEIVED", 70, "04-01"),
        ],
        {"due": 0},
        [
            "WRITTEN_OFF 02-01 100 -100",
            "WRITTEN_OFF 03-01 -40 40",
            "RECEIVED 03-01 40 -40",
            "WRITTEN_OFF 04-01 -60 60",
            "RECEIVED 04-01 70 -60",
        ],
    ),
    "an undated payment before a void": (
        [move("RECEIVED", 30), move("VOIDED", on="03-01")],
        {"due": 0, "status": InvoiceStatus.VOID},
        ["RECEIVED 01-10..03-01 30 -30", "VOIDED 03-01 70 -70"],
    ),
    "a dated void": (
        [move("CREDITED", 30, "02-01"), move("VOIDED", on="03-01")],
        {"due": 0, "status": InvoiceStatus.VOID},
        ["CREDITED 02-01 30 -30", "VOIDED 03-01 70 -70"],
    ),
    "called paid, and credited afterwards": (
        [move("CREDITED", 30, "03-01")],
        {"due": 0, "paid_on": "02-01"},
        ["ADJUSTED 02-01 -100 -100", "CREDITED 03-01 30 0"],
    ),
    "a payment that is stamped after paidAt": (
        [move("RECEIVED", 100, "02-02")],
        {"due": 0, "paid_on": "02-01"},
        ["RECEIVED 02-02 100 -100"],
    ),
    "an amount paid that no payment explains": (
        [move("RECEIVED", 40, "02-01")],
        {"due": 0, "paid_on": "03-01", "amount_paid": usd(100)},
        ["RECEIVED 02-01 40 -40", "RECEIVED 01-10..03-01 60 -60"],
    ),
    "an undated payment that may have come before an overpayment": (
        [move("RECEIVED", 70, "02-01"), move("RECEIVED", 40)],
        {"due": 0, "paid_on": "03-01"},
        ["RECEIVED 02-01 70 ?", "RECEIVED 01-10..03-01 40 ?", "ADJUSTED 01-10..03-01 -100 -100"],
    ),
    "an undated refund": (
        [move("RECEIVED", 100, "02-01"), move("REFUNDED", 25)],
        {"due": 0, "paid_on": "02-01"},
        ["RECEIVED 02-01 100 -100", "REFUNDED 02-01.. 25 0"],
    ),
    "a credit of unknown amount before the last payment": (
        [
            move("RECEIVED", 20, "01-20"),
            move("CREDITED", on="02-01"),
            move("RECEIVED", 80, "03-01"),
        ],
        {"due": 0, "paid_on": "03-01"},
        [
            "RECEIVED 01-20 20 -20",
            "CREDITED 02-01 ? ?",
            "RECEIVED 03-01 80 ?",
            "ADJUSTED 01-10..03-01 -80 -80",
        ],
    ),
    "a credit of unknown amount on an invoice that is still open": (
        [move("CREDITED", on="02-01"), move("RECEIVED", 20, "03-01")],
        {"due": 50},
        ["CREDITED 02-01 ? ?", "RECEIVED 03-01 20 -20", "ADJUSTED 01-10.. -30 -30"],
    ),
    "a payment of unknown amount that is stamped after paidAt": (
        [move("RECEIVED", on="02-02")],
        {"due": 0, "paid_on": "02-01"},
        ["RECEIVED 02-02 ? ?", "ADJUSTED 01-10..02-02 -100 -100"],
    ),
    "times that are on the next day in the source's zone": (
        [
            Movement(MovementKind.RECEIVED, usd(40), datetime(2026, 1, 31, 12, tzinfo=UTC)),
            move("RECEIVED", 60),
        ],
        {"due": 0, "paid_on": "02-28", "zone": ZoneInfo("Pacific/Kiritimati")},
        ["RECEIVED 02-01 40 -40", "RECEIVED 01-10..03-01 60 -60"],
    ),
    "a payment in another currency": (
        [Movement(MovementKind.RECEIVED, Money.of(Decimal(30), "EUR"), day("02-01"))],
        {"due": 65},
        ["RECEIVED 02-01 30 ?", "ADJUSTED 01-10.. -35 -35"],
    ),
    "a write-off that the adapter does not tell of": (
        [],
        {"due": 0},
        ["ADJUSTED 01-10.. -100 -100"],
    ),
    "an unknown amount due": ([], {"due": None}, ["ADJUSTED 01-10.. ? ?"]),
}


@pytest.mark.parametrize(("movements", "invoice", "expected"), EXAMPLES.values(), ids=EXAMPLES)
def test_entries_explain_the_amount_due(movements, invoice, expected):
    assert shown(entries(*movements, **invoice)) == [BILLED, *expected]


def test_a_negative_invoice_is_no_negative_debt():
    assert shown(entries(due=0, total=usd(-50))) == ["BILLED 01-10 -50 -50", "ADJUSTED 01-10 50 50"]


def test_a_prepayment_keeps_its_own_day_for_activity():
    _, payment = entries(move("RECEIVED", 100, "01-02"), due=0)
    assert (payment.own_day, payment.day) == (day("01-02"), day("01-10"))


def test_movements_of_one_day_apply_in_the_order_of_their_times():
    at = [datetime(2026, 2, 1, hour, tzinfo=UTC) for hour in (9, 10)]
    payment = Movement(MovementKind.RECEIVED, usd(100), at[1])
    found = entries(payment, Movement(MovementKind.CREDITED, usd(30), at[0]), due=0)
    assert shown(found) == [BILLED, "CREDITED 02-01 30 -30", "RECEIVED 02-01 100 -70"]


@pytest.mark.parametrize("status", ["DRAFT", "PENDING", "FAILED", "VOID"])
def test_an_invoice_that_was_no_debt_for_a_known_time_is_only_in_activity(status):
    found = entries(due=0, status=InvoiceStatus[status])
    assert [(one.kind.name, one.in_balance, one.in_activity) for one in found] == [
        ("BILLED", False, True)
    ]


def test_an_invoice_that_was_voided_on_an_unknown_day_has_no_balance_on_any_day():
    assert shown(entries(move("VOIDED"), due=0, status=InvoiceStatus.VOID)) == []


def test_an_invoice_of_unknown_status_changes_the_balance_by_an_unknown_amount():
    assert shown(entries(due=100, status=InvoiceStatus.UNKNOWN)) == ["BILLED 01-10 100 ?"]


def test_an_invoice_without_a_date_may_be_in_any_period():
    (billed,) = entries(due=100, issue_date=None)
    assert (billed.window, billed.balance_change) == (Window(date.min, None), usd(100))


def test_a_correcting_invoice_lowers_its_original_and_counts_once_in_activity():
    listed = Correction(
        "s", "1", "2", CorrectionKind.CORRECTION, issued_on=day("02-01"), credited_amount=usd(30)
    )
    _, of_original = entries(due=70, corrections=(listed,))
    (own,) = entries(due=0, kind=InvoiceKind.CORRECTION, total=usd(-30))
    assert (of_original.balance_change, of_original.in_activity) == (usd(-30), False)
    assert (own.amount, own.balance_change, own.in_activity) == (usd(30), usd(0), True)


def test_an_unknown_amount_due_is_undecided_from_the_first_unknown_change_on():
    listed = Correction(
        "s", "1", "2", CorrectionKind.CORRECTION, issued_on=day("03-01"), credited_amount=usd(30)
    )
    found = entries(move("RECEIVED", on="02-01"), due=None, corrections=(listed,))
    assert shown(found)[-1] == "ADJUSTED 02-01.. ? ?"


def test_unreadable_charge_backs_leave_the_balance_alone():
    found = entries(move("RECEIVED", 100, "02-01"), move("CHARGED_BACK"), due=0)
    assert shown(found) == [BILLED, "RECEIVED 02-01 100 -100"]
    assert (found[-1].kind.name, found[-1].amount, found[-1].in_activity) == (
        "CHARGED_BACK",
        None,
        True,
    )


def test_a_key_stays_when_an_earlier_payment_arrives():
    def payment(native_id, on):
        record = Transaction("s", "1", native_id, usd(10), None)
        return move("RECEIVED", 10, on, transaction=record)

    before = entries(payment("b", "03-01"), due=90)
    after = entries(payment("a", "02-01"), payment("b", "03-01"), due=80)
    assert [one.key for one in before] == [after[0].key, after[2].key]
    assert len({one.key for one in after}) == 3
