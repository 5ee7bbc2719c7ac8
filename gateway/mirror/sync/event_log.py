"""Syncs the invoices that a provider's event log names, and checks them against their events."""

from collections.abc import Mapping
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace
from sqlalchemy import Connection

from gateway.mirror.storage.entries import SyncEntry, entries_by_native_id
from gateway.mirror.storage.related import RelatedWriter
from gateway.mirror.storage.responses import load_invoices
from gateway.mirror.storage.tables import entries
from gateway.mirror.storage.writer import CopyWriter
from gateway.mirror.sync.context import LOOK_UP_BATCH, Expectation, SyncContext, SyncProgress
from gateway.mirror.sync.invoices import InvoiceFetcher
from gateway.model.filters import Filter
from gateway.model.records import Invoice
from gateway.plugin.listing import Changes

MAX_REPEATS = 5
"""A look-up that contradicts its event is repeated at once, and then in this many syncs."""
WORTH_A_PAGE = 3
"""This many named invoices make it worth trying the top of the list, where most changes are."""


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
            progress.is_list_due = progress.lacks_invoices = True
            return
        if changes.related:
            await context.write(partial(_outdate, changes, context.now()))
        named = set(changes.invoices - changes.deleted)
        for customer in sorted(changes.customers):
            named -= await self._read_invoices_of(customer)
        expected = progress.contradicted | {
            native_id: _expectation(changes, native_id) for native_id in changes.invoices
        }
        await self._look_up(await self._read_from_top(named))
        await self._look_up_expected(
            expected, {*changes.deleted, *expected.keys() - changes.invoices}
        )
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
        await self._look_up(ids - deleted)
        await self._look_up(deleted, is_listed=False)

    async def _contradicted(self, expected: Mapping[str, Expectation]) -> dict[str, Expectation]:
        """Finds the invoices that are stored in an earlier state than their events speak of."""
        copy = self._context.copy

        def find(connection: Connection) -> dict[str, Expectation]:
            contradicted = {}
            for native_id, expectation in expected.items():
                entry = entries_by_native_id(connection, copy.id, [native_id]).get(native_id)
                if entry is None or not entry.is_known:
                    is_met = expectation.is_deleted
                else:
                    stored = load_invoices(connection, copy, [entry.id]).get(entry.id)
                    is_met = not isinstance(stored, Invoice) or expectation.is_met_by(stored)
                if not is_met:
                    contradicted[native_id] = expectation
            return contradicted

        return await self._context.database.read(find) if expected else {}

    async def _read_invoices_of(self, customer: str) -> set[str]:
        """Reads a customer's stored invoices again, and returns their ids."""
        is_theirs = entries.c.customer_id == customer
        theirs = {entry.native_id for entry in await self._context.entries(is_theirs)}
        unread = await self._read_from_top(theirs, Filter(customers=frozenset({customer})))
        await self._look_up(unread)
        return theirs

    async def _read_from_top(self, named: set[str], among: Filter | None = None) -> set[str]:
        """Reads the list for as long as a page saves look-ups. Returns the ids that need one."""
        unread = set(named)
        if len(unread) < WORTH_A_PAGE:
            return unread
        (listing,) = self._context.copy.adapter.listings(among or Filter())
        scan = self._context.source.pager.scan(listing, pages_at_once=1)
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
        for start in range(0, len(ordered), LOOK_UP_BATCH):
            wave = ordered[start : start + LOOK_UP_BATCH]
            read = partial(entries_by_native_id, copy_id=copy_id, native_ids=wave)
            known = await self._context.database.read(read)
            await self._invoices.look_up(
                [known.get(native_id) or SyncEntry(copy_id, native_id) for native_id in wave],
                is_listed,
            )


def _expectation(changes: Changes, native_id: str) -> Expectation:
    due = changes.max_amounts_due.get(native_id)
    past_statuses = changes.past_statuses.get(native_id, frozenset())
    is_deleted = native_id in changes.deleted
    return Expectation(MAX_REPEATS, is_deleted, past_statuses, due.amount if due else None)


def _outdate(changes: Changes, now: float, writer: CopyWriter) -> None:
    for kind, key in changes.related:
        RelatedWriter(writer, kind).mark_outdated(key, now)
