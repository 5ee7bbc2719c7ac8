"""`invoice-gateway sync`. Only that command imports this module, and the database with it."""

import asyncio
import sys
from contextlib import AsyncExitStack

from gateway.cli.mirror_url import mirror_url, no_mirror
from gateway.cli.progress import Display, showing_progress
from gateway.cli.signals import TERMINATED, cancel_on_sigterm
from gateway.config import Config, load_config
from gateway.infra.http.errors import ProviderUnreachable
from gateway.infra.telemetry import logs
from gateway.infra.telemetry.tasks import start_background_task
from gateway.mirror.service import Mirror
from gateway.mirror.storage.maintenance import erase_source, failed_invoice_counts
from gateway.model.errors import GatewayError, MirrorUnavailable, pluralize
from gateway.web.wiring import build_runtime

REFRESH_SECONDS = 0.1


def run(path: str | None, is_full: bool, remove: str | None) -> int:
    logs.configure("critical")  # Each failure is printed in words instead.
    try:
        if remove is not None:
            return _remove(path, remove)
        config = load_config(path)
        if config.mirror is None:
            raise no_mirror()
        return 0 if asyncio.run(_sync_all(config, is_full)) else 1
    except MirrorUnavailable as outage:
        _complain(str(outage))
        return 1
    except asyncio.CancelledError:
        return TERMINATED


def _complain(line: str) -> None:
    print(f"invoice-gateway: {line}", file=sys.stderr)


def _remove(path: str | None, source: str) -> int:
    url = mirror_url(path)
    if url is None:
        raise no_mirror()
    count = erase_source(url, source)
    print(f"{source}: removed, with its {pluralize(count, 'invoice')}")
    return 0


async def _sync_all(config: Config, is_full: bool) -> bool:
    cancel_on_sigterm()
    async with AsyncExitStack() as stack:
        runtime = build_runtime(config)
        stack.push_async_callback(runtime.close)
        await runtime.start()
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
    def __init__(self, mirror: Mirror, name: str, display: Display) -> None:
        self._mirror = mirror
        self._name = name
        self._display = display
        self._syncer = mirror.syncers[name]
        self._has_ended = False

    async def run(self, is_full: bool) -> bool:
        """Whether it finished."""
        try:
            await self._syncer.run_once(is_full)
            await self._report_omissions()
        except GatewayError as failure:
            cause = f" Cause: {failure.cause}." if isinstance(failure, ProviderUnreachable) else ""
            _complain(f"{self._name}: {failure.code}: {failure}{cause}")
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
        total = context.expected if context and status.synced_at is None else None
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
            _complain(f"{self._name}: invoices may be missing: {status.gap}")
        unread = await self._mirror.database.read(lambda c: failed_invoice_counts(c, status.id))
        for code, count, example in unread:
            _complain(
                f"{self._name}: {code}: {pluralize(count, 'invoice')} could not be read, such as "
                f"{example!a}; later rounds try again"
            )
