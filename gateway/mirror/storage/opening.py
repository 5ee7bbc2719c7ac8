"""Makes a database ready for this release, or says in one line why it cannot be."""

import errno
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sqlalchemy import Connection, inspect, text
from sqlalchemy.exc import DBAPIError, OperationalError

from gateway.config import ConfigError
from gateway.infra.telemetry.logs import log
from gateway.mirror.storage.database import LOCK_SECONDS, Database, error_cause, error_code
from gateway.mirror.storage.tables import VERSION_TABLE
from gateway.model.errors import MirrorUnavailable

REVISIONS = ("1", "2", "3", "4", "5", "6")
"""The migrations are listed here, oldest first, so that a start need not load Alembic."""

APPLICATION_ID = int.from_bytes(b"IGWM")
"""It marks our SQLite files, and is the key of PostgreSQL's lock for migrations."""
MIN_SQLITE = (3, 35)

_REFUSALS = (
    *("password", "authentication", "pg_hba", "permission denied", "not permitted"),
    *("does not exist", "invalid ", "certificate", "does not support SSL"),
    *("no such database", "no such user", "unsupported startup parameter"),  # From PgBouncer.
)
"""libpq gives a failed connection no code, so only its words tell a refusal from an outage."""
_PASSWORD_ADVICE = "; percent-encode the password in the address, which makes a % into %25"
_TRANSIENT_CODES = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_BUSY", "08", "40", "53", "55", "57")
"""Codes that start with these may pass by themselves: a full disk, a lock, a restart."""
_FIND_PG_TRGM = text(
    "SELECT set_config('search_path', current_setting('search_path') || ', ' || "
    "extnamespace::regnamespace::text, true) FROM pg_extension WHERE extname = 'pg_trgm'"
)
"""Some hosts keep their extensions in a schema of their own."""
_OTHER_READERS = text("""
    SELECT DISTINCT CASE role.name WHEN 'public' THEN 'PUBLIC' ELSE role.name::text END
    FROM pg_class, (SELECT rolname, oid FROM pg_roles UNION SELECT 'public', NULL) role (name, id)
    WHERE starts_with(relname, 'mirror_') AND relkind = 'r' AND pg_table_is_visible(pg_class.oid)
        AND role.name <> current_user AND NOT starts_with(role.name, 'pg_')
        AND pg_has_role(role.id, relowner, 'MEMBER') IS NOT TRUE
        AND has_schema_privilege(role.name, relnamespace, 'USAGE')
        AND has_any_column_privilege(role.name, pg_class.oid, 'SELECT')
""")
"""Superusers count as members of the owner's role, so they are left out with it."""


def url_error(problem: str) -> ConfigError:
    return ConfigError("mirror.url", problem)


def open_database(database: Database) -> None:
    """Raises ConfigError for what a person must mend, and MirrorUnavailable for an outage."""
    try:
        with translating_errors():
            if database.file:
                _prepare_file(database.file)
            with database.reading.begin() as connection:
                is_current = revision_of(connection) == REVISIONS[-1]
            if not is_current:
                with database.writing.begin() as connection:
                    migrate(connection)
            if not database.file:
                with database.reading.begin() as connection:
                    if roles := other_readers(connection):
                        log.warning("mirror readable by other roles", roles=roles)
    finally:
        database.disconnect()  # This process may go on only to supervise workers, or to fork.


def other_readers(connection: Connection) -> list[str]:
    """Lists the PostgreSQL roles that can read the tables, but for their owner and this user."""
    return sorted(connection.scalars(_OTHER_READERS))


@contextmanager
def translating_errors() -> Iterator[None]:
    """Turns database errors into ours. It quotes them, so it must not wrap storing invoices."""
    try:
        yield
    except sqlite3.Error as error:
        raise _translate_error(OperationalError(None, None, error)) from None
    except DBAPIError as error:
        raise _translate_error(error) from None


