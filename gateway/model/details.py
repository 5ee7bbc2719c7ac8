"""Declares the fields that only one provider has.

A provider declares each such field once, as an annotated attribute of a `Details` record. The
same declaration tells `Fields.details` how to read it and the schema how to show it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from types import NoneType
from typing import Any, ClassVar, NamedTuple, NewType, get_args, get_type_hints

from msgspec import Struct

BigInt = NewType("BigInt", int)
"""This is a count that can outgrow 32 bits."""

Json = NewType("Json", object)
"""This is a value whose shape the provider does not document."""


class Details(Struct, frozen=True, gc=False):
    """The class's name and docstring become those of a GraphQL type."""


@dataclass(frozen=True)
class StaffField:
    """Describes a field that only staff may read."""

    description: str
    key: str | None = None
    """This is the provider's name for the field, where that is not the attribute's."""
    deprecation_reason: str | None = None

    is_public: ClassVar[bool] = False


class PublicField(StaffField):
    """Describes a field that the invoice's customer may read too."""

    is_public = True


class DeclaredField(NamedTuple):
    name: str
    type: Any
    field: StaffField


def declared_fields(record: type[Details]) -> Iterator[DeclaredField]:
    """Yields each field, declared as `Annotated[T | None, StaffField(...)]`, with its `T`."""
    hints = get_type_hints(record, include_extras=True)
    for name in record.__struct_fields__:
        optional, field = get_args(hints[name])
        (type_,) = (member for member in get_args(optional) if member is not NoneType)
        yield DeclaredField(name, type_, field)
