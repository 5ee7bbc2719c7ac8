"""What the repositories of transactions, orders and corrections share: their pages and counts."""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import date
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from sqlalchemy import Connection, FromClause, Row, Table, and_, exists, func, select, true

from gateway.mirror.queries.by_customer import count_by_customer, is_among_first_of_customer
from gateway.mirror.queries.completeness import Completeness
from gateway.mirror.queries.keyset import Keyset, PageBounds, SortKey
from gateway.mirror.queries.pages import PageBuilder
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import (
    Scope,
    Where,
    group_ignoring_customers,
    in_scopes,
    owned_by,
)
from gateway.mirror.storage.record_rows import GRAPH_ROWS_VERSION
from gateway.mirror.storage.tables import invoices, is_true
from gateway.model.errors import SyncInProgress, UndecidedFigures
from gateway.model.filters import RecordFilter
from gateway.model.pages import ConnectionPage, Paging, rank_of_day, rank_of_next_day
from gateway.model.records import CustomerKey, Part, Parts
from gateway.sources.list_requests import ListRequest, RecordPage, RecordWithInvoice
from gateway.sources.sealing import Sealer
from gateway.sources.source import Snapshot

R = TypeVar("R")

RowAndInvoice = tuple[Row[Any], Snapshot | None]


class RowQuery(NamedTuple):
    """Describes the rows that one statement reads."""

    connection: Connection
    request: ListRequest
    scopes: Sequence[Scope]
    """These are one group of `group_ignoring_customers`."""
    filter: RecordFilter
    is_by_customer: bool


class _Found(NamedTuple, Generic[R]):
    key: SortKey
    customer_id: str | None
    listed: RecordWithInvoice[R] | None
    """This is None if the record cannot be read from its invoice."""


