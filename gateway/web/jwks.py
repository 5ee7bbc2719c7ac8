"""An identity provider's public keys, kept and refreshed."""

import asyncio
from base64 import urlsafe_b64decode
from collections.abc import Callable
from typing import Any

import httpx
from joserfc.errors import JoseError
from joserfc.jwk import Key, import_key

from gateway.config.auth import JwtConfig
from gateway.infra.cache.shared import SlidingWindow
from gateway.infra.telemetry.causes import DependencyFailed
from gateway.infra.telemetry.logs import log
from gateway.model.errors import AuthUnavailable
from gateway.model.setting_values import Rate
from gateway.web.discovery import discover_jwks_url, fetch_keys

FRESH_SECONDS = 600
"""A key that was withdrawn stops working within this."""
USABLE_SECONDS = 86_400
"""How long the last keys stand in while the identity provider cannot be reached."""
FETCH_RATE = Rate(4, 30)
"""Anyone can send a token with an unknown key id, and each one asks for a fetch."""
MIN_RSA_BITS = 2048
"""RFC 7518, section 3.3."""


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
        self._fetches = SlidingWindow(FETCH_RATE)
        self._one_at_a_time = asyncio.Lock()

    async def candidates(self, key_id: object) -> list[Key]:
        """The keys that a token with this `kid` may have been signed with."""
        is_due = self._age > FRESH_SECONDS and not self._one_at_a_time.locked()
        if is_due or self._age > USABLE_SECONDS or not self._matching(key_id):
            await self._refresh()
        if self._age > USABLE_SECONDS:
            raise AuthUnavailable("The keys that tokens are checked with could not be fetched.")
        return self._matching(key_id)

    async def probe(self) -> str:
        """For `check`."""
        listed = await self._fetch()
        usable, weak = len(_public_keys(listed)), sum(map(_is_weak, listed))
        refused = f"; RSA keys refused for having under {MIN_RSA_BITS} bits: {weak}" if weak else ""
        if not usable:
            raise DependencyFailed(f"it has no key that a token could be checked with{refused}")
        found_by = "" if self._settings.jwks_url else ", found by OpenID discovery"
        return f"usable keys: {usable}{found_by}{refused}"

    @property
    def _age(self) -> float:
        return self._clock() - self._fetched_at

    def _matching(self, key_id: object) -> list[Key]:
        return [key for key in self._keys if key_id is None or key.kid == key_id]

    async def _refresh(self) -> None:
        attempts = self._attempts
        async with self._one_at_a_time:
            if attempts != self._attempts or not self._fetches.reserve(max_wait=0).is_granted:
                return
            try:
                listed = await self._fetch()
            except DependencyFailed as failure:
                log.warning("jwks fetch failed", issuer=self._settings.issuer, cause=str(failure))
            else:
                self._keys, self._fetched_at = _public_keys(listed), self._clock()
                if any(map(_is_weak, listed)):
                    log.warning("jwks has an RSA key that is too short", min_bits=MIN_RSA_BITS)
            self._attempts += 1

    async def _fetch(self) -> list[dict[str, Any]]:
        settings, http = self._settings, self._http
        url = settings.jwks_url or await discover_jwks_url(settings.issuer, http)
        return await fetch_keys(url, http)


def _public_keys(listed: list[dict[str, Any]]) -> list[Key]:
    return [key for key in map(_public_key, listed) if key]


def _public_key(data: dict[str, Any]) -> Key | None:
    """None for a key that is not for checking signatures: one must not spoil the set."""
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
