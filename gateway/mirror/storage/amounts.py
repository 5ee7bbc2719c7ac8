"""Amounts in a form that both databases can add up exactly.

An amount is stored as a whole number of millionths. Where one of a row's amounts is finer than
that, or too large for 64 bits, its columns hold zeros and `odd_amounts` holds them all as text. A
sum that meets such rows reads them again, and adds them in Python.

A stored sum is split into its high bits and its low bits, so that neither part overflows.
"""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Row,
    Select,
    Table,
    case,
    func,
    literal_column,
    select,
)
from sqlalchemy.exc import OperationalError

from gateway.model.errors import LimitExceeded
from gateway.model.money import EXACT, Money

MAX_SUMMED_ROWS = 250_000
"""One statement may return so many groups, before the largest are picked."""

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


def stored_amount(row: Any, name: str, currency: str | None) -> Money | None:
    """Reads one of the amounts that `amount_columns` gave to a row."""
    if (scaled := getattr(row, name)) is None or currency is None:
        return None
    if row.odd_amounts is None:
        return Money.of(EXACT.scaleb(scaled, -_DIGITS), currency)
    return Money.of(msgspec.json.decode(row.odd_amounts, type=dict[str, Decimal])[name], currency)


AmountColumns = tuple[Column[int], ...]
"""These all belong to one table."""


class SumRow(NamedTuple):
    """One group, with each amount's sum where it is known and the count of rows where it is not."""

    key: tuple[Any, ...]
    size: int
    sums: list[Decimal]
    unknowns: list[int]


class TopGroups(NamedTuple):
    """Lets the database leave out the groups that are not among the largest of their partition."""

    by: Column[int]
    size: int
    partition_by: tuple[ColumnElement[Any], ...]
    is_always_kept: ColumnElement[bool]


def sum_amounts(
    connection: Connection, keys: Select[Any], amounts: AmountColumns, top: TopGroups | None = None
) -> list[SumRow]:
    """Adds up amounts by what `keys` selects. The last key should be a number."""
    try:
        rows = _fetch(connection, _select_sums(keys, amounts, _plain_sum, top))
    except OperationalError as error:
        if str(error.orig) != "integer overflow":
            raise
        rows, top = _fetch(connection, _select_sums(keys, amounts, split_sum)), None
    found, has_odd_amounts = _to_sum_rows(rows, keys, amounts)
    if has_odd_amounts and top:  # Those amounts had no part in the ranking.
        return sum_amounts(connection, keys, amounts)
    if has_odd_amounts:
        _add_odd_amounts(connection, keys, amounts, found, amounts[0].table, func.count())
    return found


def sum_stored_sums(
    connection: Connection, keys: Select[Any], amounts: AmountColumns, table: Table
) -> list[SumRow]:
    """Does what `sum_amounts` does, on a table whose rows are each the sum of `size` rows."""
    size = func.sum(table.c.size)
    query = keys.add_columns(size, func.count(table.c.odd_amounts))
    for amount in amounts:
        high, low = table.c[f"{amount.name}_high"], table.c[f"{amount.name}_low"]
        known = func.sum(case((low.is_not(None), table.c.size), else_=literal_column("0")))
        query = query.add_columns(func.sum(high), func.sum(low), known)
    rows = _fetch(connection, query.group_by(*reversed(keys.selected_columns)))
    found, has_odd_amounts = _to_sum_rows(rows, keys, amounts)
    if has_odd_amounts:
        _add_odd_amounts(connection, keys, amounts, found, table, size)
    return found


def _to_sum_rows(
    rows: Sequence[Row[*tuple[Any, ...]]], keys: Select[Any], amounts: AmountColumns
) -> tuple[list[SumRow], bool]:
    """Also tells whether the sums lack odd amounts."""
    width = len(keys.selected_columns)
    starts = range(width + 2, width + 2 + 3 * len(amounts), 3)
    found = [
        SumRow(
            row[:width],
            row[width],
            [_to_decimal(row[at], row[at + 1]) for at in starts],
            [row[width] - row[at + 2] for at in starts],
        )
        for row in map(tuple, rows)
    ]
    return found, any(row[width + 1] for row in rows)


def _to_decimal(high: int | Decimal | None, low: int | Decimal | None) -> Decimal:
    return EXACT.scaleb((int(high or 0) << _LOW_BITS) + int(low or 0), -_DIGITS)


def _add_odd_amounts(
    connection: Connection,
    keys: Select[Any],
    amounts: AmountColumns,
    found: Sequence[SumRow],
    table: Table,
    group_size: ColumnElement[int],
) -> None:
    odd, sums_by_key = table.c.odd_amounts, {row.key: row.sums for row in found}
    query = keys.where(odd.is_not(None)).add_columns(odd, group_size)
    for *key, text, size in _fetch(connection, query.group_by(*keys.selected_columns, odd)):
        values, sums = msgspec.json.decode(text, type=dict[str, Decimal]), sums_by_key[tuple(key)]
        for at, amount in enumerate(amounts):
            sums[at] = EXACT.fma(values.get(amount.name, 0), size, sums[at])


def _plain_sum(amount: Column[int]) -> tuple[ColumnElement[Any], ...]:
    return literal_column("0").label(None), func.sum(amount)


def split_sum(amount: ColumnElement[int]) -> tuple[ColumnElement[Any], ...]:
    """Sums the high bits and the low bits apart, since SQLite's SUM overflows at 64 bits."""
    high = amount.bitwise_rshift(literal_column(str(_LOW_BITS)))
    low = amount.bitwise_and(literal_column(str(2**_LOW_BITS - 1)))
    return func.sum(high), func.sum(low)


def _select_sums(
    keys: Select[Any],
    amounts: AmountColumns,
    sum_of: Callable[[Column[int]], tuple[ColumnElement[Any], ...]],
    top: TopGroups | None = None,
) -> Select[Any]:
    """A row has its key, its size and its odd rows, and then each amount's high, low and count."""
    odd_rows = func.count(amounts[0].table.c.odd_amounts)
    # SQLite sorts fastest when a number comes first.
    query = keys.add_columns(func.count(), odd_rows).group_by(*reversed(keys.selected_columns))
    for amount in amounts:
        query = query.add_columns(*sum_of(amount), func.count(amount if amount.nullable else None))
    if top:
        rank = func.rank().over(
            partition_by=[*top.partition_by, top.is_always_kept],
            order_by=func.coalesce(func.sum(top.by), 0).desc(),
        )
        is_kept = (rank <= top.size) | top.is_always_kept | (odd_rows > 0)
        ranked = query.add_columns(is_kept.label("is_kept")).subquery()
        query = select(ranked).where(ranked.c.is_kept)
    return query


def _fetch(connection: Connection, query: Select[Any]) -> Sequence[Row[*tuple[Any, ...]]]:
    rows = connection.execute(query.limit(MAX_SUMMED_ROWS + 1)).all()
    if len(rows) > MAX_SUMMED_ROWS:
        what = "There are too many groups to rank"
        raise LimitExceeded(what, "max_ranked_groups", MAX_SUMMED_ROWS)
    return rows
