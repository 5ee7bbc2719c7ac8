"""One transaction's changes to one copy. Every row of an invoice is written from here."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from msgspec.structs import asdict, astuple
from sqlalchemy import ColumnElement, Connection, Table, bindparam, delete, insert, select, update

from gateway.mirror.storage import derived
from gateway.mirror.storage.adapter_faults import confined
from gateway.mirror.storage.answers import (
    mirrored_links,
    outdated_shared_records,
    pack,
    stored_invoices,
    with_relations,
)
from gateway.mirror.storage.copies import Copy, version_at
from gateway.mirror.storage.entries import SyncEntry, entries_of, entries_where
from gateway.mirror.storage.projection import DEPARTURE_SECONDS, Projection
from gateway.mirror.storage.reads import (
    FailedRead,
    FullRead,
    InvoiceRead,
    ListedRow,
    NotFoundRead,
    PartialRead,
)
from gateway.mirror.storage.tables import (
    answers,
    copies,
    entries,
    invoices,
    links,
    related,
    version_gaps,
)
from gateway.model.enums import InvoiceKind
from gateway.model.errors import ListedButNotFound, ProviderBadResponse, ProviderError
from gateway.model.records import Invoice


class Superseded(Exception):
    """The copy is gone, or another process or release has taken it over."""


class _Answer(NamedTuple):
    invoice: Invoice
    body: bytes
    """As it is stored."""


@contextmanager
def writing(
    connection: Connection, copy: Copy, now: float, period: float, lease_owner: str | None = None
) -> Iterator["Writer"]:
    """Locks the copy, so that its versions are committed in order. `period` is a full pass's."""
    held = [copies.c.version, copies.c.derivation, copies.c.lease_owner, copies.c.synced_at]
    row = connection.execute(select(*held).where(copies.c.id == copy.id).with_for_update()).first()
    if not row or row.derivation != copy.derivation or lease_owner not in (None, row.lease_owner):
        raise Superseded
    version = max(row.version + 1, version_at(now))
    writer = Writer(connection, copy, version, now, period, is_first_copy=row.synced_at is None)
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
        is_forgotten = version_gaps.c.next_version < version - version_at(DEPARTURE_SECONDS)
        connection.execute(
            delete(version_gaps).where(version_gaps.c.copy_id == copy.id, is_forgotten)
        )
        gap = {"copy_id": copy.id, "previous_version": previous, "next_version": version}
        connection.execute(insert(version_gaps), gap)
    last_written[copy.id] = version


