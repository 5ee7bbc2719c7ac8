"""Turns an operation into closures. An object's are made when a value first reaches it.

The closures run for every value, so they make few calls.
"""

from asyncio import Future
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from operator import attrgetter
from types import CoroutineType, NoneType
from typing import Any, NamedTuple

from graphql import (
    FieldNode,
    FragmentDefinitionNode,
    GraphQLBoolean,
    GraphQLEnumType,
    GraphQLField,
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
    collect_fields,
    collect_subfields,
)
from strawberry import Schema
from strawberry.types.base import get_object_definition
from strawberry.types.field import StrawberryField

from gateway.execution.fast.json_cache import Gap, HasJsonStore, with_json_cache
from gateway.execution.fast.run import Info, ResponsePath, Run, Step
from gateway.execution.fast.variables import argument_reader, is_text


class StepsByClass(dict[type, Step]):
    """Completes the values of one GraphQL type. A class is planned when its first value comes."""

    def __init__(self, plan_for: Callable[[Any], Step], is_nullable: bool) -> None:
        self._plan_for = plan_for
        if is_nullable:
            self[NoneType] = lambda _value, _path, _run: None

    def complete(self, value: Any, path: ResponsePath, run: Run) -> Any:
        return self[type(value)](value, path, run)

    def __missing__(self, class_: type) -> Step:
        if class_ is NoneType or issubclass(class_, Exception):
            raise TypeError("This value is an error, which only graphql-core can report.")
        if issubclass(class_, Future | CoroutineType):
            self[class_] = lambda value, path, run: run.run_when_done(self.complete, value, path)
            return self[class_]
        return lambda value, path, run: run.run_or_postpone(self._plan_and_complete, value, path)

    def _plan_and_complete(self, value: Any, path: ResponsePath, run: Run) -> Any:
        if type(value) not in self:
            self[type(value)] = self._plan_for(value)
        return self.complete(value, path, run)


class FieldPlan(NamedTuple):
    key: str
    read: Callable[[Any], Any] | None
    """Gets the value, if that takes nothing but the source."""
    step: Step | None
    """Otherwise, this resolves and completes the field from the source and the source's path."""
    json_type: type | None = None
    """Values of this Python type go into the response unchanged."""
    steps_by_class: StepsByClass | None = None


def object_step(fields: Sequence[FieldPlan]) -> Step:
    plain_tuples: list[Any] = list(map(tuple, fields))  # They unpack several times as fast.

    def complete(source: Any, path: ResponsePath, run: Run) -> dict[str, Any]:
        result = {}
        for key, read, step, json_type, steps_by_class in plain_tuples:
            if read is None:
                result[key] = step(source, path, run)
            elif type(value := read(source)) is json_type:
                result[key] = value
            else:
                result[key] = steps_by_class[type(value)](value, (*path, key), run)
        return result

    return complete


def resolver_step(
    key: str, resolve: Step, json_type: type | None, steps_by_class: StepsByClass
) -> Step:
    def step(source: Any, path: ResponsePath, run: Run) -> Any:
        reads = run.request_reads
        value = resolve(source, path, run)
        # A coroutine has not begun, so it is unknown whether it will read the context.
        if run.is_recording and (run.request_reads != reads or type(value) is CoroutineType):
            run.is_recording = False
            try:
                return Gap(steps_by_class.complete(value, (*path, key), run), step, source, path)
            finally:
                run.is_recording = True
        if type(value) is json_type:
            return value
        return steps_by_class[type(value)](value, (*path, key), run)

    return step


def list_step(steps_by_class: StepsByClass) -> Step:
    def extend(
        results: list[Any], items: Iterator[tuple[int, Any]], path: ResponsePath, run: Run
    ) -> list[Any]:
        is_time_over = run.time_slice.is_over
        for index, value in items:
            try:
                results.append(steps_by_class[type(value)](value, (*path, index), run))
            except Exception:  # The futures after a failed item must still be awaited.
                run.has_failed = True
            if is_time_over():
                run.postpone(partial(extend, results), items, path)
                break
        return results

    return lambda values, path, run: extend([], enumerate(values), path, run)


