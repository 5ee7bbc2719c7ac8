"""Turns an `Authorization` header, with an API key or a JWT, into a caller."""

import hashlib
import hmac
import json
from collections.abc import Mapping
from typing import Any

from joserfc import jws, jwt
from joserfc.errors import ClaimError, ExceededSizeError, JoseError
from joserfc.jwk import Key, OctKey
from starlette.types import Scope

from gateway.config.auth import JwtConfig, KeyConfig
from gateway.invoices.access import STAFF, Caller
from gateway.invoices.runtime import Runtime
from gateway.model.errors import RateLimited, Unauthenticated
from gateway.model.setting_values import Rate
from gateway.web.claims import ClaimRules, find_claim
from gateway.web.jwks import Jwks

CLOCK_SKEW_SECONDS = 30
"""This applies to `nbf` and `iat`, and not to `exp`."""
MAX_PART_BYTES = 256 * 1024
"""joserfc's own limits are too low for a chain of certificates in `x5c`, or for a long key."""
_MALFORMED = (JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError)


class Authenticator:
    def __init__(self, runtime: Runtime) -> None:
        auth = self._auth = runtime.config.auth
        self._store = runtime.store
        self._is_open = not auth.has_credentials
        # Digests are all of one length, so not even a key's length shows in the timing.
        self._keys = [
            (hashlib.sha256(key.key.get_secret_value().encode()).digest(), _caller_for_key(key))
            for key in auth.keys
        ]
        self._issuers = {s.issuer: _IssuerVerifier(s, runtime) for s in auth.all_issuers.values()}
        self._registry = _jws_registry(None)
        self._rate_text = runtime.config.limits.client_rate
        self.rate = Rate.parse(self._rate_text)

    async def authenticate(self, authorization: bytes | None) -> Caller:
        """Returns the caller as the credential names them, without what an email matches."""
        if self._is_open or (not authorization and self._auth.anonymous):
            return STAFF
        scheme, _, credential = (authorization or b"").partition(b" ")
        credential = credential.strip()
        if scheme.lower() != b"bearer" or not credential:
            raise Unauthenticated("Send an API key or a token as `Authorization: Bearer ...`.")
        digest, found = hashlib.sha256(credential).digest(), None
        for known, caller in self._keys:
            if hmac.compare_digest(known, digest):
                found = caller
        if found:
            return found
        if not self._issuers:
            raise Unauthenticated("The API key is not known.")
        return await self._verify_token(credential)

    async def check_rate(self, caller: Caller, scope: Scope, operations: int = 1) -> None:
        """Counts operations against `client_rate`. Anonymous callers are told apart by address."""
        if self.rate is None:
            return
        name = (scope.get("client") or ("",))[0] if caller is STAFF else caller.name
        key = f"client:{hashlib.sha256(repr(name).encode()).hexdigest()[:32]}"
        for _ in range(operations):
            is_granted, wait = await self._store.reserve(key, self.rate, max_wait=0)
            if not is_granted:
                raise RateLimited(self._rate_text, wait)

    async def _verify_token(self, token: bytes) -> Caller:
        try:
            parts = jws.extract_compact(token, registry=self._registry)
            header = {**parts.headers()}  # joserfc lets a header pass that is no object.
            # `iss` is not verified yet. It only chooses whose keys the signature must match.
            issuer_name = json.loads(parts.payload).get("iss")
        except ExceededSizeError:
            raise Unauthenticated("The token is too large.") from None
        except _MALFORMED:
            raise Unauthenticated("The credential is neither a known API key nor a JWT.") from None
        return await self._issuer(issuer_name).caller(token, header)

    def _issuer(self, issuer_name: object) -> "_IssuerVerifier":
        if isinstance(issuer_name, str):
            if issuer := self._issuers.get(issuer_name):
                return issuer
            if any(known.rstrip("/") == issuer_name.rstrip("/") for known in self._issuers):
                raise Unauthenticated(
                    "The token's `iss` and the configured `issuer` differ by a slash at the end."
                )
        raise _wrong_claim("iss")


def _caller_for_key(key: KeyConfig) -> Caller:
    sources = None if key.sources is None else frozenset(key.sources)
    hint = "The API key's `sources` is empty." if key.sources == [] else None
    return Caller(f"key:{key.name}", sources, hint=hint)


class _IssuerVerifier:
    def __init__(self, settings: JwtConfig, runtime: Runtime) -> None:
        self._settings = settings
        self._clock = runtime.clock
        self._registry = _jws_registry(settings.allowed_algorithms)
        self._rules = ClaimRules(settings, runtime.sources)
        self._keys: Jwks | list[Key] = (
            [OctKey.import_key(settings.secret.get_secret_value())]
            if settings.secret
            else Jwks(settings, runtime.http_client(settings), runtime.clock)
        )

    async def caller(self, token: bytes, header: Mapping[str, Any]) -> Caller:
        claims = await self._signed_claims(token, header)
        self._check_claims(claims)
        return self._rules.caller(claims)

    async def _signed_claims(self, token: bytes, header: Mapping[str, Any]) -> dict[str, Any]:
        if header.get("alg") not in self._settings.allowed_algorithms:
            raise Unauthenticated("The token's algorithm is not accepted.")
        keys = self._keys
        for key in await keys.candidates(header.get("kid")) if isinstance(keys, Jwks) else keys:
            try:
                return dict(jwt.decode(token, key, registry=self._registry).claims)
            except _MALFORMED:
                continue
        raise Unauthenticated("The token's signature does not match any known key.")

    def _check_claims(self, claims: dict[str, Any]) -> None:
        now, expiry = self._clock(), claims.get("exp")
        if isinstance(expiry, int | float) and not now < expiry < 2**53:
            raise Unauthenticated("The token has expired.")
        rules = jwt.JWTClaimsRegistry(
            now=int(now),
            leeway=CLOCK_SKEW_SECONDS,
            iss={"essential": True, "value": self._settings.issuer},
            exp={"essential": True},
        )
        try:
            rules.validate(claims)
        except ClaimError as error:
            raise _wrong_claim(error.claim) from None
        except _MALFORMED:
            raise Unauthenticated("The token's claims are not valid.") from None
        claim = find_claim(claims, self._settings.audience_claim)
        audiences = claim if isinstance(claim, list) else [claim]
        if not any(audience in audiences for audience in self._settings.audiences):
            raise _wrong_claim(self._settings.audience_claim)


def _wrong_claim(claim: str) -> Unauthenticated:
    return Unauthenticated(f"The token's `{claim}` is missing or wrong.")


def _jws_registry(algorithms: list[str] | None) -> jws.JWSRegistry:
    registry = jws.JWSRegistry(algorithms=algorithms, strict_check_header=False)
    registry.max_header_length = MAX_PART_BYTES
    registry.max_payload_length = MAX_PART_BYTES
    registry.max_signature_length = MAX_PART_BYTES
    return registry
