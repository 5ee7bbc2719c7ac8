"""One configured account at a provider."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo


@dataclass(frozen=True)
class Account:
    source: str
    base_url: str
    api_key: str = field(repr=False)
    timezone: tzinfo = UTC
    minor_unit_digits: Mapping[str, int] = field(default_factory=dict)
    options: Mapping[str, str] = field(default_factory=dict)
    """The settings that only this provider has: see `Adapter.options`."""
