"""Loads stored invoices in the form in which the rest of the gateway reads them."""

from collections.abc import Collection

from msgspec import Struct
from sqlalchemy import Connection, bindparam, select

from gateway.infra.cache.memory import CacheEntry
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.derivation import MIRRORED_PARTS, SUMMARY_PARTS, decode_summary
from gateway.mirror.storage.responses import load_invoices, resolve_links
from gateway.mirror.storage.tables import entries, invoices, responses
from gateway.model.records import Invoice, Parts
from gateway.sources.source import Snapshot

SUMMARY_BYTES = 3_000
BYTES_PER_LINE = 2_500
"""A mapped invoice is taken to weigh so much for each of its lines, and for three lines more."""


class InvoiceRef(Struct, frozen=True, gc=False):
    """Names one version of a stored invoice. A statement selects it as `REF_COLUMNS`."""

    copy_id: int
    entry_id: int
    version: int


REF_COLUMNS = (invoices.c.copy_id, invoices.c.entry_id, invoices.c.version)

_IDS = bindparam("ids", type_=invoices.c.entry_id.type, expanding=True)
_READ_TIMES = select(entries.c.id, entries.c.read_at).where(entries.c.id.in_(_IDS))
_SUMMARIES = _READ_TIMES.add_columns(responses.c.summary).join(responses).join(invoices)


def load_snapshots(
    connection: Connection, copies: Collection[Copy], refs: Collection[InvoiceRef], parts: Parts
) -> dict[InvoiceRef, Snapshot]:
    """Loads at least those of the parts that the mirror keeps. A deleted invoice is left out."""
    copies_by_id, unloaded = {copy.id: copy for copy in copies}, {ref.entry_id: ref for ref in refs}
    found = {}
    if refs and parts & MIRRORED_PARTS <= SUMMARY_PARTS:
        for entry_id, read_at, summary in connection.execute(
            _SUMMARIES, {"ids": [*unloaded]}
        ).all():
            _, adapter, derivation = copies_by_id[unloaded[entry_id].copy_id]
            # A summary that another release has written cannot be decoded.
            if invoice := decode_summary(summary, derivation, adapter.source, SUMMARY_PARTS):
                found[unloaded.pop(entry_id)] = snapshot_of(invoice, read_at)
    if mapped := map_invoices(connection, copies, unloaded.values()):
        for entry_id, read_at in connection.execute(_READ_TIMES, {"ids": [*mapped]}):
            found[unloaded[entry_id]] = snapshot_of(mapped[entry_id], read_at)
    return found


def map_invoices(
    connection: Connection, copies: Collection[Copy], refs: Collection[InvoiceRef]
) -> dict[int, Invoice]:
    """Maps the providers' stored responses to whole invoices, by their entry ids."""
    loaded: dict[int, Invoice] = {}
    for copy in copies:
        if entry_ids := [ref.entry_id for ref in refs if ref.copy_id == copy.id]:
            found = load_invoices(connection, copy, entry_ids)
            readable = {id_: one for id_, one in found.items() if isinstance(one, Invoice)}
            loaded |= resolve_links(connection, copy, readable)
    return loaded


def snapshot_of(invoice: Invoice, read_at: float) -> Snapshot:
    lines = invoice.line_items
    weight = SUMMARY_BYTES if lines is None else BYTES_PER_LINE * (len(lines) + 3)
    return CacheEntry(value=invoice, fetched_at=read_at, expires_at=0, started_at=0, weight=weight)
