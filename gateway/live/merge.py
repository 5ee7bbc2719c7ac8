"""Streams merged into one page, newest first."""

import asyncio
from collections.abc import Mapping
from operator import attrgetter

from msgspec import Struct

from gateway.infra.http.budget import CallBudget
from gateway.live.cursor import SourceCursor
from gateway.live.plans import Plan
from gateway.live.readers import RowReader, RowWindow
from gateway.live.streams import PageRequest, SourceStream, StreamCheckpoint
from gateway.model.errors import GatewayError, LimitExceeded, SourceErrors
from gateway.model.pages import MAX_RANK, MIN_RANK
from gateway.model.records import Parts
from gateway.sources.source import Snapshot

# Together these keep the cursor of five sources under 2 KB, at up to four listings each.
FINGERPRINTS_PER_CURSOR = 80
FINGERPRINTS_PER_STREAM = range(4, 17)
RETRIES_PER_CURSOR = 10
RETRIES_PER_STREAM = 2

_head, _checkpoint = attrgetter("head"), attrgetter("checkpoint")


class MergeCheckpoint(Struct, frozen=True, eq=False):
    """A point in the merged list. Most are never turned into a cursor."""

    frontier: int
    streams: list[StreamCheckpoint | None]


class Pick(Struct, frozen=True):
    """An invoice for the page, where it came from, and the point after it."""

    snapshot: Snapshot
    stream: SourceStream
    checkpoint: MergeCheckpoint


class Merge:
    def __init__(
        self,
        plan: Plan,
        cursors: list[SourceCursor],
        now: float,
        budget: CallBudget,
        errors: SourceErrors,
        prefetch_parts: Parts,
        readers: Mapping[str, RowReader],
    ) -> None:
        count = max(1, len(plan.routes))
        retries_each = min(RETRIES_PER_STREAM, RETRIES_PER_CURSOR // count)
        request = PageRequest(now, budget, errors, prefetch_parts, readers, count, retries_each)
        self._streams = [
            SourceStream(route, request, cursor)
            for route, cursor in zip(plan.routes, cursors, strict=True)
        ]
        self._errors = errors
        self._frontier = MAX_RANK
        self._live: list[SourceStream] = []
        self._failed_at: dict[SourceStream, int] = {}
        self._is_at_limit = False

    async def pick(self, first: int) -> list[Pick]:
        streams, picks = self._streams, list[Pick]()
        # Tasks are for streams that must wait. For the others they would cost more than the work.
        waiting = [stream for stream in streams if not stream.opens_at_once]
        opening = asyncio.gather(*(self._open(stream, first) for stream in waiting))
        has_head = {s: await self._open(s, first) for s in streams if s not in waiting}
        has_head.update(zip(waiting, await opening, strict=True))
        live = self._live = [stream for stream in streams if has_head[stream]]
        room = first
        while live and room and not (self._is_at_limit or self._errors.is_full):
            stream = max(live, key=_head)
            try:
                snapshot = await stream.take(room)
                self._frontier = stream.head
                if snapshot is not None:
                    picks.append(Pick(snapshot, stream, self.checkpoint()))
                    room -= 1
                if room and not await stream.find_head(room):
                    live.remove(stream)
            except GatewayError as failure:
                self._fail(stream, failure)
                live.remove(stream)
        return picks

    def window_of(self, pick: Pick) -> RowWindow:
        """The rows among which the pick was found."""
        checkpoint = pick.checkpoint.streams[self._streams.index(pick.stream)]
        assert checkpoint is not None
        return checkpoint[0]

    def has_more(self) -> bool:
        """True also for a failed source, whose invoices are still to come."""
        return bool(self._failed_at) or any(
            stream.may_have_more() if stream in self._live else stream.has_retries
            for stream in self._streams
        )

    def checkpoint(self) -> MergeCheckpoint:
        return MergeCheckpoint(self._frontier, list(map(_checkpoint, self._streams)))

    def cursors(self, checkpoint: MergeCheckpoint) -> list[SourceCursor]:
        share = FINGERPRINTS_PER_CURSOR // max(1, len(self._streams))
        size = min(max(share, FINGERPRINTS_PER_STREAM[0]), FINGERPRINTS_PER_STREAM[-1])
        return [
            stream.cursor(
                own,
                max(checkpoint.frontier, self._failed_at.get(stream, MIN_RANK)),
                size,
                has_failed=stream in self._failed_at,
            )
            for stream, own in zip(self._streams, checkpoint.streams, strict=True)
        ]

    async def _open(self, stream: SourceStream, room: int) -> bool:
        try:
            return await stream.find_head(room)
        except GatewayError as failure:
            self._fail(stream, failure)
            return False

    def _fail(self, stream: SourceStream, failure: GatewayError) -> None:
        self._errors.of_source(stream.source.name, failure)
        self._failed_at[stream] = self._frontier
        # A stream at a limit may have newer invoices than the rest: going on would break the order.
        # But if nothing has moved yet, the rest go first, so that paging always advances.
        if isinstance(failure, LimitExceeded) and any(s.rows_passed for s in self._streams):
            self._is_at_limit = True
