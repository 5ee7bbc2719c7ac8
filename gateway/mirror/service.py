"""The mirror as one process has it: the database, its repositories and its background tasks."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from gateway.config import Config
from gateway.config.settings import MirrorConfig
from gateway.infra.concurrency import start_background_task
from gateway.infra.telemetry.logs import log
from gateway.mirror.change_publisher import ChangePublisher
from gateway.mirror.export.files import Exporter
from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.fallback import StaleCopies
from gateway.mirror.queries.runner import QueryRunner
from gateway.mirror.repositories.balances import BalanceRepository
from gateway.mirror.repositories.changes import ChangeRepository
from gateway.mirror.repositories.corrections import CorrectionRepository
from gateway.mirror.repositories.customers import CustomerRepository
from gateway.mirror.repositories.invoices import InvoiceRepository
from gateway.mirror.repositories.movements import MovementRepository
from gateway.mirror.repositories.orders import OrderRepository
from gateway.mirror.repositories.reports import ReportRepository
from gateway.mirror.repositories.transactions import TransactionRepository
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.derivation import settings_digest
from gateway.mirror.storage.upgrades import record_settings
from gateway.mirror.sync.leases import Leases
from gateway.mirror.sync.pacing import Pacer, allowances_of
from gateway.mirror.sync.scheduler import Scheduler
from gateway.mirror.sync.syncer import Syncer
from gateway.mirror.write_through import WriteThrough
from gateway.model.enums import SyncState
from gateway.model.errors import MirrorUnavailable, SourceError, StoredError
from gateway.model.records import to_instant
from gateway.model.reports import SyncStatus
from gateway.sources.cache import Services
from gateway.sources.sealing import Sealer
from gateway.sources.source import Source

PROGRESS_LOG_SECONDS = 10


class Mirror:
    def __init__(
        self,
        config: Config,
        settings: MirrorConfig,
        sources: Mapping[str, Source],
        services: Services,
        sealer: Sealer,
    ) -> None:
        """Raises ConfigError for a database that cannot be used, and never for one that is down."""
        self._settings = settings
        self._sources = sources
        self._metrics = services.metrics
        self._clock = services.clock
        self._tasks: list[asyncio.Task[None]] = []
        self._is_serving = False
        self.database = Database(settings.url.get_secret_value())
        self.monitor = Monitor(self.database, sources)
        runner = QueryRunner(self.database, self.monitor, services.memory)
        self.invoices = InvoiceRepository(runner, sealer)
        self.customers = CustomerRepository(runner, sealer)
        self.transactions: TransactionRepository = TransactionRepository(runner, sealer)
        self.orders: OrderRepository = OrderRepository(runner, sealer)
        self.corrections: CorrectionRepository = CorrectionRepository(runner, sealer)
        self.movements = MovementRepository(runner, sealer)
        self.reports = ReportRepository(runner, self.customers)
        self.balances = BalanceRepository(runner, self.reports)
        self.changes = ChangeRepository(runner)
        self.exports = Exporter(runner)
        self.stale_copies = StaleCopies(sources.values(), self.database, self.monitor)
        self.publisher = ChangePublisher(sources, self.database, self.monitor)
        self.write_through = WriteThrough(self.database, self.monitor, settings, services.clock)
        self._scheduler = Scheduler(services.clock, settings.interval_seconds)
        self._leases = Leases(self.database, self.monitor)
        self.syncers: dict[str, Syncer] = {}
        share = settings.rate_share
        allowances = allowances_of(sources.values(), config, share, self.monitor)
        for name, source in sources.items():
            pacer = Pacer(source, services.store, services.metrics, share, allowances[name])
            self.syncers[name] = Syncer(
                source, self.database, self.monitor, self._scheduler, self._leases, pacer, settings
            )

    async def start(self, *, is_serving: bool) -> None:
        """A process that only runs one command neither syncs by itself nor follows changes."""
        with suppress(MirrorUnavailable):
            await self.monitor.refresh()
            await self._record_settings()
        self._is_serving, works = is_serving, []
        if is_serving:
            self._metrics.before_scrape.append(self._set_gauges)
            works += [self.publisher.run(), self.write_through.run(), self._log_first_copies()]
            works += [syncer.run() for syncer in self.syncers.values() if self._settings.sync]
        works += [self.monitor.run(), self._scheduler.run(), self._leases.run()]
        self._tasks = [start_background_task(work, "mirror") for work in works]

    async def _record_settings(self) -> None:
        """Lets the first release's copies be served at once, also by a process that never syncs."""
        for name, copy in list(self.monitor.copies.items()):
            if (status := self.monitor.status(name)) and settings_digest(status.derivation) is None:
                await self.database.write(partial(record_settings, copy=copy))
        await self.monitor.refresh()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._leases.release_ended()
        with suppress(MirrorUnavailable, TimeoutError):  # A webhook was answered, so it must count.
            async with asyncio.timeout(1):
                if self._is_serving:
                    await self.write_through.flush()
        await self.database.close()

    def status(self, name: str) -> SyncStatus:
        """Returns a source's status as of the last poll, which was a fraction of a second ago."""
        copy, status = self.monitor.copies.get(name), self.monitor.status(name)
        failure = self.monitor.outage or self.syncers[name].failure
        if failure is None and status and status.error_code:
            failure = StoredError(status.error_code, status.error_message or "")
        return SyncStatus(
            state=copy.state(status, self._clock()) if copy else SyncState.FIRST_COPY,
            synced_at=to_instant(status.synced_at if status else None),
            invoice_count=status.invoice_count if status else 0,
            error=SourceError.of(name, failure) if failure else None,
        )

    def _set_gauges(self) -> None:
        now = self._clock()
        for name in self._sources:
            status = self.monitor.status(name)
            count, synced_at = (status.invoice_count, status.synced_at) if status else (0, None)
            self._metrics.mirror_invoices(name).set(count)
            self._metrics.mirror_age(name).set(now - synced_at if synced_at else float("inf"))

    async def _log_first_copies(self) -> None:
        while True:
            await asyncio.sleep(PROGRESS_LOG_SECONDS)
            await self.monitor.polled()
            for name, status in self.monitor.statuses.items():
                if status.synced_at is None and (context := self.syncers[name].context):
                    expected = context.provider_count or None
                    log.info("first copy", source=name, invoices=status.invoice_count, of=expected)
