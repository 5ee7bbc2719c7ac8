"""What a provider's log of events says has changed. Like a webhook, it only names what to read."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from gateway.model.money import Money


class Changes(NamedTuple):
    bookmark: str
    """Where the next reading of the log starts."""
    invoices: frozenset[str] = frozenset()
    deleted: frozenset[str] = frozenset()
    """Those of `invoices` that the log calls deleted."""
    customers: frozenset[str] = frozenset()
    """Those whose own record has changed, where invoices embed it."""
    related: frozenset[tuple[str, str]] = frozenset()
    """The kinds and keys of `Relation`s whose records have changed."""
    past_statuses: Mapping[str, frozenset[str]] = MappingProxyType({})
    """For an invoice, the native statuses that it has left for good. A look-up that still gives
    one of them is stale, and is repeated.
    """
    max_amounts_due: Mapping[str, Money] = MappingProxyType({})
    """For an invoice, what its latest event says is due. A look-up that gives more is repeated."""
