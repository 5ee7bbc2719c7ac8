"""Applies one transaction's changes to one copy. Every row of an invoice is written from here."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from msgspec.structs import asdict, astuple
from sqlalchemy import ColumnElement, Connection, Table, bindparam, delete, insert, select, update

from gateway.mirror.storage.copies import Copy, version_at
from gateway.mirror.storage.derivation import (
    DERIVATION_VERSION,
    content_digest,
    encode_summary,
    parts_differ,
)
from gateway.mirror.storage.derived_rows import REMOVAL_RETENTION_SECONDS, DerivedRowWriter
from gateway.mirror.storage.entries import (
    FailedRead,
    FullRead,
    InvoiceRead,
    ListedRow,
    NotFoundRead,
    PartialRead,
    SyncEntry,
    entries_by_native_id,
    load_entries,
)
from gateway.mirror.storage.responses import (
    compress_record,
    load_invoices,
    mirrored_links,
    outdated_shared_records,
    resolve_links,
)
from gateway.mirror.storage.tables import (
    copies,
    entries,
    invoices,
    links,
    rechecks,
    related,
    responses,
    version_gaps,
)
from gateway.model.enums import InvoiceKind
from gateway.model.errors import ListedButNotFound, ProviderBadResponse, ProviderError
from gateway.model.records import Invoice
from gateway.providers.isolation import isolating_record

INVOICE, WHOLE_LIST = ":invoice", ":list"
"""These are the kinds of recheck that are not about related records."""


class LeaseLost(Exception):
    """The copy is gone, or another process or release has taken it over."""


class _ChangedInvoice(NamedTuple):
    invoice: Invoice
    body: bytes


@contextmanager
def locked_writer(
    connection: Connection, copy: Copy, now: float, period: float, lease_owner: str | None = None
) -> Iterator["CopyWriter"]:
    """Locks the copy, so that its versions commit in order. `period` is that of a full pass."""
    held = [copies.c.version, copies.c.derivation, copies.c.lease_owner, copies.c.synced_at]
    row = connection.execute(select(*held).where(copies.c.id == copy.id).with_for_update()).first()
    if not row or row.derivation != copy.derivation or lease_owner not in (None, row.lease_owner):
        raise LeaseLost
    version = max(row.version + 1, version_at(now))
    writer = CopyWriter(connection, copy, version, now, period, is_first_copy=row.synced_at is None)
    yield writer
    if writer.has_changed:
        count = copies.c.invoice_count + writer.invoices_added
        copy.set(connection, version=version, invoice_count=count)
        _record_version_gap(connection, copy, row.version, version)


def _record_version_gap(connection: Connection, copy: Copy, previous: int, version: int) -> None:
    """Notes the versions that a connection's first write skips, so that `changes` can refuse them.

    If the database was restored, those are the versions that clients saw and the backup lacks.
    """
    last_written = connection.info.setdefault("last_written_versions", {})
    if last_written.get(copy.id, previous + 1) > previous:
        is_forgotten = version_gaps.c.next_version < version - version_at(REMOVAL_RETENTION_SECONDS)
        connection.execute(
            delete(version_gaps).where(version_gaps.c.copy_id == copy.id, is_forgotten)
        )
        gap = {"copy_id": copy.id, "previous_version": previous, "next_version": version}
        connection.execute(insert(version_gaps), gap)
    last_written[copy.id] = version


class CopyWriter:
    def __init__(
        self,
        connection: Connection,
        copy: Copy,
        version: int,
        now: float,
        period: float,
        is_first_copy: bool,
    ) -> None:
        self.connection = connection
        self.copy = copy
        self.version = version
        self.has_changed = False
        self.invoices_added = 0
        self._now = now
        self._period = period
        self._rows = DerivedRowWriter(connection, copy, version, now, is_first_copy)

    # Reads

    def apply(
        self, reads: Sequence[InvoiceRead], listed_in: int | None = None, *, by_client: bool = False
    ) -> None:
        """Stores what the reads found. `listed_in` is the pass that lists them."""
        known = entries_by_native_id(
            self.connection, self.copy.id, [read.native_id for read in reads]
        )
        before = {native_id: astuple(entry) for native_id, entry in known.items()}
        changed: dict[str, _ChangedInvoice] = {}
        removed: list[SyncEntry] = []
        doubtful: set[str] = set()
        for read in reads:
            entry = known.get(read.native_id) or SyncEntry(self.copy.id, read.native_id)
            was_served, flags = entry.is_served, (entry.problem_code, entry.is_email_unconfirmed)
            was_settled = was_served and not entry.is_unsettled
            if listed_in is not None:
                entry.listed_in = listed_in
            is_latest = not entry.is_newer_than(read.began, self._now)
            if is_latest and (change := self._apply_read(entry, read, by_client)):
                changed[entry.native_id] = change
            if was_served and not entry.is_served:
                removed.append(entry)
                changed.pop(entry.native_id, None)
            if (was_served and entry.is_deleted) or (was_settled and entry.is_unsettled):
                doubtful.add(entry.native_id)
            if entry.native_id in changed or was_served != entry.is_served:
                entry.changed_in = self.version
            self.invoices_added += entry.is_served - was_served
            self.has_changed |= flags != (entry.problem_code, entry.is_email_unconfirmed)
            if entry.id or entry.is_known or entry.requested_at:
                known[entry.native_id] = entry
        self._save([entry for id_, entry in known.items() if astuple(entry) != before.get(id_)])
        found = {known[native_id].id: one for native_id, one in changed.items()}
        # A correction changes what is due on its original, of which no row would tell.
        corrected = self._originals_of([*found, *(entry.id for entry in removed)])
        corrected |= {one.invoice.correction_of or "" for one in changed.values()}
        corrected -= {"", *changed}
        self._remove([entry.id for entry in removed])
        self._store(found)
        self.cancel_rechecks(INVOICE, changed.keys() & before.keys())
        self.schedule_rechecks(INVOICE, doubtful)
        if corrected:
            originals = entries_by_native_id(self.connection, self.copy.id, corrected)
            self.request({id_: self._now for id_, entry in originals.items() if entry.is_known})

    def apply_client_reads(self, reads: Sequence[InvoiceRead]) -> None:
        """Applies clients' look-ups. One whose customer must be read first is left to sync."""
        deferred = outdated_shared_records(self.connection, self.copy, reads)
        self.apply([read for read in reads if read.native_id not in deferred], by_client=True)
        self.request({read.native_id: read.began for read in reads if read.native_id in deferred})

    def _originals_of(self, entry_ids: Collection[int]) -> set[str]:
        """Returns the ids of the invoices that these correct, as they are stored so far."""
        if not (entry_ids and InvoiceKind.CORRECTION in self.copy.adapter.kinds):
            return set()
        query = select(invoices.c.entry_id).where(
            invoices.c.entry_id.in_(entry_ids), invoices.c.kind == InvoiceKind.CORRECTION.name
        )
        stored = load_invoices(self.connection, self.copy, self.connection.scalars(query).all())
        return {one.correction_of or "" for one in stored.values() if isinstance(one, Invoice)}

    def _apply_read(
        self, entry: SyncEntry, read: InvoiceRead, by_client: bool = False
    ) -> _ChangedInvoice | None:
        """Updates the entry, and returns the invoice if it differs from the stored one."""
        match read:
            case FullRead(invoice=invoice):
                digest, before = content_digest(invoice), entry.content_digest
                # No event would bring sync back to an invoice that a stale look-up has reopened.
                adapter, is_look_up = self.copy.adapter, read.record is None
                doubts_reopening = by_client or (is_look_up and adapter.has_event_log)
                try:
                    if digest != before and entry.seems_stale(invoice, doubts_reopening):
                        problem = "gave an earlier state of an invoice than it had given before"
                        raise ProviderBadResponse(adapter.source, problem)
                    change = None if digest == before else self._prepare(read)
                except ProviderError as error:
                    failed = FailedRead(read.native_id, read.began, error, invoice.customer_id)
                    return self._apply_read(entry, failed)
                entry.record_success(invoice, read.began, self._period)
                if read.record is not None or before is None:
                    entry.needs_look_up = read.record is None
                entry.content_digest = digest
                return change
            case PartialRead() if self._differs(entry, read.invoice):
                entry.request(read.began)
                self.copy.set(self.connection, invoices_requested_at=self._now)
            case NotFoundRead() if read.is_listed or (entry.is_known and read.is_listed is None):
                entry.record_read(read.began)
                entry.fail(ListedButNotFound(self.copy.adapter.source), read.began)
                entry.not_found_at = entry.not_found_at or read.began  # A pass will tell.
            case NotFoundRead():
                entry.record_read(read.began)
                entry.delete()
                entry.content_digest = None
            case FailedRead(error=error):
                entry.fail(error, read.began)
                if not entry.is_served:
                    entry.customer_id = entry.customer_id or read.customer_id
                elif read.customer_id not in (None, entry.customer_id):
                    entry.customer_id = None  # It is moving, so every customer's sums may lack it.
                # An outage leaves the last response standing. An unreadable one has replaced it.
                if error.about_one_record:
                    entry.record_read(read.began)
                    entry.content_digest = None
            case ListedRow():
                entry.needs_look_up = True
            case PartialRead():
                pass
        return None

    def _prepare(self, read: FullRead) -> _ChangedInvoice:
        adapter, invoice = self.copy.adapter, read.invoice
        self._check_movements(invoice)
        with isolating_record(adapter):
            record = read.record or adapter.record_in(invoice.raw or b"")
            return _ChangedInvoice(invoice, compress_record(adapter, record))

    def _check_movements(self, invoice: Invoice) -> None:
        """Tries the adapter on one invoice, so that its failure cannot cost a whole batch."""
        with isolating_record(self.copy.adapter):
            list(self.copy.adapter.movements(invoice))

    def _differs(self, entry: SyncEntry, partial_invoice: Invoice) -> bool:
        stored = load_invoices(self.connection, self.copy, [entry.id]).get(entry.id)
        return not isinstance(stored, Invoice) or parts_differ(
            partial_invoice.holds, stored, partial_invoice
        )

    def request(self, times: Mapping[str, float]) -> None:
        """Has each invoice read again soon, by a read that begins after the given time."""
        if not times:
            return
        known = entries_by_native_id(self.connection, self.copy.id, times)
        named = [known.get(native_id) or SyncEntry(self.copy.id, native_id) for native_id in times]
        for entry in named:
            entry.request(times[entry.native_id])
        self._save(named)
        # The news may be of a payment or a credit note, and leave the invoice itself as it was.
        if kinds := [
            kind for kind, one in self.copy.adapter.relations.items() if not one.is_shared
        ]:
            in_copy = links.c.entry_id.in_([entry.id for entry in named]) & links.c.kind.in_(kinds)
            self.connection.execute(update(links).where(in_copy).values(outdated_at=self._now))
        self.copy.set(self.connection, invoices_requested_at=self._now)

    def schedule_rechecks(self, kind: str, keys: Collection[str]) -> None:
        """Has these read again in later rounds, until a read changes them or they are believed."""
        self.cancel_rechecks(kind, keys)
        row = {"copy_id": self.copy.id, "kind": kind, "due_at": self._now, "repeats": 0}
        if keys:
            self.connection.execute(insert(rechecks), [row | {"key": key} for key in keys])

    def cancel_rechecks(self, kind: str, keys: Collection[str]) -> None:
        if keys:
            of_kind = (rechecks.c.copy_id == self.copy.id) & (rechecks.c.kind == kind)
            self.connection.execute(delete(rechecks).where(of_kind, rechecks.c.key.in_(keys)))

    def _save(self, changed: list[SyncEntry]) -> None:
        if stored := [asdict(entry) for entry in changed if entry.id]:
            for row in stored:
                row["own_id"] = row.pop("id")
                del row["copy_id"], row["native_id"]
            statement = update(entries).where(entries.c.id == bindparam("own_id"))
            self.connection.execute(statement, stored)
        if new := {entry.native_id: entry for entry in changed if not entry.id}:
            rows = [{k: v for k, v in asdict(e).items() if k != "id"} for e in new.values()]
            added = insert(entries).returning(entries.c.native_id, entries.c.id)
            for native_id, entry_id in self.connection.execute(added, rows):
                new[native_id].id = entry_id

    # Answers, and what is derived from them

    def _remove(self, entry_ids: Collection[int]) -> None:
        if entry_ids:
            self.has_changed = True
            self._rows.remove(entry_ids)
            for table in (links, responses):
                self.connection.execute(delete(table).where(table.c.entry_id.in_(entry_ids)))

    def _store(self, changed: Mapping[int, _ChangedInvoice]) -> None:
        if not changed:
            return
        derivation = self.copy.derivation
        rows = [
            {"entry_id": entry_id, "summary": encode_summary(invoice, derivation), "body": body}
            for entry_id, (invoice, body) in changed.items()
        ]
        self._replace(responses, changed, rows)
        found = {entry_id: change.invoice for entry_id, change in changed.items()}
        self._derive(found, is_changed=True)

    def _reject(self, failures: Mapping[int, ProviderError]) -> None:
        """Drops the responses that nothing can be derived from. A round looks them up again."""
        if not failures:
            return
        rejected = load_entries(self.connection, entries.c.id.in_(failures))
        for entry in rejected:
            entry.fail(failures[entry.id], 0)
            entry.content_digest = None
        self._save(rejected)
        self._remove(failures.keys())
        self.invoices_added -= len(failures)

    def derive_again(self, condition: ColumnElement[bool], limit: int | None = None) -> None:
        """Derives the rows of the entries that meet the condition from their responses."""
        in_copy = entries.c.copy_id == self.copy.id
        waiting = load_entries(self.connection, in_copy, condition, limit=limit)
        stored = load_invoices(self.connection, self.copy, [entry.id for entry in waiting])
        found, unreadable = {}, {}
        for entry in waiting:
            entry.needs_deriving, invoice = False, stored.get(entry.id)
            if isinstance(invoice, Invoice):
                found[entry.id] = invoice
                entry.copy_fields(invoice)
                entry.content_digest = content_digest(invoice)
            elif invoice is not None:
                unreadable[entry.id] = invoice
        self._save(waiting)
        self._reject(unreadable)
        if found:
            summaries = [
                {"own_id": i, "summary": encode_summary(one, self.copy.derivation)}
                for i, one in found.items()
            ]
            statement = update(responses).where(responses.c.entry_id == bindparam("own_id"))
            self.connection.execute(statement, summaries)
            self._derive(found, is_changed=False)

    def derive_after(self, entry_id: int, limit: int) -> None:
        """Derives the next rows of a copy that is being derived again as a whole."""
        query = select(entries.c.id).where(
            entries.c.copy_id + 0 == self.copy.id,  # So that it walks the ids, and sorts nothing.
            entries.c.id > entry_id,
        )
        entry_ids = self.connection.scalars(query.order_by(entries.c.id).limit(limit)).all()
        self.derive_again(entries.c.id.in_(entry_ids))
        if len(entry_ids) == limit:
            self.copy.set(self.connection, derived_up_to=entry_ids[-1])
        else:
            version = DERIVATION_VERSION
            self.copy.set(
                self.connection, derived_up_to=None, is_deriving=False, rows_version=version
            )

    def _link(self, found: Mapping[int, Invoice], is_changed: bool) -> None:
        """Notes which records the invoices rest on, and which of those must be read again."""
        adapter = self.copy.adapter
        if not adapter.relations:
            return
        earlier = self.connection.execute(select(links).where(links.c.entry_id.in_(found)))
        known = {(r.entry_id, r.kind, r.key): (r.outdated_at, r.failed_at) for r in earlier}
        wanted = {
            (entry_id, link.kind, key)
            for entry_id, invoice in found.items()
            for link in mirrored_links(adapter, invoice)
            for key in link.args
        }
        shared = self._stored_keys({w[1:] for w in wanted if adapter.relations[w[1]].is_shared})
        rows = []
        for entry_id, kind, key in wanted:
            outdated_at, failed_at = known.get((entry_id, kind, key), (self._now, None))
            if (kind, key) in shared:
                outdated_at = None
            elif is_changed:
                outdated_at = self._now
            row = {"entry_id": entry_id, "kind": kind, "key": key, "outdated_at": outdated_at}
            rows.append({**row, "failed_at": failed_at, "copy_id": self.copy.id})
        self._replace(links, found, rows)

    def _stored_keys(self, wanted: set[tuple[str, str]]) -> set[tuple[str, str]]:
        if not wanted:
            return set()
        kinds, keys = map(set, zip(*wanted, strict=True))
        query = select(related.c.kind, related.c.key).where(
            related.c.copy_id == self.copy.id, related.c.kind.in_(kinds), related.c.key.in_(keys)
        )
        return {(kind, key) for kind, key in self.connection.execute(query)} & wanted

    def _derive(self, found: Mapping[int, Invoice], is_changed: bool) -> None:
        self.has_changed = True
        self._link(found, is_changed)
        valid, failures = {}, {}
        for entry_id, invoice in resolve_links(self.connection, self.copy, found).items():
            try:
                self._check_movements(invoice)
                valid[entry_id] = invoice
            except ProviderError as error:
                failures[entry_id] = error
        self._reject(failures)
        if valid:
            self._rows.put(valid, is_changed)

    def _replace(
        self, table: Table, entry_ids: Collection[int], rows: list[dict[str, Any]]
    ) -> None:
        self.connection.execute(delete(table).where(table.c.entry_id.in_(entry_ids)))
        if rows:
            self.connection.execute(insert(table), rows)
