"""Totals, activity and taxes, which the database adds up."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import ColumnElement, Select, select

from gateway.mirror.queries.completeness import Completeness
from gateway.mirror.queries.periods import (
    AGE_BUCKETS,
    age_today,
    period_start,
    periods_in,
    window_periods,
)
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import Scope, Where, group_ignoring_customers
from gateway.mirror.queries.sums import (
    HAS_UNCERTAIN_OWNER,
    OwnedSum,
    largest_customers,
    report_undecided,
    sum_invoices,
    sum_series,
    visible_sums,
)
from gateway.mirror.repositories.customers import CustomerRepository, join_by_email
from gateway.mirror.storage.amounts import SumRow
from gateway.mirror.storage.daily_sums import (
    ACTIVITY,
    CREDITED_TAXES,
    SINCE_VERSION,
    TAXES,
    TOTALS,
    Columns,
)
from gateway.mirror.storage.tables import invoices
from gateway.model.balances import AgeingGroup, BalanceGroup
from gateway.model.enums import InvoiceKind, PaymentStatus, TaxDimension, TotalsDimension
from gateway.model.errors import SyncInProgress
from gateway.model.money import Money
from gateway.model.movements import MovementKind
from gateway.model.records import CustomerKey, MaySee
from gateway.model.reports import (
    AFTER,
    BEFORE,
    ActivityGroup,
    ActivityRequest,
    MovementSum,
    Report,
    TaxGroup,
    TaxKey,
    TaxRequest,
    Timeline,
    activity_groups,
    tax_groups,
)
from gateway.model.taxes import NetAndTax, TaxTreatment
from gateway.model.totals import GroupKey, TotalsAccumulator, TotalsGroup, TotalsRequest
from gateway.sources.list_requests import ListRequest

G = TypeVar("G", TotalsGroup, BalanceGroup, AgeingGroup)

_MOVEMENT_NOUNS = {
    MovementKind.BILLED: "invoice",
    MovementKind.CREDITED: "credit",
    MovementKind.RECEIVED: "payment",
    MovementKind.REFUNDED: "refund",
    MovementKind.CHARGED_BACK: "lost dispute",
}
_DAILY_DIMENSIONS = {
    TotalsDimension.SOURCE,
    TotalsDimension.MONTH,
    TotalsDimension.QUARTER,
    TotalsDimension.YEAR,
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
        self, request: ListRequest, groups: Sequence[G], may_see: MaySee
    ) -> list[G]:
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
        scopes, query = self._runner.scopes(request), partial(_sum_activity, activity=activity)
        rows, completeness = await self._runner.run_cached(request, scopes, activity, query)
        sums = visible_sums(rows, may_see)
        undecided = (
            (one.source, noun, one.undecided_count)
            for kind, noun in _MOVEMENT_NOUNS.items()
            for one in sums
            if one.kind is kind
        )
        report_undecided(request, undecided, "whose date, amount or sign is unknown")
        unread = {one.source for one in sums if one.is_unread}
        if activity.wants_charged_back:
            unread |= self._report_older_rows(request, scopes)
        decided = (one.decided for one in sums if one.decided)
        groups = activity_groups(decided, activity.dimensions, unread)
        as_of = completeness.add_source_errors()
        return Report(groups, request.errors.listed(), as_of)

    def _report_older_rows(self, request: ListRequest, scopes: Sequence[Scope]) -> set[str]:
        """Reports the sources whose rows may still lack lost disputes, and returns their names."""
        status = self._runner.monitor.status
        older = {
            s.source for s in scopes if not s.copy.is_readable(status(s.source), SINCE_VERSION)
        }
        for source in older:
            request.errors.of_source(source, SyncInProgress(source))
        return older

    async def taxes(
        self, request: ListRequest, taxes: TaxRequest, may_see: MaySee
    ) -> Report[TaxGroup]:
        needs_ledger = taxes.is_net_of_credits or TaxDimension.COUNTRY in taxes.dimensions
        scopes = self._runner.scopes(request, min_rows_version=SINCE_VERSION if needs_ledger else 0)
        query = partial(_sum_taxes, request=taxes)
        rows, completeness = await self._runner.run_cached(request, scopes, taxes, query)
        sums = visible_sums(rows, may_see)
        invoice_counts = ((s.source, "invoice", s.undecided_count) for s in sums if not s.is_credit)
        is_plain = not (taxes.timeline.has_borders or TaxDimension.COUNTRY in taxes.dimensions)
        what = "net total, tax or rate" if is_plain else "net total, tax, rate, date or country"
        report_undecided(request, invoice_counts, f"whose {what} is unknown")
        credit_counts = ((s.source, "credit", s.undecided_count) for s in sums if s.is_credit)
        report_undecided(request, credit_counts, "whose tax, date or country is unknown")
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
    by_seller = TotalsDimension.SELLER in by

    def convert(scope: Scope, row: SumRow) -> TotalsGroup:
        values = iter(row.key)
        key = GroupKey(
            next(values),
            scope.copy.adapter.direction,
            scope.source if by_source else None,
            *periods_of(next(values) if by_period else None),
            PaymentStatus[next(values)] if by_status else None,
            AGE_BUCKETS[age] if by_age and (age := next(values)) is not None else None,
            None,
            (scope.source, native_id) if by_customer and (native_id := next(values)) else None,
            next(values) if by_seller else None,
        )
        return TotalsGroup(key, row.size, measures, row.sums, row.unknowns)

    amounts, groups = tuple(invoices.c[name] for name in measures), list[OwnedSum[TotalsGroup]]()
    if by <= _DAILY_DIMENSIONS:

        def select_keys(columns: Columns, scope: Scope) -> Select[Any]:
            return select(*_totals_keys(totals, scope.today, columns))

        return sum_series(transaction, TOTALS, select_keys, convert, amounts)

    top = None
    # Only then is each group of a customer one row, whose rank the database can tell.
    is_one_row = by_customer and not (by_age or by_seller or totals.is_by_email)
    if totals.top and is_one_row and transaction.request.is_staff:
        ranked_by, size = invoices.c[totals.top.measure], totals.top.size
        top = largest_customers(ranked_by, size, invoices.c.customer_id, invoices.c.copy_id)
    for scopes in group_ignoring_customers(transaction.scopes):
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


def _totals_keys(
    totals: TotalsRequest, today: date, columns: Columns = TOTALS.columns
) -> Iterator[ColumnElement[Any]]:
    yield columns["currency"]
    yield from period_start(columns["month"], totals.periods)
    if TotalsDimension.PAYMENT_STATUS in totals.dimensions:
        yield invoices.c.payment_status
    if TotalsDimension.AGE in totals.dimensions:
        yield age_today(today).label("age")
    if totals.is_by_customer:
        yield invoices.c.customer_id
    if TotalsDimension.SELLER in totals.dimensions:
        yield invoices.c.seller_name


# Activity


class _ActivitySum(NamedTuple):
    source: str
    kind: MovementKind
    decided: MovementSum | None = None
    undecided_count: int = 0
    is_unread: bool = False
    """The source's lost disputes could not all be read, which leaves the other sums whole."""


