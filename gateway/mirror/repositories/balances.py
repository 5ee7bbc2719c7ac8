"""Balances and ageing, which the database adds up."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import date
from enum import Enum
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from sqlalchemy import ColumnElement, Select, case, literal, select

from gateway.mirror.queries.periods import AGE_BUCKETS, age_on, periods_in, window_periods
from gateway.mirror.queries.refused_corrections import (
    count_refused_corrections,
    report_refused_corrections,
)
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import Scope, Where, group_by_filter
from gateway.mirror.queries.sums import (
    COUNTS_ON_LAST_DAY,
    OwnedSum,
    is_credit_to_another,
    is_unfiltered,
    largest_customers,
    report_undecided,
    sum_invoices,
    sum_series,
    visible_sums,
)
from gateway.mirror.repositories.customers import join_by_email
from gateway.mirror.repositories.reports import ReportRepository
from gateway.mirror.storage.amounts import SumRow, TopGroups, sum_amounts
from gateway.mirror.storage.daily_sums import BALANCES, SINCE_VERSION, Columns
from gateway.mirror.storage.report_rows import span_bins
from gateway.mirror.storage.tables import invoices, movements, open_spans
from gateway.model.balances import (
    BALANCE_STATUSES,
    AgedSum,
    AgeingGroup,
    AgeingRequest,
    BalanceChange,
    BalanceGroup,
    BalanceRequest,
    Debtor,
    ageing_groups,
    balance_groups,
)
from gateway.model.movements import MovementKind
from gateway.model.records import MaySee
from gateway.model.reports import AFTER, BEFORE, Report
from gateway.sources.list_requests import ListRequest

T = TypeVar("T")
S = TypeVar("S", BalanceChange, AgedSum)

MAX_NAMED_CUSTOMERS = 5_000
"""The largest debtors' ages are read by their ids, unless there are more of them than this."""

_SPAN = open_spans.c


class _Sum(NamedTuple, Generic[S]):
    source: str
    known: S | None
    unknown_count: int = 0
    undated_count: int = 0
    refused_count: int = 0


class BalanceRepository:
    def __init__(self, runner: QueryRunner, reports: ReportRepository) -> None:
        self._runner = runner
        self._reports = reports

    async def balances(
        self, request: ListRequest, balances: BalanceRequest, may_see: MaySee
    ) -> Report[BalanceGroup]:
        scopes = self._runner.scopes(request, min_rows_version=SINCE_VERSION)
        query = partial(_sum_changes, request=balances)
        rows, completeness = await self._runner.run_cached(request, scopes, balances, query)
        sums = visible_sums(rows, may_see)
        unknown = ((one.source, "movement", one.unknown_count) for one in sums)
        report_undecided(request, unknown, "whose effect on the balance is unknown")
        undated = ((one.source, "movement", one.undated_count) for one in sums)
        report_undecided(request, undated, "that may belong to another period", COUNTS_ON_LAST_DAY)
        report_refused_corrections(request, ((one.source, one.refused_count) for one in sums))
        today = max((scope.today for scope in scopes), default=date.min)
        groups = balance_groups((one.known for one in sums if one.known), balances.timeline, today)
        if balances.names_customers:
            groups = await self._reports.with_customers(request, groups, may_see)
        as_of = completeness.add_source_errors()
        return Report(groups, request.errors.listed(), as_of)

    async def ageing(
        self, request: ListRequest, ageing: AgeingRequest, may_see: MaySee
    ) -> Report[AgeingGroup]:
        scopes = self._runner.scopes(request, min_rows_version=SINCE_VERSION)
        query = partial(_sum_open_spans, request=ageing)
        rows, completeness = await self._runner.run_cached(request, scopes, ageing, query)
        sums = visible_sums(rows, may_see)
        unknown = ((one.source, "invoice", one.unknown_count) for one in sums)
        report_undecided(request, unknown, "whose amount due on that day is unknown")
        undated = ((one.source, "invoice", one.undated_count) for one in sums)
        report_undecided(request, undated, "whose age is unknown", "They are in no bucket")
        report_refused_corrections(request, ((one.source, one.refused_count) for one in sums))
        groups = ageing_groups((one.known for one in sums if one.known), ageing.top)
        if ageing.names_customers:
            groups = await self._reports.with_customers(request, groups, may_see)
        as_of = completeness.add_source_errors()
        return Report(groups, request.errors.listed(), as_of)


