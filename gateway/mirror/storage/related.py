"""Stores the records behind invoices' links, and has the linking invoices derived again."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Select,
    Table,
    bindparam,
    delete,
    exists,
    insert,
    select,
    update,
)

from gateway.mirror.storage.derivation import content_digest
from gateway.mirror.storage.derived_rows import derive_unattached
from gateway.mirror.storage.responses import compress_record, load_invoices, resolve_links
from gateway.mirror.storage.tables import customers, entries, links, related
from gateway.mirror.storage.writer import CopyWriter
from gateway.model.records import Invoice
from gateway.providers.isolation import isolating_record

MAPPED_AT_ONCE = 200


class RelatedRecord(NamedTuple):
    key: str
    record_id: str
    position: int
    """This is its place in the provider's list."""
    record: Mapping[str, Any]


class RelatedWriter:
    """Writes the related records of one kind."""

    def __init__(self, writer: CopyWriter, kind: str) -> None:
        self._writer = writer
        self._connection = writer.connection
        self._copy = writer.copy
        self._kind = kind

    def put(self, records: Collection[RelatedRecord], began: float) -> None:
        """Stores records. If the adapter fails on one, it raises and writes nothing."""
        if not records:
            return
        keys = {record.key for record in records}
        query = select(related).where(self._in_copy(related), related.c.key.in_(keys))
        known = {(row.key, row.record_id): row for row in self._connection.execute(query)}
        rows, changed = [], set()
        for key, record_id, position, record in records:
            with isolating_record(self._copy.adapter):
                before, body = (
                    known.get((key, record_id)),
                    compress_record(self._copy.adapter, record),
                )
            if before is None or before.read_at <= began:
                row = {"key": key, "record_id": record_id, "position": position, "body": body}
                rows.append({**row, "copy_id": self._copy.id, "kind": self._kind, "read_at": began})
                changed |= {key} if before is None or before.body != body else set()
        if not rows:
            return
        with self._changing(changed):
            is_it = (related.c.key == bindparam("k")) & (related.c.record_id == bindparam("r"))
            named = [{"k": row["key"], "r": row["record_id"]} for row in rows]
            self._connection.execute(delete(related).where(self._in_copy(related), is_it), named)
            self._connection.execute(insert(related), rows)
        self._writer.cancel_rechecks(self._kind, changed)
        self._derive_unattached(changed)

    def finish(self, began: float, key: str | None = None) -> None:
        """Deletes what a complete read of one key's records, or of all, did not find."""
        of_key = [] if key is None else [related.c.key == key]
        is_gone = [self._in_copy(related), related.c.read_at < began, *of_key]
        with self._changing(select(related.c.key).where(*is_gone)):
            statement = (
                delete(related).where(*is_gone).returning(related.c.key, related.c.record_id)
            )
            deleted = self._connection.execute(statement).all()
        # A record without an id only stood in for a read that failed.
        self._writer.schedule_rechecks(self._kind, {row.key for row in deleted if row.record_id})
        if deleted:
            self._derive_unattached(None if key is None else {key})

        is_answered = [links.c.outdated_at <= began, *([] if key is None else [links.c.key == key])]
        self._derive_again(*is_answered)
        answered = update(links).where(self._in_copy(links), *is_answered)
        self._connection.execute(answered.values(outdated_at=None, failed_at=None))

    def drop_unlinked(self) -> None:
        """Deletes the records of keys that are no longer read, since nothing refers to them."""
        is_linked = exists().where(self._in_copy(links), links.c.key == related.c.key)
        is_unlinked = [self._in_copy(related), ~is_linked]
        if other_kind := self._copy.adapter.relations[self._kind].also_for:
            other = related.alias()
            is_other = (other.c.copy_id == self._copy.id) & (other.c.kind == other_kind)
            is_unlinked.append(~exists().where(is_other, other.c.key == related.c.key))
        if self._connection.execute(delete(related).where(*is_unlinked)).rowcount:
            self._derive_unattached(None)

    def mark_outdated(self, key: str, now: float) -> None:
        """Has the key's records read again, and marks the linking invoices as changed."""
        self._writer.schedule_rechecks(self._kind, [key])  # Unless that read brings a change.
        linking = update(links).where(self._in_copy(links), links.c.key == key)
        self._connection.execute(linking.values(outdated_at=now))
        entry_ids = select(links.c.entry_id).where(self._in_copy(links), links.c.key == key)
        named = update(entries).where(entries.c.id.in_(entry_ids))
        if self._connection.execute(named.values(changed_in=self._writer.version)).rowcount:
            self._writer.has_changed = True

    def fail(self, key: str, now: float) -> None:
        """Notes a failed read. Until one succeeds, the invoices follow the link live."""
        failed = update(links).where(self._in_copy(links), links.c.key == key)
        self._connection.execute(failed.values(outdated_at=now, failed_at=now))
        self._derive_again(links.c.key == key)
        if self._copy.adapter.relations[self._kind].unattached_movements:
            # No invoice would tell that those are missing. An unreadable record does, until then.
            self.put([RelatedRecord(key, "", 0, {})], now)

    @contextmanager
    def _changing(self, keys: Collection[str] | Select[Any]) -> Iterator[None]:
        """Marks as changed the invoices that the block alters, unless their link is outdated."""
        self._derive_again(links.c.key.in_(keys))
        is_current = (self._in_copy(links), links.c.key.in_(keys), links.c.outdated_at.is_(None))
        entry_ids = self._connection.scalars(select(links.c.entry_id).where(*is_current)).all()
        before = set(self._contents(entry_ids))
        yield
        if altered := [{"e": entry_id} for entry_id, _ in set(self._contents(entry_ids)) - before]:
            statement = update(entries).where(entries.c.id == bindparam("e"))
            self._connection.execute(statement.values(changed_in=self._writer.version), altered)
            self._writer.has_changed = True
            self._derive_customers([row["e"] for row in altered])

    def _derive_customers(self, entry_ids: Sequence[int]) -> None:
        """Derives customers' newest invoices now, so that a changed address counts at once."""
        for start in range(0, len(entry_ids), MAPPED_AT_ONCE):
            batch = entry_ids[start : start + MAPPED_AT_ONCE]
            newest = select(customers.c.entry_id).where(customers.c.entry_id.in_(batch))
            self._writer.derive_again(entries.c.id.in_(newest))

    def _contents(self, entry_ids: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        connection, copy = self._connection, self._copy
        for start in range(0, len(entry_ids), MAPPED_AT_ONCE):
            stored = load_invoices(connection, copy, entry_ids[start : start + MAPPED_AT_ONCE])
            readable = {id_: one for id_, one in stored.items() if isinstance(one, Invoice)}
            for entry_id, invoice in resolve_links(connection, copy, readable).items():
                yield entry_id, content_digest(invoice)

    def _in_copy(self, table: Table) -> ColumnElement[bool]:
        return (table.c.copy_id == self._copy.id) & (table.c.kind == self._kind)

    def _derive_unattached(self, keys: set[str] | None) -> None:
        self._writer.has_changed |= derive_unattached(
            self._connection, self._copy, self._kind, keys
        )

    def _derive_again(self, *conditions: ColumnElement[bool]) -> None:
        linking = select(links.c.entry_id).where(self._in_copy(links), *conditions)
        statement = update(entries).where(entries.c.id.in_(linking))
        self._connection.execute(statement.values(needs_deriving=True))
