"""Reads invoices as one caller may see them, for one request.

Every invoice that reaches a resolver or a sum passes `may_see`. That is the one place where
access is decided; restricting a list's filter beforehand only saves work.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from datetime import date, tzinfo
from difflib import get_close_matches
from enum import Enum
from itertools import compress
from typing import Any, Final

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.concurrency import wait_for_loop_turn
from gateway.infra.http.budget import CallBudget
from gateway.invoices.access import Caller, is_visible_to_customer
from gateway.invoices.runtime import Runtime
from gateway.model.balances import (
    AgeingGroup,
    AgeingRequest,
    BalanceGroup,
    BalanceRequest,
    counted_in_balances,
)
from gateway.model.enums import ExportRows
from gateway.model.errors import (
    BadUserInput,
    GatewayError,
    MirrorUnavailable,
    ProviderError,
    SourceErrors,
    SyncInProgress,
    quoted,
)
from gateway.model.filters import Filter, InvoiceQuery, RecordFilter
from gateway.model.ledger import ListedMovement
from gateway.model.pages import ConnectionPage, Paging
from gateway.model.records import (
    MIRRORED_PARTS,
    Correction,
    Customer,
    Invoice,
    InvoiceKey,
    Link,
    Needs,
    Ownership,
    Part,
    Parts,
)
from gateway.model.reports import (
    ActivityGroup,
    ActivityRequest,
    ExportFile,
    ExportLink,
    ExportRequest,
    ProgressCallback,
    Report,
    SyncStatus,
    TaxGroup,
    TaxRequest,
)
from gateway.model.totals import TotalsGroup, TotalsRequest
from gateway.sources.list_requests import (
    ChangesPage,
    InvoicePage,
    ListRequest,
    RecordPage,
    can_match,
)
from gateway.sources.pdfs import PdfLink
from gateway.sources.source import LookUpResult, Snapshot, Source


class NotCached(Enum):
    NOT_CACHED = "It takes a provider call to tell."


NOT_CACHED: Final = NotCached.NOT_CACHED


class Viewer:
    """Remembers each result, failures too, so that a request never reads a thing twice."""

    def __init__(self, runtime: Runtime, caller: Caller, *, records_calls: bool = False) -> None:
        self._runtime = runtime
        self.caller = caller
        self.now = runtime.clock()
        limit = runtime.config.limits.max_provider_calls
        self.budget = CallBudget.of(limit, recorded=records_calls and caller.is_staff)
        self._snapshots: dict[InvoiceKey, Snapshot | None] = {}
        self._mirrored: dict[InvoiceKey, Snapshot] = {}
        self._not_before: dict[InvoiceKey, float] = {}
        """What these invoices link to must be no older than the invoices were asked to be."""
        self._cache_hits: defaultdict[str, int] = defaultdict(int)
        self._failures: dict[tuple[str, ...], GatewayError] = {}
        self._related: dict[tuple[str, ...], CacheEntry[Any]] = {}

    def sources(self, names: Collection[str] | None = None) -> list[Source]:
        """Returns the sources that the caller may read, among `names` or among all."""
        chosen = map(self._runtime.source, self._runtime.sources if names is None else names)
        return [source for source in chosen if self.caller.may_read_source(source.name)]

    def check_sources(self, query: InvoiceQuery) -> None:
        """Raises if the query names a source that does not exist."""
        for name in query.sources or ():
            self.check_source("sources", name)
        for name, _ in query.customers or ():
            self.check_source("customerIds", name)

    def check_source(self, argument: str, name: str) -> None:
        """Raises if there is no such source. It suggests only those that the caller may read."""
        if name in self._runtime.sources:
            return
        readable, typed = self.sources(), name[:100].casefold()  # Comparing takes long.
        by_name = {source.name.casefold(): source.name for source in readable}
        near = [by_name[close] for close in get_close_matches(typed, by_name, n=1)]
        near += [source.name for source in readable if source.adapter.name == typed]
        advice = f"Did you mean {quoted(near[0])}?" if near else "The query `sources` lists them."
        raise BadUserInput(f"`{argument}`: there is no source {quoted(name)}. {advice}")

    def source_of(self, record: Invoice | Ownership | Customer) -> Source:
        return self._runtime.sources[record.source]

    def timezone(self, source_name: str) -> tzinfo:
        return self._runtime.sources[source_name].adapter.account.timezone

    def today(self, source: Source) -> date:
        return source.today(self.now)

    def sync_status(self, source: Source) -> SyncStatus | None:
        return self._runtime.mirror.status(source.name) if self._runtime.mirror else None

    def pdf_link(self, invoice: Invoice) -> PdfLink | None:
        return self._runtime.pdfs.link(invoice)

    def original_file_link(self, invoice: Invoice) -> PdfLink | None:
        return self._runtime.pdfs.original_file_link(invoice)

    # One invoice

    def cached_invoice(self, key: InvoiceKey, parts: Parts) -> Snapshot | NotCached | None:
        """Returns what `invoice` would, if that needs no waiting. Call `report_cache_hits` next."""
        source_name, native_id = key
        source, sees_everything = self._runtime.source(source_name), self.caller.sees_everything
        if not sees_everything:
            if not self.caller.may_read_source(source_name):
                return None
            parts |= self.caller.access_parts
        if key in self._snapshots:
            earlier = self._snapshots[key]
            if earlier is None or parts <= earlier.value.holds:
                return earlier
        snapshot = source.cached(native_id, parts)
        if snapshot and (sees_everything or not self.caller.is_matched_by_email(snapshot.value)):
            self._cache_hits[source_name] += 1
            return snapshot if sees_everything or self.may_see(snapshot.value) else None
        if key in self._failures:
            raise self._failures[key].with_traceback(None)
        return NOT_CACHED

    def report_cache_hits(self) -> None:
        """Adds up the hits in one step, since Prometheus' counter costs as much as a hit does."""
        while self._cache_hits:
            name, hits = self._cache_hits.popitem()
            self._runtime.metrics.cache_reads(name, "hit").inc(hits)

    async def invoice(
        self, source_name: str, native_id: str, needs: Needs, *, since: float = 0
    ) -> Snapshot | None:
        """Returns None both for an invoice that does not exist and for someone else's."""
        key = (source_name, native_id)
        cached = self.cached_invoice(key, needs.now)
        self.report_cache_hits()
        if cached is not NOT_CACHED and (not since or (cached and cached.fetched_at >= since)):
            return cached
        if not self.caller.may_read_source(source_name):
            return None
        needs = Needs(needs.now | self.caller.access_parts, needs.later)
        source = self._runtime.sources[source_name]
        try:
            found = await source.invoice(native_id, needs, self.budget, since=since)
            snapshot = found if found and self.is_visible(found) else None
            confirm = self._runtime.rights.confirm_email_match
            if snapshot and not await confirm(self.caller, snapshot, self.budget):
                snapshot = None
            if found and found.failure and not snapshot:
                raise found.failure  # As for an id that the cache has never heard of.
        except GatewayError as failure:
            if self._reveals_existence(failure) and self._snapshots.get(key) is None:
                snapshot = None
            else:
                self._failures[key] = failure
                raise
        self._snapshots[key] = snapshot
        return snapshot

    async def recent_invoices(
        self, keys: Collection[InvoiceKey], needs: Needs, max_age_seconds: int
    ) -> dict[InvoiceKey, LookUpResult]:
        """Reads each from the cache or the mirror if that is recent enough, or else afresh."""
        since, parts, mirror = (
            self.now - max_age_seconds,
            needs.now | needs.later,
            self._runtime.mirror,
        )
        self._not_before |= {key: max(since, self._not_before.get(key, 0)) for key in keys}
        mirrored: dict[InvoiceKey, Snapshot] = {}
        if mirror and needs.now <= MIRRORED_PARTS:
            uncached = [key for key in keys if not self._is_cached_since(key, needs.now, since)]
            mirrored = await self.mirrored_invoices(uncached, parts, current_since=since)

        async def read(key: InvoiceKey) -> LookUpResult:
            if (
                mirror
                and (one := mirrored.get(key))
                and not mirror.stale_copies.was_invalidated(one, since)
            ):
                return one
            try:
                return await self.invoice(*key, needs, since=since)
            except GatewayError as failure:
                return failure

        return dict(zip(keys, await asyncio.gather(*map(read, keys)), strict=True))

    def _is_cached_since(self, key: InvoiceKey, parts: Parts, since: float) -> bool:
        cached = self._runtime.source(key[0]).cached(key[1], parts | self.caller.access_parts)
        return cached is not None and cached.fetched_at >= since

    # The mirror's copies of single invoices

    def cached_mirror_invoice(self, key: InvoiceKey, parts: Parts) -> Snapshot | None:
        """Returns the copy that this request has read already, if it holds the parts."""
        seen = self._mirrored.get(key)
        return seen if seen and parts <= seen.value.holds else None

    async def mirrored_invoices(
        self, keys: Collection[InvoiceKey], parts: Parts, *, current_since: float | None = None
    ) -> dict[InvoiceKey, Snapshot]:
        """Returns those that the mirror has and the caller may see, and none while it is down."""
        found: dict[InvoiceKey, Snapshot] = {}
        if keys and (mirror := self._runtime.mirror):
            request = await self.request_in_turn(_of_sources(keys))
            with suppress(MirrorUnavailable):
                found = await mirror.invoices.get_many(
                    request, keys, parts, current_since=current_since
                )
        found = {key: snapshot for key, snapshot in found.items() if self.is_visible(snapshot)}
        self.remember(found.values())
        return found

    async def load_full_invoices(self, keys: Collection[InvoiceKey]) -> dict[InvoiceKey, Invoice]:
        """Maps the whole of each invoice, for the links into the mirror that records have.

        Such a link picks only from its own record, which has passed the check. A customer's record
        may be on an invoice that they cannot see yet, so no filter applies here.
        """
        request = await self.request_in_turn(_of_sources(keys))
        request = request._replace(
            filters=tuple((source, Filter()) for source, _ in request.filters)
        )
        invoices = self._runtime.lists.require_mirror("A stored response").invoices
        found = await invoices.get_many(request, keys, MIRRORED_PARTS)
        return {key: snapshot.value for key, snapshot in found.items()}

    def remember(self, snapshots: Iterable[Snapshot]) -> None:
        """Keeps invoices that the caller may see, so that an edge back to one needs no read."""
        for snapshot in snapshots:
            if snapshot.is_mirrored:
                self._mirrored[snapshot.value.key] = snapshot
            elif not self._snapshots.get(key := snapshot.value.key):
                self._snapshots[key] = snapshot

    # Access

    def is_visible(self, snapshot: Snapshot) -> bool:
        return self.caller.sees_everything or self.may_see(snapshot.value)

    def may_see(self, invoice: Invoice | Ownership) -> bool:
        return self.caller.may_see(invoice, lambda: self.today(self.source_of(invoice)))

    def may_see_movement(self, movement: ListedMovement, invoice: Invoice | None) -> bool:
        """One without an invoice goes by its customer. A credit to someone else never passes."""
        source, invoice_id, owner, entry = movement
        if not self.may_see(invoice or Ownership(source, None if invoice_id else owner, date.min)):
            return False
        addressee = entry.customer_id
        return (
            self.caller.is_staff or addressee is None or self.caller.is_customer(source, addressee)
        )

    def _reveals_existence(self, failure: GatewayError) -> bool:
        """Tells whether the failure shows a customer that an invoice, maybe another's, exists."""
        is_specific = isinstance(failure, ProviderError) and failure.about_one_record
        return is_specific and not self.caller.is_staff

    # Related records. A link is only ever found in an invoice that the caller may see.

    def cached_link_value(self, link: Link) -> Any:
        """Returns what `follow_link` would, if that needs no waiting."""
        key = (link.source, "link", link.kind, *link.args)
        if key in self._failures:
            raise self._failures[key].with_traceback(None)
        entry = self._related.get(key)
        if entry is None:
            source = self._runtime.sources[link.source]
            entry = source.cached_related(link)
            if entry is None or entry.fetched_at < self._oldest_allowed(link):
                return NOT_CACHED
            source.cache.count["hit"]()
        return None if entry.value is None else link.pick(entry.value)

    async def follow_link(self, link: Link) -> Any:
        key = (link.source, "link", link.kind, *link.args)
        if key not in self._related and key not in self._failures:
            # Only an invoice that says it is stale may have stale relations.
            invoice = self._snapshots.get((link.source, link.invoice_id))
            may_be_stale = bool(invoice and invoice.failure)
            source = self._runtime.sources[link.source]
            try:
                self._related[key] = await source.related(
                    link, self.budget, may_be_stale=may_be_stale, since=self._oldest_allowed(link)
                )
            except GatewayError as failure:
                self._failures[key] = failure
        return self.cached_link_value(link)

    def _oldest_allowed(self, link: Link) -> float:
        return self._not_before.get((link.source, link.invoice_id), 0)

    async def visible_corrections(
        self,
        corrections: tuple[Correction, ...],
        find_mirrored: Callable[[InvoiceKey], Awaitable[Snapshot | None]] | None,
    ) -> tuple[Correction, ...]:
        """Leaves out those that are known to be another's, for a caller who is a customer.

        A correcting invoice takes a look-up, unless `find_mirrored` shows it to be the caller's.
        """
        needs = Needs(frozenset({Part.CUSTOMER_ID}))

        async def is_own(correction: Correction) -> bool:
            source = self._runtime.sources[correction.source]
            owner = correction.customer_id
            if correction.document_id:
                if find_mirrored and await find_mirrored((source.name, correction.document_id)):
                    return True
                found = await source.invoice(correction.document_id, needs, self.budget)
                if found and not is_visible_to_customer(found.value, self.today(source)):
                    return False
                owner = found.value.customer_id if found else owner
            return owner is None or self.caller.is_customer(source.name, owner)

        return tuple(compress(corrections, await asyncio.gather(*map(is_own, corrections))))

    # Many invoices

    async def page(self, query: InvoiceQuery, paging: Paging, needs: Needs) -> InvoicePage[Any]:
        request = await self.request_in_turn(query)
        return self.filter_visible(await self._runtime.lists.page(request, paging, needs))

    def filter_visible(self, page: InvoicePage[Any]) -> InvoicePage[Any]:
        """Drops from a page what the caller may not see, and remembers the rest."""
        page.keep_only(self.is_visible)
        self.remember(page.nodes)
        for node in page.nodes:
            failure = page.failures.get(node)
            if failure or node.failure:  # For its fields to report, and its relations to go by.
                self._snapshots[node.value.key] = node
            if failure:
                self._failures[node.value.key] = failure
        return page

    async def customers(
        self, sources: Collection[str] | None, words: Sequence[str], paging: Paging
    ) -> ConnectionPage[Customer, Any]:
        customers = self._runtime.lists.require_mirror("`customers`").customers
        query = InvoiceQuery(sources=None if sources is None else frozenset(sources))
        request = await self.request_in_turn(query)
        return await customers.page(request, words, paging, self.may_see)

    async def changes(self, since: str | None, first: int, needs: Needs) -> ChangesPage:
        changes = self._runtime.lists.require_mirror("`changes`").changes
        request = await self.request_in_turn(InvoiceQuery())
        found = await changes.since(request, since, first, needs, self.may_see)
        found.changed = list(filter(self.is_visible, found.changed))
        return found

    async def totals(self, query: InvoiceQuery, totals: TotalsRequest) -> Report[TotalsGroup]:
        request = await self.request_in_turn(query.counted())
        return await self._runtime.lists.totals(request, totals, self.may_see)

    async def activity(
        self, query: InvoiceQuery, activity: ActivityRequest
    ) -> Report[ActivityGroup]:
        reports = self._runtime.lists.require_mirror("`activity`").reports
        request = await self.request_in_turn(query.counted())
        return await reports.activity(request, activity, self.may_see)

    async def taxes(self, query: InvoiceQuery, taxes: TaxRequest) -> Report[TaxGroup]:
        reports = self._runtime.lists.require_mirror("`taxes`").reports
        request = await self.request_in_turn(query.counted())
        return await reports.taxes(request, taxes, self.may_see)

    async def balances(self, query: InvoiceQuery, balances: BalanceRequest) -> Report[BalanceGroup]:
        reports = self._runtime.lists.require_mirror("`balances`").balances
        request = await self.request_in_turn(counted_in_balances(query))
        return await reports.balances(request, balances, self.may_see)

    async def ageing(self, query: InvoiceQuery, ageing: AgeingRequest) -> Report[AgeingGroup]:
        reports = self._runtime.lists.require_mirror("`ageing`").balances
        request = await self.request_in_turn(counted_in_balances(query))
        return await reports.ageing(request, ageing, self.may_see)

    async def movements(
        self, query: InvoiceQuery, filter_: RecordFilter, paging: Paging
    ) -> RecordPage[ListedMovement]:
        movements = self._runtime.lists.require_mirror("`movements`").movements
        request = await self.request_in_turn(counted_in_balances(query))
        page = await movements.page(request, filter_, paging)
        page.keep_only(
            lambda one: self.may_see_movement(
                one.record, one.invoice.value if one.invoice else None
            )
        )
        self.remember(listed.invoice for listed in page.nodes if listed.invoice)
        return page

    async def export_link(self, export: ExportRequest) -> ExportLink:
        exports = self._runtime.lists.require_mirror("`export`").exports
        source_errors = await exports.check(
            await self.request_in_turn(_exported_invoices(export)), export
        )
        return ExportLink(*self._runtime.export_links.seal(export, self.caller), source_errors)

    def export_file(
        self, export: ExportRequest, progress: ProgressCallback = lambda done, total: None
    ) -> AbstractAsyncContextManager[ExportFile]:
        exports = self._runtime.lists.require_mirror("`export`").exports
        request = self.list_request(_exported_invoices(export))
        return exports.open(request, export, self.may_see, self.may_see_movement, progress)

    async def request_in_turn(self, query: InvoiceQuery) -> ListRequest:
        await wait_for_loop_turn()  # One request may start hundreds of lists at once.
        return self.list_request(query)

    def list_request(self, query: InvoiceQuery) -> ListRequest:
        self.check_sources(query)
        names = sorted(self._runtime.sources if query.sources is None else query.sources)
        filters = tuple(
            (source, self.caller.restrict_filter(source.name, query.of_source(source.name)))
            for source in self.sources(names)
        )
        return ListRequest(
            filters,
            self.caller.is_staff,
            self.now,
            self.budget,
            self._sync_errors(query, names),
            query.conditions.needs_mirror_for,
            self.caller.email_grant,
            self.caller.customer_keys,
        )

    def _sync_errors(self, query: InvoiceQuery, names: Sequence[str]) -> SourceErrors:
        """Until a source's first copy is finished, an email may have customers there unmatched."""
        errors = SourceErrors(self.caller.is_staff)
        for name in self.caller.unsynced_sources.intersection(names):
            if can_match(self._runtime.sources[name], query.of_source(name)):
                errors.of_source(name, SyncInProgress(name))
        return errors


def _of_sources(keys: Iterable[InvoiceKey]) -> InvoiceQuery:
    return InvoiceQuery(sources=frozenset(source for source, _ in keys))


def _exported_invoices(export: ExportRequest) -> InvoiceQuery:
    is_journal = export.rows is ExportRows.MOVEMENTS
    return counted_in_balances(export.query) if is_journal else export.query
