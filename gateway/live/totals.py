"""Adds up a listing live. Each of its invoices is added once, or ruled out, or reported."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from itertools import islice

from gateway.infra.cache.memory import CacheEntry
from gateway.live.plans import ListingPlan, RowFilter
from gateway.live.rows import RankedRow, ReadTime
from gateway.live.streams import MAX_CACHED_LOOK_UPS, MAX_WAVE, is_about_one_invoice
from gateway.model.errors import (
    GatewayError,
    LimitExceeded,
    ListedButNotFound,
    ProviderTimeout,
    ProviderUnavailable,
)
from gateway.model.filters import FilterVerdict
from gateway.model.records import Invoice, Needs
from gateway.model.totals import TotalsAccumulator
from gateway.plugin.listing import Row
from gateway.sources.list_requests import ListRequest
from gateway.sources.scan import Fetch
from gateway.sources.source import without_stale

YIELD_EVERY = 200

_Batch = list[tuple[Row | RankedRow, ReadTime]]


class ListingSum:
    def __init__(
        self,
        plan: ListingPlan,
        request: ListRequest,
        sums: TotalsAccumulator,
        may_count: Callable[[Invoice], bool],
    ) -> None:
        self._plan = plan
        self._source = plan.source
        self._sums = sums
        self._may_count = may_count
        self._filter = RowFilter(plan, request)
        self._budget = request.budget
        self._errors = request.errors
        self._needs = Needs(plan.filter.parts | sums.parts)
        self._looked_up = 0
        self._not_found: set[str] = set()

    async def run(self) -> None:
        try:
            thin: list[str] = []
            async for batch in self._rows(self._source.cached_fetch(self._budget)):
                thin += [row.native_id or "" for row, at in batch if not self._add_row(row, at)]
                while len(thin) >= MAX_WAVE:
                    await self._look_up(thin[:MAX_WAVE])
                    del thin[:MAX_WAVE]
            await self._look_up(thin)
            await self._report_if_listed()
        except GatewayError as failure:
            self._errors.of_source(self._source.name, failure)

    def _rows(self, fetch: Fetch) -> AsyncIterator[_Batch]:
        return self._indexed_rows() if self._plan.uses_index else self._scanned_rows(fetch)

    async def _scanned_rows(self, fetch: Fetch) -> AsyncIterator[_Batch]:
        scan, room = self._source.pager.scan(self._plan.listing), self._plan.max_invoices
        async for chunk in scan.read(fetch):
            read_time = ReadTime(chunk.fetched_at, chunk.started_at)
            yield [(row, read_time) for row in islice(chunk.rows.values(), room)]
            if (room := room - len(chunk.rows)) < 0:
                what, limit = "Too many invoices to go through", self._source.max_scan_invoices
                raise LimitExceeded(what, "max_scan_invoices", limit)
        for gap in scan.gaps:
            self._errors.of_source(self._source.name, gap)

    async def _indexed_rows(self) -> AsyncIterator[_Batch]:
        entry = await self._plan.current_index().current(self._budget)
        if entry.failure:
            raise entry.failure  # A sum takes no stale copy.
        for gap in entry.value.gaps:
            self._errors.of_source(self._source.name, gap)
        rows: Iterator[RankedRow] = iter(entry.value.of_customers(self._plan.filter.customers))
        while batch := list(islice(rows, YIELD_EVERY)):
            yield [(row, row.read_time) for row in batch if row.read_time]
            await asyncio.sleep(0)

    def _add_row(self, row: Row | RankedRow, read_time: ReadTime) -> bool:
        """Adds, rules out or reports a row. Returns False if that takes a look-up."""
        if row.error:
            if not self._filter.rules_out(row):
                self._errors.of_invoice(self._source.name, row.native_id, row.error)
            return True
        newer = self._source.cached(row.native_id or "", self._needs.now)
        if newer and newer.started_at > read_time.started_at:
            return self._add_invoice(newer.value, newer.fetched_at)
        return row.invoice is not None and self._add_invoice(row.invoice, read_time.fetched_at)

    def _add_invoice(self, invoice: Invoice, fetched_at: float) -> bool:
        """Adds an invoice if it matches. Returns False if the record holds too little to tell."""
        if self._filter.judge(invoice) in (FilterVerdict.MATCH, FilterVerdict.UNREAD):
            if not self._needs.now <= invoice.holds:
                return False
            if self._may_count(invoice):
                self._sums.add_invoice(invoice, self._filter.today, fetched_at)
        return True

    async def _look_up(self, native_ids: list[str]) -> None:
        """Raises if the source as a whole has failed, but only after counting what arrived."""
        self._looked_up += len(native_ids)
        should_cache = self._looked_up <= MAX_CACHED_LOOK_UPS
        found = await self._source.invoices(native_ids, self._needs, self._budget, should_cache)
        results = list(map(without_stale, found))
        is_working, fatal = any(isinstance(result, CacheEntry) for result in results), None
        for native_id, result in zip(native_ids, results, strict=True):
            if result is None:
                self._not_found.add(native_id)
            elif isinstance(result, CacheEntry):
                is_counted = self._add_invoice(result.value, result.fetched_at)
                assert is_counted, "a look-up holds what it was asked for"
            elif is_about_one_invoice(result) or (
                is_working and isinstance(result, ProviderUnavailable | ProviderTimeout)
            ):
                self._errors.of_invoice(self._source.name, native_id, result)
            else:
                fatal = result
        if fatal:
            raise fatal

    async def _report_if_listed(self) -> None:
        """An invoice that was not found may only go unreported if it has left the list too."""
        if not self._not_found:
            return
        async for batch in self._rows(self._source.uncached_fetch(self._budget)):
            for native_id in self._not_found.intersection(row.native_id for row, _ in batch):
                failure = ListedButNotFound(self._source.name)
                self._errors.of_invoice(self._source.name, native_id, failure)
