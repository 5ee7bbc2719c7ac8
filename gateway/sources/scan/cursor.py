"""The scan of a list that is paged by the id of the last row, so that no removal shifts a page.

The one danger is that the row which a page is to follow has itself been deleted. The scan then
follows an earlier row. Such a list gives no count, so only a short page can show a dropped row.
"""

from collections.abc import AsyncIterator
from functools import partial

from gateway.model.enums import InvoiceStatus
from gateway.plugin.adapter import CursorAdapter
from gateway.plugin.listing import Listing, Page, Row
from gateway.sources.scan.base import Chunk, Scan
from gateway.sources.scan.fetching import Fetch

MAX_ANCHORS = 6
"""If so many have all been deleted, the pass starts again."""


class CursorScan(Scan):
    def __init__(self, adapter: CursorAdapter, listing: Listing) -> None:
        super().__init__(adapter.source, listing)
        self._adapter = adapter
        self._rewind()

    def _rewind(self) -> None:
        self._anchors: list[str] = []
        """The ids that the next page could follow, the best one last."""
        self._followed: set[str | None] = set()
        self._longest = 0

    def _position_reached(self) -> tuple[int, list[str]]:
        return self._longest, self._anchors

    def _go_to(self, position: int, recent: list[str]) -> None:
        self._longest, self._anchors = position, recent

    async def _read_on(self, fetch: Fetch) -> AsyncIterator[Chunk]:
        anchor = self._anchors[-1] if self._anchors else None
        call = partial(self._adapter.rows_after, listing=self._listing, last_id=anchor)
        entries, failure = await self._fetch_all(fetch, [(anchor, call)])
        if failure:
            raise failure
        page: Page = entries[0].value
        rows = {row.native_id or f"\0{anchor}:{at}": row for at, row in enumerate(page.rows)}
        chunk = self._take(rows, entries[0], None)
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
            self._start_again()
        else:
            self._anchors = self._anchors[:-1]
        yield chunk


def _anchors_in(rows: list[Row]) -> list[str]:
    """The last id, and before it the last that is no draft's, since a draft can be deleted."""
    ids = [row.native_id for row in rows if row.native_id]
    lasting = [
        row.invoice.native_id
        for row in rows
        if row.invoice and row.invoice.status is not InvoiceStatus.DRAFT
    ]
    return list(dict.fromkeys(lasting[-1:] + ids[-1:]))
