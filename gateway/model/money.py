"""Exact amounts. No float ever holds money, and no operation here rounds."""

import re
from decimal import Context, Decimal, Inexact, InvalidOperation
from functools import lru_cache

import iso4217
from msgspec import Struct

MAX_DIGITS = 30
"""On each side of the point. More is no invoice's amount, and `1e999999` is a megabyte of zeros."""

EXACT = Context(prec=4 * MAX_DIGITS, traps=[Inexact, InvalidOperation])
"""Wide enough for any sum of amounts. It raises where the default context would round."""

ISO_DIGITS: dict[str, int] = {
    currency.code: currency.exponent
    for currency in iso4217.Currency
    if currency.exponent is not None
}
ASSUMED_DIGITS = 2

_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,3})?")
_TOO_LARGE: int = 10**MAX_DIGITS
_ZEROS = [Decimal(0).scaleb(-digits) for digits in range(MAX_DIGITS)]


def is_currency_code(text: str) -> bool:
    """By its shape, in either letter case. A retired code is still a code."""
    return len(text) == 3 and text.isascii() and text.isalpha()


def digits_of(currency: str) -> int:
    return ISO_DIGITS.get(currency, ASSUMED_DIGITS)


def to_decimal(value: object) -> Decimal:
    """A decoded JSON number or a decimal string. Raises ValueError for anything else."""
    if type(value) is Decimal:
        number = value
    elif type(value) is int or (type(value) is str and _NUMBER.fullmatch(value)):
        number = Decimal(value)
    else:
        raise ValueError("not a number")
    exponent = number.as_tuple().exponent
    if isinstance(exponent, str) or exponent < -MAX_DIGITS or number.adjusted() >= MAX_DIGITS:
        raise ValueError("out of range")
    return number


def trimmed(number: Decimal, digits: int = 0) -> Decimal:
    """The same number with at least `digits` decimals, and no trailing zero beyond those."""
    try:
        # Adding the zero turns -0 into 0.
        return EXACT.add(EXACT.quantize(number, _ZEROS[digits]), _ZEROS[digits])
    except Inexact:
        return EXACT.normalize(number)


class Money(Struct, frozen=True, gc=False):
    """Build one with `of` or `from_minor`, which give the amount its currency's digits."""

    amount: Decimal
    currency: str

    @staticmethod
    def of(amount: Decimal, currency: str) -> "Money":
        return Money(trimmed(amount, digits_of(currency)), currency)

    @staticmethod
    def from_minor(units: object, currency: str, digits: int) -> "Money":
        """`digits` is the account's scale, which need not be ISO's."""
        if type(units) is not int or not -_TOO_LARGE < units < _TOO_LARGE:
            raise ValueError("not a whole number of minor units")
        amount = EXACT.scaleb(units, -digits)
        if digits == ISO_DIGITS.get(currency):
            return Money(amount, currency)
        return Money.of(amount, currency)

    @property
    def minor_units(self) -> int | None:
        units = self.amount.scaleb(digits_of(self.currency), EXACT)
        return int(units) if units == int(units) else None

    def zero(self) -> "Money":
        return _zero(self.currency)

    def __add__(self, other: "Money") -> "Money":
        return self._with(EXACT.add(self.amount, other.amount), other)

    def __sub__(self, other: "Money") -> "Money":
        return self._with(EXACT.subtract(self.amount, other.amount), other)

    def __abs__(self) -> "Money":
        return Money(self.amount.copy_abs(), self.currency)

    def left_after(self, paid: "Money") -> "Money":
        """What is still owed. An overpayment leaves nothing, not a negative debt."""
        rest = self - paid
        return self.zero() if rest.amount < 0 < paid.amount else rest

    def _with(self, amount: Decimal, other: "Money") -> "Money":
        if other.currency != self.currency:
            raise ValueError(f"cannot combine {self.currency} with {other.currency}")
        return Money.of(amount, self.currency)


@lru_cache(maxsize=256)  # Most invoices in an index have a zero or two, and can share them.
def _zero(currency: str) -> Money:
    return Money(_ZEROS[digits_of(currency)], currency)
