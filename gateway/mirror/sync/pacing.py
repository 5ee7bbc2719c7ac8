"""Keeps sync within its share of a source's rate and daily allowance, and behind every request."""

import asyncio
from collections import Counter
from collections.abc import Hashable
from typing import Any

from gateway.infra.cache.memory import CacheEntry, tick
from gateway.infra.cache.shared import SharedStore
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Response
from gateway.infra.telemetry.metrics import Metrics
from gateway.mirror.sync.allowance import Allowance
from gateway.model.errors import ProviderRateLimited
from gateway.sources.scan.fetching import Call
from gateway.sources.source import Source

HOUR, DAY = 3600, 86_400
MAX_429S = 3
MAX_PAUSE_SECONDS = 70
"""A provider that asks for a longer pause fails the round, which then says why."""


class Pacer:
    def __init__(
        self,
        source: Source,
        store: SharedStore,
        metrics: Metrics,
        share: float,
        allowance: Allowance,
    ) -> None:
        self._source = source
        self._upstream = upstream = source.cache.upstream
        self._clock = source.cache.clock
        self._store = store
        self._count_call = metrics.sync_calls(source.name).inc
        slots = max(1, int(upstream.max_concurrency * share))
        self._slots, self._urgent_slots = asyncio.Semaphore(slots), asyncio.Semaphore(slots)
        self._unpaced_retries = 0
        self.rate = upstream.rate and upstream.rate.share(share)
        self.allowance = allowance
        self.calls_by_hour: Counter[int] = Counter()
        """Of the last day, by hours since 1970. It is stored, so a restart spends nothing twice."""
        self.calls = 0

    @property
    def calls_per_day(self) -> int | None:
        return self.allowance.calls_per_day

    @property
    def left_today(self) -> float:
        """In any 24 hours, since no provider says when its day begins."""
        oldest = int(self._clock() // HOUR) - 24
        for hour in [hour for hour in self.calls_by_hour if not oldest <= hour <= oldest + 25]:
            del self.calls_by_hour[hour]
        return (self.calls_per_day or float("inf")) - self.calls_by_hour.total()

    def affordable_in(self, seconds: float) -> float:
        """How many calls the rate and the allowance have room for, on average, in that time."""
        by_rate = self.rate.events / self.rate.seconds if self.rate else float("inf")
        return seconds * min(by_rate, (self.calls_per_day or float("inf")) / DAY)

    def calling(self, *, is_urgent: bool = False) -> "Calls":
        """For one read. An urgent one does not queue behind the rest of sync."""
        return Calls(self, self._urgent_slots if is_urgent else self._slots)

    async def fetch(self, _key: Hashable, call: Call) -> CacheEntry[Any]:
        """For a scan. Its chunks' `fetched_at` is then when their read began."""
        calls = self.calling()
        value = await call(calls.get)
        return CacheEntry(value=value, fetched_at=calls.began, expires_at=0, started_at=tick())

    async def get(self, target: str) -> tuple[float, Response]:
        """When the call went out, and its answer."""
        refusals = 0
        while True:
            self._spend()
            budget = CallBudget.for_background()
            try:
                await self._take_turn()
                await self._upstream.wait_for_free_slot()
                return self._clock(), await self._upstream.get(budget, target)
            except ProviderRateLimited as limited:
                refusals += bool(budget.records)
                if refusals == MAX_429S or (limited.retry_after or 0) > MAX_PAUSE_SECONDS:
                    raise
                wait = limited.retry_after or 0
            finally:
                self._settle(len(budget.records or ()))
            await asyncio.sleep(wait)

    def _spend(self) -> None:
        if self.left_today < 1:
            wait = (min(self.calls_by_hour) + 25) * HOUR - self._clock()
            problem = f"has used up its sync_calls_per_day ({self.calls_per_day})"
            raise ProviderRateLimited(self._source.name, problem, retry_after=wait)
        self.calls_by_hour[int(self._clock() // HOUR)] += 1

    def _settle(self, attempts: int) -> None:
        """One call was paid for ahead. It may have taken several attempts, or none."""
        self.calls_by_hour[int(self._clock() // HOUR)] += attempts - 1
        self._unpaced_retries += max(0, attempts - 1)
        self.calls += attempts
        self._count_call(attempts)

    async def _take_turn(self) -> None:
        if self.rate is None:
            return
        turns, self._unpaced_retries, wait = 1 + self._unpaced_retries, 0, 0.0
        for _ in range(turns):
            _, wait = await self._store.reserve(
                f"sync:{self._source.cache.account}", self.rate, DAY
            )
        await asyncio.sleep(wait)


class Calls:
    """The calls of one read."""

    def __init__(self, pacer: Pacer, slots: asyncio.Semaphore) -> None:
        self._pacer = pacer
        self._slots = slots
        self.began = 0.0
        """When its first call went out."""

    async def get(self, target: str) -> Response:
        async with self._slots:
            began, answer = await self._pacer.get(target)
        self.began = self.began or began
        return answer
