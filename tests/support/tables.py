"""The mirror's derived rows, in a form in which two copies can be compared."""

import msgspec
from sqlalchemy import select

from gateway.mirror.storage import tables
from gateway.mirror.storage.daily_sums import ADD, apply_invoices, apply_movements
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.summaries import TAG_BYTES

# These differ between copies of one account: ids, versions, times of reading, and what was read.
_NOT_DERIVED = {"id", "entry_id", "copy_id", "version", "outdated_at", "failed_at", "body"}
_SYNC_STATE = {
    "identity",
    "copies",
    "keys",
    "entries",
    "related",
    "removals",
    "version_gaps",
    "rechecks",
}


def derived_rows(url):
    """Maps each derived table's name to its rows, with the source and native id in place of ids."""
    database = Database(url)
    with database.reading.connect() as connection:
        sources = dict(connection.execute(select(tables.copies.c.id, tables.copies.c.source)).all())
        entries = connection.execute(select(tables.entries))
        keys = {entry.id: (sources[entry.copy_id], entry.native_id) for entry in entries}
        found = {
            name: sorted(
                (
                    {"invoice": keys.get(row.get("entry_id")) or (sources[row["copy_id"]], None)}
                    | {str(k): _plain(v) for k, v in row.items() if k not in _NOT_DERIVED}
                    for row in connection.execute(select(table)).mappings()
                ),
                key=repr,
            )
            for name, table in tables.metadata.tables.items()
            if name.removeprefix("mirror_") not in _SYNC_STATE
        }
    database.disconnect()
    return found


def stored_and_rebuilt_daily_sums(url):
    """Gives the daily sums as they are, and as adding up all the rows afresh makes them."""
    database, movements = Database(url), tables.movements.c
    everything = select(tables.daily_sums).order_by(*tables.daily_sums.primary_key)
    with database.writing.connect() as connection:  # It is rolled back.
        stored = connection.execute(everything).all()
        connection.execute(tables.daily_sums.delete())
        for copy_id in connection.scalars(select(tables.copies.c.id)).all():
            entry_ids = select(tables.entries.c.id).where(tables.entries.c.copy_id == copy_id)
            apply_invoices(connection, copy_id, connection.scalars(entry_ids).all(), ADD)
            is_unattached = (movements.copy_id == copy_id) & movements.entry_id.is_(None)
            unattached = connection.scalars(select(movements.id).where(is_unattached)).all()
            apply_movements(connection, copy_id, unattached, ADD)
        rebuilt = connection.execute(everything).all()
    database.disconnect()
    return stored, rebuilt


def _plain(value):
    """The only bytes are a summary, after a tag that names the release."""
    return msgspec.msgpack.decode(value[TAG_BYTES:]) if isinstance(value, bytes) else value
