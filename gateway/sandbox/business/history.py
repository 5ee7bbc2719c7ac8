"""Writes two years of invoices, more of them and larger as the business grows."""

import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import cycle
from random import Random

from gateway.sandbox.business.channels import CHANNELS, EdgeCase
from gateway.sandbox.business.customers import FOREIGN_BUYERS, OWN_COMPANY, REGULAR, Buyer
from gateway.sandbox.generator import TAX_PERCENT, Profile, correction, generate
from gateway.sandbox.ledger import Bill, Line, Transfer

DAY = timedelta(days=1)
SPAN = 730 * DAY
_GROWTH = 3.5
"""There are this many times more invoices a day now than at the start."""
_EDGE_CASE_BEFORE, _EDGE_CASE_EVERY = 400 * DAY, 6
_REVERSED_BEFORE, _REVERSED_EVERY = 45 * DAY, 23
_OVERDUE_AGE = 50 * DAY
_DAYS_LATE = ((1, 10), (30, 60), (5, 30), (120, 170), (1, 10), (10, 30), (60, 100), (5, 30))
"""These are taken in turn, since chance alone leaves gaps in the ageing of a small business."""
_FROM_CENTS = {"JPY": Decimal("1.6"), "KWD": Decimal(3)}
_SECOND_PAYMENT_OFFSET = 500_000
"""This is added to a bill's serial, so that its two payments have ids of their own."""


