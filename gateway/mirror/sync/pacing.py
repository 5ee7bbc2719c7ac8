"""Keeps sync within its share of a source's rate and daily allowance, and behind every request."""

import asyncio
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from sqlalchemy import Select, func, select

from gateway.config import Config
from gateway.infra.cache.memory import CacheEntry, tick
from gateway.infra.cache.shared import SharedStore
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Response
from gateway.infra.telemetry.metrics import Metrics
from gateway.mirror.monitor import Monitor
from gateway.mirror.storage.tables import invoices, movements
from gateway.mirror.sync.scheduler import WorkerSlot
from gateway.model.errors import ProviderError, ProviderRateLimited
from gateway.model.movements import MovementKind
from gateway.model.records import Invoice, Parts
from gateway.sources.scan import Call
from gateway.sources.source import Source

HOUR, DAY = 3600, 86_400
MAX_429S = 3
MAX_PAUSE_SECONDS = 70
"""A provider that asks for a longer pause fails the round, which then says why."""
PAYMENT_DAYS = 30
INVOICES_PER_MINUTE = 1_000
"""A count reads every invoice, so it stands for a minute for each so many, and an hour at most."""


class Allowance:
    """Holds a configured number of calls a day. None is no limit."""

    def __init__(self, calls_per_day: int | None) -> None:
        self.calls_per_day = calls_per_day

    async def recount(self, database: WorkerSlot) -> None:
        """Brings `calls_per_day` up to date."""


class ProviderAllowance(Allowance):
    """Divides sync's share of a provider's allowance among the sources that draw on it."""

    def __init__(self, sources: Sequence[Source], share: float, monitor: Monitor) -> None:
        self._sources = sources
        self._adapter = sources[0].adapter
        self._share = share / len(sources)
        self._monitor = monitor
        self._counted_at = self._stands_until = 0.0
        super().__init__(self._for_payments(0))

    async def recount(self, database: WorkerSlot) -> None:
        now = self._sources[0].cache.clock()
        if not self._adapter.calls_per_payment or self._counted_at <= now < self._stands_until:
            return
        statuses = [status for one in self._sources if (status := self._monitor.status(one.name))]
        today = self._sources[0].today(now).toordinal()
        query = _count_payments([status.id for status in statuses], today)
        self.calls_per_day = self._for_payments(await database.read(lambda c: c.scalar(query)) or 0)
        minutes = sum(status.invoice_count for status in statuses) // INVOICES_PER_MINUTE
        self._counted_at, self._stands_until = now, now + 60 * min(minutes, 60)

    def _for_payments(self, payments: int) -> int | None:
        smallest = self._adapter.calls_per_day
        earned = payments * self._adapter.calls_per_payment / PAYMENT_DAYS
        return smallest and max(1, int(max(smallest, earned) * self._share))


def allowances_of(
    sources: Iterable[Source], config: Config, share: float, monitor: Monitor
) -> dict[str, Allowance]:
    """Returns each source's allowance by its name."""
    groups: dict[object, list[Source]] = {}
    for source in sources:
        adapter, account = source.adapter, source.adapter.account
        key = (adapter.name, account.base_url, account.api_key)
        groups.setdefault(key if adapter.allowance_is_per_key else source.name, []).append(source)
    allowances: dict[str, Allowance] = {}
    for group in groups.values():
        default = ProviderAllowance(group, share, monitor)
        for source in group:
            configured = config.sources[source.name].sync_calls_per_day
            allowances[source.name] = Allowance(configured) if configured else default
    return allowances


