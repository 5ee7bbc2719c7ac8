"""What the adapters share for webhooks, which are hints and never data."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from gateway.model.ids import is_native_id


class Authentic(NamedTuple):
    """A webhook that came from the provider."""

    delivery_id: str | None = None
    """The same for each redelivery, where the provider signs one."""


def dig(value: Any, *keys: str) -> Any:
    """The value at a path of keys, or None."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def usable_ids(values: Iterable[object]) -> tuple[str, ...]:
    texts = (str(value) for value in values if type(value) in (str, int))
    return tuple(dict.fromkeys(filter(is_native_id, texts)))
