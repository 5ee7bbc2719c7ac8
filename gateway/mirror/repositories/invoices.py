"""Pages and counts of invoices."""

from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Collection, Sequence
from functools import lru_cache, partial
from math import inf
from typing import Any, NamedTuple

from sqlalchemy import Column, Connection, Select, Text, and_, case, cast, func, select

from gateway.mirror.queries.by_customer import count_by_customer, is_among_first_of_customer
from gateway.mirror.queries.completeness import Completeness
from gateway.mirror.queries.fallback import last_verified_at
from gateway.mirror.queries.keyset import Keyset, PageBounds, SortKey
from gateway.mirror.queries.pages import PageBuilder
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import (
    Scope,
    group_by_filter,
    group_ignoring_customers,
    in_scopes,
    owned_by,
    select_text_matches,
)
from gateway.mirror.queries.snapshots import REF_COLUMNS, InvoiceRef
from gateway.mirror.storage.tables import entries, invoices
from gateway.model.enums import InvoiceOrderField, SortDirection, SyncState
from gateway.model.pages import Paging, SortOrder
from gateway.model.records import CustomerKey, InvoiceKey, Needs, Parts
from gateway.sources.list_requests import InvoicePage, ListRequest
from gateway.sources.sealing import Sealer
from gateway.sources.source import Snapshot

MAX_RARE_MATCHES = 1_000

_SORT_COLUMNS: dict[InvoiceOrderField, tuple[Column[Any], int | str]] = {
    InvoiceOrderField.DUE_DATE: (invoices.c.due_date_key, 0),
    InvoiceOrderField.TOTAL: (invoices.c.total_key, ""),
    InvoiceOrderField.AMOUNT_DUE: (invoices.c.amount_due_key, ""),
    InvoiceOrderField.NUMBER: (invoices.c.number_key, ""),
    InvoiceOrderField.CUSTOMER_NAME: (invoices.c.name_key, ""),
}

SortedRefs = dict[InvoiceRef, SortKey]
"""This holds a page's invoices in their order."""


class InvoiceBatch(NamedTuple):
    """The next invoices of one source, newest first."""

    rows: list[tuple[int, int, Snapshot | None]]
    """Each has its rank, its entry id, and the invoice unless that cannot be read."""
    completeness: Completeness


ReadBatch = Callable[[int, int], Awaitable[InvoiceBatch]]
"""It reads the batch that follows a rank and an entry id."""


