"""What is worked out from an invoice, to be stored beside the provider's answer."""

import hashlib
import inspect
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import force_setattr, replace

from gateway import model
from gateway.adapter.base import Adapter
from gateway.listing.ranking import rank
from gateway.model.enums import InvoiceKind, InvoiceStatus, PaymentStatus
from gateway.model.parts import ALL_PARTS, NO_PARTS, Part, Parts
from gateway.model.records import Invoice
from gateway.registry.code import code_of, version_of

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
"""A page that selects no more than these is answered from `answers.summary` alone."""

_UNSTORED = {"holds", "source", *(ALL_PARTS - SUMMARY_PARTS)}
_Summary: Any = msgspec.defstruct(
    "Summary",
    [(name, None, None) for name in Invoice.__struct_fields__ if name in _UNSTORED],
    bases=(Invoice,),
    array_like=True,
    kw_only=True,
)
"""An invoice that msgspec can make in one call, since none of its attributes may be a link."""
_decode_summary = msgspec.msgpack.Decoder(_Summary).decode
# JSON takes whole numbers of any size. A link's functions say nothing of its invoice.
_encode_content = msgspec.json.Encoder(enc_hook=lambda _: None, order="deterministic").encode


def summary_of(invoice: Invoice) -> bytes:
    names = _Summary.__struct_fields__
    return msgspec.msgpack.encode([None if n in _UNSTORED else getattr(invoice, n) for n in names])


def from_summary(summary: bytes, source: str, holds: Parts) -> Invoice:
    """The caller sets any of the parts that are not among `SUMMARY_PARTS`."""
    invoice: Invoice = _decode_summary(summary)
    force_setattr(invoice, "source", source)
    force_setattr(invoice, "holds", holds)
    return invoice


def is_unsettled(invoice: Invoice) -> bool:
    """Whether it is expected to change, so that each round looks at it."""
    if invoice.status in (InvoiceStatus.DRAFT, InvoiceStatus.PENDING, InvoiceStatus.UNKNOWN):
        return True
    if invoice.status is InvoiceStatus.VOID or invoice.kind is InvoiceKind.CORRECTION:
        return False
    return invoice.payment_status is not PaymentStatus.PAID


def row_digest(invoice: Invoice) -> bytes:
    """Of what even a thin row tells. It is the same for a row and for a look-up."""
    return _digest((invoice.native_status, invoice.total, invoice.updated_at))


def content_digest(invoice: Invoice) -> bytes:
    """Of all that a caller could see. It is the same for a whole row and for a look-up."""
    return _digest(replace(invoice, holds=NO_PARTS, raw=None, payment_url=None))


def differ_in(parts: Parts, one: Invoice, other: Invoice) -> bool:
    """Whether two records of an invoice disagree on what both hold."""
    names = ["status", "total", *(parts & MIRRORED_PARTS).intersection(one.__struct_fields__)]
    return (
        len({_digest([getattr(invoice, name) for name in names]) for invoice in (one, other)}) > 1
    )


def _digest(value: object) -> bytes:
    return hashlib.blake2b(_encode_content(value), digest_size=12).digest()


def derivation_of(adapter: Adapter) -> str:
    """Changes with any code or setting that could derive other rows from the same answers.

    It is a digest of the source files, so that no release can forget to raise a number.
    """
    account = adapter.account
    settings = (str(account.timezone), sorted(account.minor_unit_digits.items()))
    return hashlib.sha256(repr((_code_digest(type(adapter)), settings)).encode()).hexdigest()[:32]


@cache
def _code_digest(adapter: type[Adapter]) -> str:
    folders = {Path(inspect.getfile(one)).parent for one in (model, Adapter, summary_of)}
    files = [file for folder in sorted(folders) for file in sorted(folder.glob("*.py"))]
    shared = [file.read_bytes() for file in (*files, Path(inspect.getfile(rank)))]
    return _digest((shared, code_of(adapter), version_of(adapter))).hex()
