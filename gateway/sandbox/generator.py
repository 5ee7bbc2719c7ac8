"""Generates believable invoices from a seed."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal

from gateway.sandbox.ledger import Bill, Line, Party, State, Transfer

_FIRST_NAMES = ("Ada", "Bo", "Cleo", "Dev", "Eli", "Fay", "Gus", "Hana", "Ivo", "Jo", "Kit", "Lu")
_LAST_NAMES = ("Example", "Sample", "Specimen", "Placeholder")
_TRADES = ("Bakery", "Robotics", "Bicycles", "Studio", "Logistics", "Books")
_PLACES = (
    ("00-950", "Warszawa", "PL", "POL"),
    ("10115", "Berlin", "DE", "DEU"),
    ("8001", "Zürich", "CH", "CHE"),
    ("60601", "Chicago", "US", "USA"),
    ("100-0001", "Tokyo", "JP", "JPN"),
    ("13001", "Kuwait City", "KW", "KWT"),
)
TAX_PERCENT = {"PLN": "23", "EUR": "21", "CHF": "8.1", "GBP": "20", "JPY": "10", "USD": "6.25"}
_PRICE_FACTOR = {"PLN": 4, "JPY": 2, "KWD": 3}
_HISTORY = timedelta(days=240)


@dataclass(frozen=True)
class Profile:
    """Describes one provider's simulated account."""

    make_id: Callable[[str, int], str]
    """This makes an id from the kind of record and a serial number."""
    products: tuple[str, ...]
    currencies: tuple[str, ...]
    """Repeat a currency to make it likelier."""
    unissued_states: tuple[State, ...]
    """One invoice in eight has one of these states instead of being issued."""
    undated_states: tuple[State, ...] = ()
    customers: int = 12
    has_part_payments: bool = True
    has_refunds: bool = True
    has_corrections: bool = False


def generate(profile: Profile, count: int, seed: str, now: datetime) -> list[Bill]:
    """Serial numbers rise with time. The first is always issued, paid and in the first currency."""
    rng = random.Random(seed)
    parties = [_party(profile, number) for number in range(profile.customers)]
    step, bills = _HISTORY / max(count, 1), list[Bill]()
    for serial in range(1, count + 1):
        at = (now - step * (count - serial + rng.uniform(0.1, 0.9))).replace(microsecond=0)
        original = bills[-3] if serial % 15 == 0 and profile.has_corrections else None
        if original and original.state == "issued" and original.is_paid:
            bills.append(correction(profile, serial, at, original))
        else:
            bills.append(_bill(profile, serial, at, rng.choice(parties), rng))
            _settle(profile, bills[-1], now, rng)
    return bills


def _party(profile: Profile, number: int) -> Party:
    last_name = _LAST_NAMES[number % len(_LAST_NAMES)]
    return Party(
        profile.make_id("customer", number + 1),
        _FIRST_NAMES[number % len(_FIRST_NAMES)],
        last_name,
        f"{last_name} {_TRADES[number % len(_TRADES)]}",
        f"{number + 1} Made-Up Street",
        *_PLACES[number % len(_PLACES)],
    )


def _bill(profile: Profile, serial: int, at: datetime, party: Party, rng: random.Random) -> Bill:
    currency = profile.currencies[0] if serial == 1 else rng.choice(profile.currencies)
    tax, factor = Decimal(TAX_PERCENT.get(currency, 0)), _PRICE_FACTOR.get(currency, 1)
    lines = [
        Line(name, rng.randint(1, 4), rng.randrange(4, 160) * 100 * factor - 1, tax)
        for name in rng.sample(profile.products, rng.randint(1, 3))
    ]
    turn, rest = divmod(serial, 8)
    state = profile.unissued_states[turn % len(profile.unissued_states)] if rest == 5 else "issued"
    issued_at = None if state in profile.undated_states else at
    due_at = issued_at and issued_at + timedelta(days=rng.choice((14, 30)))
    native_id = profile.make_id("invoice", serial)
    return Bill(native_id, serial, party, currency, lines, state, at, at, issued_at, due_at)


def _settle(profile: Profile, bill: Bill, now: datetime, rng: random.Random) -> None:
    roll = 1 if bill.serial == 1 else rng.random()
    if bill.state not in ("issued", "failed") or roll < 0.25:
        return
    wait = min(timedelta(hours=rng.randint(1, 240)), (now - bill.created_at) / 2)
    at = bill.updated_at = (bill.created_at + wait).replace(microsecond=0)
    is_partial = roll < 0.35 and profile.has_part_payments
    amount = bill.total // 2 if is_partial else bill.total
    bill.payments.append(Transfer(profile.make_id("payment", bill.serial), amount, at))
    if 0.35 <= roll < 0.45 and profile.has_refunds:
        bill.refunds.append(Transfer(profile.make_id("refund", bill.serial), bill.total // 4, at))


def correction(profile: Profile, serial: int, at: datetime, original: Bill) -> Bill:
    first = original.lines[0]
    lines = [Line(first.name, 1, -first.unit_price, first.tax_percent)]
    native_id, party = profile.make_id("invoice", serial), original.customer
    bill = Bill(native_id, serial, party, original.currency, lines, "issued", at, at, at, None)
    bill.corrects = original.id
    return bill
