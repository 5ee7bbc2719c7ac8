"""Defines the Money type, and its formatting for display."""

import copy
import re
from decimal import Decimal, localcontext
from functools import lru_cache
from typing import Annotated, Self

import strawberry
from babel import Locale, UnknownLocaleError
from babel.numbers import get_decimal_symbol

from gateway.model import money
from gateway.model.details import BigInt
from gateway.model.errors import BadUserInput, quoted
from gateway.schema.fields import Cost
from gateway.schema.inputs import to_text

_DEFAULT_LOCALE = "en"
_LOCALE_TAG = re.compile(r"[A-Za-z]{2,3}([-_][A-Za-z0-9]{2,8}){0,3}")


@strawberry.type(description="An exact amount in one currency.")
class Money:
    record: strawberry.Private[money.Money]
    amount: Decimal = strawberry.field(
        description="Major units, with at least the currency's ISO 4217 digits and more where the "
        "provider sent more: 50.00 EUR, 500 JPY, 5.120 KWD, 0.0004 USD."
    )
    currency: str = strawberry.field(description="The ISO 4217 code, in upper case.")

    def __init__(self, record: money.Money) -> None:
        self.record = record
        self.amount = record.amount
        self.currency = record.currency

    @classmethod
    def from_record(cls, record: money.Money | None) -> Self | None:
        return None if record is None else cls(record)

    @strawberry.field(
        description="The amount in cents or the like. Null when it is not a whole number of them."
    )
    def minor_units(self) -> BigInt | None:
        units = self.record.minor_units
        return None if units is None else BigInt(units)

    @strawberry.field(description="For display, never rounded: €1,351.79.", metadata=Cost(each=1))
    def formatted(
        self,
        locale: Annotated[
            str | None, strawberry.argument(description="Such as `pl` or `de-CH`.")
        ] = _DEFAULT_LOCALE,
    ) -> str:
        amount, currency = self.amount, self.currency
        conventions = _locale(to_text(locale) or _DEFAULT_LOCALE)
        # The amount keeps its own digits, since CLDR's would round some currencies.
        pattern = copy.copy(conventions.currency_formats["standard"])
        digits = max(0, -int(amount.as_tuple().exponent))
        pattern.frac_prec = (digits, digits)
        with localcontext(prec=money.EXACT.prec):
            return str(pattern.apply(amount, conventions, currency, currency_digits=False))


def decimal_mark_of(locale: str) -> str:
    return get_decimal_symbol(_locale(locale))


@lru_cache(maxsize=256)  # No deployment has nearly so many languages.
def _locale(tag: str) -> Locale:
    try:
        if _LOCALE_TAG.fullmatch(tag):
            return Locale.parse(tag.replace("-", "_"))
    except (ValueError, UnknownLocaleError):
        pass
    raise BadUserInput(f"`locale`: {quoted(tag)} is not a known locale. Try 'en' or 'de-CH'.")
