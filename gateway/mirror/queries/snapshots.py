"""Stored invoices as the rest of the gateway reads them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, FromClause, Select, bindparam, select

from gateway.infra.cache.memory import CacheEntry, MemoryCache
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.derivation import MIRRORED_PARTS, SUMMARY_PARTS, decode_summary
from gateway.mirror.storage.responses import load_invoices, resolve_links
from gateway.mirror.storage.tables import entries, invoices, responses
from gateway.model.records import Invoice, Parts
from gateway.sources.source import Snapshot

SUMMARY_BYTES = 3_000
BYTES_PER_LINE = 2_500
"""What a mapped invoice is taken to weigh: so much for each line, and for three lines more."""


class Stored(Struct, frozen=True, gc=False):
    """Which invoice, in which state. A statement selects it as `STORED`."""

    copy_id: int
    entry_id: int
    version: int


STORED = (invoices.c.copy_id, invoices.c.entry_id, invoices.c.version)


def stored_of(rows: FromClause) -> Select[Any]:
    return select(*(rows.c[column.name] for column in STORED))


def select_summaries(rows: FromClause) -> Select[Any]:
    """Selects what `decode_summaries` reads, for rows that have the columns of `STORED`."""
    return (
        stored_of(rows)
        .add_columns(entries.c.read_at, responses.c.summary)
        .join_from(rows, entries, entries.c.id == rows.c.entry_id)
        .join(responses, responses.c.entry_id == rows.c.entry_id)
    )


def decode_summaries(
    rows: Iterable[Sequence[Any]], copies: Collection[Copy]
) -> dict[int, Snapshot]:
    """Decodes invoices by their entries' ids, except those that another release has stored."""
    by_id, found = {copy.id: copy for copy in copies}, {}
    for copy_id, entry_id, _, read_at, summary in rows:
        _, adapter, derivation = by_id[copy_id]
        if invoice := decode_summary(summary, derivation, adapter.source, SUMMARY_PARTS):
            found[entry_id] = snapshot_of(invoice, read_at)
    return found


def fit_in_summary(parts: Parts) -> bool:
    return parts & MIRRORED_PARTS <= SUMMARY_PARTS


_IDS = bindparam("ids", type_=invoices.c.entry_id.type, expanding=True)
_SUMMARIES = select_summaries(invoices).where(invoices.c.entry_id.in_(_IDS))
_READ_AT = select(entries.c.id, entries.c.read_at).where(entries.c.id.in_(_IDS))


def load(
    rows: Sequence[Stored], copies: Collection[Copy], parts: Parts, connection: Connection
) -> dict[int, Snapshot]:
    """Each with at least those of the parts that the mirror keeps. One that is gone is left out."""
    found: dict[int, Snapshot] = {}
    if fit_in_summary(parts):
        ids = [row.entry_id for row in rows]
        found = decode_summaries(connection.execute(_SUMMARIES, {"ids": ids}).all(), copies)
    if mapped := load_all([row for row in rows if row.entry_id not in found], copies, connection):
        for entry_id, read_at in connection.execute(_READ_AT, {"ids": list(mapped)}):
            found[entry_id] = snapshot_of(mapped[entry_id], read_at)
    return found


def load_all(
    rows: Sequence[Stored], copies: Collection[Copy], connection: Connection
) -> dict[int, Invoice]:
    """With all the parts that the mirror keeps, which takes mapping the providers' answers."""
    loaded: dict[int, Invoice] = {}
    for copy in copies:
        if entry_ids := [row.entry_id for row in rows if row.copy_id == copy.id]:
            found = load_invoices(connection, copy, entry_ids)
            readable = {id_: one for id_, one in found.items() if isinstance(one, Invoice)}
            loaded |= resolve_links(connection, copy, readable)
    return loaded


class Snapshots:
    """Keeps mapped invoices in the memory cache, under their version, so none is ever stale."""

    def __init__(self, database: Database, memory: MemoryCache) -> None:
        self._database = database
        self._memory = memory

    async def of(
        self,
        rows: Sequence[Stored],
        copies: Collection[Copy],
        parts: Parts,
        at_hand: Mapping[int, Snapshot] = {},
    ) -> list[Snapshot | None]:
        """`at_hand` has those that were read together with the rows.

        They are not kept. An invoice is kept when its page is asked for again, so that paging
        through a whole list costs less, and pushes nothing else out of the cache.
        """
        parts &= MIRRORED_PARTS
        found: dict[Stored, Snapshot | None] = {}
        for row in rows:
            kept = self._memory.get(row)
            found[row] = kept if kept and parts <= kept.value.holds else at_hand.get(row.entry_id)
        if missing := [row for row, snapshot in found.items() if snapshot is None]:
            loaded = await self._database.read(partial(load, missing, copies, parts))
            for row in missing:
                if snapshot := loaded.get(row.entry_id):
                    found[row] = snapshot
                    self._memory.put(row, snapshot)
        return [found[row] for row in rows]


def snapshot_of(invoice: Invoice, read_at: float) -> Snapshot:
    lines = invoice.line_items
    weight = SUMMARY_BYTES if lines is None else BYTES_PER_LINE * (len(lines) + 3)
    return CacheEntry(value=invoice, fetched_at=read_at, expires_at=0, started_at=0, weight=weight)
