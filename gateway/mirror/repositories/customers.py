"""Customers, by name, by id and by email address. Their record is on their newest invoice."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

from sqlalchemy import Row, Select, bindparam, exists, false, func, or_, select, true

from gateway.infra.concurrency import batched
from gateway.mirror.queries.keyset import Keyset, SortKey
from gateway.mirror.queries.pages import PageBuilder
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import (
    EmailMatches,
    Scope,
    Where,
    group_ignoring_customers,
    has_word,
    match_email,
    owned_by,
)
from gateway.mirror.storage.derivation import row_digest
from gateway.mirror.storage.tables import customers, entries, invoices, texts
from gateway.model.folding import fold_email
from gateway.model.pages import MAX_UNPAGED, ConnectionPage, Paging
from gateway.model.records import Customer, CustomerKey, Invoice, Link, MaySee, Ownership, Part
from gateway.sources.list_requests import LinkedCustomers, ListRequest
from gateway.sources.sealing import Sealer

IDS_PER_STATEMENT = 10_000

_BY_NAME = Keyset(customers.c.name_key, "", customers.c.customer_id, is_ascending=True)


class CustomerRepository:
    def __init__(self, runner: QueryRunner, sealer: Sealer) -> None:
        self._runner = runner
        self._sealer = sealer

    async def page(
        self, request: ListRequest, words: Sequence[str], paging: Paging, may_see: MaySee
    ) -> ConnectionPage[Customer, SortKey]:
        builder = PageBuilder(self._sealer, "customer", request, paging, words)
        bounds, scopes = builder.bounds(), self._runner.scopes(request)
        queries = {s.source: _select_listed(s, tuple(words)) for s in scopes}

        def query(transaction: ReadTransaction) -> tuple[list[tuple[SortKey, object]], int | None]:
            connection = transaction.connection

            def count() -> int:
                counts = (query.with_only_columns(func.count()) for query in queries.values())
                return sum(connection.execute(query).scalar_one() for query in counts)

            keys = {(k.source, str(k.id)): k for k, _ in _BY_NAME.read(connection, queries, bounds)}
            found = _visible(_load_customers(transaction, [*keys][: paging.size]), may_see)
            return (
                [(sort_key, found.get(key)) for key, sort_key in keys.items()],
                transaction.cached(("customer count", *words), count, lambda _: 1)
                if paging.counts
                else None,
            )

        (rows, count), completeness = await self._runner.run(request, scopes, query)
        return builder.build(ConnectionPage, rows, count, completeness)

    async def get_many(
        self, request: ListRequest, keys: Collection[CustomerKey], may_see: MaySee
    ) -> dict[CustomerKey, Customer]:
        """Returns those of the customers whom the caller may see."""
        scopes = self._runner.scopes(request)
        found, _ = await self._runner.run(request, scopes, partial(_load_customers, keys=keys))
        return _visible(found, may_see)

    async def linked(
        self, request: ListRequest, keys: Collection[CustomerKey], may_see: MaySee
    ) -> dict[CustomerKey, LinkedCustomers]:
        """Returns, for each customer, the others who have the same email address."""
        scopes = self._runner.scopes(request)

        def query(transaction: ReadTransaction) -> dict[CustomerKey, list[Customer]]:
            emails = {
                key: contact.email for key, contact in _load_contacts(transaction, keys).items()
            }
            by_email = _load_by_email(transaction, set(emails.values()))
            return {
                key: [
                    one for other, one in _visible(by_email[email], may_see).items() if other != key
                ]
                for key, email in emails.items()
            }

        found, completeness = await self._runner.run(request, scopes, query)
        completeness.add_source_errors()
        errors = request.errors.listed()
        return {key: LinkedCustomers(found.get(key, [])[:MAX_UNPAGED], errors) for key in keys}

    async def match_email(self, address: str) -> EmailMatches:
        """Matches an address as of the last poll or later, or raises MirrorUnavailable.

        The versions of the last poll are enough, since each query matches the address again.
        """
        monitor, cache, email = self._runner.monitor, self._runner.cache, fold_email(address)
        monitor.require_available()
        if email is None:
            return EmailMatches({}, frozenset())
        key = ("email", email, *((one.id, one.version) for one in monitor.statuses.values()))
        matches: EmailMatches | None = cache.get(key)
        if matches is None:
            sources = {copy.id: name for name, copy in monitor.copies.items()}
            query = partial(match_email, sources=sources, email=email)
            matches = await self._runner.database.read_one_statement(query)
            cache.put(key, matches, len(matches.customers))
        return matches

    async def has_same_customer(self, invoice: Invoice) -> bool:
        """Tells whether the mirror has this invoice with the same customer and address.

        If so, a match by email also covers the invoice as its provider has just sent it.
        """
        copy, email = self._runner.monitor.copies.get(invoice.source), invoice.customer_email
        if copy is None:
            return False
        query = select(entries.c.id).join(texts)
        query = query.where(
            entries.c.copy_id == copy.id,
            entries.c.native_id == invoice.native_id,
            entries.c.customer_id == invoice.customer_id,
            entries.c.row_digest == row_digest(invoice)
            if isinstance(email, Link)
            else texts.c.email.is_not_distinct_from(fold_email(email or "")),
        )
        return await self._runner.database.read_one_statement(
            lambda one: one.scalar(query) is not None
        )


class EmailGroup(NamedTuple):
    email: str
    newest: CustomerKey
    """Of the customers who were joined by this address, this one has the newest invoice."""


def join_by_email(
    transaction: ReadTransaction, keys: Collection[CustomerKey]
) -> dict[CustomerKey, EmailGroup]:
    """Joins those of these customers who share an address. One without an address is left out."""
    contacts, newest = _load_contacts(transaction, keys), dict[str, CustomerKey]()
    for key in sorted(contacts, key=lambda key: (contacts[key].position, key)):
        newest.setdefault(contacts[key].email, key)
    return {key: EmailGroup(email, newest[email]) for key, (email, _) in contacts.items()}


class _Contact(NamedTuple):
    email: str
    position: int
    """This is that of the customer's newest invoice."""


