"""Pages of invoices, read from the mirror."""

from collections.abc import Sequence

from gateway.mirror.monitor import Monitor
from gateway.mirror.queries.completeness import add_source_errors, mark_stale
from gateway.mirror.queries.keyset import Key, Range
from gateway.mirror.queries.pages import count_of, page_in
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.snapshots import Snapshots, Stored
from gateway.model.enums import SyncState
from gateway.model.pages import Paging
from gateway.model.records import Needs
from gateway.sources.requests import InvoicePage, ListRequest, fingerprint, open_cursor
from gateway.sources.sealing import Sealer
from gateway.sources.source import Snapshot


class MirrorLists:
    def __init__(
        self, monitor: Monitor, runner: QueryRunner, snapshots: Snapshots, sealer: Sealer
    ) -> None:
        self._monitor = monitor
        self._runner = runner
        self._snapshots = snapshots
        self._sealer = sealer

    def ready(self, request: ListRequest) -> frozenset[str]:
        """Which of its sources the mirror can answer for in full."""
        monitor, now = self._monitor, request.now
        return frozenset(
            source.name
            for source, _ in request.filters
            if monitor.outage is None
            and (copy := monitor.copies.get(source.name))
            and copy.state(monitor.status(source.name), now) is not SyncState.FIRST_COPY
        )

    async def page(
        self, request: ListRequest, paging: Paging, needs: Needs, *, may_lack_sources: bool
    ) -> InvoicePage[Key]:
        purpose = b"mirror cursor 1 " + fingerprint(request.filters, paging.order)
        after = open_cursor(self._sealer, paging.after, purpose, Key)
        before = open_cursor(self._sealer, paging.before, purpose, Key)
        ends = (before, after) if paging.is_backward else (after, before)
        within = Range(paging.size + 1, *ends, paging.is_backward)
        parts, at_hand = needs.now | needs.later, dict[int, Snapshot]()

        def read(transaction: ReadTransaction) -> tuple[Sequence[tuple[Key, Stored]], int | None]:
            # The count first: what it learns of a search saves the page some statements.
            count = count_of(transaction) if paging.counts else None
            if not paging.has_rows:
                return [], count
            rows, snapshots = page_in(transaction, paging.order, within, parts)
            at_hand.update(snapshots)  # These are too large to remember with the answer.
            return rows, count

        scopes = self._runner.scopes(request, may_lack_sources=may_lack_sources)
        name = (paging.order, within, paging.counts, paging.has_rows)
        (rows, count), completeness_list = await self._runner.run_cached(
            request, scopes, name, read, lambda answer: len(answer[0])
        )
        has_more, rows = len(rows) > paging.size, rows[: paging.size]
        rows = rows[::-1] if paging.is_backward else rows
        copies = [scope.copy for scope in scopes]
        found = await self._snapshots.of([row for _, row in rows], copies, parts, at_hand)
        as_of = add_source_errors(completeness_list, request)
        return InvoicePage(
            nodes=mark_stale(found, completeness_list, request.now),
            checkpoints=[key for (key, _), snapshot in zip(rows, found, strict=True) if snapshot],
            end=rows[-1][0] if rows else None,
            seal=lambda key: self._sealer.seal(key, purpose),
            has_next_page=before is not None if paging.is_backward else has_more,
            has_previous_page=has_more if paging.is_backward else after is not None,
            source_errors=request.errors.listed(),
            as_of=as_of,
            count=count,
        )

    async def count(self, request: ListRequest) -> int:
        count, completeness_list = await self._runner.run(
            request, self._runner.scopes(request), count_of
        )
        add_source_errors(completeness_list, request)
        return count
