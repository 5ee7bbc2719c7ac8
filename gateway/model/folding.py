"""Turns text and amounts into keys that compare, byte for byte, as people expect them to."""

import re
import unicodedata
from decimal import Decimal
from functools import cache
from itertools import chain
from string import ascii_lowercase, ascii_uppercase

from gateway.model.money import ISO_DIGITS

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
    re.compile(_AMOUNT.format(group="[,' ]", point="[.]")),
    re.compile(_AMOUNT.format(group="[.' ]", point=",")),
)
"""These read an amount as it is written in English and in German, with or without grouping."""
_AROUND_DIGITS = re.compile(r"(\D*)(\d(?:.*\d)?)(\D*)")
_CURRENCY_WORDS = frozenset({"zl", "kr", "kr.", "kc", "ft", "lei", "fr."})
"""These are folded. Other currencies are written with a sign, or as their code."""
_ACCENTS = re.compile("[\u0300-\u036f]")
_MARKED_LETTER = re.compile(
    r"LATIN SMALL (?:LETTER|LIGATURE) (?:DOTLESS )?([A-Z]{1,2})(?: WITH .+)?"
)
_LOOK_ALIKES = {
    "'": "`´‘’‚‛′‵‹›ʹʻʼʽʾʿˈˊˋ΄՚׳᾽᾿Ꞌꞌ",
    '"': "“”„‟″‶«»ʺ˝״〝〞〟",
    "-": "−⁃˗─━ーｰ",
    "/": "⁄∕⧸",
    "~": "∼〜",
    "·": "•‧∙⋅・",
    ".": "٫۔。",
    ",": "،٬、",
    # Case is folded too, so a Cyrillic or Greek letter is here if either of its cases looks Latin.
    "a": "аα", "b": "вβ", "c": "с", "d": "ԁðđ", "e": "еε", "h": "нһη", "i": "іιıİ", "j": "ј",
    "k": "кκ", "m": "мμ", "n": "ν", "o": "оοօ°", "p": "рρ", "s": "ѕ", "t": "тτ", "x": "хχ×",
    "y": "уүυ", "z": "ζ",
    # Arabic, Persian and Urdu keyboards give different characters for these letters.
    "ا": "آأإٱ", "ك": "ک", "ه": "ھہە", "ي": "ىی",
}  # fmt: skip
"""Each character stands in for these. Other dashes and digits are found by their category."""
_INVISIBLE = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]"
)
"""These cannot be seen, though Unicode does not class them as format characters."""
_OPTIONAL_MARKS = re.compile("[\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7\u0640\u064b-\u065f\u0670]")
"""Hebrew and Arabic are mostly typed without their vowels, and without the stretching stroke."""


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


def fold_invoice_number(text: str) -> str:
    """Folds case and look-alikes, but not accents. `numberContains` compares this form."""
    if text.isascii():
        return _fold_look_alikes(fold_case(text))
    composed = _fold_look_alikes(unicodedata.normalize("NFC", text))
    return _fold_look_alikes(fold_case(unicodedata.normalize("NFKC", composed)))


def fold_for_search(text: str) -> str:
    """Folds case, accents and look-alikes. `search` compares this form."""
    return _fold_look_alikes(fold_accents(_fold_look_alikes(text)))


def _fold_look_alikes(text: str) -> str:
    """Call it before normalising too, which would turn an accent for an apostrophe into a space."""
    return text.replace("`", "'") if text.isascii() else text.translate(_stand_ins())


@cache
def _stand_ins() -> dict[int, str]:
    codes = chain(range(0x80, 0x20000), range(0xE0000, 0xE01F0))  # The rest are ideographs.
    characters = "".join(map(chr, codes))
    table = dict.fromkeys(_INVISIBLE.findall(characters) + _OPTIONAL_MARKS.findall(characters), "")
    for character in characters:
        match unicodedata.category(character):
            case "Cf":
                table[character] = ""
            case "Nd":
                table[character] = str(int(character))
            case "Pd":
                table[character] = "-"
    table |= {one: plain for plain, others in _LOOK_ALIKES.items() for one in others}
    return str.maketrans(table)


def _is_invisible(character: str) -> bool:
    return unicodedata.category(character) == "Cf" or bool(_INVISIBLE.match(character))


def trim(text: str) -> str:
    """Drops the spaces and invisible characters that come along with pasted text."""
    if text.isascii():
        return text.strip()
    return text.strip("".join(c for c in set(text) if c.isspace() or _is_invisible(c)))


def search_spellings(word: str) -> list[tuple[str, ...]]:
    """Returns the forms in which stored text may have a word. All pieces of one form must occur.

    The second is for rows that an upgrade has yet to derive again, which keep their look-alikes.
    """
    forms = (tuple(fold(word).split()) for fold in (fold_for_search, fold_accents))
    return list(dict.fromkeys(filter(None, forms)))


def number_spellings(text: str) -> tuple[str, ...]:
    """Works like `search_spellings`, for a part of an invoice's number."""
    return tuple(dict.fromkeys((fold_invoice_number(text), fold_case(text))))


def fold_email(address: str) -> str | None:
    """Folds only ASCII case, as an address decides access. None matches no other address."""
    is_usable = 0 < len(address) <= MAX_EMAIL_LENGTH and not {"\0", DAMAGE} & set(address)
    return address.translate(_ASCII_LOWER) if is_usable and not address.isspace() else None


def total_reference(total: Decimal) -> str:
    """Returns the form in which a search finds a total. With its space, it equals no word."""
    return f"total {amount_key(total.copy_abs())}"


def references_meant_by(word: str) -> list[str]:
    """Returns the word, and each total that it may be."""
    joined = "".join(fold_for_search(word).split())
    return [joined, *dict.fromkeys(map(total_reference, amounts_meant_by(word)))]


def amounts_meant_by(text: str) -> list[Decimal]:
    """Reads an amount without its sign and currency: 1.351 has a decimal point or a thousand."""
    parts = _AROUND_DIGITS.fullmatch(" ".join(text.split()))
    if not parts or not _may_be_beside_amount(parts[1]) or not _may_be_beside_amount(parts[3]):
        return []
    readings = (pattern.fullmatch(fold_for_search(parts[2])) for pattern in _AMOUNTS)
    return [Decimal(f"{_NON_DIGITS.sub('', m[1])}.{m[2] or 0}") for m in readings if m]


def _may_be_beside_amount(text: str) -> bool:
    """A code must be in capitals, since ALL, PEN and TOP are also words."""
    name = _fold_look_alikes(text).strip("- ")
    letters = "".join(c for c in name if unicodedata.category(c) != "Sc")
    if letters != name:  # As in €, R$ and US$.
        return re.fullmatch("[A-Z]{0,2}", letters) is not None
    return not name or name in ISO_DIGITS or fold_accents(name) in _CURRENCY_WORDS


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
