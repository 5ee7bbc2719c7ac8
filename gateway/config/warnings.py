"""Warns of what a valid configuration allows, but probably was not meant to."""

import os
from collections.abc import Iterator, Mapping
from difflib import get_close_matches

from pydantic import SecretStr

from gateway.config.environment import (
    API_KEY_VARIABLE,
    CONFIG_VARIABLE,
    SECRET_VARIABLE,
    variables_by_provider,
)
from gateway.config.network import is_local_url
from gateway.config.settings import Config

MIN_SECRET_LENGTH = 16


def config_warnings(config: Config, environ: Mapping[str, str] = os.environ) -> list[str]:
    """Returns the warnings that `check` prints and each start logs. They quote no secret."""
    return [
        *_open_access(config),
        *_short_secrets(config),
        *_plain_http(config),
        *_editable_claims(config),
        *_wildcard_origins(config),
        *_overridden_variables(config, environ),
        *_incomplete_sources(config, environ),
        *_misspelt_variables(environ),
    ]


def _open_access(config: Config) -> Iterator[str]:
    if config.auth.is_loopback_only:
        yield (
            "no credentials are configured, so whoever reaches the gateway from this machine is "
            "staff; a proxy that sends no forwarding header, such as a plain nginx, would make "
            f"everyone staff; set {API_KEY_VARIABLE}, or add [[auth.keys]] or [auth.jwt]"
        )
    elif config.auth.anonymous and config.auth.has_credentials:
        yield "auth.anonymous is true, so a request without a credential is staff"


def _short_secrets(config: Config) -> Iterator[str]:
    secrets = {f"the staff key {key.name!r}": key.key for key in config.auth.keys}
    optional = {f"sources.{n}.webhook_secret": s.webhook_secret for n, s in config.sources.items()}
    for name, secret in {**secrets, "server.secret": config.server.secret, **optional}.items():
        if secret and len(secret) < MIN_SECRET_LENGTH:
            yield f"{name} is short enough to be guessed; use 32 random characters or more"


def _plain_http(config: Config) -> Iterator[str]:
    urls = {f"sources.{name}.base_url": s.base_url for name, s in config.sources.items()}
    for table, issuer in config.auth.all_issuers.items():
        if not issuer.secret:
            key = "jwks_url" if issuer.jwks_url else "issuer"
            urls[f"auth.{table}.{key}"] = issuer.jwks_url or issuer.issuer
    for name, url in urls.items():
        if url and url.lower().startswith("http:") and not is_local_url(url):
            yield f"{name} is not encrypted, so the network can read and change it; use https"


def _editable_claims(config: Config) -> Iterator[str]:
    for table, issuer in config.auth.all_issuers.items():
        for key, name in issuer:
            if key.endswith("_claim") and "user_metadata" in name:
                yield (
                    f"auth.{table}.{key} reads user_metadata, which users can usually edit "
                    "themselves; use a claim that only you can set"
                )


def _wildcard_origins(config: Config) -> Iterator[str]:
    for origin in config.server.cors_origins:
        if "*" in origin and origin != "*":
            yield f"server.cors_origins: {origin} matches nothing; list each origin in full"


def _overridden_variables(config: Config, environ: Mapping[str, str]) -> Iterator[str]:
    in_use: dict[str, list[SecretStr | None]] = {
        API_KEY_VARIABLE: [key.key for key in config.auth.keys],
        SECRET_VARIABLE: [config.server.secret],
    }
    for name, secrets in in_use.items():
        if environ.get(name) == "":
            yield f"{name} is empty, and so is not used"
        elif name in environ and SecretStr(environ[name].strip()) not in secrets:
            yield f"{name} is set but not used, since the configuration file overrides it"


def _incomplete_sources(config: Config, environ: Mapping[str, str]) -> Iterator[str]:
    in_use = {source.provider for source in config.sources.values()}
    for provider, variables in variables_by_provider().items():
        key = variables["api_key"]
        present = [name for name in variables.values() if name in environ]
        if present and provider not in in_use and not environ.get(key):
            yield f"{present[0]} is set, but makes no source while {key} has no value"


def _misspelt_variables(environ: Mapping[str, str]) -> Iterator[str]:
    known = [CONFIG_VARIABLE, API_KEY_VARIABLE, SECRET_VARIABLE]
    known += [name for variables in variables_by_provider().values() for name in variables.values()]
    prefixes = tuple({name.partition("_")[0] for name in known})
    for name in sorted(environ):
        if name not in known and name.upper().startswith(prefixes):
            close = get_close_matches(name.upper(), known, n=1, cutoff=0.92)
            yield from (f"{name} is set; did you mean {m}?" for m in close if m not in environ)
