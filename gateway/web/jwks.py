"""Discovers, fetches and caches an identity provider's public keys."""

import asyncio
import codecs
from base64 import urlsafe_b64decode
from collections.abc import Callable
from typing import Any, TypeVar

import httpx
import msgspec
from joserfc.errors import JoseError
from joserfc.jwk import Key, import_key

from gateway.config.auth import JwtConfig
from gateway.config.network import is_url
from gateway.infra.cache.shared import SlidingWindow
from gateway.infra.connection_failures import DependencyFailed
from gateway.infra.http.errors import ConnectionFailed
from gateway.infra.http.origin import OriginClient, request_headers
from gateway.infra.telemetry.logs import log
from gateway.model.errors import AuthUnavailable, ProviderBadResponse, quoted
from gateway.model.setting_values import Rate

T = TypeVar("T")

TIMEOUT_SECONDS = 5
MAX_BYTES = 1_000_000
FRESH_SECONDS = 600
"""A key that was withdrawn stops working within this."""
USABLE_SECONDS = 86_400
"""The last keys stand in for this long while the identity provider cannot be reached."""
FETCH_RATE = Rate(4, 30)
"""Anyone can send a token with an unknown key id, and each one asks for a fetch."""
MIN_RSA_BITS = 2048
"""RFC 7518 requires this in section 3.3."""


class Jwks:
    def __init__(
        self, settings: JwtConfig, http: httpx.AsyncClient, clock: Callable[[], float]
    ) -> None:
        self._settings = settings
        self._http = http
        self._clock = clock
        self._keys: list[Key] = []
        self._fetched_at = -float("inf")
        self._attempts = 0
        self._rate_limit = SlidingWindow(FETCH_RATE)
        self._fetch_lock = asyncio.Lock()

    async def candidates(self, key_id: object) -> list[Key]:
        """Returns the keys that a token with this `kid` may have been signed with."""
        is_due = self._age > FRESH_SECONDS and not self._fetch_lock.locked()
        if is_due or self._age > USABLE_SECONDS or not self._keys_with_id(key_id):
            await self._refresh()
        if self._age > USABLE_SECONDS:
            raise AuthUnavailable("The keys that tokens are checked with could not be fetched.")
        return self._keys_with_id(key_id)

    async def probe(self) -> str:
        """Fetches the keys and describes them, for the `check` command."""
        key_data = await self._fetch()
        usable, weak = sum(1 for d in key_data if _public_key(d)), sum(map(_is_weak, key_data))
        refused = f"; RSA keys refused for having under {MIN_RSA_BITS} bits: {weak}" if weak else ""
        if not usable:
            raise DependencyFailed(f"it has no key that a token could be checked with{refused}")
        found_by = "" if self._settings.jwks_url else ", found by OpenID discovery"
        return f"usable keys: {usable}{found_by}{refused}"

    @property
    def _age(self) -> float:
        return self._clock() - self._fetched_at

    def _keys_with_id(self, key_id: object) -> list[Key]:
        return [key for key in self._keys if key_id is None or key.kid == key_id]

    async def _refresh(self) -> None:
        attempts = self._attempts
        async with self._fetch_lock:
            if attempts != self._attempts or not self._rate_limit.reserve(max_wait=0).is_granted:
                return
            try:
                key_data = await self._fetch()
            except DependencyFailed as failure:
                log.warning("jwks fetch failed", issuer=self._settings.issuer, cause=str(failure))
            else:
                self._keys = list(filter(None, map(_public_key, key_data)))
                self._fetched_at = self._clock()
                if any(map(_is_weak, key_data)):
                    log.warning("jwks has an RSA key that is too short", min_bits=MIN_RSA_BITS)
            self._attempts += 1

    async def _fetch(self) -> list[dict[str, Any]]:
        settings, http = self._settings, self._http
        url = settings.jwks_url or await _discover_jwks_url(settings.issuer, http)
        document = await _fetch_json(url, _KeySet, http)
        if document is None:
            raise DependencyFailed(
                "its answer is not a key set; use the jwks_uri of the issuer's OpenID document"
            )
        return [data for data in document.keys if isinstance(data, dict)]


def _public_key(data: dict[str, Any]) -> Key | None:
    """Returns None for a key that cannot check signatures, so that it does not spoil the set."""
    if data.get("kty") == "oct" or data.get("use", "sig") != "sig" or _is_weak(data):
        return None
    try:
        return import_key(data)
    except (JoseError, ValueError, TypeError, KeyError):
        return None


def _is_weak(data: dict[str, Any]) -> bool:
    if data.get("kty") != "RSA":
        return False
    try:
        modulus = int.from_bytes(urlsafe_b64decode(f"{data.get('n')}=="))
    except ValueError:
        return True
    return modulus.bit_length() < MIN_RSA_BITS


class _OpenIdConfiguration(msgspec.Struct):
    issuer: str
    jwks_uri: str


class _KeySet(msgspec.Struct):
    keys: list[Any]


async def _discover_jwks_url(issuer: str, http: httpx.AsyncClient) -> str:
    """Follows OpenID Connect Discovery 1.0, section 4. `issuer` is never taken from a token."""
    url = f"{issuer.rstrip('/')}/.well-known/openid-configuration"
    try:
        document = await _fetch_json(url, _OpenIdConfiguration, http)
        if document is None:
            raise DependencyFailed("its answer is not an OpenID configuration; set jwks_url")
        if document.issuer != issuer:
            raise DependencyFailed(f"it names another issuer, {quoted(document.issuer, 200)}")
        if not is_url(document.jwks_uri):
            raise DependencyFailed("its jwks_uri is not an HTTP address")
        if httpx.URL(issuer).scheme == "https" and httpx.URL(document.jwks_uri).scheme != "https":
            raise DependencyFailed("its jwks_uri is not encrypted")
    except DependencyFailed as failure:
        raise DependencyFailed(f"OpenID discovery: {failure}") from None
    return document.jwks_uri


async def _fetch_json(url: str, shape: type[T], http: httpx.AsyncClient) -> T | None:
    """Returns None for a body of another shape. No redirect to another origin is followed."""
    origin = OriginClient("jwks", url, MAX_BYTES, http)
    try:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            response = await origin.send(
                origin.base_url.raw_path, request_headers("application/json")
            )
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
