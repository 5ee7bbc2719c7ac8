"""Decides when a source may be called, by its circuit breaker, queue, pause and rate limit."""

import asyncio
import time
from dataclasses import dataclass

from gateway.infra.cache.shared import AccountEvent, SharedStore
from gateway.infra.telemetry.logs import log
from gateway.infra.telemetry.metrics import Metrics
from gateway.model.errors import ProviderRateLimited, ProviderUnavailable
from gateway.model.setting_values import Rate

FAILURES_TO_OPEN = 20
"""They count in a row, with retries, so a source that fails one call in five stays available."""
SECONDS_BETWEEN_PROBES = 2.0


@dataclass(frozen=True)
class CallPolicy:
    source: str
    account: str
    """This digest is the same wherever the same account is configured."""
    timeout_seconds: float
    max_concurrency: int
    max_queue: int
    rate: Rate | None
    download_hosts: tuple[str, ...] = ()


class CircuitBreaker:
    """Refuses calls to a source that keeps failing, except for an occasional probe."""

    def __init__(self, source: str, metrics: Metrics) -> None:
        self._source = source
        self._gauge = metrics.breaker_open(source)
        self._failures = 0
        self._next_probe_at = 0.0

    @property
    def is_open(self) -> bool:
        return self._failures >= FAILURES_TO_OPEN

    def check(self) -> None:
        if self.is_open and (wait := self._next_probe_at - time.monotonic()) > 0:
            problem = "keeps failing, so calls to it are held back"
            raise ProviderUnavailable(self._source, problem, retry_after=wait)

    def postpone_next_probe(self) -> None:
        if self.is_open:
            self._next_probe_at = time.monotonic() + SECONDS_BETWEEN_PROBES

    def record_success(self) -> None:
        if self.is_open:
            self._gauge.set(0)
            log.warning("breaker closed", source=self._source)
        self._failures = 0

    def record_failure(self) -> None:
        self._failures += 1
        if self._failures == FAILURES_TO_OPEN:
            self.postpone_next_probe()
            self._gauge.set(1)
            log.warning("breaker opened", source=self._source)


class Throttle:
    def __init__(self, policy: CallPolicy, store: SharedStore, metrics: Metrics) -> None:
        self.policy = policy
        self.breaker = CircuitBreaker(policy.source, metrics)
        # Calls arrive less evenly than they are sent, so our period is slightly longer.
        rate = policy.rate
        self.rate = rate and Rate(rate.events, rate.seconds + min(1, rate.seconds / 20))
        self._store = store
        self._slots = asyncio.Semaphore(policy.max_concurrency)
        self._running_or_queued = 0
        self._slot_freed = asyncio.Event()
        self._paused_until = 0.0
        store.listen(self._on_event)

    async def acquire(self, deadline: float, *, may_wait: bool) -> None:
        """Waits for a slot and for the rate limit, but raises at once if that would take too long.

        Without `may_wait`, it raises unless the rate limit allows a call now.
        """
        self.breaker.check()
        if self._running_or_queued >= self.policy.max_concurrency + self.policy.max_queue:
            raise ProviderUnavailable(self.policy.source, "has too many calls waiting")
        self._running_or_queued += 1
        try:
            await self._slots.acquire()
        except BaseException:
            self._running_or_queued -= 1
            raise
        try:
            await self._wait_out_pause(deadline)
            if self.rate:
                await self._wait_for_rate_limit(self.rate, deadline, may_wait)
            self.breaker.check()
        except BaseException:
            self.release()
            raise
        self.breaker.postpone_next_probe()

    def release(self) -> None:
        self._running_or_queued -= 1
        self._slots.release()
        if self._running_or_queued < self.policy.max_concurrency:
            self._slot_freed.set()

    async def wait_for_free_slot(self) -> None:
        """Waits until a further call would delay no other."""
        while self._running_or_queued >= self.policy.max_concurrency:
            self._slot_freed.clear()
            await self._slot_freed.wait()

    async def pause(self, seconds: float) -> None:
        """Holds back every call to the account, on every replica."""
        event = AccountEvent(self.policy.account, pause_seconds=seconds)
        self._on_event(event)
        await self._store.publish(event)

    async def _wait_for_rate_limit(self, rate: Rate, deadline: float, may_wait: bool) -> None:
        self.breaker.check()
        max_wait = max(0, deadline - time.monotonic()) if may_wait else 0
        is_granted, wait = await self._store.reserve(f"rate:{self.policy.account}", rate, max_wait)
        if not is_granted:
            problem = "has used up its rate_limit"
            raise ProviderRateLimited(self.policy.source, problem, retry_after=wait)
        if wait:
            await asyncio.sleep(wait)
            await self._wait_out_pause(deadline)

    async def _wait_out_pause(self, deadline: float) -> None:
        while (wait := self._paused_until - time.monotonic()) > 0:
            if self._paused_until >= deadline:
                problem = "asked the gateway to slow down"
                raise ProviderRateLimited(self.policy.source, problem, retry_after=wait)
            await asyncio.sleep(wait)

    def _on_event(self, event: AccountEvent) -> None:
        if event.account == self.policy.account and event.pause_seconds:
            self._paused_until = max(self._paused_until, time.monotonic() + event.pause_seconds)
