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
from gateway.infra.http.budget import CallBudget
from gateway.infra.telemetry.tasks import start_background_task
from gateway.invoices.access import Caller
from gateway.invoices.rights import Rights
from gateway.model.errors import GatewayError, LimitExceeded, ProviderError
from gateway.model.records import Needs
from gateway.sources.events import Changed, SourceEvent
from gateway.sources.source import Snapshot, Source

MAX_BACKLOG = 1_000
"""Invoices that wait for one subscriber: as many as one webhook may name."""
MAX_UNREAD = 10_000
"""Invoices of one source that wait to be read."""
MAX_CALLS_PER_READ = 10
"""A look-up is one call, unless an adapter has to page through a long invoice."""
UNMATCHED_SECONDS = 120
"""How long a change waits for its customer's email. The mirror announces it again after that."""
REMATCH_SECONDS = 0.5


Outcome = Snapshot | GatewayError
Admit = Callable[[Caller, Snapshot], Snapshot | None]
_Key = tuple[str, str]
"""A source and a native id."""


class Change(NamedTuple):
    source: str
    outcome: Outcome
    caller: Caller
    """With the rights that they have as it is sent."""


class Subscriber:
    """One subscription's backlog. An invoice waits in it once, in its latest state."""

    def __init__(self, caller: Caller, needs: Needs, admit: Admit, rights: Rights) -> None:
        self.needs = needs.merged(Needs(caller.access_parts))
        self._caller = caller
        self._admit = admit
        self._rights = rights
        self._backlog: dict[_Key, Outcome] = {}
        self._unmatched: TTLCache[_Key, Snapshot] = TTLCache(MAX_BACKLOG, UNMATCHED_SECONDS)
        """Not the caller's so far. A webhook comes before the mirror has a new customer's email."""
        self._overflow: LimitExceeded | None = None
        self._has_news = asyncio.Event()

    def offer(self, source: str, native_id: str, outcome: Outcome | None) -> None:
        key = (source, native_id)
        if isinstance(outcome, GatewayError) and not self._caller.is_staff:
            return  # Even the failure would tell of what may be another's invoice.
        if outcome is not None and self._may_hear(outcome):
            self._queue(key, outcome)
            return
        self._backlog.pop(key, None)
        if not (self._caller.email and isinstance(outcome, CacheEntry)):
            self._unmatched.pop(key, None)
            return
        if not self._unmatched:
            self._has_news.set()  # From now on `next` wakes by itself.
        self._unmatched[key] = outcome

    def end(self, overflow: LimitExceeded) -> None:
        """For a subscriber that would miss a change."""
        self._overflow = overflow
        self._has_news.set()

    async def next(self) -> Change:
        while True:
            if self._caller.email and (self._backlog or self._unmatched):
                await self._match_again()
            if self._overflow:
                raise self._overflow
            if self._backlog:
                source, _ = key = next(iter(self._backlog))
                outcome = self._backlog.pop(key)
                if await self._is_confirmed(outcome):
                    return Change(source, outcome, self._caller)
                continue
            self._has_news.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(REMATCH_SECONDS if self._unmatched else None):
                    await self._has_news.wait()

    def _may_hear(self, outcome: Outcome) -> bool:
        return isinstance(outcome, GatewayError) or bool(self._admit(self._caller, outcome))

    async def _is_confirmed(self, outcome: Outcome) -> bool:
        if isinstance(outcome, GatewayError):
            return True
        try:
            budget = CallBudget.of(MAX_CALLS_PER_READ)
            return await self._rights.is_confirmed(self._caller, outcome, budget)
        except ProviderError:  # Even the failure would tell of what may be another's invoice.
            return False

    def _queue(self, key: _Key, outcome: Outcome) -> None:
        self._unmatched.pop(key, None)
        if key not in self._backlog and len(self._backlog) >= MAX_BACKLOG:
            self.end(
                LimitExceeded("The subscriber fell behind", "subscription_backlog", MAX_BACKLOG)
            )
        else:
            self._backlog[key] = outcome
            self._has_news.set()

    async def _match_again(self) -> None:
        """Judges all that waits anew if the email now matches other customers."""
        earlier, self._caller = self._caller, await self._rights.current(self._caller)
        if self._caller.customers != earlier.customers:
            unmatched = [(key, self._unmatched.get(key)) for key in list(self._unmatched)]
            for key, outcome in [*unmatched, *self._backlog.items()]:
                self.offer(*key, outcome)


class _ChangeReader:
    """Reads one source's changes side by side, for as long as it has a subscriber."""

    def __init__(self, source: Source) -> None:
        self.subscribers: set[Subscriber] = set()
        self._source = source
        self._unread: dict[str, None] = {}
        self._reads: dict[str, asyncio.Task[None]] = {}

    def remove(self, subscriber: Subscriber) -> None:
        self.subscribers.remove(subscriber)
        if not self.subscribers:
            self._unread.clear()
            for read in self._reads.values():
                read.cancel()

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
        room = self._source.cache.upstream.max_concurrency - len(self._reads)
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
        outcome: Outcome | None
        try:
            outcome = await self._source.invoice(
                native_id, needs, CallBudget.of(MAX_CALLS_PER_READ)
            )
        except GatewayError as failure:
            outcome = failure
        for subscriber in self.subscribers:
            subscriber.offer(self._source.name, native_id, outcome)


class Subscriptions:
    """It has nothing to close: the reads end with the last subscription."""

    def __init__(self, sources: Mapping[str, Source], rights: Rights) -> None:
        self._rights = rights
        self._readers = {name: _ChangeReader(source) for name, source in sources.items()}
        self.subscriber_count = 0

    def on_event(self, source: Source, event: SourceEvent) -> None:
        if isinstance(event, Changed):
            self._readers[source.name].on_changed(event.native_ids)

    @contextmanager
    def subscribed(
        self, caller: Caller, sources: Collection[str] | None, needs: Needs, admit: Admit
    ) -> Iterator[Subscriber]:
        """`sources` is None for all."""
        subscriber = Subscriber(caller, needs, admit, self._rights)
        # An email may come to match in a source where it matches nobody now.
        is_followed = caller.allows if caller.email else caller.may_use
        names = self._readers if sources is None else sources
        readers = {self._readers[name] for name in names if is_followed(name)}
        for reader in readers:
            reader.subscribers.add(subscriber)
        self.subscriber_count += 1
        try:
            yield subscriber
        finally:
            self.subscriber_count -= 1
            for reader in readers:
                reader.remove(subscriber)
