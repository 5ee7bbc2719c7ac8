"""Sends a question about many invoices to the mirror, or to the providers, source by source."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from gateway.live.engine import LiveEngine
from gateway.model.errors import GatewayError, MirrorRequired, MirrorUnavailable
from gateway.model.pages import Paging
from gateway.model.records import Invoice, Needs, Ownership, to_instant
from gateway.model.reports import Report
from gateway.model.totals import TotalsAccumulator, TotalsGroup, TotalsRequest
from gateway.sources.requests import InvoicePage, ListRequest, invalid_cursor

if TYPE_CHECKING:
    from gateway.mirror.service import Mirror


class Lists:
    """A cursor stays with the engine that made it, so it starts by naming the mirrored sources."""

    def __init__(self, live: LiveEngine, mirror: "Mirror | None") -> None:
        self._live = live
        self._mirror = mirror

    def mirror_for(self, what: str) -> "Mirror":
        if self._mirror is None:
            raise MirrorRequired(what)
        return self._mirror

    # Pages

    async def page(self, request: ListRequest, paging: Paging, needs: Needs) -> InvoicePage[Any]:
        what = paging.needs_mirror_for or request.needs_mirror_for
        mirror = self.mirror_for(what) if what else self._mirror
        mirrored, paging = _untagged(paging, request)
        if what:
            if mirrored is not None and request.without(mirrored).can_match:
                raise invalid_cursor()
            return await self._from_mirror(request.names, request, paging, needs, is_only_way=True)
        if mirrored is not None:
            return await self._page(mirrored, request, paging, needs)
        if mirror:
            with suppress(MirrorUnavailable):
                if paging.counts:  # The count must be of the list that is paged.
                    return await self._from_mirror(
                        request.names, request, paging, needs, is_only_way=True
                    )
                return await self._page(mirror.lists.ready(request), request, paging, needs)
        return await self._page(frozenset(), request, paging, needs)

    async def _page(
        self, mirrored: frozenset[str], request: ListRequest, paging: Paging, needs: Needs
    ) -> InvoicePage[Any]:
        if not mirrored:
            page = await self._live.page(request, paging.size, paging.after, needs)
        elif self._mirror is None:
            raise invalid_cursor()
        elif request.without(mirrored).can_match:
            from gateway.invoices.mirror_reader import mixed_page  # It needs SQLAlchemy.

            page = await mixed_page(self._live, self._mirror, mirrored, request, paging, needs)
            _tag_cursors(page, mirrored, request)
        else:
            return await self._from_mirror(mirrored, request, paging, needs, is_only_way=False)
        if paging.counts:
            try:
                page.count = await self.mirror_for("`totalCount`").lists.count(request)
                page.source_errors = request.errors.listed()
            except GatewayError as failure:
                page.count = failure
        return page

    async def _from_mirror(
        self,
        mirrored: frozenset[str],
        request: ListRequest,
        paging: Paging,
        needs: Needs,
        is_only_way: bool,
    ) -> InvoicePage[Any]:
        assert self._mirror is not None
        page = await self._mirror.lists.page(request, paging, needs, may_lack_sources=is_only_way)
        _tag_cursors(page, mirrored, request)
        return page

    # Totals

    async def totals(
        self,
        request: ListRequest,
        asked: TotalsRequest,
        may_see: Callable[[Invoice | Ownership], bool],
    ) -> Report[TotalsGroup]:
        if what := request.needs_mirror_for:
            reports = self.mirror_for(what).reports
            return await reports.totals(request, asked, may_see, may_lack_sources=True)
        mirror, sums, mirrored = self._mirror, TotalsAccumulator(asked), frozenset[str]()
        if mirror and (ready := mirror.lists.ready(request)):
            with suppress(MirrorUnavailable):
                if not request.without(ready).can_match:
                    return await mirror.reports.totals(
                        request, asked, may_see, may_lack_sources=False
                    )
                await mirror.reports.add_up(request.only(ready), sums, may_see)
                mirrored = ready
        await self._live.add_up(request.without(mirrored), sums, may_see)
        groups = sums.groups()
        if mirror and mirrored and asked.names_customers:
            groups = await mirror.reports.with_customers(request.only(mirrored), groups, may_see)
        return Report(groups, request.errors.listed(), to_instant(sums.oldest))


def _tag_cursors(page: InvoicePage[Any], mirrored: frozenset[str], request: ListRequest) -> None:
    tag, seal = _tag(mirrored, request), page.seal
    page.seal = lambda checkpoint: f"{tag}.{seal(checkpoint)}"


def _tag(mirrored: frozenset[str], request: ListRequest) -> str:
    bits = (1 << at for at, (source, _) in enumerate(request.filters) if source.name in mirrored)
    return f"{sum(bits):x}"


def _untagged(paging: Paging, request: ListRequest) -> tuple[frozenset[str] | None, Paging]:
    """The sources that its cursors name as mirrored, if it has any, and the bare cursors."""
    found, cursors = None, {}
    for name, cursor in (("after", paging.after), ("before", paging.before)):
        if cursor is not None:
            tag, _, cursors[name] = cursor.rpartition(".")
            named = _named_by(tag, request)
            found = named if found is None else found & named
    return found, paging._replace(after=cursors.get("after"), before=cursors.get("before"))


def _named_by(tag: str, request: ListRequest) -> frozenset[str]:
    try:
        bits = int(tag or "0", 16)
    except ValueError:
        raise invalid_cursor() from None
    names = frozenset(one.name for at, (one, _) in enumerate(request.filters) if bits >> at & 1)
    if tag != (_tag(names, request) if names else ""):
        raise invalid_cursor()
    return names
