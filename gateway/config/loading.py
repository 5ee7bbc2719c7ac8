"""Finds and loads the configuration, and explains everything that is wrong with it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.config import environment
from gateway.config.errors import (
    ConfigError,
    InvalidKeys,
    KeyPath,
    SettingError,
    closest_match,
    format_path,
    suggest_name,
)
from gateway.config.files import parse_toml, read_text
from gateway.config.settings import Config, SourceConfig, source_model
from gateway.config.types import lower
from gateway.providers import PROVIDERS
from gateway.providers.discovery import PluginError

DEFAULT_PATH = Path("gateway.toml")


def load_config(
    path: str | os.PathLike[str] | None = None, environ: Mapping[str, str] = os.environ
) -> Config:
    """Reads `path`, else $GATEWAY_CONFIG, else ./gateway.toml, else the environment alone."""
    given_path = path or environ.get(environment.CONFIG_VARIABLE)
    if not given_path and not os.path.lexists(DEFAULT_PATH):
        sources = environment.sources_from_variables(environ)
        if sources or environ.get(environment.FILES_VARIABLE):
            return _validate_config({"sources": sources}, environ, file=None)
        raise ConfigError(
            f"no {DEFAULT_PATH} here; write one, pass --config, or set a key such as "
            f"{next(iter(PROVIDERS)).upper()}_API_KEY, in the environment or with --env-file .env "
            "(or try --files FOLDER, or: invoice-gateway demo)"
        )
    file = Path(given_path or DEFAULT_PATH)
    errors: list[SettingError] = []
    try:
        data = environment.interpolate(parse_toml(read_text(file)), environ, errors)
    except ValueError as error:
        raise ConfigError(file, error) from None
    return _validate_config(data, environ, file, errors)


def _validate_config(
    data: dict[str, Any],
    environ: Mapping[str, str],
    file: Path | None,
    unexpanded: Sequence[SettingError] = (),
) -> Config:
    variables = environment.apply_variables(data, environ)
    errors = list(unexpanded)
    try:
        config = Config.model_validate(data, context={"folder": file.parent if file else Path()})
    except ValidationError as invalid:
        # A value whose variable is missing is not wrong a second time for being unexpanded.
        reported = {error.location for error in unexpanded}
        for error in _explain(invalid, data):
            if not any(error.location[: len(location)] == location for location in reported):
                errors.append(error)
    if errors:
        raise ConfigError.of_all(_to_config_error(error, file, variables) for error in errors)
    return config


def _to_config_error(
    error: SettingError, file: Path | None, variables: Mapping[KeyPath, str]
) -> ConfigError:
    location, problem = error
    if file and location not in variables:
        return ConfigError(file, format_path(location), problem)
    variable = variables.get(location) or "_".join(map(str, location[1:3])).upper()
    return ConfigError("environment", variable, problem)


def _explain(invalid: ValidationError, data: dict[str, Any]) -> Iterator[SettingError]:
    """Rewords pydantic's errors so that each says what to correct."""
    errors = invalid.errors()
    # A misspelt key is also a missing one, and the misspelling is the better thing to report.
    unknown = [error["loc"] for error in errors if error["type"] == "extra_forbidden"]
    intended = {(*p[:-1], closest_match(str(p[-1]), _keys_at(p[:-1], data))) for p in unknown}
    for error in errors:
        is_missing = error["type"] == "missing" or error["input"] is None  # TOML has no null.
        for explained in _setting_errors(error, data):
            if not (is_missing and explained.location in intended):
                yield explained


def _setting_errors(error: ErrorDetails, data: dict[str, Any]) -> Iterator[SettingError]:
    location = tuple(step for step in error["loc"] if step != "[key]")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InvalidKeys):
        yield from (SettingError((*location, key), problem) for key, problem in cause.problems)
    elif error["type"] == "extra_forbidden":
        hint = _unknown_key_hint(str(location[-1]), _keys_at(location[:-1], data))
        yield SettingError(location, f"unknown key; {hint}")
    else:
        yield SettingError(location, str(cause or _error_message(error, location)))


def _error_message(error: ErrorDetails, location: KeyPath) -> str:
    name = format_path(location)
    match error["type"], error["input"]:
        case "missing", _:
            return "it is required; add it"
        case "string_too_short", _:
            return "it is empty; give it a value"
        case "list_type", _ if _section_in(_annotation_at(location)):
            return f"write each as a table under [[{name}]], with double brackets"
        case "list_type", _:
            return f'it should be a list; write {location[-1]} = ["..."]'
        case "model_type" | "dict_type", list() if location == ("sources",):
            return "write [sources.NAME] for each source, with single brackets"
        case "model_type" | "dict_type", [dict(), *_]:
            return f"write [{name}], with single brackets"
        case "model_type" | "dict_type", _ if isinstance(location[-1], int):
            return f"write each as a table under [[{format_path(location[:-1])}]]"
        case "model_type" | "dict_type", _:
            is_source = location[0] == "sources" and len(location) <= 2
            return f"it should be a table, such as [{'sources.shop' if is_source else name}]"
    return error["msg"].replace("Input should", "it should")


def _unknown_key_hint(key: str, known: list[str]) -> str:
    headings = [name for name, section in _tables(Config) if key in section.model_fields]
    if headings and not (closest_match(key, known) and len(headings) > 1):
        return f"it belongs under {' or '.join(headings)}"
    return suggest_name(key, known)


def _tables(section: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, type[BaseModel]]]:
    """Yields each section below this one, with its heading in TOML."""
    for key, field in section.model_fields.items():
        if inner := _section_in(field.annotation):
            kind = get_origin(field.annotation)
            name = f"{prefix}{key}.NAME" if kind is dict else prefix + key
            yield f"[[{name}]]" if kind is list else f"[{name}]", inner
            yield from _tables(inner, f"{name}.")


def _keys_at(location: KeyPath, data: dict[str, Any]) -> list[str]:
    section = _section_in(_annotation_at(location))
    if section is SourceConfig:  # A plug-in has keys of its own.
        with suppress(PluginError):
            section = source_model(str(lower(data["sources"][location[1]].get("provider"))))
    return list(section.model_fields) if section else []


def _annotation_at(location: KeyPath) -> Any:
    annotation: Any = Config
    steps = iter(location)
    for step in steps:
        section = _section_in(annotation)
        if section is None or step not in section.model_fields:  # A plug-in's key, say.
            return None
        annotation = section.model_fields[str(step)].annotation
        if get_origin(annotation) in (dict, list):
            next(steps, None)  # The source's name, or the key's index.
    return annotation


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
