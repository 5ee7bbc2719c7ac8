"""Turns an operation into closures. Each object's are made when a value first reaches it."""

from collections.abc import Collection, Mapping
from functools import cache, partial
from typing import Any

from graphql import (
    FragmentDefinitionNode,
    GraphQLBoolean,
    GraphQLEnumType,
    GraphQLList,
    GraphQLObjectType,
    GraphQLScalarType,
    GraphQLSchema,
    OperationDefinitionNode,
    get_nullable_type,
)
from graphql.execution import VariableValues
from graphql.execution.collect_fields import (
    FieldDetailsList,
    FragmentDetails,
    GroupedFieldSet,
    collect_fields,
    collect_subfields,
)
from strawberry import Schema

from gateway.execution.fast.json_cache import with_json_cache
from gateway.execution.fast.resolvers import definition, resolver
from gateway.execution.fast.run import Step
from gateway.execution.fast.steps import Completers, Field, list_step, object_step, resolver_step
from gateway.execution.fast.variables import is_text


class Planner:
    """A plan holds for all variables that agree with `variables` on `@skip` and `@include`."""

    def __init__(
        self,
        types: Schema,
        schema: GraphQLSchema,
        operation: OperationDefinitionNode,
        fragments: Mapping[str, FragmentDefinitionNode],
        variables: VariableValues,
        cached_types: Collection[str],
    ) -> None:
        """`cached_types` names the types whose sources are a `CacheEntry`."""
        self._types = types
        self._schema = schema
        self._operation = operation
        self._fragments = {name: FragmentDetails(node) for name, node in fragments.items()}
        self._variables = variables
        self._cached_types = cached_types

    def plan(self) -> Step:
        """The step for the whole operation. Like any other, it raises if it is not covered."""
        root = self._schema.query_type
        assert root is not None

        @cache
        def planned() -> Step:
            selected = collect_fields(
                self._schema, self._fragments, self._variables, root, self._operation
            )
            fields = self._fields(root, selected.grouped_field_set)
            return object_step([Field(one.key, _in_time(one.step)) for one in fields])

        return lambda source, run: planned()(source, run)

    def _fields(self, parent: GraphQLObjectType, selected: GroupedFieldSet) -> list[Field]:
        return [self._field(parent, key, details) for key, details in selected.items()]

    def _field(self, parent: GraphQLObjectType, key: str, details: FieldDetailsList) -> Field:
        name = details[0].node.name.value
        if name == "__typename":
            return Field(key, lambda _source, _run: parent.name)
        field = parent.fields.get(name)
        own = definition(field)
        assert field is not None
        type_, completers = get_nullable_type(field.type), self._completers(field.type, details)
        as_is = str if is_text(type_) else bool if type_ is GraphQLBoolean else None
        if own.base_resolver is None:
            serialize = type_.coerce_output_value if isinstance(type_, GraphQLScalarType) else None
            return Field(key, None, own.python_name, as_is, serialize, completers)
        resolve = resolver(self._types, field, [detail.node for detail in details])
        return Field(key, resolver_step(resolve, as_is, completers))

    def _completers(self, type_: Any, details: FieldDetailsList) -> Completers:
        inner = get_nullable_type(type_)
        return Completers(partial(self._step, inner, details), is_nullable=inner is type_)

    def _step(self, type_: Any, details: FieldDetailsList, example: Any) -> Step:
        """For the values of the example's class."""
        if isinstance(type_, GraphQLList):
            return list_step(self._completers(type_.of_type, details))
        if isinstance(type_, GraphQLScalarType | GraphQLEnumType):
            serialize = type_.coerce_output_value
            serialize = cache(serialize) if isinstance(type_, GraphQLEnumType) else serialize
            return lambda value, _: serialize(value)
        if not isinstance(type_, GraphQLObjectType):
            possible = self._schema.get_possible_types(type_)
            (type_,) = (t for t in possible if t.is_type_of and t.is_type_of(example, None))  # type: ignore[arg-type]
        selected = collect_subfields(
            self._schema, self._fragments, self._variables, self._operation, type_, details
        )
        step = object_step(self._fields(type_, selected.grouped_field_set))
        return with_json_cache(step) if type_.name in self._cached_types else step


def _in_time(step: Step | None) -> Step:
    assert step is not None, "the root has no attributes"
    return lambda source, run: run.in_time(step, source)
