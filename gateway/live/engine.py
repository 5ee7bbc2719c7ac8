"""Merges the listings of several sources into one page, newest first, and adds them up."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache
from itertools import compress
from operator import attrgetter

from msgspec import Struct

from gateway.live.cursor import SourceCursor
from gateway.live.index import Index
from gateway.live.plans import plan_listings
from gateway.live.readers import RowReader
from gateway.live.streams import SourceStream, StreamCheckpoint
from gateway.live.totals import ListingSum
from gateway.model.errors import GatewayError, LimitExceeded, SourceErrors
from gateway.model.pages import MAX_RANK, MIN_RANK
from gateway.model.records import Invoice, Needs
from gateway.model.totals import TotalsAccumulator
from gateway.plugin.listing import Listing
from gateway.sources.events import SourceEvent
from gateway.sources.list_requests import InvoicePage, ListRequest, fingerprint, open_cursor
from gateway.sources.scan import IdSet
from gateway.sources.sealing import Sealer
from gateway.sources.source import LookUpResult, Snapshot, Source


class MergeCheckpoint(Struct, frozen=True, eq=False):
    """Marks a point in the merged list. Most are never turned into a cursor."""

    frontier: int
    streams: dict[SourceStream, StreamCheckpoint | None]


class PageItem(Struct, frozen=True):
    """Holds an invoice for the page, the stream that it came from, and the point after it."""

    snapshot: Snapshot
    stream: SourceStream
    checkpoint: MergeCheckpoint


class LiveEngine:
    def __init__(self, sealer: Sealer) -> None:
        self._sealer = sealer
        self._indexes: dict[str, dict[Listing, Index]] = defaultdict(dict)

    def on_event(self, source: Source, event: SourceEvent) -> None:
        for index in self._indexes[source.name].values():
            index.on_event(event)

    async def page(
        self,
        request: ListRequest,
        first: int,
        after: str | None,
        needs: Needs,
        readers: Mapping[str, RowReader] = {},
    ) -> InvoicePage[MergeCheckpoint]:
        """Builds one page. The sources in `readers` are read from there, not from a provider."""
        plans = list(plan_listings(request, self._indexes, readers))
        # This ties a cursor to the query, and to the rights of whoever it was made for.
        listings = [plan.listing for plan in plans]
        purpose = b"cursor 2 " + fingerprint(request.filters, [sorted(readers), *listings])
        cursors = open_cursor(self._sealer, after, purpose, list[SourceCursor])
        # Finding the page must leave the calls that filling it in will take.
        search = request._replace(budget=request.budget.reserving(first)) if needs.now else request
        parts = needs.now | needs.later
        streams = [
            SourceStream(plan, search, cursor, parts, len(plans), readers.get(plan.source.name))
            for plan, cursor in zip(plans, cursors or [SourceCursor()] * len(plans), strict=True)
        ]
        merge = StreamMerge(streams, request.errors)
        items = await merge.take(first)

        thin = [item for item in items if not needs.now <= item.snapshot.value.holds]
        results = await asyncio.gather(*(_fill_in(item, needs, request) for item in thin))
        filled = {item.snapshot: result for item, result in zip(thin, results, strict=True)}
        nodes, checkpoints, failures = [], [], {}
        for item in items:
            result = filled.get(item.snapshot, item.snapshot)
            if isinstance(result, GatewayError):
                failures[item.snapshot], result = result, item.snapshot
            if result is not None:
                nodes.append(result)
                checkpoints.append(item.checkpoint)

        has_more = merge.has_more()
        # A page that was cut short ends where the reading did, which may be past its last invoice.
        is_cut_short = has_more and len(items) < first
        return InvoicePage(
            nodes=nodes,
            checkpoints=checkpoints,
            end=merge.checkpoint() if is_cut_short else items[-1].checkpoint if items else None,
            seal=cache(lambda at: self._sealer.seal(merge.cursors(at), purpose)),
            has_next_page=has_more,
            has_previous_page=after is not None,
            source_errors=request.errors.listed(),
            failures=failures,
        )

    async def add_up(
        self, request: ListRequest, sums: TotalsAccumulator, may_see: Callable[[Invoice], bool]
    ) -> None:
        counted, listing_sums = IdSet(), []

        def may_count_once(invoice: Invoice) -> bool:
            """An invoice that is given to another customer can be in the listings of both."""
            return may_see(invoice) and counted.add(f"{invoice.source}/{invoice.native_id}")

        for plan in plan_listings(request, self._indexes):
            may_count = may_see if plan.listing.customer is None else may_count_once
            listing_sums.append(ListingSum(plan, request, sums, may_count))
        await asyncio.gather(*(listing_sum.run() for listing_sum in listing_sums))


async def _fill_in(item: PageItem, needs: Needs, request: ListRequest) -> LookUpResult:
    """Fetches all that is selected of an invoice in one response, so that its figures agree."""
    stream, native_id = item.stream, item.snapshot.value.native_id
    budget = stream.closed_budget or request.budget
    found = await stream.source.try_invoice(native_id, needs, budget)
    if found is None and (checkpoint := item.checkpoint.streams[stream]):
        try:
            await stream.report_if_listed(checkpoint[0], native_id)
        except GatewayError as failure:
            request.errors.of_invoice(stream.source.name, native_id, failure)
    if found is None or isinstance(found, GatewayError):
        return found
    return None if stream.filter.excludes(found.value) else found


class StreamMerge:
    """Takes the newest invoice among the streams, until the page is full."""

    def __init__(self, streams: list[SourceStream], errors: SourceErrors) -> None:
        self._streams = streams
        self._errors = errors
        self._frontier = MAX_RANK
        self._active: list[SourceStream] = []
        self._failed_at: dict[SourceStream, int] = {}
        self._is_at_limit = False

    async def take(self, count: int) -> list[PageItem]:
        has_head = await asyncio.gather(*(self._open(stream, count) for stream in self._streams))
        active = self._active = list(compress(self._streams, has_head))
        items, room = list[PageItem](), count
        while active and room and not (self._is_at_limit or self._errors.is_full):
            stream = max(active, key=attrgetter("head"))
            try:
                snapshot = await stream.take(room)
                self._frontier = stream.head
                if snapshot is not None:
                    items.append(PageItem(snapshot, stream, self.checkpoint()))
                    room -= 1
                if room and not await stream.find_head(room):
                    active.remove(stream)
            except GatewayError as failure:
                self._fail(stream, failure)
                active.remove(stream)
        return items

    def has_more(self) -> bool:
        """This is also true after a source has failed, because its invoices are still to come."""
        return bool(self._failed_at) or any(
            stream.may_have_more() if stream in self._active else stream.has_retries
            for stream in self._streams
        )

    def checkpoint(self) -> MergeCheckpoint:
        return MergeCheckpoint(self._frontier, {one: one.checkpoint for one in self._streams})

    def cursors(self, checkpoint: MergeCheckpoint) -> list[SourceCursor]:
        frontier, failed_at = checkpoint.frontier, self._failed_at
        return [
            stream.cursor(own, max(frontier, failed_at.get(stream, MIN_RANK)), stream in failed_at)
            for stream, own in checkpoint.streams.items()
        ]

    async def _open(self, stream: SourceStream, room: int) -> bool:
        try:
            return await stream.find_head(room)
        except GatewayError as failure:
            self._fail(stream, failure)
            return False

    def _fail(self, stream: SourceStream, failure: GatewayError) -> None:
        self._errors.of_source(stream.source.name, failure)
        self._failed_at[stream] = self._frontier
        # A stream at a limit may have newer invoices than the rest: going on would break the order.
        # But if nothing has moved yet, the rest go first, so that paging always advances.
        if isinstance(failure, LimitExceeded) and any(s.rows_passed for s in self._streams):
            self._is_at_limit = True
