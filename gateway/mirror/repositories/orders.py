"""Pages of orders, and the invoices of an order."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from sqlalchemy import exists, func, select, tuple_

from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.scopes import Where, group_ignoring_customers, owned_by
from gateway.mirror.repositories.records import (
    RecordRepository,
    RowAndInvoice,
    RowQuery,
    invoice_is_in_scope,
    is_of_same_customers,
)
from gateway.mirror.storage.tables import invoices, orders
from gateway.model.pages import MAX_UNPAGED
from gateway.model.records import Order, OrderKey, Part, Parts
from gateway.sources.list_requests import ListRequest
from gateway.sources.source import Snapshot

_newer = orders.alias("newer")


class OrderRepository(RecordRepository[Order]):
    """An order has a row for each of its invoices, and is listed by the newest that is in scope."""

    table = orders
    noun = "order"
    parts = frozenset({Part.ORDER})

    def _conditions(self, row_query: RowQuery) -> Iterator[Where]:
        if (statuses := row_query.filter.statuses) is not None:
            yield orders.c.status.in_(statuses)
        yield ~exists().correlate(orders).where(
            _newer.c.copy_id == orders.c.copy_id,
            _newer.c.native_id == orders.c.native_id,
            tuple_(_newer.c.position + 0, _newer.c.tie_breaker)  # So it goes by the id's index.
            < tuple_(orders.c.position, orders.c.tie_breaker),
            is_of_same_customers(_newer, orders, row_query),
            invoice_is_in_scope(_newer, row_query),
        )

    def _records(
        self, transaction: ReadTransaction, rows: list[RowAndInvoice]
    ) -> list[Order | None]:
        return [invoice.value.order if invoice else None for _, invoice in rows]

    async def invoices_by_order(
        self, request: ListRequest, keys: Collection[OrderKey], parts: Parts
    ) -> dict[OrderKey, list[Snapshot]]:
        """Returns each order's newest invoices. It raises unless all the sources can be read."""
        scopes = self._require_scopes(request)
        newest_first = (orders.c.position, orders.c.tie_breaker)
        place = func.row_number().over(
            partition_by=(orders.c.copy_id, orders.c.native_id), order_by=newest_first
        )

        def query(transaction: ReadTransaction) -> list[RowAndInvoice]:
            rows = []
            for group in group_ignoring_customers(scopes):
                ranked = (
                    select(orders.c.entry_id, orders.c.native_id, place.label("place"))
                    .join(invoices, invoices.c.entry_id == orders.c.entry_id)
                    .where(orders.c.native_id.in_({native_id for _, native_id in keys}))
                    .where(owned_by(orders, group), *group[0].row_conditions())
                    .subquery()
                )
                newest = select(ranked.c.native_id).where(ranked.c.place <= MAX_UNPAGED)
                newest = newest.join(invoices, invoices.c.entry_id == ranked.c.entry_id)
                rows += transaction.rows_with_invoices(newest.order_by(ranked.c.place), parts)
            return rows

        rows, completeness = await self._runner.run(request, scopes, query)
        found = defaultdict[OrderKey, list[Snapshot]](list)
        for row, invoice in rows:
            if invoice:
                found[invoice.value.source, row.native_id].append(
                    completeness.marked_if_stale(invoice)
                )
        return {key: found[key] for key in keys}
