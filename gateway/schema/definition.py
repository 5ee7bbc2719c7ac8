"""Builds the schema for a set of providers."""

from collections.abc import Iterator, Mapping
from copy import copy
from functools import cache
from typing import Any

import strawberry
import strawberry.federation
from graphql import (
    GraphQLDeferDirective,
    GraphQLSchema,
    build_ast_schema,
    parse,
    print_schema,
    validate_schema,
)
from strawberry.schema.config import StrawberryConfig
from strawberry.types.base import (
    StrawberryContainer,
    StrawberryObjectDefinition,
    get_object_definition,
)
from strawberry.types.field import StrawberryField
from strawberry.types.lazy_type import LazyType
from strawberry.utils.str_converters import to_camel_case

from gateway.config import Config, ConfigError
from gateway.config.settings import source_model
from gateway.model.records import Needs
from gateway.plugin.adapter import Adapter
from gateway.providers import PROVIDERS
from gateway.providers.discovery import Plugin, PluginError, installed_plugins, plugin_named
from gateway.providers.plugin_validation import detail_records
from gateway.schema.context import Info
from gateway.schema.details import Details, details_union
from gateway.schema.federation import SUBGRAPH_TYPES, SubgraphQuery
from gateway.schema.fields import IsStaff
from gateway.schema.invoice import NEEDS_BY_RESOLVER, Invoice
from gateway.schema.query import Query
from gateway.schema.scalars import SCALARS, Provider, provider_enum
from gateway.schema.subscription import Subscription


class Schema(strawberry.Schema):
    """Replaces the placeholders `Provider` and `Details` with the types of the given providers."""

    def __init__(
        self, providers: Mapping[str, type[Adapter]], query: type = Query, **options: Any
    ) -> None:
        self._adapters = providers.values()
        self._provider_enum = provider_enum(providers)
        self._details_union = cache(lambda type_name: details_union(type_name, self._adapters))
        config = StrawberryConfig(scalar_map=SCALARS, info_class=Info)
        super().__init__(query, subscription=Subscription, config=config, **options)
        # Strawberry's own switch for @defer would bring @stream with it.
        arguments = self._schema.to_kwargs()
        arguments["directives"] = (*self._schema.directives, GraphQLDeferDirective)
        self.core = GraphQLSchema(**arguments)
        """The schema as graphql-core takes it."""

    def get_fields(self, type_definition: StrawberryObjectDefinition) -> list[StrawberryField]:
        fields = []
        for field in map(copy, type_definition.fields):  # The originals serve every schema.
            named_type = getattr(field.type, "of_type", field.type)
            if named_type is Provider:
                field.type = self._provider_enum
            elif named_type is Details:
                if (union := self._details_union(type_definition.name)) is None:
                    continue  # GraphQL has no empty union.
                field.type = union
            fields.append(field)
        return fields

    def sdl(self) -> str:
        """Prints the schema for clients' tools. Relay's refuses a `node` with two arguments."""
        printed = build_ast_schema(parse(print_schema(self.core)), assume_valid=True)
        assert printed.query_type
        del printed.query_type.fields["node"].args["maxAgeSeconds"]
        return print_schema(printed) + "\n"


class Subgraph(Schema, strawberry.federation.Schema):
    """This is the same schema for Apollo Federation. Strawberry adds `_service` and `@link`."""

    def __init__(self, providers: Mapping[str, type[Adapter]]) -> None:
        # This is the oldest version with subscriptions, so the most routers accept it.
        super().__init__(providers, SubgraphQuery, federation_version="2.4")

    def get_fields(self, type_definition: StrawberryObjectDefinition) -> list[StrawberryField]:
        fields = super().get_fields(type_definition)
        for field in fields:
            field.type = _subgraph_type(field.resolve_type(type_definition=type_definition))
        return fields


def _subgraph_type(type_: Any) -> Any:
    if isinstance(type_, StrawberryContainer):
        return type(type_)(_subgraph_type(type_.of_type))
    return SUBGRAPH_TYPES.get(type_.resolve_type() if isinstance(type_, LazyType) else type_, type_)


def build_schema(providers: Mapping[str, type[Adapter]], *, federation: bool = False) -> Schema:
    """Returns the same object for the same providers, so nothing may change it."""
    if not providers:
        raise ValueError("A schema needs at least one provider.")
    return _cached_schema(Subgraph if federation else Schema, tuple(providers.items()))


@cache
def _cached_schema(kind: type[Schema], providers: tuple[tuple[str, type[Adapter]], ...]) -> Schema:
    return kind(dict(providers))


@cache
def needs_by_invoice_field(is_staff: bool) -> dict[str, Needs]:
    """Returns what each field of Invoice needs. A field that will be refused is worth no call."""
    return {
        to_camel_case(field.python_name): NEEDS_BY_RESOLVER.get(field.python_name, Needs())
        for field in get_object_definition(Invoice, strict=True).fields
        if is_staff or IsStaff not in field.permission_classes
    }


def schema_of(config: Config) -> Schema:
    """Raises ConfigError for a plug-in whose types do not fit in."""
    providers, federation = dict(PROVIDERS), config.server.federation
    for provider in sorted({source.provider for source in config.sources.values()}):
        if plugin := plugin_named(provider):
            try:
                _check_types(plugin, providers, federation)
            except PluginError as error:
                raise ConfigError(error) from None
            providers[provider] = plugin.adapter()
    return build_schema(providers, federation=federation)


def unusable_plugins() -> Iterator[str]:
    """Yields a line for each, which `check` prints and each start logs."""
    for plugin in installed_plugins():
        try:
            plugin.adapter()
            source_model(plugin.name)
            _check_types(plugin, PROVIDERS, federation=False)
        except PluginError as error:
            yield str(error)


def _check_types(plugin: Plugin, others: dict[str, type[Adapter]], federation: bool) -> None:
    adapter, taken = plugin.adapter(), build_schema(others, federation=federation).core.type_map
    shared = {record for other in others.values() for record in detail_records(other).values()}
    for name, record in detail_records(adapter).items():
        if name in taken and record not in shared:
            raise plugin.error(f"the schema already has a type named {name}; rename the plug-in's")
    try:
        schema = build_schema({**others, plugin.name: adapter}, federation=federation)
        errors: list[Exception] = [*validate_schema(schema.core)]
    except Exception as error:  # Strawberry has no one error for a type that it cannot take.
        errors = [error]
    if errors:
        raise plugin.error(f"its types make no valid schema: {errors[0]}")
