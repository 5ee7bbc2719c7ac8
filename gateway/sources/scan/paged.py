"""The scan of a list that is paged by position, where a removal moves every later row up.

Read page 1, lose one of its invoices, read page 2: the row that stood first on page 2 has moved
onto page 1, unseen. So a page is only taken once it is proven to join the rows before it:

- it starts with a row that was just read, so that nothing can lie in between; or
- it starts right after the page before, and one of the two was read both before and after the
  other, and was the same.

The second proof costs a call, and is for providers that cannot make pages overlap. Calls that go
out side by side may be answered in any order, so "before" always means in an earlier wave. A page
that does not join is dropped, and the scan steps back.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Generic, TypeVar

from msgspec import convert

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.response import Get
from gateway.plugin.listing import Listing, Page, Row
from gateway.sources.scan.base import Chunk, Scan, fingerprint
from gateway.sources.scan.fetching import Fetch

P = TypeVar("P", bound=Hashable)

PAGES_AT_ONCE = 8
RECENT_PAGES = 4
MAX_SETBACKS = 6
"""Pages in a row that do not join, or bring nothing new, before the pass is given up."""


@dataclass(frozen=True)
class Visit(Generic[P]):
    """One reading of one position."""

    position: P
    wave: int
    entry: CacheEntry[Page]
    rows: dict[str, Row]
    fingerprints: tuple[str, ...]

    @property
    def page(self) -> Page:
        return self.entry.value


Visits = tuple[list[Visit[P]], BaseException | None]
"""Those before the first call that failed, and its failure."""


class PagedScan(Scan, Generic[P]):
    """A subclass says what a position is."""

    def __init__(self, source: str, listing: Listing, pages_at_once: int) -> None:
        super().__init__(source, listing)
        self._pages_at_once = pages_at_once
        self._rewind()

    def _rewind(self) -> None:
        self._next = self._first()
        self._latest: Visit[P] | None = None
        self._recent: deque[frozenset[str]] = deque(maxlen=RECENT_PAGES)
        self._setbacks = 0

    def _position_reached(self) -> tuple[P, list[str]]:
        return self._next, list(self._latest.fingerprints if self._latest else ())

    def _go_to(self, position: Any, recent: list[str]) -> None:
        self._next = convert(position, type(self._next))
        self._recent.append(frozenset(recent))

    async def provider_count(self, fetch: Fetch) -> int | None:
        if self._latest is None or self._latest_count is not None:
            return self._latest_count
        if (position := self._where_to_count(self._latest)) is None:
            return None
        visits, failure = await self._visit(fetch, [position])
        if failure:
            raise failure
        return self._count_in(visits[0])

    async def _read_on(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        visits, failure = await self._visit_next(fetch, None if self._setbacks else self._latest)
        neighbours = pairwise([self._latest, *visits] if self._latest else visits)
        witnesses = {one.position: one for pair in neighbours if (one := self._witness(*pair))}
        again, second_failure = await self._visit(fetch, list(witnesses))
        confirmed = {visit.position: visit.fingerprints for visit in again}
        visits += [visit for visit in again if visit.page.is_last]  # It may confirm the end too.

        for visit in visits:
            if self.is_finished or visit.position != self._next:
                return  # What was read ahead no longer follows.
            if self._joins(visit, confirmed):
                yield self._accept(visit)
            elif second_failure:
                raise second_failure
            else:
                self._next = self._before(visit.position)
                self._set_back()
                return
        if failure and not self.is_finished:
            raise failure

    async def _visit(self, fetch: Fetch, positions: Sequence[P]) -> Visits[P]:
        """In one wave."""
        calls = [(position, partial(self._page, position)) for position in positions]
        entries, failure = await self._fetch_all(fetch, calls)
        visits = []
        for position, entry in zip(positions, entries, strict=False):
            rows = {
                row.native_id or f"\0{self._row_position(position, index)}": row
                for index, row in enumerate(entry.value.rows)
            }
            fingerprints = tuple(fingerprint(key, row) for key, row in rows.items())
            visits.append(Visit(position, self._waves, entry, rows, fingerprints))
        return visits, failure

    def _joins(self, visit: Visit[P], confirmed: dict[P, tuple[str, ...]]) -> bool:
        if self._is_at_start(visit.position):
            return True
        if visit.rows and any(visit.fingerprints[0] in page for page in self._recent):
            return True
        witness = self._latest and self._witness(self._latest, visit)
        return witness is not None and confirmed.get(witness.position) == witness.fingerprints

    def _witness(self, one: Visit[P], following: Visit[P]) -> Visit[P] | None:
        """Which of two pages proves that they join, if it is the same when it is read again."""
        if one.wave == following.wave or not self._adjoins(one, following.position):
            return None
        return one if one.wave < following.wave else following

    def _accept(self, visit: Visit[P]) -> Chunk:
        known = len(self._pass.ids)
        self._pass.has_short_page |= self._notice_length(visit)
        chunk = self._take(visit.rows, visit.entry, self._count_in(visit))
        is_end = self._is_end(visit)
        self._next, self._latest = self._after(visit), visit
        self._recent.append(frozenset(visit.fingerprints))
        if is_end:
            self._end_pass()
        elif len(self._pass.ids) > known:
            self._setbacks = 0
        elif not self.is_finished:
            self._set_back()
        return chunk

    def _set_back(self) -> None:
        self._setbacks += 1
        if self._setbacks >= MAX_SETBACKS:
            self._start_again()

    # What a position is

    @abstractmethod
    async def _page(self, position: P, get: Get) -> Page: ...

    @abstractmethod
    def _first(self) -> P: ...

    @abstractmethod
    def _is_at_start(self, position: P) -> bool: ...

    @abstractmethod
    def _after(self, visit: Visit[P]) -> P:
        """After a page that says it is the last: where to look to be sure."""

    @abstractmethod
    def _before(self, position: P) -> P: ...

    @abstractmethod
    async def _visit_next(self, fetch: Fetch, latest: Visit[P] | None) -> Visits[P]:
        """The next position. Given the latest page, also some that it says will follow."""

    @abstractmethod
    def _adjoins(self, visit: Visit[P], position: P) -> bool:
        """Whether the position starts right after the visit's last row."""

    @abstractmethod
    def _row_position(self, position: P, index: int) -> Hashable:
        """Stands in for the id of a row that has none."""

    @abstractmethod
    def _notice_length(self, visit: Visit[P]) -> bool:
        """Learns the provider's page size. True if a page before the last has fallen short."""

    @abstractmethod
    def _count_in(self, visit: Visit[P]) -> int | None:
        """How many rows the whole list has, if this page tells."""

    @abstractmethod
    def _where_to_count(self, latest: Visit[P]) -> P | None:
        """A position whose page would tell that."""

    @abstractmethod
    def _is_end(self, visit: Visit[P]) -> bool: ...