def _sum_activity(
    transaction: ReadTransaction, activity: ActivityRequest
) -> list[OwnedSum[_ActivitySum]]:
    timeline = activity.timeline

    def select_keys(columns: Columns, scope: Scope) -> Select[Any]:
        return _select_movement_keys(columns, scope, timeline).add_columns(columns["kind"])

    def convert(scope: Scope, row: SumRow) -> _ActivitySum:
        period, undecided = _period_and_undecided(scope, row, timeline)
        kind = MovementKind(row.key[4])
        if kind is MovementKind.CHARGED_BACK and row.unknowns[0] and undecided:
            return _ActivitySum(scope.source, kind, is_unread=True)
        if period is None:
            return _ActivitySum(scope.source, kind, None, undecided)
        amount = Money.of(row.sums[0], row.key[0])
        decided = MovementSum(scope.source, scope.copy.adapter.direction, period, kind, amount)
        return _ActivitySum(scope.source, kind, decided, undecided)

    return sum_series(transaction, ACTIVITY, select_keys, convert)


def _select_movement_keys(columns: Columns, scope: Scope, timeline: Timeline) -> Select[Any]:
    """Selects the currency, and then the three keys that `_period_and_undecided` reads."""
    is_in_doubt: Where = columns["is_contested"]
    if scope.is_for_customer:
        is_in_doubt = (is_in_doubt | HAS_UNCERTAIN_OWNER).label("is_in_doubt")
    keys = select(columns["currency"], is_in_doubt, *window_periods(columns, timeline))
    if not timeline.has_borders:
        return keys
    return keys.where(
        columns["day"] <= timeline.last_day.toordinal(),
        columns["last_day"] >= timeline.first_day.toordinal(),
    )


