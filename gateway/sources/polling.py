"""Follows a source's event log where no mirror does, and where no webhook would come."""

import asyncio
from contextlib import suppress
from functools import partial

from gateway.infra.http.budget import CallBudget
from gateway.model.errors import ProviderError
from gateway.sources.events import Invalidated
from gateway.sources.source import Source

POLL_SECONDS = 2.0


async def poll_changes(source: Source) -> None:
    """Publishes what changes until it is cancelled. An outage only delays that."""
    cache, bookmark = source.cache, None
    while True:
        with suppress(ProviderError):
            get = partial(cache.client.get, CallBudget.of(1))
            changes = await source.change_detector.changed_ids(get, bookmark, cache.clock())
            bookmark = changes.bookmark if changes else None
            if changes and (native_ids := tuple(sorted(changes.invoices))):
                await cache.evict_shared(native_ids)
                source.publish(Invalidated(native_ids))
        await asyncio.sleep(POLL_SECONDS)