def _with_emails(
    transaction: ReadTransaction, sums: list[OwnedSum[_Sum[S]]], dimensions: Collection[Enum]
) -> list[OwnedSum[_Sum[S]]]:
    """Makes one debtor of the customers who share an address, if the report is grouped so."""
    if not _is_by(dimensions, "CUSTOMER_EMAIL"):
        return sums
    keys = {one.known.debtor.customer for _, one in sums if one.known}
    joined = join_by_email(transaction, set(filter(None, keys)))
    keeps_customers = _is_by(dimensions, "CUSTOMER")

    def with_email(one: _Sum[S]) -> _Sum[S]:
        if not (one.known and (customer := one.known.debtor.customer) and customer in joined):
            return one
        email, newest = joined[customer]
        debtor = one.known.debtor._replace(
            customer_email=email, customer=customer if keeps_customers else newest
        )
        return one._replace(known=one.known._replace(debtor=debtor))

    return [OwnedSum(ownership, with_email(one)) for ownership, one in sums]


def _refused_credits(
    transaction: ReadTransaction, first_day: int, last_day: int
) -> Iterator[OwnedSum[_Sum[Any]]]:
    has_effect = movements.c.changes_balance & movements.c.balance_change.is_not(None)
    counts = count_refused_corrections(transaction, first_day, last_day, has_effect)
    for source, count in counts.items():
        yield OwnedSum(None, _Sum(source, None, refused_count=count))


def _is_by(dimensions: Iterable[Enum], *names: str) -> bool:
    return any(dimension.name in names for dimension in dimensions)


def _is_by_customer(dimensions: Iterable[Enum]) -> bool:
    return _is_by(dimensions, "CUSTOMER", "CUSTOMER_EMAIL")


def _debtor(scope: Scope, by_source: bool, currency: str, customer_id: str | None) -> Debtor:
    return Debtor(
        currency,
        scope.copy.adapter.direction,
        scope.source if by_source else None,
        customer=(scope.source, customer_id) if customer_id else None,
    )


# Balances


def _sum_changes(
    transaction: ReadTransaction, request: BalanceRequest
) -> list[OwnedSum[_Sum[BalanceChange]]]:
    timeline = request.timeline
    by_source, by_customer = (
        _is_by(request.dimensions, "SOURCE"),
        _is_by_customer(request.dimensions),
    )

    def select_keys(columns: Columns, scope: Scope) -> Select[Any]:
        # Such a payment or credit did lower the amount due, but is not shown as what it is.
        is_adjustment: Where = columns["is_contested"]
        if scope.is_for_customer:
            is_adjustment |= is_credit_to_another(scope)
        kind = case((is_adjustment, literal(MovementKind.ADJUSTED.value)), else_=columns["kind"])
        keys = select(
            columns["currency"], kind.label("shown_as"), *window_periods(columns, timeline)
        )
        keys = keys.where(columns["day"] <= timeline.last_day.toordinal())
        return keys.add_columns(invoices.c.customer_id) if by_customer else keys

    def convert(scope: Scope, row: SumRow) -> _Sum[BalanceChange]:
        currency, kind, *window = row.key[:4]
        first, last = periods_in(window, timeline, scope.today)
        # An unknown change is made up for by an adjustment, unless the amount due is unknown too.
        unknown = row.unknowns[0] if last != BEFORE or window[1] is None else 0
        known = row.size - row.unknowns[0]
        debtor = _debtor(scope, by_source, currency, row.key[4] if by_customer else None)
        change = BalanceChange(debtor, last, MovementKind(kind), row.sums[0])
        undated = known if first != last else 0
        return _Sum(scope.source, change if known and last != AFTER else None, unknown, undated)

    sums = sum_series(transaction, BALANCES, select_keys, convert, needs_rows=by_customer)
    sums += _refused_credits(
        transaction, timeline.first_day.toordinal(), timeline.last_day.toordinal()
    )
    return _with_emails(transaction, sums, request.dimensions)


# Ageing


def _sum_open_spans(
    transaction: ReadTransaction, request: AgeingRequest
) -> list[OwnedSum[_Sum[AgedSum]]]:
    sums: list[OwnedSum[_Sum[AgedSum]]] = []
    for scopes in group_by_filter(transaction.scopes):
        sums += _OpenInvoices(transaction, scopes, request).sums()
    if request.day:  # Today's amounts due are the provider's own.
        sums += _refused_credits(transaction, request.day.toordinal() + 1, request.day.toordinal())
    return _with_emails(transaction, sums, request.dimensions)


