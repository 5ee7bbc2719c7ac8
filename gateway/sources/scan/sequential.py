"""Scans the lists in which each page says where the next begins, so that no removal shifts one."""

from collections.abc import AsyncIterator
from functools import partial

from gateway.model.enums import InvoiceStatus
from gateway.plugin.adapter import CursorAdapter, FeedAdapter
from gateway.plugin.listing import Batch, Listing, Page, Row
from gateway.sources.scan.base import Chunk, Fetch, Scan

MAX_ANCHORS = 6
"""If this many rows to follow have all been deleted, the pass starts again."""
ROWS_IN_A_BOOKMARK = 100


class CursorScan(Scan):
    """Scans a list that is paged by the id of the last row.

    The one danger is that the row which a page is to follow has itself been deleted. The scan then
    follows an earlier row. Such a list gives no count, so only a short page can show a dropped row.
    """

    def __init__(self, adapter: CursorAdapter, listing: Listing) -> None:
        self._adapter = adapter
        super().__init__(adapter.source, listing)

    def _rewind(self) -> None:
        self._anchors: list[str] = []
        """The next page could follow any of these ids. The best one is last."""
        self._followed: set[str | None] = set()
        self._longest = 0

    def _position_reached(self) -> tuple[int, list[str]]:
        return self._longest, self._anchors

    def _go_to(self, position: int, recent: list[str]) -> None:
        self._longest, self._anchors = position, recent

    async def _advance(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        anchor = self._anchors[-1] if self._anchors else None
        call = partial(self._adapter.rows_after, listing=self._listing, last_id=anchor)
        entry = await self._fetch_one(fetch, anchor, call)
        page: Page = entry.value
        rows = {row.native_id or f"\0{anchor}:{at}": row for at, row in enumerate(page.rows)}
        chunk = self._record_rows(rows, entry, None)
        self._followed.add(anchor)
        is_shorter = 0 < len(rows) < self._longest and not page.is_last
        self._pass.has_short_page |= is_shorter or len(rows) > self._longest > 0
        self._longest = max(self._longest, len(rows))
        further = [id_ for id_ in _anchors_in(page.rows) if id_ not in self._followed]
        if page.is_last:
            self._end_pass()
        elif further:
            self._anchors = [*self._anchors, *further][-MAX_ANCHORS:]
        elif page.rows or len(self._anchors) < 2:  # It goes in a circle, or has lost its place.
            self._restart()
        else:
            self._anchors = self._anchors[:-1]
        yield chunk


def _anchors_in(rows: list[Row]) -> list[str]:
    """Returns the last id, and before it the last that is not a draft's, which can be deleted."""
    ids = [row.native_id for row in rows if row.native_id]
    invoices = (row.invoice for row in rows if row.invoice)
    lasting = [one.native_id for one in invoices if one.status is not InvoiceStatus.DRAFT]
    return list(dict.fromkeys(lasting[-1:] + ids[-1:]))


class FeedScan(Scan):
    """Scans a feed of changes. A change moves an invoice to the end, so nothing slips past."""

    def __init__(self, adapter: FeedAdapter, listing: Listing, since: str | None = None) -> None:
        """Given an earlier scan's `change_bookmark`, it yields only what has changed since."""
        self._adapter = adapter
        self._since = since
        super().__init__(adapter.source, listing)
        self.change_bookmark = since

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

    async def _advance(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        start = self._next
        call = partial(self._adapter.batch, listing=self._listing, bookmark=start)
        entry = await self._fetch_one(fetch, start, call)
        batch: Batch = entry.value
        rows = {row.native_id or f"\0{start}:{at}": row for at, row in enumerate(batch.rows)}
        chunk = self._record_rows(rows, entry, batch.total if start == self._since else None)
        self._recent = list(rows)[-ROWS_IN_A_BOOKMARK:]
        if batch.gap:
            self.gaps = [batch.gap]
        is_shorter, is_longer = len(rows) < self._longest, len(rows) > self._longest > 0
        self._pass.has_short_page |= is_longer or (is_shorter and not batch.is_last)
        self._longest, self._next = max(self._longest, len(rows)), batch.bookmark
        if batch.is_last or self._pass.number == 1:
            self.change_bookmark = batch.bookmark
        if batch.is_last:
            self._end_pass()
        yield chunk
