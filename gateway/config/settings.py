"""Defines every key outside `[auth]`, with its default. docs/configuration.md describes them.

A rule about two keys is a validator of the later one, so that it is applied even when a third key
is wrong. `info.data` holds the earlier keys that are valid.
"""

from functools import cache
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

from gateway.config.auth import AuthConfig
from gateway.config.errors import InvalidKeys, suggest_name
from gateway.config.network import BaseUrl, DownloadHosts, NetworkSettings, Origin, PaymentUrl
from gateway.config.types import (
    AbsolutePath,
    Currency,
    DatabaseUrl,
    ExistingPath,
    Fraction,
    HeaderSecret,
    Megabytes,
    NonEmptyStr,
    NonNegativeInt,
    PositiveInt,
    RateLimit,
    Seconds,
    Secret,
    Secrets,
    Section,
    Subfolder,
    TimeZone,
    lower,
    require_extra,
    require_files_extra,
    secret_texts,
)
from gateway.model.errors import quoted
from gateway.plugin.account import Setting
from gateway.plugin.adapter import Adapter
from gateway.providers import PROVIDERS
from gateway.providers.discovery import PluginError, adapter_named, plugin_named, provider_names
from gateway.providers.files.adapter import Files

LogLevel = Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(lower)]


class _BaseSource(NetworkSettings):
    """Holds the keys that every source takes."""

    provider: Annotated[str, BeforeValidator(lower)]
    api_key: HeaderSecret
    base_url: BaseUrl | None = None
    minor_unit_digits: dict[Currency, Annotated[NonNegativeInt, Field(le=8)]] = {}
    rate_limit: RateLimit | None = None
    timezone: TimeZone = ZoneInfo("UTC")
    default_due_days: Annotated[NonNegativeInt, Field(le=3650)] | None = None
    timeout_seconds: Annotated[Seconds, Field(gt=0)] = 10
    max_concurrency: PositiveInt = 16
    max_queue: NonNegativeInt = 2_000
    webhook_secret: Secrets | None = None
    download_hosts: DownloadHosts = []
    payment_url: PaymentUrl | None = None
    sync_calls_per_day: PositiveInt | None = None

    @field_validator("provider")
    @classmethod
    def _check_provider(cls, name: str) -> str:
        if name not in PROVIDERS and not plugin_named(name):
            raise ValueError(
                f"{quoted(name)} is not a provider; {suggest_name(name, provider_names())}"
            )
        return name

    @property
    def adapter(self) -> type[Adapter]:
        return adapter_named(self.provider)

    @property
    def provider_settings(self) -> dict[str, str]:
        """Returns the values of the keys that the source's adapter declares."""
        keys = (setting.key for setting in self.adapter.settings)
        return {key: _plain_text(value) for key in keys if (value := getattr(self, key))}

    @field_validator("base_url")
    @classmethod
    def _check_base_url(cls, url: str | None, info: ValidationInfo) -> str | None:
        provider = info.data.get("provider")
        if provider and not (url or adapter_named(provider).default_base_url):
            raise ValueError(f"{provider} has no default; add it")
        return url

    @field_validator("webhook_secret")
    @classmethod
    def _check_secrets(cls, secrets: Secrets | None, info: ValidationInfo) -> Secrets | None:
        if provider := info.data.get("provider"):
            for secret in secret_texts(secrets):
                adapter_named(provider).check_webhook_secret(secret)
        return secrets


def _plain_text(value: str | SecretStr) -> str:
    return value.get_secret_value() if isinstance(value, SecretStr) else value


