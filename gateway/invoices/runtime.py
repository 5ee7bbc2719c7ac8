"""The long-lived objects that requests use. `web.wiring` builds them."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gateway.config.network import NetworkSettings
from gateway.config.settings import Config
from gateway.infra.cache.memory import MemoryCache
from gateway.infra.cache.shared import SharedStore
from gateway.infra.http.transport import HttpClient
from gateway.infra.telemetry.metrics import Metrics
from gateway.infra.telemetry.tracing import Tracing
from gateway.invoices.access import RightsResolver
from gateway.invoices.exports import ExportLinks
from gateway.invoices.lists import EngineRouter
from gateway.invoices.subscriptions import Subscriptions
from gateway.model.errors import BadUserInput, quoted
from gateway.sources.pdfs import Pdfs
from gateway.sources.source import Source
from gateway.sources.webhooks import Webhooks

if TYPE_CHECKING:
    from gateway.mirror.service import Mirror


@dataclass(kw_only=True)
class Runtime:
    config: Config
    clock: Callable[[], float]
    metrics: Metrics
    tracing: Tracing
    store: SharedStore
    memory: MemoryCache
    http_client: Callable[[NetworkSettings], HttpClient]
    sources: dict[str, Source]
    mirror: "Mirror | None"
    pdfs: Pdfs
    webhooks: Webhooks
    lists: EngineRouter
    export_links: ExportLinks
    rights: RightsResolver
    subscriptions: Subscriptions
    close: Callable[[], Awaitable[None]]

    def source(self, name: str) -> Source:
        try:
            return self.sources[name]
        except KeyError:
            raise BadUserInput(
                f"There is no source {quoted(name)}. `sources` lists them."
            ) from None

    async def start(self, *, is_serving: bool = False) -> None:
        """Only a process that serves keeps the mirror in sync by itself."""
        await self.store.start()
        if self.mirror:
            await self.mirror.start(is_serving=is_serving)
