"""Who is asking, and which invoices are theirs to see."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

from gateway.model.enums import Role
from gateway.model.filters import Filter
from gateway.model.folding import fold_email
from gateway.model.records import NO_PARTS, Invoice, Ownership, Part, Parts
from gateway.sources.requests import EmailGrant


def is_visible_to_customer(invoice: Invoice | Ownership, today: date) -> bool:
    """To its own customer."""
    return invoice.shown_from is not None and invoice.shown_from <= today


@dataclass(frozen=True)
class Caller:
    name: str = field(repr=False)
    """Tells callers apart for their rate. It may be personal, so it is never logged."""
    sources: frozenset[str] | None = None
    """None is all of them."""
    customers: Mapping[str, frozenset[str]] | None = field(default=None, repr=False)
    """For a customer: their native ids in each source. None for staff."""
    expires_at: float | None = None
    hint: str | None = None
    """Why the credential grants nothing. None if it grants something."""
    email: str | None = field(default=None, repr=False)
    """A verified address. `Rights` adds the customers who have it to `customers`."""
    before_matching: "Caller | None" = field(default=None, repr=False)
    """Once they are added: the caller as the credential alone has it, to match afresh from."""
    unsynced: frozenset[str] = frozenset()
    """The sources in which `email` may yet match more, because sync has not finished reading."""

    @cached_property
    def is_staff(self) -> bool:
        return self.customers is None

    @cached_property
    def sees_everything(self) -> bool:
        return self.is_staff and self.sources is None

    @cached_property
    def access_parts(self) -> Parts:
        """The parts that an invoice must hold to tell whether this caller may see it."""
        if self.is_staff:
            return NO_PARTS
        return frozenset({Part.CUSTOMER_ID, Part.CUSTOMER} if self.email else {Part.CUSTOMER_ID})

    @property
    def role(self) -> Role:
        if self.hint:
            return Role.NONE
        return Role.STAFF if self.is_staff else Role.CUSTOMER

    def allows(self, source: str) -> bool:
        """Whether the credential's list of sources does, whoever's invoices are there."""
        return self.sources is None or source in self.sources

    def may_use(self, source: str) -> bool:
        return self.allows(source) and (self.customers is None or bool(self.customers.get(source)))

    def is_customer(self, source: str, native_id: str | None) -> bool:
        return self.customers is not None and native_id in self.customers.get(source, ())

    def is_matched_by_email(self, invoice: Invoice) -> bool:
        """Whether the caller has no claim to the invoice's customer but their address."""
        credential = self.before_matching
        return bool(credential and not credential.is_customer(invoice.source, invoice.customer_id))

    @cached_property
    def email_grant(self) -> EmailGrant | None:
        credential, email = self.before_matching, fold_email(self.email or "")
        if not (credential and email and self.customers):
            return None
        customers = ((source, id_) for source, ids in self.customers.items() for id_ in ids)
        return EmailGrant(email, frozenset(c for c in customers if not credential.is_customer(*c)))

    def may_see(self, invoice: Invoice | Ownership, today: Callable[[], date]) -> bool:
        """A record that does not hold its customer's id is no customer's."""
        if not self.may_use(invoice.source):
            return False
        return self.is_staff or (
            self.is_customer(invoice.source, invoice.customer_id)
            and is_visible_to_customer(invoice, today())
        )

    def narrow(self, source: str, wanted: Filter) -> Filter:
        """The filter that also says what `may_see` says, so that less has to be read."""
        if self.customers is None:
            return wanted
        own = self.customers[source]
        customers = own if wanted.customers is None else own & wanted.customers
        return replace(wanted, customers=customers, is_shown_to_customer=True)


STAFF = Caller("anonymous")
