"""Stores the records behind invoices' links, and has the linking invoices derived again."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Select, bindparam, delete, exists, select

from gateway.infra.concurrency import batched
from gateway.mirror.storage.derivation import content_digest
from gateway.mirror.storage.derived_rows import derive_unattached
from gateway.mirror.storage.responses import (
    LISTED,
    OUTCOME_KEY,
    UNLISTED,
    compress_record,
    load_readable,
    resolve_links,
)
from gateway.mirror.storage.tables import customers, entries, links, related
from gateway.mirror.storage.writer import CopyWriter
from gateway.providers.isolation import isolating_record

MAPPING_BATCH = 200


class RelatedRecord(NamedTuple):
    key: str
    record_id: str
    position: int
    """This is its place in the provider's list."""
    record: Mapping[str, Any]


def unread_since(began: float) -> ColumnElement[bool]:
    return (related.c.read_at < began) & (related.c.key != OUTCOME_KEY)


class RelatedWriter:
    """Writes the related records of one kind."""

    def __init__(self, writer: CopyWriter, kind: str) -> None:
        self._writer = writer
        self._connection = writer.connection
        self._copy = writer.copy
        self._kind = kind
        self._is_own_record = writer.copy.owns(related, kind)
        self._is_own_link = writer.copy.owns(links, kind)

    def put(self, records: Collection[RelatedRecord], began: float) -> None:
        """Stores records. If the adapter fails on one, it raises and writes nothing."""
        if not records:
            return
        keys = {record.key for record in records}
        query = select(related).where(self._is_own_record, related.c.key.in_(keys))
        known = {(row.key, row.record_id): row for row in self._connection.execute(query)}
        rows, changed = [], set()
        for key, record_id, position, record in records:
            with isolating_record(self._copy.adapter):
                body = compress_record(self._copy.adapter, record)
            before = known.get((key, record_id))
            if before is None or before.read_at <= began:
                row = {"key": key, "record_id": record_id, "position": position, "body": body}
                rows.append({**row, "copy_id": self._copy.id, "kind": self._kind, "read_at": began})
                changed |= {key} if before is None or before.body != body else set()
        if not rows:
            return
        with self._changing(changed):
            is_it = (related.c.key == bindparam("k")) & (related.c.record_id == bindparam("r"))
            named = [{"k": row["key"], "r": row["record_id"]} for row in rows]
            self._connection.execute(delete(related).where(self._is_own_record, is_it), named)
            self._writer.insert(related, rows)
        self._writer.cancel_rechecks(self._kind, changed)
        self._derive_unattached(changed)

    def finish(self, began: float, key: str | None = None) -> None:
        """Deletes what a complete read of one key's records, or of all, did not find."""
        is_gone = self._is_own_record & unread_since(began)
        is_answered = links.c.outdated_at <= began
        if key is not None:
            is_gone &= related.c.key == key
            is_answered &= links.c.key == key
        with self._changing(select(related.c.key).where(is_gone)):
            statement = delete(related).where(is_gone).returning(related.c.key, related.c.record_id)
            deleted = self._connection.execute(statement).all()
        # A record without an id only stood in for a read that failed.
        self._writer.schedule_rechecks(self._kind, {row.key for row in deleted if row.record_id})
        if deleted:
            self._derive_unattached(None if key is None else {key})
        self._update_linking_entries(is_answered, needs_deriving=True)
        self._writer.update(links, self._is_own_link, is_answered, outdated_at=None, failed_at=None)

    def record_outcome(self, *, is_listed: bool) -> None:
        """Notes whether a sparse kind's lists were read whole. If not, its records are unknown."""
        writer, outcome = self._writer, LISTED if is_listed else UNLISTED
        writer.delete(related, self._is_own_record, related.c.key == OUTCOME_KEY)
        row = {"key": OUTCOME_KEY, "record_id": outcome, "position": 0, "body": b"", "read_at": 0}
        writer.insert(related, [{**row, "copy_id": self._copy.id, "kind": self._kind}])
        if not is_listed:
            is_current = links.c.outdated_at.is_(None)
            self._update_linking_entries(is_current, needs_deriving=True)
            writer.update(links, self._is_own_link, is_current, outdated_at=writer.now)

    def drop_unlinked(self) -> None:
        """Deletes the records of keys that are no longer read, since nothing refers to them."""
        is_linked = exists().where(self._is_own_link, links.c.key == related.c.key)
        is_unlinked = self._is_own_record & ~is_linked
        if other_kind := self._copy.adapter.relations[self._kind].also_for:
            other = related.alias()
            is_other = (other.c.copy_id == self._copy.id) & (other.c.kind == other_kind)
            is_unlinked &= ~exists().where(is_other, other.c.key == related.c.key)
        if self._writer.delete(related, is_unlinked):
            self._derive_unattached(None)

    def mark_outdated(self, key: str) -> None:
        """Has the key's records read again, and marks the linking invoices as changed."""
        writer, has_key = self._writer, links.c.key == key
        writer.schedule_rechecks(self._kind, [key])  # Unless that read brings a change.
        writer.update(links, self._is_own_link, has_key, outdated_at=writer.now)
        writer.has_changed |= self._update_linking_entries(has_key, changed_in=writer.version) > 0

    def fail(self, key: str) -> None:
        """Notes a failed read. Until one succeeds, the invoices follow the link live."""
        has_key, now = links.c.key == key, self._writer.now
        self._writer.update(links, self._is_own_link, has_key, outdated_at=now, failed_at=now)
        self._update_linking_entries(has_key, needs_deriving=True)
        if self._copy.adapter.relations[self._kind].unattached_movements:
            # No invoice would tell that those are missing. An unreadable record does, until then.
            self.put([RelatedRecord(key, "", 0, {})], now)

    @contextmanager
    def _changing(self, keys: Collection[str] | Select[Any]) -> Iterator[None]:
        """Marks as changed the invoices that the block alters, unless their link is outdated."""
        self._update_linking_entries(links.c.key.in_(keys), needs_deriving=True)
        is_current = (self._is_own_link, links.c.key.in_(keys), links.c.outdated_at.is_(None))
        entry_ids = list(self._connection.scalars(select(links.c.entry_id).where(*is_current)))
        before = set(self._content_digests(entry_ids))
        yield
        altered = [entry_id for entry_id, _ in set(self._content_digests(entry_ids)) - before]
        for batch in batched(altered, MAPPING_BATCH):
            self._writer.update(entries, entries.c.id.in_(batch), changed_in=self._writer.version)
            self._writer.has_changed = True
            # Customers' newest invoices are derived now, so that a changed address counts at once.
            newest = select(customers.c.entry_id).where(customers.c.entry_id.in_(batch))
            self._writer.derive_again(entries.c.id.in_(newest))

    def _content_digests(self, entry_ids: list[int]) -> Iterator[tuple[int, bytes]]:
        for batch in batched(entry_ids, MAPPING_BATCH):
            readable = load_readable(self._connection, self._copy, batch)
            for entry_id, invoice in resolve_links(self._connection, self._copy, readable).items():
                yield entry_id, content_digest(invoice)

    def _derive_unattached(self, keys: set[str] | None) -> None:
        if derive_unattached(self._connection, self._copy, self._kind, keys):
            self._writer.has_changed = True

    def _update_linking_entries(self, is_link: ColumnElement[bool], **values: object) -> int:
        linking = select(links.c.entry_id).where(self._is_own_link, is_link)
        return self._writer.update(entries, entries.c.id.in_(linking), **values)