class InvoiceRepository:
    def __init__(self, runner: QueryRunner, sealer: Sealer) -> None:
        self._runner = runner
        self._sealer = sealer

    def ready_sources(self, request: ListRequest) -> frozenset[str]:
        """Returns those of the request's sources whose first copy is finished."""
        monitor = self._runner.monitor
        return frozenset(
            source.name
            for source, _ in request.filters
            if monitor.outage is None
            and (copy := monitor.copies.get(source.name))
            and copy.state(monitor.status(source.name), request.now) is not SyncState.FIRST_COPY
        )

    async def page(
        self, request: ListRequest, paging: Paging, needs: Needs, *, may_lack_sources: bool
    ) -> InvoicePage[SortKey]:
        builder = PageBuilder(self._sealer, "invoice", request, paging, paging.order)
        bounds = builder.bounds()
        runner, parts, found = self._runner, needs.now | needs.later, dict[InvoiceRef, Snapshot]()

        def query(transaction: ReadTransaction) -> tuple[SortedRefs, int | None]:
            keys = find_invoices(transaction, paging.order, bounds) if paging.has_rows else {}
            # Invoices are cached only when their page is asked for again, so that paging through
            # a whole list pushes nothing else out of the cache.
            found.update(transaction.snapshots([*keys][: paging.size], parts, should_cache=False))
            return keys, count_invoices(transaction) if paging.counts else None

        scopes = runner.scopes(request, may_lack_sources=may_lack_sources)
        name = (paging.order, bounds, paging.counts, paging.has_rows)
        (keys, count), completeness = await runner.run_cached(
            request, scopes, name, query, lambda result: len(result[0])
        )
        refs = [*keys][: paging.size]
        found = found or runner.cache.get_snapshots(refs, parts)
        if len(found) < len(refs):
            found, _ = await runner.run(request, scopes, lambda t: t.snapshots(refs, parts))
        if completeness.stale_sources:
            found = {ref: completeness.marked_if_stale(one) for ref, one in found.items()}
        rows = [(key, found.get(ref)) for ref, key in keys.items()]
        return builder.build(InvoicePage, rows, count, completeness)

    async def pages_by_customer(
        self, request: ListRequest, keys: Collection[CustomerKey], paging: Paging, needs: Needs
    ) -> dict[CustomerKey, InvoicePage[SortKey]]:
        """Returns the first or last page of each customer, whom the request's filters name."""
        scopes, keyset = self._runner.scopes(request), _keyset_of(paging.order)
        found = defaultdict[CustomerKey, list[tuple[SortKey, Snapshot | None]]](list)
        sources, counts = {s.copy.id: s.source for s in scopes}, Counter[CustomerKey]()

        def query(transaction: ReadTransaction) -> None:
            connection, id_ = transaction.connection, invoices.c.entry_id
            order, parts = keyset.order(paging.is_backward), needs.now | needs.later
            for group in group_ignoring_customers(scopes):
                if paging.has_rows:
                    first = select(id_).where(*group[0].row_conditions()).order_by(*order)
                    first = first.limit(paging.size + 1)
                    rows = select(
                        invoices.c.customer_id, keyset.column.label("sort_value")
                    ).order_by(*order)
                    rows = rows.where(is_among_first_of_customer(connection, group, id_, first))
                    for row, invoice in transaction.rows_with_invoices(rows, parts):
                        key = SortKey(row.sort_value, sources[row.copy_id], row.entry_id)
                        found[key.source, row.customer_id].append((key, invoice))
                if paging.counts:
                    matches = and_(owned_by(invoices, group), *group[0].row_conditions())
                    counts.update(count_by_customer(connection, group, invoices, matches))

        _, completeness = await self._runner.run(request, scopes, query)
        pages = {}
        for key in keys:
            own = request.of_customer(key)
            pages[key] = PageBuilder(self._sealer, "invoice", own, paging, paging.order).build(
                InvoicePage,
                [(at, one and completeness.marked_if_stale(one)) for at, one in found[key]],
                counts[key] if paging.counts else None,
                completeness.of_customer(own, key),
            )
        return pages

    async def get_many(
        self,
        request: ListRequest,
        keys: Collection[InvoiceKey],
        parts: Parts,
        *,
        current_since: float | None = None,
    ) -> dict[InvoiceKey, Snapshot]:
        """Returns those of the invoices that are in the request's scopes.

        With `current_since`, it leaves out any that was not known to be current at that time.
        """
        scopes, native_ids = self._runner.scopes(request), {native_id for _, native_id in keys}

        def query(transaction: ReadTransaction) -> list[Snapshot]:
            found = []
            for group in group_ignoring_customers(scopes):
                rows = (
                    select(entries.c.read_at, entries.c.requested_at, entries.c.problem_code)
                    .join(invoices)
                    .where(
                        entries.c.copy_id.in_([scope.copy.id for scope in group]),
                        entries.c.native_id.in_(native_ids),
                        in_scopes(transaction.connection, group),
                    )
                )
                for row, invoice in transaction.rows_with_invoices(rows, parts, should_cache=True):
                    status = transaction.statuses[row.copy_id]
                    if invoice and (
                        current_since is None
                        or (last_verified_at(status, row) or -inf) >= current_since
                    ):
                        found.append(invoice)
            return found

        found, completeness = await self._runner.run(request, scopes, query)
        if current_since is None:
            found = completeness.mark_stale(found)
        return {one.value.key: one for one in found if one.value.key in keys}

    async def count(self, request: ListRequest) -> int:
        scopes = self._runner.scopes(request)
        count, completeness = await self._runner.run(request, scopes, count_invoices)
        completeness.add_source_errors()
        return count

    def batch_readers(self, request: ListRequest, size: int, parts: Parts) -> dict[str, ReadBatch]:
        """Returns a reader for each source, for a page that also has sources which are live."""

        async def read(scope: Scope, rank: int, entry_id: int) -> InvoiceBatch:
            bounds = PageBounds(size, SortKey(-rank, scope.source, entry_id))

            def query(transaction: ReadTransaction) -> list[tuple[int, int, Snapshot | None]]:
                keys = find_invoices(transaction, SortOrder(), bounds)
                found = transaction.snapshots(keys, parts)
                return [
                    (-int(key.value), ref.entry_id, found.get(ref)) for ref, key in keys.items()
                ]

            return InvoiceBatch(*await self._runner.run(request, [scope], query))

        scopes = self._runner.scopes(request, may_lack_sources=False)
        return {scope.source: partial(read, scope) for scope in scopes}


