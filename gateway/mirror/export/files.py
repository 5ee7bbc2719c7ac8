"""Makes an export, from one transaction on the mirror."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from functools import partial
from tempfile import TemporaryFile
from typing import IO, TypeVar

from sqlalchemy import Connection, text
from xlsxwriter.exceptions import FileCreateError

from gateway.infra.temporary_folder import has_temporary_folder, temporary_folder_advice
from gateway.mirror.export import formats
from gateway.mirror.export.batches import invoice_batches, movement_batches
from gateway.mirror.export.columns import Cell, cells_of, columns_of
from gateway.mirror.export.scratch import remove_abandoned_folders, scratch_folder
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.scopes import Scope
from gateway.mirror.repositories.invoices import count_invoices
from gateway.mirror.repositories.movements import Statement
from gateway.mirror.storage.daily_sums import SINCE_VERSION
from gateway.model.enums import ExportFormat, ExportRows
from gateway.model.errors import ExportUnavailable, GatewayError, SourceError, SyncInProgress
from gateway.model.ledger import MaySeeMovement
from gateway.model.records import MaySee
from gateway.model.reports import ExportFile, ExportRequest, ProgressCallback
from gateway.sources.list_requests import ListRequest

CHUNK_BYTES = 1 << 18

# The transaction waits for a slow client, which a server's own time limits would not allow.
_LIFT_TIME_LIMITS = text(
    "SELECT set_config(name, '0', true) FROM pg_settings "
    "WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')"
)

T = TypeVar("T")
Rows = list[Sequence[Cell]]


class Exporter:
    def __init__(self, runner: QueryRunner) -> None:
        self._runner = runner
        remove_abandoned_folders()

    async def check(self, request: ListRequest, export: ExportRequest) -> list[SourceError]:
        """Returns what the file would lack, or raises if it could not be made."""
        await self._runner.run(request, self._scopes(request, export), partial(_check, export))
        return request.errors.listed()

    @asynccontextmanager
    async def open(
        self,
        request: ListRequest,
        export: ExportRequest,
        may_see: MaySee,
        may_see_movement: MaySeeMovement,
        progress: ProgressCallback,
    ) -> AsyncGenerator[ExportFile, None]:
        """Whatever can be known to go wrong is raised before the file's first byte."""
        scopes, total = self._scopes(request, export), 0
        with_seller = any(source.adapter.has_seller for source, _ in request.filters)
        columns = columns_of(export.rows, with_seller=with_seller)

        def read(connection: Connection) -> Iterator[tuple[int, Rows]]:
            """Yields the number of invoices or movements in each batch, and their rows."""
            nonlocal total
            if connection.dialect.name == "postgresql":
                connection.execute(_LIFT_TIME_LIMITS)
            transaction = ReadTransaction(connection, self._runner.cache, request, scopes)
            total = _check(export, transaction)
            yield 0, []  # The request's errors are now known.
            if export.rows is ExportRows.MOVEMENTS:
                found = movement_batches(transaction, export, may_see_movement)
            else:
                found = invoice_batches(transaction, export, may_see)
            for batch in found:
                yield batch.done, cells_of(batch.rows, columns)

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
                chunks = _stream_csv(formats.Csv(export.decimal_mark), list(columns), rows())
                yield ExportFile(chunks, None, errors)
                return
            with TemporaryFile() as file:
                try:
                    size = await _write_xlsx(file, export, list(columns), rows())
                except (OSError, FileCreateError):  # The folder has filled up.
                    with suppress(OSError):  # Closing tries to write the rest.
                        file.close()
                    raise ExportUnavailable(temporary_folder_advice("XLSX")) from None
                yield ExportFile(_read_chunks(file), size, errors)

    def _scopes(self, request: ListRequest, export: ExportRequest) -> list[Scope]:
        version = SINCE_VERSION if export.rows is ExportRows.MOVEMENTS else 0
        scopes = self._runner.scopes(request, min_rows_version=version)
        for missing in request.errors.listed():
            raise SyncInProgress(missing.source)
        return scopes


def _check(export: ExportRequest, transaction: ReadTransaction) -> int:
    """Adds what the file would lack to the request's errors, and counts what it would have."""
    completeness = transaction.completeness()
    for failure in completeness.stale_sources.values():
        raise failure
    if export.rows is ExportRows.MOVEMENTS:
        statement = Statement(transaction, export.period)
        statement.add_source_errors()
        count = statement.count()
    else:
        count = count_invoices(transaction)
    if export.format is ExportFormat.XLSX:
        formats.check_row_count(count)
        if not has_temporary_folder():
            raise ExportUnavailable(temporary_folder_advice("XLSX"))
    completeness.add_source_errors()
    return count


def _incomplete_row(cause: str) -> list[Cell]:
    """The file itself must say so, since it may be passed on without the response's errors."""
    return [f"INCOMPLETE: {cause}"]


async def _stream_csv(
    csv: formats.Csv, header: list[str], rows: AsyncGenerator[Rows, None]
) -> AsyncGenerator[bytes]:
    yield csv.start(header)
    try:
        async for batch in rows:
            yield await asyncio.to_thread(csv.encode, batch)
    except Exception as error:  # A proxy may hide from the client that the connection is cut.
        cause = str(error) if isinstance(error, GatewayError) else "Internal server error."
        yield csv.encode([_incomplete_row(f"The export was cut short. {cause}")])
        raise


async def _write_xlsx(
    file: IO[bytes], export: ExportRequest, header: list[str], rows: AsyncGenerator[Rows, None]
) -> int:
    """Writes the workbook, and returns its size."""
    with scratch_folder() as folder:
        name = "Movements" if export.rows is ExportRows.MOVEMENTS else "Invoices"
        sheet = formats.Sheet(file, folder, name, header)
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
