"""Builds the schema with the plug-ins that a configuration uses, and with no others."""

from collections.abc import Iterator

from graphql import validate_schema

from gateway.config import Config, ConfigError
from gateway.config.settings import source_model
from gateway.plugin.adapter import Adapter
from gateway.providers import PROVIDERS
from gateway.providers.discovery import Plugin, PluginError, installed_plugins, plugin_named
from gateway.providers.validation import detail_records
from gateway.schema.definition import Schema, build_schema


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
    """A line for each, for `check` to print and for the log at each start."""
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
