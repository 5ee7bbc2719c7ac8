"""Stores an invoice as it was mapped, since decoding that is many times as fast as mapping it.

A summary has the invoice's header, and then its lines and related records. It leaves out what
only an adapter can make: details, warnings and links. Where a line or a related record has such a
value, it gets a link to the stored response instead, which is mapped only if that is followed.
"""

import zlib
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from functools import cache, partial
from typing import Any

import msgspec
from msgspec.structs import force_setattr

from gateway.model.money import Money
from gateway.model.records import (
    MIRRORED_PARTS,
    BillingDetails,
    Correction,
    Customer,
    Invoice,
    LineItem,
    Link,
    Order,
    Part,
    Parts,
    Transaction,
)

MAX_LINES = 100
"""A longer invoice's lines are left out, so that reading its customer or payments stays cheap."""
TAG_BYTES = 5
"""A summary starts with a tag that names the rules by which it was written."""
_ALWAYS_LEFT_OUT = ("details", "warnings")


def _without_links(record: type, **plain_types: object) -> Any:
    """Returns a subclass that msgspec can decode, in which these fields have the given types."""
    types = dict.fromkeys(set(_ALWAYS_LEFT_OUT) & set(record.__annotations__), tuple[()] | None)
    fields = [(name, type_, None) for name, type_ in (types | plain_types).items()]
    return msgspec.defstruct(record.__name__, fields, bases=(record,), array_like=True)


_Line = _without_links(LineItem, tax_rate=Decimal | None)
_Customer = _without_links(
    Customer, name=str | None, email=str | None, phone=str | None, created_at=datetime | None
)
_Transaction = _without_links(Transaction, method=str | None)
_Order = _without_links(Order, total=Money | None, created_at=datetime | None)
_Correction = _without_links(Correction)

_NESTED_TYPES: dict[Part, Any] = {
    Part.AMOUNT_REFUNDED: Money | None,
    Part.BILL_TO: BillingDetails | None,
    Part.LINE_ITEMS: tuple[_Line, ...] | None,  # type: ignore[valid-type]
    Part.CUSTOMER: _Customer | None,
    Part.TRANSACTIONS: tuple[_Transaction, ...] | None,  # type: ignore[valid-type]
    Part.ORDER: _Order | None,
    Part.CORRECTIONS: tuple[_Correction, ...] | None,  # type: ignore[valid-type]
}
SUMMARY_PARTS = MIRRORED_PARTS - {Part.DETAILS, Part.WARNINGS}
"""A query that selects no more than these is usually answered from summaries alone."""
_HEADER_PARTS = SUMMARY_PARTS.difference(_NESTED_TYPES)

_READ_BY_LEDGER_ALONE = ("tax_subtotals", "chargebacks", "refunds")
_NOT_IN_HEADER = {"holds", *_READ_BY_LEDGER_ALONE, *(set(Part) - _HEADER_PARTS)}
_Header: Any = msgspec.defstruct(
    "Invoice",
    [(name, None, None) for name in Invoice.__struct_fields__ if name in _NOT_IN_HEADER],
    bases=(Invoice,),
    array_like=True,
    kw_only=True,
)
_LeftOut = tuple[Part, int, str]
"""This names a value by its part, the index of its record there, and its attribute."""
_Nested: Any = msgspec.defstruct(
    "Nested",
    [
        *((part.value, type_) for part, type_ in _NESTED_TYPES.items()),
        ("missing", Parts),
        ("left_out", list[_LeftOut]),
    ],
    array_like=True,
)
_decode_header = msgspec.msgpack.Decoder(tuple[_Header, msgspec.Raw]).decode
_decode_nested = msgspec.msgpack.Decoder(_Nested).decode


def encode_summary(invoice: Invoice, derivation: str) -> bytes:
    """Encodes an invoice whose links to stored records have been resolved."""
    header = [
        None if n in _NOT_IN_HEADER else getattr(invoice, n) for n in _Header.__struct_fields__
    ]
    nested, missing, left_out = [], [], list[_LeftOut]()
    for part in _NESTED_TYPES:
        value = getattr(invoice, part)
        if type(value) is Link or (part is Part.LINE_ITEMS and len(value or ()) > MAX_LINES):
            value = None
            missing.append(part)
        elif isinstance(value, tuple | list):
            value = [[*_plain_values(one, part, at, left_out)] for at, one in enumerate(value)]
        elif isinstance(value, Customer | Order):
            value = [*_plain_values(value, part, 0, left_out)]
        nested.append(value)
    return _format_tag(derivation) + msgspec.msgpack.encode((header, [*nested, missing, left_out]))


def _plain_values(
    record: Any, part: Part, index: int, left_out: list[_LeftOut]
) -> Iterator[object]:
    for name in record.__struct_fields__:
        value = getattr(record, name)
        if type(value) is Link or (name in _ALWAYS_LEFT_OUT and value):
            left_out.append((part, index, name))
            value = None
        yield value


def decode_summary(summary: bytes, derivation: str, parts: Parts) -> Invoice | None:
    """Returns None if the summary lacks one of the parts, or another release wrote it."""
    if not (parts <= SUMMARY_PARTS and summary.startswith(_format_tag(derivation))):
        return None
    invoice: Invoice
    invoice, encoded = _decode_header(summary[TAG_BYTES:])
    force_setattr(invoice, "holds", _HEADER_PARTS)
    if parts <= _HEADER_PARTS:
        return invoice
    try:
        nested = _decode_nested(encoded)
    except msgspec.ValidationError:  # A plug-in has given a value of another type than is declared.
        return None
    for part in _NESTED_TYPES:
        force_setattr(invoice, part, getattr(nested, part))
    force_setattr(
        invoice, "holds", SUMMARY_PARTS - nested.missing if nested.missing else SUMMARY_PARTS
    )
    for part, index, name in nested.left_out:
        record = _record_at(getattr(invoice, part), index)
        pick = partial(_attribute_of, index, record.native_id, name)
        force_setattr(record, name, Link.into_mirror(invoice, part, pick))
    return invoice if parts <= invoice.holds else None


def _record_at(records: Any, index: int) -> Any:
    if isinstance(records, tuple | list):
        return records[index] if index < len(records) else None
    return records


def _attribute_of(index: int, native_id: str | None, name: str, records: object) -> object:
    """Picks a value from the whole invoice's records, unless its record has gone since."""
    record = _record_at(records, index)
    return getattr(record, name) if record and record.native_id == native_id else None


@cache
def _format_tag(derivation: str) -> bytes:
    return zlib.crc32(derivation.encode()).to_bytes(TAG_BYTES)
