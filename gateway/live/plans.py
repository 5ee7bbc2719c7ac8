"""Decides which listings a request needs, and what is left for the gateway to check in each."""

from collections.abc import Container, Iterator
from dataclasses import replace
from typing import NamedTuple

from gateway.live.index import Index
from gateway.live.rows import RankedRow
from gateway.model.filters import Filter, FilterVerdict
from gateway.model.pages import MIN_RANK, rank_of_day
from gateway.model.records import Invoice
from gateway.plugin.listing import Listing, Row
from gateway.sources.list_requests import ListRequest, can_match
from gateway.sources.source import Source


class ListingPlan(NamedTuple):
    """Pairs one listing of a source with the filter that its rows must still pass."""

    source: Source
    listing: Listing
    filter: Filter
    max_invoices: int
    indexes: dict[Listing, Index]
    """These are the source's indexes, if it cannot sort. They outlive the plan."""

    @property
    def uses_index(self) -> bool:
        pager, whole = self.source.pager, self.indexes.get(Listing())
        is_scanned = pager.scans_narrow_listings and self.listing != Listing()
        return not pager.is_sorted and (not is_scanned or bool(whole and whole.is_fresh))

    def current_index(self) -> Index:
        """Returns the index of the whole list while that is fresh, else the one of this listing."""
        whole = self.indexes.get(Listing())
        if whole and whole.is_fresh:
            return whole
        if self.listing not in self.indexes:
            self.indexes[self.listing] = Index(self.source, self.listing)
        return self.indexes[self.listing]


def plan_listings(
    request: ListRequest, indexes: dict[str, dict[Listing, Index]], mirrored: Container[str] = ()
) -> Iterator[ListingPlan]:
    for source, filter_ in request.filters:
        if not can_match(source, filter_):
            continue
        listings = source.adapter.listings(filter_.with_undecided())
        if listings and source.name in mirrored:
            listings = [Listing()]
        # A provider's filter is trusted to save work, but never to decide who sees what, nor where
        # the index of the whole list may stand in for the listing.
        is_trusted = request.is_staff and source.pager.is_sorted
        for listing in listings:
            remaining = filter_
            if listing.customer is not None:
                customers = None if is_trusted else frozenset({listing.customer})
                remaining = replace(filter_, customers=customers)
            share = source.max_scan_invoices // len(listings)
            yield ListingPlan(source, listing, remaining, share, indexes[source.name])


class RowFilter:
    """Applies a plan's filter to its rows, as of the day of the request."""

    def __init__(self, plan: ListingPlan, request: ListRequest) -> None:
        self._filter = filter_ = plan.filter
        self._errors = request.errors
        self._oldest = rank_of_day(filter_.issued_from) if filter_.issued_from else MIN_RANK
        self.today = plan.source.today(request.now)
        self.parts = filter_.parts
        self.has_conditions = filter_.has_conditions

    def is_past(self, rank: int | None) -> bool:
        """Tells whether nothing from this rank down can match."""
        return rank is not None and rank < self._oldest

    def rules_out(self, row: Row | RankedRow) -> bool:
        if row.invoice is not None:
            return self.excludes(row.invoice)
        customers = self._filter.customers
        return customers is not None and row.customer_id not in (None, *customers)

    def excludes(self, invoice: Invoice) -> bool:
        return self._filter.verdict(invoice, self.today) is FilterVerdict.MISMATCH

    def keeps(self, invoice: Invoice) -> bool:
        return self.judge(invoice) is FilterVerdict.MATCH

    def judge(self, invoice: Invoice) -> FilterVerdict:
        """Returns the filter's verdict, and reports an invoice that cannot be decided."""
        verdict = self._filter.verdict(invoice, self.today)
        if verdict is FilterVerdict.UNDECIDED:
            self._errors.undecided(invoice.source)
        return verdict
