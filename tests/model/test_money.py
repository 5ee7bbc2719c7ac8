from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.model.money import Money, to_decimal

DIGITS = {"JPY": 0, "EUR": 2, "KWD": 3, "CLF": 4, "DEM": 2}
currencies = st.sampled_from(sorted(DIGITS))
units = st.integers(-(10**29), 10**29)
decimals = st.builds(lambda n, places: Decimal(f"{n}e-{places}"), units, st.integers(0, 12))


@given(units, currencies)
def test_minor_units_come_back_unchanged_with_the_currencys_digits(count, currency):
    money = Money.from_minor(count, currency, DIGITS[currency])
    assert money.minor_units == count
    assert Fraction(money.amount) == Fraction(count, 10 ** DIGITS[currency])
    assert money.amount.as_tuple().exponent == -DIGITS[currency]


@given(decimals, currencies)
def test_an_amount_is_never_rounded(amount, currency):
    money = Money.of(amount, currency)
    exact_units = Fraction(amount) * 10 ** DIGITS[currency]
    assert money.amount == amount
    assert money.minor_units == (exact_units if exact_units.denominator == 1 else None)


@given(st.lists(decimals, min_size=1), currencies)
def test_sums_and_differences_are_exact(amounts, currency):
    head, *rest = (Money.of(amount, currency) for amount in amounts)
    total = sum(rest, head)
    assert Fraction(total.amount) == sum(map(Fraction, amounts))
    assert Fraction((total - head).amount) == sum(map(Fraction, amounts[1:]))


@pytest.mark.parametrize(
    ("sent", "currency", "shown"),
    [
        ("50", "EUR", "50.00"),
        ("500.00", "JPY", "500"),
        ("5.12", "KWD", "5.120"),
        ("0.000400", "USD", "0.0004"),
        ("-0.0", "USD", "0.00"),
        ("1e3", "USD", "1000.00"),
    ],
)
def test_digits_are_the_currencys_or_as_many_as_matter(sent, currency, shown):
    assert f"{Money.of(to_decimal(sent), currency).amount:f}" == shown


@pytest.mark.parametrize(
    "value",
    ["1e999999", "NaN", "Infinity", "1_000", " 1", "1,5", "", "٣", True, 1.5, None, [], 10**40,
     Decimal("1e999999"), Decimal("1e-999999"), Decimal("0e999999"), Decimal("NaN")],
)  # fmt: skip
def test_what_is_no_amount_is_refused(value):
    with pytest.raises(ValueError, match=r"not a number|out of range"):
        to_decimal(value)


@pytest.mark.parametrize("value", [Decimal("12.30"), "1230", True, 10**40])
def test_minor_units_must_be_an_integer(value):
    with pytest.raises(ValueError, match="minor units"):
        Money.from_minor(value, "EUR", 2)


def test_currencies_do_not_mix():
    with pytest.raises(ValueError, match="EUR with USD"):
        Money.of(Decimal(1), "EUR") + Money.of(Decimal(1), "USD")


def test_an_overpayment_leaves_nothing_due():
    assert Money.of(Decimal(5), "EUR").left_after(Money.of(Decimal(7), "EUR")).amount == 0