def _count_payments(copy_ids: list[int], today: int) -> Select[Any]:
    is_recent = movements.c.day.between(today - PAYMENT_DAYS + 1, today)
    is_payment = movements.c.kind == MovementKind.RECEIVED.value
    of_copies = (movements.c.entry_id == invoices.c.entry_id) & invoices.c.copy_id.in_(copy_ids)
    return (
        select(func.count()).join_from(invoices, movements, of_copies).where(is_payment, is_recent)
    )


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
        self._client = client = source.cache.client
        self._clock = source.cache.clock
        self._store = store
        self._count_call = metrics.sync_calls(source.name).inc
        slots = max(1, int(client.max_concurrency * share))
        self._slots, self._urgent_slots = asyncio.Semaphore(slots), asyncio.Semaphore(slots)
        self._unpaced_retries = 0
        self.rate = client.throttle.rate and client.throttle.rate.share(share)
        self.allowance = allowance
        self.calls_by_hour: Counter[int] = Counter()
        """The keys are hours since 1970. It is stored, so that a restart spends nothing twice."""
        self.calls = 0

    @property
    def calls_per_day(self) -> int | None:
        return self.allowance.calls_per_day

    @property
    def left_today(self) -> float:
        """Counts over the last 24 hours, since no provider says when its day begins."""
        oldest = int(self._clock() // HOUR) - 24
        for hour in [hour for hour in self.calls_by_hour if not oldest <= hour <= oldest + 25]:
            del self.calls_by_hour[hour]
        return (self.calls_per_day or float("inf")) - self.calls_by_hour.total()

    def calls_allowed_in(self, seconds: float) -> float:
        """Returns how many calls the rate and the allowance permit in that time, on average."""
        by_rate = self.rate.events / self.rate.seconds if self.rate else float("inf")
        return seconds * min(by_rate, (self.calls_per_day or float("inf")) / DAY)

    def new_read(self, *, is_urgent: bool = False) -> "PacedRead":
        """Starts a read. An urgent one does not queue behind the rest of sync."""
        return PacedRead(self, self._urgent_slots if is_urgent else self._slots)

    async def probe(self, native_id: str, parts: Parts) -> Invoice | None:
        """Looks an invoice up without storing it. One that is unreadable counts as missing."""
        try:
            return await self._source.read_invoice(self.new_read().get, native_id, parts)
        except ProviderError as failure:
            if not failure.about_one_record:
                raise
            return None

    async def fetch(self, _key: Hashable, call: Call) -> CacheEntry[Any]:
        """Fetches a scan's page, with `fetched_at` set to when its read began."""
        calls = self.new_read()
        value = await call(calls.get)
        return CacheEntry(value=value, fetched_at=calls.began, expires_at=0, started_at=tick())

    async def get(self, target: str) -> tuple[float, Response]:
        """Makes a call, and returns the time at which it went out and the response."""
        refusals = 0
        while True:
            self._count_call_ahead()
            budget = CallBudget.for_background()
            try:
                await self._take_turn()
                await self._client.throttle.wait_for_free_slot()
                return self._clock(), await self._client.get(budget, target)
            except ProviderRateLimited as limited:
                refusals += bool(budget.records)
                if refusals == MAX_429S or (limited.retry_after or 0) > MAX_PAUSE_SECONDS:
                    raise
                wait = limited.retry_after or 0
            finally:
                self._count_attempts(len(budget.records or ()))
            await asyncio.sleep(wait)

    def _count_call_ahead(self) -> None:
        if self.left_today < 1:
            wait = (min(self.calls_by_hour) + 25) * HOUR - self._clock()
            problem = f"has used up its sync_calls_per_day ({self.calls_per_day})"
            raise ProviderRateLimited(self._source.name, problem, retry_after=wait)
        self.calls_by_hour[int(self._clock() // HOUR)] += 1

    def _count_attempts(self, attempts: int) -> None:
        """Corrects the count: one call was paid for ahead, and took several attempts or none."""
        self.calls_by_hour[int(self._clock() // HOUR)] += attempts - 1
        self._unpaced_retries += max(0, attempts - 1)
        self.calls += attempts
        self._count_call(attempts)

    async def _take_turn(self) -> None:
        if self.rate is None:
            return
        key = f"sync:{self._source.cache.account}"
        turns, self._unpaced_retries, wait = 1 + self._unpaced_retries, 0, 0.0
        for _ in range(turns):
            _, wait = await self._store.reserve(key, self.rate, DAY)
        await asyncio.sleep(wait)


class PacedRead:
    """Makes the calls of one read, and notes when the first went out."""

    def __init__(self, pacer: Pacer, slots: asyncio.Semaphore) -> None:
        self._pacer = pacer
        self._slots = slots
        self.began = 0.0

    async def get(self, target: str) -> Response:
        async with self._slots:
            began, response = await self._pacer.get(target)
        self.began = self.began or began
        return response