class Writer:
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
        self._projection = Projection(connection, copy, version, now, is_first_copy)

    # Reads

    def apply(
        self, reads: Sequence[InvoiceRead], listed_in: int | None = None, *, by_client: bool = False
    ) -> None:
        """Stores what the reads found. `listed_in` is the pass that lists them."""
        known = entries_of(self.connection, self.copy.id, [read.native_id for read in reads])
        before = {native_id: astuple(entry) for native_id, entry in known.items()}
        changed: dict[str, _Answer] = {}
        withdrawn: list[SyncEntry] = []
        for read in reads:
            entry = known.get(read.native_id) or SyncEntry(self.copy.id, read.native_id)
            was_served, doubts = entry.is_served, (entry.problem_code, entry.is_email_unconfirmed)
            if listed_in is not None:
                entry.listed_in = listed_in
            is_latest = not entry.is_newer_than(read.began, self._now)
            if is_latest and (answer := self._learn(entry, read, by_client)):
                changed[entry.native_id] = answer
            if was_served and not entry.is_served:
                withdrawn.append(entry)
                changed.pop(entry.native_id, None)
            if entry.native_id in changed or was_served != entry.is_served:
                entry.changed_in = self.version
            self.invoices_added += entry.is_served - was_served
            self.has_changed |= doubts != (entry.problem_code, entry.is_email_unconfirmed)
            if entry.id or entry.is_known or entry.requested_at:
                known[entry.native_id] = entry
        self._save([entry for id_, entry in known.items() if astuple(entry) != before.get(id_)])
        found = {known[native_id].id: one for native_id, one in changed.items()}
        # A correction changes what is due on its original, of which no row would tell.
        amended = self._originals_of([*found, *(entry.id for entry in withdrawn)])
        amended |= {one.invoice.correction_of or "" for one in changed.values()}
        amended -= {"", *changed}
        self._withdraw([entry.id for entry in withdrawn])
        self._store(found)
        if amended:
            originals = entries_of(self.connection, self.copy.id, amended)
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
        stored = stored_invoices(self.connection, self.copy, self.connection.scalars(query).all())
        return {one.correction_of or "" for one in stored.values() if isinstance(one, Invoice)}

    def _learn(
        self, entry: SyncEntry, read: InvoiceRead, by_client: bool = False
    ) -> _Answer | None:
        """The read's answer, if it brings one that differs from the stored one."""
        match read:
            case FullRead(invoice=invoice):
                digest, before = derived.content_digest(invoice), entry.content_digest
                # No event would bring sync back to an invoice that a stale look-up has reopened.
                adapter, is_look_up = self.copy.adapter, read.record is None
                doubts_reopening = by_client or (is_look_up and adapter.has_event_log)
                try:
                    if digest != before and entry.seems_stale(invoice, doubts_reopening):
                        problem = "gave an earlier state of an invoice than it had given before"
                        raise ProviderBadResponse(adapter.source, problem)
                    answer = None if digest == before else self._answer_in(read)
                except ProviderError as error:
                    failed = FailedRead(read.native_id, read.began, error, invoice.customer_id)
                    return self._learn(entry, failed)
                entry.take(invoice, read.began, self._period)
                if read.record is not None or before is None:
                    entry.needs_look_up = read.record is None
                entry.content_digest = digest
                return answer
            case PartialRead() if self._differs(entry, read.invoice):
                entry.request(read.began)
                self.copy.set(self.connection, invoices_requested_at=self._now)
            case NotFoundRead() if read.is_listed or (entry.is_known and read.is_listed is None):
                entry.was_read(read.began)
                entry.fail(ListedButNotFound(self.copy.adapter.source), read.began)
                entry.not_found_at = entry.not_found_at or read.began  # A pass will tell.
            case NotFoundRead():
                entry.was_read(read.began)
                entry.delete()
                entry.content_digest = None
            case FailedRead(error=error):
                entry.fail(error, read.began)
                entry.customer_id = entry.customer_id or read.customer_id
                # An outage leaves the last answer standing. An unreadable one has replaced it.
                if error.about_one_record:
                    entry.was_read(read.began)
                    entry.content_digest = None
            case ListedRow():
                entry.needs_look_up = True
            case PartialRead():
                pass
        return None

    def _answer_in(self, read: FullRead) -> _Answer:
        adapter, invoice = self.copy.adapter, read.invoice
        self._try_movements(invoice)
        with confined(adapter):
            record = read.record or adapter.record_in(invoice.raw or b"")
            return _Answer(invoice, pack(adapter, record))

    def _try_movements(self, invoice: Invoice) -> None:
        """By itself, since the projection writes many invoices at once or none."""
        with confined(self.copy.adapter):
            list(self.copy.adapter.movements(invoice))

    def _differs(self, entry: SyncEntry, glimpse: Invoice) -> bool:
        stored = stored_invoices(self.connection, self.copy, [entry.id]).get(entry.id)
        return not isinstance(stored, Invoice) or derived.differ_in(glimpse.holds, stored, glimpse)

    def request(self, times: Mapping[str, float]) -> None:
        """Has these invoices read as soon as may be, each by a read that begins after its time."""
        if not times:
            return
        known = entries_of(self.connection, self.copy.id, times)
        named = [known.get(native_id) or SyncEntry(self.copy.id, native_id) for native_id in times]
        for entry in named:
            entry.request(times[entry.native_id])
        self._save(named)
        # The news may be of a payment or a credit note, and leave the invoice itself as it was.
        if kinds := [
            kind for kind, one in self.copy.adapter.relations.items() if not one.is_shared
        ]:
            own = links.c.entry_id.in_([entry.id for entry in named]) & links.c.kind.in_(kinds)
            self.connection.execute(update(links).where(own).values(outdated_at=self._now))
        self.copy.set(self.connection, invoices_requested_at=self._now)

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

    def _withdraw(self, entry_ids: Collection[int]) -> None:
        if entry_ids:
            self.has_changed = True
            self._projection.withdraw(entry_ids)
            for table in (links, answers):
                self.connection.execute(delete(table).where(table.c.entry_id.in_(entry_ids)))

    def _store(self, changed: Mapping[int, _Answer]) -> None:
        if not changed:
            return
        derivation = self.copy.derivation
        rows = [
            {"entry_id": entry_id, "summary": derived.summary_of(invoice, derivation), "body": body}
            for entry_id, (invoice, body) in changed.items()
        ]
        self._replace(answers, changed, rows)
        found = {entry_id: answer.invoice for entry_id, answer in changed.items()}
        self._derive(found, is_changed=True)

    def _reject(self, failures: Mapping[int, ProviderError]) -> None:
        """Stored answers that nothing can be derived from. A round looks each of them up anew."""
        if not failures:
            return
        rejected = entries_where(self.connection, entries.c.id.in_(failures))
        for entry in rejected:
            entry.fail(failures[entry.id], 0)
            entry.content_digest = None
        self._save(rejected)
        self._withdraw(failures.keys())
        self.invoices_added -= len(failures)

    def derive_again(self, condition: ColumnElement[bool], limit: int | None = None) -> None:
        """Derives the rows of the entries that meet the condition from their stored answers."""
        own = entries.c.copy_id == self.copy.id
        waiting = entries_where(self.connection, own, condition, limit=limit)
        stored = stored_invoices(self.connection, self.copy, [entry.id for entry in waiting])
        found, unreadable = {}, {}
        for entry in waiting:
            entry.needs_deriving, invoice = False, stored.get(entry.id)
            if isinstance(invoice, Invoice):
                found[entry.id] = invoice
                entry.describe(invoice)
                entry.content_digest = derived.content_digest(invoice)
            elif invoice is not None:
                unreadable[entry.id] = invoice
        self._save(waiting)
        self._reject(unreadable)
        if found:
            summaries = [
                {"own_id": i, "summary": derived.summary_of(one, self.copy.derivation)}
                for i, one in found.items()
            ]
            statement = update(answers).where(answers.c.entry_id == bindparam("own_id"))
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
            version = derived.DERIVATION_VERSION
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
        sound, failures = {}, {}
        for entry_id, invoice in with_relations(self.connection, self.copy, found).items():
            try:
                self._try_movements(invoice)
                sound[entry_id] = invoice
            except ProviderError as error:
                failures[entry_id] = error
        self._reject(failures)
        if sound:
            self._projection.put(sound, is_changed)

    def _replace(
        self, table: Table, entry_ids: Collection[int], rows: list[dict[str, Any]]
    ) -> None:
        self.connection.execute(delete(table).where(table.c.entry_id.in_(entry_ids)))
        if rows:
            self.connection.execute(insert(table), rows)
