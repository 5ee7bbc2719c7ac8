"""A source that cannot sort, read whole and kept up to date."""

import asyncio
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial

from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry, tick
from gateway.infra.http.budget import CallBudget
from gateway.live.index_rows import IndexRows, SortedRows, free_in_slices
from gateway.live.look_ups import MAX_WAVE, look_up
from gateway.live.ranking import ReadTime
from gateway.model.errors import (
    GatewayError,
    ProviderAuthFailed,
    ProviderBadResponse,
    ProviderError,
)
from gateway.model.records import Needs, Part
from gateway.plugin.adapter import FeedAdapter
from gateway.plugin.listing import Changes, Listing, Row
from gateway.sources.events import Invalidated, LookedUp, SourceEvent
from gateway.sources.scan import Chunk, FeedScan, Scan, scan_of, uncached
from gateway.sources.source import Source

STALLED_SECONDS = 300
"""A scan that has stood still for this long starts again, since its first rows are old."""
FULL_READ_SECONDS = 3600
"""A feed shows no deletions, so the whole list is read at least this often."""
PROMPT_RECHECKS = 3
"""After so many failures, a look-up waits for the next refresh, and spares the breaker."""
PUT_AT_ONCE = 200
"""A long answer lets other requests in after so many rows."""

_WHOLE_ANSWER = Needs(frozenset({Part.RAW}))


@dataclass
class _Refresh:
    """A scan under way. If it fails or runs out of calls, the next request goes on with it."""

    scan: Scan
    rows: IndexRows
    is_full_read: bool
    started_at: int
    began: float
    progressed: float
    answers: int = 0
    event_bookmark: str | None = None
    """Where the provider's event log has been followed to since, if it is followed."""


@dataclass
class _Recheck:
    """An invoice that a webhook has named, and whose row may be out of date."""

    marked_at: int
    failures: int = 0


