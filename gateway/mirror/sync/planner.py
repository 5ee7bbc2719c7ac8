"""Decides what the holder of a copy's lease does next: a round, a step of a pass, or nothing."""

from collections.abc import AsyncGenerator

from gateway.infra.telemetry.logs import log
from gateway.mirror.storage.copies import CopyStatus, status_of
from gateway.mirror.storage.entries import MAX_CLOCK_SKEW_SECONDS
from gateway.mirror.storage.tables import copies, entries, is_true, links, related
from gateway.mirror.storage.writer import WHOLE_LIST, CopyWriter, LeaseLost
from gateway.mirror.sync.context import DERIVATION_BATCH, LOOK_UP_BATCH, SyncContext, SyncProgress
from gateway.mirror.sync.data_loss import error_columns
from gateway.mirror.sync.full import FullSync, begin_pass
from gateway.mirror.sync.incremental import RETRIES_PER_ROUND, IncrementalSync
from gateway.mirror.sync.invoices import InvoiceFetcher
from gateway.mirror.sync.pacing import DAY, HOUR
from gateway.mirror.sync.rechecks import run_due_rechecks
from gateway.mirror.sync.relations import has_untried_sparse_lists, read_outdated_related

ROUNDS_SHARE = 0.75
"""Rounds may use this share of a daily allowance. Webhooks and full passes have the rest."""
MAX_GAP_RETRY_SECONDS = 3600
_IS_REFRESHABLE = (is_true(entries.c.needs_look_up), entries.c.problem_code.is_(None))
_TIME_COLUMNS = [
    entries.c.refresh_from,
    *(c for table in (copies, entries, links, related) for c in table.c if c.name.endswith("_at")),
]


