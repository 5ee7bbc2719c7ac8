"""Amounts in a form that both databases can add up exactly.

An amount is stored as a whole number of millionths. Where one of a row's amounts is finer than
that, or too large for 64 bits, its columns hold zeros and `odd_amounts` holds them all as text. A
sum that meets such rows reads them again, and adds them in Python.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Column, ColumnElement, Connection, Row, Select, func, literal_column, select
from sqlalchemy.exc import OperationalError

from gateway.mirror.storage.reuse import cached_statement
from gateway.model.errors import LimitExceeded
from gateway.model.money import EXACT, Money

MAX_SUMMED_ROWS = 250_000
"""Groups that the database may give for one question, before the largest are picked."""

_DIGITS = 6
_LOW_BITS = 31
_LIMIT = 2**63


def amount_columns(amounts: Mapping[str, Money | None]) -> dict[str, object]:
    scaled = {name: EXACT.scaleb(m.amount, _DIGITS) for name, m in amounts.items() if m}
    whole = {name: int(value) for name, value in scaled.items()}
    if whole == scaled and all(abs(value) < _LIMIT for value in whole.values()):
        return {**dict.fromkeys(amounts), **whole, "odd_amounts": None}
    odd = {name: money.amount for name, money in amounts.items() if money}
    zeros = dict.fromkeys(odd, 0)
    return {**dict.fromkeys(amounts), **zeros, "odd_amounts": msgspec.json.encode(odd).decode()}


Amounts = tuple[Column[int], ...]
"""Of one table."""
Parameters = Mapping[str, object]


class Summed(NamedTuple):
    key: tuple[Any, ...]
    size: int
    sums: list[Decimal]
    """For each amount: over the rows where it is known."""
    unknowns: list[int]


class Largest(NamedTuple):
    """Lets the database leave out the groups that are not among the largest of their rivals."""

    by: Column[int]
    size: int
    rivals_share: tuple[ColumnElement[Any], ...]
    is_kept: ColumnElement[bool]
    """For groups that are needed whatever their size."""


def summed(
    connection: Connection,
    keys: Select[Any],
    amounts: Amounts,
    largest: Largest | None = None,
    parts: Sequence[Parameters] = (),
) -> list[Summed]:
    """Adds up amounts by what `keys` selects. Its last key should be a number.

    `parts` split the rows that `keys` selects without parameters. A part cannot rank its groups.
    """
    assert not (largest and parts)
    width = len(keys.selected_columns)

    def rows_of(query: Select[Any]) -> Sequence[Sequence[Any]]:
        if len(parts) < 2:
            return _rows(connection, query)
        return _added_up((_rows(connection, query, part) for part in parts), width)

    try:
        rows = rows_of(_sums(keys, amounts, _plain_sum, largest))
    except OperationalError as error:
        if str(error.orig) != "integer overflow":
            raise
        rows, largest = rows_of(_sums(keys, amounts, _split_sum)), None
    has_odd_amounts = any(row[width + 1] for row in rows)
    if has_odd_amounts and largest:  # They had no part in the ranking.
        return summed(connection, keys, amounts)
    starts = range(width + 2, width + 2 + 3 * len(amounts), 3)
    found = [
        Summed(
            row[:width],
            row[width],
            [_amount(row[at], row[at + 1]) for at in starts],
            [row[width] - row[at + 2] for at in starts],
        )
        for row in map(tuple, rows)
    ]
    if has_odd_amounts:
        _add_odd_amounts(connection, keys, amounts, {one.key: one.sums for one in found})
    return found


def _added_up(parts: Iterable[Sequence[Row[Any]]], width: int) -> list[tuple[Any, ...]]:
    """One row for each key. A sum of nothing but nulls becomes zero."""
    by_key = defaultdict(list)
    for part in parts:
        for row in part:
            by_key[row[:width]].append(row[width:])
        _check_size(by_key)
    return [
        (*key, *(sum(filter(None, column)) for column in zip(*rows, strict=True)))
        for key, rows in by_key.items()
    ]


def _amount(high: int | None, low: int | Decimal | None) -> Decimal:
    return EXACT.scaleb(((high or 0) << _LOW_BITS) + int(low or 0), -_DIGITS)


def _add_odd_amounts(
    connection: Connection,
    keys: Select[Any],
    amounts: Amounts,
    sums: Mapping[tuple[Any, ...], list[Decimal]],
) -> None:
    odd = amounts[0].table.c.odd_amounts
    query = keys.where(odd.is_not(None)).add_columns(odd, func.count())
    rows = _rows(connection, query.group_by(*keys.selected_columns, odd))
    for *key, text, size in map(list, rows):
        each, own = msgspec.json.decode(text, type=dict[str, Decimal]), sums[tuple(key)]
        for at, amount in enumerate(amounts):
            own[at] = EXACT.fma(each.get(amount.name, 0), size, own[at])


def _plain_sum(amount: Column[int]) -> tuple[ColumnElement[Any], ...]:
    return literal_column("0").label(None), func.sum(amount)


def _split_sum(amount: Column[int]) -> tuple[ColumnElement[Any], ...]:
    """Of the high bits and of the low bits, since SQLite's SUM overflows at 64."""
    high = amount.bitwise_rshift(literal_column(str(_LOW_BITS)))
    low = amount.bitwise_and(literal_column(str(2**_LOW_BITS - 1)))
    return func.sum(high), func.sum(low)


@cached_statement
def _sums(
    keys: Select[Any],
    amounts: Amounts,
    sum_of: Callable[[Column[int]], tuple[ColumnElement[Any], ...]],
    largest: Largest | None = None,
) -> Select[Any]:
    """A row has its key, its size and its odd rows; then each amount's high, low and count."""
    odd_rows = func.count(amounts[0].table.c.odd_amounts)
    # SQLite sorts fastest when a number comes first.
    query = keys.add_columns(func.count(), odd_rows).group_by(*reversed(keys.selected_columns))
    for amount in amounts:
        query = query.add_columns(*sum_of(amount), func.count(amount if amount.nullable else None))
    if largest:
        size = func.coalesce(func.sum(largest.by), 0)
        rank = func.rank().over(
            partition_by=[*largest.rivals_share, largest.is_kept], order_by=size.desc()
        )
        is_wanted = (rank <= largest.size) | largest.is_kept | (odd_rows > 0)
        ranked = query.add_columns(is_wanted.label("is_wanted")).subquery()
        query = select(ranked).where(ranked.c.is_wanted)
    return query


@cached_statement
def _one_beyond(limit: int, query: Select[Any]) -> Select[Any]:
    return query.limit(limit + 1)


def _rows(
    connection: Connection, query: Select[Any], parameters: Parameters | None = None
) -> Sequence[Row[Any]]:
    rows = connection.execute(_one_beyond(MAX_SUMMED_ROWS, query), parameters).all()
    _check_size(rows)
    return rows


def _check_size(groups: Sized) -> None:
    if len(groups) > MAX_SUMMED_ROWS:
        what = "There are too many groups to rank"
        raise LimitExceeded(what, "max_ranked_groups", MAX_SUMMED_ROWS)
