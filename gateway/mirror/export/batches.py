"""Reads an export's rows from the mirror, in batches of a bounded size."""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace
from sqlalchemy import Connection, bindparam, case, func, select

from gateway.mirror.export.columns import PARTS_READ, InvoiceRow, JournalRow, Rows, line_rows
from gateway.mirror.queries.keyset import PageBounds
from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.snapshots import InvoiceRef, map_invoices
from gateway.mirror.queries.sums import HAS_UNCERTAIN_OWNER
from gateway.mirror.repositories.invoices import find_invoices
from gateway.mirror.repositories.movements import Statement, is_concealed
from gateway.mirror.storage.amounts import stored_amount
from gateway.mirror.storage.daily_sums import SINCE_VERSION
from gateway.mirror.storage.summaries import decode_summary
from gateway.mirror.storage.tables import movements, responses
from gateway.model.enums import ExportRows
from gateway.model.ledger import MaySeeMovement
from gateway.model.money import Money
from gateway.model.movements import MovementKind
from gateway.model.records import Invoice, MaySee, Part, Parts
from gateway.model.reports import ExportRequest

BATCH_SIZE = 1_000
MAX_SUMMARY_BYTES = 16_000
"""An invoice with a larger summary is read from its response, as one without its lines is."""
BATCH_BYTES = 200_000
"""At most so many bytes of JSON are mapped at once. A larger invoice is mapped by itself."""

_IDS = bindparam("ids", type_=responses.c.entry_id.type, expanding=True)
_SMALL_SUMMARIES = select(
    responses.c.entry_id,
    case((func.length(responses.c.summary) <= MAX_SUMMARY_BYTES, responses.c.summary)),
).where(responses.c.entry_id.in_(_IDS))
_RESPONSES = select(responses.c.entry_id, responses.c.body).where(responses.c.entry_id.in_(_IDS))
_CREDITS = select(
    *movements.c["entry_id", "amount", "odd_amounts", "currency"],
    HAS_UNCERTAIN_OWNER.label("is_in_doubt"),
).where(
    movements.c.entry_id.in_(_IDS),
    movements.c.kind == MovementKind.CREDITED.value,
    movements.c.amends.is_(None),  # A correcting invoice counts in the row of its original.
)


class Batch(NamedTuple):
    rows: Rows
    done: int
    """So many more invoices, or movements, have been read."""


def invoice_batches(
    transaction: ReadTransaction, export: ExportRequest, may_see: MaySee
) -> Iterator[Batch]:
    last = None
    while keys := find_invoices(transaction, export.order, PageBounds(BATCH_SIZE, last)):
        refs = list(keys)
        last = keys[refs[-1]]
        rows, done = list[InvoiceRow](), 0
        for row in _invoice_rows(transaction, refs, PARTS_READ[export.rows]):
            done += 1
            if may_see(row.invoice):
                rows += line_rows(row) if export.rows is ExportRows.LINES else (row,)
            while len(rows) >= BATCH_SIZE:
                yield Batch(rows[:BATCH_SIZE], done)
                rows, done = rows[BATCH_SIZE:], 0
        yield Batch(rows, done)


def movement_batches(
    transaction: ReadTransaction, export: ExportRequest, may_see: MaySeeMovement
) -> Iterator[Batch]:
    statement, last = Statement(transaction, export.period), None
    directions = {scope.source: scope.copy.adapter.direction for scope in transaction.scopes}
    while stored := statement.rows(PageBounds(BATCH_SIZE, last)):
        last = next(reversed(stored))
        refs = list({row.invoice for row in stored.values() if row.invoice})
        invoices = dict(_read_invoices(transaction, refs, PARTS_READ[export.rows]))
        records, rows = statement.records(stored.values(), invoices), []
        for row, movement in zip(stored.values(), records, strict=True):
            invoice = invoices[row.invoice] if row.invoice else None
            if movement and may_see(movement, invoice):
                currency = invoice.total.currency if invoice else row.currency
                rows.append(JournalRow(movement, invoice, currency, directions[row.source]))
        yield Batch(rows, len(stored))


