"""The movements of many invoices, oldest first: a statement, or a journal."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Select,
    and_,
    case,
    false,
    func,
    literal,
    literal_column,
    select,
    true,
    tuple_,
    union_all,
)

from gateway.mirror.queries.keyset import Keyset, PageBounds, SortKey
from gateway.mirror.queries.pages import PageBuilder
from gateway.mirror.queries.periods import periods_in, window_periods
from gateway.mirror.queries.refused_corrections import (
    count_refused_corrections,
    report_refused_corrections,
)
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import Scope, Where, in_scopes
from gateway.mirror.queries.snapshots import REF_COLUMNS, InvoiceRef
from gateway.mirror.queries.sums import (
    COUNTS_ON_LAST_DAY,
    conditions_without_invoice,
    is_credit_to_another,
    report_undecided,
    sum_series,
)
from gateway.mirror.storage.amounts import SumRow, stored_amount
from gateway.mirror.storage.daily_sums import BALANCES, SINCE_VERSION, Columns
from gateway.mirror.storage.record_rows import unattached_corrections
from gateway.mirror.storage.report_rows import origin_in, related_origin
from gateway.mirror.storage.responses import decompress_record, sparse_list_outcomes
from gateway.mirror.storage.tables import invoices, movements, related
from gateway.model.balances import BALANCE_STATUSES
from gateway.model.enums import InvoiceStatus
from gateway.model.errors import DisputesUnread
from gateway.model.filter_fields import NEVER
from gateway.model.filters import RecordFilter
from gateway.model.ledger import LedgerEntry, ListedMovement, Window
from gateway.model.movements import MovementKind
from gateway.model.pages import ConnectionPage, Paging
from gateway.model.records import Correction, Invoice, Part
from gateway.model.reports import Periods, Timeline
from gateway.sources.list_requests import ListRequest, RecordPage, RecordWithInvoice
from gateway.sources.sealing import Sealer

MOVEMENT_PARTS = frozenset({Part.CUSTOMER_ID, Part.CUSTOMER, Part.TRANSACTIONS, Part.CORRECTIONS})
"""An invoice must hold these for the records of its movements to be read from it."""

_ROW = movements.c
_KEYSET = Keyset(_ROW.last_day, None, _ROW.sort_key, is_ascending=True)
_WITH_INVOICES = movements.outerjoin(invoices, invoices.c.entry_id == _ROW.entry_id)


class MovementRow(NamedTuple):
    """Holds what a list reads of a stored movement. Its first fields are named as their columns."""

    key: str
    sort_key: str
    kind: str
    day: int | None
    first_day: int
    last_day: int
    currency: str | None
    amount: int | None
    balance_change: int | None
    odd_amounts: str | None
    is_activity: bool
    owner_id: str | None
    customer_id: str | None
    transaction_id: str | None
    correction_id: str | None
    related_kind: str | None
    related_key: str | None
    is_concealed: bool
    source: str
    invoice: InvoiceRef | None


_STORED_COLUMNS = [_ROW[name] for name in MovementRow._fields[:-3]]


class _Doubts(NamedTuple):
    """Counts the movements in doubt by source, and names the sources that may lack some."""

    unknown: Counter[str]
    undated: Counter[str]
    contested: Counter[str]
    refused: Counter[str]
    unread_disputes: list[str]


class MovementRepository:
    def __init__(self, runner: QueryRunner, sealer: Sealer) -> None:
        self._runner = runner
        self._sealer = sealer

    async def page(
        self, request: ListRequest, filter_: RecordFilter, paging: Paging
    ) -> RecordPage[ListedMovement]:
        builder = PageBuilder(self._sealer, "movement", request, paging, filter_)
        bounds = builder.bounds()
        scopes = self._runner.scopes(request, min_rows_version=SINCE_VERSION)

        def query(transaction: ReadTransaction) -> tuple[list[tuple[SortKey, object]], int | None]:
            statement = Statement(transaction, filter_)
            statement.add_source_errors()
            rows = statement.rows(bounds) if paging.has_rows else {}
            refs = {row.invoice for row in rows.values() if row.invoice}
            snapshots = transaction.snapshots(refs, MOVEMENT_PARTS, should_cache=False)
            records = statement.records(rows.values(), {r: s.value for r, s in snapshots.items()})
            listed: list[tuple[SortKey, object]] = []
            mark = transaction.completeness().marked_if_stale
            for (key, row), record in zip(rows.items(), records, strict=True):
                invoice = mark(snapshots[row.invoice]) if record and row.invoice else None
                listed.append((key, record and RecordWithInvoice(record, invoice)))
            return listed, statement.count() if paging.counts else None

        (listed, count), completeness = await self._runner.run(request, scopes, query)
        return builder.build(ConnectionPage, listed, count, completeness)


class Statement:
    """Reads the movements in a transaction's scopes that pass a filter.

    A movement without a date belongs to the day on which `balances` counts it.
    """

    def __init__(self, transaction: ReadTransaction, filter_: RecordFilter) -> None:
        self._transaction = transaction
        self._request = transaction.request
        self._kinds = filter_.kinds
        days = filter_.first_day or date.min, filter_.last_day or date.max
        self._timeline = Timeline(*days, Periods.among(()))
        self._first, self._last = (day.toordinal() for day in days)
        self._cache_key = ("movements", filter_, self._request.own_customers)

    def rows(self, bounds: PageBounds) -> dict[SortKey, MovementRow]:
        queries = {
            scope.source: self._select(
                scope, *_STORED_COLUMNS, is_concealed(self._request, scope), *REF_COLUMNS
            ).where(*self._is_in_period(scope, bounds))
            for scope in self._transaction.scopes
        }
        return {
            key: MovementRow._make((*row[:-3], key.source, row[-2] and InvoiceRef(*row[-3:])))
            for key, row in _KEYSET.read(self._transaction.connection, queries, bounds)
        }

    def records(
        self, rows: Collection[MovementRow], found: Mapping[InvoiceRef, Invoice]
    ) -> list[ListedMovement | None]:
        """Returns each row's movement, or reports it and gives None if its invoice is not found."""
        unattached = _load_unattached_corrections(self._transaction, rows)
        unread = Counter(row.source for row in rows if row.invoice and row.invoice not in found)
        counts = ((source, "movement", count) for source, count in unread.items())
        report_undecided(self._request, counts, "whose invoice could not be read")

        def record(row: MovementRow) -> ListedMovement | None:
            if row.invoice is None:
                return _to_movement(
                    row, None, unattached.get((row.source, origin_in(row.sort_key)))
                )
            if (invoice := found.get(row.invoice)) is None:
                return None
            return _to_movement(row, invoice, _with_id(row.correction_id, invoice.corrections))

        return list(map(record, rows))

    def count(self) -> int:
        def count_in(scope: Scope) -> int:
            return self._count(scope, *self._is_in_period(scope))

        def count() -> int:
            return sum(map(count_in, self._transaction.scopes))

        return self._transaction.cached(("count", self._cache_key), count, lambda _: 1)

    def add_source_errors(self) -> None:
        """Reports the movements that are in doubt, and the charge-backs that may be missing."""
        name = ("undecided", self._cache_key)
        found = self._transaction.cached(name, self._find_doubts, lambda d: sum(map(len, d)))
        self._report(
            found.unknown, "whose effect on the balance is unknown", "Their change is null"
        )
        self._report(found.undated, "that may belong to another period", COUNTS_ON_LAST_DAY)
        self._report(
            found.contested, "whose payment another invoice claims too", "Each is listed whole"
        )
        report_refused_corrections(self._request, found.refused.items())
        for source in found.unread_disputes:
            self._request.errors.of_source(source, DisputesUnread(source))

    def _report(self, by_source: Counter[str], why: str, outcome: str) -> None:
        counts = ((source, "movement", count) for source, count in by_source.items())
        report_undecided(self._request, counts, why, outcome)

    def _find_doubts(self) -> _Doubts:
        """Those that change a balance are counted as `balances` does, mostly from daily sums."""
        unknown, undated, contested = Counter[str](), Counter[str](), Counter[str]()
        timeline = self._timeline

        def select_keys(columns: Columns, scope: Scope) -> Select[Any]:
            return select(*window_periods(columns, timeline), columns["is_contested"]).where(
                columns["day"] <= self._last,
                columns["last_day"] >= self._first,
                self._is_of_kinds(scope, columns["kind"]),
            )

        def pair(scope: Scope, row: SumRow) -> tuple[Scope, SumRow]:
            return scope, row

        for _, (scope, row) in sum_series(self._transaction, BALANCES, select_keys, pair):
            first, last = periods_in(row.key[:2], timeline, scope.today)
            unknown[scope.source] += row.unknowns[0]
            undated[scope.source] += row.size - row.unknowns[0] if first != last else 0
            contested[scope.source] += row.size if row.key[2] else 0
        for scope in self._transaction.scopes if timeline.has_borders else ():
            changes_nothing = ~_ROW.changes_balance | _ROW.entry_id.is_(None)
            undated[scope.source] += self._count(scope, changes_nothing, *self._is_cut(scope))
        unread = [one.source for one in self._transaction.scopes if self._lacks_disputes(one)]
        refused = count_refused_corrections(self._transaction, self._first, self._last)
        return _Doubts(+unknown, +undated, +contested, refused, unread)

    def _lacks_disputes(self, scope: Scope) -> bool:
        """Looks for the row that stands in for unread disputes, unless sync has listed them all."""
        connection, charged_back = self._transaction.connection, MovementKind.CHARGED_BACK
        is_listed = sparse_list_outcomes(connection, scope.copy)
        kinds = [kind for kind, one in scope.copy.adapter.relations.items() if one.is_sparse]
        is_wanted = self._kinds is None or charged_back.name in self._kinds
        if not is_wanted or all(map(is_listed.get, kinds)):
            return False
        query = select(_ROW.id).select_from(_WITH_INVOICES).where(self._is_in_scope(scope))
        is_placeholder = (_ROW.kind == charged_back.value) & _ROW.sort_key.is_(None)
        query = query.where(is_placeholder, _ROW.day.is_(None), _ROW.first_day <= self._last)
        return connection.scalar(query.limit(1)) is not None

    def _count(self, scope: Scope, *conditions: Where) -> int:
        query = self._select(scope, func.count()).where(*conditions)
        return int(self._transaction.connection.execute(query).scalar_one())

    def _select(self, scope: Scope, *columns: ColumnElement[Any]) -> Select[Any]:
        """Selects from the scope's movements of all days. A concealed one needs a known effect."""
        has_effect = _ROW.changes_balance & _ROW.balance_change.is_not(None)
        return (
            select(*columns)
            .select_from(_WITH_INVOICES)
            .where(_ROW.sort_key.is_not(None), self._is_in_scope(scope))
            .where(
                ~is_concealed(self._request, scope) | has_effect,
                self._is_of_kinds(scope, _ROW.kind),
            )
        )

    def _is_in_scope(self, scope: Scope) -> Where:
        in_copy, is_unattached = _ROW.copy_id == scope.copy.id, _is_unattached(scope)
        if scope.has_text_filter:  # The search finds the few invoices, and they their movements.
            matching = select(invoices.c.entry_id).where(
                in_scopes(self._transaction.connection, [scope])
            )
            ids = select(_ROW.id).correlate(None)
            of_invoices = ids.where(_ROW.entry_id.in_(matching.correlate(None)))
            return _ROW.id.in_(union_all(of_invoices, ids.where(in_copy, is_unattached)))
        if (owners := scope.filter.customers) is not None:
            in_copy &= _ROW.owner_id.in_(sorted(owners))
        return in_copy & (and_(*scope.shared_conditions()) | is_unattached)

    def _is_of_kinds(self, scope: Scope, kind: ColumnElement[str]) -> Where:
        if self._kinds is None:
            return true()
        adjusted = literal(MovementKind.ADJUSTED.value)
        shown_as = case((is_concealed(self._request, scope), adjusted), else_=kind)
        return shown_as.in_([MovementKind[name].value for name in self._kinds])

    def _is_in_period(self, scope: Scope, bounds: PageBounds | None = None) -> Iterator[Where]:
        """An open window ends today, or on its first day if that is still to come."""
        today, is_open = scope.today.toordinal(), _ROW.last_day == NEVER
        lower: ColumnElement[int] = _ROW.last_day
        upper = lower
        if bounds and bounds.start:  # Adding zero makes SQLite seek the cursor, not this border.
            unindexed = _ROW.last_day + literal_column("0")
            lower, upper = (lower, unindexed) if bounds.is_backward else (unindexed, upper)
        yield lower >= self._first
        if self._last < today:
            yield upper <= self._last
        else:
            yield case((is_open, _ROW.first_day), else_=_ROW.last_day) <= self._last
        if self._first > today:
            yield ~is_open | (_ROW.first_day >= self._first)

    def _is_cut(self, scope: Scope) -> Iterator[Where]:
        """Yields the conditions under which a border of the period falls within a window."""
        end = case((_ROW.last_day == NEVER, scope.today.toordinal()), else_=_ROW.last_day)
        yield _ROW.last_day >= self._first
        yield _ROW.first_day <= self._last
        yield (end > self._last) | ((_ROW.first_day < self._first) & (end >= self._first))


