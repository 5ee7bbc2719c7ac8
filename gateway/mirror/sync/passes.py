"""A pass reads the whole list, which is the only way to find what has been deleted.

The first is the first copy. A pass goes in small steps, each committed with its bookmark, so that
rounds can run in between and a restart goes on where it stood.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing
from functools import partial

from sqlalchemy import delete

from gateway.mirror.storage.entries import IS_KNOWN
from gateway.mirror.storage.related import RelatedWriter
from gateway.mirror.storage.tables import entries
from gateway.mirror.storage.writer import Writer
from gateway.mirror.sync.context import WAVE, SyncContext
from gateway.mirror.sync.event_log import join_event_log
from gateway.mirror.sync.invoices import InvoiceReader, gap_in
from gateway.mirror.sync.progress import PassProgress, Progress
from gateway.mirror.sync.relations import RelationReader
from gateway.model.filters import Filter
from gateway.sources.scan import FeedScan, scan_of

TOMBSTONE_SECONDS = 86_400

Step = Callable[[], AsyncIterator[None]]


class Pass:
    def __init__(self, context: SyncContext, progress: Progress, state: PassProgress) -> None:
        self._context = context
        self._adapter = context.copy.adapter
        self._progress = progress
        self._state = state
        self._invoices = InvoiceReader(context)
        self._relations = RelationReader(context)

    @staticmethod
    async def begin(context: SyncContext, progress: Progress, is_full: bool) -> "Pass":
        is_full |= await join_event_log(context, progress)
        now = context.now()
        progress.current = PassProgress(now, is_full, step_started_at=now)
        progress.passes, progress.is_list_due = progress.passes + 1, False
        await context.set(progress)
        return Pass(context, progress, progress.current)

    async def run(self) -> AsyncGenerator[None, None]:
        """Yields after each commit. After a failure, go on from the stored progress."""
        state = self._state
        for step in list(self._steps())[state.step :]:
            async for _ in step():
                yield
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
        scan = scan_of(self._adapter, listing, pages_at_once=1)
        if state.bookmark:
            scan.resume(state.bookmark)
        async with aclosing(scan.read(context.pacer.fetch)) as chunks:
            async for chunk in chunks:
                state.bookmark, state.gap = scan.bookmark(), gap_in(scan, chunk) or state.gap
                context.expected = state.count = scan.count
                await self._invoices.store(chunk, progress.passes, progress)
                yield
        state.gap = gap_in(scan) or state.gap
        if isinstance(scan, FeedScan) and scan.reached and not progress.feed_bookmarks:
            progress.feed_bookmarks = [scan.reached]

    async def _look_up_unlisted(self) -> AsyncIterator[None]:
        """What the list lacked is deleted, if a look-up does not find it either."""
        state = self._state
        is_unlisted = (entries.c.listed_in < self._progress.passes) & ~entries.c.is_deleted
        # One that was read since the pass began is new, or is known to be there.
        may_be_gone = (entries.c.read_at < state.started_at) | entries.c.problem_code.is_not(None)
        while wave := await self._context.entries(
            is_unlisted,
            may_be_gone,
            entries.c.native_id > state.last_key,
            limit=WAVE,
            by=entries.c.native_id,
        ):
            # A list with a gap in it shows nothing to be gone.
            await self._invoices.look_up(wave, is_listed=None if state.gap else False)
            state.last_key = wave[-1].native_id
            await self._context.set(self._progress)
            yield
        state.step_started_at = self._context.now()

    async def _finish_relation(self, kind: str) -> AsyncIterator[None]:
        state = self._state
        if self._adapter.relations[kind].listings and state.is_list_whole:
            began = state.step_started_at
            await self._context.write(lambda writer: RelatedWriter(writer, kind).finish(began))
        else:
            async for _ in self._relations.read_each_key(kind, self._progress, state):
                yield
        state.step_started_at, state.is_list_whole = self._context.now(), True

    async def _finish(self) -> None:
        context, progress, state = self._context, self._progress, self._state
        progress.current, progress.list_read_at = None, state.started_at
        progress.lacks_invoices &= progress.is_list_due  # Only a pass begun since can answer it.
        progress.count_difference = state.count - await context.count(IS_KNOWN)
        progress.passes_with_gap = progress.passes_with_gap + 1 if state.gap else 0
        full = {"full_pass_started_at": state.started_at} if state.is_full else {}
        is_forgotten = entries.c.is_deleted & (
            entries.c.read_at < context.now() - TOMBSTONE_SECONDS
        )

        def finish(writer: Writer) -> None:
            context.copy.set(writer.connection, gap=state.gap, **full)
            own = entries.c.copy_id == context.copy.id
            writer.connection.execute(delete(entries).where(own, is_forgotten))

        await context.write(finish, progress)
