"""Converts a provider's JSON to its stored form, and that back to an invoice."""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from math import inf
from typing import Any

from msgspec.structs import astuple, replace
from sqlalchemy import Connection, and_, select

from gateway.infra.http.lenient_json import decode_json, encode_json
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.derivation import content_digest
from gateway.mirror.storage.entries import FullRead, InvoiceRead, stored_or_new_entries
from gateway.mirror.storage.tables import links, related, responses
from gateway.model.errors import ProviderBadResponse
from gateway.model.records import MIRRORED_PARTS, Invoice, Link, Record
from gateway.plugin.adapter import Adapter
from gateway.plugin.fields import Fields

OUTCOME_KEY, LISTED, UNLISTED = "", "listed", "unlisted"
"""A sparse kind has a row in `related` under this key, whose id says how its last listing went."""


def compress_record(adapter: Adapter, record: Mapping[str, Any]) -> bytes:
    return zlib.compress(encode_json(adapter.redacted(record)), 1)


def decompress_record(adapter: Adapter, body: bytes) -> Fields:
    return adapter.fields(decode_json(zlib.decompress(body)))


def mirrored_links(adapter: Adapter, invoice: Invoice) -> Iterator[Link]:
    """Yields the links of an invoice and its lines whose records the mirror keeps."""
    for record in (invoice, *(invoice.line_items or ())) if adapter.relations else ():
        yield from _links_in(adapter, record).values()


def _links_in(adapter: Adapter, record: Record) -> dict[str, Link]:
    return {
        name: link
        for name, link in zip(record.__struct_fields__, astuple(record), strict=True)
        if type(link) is Link and link.kind in adapter.relations
    }


def related_read_times(
    connection: Connection, copy: Copy, kinds: Collection[str], keys: Collection[str]
) -> dict[tuple[str, str], float]:
    """Returns when the stored records of these kinds and keys were read, by kind and key."""
    query = select(related.c.kind, related.c.key, related.c.read_at).where(copy.owns(related))
    rows = connection.execute(query.where(related.c.kind.in_(kinds), related.c.key.in_(keys)))
    return {(kind, key): read_at for kind, key, read_at in rows}


def sparse_list_outcomes(connection: Connection, copy: Copy) -> dict[str, bool]:
    """Tells for each sparse kind whether its lists were read whole, if they were ever tried."""
    kinds = [kind for kind, relation in copy.adapter.relations.items() if relation.is_sparse]
    if not kinds:
        return {}
    query = select(related.c.kind, related.c.record_id).where(copy.owns(related))
    rows = connection.execute(query.where(related.c.kind.in_(kinds), related.c.key == OUTCOME_KEY))
    return {kind: outcome == LISTED for kind, outcome in rows}


def outdated_shared_records(
    connection: Connection, copy: Copy, reads: Sequence[InvoiceRead]
) -> dict[str, set[tuple[str, str]]]:
    """Finds the new and changed invoices that would rest on an older record of their customer.

    That record's address decides who sees them, so it must be read again before they are stored.
    The result has the kinds and keys of such records, by the invoice's native id.
    """
    adapter = copy.adapter
    kinds = {kind for kind, r in adapter.relations.items() if r.is_shared and not r.is_constant}
    found = {read.native_id: read for read in reads if kinds and isinstance(read, FullRead)}
    if not found:
        return {}
    known = stored_or_new_entries(connection, copy.id, found)
    needed = {
        (native_id, link.kind, key)
        for native_id, read in found.items()
        if known[native_id].content_digest != content_digest(read.invoice)
        for link in mirrored_links(adapter, read.invoice)
        for key in link.args
    }
    read_at = related_read_times(connection, copy, kinds, {key for _, _, key in needed})
    outdated = defaultdict(set)
    for native_id, kind, key in needed:
        if read_at.get((kind, key), inf) < found[native_id].began:
            outdated[native_id].add((kind, key))
    return dict(outdated)


def load_invoices(
    connection: Connection, copy: Copy, entry_ids: Collection[int]
) -> dict[int, Invoice | ProviderBadResponse]:
    """Maps the stored responses with this release's adapter, and leaves their links as they are."""
    found: dict[int, Invoice | ProviderBadResponse] = {}
    adapter, query = copy.adapter, select(responses.c.entry_id, responses.c.body)
    for entry_id, body in connection.execute(query.where(responses.c.entry_id.in_(entry_ids))):
        try:
            found[entry_id] = adapter.invoice_from(decompress_record(adapter, body), MIRRORED_PARTS)
        except ProviderBadResponse as error:
            found[entry_id] = error.with_traceback(None)
    return found


def load_readable(
    connection: Connection, copy: Copy, entry_ids: Collection[int]
) -> dict[int, Invoice]:
    """Loads the invoices, and leaves out those that the adapter fails on."""
    found = load_invoices(connection, copy, entry_ids)
    return {entry_id: one for entry_id, one in found.items() if isinstance(one, Invoice)}


def resolve_links(
    connection: Connection, copy: Copy, invoices: Mapping[int, Invoice]
) -> dict[int, Invoice]:
    """Replaces links with their values, unless the records are outdated or unreadable."""
    adapter = copy.adapter
    if not (adapter.relations and invoices):
        return dict(invoices)
    of_invoices = links.c.entry_id.in_(invoices) & links.c.outdated_at.is_(None)
    named = select(links.c.entry_id, links.c.kind, links.c.key)
    current = {*connection.execute(named.where(of_invoices))}
    keys = select(links.c.copy_id, links.c.kind, links.c.key).where(of_invoices).distinct()
    linked = keys.subquery()
    is_linked = and_(*(related.c[column.name] == column for column in linked.c))
    query = select(related.c.kind, related.c.key, related.c.body).join(linked, is_linked)
    records: defaultdict[tuple[str, str], list[Fields]] = defaultdict(list)
    for kind, key, body in connection.execute(query.order_by(related.c.position)):
        records[kind, key].append(decompress_record(adapter, body))

    def values_for(entry_id: int, record: Record) -> dict[str, Any]:
        values, invoice = {}, invoices[entry_id]
        for name, link in _links_in(adapter, record).items():
            if all((entry_id, link.kind, key) in current for key in link.args):
                in_copy = [one for key in link.args for one in records[link.kind, key]]
                with suppress(ProviderBadResponse):
                    values[name] = adapter.relations[link.kind].value(invoice, link, in_copy)
        return values

    def resolved(entry_id: int, invoice: Invoice) -> Invoice:
        lines = invoice.line_items and tuple(
            replace(line, **values_for(entry_id, line)) for line in invoice.line_items
        )
        return replace(invoice, line_items=lines, **values_for(entry_id, invoice))

    return {entry_id: resolved(entry_id, invoice) for entry_id, invoice in invoices.items()}
