"""A round finds new and changed invoices with the fewest calls that the provider allows.

- An event log or a feed is followed from where it was left.
- A list that is newest first is read down to the first known invoice. The unsettled invoices come
  from a listing of their own, or else are looked up. The provider's count shows whether anything
  was added further down.
- A list in no order is read whole.
"""

from contextlib import aclosing

from sqlalchemy import select

from gateway.mirror.storage.entries import IS_KNOWN, SyncEntry
from gateway.mirror.storage.tables import entries, invoices, is_true
from gateway.mirror.sync.context import LOOK_UP_BATCH, SyncContext, SyncProgress
from gateway.mirror.sync.data_loss import account_seems_empty, watch_for_recovery
from gateway.mirror.sync.event_log import EventLogReader
from gateway.mirror.sync.invoices import InvoiceFetcher, scan_gap
from gateway.mirror.sync.relations import RelationFetcher
from gateway.model.filters import Filter
from gateway.plugin.adapter import FeedAdapter, SortedAdapter
from gateway.plugin.listing import Listing
from gateway.sources.scan import Chunk, FeedScan, Scan, scan_of

QUICK_SYNC_LOOK_UPS = 50
RETRIES_PER_ROUND = 4
"""Of invoices that the provider fails on. With their attempts, more would open the breaker."""
MAX_RETRY_SECONDS = 3600


