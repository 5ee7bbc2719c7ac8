"""Totals, activity and taxes, read from the mirror."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from gateway.mirror.customers import MirrorCustomers
from gateway.mirror.queries.activity import activity_sums
from gateway.mirror.queries.completeness import add_source_errors, synced_at
from gateway.mirror.queries.customers import Named, invoices_naming
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.snapshots import Stored
from gateway.mirror.queries.sums import visible
from gateway.mirror.queries.taxes import tax_sums
from gateway.mirror.queries.totals import groups_of
from gateway.model.errors import UndecidedFigures, pluralize
from gateway.model.movements import MovementKind
from gateway.model.records import Customer, Invoice, Ownership
from gateway.model.reports import (
    ActivityGroup,
    ActivityRequest,
    Report,
    TaxGroup,
    activity_groups,
    tax_groups,
)
from gateway.model.totals import TotalsAccumulator, TotalsGroup, TotalsRequest
from gateway.sources.requests import ListRequest

MaySee = Callable[[Invoice | Ownership], bool]

_NOUNS = {
    MovementKind.BILLED: "invoice",
    MovementKind.CREDITED: "credit",
    MovementKind.RECEIVED: "payment",
    MovementKind.REFUNDED: "refund",
}


class MirrorReports:
    def __init__(self, runner: QueryRunner, customers: MirrorCustomers) -> None:
        self._runner = runner
        self._customers = customers

    async def totals(
        self,
        request: ListRequest,
        asked: TotalsRequest,
        may_see: MaySee,
        *,
        may_lack_sources: bool,
    ) -> Report[TotalsGroup]:
        def read(transaction: ReadTransaction) -> tuple[list[TotalsGroup], dict[Named, Stored]]:
            sums = TotalsAccumulator(asked)
            sums.add(visible(groups_of(transaction, asked), may_see))
            groups = sums.groups()
            return groups, _naming(groups, transaction) if asked.names_customers else {}

        runner = self._runner
        scopes = runner.scopes(request, may_lack_sources=may_lack_sources)
        (groups, naming), completeness_list = await (
            runner.run_cached(request, scopes, asked, read, lambda answer: sum(map(len, answer)))
            if request.is_staff
            else runner.run(request, scopes, read)  # Each answer passes `may_see` anew.
        )
        if naming:
            groups = _with(await self._customers.records(naming, scopes, may_see), groups)
        as_of = add_source_errors(completeness_list, request)
        return Report(groups, request.errors.listed(), as_of)

    async def add_up(self, request: ListRequest, sums: TotalsAccumulator, may_see: MaySee) -> None:
        """For totals that also have sources which are read live. If it raises, it added nothing."""
        scopes = self._runner.scopes(request, may_lack_sources=False)
        work = partial(groups_of, request=sums.request)
        groups, completeness_list = await self._runner.run(request, scopes, work)
        sums.add(visible(groups, may_see))
        add_source_errors(completeness_list, request)
        if (oldest := synced_at(completeness_list)) is not None:
            sums.note_read_time(oldest)

    async def with_customers(
        self, request: ListRequest, groups: Sequence[TotalsGroup], may_see: MaySee
    ) -> list[TotalsGroup]:
        """Gives a group of these sources its customer's record."""
        scopes = self._runner.scopes(request)
        naming, _ = await self._runner.run(request, scopes, partial(_naming, groups))
        return _with(await self._customers.records(naming, scopes, may_see), groups)

    async def activity(
        self, request: ListRequest, asked: ActivityRequest, may_see: MaySee
    ) -> Report[ActivityGroup]:
        scopes, work = self._runner.scopes(request), partial(activity_sums, request=asked)
        rows, completeness_list = await self._runner.run_cached(request, scopes, asked, work)
        sums, undecided = (
            visible(rows, may_see),
            {scope.source: Counter[MovementKind]() for scope in scopes},
        )
        for one in sums:
            undecided[one.source][one.kind] += one.undecided
        for source, counts in undecided.items():
            if named := [
                pluralize(counts[kind], noun) for kind, noun in _NOUNS.items() if counts[kind]
            ]:
                what = f"{', '.join(named)} whose date, amount or sign is unknown"
                request.errors.of_source(source, UndecidedFigures(source, what))
        groups = activity_groups(filter(None, (one.decided for one in sums)), asked.dimensions)
        as_of = add_source_errors(completeness_list, request)
        return Report(groups, request.errors.listed(), as_of)

    async def taxes(self, request: ListRequest, may_see: MaySee) -> Report[TaxGroup]:
        scopes = self._runner.scopes(request)
        rows, completeness_list = await self._runner.run_cached(request, scopes, "taxes", tax_sums)
        sums, undecided = visible(rows, may_see), Counter[str]()
        for one in sums:
            undecided[one.source] += one.undecided
        for source, count in (+undecided).items():
            what = f"{pluralize(count, 'invoice')} whose net total, tax or rate is unknown"
            request.errors.of_source(source, UndecidedFigures(source, what))
        groups = tax_groups(filter(None, (one.group for one in sums)))
        as_of = add_source_errors(completeness_list, request)
        return Report(groups, request.errors.listed(), as_of)


def _naming(groups: Sequence[TotalsGroup], transaction: ReadTransaction) -> dict[Named, Stored]:
    return invoices_naming(transaction, {key for group in groups if (key := group.key.customer)})


def _with(customers: Mapping[Named, Customer], groups: Sequence[TotalsGroup]) -> list[TotalsGroup]:
    return [
        group._replace(customer=customers[key])
        if (key := group.key.customer) and key in customers
        else group
        for group in groups
    ]
