"""Lanes merged into one page, newest first."""

import asyncio
from collections.abc import Callable
from datetime import date
from operator import attrgetter

from msgspec import Struct

from gateway.invoices.lists.lanes import Errand, Lane, Place
from gateway.invoices.lists.plans import Plan
from gateway.invoices.lists.problems import Problems
from gateway.invoices.ordering import BOTTOM, TOP, Position
from gateway.invoices.sealing import Sealer
from gateway.invoices.source import Snapshot, Source
from gateway.model.errors import BadUserInput, GatewayError, LimitExceeded
from gateway.model.parts import NO_PARTS, Parts
from gateway.upstream.budget import CallBudget

# Together these keep the cursor of five sources under 2 KB, at up to four listings each.
MARKS_PER_CURSOR = 80
MARKS_PER_LANE = range(4, 17)
OWED_PER_CURSOR = 10
OWED_PER_LANE = 2

_head, _place = attrgetter("head"), attrgetter("place")


class Spot(Struct, frozen=True):
    """A point in the merged list. Most are never turned into a cursor."""

    frontier: int
    places: list[Place | None]


class Pick(Struct, frozen=True):
    snapshot: Snapshot
    lane: Lane
    spot: Spot


class Merge:
    def __init__(
        self,
        plan: Plan,
        after: str | None,
        welcome: Parts,
        budget: CallBudget,
        problems: Problems,
        sealer: Sealer,
        today: Callable[[Source], date],
    ) -> None:
        self._plan = plan
        self._sealer = sealer
        self._problems = problems
        count = max(1, len(plan.routes))
        self._marks = min(max(MARKS_PER_CURSOR // count, MARKS_PER_LANE[0]), MARKS_PER_LANE[-1])
        max_owed = min(OWED_PER_LANE, OWED_PER_CURSOR // count)
        errand = Errand(
            count, budget, problems, NO_PARTS, welcome, is_scan=False, max_owed=max_owed
        )
        self._lanes = [
            Lane(route, errand, position, today(route.source))
            for route, position in zip(plan.routes, self._positions(after), strict=True)
        ]
        self._frontier = TOP
        self._live: list[Lane] = []
        self._failed_at: dict[Lane, int] = {}
        self._is_starved = False

    async def pick(self, first: int) -> list[Pick]:
        lanes, picks = self._lanes, list[Pick]()
        # Tasks are for lanes that must wait. For the others they would cost more than the work.
        waiting = [lane for lane in lanes if not lane.opens_at_once]
        opening = asyncio.gather(*(self._open(lane, first) for lane in waiting))
        has_head = {lane: await self._open(lane, first) for lane in lanes if lane not in waiting}
        has_head.update(zip(waiting, await opening, strict=True))
        live = self._live = [lane for lane in lanes if has_head[lane]]
        room = first
        while live and room and not (self._is_starved or self._problems.is_full):
            lane = max(live, key=_head)
            try:
                snapshot = await lane.take(room)
                self._frontier = lane.head
                if snapshot is not None:
                    picks.append(Pick(snapshot, lane, self.spot()))
                    room -= 1
                if room and not await lane.find_head(room):
                    live.remove(lane)
            except GatewayError as failure:
                self._fail(lane, failure)
                live.remove(lane)
        return picks

    def has_more(self) -> bool:
        """True also for a failed source, whose invoices are still to come."""
        return bool(self._failed_at) or any(
            lane.may_have_more() if lane in self._live else lane.is_owing for lane in self._lanes
        )

    def spot(self) -> Spot:
        return Spot(self._frontier, list(map(_place, self._lanes)))

    def cursor(self, spot: Spot) -> str:
        positions = [
            lane.position(
                place,
                max(spot.frontier, self._failed_at.get(lane, BOTTOM)),
                self._marks,
                has_failed=lane in self._failed_at,
            )
            for lane, place in zip(self._lanes, spot.places, strict=True)
        ]
        return self._sealer.seal(positions, self._plan.fingerprint)

    def _positions(self, after: str | None) -> list[Position]:
        if after is None:
            return [Position()] * len(self._plan.routes)
        positions: list[Position] | None = self._sealer.open(
            after, self._plan.fingerprint, list[Position]
        )
        if positions is None:
            raise BadUserInput(
                "`after` is not a cursor of this list. A cursor works only unchanged, with the "
                "filter and the rights that it was made for."
            )
        return positions

    async def _open(self, lane: Lane, room: int) -> bool:
        try:
            return await lane.find_head(room)
        except GatewayError as failure:
            self._fail(lane, failure)
            return False

    def _fail(self, lane: Lane, failure: GatewayError) -> None:
        self._problems.of_source(lane.source.name, failure)
        self._failed_at[lane] = self._frontier
        # A lane at a limit may have newer invoices than the rest: going on would break the order.
        # But if nothing has moved yet, the rest go first, so that paging always advances.
        if isinstance(failure, LimitExceeded) and any(other.steps for other in self._lanes):
            self._is_starved = True
