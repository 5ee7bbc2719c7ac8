"""How a provider's list of invoices is asked for, and what comes back."""

from typing import NamedTuple

from gateway.model.errors import ProviderError
from gateway.model.records import Invoice


class Listing(NamedTuple):
    """One query to a list endpoint. It may be wider than the filter, but never narrower."""

    params: tuple[tuple[str, str], ...] = ()
    selects_customer: bool = False
    """The provider returns only the wanted customer's invoices."""


class Row(NamedTuple):
    native_id: str | None
    invoice: Invoice | None
    """None where the row is too thin to use: the invoice must be looked up."""
    error: ProviderError | None = None
    """Why the row cannot be read at all."""
    customer_id: str | None = None
    """Whose an unreadable row is, if that much can be told."""


class Page(NamedTuple):
    """One page of a list that the provider sorts, newest first."""

    rows: list[Row]
    is_last: bool
    extent: int = 0
    """The list's length in rows or in pages, whichever the provider reports."""


class Batch(NamedTuple):
    """One step through a list that the provider does not sort."""

    rows: list[Row]
    bookmark: object
    """Where the next step starts. After the last step of a change feed: where changes start."""
    is_last: bool
    expected: int | None = None
    """How many invoices the whole list holds, if the provider says."""
    gap: ProviderError | None = None
    """Set if this step had to pass over invoices that the provider gives no way to reach."""
