"""Syncs one source whenever no other process does."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from sqlalchemy import Connection

from gateway.config.settings import MirrorConfig
from gateway.infra.concurrency import run_until_first_completes
from gateway.infra.telemetry.logs import describe_exception, log
from gateway.mirror.monitor import Monitor
from gateway.mirror.storage.copies import CallsByHour, Copy, CopyStatus, leased_calls
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.upgrades import begin_rederivation
from gateway.mirror.storage.writer import LeaseLost
from gateway.mirror.sync.context import SyncContext
from gateway.mirror.sync.identity import claim_copy
from gateway.mirror.sync.incremental import IncrementalSync
from gateway.mirror.sync.invoices import InvoiceFetcher
from gateway.mirror.sync.leases import Lease, Leases
from gateway.mirror.sync.pacing import Pacer
from gateway.mirror.sync.planner import SyncPlanner
from gateway.mirror.sync.relations import RelationFetcher
from gateway.mirror.sync.scheduler import Scheduler, WorkerSlot
from gateway.model.errors import (
    GatewayError,
    MirrorUnavailable,
    ProviderError,
    ProviderRateLimited,
    StoredError,
)
from gateway.sources.source import Source

IDLE_SECONDS = 1.0
"""A source waits this long for another process before it checks its copy again."""
FIRST_RETRY_SECONDS = 1.0
MAX_OUTAGE_RETRY_SECONDS = 6.0


class Syncer:
    def __init__(
        self,
        source: Source,
        database: Database,
        monitor: Monitor,
        scheduler: Scheduler,
        leases: Leases,
        pacer: Pacer,
        settings: MirrorConfig,
    ) -> None:
        self._source = source
        self._database = database
        self._monitor = monitor
        self._scheduler = scheduler
        self._leases = leases
        self._settings = settings
        self._wanting_lease = asyncio.Lock()
        self._failures = 0
        self.pacer = pacer
        self.context: SyncContext | None = None
        """Set while this process holds the lease."""
        self.is_standby = False
        """Whether another process held the lease when this one last tried."""
        self.failure: GatewayError | None = None
        """The last one, until something succeeds. The database may have failed to take it."""

    async def run(self) -> None:
        """Syncs until it is cancelled."""
        while True:
            try:
                await self._with_lease(await self._copy(), self._keep_syncing, runs_once=False)
            except LeaseLost:
                await asyncio.sleep(IDLE_SECONDS)
            except Exception as error:
                await self._back_off(error)

    async def run_once(self, is_full: bool) -> None:
        """Makes the first copy or one round, and all else that is due. Raises if that fails.

        While another process holds the lease, this one asks it to, and waits.
        """
        asked_at, copy = self._source.cache.clock(), await self._copy()
        asked = {"round_requested_at": asked_at} | (
            {"full_pass_requested_at": asked_at} if is_full else {}
        )
        async with self._slot() as database:
            await database.write(lambda connection: copy.set(connection, **asked))
        while True:
            has_led = False
            with suppress(LeaseLost):
                if not self._wanting_lease.locked():  # Else `run` is asked, like any other.
                    has_led = await self._with_lease(copy, self._sync_what_is_due, runs_once=True)
            await self._monitor.refresh()
            status = self._monitor.status(self._source.name)
            if status is None:
                raise MirrorUnavailable("the source's copy was removed")
            if status.error_code and (status.failed_at or 0) > asked_at:
                raise StoredError(status.error_code, status.error_message or "")
            if is_full and status.full_pass_answered_at < asked_at:
                if has_led:  # Nothing else makes a schedule leave work undone.
                    problem = "has too little of its sync_calls_per_day left to finish a full pass"
                    raise ProviderRateLimited(self._source.name, problem)
            elif has_led or status.round_answered_at >= asked_at:
                return
            with self._monitor.watching(self._source.name) as changed:
                await self._scheduler.sleep_until(
                    self._source.cache.clock() + IDLE_SECONDS, changed
                )

    def _slot(self) -> WorkerSlot:
        return WorkerSlot(self._database, self._scheduler.workers)

    async def _copy(self) -> Copy:
        name = self._source.name
        await self._monitor.refresh()
        if name not in self._monitor.copies:
            fingerprint = self._monitor.fingerprints[name]
            async with self._slot() as database:
                await claim_copy(database, fingerprint, self._source, self.pacer)
            await self._monitor.refresh()
        if name not in self._monitor.copies:
            raise LeaseLost
        return self._monitor.copies[name]

    # The lease

    async def _with_lease(
        self, copy: Copy, work: Callable[[SyncContext], Awaitable[None]], runs_once: bool
    ) -> bool:
        """Does the work under the lease. A single run returns False instead of waiting for it."""
        async with self._wanting_lease, self._leases.wanted(copy.id, self.pacer) as lease:
            while not await lease.next_state():
                self.is_standby = True
                self.failure, self._failures = None, 0  # The holder reports through the database.
                if runs_once:
                    return False
            self.is_standby = False
            async with self._slot() as database:
                lease.stored_calls = await database.write(partial(self._take_over, copy))
            log.info("sync taken on", source=self._source.name)
            self.pacer.calls_by_hour |= Counter(lease.stored_calls)
            self.context = context = SyncContext(
                database,
                copy,
                self._source,
                self.pacer,
                self._settings,
                self._leases.owner,
                self._monitor.poke,
                runs_once,
            )
            try:
                await run_until_first_completes(
                    work(context), _until_lost(lease), self._on_webhooks(context)
                )
            finally:
                self.context = None
        return True

    def _take_over(self, copy: Copy, connection: Connection) -> CallsByHour:
        calls = leased_calls(connection, copy.id, self._leases.owner)
        if calls is None:
            raise LeaseLost
        begin_rederivation(connection, copy)
        return calls

    # The work

    async def _keep_syncing(self, context: SyncContext) -> None:
        with self._monitor.watching(self._source.name) as changed:
            while True:
                try:
                    await self._sync_what_is_due(context, changed)
                except ProviderError as failure:
                    await self._back_off(failure)

    async def _sync_what_is_due(
        self, context: SyncContext, changed: asyncio.Event | None = None
    ) -> None:
        """Does all that is due. With an event that signals new statuses, it never returns."""
        async with context.database:
            schedule = SyncPlanner(context, await context.progress())
        try:
            while (due_at := await self._step(context, schedule)) is None or changed:
                if due_at is not None and changed:
                    await self._scheduler.sleep_until(due_at, changed)
            async with context.database:
                await InvoiceFetcher(context).read_requested()
                await RelationFetcher(context).read_outdated()
        except ProviderError as failure:
            async with context.database:
                await context.set(
                    error_code=failure.code, error_message=str(failure), failed_at=context.now()
                )
            raise
        finally:
            await schedule.close()

    async def _step(self, context: SyncContext, schedule: SyncPlanner) -> float | None:
        """Does one step of work. If none is due, it gives the time at which one will be."""
        async with context.database:
            await self.pacer.allowance.recount(context.database)
            due_at = None if await schedule.work() else await schedule.next_due_at()
        self.failure, self._failures = None, 0
        return due_at

    async def _on_webhooks(self, context: SyncContext) -> None:
        """Handles webhooks on workers of their own, so that no round holds one up."""
        slot = WorkerSlot(self._database, self._scheduler.webhook_workers)
        context, seen = replace(context, database=slot), _NO_PENDING_WORK
        with self._monitor.watching(self._source.name) as changed:
            while True:
                status = self._monitor.status(self._source.name)
                if not status or status.is_deriving or seen == (news := self._pending_work(status)):
                    await changed.wait()
                    changed.clear()
                    continue
                try:
                    async with slot:
                        await _handle_webhooks(context, status)
                    seen = news
                except ProviderError as failure:
                    await asyncio.sleep(
                        max(failure.retry_after or 0, self._settings.interval_seconds / 4)
                    )

    def _pending_work(self, status: CopyStatus) -> tuple[float, float, int]:
        if status.synced_at is None:
            return status.invoices_requested_at, 0, 0
        # A look-up that changes an invoice may outdate the records behind its links.
        version = status.version if self._source.adapter.relations else 0
        return status.invoices_requested_at, status.quick_sync_requested_at, version

    async def _back_off(self, error: Exception) -> None:
        name = self._source.name
        if isinstance(error, GatewayError):
            log.warning("sync failed", source=name, code=error.code, **_cause(error))
            self.failure = error
        else:
            log.error("sync failed", source=name, **describe_exception(error))
            self.failure = GatewayError("Internal server error.")
        self._failures += 1
        wait = min(
            FIRST_RETRY_SECONDS * 2 ** min(self._failures - 1, 20), self._settings.interval_seconds
        )
        if self._monitor.outage:  # A try then costs no call, unlike one on a full disk.
            wait = min(wait, MAX_OUTAGE_RETRY_SECONDS)
        await asyncio.sleep(max(wait, min(getattr(error, "retry_after", None) or 0, 60)))


_NO_PENDING_WORK = (0.0, 0.0, 0)


async def _until_lost(lease: Lease) -> None:
    await lease.next_state()
    raise LeaseLost


async def _handle_webhooks(context: SyncContext, status: CopyStatus) -> None:
    await InvoiceFetcher(context, is_urgent=True).read_requested()
    if status.synced_at is None:
        return
    if status.quick_sync_requested_at > max(status.quick_sync_answered_at, status.synced_at):
        await IncrementalSync(context, is_urgent=True).quick_sync()
        await context.set(quick_sync_answered_at=status.quick_sync_requested_at)
    await RelationFetcher(context, is_urgent=True).read_outdated()


def _cause(error: GatewayError) -> dict[str, str]:
    return {"cause": error.cause} if isinstance(error, MirrorUnavailable) else {}
