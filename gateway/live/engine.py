"""Pages and totals, read from the providers."""

import asyncio
from collections.abc import Callable, Mapping
from functools import cache

from cachetools import LRUCache

from gateway.live.cursor import SourceCursor
from gateway.live.index import Index
from gateway.live.look_ups import Outcome, look_up
from gateway.live.merge import Merge, MergeCheckpoint, Pick
from gateway.live.plans import Plan, plan
from gateway.live.readers import RowReader
from gateway.live.recent_pages import RecentPages, versions_of
from gateway.live.totals import RouteSum
from gateway.model.errors import GatewayError
from gateway.model.records import Invoice, Needs
from gateway.model.totals import TotalsAccumulator
from gateway.plugin.listing import Listing
from gateway.sources.events import SourceEvent
from gateway.sources.requests import (
    InvoicePage,
    ListRequest,
    open_cursor,
)
from gateway.sources.scan.id_set import IdSet
from gateway.sources.sealing import Sealer
from gateway.sources.source import Source


class LiveEngine:
    def __init__(self, sealer: Sealer) -> None:
        self._sealer = sealer
        self._indexes: dict[str, dict[Listing, Index]] = {}
        self._plans: LRUCache[object, Plan] = LRUCache(256)  # One for each filter in use; 1 MB.
        self._recent = RecentPages()

    def on_event(self, source: Source, event: SourceEvent) -> None:
        for index in self._indexes.get(source.name, {}).values():
            index.on_event(event)

    async def page(
        self,
        request: ListRequest,
        first: int,
        after: str | None,
        needs: Needs,
        readers: Mapping[str, RowReader] = {},
    ) -> InvoicePage[MergeCheckpoint]:
        """`readers` are for those of the sources that are not to be read from their providers."""
        plan = self._plan(request, frozenset(readers))
        if readers or request.errors.listed():
            return await self._merged(plan, request, first, after, needs, readers)
        key = (plan.fingerprint, request.is_staff, first, after, needs)
        versions = versions_of(plan, request.now)
        if page := self._recent.get(key, versions):
            for route in plan.routes:
                route.source.cache.count["hit"]()
            return page
        page = await self._merged(plan, request, first, after, needs, readers)
        if versions == versions_of(plan, request.now):  # So it was made from the cache alone.
            self._recent.put(key, versions, page)
        return page

    async def _merged(
        self,
        plan: Plan,
        request: ListRequest,
        first: int,
        after: str | None,
        needs: Needs,
        readers: Mapping[str, RowReader],
    ) -> InvoicePage[MergeCheckpoint]:
        errors = request.errors
        cursors = open_cursor(self._sealer, after, plan.fingerprint, list[SourceCursor])
        if cursors is None:
            cursors = [SourceCursor()] * len(plan.routes)
        # Finding the page must leave the calls that filling it in will take.
        budget = request.budget.reserving(first) if needs.now else request.budget
        merge = Merge(plan, cursors, request.now, budget, errors, needs.now | needs.later, readers)
        picks = await merge.pick(first)

        thin = [pick for pick in picks if not needs.now <= pick.snapshot.value.holds]
        fills = [_fill_in(pick, merge, needs, request) for pick in thin]
        outcomes = await asyncio.gather(*fills) if fills else []
        fuller = {pick.snapshot: outcome for pick, outcome in zip(thin, outcomes, strict=True)}
        nodes, checkpoints, failures = [], [], {}
        for pick in picks:
            outcome = fuller.get(pick.snapshot, pick.snapshot)
            if isinstance(outcome, GatewayError):
                failures[pick.snapshot], outcome = outcome, pick.snapshot
            if outcome is not None:
                nodes.append(outcome)
                checkpoints.append(pick.checkpoint)

        has_more = merge.has_more()
        # A page that was cut short ends where the reading did, which may be past its last invoice.
        is_cut_short = has_more and len(picks) < first
        return InvoicePage(
            nodes=nodes,
            checkpoints=checkpoints,
            end=merge.checkpoint() if is_cut_short else picks[-1].checkpoint if picks else None,
            seal=cache(lambda at: self._sealer.seal(merge.cursors(at), plan.fingerprint)),
            has_next_page=has_more,
            has_previous_page=after is not None,
            source_errors=errors.listed(),
            failures=failures,
        )

    async def add_up(
        self, request: ListRequest, sums: TotalsAccumulator, may_see: Callable[[Invoice], bool]
    ) -> None:
        now, budget, errors = request.now, request.budget, request.errors
        counted, route_sums = IdSet(), []

        def once(invoice: Invoice) -> bool:
            """An invoice that is given to another customer can be in the listings of both."""
            return may_see(invoice) and counted.add(f"{invoice.source}/{invoice.native_id}")

        for route in self._plan(request).routes:
            may_count = may_see if route.listing.customer is None else once
            route_sums.append(RouteSum(route, sums, may_count, now, budget, errors))
        await asyncio.gather(*(route_sum.run() for route_sum in route_sums))

    def _plan(self, request: ListRequest, mirrored: frozenset[str] = frozenset()) -> Plan:
        key = (request.filters, request.is_staff, mirrored)
        found = self._plans.get(key)
        if found is None:
            found = self._plans[key] = plan(*key, self._indexes)
        return found


async def _fill_in(pick: Pick, merge: Merge, needs: Needs, request: ListRequest) -> Outcome:
    """The invoice with all that is selected, from one answer, so that its figures agree."""
    stream, native_id = pick.stream, pick.snapshot.value.native_id
    found = await look_up(stream.source, native_id, needs, stream.closed_budget or request.budget)
    if found is None:
        try:
            await stream.report_if_listed(merge.window_of(pick), native_id)
        except GatewayError as failure:
            request.errors.of_invoice(stream.source.name, native_id, failure)
    if found is None or isinstance(found, GatewayError):
        return found
    return None if stream.filter.excludes(found.value) else found
