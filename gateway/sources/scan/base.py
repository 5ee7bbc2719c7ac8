"""What every scan does: give each row once, and check each pass against the provider's count."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from msgspec import Struct

from gateway.infra.cache.memory import CacheEntry
from gateway.model.errors import GatewayError, ProviderBadResponse, ProviderError
from gateway.plugin.listing import Listing, Row
from gateway.sources.scan.fetching import Call, Fetch
from gateway.sources.scan.id_set import IdSet

MAX_PASSES = 3


class Chunk(NamedTuple):
    """The rows of one answer."""

    rows: dict[str, Row]
    """Those that the scan has not given before, by id. One without an id has a made-up key."""
    repeats: dict[str, Row]
    """The others, as they are now."""
    fetched_at: float
    started_at: int
    failure: GatewayError | None = None
    """Set if the answer is a stale copy, which only a reader that asks for one is given."""


class Bookmark(Struct):
    """Where a scan stands, in a form that can be stored."""

    position: Any
    recent: list[str]
    """The fingerprints of the last rows given."""
    given: int
    count: int
    has_short_page: bool


def fingerprint(key: str, row: Row) -> str:
    """A row's id with its date: a row whose date has changed has moved, and proves nothing."""
    return f"{key}\n{row.invoice and (row.invoice.issued_at or row.invoice.issue_date)}"


@dataclass
class _Pass:
    """One reading of the list, from its start."""

    number: int = 1
    ids: IdSet = field(default_factory=IdSet)
    count: int = 0
    """The most rows that the provider has said the list has."""
    has_short_page: bool = False
    has_new_rows: bool = False

    @property
    def is_whole(self) -> bool:
        # A new invoice can make up the count for a row that a short page dropped.
        return len(self.ids) >= self.count and not (self.has_short_page and self.has_new_rows)


class Scan(ABC):
    """Once it is finished without `gaps`, it has given every row that was listed throughout."""

    def __init__(self, source: str, listing: Listing) -> None:
        self.is_finished = False
        self.gaps: list[ProviderError] = []
        """Why rows may be missing."""
        self._source = source
        self._listing = listing
        self._given = IdSet()
        self._pass = _Pass()
        self.count = 0
        """The most rows that the provider has said the list has, in any pass."""
        self._is_resumed = False
        self._latest_count: int | None = None
        self._lacks_only_count = False
        """An earlier pass was sound but for its count, as after a new invoice at the top."""
        self._waves = 0
        self._last_answers: tuple[float, ...] = ()

    @property
    def given(self) -> int:
        return len(self._given)

    @property
    def gave_removed_rows(self) -> bool:
        """Whether the list is known to have lost some of the rows that were given."""
        return self._latest_count is not None and len(self._given) > self._latest_count

    async def read(self, fetch: Fetch) -> AsyncGenerator[Chunk, None]:
        """Raises when a call fails. Reading again goes on from there."""
        while not self.is_finished:
            async for chunk in self._read_on(fetch):
                yield chunk
                await asyncio.sleep(0)  # Several pages may be at hand, and each takes work.

    async def provider_count(self, fetch: Fetch) -> int | None:
        """How many rows the list has by now, for a scan that has read some. It may take a call."""
        return self._latest_count

    def bookmark(self) -> Bookmark | None:
        """None where a scan that goes on from here must start at the top."""
        if self._pass.number > 1:
            return None
        position, recent = self._position_reached()
        return Bookmark(position, recent, self.given, self.count, self._pass.has_short_page)

    def resume(self, bookmark: Bookmark) -> None:
        """For a new scan. It may give some rows again that were given before the bookmark."""
        keys = [one.partition("\n")[0] for one in bookmark.recent]
        self._given, ids = (IdSet(keys, bookmark.given) for _ in range(2))
        self._pass = _Pass(1, ids, bookmark.count, bookmark.has_short_page, has_new_rows=True)
        self.count, self._is_resumed = bookmark.count, True
        self._go_to(bookmark.position, bookmark.recent)

    @abstractmethod
    def _position_reached(self) -> tuple[Any, list[str]]:
        """The next position, as JSON can hold it, and the fingerprints of the last rows."""

    @abstractmethod
    def _go_to(self, position: Any, recent: list[str]) -> None: ...

    @abstractmethod
    def _read_on(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        """Makes the next few calls. The scan's state is up to date at each yield."""

    @abstractmethod
    def _rewind(self) -> None:
        """Goes back to the start, for another pass."""

    async def _fetch_all(
        self, fetch: Fetch, calls: Sequence[tuple[Hashable, Call]]
    ) -> tuple[list[CacheEntry[Any]], BaseException | None]:
        """One wave of calls, side by side. The answers before the first failure, and that one."""
        after = (self._listing.params, self._waves, self._last_answers)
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
            self._last_answers = tuple(entry.fetched_at for entry in entries)
        return entries, failure

    def _take(self, rows: dict[str, Row], entry: CacheEntry[Any], count: int | None) -> Chunk:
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
        """At the end of the list."""
        if self.is_finished or self._pass.is_whole or self.gaps:
            self.is_finished = True
        else:
            self._lacks_only_count |= not self._pass.has_short_page
            self._start_again()

    def _start_again(self) -> None:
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
