"""Verifies webhooks, and turns them into evictions in every replica."""

import asyncio
import hmac
import time
from collections.abc import Mapping, Sequence

from gateway.infra.cache.shared import AccountEvent, SharedStore
from gateway.infra.concurrency import start_background_task
from gateway.infra.http.lenient_json import JSON_ERRORS, decode_json
from gateway.model.errors import BadUserInput, NotFound, Unauthenticated
from gateway.plugin.adapter import Authentic
from gateway.sources.events import WebhookReceived
from gateway.sources.source import Source

SECONDS_BETWEEN_SOURCE_EVICTIONS = 5.0
MAX_IDS_PER_EVENT = 1_000


class Webhooks:
    def __init__(
        self,
        sources: Mapping[str, Source],
        secrets: Mapping[str, Sequence[str]],
        store: SharedStore,
    ) -> None:
        self._sources = sources
        self._secrets = secrets
        self._store = store
        self._evicted_at: dict[str, float] = {}
        self._postponed: dict[str, asyncio.Task[None]] = {}

    async def receive(
        self, name: str, path_secret: str | None, headers: Mapping[str, str], body: bytes
    ) -> None:
        """Takes a webhook as a hint of what to read again. Nothing else in it is believed."""
        if name not in self._secrets:
            raise NotFound("No webhook is set up at this address.")
        source = self._sources[name]
        proof = self._verify(source, path_secret, headers, body)
        if proof is None:
            raise Unauthenticated("The webhook's signature or secret is wrong, or too old.")
        try:
            event = decode_json(body)
        except JSON_ERRORS:
            raise BadUserInput("The webhook's body is not JSON.") from None
        if source.adapter.ignores_webhook(event):
            return
        if proof.delivery_id:
            key = f"delivery:{source.cache.account}:{proof.delivery_id}"
            if not await self._store.is_first_delivery(key):
                return
        invoice_ids = source.adapter.changed_invoices(event)
        if 0 < len(invoice_ids) <= MAX_IDS_PER_EVENT:
            await source.cache.evict_everywhere(invoice_ids)
        else:
            await self._evict_source(source)

    async def close(self) -> None:
        tasks = list(self._postponed.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _verify(
        self, source: Source, path_secret: str | None, headers: Mapping[str, str], body: bytes
    ) -> Authentic | None:
        for secret in self._secrets[source.name]:
            if source.adapter.signs_webhooks:
                if (proof := source.adapter.verify_webhook(secret, headers, body)) is not None:
                    return proof
            elif hmac.compare_digest(secret.encode(), (path_secret or "").encode()):
                return Authentic()
        return None

    async def _evict_source(self, source: Source) -> None:
        """Evicts at a bounded rate. An eviction that comes too soon is postponed, never lost."""
        name = source.name
        if name in self._postponed:
            return
        allowed_at = self._evicted_at.get(name, -float("inf")) + SECONDS_BETWEEN_SOURCE_EVICTIONS
        if (wait := allowed_at - time.monotonic()) > 0:
            self._postponed[name] = start_background_task(
                self._evict_source_after(source, wait), "eviction"
            )
        else:
            self._evicted_at[name] = time.monotonic()
            await source.cache.evict_everywhere(())

    async def _evict_source_after(self, source: Source, seconds: float) -> None:
        await asyncio.sleep(seconds)
        del self._postponed[source.name]
        await self._evict_source(source)

    def on_account_event(self, event: AccountEvent) -> None:
        """Publishes a webhook that this or another replica has received."""
        for source in self._sources.values():
            if event.account != source.cache.account or event.evicted is None:
                continue
            source.publish(WebhookReceived(event.evicted))
            if not event.evicted:
                self._evicted_at[source.name] = time.monotonic()
