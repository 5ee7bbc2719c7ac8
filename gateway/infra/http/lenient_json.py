"""Decodes a provider's JSON so that a damaged character or number costs no more than itself.

Nothing is guessed. The damage stays visible, for whoever reads the value to decide what it costs.
"""

import codecs
import json
import re
from decimal import Decimal, InvalidOperation
from enum import Enum
from typing import Any

import msgspec

from gateway.model.folding import DAMAGE

JSON_ERRORS = (ValueError, ArithmeticError, RecursionError)

_DAMAGE_IN_UTF8 = DAMAGE.encode()


class Unreadable(Enum):
    """Stands for a value that is no JSON, such as NaN. No reader takes it for text or a number."""

    VALUE = DAMAGE


_ESCAPE = r"""\\(?:
    ["\\/bfnrt]
    | u[dD][89abAB][0-9a-fA-F]{2} \\u[dD][c-fC-F][0-9a-fA-F]{2}  # Both halves of a pair.
    | u(?![dD][89a-fA-F])[0-9a-fA-F]{4}
)"""
_BETWEEN = r"\ \t\r\n,:\[\]{}"
# All that is sound, and then the one token that is not, so that Python sees only the damage.
_UP_TO_DAMAGE = re.compile(
    rf"""
    (?P<sound>(?:
        [{_BETWEEN}]++
        | "(?:[^"\\\x00-\x1f]++|{_ESCAPE})*+"
        | (?:true|false|null|-?(?:0|[1-9][0-9]{{0,999}})(?:\.[0-9]++)?(?:[eE][+-]?[0-9]++)?)
          (?![^{_BETWEEN}"])
    )*+)
    (?: (?P<string>"(?:[^"\\]++|\\.)*+"?) | (?P<word>[^{_BETWEEN}"]++) )?
    """,
    re.VERBOSE | re.DOTALL,
)
_IN_A_STRING = re.compile(
    rf"(?P<sound>{_ESCAPE}) | \\u[0-9a-fA-F]{{0,4}} | \\ | [\x00-\x1f]", re.VERBOSE
)
_WHITESPACE = {"\t": r"\t", "\n": r"\n", "\r": r"\r"}
_TOO_LARGE_FOR_DECIMAL = "1e" + "9" * 30


def _number(text: str) -> Decimal | Unreadable:
    try:
        return Decimal(text)
    except InvalidOperation:
        return Unreadable.VALUE


_decode_sound = msgspec.json.Decoder(float_hook=Decimal).decode
_decode_marked = msgspec.json.Decoder(float_hook=_number).decode
_encode = msgspec.json.Encoder(decimal_format="number").encode


def decode_json(body: bytes) -> Any:
    """Decodes fractions as Decimal, and raises one of JSON_ERRORS if the structure is broken."""
    if body.isascii() or _DAMAGE_IN_UTF8 not in body:  # A change of encoding leaves it.
        try:
            return _decode_sound(body)
        except (ValueError, ArithmeticError):
            pass
    text = as_utf8(body).decode(errors="replace").rstrip("\0")
    if not text.lstrip().startswith(("{", "[")):
        raise ValueError("not a JSON object or list")
    return _with_damaged_keys(_decode_marked(_UP_TO_DAMAGE.sub(_mark_token, text)))


def encode_json(value: Any) -> bytes:
    """Encodes a decoded value so that decoding gives the same value, with the same damage."""
    body = _encode(value)
    return _encode(_unreadable_as_nan(value)) if _DAMAGE_IN_UTF8 in body else body


def _unreadable_as_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unreadable_as_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unreadable_as_nan(item) for item in value]
    return msgspec.Raw(b"NaN") if value is Unreadable.VALUE else value


def has_damage(value: Any) -> bool:
    """Tells whether there is damage anywhere in a decoded value."""
    return _DAMAGE_IN_UTF8 in msgspec.json.encode(value)


def _mark_token(match: re.Match[str]) -> str:
    if match["string"]:
        return match["sound"] + _IN_A_STRING.sub(_mark_character, match["string"])
    return match["sound"] + (_TOO_LARGE_FOR_DECIMAL if match["word"] else "")


def _mark_character(match: re.Match[str]) -> str:
    # A tab or a line break that was not escaped still means only itself.
    return match["sound"] or _WHITESPACE.get(match[0], DAMAGE)


class _WithDamagedKey(dict[str, Any]):
    """A key that seems absent may be the damaged one. It is unreadable, and takes no default."""

    def __contains__(self, key: object) -> bool:
        pieces = (own.split(DAMAGE) for own in self if DAMAGE in own)
        return super().__contains__(key) or any(
            str(key).startswith(piece[0]) and str(key).endswith(piece[-1]) for piece in pieces
        )

    def get(self, key: str, default: Any = None, /) -> Any:
        return super().get(key, Unreadable.VALUE if key in self else default)


def _with_damaged_keys(value: Any) -> Any:
    if type(value) is list:
        return [_with_damaged_keys(item) for item in value]
    if type(value) is not dict:
        return value
    members = {key: _with_damaged_keys(item) for key, item in value.items()}
    return _WithDamagedKey(members) if DAMAGE in "".join(members) else members


_CHARSET = re.compile(r";\s*charset\s*=\s*[\"']?([\w.:-]{1,40})", re.IGNORECASE | re.ASCII)
# As browsers read them: servers that say either of these mean Windows-1252.
_WIDER = {"ascii": "cp1252", "iso8859-1": "cp1252"}
_ASCII_JSON = rb'{"a+b-": ["\u00e9\"", 1.5]}'


def as_utf8(body: bytes, content_type: str = "") -> bytes:
    """Converts to UTF-8 without a byte-order mark. What cannot be converted becomes U+FFFD.

    The bytes count for more than the label, which is often just a server's default.
    """
    encoding: str = json.detect_encoding(body)
    if encoding == "utf-8":
        if (declared := _declared_codec(content_type)) is None or _is_utf8(body):
            return body
        encoding = declared
    return body.decode(encoding, "replace").lstrip("\ufeff").encode()


def _declared_codec(content_type: str) -> str | None:
    """Returns the named codec, if that is not UTF-8 and reads JSON's own characters as ASCII."""
    label = _CHARSET.search(content_type)
    try:
        name = codecs.lookup(label[1]).name if label else "utf-8"
        if name != "utf-8" and _ASCII_JSON.decode(name, "replace") == _ASCII_JSON.decode():
            return _WIDER.get(name, name)
    except (LookupError, ValueError):
        pass
    return None


def _is_utf8(body: bytes) -> bool:
    try:
        body.decode()
    except UnicodeDecodeError:
        return False
    return True
