"""Watches the database, so that a request can tell at once whether the mirror can serve it."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from gateway.config import ConfigError
from gateway.infra.telemetry.logs import log
from gateway.mirror.storage.copies import (
    AccountFingerprint,
    Copy,
    CopyStatus,
    known_keys,
    secret_of,
    statuses,
)
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.opening import open_database, require_latest_revision
from gateway.mirror.storage.tables import api_keys, copies
from gateway.model.errors import MirrorUnavailable
from gateway.sources.source import Source

POLL_SECONDS = 0.2
MIN_POLL_SECONDS = 0.01
"""The polls that this process's own commits bring on are at least so far apart."""
PAUSE_SECONDS_PER_SOURCE = 0.0001
"""A poll that finds a change reads every status, so many sources are polled less eagerly."""


class _Poll(NamedTuple):
    stamp: object
    """It differs from the last poll's if any copy or key may have changed."""
    secret: bytes
    api_keys: dict[str, int]
    statuses: dict[int, CopyStatus]


class Monitor:
    def __init__(self, database: Database, sources: Mapping[str, Source]) -> None:
        """Opens the database. One that cannot be reached is opened when it can."""
        self._database = database
        self._sources = sources
        self._last = _Poll(None, b"", {}, {})
        self._is_open = False
        self._is_replaced = False
        self._polling = asyncio.Lock()
        self._polls_begun = self._last_ended = 0
        self._watchers: dict[str, set[asyncio.Event]] = {name: set() for name in sources}
        self._is_poked = asyncio.Event()
        self._next_poll: asyncio.Event = asyncio.Event()
        self.secret = b""
        self.fingerprints: dict[str, AccountFingerprint] = {}
        self.copies: dict[str, Copy] = {}
        """This has the copy of each configured source whose key is known to open one."""
        self.statuses: dict[str, CopyStatus] = {}
        """This has the statuses of those copies, as of the last poll."""
        self.outage: MirrorUnavailable | None = None
        try:
            open_database(database)
            self._is_open = True
        except MirrorUnavailable as outage:
            self._record_outage(outage)

    def status(self, name: str) -> CopyStatus | None:
        return self.statuses.get(name)

    def require_available(self) -> None:
        if self.outage:
            raise self.outage.with_traceback(None)

    async def polled(self) -> None:
        """Waits for the next poll that succeeds."""
        await self._next_poll.wait()

    @contextmanager
    def watching(self, name: str) -> Iterator[asyncio.Event]:
        """Gives an event that is set whenever a poll finds the source's status changed."""
        self._watchers[name].add(changed := asyncio.Event())
        try:
            yield changed
        finally:
            self._watchers[name].remove(changed)

    def poke(self) -> None:
        """Brings the next poll forward, as is due after this process has committed."""
        self._is_poked.set()

    async def run(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    await self._is_poked.wait()
            self._is_poked.clear()
            with suppress(MirrorUnavailable):
                await self.refresh()
            await asyncio.sleep(MIN_POLL_SECONDS)

    async def refresh(self) -> None:
        """Waits for a poll that begins after now, which all who are waiting share."""
        begun_before = self._polls_begun
        async with self._polling:
            if self._last_ended <= begun_before:
                await asyncio.sleep(len(self._sources) * PAUSE_SECONDS_PER_SOURCE)
                self._polls_begun += 1
                await self._poll()
                self._last_ended = self._polls_begun
        self.require_available()

    async def _poll(self) -> None:
        try:
            if not self._is_open:
                await self._open()
            poll = await self._database.probe(partial(_read, self._last))
            self._require_same_database(poll)
        except MirrorUnavailable as outage:
            self._record_outage(outage)
            return
        if self.outage:
            log.info("mirror available")
        self.outage = None
        if poll is not self._last:
            self._apply(poll)
        polled, self._next_poll = self._next_poll, asyncio.Event()
        polled.set()

    def _apply(self, poll: _Poll) -> None:
        if poll.secret != self.secret:
            self.secret = poll.secret
            self.fingerprints = {
                name: AccountFingerprint.of(source.adapter, poll.secret)
                for name, source in self._sources.items()
            }
        if poll.api_keys != self._last.api_keys:
            known = {copy.id: copy for copy in self.copies.values()}
            self.copies = {
                name: known.get(copy_id) or one.copy(copy_id)
                for name, one in self.fingerprints.items()
                if (copy_id := poll.api_keys.get(one.key))
            }
        before, self._last = self.statuses, poll
        self.statuses = {name: poll.statuses[copy.id] for name, copy in self.copies.items()}
        for name, watchers in self._watchers.items():
            if self.statuses.get(name) != before.get(name):
                for changed in watchers:
                    changed.set()

    def _record_outage(self, outage: MirrorUnavailable) -> None:
        if self.outage is None or self.outage.cause != outage.cause:
            log.error("mirror unavailable", cause=outage.cause)
        self.outage = outage

    def _require_same_database(self, poll: _Poll) -> None:
        """Results are cached by a copy's id and version, which another database would use again."""
        if poll is not self._last:
            self._is_replaced |= self.secret not in (b"", poll.secret) or any(
                poll.statuses.get(copy_id, before).version < before.version
                for copy_id, before in self._last.statuses.items()
            )
        if self._is_replaced:
            raise MirrorUnavailable("it was replaced or restored, so the gateway needs a restart")

    async def _open(self) -> None:
        try:
            await asyncio.to_thread(open_database, self._database)
        except ConfigError:  # It is too late to stop the start, and the text is not for clients.
            raise MirrorUnavailable("`invoice-gateway check` says why") from None
        self._is_open = True


def _read(last: _Poll, connection: Connection) -> _Poll:
    """Gives the last poll again if nothing has changed."""
    require_latest_revision(connection)
    stamp, secret = _change_stamp(connection), secret_of(connection)
    if (stamp, secret) == (last.stamp, last.secret):
        return last
    return _Poll(stamp, secret, known_keys(connection), statuses(connection))


def _change_stamp(connection: Connection) -> object:
    if connection.dialect.name == "sqlite":  # Each connection counts the commits of the others.
        version = connection.exec_driver_sql("PRAGMA data_version").scalar()
        return connection.connection.dbapi_connection, version
    # A row's `xmin` is the transaction that last wrote it.
    return connection.exec_driver_sql(
        f"SELECT (SELECT count(*) FROM {api_keys.name}), sum(xmin::text::bigint) FROM {copies.name}"
    ).one()
