"""Reads variables and arguments, and passes text through without converting it.

That shortcut stays because 50 cached invoices take over a quarter more CPU without it.
"""

from collections.abc import Callable, Sequence
from typing import Any

from graphql import (
    FieldNode,
    GraphQLError,
    GraphQLField,
    GraphQLID,
    GraphQLInputType,
    GraphQLList,
    GraphQLSchema,
    GraphQLString,
    ListValueNode,
    ObjectValueNode,
    ValueNode,
    VariableDefinitionNode,
    VariableNode,
    get_argument_values,
    get_named_type,
    get_nullable_type,
    get_variable_values,
)
from graphql.execution import VariableValues
from graphql.execution.get_variable_signature import get_variable_signature
from graphql.execution.values import VariableValueSource
from strawberry import Schema
from strawberry.types.arguments import convert_arguments

from gateway.execution.fast.run import Run

Reader = Callable[[dict[str, Any]], VariableValues | list[GraphQLError]]

_ONLY_TEXT = {str}


def variable_reader(schema: GraphQLSchema, definitions: Sequence[VariableDefinitionNode]) -> Reader:
    """Text, and lists of text, are taken as they are. graphql-core reads the other variables."""
    checks = []
    for definition in definitions:
        signature = get_variable_signature(schema, definition)
        if not isinstance(signature, GraphQLError):
            checks.append((definition, signature, _text_check(signature.type)))

    def read(given: dict[str, Any]) -> VariableValues | list[GraphQLError]:
        sources, coerced, others = {}, {}, []
        for definition, signature, is_valid_text in checks:
            value = given.get(signature.name)
            if is_valid_text(value):
                sources[signature.name] = VariableValueSource(signature, value)
                coerced[signature.name] = value
            else:
                others.append(definition)
        if not others:
            return VariableValues(sources, coerced)
        rest = get_variable_values(schema, others, given, max_errors=10)
        if isinstance(rest, list):
            return rest
        return VariableValues(sources | rest.sources, coerced | rest.coerced)

    return read


def argument_reader(
    field: GraphQLField, node: FieldNode, schema: Schema | None
) -> Callable[[Run], dict[str, Any]]:
    """With a `schema`, it converts the arguments to what a Strawberry resolver takes."""
    declared = field.extensions["strawberry-definition"].arguments
    given = {argument.name.value: argument.value for argument in node.arguments or ()}

    def convert(variables: VariableValues | None) -> dict[str, Any]:
        values = get_argument_values(field, node, variables)
        if schema is None:
            return values
        registry = schema.schema_converter.scalar_registry
        return convert_arguments(values, declared, registry, schema.config)

    if not any(map(_has_variable, given.values())):
        constant = convert(None)
        return lambda _: constant

    text_variables = {
        argument.python_name: value.name.value
        for argument, (name, definition) in zip(declared, field.args.items(), strict=True)
        if isinstance(value := given.get(name), VariableNode)
        and is_text(get_named_type(definition.type))
    }
    is_all_text = schema is not None and len(text_variables) == len(declared)

    def read(run: Run) -> dict[str, Any]:
        run.request_reads += 1
        if is_all_text:
            values = {name: run.variables.coerced.get(v) for name, v in text_variables.items()}
            if None not in values.values():
                return values
        return convert(run.variables)

    return read


def _has_variable(value: ValueNode) -> bool:
    # graphql-core's `is_const_value_node` calls an input constant if any one of its fields is.
    if isinstance(value, ObjectValueNode):
        return any(_has_variable(field.value) for field in value.fields)
    if isinstance(value, ListValueNode):
        return any(map(_has_variable, value.values))
    return isinstance(value, VariableNode)


def is_text(type_: Any) -> bool:
    return get_nullable_type(type_) in (GraphQLString, GraphQLID)


def _text_check(type_: GraphQLInputType) -> Callable[[Any], bool]:
    nullable: Any = get_nullable_type(type_)
    if is_text(nullable):
        return lambda value: type(value) is str
    if isinstance(nullable, GraphQLList) and is_text(nullable.of_type):
        return lambda value: type(value) is list and set(map(type, value)) <= _ONLY_TEXT
    return lambda _: False
