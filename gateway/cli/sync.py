"""Runs `invoice-gateway sync`. Only that command imports this module, and SQLAlchemy with it."""

import asyncio
import os
import sys
from contextlib import AsyncExitStack

from gateway.cli.common import (
    cancel_on_sigterm,
    describe_failure,
    open_runtime,
    parse_database_url,
    print_error,
    require_mirror,
)
from gateway.cli.progress import ProgressDisplay, showing_progress
from gateway.config import Config, load_config
from gateway.config.environment import MIRROR_VARIABLE, read_variable
from gateway.infra.concurrency import start_background_task
from gateway.infra.telemetry import logs
from gateway.mirror.service import Mirror
from gateway.mirror.storage.maintenance import erase_source, failed_invoice_counts
from gateway.model.errors import GatewayError, MirrorUnavailable, pluralize

REFRESH_SECONDS = 0.1


def run(path: str | None, is_full: bool, remove: str | None) -> int:
    logs.configure("critical")  # Each failure is printed in words instead.
    try:
        if remove is not None:
            return _remove_source(path, remove)
        config = load_config(path)
        require_mirror(config)
        return 0 if asyncio.run(_sync_all(config, is_full)) else 1
    except MirrorUnavailable as outage:
        print_error(str(outage))
        return 1


def _remove_source(path: str | None, source: str) -> int:
    # A whole address needs no configuration, of which none is left after the last source.
    url = read_variable(os.environ, MIRROR_VARIABLE)
    if url and (not url.startswith("sqlite:") or url.startswith("sqlite:////")):
        url = parse_database_url(url, MIRROR_VARIABLE)
    else:
        url = require_mirror(load_config(path)).url.get_secret_value()
    count = erase_source(url, source)
    print(f"{source}: removed, with its {pluralize(count, 'invoice')}")
    return 0


async def _sync_all(config: Config, is_full: bool) -> bool:
    cancel_on_sigterm()
    async with AsyncExitStack() as stack:
        runtime = await stack.enter_async_context(open_runtime(config))
        mirror = runtime.mirror
        assert mirror is not None
        if mirror.monitor.outage:
            raise mirror.monitor.outage
        display = stack.enter_context(showing_progress(list(runtime.sources), sys.stdout))
        syncs = [_SourceSync(mirror, name, display) for name in runtime.sources]
        stack.callback(start_background_task(_show_progress(syncs), "progress").cancel)
        # Each is waited for, also when cancelled, so that each gives up its lease.
        runs = (sync.run(is_full) for sync in syncs)
        outcomes = await asyncio.gather(*runs, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    return all(outcomes)


async def _show_progress(syncs: "list[_SourceSync]") -> None:
    while True:
        for sync in syncs:
            sync.show_progress()
        await asyncio.sleep(REFRESH_SECONDS)


class _SourceSync:
    def __init__(self, mirror: Mirror, name: str, display: ProgressDisplay) -> None:
        self._mirror = mirror
        self._name = name
        self._display = display
        self._syncer = mirror.syncers[name]
        self._has_ended = False

    async def run(self, is_full: bool) -> bool:
        """Syncs the source, and returns whether that succeeded."""
        try:
            await self._syncer.run_once(is_full)
            await self._report_omissions()
        except GatewayError as failure:
            print_error(f"{self._name}: {describe_failure(failure)}")
            self._display.end(self._name, f"failed, {self._summary()}", is_complete=False)
            return False
        finally:
            self._has_ended = True
        self._display.end(self._name, f"finished, {self._summary()}")
        return True

    def show_progress(self) -> None:
        """Nothing is shown for a source that still waits for its turn."""
        context = self._syncer.context
        if self._has_ended or not (context or self._syncer.is_standby):
            return
        status = self._mirror.status(self._name)
        # Only in a first copy does the count of invoices say how much is done.
        total = context.provider_count if context and status.synced_at is None else None
        text = self._summary(total)
        if self._syncer.is_standby:
            text = f"{pluralize(status.invoice_count, 'invoice')}, waiting for another process"
        self._display.update(self._name, text, status.invoice_count, total)

    def _summary(self, total: int | None = None) -> str:
        count = self._mirror.status(self._name).invoice_count
        invoices = f"{count:,} of {total:,} invoices" if total else pluralize(count, "invoice")
        if self._syncer.is_standby:
            return f"{invoices}, synced by another process"
        return f"{invoices}, {pluralize(self._syncer.pacer.calls, 'call')}"

    async def _report_omissions(self) -> None:
        status = self._mirror.monitor.status(self._name)
        if status is None:
            return
        if status.gap:
            print_error(f"{self._name}: invoices may be missing: {status.gap}")
        unread = await self._mirror.database.read(lambda c: failed_invoice_counts(c, status.id))
        for code, count, example in unread:
            print_error(
                f"{self._name}: {code}: {pluralize(count, 'invoice')} could not be read, such as "
                f"{example!a}; later rounds try again"
            )
