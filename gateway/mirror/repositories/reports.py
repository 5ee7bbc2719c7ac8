"""Totals, activity and taxes, which the database adds up."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from functools import cache, partial
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Text, case, func, literal_column, select

from gateway.mirror.queries.completeness import Completeness
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import Scope, group_across_customers, group_by_filter, holds
from gateway.mirror.queries.sums import (
    OwnedSum,
    period_start,
    sum_invoices,
    sum_movements,
    visible_sums,
)
from gateway.mirror.repositories.customers import CustomerRepository, join_by_email
from gateway.mirror.storage.amounts import SumRow, TopGroups
from gateway.mirror.storage.tables import invoices, taxes
from gateway.model import filter_fields
from gateway.model.enums import AgeBucket, PaymentStatus, TotalsDimension
from gateway.model.errors import UndecidedFigures, pluralize
from gateway.model.filters import overdue
from gateway.model.money import Money
from gateway.model.movements import MovementKind
from gateway.model.records import CustomerKey, MaySee
from gateway.model.reports import (
    ActivityGroup,
    ActivityRequest,
    Report,
    TaxGroup,
    activity_groups,
    tax_groups,
)
from gateway.model.taxes import NetAndTax, TaxTreatment
from gateway.model.totals import AGES, GroupKey, TotalsAccumulator, TotalsGroup, TotalsRequest
from gateway.sources.list_requests import ListRequest

_AGE_BUCKETS = list(AgeBucket)
_MOVEMENT_NOUNS = {
    MovementKind.BILLED: "invoice",
    MovementKind.CREDITED: "credit",
    MovementKind.RECEIVED: "payment",
    MovementKind.REFUNDED: "refund",
}


class ReportRepository:
    """Sums are cached with their owners, so that `may_see` checks a cached result too."""

    def __init__(self, runner: QueryRunner, customers: CustomerRepository) -> None:
        self._runner = runner
        self._customers = customers

    async def totals(
        self,
        request: ListRequest,
        totals: TotalsRequest,
        may_see: MaySee,
        *,
        may_lack_sources: bool,
    ) -> Report[TotalsGroup]:
        sums = TotalsAccumulator(totals)
        completeness = await self._add_totals(request, sums, may_see, may_lack_sources)
        groups = sums.groups()
        if totals.names_customers:
            groups = await self.with_customers(request, groups, may_see)
        as_of = completeness.add_source_errors()
        return Report(groups, request.errors.listed(), as_of)

    async def totals_by_customer(
        self,
        request: ListRequest,
        keys: Collection[CustomerKey],
        totals: TotalsRequest,
        may_see: MaySee,
    ) -> dict[CustomerKey, Report[TotalsGroup]]:
        """Returns the totals of each customer, whom the request's filters name."""
        split = replace(totals, dimensions=totals.dimensions | {TotalsDimension.CUSTOMER})
        scopes, query = self._runner.scopes(request), partial(_sum_totals, totals=split)
        rows, completeness = await self._runner.run(request, scopes, query)
        groups = visible_sums(rows, may_see)
        if totals.names_customers:
            groups = await self.with_customers(request, groups, may_see)
        sums = {key: TotalsAccumulator(totals) for key in keys}
        for group in groups:
            assert group.key.customer
            shown = group.key if totals.is_by_customer else group.key._replace(customer=None)
            sums[group.key.customer].add([group._replace(key=shown)])
        reports = {}
        for key in keys:
            own = request.of_customer(key)
            as_of = completeness.of_customer(own, key).add_source_errors()
            reports[key] = Report(sums[key].groups(), own.errors.listed(), as_of)
        return reports

    async def add_up(self, request: ListRequest, sums: TotalsAccumulator, may_see: MaySee) -> None:
        """Adds to totals that also have live sources. If it raises, it has added nothing."""
        completeness = await self._add_totals(request, sums, may_see, may_lack_sources=False)
        completeness.add_source_errors()
        if completeness.synced_at is not None:
            sums.note_read_time(completeness.synced_at)

    async def _add_totals(
        self, request: ListRequest, sums: TotalsAccumulator, may_see: MaySee, may_lack_sources: bool
    ) -> Completeness:
        scopes = self._runner.scopes(request, may_lack_sources=may_lack_sources)
        query = partial(_sum_totals, totals=sums.request)
        groups, completeness = await self._runner.run_cached(request, scopes, sums.request, query)
        sums.add(visible_sums(groups, may_see))
        return completeness

    async def with_customers(
        self, request: ListRequest, groups: Sequence[TotalsGroup], may_see: MaySee
    ) -> list[TotalsGroup]:
        """Gives each group of the request's sources its customer's record."""
        keys = {key for group in groups if (key := group.key.customer)}
        found = await self._customers.get_many(request, keys, may_see)
        return [
            group._replace(customer=found[key]) if (key := group.key.customer) in found else group
            for group in groups
        ]

    async def activity(
        self, request: ListRequest, activity: ActivityRequest, may_see: MaySee
    ) -> Report[ActivityGroup]:
        scopes, query = self._runner.scopes(request), partial(sum_movements, activity=activity)
        rows, completeness = await self._runner.run_cached(request, scopes, activity, query)
        sums = visible_sums(rows, may_see)
        undecided = {scope.source: Counter[MovementKind]() for scope in scopes}
        for one in sums:
            undecided[one.source][one.kind] += one.undecided_count
        for source, counts in undecided.items():
            nouns = [pluralize(counts[k], noun) for k, noun in _MOVEMENT_NOUNS.items() if counts[k]]
            if nouns:
                what = f"{', '.join(nouns)} whose date, amount or sign is unknown"
                request.errors.of_source(source, UndecidedFigures(source, what))
        groups = activity_groups((one.decided for one in sums if one.decided), activity.dimensions)
        as_of = completeness.add_source_errors()
        return Report(groups, request.errors.listed(), as_of)

    async def taxes(self, request: ListRequest, may_see: MaySee) -> Report[TaxGroup]:
        scopes = self._runner.scopes(request)
        rows, completeness = await self._runner.run_cached(request, scopes, "taxes", _sum_taxes)
        sums, undecided = visible_sums(rows, may_see), Counter[str]()
        for one in sums:
            undecided[one.source] += one.undecided_count
        for source, count in (+undecided).items():
            what = f"{pluralize(count, 'invoice')} whose net total, tax or rate is unknown"
            request.errors.of_source(source, UndecidedFigures(source, what))
        groups = tax_groups(one.group for one in sums if one.group)
        as_of = completeness.add_source_errors()
        return Report(groups, request.errors.listed(), as_of)


