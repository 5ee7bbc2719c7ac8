"""Which listings a query needs, and what is left for the gateway to check in each."""

from dataclasses import replace
from typing import NamedTuple

from gateway.live.index import Index
from gateway.model.filters import Filter
from gateway.plugin.adapter import CursorAdapter, SortedAdapter
from gateway.plugin.listing import Listing
from gateway.sources.requests import SourceFilters, can_match, fingerprint
from gateway.sources.source import Source


class Route(NamedTuple):
    source: Source
    listing: Listing
    wanted: Filter
    max_invoices: int
    indexes: dict[Listing, Index]
    """The source's, if it cannot sort. They outlive the plan."""

    @property
    def is_scanned(self) -> bool:
        """Whether a source that cannot sort is read for this listing alone: see `ScanReader`."""
        whole = self.indexes.get(Listing())
        is_narrow = isinstance(self.source.adapter, CursorAdapter) and self.listing != Listing()
        return is_narrow and not (whole and whole.is_fresh)

    def current_index(self) -> Index:
        """The index of the whole list while that is fresh, else the one of this listing."""
        whole = self.indexes.get(Listing())
        if whole and whole.is_fresh:
            return whole
        if self.listing not in self.indexes:
            self.indexes[self.listing] = Index(self.source, self.listing)
        return self.indexes[self.listing]


class Plan(NamedTuple):
    routes: list[Route]
    fingerprint: bytes
    """Ties a cursor to the query, and to the rights of whoever it was made for."""


def plan(
    wanted: SourceFilters,
    is_staff: bool,
    mirrored: frozenset[str],
    indexes: dict[str, dict[Listing, Index]],
) -> Plan:
    routes = []
    for source, conditions in wanted:
        listings = (
            source.adapter.listings(conditions.with_undecided())
            if can_match(source, conditions)
            else []
        )
        if listings and source.name in mirrored:
            listings = [Listing()]
        for listing in listings:
            left = conditions
            if listing.customer is not None:
                # A provider's filter is trusted to save work, but never to decide who sees what,
                # nor where the index of the whole list may stand in for the listing.
                is_trusted = is_staff and isinstance(source.adapter, SortedAdapter)
                left = replace(
                    left, customers=None if is_trusted else frozenset({listing.customer})
                )
            share = source.max_scan_invoices // len(listings)
            routes.append(Route(source, listing, left, share, indexes.setdefault(source.name, {})))
    return Plan(
        routes,
        b"cursor 2 "
        + fingerprint(wanted, [sorted(mirrored), *(route.listing for route in routes)]),
    )
