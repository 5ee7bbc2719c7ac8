"""Applies one transaction's changes to one copy. Every row of an invoice is written from here."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import asdict, replace
from sqlalchemy import ColumnElement, Connection, bindparam, select, update

from gateway.mirror.storage.copies import Copy, CopyTransaction, version_at
from gateway.mirror.storage.derivation import DERIVATION_VERSION, content_digest, parts_differ
from gateway.mirror.storage.derived_rows import REMOVAL_RETENTION_SECONDS, remove_rows, replace_rows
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
    stored_or_new_entries,
)
from gateway.mirror.storage.responses import (
    compress_record,
    load_invoices,
    load_readable,
    mirrored_links,
    outdated_shared_records,
    related_read_times,
    resolve_links,
    sparse_list_outcomes,
)
from gateway.mirror.storage.summaries import encode_summary
from gateway.mirror.storage.tables import (
    copies,
    entries,
    invoices,
    links,
    rechecks,
    responses,
    version_gaps,
)
from gateway.model.enums import InvoiceKind
from gateway.model.errors import ListedButNotFound, ProviderBadResponse, ProviderError
from gateway.model.records import Invoice
from gateway.providers.isolation import isolating_record

INVOICE, WHOLE_LIST = ":invoice", ":list"
"""These are the kinds of recheck that are not about related records."""

_UPDATE_ENTRY = update(entries).where(entries.c.id == bindparam("own_id"))


class LeaseLost(Exception):
    """The copy is gone, or another process or release has taken it over."""


class _ChangedInvoice(NamedTuple):
    invoice: Invoice
    body: bytes


@dataclass
class _Effects:
    """Collects what a batch of reads did to the invoices, by their native ids."""

    changed: dict[str, _ChangedInvoice] = field(default_factory=dict)
    removed: dict[str, SyncEntry] = field(default_factory=dict)
    doubtful: set[str] = field(default_factory=set)
    """These were deleted or reopened, which a stale read could also have done."""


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
    writer = CopyWriter(connection, copy, version, now, row.synced_at is None, period)
    yield writer
    if writer.has_changed:
        count = copies.c.invoice_count + writer.invoices_added
        writer.set_status(version=version, invoice_count=count)
        _record_version_gap(writer, row.version)


def _record_version_gap(writer: "CopyWriter", previous: int) -> None:
    """Notes the versions that a connection's first write skips, so that `changes` can refuse them.

    If the database was restored, those are the versions that clients saw and the backup lacks.
    """
    copy, version = writer.copy, writer.version
    last_written = writer.connection.info.setdefault("last_written_versions", {})
    if last_written.get(copy.id, previous + 1) > previous:
        is_forgotten = version_gaps.c.next_version < version - version_at(REMOVAL_RETENTION_SECONDS)
        writer.delete(version_gaps, copy.owns(version_gaps), is_forgotten)
        gap = {"copy_id": copy.id, "previous_version": previous, "next_version": version}
        writer.insert(version_gaps, [gap])
    last_written[copy.id] = version


@dataclass
class CopyWriter(CopyTransaction):
    full_pass_seconds: float
    has_changed: bool = False
    invoices_added: int = 0

    # Reads

    def apply(
        self, reads: Sequence[InvoiceRead], listed_in: int | None = None, *, by_client: bool = False
    ) -> None:
        """Stores what the reads found. `listed_in` is the pass that lists them."""
        known = entries_by_native_id(self.connection, self.copy.id, [r.native_id for r in reads])
        before, effects = {id_: replace(entry) for id_, entry in known.items()}, _Effects()
        for read in reads:
            entry = known.get(read.native_id) or SyncEntry(self.copy.id, read.native_id)
            if listed_in is not None:
                entry.listed_in = listed_in
            if not entry.is_newer_than(read.began, self.now):
                old = replace(entry)
                self._note_effects(old, entry, self._apply_read(entry, read, by_client), effects)
            if entry.is_known or entry.requested_at:
                known[entry.native_id] = entry
        self._save([entry for id_, entry in known.items() if entry != before.get(id_)])

        changed = {known[native_id].id: one for native_id, one in effects.changed.items()}
        removed = [entry.id for entry in effects.removed.values()]
        # A correction changes what is due on its original, of which no row would tell.
        originals = self._originals_of(changed, removed) - effects.changed.keys()
        self._remove(removed)
        self._store(changed)
        self.cancel_rechecks(INVOICE, effects.changed.keys() & before.keys())
        self.schedule_rechecks(INVOICE, effects.doubtful)
        if originals:
            stored = entries_by_native_id(self.connection, self.copy.id, originals)
            self.request({id_: self.now for id_, entry in stored.items() if entry.is_known})

    def apply_client_reads(self, reads: Sequence[InvoiceRead]) -> None:
        """Applies clients' look-ups. One whose customer must be read first is left to sync."""
        deferred = outdated_shared_records(self.connection, self.copy, reads)
        self.apply([read for read in reads if read.native_id not in deferred], by_client=True)
        self.request({read.native_id: read.began for read in reads if read.native_id in deferred})

    def _note_effects(
        self, old: SyncEntry, new: SyncEntry, change: _ChangedInvoice | None, effects: _Effects
    ) -> None:
        if change:
            effects.changed[new.native_id] = change
        if old.is_served and not new.is_served:
            effects.removed[new.native_id] = new
            effects.changed.pop(new.native_id, None)
        if old.is_served and (new.is_deleted or (new.is_unsettled and not old.is_unsettled)):
            effects.doubtful.add(new.native_id)
        if change or old.is_served != new.is_served:
            new.changed_in = self.version
        self.invoices_added += new.is_served - old.is_served
        self.has_changed |= old.problem_code != new.problem_code
        self.has_changed |= old.problem_message != new.problem_message
        self.has_changed |= old.is_email_unconfirmed != new.is_email_unconfirmed

    def _originals_of(self, changed: Mapping[int, _ChangedInvoice], removed: list[int]) -> set[str]:
        """Returns the ids of the invoices that these correct, or did as they are still stored."""
        found, entry_ids = [change.invoice for change in changed.values()], [*changed, *removed]
        if entry_ids and InvoiceKind.CORRECTION in self.copy.adapter.kinds:
            query = select(invoices.c.entry_id).where(invoices.c.entry_id.in_(entry_ids))
            query = query.where(invoices.c.kind == InvoiceKind.CORRECTION.name)
            corrections = self.connection.scalars(query).all()
            found += load_readable(self.connection, self.copy, corrections).values()
        return {invoice.correction_of for invoice in found if invoice.correction_of}

    def _apply_read(
        self, entry: SyncEntry, read: InvoiceRead, by_client: bool
    ) -> _ChangedInvoice | None:
        """Updates the entry, and returns the invoice if it differs from the stored one."""
        match read:
            case FullRead():
                try:
                    return self._apply_full_read(entry, read, by_client)
                except ProviderError as error:
                    entry.record_failed_read(error, read.began, read.invoice.customer_id)
            case FailedRead():
                entry.record_failed_read(read.error, read.began, read.customer_id)
            case PartialRead() if self._differs(entry, read.invoice):
                entry.request(read.began)
                self.set_status(invoices_requested_at=self.now)
            case NotFoundRead() if read.is_listed or (entry.is_known and read.is_listed is None):
                entry.record_read(read.began)
                entry.fail(ListedButNotFound(self.copy.adapter.source), read.began)
                entry.not_found_at = entry.not_found_at or read.began  # A pass will tell.
            case NotFoundRead():
                entry.record_read(read.began)
                entry.delete()
            case ListedRow():
                entry.needs_look_up = True
        return None

    def _apply_full_read(
        self, entry: SyncEntry, read: FullRead, by_client: bool
    ) -> _ChangedInvoice | None:
        """Raises, and leaves the entry alone, for a stale invoice or one that cannot be stored."""
        adapter, invoice, is_look_up = self.copy.adapter, read.invoice, read.record is None
        digest, change = content_digest(invoice), None
        if digest != entry.content_digest:
            # No event would bring sync back to an invoice that a stale look-up has reopened.
            doubts_reopening = by_client or (is_look_up and adapter.has_event_log)
            if not adapter.is_consistent and entry.seems_stale(invoice, doubts_reopening):
                problem = "gave an earlier state of an invoice than it had given before"
                raise ProviderBadResponse(adapter.source, problem)
            self._check_movements(invoice)
            with isolating_record(adapter):
                record = read.record or adapter.record_in(invoice.raw or b"")
                change = _ChangedInvoice(invoice, compress_record(adapter, record))
        entry.record_success(invoice, read.began, self.full_pass_seconds)
        if not (is_look_up and entry.is_served):
            entry.needs_look_up = is_look_up
        entry.content_digest = digest
        return change

    def _check_movements(self, invoice: Invoice) -> None:
        """Tries the adapter on one invoice, so that its failure cannot cost a whole batch."""
        with isolating_record(self.copy.adapter):
            list(self.copy.adapter.movements(invoice))

    def _differs(self, entry: SyncEntry, partial: Invoice) -> bool:
        stored = load_readable(self.connection, self.copy, [entry.id]).get(entry.id)
        return stored is None or parts_differ(partial.holds, stored, partial)

    def request(self, times: Mapping[str, float]) -> None:
        """Has each invoice read again soon, by a read that begins after the given time."""
        if not times:
            return
        named = list(stored_or_new_entries(self.connection, self.copy.id, times).values())
        for entry in named:
            entry.request(times[entry.native_id])
        self._save(named)
        # The news may be of a payment or a credit note, and leave the invoice itself as it was.
        adapter = self.copy.adapter
        kinds = [
            kind
            for kind, relation in adapter.relations.items()
            if not (relation.is_shared or (relation.is_sparse and adapter.has_event_log))
        ]
        if kinds:
            is_named = links.c.entry_id.in_([entry.id for entry in named])
            self.update(links, is_named, links.c.kind.in_(kinds), outdated_at=self.now)
        self.set_status(invoices_requested_at=self.now)

    def schedule_rechecks(self, kind: str, keys: Collection[str]) -> None:
        """Has these read again in later rounds, until a read changes them or they are believed."""
        self.cancel_rechecks(kind, keys)
        row = {"copy_id": self.copy.id, "kind": kind, "due_at": self.now, "repeats": 0}
        self.insert(rechecks, [row | {"key": key} for key in keys])

    def cancel_rechecks(self, kind: str, keys: Collection[str]) -> None:
        if keys:
            self.delete(rechecks, self.copy.owns(rechecks, kind), rechecks.c.key.in_(keys))

    def _save(self, changed: list[SyncEntry]) -> None:
        if stored := [asdict(entry) for entry in changed if entry.id]:
            for row in stored:
                row["own_id"] = row.pop("id")
                del row["copy_id"], row["native_id"]
            self.execute_many(_UPDATE_ENTRY, stored)
        if new := {entry.native_id: entry for entry in changed if not entry.id}:
            rows = [{k: v for k, v in asdict(e).items() if k != "id"} for e in new.values()]
            self.insert(entries, rows)
            added = select(entries.c.native_id, entries.c.id).where(self.copy.owns(entries))
            for native_id, entry_id in self.connection.execute(
                added.where(entries.c.native_id.in_(new))
            ):
                new[native_id].id = entry_id

    # Responses, and what is derived from them

    def _remove(self, entry_ids: Collection[int]) -> None:
        if entry_ids:
            self.has_changed = True
            # The links go first, since a credit note that none leads to counts by itself.
            self.delete(links, links.c.entry_id.in_(entry_ids))
            remove_rows(self, entry_ids)
            self.delete(responses, responses.c.entry_id.in_(entry_ids))

    def _store(self, changed: Mapping[int, _ChangedInvoice]) -> None:
        if not changed:
            return
        found = {entry_id: change.invoice for entry_id, change in changed.items()}
        rows = [
            {"entry_id": entry_id, "summary": summary, "body": changed[entry_id].body}
            for entry_id, summary in self._derive(found, is_changed=True).items()
        ]
        self.delete(responses, responses.c.entry_id.in_(changed))
        self.insert(responses, rows)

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
        waiting = load_entries(self.connection, self.copy.owns(entries), condition, limit=limit)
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
        if summaries := found and self._derive(found, is_changed=False):
            statement = update(responses).where(responses.c.entry_id == bindparam("own_id"))
            rows = [{"own_id": id_, "summary": summary} for id_, summary in summaries.items()]
            self.connection.execute(statement, rows)

    def derive_after(self, entry_id: int, limit: int) -> None:
        """Derives the next rows of a copy that is being derived again as a whole."""
        query = select(entries.c.id).where(
            entries.c.copy_id + 0 == self.copy.id,  # So that it walks the ids, and sorts nothing.
            entries.c.id > entry_id,
        )
        entry_ids = self.connection.scalars(query.order_by(entries.c.id).limit(limit)).all()
        self.derive_again(entries.c.id.in_(entry_ids))
        if len(entry_ids) == limit:
            self.set_status(derived_up_to=entry_ids[-1])
        else:
            self.set_status(derived_up_to=None, is_deriving=False, rows_version=DERIVATION_VERSION)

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
        kinds = {kind for _, kind, _ in wanted if adapter.relations[kind].is_shared}
        keys = {key for _, kind, key in wanted if kind in kinds}
        shared = related_read_times(self.connection, self.copy, kinds, keys) if keys else {}
        rows, is_listed = [], sparse_list_outcomes(self.connection, self.copy)
        for entry_id, kind, key in wanted:
            if_new = (None if is_listed.get(kind) else self.now, None)
            outdated_at, failed_at = known.get((entry_id, kind, key), if_new)
            if (kind, key) in shared:
                outdated_at = None
            elif is_changed and not adapter.relations[kind].is_sparse:
                outdated_at = self.now
            row = {"entry_id": entry_id, "kind": kind, "key": key, "outdated_at": outdated_at}
            rows.append({**row, "failed_at": failed_at, "copy_id": self.copy.id})
        self.delete(links, links.c.entry_id.in_(found))
        self.insert(links, rows)

    def _derive(self, found: Mapping[int, Invoice], is_changed: bool) -> dict[int, bytes]:
        """Writes the invoices' rows, and returns the summaries of those that are not rejected."""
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
            replace_rows(self, valid, is_changed)
        return {id_: encode_summary(one, self.copy.derivation) for id_, one in valid.items()}
