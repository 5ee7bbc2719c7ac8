"""The kinds of value that settings take. Each forgives what is plainly a slip, and no more."""

import os
from functools import cache
from pathlib import Path
from typing import Annotated, Any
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

from gateway.adapter.account import currency_code, header_text
from gateway.model.rate import Rate
from gateway.upstream.tls import read_certificates


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
        hide_input_in_errors=True,
        validate_default=True,  # So that a key's validator can say that it is missing.
    )


def _secret(value: Any) -> SecretStr:
    text = value.get_secret_value() if isinstance(value, SecretStr) else value
    if not isinstance(text, str):
        raise ValueError("put it in quotes")
    if not text.strip():
        raise ValueError("it is empty; give it a value")
    if any("\ud800" <= character <= "\udfff" for character in text):
        raise ValueError("it is not UTF-8; set it again")
    return SecretStr(text.strip())


def _token(secret: SecretStr) -> SecretStr:
    header_text(secret.get_secret_value())
    return secret


@cache  # Listing them walks the whole database of zones.
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def _zone(value: Any) -> ZoneInfo:
    if isinstance(value, ZoneInfo):
        return value
    name = _zone_names().get(str(value).strip().lower())
    if name is None:
        raise ValueError("write an IANA time zone, such as Europe/Warsaw")
    return ZoneInfo(name)


def _rate(text: str) -> str:
    Rate.parse(text)
    return text


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    found = folder / os.path.expanduser(path)
    if not os.path.exists(found):
        raise ValueError(f"there is no {found}")
    return found


def _holds_certificates(path: Path) -> Path:
    read_certificates(path)
    return path


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number")
    return value


def lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


_AS_TEXT = PlainSerializer(str, return_type=str, when_used="json")

Secret = Annotated[SecretStr, BeforeValidator(_secret)]
Token = Annotated[Secret, AfterValidator(_token)]
Text = Annotated[str, Field(min_length=1)]
Currency = Annotated[str, AfterValidator(currency_code)]
Zone = Annotated[ZoneInfo, PlainValidator(_zone), _AS_TEXT]
RateText = Annotated[str, AfterValidator(_rate)]
ExistingPath = Annotated[Path, AfterValidator(_beside_the_file)]
CaFile = Annotated[ExistingPath, AfterValidator(_holds_certificates)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_not_a_flag)]
Count = Annotated[int, Field(ge=1, lt=2**63), BeforeValidator(_not_a_flag)]
Megabytes = Annotated[float, Field(gt=0, le=10**9), BeforeValidator(_not_a_flag)]
Seconds = Annotated[float, Field(ge=0, le=10**9, allow_inf_nan=False), BeforeValidator(_not_a_flag)]
Share = Annotated[float, Field(gt=0, le=1), BeforeValidator(_not_a_flag)]
