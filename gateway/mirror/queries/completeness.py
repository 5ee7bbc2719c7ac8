"""How far an answer from the mirror can be relied on: its age, and what it may lack."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, exists, func, or_, select

from gateway.mirror.queries.conditions import Scope, holds, is_undecided
from gateway.mirror.queries.texts import has_the_text
from gateway.mirror.storage.copies import STATUSES, CopyStatus, Freshness
from gateway.mirror.storage.reuse import cached_statement
from gateway.mirror.storage.tables import copies, entries, invoices, is_true
from gateway.model.enums import SyncState
from gateway.model.errors import (
    MAX_INVOICE_ERRORS,
    GatewayError,
    MirrorBehind,
    ProviderBadResponse,
    SourceErrors,
    StoredError,
    SyncInProgress,
)
from gateway.model.records import to_instant
from gateway.sources.requests import ListRequest
from gateway.sources.source import Snapshot


class Omissions(NamedTuple):
    """The invoices of one scope that may match but are not in its answer, or not up to date."""

    failed: list[tuple[str, StoredError]]
    undecided: int


class DataQualityFlags(NamedTuple):
    """Whether a copy has any invoice that an answer could omit. Most copies have none."""

    has_problems: bool
    has_unknowns: bool
    lacks_customers: bool


_SURVEY = STATUSES.add_columns(
    exists().where(entries.c.copy_id == copies.c.id, entries.c.problem_code.is_not(None)),
    exists().where(invoices.c.copy_id == copies.c.id, is_true(invoices.c.has_unknowns)),
    exists().where(invoices.c.copy_id == copies.c.id, is_true(invoices.c.lacks_customer)),
)


def load_sync_state(
    connection: Connection,
) -> tuple[dict[int, CopyStatus], dict[int, DataQualityFlags]]:
    """Both by each copy's id."""
    rows, width = connection.execute(_SURVEY).all(), len(STATUSES.selected_columns)
    return (
        {row[0]: CopyStatus(*row[:width]) for row in rows},
        {row[0]: DataQualityFlags(*row[width:]) for row in rows},
    )


def omissions_of(connection: Connection, scope: Scope, found: DataQualityFlags) -> Omissions:
    failed = _failed(connection, scope) if found.has_problems else []
    query = _undecided_count(scope, found.lacks_customers) if found.has_unknowns else None
    return Omissions(failed, 0 if query is None else connection.execute(query).scalar_one())


@cached_statement
def _undecided_count(scope: Scope, lacks_customers: bool) -> Select[Any] | None:
    """None if the filter decides every invoice."""
    wanted, today = scope.wanted, scope.today
    tests = [(holds(one, today), is_undecided(one, today)) for one in wanted.conditions]
    flag = invoices.c.has_unknowns
    if wanted.needs_mirror_for:
        if all(maybe is None for _, maybe in tests):
            flag = invoices.c.lacks_customer  # Its index is the smaller.
        found = has_the_text(wanted)
        tests.append((found, invoices.c.lacks_customer & ~found if lacks_customers else None))
    maybes = [maybe for _, maybe in tests if maybe is not None]
    if not maybes:
        return None
    may_hold = (sure if maybe is None else sure | maybe for sure, maybe in tests)
    own = (invoices.c.copy_id == scope.copy.id, is_true(flag))
    return select(func.count()).select_from(invoices).where(*own, or_(*maybes), *may_hold)


def _failed(connection: Connection, scope: Scope) -> list[tuple[str, StoredError]]:
    query = select(entries.c.native_id, entries.c.problem_code, entries.c.problem_message).where(
        entries.c.copy_id == scope.copy.id, entries.c.problem_code.is_not(None)
    )
    if (customers := scope.wanted.customers) is not None:
        query = query.where(entries.c.customer_id.in_(customers) | entries.c.customer_id.is_(None))
    rows = connection.execute(query.limit(MAX_INVOICE_ERRORS + 1))
    return [(native_id, StoredError(code, message)) for native_id, code, message in rows]


class Completeness(NamedTuple):
    """Of one scope, in the transaction that answered it."""

    scope: Scope
    status: Freshness
    omissions: Omissions

    def staleness(self, now: float) -> GatewayError | None:
        state, source = self.scope.copy.state(self.status, now), self.scope.source
        if state is SyncState.BEHIND:
            return MirrorBehind(source)
        return SyncInProgress(source) if state is SyncState.FIRST_COPY else None

    def report(self, errors: SourceErrors, now: float) -> None:
        source = self.scope.source
        if staleness := self.staleness(now):
            errors.of_source(source, staleness)
        if self.status.gap:
            errors.of_source(source, StoredError(ProviderBadResponse.code, self.status.gap))
        for native_id, failure in self.omissions.failed:
            errors.of_invoice(source, native_id, failure)
        errors.undecided(source, self.omissions.undecided)


def synced_at(completeness_list: Sequence[Completeness]) -> float | None:
    times = [completeness.status.synced_at for completeness in completeness_list]
    return min((time for time in times if time is not None), default=None)


def add_source_errors(
    completeness_list: Sequence[Completeness], request: ListRequest
) -> datetime | None:
    """Adds what the answer may lack to the question's problems, and gives its `asOf`."""
    for completeness in completeness_list:
        completeness.report(request.errors, request.now)
    return to_instant(synced_at(completeness_list))


def mark_stale(
    snapshots: Sequence[Snapshot | None], completeness_list: Sequence[Completeness], now: float
) -> list[Snapshot]:
    """Those that were found, as stale if their copy is not current."""
    staleness = {
        completeness.scope.source: completeness.staleness(now) for completeness in completeness_list
    }
    return [
        snapshot.as_stale(failure) if (failure := staleness[snapshot.value.source]) else snapshot
        for snapshot in snapshots
        if snapshot
    ]
