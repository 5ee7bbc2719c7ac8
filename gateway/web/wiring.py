"""Builds the sources, the engines and all that they share from the configuration."""

import hashlib
import secrets
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import cache
from pathlib import Path

from gateway.config import ConfigError
from gateway.config.network import NetworkSettings
from gateway.config.settings import Config, FolderSourceConfig
from gateway.config.types import secret_texts
from gateway.infra.cache.memory import MemoryCache
from gateway.infra.cache.shared import SharedStore
from gateway.infra.http.client import ProviderClient
from gateway.infra.http.origin import OriginClient
from gateway.infra.http.throttle import CallPolicy, Throttle
from gateway.infra.http.transport import HttpClient, tls_context
from gateway.infra.telemetry.metrics import Metrics
from gateway.infra.telemetry.tracing import OpenTelemetry, Tracing
from gateway.invoices.access import RightsResolver
from gateway.invoices.exports import ExportLinks
from gateway.invoices.lists import EngineRouter
from gateway.invoices.runtime import Runtime
from gateway.invoices.subscriptions import Subscriptions
from gateway.live.engine import LiveEngine
from gateway.model.setting_values import PaymentUrlTemplate, Rate
from gateway.plugin.account import Account
from gateway.providers.discovery import PluginError, create_adapter
from gateway.providers.due_dates import with_default_due_dates
from gateway.sources.cache import Services, SourceCache
from gateway.sources.client import SourceClient
from gateway.sources.pdfs import Pdfs
from gateway.sources.sealing import Sealer
from gateway.sources.source import EventHandler, Source
from gateway.sources.webhooks import Webhooks


def build_runtime(
    config: Config, *, workers: int = 1, clock: Callable[[], float] = time.time
) -> Runtime:
    """Creates every long-lived object. Nothing is connected until `Runtime.start`."""
    try:  # Each of these reads standard environment variables.
        tls_context()
        metrics = Metrics()
        tracing = OpenTelemetry() if config.server.tracing else Tracing()
    except ValueError as error:
        raise ConfigError("environment", error) from None
    store = _shared_store(config, workers)
    cleanup = AsyncExitStack()
    cleanup.callback(metrics.close)
    cleanup.callback(tracing.close)
    cleanup.push_async_callback(store.close)

    http_client = _http_client_factory(cleanup)
    memory = MemoryCache(int(config.cache.max_megabytes * 1_000_000))
    services = Services(config.cache, memory, store, metrics, clock)
    sources = {}
    for name, settings in config.sources.items():
        http = http_client(settings)
        sources[name] = _build_source(name, config, services, http, tracing, cleanup)
        cleanup.push_async_callback(sources[name].cache.flights.close)

    server_secrets = secret_texts(config.server.secret) or [secrets.token_urlsafe()]
    sealer = Sealer(*(secret.encode() for secret in server_secrets))
    webhook_secrets = {
        name: secret_texts(settings.webhook_secret)
        for name, settings in config.sources.items()
        if settings.webhook_secret
    }
    webhooks = Webhooks(sources, webhook_secrets, store)
    mirror = None
    if config.mirror:
        from gateway.mirror.service import Mirror  # Without one, no database library is imported.

        mirror = Mirror(config, config.mirror, sources, services, sealer)
        cleanup.push_async_callback(mirror.close)
    cleanup.push_async_callback(webhooks.close)

    rights = RightsResolver(sources, mirror)
    folders = [name for name, one in config.sources.items() if isinstance(one, FolderSourceConfig)]
    live = LiveEngine(sealer)
    subscriptions = Subscriptions(sources, rights, polled=() if mirror else folders)

    # Every listener to changes is attached here, and nowhere else.
    store.listen(webhooks.on_account_event)
    handlers: list[EventHandler] = [live.on_event, subscriptions.on_event]
    if mirror:
        handlers += [
            mirror.stale_copies.on_event,
            mirror.publisher.on_event,
            mirror.write_through.on_event,
        ]
    for source in sources.values():
        source.event_handlers = handlers
        source.stale_fallback = mirror.stale_copies.find if mirror else None

    return Runtime(
        config=config,
        clock=clock,
        metrics=metrics,
        tracing=tracing,
        store=store,
        memory=memory,
        http_client=http_client,
        sources=sources,
        mirror=mirror,
        pdfs=Pdfs(sources, sealer, clock),
        webhooks=webhooks,
        lists=EngineRouter(live, mirror),
        export_links=ExportLinks(sealer, clock),
        rights=rights,
        subscriptions=subscriptions,
        close=cleanup.aclose,
    )


def _http_client_factory(cleanup: AsyncExitStack) -> Callable[[NetworkSettings], HttpClient]:
    """Returns a function that gives all settings with the same proxy and CA file one client."""

    @cache
    def connect(proxy: str | None, ca_file: Path | None) -> HttpClient:
        client = HttpClient(tls_context(ca_file), proxy)
        cleanup.push_async_callback(client.aclose)
        return client

    return lambda settings: connect(
        settings.proxy.get_secret_value() if settings.proxy else None, settings.ca_file
    )


def _build_source(
    name: str,
    config: Config,
    services: Services,
    http: HttpClient,
    tracing: Tracing,
    cleanup: AsyncExitStack,
) -> Source:
    settings = config.sources[name]
    kind, limits = settings.adapter, config.limits
    account = Account(
        name,
        settings.base_url or kind.default_base_url or "",
        settings.api_key.get_secret_value(),
        settings.timezone,
        settings.minor_unit_digits,
        settings.provider_settings,
        settings.default_due_days,
    )
    if settings.default_due_days is not None:
        kind = with_default_due_dates(kind, settings.default_due_days)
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
    throttle = Throttle(policy, services.store, services.metrics)
    client: SourceClient
    if isinstance(settings, FolderSourceConfig):
        from gateway.sources.folder.client import FolderClient  # An optional extra.

        client = FolderClient(settings, throttle, limits.max_provider_response_bytes)
        cleanup.push_async_callback(client.close)
    else:
        origin = OriginClient(name, account.base_url, limits.max_provider_response_bytes, http)
        client = ProviderClient(origin, headers, throttle, services.metrics, tracing)
    cache = SourceCache(name, policy.account, client, services)
    payment_url = PaymentUrlTemplate(settings.payment_url) if settings.payment_url else None
    return Source(adapter, cache, limits.max_scan_invoices, payment_url)


def _shared_store(config: Config, workers: int) -> SharedStore:
    if config.cache.redis_url is None:
        return SharedStore(workers)
    from gateway.infra.cache.redis import RedisStore  # An optional extra.

    return RedisStore(config.cache.redis_url.get_secret_value(), workers)