class HistoryWriter:
    """Writes one provider's bills, from the oldest on."""

    def __init__(self, name: str, profile: Profile, customers: list[Buyer], now: datetime) -> None:
        self.bills: list[Bill] = []
        self._name = name
        self._channel = CHANNELS[name]
        self._profile = profile
        self._customers = [one for one in customers if name in one.providers] or [OWN_COMPANY]
        self._now = now
        self._rng = Random(name)
        self._delays = cycle(_DAYS_LATE)
        self._edge_cases = cycle(self._channel.edge_cases)

    def record_first(self, at: datetime) -> None:
        """Adds the plain sandbox's first bill, so that an example holds for both."""
        (bill,) = generate(self._profile, 1, f"{self._name}:1", at)
        bill.created_at = bill.issued_at = at
        bill.due_at = at + 30 * DAY
        bill.updated_at = bill.payments[0].at = at + 2 * DAY
        self.bills.append(bill)

    def record(self, at: datetime, is_last: bool) -> None:
        """Adds a bill of that time, with all that has happened to it since."""
        serial, age = len(self.bills) + 1, self._now - at
        is_reversed = age > _REVERSED_BEFORE and serial % _REVERSED_EVERY == 0
        reversal = self._channel.reversal if is_reversed else None
        if serial == 2 and self._name in REGULAR.providers:
            self._pay(self.issue(at, REGULAR), at + DAY)
        elif self._is_left_open_by_regular(age, is_last):
            self.issue(at, REGULAR)
        elif reversal == "correction" and _is_correctable(self.bills[-1]):
            self.bills.append(correction(self._profile, serial, at, self.bills[-1]))
        elif age > _EDGE_CASE_BEFORE and serial % _EDGE_CASE_EVERY == 0:
            self._record_edge_case(at, next(self._edge_cases))
        else:
            customer = self._buyer(at)
            bill = self.issue(at, customer)
            self._settle(bill, customer)
            if reversal == "refund":
                self._refund(bill)

    def issue(self, at: datetime, customer: Buyer | None = None) -> Bill:
        """Adds an unpaid bill."""
        customer, serial = customer or self._buyer(at), len(self.bills) + 1
        due_at = at + self._rng.choice(self._channel.terms or (0,)) * DAY
        native_id, party = self._profile.make_id("invoice", serial), customer.at(self._profile)
        currency, lines = customer.currency, self._lines(customer, at)
        bill = Bill(native_id, serial, party, currency, lines, "issued", at, at, at, due_at)
        self.bills.append(bill)
        return bill

    def _is_left_open_by_regular(self, age: timedelta, is_last: bool) -> bool:
        """The regular customer has a new invoice at one provider, and an overdue one at another."""
        if self._name == REGULAR.providers[0]:
            return is_last
        previous_age = self._now - self.bills[-1].created_at
        return self._name == REGULAR.providers[-1] and age < _OVERDUE_AGE <= previous_age

    def _progress(self, at: datetime) -> float:
        return min(1, 1 - (self._now - at) / SPAN)

    def _buyer(self, at: datetime) -> Buyer:
        """Picks one of those who were customers by then."""
        known = len(self._customers) * (0.35 + 0.65 * self._progress(at))
        return self._customers[int(self._rng.random() * known)]

    def _lines(self, customer: Buyer, at: datetime) -> list[Line]:
        rng, currency = self._rng, customer.currency
        scale = customer.size * (0.75 + 0.4 * self._progress(at))
        return [
            Line(
                product.name,
                max(1, round(product.max_quantity * scale * rng.uniform(0.2, 1))),
                int(product.price * _FROM_CENTS.get(currency, 1)),
                Decimal(TAX_PERCENT.get(currency, 0)),
            )
            for product in rng.sample(self._channel.products, rng.choice((1, 2, 2, 3, 3)))
        ]

    def _record_edge_case(self, at: datetime, edge_case: EdgeCase) -> None:
        bill = self.issue(at, FOREIGN_BUYERS.get(edge_case))
        if edge_case != "JPY" and edge_case != "KWD":
            bill.state = edge_case
        if bill.state in self._profile.undated_states:
            bill.issued_at = bill.due_at = None
        if bill.state in ("issued", "failed"):
            self._pay(bill, at + DAY)

    def _settle(self, bill: Bill, customer: Buyer) -> None:
        rng, issued_at, due_at = self._rng, bill.created_at, bill.due_at
        assert due_at is not None
        if due_at == issued_at or rng.random() < 0.2:
            self._pay(bill, issued_at + timedelta(minutes=rng.randint(1, 90)))
        elif rng.random() >= customer.lateness:
            self._pay(bill, issued_at + (due_at - issued_at) * rng.uniform(0.2, 1))
        else:
            if self._channel.takes_part_payments and rng.random() < 0.25:
                self._pay(bill, due_at, bill.total // 2)
            self._pay(bill, due_at + rng.uniform(*next(self._delays)) * DAY)

    def _pay(self, bill: Bill, at: datetime, amount: int | None = None) -> None:
        """Records a payment, unless its time is still to come."""
        if at < self._now:
            serial = bill.serial + _SECOND_PAYMENT_OFFSET * len(bill.payments)
            bill.updated_at = at = at.replace(microsecond=0)
            payment_id = self._profile.make_id("payment", serial)
            bill.payments.append(Transfer(payment_id, amount or bill.total - bill.paid, at))

    def _refund(self, bill: Bill) -> None:
        if bill.paid_at and (at := bill.paid_at + 3 * DAY) < self._now:
            refund_id = self._profile.make_id("refund", bill.serial)
            bill.refunds.append(Transfer(refund_id, bill.total // 4, at))
            bill.updated_at = at


def _is_correctable(bill: Bill) -> bool:
    return bill.state == "issued" and bill.is_paid and bill.serial > 1


def write_history(writers: Mapping[str, HistoryWriter], invoices: int, now: datetime) -> None:
    """Writes this many bills in all."""
    rng = Random(1)
    for place, writer in enumerate(writers.values(), 1):
        writer.record_first((now - SPAN - timedelta(hours=place)).replace(microsecond=0))
    count, names = invoices - len(writers), list[str]()
    one_round = [name for name, channel in CHANNELS.items() for _ in range(channel.share)]
    while len(names) < count:
        names += rng.sample(one_round, len(one_round))
    names = names[:count][::-1]  # The newest 20 are then a whole round.
    last = {name: index for index, name in enumerate(names)}
    for index, name in enumerate(names):
        at = now - SPAN * (1 - _elapsed_fraction((index + rng.uniform(0.1, 0.9)) / count))
        writers[name].record(at.replace(microsecond=0), is_last=index == last[name])


def _elapsed_fraction(share: float) -> float:
    """Returns how much of the span has passed once that share of the invoices is issued."""
    return (math.sqrt(1 + (_GROWTH**2 - 1) * share) - 1) / (_GROWTH - 1)
