"""A pass reads the whole list, which is the only way to find what has been deleted.

The first is the first copy. A pass goes in small steps, each committed with its bookmark, so that
rounds can run in between and a restart goes on where it stood.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from functools import partial

from sqlalchemy import ColumnElement, func

from gateway.mirror.storage.entries import IS_KNOWN
from gateway.mirror.storage.related import RelatedRecord, RelatedWriter, unread_since
from gateway.mirror.storage.tables import entries, links, related
from gateway.mirror.storage.writer import CopyWriter
from gateway.mirror.sync import data_loss
from gateway.mirror.sync.context import LOOK_UP_BATCH, FullSyncProgress, SyncContext, SyncProgress
from gateway.mirror.sync.incremental import join_event_log
from gateway.mirror.sync.invoices import InvoiceFetcher, scan_gap
from gateway.mirror.sync.relations import first_keys, may_drop_related, read_related
from gateway.model.errors import ProviderAuthFailed, ProviderBadResponse
from gateway.model.filters import Filter
from gateway.plugin.listing import Listing
from gateway.sources.scan import Chunk, Scan

TOMBSTONE_SECONDS = 86_400

Step = Callable[[], AsyncIterator[None]]


async def begin_pass(context: SyncContext, progress: SyncProgress, is_full: bool) -> None:
    is_full |= await join_event_log(context, progress) or progress.is_full_pass_due
    now = context.now()
    progress.current = FullSyncProgress(now, is_full, step_started_at=now)
    progress.passes += 1
    progress.is_list_due = progress.is_full_pass_due = False
    await context.save(progress)


class FullSync:
    def __init__(self, context: SyncContext, progress: SyncProgress) -> None:
        assert progress.current, "no pass has begun"
        self._context = context
        self._adapter = context.copy.adapter
        self._progress = progress
        self._state = progress.current
        self._invoices = InvoiceFetcher(context)

    async def run(self) -> AsyncGenerator[None, None]:
        """Yields after each commit. After a failure, a new run goes on from the last one."""
        state = self._state
        for step in list(self._steps())[state.step :]:
            async for _ in step():
                yield
            if step == self._look_up_unlisted and self._progress.suspects_loss:
                break  # Its other lists may be as empty.
            state.step, state.bookmark, state.last_key = state.step + 1, None, ""
            await self._context.save(self._progress)
        await self._invoices.follow_up()
        await self._finish()

    def _steps(self) -> Iterator[Step]:
        yield self._read_list
        yield self._look_up_unlisted
        for kind, relation in self._adapter.relations.items() if self._state.is_full else ():
            for listing in relation.listings:
                yield partial(self._read_related_list, kind, listing)
            if not relation.is_constant:
                yield partial(self._finish_relation, kind)

    def _scan_from_bookmark(self, listing: Listing) -> Scan:
        scan = self._context.source.pager.scan(listing, pages_at_once=1)
        if self._state.bookmark:
            scan.resume(self._state.bookmark)
        return scan

    async def _read_list(self) -> AsyncIterator[None]:
        context, progress, state = self._context, self._progress, self._state
        (listing,) = self._adapter.listings(Filter())
        scan = self._scan_from_bookmark(listing)
        async for chunk in scan.read(context.pacer.fetch):
            state.bookmark, state.gap = scan.bookmark(), scan_gap(scan, chunk) or state.gap
            context.provider_count = state.count = scan.count
            await self._invoices.store(chunk, progress)
            yield
        state.gap = scan_gap(scan) or state.gap
        if scan.change_bookmark and not progress.feed_bookmarks:
            progress.feed_bookmarks = [scan.change_bookmark]

    async def _look_up_unlisted(self) -> AsyncIterator[None]:
        """Deletes the invoices that the list lacked, if a look-up does not find them either."""
        context, progress, state = self._context, self._progress, self._state
        may_be_gone, id_column = self._may_be_gone(), entries.c.native_id
        missing = await context.count(may_be_gone, IS_KNOWN)
        lacks_most = 2 * missing > await context.count(IS_KNOWN)
        earlier = progress.loss if progress.suspects_loss else None
        is_believed = earlier and context.now() >= earlier.since + data_loss.CONFIRM_AFTER_SECONDS
        may_be_fault = missing > 0 and not (is_believed or self._adapter.is_consistent)
        progress.is_list_in_doubt |= lacks_most and may_be_fault
        while batch := await context.entries(
            may_be_gone, id_column > state.last_key, limit=LOOK_UP_BATCH, by=id_column
        ):
            is_suspect = may_be_fault and (lacks_most or await self._has_emptied())
            # A list with a gap in it shows nothing to be gone.
            await self._invoices.look_up(batch, None if state.gap or is_suspect else False)
            if is_suspect and (loss := await data_loss.find_loss(context, batch, earlier)):
                progress.loss = loss
                state.gap = str(data_loss.InvoicesMissing(self._adapter.source))
                return
            state.last_key = batch[-1].native_id
            await context.save(progress)
            yield
        if earlier and is_believed:
            earlier.is_confirmed = True
        elif earlier:
            await data_loss.note_recovery(context, progress)
            if not state.is_full:  # The pass that found them missing may have been a full one.
                progress.is_full_pass_due = progress.is_list_due = True
        state.step_started_at = context.now()

    def _may_be_gone(self) -> ColumnElement[bool]:
        began = self._state.started_at
        is_unlisted = (entries.c.listed_in < self._progress.passes) & ~entries.c.is_deleted
        # One that was read since the pass began is new, or is known to be there.
        is_failing = entries.c.problem_code.is_not(None)
        was_failing = is_failing & (func.coalesce(entries.c.not_found_at, 0) < began)
        return is_unlisted & ((entries.c.read_at < began) | was_failing)

    async def _has_emptied(self) -> bool:
        """Tells whether even the invoices that this pass has listed are no longer found."""
        is_listed = entries.c.listed_in == self._progress.passes
        return await data_loss.account_seems_empty(self._context, is_listed)

    async def _read_related_list(self, kind: str, listing: Listing) -> AsyncIterator[None]:
        """Reads one of the lists that together have every record of the kind."""
        state, scan = self._state, self._scan_from_bookmark(listing)
        try:
            async for chunk in scan.read(self._context.pacer.fetch):
                await self._store_related(kind, scan, chunk)
                yield
            state.is_list_whole &= not scan.gaps
        except ProviderBadResponse:
            state.is_list_whole = False  # Each key is then read by itself.
        except ProviderAuthFailed:
            if not self._adapter.relations[kind].is_sparse:
                raise
            state.is_list_whole = False

    async def _store_related(self, kind: str, scan: Scan, chunk: Chunk) -> None:
        adapter, records = self._adapter, []
        for position, row in enumerate(chunk.rows.values(), scan.given - len(chunk.rows)):
            keys = adapter.relations[kind].keys_of(adapter.fields(row.record or {}))
            if keys is None or row.native_id is None or row.record is None:
                raise ProviderBadResponse(adapter.source, "did not say where a record belongs")
            records += [RelatedRecord(key, row.native_id, position, row.record) for key in keys]
        self._state.bookmark = scan.bookmark()
        await self._context.write(
            lambda writer: RelatedWriter(writer, kind).put(records, chunk.fetched_at),
            self._progress,
        )

    async def _finish_relation(self, kind: str) -> AsyncIterator[None]:
        """Deletes the records that its lists lacked. Without a whole list, it reads each key."""
        context, state, relation = self._context, self._state, self._adapter.relations[kind]
        began, is_listed = state.step_started_at, relation.listings and state.is_list_whole
        if is_listed and await may_drop_related(context, kind, unread_since(began)):
            await context.write(lambda writer: RelatedWriter(writer, kind).finish(began))
        elif not relation.is_sparse:
            state.is_list_whole = False  # Also for a later try, when the provider is back.
            await context.save(self._progress)
            while keys := await self._keys_after(kind, state.last_key):
                state.last_key = keys[-1]
                await read_related(context, kind, keys)
                await context.save(self._progress)
                yield
        if relation.is_sparse:
            await context.write(
                lambda w: RelatedWriter(w, kind).record_outcome(is_listed=bool(is_listed))
            )
        if not relation.listings:
            await context.write(lambda writer: RelatedWriter(writer, kind).drop_unlinked())
        state.step_started_at, state.is_list_whole = context.now(), True

    async def _keys_after(self, kind: str, last: str) -> list[str]:
        keys = await first_keys(self._context, links, kind, links.c.key > last)
        if other := self._adapter.relations[kind].also_for:
            keys += await first_keys(self._context, related, other, related.c.key > last)
        return sorted(set(keys))[:LOOK_UP_BATCH]

    async def _finish(self) -> None:
        context, progress, state = self._context, self._progress, self._state
        progress.current, progress.list_read_at = None, state.started_at
        progress.lacks_invoices &= progress.is_list_due  # Only a pass begun since can answer it.
        progress.count_difference = state.count - await context.count(IS_KNOWN)
        progress.passes_with_gap = progress.passes_with_gap + 1 if state.gap else 0
        full = {"full_pass_started_at": state.started_at} if state.is_full else {}
        error = data_loss.error_columns(context, progress) if progress.loss else {}
        is_old = entries.c.read_at < context.now() - TOMBSTONE_SECONDS

        def finish(writer: CopyWriter) -> None:
            writer.set_status(gap=state.gap, **full, **error)
            writer.delete(entries, writer.copy.owns(entries), entries.c.is_deleted, is_old)

        await context.write(finish, progress)
