"""The mirror as one process has it: the database, its queries, and its background tasks."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from gateway.config import Config
from gateway.config.settings import MirrorConfig
from gateway.mirror.changes import MirrorChanges
from gateway.mirror.customers import MirrorCustomers
from gateway.mirror.export.files import MirrorExports
from gateway.mirror.following import Follower
from gateway.mirror.lists import MirrorLists
from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.answering import Answering
from gateway.mirror.queries.snapshots import Snapshots
from gateway.mirror.queries.stale import StaleCopies
from gateway.mirror.reports import MirrorReports
from gateway.mirror.storage.database import Database
from gateway.mirror.sync.pacing import Pacer
from gateway.mirror.sync.syncer import Syncer
from gateway.mirror.warm_up import warm_up
from gateway.mirror.write_through import WriteThrough
from gateway.model.enums import SyncState
from gateway.model.errors import MirrorUnavailable, Relayed
from gateway.model.problems import SourceError
from gateway.model.sync import SyncStatus
from gateway.model.time import to_instant
from gateway.sources.cache import Services
from gateway.sources.sealing import Sealer
from gateway.sources.source import Source
from gateway.telemetry.logs import log
from gateway.telemetry.tasks import start_background_task

GAUGE_SECONDS = 0.25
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
        self._writers: list[WriteThrough] = []
        self.database = Database(settings.url.get_secret_value())
        self.monitor = Monitor(self.database, sources)
        self._answering = answering = Answering(self.database, self.monitor, services.memory)
        snapshots = Snapshots(self.database, services.memory)
        self.lists = MirrorLists(self.monitor, answering, snapshots, sealer)
        self.customers = MirrorCustomers(self.monitor, answering, snapshots, sealer)
        self.reports = MirrorReports(answering, self.customers)
        self.changes = MirrorChanges(self.monitor, answering, snapshots)
        self.exports = MirrorExports(answering)
        self.syncers: dict[str, Syncer] = {}
        for name, source in sources.items():
            StaleCopies(source, self.database, self.monitor)
            allowance = source.adapter.calls_per_day
            share = allowance and max(1, int(allowance * settings.rate_share))
            per_day = config.sources[name].sync_calls_per_day or share
            pacer = Pacer(source, services.store, services.metrics, settings.rate_share, per_day)
            self.syncers[name] = Syncer(source, self.database, self.monitor, pacer, settings)

    async def start(self, *, is_serving: bool) -> None:
        """A process that only runs one command neither syncs by itself nor follows changes."""
        with suppress(MirrorUnavailable):
            await self.monitor.refresh()
        if is_serving:
            await warm_up(self._answering, self._sources.values(), self._clock())
        works = [self.monitor.run()]
        for name, source in self._sources.items() if is_serving else ():
            works.append(Follower(source, self.database, self.monitor).run())
            self._writers.append(WriteThrough(source, self.database, self.monitor, self._settings))
            works.append(self._writers[-1].run())
            if self._settings.sync:
                works.append(self.syncers[name].run())
        if is_serving:
            works.append(self._report())
        self._tasks = [start_background_task(work, "mirror") for work in works]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        with suppress(MirrorUnavailable, TimeoutError):  # A webhook was answered, so it must count.
            async with asyncio.timeout(1):
                await asyncio.gather(*(writer.flush() for writer in self._writers))
        await self.database.close()

    def status(self, name: str) -> SyncStatus:
        """As of the last poll, which is a fraction of a second ago."""
        copy, status = self.monitor.copies.get(name), self.monitor.status(name)
        failure = self.monitor.outage or self.syncers[name].failure
        if failure is None and status and status.error_code:
            failure = Relayed(status.error_code, status.error_message or "")
        return SyncStatus(
            state=copy.state(status, self._clock()) if copy else SyncState.FIRST_COPY,
            synced_at=to_instant(status.synced_at if status else None),
            invoice_count=status.invoice_count if status else 0,
            error=SourceError.of(name, failure) if failure else None,
        )

    async def _report(self) -> None:
        """Keeps the gauges current, and logs how the first copies of this process are going."""
        logged_at = self._clock()
        while True:
            now = self._clock()
            is_logged = now - logged_at >= PROGRESS_LOG_SECONDS
            logged_at = now if is_logged else logged_at
            for name, syncer in self.syncers.items():
                status = self.monitor.status(name)
                count, synced_at = (status.invoice_count, status.synced_at) if status else (0, None)
                self._metrics.mirror_invoices(name).set(count)
                self._metrics.mirror_age(name).set(now - synced_at if synced_at else float("inf"))
                if is_logged and synced_at is None and syncer.context:
                    log.info(
                        "first copy",
                        source=name,
                        invoices=count,
                        of=syncer.context.expected or None,
                    )
            await asyncio.sleep(GAUGE_SECONDS)
