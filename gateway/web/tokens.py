"""JWTs: each is checked against its own issuer's keys and rules, and then read as a caller."""

import json
from collections.abc import Mapping
from typing import Any

from joserfc import jws, jwt
from joserfc.errors import ClaimError, ExceededSizeError, JoseError
from joserfc.jwk import Key, OctKey

from gateway.config.auth import JwtConfig
from gateway.invoices.access import Caller
from gateway.invoices.runtime import Runtime
from gateway.model.errors import Unauthenticated
from gateway.web.claims import ClaimRules, Claims, find_claim
from gateway.web.jwks import Jwks

CLOCK_SKEW_SECONDS = 30
"""For `nbf` and `iat`. `exp` gets none."""
MAX_PART_BYTES = 256 * 1024
"""joserfc's own limits are too low for a chain of certificates in `x5c`, or for a long key."""
_MALFORMED = (JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError)


class Tokens:
    def __init__(self, runtime: Runtime) -> None:
        configured = runtime.config.auth.all_issuers.values()
        self._issuers = {settings.issuer: _Issuer(settings, runtime) for settings in configured}
        self._registry = _registry(None)

    async def caller(self, token: bytes) -> Caller:
        try:
            parts = jws.extract_compact(token, registry=self._registry)
            header = {**parts.headers()}  # joserfc lets a header pass that is no object.
            # Not yet verified: `iss` only chooses whose keys the signature must match.
            named = json.loads(parts.payload).get("iss")
        except ExceededSizeError:
            raise Unauthenticated("The token is too large.") from None
        except _MALFORMED:
            raise Unauthenticated("The credential is neither a known API key nor a JWT.") from None
        return await self._issuer(named).caller(token, header)

    def _issuer(self, named: object) -> "_Issuer":
        if isinstance(named, str):
            if issuer := self._issuers.get(named):
                return issuer
            if any(known.rstrip("/") == named.rstrip("/") for known in self._issuers):
                raise Unauthenticated(
                    "The token's `iss` and the configured `issuer` differ by a slash at the end."
                )
        raise Unauthenticated("The token's `iss` is missing or wrong.")


class _Issuer:
    def __init__(self, settings: JwtConfig, runtime: Runtime) -> None:
        self._settings = settings
        self._clock = runtime.clock
        self._registry = _registry(settings.allowed_algorithms)
        self._rules = ClaimRules(settings, runtime.sources)
        self._keys: Jwks | list[Key] = (
            [OctKey.import_key(settings.secret.get_secret_value())]
            if settings.secret
            else Jwks(settings, runtime.http_client(settings), runtime.clock)
        )

    async def caller(self, token: bytes, header: Mapping[str, Any]) -> Caller:
        claims = await self._signed_claims(token, header)
        self._check(claims)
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

    def _check(self, claims: dict[str, Any]) -> None:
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
            raise _wrong(error.claim) from None
        except _MALFORMED:
            raise Unauthenticated("The token's claims are not valid.") from None
        if not self._is_for_us(claims):
            raise _wrong(self._settings.audience_claim)

    def _is_for_us(self, claims: Claims) -> bool:
        claim = find_claim(claims, self._settings.audience_claim)
        named = claim if isinstance(claim, list) else [claim]
        return any(audience in named for audience in self._settings.audiences)


def _wrong(claim: str) -> Unauthenticated:
    return Unauthenticated(f"The token's `{claim}` is missing or wrong.")


def _registry(algorithms: list[str] | None) -> jws.JWSRegistry:
    registry = jws.JWSRegistry(algorithms=algorithms, strict_check_header=False)
    registry.max_header_length = MAX_PART_BYTES
    registry.max_payload_length = MAX_PART_BYTES
    registry.max_signature_length = MAX_PART_BYTES
    return registry