def _invoice_rows(
    transaction: ReadTransaction, refs: Sequence[InvoiceRef], parts: Parts
) -> Iterator[InvoiceRow]:
    today = {scope.copy.id: scope.today for scope in transaction.scopes}
    # Rows from before an upgrade do not have all credits.
    statuses = transaction.statuses
    current = {id_ for id_ in today if statuses[id_].rows_version >= SINCE_VERSION}
    tells_of_credits = {
        copy.id for copy in transaction.copies if Part.CORRECTIONS not in copy.adapter.unsupported
    }
    amounts = _load_credits(transaction, [ref for ref in refs if ref.copy_id in current])
    complete = current & tells_of_credits
    for ref, invoice in _read_invoices(transaction, refs, parts):
        total = invoice.total
        if ref.entry_id in amounts:
            credited = Money.sum_of(amounts[ref.entry_id], total)
        else:
            credited = total.zero() if ref.copy_id in complete else None
        yield InvoiceRow(invoice, total.currency, invoice.is_overdue(today[ref.copy_id]), credited)


def _load_credits(
    transaction: ReadTransaction, refs: Collection[InvoiceRef]
) -> dict[int, list[Money | None]]:
    """Returns the credits by entry id, without another customer's. One in doubt is unknown."""
    request, found = transaction.request, defaultdict[int, list[Money | None]](list)
    # What is concealed from a customer differs between sources.
    groups = [transaction.scopes] if request.is_staff else [[one] for one in transaction.scopes]
    for scopes in groups:
        copy_ids = {scope.copy.id for scope in scopes}
        if ids := [ref.entry_id for ref in refs if ref.copy_id in copy_ids]:
            query = _CREDITS.where(~is_concealed(request, scopes[0]) | HAS_UNCERTAIN_OWNER)
            for row in transaction.connection.execute(query, {"ids": ids}):
                is_known = request.is_staff or not row.is_in_doubt
                amount = stored_amount(row, "amount", row.currency) if is_known else None
                found[row.entry_id].append(amount)
    return found


def _read_invoices(
    transaction: ReadTransaction, refs: Sequence[InvoiceRef], parts: Parts
) -> Iterator[tuple[InvoiceRef, Invoice]]:
    """Yields the invoices in order, each from its summary if that will do."""
    rows = transaction.connection.execute(_SMALL_SUMMARIES, {"ids": [r.entry_id for r in refs]})
    summaries: dict[int, bytes | None] = dict(map(tuple, rows.all()))
    derivations = {copy.id: copy.derivation for copy in transaction.copies}
    # Any other part that a summary lacks is unread, and the response would not have it either.
    required = parts & {Part.LINE_ITEMS}
    # Lines weigh many times more once they are decoded, so only a few invoices' are at a time.
    size, remaining = 50 if required else len(refs), iter(refs)
    while chunk := list(islice(remaining, size)):
        decoded = [
            decode_summary(summary, derivations[ref.copy_id], required, parts, with_links=False)
            if (summary := summaries[ref.entry_id])
            else None
            for ref in chunk
        ]
        rest = [ref for ref, invoice in zip(chunk, decoded, strict=True) if invoice is None]
        mapped = _map_responses(transaction, rest, parts)
        for ref, invoice in zip(chunk, decoded, strict=True):
            yield ref, invoice or next(mapped)


def _map_responses(
    transaction: ReadTransaction, refs: list[InvoiceRef], parts: Parts
) -> Iterator[Invoice]:
    for batch in _split_by_size(refs, transaction.connection):
        found = map_invoices(transaction.connection, transaction.copies, batch)
        for ref in batch:
            invoice = found.pop(ref.entry_id)
            lines = invoice.line_items if Part.LINE_ITEMS in parts else None
            yield replace(invoice, line_items=lines, details=None, warnings=None)


def _split_by_size(refs: list[InvoiceRef], connection: Connection) -> Iterator[list[InvoiceRef]]:
    rows = connection.execute(_RESPONSES, {"ids": [ref.entry_id for ref in refs]})
    # The compressed size says little, since many lines that are alike take hardly any room.
    sizes = {entry_id: len(zlib.decompress(body)) for entry_id, body in rows}
    start = size = 0
    for index, ref in enumerate(refs):
        size += sizes[ref.entry_id]
        if size > BATCH_BYTES and index > start:
            yield refs[start:index]
            start, size = index, sizes[ref.entry_id]
    yield refs[start:]
