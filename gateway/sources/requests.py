"""A request for many invoices, and its result, as both engines take and give them."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import NamedTuple

from gateway.infra.http.budget import CallBudget
from gateway.model.errors import BadUserInput, GatewayError, SourceError, SourceErrors
from gateway.model.filters import Filter
from gateway.model.pages import C, ConnectionPage
from gateway.model.records import Part
from gateway.sources.sealing import Sealer
from gateway.sources.source import Snapshot, Source

SourceFilters = tuple[tuple[Source, Filter], ...]
"""What is asked of each source, in the order of their names."""


def fingerprint(wanted: SourceFilters, more: Iterable[object] = ()) -> bytes:
    """The same in every process for the same question."""
    asked = [(source.name, _canonical(conditions)) for source, conditions in wanted]
    return hashlib.blake2b(repr((asked, *more)).encode(), digest_size=16).digest()


def can_match(source: Source, wanted: Filter) -> bool:
    adapter = source.adapter
    return (
        not wanted.matches_nothing
        and wanted.direction in (None, adapter.direction)
        and wanted.kind in (None, *adapter.kinds)
        and not ((wanted.due_from or wanted.due_to) and Part.DUE_DATE in adapter.unsupported)
    )


def _canonical(wanted: Filter) -> list[object]:
    values = (getattr(wanted, condition.name) for condition in fields(wanted))
    return [sorted(map(str, v)) if isinstance(v, frozenset) else v and str(v) for v in values]


class EmailGrant(NamedTuple):
    """The customers whom a caller may see only because they had the caller's address."""

    folded_email: str
    customers: frozenset[tuple[str, str]]
    """Each as its source and its native id."""


class ListRequest(NamedTuple):
    """What one caller asks, of sources that they may use."""

    filters: SourceFilters
    is_staff: bool
    now: float
    budget: CallBudget
    errors: SourceErrors
    needs_mirror_for: str | None = None
    """The filter's, also where the caller may use no source."""
    email_grant: EmailGrant | None = None

    @property
    def can_match(self) -> bool:
        return any(can_match(*one) for one in self.filters)

    @property
    def names(self) -> frozenset[str]:
        return frozenset(source.name for source, _ in self.filters)

    def only(self, names: frozenset[str]) -> "ListRequest":
        return self._replace(filters=tuple(one for one in self.filters if one[0].name in names))

    def without(self, names: frozenset[str]) -> "ListRequest":
        return self._replace(filters=tuple(one for one in self.filters if one[0].name not in names))


def invalid_cursor() -> BadUserInput:
    return BadUserInput(
        "That is not a cursor of this list. Send a cursor unchanged, with the same filter, "
        "order and access rights as the page that gave it."
    )


def open_cursor(sealer: Sealer, cursor: str | None, purpose: bytes, shape: type[C]) -> C | None:
    """None if no cursor is given. Raises for one that was not made for `purpose`."""
    if cursor is None:
        return None
    checkpoint: C | None = sealer.open(cursor, purpose, shape)
    if checkpoint is None:
        raise invalid_cursor()
    return checkpoint


@dataclass(slots=True, kw_only=True)
class InvoicePage(ConnectionPage[Snapshot, C]):
    as_of: datetime | None = None
    failures: dict[Snapshot, GatewayError] = field(default_factory=dict)
    """For a node that holds less than was selected: why its look-up failed."""


@dataclass(slots=True, kw_only=True)
class ChangesPage:
    changed: list[Snapshot]
    removed_ids: list[str]
    cursor: str
    has_more: bool
    source_errors: list[SourceError]
