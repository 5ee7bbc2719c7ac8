"""Identifies each source's copy, and reads and writes its status and its lease."""

import hashlib
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import (
    ColumnElement,
    Connection,
    Dialect,
    Insert,
    Table,
    Update,
    bindparam,
    extract,
    func,
    select,
)

from gateway.mirror.storage.derivation import DERIVATION_VERSION, derivation_id, settings_digest
from gateway.mirror.storage.tables import api_keys, copies, identity
from gateway.model.enums import SyncState
from gateway.plugin.adapter import Adapter

ROUNDS_UNTIL_BEHIND = 3


def version_at(now: float) -> int:
    """Returns the lowest version for a commit made now, which is above any that a backup lost."""
    return int(now * 1000)


class CopyStatus(msgspec.Struct, frozen=True):
    """Holds a row of `copies`, without the bookmarks that only sync reads."""

    id: int
    derivation: str
    is_deriving: bool
    rows_version: int
    version: int
    synced_at: float | None
    round_finished_at: float | None
    round_seconds: float | None
    gap: str | None
    source: str
    invoice_count: int
    derived_up_to: int | None
    full_pass_started_at: float | None
    error_code: str | None
    error_message: str | None
    failed_at: float | None
    invoices_requested_at: float
    quick_sync_requested_at: float
    round_requested_at: float
    full_pass_requested_at: float
    quick_sync_answered_at: float
    round_answered_at: float
    full_pass_answered_at: float


STATUSES = select(*(copies.c[name] for name in CopyStatus.__struct_fields__))
_STATUS = STATUSES.where(copies.c.id == bindparam("copy_id"))


def statuses(connection: Connection) -> dict[int, CopyStatus]:
    return {row[0]: CopyStatus(*row) for row in connection.execute(STATUSES)}


def status_of(connection: Connection, copy_id: int) -> CopyStatus | None:
    row = connection.execute(_STATUS, {"copy_id": copy_id}).first()
    return CopyStatus(*row) if row else None


class Copy(NamedTuple):
    """Pairs a stored copy with the adapter and derivation that this process has for it."""

    id: int
    adapter: Adapter
    derivation: str

    def is_readable(self, status: CopyStatus | None, min_rows_version: int = 0) -> bool:
        """Tells whether its rows, however few, may be served. Those of an older release may.

        A query that needs rows which a release added names that release's `DERIVATION_VERSION`.
        """
        return (
            status is not None
            and not status.is_deriving
            and status.rows_version >= min_rows_version
            and settings_digest(status.derivation) == settings_digest(self.derivation)
        )

    def state(self, status: CopyStatus | None, now: float) -> SyncState:
        if not (status and self.is_readable(status)) or status.round_finished_at is None:
            return SyncState.FIRST_COPY
        patience = ROUNDS_UNTIL_BEHIND * (status.round_seconds or 0)
        return SyncState.BEHIND if now > status.round_finished_at + patience else SyncState.CURRENT

    def owns(self, table: Table, kind: str | None = None) -> ColumnElement[bool]:
        """Returns the condition for its rows in the table, or for those of one kind."""
        in_copy = table.c.copy_id == self.id
        return in_copy if kind is None else in_copy & (table.c.kind == kind)

    def set(self, connection: Connection, **values: Any) -> None:
        connection.execute(copies.update().where(copies.c.id == self.id).values(values))


@cache
def _insert_into(table: Table) -> Insert:
    return table.insert().inline()


@lru_cache(maxsize=128)
def _compile(
    statement: Insert | Update, dialect: Dialect, keys: tuple[str, ...]
) -> tuple[str, list[str] | None]:
    """Returns the SQL, and the order of its parameters if the driver takes them by position."""
    compiled = statement.compile(dialect=dialect, column_keys=list(keys))
    return compiled.string, compiled.positiontup


