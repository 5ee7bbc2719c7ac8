"""Passes on to the database what this process learns: its look-ups, and its webhooks."""

import asyncio
from functools import partial

from sqlalchemy import Connection

from gateway.config.settings import MirrorConfig
from gateway.mirror.monitor import Monitor
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.derived import MIRRORED_PARTS
from gateway.mirror.storage.reads import Found, Glimpsed, NotFound, Read
from gateway.mirror.storage.writer import Superseded, writing
from gateway.model.errors import MirrorUnavailable
from gateway.model.records import Invoice
from gateway.sources.source import Source

MAX_WAITING = 1_000
"""Further look-ups are not passed on, and further webhooks become one glance."""
GATHER_SECONDS = 0.02
FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 60.0
"""A database that is read-only will refuse for ever."""


class WriteThrough:
    """No request waits for it.

    A process that does not sync writes no invoice. It still leaves word of its webhooks for the
    one that does, since a provider delivers each to one replica only.
    """

    def __init__(
        self, source: Source, database: Database, monitor: Monitor, settings: MirrorConfig
    ) -> None:
        self._source = source
        self._database = database
        self._monitor = monitor
        self._period = settings.full_pass_seconds
        self._reads: dict[str, Read] = {}
        self._named: dict[str, float] = {}
        """By webhooks, with when they came."""
        self._wants_glance = False
        self._has_news = asyncio.Event()
        if settings.sync:
            source.on_looked_up.append(self._on_look_up)
        source.on_webhook.append(self._on_webhook)

    def _on_look_up(self, native_id: str, invoice: Invoice | None, began: float) -> None:
        read: Read = NotFound(native_id, began)
        if invoice:
            is_whole = invoice.holds >= MIRRORED_PARTS and invoice.raw is not None
            read = (Found if is_whole else Glimpsed)(invoice.native_id, began, invoice)
        waiting = self._reads.get(read.native_id)
        if len(self._reads) < MAX_WAITING and not (waiting and waiting.began > began):
            self._reads[read.native_id] = read
            self._has_news.set()

    def _on_webhook(self, native_ids: tuple[str, ...]) -> None:
        if native_ids and len(self._named) < MAX_WAITING:
            self._named |= dict.fromkeys(native_ids, self._source.cache.clock())
        else:
            self._wants_glance = True
        self._has_news.set()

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
        """If it fails, all is kept for the next try."""
        reads, named, wants_glance = list(self._reads.values()), self._named, self._wants_glance
        self._reads, self._named, self._wants_glance = {}, {}, False
        self._has_news.clear()
        copy = self._monitor.copies.get(self._source.name)
        if copy is None or not (reads or named or wants_glance):
            return  # Its first copy has yet to begin, and will read all of this.
        now = self._source.cache.clock()
        try:
            await self._database.write(partial(self._write, copy, now, reads, named, wants_glance))
        except Superseded:
            pass
        except (MirrorUnavailable, asyncio.CancelledError):
            self._reads = {read.native_id: read for read in reads} | self._reads
            self._named = named | self._named
            self._wants_glance |= wants_glance
            self._has_news.set()
            raise
        self._monitor.poke()

    def _write(
        self,
        copy: Copy,
        now: float,
        reads: list[Read],
        named: dict[str, float],
        wants_glance: bool,
        connection: Connection,
    ) -> None:
        with writing(connection, copy, now, self._period) as writer:
            writer.request(named)
            if wants_glance:
                copy.set(connection, glance_requested_at=now)
            writer.apply_client_reads(reads)
