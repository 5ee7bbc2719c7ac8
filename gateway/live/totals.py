"""Live sums. Every invoice of a listing is added once, or ruled out, or reported."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing
from itertools import islice
from typing import NamedTuple

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.http.budget import CallBudget
from gateway.live.look_ups import KEPT_LOOK_UPS, MAX_WAVE, is_about_one_invoice, look_up
from gateway.live.plans import Route
from gateway.live.ranking import RankedRow, ReadTime
from gateway.model.errors import (
    GatewayError,
    LimitExceeded,
    ListedButNotFound,
    ProviderTimeout,
    ProviderUnavailable,
    SourceErrors,
)
from gateway.model.filters import FilterVerdict
from gateway.model.records import Invoice, Needs
from gateway.model.totals import TotalsAccumulator
from gateway.plugin.adapter import SortedAdapter
from gateway.plugin.listing import Row
from gateway.sources.scan import Fetch, scan_of, through_cache, uncached

YIELD_EVERY = 200


class _Listed(NamedTuple):
    row: Row | RankedRow
    read_time: ReadTime


class RouteSum:
    def __init__(
        self,
        route: Route,
        sums: TotalsAccumulator,
        may_see: Callable[[Invoice], bool],
        now: float,
        budget: CallBudget,
        errors: SourceErrors,
    ) -> None:
        self._route = route
        self._source = route.source
        self._sums = sums
        self._may_see = may_see
        self._today = route.source.today(now)
        self._budget = budget
        self._errors = errors
        self._parts = route.wanted.parts | sums.parts
        self._looked_up = 0
        self._not_found: set[str] = set()

    async def run(self) -> None:
        try:
            thin: list[str] = []
            async with aclosing(self._rows(through_cache(self._source, self._budget))) as batches:
                async for batch in batches:
                    thin += [row.native_id or "" for row, at in batch if not self._settle(row, at)]
                    while len(thin) >= MAX_WAVE:
                        await self._look_up(thin[:MAX_WAVE])
                        del thin[:MAX_WAVE]
            await self._look_up(thin)
            await self._report_if_listed()
        except GatewayError as failure:
            self._errors.of_source(self._source.name, failure)

    # The listing's rows

    def _rows(self, fetch: Fetch) -> AsyncGenerator[list[_Listed], None]:
        is_scanned = isinstance(self._source.adapter, SortedAdapter) or self._route.is_scanned
        return self._scanned_rows(fetch) if is_scanned else self._indexed_rows()

    async def _scanned_rows(self, fetch: Fetch) -> AsyncGenerator[list[_Listed], None]:
        scan, room = scan_of(self._source.adapter, self._route.listing), self._route.max_invoices
        async with aclosing(scan.read(fetch)) as chunks:
            async for chunk in chunks:
                read_time = ReadTime(chunk.fetched_at, chunk.started_at)
                yield [_Listed(row, read_time) for row in islice(chunk.rows.values(), room)]
                if (room := room - len(chunk.rows)) < 0:
                    what, limit = "Too many invoices to go through", self._source.max_scan_invoices
                    raise LimitExceeded(what, "max_scan_invoices", limit)
        for gap in scan.gaps:
            self._errors.of_source(self._source.name, gap)

    async def _indexed_rows(self) -> AsyncGenerator[list[_Listed], None]:
        entry = await self._route.current_index().current(self._budget)
        if entry.failure:
            raise entry.failure  # A sum takes no stale copy.
        for gap in entry.value.gaps:
            self._errors.of_source(self._source.name, gap)
        rows: Iterator[RankedRow] = iter(entry.value.of_customers(self._route.wanted.customers))
        while batch := list(islice(rows, YIELD_EVERY)):
            yield [_Listed(row, row.read_time) for row in batch if row.read_time]
            await asyncio.sleep(0)

    # What becomes of each

    def _settle(self, row: Row | RankedRow, read_time: ReadTime) -> bool:
        """False if it takes a look-up."""
        if row.error:
            customers = self._route.wanted.customers
            if customers is None or row.customer_id in (None, *customers):
                self._errors.of_invoice(self._source.name, row.native_id, row.error)
            return True
        newer = self._source.cached(row.native_id or "", self._parts)
        if newer and newer.started_at > read_time.started_at:
            return self._count(newer.value, newer.fetched_at)
        return row.invoice is not None and self._count(row.invoice, read_time.fetched_at)

    def _count(self, invoice: Invoice, fetched_at: float) -> bool:
        """False if the record holds too little."""
        verdict = self._route.wanted.verdict(invoice, self._today)
        if verdict is FilterVerdict.UNDECIDED:
            self._errors.undecided(self._source.name)
        elif verdict is not FilterVerdict.MISMATCH:
            if not self._parts <= invoice.holds:
                return False
            if self._may_see(invoice):
                self._sums.add_invoice(invoice, self._today, fetched_at)
        return True

    async def _look_up(self, native_ids: list[str]) -> None:
        """Raises if the source as a whole has failed, but only after counting what arrived."""
        self._looked_up += len(native_ids)
        source, needs, is_kept = self._source, Needs(self._parts), self._looked_up <= KEPT_LOOK_UPS
        outcomes = await asyncio.gather(
            *(
                look_up(source, id_, needs, self._budget, may_be_stale=False, is_kept=is_kept)
                for id_ in native_ids
            )
        )
        is_working, fatal = any(isinstance(outcome, CacheEntry) for outcome in outcomes), None
        for native_id, outcome in zip(native_ids, outcomes, strict=True):
            if outcome is None:
                self._not_found.add(native_id)
            elif isinstance(outcome, CacheEntry):
                is_counted = self._count(outcome.value, outcome.fetched_at)
                assert is_counted, "a look-up holds what it was asked for"
            elif is_about_one_invoice(outcome) or (
                is_working and isinstance(outcome, ProviderUnavailable | ProviderTimeout)
            ):
                self._errors.of_invoice(source.name, native_id, outcome)
            else:
                fatal = outcome
        if fatal:
            raise fatal

    async def _report_if_listed(self) -> None:
        """An invoice that was not found may only go unreported if it has left the list too."""
        if not self._not_found:
            return
        async with aclosing(self._rows(uncached(self._source, self._budget))) as batches:
            async for batch in batches:
                for native_id in self._not_found.intersection(row.native_id for row, _ in batch):
                    failure = ListedButNotFound(self._source.name)
                    self._errors.of_invoice(self._source.name, native_id, failure)
