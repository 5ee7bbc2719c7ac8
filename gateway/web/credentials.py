"""Turns an `Authorization` header, with an API key or a JWT, into a caller and their rights."""

import hashlib
import hmac
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec
from joserfc import jws, jwt
from joserfc.errors import ClaimError, ExceededSizeError, JoseError
from joserfc.jwk import Key, OctKey
from starlette.requests import HTTPConnection
from starlette.types import Scope

from gateway.config.auth import JwtConfig, KeyConfig
from gateway.config.types import secret_texts
from gateway.invoices.access import STAFF, Caller
from gateway.invoices.runtime import Runtime
from gateway.model.errors import RateLimited, Unauthenticated
from gateway.model.setting_values import Rate
from gateway.web.app_login import AppLogin, Authenticate
from gateway.web.exchange import HttpExchange
from gateway.web.jwks import Jwks

Claims = Mapping[str, Any]

CLOCK_SKEW_SECONDS = 30
"""This applies to `nbf` and `iat`, and not to `exp`."""
MAX_PART_BYTES = 256 * 1024
"""joserfc's own limits are too low for a chain of certificates in `x5c`, or for a long key."""
_TRUE_AS_TEXT = ("true", "True", "1")
_MALFORMED = (JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError)


class Authenticator:
    def __init__(self, runtime: Runtime, authenticate: Authenticate | None = None) -> None:
        self.app_login = None if authenticate is None else AppLogin(authenticate, runtime)
        auth = self._auth = runtime.config.auth
        self._store = runtime.store
        self._max_body_bytes = runtime.config.limits.max_body_bytes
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

    async def authenticate(
        self, authorization: bytes | None, connection: Callable[[], HTTPConnection]
    ) -> Caller:
        """Returns the caller as the credential names them, without what an email matches."""
        if self.app_login:
            with suppress(Unauthenticated):  # The header may hold a token of the app's own.
                return await self._verify_bearer(authorization)
            return await self.app_login.caller(connection())
        if self._is_open or (not authorization and self._auth.anonymous):
            return STAFF
        return await self._verify_bearer(authorization)

    async def authenticate_request(self, exchange: HttpExchange) -> Caller:
        request = partial(exchange.as_request, self._max_body_bytes)
        return await self.authenticate(exchange.headers.get(b"authorization"), request)

    async def _verify_bearer(self, authorization: bytes | None) -> Caller:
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
            [OctKey.import_key(secret) for secret in secret_texts(settings.secret)]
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
        claim = _find_claim(claims, self._settings.audience_claim)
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


def _find_claim(claims: Claims, name: str) -> Any:
    """Finds a claim by its literal name, or else by a dotted path whose steps may have dots."""
    if name in claims:
        return claims[name]
    head, dot, rest = name.rpartition(".")
    while dot:
        inner = claims.get(head)
        if isinstance(inner, dict) and (found := _find_claim(inner, rest)) is not None:
            return found
        head, dot, step = head.rpartition(".")
        rest = f"{step}.{rest}"
    return None


