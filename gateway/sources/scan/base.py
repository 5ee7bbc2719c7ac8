"""Defines what every scan does: yield each row once, and check it has as many as are counted."""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any, NamedTuple

from msgspec import Struct

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.response import Get
from gateway.model.errors import GatewayError, ProviderBadResponse, ProviderError
from gateway.plugin.listing import Listing, Row

MAX_PASSES = 3

Call = Callable[[Get], Awaitable[Any]]
Fetch = Callable[[Hashable, Call], Awaitable[CacheEntry[Any]]]
"""Makes a scan's call. The key names the call, and also the responses that came before it.

So a cached response is only reused after those same responses, and a second scan repeats the first
exactly, with all that the first one proved.
"""


class Chunk(NamedTuple):
    """Holds the rows of one response, by id. A row without an id has a made-up key."""

    rows: dict[str, Row]
    repeats: dict[str, Row]
    """The scan has yielded these rows before. They are here in their present state."""
    fetched_at: float
    started_at: int
    failure: GatewayError | None = None
    """This is set if the response is a stale copy, which the `Fetch` must have allowed."""


class Bookmark(Struct):
    """Records where a scan stands. The mirror stores it, so its fields must keep their names."""

    position: Any
    recent: list[str]
    """These are the fingerprints of the last rows that were yielded."""
    given: int
    count: int
    has_short_page: bool


class IdSet:
    """Holds ids as digests of eight bytes, so that a scan's memory hardly grows with the account.

    Two of a million ids share a digest about once in ten billion scans.
    """

    def __init__(self, native_ids: Iterable[str] = (), size: int = 0) -> None:
        """With a `size`, the set counts that many ids to begin with, but knows only these."""
        self._buckets: defaultdict[int, bytearray] = defaultdict(bytearray)
        self._size = 0
        for native_id in native_ids:
            self.add(native_id)
        self._size = max(self._size, size)

    def __len__(self) -> int:
        return self._size

    def add(self, native_id: str) -> bool:
        """Adds an id, and returns whether it is new."""
        digest = blake2b(native_id.encode(), digest_size=10).digest()
        bucket, rest = self._buckets[int.from_bytes(digest[:2]) >> 4], digest[2:]
        if rest in bucket:
            return False
        bucket += rest
        self._size += 1
        return True


@dataclass
class _Pass:
    """Tracks one read of the list from its start."""

    number: int = 1
    ids: IdSet = field(default_factory=IdSet)
    count: int = 0
    has_short_page: bool = False
    has_new_rows: bool = False

    @property
    def is_whole(self) -> bool:
        # A new invoice can make up the count for a row that a short page dropped.
        return len(self.ids) >= self.count and not (self.has_short_page and self.has_new_rows)