def _keyset_of(order: SortOrder) -> Keyset:
    is_ascending = order.direction is SortDirection.ASC
    if order.field is InvoiceOrderField.ISSUE_DATE:  # A newer invoice has a lower position.
        return Keyset(invoices.c.position, 0, invoices.c.entry_id, not is_ascending, True)
    return Keyset(*_SORT_COLUMNS[order.field], invoices.c.entry_id, is_ascending)


def find_invoices(transaction: ReadTransaction, order: SortOrder, bounds: PageBounds) -> SortedRefs:
    connection, keyset = transaction.connection, _keyset_of(order)
    queries: dict[str, Select[Any]] = {}
    for group in group_by_filter(transaction.scopes):
        queries |= _select_by_source(connection, group)
    return {InvoiceRef(*row): key for key, row in keyset.read(connection, queries, bounds)}


def _select_by_source(connection: Connection, scopes: Sequence[Scope]) -> dict[str, Select[Any]]:
    """Reads a copy's few matches of a search by their ids, and many in order until a page is full.

    It stays because a page of a search takes about twice as long without it.
    """
    if not scopes[0].has_text_filter:
        return {scope.source: _select_row_by_row(scope) for scope in scopes}
    matches = select_text_matches(connection, scopes).subquery()
    ids = func.aggregate_strings(cast(matches.c.entry_id, Text), " ")
    query = select(matches.c.copy_id, case((func.count() <= MAX_RARE_MATCHES, ids)))
    by_id, queries = {scope.copy.id: scope for scope in scopes}, {}
    for copy_id, few_ids in connection.execute(query.group_by(matches.c.copy_id)):
        scope = by_id[copy_id]
        if few_ids:
            is_match = invoices.c.entry_id.in_([int(id_) for id_ in few_ids.split()])
            queries[scope.source] = select(*REF_COLUMNS).where(is_match, *scope.conditions())
        else:
            queries[scope.source] = _select_row_by_row(scope)
    return queries


@lru_cache(maxsize=4096)  # The keyset reuses its union only for the very same statements.
def _select_row_by_row(scope: Scope) -> Select[Any]:
    return select(*REF_COLUMNS).where(scope.contains_row())


def count_invoices(transaction: ReadTransaction) -> int:
    """The count is cached by itself, so that all pages of a list share it."""
    connection, statuses = transaction.connection, transaction.statuses

    def count(scopes: Sequence[Scope]) -> int:
        if scopes[0].filter.conditions:
            rows = select(invoices.c.entry_id).where(in_scopes(connection, scopes))
        elif scopes[0].has_text_filter:  # Reading the invoices too would take twice as long.
            rows = select_text_matches(connection, scopes)
        else:
            return sum(statuses[scope.copy.id].invoice_count for scope in scopes)
        return connection.execute(select(func.count()).select_from(rows.subquery())).scalar_one()

    groups = group_by_filter(transaction.scopes)
    return transaction.cached("count", lambda: sum(map(count, groups)), lambda _: 1)
