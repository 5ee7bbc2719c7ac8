"""Defines the scalars and enums. A number that can be large or fractional travels as a string."""

import re
from collections.abc import Mapping
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from typing import Any, NewType

import strawberry

from gateway.model.details import BigInt, Json
from gateway.model.enums import Described
from gateway.model.folding import trim
from gateway.model.money import DOUBLE_DIGITS, to_decimal
from gateway.model.movements import KIND_DESCRIPTIONS, MovementKind
from gateway.plugin.adapter import Adapter

Provider = NewType("Provider", str)
"""Each schema replaces this placeholder with the enum of its own providers' names."""

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def _serialize_decimal(value: Decimal) -> str:
    text = str(value)
    return format(value, "f") if "E" in text else text


def _parse_decimal(value: object) -> Decimal:
    """A number that is not in a string has been through a double, which keeps 15 digits."""
    try:
        number = to_decimal(trim(str(value)) if type(value) in (float, str) else value)
    except ValueError:
        advice = 'Write an amount as "1351.79", with at most 30 digits each side.'
        raise ValueError(advice) from None
    if type(value) is float and len(number.normalize().as_tuple().digits) > DOUBLE_DIGITS:
        raise ValueError("Write an amount of so many digits as a string.")
    return number


def _serialize_datetime(value: datetime) -> str:
    """The model's instants are all in UTC."""
    return value.isoformat().replace("+00:00", "Z")


def _parse_date(value: object) -> date:
    if not (isinstance(value, str) and _DATE.fullmatch(text := trim(value))):
        raise ValueError("Write a date as YYYY-MM-DD.")
    return date.fromisoformat(text)


SCALARS: dict[object, Any] = {
    Decimal: strawberry.scalar(
        name="Decimal",
        description='An exact number as a JSON string, never with an exponent: "1351.79".',
        serialize=_serialize_decimal,
        parse_value=_parse_decimal,
    ),
    BigInt: strawberry.scalar(
        name="BigInt",
        description="An integer as a JSON string, because GraphQL's Int stops at 2^31.",
        serialize=str,
    ),
    date: strawberry.scalar(
        name="Date",
        description='A calendar date: "2026-06-05".',
        serialize=date.isoformat,
        parse_value=_parse_date,
    ),
    datetime: strawberry.scalar(
        name="DateTime",
        description='An instant in RFC 3339, always in UTC: "2026-06-05T10:20:00Z".',
        serialize=_serialize_datetime,
    ),
    Json: strawberry.scalar(name="JSON", description="Any JSON value, as the provider sent it."),
}


def provider_enum(providers: Mapping[str, type[Adapter]]) -> Any:
    values = {
        name.upper(): strawberry.enum_value(adapter.name, description=adapter.description)
        for name, adapter in providers.items()
    }
    enum: Any = Enum("Provider", values)  # type: ignore[misc]
    return strawberry.enum(enum, description="A billing service that the gateway can read.")


def _register_enum(enum: Any, descriptions: Mapping[Any, str]) -> None:
    strawberry.enum(enum, description=enum.__doc__)
    for value in enum.__strawberry_definition__.values:
        value.description = descriptions[enum[value.name]]


for _enum in Described.__subclasses__():
    _register_enum(_enum, {member: member.description for member in _enum})
_register_enum(MovementKind, KIND_DESCRIPTIONS)
