"""A round at a provider that keeps a log of events: one call says what there is to read again."""

from contextlib import aclosing
from functools import partial

from gateway.adapter.event_log import Changes
from gateway.mirror.storage.entries import Entry, entries_of
from gateway.mirror.storage.related import RelatedWriter
from gateway.mirror.storage.tables import entries
from gateway.mirror.storage.writer import Writer
from gateway.mirror.sync.context import WAVE, SyncContext
from gateway.mirror.sync.invoices import InvoiceReader
from gateway.mirror.sync.progress import Progress
from gateway.model.filters import Filter
from gateway.sources.scan import scan_of
from gateway.upstream.large_answers import mapped

WORTH_A_PAGE = 3
"""So many named invoices make it worth trying the top of the list, where most changes are."""


async def join_event_log(context: SyncContext, progress: Progress) -> bool:
    """Before a pass. True if the log is followed from now on, so that the pass must be full."""
    adapter = context.copy.adapter
    if not adapter.has_event_log or progress.event_bookmark is not None:
        return False
    changes = await adapter.changes(context.pacer.calling().get, None, context.now())
    progress.event_bookmark = changes and changes.bookmark
    return True


class EventLogReader:
    def __init__(self, context: SyncContext, invoices: InvoiceReader) -> None:
        self._context = context
        self._adapter = context.copy.adapter
        self._invoices = invoices

    async def follow(self, progress: Progress) -> None:
        """Reads what has changed since the bookmark and moves that on, or calls for a pass."""
        context, changes = self._context, None
        if bookmark := progress.event_bookmark:
            get, now = context.pacer.calling().get, context.now()
            changes = await mapped(lambda get: self._adapter.changes(get, bookmark, now), get)
        if changes is None:
            progress.event_bookmark = None
            progress.is_list_due = progress.lacks_invoices = True
            return
        if changes.related:
            await context.write(partial(_outdate, changes, context.now()))
        named = set(changes.invoices - changes.deleted)
        for customer in sorted(changes.customers):
            named -= await self._read_invoices_of(customer)
        await self._look_up(await self._read_from_top(named))
        await self._look_up(set(changes.deleted), is_listed=False)
        progress.event_bookmark = changes.bookmark

    async def _read_invoices_of(self, customer: str) -> set[str]:
        """Gives the ids of those that it has read."""
        is_theirs = entries.c.customer_id == customer
        theirs = {entry.native_id for entry in await self._context.entries(is_theirs)}
        unread = await self._read_from_top(theirs, Filter(customers=frozenset({customer})))
        await self._look_up(unread)
        return theirs

    async def _read_from_top(self, named: set[str], among: Filter | None = None) -> set[str]:
        """For as long as a page saves look-ups. Gives the ids that still need one."""
        unread = set(named)
        if len(unread) < WORTH_A_PAGE:
            return unread
        (listing,) = self._adapter.listings(among or Filter())
        scan = scan_of(self._adapter, listing, pages_at_once=1)
        async with aclosing(scan.read(self._context.pacer.fetch)) as chunks:
            async for chunk in chunks:
                found = {id_: row for id_, row in chunk.rows.items() if id_ in unread}
                await self._invoices.store(
                    chunk._replace(rows=found, repeats={}), expects_changes=True
                )
                unread -= found.keys()
                if min(len(found), len(unread)) < WORTH_A_PAGE:
                    break
        return unread

    async def _look_up(self, native_ids: set[str], is_listed: bool | None = None) -> None:
        copy_id, ordered = self._context.copy.id, sorted(native_ids)
        for start in range(0, len(ordered), WAVE):
            wave = ordered[start : start + WAVE]
            read = partial(entries_of, copy_id=copy_id, native_ids=wave)
            known = await self._context.database.read(read)
            await self._invoices.look_up(
                [known.get(native_id) or Entry(copy_id, native_id) for native_id in wave], is_listed
            )


def _outdate(changes: Changes, now: float, writer: Writer) -> None:
    for kind, key in changes.related:
        RelatedWriter(writer, kind).outdate(key, now)
