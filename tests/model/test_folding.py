from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.model.folding import (
    amount_key,
    fold_email,
    fold_for_search,
    fold_invoice_number,
    natural_key,
)

amounts = st.builds(
    lambda units, places: Decimal(f"{units}e-{places}"),
    st.integers(-(10**31), 10**31),
    st.integers(0, 30),
)
small = st.builds(
    lambda units, places: Decimal(f"{units}e-{places}"), st.integers(-120, 120), st.integers(0, 2)
)


@given(amounts | small, amounts | small)
def test_amount_keys_compare_as_their_amounts(one, other):
    assert (amount_key(one) < amount_key(other), amount_key(one) == amount_key(other)) == (
        one < other,
        one == other,
    )


@given(st.integers(0, 10**40), st.integers(0, 10**40))
def test_numbers_within_text_compare_as_numbers(one, other):
    assert (natural_key(f"FV/{one:04}/x") < natural_key(f"fv/{other}/X")) == (one < other)


LOOK_ALIKES = [
    ("O'Dwyer", "O\u2019Dwyer", "O\u2018Dwyer", "O\u02bcDwyer", "O\u00b4Dwyer", "O`Dwyer", "O\uff07Dwyer"),
    ("A-1", "A\u20101", "A\u20111", "A\u20131", "A\u20141", "A\u22121", "\uff21\uff0d\uff11", "A\u30fc1"),
    ('"Nord"', "\u201eNord\u201c", "\u00abNord\u00bb"),
    ("Nordwind", "Nord\u00adwind", "Nord\u200bwind", "\ufeffNordwind\u200e", "\u202aNordwind\u202c"),
    ("FV 1/2", "FV\u00a01\u20442", "FV\u202f1\u22152"),
    ("2026", "\u0662\u0660\u0662\u0666", "\u06f2\u06f0\u06f2\u06f6", "\u0968\u0966\u0968\u096c"),
    ("ABC-7", "\u0410\u0412\u0421-7", "\u0391\u0392C-7", "\u0430\u0432\u0441-7"),
    ("\u0639\u0644\u064a", "\u0639\u0644\u06cc", "\u0639\u064e\u0644\u0640\u064a"),  # Ali
    ("\u05d1\u05e2\u05f4\u05de", '\u05d1\u05e2"\u05de'),  # Ltd.
    ("\u30ac\u30b9", "\uff76\uff9e\uff7d", "\u30ab\u3099\u30b9"),  # Gas
    ("\u845b", "\u845b\U000e0100"),
    ("No1", "N\u00b01", "N\u00ba1", "\u21161"),
]  # fmt: skip


@pytest.mark.parametrize("fold", [fold_for_search, fold_invoice_number])
def test_texts_fold_together_exactly_if_they_look_alike(fold):
    folded = [set(map(fold, group)) for group in LOOK_ALIKES]
    assert [forms for forms in folded if len(forms) > 1] == []
    assert len(set().union(*folded)) == len(LOOK_ALIKES)


def test_email_addresses_that_look_alike_stay_apart():
    addresses = [f"{name}@example.com" for group in LOOK_ALIKES for name in group]
    assert len(set(map(fold_email, addresses))) == len(addresses)


def test_cyrillic_names_sort_in_their_own_alphabet():
    names = ["Анна", "Борис", "Виктор", "Роман", "Семён"]
    assert sorted(set(names), key=natural_key) == names