def is_concealed(request: ListRequest, scope: Scope) -> Where:
    """Tests for a credit to someone else, by all who the caller is, whomever the filter names."""
    if request.own_customers is None:
        return false()
    own = frozenset(id_ for source, id_ in request.own_customers if source == scope.source)
    return is_credit_to_another(scope._replace(filter=replace(scope.filter, customers=own)))


def _is_unattached(scope: Scope) -> Where:
    """A credit without an invoice passes unless the filter asks what only an invoice could tell."""
    as_in_activity = replace(scope.filter, status=frozenset({InvoiceStatus.ISSUED}))
    if scope.filter.status == BALANCE_STATUSES and as_in_activity.is_about_customers_alone:
        return and_(_ROW.related_kind.is_not(None), *conditions_without_invoice(scope))
    return false()


def _load_unattached_corrections(
    transaction: ReadTransaction, rows: Collection[MovementRow]
) -> dict[tuple[str, str], Correction]:
    """Maps the related records behind the rows that have no invoice, by source and origin."""
    copy_ids = {scope.source: scope.copy.id for scope in transaction.scopes}
    adapters = {copy.id: copy.adapter for copy in transaction.copies}
    keys = {(copy_ids[r.source], r.related_kind, r.related_key) for r in rows if r.related_kind}
    if not keys:
        return {}
    columns = (related.c.copy_id, related.c.kind, related.c.key)
    # SQLite uses no index for the tuples alone.
    each = (c.in_(set(values)) for c, values in zip(columns, zip(*keys, strict=True), strict=True))
    query = select(*columns, related.c.record_id, related.c.body).where(
        *each, tuple_(*columns).in_(keys)
    )
    found = {}
    for copy_id, kind, key, record_id, body in transaction.connection.execute(query):
        adapter = adapters[copy_id]
        record = decompress_record(adapter, body)
        corrections = unattached_corrections(adapter, adapter.relations[kind], key, record)
        if len(corrections) == 1:  # Of several, none can be told to be the movement's.
            found[adapter.source, related_origin(kind, key, record_id)] = corrections[0]
    return found


def _to_movement(
    row: MovementRow, invoice: Invoice | None, correction: Correction | None
) -> ListedMovement | None:
    first, last = date.fromordinal(row.first_day), row.last_day
    is_dated, currency = row.day is not None, invoice.total.currency if invoice else row.currency
    entry = LedgerEntry(
        key=row.key,
        kind=MovementKind(row.kind),
        amount=stored_amount(row, "amount", row.currency),
        balance_change=stored_amount(row, "balance_change", currency),
        day=first if is_dated else None,
        own_day=date.fromordinal(row.day) if row.day else None,
        window=None
        if is_dated
        else Window(first, None if last == NEVER else date.fromordinal(last)),
        in_balance=True,
        in_activity=row.is_activity,
        customer_id=row.customer_id,
        transaction=_with_id(row.transaction_id, invoice and invoice.transactions),
        correction=correction,
    )
    shown = entry.concealed() if row.is_concealed else entry
    invoice_id = invoice.native_id if invoice else ""
    return ListedMovement(row.source, invoice_id, row.owner_id, shown) if shown else None


def _with_id(global_id: str | None, records: object) -> Any:
    if global_id and isinstance(records, Sequence):
        return next((record for record in records if record.id == global_id), None)
    return None
