"""Tells how far a result from the mirror can be relied on: its age, and what it may lack."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, exists, func, null, or_, select

from gateway.mirror.queries.scopes import (
    Scope,
    group_ignoring_customers,
    holds,
    is_undecided,
    owned_by,
    row_has_text,
)
from gateway.mirror.storage.copies import STATUSES, CopyStatus
from gateway.mirror.storage.record_rows import GRAPH_ROWS_VERSION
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
from gateway.model.filter_fields import CUSTOMER_ID
from gateway.model.records import CustomerKey, to_instant
from gateway.sources.list_requests import ListRequest
from gateway.sources.source import Snapshot


class DataQualityFlags(NamedTuple):
    """Says whether a copy has any invoice that a result could lack. Most copies have none."""

    has_failures: bool
    has_unknowns: bool
    lacks_customers: bool
    has_unknown_owners: bool


class FailedInvoice(NamedTuple):
    native_id: str
    customer_id: str | None
    error: StoredError


class MissingInvoices(NamedTuple):
    """The invoices that may belong to a scope, but are not in its result or are out of date."""

    failed: list[FailedInvoice]
    undecided: Counter[str | None]
    """These are counted by customer if the scope names customers. None may be any of them."""

    @property
    def size(self) -> int:
        return len(self.failed) + len(self.undecided)

    def of_customer(self, native_id: str) -> "MissingInvoices":
        if not self.size:
            return self
        theirs, is_cut_short = (native_id, None), len(self.failed) > MAX_INVOICE_ERRORS
        return MissingInvoices(
            [one for one in self.failed if is_cut_short or one.customer_id in theirs],
            Counter({owner: self.undecided[owner] for owner in theirs}),
        )


_STATUSES_AND_FLAGS = STATUSES.add_columns(
    exists().where(entries.c.copy_id == copies.c.id, entries.c.problem_code.is_not(None)),
    exists().where(invoices.c.copy_id == copies.c.id, is_true(invoices.c.has_unknowns)),
    exists().where(invoices.c.copy_id == copies.c.id, is_true(invoices.c.lacks_customer)),
    exists().where(invoices.c.copy_id == copies.c.id, invoices.c.customer_id.is_(None)),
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


def find_missing(
    connection: Connection, scopes: Sequence[Scope], flags: Mapping[int, DataQualityFlags]
) -> dict[str, MissingInvoices]:
    """Returns what each source lacks."""
    found = {
        scope.copy.id: MissingInvoices(
            _find_failed(connection, scope) if flags[scope.copy.id].has_failures else [], Counter()
        )
        for scope in scopes
    }
    for group in group_ignoring_customers(s for s in scopes if flags[s.copy.id].has_unknowns):
        of_any = DataQualityFlags(*map(any, zip(*(flags[s.copy.id] for s in group), strict=True)))
        if (query := _select_undecided(group, of_any)) is not None:
            for copy_id, customer_id, count in connection.execute(query):
                found[copy_id].undecided[customer_id] = count
    return {scope.source: found[scope.copy.id] for scope in scopes}


def _find_failed(connection: Connection, scope: Scope) -> list[FailedInvoice]:
    query = select(
        entries.c.native_id,
        entries.c.customer_id,
        entries.c.problem_code,
        entries.c.problem_message,
    ).where(entries.c.copy_id == scope.copy.id, entries.c.problem_code.is_not(None))
    if (customers := scope.filter.customers) is not None:
        query = query.where(entries.c.customer_id.in_(customers) | entries.c.customer_id.is_(None))
    rows = connection.execute(query.limit(MAX_INVOICE_ERRORS + 1))
    return [FailedInvoice(id_, owner, StoredError(*problem)) for id_, owner, *problem in rows]


def _select_undecided(
    scopes: Sequence[Scope], flags: DataQualityFlags
) -> Select[Any, Any, int] | None:
    """Counts the invoices that fail no condition, but leave at least one undecided."""
    scope, flag = scopes[0], invoices.c.has_unknowns
    conditions = [one for one in scope.filter.conditions if one.field is not CUSTOMER_ID]
    tests = [(holds(one, scope.today), is_undecided(one, scope.today)) for one in conditions]
    if scope.has_text_filter:
        if all(maybe is None for _, maybe in tests):
            flag = invoices.c.lacks_customer  # Its index is the smaller one.
        has_text = row_has_text(scope)
        tests.append(
            (has_text, invoices.c.lacks_customer & ~has_text if flags.lacks_customers else None)
        )
    maybes = [maybe for _, maybe in tests if maybe is not None]
    may_hold = [sure if maybe is None else sure | maybe for sure, maybe in tests]

    copy_id, customer_id = invoices.c.copy_id, invoices.c.customer_id
    in_copies = copy_id.in_([scope.copy.id for scope in scopes])
    if scope.filter.customers is None:
        query = select(copy_id, null(), func.count()).group_by(copy_id)
        return query.where(in_copies, is_true(flag), or_(*maybes), *may_hold) if maybes else None
    candidates = [owned_by(invoices, scopes) & or_(*maybes)] if maybes else []
    if flags.has_unknown_owners:
        candidates.append(in_copies & customer_id.is_(None))
    query = select(copy_id, customer_id, func.count()).group_by(copy_id, customer_id)
    return query.where(or_(*candidates), *may_hold) if candidates else None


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
        self._scopes = {scope.source: scope for scope in scopes}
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

    def of_customer(self, request: ListRequest, key: CustomerKey) -> "Completeness":
        """Narrows it to one of the customers whom the scopes name, and that one's request."""
        source, native_id = key
        scope = self._scopes.get(source)
        if scope is None or native_id not in (scope.filter.customers or ()):
            return Completeness(request, [], {}, {})
        missing = self._missing[source].of_customer(native_id)
        return Completeness(
            request, [scope], {scope.copy.id: self._statuses[source]}, {source: missing}
        )

    def add_source_errors(self) -> datetime | None:
        """Adds what the result may lack to the request's errors, and returns its `asOf`."""
        for source, status in self._statuses.items():
            if source in self.stale_sources:
                self._errors.of_source(source, self.stale_sources[source])
            if status.rows_version < GRAPH_ROWS_VERSION and self._scopes[source].may_name_reference:
                self._errors.of_source(source, SyncInProgress(source))
            if status.gap:
                self._errors.of_source(source, StoredError(ProviderBadResponse.code, status.gap))
            for native_id, _, failure in self._missing[source].failed:
                self._errors.of_invoice(source, native_id, failure)
            self._errors.undecided(source, self._missing[source].undecided.total())
        return to_instant(self.synced_at)

    def mark_stale(self, snapshots: Iterable[Snapshot]) -> list[Snapshot]:
        """Marks the invoices whose copy is not current."""
        return list(map(self.marked_if_stale, snapshots))

    def marked_if_stale(self, snapshot: Snapshot) -> Snapshot:
        failure = self.stale_sources.get(snapshot.value.source)
        return snapshot.as_stale(failure) if failure else snapshot
