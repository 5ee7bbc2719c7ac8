"""Gives a plug-in's records the containers that they declare, so that any sequence will do."""

from collections.abc import Iterable, Mapping
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from msgspec.structs import replace

from gateway.model.records import Link, Record
from gateway.plugin.listing import Batch, Changes, Listing, Page, Row

_RECORDS = (Record, Batch, Changes, Listing, Page, Row)


def normalize(value: Any, container: type | None = None) -> Any:
    """Returns the value with each collection in its declared type. `container` is its own."""
    if isinstance(value, Link):
        return replace(
            value, args=tuple(value.args), pick=lambda read: normalize(value.pick(read), container)
        )
    is_collection = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    if is_collection and not hasattr(value, "_fields"):  # A named tuple is a record.
        return (container or tuple)(map(normalize, value))
    return normalize_record(value)


def normalize_record(value: Any) -> Any:
    """Works like `normalize` on the gateway's own records, and leaves any other value alone."""
    if not isinstance(value, _RECORDS):
        return value
    record: type = type(value)
    changes = {
        name: normalize(inner, declared)
        for name, declared in _nested_fields(record)
        if (inner := getattr(value, name)) is not None
    }
    return replace(value, **changes) if isinstance(value, Record) else value._replace(**changes)


@cache
def _nested_fields(record: type) -> list[tuple[str, type | None]]:
    """Lists the fields that hold a collection, with its type, or that hold another record."""
    found = []
    for name, hint in get_type_hints(record).items():
        choices = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        types = [get_origin(choice) or choice for choice in choices]
        container = next((one for one in types if one in (tuple, list, frozenset)), None)
        if container or any(one is not Link and issubclass(one, Record) for one in types):
            found.append((name, container))
    return found
