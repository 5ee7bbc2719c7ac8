"""Defines exact amounts. No float ever holds money, and no operation on `Money` rounds."""

import math
import re
from collections.abc import Iterable
from decimal import Context, Decimal, Inexact, InvalidOperation
from fractions import Fraction
from functools import lru_cache, reduce

import iso4217
from msgspec import Struct

MAX_DIGITS = 30
"""This holds on each side of the point. No invoice has more; `1e999999` is a megabyte of zeros."""

EXACT = Context(prec=4 * MAX_DIGITS, traps=[Inexact, InvalidOperation])
"""This is wide enough for any sum of amounts. It raises where the default context would round."""

_ROUNDING = Context(prec=EXACT.prec)

ISO_DIGITS: dict[str, int] = {
    currency.code: currency.exponent
    for currency in iso4217.Currency
    if currency.exponent is not None
}
ASSUMED_DIGITS = 2

_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,3})?")
DOUBLE_DIGITS = 15
"""A double keeps any decimal of so many digits, so residue never shows in a shorter one."""
_MAX_MINOR_DIGITS = max(ISO_DIGITS.values())
_MAX_RATE_DECIMALS = 4
_RESIDUE_STEPS = 8
_COARSEST_STEP = math.ulp(100_000.0)
TOO_LARGE: int = 10**MAX_DIGITS
_ZEROS = [Decimal(0).scaleb(-digits) for digits in range(MAX_DIGITS)]


def is_currency_code(text: str) -> bool:
    """Goes by the shape alone, in either letter case, since a retired code is still a code."""
    return len(text) == 3 and text.isascii() and text.isalpha()


def digits_of(currency: str) -> int:
    return ISO_DIGITS.get(currency, ASSUMED_DIGITS)


def to_decimal(value: object) -> Decimal:
    """Converts a decoded JSON number, less any binary residue, or a decimal string as it is.

    Raises ValueError for anything else.
    """
    if type(value) is Decimal:
        number = value
    elif type(value) is int or (type(value) is str and _NUMBER.fullmatch(value)):
        number = Decimal(value)
    else:
        raise ValueError("not a number")
    text = str(number)
    if len(text) < DOUBLE_DIGITS and "E" not in text and number.is_finite():
        return number  # Nearly every amount, without the cost of taking it apart.
    _, digits, exponent = number.as_tuple()
    if isinstance(exponent, str) or number.adjusted() >= MAX_DIGITS:
        raise ValueError("out of range")
    # Residue lies below every currency's minor unit: 10000000000000.01 has none.
    may_have_residue = len(digits) >= DOUBLE_DIGITS and exponent < -_MAX_MINOR_DIGITS
    if (
        may_have_residue
        and number is value
        and (intended := _without_residue(number, len(digits))) is not None
    ):
        return intended
    if exponent < -MAX_DIGITS:
        raise ValueError("out of range")
    return number


def _without_residue(number: Decimal, length: int) -> Decimal | None:
    """Returns the much shorter decimal that a double's arithmetic narrowly missed, if any.

    The float only measures the miss. The result is `number`, rounded.
    """
    double = float(number)
    if number not in (Decimal(repr(double)), Decimal(f"{double:.{length - 1}e}")):
        return None  # No double prints like that, so every digit is meant.
    # A difference is as coarse as its operands were, which shows in its last binary digit:
    # 100.1 - 100 is 0.09999999999999432.
    last_bit = 1 / double.as_integer_ratio()[1]
    tolerance = _RESIDUE_STEPS * max(math.ulp(double), min(last_bit, _COARSEST_STEP))
    # The miss is at most a thousandth of the last digit that is kept, so chance rarely fits.
    places = max(math.floor(-math.log10(tolerance)) - 3, 3)
    if places >= MAX_DIGITS:
        return None
    short = number.quantize(_ZEROS[places], context=_ROUNDING)
    return trimmed(short) if abs(float(short) - double) <= tolerance else None


