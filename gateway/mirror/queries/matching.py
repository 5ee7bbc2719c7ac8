"""Which rows of `invoices` a scope stands for, in a form that each database can find quickly."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from sqlalchemy import (
    JSON,
    ColumnElement,
    Connection,
    Executable,
    Integer,
    and_,
    case,
    func,
    literal_column,
    select,
    true,
)

from gateway.mirror.queries.conditions import Scope, Where, is_among
from gateway.mirror.queries.texts import found_by_text, has_the_text
from gateway.mirror.storage.reuse import cached_statement
from gateway.mirror.storage.tables import invoices, texts

MAX_RARE = 1_000
"""A search that finds no more than this is answered from its matches' ids."""

Alike = tuple[Scope, ...]
"""Scopes that ask the same."""
Ids = tuple[int, ...]

_UNINDEXED_COPY_ID: ColumnElement[int] = literal_column(f"+{invoices.name}.copy_id", Integer)


class Batch(NamedTuple):
    matches: Where
    is_table_scan: bool = False
    """Whether SQLite reads the whole table for it."""


class _Hits(NamedTuple):
    """The texts of one copy that match."""

    size: int = 0
    ids: Ids = ()
    """Empty also if they are not rare."""


def alike(scopes: Iterable[Scope]) -> list[Alike]:
    groups: dict[object, list[Scope]] = {}
    for scope in scopes:
        groups.setdefault((scope.wanted, scope.today), []).append(scope)
    return list(map(tuple, groups.values()))


class Matcher:
    def __init__(
        self, connection: Connection, scopes: Sequence[Scope], all_copy_ids: Collection[int]
    ) -> None:
        """`all_copy_ids` are those that the connection's transaction sees."""
        self._connection = connection
        self._scopes = scopes
        self._all_copy_ids = frozenset(all_copy_ids)
        self._is_sqlite = connection.dialect.name == "sqlite"
        self._rare: dict[Alike, dict[int, Ids] | None] = {}
        self._hits: dict[Alike, dict[int, _Hits]] = {}
        self.copy_id = _UNINDEXED_COPY_ID if self._is_sqlite else invoices.c.copy_id
        """For a pass over the whole table, which SQLite would else make in an index's order."""

    def matches(self, scope: Scope, *, stops_early: bool = False) -> Where:
        """`stops_early` is for a statement that takes only the first few rows in some order."""
        if not (stops_early and scope.wanted.needs_mirror_for):
            return self._matches_any((scope,))
        if (ids := self._few_ids(scope)) is None:
            return _matching_row_by_row(scope)
        return _matching((scope,), self._is_sqlite, ids)

    def finds_nothing(self, scope: Scope) -> bool:
        """Whether it has a text that none of its copy's invoices has."""
        return bool(scope.wanted.needs_mirror_for) and self._few_ids(scope) == ()

    def batches(self, scopes: Sequence[Scope]) -> Iterator[Batch]:
        """Together they cover the scopes. Those that ask the same take one pass over the table."""
        for group in alike(scopes):
            wanted, is_all = group[0].wanted, self._is_all(group)
            is_wide = wanted.customers is None and not wanted.needs_mirror_for
            if self._is_sqlite and is_wide and (is_all or len(group) > 1):
                yield Batch(_scanning(group, is_sqlite=True, is_all=is_all), is_table_scan=True)
            else:
                yield Batch(self._matches_any(group))

    def count(self, scopes: Alike) -> int:
        if scopes[0].wanted.conditions:
            count: int = self._connection.execute(_count(self._matches_any(scopes))).scalar_one()
            return count
        return sum(hits.size for hits in self._hits_of(scopes).values())

    def _matches_any(self, scopes: Alike) -> Where:
        rare = self._if_rare(scopes) if scopes[0].wanted.needs_mirror_for else None
        ids = sum(rare.values(), ()) if rare else None
        return _matching(scopes, self._is_sqlite, ids, self._is_all(scopes))

    def _is_all(self, scopes: Alike) -> bool:
        return {scope.copy.id for scope in scopes} == self._all_copy_ids

    def _few_ids(self, scope: Scope) -> Ids | None:
        # What is common in one copy may be rare in another, where reading in order would not stop.
        found = self._if_rare(self._alike_with(scope)) or self._if_rare_alone(scope)
        return None if found is None else found[scope.copy.id]

    def _alike_with(self, scope: Scope) -> Alike:
        return self._groups.get(scope, (scope,))

    @cached_property
    def _groups(self) -> dict[Scope, Alike]:
        return {scope: group for group in alike(self._scopes) for scope in group}

    def _if_rare_alone(self, scope: Scope) -> dict[int, Ids] | None:
        # PostgreSQL's index is for all copies, and it would read a whole copy to find nothing.
        if not self._is_sqlite and len(group := self._alike_with(scope)) > 1:
            self._hits_of(group)
        return self._if_rare((scope,))

    def _hits_of(self, scopes: Alike) -> dict[int, _Hits]:
        """By each copy's id. It reads all the matches, so nothing else about them need be asked."""
        if scopes not in self._hits:
            rows = self._connection.execute(_texts_by_copy(scopes, self._is_sqlite, MAX_RARE))
            self._hits[scopes] = {scope.copy.id: _Hits() for scope in scopes} | {
                copy_id: _Hits(size, tuple(ids or ())) for copy_id, size, ids in rows
            }
        return self._hits[scopes]

    def _if_rare(self, scopes: Alike) -> dict[int, Ids] | None:
        """The entry ids that have the text, for each copy's id."""
        if known := self._hits.get(self._alike_with(scopes[0])):
            own = {scope.copy.id: known[scope.copy.id] for scope in scopes}
            is_rare = sum(hits.size for hits in own.values()) <= MAX_RARE
            return {copy_id: hits.ids for copy_id, hits in own.items()} if is_rare else None
        if scopes not in self._rare:
            is_first_try = scopes == self._alike_with(scopes[0])
            query = _first_texts(scopes, self._is_sqlite, is_first_try, MAX_RARE + 1)
            rows = self._connection.execute(query).all()
            self._rare[scopes] = None
            if len(rows) <= MAX_RARE:
                self._rare[scopes] = {
                    scope.copy.id: tuple(id_ for id_, copy_id in rows if copy_id == scope.copy.id)
                    for scope in scopes
                }
        return self._rare[scopes]