class IncrementalSync:
    def __init__(self, context: SyncContext, *, is_urgent: bool = False) -> None:
        self._context = context
        self._adapter = context.copy.adapter
        (self._everything,) = self._adapter.listings(Filter())
        self._invoices = InvoiceFetcher(context, is_urgent=is_urgent)
        self._relations = RelationFetcher(context, is_urgent=is_urgent)
        self._began = context.now()
        self._gap: str | None = None
        self.as_of = self._began
        """Once it has run, every change before this time that it looks for is in."""

    async def run(self, progress: SyncProgress) -> None:
        """Raises if a change that it looks for may not be in."""
        await watch_for_recovery(self._context, progress)
        if self._adapter.has_event_log:
            await EventLogReader(self._context, self._invoices).follow(progress)
        elif isinstance(self._adapter, FeedAdapter):
            await self._follow_feed(self._adapter, progress)
            await self._check_if_empty(progress)
        else:
            difference = await self._read_list()
            if difference > 0:  # An invoice may have been made between two of those calls.
                difference = await self._read_list()
            if difference != progress.count_difference:
                progress.is_list_due |= difference != 0
                lost_most = -2 * difference > await self._context.count(IS_KNOWN)
                progress.lacks_invoices |= difference > 0 or lost_most
                progress.count_difference = difference
            await self._check_if_empty(progress)
            await self._read_unsettled(None)
        await self._retry_failed()
        await self._follow_up()
        await self._context.set(progress, **({"gap": self._gap} if self._gap else {}))
        if self._invoices.outage:
            raise self._invoices.outage

    async def quick_sync(self) -> None:
        """After a webhook that names no invoice: where its news most likely is."""
        if self._adapter.has_event_log:  # Only a round moves the bookmark, and it costs no more.
            await self._context.set(round_requested_at=self._began)
        elif isinstance(self._adapter, FeedAdapter):
            await self._follow_feed(self._adapter, await self._context.progress())
        else:
            await self._read_from_top()
            await self._read_unsettled(QUICK_SYNC_LOOK_UPS)
        await self._follow_up()

    async def _check_if_empty(self, progress: SyncProgress) -> None:
        """Doubts a list without rows, and calls for a pass if look-ups find nothing either.

        Most feeds repeat their last row. One that does not is doubted only in its first idle round.
        """
        is_idle_feed = isinstance(self._adapter, FeedAdapter) and progress.is_feed_idle
        if self._invoices.rows_seen:
            progress.is_feed_idle = False
        elif not (is_idle_feed or progress.suspects_loss) and await self._context.count(IS_KNOWN):
            progress.is_list_in_doubt = True
            if await account_seems_empty(self._context):
                progress.is_list_due = progress.lacks_invoices = True
            else:
                progress.is_feed_idle = True

    async def _store_all(self, scan: Scan, *, expects_changes: bool = False) -> set[str]:
        listed: set[str] = set()
        async with aclosing(scan.read(self._context.pacer.fetch)) as chunks:
            async for chunk in chunks:
                await self._invoices.store(chunk, expects_changes=expects_changes)
                self._gap = scan_gap(scan, chunk) or self._gap
                listed |= chunk.rows.keys() if expects_changes else set()
        self._gap = scan_gap(scan) or self._gap
        return listed

    async def _follow_feed(self, adapter: FeedAdapter, progress: SyncProgress) -> None:
        scan = FeedScan(adapter, self._everything, next(iter(progress.feed_bookmarks), None))
        await self._store_all(scan)
        if scan.reached:
            progress.feed_bookmarks = [*progress.feed_bookmarks[-1:], scan.reached]

    async def _read_list(self) -> int:
        """Gives how many more invoices the provider counts than the mirror has."""
        before = await self._context.count(IS_KNOWN)
        count = await (await self._read_from_top()).provider_count(self._context.pacer.fetch)
        if count is None:
            return 0
        after = await self._context.count(IS_KNOWN)
        return count - min(max(count, before), after)

    async def _read_from_top(self) -> Scan:
        if not isinstance(self._adapter, SortedAdapter):
            scan = scan_of(self._adapter, self._everything)
            await self._store_all(scan)
            return scan
        scan = scan_of(self._adapter, self._everything, pages_at_once=1)
        async with aclosing(scan.read(self._context.pacer.fetch)) as chunks:
            async for chunk in chunks:
                known = await self._invoices.store(chunk)
                self._gap = scan_gap(scan, chunk) or self._gap
                if _ends_with_an_old_invoice(chunk, known):
                    break
        return scan

    async def _read_unsettled(self, limit: int | None) -> None:
        """Those that the provider's listing of them lacks, having been settled, take a look-up."""
        context, listing = self._context, self._adapter.unsettled_listing
        if not isinstance(self._adapter, SortedAdapter):
            return  # Its rows have all just been read.
        listed = await self._read_listing(listing) if listing else set()
        unsettled = await context.entries(
            is_true(entries.c.is_unsettled),
            entries.c.read_at < self._began,
            entries.c.problem_code.is_(None),
            by=entries.c.read_at,
        )
        unread = [entry for entry in unsettled if entry.native_id not in listed]
        if limit is not None:
            unread = await self._newest(unread, limit)
        elif listing is None:  # In rotation, where the budget does not reach to all of them.
            affordable = context.pacer.calls_allowed_in(context.settings.interval_seconds) / 2
            count = int(min(len(unread), max(LOOK_UP_BATCH, affordable)))
            unread, put_off = unread[:count], unread[count:]
            self.as_of = put_off[0].read_at if put_off else self.as_of
        await self._invoices.look_up(unread)

    async def _newest(self, among: list[SyncEntry], limit: int) -> list[SyncEntry]:
        if len(among) <= limit:
            return among
        own = (entries.c.copy_id == self._context.copy.id, is_true(entries.c.is_unsettled))
        query = select(entries.c.id).join(invoices).where(*own).order_by(invoices.c.position)
        ids = await self._context.database.read(lambda c: set(c.scalars(query.limit(limit))))
        return [entry for entry in among if entry.id in ids]

    async def _read_listing(self, listing: Listing) -> set[str]:
        gap = self._gap
        listed = await self._store_all(scan_of(self._adapter, listing), expects_changes=True)
        self._gap = gap  # What this listing misses is looked up.
        return listed

    async def _follow_up(self) -> None:
        await self._invoices.read_requested()
        await self._relations.read_outdated()

    async def _retry_failed(self) -> None:
        """Each after twice as many rounds as the time before."""
        interval = self._context.settings.interval_seconds
        failed = await self._context.entries(
            entries.c.problem_code.is_not(None), by=entries.c.failed_at
        )

        def is_due(entry: SyncEntry) -> bool:
            wait = min(interval * (2 ** min(entry.failures - 1, 20) - 1), MAX_RETRY_SECONDS)
            return self._began - (entry.failed_at or 0) > wait

        due = list(filter(is_due, failed))
        # As long as they succeed, it was an outage, and the rest need not wait.
        for start in range(0, len(due), RETRIES_PER_ROUND):
            if not await self._invoices.look_up(due[start : start + RETRIES_PER_ROUND]):
                return


def _ends_with_an_old_invoice(chunk: Chunk, known: dict[str, SyncEntry]) -> bool:
    """Undated rows say nothing: a provider may list them anywhere."""
    for native_id, row in reversed(chunk.rows.items()):
        invoice = row.invoice
        if row.native_id and (invoice is None or invoice.issue_date or invoice.created_at):
            return native_id in known and known[native_id].is_known
    return False
