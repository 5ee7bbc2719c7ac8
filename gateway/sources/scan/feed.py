"""The scan of a feed of changes. A change moves an invoice to the end, so nothing slips past."""

from collections.abc import AsyncIterator
from functools import partial

from gateway.plugin.adapter import FeedAdapter
from gateway.plugin.listing import Batch, Listing
from gateway.sources.scan.base import Chunk, Scan
from gateway.sources.scan.fetching import Fetch

ROWS_IN_A_BOOKMARK = 100


class FeedScan(Scan):
    def __init__(self, adapter: FeedAdapter, listing: Listing, since: str | None = None) -> None:
        """With `since`, which an earlier scan has `reached`, it gives only what changed after."""
        super().__init__(adapter.source, listing)
        self._adapter = adapter
        self._since = since
        self.reached = since
        """Where a later scan can take over."""
        self._rewind()

    @property
    def gave_removed_rows(self) -> bool:
        return False  # A feed does not tell.

    def _rewind(self) -> None:
        self._next = self._since
        self._longest = 0
        self._recent: list[str] = []

    def _position_reached(self) -> tuple[str | None, list[str]]:
        return self._next, self._recent

    def _go_to(self, position: str | None, recent: list[str]) -> None:
        self._next = position

    async def _read_on(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        start = self._next
        call = partial(self._adapter.batch, listing=self._listing, bookmark=start)
        entries, failure = await self._fetch_all(fetch, [(start, call)])
        if failure:
            raise failure
        batch: Batch = entries[0].value
        rows = {row.native_id or f"\0{start}:{at}": row for at, row in enumerate(batch.rows)}
        chunk = self._take(rows, entries[0], batch.total if start == self._since else None)
        self._recent = list(rows)[-ROWS_IN_A_BOOKMARK:]
        if batch.gap:
            self.gaps = [batch.gap]
        is_shorter, is_longer = len(rows) < self._longest, len(rows) > self._longest > 0
        self._pass.has_short_page |= is_longer or (is_shorter and not batch.is_last)
        self._longest, self._next = max(self._longest, len(rows)), batch.bookmark
        if batch.is_last or self._pass.number == 1:
            self.reached = batch.bookmark
        if batch.is_last:
            self._end_pass()
        yield chunk
