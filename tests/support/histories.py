"""Plays random dated histories at a simulator, and notes what its own books say after each step."""

from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

from gateway.sandbox.ledger import Bill, Line

FIRST_DAY, LAST_DAY = date(2026, 1, 1), date(2026, 6, 30)
"""Everything that is played happens within these, in UTC."""

_PAYING = ("pay", "pay", "overpay", "refund")
ACTIONS = {
    "aitronos": ("pay", "void"),
    "easytools": (*_PAYING, "credit"),
    "hyfin": (*_PAYING, "pay_part", "void"),
    "tamio": (*_PAYING, "pay_part", "void", "mark_paid"),
    "alguna": ("pay", "refund", "pay_part", "void", "mark_paid", "credit", "credit"),
    "stripe": (*_PAYING, "pay_part", "void", "mark_paid", "credit", "write_off", "dispute"),
}
"""Each provider gets only what its API can tell of."""
_WITH_SHIPPING_AND_STACKED_TAXES = ("stripe", "tamio")


@dataclass
class History:
    bill: Bill
    closing: dict[date, int] = field(default_factory=dict)
    """The simulator's amount due in minor units, at the end of each day on which anything happened."""
    is_dated: bool = True
    """The provider dates all that changed the amount due, so no balance may be UNDECIDED."""
    is_erased: bool = False
    """It was voided on a day that the provider does not tell, so it counts on no day at all."""
    actions: list[str] = field(default_factory=list)

    def due_on(self, day):
        if self.is_erased or day < self.bill.issued_at.date():
            return 0
        return self.closing[max(known for known in self.closing if known <= day)]


def every_day():
    return [FIRST_DAY + timedelta(days) for days in range((LAST_DAY - FIRST_DAY).days + 1)]


def play_histories(simulator, rng, count, *, only_dated=False):
    """Replaces the simulator's bills, which lend their customers and currencies, with new ones."""
    models = [bill for bill in simulator.bills.values() if not bill.corrects]
    simulator.bills = {}
    return [_Player(simulator, rng, only_dated).play(rng.choice(models)) for _ in range(count)]


class _Player:
    """Each action returns None if it is not possible in the bill's state."""

    def __init__(self, simulator, rng, only_dated):
        self.simulator, self.rng, self.only_dated = simulator, rng, only_dated
        self.name, self.repaid = simulator.name, 0

    def play(self, model):
        rng, start = self.rng, datetime.combine(FIRST_DAY, datetime.min.time(), UTC)
        issued_at = start + timedelta(days=rng.randint(10, 60), hours=rng.randint(0, 23))
        self.bill = self._issue(model, issued_at)
        self.history = History(self.bill)
        self._note(issued_at)
        if rng.random() < 0.15:
            self._act(rng.choice(["pay", "pay_part"]), issued_at - timedelta(rng.randint(1, 9)))
        at = issued_at
        for _ in range(rng.randint(0, 6)):
            at += timedelta(hours=rng.choice([1, 2, rng.randint(24, 450)]))
            self._act(rng.choice(ACTIONS[self.name]), at)
        return self.history

    def _issue(self, model, at):
        rng, is_rich = self.rng, self.name in _WITH_SHIPPING_AND_STACKED_TAXES
        rates = [(19, 0), (7, 0), (12, 5)] if is_rich else [(19, 0), (7, 0)]
        if self.name == "aitronos":  # It has one rate for an invoice.
            rates = [rng.choice(rates)]

        def line(name):
            return Line(name, 1, rng.randint(500, 20_000), *map(Decimal, rng.choice(rates)))

        bill = self.simulator.add(
            model,
            state="issued",
            lines=[line(f"Thing {number}") for number in range(rng.randint(1, 3))],
            shipping=line("Shipping") if is_rich and rng.random() < 0.3 else None,
            created_at=at - timedelta(days=10),
            issued_at=at,
            due_at=at + timedelta(days=rng.choice([0, 14, 30])),
        )
        if self.name == "stripe":
            terms = self.simulator.terms[bill.id]
            terms.credit_notes = []  # A refund then has no credit note of its own.
            terms.starting_balance = rng.choice([0, 0, 0, 700, -300, -bill.total - 300])
        return bill

    def _act(self, action, at):
        is_possible = action in ACTIONS[self.name] and self.bill.state == "issued"
        if is_possible and getattr(self, action)(at):
            self.history.actions.append(action)
            self._note(at)

    def _note(self, at):
        day = max(at, self.bill.issued_at).date()
        self.history.closing[day] = self.simulator.amount_due(self.bill)

    def _undated(self):
        """Notes that the provider will not date the next step, and tells whether it may be taken."""
        self.history.is_dated &= self.only_dated
        return not self.only_dated

    @property
    def asked(self):
        return self.simulator.amount_asked(self.bill)

    def pay(self, at, excess=0):
        # EasyTools has one transaction, which is for the invoice as it was issued.
        amount = self.bill.total if self.name == "easytools" else self.asked
        return self.asked and self.simulator.pay(self.bill, amount + excess, at)

    def overpay(self, at):
        return self.pay(at, self.rng.randint(1, 5_000))

    def pay_part(self, at):
        # Tamio gives instalments as one sum.
        if self.asked > 1 and (self.name != "tamio" or self._undated()):
            return self.simulator.pay(self.bill, self.rng.randint(1, self.asked - 1), at)
        return None

    def _repayable(self):
        left = self.bill.payments[0].amount - self.repaid if self.bill.payments else 0
        amount = left and self.rng.randint(1, left)
        self.repaid += amount
        return amount

    def refund(self, at):
        amount = self._repayable()
        return amount and self.simulator.refund(self.bill, amount, at)

    def dispute(self, at):
        amount, status = self._repayable(), self.rng.choice(["lost", "lost", "won"])
        return amount and self.simulator.dispute(self.bill, amount, at, status)

    def credit(self, at):
        # EasyTools does not say what a correction leaves to be paid.
        if self.name == "easytools" and self.asked and not self._undated():
            return None
        billed = self.rng.choice(self.bill.lines)
        price = self.rng.randint(100, max(100, billed.unit_price // 2))
        line = Line(billed.name, 1, price, billed.tax_percent, billed.local_percent)
        return self.simulator.credit(self.bill, line, at)

    def mark_paid(self, at):
        if self.name == "tamio" and self.bill.payments:  # Its one date would be the payment's.
            return None
        return self.asked and self.simulator.mark_paid(self.bill, at)

    def write_off(self, at):
        return self.simulator.amount_due(self.bill) and self.simulator.write_off(self.bill, at)

    def void(self, at):
        if self.bill.payments or not self.asked:
            return None
        self.history.is_erased = self.name != "stripe"
        return self.simulator.void(self.bill, at)
