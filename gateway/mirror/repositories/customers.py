"""Customers, by name, by id and by email address. Their record is on their newest invoice."""

from collections.abc import Callable, Collection, Sequence
from datetime import date
from functools import partial

from sqlalchemy import and_, exists, func, select

from gateway.mirror.queries.keyset import Keyset, PageBounds, SortKey
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import EmailMatches, Scope, Where, match_email
from gateway.mirror.queries.snapshots import REF_COLUMNS, InvoiceRef
from gateway.mirror.storage.derivation import row_digest
from gateway.mirror.storage.tables import customers, entries, invoices, texts
from gateway.model.filters import Filter
from gateway.model.folding import fold_email
from gateway.model.pages import ConnectionPage, Paging
from gateway.model.records import Customer, Invoice, Link, Ownership, Part
from gateway.sources.list_requests import ListRequest, fingerprint, open_cursor
from gateway.sources.sealing import Sealer

CustomerKey = tuple[str, str]
"""This is a source, and a customer's native id there."""
MaySee = Callable[[Ownership], bool]

_BY_NAME = Keyset(customers.c.name_key, "", customers.c.customer_id, is_ascending=True)


class CustomerRepository:
    def __init__(self, runner: QueryRunner, sealer: Sealer) -> None:
        self._runner = runner
        self._sealer = sealer

    async def page(
        self, request: ListRequest, words: Sequence[str], paging: Paging, may_see: MaySee
    ) -> ConnectionPage[Customer, SortKey]:
        purpose = b"customer cursor 1 " + fingerprint(request.filters, words)
        after = open_cursor(self._sealer, paging.after, purpose, SortKey)
        scopes = self._runner.scopes(request)
        queries = {
            s.source: select(customers.c.copy_id).where(_is_listed(s, words)) for s in scopes
        }

        def query(transaction: ReadTransaction) -> ConnectionPage[Customer, SortKey]:
            connection = transaction.connection

            def count() -> int:
                counts = (query.with_only_columns(func.count()) for query in queries.values())
                return sum(connection.execute(query).scalar_one() for query in counts)

            rows = _BY_NAME.read(connection, queries, PageBounds(paging.size + 1, after))
            keys = {(key.source, str(key.id)): key for key, _ in rows[: paging.size]}
            found = _load_customers(transaction, keys)
            visible = [key for key in keys if key in found and may_see(Ownership(*key, date.min))]
            name = ("customer count", *words)
            return ConnectionPage(
                nodes=[found[key] for key in visible],
                checkpoints=[keys[key] for key in visible],
                end=[*keys.values()][-1] if keys else None,
                seal=lambda key: self._sealer.seal(key, purpose),
                has_next_page=len(rows) > paging.size,
                has_previous_page=after is not None,
                source_errors=[],
                count=transaction.cached(name, count, lambda _: 1) if paging.counts else None,
            )

        page, completeness = await self._runner.run(request, scopes, query)
        completeness.add_source_errors()
        page.source_errors = request.errors.listed()
        return page

    async def get_many(
        self, request: ListRequest, keys: Collection[CustomerKey], may_see: MaySee
    ) -> dict[CustomerKey, Customer]:
        """Returns those of the customers whom the caller may see."""
        scopes = self._runner.scopes(request)
        found, _ = await self._runner.run(request, scopes, partial(_load_customers, keys=keys))
        return {key: one for key, one in found.items() if may_see(Ownership(*key, date.min))}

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


def _is_listed(scope: Scope, words: Sequence[str]) -> Where:
    """Picks the customers who have the words, and an invoice that the caller may see."""
    conditions = [customers.c.customer_text.contains(word, autoescape=True) for word in words]
    if scope.is_for_customer:
        rights = Filter(customers=scope.filter.customers, is_shown_to_customer=True)
        has_invoice = exists().where(
            scope._replace(filter=rights).contains_row(),
            invoices.c.customer_id == customers.c.customer_id,
        )
        conditions += [customers.c.customer_id.in_(rights.customers or ()), has_invoice]
    return and_(customers.c.copy_id == scope.copy.id, *conditions)


def _load_customers(
    transaction: ReadTransaction, keys: Collection[CustomerKey]
) -> dict[CustomerKey, Customer]:
    sources = {scope.copy.id: scope.source for scope in transaction.scopes}
    query = (
        select(customers.c.customer_id, *REF_COLUMNS)
        .join_from(customers, invoices, invoices.c.entry_id == customers.c.entry_id)
        .where(customers.c.copy_id.in_(sources))
        .where(customers.c.customer_id.in_({native_id for _, native_id in keys}))
    )
    newest = {
        InvoiceRef(*row[1:]): key
        for row in transaction.connection.execute(query)
        if (key := (sources[row.copy_id], row.customer_id)) in keys
    }
    return {
        newest[ref]: _customer_of(snapshot.value)
        for ref, snapshot in transaction.snapshots(newest, frozenset({Part.CUSTOMER})).items()
        if snapshot.value.customer_id == newest[ref][1]
    }


def _customer_of(invoice: Invoice) -> Customer:
    """A customer whom the provider no longer has keeps the id that their invoices name."""
    if type(invoice.customer) is Link:
        return Customer.behind(invoice.customer, invoice.customer_id)
    if type(invoice.customer) is Customer:
        return invoice.customer
    return Customer(invoice.source, invoice.customer_id)
