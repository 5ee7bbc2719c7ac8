"""An invoice's lines, addressee and customer, stored as they were mapped.

Most pages select these. Decoding them takes one call into C, and a small part of the time that it
takes to map the provider's answer.
"""

import zlib
from decimal import Decimal
from functools import cache, reduce
from operator import attrgetter, or_
from types import NoneType, UnionType
from typing import Any, ClassVar, TypedDict, get_args, get_type_hints

import msgspec
from msgspec import MsgspecError, Struct
from msgspec.structs import astuple, replace

from gateway.model.details import Details
from gateway.model.parts import Part
from gateway.model.records import BillingDetails, Customer, Invoice, LineItem, Link, Record
from gateway.plugin.adapter import Adapter, DetailTypes

PARTICULAR_PARTS = frozenset({Part.LINE_ITEMS, Part.BILL_TO, Part.CUSTOMER})

_line_values = attrgetter(*LineItem.__struct_fields__)
_encode_details = msgspec.json.Encoder(decimal_format="number").encode


class StoredRelations(TypedDict):
    line_items: tuple[LineItem, ...] | None
    bill_to: BillingDetails | None
    customer: Customer | None


class _StoredLine(Struct, array_like=True, gc=False):
    """It reads as a `LineItem`. Its details are large and seldom selected, so they stay packed."""

    decoder: ClassVar[msgspec.json.Decoder[Any]]
    packed_details: bytes | None

    @property
    def details(self) -> Details | None:
        packed = self.packed_details
        return None if packed is None else self.decoder.decode(zlib.decompress(packed))


class _StoredLink(Struct, array_like=True, gc=False):
    """What `Adapter.links` needs to make a link to a customer's attribute again."""

    attribute: str
    kind: str
    method: str
    args: tuple[str, ...]


def pack_particulars(adapter: Adapter, invoice: Invoice) -> bytes | None:
    """None unless they come back as they are. One that is still a link does not."""
    lines, bill_to, customer = invoice.line_items, invoice.bill_to, invoice.customer
    if isinstance(bill_to, Link) or isinstance(customer, Link):
        return None
    try:
        flat = (lines and list(map(_flat_line, lines)), bill_to, *_flat_customer(customer))
        packed = msgspec.msgpack.encode(flat)
        back = _comparable(**unpack_particulars(adapter, invoice.native_id, packed))
    except (TypeError, ValueError, AttributeError, OverflowError, RecursionError, MsgspecError):
        return None
    return packed if back == _comparable(lines, bill_to, customer) else None


def unpack_particulars(adapter: Adapter, native_id: str, packed: bytes) -> StoredRelations:
    lines, bill_to, person, links = _decoder(adapter.detail_types).decode(packed)
    for link in links:
        to = adapter.links(native_id, link.kind, getattr(adapter, link.method), *link.args)
        setattr(person, link.attribute, to(link.attribute))
    customer = None if person is None else Customer(*astuple(person))
    return {"line_items": lines, "bill_to": bill_to, "customer": customer}


def _flat_line(line: LineItem) -> list[object]:
    details = None if line.details is None else zlib.compress(_encode_details(line.details), 1)
    return [details, *(getattr(line, name) for name in line.__struct_fields__ if name != "details")]


def _flat_customer(customer: Customer | None) -> tuple[list[object] | None, list[_StoredLink]]:
    if customer is None:
        return None, []
    values = astuple(customer)
    links = [
        _StoredLink(attribute, link.kind, link.read.__name__, link.args)
        for attribute, link in zip(Customer.__struct_fields__, values, strict=True)
        if type(link) is Link
    ]
    return [None if type(one) is Link else one for one in values], links


def _comparable(
    line_items: tuple[LineItem, ...] | None,
    bill_to: BillingDetails | None,
    customer: Customer | None,
) -> tuple[object, ...]:
    """Two `attrgetter`s of one name differ, but print alike."""
    person = [
        replace(one, pick=repr(one.pick)) if type(one) is Link else one
        for one in (astuple(customer) if customer else ())
    ]
    return line_items and list(map(_line_values, line_items)), bill_to, person


@cache
def _decoder(details: DetailTypes) -> msgspec.msgpack.Decoder[Any]:
    own: dict[str, Any] = {
        "decoder": msgspec.json.Decoder(details.line or NoneType, float_hook=Decimal)
    }
    line_fields = {name: hint for name, hint in _fields(LineItem).items() if name != "details"}
    line = msgspec.defstruct("Line", line_fields.items(), bases=(_StoredLine,), namespace=own)
    person_fields = _fields(Customer) | {"details": details.customer and details.customer | None}
    person = msgspec.defstruct("Person", person_fields.items(), array_like=True, gc=False)
    shape = tuple[tuple[line, ...] | None, BillingDetails | None, person | None, list[_StoredLink]]  # type: ignore[valid-type]
    return msgspec.msgpack.Decoder(shape)


def _fields(record: type[Record]) -> dict[str, Any]:
    """Its attributes' types, with null in the place of a link."""

    def without_link(hint: Any) -> Any:
        members = get_args(hint) if type(hint) is UnionType else (hint,)
        return reduce(or_, [NoneType if member is Link else member for member in members])

    hints = get_type_hints(record)
    return {name: without_link(hints[name]) for name in record.__struct_fields__}
