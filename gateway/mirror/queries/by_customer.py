"""Reads the first rows of many customers' lists, or counts them, in one statement."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

from sqlalchemy import Column, Connection, FromClause, Select, Table, func, select, true

from gateway.mirror.queries.scopes import Scope, Where, owned_by
from gateway.mirror.storage.tables import customers
from gateway.model.records import CustomerKey


def is_among_first_of_customer(
    connection: Connection, scopes: Sequence[Scope], id_: Column[int], first_rows: Select[Any]
) -> Where:
    """Picks the rows that `first_rows` would give for each customer whom the scopes name.

    That query selects `id_`, with an order and a limit. It runs once for each customer, on the
    table's index by customer, so the length of their lists costs nothing.
    """
    table = id_.table
    first_rows = first_rows.where(
        table.c.copy_id == customers.c.copy_id, table.c.customer_id == customers.c.customer_id
    ).correlate(customers)
    if connection.dialect.name == "postgresql":
        lateral = first_rows.lateral()
        ids = select(lateral.c[0]).join_from(customers, lateral, true())
    else:  # SQLite has no LATERAL, but runs this in the same way.
        same_id = _alias_of(table).c[id_.name]
        ids = select(same_id).join_from(customers, same_id.table, same_id.in_(first_rows))
    return id_.in_(ids.where(owned_by(customers, scopes)).correlate(None))


@cache
def _alias_of(table: Table) -> FromClause:
    """An alias builds all of its columns anew, which takes longer than a small page does."""
    return table.alias()


def count_by_customer(
    connection: Connection, scopes: Sequence[Scope], table: Table, condition: Where
) -> Counter[CustomerKey]:
    sources, owner = {s.copy.id: s.source for s in scopes}, (table.c.copy_id, table.c.customer_id)
    rows = connection.execute(select(*owner, func.count()).where(condition).group_by(*owner))
    return Counter({(sources[copy_id], native_id): count for copy_id, native_id, count in rows})
