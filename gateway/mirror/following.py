"""Tells this process's cache and subscribers what any process syncs, and what a new day changes."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, tzinfo
from functools import partial
from typing import NamedTuple

from cachetools import TTLCache
from sqlalchemy import ColumnElement, Connection, and_, func, select

from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.changes import turns_between
from gateway.mirror.storage.copies import CopyStatus
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.derivation import content_digest
from gateway.mirror.storage.tables import entries, invoices, links, related
from gateway.model.errors import GatewayError
from gateway.model.records import Invoice
from gateway.sources.source import Source

MAX_CHANGES = 5_000
"""More at once evict the whole source."""
WEBHOOK_SECONDS = 5
"""A change that is read this soon after a webhook named its invoice is that webhook's news."""
REMEMBERED_SECONDS = 60


class Change(NamedTuple):
    native_id: str
    content_digest: bytes | None
    read_at: float
    """Of the invoice, or of a record behind its links if that is later."""


@dataclass
class _Webhook:
    heard_at: float
    content_digest: bytes | None = None
    """Of what a look-up of this process has found since."""


class Follower:
    """One task follows all sources, and asks the database only about those that have changed."""

    def __init__(
        self,
        sources: Collection[Source],
        database: Database,
        monitor: Monitor,
        clock: Callable[[], float],
    ) -> None:
        self._database = database
        self._monitor = monitor
        self._clock = clock
        self._followers = {source.name: _SourceFollower(source, database) for source in sources}
        self._seen = dict(monitor.statuses)
        self._zones: dict[tzinfo, list[Source]] = {}
        for source in sources:
            self._zones.setdefault(source.adapter.account.timezone, []).append(source)
        self._days = {zone: own[0].today(clock()) for zone, own in self._zones.items()}

    async def run(self) -> None:
        while True:
            await self._monitor.polled()
            for name, status in self._monitor.statuses.items():
                if status != self._seen.get(name):
                    with suppress(GatewayError):  # The next poll tries again.
                        await self._follow_commits(name, status)
            for zone, sources in self._zones.items():
                with suppress(GatewayError):
                    await self._follow_days(zone, sources)

    async def _follow_commits(self, name: str, status: CopyStatus) -> None:
        seen = self._seen.get(name, status)
        # A first copy is no news.
        if status.version > seen.version and seen.id == status.id and seen.synced_at is not None:
            await self._followers[name].follow(_has_changed(seen, status))
        self._seen[name] = status

    async def _follow_days(self, zone: tzinfo, sources: Sequence[Source]) -> None:
        """A new day changes no row, but can make an invoice overdue or show it to its customer."""
        before, today = self._days[zone], sources[0].today(self._clock())
        if today > before:
            copies = self._monitor.copies
            by_id = {copies[one.name].id: one for one in sources if one.name in copies}
            turned = await self._database.read(partial(_turned, list(by_id), before, today))
            for copy_id, native_ids in turned.items():
                await _announce(by_id[copy_id], native_ids)
        self._days[zone] = today


class _SourceFollower:
    def __init__(self, source: Source, database: Database) -> None:
        self._source = source
        self._database = database
        self._webhooks: TTLCache[str, _Webhook] = TTLCache(MAX_CHANGES, REMEMBERED_SECONDS)
        source.on_webhook.append(self._on_webhook)
        source.on_looked_up.append(self._on_look_up)

    def _on_webhook(self, native_ids: tuple[str, ...]) -> None:
        now = self._source.cache.clock()
        self._webhooks.update({native_id: _Webhook(now) for native_id in native_ids})

    def _on_look_up(self, native_id: str, invoice: Invoice | None, began: float) -> None:
        webhook = self._webhooks.get(native_id)
        if webhook and invoice and began >= webhook.heard_at:
            webhook.content_digest = content_digest(invoice)

    async def follow(self, has_changed: ColumnElement[bool]) -> None:
        changes = await self._database.read(partial(_changes, has_changed))
        if len(changes) <= MAX_CHANGES:
            await self._spread(changes)
            return
        await self._source.cache.evict_shared(())
        self._source.evict(())
        query = select(entries.c.native_id).where(has_changed)
        native_ids = await self._database.read(lambda connection: connection.scalars(query).all())
        await _announce(self._source, native_ids)

    async def _spread(self, changes: Sequence[Change]) -> None:
        source = self._source
        cached, outdated = list[str](), list[str]()
        for change in changes:
            if not self._was_announced(change):
                is_cached = source.has_read_since(change.native_id, change.read_at)
                (cached if is_cached else outdated).append(change.native_id)
        if outdated:
            await source.cache.evict_shared(tuple(outdated))
            source.evict(tuple(outdated))
        if cached:
            source.announce(tuple(cached))

    def _was_announced(self, change: Change) -> bool:
        """By a webhook, which has evicted the invoice and reached the subscribers already."""
        webhook = self._webhooks.pop(change.native_id, None)
        return (
            webhook is not None
            and change.read_at < webhook.heard_at + WEBHOOK_SECONDS
            and webhook.content_digest in (None, change.content_digest)
        )


async def _announce(source: Source, native_ids: Sequence[str]) -> None:
    """Subscribers get each invoice, or are told that they cannot keep up."""
    for start in range(0, len(native_ids), MAX_CHANGES):
        source.announce(tuple(native_ids[start : start + MAX_CHANGES]))
        await asyncio.sleep(0)


def _turned(
    copy_ids: list[int], before: date, today: date, connection: Connection
) -> dict[int, list[str]]:
    """Native ids by each copy's id."""
    query = select(entries.c.copy_id, entries.c.native_id).join_from(invoices, entries)
    has_turned = turns_between(before.toordinal(), today.toordinal())
    found: dict[int, list[str]] = {}
    for row in connection.execute(query.where(invoices.c.copy_id.in_(copy_ids), has_turned)):
        found.setdefault(row.copy_id, []).append(row.native_id)
    return found


def _has_changed(before: CopyStatus, after: CopyStatus) -> ColumnElement[bool]:
    is_between = entries.c.changed_in.between(before.version + 1, after.version)
    return (entries.c.copy_id == after.id) & is_between


def _changes(has_changed: ColumnElement[bool], connection: Connection) -> list[Change]:
    is_behind_link = and_(*(related.c[n] == links.c[n] for n in ("copy_id", "kind", "key")))
    related_at = select(func.max(related.c.read_at)).where(
        links.c.entry_id == entries.c.id, is_behind_link
    )
    query = select(
        entries.c.native_id,
        entries.c.content_digest,
        entries.c.read_at,
        related_at.scalar_subquery(),
    ).where(has_changed)
    rows = connection.execute(query.limit(MAX_CHANGES + 1))
    return [Change(id_, digest, max(own_at, at or 0)) for id_, digest, own_at, at in rows]
