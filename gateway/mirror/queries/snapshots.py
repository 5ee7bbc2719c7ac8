"""Loads stored invoices in the form in which the rest of the gateway reads them."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from msgspec import Struct
from sqlalchemy import Connection, bindparam, select

from gateway.infra.cache.memory import CacheEntry
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.responses import load_invoices, resolve_links
from gateway.mirror.storage.summaries import decode_summary
from gateway.mirror.storage.tables import entries, invoices, responses
from gateway.model.records import MIRRORED_PARTS, NO_PARTS, Invoice, Parts
from gateway.sources.source import Snapshot

SUMMARY_BYTES = 3_000
BYTES_PER_LINE = 2_500
"""A mapped invoice is taken to weigh so much for each of its lines, and for three lines more."""


class InvoiceRef(Struct, frozen=True, gc=False):
    """Names one version of a stored invoice. A statement selects it as `REF_COLUMNS`."""

    copy_id: int
    entry_id: int
    version: int


class StoredSummary(NamedTuple):
    read_at: float
    summary: bytes


REF_COLUMNS = (invoices.c.copy_id, invoices.c.entry_id, invoices.c.version)
_entry, _response = entries.alias().c, responses.alias().c
SUMMARY_COLUMNS = (
    select(_entry.read_at).where(_entry.id == invoices.c.entry_id).scalar_subquery(),
    select(_response.summary).where(_response.entry_id == invoices.c.entry_id).scalar_subquery(),
)
"""A statement that reads from `invoices` selects a `StoredSummary` as these."""

_IDS = bindparam("ids", type_=invoices.c.entry_id.type, expanding=True)
_SUMMARIES = select(invoices.c.entry_id, *SUMMARY_COLUMNS).where(invoices.c.entry_id.in_(_IDS))


def load_summaries(
    connection: Connection, refs: Collection[InvoiceRef]
) -> dict[InvoiceRef, StoredSummary]:
    """A deleted invoice is left out."""
    by_id = {ref.entry_id: ref for ref in refs}
    rows = connection.execute(_SUMMARIES, {"ids": [*by_id]}).all() if refs else ()
    return {by_id[entry_id]: StoredSummary(*stored) for entry_id, *stored in rows}


def load_snapshots(
    connection: Connection,
    copies: Collection[Copy],
    summaries: Mapping[InvoiceRef, StoredSummary],
    parts: Parts,
    optional: Parts = NO_PARTS,
) -> dict[InvoiceRef, Snapshot]:
    """Loads those of the parts that the mirror keeps. What a summary lacks takes the response."""
    derivations, parts = {copy.id: copy.derivation for copy in copies}, parts & MIRRORED_PARTS
    found = {
        ref: decode_summary(stored.summary, derivations[ref.copy_id], parts, optional)
        for ref, stored in summaries.items()
    }
    mapped = map_invoices(connection, copies, [ref for ref, one in found.items() if one is None])
    return {
        ref: snapshot_of(invoice, summaries[ref].read_at)
        for ref, decoded in found.items()
        if (invoice := decoded or mapped.get(ref.entry_id))
    }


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
    return CacheEntry(
        value=invoice,
        fetched_at=read_at,
        expires_at=0,
        started_at=0,
        weight=weight,
        is_mirrored=True,
    )
