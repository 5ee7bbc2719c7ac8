"""Defines the types of an Apollo Federation 2 subgraph, in which `Invoice` is an entity."""

from typing import Annotated, Any

import strawberry
from strawberry.annotation import StrawberryAnnotation
from strawberry.federation.schema import FederationAny
from strawberry.federation.schema_directives import Key, Shareable
from strawberry.types.base import get_object_definition
from strawberry.types.union import StrawberryUnion

from gateway.model.errors import BadUserInput
from gateway.model.ids import parse_global_id
from gateway.schema.connections import PageInfo
from gateway.schema.context import Info
from gateway.schema.fields import CALL_COST, Cost
from gateway.schema.inputs import MAX_PAGE_SIZE
from gateway.schema.invoice import Invoice
from gateway.schema.loaders import InvoiceResults
from gateway.schema.money import Money
from gateway.schema.query import Query


def _with_directive(type_: type, directive: object) -> type:
    """Returns a subclass, since the original also serves the schema that is no subgraph."""
    original = get_object_definition(type_, strict=True)
    is_type_of = staticmethod(lambda value, _info: isinstance(value, type_))
    subclass = type(original.name, (type_,), {"is_type_of": is_type_of})
    return strawberry.type(subclass, description=original.description, directives=[directive])


SUBGRAPH_TYPES: dict[object, type] = {
    Invoice: _with_directive(Invoice, Key(fields="id")),  # type: ignore[arg-type]
    # Another subgraph may well define these two in the same way.
    Money: _with_directive(Money, Shareable()),
    PageInfo: _with_directive(PageInfo, Shareable()),
}
"""It has the replacement for each type that is different in a subgraph."""

_Entity: Any = StrawberryUnion("_Entity", (StrawberryAnnotation(SUBGRAPH_TYPES[Invoice]),))


@strawberry.type(name="Query", description=get_object_definition(Query, strict=True).description)
class SubgraphQuery(Query):
    # Strawberry's own resolver has no limit, and fails as a whole on an unknown type.
    @strawberry.field(
        name="_entities",
        description="Fetches invoices for a federation router, as `nodes` does.",
        graphql_type=list[_Entity | None],
        metadata=Cost(each=CALL_COST, sized_by=("representations",)),
    )
    def entities(
        self,
        info: Info,
        representations: Annotated[
            list[FederationAny], strawberry.argument(description="Each has `__typename` and `id`.")
        ],
    ) -> InvoiceResults:
        if (count := len(representations)) > MAX_PAGE_SIZE:
            raise BadUserInput(
                f"`representations` takes at most {MAX_PAGE_SIZE} invoices, not {count}."
            )
        needs = info.context.lookahead.invoice_needs(info.field_nodes)
        return info.context.loaders.invoice_by_key.load_many(representations, _invoice_key, needs)


def _invoice_key(representation: object) -> tuple[str, str]:
    match representation:
        case {"__typename": "Invoice", "id": str(global_id)}:
            return parse_global_id("Invoice", global_id)
    raise BadUserInput('A representation must have `__typename: "Invoice"`, and an `id` as text.')
