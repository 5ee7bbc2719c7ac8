"""Every configuration key outside `[auth]`, with its default. docs/configuration.md describes them.

A rule about two keys is a validator of the later one, so that it is applied even when a third key
is wrong. `info.data` holds the earlier keys that are valid.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    SerializeAsAny,
    ValidationInfo,
    create_model,
    field_validator,
)

from gateway.adapter.account import Setting
from gateway.adapter.base import Adapter
from gateway.config.addresses import BaseUrl, DownloadHosts, Origin, PaymentUrl
from gateway.config.auth import AuthConfig
from gateway.config.database_url import database_url
from gateway.config.errors import KeyProblems, suggestion
from gateway.config.network import NetworkSettings
from gateway.config.values import (
    Count,
    Currency,
    ExistingPath,
    Megabytes,
    RateText,
    Seconds,
    Secret,
    Section,
    Share,
    Text,
    Token,
    Whole,
    Zone,
    lower,
)
from gateway.model.errors import quoted
from gateway.providers import PROVIDERS
from gateway.registry import PluginError, adapter_named, plugin_named, provider_names


def _require_extra(module: str, extra: str) -> None:
    try:
        is_installed = find_spec(module) is not None
    except ModuleNotFoundError:
        is_installed = False
    if not is_installed:
        raise ValueError(f"it needs the {extra} extra; install invoice-gateway[{extra}]")


class _AnySource(NetworkSettings):
    """The keys that every source takes."""

    provider: Annotated[str, BeforeValidator(lower)]
    api_key: Token
    base_url: BaseUrl | None = None
    minor_unit_digits: dict[Currency, Annotated[Whole, Field(le=8)]] = {}
    rate_limit: RateText | None = None
    timezone: Zone = ZoneInfo("UTC")
    timeout_seconds: Annotated[Seconds, Field(gt=0)] = 10
    max_concurrency: Count = 16
    max_queue: Whole = 2_000
    webhook_secret: Secret | None = None
    download_hosts: DownloadHosts = []
    payment_url: PaymentUrl | None = None
    sync_calls_per_day: Count | None = None

    @field_validator("provider")
    @classmethod
    def _known_provider(cls, name: str) -> str:
        if name not in PROVIDERS and not plugin_named(name):
            raise ValueError(
                f"{quoted(name)} is not a provider; {suggestion(name, provider_names())}"
            )
        return name

    @property
    def adapter(self) -> type[Adapter]:
        return adapter_named(self.provider)

    @property
    def provider_settings(self) -> dict[str, str]:
        """The values given for the keys that the source's adapter declares."""
        keys = (setting.key for setting in self.adapter.settings)
        return {key: _revealed(value) for key in keys if (value := getattr(self, key))}

    @field_validator("base_url")
    @classmethod
    def _has_address(cls, url: str | None, info: ValidationInfo) -> str | None:
        provider = info.data.get("provider")
        if provider and not (url or adapter_named(provider).default_base_url):
            raise ValueError(f"{provider} has no default; add it")
        return url

    @field_validator("webhook_secret")
    @classmethod
    def _fits_provider(cls, secret: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        if secret and (provider := info.data.get("provider")):
            adapter_named(provider).check_webhook_secret(secret.get_secret_value())
        return secret


def _revealed(value: str | SecretStr) -> str:
    return value.get_secret_value() if isinstance(value, SecretStr) else value


def _provider_setting(
    value: str | SecretStr | None, info: ValidationInfo
) -> str | SecretStr | None:
    if (provider := info.data.get("provider")) is None:
        return value
    setting = next((s for s in adapter_named(provider).settings if s.key == info.field_name), None)
    if value is None:
        if setting and setting.is_required:
            raise ValueError(f"{provider} requires it; add it")
        return None
    if setting is None:
        raise ValueError(f"{provider} has no such setting; remove it")
    parsed = setting.parse(_revealed(value))
    return SecretStr(parsed) if setting.is_secret else parsed


def _field(setting: Setting) -> Any:
    kind: Any = Secret if setting.is_secret else Text
    return Annotated[kind | None, AfterValidator(_provider_setting)], None


# Each built-in adapter's own keys are attributes of every source, and None where they do not apply.
_PROVIDER_KEYS: dict[str, Any] = {
    setting.key: _field(setting) for adapter in PROVIDERS.values() for setting in adapter.settings
}
if TYPE_CHECKING:
    SourceConfig = _AnySource
else:
    SourceConfig = create_model("SourceConfig", __base__=_AnySource, **_PROVIDER_KEYS)


def section_of(provider: str) -> type[SourceConfig]:
    """What a source of this provider is read as. Raises PluginError."""
    if (plugin := plugin_named(provider)) is None:
        return SourceConfig
    settings = plugin.adapter().settings
    for setting in settings:
        key = setting.key
        if key in _AnySource.model_fields or hasattr(_AnySource, key) or key.startswith("model_"):
            raise plugin.error(f"every source has {key}, so its setting needs another name")
    return _section_with(settings)


class _PluginSource(SourceConfig):
    def __reduce__(self) -> tuple[Any, ...]:
        """For worker processes. Its class is made at run time, so pickle cannot import it."""
        return _blank_source, (self.provider,), self.__getstate__()


def _blank_source(provider: str) -> SourceConfig:
    return object.__new__(section_of(provider))


@cache
def _section_with(settings: tuple[Setting, ...]) -> type[SourceConfig]:
    fields = {setting.key: _field(setting) for setting in settings}
    return create_model("SourceConfig", __base__=_PluginSource, **fields)


def _with_plugins_keys(source: Any, info: ValidationInfo) -> Any:
    provider = lower(source.get("provider")) if isinstance(source, dict) else None
    if not (isinstance(provider, str) and plugin_named(provider)):
        return source
    try:
        section = section_of(provider)
    except PluginError as error:  # Its other keys cannot be judged without it.
        raise KeyProblems(("provider", str(error))) from None
    return section.model_validate(source, context=info.context)


class CacheConfig(Section):
    ttl_seconds: Seconds = 30
    stale_seconds: Seconds = 3600
    max_megabytes: Megabytes = 128
    redis_url: Secret | None = None

    @field_validator("redis_url")
    @classmethod
    def _usable_redis(cls, url: SecretStr | None) -> SecretStr | None:
        if url:
            _require_extra("redis", "redis")
            from gateway.cache.redis import check_url

            check_url(url.get_secret_value())
        return url


class MirrorConfig(Section):
    url: Annotated[Secret, AfterValidator(database_url)]
    interval_seconds: Annotated[Seconds, Field(gt=0)] = 60
    full_pass_seconds: Annotated[Seconds, Field(gt=0)] = 86_400
    rate_share: Share = 0.5
    sync: bool = True


class ServerConfig(Section):
    public_url: BaseUrl | None = None
    secret: Secret | None = None
    cors_origins: list[Origin] = []
    graphiql: bool = True
    graphiql_assets: ExistingPath | None = None
    introspection: bool = True
    federation: bool = False
    fast_path: bool = True
    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(lower)] = (
        "info"
    )
    tracing: bool = False

    @field_validator("tracing")
    @classmethod
    def _usable_tracing(cls, is_on: bool) -> bool:
        if is_on:
            _require_extra("opentelemetry.exporter.otlp.proto.http", "otel")
        return is_on


