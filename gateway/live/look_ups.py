"""The look-ups that are made for rows that say too little, side by side in waves."""

import asyncio

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.ranking import RankedRow
from gateway.live.row_filter import RowFilter
from gateway.model.errors import GatewayError, ProviderBadResponse, ProviderError, ProviderTimeout
from gateway.model.pages import rank
from gateway.model.records import Needs
from gateway.sources.source import Snapshot, Source

MAX_WAVE = 100
KEPT_LOOK_UPS = 2_000
"""How many of one listing's go into the cache. The rest would only push useful entries out."""

Outcome = Snapshot | GatewayError | None
"""None for an invoice that is not found."""


async def look_up(
    source: Source,
    native_id: str,
    needs: Needs,
    budget: CallBudget,
    *,
    may_be_stale: bool = True,
    is_kept: bool = True,
) -> Outcome:
    try:
        found = await source.invoice(native_id, needs, budget, is_kept=is_kept)
    except GatewayError as failure:
        return failure
    return found.failure if found and found.failure and not may_be_stale else found


def is_about_one_invoice(failure: GatewayError) -> bool:
    """Whether the source is working, and asking for this invoice again soon would not help."""
    return isinstance(failure, ProviderBadResponse) or (
        isinstance(failure, ProviderError) and failure.about_one_record
    )


class LookUps:
    """One stream's. Reading the row at its head also reads the next rows that will need it."""

    def __init__(
        self, source: Source, needs: Needs, row_filter: RowFilter, budget: CallBudget, streams: int
    ) -> None:
        self._source = source
        self._needs = needs
        self._filter = row_filter
        self._streams = streams
        self._count = 0
        self.budget = budget
        self.outcomes: dict[str, Outcome] = {}
        """Of the latest wave."""
        self.any_succeeded = False

    def give_up(self, failure: GatewayError) -> None:
        """Goes on with what the cache has, so that one deadline is not waited for twice."""
        self.budget = self.budget.closed_by(failure)

    async def of_head(self, rows: list[RankedRow], index: int, wanted: int) -> Outcome:
        """For `rows[index]`, when about `wanted` more rows are likely to be needed."""
        native_id = rows[index].native_id or ""
        if native_id not in self.outcomes:
            if snapshot := self._source.cached(native_id, self._needs.now):
                return snapshot
            if not self.outcomes:  # The first wave is one round trip, and often enough.
                wanted = min(wanted, self._source.cache.upstream.max_concurrency)
            # Reading ahead must not take the calls that another stream needs for its next row.
            size = min(wanted, MAX_WAVE, self.budget.left // (2 * self._streams))
            wave = [native_id, *self._thin_ids(rows[index + 1 : index + 10 * MAX_WAVE], size - 1)]
            self.outcomes = dict(zip(wave, await self.read(wave), strict=True))
        return self.outcomes[native_id]

    async def read(self, native_ids: list[str]) -> list[Outcome]:
        self._count += len(native_ids)
        source, is_kept = self._source, self._count <= KEPT_LOOK_UPS
        outcomes = await asyncio.gather(
            *(look_up(source, id_, self._needs, self.budget, is_kept=is_kept) for id_ in native_ids)
        )
        for outcome in outcomes:
            failure = outcome.failure if isinstance(outcome, CacheEntry) else outcome
            if isinstance(failure, ProviderTimeout):
                self.give_up(failure)
            self.any_succeeded |= failure is None
        return outcomes

    async def rank_of(self, row: RankedRow) -> int | None:
        """For a reader that has lost its position. None if it is undated, gone or unreadable."""
        try:
            found = await self._source.invoice(row.native_id or "", self._needs, self.budget)
        except ProviderBadResponse:
            return None
        return rank(found.value) if found else None

    def _thin_ids(self, rows: list[RankedRow], candidates: int) -> list[str]:
        """Among the first so many rows that may match: those that need a look-up."""
        thin = []
        for row in rows:
            if candidates <= 0 or self._filter.is_past(row.rank):
                break
            if row.native_id and not row.error and not self._filter.rules_out(row):
                candidates -= 1
                if row.invoice is None or not self._needs.now <= row.invoice.holds:
                    thin.append(row.native_id)
        return thin
