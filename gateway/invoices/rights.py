"""A caller's rights as they are now: those in the credential, and those of a verified email."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from cachetools import TTLCache

from gateway.infra.http.budget import CallBudget
from gateway.infra.telemetry.fair_queue import Share, current_share
from gateway.infra.telemetry.logs import log
from gateway.invoices.access import Caller
from gateway.model.enums import SyncState
from gateway.model.folding import fold_email
from gateway.model.records import Link
from gateway.sources.source import Snapshot, Source

if TYPE_CHECKING:
    from gateway.mirror.service import Mirror

LOG_EVERY_SECONDS = 60
"""For each distinct hint. Every user of a misconfigured login gets the same one."""
STAFF_THREADS = 3
"""One key may serve a whole office, whose pages should not wait for a colleague's report."""
CUSTOMER_THREADS = 1
"""Each busy thread competes with every other request for the GIL."""

_NO_MATCH = "No customer in the mirror has its verified email."
_NO_MATCH_YET = (
    "Its verified email matches no customer so far, but the mirror's first copy is not finished, "
    "or the address is being read again."
)


class Rights:
    def __init__(self, sources: Mapping[str, Source], mirror: "Mirror | None") -> None:
        self._sources = sources
        self._mirror = mirror
        self._logged: TTLCache[str, bool] = TTLCache(100, LOG_EVERY_SECONDS)

    async def current(self, authenticated: Caller) -> Caller:
        """For one operation or one event, and never kept, so that access follows the sync.

        It raises MirrorUnavailable rather than grant less than the caller has. Every request
        starts here, so this also counts the rest of the task's work as that caller's.
        """
        threads = STAFF_THREADS if authenticated.is_staff else CUSTOMER_THREADS
        current_share.set(Share(authenticated.name, threads))
        caller = authenticated.before_matching or authenticated
        if caller.email and self._mirror:
            caller = await self._with_matches(caller, caller.email, self._mirror)
        if caller.hint and caller.hint not in self._logged:
            self._logged[caller.hint] = True
            log.warning("credential grants nothing", hint=caller.hint)
        return caller

    async def is_confirmed(self, caller: Caller, snapshot: Snapshot, budget: CallBudget) -> bool:
        """Whether a match by email also holds for an invoice that comes straight from a provider.

        The mirror may not know of it yet, nor that its customer has a new address.
        """
        invoice, address = snapshot.value, fold_email(caller.email or "")
        if not (self._mirror and caller.is_matched_by_email(invoice)):
            return True
        email = invoice.customer_email
        if isinstance(email, str) and fold_email(email) == address:
            return True
        if await self._mirror.customers.has_alike(invoice):
            return True
        if not isinstance(email, Link):
            return False
        customer = await self._sources[invoice.source].related(
            email, budget, since=snapshot.fetched_at
        )
        return (
            customer.value is not None and fold_email(email.pick(customer.value) or "") == address
        )

    async def _with_matches(self, caller: Caller, email: str, mirror: "Mirror") -> Caller:
        allowed = list(filter(caller.allows, self._sources))
        if not allowed:
            return caller
        # Asked first: a copy that finishes in between must not pass for one searched whole.
        unsynced = frozenset(n for n in allowed if mirror.status(n).state is SyncState.FIRST_COPY)
        matches = await mirror.customers.with_email(email)
        customers = dict(caller.customers or {})
        for name in allowed:
            # Part of a copy may lack a customer's newest invoice, and so show an old address.
            if name not in unsynced and (found := matches.customers.get(name)):
                customers[name] = found.union(customers.get(name, ()))
        unsynced |= matches.unconfirmed.intersection(allowed)
        hint = None
        if not any(map(customers.get, allowed)):
            hint = " ".join(filter(None, (caller.hint, _NO_MATCH_YET if unsynced else _NO_MATCH)))
        return replace(
            caller, customers=customers, hint=hint, unsynced=unsynced, before_matching=caller
        )
