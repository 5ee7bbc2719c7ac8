"""Computes an invoice's digests, and names the rules that derived a copy's rows."""

import hashlib
from functools import cache

import msgspec
from msgspec.structs import replace

from gateway.model.enums import InvoiceKind, InvoiceStatus, PaymentStatus
from gateway.model.records import MIRRORED_PARTS, NO_PARTS, Invoice, Parts
from gateway.plugin.adapter import Adapter
from gateway.providers import PROVIDERS
from gateway.providers.discovery import adapter_code, plugin_version

DERIVATION_VERSION = 2
"""Raise it with any change that derives other rows from the same responses. A test checks."""


# JSON takes whole numbers of any size. A link's functions say nothing of its invoice.
_encode_content = msgspec.json.Encoder(enc_hook=lambda _: None, order="deterministic").encode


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
