"""Defines the request for many invoices, and its results, that both engines share."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any, Generic, NamedTuple, TypeVar

from gateway.infra.http.budget import CallBudget
from gateway.model.errors import BadUserInput, GatewayError, SourceError, SourceErrors
from gateway.model.filters import Filter
from gateway.model.pages import C, ConnectionPage
from gateway.model.records import Customer, CustomerKey, Part
from gateway.sources.sealing import Sealer
from gateway.sources.source import Snapshot, Source

R = TypeVar("R")

SourceFilters = tuple[tuple[Source, Filter], ...]
"""Pairs each source with its filter, in the order of their names."""


def fingerprint(filters: SourceFilters, more: Iterable[object] = ()) -> bytes:
    """Returns a digest that is the same in every process for the same filters."""
    canonical = [(source.name, _canonical(conditions)) for source, conditions in filters]
    return hashlib.blake2b(repr((canonical, *more)).encode(), digest_size=16).digest()


def can_match(source: Source, filter_: Filter) -> bool:
    adapter = source.adapter
    return (
        not filter_.matches_nothing
        and filter_.direction in (None, adapter.direction)
        and filter_.kind in (None, *adapter.kinds)
        and not ((filter_.due_from or filter_.due_to) and Part.DUE_DATE in adapter.unsupported)
    )


def _canonical(filter_: Filter) -> list[object]:
    values = (getattr(filter_, condition.name) for condition in fields(filter_))
    return [sorted(map(str, v)) if isinstance(v, frozenset) else v and str(v) for v in values]


class EmailGrant(NamedTuple):
    """Names the customers whom a caller may see only because they had the caller's address."""

    folded_email: str
    customers: frozenset[tuple[str, str]]
    """Each is a source and a native id."""


class ListRequest(NamedTuple):
    """Describes what one caller asks of the sources that they may use."""

    filters: SourceFilters
    is_staff: bool
    now: float
    budget: CallBudget
    errors: SourceErrors
    needs_mirror_for: str | None = None
    """This comes from the filter, and is set even if the caller may use no source."""
    email_grant: EmailGrant | None = None
    own_customers: frozenset[CustomerKey] | None = None
    """These are all the customers that the caller is, whatever is filtered. Staff have None."""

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

    def of_customer(self, key: CustomerKey) -> "ListRequest":
        """Narrows a request whose filters name several customers to one of them."""
        name, native_id = key
        filters = tuple(
            (source, filter_.of_customer(native_id))
            for source, filter_ in self.filters
            if source.name == name
        )
        return self._replace(filters=filters, errors=self.errors.only(name))


def invalid_cursor() -> BadUserInput:
    return BadUserInput(
        "`after` or `before` is not a cursor of this list. Send a cursor unchanged, with the same "
        "filter, order and access rights as the page that gave it."
    )


def open_cursor(sealer: Sealer, cursor: str | None, purpose: bytes, shape: type[C]) -> C | None:
    """Decrypts a cursor, if one is given. Raises if it was not made for `purpose`."""
    if cursor is None:
        return None
    checkpoint: C | None = sealer.open(cursor, purpose, shape)
    if checkpoint is None:
        raise invalid_cursor()
    return checkpoint


@dataclass(slots=True, kw_only=True)
class InvoicePage(ConnectionPage[Snapshot, C]):
    failures: dict[Snapshot, GatewayError] = field(default_factory=dict)
    """This says why the look-up failed for each node that holds less than was selected."""


class RecordWithInvoice(NamedTuple, Generic[R]):
    """Holds a transaction, an order or a correction from the mirror."""

    record: R
    invoice: Snapshot | None
    """It is visible exactly if this is. A credit without an invoice goes by its customer."""


RecordPage = ConnectionPage[RecordWithInvoice[R], Any]


class LinkedCustomers(NamedTuple):
    customers: list[Customer]
    source_errors: list[SourceError]


@dataclass(slots=True, kw_only=True)
class ChangesPage:
    changed: list[Snapshot]
    removed_ids: list[str]
    cursor: str
    has_more: bool
    source_errors: list[SourceError]