def _translate_error(error: DBAPIError) -> ConfigError | MirrorUnavailable:
    code = error_code(error)
    lines = str(error.orig).split("\n")  # A failed connection has one for each host.
    refusal = next((line for line in lines if any(word in line for word in _REFUSALS)), None)
    line = refusal if refusal and error.statement is None else lines[0]
    said = line.rpartition("FATAL:")[2].strip()
    if code.startswith(_TRANSIENT_CODES) or error.connection_invalidated:
        return MirrorUnavailable(error_cause(error))
    if code.startswith("SQLITE"):
        return url_error(f"the database cannot be used: {error_cause(error)}")
    if error.statement is None:
        if isinstance(error, OperationalError) and not refusal:
            return MirrorUnavailable(error_cause(error))
        advice = _PASSWORD_ADVICE if "authentication failed" in said else ""
        return url_error(f"the database refused the connection: {said}{advice}")
    if "trgm" in error.statement:
        problem = "the pg_trgm extension is missing, and this user cannot add it"
        return url_error(f"{problem}; have it installed: CREATE EXTENSION pg_trgm")
    return url_error(f"the database cannot be used: {said}")


# Migrations


def migrate(connection: Connection) -> None:
    """Migrates in one transaction and one process at a time. The others then find it done."""
    from alembic import command
    from alembic.config import Config

    if connection.dialect.name == "postgresql":
        connection.execute(text("SET LOCAL lock_timeout = 0"))
        connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": APPLICATION_ID})
        if connection.scalar(text("SHOW server_encoding")) != "UTF8":
            raise url_error("the database cannot hold every name; create it with ENCODING 'UTF8'")
        connection.execute(_FIND_PG_TRGM)
    if revision_of(connection) != REVISIONS[-1]:
        settings = Config(attributes={"connection": connection})
        settings.set_main_option("script_location", "gateway.mirror:migrations")
        command.upgrade(settings, REVISIONS[-1])


def revision_of(connection: Connection) -> str | None:
    """Returns None for a database without our tables, and raises for one that is unusable."""
    tables = [name for name in inspect(connection).get_table_names() if name.startswith("mirror_")]
    if VERSION_TABLE not in tables:
        if tables:
            raise url_error(f"the table {tables[0]} is not the gateway's; use another database")
        return None
    revision = _stored_revision(connection)
    if revision not in REVISIONS:
        raise url_error("the database is from a newer release; upgrade, or use another database")
    return revision


def require_latest_revision(connection: Connection) -> None:
    """Raises if another replica has migrated the database since this one started."""
    if _stored_revision(connection) != REVISIONS[-1]:
        raise MirrorUnavailable("another release has changed its tables")


def _stored_revision(connection: Connection) -> str | None:
    revision: str | None = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))
    return revision


# The SQLite file


def is_mirror_file(path: Path) -> bool:
    """Returns False for a missing or empty file, and raises for another program's file."""
    if sqlite3.sqlite_version_info < MIN_SQLITE:
        needed = ".".join(map(str, MIN_SQLITE))
        raise url_error(f"this Python has SQLite {sqlite3.sqlite_version}, and {needed} is needed")
    if not os.path.isdir(path.parent):
        raise url_error(f"there is no folder {path.parent}; create it")
    if not os.path.exists(path) or (path.is_file() and path.stat().st_size == 0):
        return False
    if not os.access(path, os.R_OK):
        raise url_error(f"{path} cannot be opened ({os.strerror(errno.EACCES)})")
    if not path.is_file() or _application_id(path) != APPLICATION_ID:
        raise url_error(
            f"{path} is not a mirror of this gateway, and was left alone; name a new file"
        )
    return True


def _application_id(path: Path) -> int | None:
    # Immutable, or SQLite would write another program's journal into that program's file. Reading
    # the header by hand would not do: closing a file drops the locks that SQLite holds on it.
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as connection:
        try:
            # Else a file that another process is making longer would count as damaged.
            connection.execute("PRAGMA writable_schema = ON")
            return int(connection.execute("PRAGMA application_id").fetchone()[0])
        except sqlite3.DatabaseError:
            return None


def _prepare_file(path: Path) -> None:
    is_new = not is_mirror_file(path)
    try:
        if not os.path.exists(path):
            os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
        if path.stat().st_mode & (0o077 if is_new else 0o007):  # A group may have been let in.
            with suppress(PermissionError):
                path.chmod(0o600)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise MirrorUnavailable("its disk is full") from None
        raise url_error(f"{path} cannot be opened ({error.strerror})") from None
    with closing(sqlite3.connect(path, LOCK_SECONDS, isolation_level=None)) as connection:
        if connection.execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        _use_wal(connection)


def _use_wal(connection: sqlite3.Connection) -> None:
    deadline = time.monotonic() + LOCK_SECONDS
    while True:  # This statement alone does not wait for another process's lock.
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname != "SQLITE_BUSY" or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
