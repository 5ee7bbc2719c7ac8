"""Turns text and amounts into keys that compare, byte for byte, as people expect them to."""

import re
import unicodedata
from decimal import Decimal
from functools import cache
from string import ascii_lowercase, ascii_uppercase

MAX_KEY_LENGTH = 200
"""Longer texts are sorted by their start. A database's index takes no key of any length."""
MAX_EMAIL_LENGTH = 320
DAMAGE = "\ufffd"
"""This stands in text for each character that could not be read."""

_ASCII_LOWER = str.maketrans(ascii_uppercase, ascii_lowercase)
_NINES_COMPLEMENT = str.maketrans("0123456789", "9876543210")
_DIGITS = re.compile("[0-9]+")
_NON_DIGITS = re.compile("[^0-9]")
_AMOUNT = "([0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})(?:{point}([0-9]+))?"
_AMOUNTS = (
    re.compile(_AMOUNT.format(group="[,'\u2019]", point="[.]")),
    re.compile(_AMOUNT.format(group="[.'\u2019]", point=",")),
)
"""These read an amount as it is written in English and in German, with or without grouping."""
_ACCENTS = re.compile("[\u0300-\u036f]")
_MARKED_LETTER = re.compile(
    r"LATIN SMALL (?:LETTER|LIGATURE) (?:DOTLESS )?([A-Z]{1,2})(?: WITH .+)?"
)


def fold_case(text: str) -> str:
    """Folds case, and replaces NUL, which no database column can hold."""
    return text.casefold().replace("\0", DAMAGE)


def fold_accents(text: str) -> str:
    """Folds accents and case: Łódź gives lodz, and Straße gives strasse."""
    if text.isascii():
        return fold_case(text)
    bare = _ACCENTS.sub("", unicodedata.normalize("NFKD", text))
    return "".join(map(_plain_letter, unicodedata.normalize("NFC", fold_case(bare))))


@cache
def _plain_letter(letter: str) -> str:
    """Unicode takes neither ł nor æ apart, but their names say what they are made of."""
    named = _MARKED_LETTER.fullmatch(unicodedata.name(letter, ""))
    return named[1].lower() if named else letter


def fold_email(address: str) -> str | None:
    """Folds only ASCII case, as an address decides access. None matches no other address."""
    is_usable = 0 < len(address) <= MAX_EMAIL_LENGTH and not {"\0", DAMAGE} & set(address)
    return address.translate(_ASCII_LOWER) if is_usable and not address.isspace() else None


def total_reference(total: Decimal) -> str:
    """Returns the form in which a search finds a total. With its space, it equals no word."""
    return f"total {amount_key(total.copy_abs())}"


def references_meant_by(word: str) -> list[str]:
    """Returns the word, and each total that it may be: 1.351 has a decimal point or a thousand."""
    digits = "".join(c for c in word if unicodedata.category(c) != "Sc").removeprefix("-")
    readings = (pattern.fullmatch(digits) for pattern in _AMOUNTS)
    totals = (Decimal(f"{_NON_DIGITS.sub('', m[1])}.{m[2] or 0}") for m in readings if m)
    return [word, *dict.fromkeys(map(total_reference, totals))]


def natural_key(text: str) -> str:
    """INV-9 comes before INV-10, because each number is led by its length."""

    def led_by_length(digits: re.Match[str]) -> str:
        number = digits[0].lstrip("0")
        return f"{len(number):03}{number}"

    return _DIGITS.sub(led_by_length, fold_accents(text.strip())[:MAX_KEY_LENGTH])


def amount_key(amount: Decimal) -> str:
    """Encodes sign, magnitude and digits: 0 is 1, 12.5 is 2501125, and -12.5 is 0498874~."""
    if not amount:
        return "1"
    size = f"{amount.adjusted() + 500:03}" + "".join(map(str, amount.as_tuple().digits)).rstrip("0")
    return f"2{size}" if amount > 0 else f"0{size.translate(_NINES_COMPLEMENT)}~"
