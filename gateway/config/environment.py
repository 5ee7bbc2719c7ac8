"""Reads environment variables: those that stand for keys, `${NAME}` references, and `.env`."""

import io
import os
import re
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dotenv.parser import Binding, parse_stream

from gateway.config.errors import ConfigError, KeyPath, SettingError
from gateway.config.files import read_text
from gateway.config.settings import source_model
from gateway.providers import PROVIDERS
from gateway.providers.discovery import PluginError, adapter_named, remote_provider_names
from gateway.providers.files.adapter import Files

CONFIG_VARIABLE = "GATEWAY_CONFIG"
API_KEY_VARIABLE = "GATEWAY_API_KEY"
SECRET_VARIABLE = "GATEWAY_SECRET"
MIRROR_VARIABLE = "GATEWAY_MIRROR_URL"
FILES_VARIABLE = "GATEWAY_FILES"
PORT_VARIABLE = "PORT"
FILE_SUFFIX = "_FILE"
_IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*"
_REFERENCE = re.compile(rf"\$\{{({_IDENTIFIER})\}}")
_OTHER_NOTATIONS = re.compile(
    rf"""\$(?:env:)?({_IDENTIFIER}) | \$\(({_IDENTIFIER})\) | %({_IDENTIFIER})%
    | \$?\{{+\s*\$?(?:env[.:])?({_IDENTIFIER})\s*(?::?[-?=][^}}]*)?\}}+ | \$\{{({_IDENTIFIER})""",
    re.VERBOSE,
)
_USUAL_NAME = re.compile(r"[A-Z][A-Z_]+[0-9]?|[A-Z][A-Z0-9]*(_[A-Z0-9]+)+")
_ENV_FILE_NAME = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII)
_SINGLE_QUOTED = re.compile(r"[^=]*=\s*'")


def read_variable(environ: Mapping[str, str], name: str) -> str | None:
    """Returns NAME, or else the text of the file that NAME_FILE names. Raises ConfigError.

    No error quotes the path, since it may be the secret itself, put in the wrong variable.
    """
    file_variable = name + FILE_SUFFIX
    if not (path := environ.get(file_variable)):
        return environ.get(name)
    try:
        if environ.get(name):
            raise ValueError(f"{name} is set as well; unset one of the two")
        if os.path.isdir(path):  # Docker mounts one in place of a file that the host lacks.
            raise ValueError("this is a folder; give the path of a file")
        if not os.path.isfile(path):
            raise ValueError("there is no such file; check the path")
        if not (text := read_text(Path(path)).strip()):
            raise ValueError("the file is empty; put the value in it")
    except ValueError as error:
        raise ConfigError("environment", file_variable, error) from None
    return text


def is_set(environ: Mapping[str, str], name: str) -> bool:
    """Tells whether the variable has a value, or a file that stands for one."""
    return bool(environ.get(name) or environ.get(name + FILE_SUFFIX))


def source_variables(provider: str) -> dict[str, str]:
    """Maps each key of this provider's sources to its variable. Raises PluginError."""
    declared = {setting.key for setting in adapter_named(provider).settings}
    built_in = {setting.key for adapter in PROVIDERS.values() for setting in adapter.settings}
    excluded = {"provider", "minor_unit_digits", *(built_in - declared)}
    keys = source_model(provider).model_fields
    return {key: f"{provider}_{key}".upper() for key in keys if key not in excluded}


def variables_by_provider() -> dict[str, dict[str, str]]:
    """Returns the `source_variables` of each provider, except for broken plug-ins."""
    variables = {}
    for provider in remote_provider_names():
        with suppress(PluginError):
            variables[provider] = source_variables(provider)
    return variables


