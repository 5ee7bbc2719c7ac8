"""Finds and loads the providers that a source may name: built-in ones and installed plug-ins.

No plug-in is imported until it is asked for. It imports the gateway itself, so it may be only half
initialized while this module is.
"""

import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import EntryPoint, distributions
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from traceback import extract_tb
from types import ModuleType

from gateway import providers
from gateway.model.errors import quoted
from gateway.plugin.account import Account
from gateway.plugin.adapter import Adapter
from gateway.providers import PROVIDERS
from gateway.providers.files.adapter import Files
from gateway.providers.isolation import isolate
from gateway.providers.plugin_validation import validate_adapter

ENTRY_POINT_GROUP = "invoice_gateway.providers"

# It becomes a GraphQL enum value, and the start of environment variables.
_PLUGIN_NAME = re.compile(r"[a-z][a-z0-9_]*")
_RESERVED_NAME = "gateway"
_CODE_SUFFIXES = (".py", ".pyc", ".so", ".pyd")


class PluginError(ValueError):
    """Names a plug-in, its package, and what is wrong with it, in one line."""


@dataclass(frozen=True)
class Plugin:
    entry_point: EntryPoint
    package: str
    version: str
    is_name_taken: bool

    @property
    def name(self) -> str:
        return self.entry_point.name

    def adapter(self) -> type[Adapter]:
        """Imports and validates the adapter on first use. Raises PluginError."""
        if isinstance(loaded := self._adapter_or_problem, str):
            raise self.error(loaded)
        return loaded

    def error(self, problem: str) -> PluginError:
        subject = f"the plug-in {quoted(self.name)} of {self.package} {self.version}"
        return PluginError(f"{subject} cannot be used: {' '.join(problem.split())}")

    @cached_property
    def _adapter_or_problem(self) -> type[Adapter] | str:
        if self.name in PROVIDERS:
            return "a built-in provider has that name"
        if self.is_name_taken:
            return "another plug-in has that name; uninstall one of them"
        if self.name == _RESERVED_NAME:
            return "its environment variables would be the gateway's own; rename it"
        if not _PLUGIN_NAME.fullmatch(self.name):
            return "its name must be a small letter, then small letters, digits or underscores"
        try:
            loaded = self.entry_point.load()
        except (Exception, SystemExit) as error:
            return f"importing {self.entry_point.value} raised {type(error).__name__}: {error}"
        try:
            return isolate(validate_adapter(loaded, self.name))
        except ValueError as error:
            return str(error)


def installed_plugins() -> tuple[Plugin, ...]:
    """Returns every installed plug-in, usable or not."""
    return _plugins_on(tuple(sys.path))


def plugin_named(name: str) -> Plugin | None:
    """Finds a plug-in. A built-in provider's name gives None, whatever is installed."""
    if name in PROVIDERS:
        return None
    return next((p for p in installed_plugins() if p.name.lower() == name), None)


def provider_names() -> list[str]:
    return list(dict.fromkeys([*PROVIDERS, *(p.name.lower() for p in installed_plugins())]))


def remote_provider_names() -> list[str]:
    """Returns the providers that are reached over HTTP, with an API key."""
    return [name for name in provider_names() if name != Files.name]


def adapter_named(name: str) -> type[Adapter]:
    """Returns the adapter for one of `provider_names`. Raises PluginError."""
    return plugin.adapter() if (plugin := plugin_named(name)) else PROVIDERS[name]


@cache
def _plugins_on(path: tuple[str, ...]) -> tuple[Plugin, ...]:
    found = sorted(_entry_points(path), key=lambda item: (item[0].name, item[1]))
    counts = Counter(entry_point.name.lower() for entry_point, _, _ in found)
    return tuple(Plugin(*item, is_name_taken=counts[item[0].name.lower()] > 1) for item in found)


def _entry_points(path: tuple[str, ...]) -> Iterator[tuple[EntryPoint, str, str]]:
    """Works as the standard `entry_points` does, but survives a package's damaged metadata."""
    seen = set()
    for package in distributions(path=list(path)):
        with suppress(ValueError, TypeError, KeyError, OSError):
            entries = package.entry_points.select(group=ENTRY_POINT_GROUP)
            if entries and package.name not in seen:
                seen.add(package.name)  # As with imports, the first on the path wins.
                yield from ((entry, package.name, package.version) for entry in entries)


def create_adapter(cls: type[Adapter], account: Account) -> tuple[Adapter, dict[str, str]]:
    """Makes an adapter and its headers. A plug-in's bug is a PluginError, not a traceback."""
    if (plugin := plugin_named(cls.name)) is None:
        adapter = cls(account)
        return adapter, adapter.headers()
    method = "__init__"
    try:
        adapter = cls(account)
        method = "headers"
        headers = adapter.headers()
    except (Exception, SystemExit) as error:  # Its text may quote the key, so it is left out.
        frame = extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
        raise plugin.error(f"{cls.__name__}.{method} raised {cause}") from None
    if not (isinstance(headers, dict) and all(map(_is_header_text, [*headers, *headers.values()]))):
        raise plugin.error(f"{cls.__name__}.headers must give a dict of printable ASCII text")
    return adapter, headers


def _is_header_text(value: object) -> bool:
    return isinstance(value, str) and value.isascii() and value.isprintable()


def adapter_code(adapter: type[Adapter]) -> dict[str, bytes]:
    """Returns the files of each package that it or a base class is from, but for the gateway's."""
    modules = {base.__module__ for base in adapter.__mro__}
    code: dict[str, bytes] = {}
    for name in sorted(modules):
        is_standard = name.partition(".")[0] in sys.stdlib_module_names
        if not (is_standard or name.startswith("gateway.plugin.")):
            code |= _files_of(_top_package(name))
    return code


def plugin_version(adapter: type[Adapter]) -> str | None:
    """Returns a plug-in's version, since it may have data or modules outside its package."""
    plugin = plugin_named(adapter.name)
    return plugin.version if plugin else None


def _top_package(name: str) -> ModuleType:
    """Finds the largest package around a module that it shares with no other provider."""
    while (parent := sys.modules.get(name.rpartition(".")[0])) and parent is not providers:
        if getattr(parent, "__file__", None) is None:  # A namespace, which many may share.
            break
        name = parent.__name__
    return sys.modules[name]


def _files_of(module: ModuleType) -> Iterator[tuple[str, bytes]]:
    if hasattr(module, "__path__"):
        yield from _walk(files(module), module.__name__)
    elif (file := module.__file__) and (read := getattr(module.__loader__, "get_data", None)):
        yield module.__name__ + Path(file).suffix, read(file)


def _walk(folder: Traversable, path: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(_CODE_SUFFIXES) and entry.is_file():
            yield f"{path}/{entry.name}", entry.read_bytes()
        elif entry.is_dir() and entry.name.isidentifier() and entry.name != "__pycache__":
            yield from _walk(entry, f"{path}/{entry.name}")
