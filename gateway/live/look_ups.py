"""Looks up the invoices whose rows say too little, in waves of concurrent calls."""

import asyncio
from dataclasses import dataclass, field

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.plans import RowFilter
from gateway.live.rows import RankedRow
from gateway.model.errors import GatewayError, ProviderBadResponse, ProviderError, ProviderTimeout
from gateway.model.pages import rank
from gateway.model.records import Needs
from gateway.sources.source import LookUpResult, Source

MAX_WAVE = 100
MAX_CACHED_LOOK_UPS = 2_000
"""So many of one listing's go into the cache. The rest would only push useful entries out."""


def is_about_one_invoice(failure: GatewayError) -> bool:
    """Tells whether the source works, so that asking for this invoice again would not help."""
    return isinstance(failure, ProviderBadResponse) or (
        isinstance(failure, ProviderError) and failure.about_one_record
    )


@dataclass
class LookUps:
    """Makes one stream's look-ups. That of its head also fetches the next rows that need one."""

    _source: Source
    _needs: Needs
    _filter: RowFilter
    budget: CallBudget
    _stream_count: int
    _count: int = 0
    any_succeeded: bool = False
    last_wave: dict[str, LookUpResult] = field(default_factory=dict)

    def give_up(self, failure: GatewayError) -> None:
        """Goes on with what the cache has, so that one deadline is not waited for twice."""
        self.budget = self.budget.closed_by(failure)

    async def of_head(self, rows: list[RankedRow], index: int, expected: int) -> LookUpResult:
        """Looks up `rows[index]`, and reads ahead if `expected` more rows will be needed."""
        native_id = rows[index].native_id or ""
        if native_id not in self.last_wave:
            if snapshot := self._source.cached(native_id, self._needs.now):
                return snapshot
            if not self.last_wave:  # The first wave is one round trip, and often enough.
                expected = min(expected, self._source.cache.client.max_concurrency)
            # Reading ahead must not take the calls that another stream needs for its next row.
            size = min(expected, MAX_WAVE, self.budget.left // (2 * self._stream_count))
            wave = [native_id, *self._thin_ids(rows[index + 1 : index + 10 * MAX_WAVE], size - 1)]
            self.last_wave = dict(zip(wave, await self.read(wave), strict=True))
        return self.last_wave[native_id]

    async def read(self, native_ids: list[str]) -> list[LookUpResult]:
        self._count += len(native_ids)
        source, should_cache = self._source, self._count <= MAX_CACHED_LOOK_UPS
        results = await asyncio.gather(
            *(
                source.try_invoice(id_, self._needs, self.budget, should_cache=should_cache)
                for id_ in native_ids
            )
        )
        for result in results:
            failure = result.failure if isinstance(result, CacheEntry) else result
            if isinstance(failure, ProviderTimeout):
                self.give_up(failure)
            self.any_succeeded |= failure is None
        return results

    async def rank_of(self, row: RankedRow) -> int | None:
        """Looks up a row's rank, which is None if it is undated, gone or unreadable."""
        try:
            found = await self._source.invoice(row.native_id or "", self._needs, self.budget)
        except ProviderBadResponse:
            return None
        return rank(found.value) if found else None

    def _thin_ids(self, rows: list[RankedRow], candidates: int) -> list[str]:
        """Returns those of the first so many rows that may match and need a look-up."""
        thin = []
        for row in rows:
            if candidates <= 0 or self._filter.is_past(row.rank):
                break
            if row.native_id and not row.error and not self._filter.rules_out(row):
                candidates -= 1
                if row.invoice is None or not self._needs.now <= row.invoice.holds:
                    thin.append(row.native_id)
        return thin