def trimmed(number: Decimal, digits: int = 0) -> Decimal:
    """Returns the number with at least `digits` decimals, and no trailing zero beyond those."""
    try:
        # Adding the zero turns -0 into 0.
        return EXACT.add(EXACT.quantize(number, _ZEROS[digits]), _ZEROS[digits])
    except Inexact:
        return EXACT.normalize(number)


class Money(Struct, frozen=True, array_like=True, gc=False):
    """Build one with `of` or `from_minor`, which give the amount its currency's digits."""

    amount: Decimal
    currency: str

    @staticmethod
    def of(amount: Decimal, currency: str) -> "Money":
        return Money(trimmed(amount, digits_of(currency)), currency)

    @staticmethod
    def from_minor(units: object, currency: str, digits: int) -> "Money":
        """`digits` is the account's scale, which need not be ISO's."""
        if type(units) is not int or not -TOO_LARGE < units < TOO_LARGE:
            raise ValueError("not a whole number of minor units")
        amount = EXACT.scaleb(units, -digits)
        if digits == ISO_DIGITS.get(currency):
            return Money(amount, currency)
        return Money.of(amount, currency)

    @staticmethod
    def sum_of(amounts: Iterable["Money | None"], like: "Money") -> "Money | None":
        """Returns None if any amount is unknown or in another currency than `like`."""
        figures = []
        for money in amounts:
            if money is None or money.currency != like.currency:
                return None
            figures.append(money.amount)
        return Money.of(reduce(EXACT.add, figures, like.zero().amount), like.currency)

    @staticmethod
    def difference(whole: "Money | None", part: "Money | None") -> "Money | None":
        return None if whole is None or part is None else whole - part

    @property
    def minor_units(self) -> int | None:
        units = self.amount.scaleb(digits_of(self.currency), EXACT)
        return int(units) if units == int(units) else None

    def zero(self) -> "Money":
        return _zero(self.currency)

    def __add__(self, other: "Money") -> "Money":
        return self._in_same_currency(EXACT.add(self.amount, other.amount), other)

    def __sub__(self, other: "Money") -> "Money":
        return self._in_same_currency(EXACT.subtract(self.amount, other.amount), other)

    def __neg__(self) -> "Money":
        return self.zero() - self

    def __abs__(self) -> "Money":
        return Money(self.amount.copy_abs(), self.currency)

    def left_after(self, paid: "Money") -> "Money":
        """Returns what is still owed. An overpayment leaves nothing, not a negative debt."""
        rest = self - paid
        return self.zero() if rest.amount < 0 < paid.amount else rest

    def percent_of(self, base: "Money", *likely: Decimal | None) -> Decimal | None:
        """Returns the percentage of `base` that explains this amount, given that it was rounded.

        The first of `likely` that fits wins, and failing that the shortest percentage: 1.62 on
        19.99 is 8.1%, not 8.104%.
        """
        if not base.amount:
            return None
        exact = Fraction(self.amount) / Fraction(base.amount) * 100
        half_unit = Fraction(1, 2 * 10 ** digits_of(self.currency))
        slack = half_unit / abs(Fraction(base.amount)) * 100
        rates = [rate for rate in likely if rate is not None]
        rates += [EXACT.scaleb(round(exact * 10**n), -n) for n in range(_MAX_RATE_DECIMALS + 1)]
        fitting = (rate for rate in rates if abs(Fraction(rate) - exact) <= slack)
        return trimmed(next(fitting, rates[-1]))

    def _in_same_currency(self, amount: Decimal, other: "Money") -> "Money":
        if other.currency != self.currency:
            raise ValueError(f"cannot combine {self.currency} with {other.currency}")
        return Money.of(amount, self.currency)


@lru_cache(maxsize=256)  # Most invoices in an index have a zero or two, and can share them.
def _zero(currency: str) -> Money:
    return Money(_ZEROS[digits_of(currency)], currency)
