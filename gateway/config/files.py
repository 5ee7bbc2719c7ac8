"""Reads text and TOML files as editors save them, and says how to fix one that is unreadable."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TOML_HINTS = {
    r"^\s*```": "remove the lines of ``` around the text",
    "[\u00a0\u2000-\u200b\u202f\u3000]": "the line has an unusual space; type it again",
    "[\u2018\u2019\u201c-\u201e]": "use straight quotes",
    r'=\s*"[^"]*\\': "put a value with backslashes in single quotes",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"^\s*[\w.-]+\s*:": "write key = value",
    r"=\s*(?!true\b|false\b)[A-Za-z$]": "put the value in quotes",
}


def read_text(path: Path) -> str:
    """Raises ValueError, with the cause and how to fix it, for a file that cannot be read."""
    try:
        return decode_text(path.read_bytes())
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror}); check the path") from None


def decode_text(data: bytes) -> str:
    """Decodes UTF-8, 16 or 32, with or without a byte-order mark, and with any line ending."""
    encoding = next((name for bom, name in _BOMS.items() if data.startswith(bom)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # The first character of these files is ASCII.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {encoding.upper()}; save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError with the place and likely fix, but not the line: it may hold a secret."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        hints = (hint for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line))
        raise ValueError(f"not valid TOML; {next(hints, 'correct this')}: {error}") from None
