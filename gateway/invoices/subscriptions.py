"""Reads each changed invoice once, and hands it to the subscribers who may see it."""

import asyncio
import contextvars
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

from cachetools import TTLCache

from gateway.infra.cache.memory import CacheEntry
from gateway.infra.concurrency import start_background_task
from gateway.infra.http.budget import CallBudget
from gateway.invoices.access import Caller, RightsResolver
from gateway.model.errors import GatewayError, LimitExceeded, ProviderError
from gateway.model.records import Needs
from gateway.sources.events import Changed, SourceEvent
from gateway.sources.polling import poll_changes
from gateway.sources.source import Snapshot, Source

MAX_BACKLOG = 1_000
"""So many invoices may wait for one subscriber, which is as many as one webhook may name."""
MAX_UNREAD = 10_000
"""So many invoices of one source may wait to be read."""
MAX_CALLS_PER_READ = 10
"""A look-up is one call, unless an adapter has to page through a long invoice."""
UNMATCHED_SECONDS = 120
"""A change waits this long for its customer's email. Later, the mirror announces it again."""
REMATCH_SECONDS = 0.5


ReadResult = Snapshot | GatewayError
VisibilityCheck = Callable[[Caller, Snapshot], bool]
_InvoiceKey = tuple[str, str]
"""This is a source and a native id."""


class InvoiceEvent(NamedTuple):
    source: str
    result: ReadResult
    caller: Caller
    """The caller has the rights of the moment at which the event is sent."""


class Subscriber:
    """Holds one subscription's backlog. An invoice waits in it once, in its latest state."""

    def __init__(
        self, caller: Caller, needs: Needs, is_visible: VisibilityCheck, rights: RightsResolver
    ) -> None:
        self.needs = needs.merged(Needs(caller.access_parts))
        self._caller = caller
        self._is_visible = is_visible
        self._rights = rights
        self._backlog: dict[_InvoiceKey, ReadResult] = {}
        self._unmatched: TTLCache[_InvoiceKey, Snapshot] = TTLCache(MAX_BACKLOG, UNMATCHED_SECONDS)
        """These may yet be the caller's: a webhook comes before the mirror has a new email."""
        self._overflow: LimitExceeded | None = None
        self._wake_up = asyncio.Event()

    def offer(self, source: str, native_id: str, result: ReadResult | None) -> None:
        key = (source, native_id)
        if isinstance(result, GatewayError) and not self._caller.is_staff:
            return  # Even the failure would tell of what may be another's invoice.
        if result is not None and self._may_receive(result):
            self._queue(key, result)
            return
        self._backlog.pop(key, None)
        if not (self._caller.email and isinstance(result, CacheEntry)):
            self._unmatched.pop(key, None)
            return
        if not self._unmatched:
            self._wake_up.set()  # From now on `next` wakes by itself.
        self._unmatched[key] = result

    def end(self, overflow: LimitExceeded) -> None:
        """Ends a subscription that would otherwise miss a change."""
        self._overflow = overflow
        self._wake_up.set()

    async def next(self) -> InvoiceEvent:
        while True:
            if self._caller.email and (self._backlog or self._unmatched):
                await self._rematch_email()
            if self._overflow:
                raise self._overflow
            if self._backlog:
                source, _ = key = next(iter(self._backlog))
                result = self._backlog.pop(key)
                if await self._is_confirmed(result):
                    return InvoiceEvent(source, result, self._caller)
                continue
            self._wake_up.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(REMATCH_SECONDS if self._unmatched else None):
                    await self._wake_up.wait()

    def _may_receive(self, result: ReadResult) -> bool:
        return isinstance(result, GatewayError) or self._is_visible(self._caller, result)

    async def _is_confirmed(self, result: ReadResult) -> bool:
        if isinstance(result, GatewayError):
            return True
        try:
            budget = CallBudget.of(MAX_CALLS_PER_READ)
            return await self._rights.confirm_email_match(self._caller, result, budget)
        except ProviderError:  # Even the failure would tell of what may be another's invoice.
            return False

    def _queue(self, key: _InvoiceKey, result: ReadResult) -> None:
        self._unmatched.pop(key, None)
        if key not in self._backlog and len(self._backlog) >= MAX_BACKLOG:
            self.end(
                LimitExceeded("The subscriber fell behind", "subscription_backlog", MAX_BACKLOG)
            )
        else:
            self._backlog[key] = result
            self._wake_up.set()

    async def _rematch_email(self) -> None:
        """Judges all that waits anew if the email now matches other customers."""
        earlier, self._caller = self._caller, await self._rights.resolve(self._caller)
        if self._caller.customers != earlier.customers:
            unmatched = [(key, self._unmatched.get(key)) for key in list(self._unmatched)]
            for key, result in [*unmatched, *self._backlog.items()]:
                self.offer(*key, result)


