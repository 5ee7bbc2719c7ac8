"""Tells how far a result from the mirror can be relied on: its age, and what it may lack."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, exists, func, or_, select

from gateway.mirror.queries.scopes import Scope, holds, is_undecided, row_has_text
from gateway.mirror.storage.copies import STATUSES, CopyStatus
from gateway.mirror.storage.tables import copies, entries, invoices, is_true
from gateway.model.enums import SyncState
from gateway.model.errors import (
    MAX_INVOICE_ERRORS,
    GatewayError,
    MirrorBehind,
    ProviderBadResponse,
    StoredError,
    SyncInProgress,
)
from gateway.model.records import to_instant
from gateway.sources.list_requests import ListRequest
from gateway.sources.source import Snapshot


class DataQualityFlags(NamedTuple):
    """Says whether a copy has any invoice that a result could lack. Most copies have none."""

    has_failures: bool
    has_unknowns: bool
    lacks_customers: bool


class MissingInvoices(NamedTuple):
    """The invoices that may belong to a scope, but are not in its result or are out of date."""

    failed: list[tuple[str, StoredError]]
    undecided_count: int


_STATUSES_AND_FLAGS = STATUSES.add_columns(
    exists().where(entries.c.copy_id == copies.c.id, entries.c.problem_code.is_not(None)),
    exists().where(invoices.c.copy_id == copies.c.id, is_true(invoices.c.has_unknowns)),
    exists().where(invoices.c.copy_id == copies.c.id, is_true(invoices.c.lacks_customer)),
)


def load_sync_state(
    connection: Connection,
) -> tuple[dict[int, CopyStatus], dict[int, DataQualityFlags]]:
    """Loads the status and the flags of every copy, by its id."""
    rows, width = connection.execute(_STATUSES_AND_FLAGS).all(), len(STATUSES.selected_columns)
    return (
        {row[0]: CopyStatus(*row[:width]) for row in rows},
        {row[0]: DataQualityFlags(*row[width:]) for row in rows},
    )


def find_missing(connection: Connection, scope: Scope, flags: DataQualityFlags) -> MissingInvoices:
    return MissingInvoices(
        _find_failed(connection, scope) if flags.has_failures else [],
        _count_undecided(connection, scope, flags.lacks_customers) if flags.has_unknowns else 0,
    )


def _find_failed(connection: Connection, scope: Scope) -> list[tuple[str, StoredError]]:
    query = select(entries.c.native_id, entries.c.problem_code, entries.c.problem_message).where(
        entries.c.copy_id == scope.copy.id, entries.c.problem_code.is_not(None)
    )
    if (customers := scope.filter.customers) is not None:
        query = query.where(entries.c.customer_id.in_(customers) | entries.c.customer_id.is_(None))
    rows = connection.execute(query.limit(MAX_INVOICE_ERRORS + 1))
    return [(native_id, StoredError(code, message)) for native_id, code, message in rows]


def _count_undecided(connection: Connection, scope: Scope, lacks_customers: bool) -> int:
    """Counts the invoices that fail no condition, but leave at least one undecided."""
    today, flag = scope.today, invoices.c.has_unknowns
    tests = [(holds(one, today), is_undecided(one, today)) for one in scope.filter.conditions]
    if scope.has_text_filter:
        if all(maybe is None for _, maybe in tests):
            flag = invoices.c.lacks_customer  # Its index is the smaller one.
        has_text = row_has_text(scope)
        tests.append((has_text, invoices.c.lacks_customer & ~has_text if lacks_customers else None))
    maybes = [maybe for _, maybe in tests if maybe is not None]
    if not maybes:
        return 0
    may_hold = (sure if maybe is None else sure | maybe for sure, maybe in tests)
    query = select(func.count()).where(invoices.c.copy_id == scope.copy.id, is_true(flag))
    return connection.execute(query.where(or_(*maybes), *may_hold)).scalar_one()


class Completeness:
    """The state of the copies at the moment at which a result was read from them."""

    def __init__(
        self,
        request: ListRequest,
        scopes: Sequence[Scope],
        statuses: Mapping[int, CopyStatus],
        missing: Mapping[str, MissingInvoices],
    ) -> None:
        self._errors = request.errors
        self._missing = missing
        self._statuses = {scope.source: statuses[scope.copy.id] for scope in scopes}
        times = (status.synced_at for status in self._statuses.values())
        self.synced_at = min((time for time in times if time is not None), default=None)
        self.stale_sources: dict[str, GatewayError] = {}
        for scope in scopes:
            match scope.copy.state(statuses[scope.copy.id], request.now):
                case SyncState.BEHIND:
                    self.stale_sources[scope.source] = MirrorBehind(scope.source)
                case SyncState.FIRST_COPY:
                    self.stale_sources[scope.source] = SyncInProgress(scope.source)

    def add_source_errors(self) -> datetime | None:
        """Adds what the result may lack to the request's errors, and returns its `asOf`."""
        for source, status in self._statuses.items():
            if source in self.stale_sources:
                self._errors.of_source(source, self.stale_sources[source])
            if status.gap:
                self._errors.of_source(source, StoredError(ProviderBadResponse.code, status.gap))
            for native_id, failure in self._missing[source].failed:
                self._errors.of_invoice(source, native_id, failure)
            self._errors.undecided(source, self._missing[source].undecided_count)
        return to_instant(self.synced_at)

    def mark_stale(self, snapshots: Iterable[Snapshot]) -> list[Snapshot]:
        """Marks the invoices whose copy is not current."""
        return [
            one.as_stale(failure) if (failure := self.stale_sources.get(one.value.source)) else one
            for one in snapshots
        ]