class _OpenInvoices:
    """Adds up what was open on a day, in scopes that share a filter."""

    def __init__(
        self, transaction: ReadTransaction, scopes: Sequence[Scope], request: AgeingRequest
    ) -> None:
        self._transaction, self._scopes, self._request = transaction, scopes, request
        self._is_unfiltered = is_unfiltered(transaction, scopes[0], BALANCE_STATUSES)
        today, day = scopes[0].today, request.day or date.max
        self._age = age_on(request.day or today, today).label("age")
        self._is_undecided: Where = _SPAN.amount_due.is_(None)
        self._is_open = (_SPAN.first_day <= day.toordinal()) & (_SPAN.last_day >= day.toordinal())
        if day < today:
            self._is_undecided |= ~_SPAN.is_dated
        else:  # An invoice that was paid on an unknown day has a span without an end.
            self._is_open &= _SPAN.amount_due.is_distinct_from(0) | _SPAN.odd_amounts.is_not(None)
        copy_ids, bins = [scope.copy.id for scope in scopes], span_bins(day.toordinal())
        self._is_in_bins = _SPAN.copy_id.in_(copy_ids) & _SPAN.bin.in_(bins)

    def sums(self) -> Iterator[OwnedSum[_Sum[AgedSum]]]:
        dimensions, top = self._request.dimensions, self._request.top
        can_rank = _is_by(dimensions, "CUSTOMER") and not _is_by(dimensions, "CUSTOMER_EMAIL")
        if top and can_rank and self._transaction.request.is_staff:
            return self._of_largest_debtors(top)
        return self._by_age()

    def _by_age(self, *conditions: Where) -> Iterator[OwnedSum[_Sum[AgedSum]]]:
        dimensions = self._request.dimensions
        by_source, by_customer = _is_by(dimensions, "SOURCE"), _is_by_customer(dimensions)

        def convert(scope: Scope, row: SumRow) -> _Sum[AgedSum]:
            currency, is_undecided, age = row.key[:3]
            if is_undecided:
                return _Sum(scope.source, None, unknown_count=row.size)
            debtor = _debtor(scope, by_source, currency, row.key[3] if by_customer else None)
            aged = AgedSum(debtor, None if age is None else AGE_BUCKETS[age], row.size, row.sums[0])
            return _Sum(scope.source, aged, undated_count=row.size if age is None else 0)

        query = self._select(self._age, *([_SPAN.customer_id] if by_customer else ()))
        return self._sum(query.where(*conditions), convert)

    def _of_largest_debtors(self, count: int) -> Iterator[OwnedSum[_Sum[AgedSum]]]:
        """Has the database rank the customers, and then reads the ages of the largest alone."""
        customer = case((~self._is_undecided, _SPAN.customer_id)).label("debtor")
        copy_id = _SPAN.copy_id if self._is_unfiltered else invoices.c.copy_id
        top = largest_customers(_SPAN.amount_due, count, customer, copy_id)
        undecided, ids = Counter[str](), set[str | None]()
        for _, (scope, row) in self._sum(self._select(customer), lambda *found: found, top):
            _, is_undecided, customer_id = row.key[:3]
            if is_undecided:
                undecided[scope.source] += row.size
            else:
                ids.add(customer_id)
        if len(ids) > MAX_NAMED_CUSTOMERS:
            yield from self._by_age()
            return
        is_ranked: Where = _SPAN.customer_id.in_(ids - {None})
        if None in ids:
            is_ranked |= _SPAN.customer_id.is_(None)
        yield from self._by_age(is_ranked, ~self._is_undecided)
        for source, size in undecided.items():
            yield OwnedSum(None, _Sum(source, None, unknown_count=size))

    def _select(self, *keys: ColumnElement[Any]) -> Select[Any]:
        is_undecided = self._is_undecided.label("is_undecided")
        return select(_SPAN.currency, is_undecided, *keys).where(self._is_open)

    def _sum(
        self, keys: Select[Any], convert: Callable[[Scope, SumRow], T], top: TopGroups | None = None
    ) -> Iterator[OwnedSum[T]]:
        """A few customers' spans are found through their invoices, and any others by their bins."""
        filter_, amounts = self._scopes[0].filter, (_SPAN.amount_due,)
        if filter_.customers is None:
            keys = keys.where(self._is_in_bins)
        if not self._is_unfiltered:
            query = keys.join_from(open_spans, invoices, invoices.c.entry_id == _SPAN.entry_id)
            yield from sum_invoices(
                self._transaction, self._scopes, query, amounts, convert, top, may_scan=False
            )
            return
        by_id = {scope.copy.id: scope for scope in self._scopes}
        query = keys.add_columns(_SPAN.copy_id).where(_SPAN.is_counted)
        if filter_.currency:
            query = query.where(_SPAN.currency == filter_.currency)
        for row in sum_amounts(self._transaction.connection, query, amounts, top):
            yield OwnedSum(None, convert(by_id[row.key[-1]], row))