class _ChangeReader:
    """Reads one source's changes side by side, for as long as it has a subscriber."""

    def __init__(self, source: Source, is_polled: bool) -> None:
        self.subscribers: set[Subscriber] = set()
        self._source = source
        self._is_polled = is_polled
        self._polling: asyncio.Task[None] | None = None
        self._unread: dict[str, None] = {}
        self._reads: dict[str, asyncio.Task[None]] = {}

    def add(self, subscriber: Subscriber) -> None:
        if self._is_polled and not self.subscribers:
            work = poll_changes(self._source)
            self._polling = contextvars.Context().run(start_background_task, work, "poll a source")
        self.subscribers.add(subscriber)

    def remove(self, subscriber: Subscriber) -> None:
        self.subscribers.remove(subscriber)
        if not self.subscribers:
            self._unread.clear()
            for task in filter(None, (self._polling, *self._reads.values())):
                task.cancel()

    def on_changed(self, native_ids: tuple[str, ...]) -> None:
        if not self.subscribers:
            return
        self._unread |= dict.fromkeys(native_ids)
        if len(self._unread) > MAX_UNREAD:
            self._unread.clear()
            what = "Invoices change faster than they can be read"
            for subscriber in self.subscribers:
                subscriber.end(LimitExceeded(what, "subscription_unread", MAX_UNREAD))
        self._start_reads()

    def _start_reads(self) -> None:
        """One invoice's reads never overlap, so its latest state arrives last."""
        room = self._source.cache.client.max_concurrency - len(self._reads)
        ready = (native_id for native_id in self._unread if native_id not in self._reads)
        for native_id in list(islice(ready, room)):
            del self._unread[native_id]
            # In no request's context: the read is not part of the webhook that happens to start it.
            read = contextvars.Context().run(
                start_background_task, self._publish(native_id), "read a changed invoice"
            )
            read.add_done_callback(partial(self._on_done, native_id))
            self._reads[native_id] = read

    def _on_done(self, native_id: str, read: asyncio.Task[None]) -> None:
        del self._reads[native_id]
        if not read.cancelled() and read.exception():
            for subscriber in self.subscribers:
                subscriber.offer(
                    self._source.name, native_id, GatewayError("Internal server error.")
                )
        self._start_reads()

    async def _publish(self, native_id: str) -> None:
        needs = reduce(Needs.merged, (subscriber.needs for subscriber in self.subscribers))
        result: ReadResult | None
        try:
            result = await self._source.invoice(native_id, needs, CallBudget.of(MAX_CALLS_PER_READ))
        except GatewayError as failure:
            result = failure
        for subscriber in self.subscribers:
            subscriber.offer(self._source.name, native_id, result)


class Subscriptions:
    """It has nothing to close: the reads end with the last subscription."""

    def __init__(
        self, sources: Mapping[str, Source], rights: RightsResolver, polled: Collection[str] = ()
    ) -> None:
        """The `polled` sources are asked for their changes while they have a subscriber."""
        self._rights = rights
        self._readers = {n: _ChangeReader(source, n in polled) for n, source in sources.items()}
        self.subscriber_count = 0

    def on_event(self, source: Source, event: SourceEvent) -> None:
        if isinstance(event, Changed):
            self._readers[source.name].on_changed(event.native_ids)

    @contextmanager
    def subscribe(
        self,
        caller: Caller,
        sources: Collection[str] | None,
        needs: Needs,
        is_visible: VisibilityCheck,
    ) -> Iterator[Subscriber]:
        """With None for `sources`, it follows all of them."""
        subscriber = Subscriber(caller, needs, is_visible, self._rights)
        # An email may come to match in a source where it matches nobody now.
        is_followed = caller.allows_source if caller.email else caller.may_read_source
        names = self._readers if sources is None else sources
        readers = {self._readers[name] for name in names if is_followed(name)}
        for reader in readers:
            reader.add(subscriber)
        self.subscriber_count += 1
        try:
            yield subscriber
        finally:
            self.subscriber_count -= 1
            for reader in readers:
                reader.remove(subscriber)
