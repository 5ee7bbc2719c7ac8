"""Runs a question in one transaction, and remembers its answer until a copy's version moves."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, TypeVar

from cachetools import LRUCache
from sqlalchemy import Connection

from gateway.listing.live import Question
from gateway.listing.plans import can_match
from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.conditions import Scope
from gateway.mirror.queries.fresh_statuses import FreshStatuses
from gateway.mirror.queries.matching import Matcher
from gateway.mirror.queries.standing import Omissions, Standing, omissions_of, survey
from gateway.mirror.storage.copies import Status
from gateway.mirror.storage.database import Database
from gateway.model.errors import MirrorUnavailable, SyncInProgress

T = TypeVar("T")

KEPT_ROWS = 50_000
"""Of remembered answers, all together: about 30 MB."""


class Answering:
    def __init__(self, database: Database, monitor: Monitor) -> None:
        self.database = database
        self._monitor = monitor
        self._kept = _Kept()
        self._statuses = FreshStatuses(database)

    def scopes(self, question: Question, *, may_lack_sources: bool = True) -> list[Scope]:
        """A source whose copy cannot be read yet is reported and left out, if it may be."""
        if self._monitor.outage:
            raise self._monitor.outage.with_traceback(None)
        scopes = []
        for source, wanted in question.wanted:
            if not can_match(source, wanted):
                continue
            copy = self._monitor.copies.get(source.name)
            if copy and copy.is_readable(self._monitor.status(source.name)):
                scopes.append(Scope(copy, wanted, source.today(question.now)))
            elif may_lack_sources:
                question.problems.of_source(source.name, SyncInProgress(source.name))
            else:
                raise _being_made()
        return scopes

    async def ask(
        self, question: Question, scopes: Sequence[Scope], work: "Callable[[Reading], T]"
    ) -> tuple[T, list[Standing]]:
        def transaction(connection: Connection) -> tuple[T, list[Standing]]:
            reading = self.reading(question, scopes, connection)
            return work(reading), reading.standings()

        return await self.database.read(transaction)

    async def recall(
        self,
        question: Question,
        scopes: Sequence[Scope],
        name: Hashable,
        work: "Callable[[Reading], T]",
        size: Callable[[Any], int] = len,
    ) -> tuple[T, list[Standing]]:
        """As `ask`, but until a copy changes, the same answer is given again for one statement.

        `name` says all that it depends on beyond the scopes, and `size` how many rows it has.
        """
        key = ("answer", name, question.is_staff, *scopes)
        if known := self._kept.get(key):
            answer, standings = known
            if renewed := await self._renewed(standings):
                return answer, renewed
        answer, standings = await self.ask(question, scopes, work)
        self._kept.put(key, (answer, standings), size(answer) + 2 * len(standings))
        return answer, standings

    async def _renewed(self, standings: Sequence[Standing]) -> list[Standing] | None:
        """With their copies' statuses of now. None if any of the copies has changed."""
        for scope, before, _ in standings:
            if (polled := self._monitor.status(scope.source)) and polled.version > before.version:
                return None
        found, renewed = await self._statuses.read(), []
        for scope, before, omissions in standings:
            status = found.get(before.id)
            if not (status and status.version == before.version and scope.copy.is_readable(status)):
                return None
            renewed.append(Standing(scope, status, omissions))
        return renewed

    def reading(
        self, question: Question, scopes: Sequence[Scope], connection: Connection
    ) -> "Reading":
        return Reading(connection, scopes, question.is_staff, self._kept)


def _being_made() -> MirrorUnavailable:
    return MirrorUnavailable("a source's copy is being made anew")


class _Kept:
    def __init__(self) -> None:
        self._sized: LRUCache[Hashable, tuple[Any, int]] = LRUCache(KEPT_ROWS, itemgetter(1))
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            return self._sized.get(key, (None,))[0]

    def put(self, key: Hashable, value: object, rows: int) -> None:
        with self._lock, suppress(ValueError):  # One that is too large is not kept.
            self._sized[key] = (value, rows + 10)


class Reading:
    """One transaction's view of some copies.

    Where an answer is remembered, `question` names all that it depends on beyond the scopes. Its
    rows are shared, and must not be changed.
    """

    def __init__(
        self, connection: Connection, scopes: Sequence[Scope], is_for_staff: bool, kept: _Kept
    ) -> None:
        self.connection = connection
        self.scopes = scopes
        self.copies = [scope.copy for scope in scopes]
        self.is_for_staff = is_for_staff
        self._kept = kept
        self._statuses, self._irregularities = survey(connection)
        self.matcher = Matcher(connection, scopes, self._statuses)
        if not all(scope.copy.is_readable(self._statuses.get(scope.copy.id)) for scope in scopes):
            raise _being_made()

    def status(self, scope: Scope) -> Status:
        return self._statuses[scope.copy.id]

    def _state(self, scope: Scope) -> Hashable:
        return scope, self.is_for_staff, self.status(scope).version

    def remembered(self, question: Hashable, compute: Callable[[], Sequence[T]]) -> Sequence[T]:
        """Until any of the copies changes."""
        key = (question, *map(self._state, self.scopes))
        found: Sequence[T] | None = self._kept.get(key)
        if found is None:
            found = compute()
            self._kept.put(key, found, len(found))
        return found

    def for_each(
        self, question: Hashable, compute: Callable[[list[Scope]], Iterable[tuple[Scope, T]]]
    ) -> list[T]:
        """The rows of all scopes. `compute` gets only those whose own copy has changed."""
        keys = {scope: (self._state(scope), question) for scope in self.scopes}
        found = {scope: self._kept.get(key) for scope, key in keys.items()}
        if missing := [scope for scope, rows in found.items() if rows is None]:
            computed: dict[int, list[T]] = {scope.copy.id: [] for scope in missing}
            for scope, row in compute(missing):
                computed[scope.copy.id].append(row)
            for scope in missing:
                found[scope] = rows = computed[scope.copy.id]
                self._kept.put(keys[scope], rows, len(rows))
        return [row for rows in found.values() for row in rows or ()]

    def standings(self) -> list[Standing]:
        found = zip(self.scopes, self.for_each("omissions", self._omissions), strict=True)
        return [Standing(scope, self.status(scope), omissions) for scope, omissions in found]

    def _omissions(self, scopes: list[Scope]) -> Iterator[tuple[Scope, Omissions]]:
        for scope in scopes:
            yield scope, omissions_of(self.connection, scope, self._irregularities[scope.copy.id])
