"""Makes an export, from one transaction on the mirror."""

import asyncio
import zlib
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, asynccontextmanager
from functools import partial
from tempfile import TemporaryFile
from typing import IO, TypeVar

from sqlalchemy import Connection, select, text

from gateway.mirror.export import formats
from gateway.mirror.export.columns import Cell, columns_of, rows_of
from gateway.mirror.export.scratch import remove_abandoned_folders, scratch_folder
from gateway.mirror.queries.completeness import Completeness
from gateway.mirror.queries.keyset import PageBounds
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import Scope
from gateway.mirror.queries.snapshots import InvoiceRef, map_invoices
from gateway.mirror.repositories.invoices import count_invoices, find_invoices
from gateway.mirror.storage.tables import responses
from gateway.model.enums import ExportFormat
from gateway.model.errors import GatewayError, SourceError, SyncInProgress
from gateway.model.records import Invoice
from gateway.model.reports import ExportFile, ExportRequest, ProgressCallback
from gateway.sources.list_requests import ListRequest

BATCH_SIZE = 500
BATCH_BYTES = 200_000
"""At most so many bytes of JSON are mapped at once. A larger invoice is mapped by itself."""
CHUNK_BYTES = 1 << 18

# The transaction waits for a slow client, which a server's own time limits would not allow.
_LIFT_TIME_LIMITS = text(
    "SELECT set_config(name, '0', true) FROM pg_settings "
    "WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')"
)

T = TypeVar("T")
Rows = list[list[Cell]]


class Exporter:
    def __init__(self, runner: QueryRunner) -> None:
        self._runner = runner
        remove_abandoned_folders()

    async def check(self, request: ListRequest, export: ExportRequest) -> list[SourceError]:
        """Returns what the file would lack, or raises if it could not be made."""
        count, completeness = await self._runner.run(request, self._scopes(request), count_invoices)
        _require_exportable(export, completeness, count)
        return request.errors.listed()

    @asynccontextmanager
    async def open(
        self,
        request: ListRequest,
        export: ExportRequest,
        may_see: Callable[[Invoice], bool],
        progress: ProgressCallback,
    ) -> AsyncGenerator[ExportFile, None]:
        """Whatever can be known to go wrong is raised before the file's first byte."""
        scopes, total = self._scopes(request), 0
        today = {scope.source: scope.today for scope in scopes}
        with_seller = any(source.adapter.has_seller for source, _ in request.filters)
        columns = columns_of(export.rows, with_seller=with_seller)

        def read(connection: Connection) -> Iterator[tuple[int, Rows]]:
            """Yields the number of invoices in each batch, and their rows."""
            nonlocal total
            if connection.dialect.name == "postgresql":
                connection.execute(_LIFT_TIME_LIMITS)
            transaction = ReadTransaction(connection, self._runner.cache, request, scopes)
            total = count_invoices(transaction)
            _require_exportable(export, transaction.completeness(), total)
            yield 0, []  # The request's errors are now known.
            for batch in _read_batches(transaction, export):
                visible = filter(may_see, batch)
                rows = [
                    r
                    for one in visible
                    for r in rows_of(one, export.rows, columns, today[one.source])
                ]
                yield len(batch), rows

        async def rows() -> AsyncGenerator[Rows, None]:
            done = 0
            async for count, batch in batches:
                yield batch
                progress(done := done + count, total)
            if errors:
                yield [_incomplete_row(" ".join(dict.fromkeys(one.message for one in errors)))]

        async with aclosing(self._runner.database.stream(read)) as batches:
            await anext(batches)
            errors = request.errors.listed()
            if export.format is ExportFormat.CSV:
                yield ExportFile(_stream_csv(list(columns), rows()), None, errors)
                return
            with TemporaryFile() as file:
                size = await _write_xlsx(file, list(columns), rows())
                yield ExportFile(_read_chunks(file), size, errors)

    def _scopes(self, request: ListRequest) -> list[Scope]:
        scopes = self._runner.scopes(request)
        for missing in request.errors.listed():
            raise SyncInProgress(missing.source)
        return scopes


def _require_exportable(export: ExportRequest, completeness: Completeness, count: int) -> None:
    for failure in completeness.stale_sources.values():
        raise failure
    if export.format is ExportFormat.XLSX:
        formats.check_row_count(count)
    completeness.add_source_errors()


def _read_batches(transaction: ReadTransaction, export: ExportRequest) -> Iterator[list[Invoice]]:
    last = None
    while keys := find_invoices(transaction, export.order, PageBounds(BATCH_SIZE, last)):
        refs = list(keys)
        last = keys[refs[-1]]
        for batch in _split_by_size(refs, transaction.connection):
            found = map_invoices(transaction.connection, transaction.copies, batch)
            yield [found.pop(ref.entry_id) for ref in batch]


def _split_by_size(refs: list[InvoiceRef], connection: Connection) -> Iterator[list[InvoiceRef]]:
    query = select(responses.c.entry_id, responses.c.body)
    rows = connection.execute(query.where(responses.c.entry_id.in_([ref.entry_id for ref in refs])))
    # The compressed size says little, since many lines that are alike take hardly any room.
    sizes = {entry_id: len(zlib.decompress(body)) for entry_id, body in rows}
    start = size = 0
    for index, ref in enumerate(refs):
        size += sizes[ref.entry_id]
        if size > BATCH_BYTES and index > start:
            yield refs[start:index]
            start, size = index, sizes[ref.entry_id]
    yield refs[start:]


def _incomplete_row(cause: str) -> list[Cell]:
    """The file itself must say so, since it may be passed on without the response's errors."""
    return [f"INCOMPLETE: {cause}"]


async def _stream_csv(header: list[str], rows: AsyncGenerator[Rows, None]) -> AsyncGenerator[bytes]:
    yield formats.start_csv(header)
    try:
        async for batch in rows:
            yield await asyncio.to_thread(formats.encode_csv, batch)
    except Exception as error:  # A proxy may hide from the client that the connection is cut.
        cause = str(error) if isinstance(error, GatewayError) else "Internal server error."
        yield formats.encode_csv([_incomplete_row(f"The export was cut short. {cause}")])
        raise


async def _write_xlsx(file: IO[bytes], header: list[str], rows: AsyncGenerator[Rows, None]) -> int:
    """Writes the workbook, and returns its size."""
    with scratch_folder() as folder:
        sheet = formats.Sheet(file, folder, header)
        try:
            async for batch in rows:
                await _run_to_completion(partial(sheet.add, batch))
            return await _run_to_completion(sheet.finish)
        finally:
            sheet.abandon()


async def _run_to_completion(work: Callable[[], T]) -> T:
    """A thread cannot be cancelled. Until it ends, it needs its folder and counts as an export."""
    running = asyncio.get_running_loop().run_in_executor(None, work)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        await asyncio.gather(running, return_exceptions=True)
        raise


async def _read_chunks(file: IO[bytes]) -> AsyncGenerator[bytes, None]:
    file.seek(0)
    while chunk := await asyncio.to_thread(file.read, CHUNK_BYTES):
        yield chunk
