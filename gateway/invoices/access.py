"""Says who a caller is, and which invoices their credential and their email let them see."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property
from typing import TYPE_CHECKING

from cachetools import TTLCache

from gateway.infra.concurrency import Share, current_share
from gateway.infra.http.budget import CallBudget
from gateway.infra.telemetry.logs import log
from gateway.model.enums import Role, SyncState
from gateway.model.filters import Filter
from gateway.model.folding import fold_email
from gateway.model.records import NO_PARTS, CustomerKey, Invoice, Link, Ownership, Part, Parts
from gateway.sources.list_requests import EmailGrant
from gateway.sources.source import Snapshot, Source

if TYPE_CHECKING:
    from gateway.mirror.service import Mirror

LOG_EVERY_SECONDS = 60
"""This holds for each distinct hint. Every user of a misconfigured login gets the same one."""
STAFF_THREADS = 3
"""One key may serve a whole office, whose pages should not wait for a colleague's report."""
CUSTOMER_THREADS = 1
"""Each busy thread competes with every other request for the GIL."""

Names = str | int | Iterable[str | int]

_NO_MATCH = "No customer in the mirror has its verified email."
_NO_MATCH_YET = (
    "Its verified email matches no customer so far, but the mirror's first copy is not finished, "
    "or the address is being read again."
)


def is_visible_to_customer(invoice: Invoice | Ownership, today: date) -> bool:
    return invoice.shown_from is not None and invoice.shown_from <= today


@dataclass(frozen=True)
class Caller:
    """Says who is calling. An app makes one with `staff` or `customer`; the rest is internal."""

    name: str = field(repr=False)
    """This tells callers apart for their rate. It may be personal, so it is never logged."""
    sources: frozenset[str] | None = None
    """None stands for all sources."""
    customers: Mapping[str, frozenset[str]] | None = field(default=None, repr=False)
    """These are a customer's native ids in each source. Staff have None."""
    expires_at: float | None = None
    hint: str | None = None
    """This says why the credential grants nothing, if that is so."""
    email: str | None = field(default=None, repr=False)
    """This is verified. `RightsResolver` adds the customers who have it to `customers`."""
    without_email_matches: "Caller | None" = field(default=None, repr=False)
    """Once they are added, this is the caller as the credential alone has it, to match afresh."""
    unsynced_sources: frozenset[str] = frozenset()
    """In these sources `email` may yet match more, because sync has not finished reading."""

    @classmethod
    def staff(
        cls,
        *,
        sources: Names | None = None,
        name: str | int | None = None,
        expires_at: datetime | None = None,
    ) -> "Caller":
        """Returns a caller who sees every invoice, of all sources or of those given.

        `name` tells users apart for rate limits and turns, in place of their network address.
        `expires_at` ends their subscriptions.
        """
        return cls(
            "" if name is None else f"user {name}",
            None if sources is None else _name_set(sources),
            expires_at=expires_at.timestamp() if expires_at else None,
        )

    @classmethod
    def customer(
        cls,
        ids: Mapping[str, Names],
        *,
        name: str | int | None = None,
        expires_at: datetime | None = None,
    ) -> "Caller":
        """Returns a caller who sees the invoices of these customers, as in `{"shop": ["c1"]}`.

        `name` and `expires_at` are as for `staff`. Without a name, the ids tell users apart.
        """
        customers = {source: _name_set(own) for source, own in ids.items()}
        listed = sorted((source, sorted(own)) for source, own in customers.items())
        return cls(
            f"customer {listed}" if name is None else f"user {name}",
            customers=customers,
            expires_at=expires_at.timestamp() if expires_at else None,
        )

    @cached_property
    def is_staff(self) -> bool:
        return self.customers is None

    @cached_property
    def sees_everything(self) -> bool:
        return self.is_staff and self.sources is None

    @cached_property
    def access_parts(self) -> Parts:
        """Returns the parts that an invoice must hold to tell whether this caller may see it."""
        if self.is_staff:
            return NO_PARTS
        return frozenset({Part.CUSTOMER_ID, Part.CUSTOMER} if self.email else {Part.CUSTOMER_ID})

    @property
    def role(self) -> Role:
        if self.hint:
            return Role.NONE
        return Role.STAFF if self.is_staff else Role.CUSTOMER

    def allows_source(self, source: str) -> bool:
        """Tells whether the credential lists the source, whoever's invoices are there."""
        return self.sources is None or source in self.sources

    def may_read_source(self, source: str) -> bool:
        return self.allows_source(source) and (
            self.customers is None or bool(self.customers.get(source))
        )

    def is_customer(self, source: str, native_id: str | None) -> bool:
        return self.customers is not None and native_id in self.customers.get(source, ())

    def is_matched_by_email(self, invoice: Invoice) -> bool:
        """Tells whether the caller's only claim to the invoice's customer is their address."""
        credential = self.without_email_matches
        return bool(credential and not credential.is_customer(invoice.source, invoice.customer_id))

    @cached_property
    def customer_keys(self) -> frozenset[CustomerKey] | None:
        if self.customers is None:
            return None
        return frozenset((source, id_) for source, ids in self.customers.items() for id_ in ids)

    @cached_property
    def email_grant(self) -> EmailGrant | None:
        credential, email = self.without_email_matches, fold_email(self.email or "")
        if not (credential and email and self.customer_keys):
            return None
        return EmailGrant(email, self.customer_keys - (credential.customer_keys or set()))

    def may_see(self, invoice: Invoice | Ownership, today: Callable[[], date]) -> bool:
        """A record that does not hold its customer's id is no customer's."""
        if not self.may_read_source(invoice.source):
            return False
        return self.is_staff or (
            self.is_customer(invoice.source, invoice.customer_id)
            and is_visible_to_customer(invoice, today())
        )

    def restrict_filter(self, source: str, filter: Filter) -> Filter:
        """Adds the rule of `may_see` to a filter, so that less has to be read."""
        if self.customers is None:
            return filter
        own_ids = self.customers[source]
        customers = own_ids if filter.customers is None else own_ids & filter.customers
        return replace(filter, customers=customers, is_shown_to_customer=True)


