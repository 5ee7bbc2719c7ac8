"""The model's enums as GraphQL's, and the one that follows from the providers."""

from collections.abc import Mapping
from enum import Enum
from typing import Any, NewType

import strawberry

from gateway.adapter.base import Adapter
from gateway.model import enums

Provider = NewType("Provider", str)
"""A placeholder: each schema puts the enum of its own providers' names in its place."""


def provider_enum(providers: Mapping[str, type[Adapter]]) -> Any:
    values = {
        name.upper(): strawberry.enum_value(adapter.name, description=adapter.description)
        for name, adapter in providers.items()
    }
    enum: Any = Enum("Provider", values)  # type: ignore[misc]
    return strawberry.enum(enum, description="A billing service that the gateway can read.")


def _publish(enum: Any) -> None:
    strawberry.enum(enum, description=enum.__doc__)
    for value in enum.__strawberry_definition__.values:
        value.description = enum[value.name].description


for _enum in enums.Described.__subclasses__():
    _publish(_enum)
