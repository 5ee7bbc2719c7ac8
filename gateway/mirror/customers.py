"""Customers, read from the mirror: by name, by id and by email address."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from functools import partial

from gateway.infra.cache.memory import CacheEntry
from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.completeness import add_source_errors
from gateway.mirror.queries.conditions import Scope
from gateway.mirror.queries.customers import (
    Named,
    customer_count,
    customers_after,
    invoices_naming,
)
from gateway.mirror.queries.emails import EmailMatches, is_stored_alike, match_email
from gateway.mirror.queries.keyset import Key
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction, cache_entry
from gateway.mirror.queries.snapshots import Snapshots, Stored
from gateway.model.folding import fold_email
from gateway.model.pages import ConnectionPage, Paging
from gateway.model.records import Customer, Invoice, Link, Ownership, Part
from gateway.sources.requests import ListRequest, fingerprint, open_cursor
from gateway.sources.sealing import Sealer


class MirrorCustomers:
    def __init__(
        self, monitor: Monitor, runner: QueryRunner, snapshots: Snapshots, sealer: Sealer
    ) -> None:
        self._monitor = monitor
        self._runner = runner
        self._snapshots = snapshots
        self._sealer = sealer

    async def page(
        self,
        request: ListRequest,
        words: Sequence[str],
        paging: Paging,
        may_see: Callable[[Ownership], bool],
    ) -> ConnectionPage[Customer, Key]:
        purpose = b"customer cursor 1 " + fingerprint(request.filters, words)
        after = open_cursor(self._sealer, paging.after, purpose, Key)

        def read(transaction: ReadTransaction) -> tuple[list[Key], dict[Named, Stored], int | None]:
            keys = customers_after(transaction, words, after, paging.size + 1)
            naming = invoices_naming(transaction, set(map(_name, keys[: paging.size])))
            return keys, naming, customer_count(transaction, words) if paging.counts else None

        scopes = self._runner.scopes(request)
        (keys, naming, count), completeness_list = await self._runner.run(request, scopes, read)
        found = await self.records(naming, scopes, may_see)
        listed = [(key, found[name]) for key in keys if (name := _name(key)) in found]
        add_source_errors(completeness_list, request)
        return ConnectionPage(
            nodes=[customer for _, customer in listed],
            checkpoints=[key for key, _ in listed],
            end=keys[: paging.size][-1] if keys else None,
            seal=lambda key: self._sealer.seal(key, purpose),
            has_next_page=len(keys) > paging.size,
            has_previous_page=after is not None,
            source_errors=request.errors.listed(),
            count=count,
        )

    async def records(
        self,
        naming: Mapping[Named, Stored],
        scopes: Sequence[Scope],
        may_see: Callable[[Ownership], bool],
    ) -> dict[Named, Customer]:
        """Reads each customer whom the caller may see from their newest invoice."""
        copies, parts = [scope.copy for scope in scopes], frozenset({Part.CUSTOMER})
        snapshots = await self._snapshots.of(list(naming.values()), copies, parts)
        found = {}
        for name, snapshot in zip(naming, snapshots, strict=True):
            if (
                snapshot
                and snapshot.value.customer_id == name[1]
                and may_see(Ownership(*name, date.min))
            ):
                found[name] = _customer_of(snapshot.value)
        return found

    async def with_email(self, address: str) -> EmailMatches:
        """Matches an address as of the last poll or later, or raises MirrorUnavailable."""
        monitor, email = self._monitor, fold_email(address)
        if monitor.outage:
            raise monitor.outage.with_traceback(None)
        if email is None:
            return EmailMatches({}, frozenset())
        names = {copy.id: name for name, copy in monitor.copies.items()}
        versions = [
            (own.id, own.version) for name in names.values() if (own := monitor.status(name))
        ]
        memory, key = self._runner.memory, ("customers with email", email)
        known: CacheEntry[tuple[object, EmailMatches]] | None = memory.get(key)
        if known is None or known.value[0] != versions:
            work = partial(match_email, sources=names, email=email)
            found = await self._runner.database.read_once(work)
            known = cache_entry((versions, found), len(found.customers) + len(versions) // 10, ())
            memory.put(key, known)
        return known.value[1]

    async def has_alike(self, invoice: Invoice) -> bool:
        """Whether the mirror's match of an address covers this invoice from a provider."""
        copy = self._monitor.copies.get(invoice.source)
        return copy is not None and await self._runner.database.read_once(
            partial(is_stored_alike, copy_id=copy.id, invoice=invoice)
        )


def _name(key: Key) -> Named:
    return key.source, str(key.id)


def _customer_of(invoice: Invoice) -> Customer:
    """One that the provider no longer has is still the id that their invoices name."""
    if type(invoice.customer) is Link:
        return Customer.behind(invoice.customer, invoice.customer_id)
    return (
        invoice.customer
        if type(invoice.customer) is Customer
        else Customer(invoice.source, invoice.customer_id)
    )
