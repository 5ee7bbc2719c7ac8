"""The schema, put together."""

import strawberry
from graphql import (
    GraphQLDeferDirective,
    GraphQLField,
    GraphQLObjectType,
    GraphQLSchema,
    print_schema,
)
from strawberry.schema.config import StrawberryConfig

from gateway.model.parts import Part
from gateway.schema.context import Info
from gateway.schema.types import enums  # noqa: F401 - it gives the model's enums their descriptions.
from gateway.schema.types.fields import Trait
from gateway.schema.types.query import Query, Subscription
from gateway.schema.types.scalars import SCALARS

TYPES = strawberry.Schema(
    Query, subscription=Subscription, config=StrawberryConfig(scalar_map=SCALARS, info_class=Info)
)

# Strawberry's own switch for @defer would bring @stream with it.
_arguments = TYPES._schema.to_kwargs()
_arguments["directives"] = (*TYPES._schema.directives, GraphQLDeferDirective)
SCHEMA = GraphQLSchema(**_arguments)

KEEPERS = frozenset({"Invoice"})
"""The types whose sources are cache entries, and can keep their encoded JSON."""


def sdl() -> str:
    return print_schema(SCHEMA) + "\n"


def trait(field: GraphQLField, name: Trait) -> object:
    own = field.extensions.get("strawberry-definition")
    return own.metadata.get(name) if own else None


def invoice_parts(is_staff: bool) -> dict[str, Part]:
    """The part behind each field of Invoice. One that will be refused is not worth a call."""
    invoice = SCHEMA.type_map["Invoice"]
    assert isinstance(invoice, GraphQLObjectType)
    return {
        name: part
        for name, field in invoice.fields.items()
        if isinstance(part := trait(field, Trait.PART), Part)
        and (is_staff or not trait(field, Trait.STAFF_ONLY))
    }
