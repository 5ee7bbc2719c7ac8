"""Builds a page of which only some sources are mirrored, by feeding those to the live merge."""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.cursor import SourceCursor
from gateway.live.engine import LiveEngine, MergeCheckpoint
from gateway.live.readers import KeysetReader, RowWindow
from gateway.live.rows import ID_BYTES, RankedRow
from gateway.model.pages import Paging
from gateway.model.records import Invoice, Needs
from gateway.plugin.listing import Row
from gateway.sources.list_requests import InvoicePage, ListRequest
from gateway.sources.source import Snapshot, Source

if TYPE_CHECKING:
    from gateway.mirror.repositories.invoices import InvoiceBatch, ReadBatch
    from gateway.mirror.service import Mirror


class MirrorReader(KeysetReader):
    """Reads one source's mirrored invoices, a batch at a time."""

    def __init__(self, read_batch: "ReadBatch", batch_size: int, now: float) -> None:
        self._read_batch = read_batch
        self._batch_size = batch_size
        self._origin = CacheEntry(value=None, fetched_at=now, expires_at=0, started_at=0)
        self._snapshots: dict[str | None, Snapshot] = {}
        self.batch: InvoiceBatch | None = None

    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        self._opened_at = cursor
        await self._read_after(cursor.ceiling, int.from_bytes(cursor.behind), [])

    async def next_window(self, ceiling: int, budget: CallBudget) -> None:
        assert self.batch
        rank, entry_id, _ = self.batch.rows[-1]
        # The row before stays in the window, so that a cursor at its start can name it.
        await self._read_after(rank, entry_id, self.window.rows[-1:])

    async def _read_after(self, rank: int, entry_id: int, before: list[RankedRow]) -> None:
        self.batch = batch = await self._read_batch(rank, entry_id)
        rows = []
        for rank, entry_id, snapshot in batch.rows:
            if snapshot:
                native_id = snapshot.value.native_id
                (self._snapshots[native_id],) = batch.completeness.mark_stale([snapshot])
                row = RankedRow.of(Row(native_id, snapshot.value), rank)
                rows.append(replace(row, id_hash=entry_id.to_bytes(ID_BYTES)))
        self._enter(RowWindow(self._origin, before + rows, len(batch.rows) < self._batch_size))
        self.index = len(before)

    def snapshot(self, row: RankedRow, invoice: Invoice, source: Source) -> Snapshot | None:
        return self._snapshots[row.native_id]

    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        return True


async def mixed_page(
    live: LiveEngine,
    mirror: "Mirror",
    mirrored: frozenset[str],
    request: ListRequest,
    paging: Paging,
    needs: Needs,
) -> InvoicePage[MergeCheckpoint]:
    parts, batch_size = needs.now | needs.later, paging.size + 1
    sources = mirror.invoices.batch_readers(request.only(mirrored), batch_size, parts)
    readers = {name: MirrorReader(read, batch_size, request.now) for name, read in sources.items()}
    page = await live.page(request, paging.size, paging.after, needs, readers)
    times = [one.batch.completeness.add_source_errors() for one in readers.values() if one.batch]
    page.as_of = min(filter(None, times), default=None)
    page.source_errors = request.errors.listed()
    return page
