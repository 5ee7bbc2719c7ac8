"""The number that KSeF, Poland's e-invoicing system, gives an invoice.

Format and checksum: https://github.com/CIRFMF/ksef-docs, `faktury/numer-ksef.md`.
"""

import re
from datetime import date

_NIP = r"[1-9](?!00)[0-9]{9}"
_CURRENT = re.compile(rf"{_NIP}-(?P<day>[0-9]{{8}})-[0-9A-F]{{12}}-(?P<checksum>[0-9A-F]{{2}})")
_LEGACY = re.compile(rf"{_NIP}-[0-9]{{8}}-[0-9A-F]{{6}}-[0-9A-F]{{6}}-[0-9A-F]{{2}}")
_FIRST_YEAR = 2020


def is_valid_number(number: str) -> bool | None:
    """None for a KSeF 1.0 number, whose checksum rule is not published."""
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
