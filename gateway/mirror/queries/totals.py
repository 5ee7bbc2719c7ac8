"""Sums of invoices, made in the database."""

from collections.abc import Iterator
from datetime import date
from functools import cache
from typing import Any

from sqlalchemy import ColumnElement, Select, case, func, literal_column, select

from gateway.mirror.queries.conditions import Scope, holds
from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.sums import Addressed, invoice_sums, period_start
from gateway.mirror.storage.amounts import Largest, Summed
from gateway.mirror.storage.reuse import cached_statement
from gateway.mirror.storage.tables import invoices
from gateway.model import filter_fields
from gateway.model.enums import AgeBucket, PaymentStatus, TotalsDimension
from gateway.model.filters import overdue
from gateway.model.totals import AGES, GroupKey, Top, TotalsGroup, TotalsRequest

_BUCKETS = list(AgeBucket)


def groups_of(transaction: ReadTransaction, request: TotalsRequest) -> list[Addressed[TotalsGroup]]:
    """Each source's own, and a key perhaps more than once."""
    by, measures = request.dimensions, request.measures
    amounts = tuple(invoices.c[name] for name in measures)
    by_source, by_customer = TotalsDimension.SOURCE in by, TotalsDimension.CUSTOMER in by
    by_status, by_age = TotalsDimension.PAYMENT_STATUS in by, TotalsDimension.AGE in by
    by_period, periods_of = bool(request.periods.months), cache(request.periods.of)

    # Only then is each group of a customer one row, whose rank the database can tell.
    can_rank = by_customer and not by_age and transaction.is_for_staff
    largest = (
        _largest(request.top, transaction.matcher.copy_id) if request.top and can_rank else None
    )

    def read(scope: Scope, row: Summed) -> TotalsGroup:
        adapter, values = scope.copy.adapter, iter(row.key)
        key = GroupKey(
            next(values),
            adapter.direction,
            adapter.source if by_source else None,
            *periods_of(next(values) if by_period else None),
            PaymentStatus[next(values)] if by_status else None,
            _BUCKETS[age] if by_age and (age := next(values)) is not None else None,
            (adapter.source, own) if by_customer and (own := next(values)) else None,
        )
        return TotalsGroup(key, row.size, measures, row.sums, row.unknowns)

    def compute(scopes: list[Scope]) -> Iterator[tuple[Scope, Addressed[TotalsGroup]]]:
        for today in {scope.today for scope in scopes}:
            keys, alike = _by_keys(request, today), [s for s in scopes if s.today == today]
            yield from invoice_sums(transaction, alike, keys, amounts, read, largest=largest)

    return transaction.for_each(("totals", by, measures, largest and request.top), compute)


@cached_statement
def _by_keys(request: TotalsRequest, today: date) -> Select[Any]:
    return select(*_keys(request, today))


def _keys(request: TotalsRequest, today: date) -> Iterator[ColumnElement[Any]]:
    by = request.dimensions
    yield invoices.c.currency
    yield from period_start(invoices.c.issue_month, request.periods)
    if TotalsDimension.PAYMENT_STATUS in by:
        yield invoices.c.payment_status
    if TotalsDimension.AGE in by:
        yield _age(today).label("age")
    if TotalsDimension.CUSTOMER in by:
        yield invoices.c.customer_id


@cached_statement
def _largest(top: Top, copy_id: ColumnElement[int]) -> Largest:
    """Invoices without a customer make groups across sources, so no one source can rank those."""
    has_no_customer = func.coalesce(invoices.c.customer_id, literal_column("''")) == literal_column(
        "''"
    )
    rivals_share = (copy_id, invoices.c.currency)
    return Largest(invoices.c[top.measure], top.size, rivals_share, has_no_customer)


def _age(today: date) -> ColumnElement[int]:
    """As `model.totals.age_of`, but that a bucket is its place in `_BUCKETS`."""

    def place(bucket: AgeBucket) -> ColumnElement[int]:
        return literal_column(str(_BUCKETS.index(bucket)))

    due_day = invoices.c.due_day
    by_due_day = case(
        *((due_day >= today.toordinal() - days, place(bucket)) for days, bucket in AGES),
        (due_day > filter_fields.NO_DAY, place(AgeBucket.OVER_90)),
    )
    return case(
        (holds(overdue(False), today), place(AgeBucket.NOT_OVERDUE)),
        (holds(overdue(True), today), by_due_day),
    )
