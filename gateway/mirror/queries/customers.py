"""The customers of the invoices that a caller may see."""

from collections.abc import Collection, Iterator, Sequence

from sqlalchemy import and_, bindparam, exists, func, select

from gateway.mirror.queries.conditions import Scope, Where
from gateway.mirror.queries.keyset import Key, Keyset, Range
from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.snapshots import STORED, Stored
from gateway.mirror.storage.tables import customers, invoices
from gateway.model.filters import Filter

Named = tuple[str, str]
"""A source, and a customer's id there."""

_BY_NAME = Keyset(customers.c.name_key, "", customers.c.customer_id, is_ascending=True)
_NAMING = (
    select(customers.c.customer_id, *STORED)
    .join_from(customers, invoices, invoices.c.entry_id == customers.c.entry_id)
    .where(
        customers.c.copy_id.in_(bindparam("copy_ids")),
        customers.c.customer_id.in_(bindparam("customer_ids")),
    )
)


def customers_after(
    transaction: ReadTransaction, words: Sequence[str], after: Key | None, limit: int
) -> list[Key]:
    queries = {
        s.source: select(customers.c.copy_id).where(_is_listed(s, words))
        for s in transaction.scopes
    }
    return [key for key, _ in _BY_NAME.rows(transaction.connection, queries, Range(limit, after))]


def customer_count(transaction: ReadTransaction, words: Sequence[str]) -> int:
    def compute(scopes: list[Scope]) -> Iterator[tuple[Scope, int]]:
        for scope in scopes:
            query = select(func.count()).select_from(customers).where(_is_listed(scope, words))
            yield scope, transaction.connection.execute(query).scalar_one()

    return sum(transaction.for_each(("customer count", tuple(words)), compute))


def _is_listed(scope: Scope, words: Sequence[str]) -> Where:
    conditions = [customers.c.customer_text.contains(word, autoescape=True) for word in words]
    if scope.is_for_customer:
        has_one = exists().where(_is_seen(scope), invoices.c.customer_id == customers.c.customer_id)
        conditions += [customers.c.customer_id.in_(scope.wanted.customers or ()), has_one]
    return and_(customers.c.copy_id == scope.copy.id, *conditions)


def _is_seen(scope: Scope) -> Where:
    rights = Filter(customers=scope.wanted.customers, is_shown_to_customer=True)
    return and_(invoices.c.copy_id == scope.copy.id, *scope._replace(wanted=rights).conditions())


def invoices_naming(transaction: ReadTransaction, wanted: Collection[Named]) -> dict[Named, Stored]:
    """Finds the newest invoice of each of those customers, from which their record is read."""
    sources = {scope.copy.id: scope.source for scope in transaction.scopes}
    values = {"copy_ids": list(sources), "customer_ids": list({id_ for _, id_ in wanted})}
    rows = transaction.connection.execute(_NAMING, values).all() if wanted else []
    found = {(sources[row.copy_id], row.customer_id): Stored(*row[1:]) for row in rows}
    return {name: stored for name, stored in found.items() if name in wanted}
