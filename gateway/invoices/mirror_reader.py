"""One source's mirrored rows, for a page that also has sources which must be read live."""

from msgspec.structs import replace

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.cursor import SourceCursor
from gateway.live.engine import LiveEngine, MergeCheckpoint
from gateway.live.readers import KeysetReader, RowWindow
from gateway.live.rows import ID_BYTES, RankedRow
from gateway.mirror.queries.completeness import Completeness, add_source_errors
from gateway.mirror.queries.conditions import Scope
from gateway.mirror.queries.keyset import Key, Range
from gateway.mirror.queries.pages import page_in
from gateway.mirror.queries.runner import QueryRunner
from gateway.mirror.queries.snapshots import Snapshots
from gateway.mirror.service import Mirror
from gateway.model.pages import Paging, SortOrder
from gateway.model.records import Invoice, Needs, Parts
from gateway.plugin.listing import Row
from gateway.sources.requests import InvoicePage, ListRequest
from gateway.sources.source import Snapshot, Source


class MirrorReader(KeysetReader):
    def __init__(
        self,
        runner: QueryRunner,
        snapshots: Snapshots,
        request: ListRequest,
        scope: Scope,
        size: int,
        parts: Parts,
    ) -> None:
        super().__init__()
        self._runner = runner
        self._snapshots = snapshots
        self._scope = scope
        self._size = size
        self._parts = parts
        self._request = request
        self._now = request.now
        self._found: dict[str | None, Snapshot] = {}
        self._start = self._last = Key(0, scope.source, 0)
        self.completeness_list: list[Completeness] = []

    async def open(self, cursor: SourceCursor, budget: CallBudget) -> None:
        self._opened_at = cursor
        entry_id = int.from_bytes(cursor.behind)
        self._start = self._last = Key(-cursor.ceiling, self._scope.source, entry_id)
        await self.next_window(cursor.ceiling, budget)

    async def next_window(self, ceiling: int, budget: CallBudget) -> None:
        scope, after = self._scope, self._last
        (keyed, at_hand), self.completeness_list = await self._runner.run(
            self._request,
            [scope],
            lambda one: page_in(one, SortOrder(), Range(self._size + 1, after), self._parts),
        )
        snapshots = await self._snapshots.of(
            [row for _, row in keyed], [scope.copy], self._parts, at_hand
        )
        staleness, rows = self.completeness_list[0].staleness(self._now), []
        for (key, _), snapshot in zip(keyed, snapshots, strict=True):
            self._last = key
            if snapshot:
                native_id = snapshot.value.native_id
                self._found[native_id] = snapshot.as_stale(staleness) if staleness else snapshot
                row = RankedRow.of(Row(native_id, snapshot.value), -int(key.value))
                rows.append(replace(row, id_hash=int(key.id).to_bytes(ID_BYTES)))
        origin = CacheEntry(value=None, fetched_at=self._now, expires_at=0, started_at=0)
        # The row before stays in the window, so that a cursor at its start can name it.
        before = self.window.rows[-1:] if after is not self._start else []
        self._enter(RowWindow(origin, before + rows, len(keyed) <= self._size))
        self.index = len(before)

    def snapshot(self, row: RankedRow, invoice: Invoice, source: Source) -> Snapshot | None:
        return self._found[row.native_id]

    async def still_lists(self, window: RowWindow, native_id: str, budget: CallBudget) -> bool:
        return True


async def mixed_page(
    live: LiveEngine,
    mirror: Mirror,
    mirrored: frozenset[str],
    request: ListRequest,
    paging: Paging,
    needs: Needs,
) -> InvoicePage[MergeCheckpoint]:
    """Builds a page of which only some sources are mirrored. The live merge takes theirs in."""
    parts, size = needs.now | needs.later, paging.size
    readers = {
        scope.source: MirrorReader(mirror.runner, mirror.snapshots, request, scope, size, parts)
        for scope in mirror.runner.scopes(request.only(mirrored), may_lack_sources=False)
    }
    page = await live.page(request, size, paging.after, needs, readers)
    completeness_list = [
        completeness for reader in readers.values() for completeness in reader.completeness_list
    ]
    page.as_of = add_source_errors(completeness_list, request)
    page.source_errors = request.errors.listed()
    return page
