"""Publishes in this process what any process has synced, and what a new day has changed."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, tzinfo
from functools import partial
from typing import NamedTuple

from cachetools import TTLCache
from sqlalchemy import ColumnElement, Connection, and_, func, select

from gateway.mirror.monitor import Monitor
from gateway.mirror.repositories.changes import changes_with_date
from gateway.mirror.storage.copies import CopyStatus
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.derivation import content_digest
from gateway.mirror.storage.tables import entries, invoices, links, related
from gateway.model.errors import GatewayError
from gateway.sources.events import Changed, Invalidated, LookedUp, SourceEvent, WebhookReceived
from gateway.sources.source import Source

MAX_CHANGES = 5_000
"""More changes than this at once evict the whole source."""
WEBHOOK_SECONDS = 5
"""A change that is read this soon after a webhook named its invoice is the same change."""
REMEMBERED_SECONDS = 60


class _StoredChange(NamedTuple):
    native_id: str
    content_digest: bytes | None
    read_at: float
    """The invoice, or a record behind one of its links, was last read at this time."""


@dataclass
class _Webhook:
    received_at: float
    content_digest: bytes | None = None
    """This is the digest of what a look-up in this process has found since."""


class ChangePublisher:
    """One task watches all sources, and asks the database only about those that have changed."""

    def __init__(self, sources: Mapping[str, Source], database: Database, monitor: Monitor) -> None:
        self._sources = sources
        self._database = database
        self._monitor = monitor
        self._webhooks: dict[str, TTLCache[str, _Webhook]] = {
            name: TTLCache(MAX_CHANGES, REMEMBERED_SECONDS) for name in sources
        }

    def on_event(self, source: Source, event: SourceEvent) -> None:
        webhooks = self._webhooks[source.name]
        match event:
            case WebhookReceived(native_ids):
                webhooks.update({id_: _Webhook(source.cache.clock()) for id_ in native_ids})
            case LookedUp(native_id, invoice, began) if invoice:
                if (webhook := webhooks.get(native_id)) and began >= webhook.received_at:
                    webhook.content_digest = content_digest(invoice)

    async def run(self) -> None:
        seen, zones = dict(self._monitor.statuses), dict[tzinfo, list[Source]]()
        for source in self._sources.values():
            zones.setdefault(source.adapter.account.timezone, []).append(source)
        days = {zone: own[0].today(own[0].cache.clock()) for zone, own in zones.items()}
        while True:
            await self._monitor.polled()
            for name, status in self._monitor.statuses.items():
                if status is seen.get(name):
                    continue
                with suppress(GatewayError):  # The next poll tries again.
                    await self._publish_commits(self._sources[name], seen.get(name, status), status)
                    seen[name] = status
            for zone, sources in zones.items():
                with suppress(GatewayError):
                    days[zone] = await self._publish_new_day(sources, days[zone])

    async def _publish_commits(self, source: Source, before: CopyStatus, after: CopyStatus) -> None:
        # The rows of a first copy are not changes.
        if after.version <= before.version or after.id != before.id or before.synced_at is None:
            return
        is_between = entries.c.changed_in.between(before.version + 1, after.version)
        has_changed = (entries.c.copy_id == after.id) & is_between
        changes = await self._database.read(partial(_changes, has_changed))
        if len(changes) > MAX_CHANGES:
            await _invalidate(source, ())
            query = select(entries.c.native_id).where(has_changed)
            await _publish(source, await self._database.read(lambda c: c.scalars(query).all()))
            return
        cached, outdated = list[str](), list[str]()
        for change in changes:
            if not self._was_published(source, change):
                is_cached = source.has_read_since(change.native_id, change.read_at)
                (cached if is_cached else outdated).append(change.native_id)
        if outdated:
            await _invalidate(source, tuple(outdated))
        await _publish(source, cached)

    def _was_published(self, source: Source, change: _StoredChange) -> bool:
        """Tells whether a webhook has already evicted the invoice and reached the subscribers."""
        webhook = self._webhooks[source.name].pop(change.native_id, None)
        return (
            webhook is not None
            and change.read_at < webhook.received_at + WEBHOOK_SECONDS
            and webhook.content_digest in (None, change.content_digest)
        )

    async def _publish_new_day(self, sources: Sequence[Source], before: date) -> date:
        """A new day changes no row, but can make an invoice overdue or show it to its customer."""
        today = sources[0].today(sources[0].cache.clock())
        if today > before:
            copies = self._monitor.copies
            by_id = {copies[one.name].id: one for one in sources if one.name in copies}
            turned = await self._database.read(partial(_turned, list(by_id), before, today))
            for copy_id, native_ids in turned.items():
                await _publish(by_id[copy_id], native_ids)
        return today


async def _invalidate(source: Source, native_ids: tuple[str, ...]) -> None:
    await source.cache.evict_shared(native_ids)
    source.publish(Invalidated(native_ids))


async def _publish(source: Source, native_ids: Sequence[str]) -> None:
    """Publishes in batches, so that subscribers get each invoice or learn that they fell behind."""
    for start in range(0, len(native_ids), MAX_CHANGES):
        source.publish(Changed(tuple(native_ids[start : start + MAX_CHANGES])))
        await asyncio.sleep(0)


def _turned(
    copy_ids: list[int], before: date, today: date, connection: Connection
) -> dict[int, list[str]]:
    """Returns, for each copy's id, the invoices that the passing of those days has changed."""
    query = select(entries.c.copy_id, entries.c.native_id).join_from(invoices, entries)
    has_turned = changes_with_date(before.toordinal(), today.toordinal())
    found: dict[int, list[str]] = {}
    for row in connection.execute(query.where(invoices.c.copy_id.in_(copy_ids), has_turned)):
        found.setdefault(row.copy_id, []).append(row.native_id)
    return found


def _changes(has_changed: ColumnElement[bool], connection: Connection) -> list[_StoredChange]:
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
    return [_StoredChange(id_, digest, max(own_at, at or 0)) for id_, digest, own_at, at in rows]
