"""Keeps a sorted copy, in memory, of the list of a source that cannot sort."""

import asyncio
from dataclasses import dataclass
from functools import partial

from gateway.infra.cache.memory import LIST_SCOPE, CacheEntry, tick
from gateway.infra.http.budget import CallBudget
from gateway.live.rows import YIELD_EVERY, IndexRows, ReadTime, SortedRows
from gateway.model.errors import (
    GatewayError,
    ProviderAuthFailed,
    ProviderBadResponse,
    ProviderError,
)
from gateway.model.records import Needs, Part
from gateway.plugin.listing import Changes, Listing, Row
from gateway.sources.events import Invalidated, LookedUp, SourceEvent
from gateway.sources.scan import Chunk, Scan
from gateway.sources.source import Source, without_stale

STALLED_SECONDS = 300
"""A scan that has stood still for this long starts again, since its first rows are old."""
FULL_READ_SECONDS = 3600
"""A feed shows no deletions, so the whole list is read at least this often."""
PROMPT_RECHECKS = 3
"""After so many failures, a look-up waits for the next refresh, and spares the breaker."""
PUT_AT_ONCE = 200
"""A long response lets other requests in after this many rows."""
RECHECKS_AT_ONCE = 100

_WHOLE_INVOICE = Needs(frozenset({Part.RAW}))


@dataclass
class _Refresh:
    """Tracks a scan. If it fails or runs out of calls, the next request goes on with it."""

    scan: Scan
    rows: IndexRows
    is_full_read: bool
    started_at: int
    began: float
    progressed_at: float
    responses: int = 0
    event_bookmark: str | None = None
    """The provider's event log has been read up to here since, if it is used."""


@dataclass
class _Recheck:
    """Marks an invoice that is said to have changed, so that its row may be out of date."""

    marked_at: int
    failures: int = 0


