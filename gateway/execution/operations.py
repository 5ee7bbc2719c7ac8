"""Parses a document, checks its limits, validates it, and caches its operations."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from cachetools import LRUCache
from graphql import (
    DocumentNode,
    FragmentDefinitionNode,
    GraphQLError,
    GraphQLSchema,
    GraphQLSyntaxError,
    OperationDefinitionNode,
    OperationType,
    OverlappingFieldsCanBeMergedRule,
    ValidationContext,
    get_variable_values,
    parse,
    specified_rules,
    validate,
)
from graphql.execution import VariableValues

from gateway.config.settings import LimitsConfig, ServerConfig
from gateway.execution import fast
from gateway.execution.cost import Measurer, Size, too_deeply_nested
from gateway.execution.errors import PARSE_FAILED, VALIDATION_FAILED, OperationRejected
from gateway.infra.concurrency import callers_semaphore
from gateway.model.errors import BadUserInput, LimitExceeded, quoted
from gateway.schema.definition import Schema, needs_by_invoice_field
from gateway.schema.lookahead import Lookahead

T = TypeVar("T")

MAX_ERRORS = 10
MAX_VARIANTS = 8
CHARACTERS_PER_TOKEN = 20
CACHE_BYTES = 32_000_000
BYTES_PER_TOKEN = 1_000
"""This covers the syntax tree and its plans. The cache holds about 300 typical documents."""
MAX_LIST_LENGTH = 1_000
"""No argument has a use for a longer list in a variable, and each field reads it again."""
MANY_VALUES = 1_000
"""graphql-core takes about 3 ms to read so many values, so more are read on a thread."""
MERGE_BUDGET = 20_000
"""A comparison of two fields costs 2, so one field may stand about 140 times in one selection."""

# With two threads, one slow document holds up no other. More would crowd out the event loop.
_THREADS = ThreadPoolExecutor(2, "documents")


async def run_in_thread(work: Callable[..., T], *arguments: Any) -> T:
    """Runs work that a client can make long and that cannot pause, such as validation."""
    async with callers_semaphore(_THREADS):
        return await asyncio.get_running_loop().run_in_executor(_THREADS, work, *arguments)


class Variant(NamedTuple):
    """Holds the lookahead and the plan of an operation, for one setting of its directives."""

    lookahead: Lookahead
    plan: fast.Step | None


@dataclass(eq=False)
class Operation:
    """Holds one validated operation of a document, and the plans that were made for it."""

    _schema: Schema
    document: DocumentNode
    node: OperationDefinitionNode
    fragments: Mapping[str, FragmentDefinitionNode]
    size: Size
    _is_fast: bool

    def __post_init__(self) -> None:
        self.name = self.node.name.value if self.node.name else None
        self.is_subscription = self.node.operation is OperationType.SUBSCRIPTION
        self._directive_variables = sorted(self.size.directive_variables)
        self._is_planned = self._is_fast and not self.is_subscription and not self.size.introspects
        self._variants: dict[tuple[object, ...], Variant] = {}
        schema, definitions = self._schema.core, self.node.variable_definitions or ()
        self._variable_names = [one.variable.name.value for one in definitions]
        self._read_variables = (
            fast.variable_reader(schema, definitions)
            if self._is_fast
            else lambda given: get_variable_values(schema, definitions, given, MAX_ERRORS)
        )

    def has_many_values(self, given: dict[str, Any]) -> bool:
        """Tells whether the variables are slow to read, and refuses too long a list."""
        total = 0
        for name in self._variable_names:
            variable = given.get(name)
            for value in variable.values() if type(variable) is dict else (variable,):
                length = len(value) if type(value) is list else 1
                if length > MAX_LIST_LENGTH:
                    problem = f"has a list of more than {MAX_LIST_LENGTH:,} items"
                    raise BadUserInput(f"The variable {quoted(name)} {problem}.")
                total += length
        return total > MANY_VALUES

    def coerce_variables(self, given: dict[str, Any]) -> VariableValues:
        values = self._read_variables(given)
        if isinstance(values, list):
            raise OperationRejected(values, BadUserInput.code)
        return values

    def variant(self, variables: VariableValues, is_staff: bool, defers: bool) -> Variant:
        key: tuple[object, ...] = (is_staff, defers)
        for name in self._directive_variables:
            key += (variables.coerced.get(name, ...),)
        found = self._variants.get(key)
        if found is None:
            if len(self._variants) >= MAX_VARIANTS:
                self._variants.clear()
            # It outlives this request, so it gets none of the request's other variables.
            conditions = VariableValues(
                {n: v for n, v in variables.sources.items() if n in self._directive_variables},
                {n: v for n, v in variables.coerced.items() if n in self._directive_variables},
            )
            schema, fragments = self._schema, self.fragments
            parts = needs_by_invoice_field(is_staff)
            planner = fast.Planner(schema, schema.core, self.node, fragments, conditions)
            found = self._variants[key] = Variant(
                Lookahead(schema.core, fragments, conditions, parts, defers),
                planner.plan() if self._is_planned and not defers else None,
            )
        return found


class _Document(NamedTuple):
    operations: list[Operation]
    weight: int


class OperationCache:
    """Prepares documents, and caches those that pass every check."""

    def __init__(self, schema: Schema, limits: LimitsConfig, server: ServerConfig) -> None:
        self._schema = schema
        self._limits = limits
        self._server = server
        self._documents: LRUCache[str, _Document] = LRUCache(CACHE_BYTES, lambda d: d.weight)

    async def get(self, text: str, name: str | None) -> Operation:
        try:
            document = self._documents[text]
        except KeyError:
            document = await run_in_thread(self._prepare, text)
            if document.weight <= CACHE_BYTES:
                self._documents[text] = document
        operations = document.operations
        if not name:
            if len(operations) == 1:
                return operations[0]
            raise BadUserInput("The document has several operations: name one in `operationName`.")
        for operation in operations:
            if operation.name == name:
                return operation
        raise BadUserInput(f"The document has no operation named {quoted(name)}.")

    def _prepare(self, text: str) -> _Document:
        document = self._parse(text)
        definitions = document.definitions
        fragments = {d.name.value: d for d in definitions if isinstance(d, FragmentDefinitionNode)}
        nodes = [d for d in definitions if isinstance(d, OperationDefinitionNode)]
        measurer = Measurer(self._schema.core, fragments)
        sizes = [measurer.operation(node) for node in nodes]
        for name in fragments:
            measurer.fragment(name)
        self._check_limits(sizes)
        if errors := validation_errors(self._schema.core, document):
            raise OperationRejected(errors, VALIDATION_FAILED)
        operations = [
            Operation(self._schema, document, node, fragments, size, self._server.fast_path)
            for node, size in zip(nodes, sizes, strict=True)
        ]
        return _Document(operations, 2 * len(text) + BYTES_PER_TOKEN * document.token_count)

    def _parse(self, text: str) -> DocumentNode:
        limit = self._limits.max_tokens
        too_long = LimitExceeded("The document is too long", "max_tokens", limit)
        # The lexer is slow for each character, so enormous names count as many tokens.
        if len("".join(text.split())) > max(limit * CHARACTERS_PER_TOKEN, 100_000):
            raise too_long
        try:
            return parse(text, max_tokens=limit, max_lexical_tokens=2 * limit)
        except RecursionError:
            raise too_deeply_nested() from None
        except GraphQLSyntaxError as error:
            # graphql-core tells its limits from other syntax errors only by their text.
            if error.description.startswith("Document contains more than"):
                raise too_long from None
            if "nested too deeply" in error.description:
                raise too_deeply_nested() from None
            raise OperationRejected([error], PARSE_FAILED) from None

    def _check_limits(self, sizes: list[Size]) -> None:
        limits = self._limits
        for size in sizes:
            if size.depth > limits.max_depth:
                raise LimitExceeded(f"The depth is {size.depth}", "max_depth", limits.max_depth)
            if size.aliases > limits.max_aliases:
                what = f"With its fragments spread out, the operation has {size.aliases} aliases"
                raise LimitExceeded(what, "max_aliases", limits.max_aliases)
            if size.introspects and not self._server.introspection:
                raise OperationRejected(
                    [GraphQLError("Introspection is turned off.")], VALIDATION_FAILED
                )
        # Validation goes through a fragment once for each operation that uses it.
        if sum(size.fields for size in sizes) > limits.max_tokens:
            what = "With its fragments spread out, the document is too long"
            raise LimitExceeded(what, "max_tokens", limits.max_tokens)


class _BoundedMergingRule(OverlappingFieldsCanBeMergedRule):
    """This rule takes quadratic time, and graphql-core's own budget allows it five seconds."""

    def __init__(self, context: ValidationContext) -> None:
        super().__init__(context)
        self.rule_context.remaining_complexity_budget = MERGE_BUDGET


_RULES = [
    _BoundedMergingRule if rule is OverlappingFieldsCanBeMergedRule else rule
    for rule in specified_rules
]


def validation_errors(schema: GraphQLSchema, document: DocumentNode) -> list[GraphQLError]:
    errors = validate(schema, document, _RULES, MAX_ERRORS)
    if [error.message for error in errors] == ["Validation aborted."]:
        what = "The document repeats too many fields to check that they agree"
        raise LimitExceeded(what, "max_merge_steps", MERGE_BUDGET)
    return errors