def _parse_provider_setting(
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
    parsed = setting.parse(_plain_text(value))
    return SecretStr(parsed) if setting.is_secret else parsed


def _setting_field(setting: Setting) -> Any:
    kind: Any = Secret if setting.is_secret else NonEmptyStr
    return Annotated[kind | None, AfterValidator(_parse_provider_setting)], None


# Each built-in adapter's own keys are attributes of every source, and None where they do not apply.
_PROVIDER_KEYS: dict[str, Any] = {
    s.key: _setting_field(s) for adapter in PROVIDERS.values() for s in adapter.settings
}
if TYPE_CHECKING:
    SourceConfig = _BaseSource
else:
    SourceConfig = create_model("SourceConfig", __base__=_BaseSource, **_PROVIDER_KEYS)


class FolderSourceConfig(SourceConfig):
    """Holds a source of e-invoice files. A folder that is missing is an outage, not a mistake."""

    api_key: SecretStr = SecretStr("")
    path: AbsolutePath
    direction: Annotated[Literal["payable", "receivable"], BeforeValidator(lower)] = "payable"
    paid_folder: Subfolder | None = None
    ignore: list[NonEmptyStr] = []

    @field_validator("provider")
    @classmethod
    def _check_files_extra(cls, name: str) -> str:
        require_files_extra()
        return name

    @field_validator("api_key", "base_url", "rate_limit", "download_hosts", "proxy", "ca_file")
    @classmethod
    def _check_base_url(cls, value: Any, info: ValidationInfo) -> Any:
        """Replaces the check that a provider has an address."""
        if value:
            raise ValueError(f"{Files.name} has no such setting; remove it")
        return value

    @property
    def provider_settings(self) -> dict[str, str]:
        """These tell one account from another, so a change to any of them makes a new copy."""
        return {
            key: str(getattr(self, key)) for key in ("path", "direction", "paid_folder", "ignore")
        }


def source_model(provider: str) -> type[SourceConfig]:
    """Returns the model that validates a source of this provider. Raises PluginError."""
    if provider == Files.name:
        return FolderSourceConfig
    if (plugin := plugin_named(provider)) is None:
        return SourceConfig
    settings = plugin.adapter().settings
    for key in (setting.key for setting in settings):
        if key in _BaseSource.model_fields or hasattr(_BaseSource, key) or key.startswith("model_"):
            raise plugin.error(f"every source has {key}, so its setting needs another name")
    return _model_with_settings(settings)


class _PluginSource(SourceConfig):
    def __reduce__(self) -> tuple[Any, ...]:
        """Lets a worker process unpickle it, though its class is made at run time."""
        return _new_source_config, (self.provider,), self.__getstate__()


def _new_source_config(provider: str) -> SourceConfig:
    return object.__new__(source_model(provider))


@cache
def _model_with_settings(settings: tuple[Setting, ...]) -> type[SourceConfig]:
    fields = {setting.key: _setting_field(setting) for setting in settings}
    return create_model("SourceConfig", __base__=_PluginSource, **fields)


def _parse_source(source: Any, info: ValidationInfo) -> Any:
    provider = lower(source.get("provider")) if isinstance(source, dict) else None
    if not (isinstance(provider, str) and (provider == Files.name or plugin_named(provider))):
        return source
    try:
        section = source_model(provider)
    except PluginError as error:  # Its other keys cannot be judged without it.
        raise InvalidKeys(("provider", str(error))) from None
    return section.model_validate(source, context=info.context)


_AnySourceConfig = Annotated[SerializeAsAny[SourceConfig], BeforeValidator(_parse_source)]


class CacheConfig(Section):
    ttl_seconds: Seconds = 30
    stale_seconds: Seconds = 3600
    max_megabytes: Megabytes = 128
    redis_url: Secret | None = None

    @field_validator("redis_url")
    @classmethod
    def _check_redis_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url:
            require_extra("redis", "redis")
            from gateway.infra.cache.redis import check_url

            check_url(url.get_secret_value())
        return url


class MirrorConfig(Section):
    url: DatabaseUrl
    interval_seconds: Annotated[Seconds, Field(gt=0)] = 60
    full_pass_seconds: Annotated[Seconds, Field(gt=0)] = 86_400
    rate_share: Fraction = 0.5
    sync: bool = True


class ServerConfig(Section):
    public_url: BaseUrl | None = None
    secret: Secrets | None = None
    cors_origins: list[Origin] = []
    graphiql: bool = True
    graphiql_assets: ExistingPath | None = None
    introspection: bool = True
    federation: bool = False
    fast_path: bool = True
    log_level: LogLevel = "info"
    tracing: bool = False

    @field_validator("tracing")
    @classmethod
    def _check_tracing_extra(cls, enabled: bool) -> bool:
        if enabled:
            require_extra("opentelemetry.exporter.otlp.proto.http", "otel")
        return enabled


class LimitsConfig(Section):
    max_body_bytes: PositiveInt = 1_000_000
    max_tokens: PositiveInt = 15_000
    max_depth: Annotated[PositiveInt, Field(le=40)] = 15
    max_aliases: NonNegativeInt = 200
    max_cost: PositiveInt = 50_000
    max_batch: PositiveInt = 20
    max_provider_calls: PositiveInt = 1_000
    max_provider_response_bytes: PositiveInt = 32_000_000
    max_scan_invoices: PositiveInt = 100_000
    max_subscriptions: PositiveInt = 20
    client_rate: RateLimit = "none"


class DocumentsConfig(Section):
    customers_trusted_only: bool = False
    manifests: list[ExistingPath] = []

    @field_validator("manifests")
    @classmethod
    def _check_manifests_given(cls, paths: list[Path], info: ValidationInfo) -> list[Path]:
        if info.data.get("customers_trusted_only") and not paths:
            raise ValueError("customers_trusted_only needs at least one; add it")
        return paths


class Config(Section):
    """Holds all settings. `load_config` reads a file; `Config.model_validate` takes a dict."""

    sources: dict[str, _AnySourceConfig]
    cache: CacheConfig = CacheConfig()
    mirror: MirrorConfig | None = None
    server: ServerConfig = ServerConfig()
    auth: AuthConfig = AuthConfig()
    limits: LimitsConfig = LimitsConfig()
    documents: DocumentsConfig = DocumentsConfig()

    @field_validator("sources")
    @classmethod
    def _check_source_names(cls, sources: dict[str, SourceConfig]) -> dict[str, SourceConfig]:
        if not sources:
            raise ValueError("there is none; add a [sources.NAME] table")
        invalid = [n for n in sources if not (0 < len(n) <= 100 and n.isprintable()) or "/" in n]
        if invalid:
            names = " and ".join(map(quoted, invalid))
            raise ValueError(f"rename {names}: 1 to 100 characters, no slash")
        return sources

    @field_validator("server")
    @classmethod
    def _check_shared_secret(cls, server: ServerConfig, info: ValidationInfo) -> ServerConfig:
        if "cache" in info.data and info.data["cache"].redis_url and not server.secret:
            problem = "with Redis, replicas must share a secret for links and cursors; add it"
            raise InvalidKeys(("secret", problem))
        return server

    @field_validator("auth")
    @classmethod
    def _check_key_sources(cls, auth: AuthConfig, info: ValidationInfo) -> AuthConfig:
        known = list(info.data.get("sources", ()))
        unknown = [
            (f"keys[{i}].sources", f"{quoted(name)} is not a source; {suggest_name(name, known)}")
            for i, key in enumerate(auth.keys)
            for name in key.sources or ()
            if known and name not in known
        ]
        if unknown:
            raise InvalidKeys(*unknown)
        return auth

    @field_validator("auth")
    @classmethod
    def _check_mirror_for_email(cls, auth: AuthConfig, info: ValidationInfo) -> AuthConfig:
        tables = [table for table, issuer in auth.all_issuers.items() if issuer.match_email]
        if tables and "mirror" in info.data and info.data["mirror"] is None:
            problem = "only the mirror can find customers by email; add [mirror] with a url"
            raise InvalidKeys(*((f"{table}.match_email", problem) for table in tables))
        return auth
