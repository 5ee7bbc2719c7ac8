"""Sends a question about many invoices to the mirror, or to the providers, source by source."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from gateway.live.engine import LiveLists
from gateway.model.errors import GatewayError, MirrorRequired, MirrorUnavailable
from gateway.model.grouping import Report
from gateway.model.ordering import Paging
from gateway.model.parts import Needs
from gateway.model.records import Addressee, Invoice
from gateway.model.time import to_instant
from gateway.model.totals import Group, Sums, TotalsQuestion
from gateway.sources.requests import InvoicePage, Question, not_a_cursor

if TYPE_CHECKING:
    from gateway.mirror.service import Mirror


class Lists:
    """A cursor stays with the engine that made it, so it starts by naming the mirrored sources."""

    def __init__(self, live: LiveLists, mirror: "Mirror | None") -> None:
        self._live = live
        self._mirror = mirror

    def mirror_for(self, what: str) -> "Mirror":
        if self._mirror is None:
            raise MirrorRequired(what)
        return self._mirror

    # Pages

    async def page(self, question: Question, paging: Paging, needs: Needs) -> InvoicePage[Any]:
        what = paging.needs_mirror_for or question.needs_mirror_for
        mirror = self.mirror_for(what) if what else self._mirror
        mirrored, paging = _untagged(paging, question)
        if what:
            if mirrored is not None and question.without(mirrored).can_match:
                raise not_a_cursor()
            return await self._from_mirror(
                question.names, question, paging, needs, is_only_way=True
            )
        if mirrored is not None:
            return await self._page(mirrored, question, paging, needs)
        if mirror:
            with suppress(MirrorUnavailable):
                if paging.counts:  # The count must be of the list that is paged.
                    return await self._from_mirror(
                        question.names, question, paging, needs, is_only_way=True
                    )
                return await self._page(mirror.lists.ready(question), question, paging, needs)
        return await self._page(frozenset(), question, paging, needs)

    async def _page(
        self, mirrored: frozenset[str], question: Question, paging: Paging, needs: Needs
    ) -> InvoicePage[Any]:
        if not mirrored:
            page = await self._live.page(question, paging.size, paging.after, needs)
        elif self._mirror is None:
            raise not_a_cursor()
        elif question.without(mirrored).can_match:
            from gateway.invoices.mirror_reader import mixed_page  # It needs SQLAlchemy.

            page = await mixed_page(self._live, self._mirror, mirrored, question, paging, needs)
            _tag_cursors(page, mirrored, question)
        else:
            return await self._from_mirror(mirrored, question, paging, needs, is_only_way=False)
        if paging.counts:
            try:
                page.count = await self.mirror_for("`totalCount`").lists.count(question)
                page.source_errors = question.problems.listed()
            except GatewayError as failure:
                page.count = failure
        return page

    async def _from_mirror(
        self,
        mirrored: frozenset[str],
        question: Question,
        paging: Paging,
        needs: Needs,
        is_only_way: bool,
    ) -> InvoicePage[Any]:
        assert self._mirror is not None
        page = await self._mirror.lists.page(question, paging, needs, may_lack_sources=is_only_way)
        _tag_cursors(page, mirrored, question)
        return page

    # Totals

    async def totals(
        self,
        question: Question,
        asked: TotalsQuestion,
        may_see: Callable[[Invoice | Addressee], bool],
    ) -> Report[Group]:
        if what := question.needs_mirror_for:
            reports = self.mirror_for(what).reports
            return await reports.totals(question, asked, may_see, may_lack_sources=True)
        mirror, sums, mirrored = self._mirror, Sums(asked), frozenset[str]()
        if mirror and (ready := mirror.lists.ready(question)):
            with suppress(MirrorUnavailable):
                if not question.without(ready).can_match:
                    return await mirror.reports.totals(
                        question, asked, may_see, may_lack_sources=False
                    )
                await mirror.reports.add_up(question.only(ready), sums, may_see)
                mirrored = ready
        await self._live.add_up(question.without(mirrored), sums, may_see)
        groups = sums.groups()
        if mirror and mirrored and asked.names_customers:
            groups = await mirror.reports.with_customers(question.only(mirrored), groups, may_see)
        return Report(groups, question.problems.listed(), to_instant(sums.oldest))


def _tag_cursors(page: InvoicePage[Any], mirrored: frozenset[str], question: Question) -> None:
    tag, seal = _tag(mirrored, question), page.seal
    page.seal = lambda checkpoint: f"{tag}.{seal(checkpoint)}"


def _tag(mirrored: frozenset[str], question: Question) -> str:
    bits = (1 << at for at, (source, _) in enumerate(question.wanted) if source.name in mirrored)
    return f"{sum(bits):x}"


def _untagged(paging: Paging, question: Question) -> tuple[frozenset[str] | None, Paging]:
    """The sources that its cursors name as mirrored, if it has any, and the bare cursors."""
    found, cursors = None, {}
    for name, cursor in (("after", paging.after), ("before", paging.before)):
        if cursor is not None:
            tag, _, cursors[name] = cursor.rpartition(".")
            named = _named_by(tag, question)
            found = named if found is None else found & named
    return found, paging._replace(after=cursors.get("after"), before=cursors.get("before"))


def _named_by(tag: str, question: Question) -> frozenset[str]:
    try:
        bits = int(tag or "0", 16)
    except ValueError:
        raise not_a_cursor() from None
    names = frozenset(one.name for at, (one, _) in enumerate(question.wanted) if bits >> at & 1)
    if tag != (_tag(names, question) if names else ""):
        raise not_a_cursor()
    return names