def _name_set(names: Names) -> frozenset[str]:
    values = [names] if isinstance(names, str | bytes | int) else list(names)
    if not all(isinstance(one, str | int) and not isinstance(one, bool) for one in values):
        raise TypeError("an id or a source's name must be text or a whole number")
    # An empty id would be no filter at all to a provider.
    return frozenset(text for text in map(str, values) if text.strip() and text.isprintable())


STAFF = Caller("anonymous")


class RightsResolver:
    def __init__(self, sources: Mapping[str, Source], mirror: "Mirror | None") -> None:
        self._sources = sources
        self._mirror = mirror
        self._logged: TTLCache[str, bool] = TTLCache(100, LOG_EVERY_SECONDS)

    async def resolve(self, authenticated: Caller) -> Caller:
        """Returns the rights for one operation or event. They are never kept, so they follow sync.

        It raises MirrorUnavailable rather than grant less than the caller has. Every request
        starts here, so this also counts the rest of the task's work as that caller's.
        """
        threads = STAFF_THREADS if authenticated.is_staff else CUSTOMER_THREADS
        current_share.set(Share(authenticated.name, threads))
        caller = authenticated.without_email_matches or authenticated
        if caller.email and self._mirror:
            caller = await self._with_email_matches(caller, caller.email, self._mirror)
        if caller.hint and caller.hint not in self._logged:
            self._logged[caller.hint] = True
            log.warning("credential grants nothing", hint=caller.hint)
        return caller

    async def confirm_email_match(
        self, caller: Caller, snapshot: Snapshot, budget: CallBudget
    ) -> bool:
        """Tells whether a match by email holds for an invoice that is fresh from a provider.

        The mirror may not know of it yet, nor that its customer has a new address.
        """
        invoice, address = snapshot.value, fold_email(caller.email or "")
        if not (self._mirror and caller.is_matched_by_email(invoice)):
            return True
        email = invoice.customer_email
        if isinstance(email, str) and fold_email(email) == address:
            return True
        if await self._mirror.customers.has_same_customer(invoice):
            return True
        if not isinstance(email, Link):
            return False
        customer = await self._sources[invoice.source].related(
            email, budget, since=snapshot.fetched_at
        )
        return (
            customer.value is not None and fold_email(email.pick(customer.value) or "") == address
        )

    async def _with_email_matches(self, caller: Caller, email: str, mirror: "Mirror") -> Caller:
        allowed = list(filter(caller.allows_source, self._sources))
        if not allowed:
            return caller
        # This comes first, or a copy that finishes meanwhile would pass for one searched whole.
        unsynced = frozenset(n for n in allowed if mirror.status(n).state is SyncState.FIRST_COPY)
        matches = await mirror.customers.match_email(email)
        customers = dict(caller.customers or {})
        for name in allowed:
            # Part of a copy may lack a customer's newest invoice, and so show an old address.
            if name not in unsynced and (matched_ids := matches.customers.get(name)):
                customers[name] = matched_ids.union(customers.get(name, ()))
        unsynced |= matches.unconfirmed.intersection(allowed)
        hint = None
        if not any(map(customers.get, allowed)):
            reason = _NO_MATCH_YET if unsynced else _NO_MATCH
            hint = " ".join(filter(None, (caller.hint, reason)))
        return replace(
            caller,
            customers=customers,
            hint=hint,
            unsynced_sources=unsynced,
            without_email_matches=caller,
        )
