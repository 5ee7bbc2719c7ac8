"""Routes a list or a total to the mirror or to the live engine, source by source."""

from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from gateway.invoices.mirror_reader import mixed_page
from gateway.live.engine import LiveEngine
from gateway.model.errors import GatewayError, MirrorRequired, MirrorUnavailable
from gateway.model.pages import Paging
from gateway.model.records import CustomerKey, MaySee, Needs, to_instant
from gateway.model.reports import Report
from gateway.model.totals import TotalsAccumulator, TotalsGroup, TotalsRequest
from gateway.sources.list_requests import InvoicePage, ListRequest, invalid_cursor

if TYPE_CHECKING:
    from gateway.mirror.service import Mirror

_SOLE_SOURCE_TAG = "1"
"""This is what `_tag` gives for a request of one source, which is mirrored."""


class EngineRouter:
    """A cursor stays with the engine that made it, so its tag names the mirrored sources."""

    def __init__(self, live: LiveEngine, mirror: "Mirror | None") -> None:
        self._live = live
        self._mirror = mirror

    def require_mirror(self, feature: str) -> "Mirror":
        if self._mirror is None:
            raise MirrorRequired(feature)
        return self._mirror

    async def page(self, request: ListRequest, paging: Paging, needs: Needs) -> InvoicePage[Any]:
        if feature := paging.needs_mirror_for or request.needs_mirror_for:
            self.require_mirror(feature)
        mirrored, paging = _untag_cursors(paging, request)
        if feature:
            if mirrored is not None and request.without(mirrored).can_match:
                raise invalid_cursor()
            return await self._mirror_page(None, request, paging, needs)
        if self._mirror and mirrored is None:
            with suppress(MirrorUnavailable):
                if paging.counts:  # The count must be of the list that is paged.
                    return await self._mirror_page(None, request, paging, needs)
                return await self._page(
                    self._mirror.invoices.ready_sources(request), request, paging, needs
                )
        return await self._page(mirrored or frozenset(), request, paging, needs)

    async def pages_by_customer(
        self, request: ListRequest, keys: Collection[CustomerKey], paging: Paging, needs: Needs
    ) -> dict[CustomerKey, InvoicePage[Any]]:
        """Returns mirrored customers' pages, whose cursors go on in each one's own `page`."""
        assert self._mirror is not None
        pages = await self._mirror.invoices.pages_by_customer(request, keys, paging, needs)
        for page in pages.values():
            _prefix_cursors(page, _SOLE_SOURCE_TAG)
        return dict(pages)

    async def _page(
        self, mirrored: frozenset[str], request: ListRequest, paging: Paging, needs: Needs
    ) -> InvoicePage[Any]:
        if not mirrored:
            page = await self._live.page(request, paging.size, paging.after, needs)
        elif self._mirror is None:
            raise invalid_cursor()
        elif request.without(mirrored).can_match:
            page = await mixed_page(self._live, self._mirror, mirrored, request, paging, needs)
            _tag_cursors(page, mirrored, request)
        else:
            return await self._mirror_page(mirrored, request, paging, needs)
        if paging.counts:
            try:
                page.count = await self.require_mirror("`totalCount`").invoices.count(request)
                page.source_errors = request.errors.listed()
            except GatewayError as failure:
                page.count = failure
        return page

    async def _mirror_page(
        self, mirrored: frozenset[str] | None, request: ListRequest, paging: Paging, needs: Needs
    ) -> InvoicePage[Any]:
        """With None for `mirrored`, the mirror serves all sources, even those that it lacks."""
        assert self._mirror is not None
        page = await self._mirror.invoices.page(
            request, paging, needs, may_lack_sources=not mirrored
        )
        _tag_cursors(page, mirrored or request.names, request)
        return page

    async def totals(
        self, request: ListRequest, totals: TotalsRequest, may_see: MaySee
    ) -> Report[TotalsGroup]:
        if feature := request.needs_mirror_for or (
            "CUSTOMER_EMAIL" if totals.is_by_email else None
        ):
            reports = self.require_mirror(feature).reports
            return await reports.totals(request, totals, may_see, may_lack_sources=True)
        mirror, sums, mirrored = self._mirror, TotalsAccumulator(totals), frozenset[str]()
        if mirror and (ready := mirror.invoices.ready_sources(request)):
            with suppress(MirrorUnavailable):
                if not request.without(ready).can_match:
                    return await mirror.reports.totals(
                        request, totals, may_see, may_lack_sources=False
                    )
                await mirror.reports.add_up(request.only(ready), sums, may_see)
                mirrored = ready
        await self._live.add_up(request.without(mirrored), sums, may_see)
        groups = sums.groups()
        if mirror and mirrored and totals.names_customers:
            groups = await mirror.reports.with_customers(request.only(mirrored), groups, may_see)
        return Report(groups, request.errors.listed(), to_instant(sums.oldest))


def _tag_cursors(page: InvoicePage[Any], mirrored: frozenset[str], request: ListRequest) -> None:
    _prefix_cursors(page, _tag(mirrored, request))


def _prefix_cursors(page: InvoicePage[Any], tag: str) -> None:
    seal = page.seal
    page.seal = lambda checkpoint: f"{tag}.{seal(checkpoint)}"


def _tag(mirrored: frozenset[str], request: ListRequest) -> str:
    bits = (
        1 << index for index, (source, _) in enumerate(request.filters) if source.name in mirrored
    )
    return f"{sum(bits):x}"


def _untag_cursors(paging: Paging, request: ListRequest) -> tuple[frozenset[str] | None, Paging]:
    """Returns the sources that the cursors name as mirrored, and the cursors without tags."""
    mirrored, cursors = None, {}
    for name, cursor in (("after", paging.after), ("before", paging.before)):
        if cursor is not None:
            tag, _, cursors[name] = cursor.rpartition(".")
            named = _sources_in_tag(tag, request)
            mirrored = named if mirrored is None else mirrored & named
    return mirrored, paging._replace(after=cursors.get("after"), before=cursors.get("before"))


def _sources_in_tag(tag: str, request: ListRequest) -> frozenset[str]:
    try:
        bits = int(tag or "0", 16)
    except ValueError:
        raise invalid_cursor() from None
    names = frozenset(
        source.name for index, (source, _) in enumerate(request.filters) if bits >> index & 1
    )
    if tag != (_tag(names, request) if names else ""):
        raise invalid_cursor()
    return names
