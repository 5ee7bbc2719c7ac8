"""Holds frozen records, money and errors. It does no I/O, and imports no other layer."""
