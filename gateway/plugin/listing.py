"""Defines how an adapter lists records: pages, feeds, event logs and related records."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from gateway.infra.http.response import Get
from gateway.model.errors import ProviderError
from gateway.model.money import Money
from gateway.model.movements import Movement
from gateway.model.records import Correction, Invoice, Link
from gateway.plugin.fields import Fields


class Listing(NamedTuple):
    """Describes one query to a list endpoint. It may be wider than the filter, never narrower."""

    params: tuple[tuple[str, str], ...] = ()
    customer: str | None = None
    """This is set if the provider is asked for this customer's invoices only."""
    path: str = ""
    """This is set for a list of related records rather than invoices: see `Relation`."""


class Row(NamedTuple):
    native_id: str | None
    invoice: Invoice | None
    """This is None where the row is too thin to use, so the invoice must be looked up."""
    error: ProviderError | None = None
    """This says why the row cannot be read at all."""
    customer_id: str | None = None
    """This is the customer of an unreadable row, if that much can be told."""
    record: Mapping[str, Any] | None = None
    """This is the row's JSON, for the mirror to store."""

    @property
    def owner(self) -> str | None:
        return self.invoice.customer_id if self.invoice else self.customer_id


class Span(NamedTuple):
    """Selects at most `limit` rows, after the first `offset` of a list."""

    offset: int
    limit: int


class Page(NamedTuple):
    rows: list[Row]
    is_last: bool
    """A short page is not the last while the provider says that more follow."""
    total: int | None = None
    """The whole list has this many rows, if the provider says."""
    pages: int | None = None
    """The list has this many pages of this size, if the provider says."""


class Batch(NamedTuple):
    """Holds one step through a feed of changes."""

    rows: list[Row]
    bookmark: str
    """The next step starts here. After the last step, later changes will start here."""
    is_last: bool
    total: int | None = None
    """The feed has this many rows from this step's start to its end, if the provider says."""
    gap: ProviderError | None = None
    """This is set if the step had to skip invoices that the provider gives no way to reach."""


class Changes(NamedTuple):
    """Names what an event log says has changed. Like a webhook, it only says what to read."""

    bookmark: str
    """The next read of the log starts here."""
    invoices: frozenset[str] = frozenset()
    deleted: frozenset[str] = frozenset()
    """These are the ones among `invoices` that the log calls deleted."""
    customers: frozenset[str] = frozenset()
    """These customers' own records have changed, which matters where invoices embed them."""
    related: frozenset[tuple[str, str]] = frozenset()
    """These are the kinds and keys of the `Relation`s whose records have changed."""
    past_statuses: Mapping[str, frozenset[str]] = MappingProxyType({})
    """Each invoice has left these native statuses for good. A look-up that still gives one of them
    is stale, and is repeated.
    """
    max_amounts_due: Mapping[str, Money] = MappingProxyType({})
    """Each invoice's latest event says this much is due. A look-up that gives more is repeated."""


class Relation(NamedTuple):
    """Tells the mirror how to fetch and store the records behind one kind of link.

    A link's keys are its `args`. The link may be an attribute of an invoice, or of a line.
    """

    fetch: Callable[[Get, str], Awaitable[list[Fields]]]
    """This fetches the records of one key."""
    value: Callable[[Invoice, Link, list[Fields]], Any]
    """This computes what following the link would give, from the records of its keys."""
    listings: tuple[Listing, ...] = ()
    """Together these list every such record. Without any, each key is fetched by itself."""
    keys_of: Callable[[Fields], list[str] | None] = lambda _: None
    """This gives the keys that a listed record belongs to, or None if the record does not tell."""
    is_shared: bool = False
    """Set this if the record, like a customer, stays as it is when one of its invoices changes."""
    is_constant: bool = False
    """Set this if the record never changes at all, so that no full sync reads it again."""
    also_for: str | None = None
    """This names an earlier kind, whose keys are all fetched even if no invoice links to them."""
    unattached_movements: Callable[[str, Fields], Iterable[Movement]] | None = None
    """This gives, for reports, the movements in a key's record that belong to no invoice.

    While a key cannot be read, its record is empty. Give a movement without an amount for that.
    If this raises, the figures are UNDECIDED, for staff and for the customer whose id is the key.
    """
    is_sparse: bool = False
    """Set this if few invoices have such a record, and the mirror can do without them.

    They are read from `listings`, and by key only after an event or a webhook. If a listing is
    refused, the sync goes on, and the links stay unresolved.
    """
    unattached_corrections: Callable[[str, Fields], Iterable[Correction]] | None = None
    """This describes those credits for `Query.corrections`, which otherwise has only their amounts
    and dates. Give a correction without an id for a record that cannot be read.
    """