class Planner:
    """A plan holds for all variables that agree with `variables` on `@skip` and `@include`."""

    def __init__(
        self,
        strawberry_schema: Schema,
        schema: GraphQLSchema,
        operation: OperationDefinitionNode,
        fragments: Mapping[str, FragmentDefinitionNode],
        variables: VariableValues,
    ) -> None:
        self._strawberry_schema = strawberry_schema
        self._schema = schema
        self._operation = operation
        details = {name: FragmentDetails(node) for name, node in fragments.items()}
        self._collect_fields = partial(collect_fields, schema, details, variables)
        self._collect_subfields = partial(collect_subfields, schema, details, variables, operation)

    def plan(self) -> Step:
        """Returns the step for the whole operation, which may pause before each root field."""
        root = self._schema.query_type
        assert root is not None

        @cache
        def root_fields() -> list[tuple[str, Step]]:
            selected = self._collect_fields(root, self._operation).grouped_field_set
            plans = (self._field(root, *item, is_root=True) for item in selected.items())
            return [(plan.key, plan.step) for plan in plans if plan.step]

        return lambda source, path, run: {
            key: run.run_or_postpone(step, source, path) for key, step in root_fields()
        }

    def _field(
        self, parent: GraphQLObjectType, key: str, details: FieldDetailsList, is_root: bool = False
    ) -> FieldPlan:
        name = details[0].node.name.value
        if name == "__typename":
            return FieldPlan(key, None, lambda _source, _path, _run: parent.name)
        field = parent.fields[name]
        definition: StrawberryField = field.extensions["strawberry-definition"]
        type_, steps = get_nullable_type(field.type), self._steps_by_class(field.type, details)
        json_type = str if is_text(type_) else bool if type_ is GraphQLBoolean else None
        function = _plain_function(definition)
        if definition.is_basic_field:
            function = attrgetter(definition.python_name)
        takes_info = definition.base_resolver and definition.base_resolver.info_parameter
        if function and not (is_root or takes_info or field.args or definition.is_async):
            return FieldPlan(key, function, None, json_type, steps)
        resolve = self._resolver(field, function, bool(takes_info), [d.node for d in details])
        return FieldPlan(key, None, resolver_step(key, resolve, json_type, steps))

    def _resolver(
        self,
        field: GraphQLField,
        function: Callable[..., Any] | None,
        takes_info: bool,
        nodes: list[FieldNode],
    ) -> Step:
        if function is None:
            # Strawberry's wrapper checks permissions, runs extensions and converts the arguments.
            function, takes_info, schema = field.resolve, True, None
            assert function is not None
        else:
            schema = self._strawberry_schema
        if takes_info and not field.args:
            return lambda source, path, run: function(source, Info(run, nodes, path))
        arguments = argument_reader(field, nodes[0], schema)
        if takes_info:
            return lambda source, path, run: function(
                source, Info(run, nodes, path), **arguments(run)
            )
        return lambda source, _path, run: function(source, **arguments(run))

    def _steps_by_class(self, type_: Any, details: FieldDetailsList) -> StepsByClass:
        inner = get_nullable_type(type_)
        return StepsByClass(partial(self._step, inner, details), is_nullable=inner is type_)

    def _step(self, type_: Any, details: FieldDetailsList, example: Any) -> Step:
        """Plans the completion of all values that have the example's class."""
        if isinstance(type_, GraphQLList):
            return list_step(self._steps_by_class(type_.of_type, details))
        if isinstance(type_, GraphQLScalarType | GraphQLEnumType):
            serialize = type_.coerce_output_value
            serialize = cache(serialize) if isinstance(type_, GraphQLEnumType) else serialize
            return lambda value, _path, _run: serialize(value)
        if not isinstance(type_, GraphQLObjectType):
            name = get_object_definition(example, strict=True).name
            (type_,) = (t for t in self._schema.get_possible_types(type_) if t.name == name)
        selected = self._collect_subfields(type_, details).grouped_field_set
        step = object_step([self._field(type_, *item) for item in selected.items()])
        return with_json_cache(step) if isinstance(example, HasJsonStore) else step


def _plain_function(definition: StrawberryField) -> Callable[..., Any] | None:
    """Returns the resolver's own function, if it can be called as `(source, [info], **arguments)`.

    Through Strawberry's wrappers, a page whose JSON is not cached takes over twice the CPU.
    """
    resolver = definition.base_resolver
    if resolver is None or definition.extensions:
        return None
    source = resolver.self_parameter or resolver.root_parameter or resolver.parent_parameter
    leading = [parameter.name for parameter in (source, resolver.info_parameter) if parameter]
    if not source or list(resolver.signature.parameters)[: len(leading)] != leading:
        return None
    return resolver.wrapped_func if callable(resolver.wrapped_func) else None
