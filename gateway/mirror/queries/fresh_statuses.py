"""The copies' statuses as of now, in one statement for all the requests that are waiting."""

import asyncio

from gateway.infra.telemetry.fair_queue import Share, current_share
from gateway.mirror.storage.copies import Freshness, freshness
from gateway.mirror.storage.database import Database


class FreshStatuses:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._one_at_a_time = asyncio.Lock()
        self._next: asyncio.Task[dict[int, Freshness]] | None = None

    async def read(self) -> dict[int, Freshness]:
        """It never joins a statement that has begun, so it misses no commit from before now."""
        if self._next is None and not self._one_at_a_time.locked():
            return await self._read_next()  # It begins at once, so nobody could join it.
        if self._next is None:
            self._next = asyncio.create_task(self._read_next())
            # Its callers may all have left by the time that it fails.
            self._next.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(self._next)

    async def _read_next(self) -> dict[int, Freshness]:
        async with self._one_at_a_time:
            self._next = None
            # It is for all callers, so it must not wait in the queue of the one who came first.
            callers_own = current_share.set(Share("statuses", 1))
            try:
                return await self._database.read_once(freshness)
            finally:
                current_share.reset(callers_own)