class Index:
    def __init__(self, source: Source, listing: Listing) -> None:
        self._source = source
        self._cache = source.cache
        self._detector = source.change_detector
        self._listing = listing
        self._lock = asyncio.Lock()
        self._entry: CacheEntry[SortedRows] | None = None
        self._is_update_done = False
        """The entry lags behind the rows during an update, and after one that failed."""
        self._unfinished: _Refresh | None = None
        self._latest: _Refresh | None = None
        self._expires_at = self._full_read_due_at = 0.0
        self._full_read_started_at = 0
        self._rechecks: dict[str, _Recheck] = {}
        self._not_found: dict[str, int] = {}
        """These listed invoices were not found at those ticks. A full read settles each."""

    def on_event(self, event: SourceEvent) -> None:
        match event:
            case Invalidated(native_ids):
                self._mark_for_recheck(native_ids)
            case LookedUp(native_id, None) if self._latest and self._latest.rows.get(native_id):
                self._not_found.setdefault(native_id, tick())

    @property
    def is_fresh(self) -> bool:
        """Tells whether the list need not be read again, though single invoices may."""
        return self._cache.clock() < self._expires_at and not self._is_outdated()

    async def current(self, budget: CallBudget) -> CacheEntry[SortedRows]:
        """Returns the rows, updated if need be. They may be stale if the provider fails."""
        if self._entry and self.is_fresh and self._is_update_done and not self._due_rechecks():
            self._cache.count["hit"]()
            return self._entry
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

    def _mark_for_recheck(self, native_ids: tuple[str, ...]) -> None:
        if self._latest or self._unfinished:
            self._rechecks |= {native_id: _Recheck(tick()) for native_id in native_ids}
        for native_id in native_ids:  # This time, not being found may mean that it is gone.
            self._not_found.pop(native_id, None)
        if len(self._rechecks) > self._source.max_scan_invoices:  # Nobody reads this index.
            self._rechecks.clear()
            self._source.cache.evictions.evict_source()

    def _is_outdated(self) -> bool:
        """Tells whether something has happened since the list was read that calls for a read."""
        latest = self._latest
        return latest is not None and (
            self._is_evicted(latest)
            or latest.scan.gave_removed_rows
            or self._has_unsettled_not_found()
        )

    def _is_evicted(self, refresh: _Refresh) -> bool:
        return refresh.started_at < self._cache.evictions.source_evicted_at

    def _has_unsettled_not_found(self) -> bool:
        return any(at > self._full_read_started_at for at in self._not_found.values())

    def _needs_full_read(self) -> bool:
        return self._cache.clock() >= self._full_read_due_at or self._has_unsettled_not_found()

    def _due_rechecks(self) -> list[str]:
        return [id_ for id_, one in self._rechecks.items() if one.failures < PROMPT_RECHECKS]

    def _is_list_cheaper(self) -> bool:
        """Tells whether the list takes fewer calls than looking up each newly named invoice."""
        named = sum(not one.failures for one in self._rechecks.values())
        is_feed = self._detector.lists_only_changes
        return named > (0 if is_feed or not self._latest else self._latest.responses)

    async def _update(self, budget: CallBudget) -> CacheEntry[SortedRows]:
        async with self._lock:
            self._cache.count["miss"]()
            self._is_update_done = False
            for _ in range(2):  # What happens during the first try earns one more, and no third.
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
            old = [*self._entry.value.rows] if self._entry and self._entry.value is not rows else []
            self._entry = CacheEntry(
                value=rows,
                fetched_at=self._latest.began,
                expires_at=self._expires_at,
                started_at=self._latest.started_at,
            )
            self._is_update_done = True
            while old:  # Freeing 100,000 rows at once would stall every request for about 0.25 s.
                del old[-YIELD_EVERY:]
                await asyncio.sleep(0)
            return self._entry

    async def _follow_event_log(self, budget: CallBudget) -> bool:
        """Marks what the log names, and returns False if the list must be read instead."""
        latest, cache = self._latest, self._cache
        if not (latest and latest.event_bookmark) or self._needs_full_read():
            return False
        started_at, now = tick(), cache.clock()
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
        get, now = partial(self._cache.client.get, budget), self._cache.clock()
        try:
            return await self._detector.changed_ids(get, bookmark, now)
        except (ProviderAuthFailed, ProviderBadResponse):
            return None  # The key may lack the right to it, and the list does as well.

    async def _read_list(self, budget: CallBudget) -> None:
        refresh = self._unfinished = self._next_refresh()
        # The log saves calls only on a list of several pages that is read more than once.
        if not refresh.responses and self._latest and self._latest.responses > 1:
            changes = await self._changes(None, budget)
            refresh.event_bookmark = changes and changes.bookmark
        rows_read = 0
        async for chunk in refresh.scan.read(self._source.uncached_fetch(budget)):
            rows = list((chunk.rows | chunk.repeats).items())
            for start in range(0, len(rows), PUT_AT_ONCE):
                await asyncio.sleep(0)
                self._put_changed(refresh, chunk, rows[start : start + PUT_AT_ONCE])
            refresh.progressed_at = chunk.fetched_at
            refresh.responses += 1
            rows_read += len(chunk.rows)
            if rows_read > self._source.max_scan_invoices:
                break  # That is a gap. A feed goes on from here, and so reaches the newest.
        for gap in refresh.scan.gaps:
            refresh.rows.add_gap(gap)
        self._unfinished, self._latest = None, refresh
        if refresh.is_full_read:
            self._settle(refresh)
        self._expires_at = refresh.progressed_at + self._cache.ttl
        if self._detector.lists_only_changes:
            self._expires_at = min(self._expires_at, self._full_read_due_at)

    def _next_refresh(self) -> _Refresh:
        """Resumes a scan, else starts one of the changes alone, else one of the whole list."""
        source, begun, now = self._source, self._unfinished, self._cache.clock()
        if begun and now - begun.progressed_at < STALLED_SECONDS and not self._is_evicted(begun):
            return begun
        if self._latest and self._detector.lists_only_changes and not self._needs_full_read():
            changes = self._detector.changed_rows(self._listing, self._latest.scan.change_bookmark)
            return _Refresh(changes, self._latest.rows, False, tick(), now, now)
        rows = IndexRows(source.adapter, source.max_scan_invoices)
        return _Refresh(source.pager.scan(self._listing), rows, True, tick(), now, now)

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
        """A full read settles every recheck that was asked for before it began."""
        since = self._full_read_started_at = full_read.started_at
        self._full_read_due_at = full_read.progressed_at + FULL_READ_SECONDS
        self._rechecks = {id_: one for id_, one in self._rechecks.items() if one.marked_at > since}
        self._not_found = {k: at for k, at in self._not_found.items() if full_read.rows.get(k)}

    async def _recheck(self, native_ids: list[str], budget: CallBudget) -> None:
        for start in range(0, len(native_ids), RECHECKS_AT_ONCE):
            wave = native_ids[start : start + RECHECKS_AT_ONCE]
            failures = await asyncio.gather(*(self._recheck_one(id_, budget) for id_ in wave))
            if failure := next(filter(None, failures), None):
                raise failure

    async def _recheck_one(self, native_id: str, budget: CallBudget) -> GatewayError | None:
        """Looks a row up again. A provider's failure is put in the row, and any other returned."""
        recheck, latest = self._rechecks.get(native_id), self._latest
        if recheck is None or latest is None:
            return None
        found = without_stale(await self._source.try_invoice(native_id, _WHOLE_INVOICE, budget))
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