class ClaimRules:
    """Reads one issuer's tokens. Hints are logged, so they never quote a claim's value."""

    def __init__(self, settings: JwtConfig, sources: Collection[str]) -> None:
        self._settings = settings
        self._sources = sources

    def caller(self, claims: Claims) -> Caller:
        settings = self._settings
        is_staff = "staff" in settings.grants and self._has_staff_role(claims)
        may_be_customer = not is_staff and "customer" in settings.grants
        customers = self._customers(claims) if may_be_customer else {}
        email = self._verified_email(claims) if may_be_customer and settings.match_email else None
        sources = _find_claim(claims, settings.sources_claim)
        subject = claims.get("sub") or email or sorted(map(str, customers.items()))
        caller = Caller(
            name=f"jwt:{settings.issuer} {subject!r}",
            sources=None if sources is None else _text_set(sources, settings.sources_claim),
            customers=None if is_staff else customers,
            expires_at=claims["exp"],
            email=email,
        )
        if any(map(caller.may_read_source, self._sources)):
            return caller
        return replace(caller, hint=" ".join(self._why_nothing_is_granted(claims, caller)))

    def _has_staff_role(self, claims: Claims) -> bool:
        name, staff_roles = self._settings.role_claim, self._settings.staff_roles
        if staff_roles is None and name in claims:
            # A configuration from before `staff_roles` must not make staff of "former staff".
            return bool(claims[name] == "staff")
        return _holds_any(_find_claim(claims, name), staff_roles or ["staff"])

    def _customers(self, claims: Claims) -> dict[str, frozenset[str]]:
        name = self._settings.customers_claim
        claim = _find_claim(claims, name)
        if claim is None:
            return {}
        if isinstance(claim, str):  # Some issuers' custom claims can only be text.
            claim = _from_json(claim)
        if not isinstance(claim, dict):
            raise Unauthenticated(f"The token's `{name}` must map sources to customers' ids.")
        return {source: _text_set(ids, name) for source, ids in claim.items() if _is_text(source)}

    def _verified_email(self, claims: Claims) -> str | None:
        settings = self._settings
        email = _find_claim(claims, settings.email_claim)
        verified = _find_claim(claims, settings.email_verified_claim)
        is_verified = verified is True or verified in _TRUE_AS_TEXT
        is_verified |= verified is None and settings.trust_email
        return email if is_verified and _is_text(email) else None

    # Why a token grants nothing

    def _why_nothing_is_granted(self, claims: Claims, caller: Caller) -> Iterator[str]:
        settings = self._settings
        if not any(map(caller.allows_source, self._sources)):
            yield f"The token's `{settings.sources_claim}` names no configured source."
            return
        yield self._why_not_staff(claims)
        if "customer" not in settings.grants:
            yield "This issuer's `grants` leave out customers."
            return
        yield self._why_no_ids(claims, caller)
        if caller.email is None:
            yield self._why_no_email(claims)

    def _why_not_staff(self, claims: Claims) -> str:
        name = self._settings.role_claim
        if "staff" not in self._settings.grants:
            return "This issuer's `grants` leave out staff."
        if (roles := _find_claim(claims, name)) is None:
            return f"The token has no `{name}` claim."
        if self._settings.staff_roles is None and _holds_any(roles, ["staff"]):
            return (
                f"The token's `{name}` is a list, an object or several words, "
                "which needs `staff_roles` set."
            )
        return f"The token's `{name}` holds none of the `staff_roles`."

    def _why_no_ids(self, claims: Claims, caller: Caller) -> str:
        name = self._settings.customers_claim
        if _find_claim(claims, name) is None:
            return f"It has no `{name}` claim."
        if any((caller.customers or {}).get(source) for source in self._sources):
            return f"Its `{self._settings.sources_claim}` leaves out every source in its `{name}`."
        return f"Its `{name}` has no id under the name of a configured source."

    def _why_no_email(self, claims: Claims) -> str:
        settings = self._settings
        if not settings.match_email:
            return "`match_email` is off."
        if not _is_text(_find_claim(claims, settings.email_claim)):
            return f"It has no address in `{settings.email_claim}`."
        if _find_claim(claims, settings.email_verified_claim) is None:
            return f"It has no `{settings.email_verified_claim}` claim, and `trust_email` is off."
        return f"Its `{settings.email_verified_claim}` is not true."


def _holds_any(claim: object, roles: list[str]) -> bool:
    """The claim is one role, a list of them, words with spaces between, or an object's keys."""
    if isinstance(claim, str):
        return any(role in roles for role in (claim, *claim.split(" ")))
    items = claim if isinstance(claim, list) else [claim]
    return any(_grants(item, role) for item in items for role in roles)


def _grants(item: object, role: str) -> bool:
    """Zitadel maps each role to its organisations. A key with another value may be a denial."""
    if isinstance(item, dict):
        return item.get(role) is True or isinstance(item.get(role), dict)
    return item == role


def _from_json(text: str) -> object:
    try:
        return msgspec.json.decode(text)
    except (ValueError, RecursionError):
        return None


def _text_set(claim: object, name: str) -> frozenset[str]:
    values = claim if isinstance(claim, list) else [claim]
    if not all(type(value) in (str, int) for value in values):
        raise Unauthenticated(f"The token's `{name}` must hold text, or lists of text.")
    # An empty id would be no filter at all to a provider.
    return frozenset(filter(_is_text, map(str, values)))


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip()) and value.isprintable()