class SyncPlanner:
    """Plans one copy's sync. After a failure, a new planner goes on from the last commit."""

    def __init__(self, context: SyncContext, progress: SyncProgress) -> None:
        self._context = context
        self._settings = context.settings
        self._progress = progress
        self._pass = FullSync(context, progress).run() if progress.current else None
        self._pass_ended_at = progress.list_read_at
        self._has_checked_relations = False
        self._derives_until = context.now() + self._settings.interval_seconds / 2
        """A round that keeps failing is always due, so deriving gets a turn before each try."""

    async def close(self) -> None:
        if self._pass:
            await self._pass.aclose()

    async def work(self) -> bool:
        """Does the most pressing step, and returns False if none is due."""
        status, now = await self._status(), self._context.now()
        if (status.round_finished_at or 0) > now + MAX_CLOCK_SKEW_SECONDS:
            await self._reset_future_timestamps(now)
        elif (entry_id := status.derived_up_to) is not None and self._may_derive(status, now):
            await self._context.write(lambda w: w.derive_after(entry_id, DERIVATION_BATCH))
        elif status.synced_at is None:
            await self._first_copy(status)
        elif self._is_round_due(status, now):
            await self._round(status)
        elif self._pass:
            await self._advance_pass()
        elif (is_full := self._is_full_due(status, now)) or await self._is_list_due(status, now):
            await self._begin_pass(is_full)
        elif await self._lacks_related_records():
            await self._begin_pass(is_full=True)
        else:
            return await self._refresh_old_invoices(status)
        return True

    async def next_due_at(self) -> float:
        """Returns when `work` will next find something due, if the status stays as it is."""
        context, settings, status = self._context, self._settings, await self._status()
        times = [
            self._round_due_at(status),
            (status.full_pass_started_at or 0) + settings.full_pass_seconds,
        ]
        if status.gap:
            times.append(self._gap_retry_at())
        if status.full_pass_requested_at > context.now():
            times.append(status.full_pass_requested_at)
        if not self._can_refresh():
            times.append((context.now() // HOUR + 1) * HOUR)  # Then the oldest calls drop out.
        elif oldest := await context.entries(*_IS_REFRESHABLE, limit=1, by=entries.c.refresh_from):
            times.append(oldest[0].refresh_from + settings.full_pass_seconds)
        return min(times)

    async def _status(self) -> CopyStatus:
        status = await self._context.database.read(lambda c: status_of(c, self._context.copy.id))
        if status is None:
            raise LeaseLost
        return status

    def _may_derive(self, status: CopyStatus, now: float) -> bool:
        """Rounds go on between the batches, as long as the old rows are served."""
        if status.is_deriving or status.synced_at is None or now < self._derives_until:
            return True
        return not self._is_round_due(status, now)

    # Rounds

    def _is_round_due(self, status: CopyStatus, now: float) -> bool:
        if status.round_requested_at > status.round_answered_at:
            return True
        return not self._context.runs_once and now >= self._round_due_at(status)

    def _round_due_at(self, status: CopyStatus) -> float:
        """Rounds that take all of their spacing still leave a pass its turn."""
        spacing = status.round_seconds or 0
        began = max(status.synced_at or 0, self._progress.round_began_at)
        return max(began + spacing, (status.round_finished_at or 0) + spacing / 4)

    async def _first_copy(self, status: CopyStatus) -> None:
        if status.full_pass_started_at is None:
            await self._advance_pass(is_full=True)
        else:
            began = status.full_pass_started_at
            # It answers a request that is older than it. A later one gets a round of its own.
            await self._finish_round(began, began, 0, min(began, status.round_requested_at))
            if not status.invoice_count:
                await self._context.write(lambda writer: writer.schedule_rechecks(WHOLE_LIST, [""]))
            log.info("first copy finished", source=status.source, invoices=status.invoice_count)

    async def _round(self, status: CopyStatus) -> None:
        context, progress = self._context, self._progress
        this_round = IncrementalSync(context)
        began, calls = context.now(), context.pacer.calls
        progress.is_list_in_doubt = False
        await run_due_rechecks(context, progress)
        await this_round.run(progress)
        calls = context.pacer.calls - calls
        while progress.lacks_invoices:
            await self._advance_pass()
        is_in_doubt = progress.contradicted or progress.suspects_loss or progress.is_list_in_doubt
        as_of = status.synced_at if is_in_doubt else this_round.as_of
        seconds = context.now() - began
        await self._finish_round(began, as_of, calls, status.round_requested_at, seconds)

    async def _finish_round(
        self, began: float, as_of: float | None, calls: int, requested_at: float, seconds: float = 0
    ) -> None:
        await self._context.pacer.allowance.recount(self._context.database)
        per_day = self._context.pacer.calls_per_day
        by_allowance = calls * DAY / (per_day * ROUNDS_SHARE) if per_day else 0
        self._progress.round_began_at = began
        await self._context.save(
            self._progress,
            synced_at=as_of,
            round_finished_at=self._context.now(),
            round_seconds=max(self._settings.interval_seconds, by_allowance, seconds),
            round_answered_at=requested_at,
            **error_columns(self._context, self._progress),
        )

    # Passes

    def _is_full_due(self, status: CopyStatus, now: float) -> bool:
        started_at = status.full_pass_started_at or 0
        is_requested = started_at < status.full_pass_requested_at <= now
        return is_requested or now >= started_at + self._settings.full_pass_seconds

    async def _is_list_due(self, status: CopyStatus, now: float) -> bool:
        """Tells whether a pass of the list alone is due, which reads no list of related records."""
        if self._progress.is_list_due or (status.gap and now >= self._gap_retry_at()):
            return True
        is_not_found = entries.c.not_found_at > self._progress.list_read_at
        return await self._context.count(entries.c.problem_code.is_not(None), is_not_found) > 0

    async def _lacks_related_records(self) -> bool:
        """Checks once for a kind of record that only a full pass reads, and that none has yet."""
        if self._has_checked_relations or self._progress.suspects_loss:
            return False
        self._has_checked_relations = True
        return await has_untried_sparse_lists(self._context)

    def _gap_retry_at(self) -> float:
        """Backs off, since a gap may close by the next round or never."""
        wait: float = self._settings.interval_seconds * 2 ** min(self._progress.passes_with_gap, 20)
        return self._pass_ended_at + min(wait, MAX_GAP_RETRY_SECONDS)

    def _can_refresh(self) -> bool:
        pacer = self._context.pacer
        kept_for_rounds = LOOK_UP_BATCH + (pacer.calls_per_day or 0) * (1 - ROUNDS_SHARE)
        return pacer.left_today >= kept_for_rounds and not self._progress.suspects_loss

    async def _begin_pass(self, is_full: bool) -> AsyncGenerator[None, None]:
        await begin_pass(self._context, self._progress, is_full)
        self._pass = FullSync(self._context, self._progress).run()
        return self._pass

    async def _advance_pass(self, is_full: bool = False) -> None:
        """Does a step of the pass that is under way, or else of a new one."""
        steps = self._pass or await self._begin_pass(is_full)
        try:
            await anext(steps)
        except StopAsyncIteration:
            self._pass, self._pass_ended_at = None, self._context.now()

    async def _refresh_old_invoices(self, status: CopyStatus) -> bool:
        """Completes a full pass by looking up the invoices that no row describes in full."""
        context = self._context
        asked_at = status.full_pass_requested_at
        is_asked = asked_at > status.full_pass_answered_at
        if is_asked and asked_at > context.now():
            return False  # By another replica's clock. No read could yet count as later.
        if not self._can_refresh():
            return False
        is_old = entries.c.refresh_from <= context.now() - self._settings.full_pass_seconds
        if is_asked:
            is_old |= entries.c.read_at < asked_at
        oldest_first = entries.c.refresh_from
        old = await context.entries(*_IS_REFRESHABLE, is_old, limit=LOOK_UP_BATCH, by=oldest_first)
        if is_asked and not old:
            old = await context.entries(entries.c.failed_at < asked_at, limit=RETRIES_PER_ROUND)
        if old:
            await InvoiceFetcher(context).look_up(old)
            await read_outdated_related(context)
        elif is_asked:
            await context.save(full_pass_answered_at=asked_at)
        return bool(old)

    async def _reset_future_timestamps(self, now: float) -> None:
        """Recovers from a clock that was ahead, by making all that it stamped due again."""
        await self.close()
        progress, long_ago = self._progress, max(1, now - self._settings.full_pass_seconds)
        self._pass = progress.current = None
        self._pass_ended_at = progress.list_read_at = progress.round_began_at = long_ago

        def write(writer: CopyWriter) -> None:
            for column in _TIME_COLUMNS:
                table = column.table
                in_copy = (table.c.id if table is copies else table.c.copy_id) == writer.copy.id
                writer.update(table, in_copy, column > now, **{column.name: long_ago})

        await self._context.write(write, progress)
