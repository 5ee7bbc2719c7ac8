"""Who is asking, and which invoices are theirs to see."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from gateway.model.enums import InvoiceStatus
from gateway.model.filters import Filter
from gateway.model.records import Invoice

_SHOWN_TO_CUSTOMERS = frozenset(InvoiceStatus) - {InvoiceStatus.DRAFT}


@dataclass(frozen=True)
class Caller:
    name: str = field(repr=False)
    """Tells callers apart for their rate. It may be personal, so it is never logged."""
    sources: frozenset[str] | None = None
    """None is all of them."""
    customers: Mapping[str, frozenset[str]] | None = field(default=None, repr=False)
    """For a customer: their native ids in each source. None for staff."""
    expires_at: float | None = None

    @cached_property
    def is_staff(self) -> bool:
        return self.customers is None

    @cached_property
    def rights(self) -> object:
        """Hashable, and equal for callers who see the same."""
        return (self.sources, None if self.customers is None else frozenset(self.customers.items()))

    def may_use(self, source: str) -> bool:
        if self.sources is not None and source not in self.sources:
            return False
        return self.customers is None or bool(self.customers.get(source))

    def may_see(self, invoice: Invoice) -> bool:
        """A record that does not hold its customer's id is no customer's."""
        if self.sources is not None and invoice.source not in self.sources:
            return False
        return self.customers is None or (
            invoice.customer_id in self.customers.get(invoice.source, ())
            and invoice.status in _SHOWN_TO_CUSTOMERS
        )

    def narrow(self, source: str, wanted: Filter) -> Filter:
        """The filter that also says what `may_see` says, so that providers can be told."""
        if self.customers is None:
            return wanted
        own, statuses = self.customers[source], _SHOWN_TO_CUSTOMERS
        return replace(
            wanted,
            customers=own if wanted.customers is None else own & wanted.customers,
            status=statuses if wanted.status is None else statuses & wanted.status,
        )


STAFF = Caller("anonymous")
