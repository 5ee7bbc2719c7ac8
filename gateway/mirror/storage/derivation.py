"""Computes an invoice's summary and digests, and names the rules that derived a copy's rows."""

import hashlib
import zlib
from functools import cache
from typing import Any

import msgspec
from msgspec.structs import force_setattr, replace

from gateway.model.enums import InvoiceKind, InvoiceStatus, PaymentStatus
from gateway.model.records import ALL_PARTS, NO_PARTS, Invoice, Part, Parts
from gateway.plugin.adapter import Adapter
from gateway.providers import PROVIDERS
from gateway.providers.discovery import adapter_code, plugin_version

DERIVATION_VERSION = 2
"""Raise it with any change that derives other rows from the same responses. A test checks."""

MIRRORED_PARTS = ALL_PARTS - {Part.RAW, Part.PAYMENT_URL}
SUMMARY_PARTS = MIRRORED_PARTS - {
    Part.AMOUNT_REFUNDED,
    Part.LINE_ITEMS,
    Part.BILL_TO,
    Part.CUSTOMER,
    Part.TRANSACTIONS,
    Part.ORDER,
    Part.CORRECTIONS,
    Part.DETAILS,
    Part.WARNINGS,
}
"""A page that selects no more than these is read from `responses.summary` alone."""

_LEDGER_FIELDS = ("tax_subtotals", "chargebacks", "refunds")
_UNSTORED = {"holds", "source", *_LEDGER_FIELDS, *(ALL_PARTS - SUMMARY_PARTS)}
_Summary: Any = msgspec.defstruct(
    "Summary",
    [(name, None, None) for name in Invoice.__struct_fields__ if name in _UNSTORED],
    bases=(Invoice,),
    array_like=True,
    kw_only=True,
)
"""msgspec can decode this form of an invoice in one call, since it holds no link."""
_decode_summary = msgspec.msgpack.Decoder(_Summary).decode
# JSON takes whole numbers of any size. A link's functions say nothing of its invoice.
_encode_content = msgspec.json.Encoder(enc_hook=lambda _: None, order="deterministic").encode


def encode_summary(invoice: Invoice, derivation: str) -> bytes:
    values = [None if n in _UNSTORED else getattr(invoice, n) for n in _Summary.__struct_fields__]
    return _format_tag(derivation) + msgspec.msgpack.encode(values)


@cache
def _format_tag(derivation: str) -> bytes:
    return b"\0" + zlib.crc32(derivation.encode()).to_bytes(4)


def decode_summary(summary: bytes, derivation: str, source: str, holds: Parts) -> Invoice | None:
    """Decodes a summary, or returns None if another release wrote it."""
    tag = _format_tag(derivation)
    if not summary.startswith(tag):
        return None
    invoice: Invoice = _decode_summary(summary[len(tag) :])
    force_setattr(invoice, "source", source)
    force_setattr(invoice, "holds", holds)
    return invoice


def is_unsettled(invoice: Invoice) -> bool:
    """Tells whether the invoice is expected to change, so that each round checks it."""
    if invoice.status in (InvoiceStatus.DRAFT, InvoiceStatus.PENDING, InvoiceStatus.UNKNOWN):
        return True
    if invoice.status is InvoiceStatus.VOID or invoice.kind is InvoiceKind.CORRECTION:
        return False
    return invoice.payment_status is not PaymentStatus.PAID


def row_digest(invoice: Invoice) -> bytes:
    """Digests the fields that every list row has, so that a row and a look-up compare."""
    return _digest((invoice.native_status, invoice.total, invoice.updated_at))


def content_digest(invoice: Invoice) -> bytes:
    """Digests all that a caller could see, alike for a complete row and for a look-up."""
    return _digest(replace(invoice, holds=NO_PARTS, raw=None, payment_url=None, refunds=None))


def parts_differ(parts: Parts, one: Invoice, other: Invoice) -> bool:
    """Tells whether two records of an invoice disagree on any of these parts."""
    names = ["status", "total", *(parts & MIRRORED_PARTS).intersection(one.__struct_fields__)]
    first, second = ([getattr(invoice, name) for name in names] for invoice in (one, other))
    return _digest(first) != _digest(second)


def _digest(value: object) -> bytes:
    return hashlib.blake2b(_encode_content(value), digest_size=12).digest()


def derivation_id(adapter: Adapter) -> str:
    """Names what the rows depend on: the settings, this release's rules and a plug-in's code."""
    account = adapter.account
    due_days = () if account.default_due_days is None else (account.default_due_days,)
    settings = (str(account.timezone), sorted(account.minor_unit_digits.items()), *due_days)
    code = _plugin_digest(getattr(type(adapter), "__wrapped__", type(adapter)))
    return f"{_digest(settings).hex()}.{DERIVATION_VERSION}.{code}"


def settings_digest(derivation: str) -> str | None:
    """Returns the digest of the settings, which the first release did not keep apart."""
    settings, separator, _ = derivation.partition(".")
    return settings if separator else None


@cache
def _plugin_digest(adapter: type[Adapter]) -> str:
    if adapter in PROVIDERS.values():
        return ""
    return _digest((adapter_code(adapter), plugin_version(adapter))).hex()
