"""Pages of corrections: those that invoices list, and those that stand alone."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import ColumnElement, Row, and_, case, exists, select, tuple_

from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.scopes import Where, select_customers_with_email
from gateway.mirror.repositories.records import (
    RecordRepository,
    RowAndInvoice,
    RowQuery,
    is_of_same_customers,
    record_at,
)
from gateway.mirror.storage.record_rows import unattached_corrections
from gateway.mirror.storage.responses import decompress_record
from gateway.mirror.storage.tables import corrections, customers, entries, invoices, related
from gateway.model.filters import RecordFilter
from gateway.model.folding import fold_email
from gateway.model.records import Correction, Part
from gateway.sources.list_requests import ListRequest, RecordWithInvoice

_listed, _document = corrections.alias("listed"), invoices.alias("document")


class CorrectionRepository(RecordRepository[Correction]):
    table = corrections
    noun = "correction"
    parts = frozenset({Part.CORRECTIONS})

    async def standalone(
        self, request: ListRequest, native_id: str
    ) -> list[RecordWithInvoice[Correction]]:
        """Returns the corrections with this id that no invoice lists."""
        scopes = self._require_scopes(request)

        def query(transaction: ReadTransaction) -> list[RecordWithInvoice[Correction]]:
            row_query = RowQuery(transaction.connection, request, scopes, RecordFilter(), False)
            is_it = corrections.c.is_standalone & (corrections.c.native_id == native_id)
            found = self._read(transaction, self._matches(row_query) & is_it)
            return [one.listed for one in found if one.listed]

        return (await self._runner.run(request, scopes, query))[0] if scopes else []

    def _conditions(self, row_query: RowQuery) -> Iterator[Where]:
        if (kinds := row_query.filter.kinds) is not None:
            yield corrections.c.kind.in_(kinds)
        yield ~(corrections.c.is_standalone & _is_listed_by_an_invoice(row_query))
        if row_query.request.own_customers is not None:
            yield _is_not_anothers(row_query)

    def _is_in_scope(self, row_query: RowQuery) -> Where:
        """One without an invoice passes unless the filter asks what only an invoice could tell."""
        has_invoice, filter_ = corrections.c.entry_id.is_not(None), row_query.scopes[0].filter
        with_invoice = has_invoice & super()._is_in_scope(row_query)
        if filter_.asks_about_invoices:
            return with_invoice
        without_invoice: list[Where] = [~has_invoice]
        if filter_.currency:
            currency = corrections.c.currency
            without_invoice.append((currency == filter_.currency) | corrections.c.is_unread)
        if filter_.customer_email is not None:
            copy_ids = [scope.copy.id for scope in row_query.scopes]
            matching = select_customers_with_email(copy_ids, fold_email(filter_.customer_email))
            matching = matching.add_columns(customers.c.copy_id).correlate(None)
            without_invoice.append(
                tuple_(corrections.c.customer_id, corrections.c.copy_id).in_(matching)
            )
        return with_invoice | and_(*without_invoice)

    def _records(
        self, transaction: ReadTransaction, rows: list[RowAndInvoice]
    ) -> list[Correction | None]:
        unattached = _load_unattached(transaction, [row.id for row, _ in rows if row.related_kind])
        found = []
        for row, invoice in rows:
            if invoice is None:
                found.append(record_at(unattached.get(row.id), row))
            elif row.is_standalone:
                found.append(invoice.value.as_correction())
            else:
                found.append(record_at(invoice.value.corrections, row))
        return found


def _is_listed_by_an_invoice(row_query: RowQuery) -> Where:
    """Only an invoice of the same customers counts, since the original may be another's."""
    return (
        exists()
        .correlate(corrections)
        .where(
            _listed.c.copy_id == corrections.c.copy_id,
            _listed.c.native_id == corrections.c.native_id,
            ~_listed.c.is_standalone,
            is_of_same_customers(_listed, corrections, row_query),
        )
    )


def _is_not_anothers(row_query: RowQuery) -> Where:
    """Does in SQL what `Viewer.visible_corrections` does. A document must be in the mirror."""
    copy_ids = {scope.source: scope.copy.id for scope in row_query.scopes}
    own = row_query.request.own_customers or ()
    pairs = [(copy_ids[source], native_id) for source, native_id in own if source in copy_ids]

    def is_own(customer_id: ColumnElement[Any]) -> Where:
        return tuple_(corrections.c.copy_id, customer_id).in_(pairs)

    has_visible_document = (
        exists()
        .correlate(corrections)
        .where(
            entries.c.copy_id == corrections.c.copy_id,
            entries.c.native_id == corrections.c.document_id,
            _document.c.entry_id == entries.c.id,
            _document.c.shown_from <= row_query.scopes[0].today.toordinal(),
            (_document.c.customer_id == "") | is_own(_document.c.customer_id),
        )
    )
    return case(
        (corrections.c.document_id.is_not(None), has_visible_document),
        else_=corrections.c.issued_to.is_(None) | is_own(corrections.c.issued_to),
    )


def _load_unattached(transaction: ReadTransaction, ids: list[int]) -> dict[int, list[Correction]]:
    """Maps the related record behind each of these rows."""
    query = select(corrections.c.id, related).where(
        corrections.c.id.in_(ids),
        related.c.copy_id == corrections.c.copy_id,
        related.c.kind == corrections.c.related_kind,
        related.c.key == corrections.c.related_key,
        related.c.record_id == corrections.c.related_id,
    )
    adapters = {copy.id: copy.adapter for copy in transaction.copies}

    def mapped(row: Row[Any]) -> list[Correction]:
        adapter = adapters[row.copy_id]
        record = decompress_record(adapter, row.body)
        return unattached_corrections(adapter, adapter.relations[row.kind], row.key, record)

    return {row.id: mapped(row) for row in transaction.connection.execute(query)} if ids else {}
