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
def test_an_amount_has_its_currencys_digits_or_as_many_as_matter(sent, currency, shown):
    assert f"{Money.of(to_decimal(sent), currency).amount:f}" == shown


@pytest.mark.parametrize(
    "value",
    ["1e999999", "NaN", "Infinity", "1_000", " 1", "1,5", "", "٣", True, 1.5, None, [], 10**40,
     Decimal("1e999999"), Decimal("1e-999999"), Decimal("0e999999"), Decimal("NaN")],
)  # fmt: skip
def test_a_value_that_is_no_amount_is_refused(value):
    with pytest.raises(ValueError, match=r"not a number|out of range"):
        to_decimal(value)


@pytest.mark.parametrize("value", [Decimal("12.30"), "1230", True, 10**40])
def test_minor_units_must_be_an_integer(value):
    with pytest.raises(ValueError, match="minor units"):
        Money.from_minor(value, "EUR", 2)


def test_amounts_in_different_currencies_cannot_be_combined():
    with pytest.raises(ValueError, match="EUR with USD"):
        Money.of(Decimal(1), "EUR") + Money.of(Decimal(1), "USD")


def test_an_overpayment_leaves_nothing_due():
    assert Money.of(Decimal(5), "EUR").left_after(Money.of(Decimal(7), "EUR")).amount == 0


@pytest.mark.parametrize(
    ("sent", "meant"),
    [
        ("3.3000000000000003", "3.3"),
        ("-0.30000000000000004", "-0.3"),
        ("1.1099999999999999", "1.11"),
        ("1234567890.1200001", "1234567890.12"),
        ("7.500000000000001e-7", "0.00000075"),
        ("19.989999999999998", "19.99"),  # C's %.17g
        ("19.989999999999998436805981327779591083526611328125", "19.99"),
        ("0.09999999999999432", "0.1"),  # 100.1 - 100
        ("5.551115123125783e-17", "0"),  # 0.1 + 0.2 - 0.3
    ],
)
def test_binary_residue_is_taken_off_a_json_number(sent, meant):
    assert to_decimal(Decimal(sent)) == Decimal(meant)


@pytest.mark.parametrize(
    "sent",
    ["0.00000025", "90071992547409.93", "10000000000000.01", "100000000000.0001", "0.3333333333333333",
     "3.30000000000001", "1.00000000000000000001", "2.1420419216156006e-11", "9.313225746154785e-10"],
)  # fmt: skip
def test_digits_that_may_be_intended_are_not_taken_for_residue(sent):
    assert to_decimal(Decimal(sent)) == Decimal(sent)


def test_a_decimal_string_has_no_residue():
    assert to_decimal("3.3000000000000003") == Decimal("3.3000000000000003")


@given(st.lists(st.tuples(st.integers(1, 10**8), st.integers(1, 99)), min_size=1, max_size=10))
def test_lines_that_were_added_up_in_floats_give_their_exact_total(lines):
    sent = sum(cents / 100 * quantity for cents, quantity in lines)
    assert to_decimal(Decimal(repr(sent))) * 100 == sum(
        cents * quantity for cents, quantity in lines
    )
