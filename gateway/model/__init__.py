"""Frozen records, money and errors. No I/O, and no import from the rest of the gateway."""
