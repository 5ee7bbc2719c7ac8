"""Describes one configured account at a provider, and the settings that an adapter adds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import NamedTuple

from gateway.model.money import is_currency_code


def check_header_text(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        raise ValueError("it has a line break or a character outside ASCII; copy it again")
    return text


class Setting(NamedTuple):
    """Declares a key of `[sources.NAME]` that only some providers take. Its value is text."""

    key: str
    is_required: bool = False
    parse: Callable[[str], str] = check_header_text
    """This validates the value, and raises ValueError with what to write instead."""
    is_secret: bool = False
    """A secret is masked wherever the configuration is shown."""

    @staticmethod
    def currency_code(text: str) -> str:
        """Serves as `parse` for a currency setting, where the provider's responses name none."""
        if not is_currency_code(text):
            raise ValueError("write a three-letter ISO 4217 code, such as USD")
        return text.upper()


@dataclass(frozen=True)
class Account:
    source: str
    base_url: str
    api_key: str = field(repr=False)
    timezone: tzinfo = UTC
    minor_unit_digits: Mapping[str, int] = field(default_factory=dict)
    settings: Mapping[str, str] = field(default_factory=dict, repr=False)
    """These are the configured values of the adapter's own `Setting`s."""
    default_due_days: int | None = None
    """The gateway applies this to the adapter's invoices, so an adapter need not."""
