"""A look-up that is answered from the mirror, because its provider is failing."""

from functools import partial

from cachetools import TTLCache
from sqlalchemy import Connection

from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.snapshots import Stored, load, snapshot_of
from gateway.mirror.storage.copies import Copy, status_of
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.entries import entries_by_native_id
from gateway.model.errors import GatewayError, ProviderAuthFailed
from gateway.model.records import Invoice, Parts
from gateway.sources.source import Snapshot, Source

WHOLE_SOURCE = ""
MAX_INVALIDATIONS = 50_000


class StaleCopies:
    """By the rules for any stale copy: within its time, and never after a not-found, a refused key
    or a webhook. A copy's time runs from its last read or the last round, whichever is later.
    """

    def __init__(self, source: Source, database: Database, monitor: Monitor) -> None:
        self._source = source
        self._cache = cache = source.cache
        self._database = database
        self._monitor = monitor
        self._invalidated_at: TTLCache[str, float] = TTLCache(
            MAX_INVALIDATIONS, cache.stale_for + 1, cache.clock
        )
        """What this process has heard, and may not have been able to write down."""
        source.on_webhook.append(lambda native_ids: self._invalidate(*native_ids or [WHOLE_SOURCE]))
        source.on_not_found.append(self._invalidate)
        source.last_resort = self.find

    def _invalidate(self, *native_ids: str) -> None:
        if len(self._invalidated_at) + len(native_ids) >= MAX_INVALIDATIONS:
            self._invalidated_at.clear()
            native_ids = (WHOLE_SOURCE,)
        self._invalidated_at.update(dict.fromkeys(native_ids, self._cache.clock()))

    async def find(self, native_id: str, parts: Parts, failure: GatewayError) -> Snapshot | None:
        copy = self._monitor.copies.get(self._source.name)
        are_allowed = self._cache.stale_for > self._cache.ttl
        if copy is None or self._monitor.outage or not are_allowed:
            return None
        try:
            found = await self._database.read(partial(_stored, copy, native_id, parts))
        except GatewayError:
            return None
        if found is None:
            return None
        invoice, read_at, current_at = found
        is_usable = (
            parts <= invoice.holds
            and read_at > self._invalidated_at.get(native_id, 0)
            and current_at
            > max(self._invalidated_at.get(WHOLE_SOURCE, 0), self._cache.key_refused_time)
            and self._cache.clock() < current_at + self._cache.stale_for
        )
        if not is_usable:
            return None
        self._cache.count["stale"]()
        return snapshot_of(invoice, read_at).as_stale(failure)


def _stored(
    copy: Copy, native_id: str, parts: Parts, connection: Connection
) -> tuple[Invoice, float, float] | None:
    """The invoice, when it was read, and when it was last known to be current."""
    status = status_of(connection, copy.id)
    entry = entries_by_native_id(connection, copy.id, [native_id]).get(native_id)
    if status is None or entry is None or not copy.is_readable(status):
        return None
    current_at = max(entry.read_at, status.synced_at or 0)
    if (
        entry.requested_at
        or entry.problem_code
        or status.error_code == ProviderAuthFailed.code
        or status.quick_sync_requested_at > max(status.quick_sync_answered_at, current_at)
    ):
        return None
    row = Stored(copy.id, entry.id, status.version)
    found = load([row], [copy], parts, connection).get(entry.id)
    return (found.value, entry.read_at, current_at) if found else None
