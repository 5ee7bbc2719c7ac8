"""The model's enums as GraphQL's, and the one that follows from the registry of providers."""

from enum import Enum
from typing import TYPE_CHECKING, Any

import strawberry

from gateway.model import enums
from gateway.providers import PROVIDERS

if TYPE_CHECKING:
    Provider = Enum
else:
    Provider = Enum("Provider", {name.upper(): p.description for name, p in PROVIDERS.items()})
    Provider.__doc__ = "A billing service that the gateway can read."


def _publish(enum: Any) -> None:
    strawberry.enum(enum, description=enum.__doc__)
    for value in enum.__strawberry_definition__.values:
        value.description = value.value


for _enum in (Provider, *vars(enums).values()):
    if isinstance(_enum, type) and issubclass(_enum, Enum) and _enum is not Enum:
        _publish(_enum)
