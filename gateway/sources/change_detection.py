"""Finds what has changed at a provider with the fewest calls, for the index and the mirror."""

from collections.abc import Container
from typing import Generic, TypeVar

from gateway.infra.http.response import Get
from gateway.plugin.adapter import Adapter, FeedAdapter
from gateway.plugin.listing import Changes, Listing
from gateway.sources.pager import Pager
from gateway.sources.scan import Chunk, Scan
from gateway.sources.scan.sequential import FeedScan

A = TypeVar("A", bound=Adapter, covariant=True)


class ChangeDetector(Generic[A]):
    """Reads the whole list, which always works. Each subclass is a cheaper way."""

    names_changes = False
    """If this is set, `changed_ids` finds the changes. Otherwise `changed_rows` does."""
    lists_only_changes = False
    """If this is set, `changed_rows` says nothing of how many invoices there are."""
    finds_only_new_invoices = False
    """If this is set, changes to older invoices have to be looked for separately."""

    def __init__(self, adapter: A, pager: Pager) -> None:
        self._adapter = adapter
        self._pager = pager

    async def changed_ids(self, get: Get, bookmark: str | None, now: float) -> Changes | None:
        """Names what has changed, with the next bookmark. None means that all must be read.

        Without a bookmark, it only finds the one to start from.
        """
        return None

    def changed_rows(self, listing: Listing, bookmark: str | None) -> Scan:
        """Returns a scan that includes the changed rows. Its `change_bookmark` is the next one."""
        return self._pager.scan(listing)

    def is_caught_up(self, chunk: Chunk, known_ids: Container[str]) -> bool:
        """Tells whether that scan may stop after this chunk."""
        return False


class NewestFirstDetector(ChangeDetector[Adapter]):
    """Reads a sorted list from the top, down to the first invoice that is already known."""

    finds_only_new_invoices = True

    def changed_rows(self, listing: Listing, bookmark: str | None) -> Scan:
        return self._pager.scan(listing, pages_at_once=1)

    def is_caught_up(self, chunk: Chunk, known_ids: Container[str]) -> bool:
        for native_id, row in reversed(chunk.rows.items()):
            invoice = row.invoice
            # An undated row says nothing, because a provider may list it anywhere.
            if row.native_id and (invoice is None or invoice.issue_date or invoice.created_at):
                return native_id in known_ids
        return False


class FeedDetector(ChangeDetector[FeedAdapter]):
    """Reads a feed of changed rows from where it was left."""

    lists_only_changes = True

    def changed_rows(self, listing: Listing, bookmark: str | None) -> Scan:
        return FeedScan(self._adapter, listing, bookmark)


class EventLogDetector(ChangeDetector[Adapter]):
    """Reads a log of events from where it was left. One call names all that must be read again."""

    names_changes = True

    async def changed_ids(self, get: Get, bookmark: str | None, now: float) -> Changes | None:
        return await self._adapter.changes(get, bookmark, now)


def change_detector_for(adapter: Adapter, pager: Pager) -> ChangeDetector[Adapter]:
    if adapter.has_event_log:
        return EventLogDetector(adapter, pager)
    if isinstance(adapter, FeedAdapter):
        return FeedDetector(adapter, pager)
    return (NewestFirstDetector if pager.is_sorted else ChangeDetector)(adapter, pager)
