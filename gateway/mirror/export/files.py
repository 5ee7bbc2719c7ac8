"""Makes an export, from one reading of the mirror."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from functools import partial
from tempfile import TemporaryFile
from typing import IO, NamedTuple, TypeVar

from sqlalchemy import Connection, func, select, text

from gateway.mirror.export import csv_file, xlsx_file
from gateway.mirror.export.columns import Cell, header, rows_of
from gateway.mirror.export.scratch import remove_abandoned_folders, scratch_folder
from gateway.mirror.queries.completeness import Completeness, add_source_errors
from gateway.mirror.queries.conditions import Scope
from gateway.mirror.queries.keyset import Range
from gateway.mirror.queries.pages import count_of, invoices_in
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.snapshots import Stored, load_all
from gateway.mirror.storage.tables import responses
from gateway.model.enums import ExportFormat
from gateway.model.errors import GatewayError, SourceError, SyncInProgress
from gateway.model.records import Invoice
from gateway.model.reports import ExportFile, ExportRequest, ProgressCallback
from gateway.sources.requests import ListRequest

BATCH = 500
BATCH_BYTES = 32_000
"""The most compressed bytes that are mapped at once. A larger invoice is mapped by itself."""
CHUNK_BYTES = 1 << 18

_STORED_SIZES = select(responses.c.entry_id, func.length(responses.c.body))
# The transaction waits for a slow client, which a server's own time limits would not allow.
_LIFT_TIME_LIMITS = text(
    "SELECT set_config(name, '0', true) FROM pg_settings "
    "WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')"
)

T = TypeVar("T")
Rows = list[list[Cell]]
MaySee = Callable[[Invoice], bool]


class _Batch(NamedTuple):
    rows: Rows
    done: int
    """Invoices so far."""
    total: int


class MirrorExports:
    def __init__(self, runner: QueryRunner) -> None:
        self._runner = runner
        remove_abandoned_folders()

    async def check(self, request: ListRequest, export: ExportRequest) -> list[SourceError]:
        """What the file would lack. Raises if it could not be made."""
        count, completeness_list = await self._runner.run(request, self._scopes(request), count_of)
        _require_fit(request, export, completeness_list, count)
        return request.errors.listed()

    @asynccontextmanager
    async def open(
        self,
        request: ListRequest,
        export: ExportRequest,
        may_see: MaySee,
        progress: ProgressCallback,
    ) -> AsyncGenerator[ExportFile, None]:
        """Whatever can be known to go wrong is raised before the file's first byte."""
        work = partial(self._read, request, self._scopes(request), export, may_see)
        async with AsyncExitStack() as stack:
            batches = await stack.enter_async_context(aclosing(self._runner.database.stream(work)))
            await anext(batches)
            lacking = request.errors.listed()
            rows = _rows(batches, lacking, progress)
            if export.format is ExportFormat.CSV:
                yield ExportFile(_as_csv(export, rows), None, lacking)
                return
            with TemporaryFile() as file:
                size = await _write_xlsx(file, export, rows)
                yield ExportFile(_contents(file), size, lacking)

    def _scopes(self, request: ListRequest) -> list[Scope]:
        scopes = self._runner.scopes(request)
        for missing in request.errors.listed():
            raise SyncInProgress(missing.source)
        return scopes

    def _read(
        self,
        request: ListRequest,
        scopes: list[Scope],
        export: ExportRequest,
        may_see: MaySee,
        connection: Connection,
    ) -> Iterator[_Batch]:
        """The first batch is empty, and comes once the question's problems are known."""
        if connection.dialect.name == "postgresql":
            connection.execute(_LIFT_TIME_LIMITS)
        transaction = self._runner.transaction(request, scopes, connection)
        total, done = count_of(transaction), 0
        _require_fit(request, export, transaction.completeness_list(), total)
        yield _Batch([], done, total)
        today = {scope.source: scope.today for scope in scopes}
        for invoices in _all_invoices(transaction, export):
            done += len(invoices)
            seen = filter(may_see, invoices)
            rows = [row for one in seen for row in rows_of(one, export.rows, today[one.source])]
            yield _Batch(rows, done, total)


def _require_fit(
    request: ListRequest, export: ExportRequest, completeness_list: list[Completeness], count: int
) -> None:
    for completeness in completeness_list:
        if staleness := completeness.staleness(request.now):
            raise staleness
    if export.format is ExportFormat.XLSX:
        xlsx_file.check_row_count(count)
    add_source_errors(completeness_list, request)


def _all_invoices(transaction: ReadTransaction, export: ExportRequest) -> Iterator[list[Invoice]]:
    last = None
    while keyed := invoices_in(transaction, export.order, Range(BATCH, last)):
        rows, last = [row for _, row in keyed], keyed[-1][0]
        for batch in _split_by_size(rows, transaction.connection):
            found = load_all(batch, transaction.copies, transaction.connection)
            yield [found.pop(row.entry_id) for row in batch]


def _split_by_size(rows: list[Stored], connection: Connection) -> Iterator[list[Stored]]:
    query = _STORED_SIZES.where(responses.c.entry_id.in_([row.entry_id for row in rows]))
    sizes = dict(connection.execute(query).all())
    start = size = 0
    for index, row in enumerate(rows):
        size += sizes[row.entry_id]
        if size > BATCH_BYTES and index > start:
            yield rows[start:index]
            start, size = index, sizes[row.entry_id]
    yield rows[start:]


async def _rows(
    batches: AsyncGenerator[_Batch, None], lacking: list[SourceError], progress: ProgressCallback
) -> AsyncGenerator[Rows, None]:
    async for batch in batches:
        yield batch.rows
        progress(batch.done, batch.total)
    if lacking:
        yield [_note(" ".join(dict.fromkeys(problem.message for problem in lacking)))]


def _note(cause: str) -> list[Cell]:
    """In the file itself, which may be passed on without the answer that it came with."""
    return [f"INCOMPLETE: {cause}"]


async def _as_csv(export: ExportRequest, rows: AsyncGenerator[Rows, None]) -> AsyncGenerator[bytes]:
    yield csv_file.start(header(export.rows))
    try:
        async for some in rows:
            yield await asyncio.to_thread(csv_file.encode, some)
    except Exception as error:  # A proxy may hide from the client that the connection is cut.
        cause = str(error) if isinstance(error, GatewayError) else "Internal server error."
        yield csv_file.encode([_note(f"The export was cut short. {cause}")])
        raise


async def _write_xlsx(
    file: IO[bytes], export: ExportRequest, rows: AsyncGenerator[Rows, None]
) -> int:
    """Gives its size."""
    with scratch_folder() as folder:
        sheet = xlsx_file.Sheet(file, folder, header(export.rows))
        try:
            async for some in rows:
                await _to_the_end(partial(sheet.add, some))
            return await _to_the_end(sheet.finish)
        finally:
            sheet.abandon()


async def _to_the_end(work: Callable[[], T]) -> T:
    """A thread cannot be cancelled. Until it ends, it needs its folder and counts as an export."""
    running = asyncio.get_running_loop().run_in_executor(None, work)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        await asyncio.gather(running, return_exceptions=True)
        raise


async def _contents(file: IO[bytes]) -> AsyncGenerator[bytes, None]:
    file.seek(0)
    while chunk := await asyncio.to_thread(file.read, CHUNK_BYTES):
        yield chunk
