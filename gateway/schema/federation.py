"""The types of an Apollo Federation 2 subgraph, in which `Invoice` is an entity."""

from functools import cache
from typing import Annotated, Any

import strawberry
from strawberry.annotation import StrawberryAnnotation
from strawberry.federation.schema import FederationAny
from strawberry.federation.schema_directives import Key, Shareable
from strawberry.types.base import get_object_definition
from strawberry.types.union import StrawberryUnion

from gateway.model.errors import BadUserInput, GatewayError
from gateway.model.ids import parse_global_id
from gateway.schema.context import Info
from gateway.schema.types.fields import CALL_COST, computed
from gateway.schema.types.inputs import MAX_PAGE_SIZE
from gateway.schema.types.invoice import Invoice
from gateway.schema.types.lists import PageInfo
from gateway.schema.types.money import Money
from gateway.schema.types.query import Query


@cache
def subgraph_types() -> dict[object, type]:
    """For each type that is different in a subgraph, what stands in its place."""
    invoice = _variant(Invoice, Key(fields="id"))  # type: ignore[arg-type]
    entity: Any = StrawberryUnion("_Entity", (StrawberryAnnotation(invoice),))
    entities = computed(
        _entities,
        "Fetches invoices for a federation router, as `nodes` does.",
        cost=CALL_COST,
        sized_by=("representations",),
    )
    entities.graphql_name = "_entities"
    annotations = {"entities": list[entity | None]}
    return {
        Query: _variant(Query, entities=entities, __annotations__=annotations),
        Invoice: invoice,
        # Values that another subgraph may well define in the same way.
        Money: _variant(Money, Shareable()),
        PageInfo: _variant(PageInfo, Shareable()),
    }


def _variant(type_: type, *directives: object, **namespace: object) -> type:
    """The type with more on it. The original serves the schema that is no subgraph."""
    original = get_object_definition(type_, strict=True)
    subclass = type(original.name, (type_,), namespace)
    return strawberry.type(subclass, description=original.description, directives=directives)


def _entities(
    root: None,
    info: Info,
    representations: Annotated[
        list[FederationAny], strawberry.argument(description="Each has `__typename` and `id`.")
    ],
) -> Any:
    """Strawberry's own resolver has no limit, and fails as a whole on an unknown type."""
    if (count := len(representations)) > MAX_PAGE_SIZE:
        raise BadUserInput(
            f"`representations` takes at most {MAX_PAGE_SIZE} invoices, not {count}."
        )
    context = info.context
    needs = context.lookahead.needs(info.field_nodes)
    found: list[object] = []
    for representation in representations:
        try:
            found.append(context.loaders.invoice(*_source_and_id(representation), needs))
        except GatewayError as error:
            found.append(error)
    return found


def _source_and_id(representation: object) -> tuple[str, str]:
    match representation:
        case {"__typename": "Invoice", "id": str(global_id)}:
            return parse_global_id("Invoice", global_id)
    raise BadUserInput('A representation must have `__typename: "Invoice"`, and an `id` as text.')
