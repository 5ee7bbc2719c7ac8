"""Keeps the sums of each day, so that a report over all invoices reads days and not invoices.

A `Series` says which rows a report adds up, and by what. A writer subtracts rows from the daily
sums before it changes them, and adds them afterwards, in the same transaction. The daily sums have
the series' columns under the same names, so one query reads either.
"""

import operator
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Executable,
    FromClause,
    Integer,
    Select,
    Text,
    bindparam,
    cast,
    delete,
    func,
    literal,
    literal_column,
    select,
    true,
)
from sqlalchemy.dialects import postgresql, sqlite

from gateway.mirror.storage.amounts import AmountColumns, split_sum
from gateway.mirror.storage.tables import daily_sums, invoices, movements, taxes
from gateway.model.balances import BALANCE_STATUSES
from gateway.model.enums import InvoiceKind, InvoiceStatus
from gateway.model.movements import MovementKind
from gateway.model.totals import MEASURES

SINCE_VERSION = 2
"""Rows of an earlier `DERIVATION_VERSION` are in no daily sum, and have no ledger."""

Columns = Mapping[str, ColumnElement[Any]]


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    rows: FromClause
    condition: ColumnElement[bool]
    """This picks the rows that the report is about, whatever its filter."""
    columns: Columns
    """The sums are grouped by these. A filter's currency is tested on `counted_currency`."""
    amounts: AmountColumns
    statuses: frozenset[InvoiceStatus] = frozenset({InvoiceStatus.ISSUED})
    """The report counts invoices of these statuses, unless its filter names others."""
    is_activity: bool = False
    """Its rows are movements, some of which count for another invoice than their own, or none."""

    @property
    def is_summed(self) -> ColumnElement[bool]:
        """Picks the rows that are in the daily sums."""
        if self.is_activity:
            return self.condition & movements.c.counted_currency.is_not(None)
        return self.condition & invoices.c.is_summed & is_counted(self.statuses)


def is_counted(statuses: Iterable[InvoiceStatus] = Series.statuses) -> ColumnElement[bool]:
    names = sorted(status.name for status in statuses)
    return (invoices.c.kind == InvoiceKind.INVOICE.name) & invoices.c.status.in_(names)


_INVOICE_CURRENCY = {"currency": invoices.c.currency, "counted_currency": invoices.c.currency}
_INVOICE_COLUMNS = {
    "day": invoices.c.issue_day,
    "month": invoices.c.issue_month,
} | _INVOICE_CURRENCY
_TAX_COLUMNS = {
    name: taxes.c[name] for name in ("rate", "is_reverse_charge", "is_tax_exempt", "country")
}
_ACTIVITY_COLUMNS: Columns = {
    "day": func.coalesce(movements.c.day, movements.c.first_day),
    "month": func.coalesce(movements.c.month, movements.c.first_month),
    "last_day": func.coalesce(movements.c.day, movements.c.last_day),
    "last_month": func.coalesce(movements.c.month, movements.c.last_month),
    **{
        name: movements.c[name] for name in ("kind", "currency", "counted_currency", "is_contested")
    },
}

TOTALS = Series(
    "totals", invoices, true(), _INVOICE_COLUMNS, tuple(invoices.c[name] for name in MEASURES)
)
TAXES = Series(
    "taxes",
    invoices.join(taxes, taxes.c.entry_id == invoices.c.entry_id),
    taxes.c.credit_number.is_(None),
    {**_INVOICE_COLUMNS, **_TAX_COLUMNS},
    (taxes.c.net, taxes.c.tax),
)
ACTIVITY = Series(
    "activity",
    movements,
    movements.c.is_activity,
    _ACTIVITY_COLUMNS,
    (movements.c.amount,),
    is_activity=True,
)
CREDITED_TAXES = Series(
    "credited taxes",
    movements.outerjoin(
        taxes,
        (taxes.c.entry_id == movements.c.entry_id) & (taxes.c.credit_number == movements.c.number),
    ),
    movements.c.is_activity & (movements.c.kind == MovementKind.CREDITED.value),
    {**_ACTIVITY_COLUMNS, **_TAX_COLUMNS},
    (taxes.c.net, taxes.c.tax),
    is_activity=True,
)
BALANCES = Series(
    "balances",
    invoices.join(movements, movements.c.entry_id == invoices.c.entry_id),
    movements.c.changes_balance,
    {
        "day": movements.c.first_day,
        "month": movements.c.first_month,
        "last_day": movements.c.last_day,
        "last_month": movements.c.last_month,
        "kind": movements.c.kind,
        "is_contested": movements.c.is_contested,
        **_INVOICE_CURRENCY,
    },
    (movements.c.balance_change,),
    BALANCE_STATUSES,
)

