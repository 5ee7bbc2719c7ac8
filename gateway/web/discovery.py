"""The documents that an identity provider publishes: where its keys are, and the keys."""

import asyncio
import codecs
from typing import Any, TypeVar

import httpx
import msgspec

from gateway.config.network import is_url
from gateway.infra.http.errors import ConnectionFailed
from gateway.infra.http.origin import OriginClient, request_headers
from gateway.infra.telemetry.causes import DependencyFailed
from gateway.model.errors import ProviderBadResponse, quoted

T = TypeVar("T")

TIMEOUT_SECONDS = 5
MAX_BYTES = 1_000_000
_HEADERS = request_headers("application/json")


class _OpenIdConfiguration(msgspec.Struct):
    issuer: str
    jwks_uri: str


class _KeySet(msgspec.Struct):
    keys: list[Any]


async def discover_jwks_url(issuer: str, http: httpx.AsyncClient) -> str:
    """OpenID Connect Discovery 1.0, section 4. `issuer` is the configured one, never a token's."""
    url = f"{issuer.rstrip('/')}/.well-known/openid-configuration"
    try:
        found = await _fetch(url, _OpenIdConfiguration, http)
        if found is None:
            raise DependencyFailed("its answer is not an OpenID configuration; set jwks_url")
        if found.issuer != issuer:
            raise DependencyFailed(f"it names another issuer, {quoted(found.issuer, 200)}")
        if not is_url(found.jwks_uri):
            raise DependencyFailed("its jwks_uri is not an HTTP address")
        if httpx.URL(issuer).scheme == "https" and httpx.URL(found.jwks_uri).scheme != "https":
            raise DependencyFailed("its jwks_uri is not encrypted")
    except DependencyFailed as failure:
        raise DependencyFailed(f"OpenID discovery: {failure}") from None
    return found.jwks_uri


async def fetch_keys(url: str, http: httpx.AsyncClient) -> list[dict[str, Any]]:
    found = await _fetch(url, _KeySet, http)
    if found is None:
        raise DependencyFailed(
            "its answer is not a key set; use the jwks_uri of the issuer's OpenID document"
        )
    return [data for data in found.keys if isinstance(data, dict)]


async def _fetch(url: str, shape: type[T], http: httpx.AsyncClient) -> T | None:
    """None for an answer of another shape. No redirect to another origin is followed."""
    origin = OriginClient("jwks", url, MAX_BYTES, http)
    try:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            response = await origin.send(origin.base_url.raw_path, _HEADERS)
            body = await origin.read(response)
    except TimeoutError:
        raise DependencyFailed("it did not answer in time") from None
    except (ConnectionFailed, ProviderBadResponse) as error:
        raise DependencyFailed(str(error)) from None
    if response.status_code != 200:
        raise DependencyFailed(f"it answered HTTP {response.status_code}")
    try:
        return msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=shape)
    except (ValueError, RecursionError):
        return None
