"""Defines the keys under `[auth]`: API keys, and the issuers whose tokens are accepted."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ValidationInfo, field_validator

from gateway.config.network import NetworkSettings, Url, is_url
from gateway.config.types import HeaderSecret, NonEmptyStr, Secrets, Section, lower, secret_texts

MIN_HMAC_SECRET_BYTES = 32
"""RFC 7518: an HS256 key is at least as long as the hash."""
_HMAC_ALGORITHMS = ["HS256", "HS384", "HS512"]
_PUBLIC_KEY_ALGORITHMS = [
    *(f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)),
    "EdDSA",
    "Ed25519",
]

Grant = Annotated[Literal["staff", "customer"], BeforeValidator(lower)]


class KeyConfig(Section):
    name: NonEmptyStr
    key: HeaderSecret
    sources: list[str] | None = None


def _is_discoverable(issuer: str) -> bool:
    return is_url(issuer) and "?" not in issuer and "#" not in issuer


class JwtConfig(NetworkSettings):
    issuer: NonEmptyStr
    audience: NonEmptyStr | list[NonEmptyStr]
    audience_claim: NonEmptyStr = "aud"
    secret: Secrets | None = None
    jwks_url: Url | None = None
    algorithms: list[str] | None = None
    role_claim: NonEmptyStr = "invoice_role"
    staff_roles: list[NonEmptyStr] | None = None
    sources_claim: NonEmptyStr = "invoice_sources"
    customers_claim: NonEmptyStr = "invoice_customers"
    grants: list[Grant] = ["staff", "customer"]
    match_email: bool = False
    email_claim: NonEmptyStr = "email"
    email_verified_claim: NonEmptyStr = "email_verified"
    trust_email: bool = False

    @property
    def audiences(self) -> list[str]:
        return [self.audience] if isinstance(self.audience, str) else self.audience

    @property
    def allowed_algorithms(self) -> list[str]:
        return self.algorithms or (["HS256"] if self.secret else _PUBLIC_KEY_ALGORITHMS)

    @field_validator("audience", mode="before")
    @classmethod
    def _check_audience(cls, value: Any) -> Any:
        # pydantic itself would report a mistake once for each of the two types.
        items = value if isinstance(value, list | tuple) else [value]
        if not items or not all(type(v) in (str, int, float) and str(v).strip() for v in items):
            raise ValueError('write it as "api", or as ["web", "ios"] for several')
        return value

    @field_validator("secret")
    @classmethod
    def _check_secret_length(cls, secrets: Secrets | None) -> Secrets | None:
        if any(len(secret.encode()) < MIN_HMAC_SECRET_BYTES for secret in secret_texts(secrets)):
            raise ValueError(f"use at least {MIN_HMAC_SECRET_BYTES} characters")
        return secrets

    @field_validator("jwks_url")
    @classmethod
    def _check_one_key_source(cls, url: str | None, info: ValidationInfo) -> str | None:
        if "secret" not in info.data:
            return url
        secret, issuer = info.data["secret"], info.data.get("issuer")
        if url and secret:
            raise ValueError("give either jwks_url or secret")
        if issuer and not (url or secret or _is_discoverable(issuer)):
            raise ValueError(
                "give either jwks_url or secret, or an issuer that is a URL, for OpenID discovery"
            )
        return url

    @field_validator("algorithms")
    @classmethod
    def _check_algorithms(cls, names: list[str] | None, info: ValidationInfo) -> list[str] | None:
        if names and "secret" in info.data:
            possible = _HMAC_ALGORITHMS if info.data["secret"] else _PUBLIC_KEY_ALGORITHMS
            if not set(names) <= set(possible):
                raise ValueError(f"choose from {', '.join(possible)}")
        return names

    @field_validator("staff_roles")
    @classmethod
    def _check_roles_not_empty(cls, roles: list[str] | None) -> list[str] | None:
        if roles == []:
            raise ValueError('it is empty; for no staff at all, write grants = ["customer"]')
        return roles

    @field_validator("grants")
    @classmethod
    def _check_grants_not_empty(cls, grants: list[Grant]) -> list[Grant]:
        if not grants:
            raise ValueError('it is empty; list "staff", "customer" or both')
        return grants

    @field_validator("match_email")
    @classmethod
    def _check_customer_grant(cls, enabled: bool, info: ValidationInfo) -> bool:
        if enabled and "grants" in info.data and "customer" not in info.data["grants"]:
            raise ValueError('it needs "customer" in grants; add it there')
        return enabled


class AuthConfig(Section):
    keys: list[KeyConfig] = []
    jwt: JwtConfig | None = None
    issuers: list[JwtConfig] = []
    anonymous: bool | None = None

    @property
    def all_issuers(self) -> dict[str, JwtConfig]:
        """Maps the name of each issuer's table under `auth` to its settings."""
        listed = {f"issuers[{index}]": issuer for index, issuer in enumerate(self.issuers)}
        return {"jwt": self.jwt, **listed} if self.jwt else listed

    @property
    def has_credentials(self) -> bool:
        return bool(self.keys or self.jwt or self.issuers)

    @property
    def is_loopback_only(self) -> bool:
        """Tells whether nobody was granted access, in which case only this machine may read."""
        return not self.has_credentials and not self.anonymous

    @field_validator("keys")
    @classmethod
    def _check_keys(cls, keys: list[KeyConfig]) -> list[KeyConfig]:
        for attribute in ("name", "key"):
            if len({getattr(key, attribute) for key in keys}) < len(keys):
                raise ValueError(f"two have the same {attribute}; give each its own")
        return keys

    @field_validator("issuers")
    @classmethod
    def _check_issuers(cls, issuers: list[JwtConfig], info: ValidationInfo) -> list[JwtConfig]:
        names = [jwt.issuer for jwt in (info.data.get("jwt"), *issuers) if jwt]
        if len(set(names)) < len(names):
            raise ValueError("two have the same issuer; keep one, and list both audiences in it")
        return issuers

    @field_validator("anonymous")
    @classmethod
    def _check_someone_can_read(cls, anonymous: bool | None, info: ValidationInfo) -> bool | None:
        if anonymous is False and info.data == {"keys": [], "jwt": None, "issuers": []}:
            raise ValueError(
                "nobody could read any invoice; add [[auth.keys]] or [auth.jwt], "
                "or remove it if your app passes `authenticate`"
            )
        return anonymous
