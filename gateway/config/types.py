"""Defines the types of settings. Each forgives what is plainly a slip, and no more."""

import os
import re
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Annotated, Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SecretStr,
    ValidationInfo,
)

from gateway.infra.http.transport import read_certificates
from gateway.model.setting_values import Rate
from gateway.plugin.account import Setting, check_header_text

SQLITE_PREFIX = "sqlite:///"
_POSTGRES_SCHEMES = ("postgresql", "postgres", "postgresql+psycopg")
_URL_HINT = 'write "sqlite:///invoices.db" or "postgresql://user:password@host/database"'
_NOT_A_PATH = re.compile(r"^(:memory:|sqlite:|postgres(ql)?:)|password *=|=[^/\\]*$|:[^\\]*@", re.I)
"""Text like `host=... dbname=...` or `user:password@host` is no path, and must not be quoted."""


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
        hide_input_in_errors=True,
        validate_default=True,  # So that a key's validator can say that it is missing.
    )


def _parse_secret(value: Any) -> SecretStr:
    text = value.get_secret_value() if isinstance(value, SecretStr) else value
    if not isinstance(text, str):
        raise ValueError("put it in quotes")
    if not text.strip():
        raise ValueError("it is empty; give it a value")
    if any("\ud800" <= character <= "\udfff" for character in text):
        raise ValueError("it is not UTF-8; set it again")
    return SecretStr(text.strip())


def _parse_secrets(value: Any) -> SecretStr | list[SecretStr]:
    if not isinstance(value, list | tuple):
        return _parse_secret(value)
    if not value:
        raise ValueError("the list is empty; give it a secret")
    return [_parse_secret(item) for item in value]


def secret_texts(secrets: SecretStr | list[SecretStr] | None) -> list[str]:
    """Returns the values of a key that takes one secret or several, in their order."""
    if secrets is None:
        return []
    return [one.get_secret_value() for one in (secrets if isinstance(secrets, list) else [secrets])]


def checked_by(check: Callable[[Any], object]) -> AfterValidator:
    """Makes a validator that keeps the value as it is, unless `check` raises ValueError."""

    def validate(value: object) -> object:
        check(value)
        return value

    return AfterValidator(validate)


@cache  # Listing them walks the whole database of zones.
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def _parse_time_zone(value: Any) -> ZoneInfo:
    if isinstance(value, ZoneInfo):
        return value
    name = _zone_names().get(str(value).strip().lower())
    if name is None:
        raise ValueError("write an IANA time zone, such as Europe/Warsaw")
    return ZoneInfo(name)


def _config_folder(info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", ""))


def _resolve_path(path: Path, info: ValidationInfo) -> Path:
    resolved = _config_folder(info) / os.path.expanduser(path)
    if not os.path.exists(resolved):
        raise ValueError(f"there is no {resolved}")
    return resolved


def _absolute_path(path: str, info: ValidationInfo) -> str:
    if "\0" in path:
        raise ValueError("a path cannot hold a NUL character")
    return os.path.abspath(_config_folder(info) / os.path.expanduser(path))


def _subfolder(text: str) -> str:
    path = PurePosixPath(text.replace("\\", "/"))
    if path.is_absolute() or not path.parts or ".." in path.parts or ":" in path.parts[0]:
        raise ValueError('name a folder within `path`, relative to it, such as "paid"')
    return str(path)


def _reject_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number")
    return value


def lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def require_extra(module: str, extra: str) -> None:
    try:
        is_installed = find_spec(module) is not None
    except ModuleNotFoundError:
        is_installed = False
    if not is_installed:
        raise ValueError(f"it needs the {extra} extra; install invoice-gateway[{extra}]")


def require_files_extra() -> None:
    for module in ("lxml", "pypdf"):
        require_extra(module, "files")


def _database_url(secret: SecretStr, info: ValidationInfo) -> SecretStr:
    return SecretStr(normalize_database_url(secret.get_secret_value(), _config_folder(info)))


def normalize_database_url(text: str, folder: Path) -> str:
    """Validates the mirror's URL. A path becomes absolute and follows `sqlite:///` unescaped."""
    scheme, is_url, rest = text.partition("://")
    if not text.isprintable():
        raise ValueError(_URL_HINT)
    if is_url and scheme.lower() in _POSTGRES_SCHEMES:
        return _postgres_url(rest)
    if is_url and (scheme.lower() != "sqlite" or not rest.startswith("/")):
        raise ValueError(_URL_HINT)
    path = rest[1:] if is_url else text
    if not path.strip() or _NOT_A_PATH.search(path):
        raise ValueError(_URL_HINT)
    return SQLITE_PREFIX + os.path.abspath(folder / os.path.expanduser(path))


def _postgres_url(rest: str) -> str:
    """Moves a list of hosts into the query, which is where SQLAlchemy looks for one."""
    authority = re.split("[/?#]", rest)[0]
    user, at, host_list = authority.rpartition("@")
    path, _, query = rest.removeprefix(authority).partition("?")
    try:
        hosts = [urlsplit(f"//{host}") for host in host_list.split(",")]
        is_valid = "@" not in user and all(host.port != 0 for host in hosts)
        if len(hosts) > 1:
            is_valid &= "@" not in path and all(host.hostname for host in hosts)
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError(f"{_URL_HINT}, with any %, @, /, ? or # in the password percent-encoded")
    require_extra("psycopg", "postgres")
    if len(hosts) == 1:
        return f"postgresql://{rest}"
    names = ",".join(host.hostname or "" for host in hosts)
    ports = ",".join(str(host.port or "") for host in hosts)
    return f"postgresql://{user}{at}{path or '/'}?host={names}&port={ports}{query and '&'}{query}"


_AS_TEXT = PlainSerializer(str, return_type=str, when_used="json")
_NO_BOOL = BeforeValidator(_reject_bool)

Secret = Annotated[SecretStr, BeforeValidator(_parse_secret)]
Secrets = Annotated[list[SecretStr] | SecretStr, BeforeValidator(_parse_secrets)]
"""A list lets an old secret work beside its successor. A single secret does not become a list."""
HeaderSecret = Annotated[Secret, checked_by(lambda key: check_header_text(key.get_secret_value()))]
NonEmptyStr = Annotated[str, Field(min_length=1)]
Currency = Annotated[str, AfterValidator(Setting.currency_code)]
TimeZone = Annotated[ZoneInfo, PlainValidator(_parse_time_zone), _AS_TEXT]
RateLimit = Annotated[str, checked_by(Rate.parse)]
ExistingPath = Annotated[Path, AfterValidator(_resolve_path)]
AbsolutePath = Annotated[
    NonEmptyStr,
    BeforeValidator(lambda path: str(path) if isinstance(path, Path) else path),
    AfterValidator(_absolute_path),
]
Subfolder = Annotated[str, AfterValidator(_subfolder)]
CaFile = Annotated[ExistingPath, checked_by(read_certificates)]
NonNegativeInt = Annotated[int, Field(ge=0), _NO_BOOL]
PositiveInt = Annotated[int, Field(ge=1, lt=2**63), _NO_BOOL]
Megabytes = Annotated[float, Field(gt=0, le=10**9), _NO_BOOL]
Seconds = Annotated[float, Field(ge=0, le=10**9, allow_inf_nan=False), _NO_BOOL]
Fraction = Annotated[float, Field(gt=0, le=1), _NO_BOOL]
DatabaseUrl = Annotated[Secret, AfterValidator(_database_url)]
