"""Makes an export, from one reading of the mirror."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypeVar

from sqlalchemy import Connection

from gateway.listing.live import Question
from gateway.mirror.export import csv_file, xlsx_file
from gateway.mirror.export.columns import Cell, header, rows_of
from gateway.mirror.queries.answering import Answering, Reading
from gateway.mirror.queries.conditions import Scope
from gateway.mirror.queries.keyset import Range
from gateway.mirror.queries.pages import count_of, invoices_in
from gateway.mirror.queries.snapshots import load_all
from gateway.mirror.queries.standing import Standing, reported
from gateway.model.enums import ExportFormat
from gateway.model.errors import GatewayError, SyncInProgress
from gateway.model.exports import Export, ExportFile, Progress
from gateway.model.problems import SourceError
from gateway.model.records import Invoice

BATCH = 500
CHUNK_BYTES = 1 << 18

T = TypeVar("T")
Rows = list[list[Cell]]
MaySee = Callable[[Invoice], bool]


class _Batch(NamedTuple):
    rows: Rows
    done: int
    """Invoices so far."""
    total: int


class MirrorExports:
    def __init__(self, answering: Answering) -> None:
        self._answering = answering

    async def check(self, question: Question, export: Export) -> list[SourceError]:
        """What the file would lack. Raises if it could not be made."""
        count, standings = await self._answering.ask(question, self._scopes(question), count_of)
        _require_fit(question, export, standings, count)
        return question.problems.listed()

    @asynccontextmanager
    async def open(
        self, question: Question, export: Export, may_see: MaySee, progress: Progress
    ) -> AsyncGenerator[ExportFile, None]:
        """Whatever can be known to go wrong is raised before the file's first byte."""
        work = partial(self._read, question, self._scopes(question), export, may_see)
        async with AsyncExitStack() as stack:
            batches = await stack.enter_async_context(
                aclosing(self._answering.database.stream(work))
            )
            await anext(batches)
            lacking = question.problems.listed()
            rows = _rows(batches, lacking, progress)
            if export.format is ExportFormat.CSV:
                yield ExportFile(_as_csv(export, rows), None, lacking)
                return
            path = Path(stack.enter_context(TemporaryDirectory(prefix="export-")), "export.xlsx")
            size = await _write_xlsx(path, export, rows)
            yield ExportFile(_contents(path), size, lacking)

    def _scopes(self, question: Question) -> list[Scope]:
        scopes = self._answering.scopes(question)
        for missing in question.problems.listed():
            raise SyncInProgress(missing.source)
        return scopes

    def _read(
        self,
        question: Question,
        scopes: list[Scope],
        export: Export,
        may_see: MaySee,
        connection: Connection,
    ) -> Iterator[_Batch]:
        """The first batch is empty, and comes once the question's problems are known."""
        reading = self._answering.reading(question, scopes, connection)
        total, done = count_of(reading), 0
        _require_fit(question, export, reading.standings(), total)
        yield _Batch([], done, total)
        today = {scope.source: scope.today for scope in scopes}
        for invoices in _all_invoices(reading, export):
            done += len(invoices)
            seen = filter(may_see, invoices)
            rows = [row for one in seen for row in rows_of(one, export.rows, today[one.source])]
            yield _Batch(rows, done, total)


def _require_fit(question: Question, export: Export, standings: list[Standing], count: int) -> None:
    for standing in standings:
        if staleness := standing.staleness(question.now):
            raise staleness
    if export.format is ExportFormat.XLSX:
        xlsx_file.check_row_count(count)
    reported(standings, question)


def _all_invoices(reading: Reading, export: Export) -> Iterator[list[Invoice]]:
    last = None
    while keyed := invoices_in(reading, export.order, Range(BATCH, last)):
        rows, last = [row for _, row in keyed], keyed[-1][0]
        found = load_all(rows, reading.copies, reading.connection)
        yield [found[row.entry_id] for row in rows]


async def _rows(
    batches: AsyncGenerator[_Batch, None], lacking: list[SourceError], progress: Progress
) -> AsyncGenerator[Rows, None]:
    async for batch in batches:
        yield batch.rows
        progress(batch.done, batch.total)
    if lacking:
        yield [_note(" ".join(dict.fromkeys(problem.message for problem in lacking)))]


def _note(cause: str) -> list[Cell]:
    """In the file itself, which may be passed on without the answer that it came with."""
    return [f"INCOMPLETE: {cause}"]


async def _as_csv(export: Export, rows: AsyncGenerator[Rows, None]) -> AsyncGenerator[bytes]:
    yield csv_file.start(header(export.rows))
    try:
        async for some in rows:
            yield await asyncio.to_thread(csv_file.encode, some)
    except Exception as error:  # A proxy may hide from the client that the connection is cut.
        cause = str(error) if isinstance(error, GatewayError) else "Internal server error."
        yield csv_file.encode([_note(f"The export was cut short. {cause}")])
        raise


async def _write_xlsx(path: Path, export: Export, rows: AsyncGenerator[Rows, None]) -> int:
    """Gives its size."""
    sheet = xlsx_file.Sheet(path, header(export.rows))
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


async def _contents(path: Path) -> AsyncGenerator[bytes, None]:
    with await asyncio.to_thread(path.open, "rb") as file:
        while chunk := await asyncio.to_thread(file.read, CHUNK_BYTES):
            yield chunk
