"""How large an operation is with its fragments spread out, found without spreading them."""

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
)

from gateway.model.errors import LimitExceeded
from gateway.schema.definition import trait
from gateway.schema.types.fields import Trait
from gateway.schema.types.inputs import MAX_PAGE_SIZE

MAX_NESTING = 64
"""Of fields and fragments together. It keeps every recursion over a document shallow."""
INTROSPECTION_FIELD_COST = 50
"""Each may be read for every field of the schema. GraphiQL's query comes to about 11,000."""
SERVICE_COST = 10_000
"""For each field of a subgraph's `_service`: `sdl` is about as long as that query's answer."""
_INTROSPECTION = ("__schema", "__type")


@dataclass(slots=True)
class Size:
    depth: int = 0
    nesting: int = 0
    fields: int = 0
    aliases: int = 0
    cost: int = 0
    cost_once: int = 0
    cost_per: dict[tuple[str | int, ...], int] = field(default_factory=dict)
    """The cost of one result, by the variables and the number that may say how many there are."""
    introspects: bool = False
    prints_schema: bool = False
    """Whether it asks for a subgraph's `_service`."""
    defers: bool = False
    conditions: set[str] = field(default_factory=set)
    """The variables that directives use."""

    def add(self, sibling: "Size") -> None:
        self.depth = max(self.depth, sibling.depth)
        self.nesting = max(self.nesting, sibling.nesting)
        self.fields += sibling.fields
        self.aliases += sibling.aliases
        self.cost += sibling.cost
        self.cost_once += sibling.cost_once
        self.introspects |= sibling.introspects
        self.prints_schema |= sibling.prints_schema
        self.defers |= sibling.defers
        for name, each in sibling.cost_per.items():
            self.cost_per[name] = self.cost_per.get(name, 0) + each
        self.conditions |= sibling.conditions

    def cost_with(self, variables: Mapping[str, Any]) -> int:
        total = self.cost + self.cost_once
        for sizes, each in self.cost_per.items():
            for size in sizes:  # The last is a number.
                if (value := variables.get(size) if type(size) is str else size) is not None:
                    total += each * _count(value)
                    break
        return total


class Measurer:
    """Runs before validation, so it passes over unknown names and over cycles."""

    def __init__(
        self, schema: GraphQLSchema, fragments: Mapping[str, FragmentDefinitionNode]
    ) -> None:
        self._schema = schema
        self._fragments = fragments
        self._known: dict[str, Size] = {}

    def operation(self, node: OperationDefinitionNode) -> Size:
        return self._selections(node.selection_set, self._schema.get_root_type(node.operation), 1)

    def fragment(self, name: str, level: int = 1) -> Size:
        if name not in self._known:
            self._known[name] = Size()
            if node := self._fragments.get(name):
                parent = self._schema.get_type(node.type_condition.name.value)
                self._known[name] = self._selections(node.selection_set, parent, level)
        return self._known[name]

    def _selections(self, selections: SelectionSetNode, parent: Any, level: int) -> Size:
        size = Size()
        for selection in selections.selections if level <= MAX_NESTING else ():
            size.add(self._selection(selection, parent, level))
            for directive in selection.directives or ():
                size.defers |= directive.name.value == "defer"
                values = (argument.value for argument in directive.arguments or ())
                size.conditions |= {v.name.value for v in values if isinstance(v, VariableNode)}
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
            # Its depth is the tool's affair, and graphql-core has a rule against its cycles.
            size.depth, size.introspects = 1, True
            size.cost = size.fields * INTROSPECTION_FIELD_COST
        elif node.name.value == "_service" and definition:
            size.prints_schema, size.cost = True, (size.fields - 1) * SERVICE_COST
        elif definition:
            _price(size, node, definition)
        return size


def too_deeply_nested() -> LimitExceeded:
    return LimitExceeded("The document is nested too deeply", "max_nesting", MAX_NESTING)


def _price(size: Size, node: FieldNode, definition: GraphQLField) -> None:
    own = trait(definition, Trait.COST)
    size.cost += own if isinstance(own, int) else node.selection_set is not None
    if isinstance(once := trait(definition, Trait.COST_ONCE), int):
        size.cost_once += once
    if isinstance(sized_by := trait(definition, Trait.SIZED_BY), tuple):
        sizes = tuple(_sizes(node, definition, sized_by))
        if isinstance(sizes[0], int):
            size.cost *= _count(sizes[0])
        else:
            size.cost_per[sizes], size.cost = size.cost, 0


def _sizes(node: FieldNode, definition: GraphQLField, names: Sequence[str]) -> Iterator[str | int]:
    """The variables and numbers that are given for those arguments, and then the default."""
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


def _count(value: object) -> int:
    """A size out of range is the resolver's to refuse, with the better message."""
    size = len(value) if isinstance(value, list) else value
    return min(max(size, 1), MAX_PAGE_SIZE) if isinstance(size, int) else 1
