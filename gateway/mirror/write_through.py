"""Passes this process's look-ups and webhooks on to the database."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import Connection

from gateway.config.settings import MirrorConfig
from gateway.infra.telemetry.logs import describe_exception, log
from gateway.mirror.monitor import Monitor
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.entries import FullRead, InvoiceRead, NotFoundRead, PartialRead
from gateway.mirror.storage.writer import LeaseLost, locked_writer
from gateway.model.errors import MirrorUnavailable
from gateway.model.records import MIRRORED_PARTS
from gateway.sources.events import LookedUp, SourceEvent, WebhookReceived
from gateway.sources.source import Source

MAX_WAITING = 1_000
"""Beyond this many for a source, look-ups are dropped and webhooks become one quick sync."""
GATHER_SECONDS = 0.02
FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 60.0
"""A database that is read-only will refuse for ever."""


@dataclass
class _PendingWrites:
    reads: dict[str, InvoiceRead] = field(default_factory=dict)
    requested: dict[str, float] = field(default_factory=dict)
    """Webhooks named these invoices at these times."""
    wants_quick_sync: bool = False


class WriteThrough:
    """Writes in the background, so that no request waits for it.

    A process that does not sync writes no invoice. It still leaves word of its webhooks for the
    one that does, since a provider delivers each to one replica only.
    """

    def __init__(
        self,
        database: Database,
        monitor: Monitor,
        settings: MirrorConfig,
        clock: Callable[[], float],
    ) -> None:
        self._database = database
        self._monitor = monitor
        self._settings = settings
        self._clock = clock
        self._waiting: dict[str, _PendingWrites] = {}
        self._has_pending = asyncio.Event()

    def on_event(self, source: Source, event: SourceEvent) -> None:
        match event:
            case LookedUp(native_id, invoice, began) if self._settings.sync:
                read: InvoiceRead = NotFoundRead(native_id, began)
                if invoice:
                    is_whole = invoice.holds >= MIRRORED_PARTS and invoice.raw is not None
                    kind = FullRead if is_whole else PartialRead
                    read = kind(invoice.native_id, began, invoice)
                reads = self._pending_for(source.name).reads
                waiting = reads.get(read.native_id)
                if len(reads) < MAX_WAITING and not (waiting and waiting.began > began):
                    reads[read.native_id] = read
            case WebhookReceived(native_ids):
                pending = self._pending_for(source.name)
                if native_ids and len(pending.requested) < MAX_WAITING:
                    pending.requested |= dict.fromkeys(native_ids, self._clock())
                else:
                    pending.wants_quick_sync = True

    def _pending_for(self, name: str) -> _PendingWrites:
        self._has_pending.set()
        return self._waiting.setdefault(name, _PendingWrites())

    async def run(self) -> None:
        wait = FIRST_RETRY_SECONDS
        while True:
            await self._has_pending.wait()
            await asyncio.sleep(GATHER_SECONDS)
            try:
                await self.flush()
                wait = FIRST_RETRY_SECONDS
            except MirrorUnavailable:
                await asyncio.sleep(wait)
                wait = min(wait * 2, MAX_RETRY_SECONDS)

    async def flush(self) -> None:
        """Writes all that is waiting. If that fails, the rest is kept for the next try."""
        self._has_pending.clear()
        for name in list(self._waiting):
            pending, copy = self._waiting.pop(name), self._monitor.copies.get(name)
            if copy is None:
                continue  # Its first copy has yet to begin, and will read all of this.
            try:
                await self._database.write(partial(self._write, copy, self._clock(), pending))
            except LeaseLost:
                continue
            except (MirrorUnavailable, asyncio.CancelledError):
                later = self._pending_for(name)
                later.reads, later.requested = (
                    pending.reads | later.reads,
                    pending.requested | later.requested,
                )
                later.wants_quick_sync |= pending.wants_quick_sync
                raise
            except Exception as error:  # One source's fault must not end this task for all.
                log.error("sync failed", source=name, **describe_exception(error))
            self._monitor.poke()

    def _write(
        self, copy: Copy, now: float, pending: _PendingWrites, connection: Connection
    ) -> None:
        with locked_writer(connection, copy, now, self._settings.full_pass_seconds) as writer:
            writer.request(pending.requested)
            if pending.wants_quick_sync:
                copy.set(connection, quick_sync_requested_at=now)
            writer.apply_client_reads(list(pending.reads.values()))
