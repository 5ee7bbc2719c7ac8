"""Serves a look-up from the mirror while its provider is failing."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from cachetools import TTLCache
from sqlalchemy import Connection, Row

from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.snapshots import InvoiceRef, load_snapshots, load_summaries, snapshot_of
from gateway.mirror.storage.copies import Copy, CopyStatus, status_of
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.entries import SyncEntry, entries_by_native_id
from gateway.model.errors import GatewayError, ProviderAuthFailed
from gateway.model.records import MIRRORED_PARTS, Invoice, Parts
from gateway.sources.events import LookedUp, SourceEvent, WebhookReceived
from gateway.sources.source import Snapshot, Source

WHOLE_SOURCE = ""
MAX_INVALIDATIONS = 50_000


class StaleCopies:
    """Serves a stored invoice by the rules for any stale copy.

    It must be within its time, which runs from its last read or the last sync, whichever is later.
    It is never served after a not-found, a refused key or a webhook.
    """

    def __init__(self, sources: Iterable[Source], database: Database, monitor: Monitor) -> None:
        self._database = database
        self._monitor = monitor
        self._invalidated_at: dict[str, TTLCache[str, float]] = {
            source.name: TTLCache(MAX_INVALIDATIONS, source.cache.stale_for + 1, source.cache.clock)
            for source in sources
        }
        """The database may be down, so what this process has learnt is also kept here."""

    def on_event(self, source: Source, event: SourceEvent) -> None:
        match event:
            case WebhookReceived(native_ids):
                self._invalidate(source, *native_ids or [WHOLE_SOURCE])
            case LookedUp(native_id, None):
                self._invalidate(source, native_id)

    def _invalidate(self, source: Source, *native_ids: str) -> None:
        invalidated_at = self._invalidated_at[source.name]
        if len(invalidated_at) + len(native_ids) >= MAX_INVALIDATIONS:
            invalidated_at.clear()
            native_ids = (WHOLE_SOURCE,)
        invalidated_at.update(dict.fromkeys(native_ids, source.cache.clock()))

    def was_invalidated(self, invoice: Snapshot, since: float) -> bool:
        """Tells whether this process knows of a change that the database may not have yet."""
        invalidated_at = self._invalidated_at[invoice.value.source]
        return invalidated_at.get(
            invoice.value.native_id, 0
        ) >= invoice.fetched_at or invalidated_at.get(WHOLE_SOURCE, 0) >= max(
            invoice.fetched_at, since
        )

    async def find(
        self, source: Source, native_id: str, parts: Parts, failure: GatewayError
    ) -> Snapshot | None:
        cache, invalidated_at = source.cache, self._invalidated_at[source.name]
        copy = self._monitor.copies.get(source.name)
        allows_stale = cache.stale_for > cache.ttl
        if copy is None or self._monitor.outage or not allows_stale:
            return None
        try:
            found = await self._database.read(partial(_load_usable, copy, native_id))
        except GatewayError:
            return None
        if found is None:
            return None
        invoice, read_at, current_at = found
        is_usable = (
            parts <= invoice.holds
            and read_at > invalidated_at.get(native_id, 0)
            and current_at > max(invalidated_at.get(WHOLE_SOURCE, 0), cache.key_refused_time)
            and cache.clock() < current_at + cache.stale_for
        )
        if not is_usable:
            return None
        cache.count["stale"]()
        return snapshot_of(invoice, read_at).as_stale(failure)


def last_verified_at(status: CopyStatus, entry: SyncEntry | Row[Any]) -> float | None:
    """Returns an invoice's last read or its copy's last sync, unless there is a doubt since."""
    current_at: float = max(entry.read_at, status.synced_at or 0)
    is_in_doubt = (
        entry.requested_at
        or entry.problem_code
        or status.error_code == ProviderAuthFailed.code
        or status.quick_sync_requested_at > max(status.quick_sync_answered_at, current_at)
    )
    return None if is_in_doubt else current_at


def _load_usable(
    copy: Copy, native_id: str, connection: Connection
) -> tuple[Invoice, float, float] | None:
    """Returns the invoice, when it was read, and when it was last known to be current."""
    status = status_of(connection, copy.id)
    entry = entries_by_native_id(connection, copy.id, [native_id]).get(native_id)
    if status is None or entry is None or not copy.is_readable(status):
        return None
    if (current_at := last_verified_at(status, entry)) is None:
        return None
    ref = InvoiceRef(copy.id, entry.id, status.version)
    found = load_snapshots(
        connection, [copy], load_summaries(connection, [ref]), MIRRORED_PARTS
    ).get(ref)
    return (found.value, entry.read_at, current_at) if found else None