class Index:
    def __init__(self, source: Source, listing: Listing) -> None:
        self._source = source
        self._cache = source.cache
        self._listing = listing
        self._lock = asyncio.Lock()
        self._entry: CacheEntry[SortedRows] | None = None
        self._is_update_done = False
        """False during an update, and after one that failed: the entry lags behind the rows."""
        self._refresh: _Refresh | None = None
        self._latest: _Refresh | None = None
        self._latest_full: _Refresh | None = None
        self._expires_at = 0.0
        self._rechecks: dict[str, _Recheck] = {}
        self._not_found: dict[str, int] = {}
        """Listed invoices that a look-up did not find, and when. A full read settles each."""

    def on_event(self, event: SourceEvent) -> None:
        match event:
            case Invalidated(native_ids):
                self._mark_for_recheck(native_ids)
            case LookedUp(native_id, None) if self._latest and self._latest.rows.get(native_id):
                self._not_found.setdefault(native_id, tick())

    @property
    def is_fresh(self) -> bool:
        """Whether the list need not be read again, though single invoices may."""
        return not (self._is_expired() or self._is_outdated())

    def cached(self) -> CacheEntry[SortedRows] | None:
        is_current = self.is_fresh and self._is_update_done and not self._due_rechecks()
        return self._entry if is_current else None

    async def current(self, budget: CallBudget) -> CacheEntry[SortedRows]:
        """It is stale if the provider fails and one is left."""
        if cached := self.cached():
            self._cache.count["hit"]()
            return cached
        try:
            update = partial(self._update, budget)
            return await self._cache.single_flight(self._listing, LIST_SCOPE, budget, update)
        except GatewayError as failure:
            if stale := self._cache.stale_fallback(self._entry, LIST_SCOPE, failure):
                return stale
            raise

    async def still_lists(self, native_id: str, budget: CallBudget) -> bool:
        if self._is_outdated() and (failure := (await self.current(budget)).failure):
            raise failure
        return self._latest is not None and self._latest.rows.get(native_id) is not None

    # What there is to do

    def _mark_for_recheck(self, native_ids: tuple[str, ...]) -> None:
        if self._latest or self._refresh:
            self._rechecks |= {native_id: _Recheck(tick()) for native_id in native_ids}
        for native_id in native_ids:  # This time, not being found may mean that it is gone.
            self._not_found.pop(native_id, None)
        if len(self._rechecks) > self._source.max_scan_invoices:  # Nobody reads this index.
            self._rechecks.clear()
            self._source.cache.evictions.evict_source()

    def _is_expired(self) -> bool:
        return self._latest is None or self._cache.clock() >= self._expires_at

    def _is_outdated(self) -> bool:
        """Whether something has happened since the list was read that calls for reading it."""
        latest = self._latest
        return latest is not None and (
            self._is_evicted(latest)
            or latest.scan.gave_removed_rows
            or self._has_unsettled_not_found()
        )

    def _is_evicted(self, refresh: _Refresh) -> bool:
        return refresh.started_at < self._cache.evictions.source_evicted_at

    def _has_unsettled_not_found(self) -> bool:
        settled_at = self._latest_full.started_at if self._latest_full else 0
        return any(at > settled_at for at in self._not_found.values())

    def _due_rechecks(self) -> list[str]:
        return [id_ for id_, one in self._rechecks.items() if one.failures < PROMPT_RECHECKS]

    def _is_list_cheaper(self) -> bool:
        """Than a look-up for each newly named invoice."""
        named = sum(not one.failures for one in self._rechecks.values())
        is_feed = isinstance(self._source.adapter, FeedAdapter)
        return named > (0 if is_feed or not self._latest else self._latest.answers)

    # Doing it

    async def _update(self, budget: CallBudget) -> CacheEntry[SortedRows]:
        async with self._lock:
            self._cache.count["miss"]()
            self._is_update_done = False
            for _ in range(2):  # What happens during the first round earns one more, and no third.
                was_renewed = not self.is_fresh and await self._follow_event_log(budget)
                if not (was_renewed or self.is_fresh) or self._is_list_cheaper():
                    await self._read_list(budget)
                    await self._recheck(list(self._rechecks), budget)
                else:
                    await self._recheck(self._due_rechecks(), budget)
                if not self._is_outdated():
                    break
            assert self._latest is not None
            rows = await self._latest.rows.sorted()
            replaced = (
                [*self._entry.value.rows] if self._entry and self._entry.value is not rows else []
            )
            self._entry = CacheEntry(
                value=rows,
                fetched_at=self._latest.began,
                expires_at=self._expires_at,
                started_at=self._latest.started_at,
            )
            self._is_update_done = True
            await free_in_slices(replaced)
            return self._entry

    async def _follow_event_log(self, budget: CallBudget) -> bool:
        """Marks what the log names, in place of reading the list. False if that will not do."""
        latest, cache = self._latest, self._cache
        if not (latest and latest.event_bookmark) or self._has_unsettled_not_found():
            return False
        started_at, now = tick(), cache.clock()
        if now >= latest.progressed + FULL_READ_SECONDS:
            return False
        changes = await self._changes(latest.event_bookmark, budget)
        if changes is None or changes.deleted:
            return False
        named = set(changes.invoices)
        if changes.customers:
            theirs = (await latest.rows.sorted()).of_customers(changes.customers)
            named.update(row.native_id for row in theirs if row.native_id)
        if named:
            await cache.evict_shared(tuple(named))
            for native_id in named:
                cache.evictions.evict(native_id)
            self._mark_for_recheck(tuple(named))
        latest.event_bookmark, latest.started_at = changes.bookmark, started_at
        self._expires_at = now + cache.ttl
        return True

    async def _changes(self, bookmark: str | None, budget: CallBudget) -> Changes | None:
        get, now = partial(self._cache.upstream.get, budget), self._cache.clock()
        try:
            return await self._source.adapter.changes(get, bookmark, now)
        except (ProviderAuthFailed, ProviderBadResponse):
            return None  # The key may lack the right to it, and the list does as well.

    async def _read_list(self, budget: CallBudget) -> None:
        refresh = self._refresh = self._resumable() or self._new_refresh()
        # The log saves calls only on a list of several pages that is read more than once.
        if not refresh.answers and self._latest and self._latest.answers > 1:
            changes = await self._changes(None, budget)
            refresh.event_bookmark = changes and changes.bookmark
        rows_read = 0
        async with aclosing(refresh.scan.read(uncached(self._source, budget))) as chunks:
            async for chunk in chunks:
                await self._apply(refresh, chunk)
                rows_read += len(chunk.rows)
                if rows_read > self._source.max_scan_invoices:
                    break  # The rows say so. A feed goes on from here, and so reaches the newest.
        for gap in refresh.scan.gaps:
            refresh.rows.add_gap(gap)
        earlier, self._refresh, self._latest = self._latest, None, refresh
        if refresh.is_full_read:
            self._settle(refresh)
        assert self._latest_full is not None
        next_full_read = self._latest_full.progressed + FULL_READ_SECONDS
        self._expires_at = refresh.progressed + self._cache.ttl
        if isinstance(refresh.scan, FeedScan):
            self._expires_at = min(self._expires_at, next_full_read)
        if earlier and refresh.is_full_read:
            await earlier.rows.free()

    def _resumable(self) -> _Refresh | None:
        refresh = self._refresh
        if refresh is None or self._cache.clock() - refresh.progressed >= STALLED_SECONDS:
            return None
        return None if self._is_evicted(refresh) else refresh

    def _new_refresh(self) -> _Refresh:
        adapter, now = self._source.adapter, self._cache.clock()
        latest, full = self._latest, self._latest_full
        if (
            isinstance(adapter, FeedAdapter)
            and latest
            and isinstance(latest.scan, FeedScan)
            and full
            and now < full.progressed + FULL_READ_SECONDS
            and not self._has_unsettled_not_found()
        ):
            changes = FeedScan(adapter, self._listing, latest.scan.reached)
            return _Refresh(changes, latest.rows, False, tick(), now, now)
        rows = IndexRows(adapter, self._source.max_scan_invoices)
        return _Refresh(scan_of(adapter, self._listing), rows, True, tick(), now, now)

    async def _apply(self, refresh: _Refresh, chunk: Chunk) -> None:
        rows = list((chunk.rows | chunk.repeats).items())
        for start in range(0, len(rows), PUT_AT_ONCE):
            await asyncio.sleep(0)
            self._put_changed(refresh, chunk, rows[start : start + PUT_AT_ONCE])
        refresh.progressed = chunk.fetched_at
        refresh.answers += 1

    def _put_changed(self, refresh: _Refresh, chunk: Chunk, rows: list[tuple[str, Row]]) -> None:
        changed = {}
        for key, row in rows:
            recheck, known = self._rechecks.get(key), refresh.rows.get(key)
            if recheck and recheck.marked_at < chunk.started_at and not refresh.is_full_read:
                del self._rechecks[key]
            # A feed repeats its newest rows each time, which is no reason to sort again.
            if recheck or known is None or row.invoice is None or known.invoice != row.invoice:
                changed[key] = row
        refresh.rows.put(changed, ReadTime(chunk.fetched_at, chunk.started_at))

    def _settle(self, full_read: _Refresh) -> None:
        """A full read answers all that was asked before it began."""
        self._latest_full, since = full_read, full_read.started_at
        self._rechecks = {id_: one for id_, one in self._rechecks.items() if one.marked_at > since}
        self._not_found = {k: at for k, at in self._not_found.items() if full_read.rows.get(k)}

    async def _recheck(self, native_ids: list[str], budget: CallBudget) -> None:
        for start in range(0, len(native_ids), MAX_WAVE):
            wave = native_ids[start : start + MAX_WAVE]
            failures = await asyncio.gather(*(self._recheck_one(id_, budget) for id_ in wave))
            if failure := next(filter(None, failures), None):
                raise failure

    async def _recheck_one(self, native_id: str, budget: CallBudget) -> GatewayError | None:
        """A provider's failure costs only this row. Any other is returned."""
        recheck, latest = self._rechecks.get(native_id), self._latest
        if recheck is None or latest is None:
            return None
        found = await look_up(self._source, native_id, _WHOLE_ANSWER, budget, may_be_stale=False)
        if isinstance(found, ProviderError):
            recheck.failures += 1
            now = ReadTime(self._cache.clock(), tick())
            latest.rows.put({native_id: Row(native_id, None, found)}, now)
            return None
        if isinstance(found, GatewayError):
            return found
        if found is not None:
            read_time = ReadTime(found.fetched_at, found.started_at)
            latest.rows.put({native_id: Row(native_id, found.value)}, read_time)
        if self._rechecks.get(native_id) is recheck:  # Else it was named again meanwhile.
            del self._rechecks[native_id]
        return None
