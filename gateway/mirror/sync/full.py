"""A pass reads the whole list, which is the only way to find what has been deleted.

The first is the first copy. A pass goes in small steps, each committed with its bookmark, so that
rounds can run in between and a restart goes on where it stood.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Sequence
from functools import partial

from sqlalchemy import delete, func

from gateway.mirror.storage.entries import IS_KNOWN, SyncEntry
from gateway.mirror.storage.related import RelatedWriter
from gateway.mirror.storage.tables import entries, related
from gateway.mirror.storage.writer import CopyWriter
from gateway.mirror.sync.context import (
    LOOK_UP_BATCH,
    DataLoss,
    FullSyncProgress,
    SyncContext,
    SyncProgress,
)
from gateway.mirror.sync.data_loss import (
    CONFIRM_AFTER_SECONDS,
    InvoicesMissing,
    account_seems_empty,
    error_columns,
    note_recovery,
)
from gateway.mirror.sync.incremental import join_event_log
from gateway.mirror.sync.invoices import InvoiceFetcher, scan_gap
from gateway.mirror.sync.relations import RelationFetcher
from gateway.model.filters import Filter

TOMBSTONE_SECONDS = 86_400

Step = Callable[[], AsyncIterator[None]]


class FullSync:
    def __init__(
        self, context: SyncContext, progress: SyncProgress, state: FullSyncProgress
    ) -> None:
        self._context = context
        self._adapter = context.copy.adapter
        self._progress = progress
        self._state = state
        self._invoices = InvoiceFetcher(context)
        self._relations = RelationFetcher(context)

    @staticmethod
    async def begin(context: SyncContext, progress: SyncProgress, is_full: bool) -> "FullSync":
        is_full |= await join_event_log(context, progress) or progress.is_full_pass_due
        now = context.now()
        progress.current = FullSyncProgress(now, is_full, step_started_at=now)
        progress.passes, progress.is_list_due = progress.passes + 1, False
        progress.is_full_pass_due = False
        await context.set(progress)
        return FullSync(context, progress, progress.current)

    async def run(self) -> AsyncGenerator[None, None]:
        """Yields after each commit. After a failure, a new run goes on from the last one."""
        state = self._state
        for step in list(self._steps())[state.step :]:
            async for _ in step():
                yield
            if step == self._look_up_unlisted and self._progress.suspects_loss:
                break  # Its other lists may be as empty.
            state.step, state.bookmark, state.last_key = state.step + 1, None, ""
            await self._context.set(self._progress)
        await self._invoices.read_requested()
        await self._relations.read_outdated()
        await self._finish()

    def _steps(self) -> Iterator[Step]:
        yield self._read_list
        yield self._look_up_unlisted
        progress, state = self._progress, self._state
        for kind, relation in self._adapter.relations.items() if state.is_full else ():
            for listing in relation.listings:
                yield partial(self._relations.read_listing, kind, listing, progress, state)
            if not relation.is_constant:
                yield partial(self._finish_relation, kind)

    async def _read_list(self) -> AsyncIterator[None]:
        context, progress, state = self._context, self._progress, self._state
        (listing,) = self._adapter.listings(Filter())
        scan = context.source.pager.scan(listing, pages_at_once=1)
        if state.bookmark:
            scan.resume(state.bookmark)
        async for chunk in scan.read(context.pacer.fetch):
            state.bookmark, state.gap = scan.bookmark(), scan_gap(scan, chunk) or state.gap
            context.expected = state.count = scan.count
            await self._invoices.store(chunk, progress.passes, progress)
            yield
        state.gap = scan_gap(scan) or state.gap
        if scan.change_bookmark and not progress.feed_bookmarks:
            progress.feed_bookmarks = [scan.change_bookmark]

    async def _look_up_unlisted(self) -> AsyncIterator[None]:
        """Deletes the invoices that the list lacked, if a look-up does not find them either."""
        state = self._state
        is_unlisted = (entries.c.listed_in < self._progress.passes) & ~entries.c.is_deleted
        # One that was read since the pass began is new, or is known to be there.
        was_failing = func.coalesce(entries.c.not_found_at, 0) < state.started_at
        may_be_gone = (entries.c.read_at < state.started_at) | (
            entries.c.problem_code.is_not(None) & was_failing
        )
        context, progress = self._context, self._progress
        missing = await context.count(is_unlisted, may_be_gone, IS_KNOWN)
        lacks_most = 2 * missing > await context.count(IS_KNOWN)
        loss = progress.loss if progress.suspects_loss else None
        is_overdue = loss is not None and context.now() >= loss.since + CONFIRM_AFTER_SECONDS
        progress.is_list_in_doubt |= lacks_most and not is_overdue
        while batch := await context.entries(
            is_unlisted,
            may_be_gone,
            entries.c.native_id > state.last_key,
            limit=LOOK_UP_BATCH,
            by=entries.c.native_id,
        ):
            is_suspect = not is_overdue and (
                lacks_most
                or (
                    missing > 0
                    and await account_seems_empty(context, entries.c.listed_in == progress.passes)
                )
            )
            # A list with a gap in it shows nothing to be gone.
            await self._invoices.look_up(
                batch, is_listed=None if state.gap or is_suspect else False
            )
            if is_suspect and await self._suspect_loss(batch, loss):
                return
            state.last_key = batch[-1].native_id
            await context.set(progress)
            yield
        if loss and is_overdue:
            loss.is_confirmed = True
        elif loss:
            await note_recovery(context, progress)
            if not state.is_full:  # The pass that found them missing may have been a full one.
                progress.is_full_pass_due = progress.is_list_due = True
        state.step_started_at = context.now()

    async def _suspect_loss(self, batch: Sequence[SyncEntry], earlier: DataLoss | None) -> bool:
        """Notes that the source has lost invoices, if its look-ups found few of these either."""
        in_batch = entries.c.id.in_([entry.id for entry in batch])
        not_found = await self._context.entries(in_batch, entries.c.not_found_at.is_not(None))
        if 2 * len(not_found) <= len(batch):
            return False
        since = earlier.since if earlier else self._context.now()
        self._progress.loss = DataLoss(since, [entry.native_id for entry in not_found])
        self._state.gap = str(InvoicesMissing(self._adapter.source))
        return True

    async def _finish_relation(self, kind: str) -> AsyncIterator[None]:
        state, began = self._state, self._state.step_started_at
        is_listed = bool(self._adapter.relations[kind].listings) and state.is_list_whole
        if is_listed and await self._relations.may_drop(kind, related.c.read_at < began):
            await self._context.write(lambda writer: RelatedWriter(writer, kind).finish(began))
        else:
            state.is_list_whole = False  # Also for a later try, when the provider is back.
            await self._context.set(self._progress)
            async for _ in self._relations.read_each_key(kind, self._progress, state):
                yield
        if not self._adapter.relations[kind].listings:
            await self._context.write(lambda writer: RelatedWriter(writer, kind).drop_unlinked())
        state.step_started_at, state.is_list_whole = self._context.now(), True

    async def _finish(self) -> None:
        context, progress, state = self._context, self._progress, self._state
        progress.current, progress.list_read_at = None, state.started_at
        progress.lacks_invoices &= progress.is_list_due  # Only a pass begun since can answer it.
        progress.count_difference = state.count - await context.count(IS_KNOWN)
        progress.passes_with_gap = progress.passes_with_gap + 1 if state.gap else 0
        full = {"full_pass_started_at": state.started_at} if state.is_full else {}
        error = error_columns(context, progress) if progress.loss else {}
        is_forgotten = entries.c.is_deleted & (
            entries.c.read_at < context.now() - TOMBSTONE_SECONDS
        )

        def finish(writer: CopyWriter) -> None:
            context.copy.set(writer.connection, gap=state.gap, **full, **error)
            in_copy = entries.c.copy_id == context.copy.id
            writer.connection.execute(delete(entries).where(in_copy, is_forgotten))

        await context.write(finish, progress)
