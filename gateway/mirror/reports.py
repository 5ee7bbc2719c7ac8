"""Totals, activity and taxes, read from the mirror."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from gateway.mirror.customers import MirrorCustomers
from gateway.mirror.queries.activity import activity_sums
from gateway.mirror.queries.answering import Answering, Reading
from gateway.mirror.queries.customers import Named, invoices_naming
from gateway.mirror.queries.snapshots import Stored
from gateway.mirror.queries.standing import reported, synced_at
from gateway.mirror.queries.sums import visible
from gateway.mirror.queries.taxes import tax_sums
from gateway.mirror.queries.totals import groups_of
from gateway.model.activity import ActivityGroup, ActivityQuestion, activity_groups
from gateway.model.errors import UndecidedFigures, counted
from gateway.model.grouping import Report
from gateway.model.movements import MovementKind
from gateway.model.records import Addressee, Customer, Invoice
from gateway.model.taxes import TaxGroup, tax_groups
from gateway.model.totals import Group, Sums, TotalsQuestion
from gateway.sources.requests import Question

MaySee = Callable[[Invoice | Addressee], bool]

_NOUNS = {
    MovementKind.BILLED: "invoice",
    MovementKind.CREDITED: "credit",
    MovementKind.RECEIVED: "payment",
    MovementKind.REFUNDED: "refund",
}


class MirrorReports:
    def __init__(self, answering: Answering, customers: MirrorCustomers) -> None:
        self._answering = answering
        self._customers = customers

    async def totals(
        self, question: Question, asked: TotalsQuestion, may_see: MaySee, *, may_lack_sources: bool
    ) -> Report[Group]:
        def read(reading: Reading) -> tuple[list[Group], dict[Named, Stored]]:
            sums = Sums(asked)
            sums.add(visible(groups_of(reading, asked), may_see))
            groups = sums.groups()
            return groups, _naming(groups, reading) if asked.names_customers else {}

        answering = self._answering
        scopes = answering.scopes(question, may_lack_sources=may_lack_sources)
        (groups, naming), standings = await (
            answering.recall(question, scopes, asked, read, lambda answer: sum(map(len, answer)))
            if question.is_staff
            else answering.ask(question, scopes, read)  # Each answer passes `may_see` anew.
        )
        if naming:
            groups = _with(await self._customers.records(naming, scopes, may_see), groups)
        as_of = reported(standings, question)
        return Report(groups, question.problems.listed(), as_of)

    async def add_up(self, question: Question, sums: Sums, may_see: MaySee) -> None:
        """For totals that also have sources which are read live. If it raises, it added nothing."""
        scopes = self._answering.scopes(question, may_lack_sources=False)
        work = partial(groups_of, question=sums.question)
        groups, standings = await self._answering.ask(question, scopes, work)
        sums.add(visible(groups, may_see))
        reported(standings, question)
        if (oldest := synced_at(standings)) is not None:
            sums.rests_on(oldest)

    async def with_customers(
        self, question: Question, groups: Sequence[Group], may_see: MaySee
    ) -> list[Group]:
        """Gives a group of these sources its customer's record."""
        scopes = self._answering.scopes(question)
        naming, _ = await self._answering.ask(question, scopes, partial(_naming, groups))
        return _with(await self._customers.records(naming, scopes, may_see), groups)

    async def activity(
        self, question: Question, asked: ActivityQuestion, may_see: MaySee
    ) -> Report[ActivityGroup]:
        scopes, work = self._answering.scopes(question), partial(activity_sums, question=asked)
        rows, standings = await self._answering.recall(question, scopes, asked, work)
        sums, undecided = (
            visible(rows, may_see),
            {scope.source: Counter[MovementKind]() for scope in scopes},
        )
        for one in sums:
            undecided[one.source][one.kind] += one.undecided
        for source, counts in undecided.items():
            if named := [
                counted(counts[kind], noun) for kind, noun in _NOUNS.items() if counts[kind]
            ]:
                what = f"{', '.join(named)} whose date, amount or sign is unknown"
                question.problems.of_source(source, UndecidedFigures(source, what))
        groups = activity_groups(filter(None, (one.decided for one in sums)), asked.dimensions)
        as_of = reported(standings, question)
        return Report(groups, question.problems.listed(), as_of)

    async def taxes(self, question: Question, may_see: MaySee) -> Report[TaxGroup]:
        scopes = self._answering.scopes(question)
        rows, standings = await self._answering.recall(question, scopes, "taxes", tax_sums)
        sums, undecided = visible(rows, may_see), Counter[str]()
        for one in sums:
            undecided[one.source] += one.undecided
        for source, count in (+undecided).items():
            what = f"{counted(count, 'invoice')} whose net total, tax or rate is unknown"
            question.problems.of_source(source, UndecidedFigures(source, what))
        groups = tax_groups(filter(None, (one.group for one in sums)))
        as_of = reported(standings, question)
        return Report(groups, question.problems.listed(), as_of)


def _naming(groups: Sequence[Group], reading: Reading) -> dict[Named, Stored]:
    return invoices_naming(reading, {key for group in groups if (key := group.key.customer)})


def _with(customers: Mapping[Named, Customer], groups: Sequence[Group]) -> list[Group]:
    return [
        group._replace(customer=customers[key])
        if (key := group.key.customer) and key in customers
        else group
        for group in groups
    ]