_OF_MOVEMENTS = (ACTIVITY, CREDITED_TAXES, BALANCES)
ALL_SERIES = (TOTALS, TAXES, *_OF_MOVEMENTS)
ADD, SUBTRACT = 1, -1


def apply_invoices(
    connection: Connection, copy_id: int, entry_ids: Collection[int], sign: int
) -> None:
    """Adds all the rows of these invoices to the daily sums, or subtracts them."""
    for series in ALL_SERIES:
        table = movements if series.is_activity else invoices
        _apply(connection, copy_id, series, table.c.entry_id, entry_ids, sign)


def apply_movements(
    connection: Connection, copy_id: int, movement_ids: Collection[int], sign: int
) -> None:
    """Adds these movements to the daily sums, or subtracts them."""
    for series in _OF_MOVEMENTS:
        _apply(connection, copy_id, series, movements.c.id, movement_ids, sign)


def _apply(
    connection: Connection,
    copy_id: int,
    series: Series,
    id_column: Column[int],
    ids: Collection[int],
    sign: int,
) -> None:
    if not ids:
        return
    statement = _upsert(connection.dialect.name, series, id_column, sign)
    result = connection.execute(statement, {"copy": copy_id, "ids": list(ids)})
    if sign == SUBTRACT and (empty := [key for key, size in result if not size]):
        is_own = (daily_sums.c.copy_id == copy_id) & (daily_sums.c.series == series.name)
        connection.execute(delete(daily_sums).where(is_own, daily_sums.c.key.in_(empty)))


@cache
def _upsert(dialect: str, series: Series, id_column: Column[int], sign: int) -> Executable:
    """Builds the statement that applies rows. A subtraction returns the sums' keys and sizes."""
    query = _select_daily_sums(series, id_column.in_(bindparam("ids", expanding=True)), sign)
    names = query.selected_columns.keys()
    insert = (sqlite.insert if dialect == "sqlite" else postgresql.insert)(daily_sums)
    statement = insert.from_select(names, query).on_conflict_do_update(
        index_elements=list(daily_sums.primary_key),
        set_={
            name: daily_sums.c[name] + insert.excluded[name]
            for name in names[names.index("size") :]
        },
    )
    return statement if sign == ADD else statement.returning(daily_sums.c.key, daily_sums.c.size)


def _select_daily_sums(
    series: Series, where: ColumnElement[bool], sign: int
) -> Select[*tuple[Any, ...]]:
    """Rows whose amounts are unknown or odd make sums of their own, so that they can be counted."""
    columns = {**series.columns, "odd_amounts": series.amounts[0].table.c.odd_amounts}
    query = select(*(column.label(name) for name, column in columns.items()), *series.amounts)
    rows = query.select_from(series.rows).where(series.is_summed, where).subquery()
    keys = [rows.c[name] for name in columns]
    unknowns = [rows.c[amount.name].is_(None) for amount in series.amounts]
    factor = literal_column(str(sign), Integer)
    return select(
        bindparam("copy", type_=Integer).label("copy_id"),
        literal(series.name).label("series"),
        _composite_key([*keys, *unknowns]).label("key"),
        *keys,
        (factor * func.count()).label("size"),
        *(
            (factor * total).label(f"{amount.name}_{part}")
            for amount in series.amounts
            for part, total in zip(("high", "low"), split_sum(rows.c[amount.name]), strict=True)
        ),
    ).group_by(*keys, *unknowns)


def _composite_key(values: Iterable[ColumnElement[Any]]) -> ColumnElement[str]:
    """Joins values that may be null, which a primary key may not. One of them may be any text."""
    mark, null = literal_column("'|='", Text), literal_column("'|'", Text)
    texts: list[ColumnElement[str]] = [
        func.coalesce(mark + cast(one, Text), null) for one in values
    ]
    return reduce(operator.add, texts)
