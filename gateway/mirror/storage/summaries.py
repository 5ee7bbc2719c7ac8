"""Stores an invoice as it was mapped, since decoding that is many times as fast as mapping it.

A summary has the invoice's header, and then its lines and related records. It leaves out what
only an adapter can make: details, warnings and links. Where a line or a related record has such a
value, it gets a link to the stored response instead, which is mapped only if that is followed.
"""

import zlib
from datetime import datetime
from decimal import Decimal
from functools import cache, lru_cache, partial
from typing import Any

import msgspec
from msgspec.structs import astuple, force_setattr

from gateway.model.money import Money
from gateway.model.records import (
    MIRRORED_PARTS,
    NO_PARTS,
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
_LeftOut = list[tuple[int, str]]
"""This names each value that is left out of a part by its record's index and its attribute."""
_decode_header = msgspec.msgpack.Decoder(tuple[_Header, list[msgspec.Raw]]).decode
_PART_DECODERS = {
    part: (index, msgspec.msgpack.Decoder(tuple[type_, _LeftOut] | None).decode)  # type: ignore[valid-type]
    for index, (part, type_) in enumerate(_NESTED_TYPES.items())
}


def encode_summary(invoice: Invoice, derivation: str) -> bytes:
    """Encodes an invoice whose links to stored records have been resolved."""
    header = [
        None if n in _NOT_IN_HEADER else getattr(invoice, n) for n in _Header.__struct_fields__
    ]
    nested = [_plain_part(part, getattr(invoice, part)) for part in _NESTED_TYPES]
    return _format_tag(derivation) + msgspec.msgpack.encode((header, nested))


def _plain_part(part: Part, value: Any) -> tuple[object, _LeftOut] | None:
    """Returns None for a part that is not stored at all."""
    if type(value) is Link or (part is Part.LINE_ITEMS and len(value or ()) > MAX_LINES):
        return None
    left_out: _LeftOut = []
    if isinstance(value, tuple | list):
        value = [_plain_values(record, index, left_out) for index, record in enumerate(value)]
    elif isinstance(value, Customer | Order):
        value = _plain_values(value, 0, left_out)
    return value, left_out


def _plain_values(record: Any, index: int, left_out: _LeftOut) -> list[object]:
    values = list(astuple(record))
    for at, (name, value) in enumerate(zip(record.__struct_fields__, values, strict=True)):
        if type(value) is Link or (name in _ALWAYS_LEFT_OUT and value):
            left_out.append((index, name))
            values[at] = None
    return values


def decode_summary(
    summary: bytes,
    derivation: str,
    parts: Parts,
    optional: Parts = NO_PARTS,
    *,
    with_links: bool = True,
) -> Invoice | None:
    """Returns None if the summary lacks one of the parts, or another release wrote it.

    Beside the header, it decodes only those parts, and such of the `optional` ones as it has.
    Without links, which take a while to make, what the summary leaves out of a record is None.
    """
    if not (parts <= SUMMARY_PARTS and summary.startswith(_format_tag(derivation))):
        return None
    invoice: Invoice
    wanted, holds = _plan(parts, optional)
    try:
        invoice, nested = _decode_header(summary[TAG_BYTES:])
        for part in wanted:
            index, decode = _PART_DECODERS[part]
            if decoded := decode(nested[index]):
                _set_part(invoice, part, decoded[0], decoded[1] if with_links else [])
            else:
                holds -= {part}
    except msgspec.ValidationError:  # A plug-in has given a value of another type than is declared.
        return None
    force_setattr(invoice, "holds", holds)
    return invoice if parts <= holds else None


@lru_cache(maxsize=256)  # This also lets the records of one selection share their set.
def _plan(parts: Parts, optional: Parts) -> tuple[Parts, Parts]:
    """Returns the nested parts to decode, and all that the invoice then holds."""
    wanted = (parts | optional).intersection(_NESTED_TYPES)
    return wanted, _HEADER_PARTS | wanted


def _set_part(invoice: Invoice, part: Part, value: object, left_out: _LeftOut) -> None:
    force_setattr(invoice, part, value)
    for index, name in left_out:
        record = _record_at(value, index)
        pick = partial(_attribute_of, index, record.native_id, name)
        force_setattr(record, name, Link.to_stored_response(invoice, part, pick))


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
