"""Validates native ids and KSeF numbers, and builds global ids.

Clients store global ids, so the format is fixed: unpadded base64url of the type, the source and
the native ids, joined by colons, with `%` and `:` escaped in each.
"""

import re
from base64 import b64decode, urlsafe_b64encode
from datetime import date
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

from gateway.model.errors import BadUserInput, quoted
from gateway.model.folding import trim

MAX_NATIVE_ID_LENGTH = 255
_MAX_GLOBAL_ID_LENGTH = 4096
_CHILD_TYPES = ("Transaction", "Correction")
"""Their ids have their invoice's native id, and then their own, or else nothing and a position."""
_ADVICE_BY_TYPE = {
    "Customer": "It is a Customer's, which `customer` and `customerIds` take.",
    "Invoice": "It is an Invoice's. Pass that invoice's `customer { id }`.",
}

# A server may decode %2F before it routes, so a dot segment is unsafe even when escaped.
_DOT_SEGMENT = re.compile(r"(^|[/\\])\.{1,2}($|[/\\])")


def is_native_id(text: str) -> bool:
    """Tells whether the text can stand, escaped, as one segment of a provider's URL."""
    return (
        0 < len(text) <= MAX_NATIVE_ID_LENGTH
        and text.isprintable()
        and not text.isspace()
        and ("." not in text or _DOT_SEGMENT.search(text) is None)
    )


def parse_native_id(typed: str) -> str:
    """Reads the argument `nativeId`."""
    if not is_native_id(text := trim(typed)):
        raise BadUserInput(
            f"`nativeId`: {quoted(typed)} is not a valid id. Pass the provider's own id, of 1 to "
            f"{MAX_NATIVE_ID_LENGTH} printable characters with no '.' or '..' path segment."
        )
    if (found := _decode(text)) and found.type_name == "Invoice":
        raise BadUserInput(
            f"`nativeId`: {quoted(text)} is a global id. Pass it to `node`, or pass the provider's "
            f"own id, {quoted(found.key[1])}."
        )
    return text


def global_id(type_name: str, source: str, *native_ids: str) -> str:
    parts = [part.replace("%", "%25").replace(":", "%3A") for part in (source, *native_ids)]
    return urlsafe_b64encode(":".join((type_name, *parts)).encode()).rstrip(b"=").decode()


class GlobalId(NamedTuple):
    text: str
    type_name: str
    key: tuple[str, str]
    """This is the source and the native id. A transaction or a correction has its invoice's."""
    child_id: str
    """This is the native id of a transaction or a correction itself, if it has one."""


@lru_cache(maxsize=4096)  # Clients ask for the same ids again and again; about 2 MB when full.
def parse_global_id(type_names: tuple[str, ...], typed: str, argument: str = "id") -> GlobalId:
    """Raises unless the argument's value is the id of one of these types."""
    found = _decode(trim(typed)) if len(typed) <= _MAX_GLOBAL_ID_LENGTH else None
    if found and found.type_name in type_names:
        return found
    *others, last = type_names
    names = f"{', '.join(others)} or {last}" if others else last
    advice = "Pass the field `id` unchanged, not a `nativeId` or a number."
    if found and found.type_name in _ADVICE_BY_TYPE:
        advice = _ADVICE_BY_TYPE[found.type_name]
    raise BadUserInput(f"`{argument}`: {quoted(typed)} is not the id of any {names}. {advice}")


def _decode(text: str) -> GlobalId | None:
    try:
        decoded = b64decode(text + "==", b"-_").decode()
        type_name, source, native_id, *child = map(unquote, decoded.split(":"))
    except ValueError:
        return None
    is_valid = (
        len(child) in ((1, 2) if type_name in _CHILD_TYPES else (0,))
        and (is_native_id(native_id) or (type_name == "Correction" and not native_id))
        and global_id(type_name, source, native_id, *child) == text
    )
    child_id = child[0] if child else ""
    return GlobalId(text, type_name, (source, native_id), child_id) if is_valid else None


# KSeF is Poland's e-invoicing system. The format and checksum of its invoice numbers are in
# `faktury/numer-ksef.md` of https://github.com/CIRFMF/ksef-docs.
_NIP = r"[1-9](?!00)[0-9]{9}"
_CURRENT = re.compile(rf"{_NIP}-(?P<day>[0-9]{{8}})-[0-9A-F]{{12}}-(?P<checksum>[0-9A-F]{{2}})")
_LEGACY = re.compile(rf"{_NIP}-[0-9]{{8}}-[0-9A-F]{{6}}-[0-9A-F]{{6}}-[0-9A-F]{{2}}")
_FIRST_YEAR = 2020


def is_valid_ksef_number(number: str) -> bool | None:
    """Returns None for a KSeF 1.0 number, whose checksum rule is not published."""
    if _LEGACY.fullmatch(number):
        return None
    match = _CURRENT.fullmatch(number)
    if match is None:
        return False
    try:
        year = date.fromisoformat(match["day"]).year
    except ValueError:
        return False
    return year >= _FIRST_YEAR and _crc8(number[:32].encode()) == int(match["checksum"], 16)


def _crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x07 if crc & 0x80 else crc << 1) & 0xFF
    return crc
