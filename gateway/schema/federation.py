"""Defines the types of an Apollo Federation 2 subgraph, and the look-up of its entities."""

from typing import Annotated, Any

import strawberry
from strawberry.annotation import StrawberryAnnotation
from strawberry.federation.schema import FederationAny
from strawberry.federation.schema_directives import Key, Shareable
from strawberry.types.base import get_object_definition
from strawberry.types.union import StrawberryUnion

from gateway.model.errors import BadUserInput, GatewayError
from gateway.model.ids import GlobalId, parse_global_id
from gateway.schema import node_lookup
from gateway.schema.connections import PageInfo
from gateway.schema.context import Info
from gateway.schema.correction import Correction
from gateway.schema.customer import Customer
from gateway.schema.fields import CALL_COST, Cost
from gateway.schema.inputs import MAX_PAGE_SIZE
from gateway.schema.invoice import Invoice
from gateway.schema.money import Money
from gateway.schema.order import Order
from gateway.schema.query import Query
from gateway.schema.transaction import Transaction


def _with_directive(type_: type, directive: object) -> type:
    """Returns a subclass, since the original also serves the schema that is no subgraph."""
    original = get_object_definition(type_, strict=True)
    is_type_of = staticmethod(lambda value, _info: isinstance(value, type_))
    subclass = type(original.name, (type_,), {"is_type_of": is_type_of})
    return strawberry.type(subclass, description=original.description, directives=[directive])


_ENTITIES = (Invoice, Customer, Transaction, Order, Correction)
_ENTITY_NAMES = [entity.__name__ for entity in _ENTITIES]

SUBGRAPH_TYPES: dict[object, type] = {
    **{entity: _with_directive(entity, Key(fields="id")) for entity in _ENTITIES},  # type: ignore[arg-type]
    # Another subgraph may well define these two in the same way.
    Money: _with_directive(Money, Shareable()),
    PageInfo: _with_directive(PageInfo, Shareable()),
}
"""It has the replacement for each type that is different in a subgraph."""

_Entity: Any = StrawberryUnion(
    "_Entity", tuple(StrawberryAnnotation(SUBGRAPH_TYPES[entity]) for entity in _ENTITIES)
)


@strawberry.type(name="Query", description=get_object_definition(Query, strict=True).description)
class SubgraphQuery(Query):
    # Strawberry's own resolver has no limit, and fails as a whole on an unknown type.
    @strawberry.field(
        name="_entities",
        description="Fetches entities for a federation router, as `nodes` does.",
        graphql_type=list[_Entity | None],
        metadata=Cost(each=CALL_COST, sized_by=("representations",)),
    )
    def entities(
        self,
        info: Info,
        representations: Annotated[
            list[FederationAny], strawberry.argument(description="Each has `__typename` and `id`.")
        ],
    ) -> list[node_lookup.Found | GatewayError]:
        if (count := len(representations)) > MAX_PAGE_SIZE:
            raise BadUserInput(
                f"`representations` takes at most {MAX_PAGE_SIZE} entities, not {count}."
            )
        return node_lookup.find_many(
            info, "representations", representations, _parse_representation, None
        )


def _parse_representation(representation: object) -> GlobalId:
    match representation:
        case {"__typename": str(type_name), "id": str(id_)} if type_name in _ENTITY_NAMES:
            return parse_global_id((type_name,), id_, "representations")
    raise BadUserInput(
        "A representation must have an `id` as text, and one of these as its `__typename`: "
        f"{', '.join(_ENTITY_NAMES)}."
    )
