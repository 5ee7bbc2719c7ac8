"""Finds what is selected below a field, through fragments, `@skip`, `@include` and `@defer`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from graphql import (
    FieldNode,
    FragmentDefinitionNode,
    FragmentSpreadNode,
    GraphQLDeferDirective,
    GraphQLIncludeDirective,
    GraphQLObjectType,
    GraphQLSchema,
    GraphQLSkipDirective,
    InlineFragmentNode,
    SelectionNode,
    SelectionSetNode,
    assert_object_type,
    get_directive_values,
)
from graphql.execution import VariableValues
from graphql.execution.collect_fields import does_fragment_condition_match

from gateway.model.records import Needs

FieldPath = tuple[str, ...]
"""It names the fields that lead down from a field, as in `("edges", "node")`."""


class SelectedField(NamedTuple):
    name: str
    node: FieldNode
    is_deferred: bool


@dataclass(eq=False)
class Lookahead:
    """It is shared by all requests with the same operation and directives, and caches results."""

    _schema: GraphQLSchema
    _fragments: Mapping[str, FragmentDefinitionNode]
    _variables: VariableValues
    _needs_by_field: Mapping[str, Needs]
    """It has the fields of Invoice that this caller may read."""
    _defers: bool

    def __post_init__(self) -> None:
        self._undeferred_node_ids: set[int] = set()
        self._names: dict[tuple[object, ...], set[str]] = {}
        self._needs: dict[tuple[object, ...], Needs] = {}

    def invoice_needs(self, nodes: Sequence[FieldNode], *paths: FieldPath) -> Needs:
        """Returns the parts needed of a field's invoice, or of the invoices at `paths` below it."""
        key = (paths, *map(id, nodes))
        if key not in self._needs:
            total, invoice = Needs(), assert_object_type(self._schema.get_type("Invoice"))
            for path in paths or [()]:
                for field in self._fields_at(nodes, path, invoice):
                    own = self._needs_by_field.get(field.name, Needs())
                    total = total.merged(
                        Needs(later=own.now | own.later) if field.is_deferred else own
                    )
            self._needs[key] = Needs(total.now, total.later - total.now)
        return self._needs[key]

    def field_names(
        self, nodes: Sequence[FieldNode], path: FieldPath = (), *, with_deferred: bool = True
    ) -> set[str]:
        """Returns the names selected at `path` below a field, on any type that is possible."""
        key = (path, with_deferred, *map(id, nodes))
        if key not in self._names:
            fields = self._fields_at(nodes, path, None)
            self._names[key] = {f.name for f in fields if with_deferred or not f.is_deferred}
        return self._names[key]

    def _fields_at(
        self, nodes: Sequence[FieldNode], path: FieldPath, type_: GraphQLObjectType | None
    ) -> list[SelectedField]:
        # A field may be selected both inside and outside a deferred fragment of its parent.
        early = self._undeferred_node_ids.intersection(map(id, nodes))
        level = [SelectedField(n.name.value, n, bool(early) and id(n) not in early) for n in nodes]
        for name in path:
            level = [field for field in self._children(level, None) if field.name == name]
        return list(self._children(level, type_))

    def _children(
        self, parents: Iterable[SelectedField], type_: GraphQLObjectType | None
    ) -> Iterator[SelectedField]:
        """With a `type_`, it skips the fragments whose type condition does not match."""
        visited: set[tuple[int, bool]] = set()

        def collect(selections: SelectionSetNode, is_deferred: bool) -> Iterator[SelectedField]:
            if (id(selections), is_deferred) in visited:
                return
            visited.add((id(selections), is_deferred))
            for node in selections.selections:
                if not is_included(node, self._variables):
                    continue
                if isinstance(node, FieldNode):
                    if not is_deferred:
                        self._undeferred_node_ids.add(id(node))
                    yield SelectedField(node.name.value, node, is_deferred)
                    continue
                fragment = fragment_of(node, self._fragments)
                if not type_ or does_fragment_condition_match(self._schema, fragment, type_):
                    yield from collect(fragment.selection_set, is_deferred or self._has_defer(node))

        for parent in parents:
            if parent.node.selection_set:
                yield from collect(parent.node.selection_set, parent.is_deferred)

    def _has_defer(self, node: SelectionNode) -> bool:
        defer = get_directive_values(GraphQLDeferDirective, node, self._variables)
        return self._defers and defer is not None and defer["if"]


def is_included(node: SelectionNode, variables: VariableValues) -> bool:
    skip = get_directive_values(GraphQLSkipDirective, node, variables)
    include = get_directive_values(GraphQLIncludeDirective, node, variables)
    return not (skip and skip["if"]) and not (include and not include["if"])


def fragment_of(
    node: SelectionNode, fragments: Mapping[str, FragmentDefinitionNode]
) -> FragmentDefinitionNode | InlineFragmentNode:
    assert isinstance(node, FragmentSpreadNode | InlineFragmentNode)
    return fragments[node.name.value] if isinstance(node, FragmentSpreadNode) else node
