"""Measures an operation as if its fragments were spread out, without spreading them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from graphql import (
    FieldNode,
    FragmentDefinitionNode,
    FragmentSpreadNode,
    GraphQLField,
    GraphQLSchema,
    InlineFragmentNode,
    IntValueNode,
    ListValueNode,
    OperationDefinitionNode,
    SelectionNode,
    SelectionSetNode,
    VariableNode,
    get_named_type,
    get_nullable_type,
    is_list_type,
)

from gateway.model.errors import LimitExceeded
from gateway.model.pages import MAX_UNPAGED
from gateway.schema.fields import Cost
from gateway.schema.inputs import MAX_PAGE_SIZE

MAX_NESTING = 64
"""This counts fields and fragments together, and keeps each recursion over a document shallow."""
INTROSPECTION_FIELD_COST = 50
"""Such a field may be read for every field of the schema. GraphiQL's query costs about 11,000."""
SERVICE_COST = 10_000
"""Each field of a subgraph's `_service` costs this, since `sdl` is as long as introspection."""
_INTROSPECTION = ("__schema", "__type")


@dataclass(frozen=True, eq=False)
class SizedField:
    """Stands for a field whose arguments give the number of its results."""

    counts: tuple[str | int, ...]
    """These variable names and numbers may give it. The first that is not null counts."""
    each: "Size"

    def cost_with(self, variables: Mapping[str, Any]) -> int:
        for count in self.counts:
            if (value := variables.get(count) if isinstance(count, str) else count) is not None:
                break
        # A number out of range is left to the resolver, which refuses it with a better message.
        number = len(value) if isinstance(value, list) else value if isinstance(value, int) else 1
        return min(max(number, 1), MAX_PAGE_SIZE) * self.each.cost_with(variables)


@dataclass(slots=True)
class Size:
    depth: int = 0
    nesting: int = 0
    fields: int = 0
    aliases: int = 0
    cost: int = 0
    cost_per_page: int = 0
    sized_fields: Counter[SizedField] = field(default_factory=Counter)
    """Their cost depends on the variables, so it is not part of `cost`."""
    fan_outs: set[str] = field(default_factory=set)
    """These name the fields with a `fan_out`, and the types in lists, selected at any depth."""
    introspects: bool = False
    prints_schema: bool = False
    """It says whether it asks for a subgraph's `_service`."""
    defers: bool = False
    directive_variables: set[str] = field(default_factory=set)

    def add(self, sibling: "Size") -> None:
        self.depth = max(self.depth, sibling.depth)
        self.nesting = max(self.nesting, sibling.nesting)
        self.fields += sibling.fields
        self.aliases += sibling.aliases
        self.cost += sibling.cost
        self.cost_per_page += sibling.cost_per_page
        self.fan_outs |= sibling.fan_outs
        self.introspects |= sibling.introspects
        self.prints_schema |= sibling.prints_schema
        self.defers |= sibling.defers
        self.sized_fields.update(sibling.sized_fields)
        self.directive_variables |= sibling.directive_variables

    def cost_with(self, variables: Mapping[str, Any]) -> int:
        total = self.cost + self.cost_per_page
        for sized, times in self.sized_fields.items():
            total += times * sized.cost_with(variables)
        return total