@cached_statement
def _matching(scopes: Alike, is_sqlite: bool, ids: Ids | None, is_all: bool = False) -> Where:
    """`ids` are those of the entries that have the text, if they are known."""
    wanted, copy_ids = scopes[0].wanted, [scope.copy.id for scope in scopes]
    if len(scopes) == 1 or wanted.customers is not None:  # Then an index finds the rows.
        own = and_(*scopes[0].conditions(), is_among(invoices.c.copy_id, copy_ids))
    else:
        own = _scanning(scopes, is_sqlite, is_all)
    if ids is not None:
        return invoices.c.entry_id.in_(ids) & own
    if wanted.needs_mirror_for:
        found = found_by_text(scopes, is_sqlite).with_only_columns(texts.c.entry_id)
        return own & invoices.c.entry_id.in_(found)
    return own


@cached_statement
def _scanning(scopes: Alike, is_sqlite: bool, is_all: bool) -> Where:
    """`is_all` says that the mirror has no other copy, so that no row needs testing for its own."""
    copy_id = _UNINDEXED_COPY_ID if is_sqlite else invoices.c.copy_id
    is_theirs = true() if is_all else is_among(copy_id, [scope.copy.id for scope in scopes])
    return and_(*scopes[0].conditions(), is_theirs)


@cached_statement
def _matching_row_by_row(scope: Scope) -> Where:
    own = (invoices.c.copy_id == scope.copy.id, *scope.conditions())
    return and_(*own, has_the_text(scope.wanted))


@cached_statement
def _count(matches: Where) -> Executable:
    return select(func.count()).select_from(invoices).where(matches)


@cached_statement
def _texts_by_copy(scopes: Alike, is_sqlite: bool, most_ids: int) -> Executable:
    found = found_by_text(scopes, is_sqlite).subquery()
    entry_id = found.c.entry_id
    ids = func.json_group_array(entry_id, type_=JSON) if is_sqlite else func.array_agg(entry_id)
    few_ids = case((func.count() <= most_ids, ids))
    return select(found.c.copy_id, func.count(), few_ids).group_by(found.c.copy_id)


@cached_statement
def _first_texts(scopes: Alike, is_sqlite: bool, seems_rare: bool, limit: int) -> Executable:
    return found_by_text(scopes, is_sqlite, seems_rare).limit(limit)
