"""Scalars. Every number that can be large or fractional travels as a string."""

import re
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import strawberry

from gateway.model.details import BigInt, Json

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def _decimal(value: Decimal) -> str:
    text = str(value)
    return format(value, "f") if "E" in text else text


def _instant(value: datetime) -> str:
    """The model's instants are all in UTC."""
    return value.isoformat().replace("+00:00", "Z")


def _parse_date(value: object) -> date:
    if not (isinstance(value, str) and _DATE.fullmatch(value)):
        raise ValueError("Write a date as YYYY-MM-DD.")
    return date.fromisoformat(value)


SCALARS: dict[object, Any] = {
    Decimal: strawberry.scalar(
        name="Decimal",
        description='An exact number as a JSON string, never with an exponent: "1351.79".',
        serialize=_decimal,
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
        serialize=_instant,
    ),
    Json: strawberry.scalar(name="JSON", description="Any JSON value, as the provider sent it."),
}