def sources_from_variables(environ: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Makes a source, named after its provider, for each provider whose API key is set."""
    sources = {}
    for provider in remote_provider_names():
        key_variable = f"{provider}_api_key".upper()
        if not is_set(environ, key_variable) or key_variable == API_KEY_VARIABLE:
            continue
        try:
            variables = source_variables(provider)
        except PluginError as error:
            raise ConfigError("environment", key_variable, error) from None
        sources[provider] = {"provider": provider}
        for key, name in variables.items():
            # A plug-in may have both `token` and `token_file` as keys of its own.
            is_taken = name + FILE_SUFFIX in variables.values()
            if value := environ.get(name) if is_taken else read_variable(environ, name):
                sources[provider][key] = value
    return sources


def apply_variables(data: dict[str, Any], environ: Mapping[str, str]) -> dict[KeyPath, str]:
    """Fills `data` from the GATEWAY_* variables, and returns the variable behind each key set."""
    origins: dict[KeyPath, str] = {}
    auth, server = data.setdefault("auth", {}), data.setdefault("server", {})
    key, secret = read_variable(environ, API_KEY_VARIABLE), read_variable(environ, SECRET_VARIABLE)
    if key and isinstance(auth, dict) and not _has_credentials(auth):
        auth["keys"] = [{"name": "default", "key": key}]
        origins["auth", "keys", 0, "key"] = API_KEY_VARIABLE
    if secret and isinstance(server, dict) and "secret" not in server:
        server["secret"] = secret
        origins["server", "secret"] = SECRET_VARIABLE
    if url := read_variable(environ, MIRROR_VARIABLE):  # It wins over the file, as a flag would.
        mirror = data.setdefault("mirror", {})
        if isinstance(mirror, dict):
            mirror["url"] = url if "://" in url else os.path.abspath(os.path.expanduser(url))
            origins["mirror", "url"] = MIRROR_VARIABLE
    if (folder := environ.get(FILES_VARIABLE)) and isinstance(data.setdefault("sources", {}), dict):
        if Files.name in data["sources"]:
            problem = f"a source named {Files.name} is configured already; rename that one"
            raise ConfigError(f"--files or {FILES_VARIABLE}", problem)
        path = os.path.abspath(os.path.expanduser(folder))
        data["sources"][Files.name] = {"provider": Files.name, "path": path}
        origins["sources", Files.name, "provider"] = FILES_VARIABLE
    return origins


def _has_credentials(auth: dict[str, Any]) -> bool:
    return any(value != [] for key, value in auth.items() if key != "anonymous")


def interpolate(
    value: Any, environ: Mapping[str, str], errors: list[SettingError], path: KeyPath = ()
) -> Any:
    """Replaces each `${NAME}` in a file's strings. A string with an error stays as it is."""
    if isinstance(value, dict):
        return {k: interpolate(item, environ, errors, (*path, k)) for k, item in value.items()}
    if isinstance(value, list):
        return [interpolate(item, environ, errors, (*path, i)) for i, item in enumerate(value)]
    if not isinstance(value, str):
        return value
    problems = [
        f"the environment variable {name} is not set; set it, or name a file with --env-file"
        for name in _unset_names(value, environ)
    ]
    if name := _misspelt_reference(value, environ):
        problems.append(f"write ${{{name}}}, exactly so, to read the environment variable")
    errors.extend(SettingError(path, problem) for problem in problems)
    return value if problems else _substitute(value, environ)


def _unset_names(text: str, environ: Mapping[str, str]) -> list[str]:
    names = dict.fromkeys(_REFERENCE.findall(text))
    return [name for name in names if name not in environ and not is_set(environ, name)]


def _substitute(text: str, environ: Mapping[str, str]) -> str:
    return _REFERENCE.sub(lambda match: read_variable(environ, match[1]) or "", text)


def _misspelt_reference(text: str, environ: Mapping[str, str]) -> str | None:
    """Finds a variable in another notation. A secret may hold a `$`, so one clue is too few."""
    rest = _REFERENCE.sub("/", text).strip()
    for match in _OTHER_NOTATIONS.finditer(rest):
        name = next(filter(None, match.groups()))
        is_known = name in environ or is_set(environ, name)
        clues = (match[0] == rest, is_known, bool(_USUAL_NAME.fullmatch(name)))
        is_braced = match[0].startswith("${") and match[0].endswith("}")
        if is_braced or sum(clues) >= 2:
            return str(name)
    return None


def read_env_file(path: Path, environ: Mapping[str, str]) -> dict[str, str]:
    """Returns the variables that a `.env` file adds to `environ`, whose own values win."""
    try:
        text = read_text(path)
    except ValueError as error:
        raise ConfigError(path, error) from None
    added: dict[str, str] = {}
    errors = []
    # python-dotenv's own loaders skip a line that they cannot read, and carry on.
    for binding in parse_stream(io.StringIO(text)):
        try:
            added |= _parse_binding(binding, environ, added)
        except ValueError as error:
            errors.append(ConfigError(path, f"line {_line_number(binding)}", error))
    if errors:
        raise ConfigError.of_all(errors)
    return added


def _parse_binding(
    binding: Binding, environ: Mapping[str, str], added: dict[str, str]
) -> dict[str, str]:
    name, value = binding.key, binding.value
    if binding.error or (name and not _ENV_FILE_NAME.fullmatch(name)) or "\0" in (value or ""):
        raise ValueError("write it as NAME=value, and close any quotes")
    if name is None or name in environ:
        return {}
    if value is None:  # The line is not quoted: it may be a key that was pasted without a name.
        raise ValueError("it has no value; write it as NAME=value")
    if _SINGLE_QUOTED.match(binding.original.string):
        return {name: value}
    known = ChainMap(added, dict(environ))
    if unset := _unset_names(value, known):
        raise ValueError(f"{unset[0]} is not set; set it above, or put the value in single quotes")
    return {name: _substitute(value, known)}


def _line_number(binding: Binding) -> int:
    """Skips the blank lines with which python-dotenv begins a binding."""
    text = binding.original.string
    return binding.original.line + text.count("\n", 0, len(text) - len(text.lstrip()))
