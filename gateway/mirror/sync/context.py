"""Holds the progress of sync, and what its parts share while this process has a copy's lease."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, TypeVar

import msgspec
from sqlalchemy import Column, ColumnElement, Connection, Select, func, select

from gateway.config.settings import MirrorConfig
from gateway.infra.http.errors import ProviderUnreachable
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.entries import SyncEntry, load_entries, stored_or_new_entries
from gateway.mirror.storage.tables import copies, entries, is_true
from gateway.mirror.storage.writer import CopyWriter, locked_writer
from gateway.mirror.sync.pacing import Pacer
from gateway.mirror.sync.scheduler import WorkerSlot
from gateway.model.errors import (
    ProviderBadResponse,
    ProviderError,
    ProviderTimeout,
    ProviderUnavailable,
)
from gateway.model.records import Invoice
from gateway.sources.scan import Bookmark
from gateway.sources.source import Source

T = TypeVar("T")

DERIVATION_BATCH = 100
LOOK_UP_BATCH = 32
"""So many look-ups are committed together, and so are the most that a crash repeats."""


def may_be_record_failure(failure: ProviderError) -> bool:
    """Tells whether a failure may concern one record and not the source. A 500 can be either."""
    if isinstance(failure, ProviderTimeout | ProviderUnavailable):
        return failure.retry_after is None and not isinstance(failure, ProviderUnreachable)
    return failure.about_one_record or isinstance(failure, ProviderBadResponse)


class FullSyncProgress(msgspec.Struct):
    started_at: float
    is_full: bool
    """It is False for a pass that reads only the list, because a round found it changed."""
    step: int = 0
    step_started_at: float = 0
    bookmark: Bookmark | None = None
    last_key: str = ""
    is_list_whole: bool = True
    """It says whether the list of related records was read without a gap."""
    gap: str | None = None
    count: int = 0
    """The provider says that its list has so many invoices."""


class DataLoss(msgspec.Struct):
    """Most of a source's invoices went missing at once."""

    since: float
    native_ids: list[str]
    """These are some of the missing invoices, by which to tell that they are back."""
    is_confirmed: bool = False
    """It is set once they have stayed missing for so long that they were deleted."""


class Expectation(msgspec.Struct):
    """Holds what an event says that a look-up of its invoice must show."""

    rounds_left: int
    is_deleted: bool
    past_statuses: frozenset[str]
    max_amount_due: Decimal | None

    def is_met_by(self, invoice: Invoice) -> bool:
        due, limit = invoice.amount_due, self.max_amount_due
        owes_more = due is not None and limit is not None and due.amount > limit
        return not (self.is_deleted or owes_more or invoice.native_status in self.past_statuses)


class SyncProgress(msgspec.Struct):
    passes: int = 0
    """So many passes have begun."""
    current: FullSyncProgress | None = None
    list_read_at: float = 0
    """The last pass that finished began at this time."""
    round_began_at: float = 0
    """The last round that finished began at this time. `synced_at` may be earlier."""
    is_list_due: bool = False
    is_full_pass_due: bool = False
    lacks_invoices: bool = False
    """The provider's list is not what the mirror has, so no round is finished until a pass is."""
    feed_bookmarks: list[str] = []
    """These are of the last two rounds. The next starts from the older, for late changes."""
    is_feed_idle: bool = False
    is_list_in_doubt: bool = False
    """A list lacked most invoices since this round began, so it may have hidden new ones."""
    event_bookmark: str | None = None
    """The provider's event log, if it has one, was left here."""
    count_difference: int = 0
    """The provider last counted so many more than we do. Only a new figure calls for a pass."""
    passes_with_gap: int = 0
    """So many passes in a row have had a gap."""

    loss: DataLoss | None = None
    contradicted: dict[str, Expectation] = {}
    """It holds the invoices whose look-up has yet to agree with their event, by their ids."""

    @property
    def suspects_loss(self) -> bool:
        return self.loss is not None and not self.loss.is_confirmed

    def require_pass(self, *, is_full: bool = False) -> None:
        """Keeps this round from finishing until a pass has read the whole list."""
        self.is_list_due = self.lacks_invoices = True
        self.is_full_pass_due |= is_full


@dataclass
class SyncContext:
    database: WorkerSlot
    copy: Copy
    source: Source
    pacer: Pacer
    settings: MirrorConfig
    owner: str
    on_commit: Callable[[], None]
    runs_once: bool
    """It is set for the `sync` command, which makes only the round that it asked for."""
    is_urgent: bool = False
    """It is set for work that a webhook asked for, which does not queue behind the rest of sync."""
    provider_count: int = 0
    """The provider says that it has so many invoices, which is used to show progress."""
    requested_invoices_lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    outdated_links_lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    """The two locks keep a round and a webhook from making the same calls."""

    def now(self) -> float:
        return self.source.cache.clock()

    async def write(
        self, work: Callable[[CopyWriter], T], progress: SyncProgress | None = None
    ) -> T:
        """Commits the work and the progress together, and only while the lease is ours."""
        encoded, now = progress and msgspec.json.encode(progress).decode(), self.now()

        def transaction(connection: Connection) -> T:
            period = self.settings.full_pass_seconds
            with locked_writer(connection, self.copy, now, period, self.owner) as writer:
                if encoded:
                    writer.set_status(progress=encoded)
                return work(writer)

        result = await self.database.write(transaction)
        self.on_commit()
        return result

    async def save(self, progress: SyncProgress | None = None, **status: object) -> None:
        """Commits the progress and these columns of the copy's status."""
        await self.write(lambda w: w.set_status(**status) if status else None, progress)

    async def load_progress(self) -> SyncProgress:
        query = select(copies.c.progress).where(copies.c.id == self.copy.id)
        stored = await self.database.read(lambda c: c.scalar(query))
        return msgspec.json.decode(stored or "{}", type=SyncProgress)

    async def scalars(self, query: Select[Any]) -> list[Any]:
        return await self.database.read(lambda c: list(c.scalars(query)))

    async def entries(
        self, *where: ColumnElement[bool], limit: int | None = None, by: Column[Any] | None = None
    ) -> list[SyncEntry]:
        where = (self.copy.owns(entries), *where)
        return await self.database.read(lambda c: load_entries(c, *where, limit=limit, by=by))

    async def entries_for(self, ids: Collection[str]) -> dict[str, SyncEntry]:
        """Returns the entry for each native id, and a new one where none is stored."""
        return await self.database.read(lambda c: stored_or_new_entries(c, self.copy.id, ids))

    async def count(self, *where: ColumnElement[bool]) -> int:
        query = select(func.count()).where(self.copy.owns(entries), *where)
        return await self.database.read(lambda c: c.scalar(query)) or 0

    async def derive_all(self) -> None:
        """Derives all that waits for it, in transactions that let other writers between."""
        is_waiting = is_true(entries.c.needs_deriving)
        while await self.entries(is_waiting, limit=1):
            await self.write(lambda writer: writer.derive_again(is_waiting, DERIVATION_BATCH))
