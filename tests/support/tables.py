"""The mirror's derived rows, in a form in which two copies can be compared."""

import msgspec
from sqlalchemy import select

from gateway.mirror.storage import tables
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
                    {"invoice": keys.get(row["entry_id"]) or (sources[row["copy_id"]], None)}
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


def _plain(value):
    """The only bytes are a summary, after a tag that names the release."""
    return msgspec.msgpack.decode(value[TAG_BYTES:]) if isinstance(value, bytes) else value
