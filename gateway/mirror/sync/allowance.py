"""How many calls a day sync may make for each source."""

from collections.abc import Iterable, Sequence
from functools import partial

from sqlalchemy import Connection, func, select

from gateway.config import Config
from gateway.mirror.monitor import Monitor
from gateway.mirror.storage.tables import invoices, movements
from gateway.mirror.sync.scheduler import WorkerSlot
from gateway.model.movements import MovementKind
from gateway.sources.source import Source

PAYMENT_DAYS = 30
INVOICES_PER_MINUTE = 1_000
"""A count reads every invoice, so it stands for a minute for each so many, and an hour at most."""


class Allowance:
    """A number of calls a day that the configuration has set. None is no limit."""

    def __init__(self, calls_per_day: int | None) -> None:
        self.calls_per_day = calls_per_day

    async def recount(self, database: WorkerSlot) -> None:
        """Brings `calls_per_day` up to date."""


class ProviderAllowance(Allowance):
    """Sync's share of what a provider allows, divided evenly among the sources that draw on it."""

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
        count = partial(
            _count_payments,
            [status.id for status in statuses],
            self._sources[0].today(now).toordinal(),
        )
        self.calls_per_day = self._for_payments(await database.read(count))
        minutes = sum(status.invoice_count for status in statuses) // INVOICES_PER_MINUTE
        self._counted_at, self._stands_until = now, now + 60 * min(minutes, 60)

    def _for_payments(self, payments: int) -> int | None:
        smallest = self._adapter.calls_per_day
        earned = payments * self._adapter.calls_per_payment / PAYMENT_DAYS
        return smallest and max(1, int(max(smallest, earned) * self._share))


def allowances_of(
    sources: Iterable[Source], config: Config, share: float, monitor: Monitor
) -> dict[str, Allowance]:
    """By each source's name."""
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


def _count_payments(copy_ids: list[int], today: int, connection: Connection) -> int:
    query = select(func.count()).join_from(
        invoices, movements, movements.c.entry_id == invoices.c.entry_id
    )
    is_recent = movements.c.day.between(today - PAYMENT_DAYS + 1, today)
    is_payment = movements.c.kind == MovementKind.RECEIVED.value
    return connection.execute(
        query.where(invoices.c.copy_id.in_(copy_ids), is_payment, is_recent)
    ).scalar_one()