@dataclass
class CopyTransaction:
    """Holds a transaction that has locked a copy, with the statements that all its writers use."""

    connection: Connection
    copy: Copy
    version: int
    now: float
    is_first_copy: bool

    def set_status(self, **values: Any) -> None:
        self.copy.set(self.connection, **values)

    def insert(self, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
        self.execute_many(_insert_into(table), rows)

    def execute_many(self, statement: Insert | Update, rows: Sequence[Mapping[str, Any]]) -> None:
        """Runs a statement for each row. The rows have the same keys, and only plain values.

        They go straight to the driver, since SQLAlchemy takes longer to prepare them than the
        database does to write them.
        """
        if rows:
            sql, order = _compile(statement, self.connection.dialect, tuple(rows[0]))
            self.connection.exec_driver_sql(
                sql, list(map(itemgetter(*order), rows) if order else rows)
            )

    def update(self, table: Table, *conditions: ColumnElement[bool], **values: Any) -> int:
        return self.connection.execute(table.update().where(*conditions).values(values)).rowcount

    def delete(self, table: Table, *conditions: ColumnElement[bool]) -> int:
        return self.connection.execute(table.delete().where(*conditions)).rowcount


@dataclass(frozen=True)
class AccountFingerprint:
    """Recognises a configured account. A copy is served only to a key known to open it."""

    adapter: Adapter
    location: str
    key: str

    @staticmethod
    def of(adapter: Adapter, secret: bytes) -> "AccountFingerprint":
        account = adapter.account
        where = [adapter.source, adapter.name, account.base_url, sorted(account.settings.items())]
        location, key = (
            hashlib.blake2b(msgspec.json.encode(parts), key=secret, digest_size=16).hexdigest()
            for parts in (where, [*where, account.api_key])
        )
        return AccountFingerprint(adapter, location, key)

    def copy(self, copy_id: int) -> Copy:
        return Copy(copy_id, self.adapter, derivation_id(self.adapter))

    def candidates(self, connection: Connection) -> list[int]:
        """Lists the copies that were made with another key, but may be of this account."""
        query = select(copies.c.id).where(copies.c.location == self.location)
        return list(connection.scalars(query.order_by(copies.c.id.desc())))

    def claim(self, connection: Connection, copy_id: int | None) -> None:
        """Ties the key to that copy, or to a new one, unless another process just has."""
        connection.execute(select(identity).with_for_update())
        if connection.scalar(select(api_keys.c.copy_id).where(api_keys.c.digest == self.key)):
            return
        if copy_id is None:
            new = _NEW_COPY | {
                "source": self.adapter.source,
                "location": self.location,
                "derivation": derivation_id(self.adapter),
                "rows_version": DERIVATION_VERSION,
            }
            copy_id = connection.scalar(copies.insert().values(new).returning(copies.c.id))
        connection.execute(api_keys.insert().values(digest=self.key, copy_id=copy_id))


_NEW_COPY: dict[str, object] = {
    "is_deriving": False,
    "progress": "{}",
    "calls": "{}",
    **dict.fromkeys(("version", "invoice_count", "lease_until"), 0),
    **{c.name: 0 for c in copies.c if c.name.endswith(("_requested_at", "_answered_at"))},
}


def secret_of(connection: Connection) -> bytes:
    secret: bytes = connection.execute(select(identity.c.secret)).scalar_one()
    return secret


def known_keys(connection: Connection) -> dict[str, int]:
    return {row.digest: row.copy_id for row in connection.execute(select(api_keys))}


# Leases

CallsByHour = dict[int, int]


def take_leases(
    connection: Connection, copy_ids: Collection[int], owner: str, seconds: float
) -> set[int]:
    """Takes or renews the right to sync each copy, and returns those that the owner then holds."""
    now: Any = time.time()
    if connection.dialect.name == "postgresql":  # The replicas' own clocks need not agree.
        now = extract("epoch", func.statement_timestamp())
    is_held = copies.c.lease_owner == owner
    free = select(copies.c.id).where(
        copies.c.id.in_(copy_ids), is_held | (copies.c.lease_until < now)
    )
    # One copy that another process keeps locked must not cost the others their leases.
    free = free.with_for_update(key_share=True, skip_locked=True).correlate(None)
    statement = copies.update().where(copies.c.id.in_(free))
    connection.execute(statement.values(lease_owner=owner, lease_until=now + seconds))
    return set(connection.scalars(select(copies.c.id).where(is_held)).all())


def give_up_leases(connection: Connection, copy_ids: Collection[int], owner: str) -> None:
    statement = copies.update().where(copies.c.id.in_(copy_ids), copies.c.lease_owner == owner)
    connection.execute(statement.values(lease_owner=None, lease_until=0))


def leased_calls(connection: Connection, copy_id: int, owner: str) -> CallsByHour | None:
    """Locks the copy and returns its calls by hour, or None if another process has its lease."""
    query = select(copies.c.calls).where(copies.c.id == copy_id, copies.c.lease_owner == owner)
    calls = connection.scalar(query.with_for_update())
    return None if calls is None else msgspec.json.decode(calls, type=CallsByHour)


def store_calls(connection: Connection, calls: Mapping[int, CallsByHour], owner: str) -> None:
    if rows := [{"own_id": i, "calls": msgspec.json.encode(calls[i]).decode()} for i in calls]:
        own = (copies.c.id == bindparam("own_id"), copies.c.lease_owner == owner)
        connection.execute(copies.update().where(*own), rows)