class Scan(ABC):
    """A scan that finishes without `gaps` has yielded every row that was listed throughout."""

    def __init__(self, source: str, listing: Listing) -> None:
        self.is_finished = False
        self.gaps: list[ProviderError] = []
        """These are the reasons why rows may be missing."""
        self.count = 0
        """This is the highest count of rows that the provider has reported, in any pass."""
        self.change_bookmark: str | None = None
        """Later changes can be read from here. Only the scan of a feed sets it."""
        self._source = source
        self._listing = listing
        self._given = IdSet()
        self._pass = _Pass()
        self._is_resumed = False
        self._latest_count: int | None = None
        self._lacks_only_count = False
        """An earlier pass was sound but for its count, as after a new invoice at the top."""
        self._waves = 0
        self._last_fetch_times: tuple[float, ...] = ()
        self._rewind()

    @property
    def given(self) -> int:
        return len(self._given)

    @property
    def gave_removed_rows(self) -> bool:
        """Tells whether the list is known to have lost some of the rows that were yielded."""
        return self._latest_count is not None and len(self._given) > self._latest_count

    async def read(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        """Yields the listing's rows. If a call fails it raises, and another read resumes there."""
        while not self.is_finished:
            async for chunk in self._advance(fetch):
                yield chunk
                await asyncio.sleep(0)  # Several pages may be at hand, and each takes work.

    async def provider_count(self, fetch: Fetch) -> int | None:
        """Returns how many rows the list has now, once some are read. This may take a call."""
        return self._latest_count

    def bookmark(self) -> Bookmark | None:
        """Returns where to resume, or None if a new scan would have to start at the top."""
        if self._pass.number > 1:
            return None
        position, recent = self._position_reached()
        return Bookmark(position, recent, self.given, self.count, self._pass.has_short_page)

    def resume(self, bookmark: Bookmark) -> None:
        """Moves a new scan to the bookmark. It may repeat some rows from before that point."""
        keys = [one.partition("\n")[0] for one in bookmark.recent]
        self._given, ids = (IdSet(keys, bookmark.given) for _ in range(2))
        self._pass = _Pass(1, ids, bookmark.count, bookmark.has_short_page, has_new_rows=True)
        self.count, self._is_resumed = bookmark.count, True
        self._go_to(bookmark.position, bookmark.recent)

    @abstractmethod
    def _position_reached(self) -> tuple[Any, list[str]]:
        """Returns the next position, as JSON can hold it, and the last rows' fingerprints."""

    @abstractmethod
    def _go_to(self, position: Any, recent: list[str]) -> None: ...

    @abstractmethod
    def _advance(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        """Makes the next few calls. The scan's state is up to date at each yield."""

    @abstractmethod
    def _rewind(self) -> None:
        """Goes back to the start, for another pass."""

    async def _fetch_all(
        self, fetch: Fetch, calls: Iterable[tuple[Hashable, Call]]
    ) -> tuple[list[CacheEntry[Any]], BaseException | None]:
        """Makes a wave of calls at once. Returns the first failure, and the results before it."""
        after = (self._listing.params, self._waves, self._last_fetch_times)
        outcomes = await asyncio.gather(
            *(fetch((after, position), call) for position, call in calls),
            return_exceptions=True,
        )
        entries, failure = [], None
        for outcome in outcomes:
            if isinstance(outcome, BaseException):
                failure = outcome
                break
            entries.append(outcome)
        if entries:
            self._waves += 1
            self._last_fetch_times = tuple(entry.fetched_at for entry in entries)
        return entries, failure

    async def _fetch_one(self, fetch: Fetch, position: Hashable, call: Call) -> CacheEntry[Any]:
        entries, failure = await self._fetch_all(fetch, [(position, call)])
        if failure:
            raise failure
        return entries[0]

    def _record_rows(
        self, rows: dict[str, Row], entry: CacheEntry[Any], count: int | None
    ) -> Chunk:
        chunk = Chunk({}, {}, entry.fetched_at, entry.started_at, entry.failure)
        for key, row in rows.items():
            self._pass.ids.add(key)
            (chunk.rows if self._given.add(key) else chunk.repeats)[key] = row
        self._pass.has_new_rows |= bool(chunk.rows)
        self._latest_count = count
        self._pass.count = max(self._pass.count, count or 0)
        self.count = max(self.count, self._pass.count)
        self.is_finished = self._lacks_only_count and len(self._given) >= self.count
        return chunk

    def _end_pass(self) -> None:
        if self.is_finished or self._pass.is_whole or self.gaps:
            self.is_finished = True
        else:
            self._lacks_only_count |= not self._pass.has_short_page
            self._restart()

    def _restart(self) -> None:
        if self._pass.number < MAX_PASSES:
            self._pass = _Pass(self._pass.number + 1)
            if self._is_resumed:  # It knows how many rows it gave, but not which.
                self._given, self._is_resumed, self._lacks_only_count = IdSet(), False, False
            self._rewind()
            return
        found, said = len(self._pass.ids), self._pass.count
        problem = f"gave {found} of the {said} invoices that its list counts"
        if found >= said:
            problem = "kept changing its list while it was read"
        self.gaps.append(ProviderBadResponse(self._source, f"{problem}, so some may be missing"))
        self.is_finished = True