class Measurer:
    """It runs before validation, so it skips unknown names and cycles."""

    def __init__(
        self, schema: GraphQLSchema, fragments: Mapping[str, FragmentDefinitionNode]
    ) -> None:
        self._schema = schema
        self._fragments = fragments
        self._fragment_sizes: dict[str, Size] = {}

    def operation(self, node: OperationDefinitionNode) -> Size:
        return self._selections(node.selection_set, self._schema.get_root_type(node.operation), 1)

    def fragment(self, name: str, level: int = 1) -> Size:
        if name not in self._fragment_sizes:
            self._fragment_sizes[name] = Size()
            if node := self._fragments.get(name):
                parent = self._schema.get_type(node.type_condition.name.value)
                self._fragment_sizes[name] = self._selections(node.selection_set, parent, level)
        return self._fragment_sizes[name]

    def _selections(self, selections: SelectionSetNode, parent: Any, level: int) -> Size:
        size = Size()
        for selection in selections.selections if level <= MAX_NESTING else ():
            size.add(self._selection(selection, parent, level))
            for directive in selection.directives or ():
                size.defers |= directive.name.value == "defer"
                for argument in directive.arguments or ():
                    if isinstance(argument.value, VariableNode):
                        size.directive_variables.add(argument.value.name.value)
        size.nesting += 1
        if level + size.nesting - 1 > MAX_NESTING:
            raise too_deeply_nested()
        return size

    def _selection(self, node: SelectionNode, parent: Any, level: int) -> Size:
        if isinstance(node, FragmentSpreadNode):
            return self.fragment(node.name.value, level + 1)
        if isinstance(node, InlineFragmentNode):
            condition = node.type_condition
            inner = self._schema.get_type(condition.name.value) if condition else parent
            return self._selections(node.selection_set, inner, level + 1)
        assert isinstance(node, FieldNode)
        definition = getattr(parent, "fields", {}).get(node.name.value)
        definition = definition if isinstance(definition, GraphQLField) else None
        size = Size()
        if node.selection_set:
            inner = get_named_type(definition.type) if definition else None
            size = self._selections(node.selection_set, inner, level + 1)
        size.depth += 1
        size.fields += 1
        size.aliases += node.alias is not None
        if node.name.value in _INTROSPECTION:
            # Tools nest introspection deeply, and graphql-core has its own rule against its cycles.
            size.depth, size.introspects = 1, True
            size.cost = size.fields * INTROSPECTION_FIELD_COST
        elif node.name.value == "_service" and definition:
            size.prints_schema, size.cost = True, (size.fields - 1) * SERVICE_COST
        elif definition:
            _add_field_cost(size, node, definition, parent.name)
        return size


def too_deeply_nested() -> LimitExceeded:
    return LimitExceeded("The document is nested too deeply", "max_nesting", MAX_NESTING)


def _add_field_cost(size: Size, node: FieldNode, definition: GraphQLField, parent: str) -> None:
    own = definition.extensions.get("strawberry-definition")  # Introspection's types have none.
    cost: Cost = own.metadata if own else {}
    size.cost += cost.get("each", 1 if node.selection_set else 0)
    size.cost_per_page += cost.get("per_page", 0)
    if names := cost.get("sized_by"):
        _multiply(size, tuple(_counts(node, definition, names)))
        # This page does not multiply its own `totalCount`, but an enclosing list does.
        size.cost = min(size.cost_per_page, cost.get("total_count", size.cost_per_page))
        size.cost_per_page = 0
    elif typical := cost.get("fan_out"):
        name = f"{parent}.{node.name.value}"
        _multiply(size, (MAX_UNPAGED if size.fan_outs & {name, parent} else typical,))
        size.fan_outs.add(name)
    if node.selection_set and is_list_type(get_nullable_type(definition.type)):
        size.fan_outs.add(get_named_type(definition.type).name)


def _multiply(size: Size, counts: tuple[str | int, ...]) -> None:
    each = Size(cost=size.cost, sized_fields=size.sized_fields)
    size.cost, size.sized_fields = 0, Counter([SizedField(counts, each)])


def _counts(node: FieldNode, definition: GraphQLField, names: Sequence[str]) -> Iterator[str | int]:
    """Yields the variable names and numbers given for those arguments, and then the default."""
    given = {argument.name.value: argument.value for argument in node.arguments or ()}
    for value in map(given.get, names):
        if isinstance(value, VariableNode):
            yield value.name.value
        elif isinstance(value, ListValueNode):
            yield len(value.values)
        elif isinstance(value, IntValueNode):
            yield int(value.value[:12])
    default = definition.args[names[-1]].default_value
    yield default if isinstance(default, int) else 1
