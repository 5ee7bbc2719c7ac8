"""Pages of transactions."""

from collections.abc import Iterator

from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.scopes import Where
from gateway.mirror.repositories.records import (
    RecordRepository,
    RowAndInvoice,
    RowQuery,
    record_at,
)
from gateway.mirror.storage.tables import transactions
from gateway.model.records import Part, Transaction


class TransactionRepository(RecordRepository[Transaction]):
    table = transactions
    noun = "transaction"
    parts = frozenset({Part.TRANSACTIONS})

    def _conditions(self, row_query: RowQuery) -> Iterator[Where]:
        if (statuses := row_query.filter.statuses) is not None:
            yield transactions.c.status.in_(statuses)
        if (is_refund := row_query.filter.is_refund) is not None:
            yield transactions.c.is_refund == is_refund

    def _records(
        self, transaction: ReadTransaction, rows: list[RowAndInvoice]
    ) -> list[Transaction | None]:
        return [record_at(invoice and invoice.value.transactions, row) for row, invoice in rows]