_IS_NEWEST = invoices.c.entry_id == customers.c.entry_id
_HAS_TEXT = texts.c.entry_id == customers.c.entry_id
_CONTACTS = (
    select(customers.c.copy_id, customers.c.customer_id, texts.c.email, invoices.c.position)
    .join_from(customers, texts, _HAS_TEXT)
    .join(invoices, _IS_NEWEST)
    .where(customers.c.copy_id.in_(bindparam("copy_ids", expanding=True)))
    .where(customers.c.customer_id.in_(bindparam("native_ids", expanding=True)))
)


def _load_contacts(
    transaction: ReadTransaction, keys: Collection[CustomerKey]
) -> dict[CustomerKey, _Contact]:
    sources, wanted, found = {s.copy.id: s.source for s in transaction.scopes}, set(keys), {}
    for native_ids in batched(sorted({native_id for _, native_id in keys}), IDS_PER_STATEMENT):
        values = {"copy_ids": [*sources], "native_ids": native_ids}
        for copy_id, native_id, email, position in transaction.connection.execute(
            _CONTACTS, values
        ):
            if email and (key := (sources[copy_id], native_id)) in wanted:
                found[key] = _Contact(email, position)
    return found


@lru_cache(maxsize=1024)  # The keyset reuses its union only for the very same statements.
def _select_listed(scope: Scope, words: tuple[str, ...]) -> Select[Any]:
    has_words = (has_word(customers.c.customer_text, word) for word in words)
    return select(customers.c.copy_id).where(_is_readable([scope]), *has_words)


def _is_readable(scopes: Sequence[Scope]) -> Where:
    """Picks a group's customers who have an invoice that the caller may see."""
    if not scopes[0].is_for_customer:
        return owned_by(customers, scopes)
    has_invoice = (
        exists()
        .correlate(customers)
        .where(
            invoices.c.copy_id == customers.c.copy_id,
            invoices.c.customer_id == customers.c.customer_id,
            invoices.c.shown_from <= scopes[0].today.toordinal(),
        )
    )
    return owned_by(customers, scopes) & has_invoice


def _is_readable_in(transaction: ReadTransaction) -> Where:
    """Holds for the customers whom the caller may see, among those of the transaction's copies."""
    if transaction.request.is_staff:
        return true()
    return or_(false(), *map(_is_readable, group_ignoring_customers(transaction.scopes)))


def _load_customers(
    transaction: ReadTransaction, keys: Collection[CustomerKey]
) -> dict[CustomerKey, Customer]:
    is_named = customers.c.customer_id.in_({native_id for _, native_id in keys})
    in_copies = customers.c.copy_id.in_([copy.id for copy in transaction.copies])
    query = select(customers.c.customer_id).where(in_copies, is_named, _is_readable_in(transaction))
    wanted = set(keys)
    return {key: one for _, key, one in _read_customers(transaction, query) if key in wanted}


def _load_by_email(
    transaction: ReadTransaction, emails: set[str]
) -> defaultdict[str, dict[CustomerKey, Customer]]:
    """Loads the first customers of each address, in the order of their sources."""
    sources = {scope.copy.id: scope.source for scope in transaction.scopes}
    place = func.row_number().over(
        partition_by=texts.c.email, order_by=(customers.c.copy_id, customers.c.customer_id)
    )
    ranked = (
        select(customers.c.entry_id, texts.c.email, place.label("place"))
        .join_from(texts, customers, _HAS_TEXT)
        .where(
            texts.c.copy_id.in_(sources), texts.c.email.in_(emails), _is_readable_in(transaction)
        )
        .subquery()
    )
    query = select(customers.c.customer_id, ranked.c.email).where(
        customers.c.entry_id == ranked.c.entry_id, ranked.c.place <= MAX_UNPAGED + 1
    )
    found = defaultdict[str, dict[CustomerKey, Customer]](dict)
    for row, key, customer in sorted(_read_customers(transaction, query), key=itemgetter(1)):
        found[row.email][key] = customer
    return found


def _read_customers(
    transaction: ReadTransaction, query: Select[Any]
) -> Iterator[tuple[Row[Any], CustomerKey, Customer]]:
    """Runs a query that selects customers' ids, and reads each one's record."""
    query, parts = query.join_from(customers, invoices, _IS_NEWEST), frozenset({Part.CUSTOMER})
    for row, newest in transaction.rows_with_invoices(query, parts, should_cache=True):
        if newest and newest.value.customer_id == row.customer_id:
            yield row, (newest.value.source, row.customer_id), newest.value.customer_record()


def _visible(found: Mapping[CustomerKey, Customer], may_see: MaySee) -> dict[CustomerKey, Customer]:
    return {key: one for key, one in found.items() if may_see(Ownership(*key, date.min))}