class LimitsConfig(Section):
    max_body_bytes: Count = 1_000_000
    max_tokens: Count = 15_000
    max_depth: Annotated[Count, Field(le=40)] = 15
    max_aliases: Whole = 200
    max_cost: Count = 50_000
    max_batch: Count = 20
    max_provider_calls: Count = 1_000
    max_provider_response_bytes: Count = 32_000_000
    max_scan_invoices: Count = 100_000
    max_subscriptions: Count = 20
    client_rate: RateText = "none"


class DocumentsConfig(Section):
    customers_trusted_only: bool = False
    manifests: list[ExistingPath] = []

    @field_validator("manifests")
    @classmethod
    def _has_something_to_trust(cls, paths: list[Path], info: ValidationInfo) -> list[Path]:
        if info.data.get("customers_trusted_only") and not paths:
            raise ValueError("customers_trusted_only needs at least one; add it")
        return paths


class Config(Section):
    """The whole configuration. `load_config` reads one; `Config.model_validate` takes a dict."""

    sources: dict[str, Annotated[SerializeAsAny[SourceConfig], BeforeValidator(_with_plugins_keys)]]
    cache: CacheConfig = CacheConfig()
    mirror: MirrorConfig | None = None
    server: ServerConfig = ServerConfig()
    auth: AuthConfig = AuthConfig()
    limits: LimitsConfig = LimitsConfig()
    documents: DocumentsConfig = DocumentsConfig()

    @field_validator("sources")
    @classmethod
    def _usable_names(cls, sources: dict[str, SourceConfig]) -> dict[str, SourceConfig]:
        if not sources:
            raise ValueError("there is none; add a [sources.NAME] table")
        unfit = [n for n in sources if not (0 < len(n) <= 100 and n.isprintable()) or "/" in n]
        if unfit:
            names = " and ".join(map(quoted, unfit))
            raise ValueError(f"rename {names}: 1 to 100 characters, no slash")
        return sources

    @field_validator("server")
    @classmethod
    def _replicas_agree(cls, server: ServerConfig, info: ValidationInfo) -> ServerConfig:
        if "cache" in info.data and info.data["cache"].redis_url and not server.secret:
            problem = "with Redis, replicas must share a secret for links and cursors; add it"
            raise KeyProblems(("secret", problem))
        return server

    @field_validator("auth")
    @classmethod
    def _names_sources(cls, auth: AuthConfig, info: ValidationInfo) -> AuthConfig:
        known = list(info.data.get("sources", ()))
        unknown = [
            (f"keys[{index}].sources", f"{quoted(name)} is not a source; {suggestion(name, known)}")
            for index, key in enumerate(auth.keys)
            for name in key.sources or ()
            if known and name not in known
        ]
        if unknown:
            raise KeyProblems(*unknown)
        return auth

    @field_validator("auth")
    @classmethod
    def _can_match_emails(cls, auth: AuthConfig, info: ValidationInfo) -> AuthConfig:
        asking = [table for table, issuer in auth.all_issuers.items() if issuer.match_email]
        if asking and "mirror" in info.data and info.data["mirror"] is None:
            problem = "only the mirror can find customers by email; add [mirror] with a url"
            raise KeyProblems(*((f"{table}.match_email", problem) for table in asking))
        return auth