# Totals


def _sum_totals(transaction: ReadTransaction, totals: TotalsRequest) -> list[OwnedSum[TotalsGroup]]:
    """Returns the groups of each source, in which a key may come more than once."""
    by, measures = totals.dimensions, totals.measures
    by_source, by_customer = TotalsDimension.SOURCE in by, totals.is_by_customer
    by_status, by_age = TotalsDimension.PAYMENT_STATUS in by, TotalsDimension.AGE in by
    by_period, periods_of = bool(totals.periods.months), cache(totals.periods.of)

    def convert(scope: Scope, row: SumRow) -> TotalsGroup:
        values = iter(row.key)
        key = GroupKey(
            next(values),
            scope.copy.adapter.direction,
            scope.source if by_source else None,
            *periods_of(next(values) if by_period else None),
            PaymentStatus[next(values)] if by_status else None,
            _AGE_BUCKETS[age] if by_age and (age := next(values)) is not None else None,
            None,
            (scope.source, native_id) if by_customer and (native_id := next(values)) else None,
        )
        return TotalsGroup(key, row.size, measures, row.sums, row.unknowns)

    top = None
    # Only then is each group of a customer one row, whose rank the database can tell.
    if (
        totals.top
        and by_customer
        and not (by_age or totals.is_by_email)
        and transaction.request.is_staff
    ):
        # Invoices without a customer make groups across sources, which no one source can rank.
        empty = literal_column("''", Text)
        has_no_customer = func.coalesce(invoices.c.customer_id, empty) == empty
        partition = (invoices.c.copy_id, invoices.c.currency)
        top = TopGroups(invoices.c[totals.top.measure], totals.top.size, partition, has_no_customer)

    amounts, groups = tuple(invoices.c[name] for name in measures), list[OwnedSum[TotalsGroup]]()
    for scopes in group_across_customers(transaction.scopes):
        keys = select(*_totals_keys(totals, scopes[0].today))
        groups += sum_invoices(transaction, scopes, keys, amounts, convert, top)
    return _with_emails(transaction, groups, totals) if totals.is_by_email else groups


