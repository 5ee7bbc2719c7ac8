"""Pages by keyset: each starts at the key of the row before it, so its depth costs nothing.

Each copy's next rows come straight from an index, and one statement merges those of many copies.
Rows without a value come last in both directions, so they are a section of their own.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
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
    Subquery,
    bindparam,
    literal_column,
    select,
    tuple_,
    union_all,
)

from gateway.mirror.queries.conditions import Where
from gateway.mirror.storage.reuse import cached_statement

SOURCES_PER_STATEMENT = 100
"""SQLite refuses a union of more than 500, and PostgreSQL plans a long one slowly."""
_BEFORE_ALL_SOURCES, _AFTER_ALL_SOURCES = "\0", "\U0010ffff"


class Key(Struct, frozen=True, order=True, array_like=True, gc=False):
    """A row's place in an order."""

    value: int | str
    source: str
    id: int | str


class Range(NamedTuple):
    """Up to `limit` rows, from `start` toward `stop`. Neither end is included."""

    limit: int
    start: Key | None = None
    stop: Key | None = None
    is_backward: bool = False


Joining = Callable[[Subquery], Select[Any]]
"""Selects what is wanted of the merged rows, and of any other table."""


class Keyset(NamedTuple):
    column: Column[Any]
    absent: int | str
    """What the column holds for no value. It is at one end of all the values."""
    tie_breaker: Column[Any]
    is_ascending: bool
    is_absent_highest: bool = False

    def rows(
        self,
        connection: Connection,
        queries: Mapping[str, Select[Any]],
        within: Range,
        joining: Joining = lambda _: select(),
    ) -> list[tuple[Key, Sequence[Any]]]:
        """Of each source's query, nearest to the start first."""
        limit, start, stop, is_backward = within
        is_rising = self.is_ascending != is_backward
        sections = [True, False] if is_backward else [False, True]
        if start:
            sections = sections[sections.index(start.value == self.absent) :]
        found: list[tuple[Key, Sequence[Any]]] = []
        each, size = sorted(queries.items()), SOURCES_PER_STATEMENT
        groups = [tuple(each[at : at + size]) for at in range(0, len(each), size)]
        for is_absent in sections:
            values = {"value": start.value, "id": start.id} if start else {}
            room, section = limit - len(found), []
            for group in groups:
                query = self._merged(group, joining, is_absent, is_rising, _start_in(group, start))
                rows = connection.execute(query, values | {"room": room}).all()
                section += [(Key(row[-3], group[row[-2]][0], row[-1]), row[:-3]) for row in rows]
            found += sorted(section, key=itemgetter(0), reverse=not is_rising)[:room]
            start = None
            if len(found) == limit:
                break
        if stop is None:
            return found
        ends = (lambda key: (stop, key)) if is_backward else (lambda key: (key, stop))
        return [row for row in found if self._precedes(*ends(row[0]))]

    @cached_statement
    def _merged(
        self,
        queries: tuple[tuple[str, Select[Any]], ...],
        joining: Joining,
        is_absent: bool,
        is_rising: bool,
        start: str | None,
    ) -> Executable:
        """`start` is the source of the row to start from. Its value and id are parameters."""
        room, each = bindparam("room", type_=Integer), []
        for number, (source, query) in enumerate(queries):
            own = query.add_columns(literal_column(str(number)).label("sort_source"))
            own = self._next_rows(own, source, is_absent, is_rising, start)
            each.append(select(own.limit(room).subquery()))
        all_ = union_all(*each).subquery()
        merged = select(all_).order_by(*_ordered(_key_of(all_), is_rising)).limit(room).subquery()
        key = _key_of(merged)
        return joining(merged).add_columns(*key).order_by(*_ordered(key, is_rising))

    def _next_rows(
        self, query: Select[Any], source: str, is_absent: bool, is_rising: bool, start: str | None
    ) -> Select[Any]:
        column = self.column
        query = query.add_columns(column.label("sort_value"), self.tie_breaker.label("sort_id"))
        query = query.order_by(*_ordered((column, self.tie_breaker), is_rising))
        if start:
            query = query.where(self._is_beyond(start, source, is_rising))
            # Then the start alone bounds the section. Of two bounds, SQLite may use the wrong one.
            if is_absent == (is_rising == self.is_absent_highest):
                return query
        # No equality, with which PostgreSQL may read the whole table in the tie breaker's order.
        if self.is_absent_highest:
            return query.where(column >= self.absent if is_absent else column < self.absent)
        return query.where(column <= self.absent if is_absent else column > self.absent)

    def _is_beyond(self, start: str, source: str, is_rising: bool) -> Where:
        column, tie_breaker = self.column, self.tie_breaker
        value, id_ = bindparam("value", type_=column.type), bindparam("id", type_=tie_breaker.type)
        if source != start:  # Among equal values, it is wholly on one side of the start.
            if (source > start) == is_rising:
                return column >= value if is_rising else column <= value
            return column > value if is_rising else column < value
        own, other = tuple_(column, tie_breaker), tuple_(value, id_)
        return own > other if is_rising else own < other

    def _precedes(self, one: Key, other: Key) -> bool:
        if (one.value == self.absent) != (other.value == self.absent):
            return other.value == self.absent
        return one < other if self.is_ascending else one > other


def _start_in(group: Sequence[tuple[str, object]], start: Key | None) -> str | None:
    """The start's source. Beyond a group's ends one name does for all, so statements are reused."""
    if start is None:
        return None
    if start.source < group[0][0]:
        return _BEFORE_ALL_SOURCES
    return _AFTER_ALL_SOURCES if start.source > group[-1][0] else start.source


def _key_of(rows: Subquery) -> list[ColumnElement[Any]]:
    return [rows.c.sort_value, rows.c.sort_source, rows.c.sort_id]


def _ordered(columns: Iterable[ColumnElement[Any]], is_rising: bool) -> list[ColumnElement[Any]]:
    return [one if is_rising else one.desc() for one in columns]
