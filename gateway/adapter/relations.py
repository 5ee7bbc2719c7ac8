"""How the mirror comes by the records behind one kind of link, where it is to keep them."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple

from gateway.adapter.fields import Fields
from gateway.adapter.listing import Listing
from gateway.model.http import Get
from gateway.model.movements import Movement
from gateway.model.records import Invoice, Link


class Relation(NamedTuple):
    """A link's keys are its `args`. It may be an attribute of an invoice, or of a line."""

    fetch: Callable[[Get, str], Awaitable[list[Fields]]]
    """The records of one key."""
    value: Callable[[Invoice, Link, list[Fields]], Any]
    """What following the link would give, from the records of its keys."""
    listings: tuple[Listing, ...] = ()
    """Lists that together have every such record. Without any, each key is fetched by itself."""
    keys_of: Callable[[Fields], list[str] | None] = lambda _: None
    """The keys that a listed record belongs to. None if it does not tell."""
    is_shared: bool = False
    """Whether the record stays as it is when one of its invoices changes, as a customer does."""
    is_constant: bool = False
    """Whether it never changes at all, so that no pass reads it again."""
    also_for: str | None = None
    """An earlier kind whose every key is fetched, and not only those that invoices link to."""
    unattached_movements: Callable[[str, Fields], Iterable[Movement]] | None = None
    """For reports: what a key's record stands for that belongs to no invoice.

    While a key cannot be read, its record is empty. Give a movement without an amount for that.
    """
