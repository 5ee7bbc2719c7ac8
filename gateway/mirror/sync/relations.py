"""Reads the records behind invoices' links: whole lists in a pass, and one key at a time after."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from functools import partial

from sqlalchemy import ColumnElement, select

from gateway.mirror.storage.entries import FailedRead, FullRead, InvoiceRead
from gateway.mirror.storage.related import RelatedRecord, RelatedWriter
from gateway.mirror.storage.responses import outdated_shared_records
from gateway.mirror.storage.tables import links, related
from gateway.mirror.storage.writer import CopyWriter
from gateway.mirror.sync.context import (
    LOOK_UP_BATCH,
    FullSyncProgress,
    SyncContext,
    SyncProgress,
    may_be_record_failure,
)
from gateway.mirror.sync.data_loss import InvoicesMissing, account_seems_empty
from gateway.model.errors import ProviderBadResponse, ProviderError
from gateway.plugin.listing import Listing
from gateway.sources.scan import Chunk

RETRY_ROUNDS = 10
"""A key whose records could not be read is left alone for so many rounds."""


class RelationFetcher:
    def __init__(self, context: SyncContext, *, is_urgent: bool = False) -> None:
        self._context = context
        self._adapter = context.copy.adapter
        self._is_urgent = is_urgent

    async def read_outdated(self) -> None:
        """Reads the records of changed invoices. An urgent read stops after one batch."""
        context = self._context
        retry_from = context.now() - RETRY_ROUNDS * context.settings.interval_seconds
        is_due = links.c.failed_at.is_(None) | (links.c.failed_at < retry_from)
        is_outdated = links.c.outdated_at.is_not(None) & (links.c.outdated_at <= context.now())
        for kind in self._adapter.relations:
            last = ""
            while True:
                async with context.outdated_links_lock:
                    if keys := await self._keys(kind, is_outdated, is_due, links.c.key > last):
                        await self.read_keys(kind, keys)
                if self._is_urgent or not keys:
                    break
                last = keys[-1]
        await context.derive_all()

    async def read_shared(self, reads: list[InvoiceRead]) -> list[InvoiceRead]:
        """Reads the customers of new and changed invoices again, before those are stored.

        It returns the reads, with a failure in place of each whose customer could not be read.
        """
        if not any(r.is_shared and not r.is_constant for r in self._adapter.relations.values()):
            return reads
        copy = self._context.copy
        outdated = await self._context.database.read(
            lambda connection: outdated_shared_records(connection, copy, reads)
        )
        needed, failed = {record for records in outdated.values() for record in records}, set()
        for kind in {kind for kind, _ in needed}:
            keys = sorted(key for own_kind, key in needed if own_kind == kind)
            failed |= {(kind, key) for key in await self.read_keys(kind, keys)}
        error = ProviderBadResponse(self._adapter.source, "did not give an invoice's customer")
        return [
            FailedRead(read.native_id, read.began, error, read.invoice.customer_id)
            if isinstance(read, FullRead)
            and not failed.isdisjoint(outdated.get(read.native_id, ()))
            else read
            for read in reads
        ]

    async def may_drop(self, kind: str, is_missing: ColumnElement[bool]) -> bool:
        """Tells whether records that a read lacked are gone, and the account is not failing."""
        in_copy = (related.c.copy_id == self._context.copy.id) & (related.c.kind == kind)
        query = select(related.c.key).where(in_copy, is_missing).limit(1)
        drops_any = await self._context.database.read(lambda c: c.scalar(query)) is not None
        return not (drops_any and await account_seems_empty(self._context))

    async def read_each_key(
        self, kind: str, progress: SyncProgress, step: FullSyncProgress
    ) -> AsyncIterator[None]:
        """Reads the records key by key, for a kind of which there is no complete list."""
        while keys := await self._keys_after(kind, step.last_key):
            step.last_key = keys[-1]
            await self.read_keys(kind, keys)
            await self._context.set(progress)
            yield

    async def read_listing(
        self, kind: str, listing: Listing, progress: SyncProgress, step: FullSyncProgress
    ) -> AsyncIterator[None]:
        """Reads one of the lists that together have every record of the kind."""
        scan = self._context.source.pager.scan(listing, pages_at_once=1)
        if step.bookmark:
            scan.resume(step.bookmark)
        try:
            async for chunk in scan.read(self._context.pacer.fetch):
                records = self._records_in(kind, chunk, scan.given - len(chunk.rows))
                if records is None:
                    break
                step.bookmark = scan.bookmark()
                await self._context.write(partial(_put, kind, records, chunk.fetched_at), progress)
                yield
            else:
                step.is_list_whole &= not scan.gaps
                return
        except ProviderBadResponse:
            pass
        step.is_list_whole = False  # Each key is then read by itself.

    def _records_in(
        self, kind: str, chunk: Chunk, first_position: int
    ) -> list[RelatedRecord] | None:
        """Returns a page's records, or None if one does not say where it belongs."""
        records = []
        for position, row in enumerate(chunk.rows.values(), first_position):
            native_id, record = row.native_id, row.record
            keys = self._adapter.relations[kind].keys_of(self._adapter.fields(record or {}))
            if keys is None or native_id is None or record is None:
                return None
            records += [RelatedRecord(key, native_id, position, record) for key in keys]
        return records

    async def _keys(self, kind: str, *conditions: ColumnElement[bool]) -> Sequence[str]:
        in_copy = (links.c.copy_id == self._context.copy.id) & (links.c.kind == kind)
        query = select(links.c.key).where(in_copy, *conditions).distinct().order_by(links.c.key)
        return await self._context.database.read(
            lambda c: c.scalars(query.limit(LOOK_UP_BATCH)).all()
        )

    async def _keys_after(self, kind: str, last: str) -> Sequence[str]:
        keys = await self._keys(kind, links.c.key > last)
        if other := self._adapter.relations[kind].also_for:
            in_copy = (related.c.copy_id == self._context.copy.id) & (related.c.kind == other)
            query = (
                select(related.c.key).where(in_copy, related.c.key > last).order_by(related.c.key)
            )
            more = await self._context.database.read(
                lambda c: c.scalars(query.limit(LOOK_UP_BATCH)).all()
            )
            keys = sorted({*keys, *more})[:LOOK_UP_BATCH]
        return keys

    async def read_keys(self, kind: str, keys: Sequence[str]) -> set[str]:
        """Reads and stores the records of each key, and returns the keys for which that failed."""
        outcomes = await asyncio.gather(*(self._read_key(kind, key) for key in keys))
        empty = [key for key, (_, records) in zip(keys, outcomes, strict=True) if records == []]
        if empty and not await self.may_drop(kind, related.c.key.in_(empty)):
            raise InvoicesMissing(self._adapter.source)
        now = self._context.now()

        def store(writer: CopyWriter) -> set[str]:
            related, failed = RelatedWriter(writer, kind), set()
            for key, (began, records) in zip(keys, outcomes, strict=True):
                if isinstance(records, list):
                    try:
                        related.put(records, began)
                        related.finish(began, key)
                    except ProviderBadResponse:
                        failed.add(key)
                elif may_be_record_failure(records):
                    failed.add(key)
            for key in failed:
                related.fail(key, now)
            return failed

        failed = await self._context.write(store)
        for _, failure in outcomes:
            if isinstance(failure, ProviderError) and not may_be_record_failure(failure):
                raise failure
        return failed

    async def _read_key(
        self, kind: str, key: str
    ) -> tuple[float, list[RelatedRecord] | ProviderError]:
        calls = self._context.pacer.new_read(is_urgent=self._is_urgent)
        try:
            found = await self._adapter.relations[kind].fetch(calls.get, key)
        except ProviderError as failure:
            return calls.began, failure
        records = [
            RelatedRecord(key, record.id("id") or str(position), position, record.data)
            for position, record in enumerate(found)
        ]
        return calls.began, records


def _put(kind: str, records: list[RelatedRecord], began: float, writer: CopyWriter) -> None:
    RelatedWriter(writer, kind).put(records, began)