def _with_emails(
    transaction: ReadTransaction, groups: list[OwnedSum[TotalsGroup]], totals: TotalsRequest
) -> list[OwnedSum[TotalsGroup]]:
    """Gives the groups that share an address one key, unless they are also split by customer."""
    joined = join_by_email(transaction, {c for _, group in groups if (c := group.key.customer)})

    def with_email(group: TotalsGroup) -> TotalsGroup:
        if (customer := group.key.customer) not in joined:
            return group
        email, newest = joined[customer]
        customer = customer if TotalsDimension.CUSTOMER in totals.dimensions else newest
        return group._replace(key=group.key._replace(customer_email=email, customer=customer))

    return [OwnedSum(ownership, with_email(group)) for ownership, group in groups]


def _totals_keys(totals: TotalsRequest, today: date) -> Iterator[ColumnElement[Any]]:
    yield invoices.c.currency
    yield from period_start(invoices.c.issue_month, totals.periods)
    if TotalsDimension.PAYMENT_STATUS in totals.dimensions:
        yield invoices.c.payment_status
    if TotalsDimension.AGE in totals.dimensions:
        yield _age_bucket_index(today).label("age")
    if totals.is_by_customer:
        yield invoices.c.customer_id


def _age_bucket_index(today: date) -> ColumnElement[int]:
    """Does in SQL what `model.totals.age_of` does, and gives an index of `_AGE_BUCKETS`."""
    index: dict[AgeBucket, ColumnElement[int]] = {
        bucket: literal_column(str(at)) for at, bucket in enumerate(_AGE_BUCKETS)
    }
    due_day = invoices.c.due_day
    by_due_day = case(
        *((due_day >= today.toordinal() - days, index[bucket]) for days, bucket in AGES),
        (due_day > filter_fields.NO_DAY, index[AgeBucket.OVER_90]),
    )
    return case(
        (holds(overdue(False), today), index[AgeBucket.NOT_OVERDUE]),
        (holds(overdue(True), today), by_due_day),
    )


# Taxes


class _TaxSum(NamedTuple):
    source: str
    group: TaxGroup | None
    undecided_count: int


def _sum_taxes(transaction: ReadTransaction) -> list[OwnedSum[_TaxSum]]:
    def convert(scope: Scope, row: SumRow) -> _TaxSum:
        currency, rate, is_reverse_charge, is_tax_exempt = row.key[:4]
        treatment = TaxTreatment(rate and Decimal(rate), is_reverse_charge, is_tax_exempt)
        taxed = NetAndTax(*(Money.of(amount, currency) for amount in row.sums))
        group = TaxGroup(scope.copy.adapter.direction, treatment.normalized(taxed.tax), taxed)
        return _TaxSum(scope.source, group if row.unknowns[0] < row.size else None, row.unknowns[0])

    keys = select(
        invoices.c.currency, taxes.c.rate, taxes.c.is_reverse_charge, taxes.c.is_tax_exempt
    )
    keys = keys.join_from(invoices, taxes, taxes.c.entry_id == invoices.c.entry_id)
    sums: list[OwnedSum[_TaxSum]] = []
    for scopes in group_by_filter(transaction.scopes):
        sums += sum_invoices(transaction, scopes, keys, (taxes.c.net, taxes.c.tax), convert)
    return sums
