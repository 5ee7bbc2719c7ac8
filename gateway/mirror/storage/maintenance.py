"""Checks a database and erases a source, for the `check` and `sync --remove` commands."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, false, func, inspect, select, text, update
from sqlalchemy.exc import DBAPIError

from gateway.config import ConfigError
from gateway.mirror.storage import opening
from gateway.mirror.storage.database import Database, error_cause
from gateway.mirror.storage.tables import VERSION_TABLE, copies, entries
from gateway.model.errors import MirrorUnavailable

_UNWRITABLE = text("""
    SELECT min(relname::text) FROM pg_class
    WHERE starts_with(relname, 'mirror_') AND pg_table_is_visible(oid) AND relname <> :version_table
        AND CASE relkind
            WHEN 'r' THEN NOT (has_table_privilege(oid, 'SELECT')
                AND has_table_privilege(oid, 'INSERT') AND has_table_privilege(oid, 'UPDATE')
                AND (has_table_privilege(oid, 'DELETE') OR relname = 'mirror_identity'))
            WHEN 'S' THEN NOT has_sequence_privilege(oid, 'USAGE, UPDATE')
        END
""").bindparams(version_table=VERSION_TABLE)
_OWNED_BY_OTHERS = text("""
    SELECT min(relname::text) FROM pg_class
    WHERE starts_with(relname, 'mirror_') AND pg_table_is_visible(oid) AND relkind = 'r'
        AND NOT (pg_has_role(relowner, 'USAGE') AND has_schema_privilege(relnamespace, 'CREATE'))
""")


def check_database(url: str, *, will_write: bool) -> dict[str, int] | None:
    """Counts each source's invoices, or returns None without tables. It raises as opening would."""
    with _connected(url) as database:
        if database.file and not os.access(database.file.parent, os.W_OK):
            opening.is_mirror_file(database.file)  # It names a folder that is missing.
            raise opening.url_error(f"the folder {database.file.parent} is not writable")
        if not _has_tables(database):
            if not database.file:
                with database.writing.connect() as connection:  # It is rolled back.
                    opening.migrate(connection)
            return None
        with (database.writing if will_write else database.reading).connect() as connection:
            if will_write:
                connection.execute(update(copies).where(false()).values(version=0))
            if not database.file:
                _require_privileges(connection, will_write)
            return _invoice_counts(connection)


def _require_privileges(connection: Connection, will_write: bool) -> None:
    """Asks the catalogue, since a trial migration would lock out a gateway that is running."""
    is_outdated = opening.revision_of(connection) != opening.REVISIONS[-1]
    if is_outdated and (name := connection.scalar(_OWNED_BY_OTHERS)):
        problem = f"this release must migrate the tables, and this user may not change {name}"
        raise opening.url_error(f"{problem}; start it once as their owner")
    if will_write and (name := connection.scalar(_UNWRITABLE)):
        problem = f"the database cannot be used: permission denied for {name}"
        raise opening.url_error(f"{problem}; sync must read and write all tables and sequences")


def find_other_readers(url: str) -> list[str]:
    """Lists the other roles that can read the tables, or could once they are created."""
    with _connected(url) as database:
        if database.file:
            return []
        with database.writing.connect() as connection:  # It is rolled back.
            if opening.revision_of(connection) is None:
                opening.migrate(connection)
            return opening.other_readers(connection)


def erase_source(url: str, name: str) -> int:
    """Deletes and overwrites all copies under that name, and returns their invoice count."""
    with _connected(url) as database:
        if not _has_tables(database):
            raise ConfigError("--remove", "there is no mirror at that address")
        opening.open_database(database)
        with database.writing.begin() as connection:
            counts = _invoice_counts(connection)
            if name not in counts:
                held = ", ".join(counts) or "none"
                raise ConfigError("--remove", f"the mirror has no source {name!r}; it has {held}")
            connection.execute(copies.delete().where(copies.c.source == name))
        try:
            (_rewrite_file if database.file else _rewrite_tables)(database)
        except DBAPIError as error:
            raise _not_overwritten(error_cause(error)) from None
    return counts[name]


def failed_invoice_counts(connection: Connection, copy_id: int) -> list[tuple[str, int, str]]:
    """Returns each error code with the number of invoices that have it, and one of their ids."""
    code = entries.c.problem_code
    query = select(code, func.count(), func.min(entries.c.native_id))
    query = query.where(entries.c.copy_id == copy_id, code.is_not(None))
    return [(row[0], row[1], row[2]) for row in connection.execute(query.group_by(code))]


@contextmanager
def _connected(url: str) -> Iterator[Database]:
    database = Database(url)
    try:
        with opening.translating_errors():
            yield database
    finally:
        database.disconnect()


def _has_tables(database: Database) -> bool:
    if database.file and not opening.is_mirror_file(database.file):
        return False
    with database.reading.begin() as connection:
        return opening.revision_of(connection) in opening.REVISIONS


def _invoice_counts(connection: Connection) -> dict[str, int]:
    query = select(copies.c.source, func.sum(copies.c.invoice_count)).group_by(copies.c.source)
    return {name: int(count) for name, count in connection.execute(query.order_by(copies.c.source))}


def _rewrite_file(database: Database) -> None:
    """Purges deleted rows from free pages, the full-text index and the write-ahead log."""
    with database.writing.begin() as connection:
        indexes = "SELECT name FROM sqlite_master WHERE sql LIKE 'CREATE VIRTUAL TABLE%fts5%'"
        for name in connection.exec_driver_sql(indexes).scalars().all():
            connection.exec_driver_sql(f"INSERT INTO {name}({name}) VALUES ('optimize')")
    with database.writing.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.exec_driver_sql("VACUUM")
        if connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar():
            raise _not_overwritten("another process keeps it locked")


def _rewrite_tables(database: Database) -> None:
    with database.reading.begin() as connection:
        names = [one for one in inspect(connection).get_table_names() if one.startswith("mirror_")]
    for name in map(database.writing.dialect.identifier_preparer.quote, names):
        # VACUUM runs outside a transaction, so it would wait for its lock without a timeout.
        with database.writing.begin() as connection:
            connection.exec_driver_sql(f"LOCK TABLE {name}")
        with database.writing.connect().execution_options(isolation_level="AUTOCOMMIT") as alone:
            alone.exec_driver_sql(f"VACUUM (FULL, ANALYZE) {name}")


def _not_overwritten(cause: str) -> MirrorUnavailable:
    return MirrorUnavailable(
        f"{cause}; the source is deleted, but run VACUUM to overwrite its rows"
    )
