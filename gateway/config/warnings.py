"""Warns of what a valid configuration allows, but probably was not meant to."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches

from gateway.config.environment import (
    API_KEY_VARIABLE,
    CONFIG_VARIABLE,
    FILE_SUFFIX,
    FILES_VARIABLE,
    MIRROR_VARIABLE,
    SECRET_VARIABLE,
    is_set,
    read_variable,
    variables_by_provider,
)
from gateway.config.errors import ConfigError
from gateway.config.network import is_local_url
from gateway.config.settings import Config
from gateway.config.types import secret_texts
from gateway.infra.temporary_folder import has_temporary_folder, temporary_folder_advice

MIN_SECRET_LENGTH = 16


def config_warnings(
    config: Config, environ: Mapping[str, str] = os.environ, *, has_app_login: bool = False
) -> list[str]:
    """Returns the warnings that `check` prints and each start logs. They quote no secret."""
    return [
        *_open_access(config, has_app_login),
        *_short_secrets(config),
        *_plain_http(config),
        *_editable_claims(config),
        *_wildcard_origins(config),
        *_empty_variables(config, environ),
        *_overridden_variables(config, environ),
        *_incomplete_sources(config, environ),
        *_misspelt_variables(environ),
        *_no_temporary_folder(config),
    ]


def _open_access(config: Config, has_app_login: bool) -> Iterator[str]:
    if has_app_login:
        if config.auth.anonymous:
            yield "auth.anonymous is not used, since the app passes `authenticate`"
    elif config.auth.is_loopback_only:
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
        if any(len(text) < MIN_SECRET_LENGTH for text in secret_texts(secret)):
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


def _with_files(names: Iterable[str]) -> list[str]:
    return [name + suffix for name in names for suffix in ("", FILE_SUFFIX)]


def _empty_variables(config: Config, environ: Mapping[str, str]) -> Iterator[str]:
    """Names those whose absence turns something off, as when a deployment fails to fill one in."""
    webhooks = [variables["webhook_secret"] for variables in variables_by_provider().values()]
    own = (CONFIG_VARIABLE, FILES_VARIABLE, API_KEY_VARIABLE, SECRET_VARIABLE, MIRROR_VARIABLE)
    for name in (*own, *webhooks):
        empty = [one for one in _with_files([name]) if environ.get(one) == ""]
        if empty and not is_set(environ, name):
            is_mirror_off = name == MIRROR_VARIABLE and not config.mirror
            effect = "the mirror is off" if is_mirror_off else "is not used"
            yield f"{empty[0]} is empty, and so {effect}"


def _overridden_variables(config: Config, environ: Mapping[str, str]) -> Iterator[str]:
    in_use = {
        API_KEY_VARIABLE: secret_texts([key.key for key in config.auth.keys]),
        SECRET_VARIABLE: secret_texts(config.server.secret),
    }
    for name, secrets in in_use.items():
        with suppress(ConfigError):  # A `Config` that was made in code has not read the variable.
            if (value := read_variable(environ, name)) and value.strip() not in secrets:
                given = name if environ.get(name) else name + FILE_SUFFIX
                yield f"{given} is set but not used, since the configuration file overrides it"


def _incomplete_sources(config: Config, environ: Mapping[str, str]) -> Iterator[str]:
    in_use = {source.provider for source in config.sources.values()}
    for provider, variables in variables_by_provider().items():
        key = variables["api_key"]
        present = [name for name in _with_files(variables.values()) if name in environ]
        if present and provider not in in_use and not is_set(environ, key):
            yield f"{present[0]} is set, but makes no source while {key} has no value"


def _misspelt_variables(environ: Mapping[str, str]) -> Iterator[str]:
    of_sources = [name for found in variables_by_provider().values() for name in found.values()]
    known = [CONFIG_VARIABLE, FILES_VARIABLE]
    known += _with_files([API_KEY_VARIABLE, SECRET_VARIABLE, MIRROR_VARIABLE, *of_sources])
    prefixes = tuple({name.partition("_")[0] for name in known})
    for name in sorted(environ):
        if name not in known and name.upper().startswith(prefixes):
            close = get_close_matches(name.upper(), known, n=1, cutoff=0.92)
            yield from (f"{name} is set; did you mean {m}?" for m in close if m not in environ)


def _no_temporary_folder(config: Config) -> Iterator[str]:
    if not has_temporary_folder():
        yield temporary_folder_advice("XLSX and --workers" if config.mirror else "--workers")
