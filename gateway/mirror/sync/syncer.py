"""Syncs one source whenever no other process does."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
from gateway.mirror.sync.relations import read_outdated_related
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


@dataclass(eq=False)
class Syncer:
    _source: Source
    _database: Database
    _monitor: Monitor
    _scheduler: Scheduler
    _leases: Leases
    pacer: Pacer
    _settings: MirrorConfig
    context: SyncContext | None = None
    """It is set while this process holds the lease."""
    is_standby: bool = False
    """It says whether another process held the lease when this one last tried."""
    failure: GatewayError | None = None
    """The last failure stays here until something succeeds, since the database may lack it."""
    _failures: int = 0
    _wanting_lease: asyncio.Lock = field(default_factory=asyncio.Lock)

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
        name, clock = self._source.name, self._source.cache.clock
        asked_at, copy = clock(), await self._copy()
        asked = {"round_requested_at": asked_at}
        if is_full:
            asked["full_pass_requested_at"] = asked_at
        async with self._slot() as database:
            await database.write(lambda connection: copy.set(connection, **asked))
        while True:
            has_held_lease = False
            with suppress(LeaseLost):
                if not self._wanting_lease.locked():  # Else `run` is asked, like any other.
                    has_held_lease = await self._with_lease(
                        copy, self._sync_what_is_due, runs_once=True
                    )
            await self._monitor.refresh()
            if (status := self._monitor.status(name)) is None:
                raise MirrorUnavailable("the source's copy was removed")
            if status.error_code and (status.failed_at or 0) > asked_at:
                raise StoredError(status.error_code, status.error_message or "")
            if is_full and status.full_pass_answered_at < asked_at:
                if has_held_lease:  # Nothing else makes a planner leave work undone.
                    problem = "has too little of its sync_calls_per_day left to finish a full pass"
                    raise ProviderRateLimited(name, problem)
            elif has_held_lease or status.round_answered_at >= asked_at:
                return
            with self._monitor.watching(name) as changed:
                await self._scheduler.sleep_until(clock() + IDLE_SECONDS, changed)

    def _slot(self) -> WorkerSlot:
        return WorkerSlot(self._database, self._scheduler.workers)

    async def _copy(self) -> Copy:
        name = self._source.name
        await self._monitor.refresh()
        if name not in self._monitor.copies:
            async with self._slot() as database:
                await claim_copy(database, self._monitor.fingerprints[name], self.pacer)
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
            planner = SyncPlanner(context, await context.load_progress())
        try:
            while (due_at := await self._step(context, planner)) is None or changed:
                if due_at is not None and changed:
                    await self._scheduler.sleep_until(due_at, changed)
            async with context.database:
                await InvoiceFetcher(context).follow_up()
        except ProviderError as failure:
            async with context.database:
                await context.save(
                    error_code=failure.code, error_message=str(failure), failed_at=context.now()
                )
            raise
        finally:
            await planner.close()

    async def _step(self, context: SyncContext, planner: SyncPlanner) -> float | None:
        """Does one step of work. If none is due, it gives the time at which one will be."""
        async with context.database:
            await self.pacer.allowance.recount(context.database)
            due_at = None if await planner.work() else await planner.next_due_at()
        self.failure, self._failures = None, 0
        return due_at

    async def _on_webhooks(self, context: SyncContext) -> None:
        """Handles webhooks on workers of their own, so that no round holds one up."""
        slot = WorkerSlot(self._database, self._scheduler.webhook_workers)
        context, seen = replace(context, database=slot, is_urgent=True), (0.0, 0.0, 0)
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
                    shortest_wait = self._settings.interval_seconds / 4
                    await asyncio.sleep(max(failure.retry_after or 0, shortest_wait))

    def _pending_work(self, status: CopyStatus) -> tuple[float, float, int]:
        if status.synced_at is None:
            return status.invoices_requested_at, 0, 0
        # A look-up that changes an invoice may outdate the records behind its links.
        version = status.version if self._source.adapter.relations else 0
        return status.invoices_requested_at, status.quick_sync_requested_at, version

    async def _back_off(self, error: Exception) -> None:
        name = self._source.name
        if isinstance(error, GatewayError):
            cause = {"cause": error.cause} if isinstance(error, MirrorUnavailable) else {}
            log.warning("sync failed", source=name, code=error.code, **cause)
            self.failure = error
        else:
            log.error("sync failed", source=name, **describe_exception(error))
            self.failure = GatewayError("Internal server error.")
        wait = FIRST_RETRY_SECONDS * 2 ** min(self._failures, 20)
        wait = min(wait, self._settings.interval_seconds)
        self._failures += 1
        if self._monitor.outage:  # A try then costs no call, unlike one on a full disk.
            wait = min(wait, MAX_OUTAGE_RETRY_SECONDS)
        await asyncio.sleep(max(wait, min(getattr(error, "retry_after", None) or 0, 60)))


async def _until_lost(lease: Lease) -> None:
    await lease.next_state()
    raise LeaseLost


async def _handle_webhooks(context: SyncContext, status: CopyStatus) -> None:
    await InvoiceFetcher(context).read_requested()
    if status.synced_at is None:
        return
    if status.quick_sync_requested_at > max(status.quick_sync_answered_at, status.synced_at):
        await IncrementalSync(context).quick_sync()
        await context.save(quick_sync_answered_at=status.quick_sync_requested_at)
    await read_outdated_related(context)
