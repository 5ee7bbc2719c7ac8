"""An incremental sync stores the new and changed invoices that the change detector finds.

Where that finds only new invoices, the unsettled ones come from a listing of their own, or else are
looked up. The provider's count shows whether anything was added further down the list.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace
from sqlalchemy import Connection, select

from gateway.infra.concurrency import batched
from gateway.mirror.storage.entries import IS_KNOWN, SyncEntry, stored_or_new_entries
from gateway.mirror.storage.related import RelatedWriter
from gateway.mirror.storage.responses import load_readable
from gateway.mirror.storage.tables import customers, entries, invoices, is_true
from gateway.mirror.storage.writer import INVOICE, CopyWriter
from gateway.mirror.sync.context import LOOK_UP_BATCH, Expectation, SyncContext, SyncProgress
from gateway.mirror.sync.data_loss import account_seems_empty, watch_for_recovery
from gateway.mirror.sync.invoices import InvoiceFetcher, scan_gap
from gateway.model.filters import Filter
from gateway.plugin.listing import Changes, Listing
from gateway.sources.scan import Scan

QUICK_SYNC_LOOK_UPS = 50
RETRIES_PER_ROUND = 4
"""So many failing invoices are tried at once. With their retries, more would open the breaker."""
MAX_RETRY_SECONDS = 3600
MAX_REPEATS = 5
"""A look-up that contradicts its event is repeated at once, and then in this many syncs."""
MIN_IDS_TO_READ_LIST = 3
"""This many named invoices make it worth trying the top of the list, where most changes are."""
_IS_UNSETTLED = is_true(entries.c.is_unsettled)


class IncrementalSync:
    def __init__(self, context: SyncContext) -> None:
        self._context = context
        self._adapter = context.copy.adapter
        self._detector = context.source.change_detector
        (self._everything,) = self._adapter.listings(Filter())
        self._invoices = InvoiceFetcher(context)
        self._began = context.now()
        self._gap: str | None = None
        self.as_of = self._began
        """Once it has run, every change that it looks for is stored, up to this time."""

    async def run(self, progress: SyncProgress) -> None:
        """Raises if a change that it looks for may not have been stored."""
        await watch_for_recovery(self._context, progress)
        if self._detector.names_changes:
            await EventLogReader(self._context, self._invoices).follow(progress)
        else:
            if self._detector.lists_only_changes:
                await self._read_changed_rows(progress)
            else:
                await self._read_and_compare_counts(progress)
            await self._check_if_empty(progress)
            await self._read_unsettled(None)
        await self._retry_failed()
        await self._invoices.follow_up()
        await self._context.save(progress, **({"gap": self._gap} if self._gap else {}))
        if self._invoices.outage:
            raise self._invoices.outage

    async def quick_sync(self) -> None:
        """Looks where a change most likely is, after a webhook that names no invoice."""
        if self._detector.names_changes:  # Only `run` moves the bookmark, and it costs no more.
            await self._context.save(round_requested_at=self._began)
        else:
            await self._read_changed_rows(await self._context.load_progress())
            await self._read_unsettled(QUICK_SYNC_LOOK_UPS)
        await self._invoices.follow_up()

    async def _check_if_empty(self, progress: SyncProgress) -> None:
        """Doubts a list without rows, and asks for a full sync if look-ups find nothing either.

        Most feeds repeat their last row. One that does not is doubted only in its first idle sync.
        """
        is_idle_feed = self._detector.lists_only_changes and progress.is_feed_idle
        if self._invoices.rows_seen:
            progress.is_feed_idle = False
        elif not (is_idle_feed or progress.suspects_loss) and await self._context.count(IS_KNOWN):
            progress.is_list_in_doubt = True
            if await account_seems_empty(self._context):
                progress.require_pass()
            else:
                progress.is_feed_idle = True

    async def _read_changed_rows(self, progress: SyncProgress) -> Scan:
        bookmark = next(iter(progress.feed_bookmarks), None)
        scan = self._detector.changed_rows(self._everything, bookmark)
        async for chunk in scan.read(self._context.pacer.fetch):
            known_ids = await self._invoices.store(chunk)
            self._gap = scan_gap(scan, chunk) or self._gap
            if self._detector.is_caught_up(chunk, known_ids):
                break
        if not self._detector.finds_only_new_invoices:
            self._gap = scan_gap(scan) or self._gap
        if scan.change_bookmark:
            progress.feed_bookmarks = [*progress.feed_bookmarks[-1:], scan.change_bookmark]
        return scan

    async def _read_and_compare_counts(self, progress: SyncProgress) -> None:
        """Asks for a full sync if the provider's count of invoices departs from the mirror's."""
        context = self._context
        for _ in range(2):  # An invoice may have been made between two calls of the first try.
            before = await context.count(IS_KNOWN)
            scan = await self._read_changed_rows(progress)
            count, difference = await scan.provider_count(context.pacer.fetch), 0
            if count is not None:
                difference = count - min(max(count, before), await context.count(IS_KNOWN))
            if difference <= 0:
                break
        if difference != progress.count_difference:
            progress.is_list_due |= difference != 0
            lost_most = -2 * difference > await context.count(IS_KNOWN)
            progress.lacks_invoices |= difference > 0 or lost_most
            progress.count_difference = difference

    async def _read_unsettled(self, limit: int | None) -> None:
        """Reads the unsettled invoices again. Those that have left their listing take a look-up."""
        context, listing = self._context, self._adapter.unsettled_listing
        if not self._detector.finds_only_new_invoices:
            return
        listed = await self._read_listing(listing) if listing else set()
        is_unread = (entries.c.read_at < self._began) & entries.c.problem_code.is_(None)
        unsettled = await context.entries(_IS_UNSETTLED, is_unread, by=entries.c.read_at)
        unread = [entry for entry in unsettled if entry.native_id not in listed]
        if limit is not None:
            unread = await self._newest(unread, limit)
        elif listing is None:  # They take turns, where the budget does not reach to all of them.
            affordable = context.pacer.calls_allowed_in(context.settings.interval_seconds) / 2
            count = int(min(len(unread), max(LOOK_UP_BATCH, affordable)))
            unread, put_off = unread[:count], unread[count:]
            self.as_of = put_off[0].read_at if put_off else self.as_of
        await self._invoices.look_up(unread)

    async def _newest(self, among: list[SyncEntry], limit: int) -> list[SyncEntry]:
        if len(among) <= limit:
            return among
        query = select(entries.c.id).join(invoices).order_by(invoices.c.position).limit(limit)
        is_own = self._context.copy.owns(entries)
        ids = set(await self._context.scalars(query.where(is_own, _IS_UNSETTLED)))
        return [entry for entry in among if entry.id in ids]

    async def _read_listing(self, listing: Listing) -> set[str]:
        """Returns the ids that it has stored. A gap is no loss, since the rest are looked up."""
        scan, listed = self._context.source.pager.scan(listing), set[str]()
        async for chunk in scan.read(self._context.pacer.fetch):
            await self._invoices.store(chunk, expects_changes=True)
            listed |= chunk.rows.keys()
        return listed

    async def _retry_failed(self) -> None:
        """Looks up each failed invoice again, after twice as long as the time before."""
        interval = self._context.settings.interval_seconds
        has_failed = entries.c.problem_code.is_not(None)
        failed = await self._context.entries(has_failed, by=entries.c.failed_at)

        def is_due(entry: SyncEntry) -> bool:
            wait = min(interval * (2 ** min(entry.failures - 1, 20) - 1), MAX_RETRY_SECONDS)
            return self._began - (entry.failed_at or 0) > wait

        # As long as they succeed, it was an outage, and the rest need not wait.
        for batch in batched(list(filter(is_due, failed)), RETRIES_PER_ROUND):
            if not await self._invoices.look_up(batch):
                return


async def join_event_log(context: SyncContext, progress: SyncProgress) -> bool:
    """Starts following the log, if there is one, and returns whether that calls for a full sync."""
    detector = context.source.change_detector
    if not detector.names_changes or progress.event_bookmark is not None:
        return False
    changes = await detector.changed_ids(context.pacer.new_read().get, None, context.now())
    progress.event_bookmark = changes and changes.bookmark
    return True


@dataclass
class EventLogReader:
    """Syncs the invoices that an event log names, and checks them against their events."""

    _context: SyncContext
    _invoices: InvoiceFetcher

    async def follow(self, progress: SyncProgress) -> None:
        """Reads what has changed since the bookmark and moves that on, or asks for a full sync."""
        context, changes = self._context, None
        if bookmark := progress.event_bookmark:
            get, now = context.pacer.new_read().get, context.now()
            changes = await context.source.change_detector.changed_ids(get, bookmark, now)
        if changes is None:
            progress.event_bookmark = None
            progress.require_pass()
            return
        if changes.related or changes.customers:
            await context.write(partial(_mark_outdated, changes))
        named = set(changes.invoices - changes.deleted)
        for customer in sorted(changes.customers):
            named -= await self._read_invoices_of(customer)
        expected = progress.contradicted | {
            native_id: _expectation(changes, native_id) for native_id in changes.invoices
        }
        await self._read_again(named)
        left_over = expected.keys() - changes.invoices
        await self._look_up_expected(expected, left_over | changes.deleted)
        if contradicted := await self._contradicted(expected):
            await self._look_up_expected(expected, contradicted.keys() & changes.invoices)
            contradicted = await self._contradicted(contradicted)
        progress.contradicted = {
            native_id: replace(expectation, rounds_left=expectation.rounds_left - 1)
            for native_id, expectation in contradicted.items()
            if expectation.rounds_left
        }
        progress.event_bookmark = changes.bookmark

    async def _look_up_expected(self, expected: Mapping[str, Expectation], ids: set[str]) -> None:
        deleted = {native_id for native_id in ids if expected[native_id].is_deleted}
        await self._invoices.look_up_ids(ids - deleted)
        await self._invoices.look_up_ids(deleted, is_listed=False)

    async def _contradicted(self, expected: Mapping[str, Expectation]) -> dict[str, Expectation]:
        """Finds the invoices that are stored in an earlier state than their events speak of."""
        copy = self._context.copy

        def is_met(connection: Connection, native_id: str) -> bool:
            entry = stored_or_new_entries(connection, copy.id, [native_id])[native_id]
            if not entry.is_known:
                return expected[native_id].is_deleted
            stored = load_readable(connection, copy, [entry.id]).get(entry.id)
            return stored is None or expected[native_id].is_met_by(stored)

        def find(connection: Connection) -> dict[str, Expectation]:
            return {id_: expected[id_] for id_ in expected if not is_met(connection, id_)}

        return await self._context.database.read(find) if expected else {}

    async def _read_invoices_of(self, customer: str) -> set[str]:
        """Reads a customer's stored invoices again, and returns their ids."""
        is_theirs = entries.c.customer_id == customer
        theirs = {entry.native_id for entry in await self._context.entries(is_theirs)}
        await self._read_again(theirs, Filter(customers=frozenset({customer})))
        return theirs

    async def _read_again(self, native_ids: set[str], among: Filter | None = None) -> None:
        """Reads the list from its top for as long as that saves look-ups, and looks up the rest."""
        unread = set(native_ids)
        if len(unread) >= MIN_IDS_TO_READ_LIST:
            (listing,) = self._context.copy.adapter.listings(among or Filter())
            scan = self._context.source.pager.scan(listing, pages_at_once=1)
            async for chunk in scan.read(self._context.pacer.fetch):
                # A row that cannot be read is left for a look-up, which stores why.
                rows = chunk.rows.items()
                found = {id_: row for id_, row in rows if id_ in unread and row.error is None}
                page = chunk._replace(rows=found, repeats={})
                await self._invoices.store(page, expects_changes=True)
                unread -= found.keys()
                if min(len(found), len(unread)) < MIN_IDS_TO_READ_LIST:
                    break
        await self._invoices.look_up_ids(unread)


def _expectation(changes: Changes, native_id: str) -> Expectation:
    due = changes.max_amounts_due.get(native_id)
    past_statuses = changes.past_statuses.get(native_id, frozenset())
    is_deleted = native_id in changes.deleted
    return Expectation(MAX_REPEATS, is_deleted, past_statuses, due.amount if due else None)


def _mark_outdated(changes: Changes, writer: CopyWriter) -> None:
    is_named = writer.copy.owns(customers) & customers.c.customer_id.in_(changes.customers)
    newest = select(entries.c.native_id).join(customers).where(is_named)
    # Those are read again later, unless this round finds the change that the event speaks of.
    writer.schedule_rechecks(INVOICE, writer.connection.scalars(newest).all())
    for kind, key in changes.related:
        RelatedWriter(writer, kind).mark_outdated(key)
