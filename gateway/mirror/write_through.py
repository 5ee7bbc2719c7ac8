"""Passes on to the database what this process learns: its look-ups, and its webhooks."""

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
from gateway.mirror.storage.derivation import MIRRORED_PARTS
from gateway.mirror.storage.entries import FullRead, InvoiceRead, NotFoundRead, PartialRead
from gateway.mirror.storage.writer import LeaseLost, locked_writer
from gateway.model.errors import MirrorUnavailable
from gateway.model.records import Invoice
from gateway.sources.events import LookedUp, SourceEvent, WebhookReceived
from gateway.sources.source import Source

MAX_WAITING = 1_000
"""For each source. Further look-ups are not passed on, and further webhooks become one glance."""
GATHER_SECONDS = 0.02
FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 60.0
"""A database that is read-only will refuse for ever."""


@dataclass
class _News:
    """What is still to be written for one source."""

    reads: dict[str, InvoiceRead] = field(default_factory=dict)
    named: dict[str, float] = field(default_factory=dict)
    """By webhooks, with when they came."""
    wants_quick_sync: bool = False


class WriteThrough:
    """No request waits for it.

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
        self._waiting: dict[str, _News] = {}
        self._has_news = asyncio.Event()

    def on_event(self, source: Source, event: SourceEvent) -> None:
        match event:
            case LookedUp(native_id, invoice, began) if self._settings.sync:
                self._on_look_up(source.name, native_id, invoice, began)
            case WebhookReceived(native_ids):
                self._on_webhook(source.name, native_ids)

    def _news_of(self, name: str) -> _News:
        self._has_news.set()
        return self._waiting.setdefault(name, _News())

    def _on_look_up(self, name: str, native_id: str, invoice: Invoice | None, began: float) -> None:
        read: InvoiceRead = NotFoundRead(native_id, began)
        if invoice:
            is_whole = invoice.holds >= MIRRORED_PARTS and invoice.raw is not None
            read = (FullRead if is_whole else PartialRead)(invoice.native_id, began, invoice)
        reads = self._news_of(name).reads
        waiting = reads.get(read.native_id)
        if len(reads) < MAX_WAITING and not (waiting and waiting.began > began):
            reads[read.native_id] = read

    def _on_webhook(self, name: str, native_ids: tuple[str, ...]) -> None:
        news = self._news_of(name)
        if native_ids and len(news.named) < MAX_WAITING:
            news.named |= dict.fromkeys(native_ids, self._clock())
        else:
            news.wants_quick_sync = True

    async def run(self) -> None:
        wait = FIRST_RETRY_SECONDS
        while True:
            await self._has_news.wait()
            await asyncio.sleep(GATHER_SECONDS)
            try:
                await self.flush()
                wait = FIRST_RETRY_SECONDS
            except MirrorUnavailable:
                await asyncio.sleep(wait)
                wait = min(wait * 2, MAX_RETRY_SECONDS)

    async def flush(self) -> None:
        """If it fails, all that is not written is kept for the next try."""
        self._has_news.clear()
        for name in list(self._waiting):
            news, copy = self._waiting.pop(name), self._monitor.copies.get(name)
            if copy is None:
                continue  # Its first copy has yet to begin, and will read all of this.
            try:
                await self._database.write(partial(self._write, copy, self._clock(), news))
            except LeaseLost:
                continue
            except (MirrorUnavailable, asyncio.CancelledError):
                later = self._news_of(name)
                later.reads, later.named = news.reads | later.reads, news.named | later.named
                later.wants_quick_sync |= news.wants_quick_sync
                raise
            except Exception as error:  # One source's fault must not end this task for all.
                log.error("sync failed", source=name, **describe_exception(error))
            self._monitor.poke()

    def _write(self, copy: Copy, now: float, news: _News, connection: Connection) -> None:
        with locked_writer(connection, copy, now, self._settings.full_pass_seconds) as writer:
            writer.request(news.named)
            if news.wants_quick_sync:
                copy.set(connection, quick_sync_requested_at=now)
            writer.apply_client_reads(list(news.reads.values()))
