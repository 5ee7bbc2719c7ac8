"""Keyset pagination: a page starts at the key of the row before it, so its depth costs nothing.

Each copy's next rows come straight from an index, and one statement merges those of many copies.
Rows without a value come last in both directions, so they are read as a section of their own.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from msgspec import Struct
from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Executable,
    Integer,
    Select,
    bindparam,
    literal_column,
    select,
    tuple_,
    union_all,
)

from gateway.mirror.queries.scopes import Where

SOURCES_PER_STATEMENT = 100
"""SQLite refuses a union of more than 500, and PostgreSQL plans a long one slowly."""
_BEFORE_ALL_SOURCES, _AFTER_ALL_SOURCES = "\0", "\U0010ffff"


class SortKey(Struct, frozen=True, order=True, array_like=True, gc=False):
    """A row's place in a sort order."""

    value: int | str
    source: str
    id: int | str


class PageBounds(NamedTuple):
    """Asks for up to `limit` rows, from `start` toward `stop`. Neither end is included."""

    limit: int
    start: SortKey | None = None
    stop: SortKey | None = None
    is_backward: bool = False


class Keyset(NamedTuple):
    """A sort order that an index has for each copy."""

    column: Column[Any]
    null_value: int | str | None
    """The column holds this for no value, if it may lack one. It lies at one end of the values."""
    tie_breaker: Column[Any]
    is_ascending: bool
    is_null_highest: bool = False

    def read(
        self, connection: Connection, queries: Mapping[str, Select[Any]], bounds: PageBounds
    ) -> list[tuple[SortKey, Sequence[Any]]]:
        """Merges the rows of each source's query, nearest to the start first."""
        limit, start, stop, is_backward = bounds
        is_rising = self.is_ascending != is_backward
        sections = [True, False] if is_backward else [False, True]
        if self.null_value is None:
            sections = [False]
        elif start:
            sections = sections[sections.index(start.value == self.null_value) :]
        found: list[tuple[SortKey, Sequence[Any]]] = []
        ordered, size = sorted(queries.items()), SOURCES_PER_STATEMENT
        groups = [tuple(ordered[at : at + size]) for at in range(0, len(ordered), size)]
        for is_null in sections:
            values = {"value": start.value, "id": start.id} if start else {}
            room, section = limit - len(found), []
            for group in groups:
                query = self._merge(group, is_null, is_rising, _start_source(group, start))
                rows = connection.execute(query, values | {"limit": room}).all()
                section += [(SortKey(r[-3], group[r[-2]][0], r[-1]), r[:-3]) for r in rows]
            found += sorted(section, key=itemgetter(0), reverse=not is_rising)[:room]
            start = None
            if len(found) == limit:
                break
        if stop is None:
            return found
        if is_backward:
            return [(key, row) for key, row in found if self._precedes(stop, key)]
        return [(key, row) for key, row in found if self._precedes(key, stop)]

    def order(self, is_backward: bool) -> list[ColumnElement[Any]]:
        """Returns the ORDER BY that gives one source's rows as `read` would."""
        order = _directed((self.column, self.tie_breaker), self.is_ascending != is_backward)
        if self.is_ascending == self.is_null_highest:  # An index has the nulls last by itself.
            return order
        return _directed([self.column == self.null_value], not is_backward) + order

    @lru_cache(maxsize=64)  # noqa: B019 (SQLAlchemy builds it more slowly than a database runs it.)
    def _merge(
        self,
        queries: tuple[tuple[str, Select[Any]], ...],
        is_null: bool,
        is_rising: bool,
        start_source: str | None,
    ) -> Executable:
        """Builds the union. The limit, and the start's value and id, are its parameters."""
        limit, branches = bindparam("limit", type_=Integer), []
        for number, (source, query) in enumerate(queries):
            branch = query.add_columns(
                self.column.label("sort_value"),
                literal_column(str(number)).label("sort_source"),
                self.tie_breaker.label("sort_id"),
            ).where(*self._section(source, is_null, is_rising, start_source))
            branch = branch.order_by(*_directed((self.column, self.tie_breaker), is_rising))
            branches.append(select(branch.limit(limit).subquery()))
        rows = union_all(*branches).subquery()
        key = (rows.c.sort_value, rows.c.sort_source, rows.c.sort_id)
        return select(rows).order_by(*_directed(key, is_rising)).limit(limit)

    def _section(
        self, source: str, is_null: bool, is_rising: bool, start_source: str | None
    ) -> Iterable[Where]:
        """Yields the bounds of a source's remaining rows with a value, or of those without one."""
        if start_source:
            yield self._is_past_start(start_source, source, is_rising)
            # The start alone bounds this section. Of two bounds, SQLite may use the wrong one.
            if is_null == (is_rising == self.is_null_highest):
                return
        # With an equality, PostgreSQL may read the whole table in the tie breaker's order.
        column, null = self.column, self.null_value
        if null is None:
            return
        if self.is_null_highest:
            yield column >= null if is_null else column < null
        else:
            yield column <= null if is_null else column > null

    def _is_past_start(self, start_source: str, source: str, is_rising: bool) -> Where:
        column, tie_breaker = self.column, self.tie_breaker
        value, id_ = bindparam("value", type_=column.type), bindparam("id", type_=tie_breaker.type)
        if source != start_source:  # Its rows of equal value are all on one side of the start.
            if (source > start_source) == is_rising:
                return column >= value if is_rising else column <= value
            return column > value if is_rising else column < value
        key, start = tuple_(column, tie_breaker), tuple_(value, id_)
        return key > start if is_rising else key < start

    def _precedes(self, one: SortKey, other: SortKey) -> bool:
        if (one.value == self.null_value) != (other.value == self.null_value):
            return other.value == self.null_value
        return one < other if self.is_ascending else one > other


def _start_source(group: Sequence[tuple[str, object]], start: SortKey | None) -> str | None:
    """Gives one name to all sources beyond an end of the group, so that statements are reused."""
    if start is None:
        return None
    if start.source < group[0][0]:
        return _BEFORE_ALL_SOURCES
    return _AFTER_ALL_SOURCES if start.source > group[-1][0] else start.source


def _directed(columns: Iterable[ColumnElement[Any]], is_rising: bool) -> list[ColumnElement[Any]]:
    return [column if is_rising else column.desc() for column in columns]