class RecordRepository(ABC, Generic[R]):
    """Lists records newest first. Each belongs to an invoice, and is listed if that is in scope."""

    table: ClassVar[Table]
    noun: ClassVar[str]
    parts: ClassVar[Parts]
    """An invoice must hold these for its records to be read from it."""

    def __init__(self, runner: QueryRunner, sealer: Sealer) -> None:
        self._runner = runner
        self._sealer = sealer
        self._keyset = Keyset(self.table.c.position, 0, self.table.c.tie_breaker, True, True)

    @abstractmethod
    def _conditions(self, row_query: RowQuery) -> Iterator[Where]:
        """Yields the conditions on a row's own columns, apart from its day."""

    @abstractmethod
    def _records(self, transaction: ReadTransaction, rows: list[RowAndInvoice]) -> list[R | None]:
        """Returns each row's record, or None where its invoice no longer has it."""

    async def page(
        self, request: ListRequest, filter_: RecordFilter, paging: Paging
    ) -> RecordPage[R]:
        builder = PageBuilder(self._sealer, self.noun, request, paging, filter_)
        bounds, scopes = builder.bounds(), self._scopes(request)
        name = (self.noun, filter_, request.own_customers)

        def query(transaction: ReadTransaction) -> tuple[list[_Found[R]], int | None, set[str]]:
            groups = [
                RowQuery(transaction.connection, request, group, filter_, is_by_customer=False)
                for group in group_ignoring_customers(scopes)
            ]
            found, count = self._find(transaction, groups, bounds) if paging.has_rows else [], None
            if paging.counts:
                count = transaction.cached(
                    ("count", name), partial(self._count, groups), lambda _: 1
                )
            find_undecided = partial(self._undecided_sources, groups)
            return found, count, transaction.cached(("undecided", name), find_undecided, len)

        (found, count, undecided), completeness = await self._runner.run(request, scopes, query)
        return self._build(builder, request, found, count, undecided, completeness)

    async def pages_by_customer(
        self,
        request: ListRequest,
        keys: Collection[CustomerKey],
        filter_: RecordFilter,
        paging: Paging,
    ) -> dict[CustomerKey, RecordPage[R]]:
        """Returns the first or last page of each customer, whom the request's filters name."""
        scopes = self._scopes(request)
        found = defaultdict[tuple[str, str | None], list[_Found[R]]](list)
        counts, undecided = Counter[CustomerKey](), Counter[CustomerKey]()

        def query(transaction: ReadTransaction) -> None:
            connection, id_ = transaction.connection, self.table.c.id
            for group in group_ignoring_customers(scopes):
                row_query = RowQuery(connection, request, group, filter_, is_by_customer=True)
                if paging.has_rows:
                    first = select(id_).where(self._passes(row_query)).limit(paging.size + 1)
                    first = first.order_by(*self._keyset.order(paging.is_backward))
                    is_first = is_among_first_of_customer(connection, group, id_, first)
                    for one in self._read(transaction, is_first, paging.is_backward):
                        found[one.key.source, one.customer_id].append(one)
                if paging.counts:
                    matches = self._matches(row_query)
                    counts.update(count_by_customer(connection, group, self.table, matches))
                undecided.update(self._count_undecided(row_query))

        _, completeness = await self._runner.run(request, scopes, query)
        pages = {}
        for key in keys:
            own = request.of_customer(key)
            pages[key] = self._build(
                PageBuilder(self._sealer, self.noun, own, paging, filter_),
                own,
                found[key],
                counts[key] if paging.counts else None,
                {key[0]} if undecided[key] else set(),
                completeness.of_customer(own, key),
            )
        return pages

    def _scopes(self, request: ListRequest) -> list[Scope]:
        return self._runner.scopes(request, min_rows_version=GRAPH_ROWS_VERSION)

    def _require_scopes(self, request: ListRequest) -> list[Scope]:
        """Raises for a source that cannot be read yet, where a result has no `sourceErrors`."""
        scopes = self._scopes(request)
        for missing in request.errors.listed():
            raise SyncInProgress(missing.source)
        return scopes

    def _find(
        self, transaction: ReadTransaction, groups: Sequence[RowQuery], bounds: PageBounds
    ) -> list[_Found[R]]:
        id_ = self.table.c.id
        queries = {
            scope.source: select(id_).where(self._matches(group._replace(scopes=[scope])))
            for group in groups
            for scope in group.scopes
        }
        ids = [row[0] for _, row in self._keyset.read(transaction.connection, queries, bounds)]
        return self._read(transaction, id_.in_(ids), bounds.is_backward) if ids else []

    def _count(self, groups: Sequence[RowQuery]) -> int:
        count = select(func.count())
        return sum(
            one.connection.execute(count.where(self._matches(one))).scalar_one() for one in groups
        )

    def _undecided_sources(self, groups: Sequence[RowQuery]) -> set[str]:
        return {source for group in groups for source, _ in self._count_undecided(group)}

    def _build(
        self,
        builder: PageBuilder,
        request: ListRequest,
        found: list[_Found[R]],
        count: int | None,
        undecided_sources: set[str],
        completeness: Completeness,
    ) -> RecordPage[R]:
        for source in undecided_sources | {one.key.source for one in found if one.listed is None}:
            what = f"{self.noun}s that could not be read, or have no date to filter by"
            request.errors.of_source(source, UndecidedFigures(source, what))
        rows = []
        for key, _, listed in found:
            if listed and listed.invoice:
                listed = RecordWithInvoice(
                    listed.record, completeness.marked_if_stale(listed.invoice)
                )
            rows.append((key, listed))
        return builder.build(ConnectionPage, rows, count, completeness)

    def _read(
        self, transaction: ReadTransaction, which: Where, is_backward: bool = False
    ) -> list[_Found[R]]:
        table, sources = self.table, {s.copy.id: s.source for s in transaction.scopes}
        query = select(table).outerjoin(invoices, invoices.c.entry_id == table.c.entry_id)
        rows = transaction.rows_with_invoices(query.where(which), self.parts | {Part.CUSTOMER_ID})
        found = [
            _Found(
                SortKey(row.position, sources[row.copy_id], row.tie_breaker),
                row.customer_id,
                None if record is None else RecordWithInvoice(record, invoice),
            )
            for (row, invoice), record in zip(rows, self._records(transaction, rows), strict=True)
        ]
        return sorted(found, key=lambda one: one.key, reverse=is_backward)

    def _matches(self, row_query: RowQuery) -> Where:
        return owned_by(self.table, row_query.scopes) & self._passes(row_query)

    def _passes(self, row_query: RowQuery) -> Where:
        """Holds for a row that is listed, if it is of the right copy and customer."""
        position, (first_day, last_day) = self.table.c.position, row_query.filter[:2]
        conditions = [~self.table.c.is_unread, self._is_in_scope(row_query)]
        if first_day or last_day:
            conditions.append(position <= -rank_of_day(first_day or date.min))
        if last_day:
            conditions.append(position > -rank_of_next_day(last_day))
        return and_(*conditions, *self._conditions(row_query))

    def _is_in_scope(self, row_query: RowQuery) -> Where:
        return invoice_is_in_scope(self.table, row_query)

    def _count_undecided(self, row_query: RowQuery) -> Counter[CustomerKey]:
        """Counts the lists that could not be read, and the rows that have no day to filter by."""
        table, is_undecided = self.table, is_true(self.table.c.is_unread)
        if row_query.filter.first_day or row_query.filter.last_day:
            is_undecided = and_(
                table.c.position >= 0,
                table.c.is_unread | and_(true(), *self._conditions(row_query)),
            )
        in_scope = and_(
            owned_by(table, row_query.scopes), self._is_in_scope(row_query), is_undecided
        )
        return count_by_customer(row_query.connection, row_query.scopes, table, in_scope)


def invoice_is_in_scope(table: FromClause, row_query: RowQuery) -> Where:
    """Holds for the rows whose invoice passes the filter, given the right copy and customer."""
    scope = row_query.scopes[0]
    if scope.has_text_filter and not row_query.is_by_customer:  # The index finds the few that do.
        matching = select(invoices.c.entry_id).where(
            in_scopes(row_query.connection, row_query.scopes)
        )
        return table.c.entry_id.in_(matching.correlate(None))
    if conditions := scope.row_conditions():
        return exists().where(invoices.c.entry_id == table.c.entry_id, *conditions).correlate(table)
    return true()


def is_of_same_customers(other: FromClause, table: Table, row_query: RowQuery) -> Where:
    """Holds for another row of the same copy if it would be in the same list by its customer."""
    if row_query.scopes[0].filter.customers is None:
        return true()
    if row_query.is_by_customer:  # Adding nothing keeps the database on the index by native id.
        return other.c.customer_id + "" == table.c.customer_id
    return owned_by(other, row_query.scopes)


def record_at(records: object, row: Row[Any]) -> Any:
    """Returns the record of a row from its invoice's list, unless that has changed since."""
    if isinstance(records, Sequence) and row.number < len(records):
        record = records[row.number]
        return record if record.native_id == row.native_id else None
    return None
