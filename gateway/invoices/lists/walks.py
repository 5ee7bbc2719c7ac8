"""Going through one listing in order, from a position that a cursor can hold."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from gateway.invoices.evictions import LISTS
from gateway.invoices.index import sort_key
from gateway.invoices.ordering import ID_BYTES, MARK_BYTES, Position, Sheet, Slot, split_marks
from gateway.invoices.reads import Read
from gateway.invoices.source import Source
from gateway.model.errors import GatewayError, ProviderBadResponse
from gateway.model.parts import Part
from gateway.providers.listing import Listing
from gateway.store.memory import Entry, Note, tick
from gateway.upstream.budget import CallBudget

RankOf = Callable[[Slot], Awaitable[int | None]]

_RANKED = frozenset({Part.ISSUE_DATE})

MARKS_AT_HAND = 100
KEPT_PAGES = 40
"""How many pages of one walk go into the cache. A scan past them streams."""


class Stretch(NamedTuple):
    """Rows at hand, and how the walk came to them. With an index into them, a place."""

    origin: Entry[Any]
    slots: list[Slot]
    is_last: bool
    start: int = 0
    number: int = 1
    behind: bytes = b""


class Walk(ABC):
    stretch: Stretch
    gaps: tuple[GatewayError, ...] = ()

    def __init__(self, source: Source, listing: Listing) -> None:
        self._source = source
        self._listing = listing
        self.index = 0
        self.passed: set[bytes] = set()
        """The id hashes of rows that were read already, and may come again when the list shifts."""

    @abstractmethod
    def is_at_hand(self, position: Position) -> bool:
        """Whether the first row after `position`, and its rank, are in the cache."""

    @abstractmethod
    async def open(self, position: Position, budget: CallBudget) -> None:
        """Goes to the first row after `position`."""

    @abstractmethod
    async def turn(self, ceiling: int, budget: CallBudget) -> None:
        """Moves on from a stretch that is used up and is not the last."""

    @abstractmethod
    def position(self, stretch: Stretch, index: int, ceiling: int, marks: int) -> Position:
        """A place as a cursor keeps it, with at most so many marks."""

    def _enter(self, stretch: Stretch) -> None:
        self.stretch, self.index = stretch, stretch.start


class IndexWalk(Walk):
    """Over rows that we sorted ourselves, so a rank and an id say exactly where it stands."""

    def __init__(self, source: Source, listing: Listing, customers: frozenset[str] | None) -> None:
        super().__init__(source, listing)
        self._customers = customers
        self._opened_at = Position()

    def is_at_hand(self, position: Position) -> bool:
        return self._source.index(self._listing).cached() is not None

    async def open(self, position: Position, budget: CallBudget) -> None:
        entry = await self._source.index(self._listing).current(budget)
        found = entry.value
        slots = found.slots if self._customers is None else found.of_customers(self._customers)
        start = bisect_right(slots, (-position.ceiling, position.behind), key=sort_key)
        self.gaps, self._opened_at = found.gaps, position
        self._enter(Stretch(entry, slots, True, start))

    async def turn(self, ceiling: int, budget: CallBudget) -> None:
        raise AssertionError("an index is one stretch")

    def position(self, stretch: Stretch, index: int, ceiling: int, marks: int) -> Position:
        if index > stretch.start:
            last = stretch.slots[index - 1]
            return Position(ceiling, behind=last.id_hash if last.rank == ceiling else b"")
        opened = self._opened_at
        return Position(ceiling, behind=opened.behind if opened.ceiling == ceiling else b"")


class PageWalk(Walk):
    """Over a provider's own pages, which shift as invoices come and go.

    The provider's order among equal dates is its own, so a place is found again by the marks of
    the rows around it, and by rank only when all of those are gone.
    """

    def __init__(self, source: Source, listing: Listing, rank_of: RankOf | None) -> None:
        super().__init__(source, listing)
        self._rank_of = rank_of
        """None for a scan that does not track ranks, and must fail rather than guess."""
        self._began = tick()
        self._pages_read = 0

    def is_at_hand(self, position: Position) -> bool:
        entry = self._source.cached_page(self._listing, position.page)
        if entry is None:
            return False
        slots = entry.value.slots
        start = _after_marks(slots, position.behind)
        if start is None or start == len(slots):
            return False
        head = slots[start]
        return head.is_placed or bool(self._source.cached(head.native_id or "", _RANKED))

    async def open(self, position: Position, budget: CallBudget) -> None:
        self.passed = {mark[:ID_BYTES] for mark in split_marks(position.behind)}
        number = position.page if position.behind else 1
        entry = await self._page(number, budget)
        start = _after_marks(entry.value.slots, position.behind)
        if start is None:
            await self._seek(position, budget, {number: entry} if self._is_live(entry) else {})
        else:
            self._enter_page(entry, number, start, position.behind)

    async def turn(self, ceiling: int, budget: CallBudget) -> None:
        here = self.stretch
        number, follows = here.number + 1, (here.slots[-1].mark.hex(),)
        behind = (here.behind + _marks(here.slots[here.start :]))[-MARKS_AT_HAND * MARK_BYTES :]
        self.passed = {mark[:ID_BYTES] for mark in split_marks(behind)}
        self.passed |= {slot.id_hash for slot in here.slots}

        # Two pages join up only if the second was read straight after the first. Else a removal
        # between the two reads has moved a row from the second onto the first, unseen.
        entry: Entry[Sheet] | None
        if self._is_live(here.origin):
            entry = await self._page(number, budget, follows)
        else:
            entry = await self._cached_page(number, follows, here.origin.failure)
        has_shifted = (
            entry and self._is_live(entry) and entry.value.extent != here.origin.value.extent
        )
        if entry is None or has_shifted:
            await self._seek(Position(ceiling, here.number, behind), budget, {})
        elif _marks(entry.value.slots) == _marks(here.slots):
            raise ProviderBadResponse(self._source.name, "sent the same page of its list twice")
        else:
            self._enter_page(entry, number, 0, behind)

    def position(self, stretch: Stretch, index: int, ceiling: int, marks: int) -> Position:
        forward = max(1, marks // 4)
        backward = marks - forward
        read = stretch.slots[max(stretch.start, index - backward) : index]
        behind = (stretch.behind + _marks(read))[-backward * MARK_BYTES :]
        ahead = _marks(stretch.slots[index : index + forward])
        # The hint is the page of the last row read, which is where its mark will be looked for.
        page = max(1, stretch.number - (index == 0))
        return Position(ceiling, page, behind, ahead if ahead or stretch.is_last else None)

    async def _seek(
        self, position: Position, budget: CallBudget, pages: dict[int, Entry[Sheet]]
    ) -> None:
        """Finds the place in pages read now: forward until they are past it, then backward."""
        ahead = set(split_marks(position.ahead or b""))

        async def holds_marks(number: int) -> bool:
            if number not in pages:
                pages[number] = await self._page_afresh(number, budget)
            start = _after_marks(pages[number].value.slots, position.behind)
            if start is not None:
                self._enter_page(pages[number], number, start, position.behind)
            return start is not None

        last = position.page
        while not await holds_marks(last):
            sheet = pages[last].value
            if sheet.is_last or any(slot.mark in ahead for slot in sheet.slots):
                break
            if await self._edge_rank(sheet.slots[::-1], position.ceiling) < position.ceiling:
                break
            last += 1
        else:
            return
        first = last
        while first > 1:
            if await self._edge_rank(pages[first].value.slots, position.ceiling) > position.ceiling:
                break
            first -= 1
            if await holds_marks(first):
                return
        window = [(number, pages[number]) for number in range(first, last + 1)]
        await self._seek_by_rank(position, ahead, window)

    async def _edge_rank(self, slots: list[Slot], otherwise: int) -> int:
        """The rank of the first dated row. Only the very first is worth a look-up."""
        if slots and not slots[0].is_placed and self._rank_of:
            return await self._rank_of(slots[0]) or otherwise
        return next((slot.rank for slot in slots if slot.rank and self._rank_of), otherwise)

    async def _seek_by_rank(
        self, position: Position, ahead: set[bytes], window: list[tuple[int, Entry[Sheet]]]
    ) -> None:
        """With every row behind the place gone, walks back from a row that is surely unread."""
        if self._rank_of is None:
            raise ProviderBadResponse(
                self._source.name, "changed its list too much while it was read"
            )
        rows = [
            (number, entry, index, slot)
            for number, entry in window
            for index, slot in enumerate(entry.value.slots)
        ]
        anchor = next((at for at, row in enumerate(rows) if row[3].mark in ahead), None)
        # Without a row ahead, equal and undated rows are in doubt: better twice than never.
        is_sure = anchor is not None or position.ahead == b""
        start = len(rows) if anchor is None else anchor
        for at in reversed(range(start)):
            slot = rows[at][3]
            rank = slot.rank if slot.is_placed else await self._rank_of(slot)
            if rank is not None and rank + is_sure > position.ceiling:
                break
            if rank is not None or not is_sure:
                start = at
        number, entry = window[-1]
        index = len(entry.value.slots)
        if start < len(rows):
            number, entry, index, _ = rows[start]
        # The rows before the place become its new marks.
        behind = b"".join(row[3].mark for row in rows[max(0, start - MARKS_AT_HAND) : start])
        self._enter_page(entry, number, index, behind)

    def _enter_page(self, entry: Entry[Sheet], number: int, start: int, behind: bytes) -> None:
        self._enter(Stretch(entry, entry.value.slots, entry.value.is_last, start, number, behind))

    def _is_live(self, entry: Entry[Sheet]) -> bool:
        return entry.received > self._began

    def _read(self, number: int, follows: Note = ()) -> Read[Sheet]:
        """`follows` is the mark of the row that ended the page before, when this one was read."""
        self._pages_read += 1
        return self._source.page(self._listing, number, follows, self._pages_read <= KEPT_PAGES)

    async def _page(self, number: int, budget: CallBudget, follows: Note = ()) -> Entry[Sheet]:
        read = self._read(number, follows)
        try:
            return await self._source.reads.get(read, budget)
        except GatewayError as failure:
            if stale := self._stale_page(read, failure):
                return stale
            raise

    async def _page_afresh(self, number: int, budget: CallBudget) -> Entry[Sheet]:
        reads, read = self._source.reads, self._read(number)
        earlier = reads.fresh(read.key, LISTS)
        entry = await reads.get(read, budget, afresh=True)
        if earlier and _marks(earlier.value.slots[:1]) == _marks(entry.value.slots[:1]):
            entry.note = earlier.note  # It starts as it did, so it still joins the page before.
        return entry

    async def _cached_page(
        self, number: int, follows: Note, failure: Exception | None
    ) -> Entry[Sheet] | None:
        read = self._read(number, follows)
        entry = await self._source.reads.cached(read)
        if entry is None and isinstance(failure, GatewayError):
            return self._stale_page(read, failure)
        return entry

    def _stale_page(self, read: Read[Sheet], failure: GatewayError) -> Entry[Sheet] | None:
        reads = self._source.reads
        expired = reads.expired(read.key)
        if expired is None or not read.accepts(expired.note):
            return None
        return reads.stand_in(expired, LISTS, failure)


def _marks(slots: list[Slot]) -> bytes:
    return b"".join([slot.mark for slot in slots])


def _after_marks(slots: list[Slot], behind: bytes) -> int | None:
    """The index after the most recently read row that is among the slots."""
    if not behind:
        return 0
    places = {slot.mark: index for index, slot in enumerate(slots) if slot.native_id}
    marks = reversed(split_marks(behind))
    return next((places[mark] + 1 for mark in marks if mark in places), None)
