"""Manages the right to sync each copy. One statement takes or renews all of a process's."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress

from sqlalchemy import Connection

from gateway.mirror.monitor import Monitor
from gateway.mirror.storage.copies import CallsByHour, give_up_leases, store_calls, take_leases
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.writer import LeaseLost
from gateway.mirror.sync.pacing import Pacer
from gateway.model.errors import MirrorUnavailable

LEASE_SECONDS = 12.0
"""Another process takes over within about this long of one that dies."""
RENEWALS_PER_LEASE = 6
RELEASE_SECONDS = 1.0


class Lease:
    """Stands for a lease that this process holds, or waits for."""

    def __init__(self, pacer: Pacer) -> None:
        self.pacer = pacer
        self.stored_calls: CallsByHour | None = None
        """It is None until they have been read, since they must not be overwritten before."""
        self.state: bool | Exception | None = None
        """It says whether the lease is held, or why that is unknown. It starts as None."""
        self._has_changed = asyncio.Event()

    def update(self, state: bool | Exception) -> None:
        if state != self.state and not isinstance(self.state, Exception):
            self.state = state
            self._has_changed.set()

    async def next_state(self) -> bool:
        """Waits until it is taken, refused or lost, and says whether it is then held."""
        await self._has_changed.wait()
        self._has_changed.clear()
        if isinstance(self.state, Exception):
            raise self.state.with_traceback(None)
        return bool(self.state)


class Leases:
    """Keeps this process's leases. The workers are few, so few writes wait ahead of a renewal."""

    def __init__(self, database: Database, monitor: Monitor) -> None:
        self.owner = secrets.token_hex(8)
        self._database = database
        self._monitor = monitor
        self._wanted: dict[int, Lease] = {}
        self._ended: dict[int, Lease] = {}
        self._has_new = asyncio.Event()
        self._releasing = asyncio.Lock()

    @asynccontextmanager
    async def wanted(self, copy_id: int, pacer: Pacer) -> AsyncIterator[Lease]:
        """Takes the lease as soon as it is free, keeps it, and gives it up at the end."""
        self._ended.pop(copy_id, None)
        lease = self._wanted[copy_id] = Lease(pacer)
        self._has_new.set()
        try:
            yield lease
        finally:
            self._ended[copy_id] = self._wanted.pop(copy_id)
            await self.release_ended()

    async def release_ended(self) -> None:
        """Gives up the leases that have ended, so that the next process need not wait."""
        with suppress(MirrorUnavailable, TimeoutError):
            async with asyncio.timeout(RELEASE_SECONDS), self._releasing:
                ended, self._ended = self._ended, {}
                calls = _unstored_calls(ended)

                def give_up(connection: Connection) -> None:
                    store_calls(connection, calls, self.owner)
                    give_up_leases(connection, list(ended), self.owner)

                if ended:
                    await asyncio.shield(self._database.write(give_up))

    async def run(self) -> None:
        while True:
            renew_at = time.monotonic() + LEASE_SECONDS / RENEWALS_PER_LEASE
            while (seconds := renew_at - time.monotonic()) > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(seconds):
                        await self._has_new.wait()
                self._has_new.clear()
                await self._renew({i: one for i, one in self._wanted.items() if one.state is None})
            await self._renew(dict(self._wanted))

    async def _renew(self, leases: Mapping[int, Lease]) -> None:
        if not leases:
            return
        calls = _unstored_calls(leases)

        def take(connection: Connection) -> set[int]:
            store_calls(connection, calls, self.owner)
            return take_leases(connection, list(leases), self.owner, LEASE_SECONDS)

        try:
            if self._monitor.outage:
                raise self._monitor.outage.with_traceback(None)
            held = await self._database.write(take)
        except Exception as failure:  # Each source reports it, and tries again.
            for lease in leases.values():
                lease.update(failure)
            return
        existing = {copy.id for copy in self._monitor.copies.values()}
        for copy_id, lease in leases.items():
            lease.stored_calls = calls.get(copy_id, lease.stored_calls)
            lease.update(copy_id in held if copy_id in existing else LeaseLost())


def _unstored_calls(leases: Mapping[int, Lease]) -> dict[int, CallsByHour]:
    return {
        copy_id: calls
        for copy_id, lease in leases.items()
        if lease.stored_calls not in (None, calls := dict(lease.pacer.calls_by_hour))
    }
