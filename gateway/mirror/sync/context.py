"""What the parts of sync share while this process holds a copy's lease."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sqlalchemy import Column, ColumnElement, Connection, func, select

from gateway.config.settings import MirrorConfig
from gateway.infra.http.errors import ProviderUnreachable
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.entries import SyncEntry, entries_where
from gateway.mirror.storage.tables import copies, entries, is_set
from gateway.mirror.storage.writer import Writer, writing
from gateway.mirror.sync.pacing import Pacer
from gateway.mirror.sync.progress import SyncProgress
from gateway.mirror.sync.scheduler import WorkerSlot
from gateway.model.errors import (
    ProviderBadResponse,
    ProviderError,
    ProviderTimeout,
    ProviderUnavailable,
)
from gateway.sources.source import Source

T = TypeVar("T")

DERIVED_AT_ONCE = 100
WAVE = 32
"""Look-ups that are committed together, and so the most that a crash makes us repeat."""


def is_one_records_fault(failure: ProviderError) -> bool:
    """Or may be: a 500 can be either."""
    if isinstance(failure, ProviderTimeout | ProviderUnavailable):
        return failure.retry_after is None and not isinstance(failure, ProviderUnreachable)
    return failure.about_one_record or isinstance(failure, ProviderBadResponse)


@dataclass
class SyncContext:
    database: WorkerSlot
    copy: Copy
    source: Source
    pacer: Pacer
    settings: MirrorConfig
    owner: str
    on_commit: Callable[[], None]
    is_one_off: bool
    """For the `sync` command: no round is made but one that was asked for."""
    expected: int = 0
    """How many invoices the provider has said that it has, for showing progress."""
    reading_requested: asyncio.Lock = field(default_factory=asyncio.Lock)
    reading_outdated: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Rounds and webhooks both work these two off, and must not make the same calls."""

    def now(self) -> float:
        return self.source.cache.clock()

    async def write(self, work: Callable[[Writer], T], progress: SyncProgress | None = None) -> T:
        """Commits the work and the progress together, and only while the lease is ours."""
        encoded, now = progress and progress.encode(), self.now()

        def transaction(connection: Connection) -> T:
            period = self.settings.full_pass_seconds
            with writing(connection, self.copy, now, period, self.owner) as writer:
                if encoded:
                    self.copy.set(connection, progress=encoded)
                return work(writer)

        result = await self.database.write(transaction)
        self.on_commit()
        return result

    async def set(self, progress: SyncProgress | None = None, **values: object) -> None:
        """Changes the copy's own row."""
        await self.write(lambda w: values and self.copy.set(w.connection, **values), progress)

    async def progress(self) -> SyncProgress:
        query = select(copies.c.progress).where(copies.c.id == self.copy.id)
        return SyncProgress.decode(await self.database.read(lambda c: c.scalar(query)) or "{}")

    async def entries(
        self,
        *conditions: ColumnElement[bool],
        limit: int | None = None,
        by: Column[Any] | None = None,
    ) -> list[SyncEntry]:
        own = entries.c.copy_id == self.copy.id
        return await self.database.read(
            lambda c: entries_where(c, own, *conditions, limit=limit, by=by)
        )

    async def count(self, *conditions: ColumnElement[bool]) -> int:
        query = select(func.count()).where(entries.c.copy_id == self.copy.id, *conditions)
        return await self.database.read(lambda c: c.scalar(query)) or 0

    async def derive_all(self) -> None:
        """Whatever waits to be derived again, in transactions that let other writers between."""
        is_waiting = is_set(entries.c.needs_deriving)
        while await self.entries(is_waiting, limit=1):
            await self.write(lambda writer: writer.derive_again(is_waiting, DERIVED_AT_ONCE))