def _period_and_undecided(scope: Scope, row: SumRow, timeline: Timeline) -> tuple[int | None, int]:
    """Returns the period of a sum of movements, or None if none counts, and the undecided count."""
    is_in_doubt, first, last = row.key[1], *periods_in(row.key[2:4], timeline, scope.today)
    if first == last and first in (BEFORE, AFTER):
        return None, 0
    undecided = row.size if is_in_doubt or first != last else row.unknowns[0]
    return first if undecided < row.size else None, undecided


# Taxes


class _TaxSum(NamedTuple):
    source: str
    is_credit: bool
    group: TaxGroup | None
    undecided_count: int


def _sum_taxes(transaction: ReadTransaction, request: TaxRequest) -> list[OwnedSum[_TaxSum]]:
    sums = _sum_invoice_taxes(transaction, request)
    # With that filter the invoices are the credits, and are negative already.
    is_of_corrections = any(s.filter.kind is InvoiceKind.CORRECTION for s in transaction.scopes)
    if request.is_net_of_credits and not is_of_corrections:
        sums += _sum_credit_taxes(transaction, request)
    return sums


def _sum_invoice_taxes(
    transaction: ReadTransaction, request: TaxRequest
) -> list[OwnedSum[_TaxSum]]:
    timeline = request.timeline

    def select_keys(columns: Columns, scope: Scope) -> Select[Any]:
        is_undated = columns["month"].is_(None)
        keys = select(columns["currency"], *period_start(columns["month"], timeline.periods))
        if timeline.has_borders:
            days = timeline.first_day.toordinal(), timeline.last_day.toordinal()
            keys = keys.add_columns(is_undated.label("is_undated"))
            keys = keys.where(columns["day"].between(*days) | is_undated)
        return keys.add_columns(*_tax_keys(columns, request))

    def convert(scope: Scope, row: SumRow) -> _TaxSum:
        values = iter(row.key[1:])
        period = next(values) if timeline.periods.months else None
        is_undated = timeline.has_borders and next(values)
        if is_undated or row.unknowns[0] == row.size:
            return _TaxSum(scope.source, False, None, row.size)
        group = _tax_group(scope, request, row.key[0], period, values, row.sums)
        return _TaxSum(scope.source, False, group, row.unknowns[0] if group else row.size)

    return sum_series(transaction, TAXES, select_keys, convert)


def _sum_credit_taxes(transaction: ReadTransaction, request: TaxRequest) -> list[OwnedSum[_TaxSum]]:
    timeline = request.timeline

    def select_keys(columns: Columns, scope: Scope) -> Select[Any]:
        keys = _select_movement_keys(columns, scope, timeline)
        return keys.add_columns(*_tax_keys(columns, request))

    def convert(scope: Scope, row: SumRow) -> _TaxSum:
        period, undecided = _period_and_undecided(scope, row, timeline)
        if period is None:
            return _TaxSum(scope.source, True, None, undecided)
        subtracted = [amount.copy_negate() for amount in row.sums]
        group = _tax_group(scope, request, row.key[0], period, iter(row.key[4:]), subtracted)
        return _TaxSum(scope.source, True, group, undecided if group else row.size)

    return sum_series(transaction, CREDITED_TAXES, select_keys, convert)


def _tax_keys(columns: Columns, request: TaxRequest) -> Iterator[ColumnElement[Any]]:
    yield from (columns["rate"], columns["is_reverse_charge"], columns["is_tax_exempt"])
    if TaxDimension.COUNTRY in request.dimensions:
        yield columns["country"]


def _tax_group(
    scope: Scope,
    request: TaxRequest,
    currency: str,
    period: int | None,
    tax_keys: Iterator[Any],
    sums: Sequence[Decimal],
) -> TaxGroup | None:
    """Returns None if the report is by country, and that is unknown."""
    rate, is_reverse_charge, is_tax_exempt = islice(tax_keys, 3)
    country = next(tax_keys) if TaxDimension.COUNTRY in request.dimensions else ""
    if country is None:
        return None
    source = scope.source if TaxDimension.SOURCE in request.dimensions else None
    direction, periods = scope.copy.adapter.direction, request.timeline.periods.of(period)
    taxed = NetAndTax(*(Money.of(amount, currency) for amount in sums))
    # The rows of the first release have each provider's own flags.
    treatment = TaxTreatment(rate and Decimal(rate), is_reverse_charge, is_tax_exempt)
    key = TaxKey(currency, direction, source, country or None, *periods)
    return TaxGroup(key, treatment.normalized(taxed.tax), taxed)
