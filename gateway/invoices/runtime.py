"""All the configured sources, and what lives as long as the process."""

import hashlib
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from gateway.config import ConfigError
from gateway.config.network import NetworkSettings
from gateway.config.settings import Config, SourceConfig
from gateway.infra.cache.memory import MemoryCache
from gateway.infra.cache.shared import SharedStore
from gateway.infra.http.client import ProviderClient
from gateway.infra.http.origin import OriginClient
from gateway.infra.http.throttle import CallPolicy, Throttle
from gateway.infra.http.tls import tls_context
from gateway.infra.http.transport import HttpClient
from gateway.infra.telemetry.metrics import Metrics
from gateway.infra.telemetry.tracing import OpenTelemetry, Tracing
from gateway.invoices.exports import ExportLinks
from gateway.invoices.lists import Lists
from gateway.invoices.rights import Rights
from gateway.invoices.subscriptions import Subscriptions
from gateway.live.engine import LiveEngine
from gateway.model.errors import BadUserInput, quoted
from gateway.model.payment_url import PaymentUrlTemplate
from gateway.model.rate import Rate
from gateway.plugin.account import Account
from gateway.providers.discovery import PluginError, create_adapter
from gateway.sources.cache import Services, SourceCache
from gateway.sources.pdfs import Pdfs
from gateway.sources.sealing import Sealer
from gateway.sources.source import Source
from gateway.sources.webhooks import Webhooks

if TYPE_CHECKING:
    from gateway.mirror.service import Mirror


class Runtime:
    def __init__(
        self, config: Config, *, workers: int = 1, clock: Callable[[], float] = time.time
    ) -> None:
        self.config = config
        self.clock = clock
        try:  # Each of these reads standard environment variables.
            tls_context()
            self.metrics = Metrics()
            self.tracing = OpenTelemetry() if config.server.tracing else Tracing()
        except ValueError as error:
            raise ConfigError("environment", error) from None
        self.store = _store(config, workers)
        self._http_clients: dict[tuple[str | None, Path | None], HttpClient] = {}
        self.memory = MemoryCache(int(config.cache.max_megabytes * 1_000_000))
        services = Services(config.cache, self.memory, self.store, self.metrics, clock)
        self.sources = {
            name: self._source(name, settings, services)
            for name, settings in config.sources.items()
        }
        secret = config.server.secret
        self.sealer = Sealer(
            secret.get_secret_value().encode() if secret else secrets.token_bytes()
        )
        self.pdfs = Pdfs(self.sources, self.sealer, clock)
        webhook_secrets = {
            name: settings.webhook_secret.get_secret_value()
            for name, settings in config.sources.items()
            if settings.webhook_secret
        }
        self.webhooks = Webhooks(self.sources, webhook_secrets, self.store)
        self.mirror: Mirror | None = None
        if config.mirror:
            from gateway.mirror import service  # Without one, no database library is imported.

            self.mirror = service.Mirror(config, config.mirror, self.sources, services, self.sealer)
        self.lists = Lists(LiveEngine(self.sealer), self.mirror)
        self.export_links = ExportLinks(self.sealer, clock)
        self.rights = Rights(self.sources, self.mirror)
        self.subscriptions = Subscriptions(self.sources, self.rights)

    def source(self, name: str) -> Source:
        try:
            return self.sources[name]
        except KeyError:
            raise BadUserInput(
                f"There is no source {quoted(name)}. `sources` lists them."
            ) from None

    def http_client(self, settings: NetworkSettings) -> HttpClient:
        """Returns the client that all settings with the same proxy and CA file share."""
        proxy = settings.proxy.get_secret_value() if settings.proxy else None
        key = (proxy, settings.ca_file)
        if key not in self._http_clients:
            self._http_clients[key] = HttpClient(tls_context(settings.ca_file), proxy)
        return self._http_clients[key]

    async def start(self, *, is_serving: bool = False) -> None:
        """Only a process that serves keeps the mirror in sync by itself."""
        await self.store.start()
        if self.mirror:
            await self.mirror.start(is_serving=is_serving)

    async def close(self) -> None:
        await self.webhooks.close()
        if self.mirror:
            await self.mirror.close()
        for source in self.sources.values():
            await source.cache.flights.close()
        await self.store.close()
        for http in self._http_clients.values():
            await http.aclose()
        self.tracing.close()
        self.metrics.close()

    def _source(self, name: str, settings: SourceConfig, services: Services) -> Source:
        kind, limits = settings.adapter, self.config.limits
        account = Account(
            name,
            settings.base_url or kind.default_base_url or "",
            settings.api_key.get_secret_value(),
            settings.timezone,
            settings.minor_unit_digits,
            settings.provider_settings,
        )
        identity = repr((kind.name, account.base_url, account.api_key, account.settings))
        policy = CallPolicy(
            name,
            hashlib.sha256(identity.encode()).hexdigest()[:32],
            settings.timeout_seconds,
            settings.max_concurrency,
            settings.max_queue,
            Rate.parse(settings.rate_limit or kind.default_rate_limit),
            tuple(settings.download_hosts) or kind.default_download_hosts,
        )
        try:
            adapter, headers = create_adapter(kind, account)
        except PluginError as error:
            raise ConfigError(f"sources.{name}", error) from None
        http = self.http_client(settings)
        origin = OriginClient(name, account.base_url, limits.max_provider_response_bytes, http)
        throttle = Throttle(policy, self.store, self.metrics)
        upstream = ProviderClient(origin, headers, throttle, self.metrics, self.tracing)
        cache = SourceCache(name, policy.account, upstream, services)
        payment_url = PaymentUrlTemplate(settings.payment_url) if settings.payment_url else None
        return Source(adapter, cache, limits.max_scan_invoices, payment_url)


def _store(config: Config, workers: int) -> SharedStore:
    if config.cache.redis_url is None:
        return SharedStore(workers)
    from gateway.infra.cache.redis import RedisStore  # An optional extra.

    return RedisStore(config.cache.redis_url.get_secret_value(), workers)
