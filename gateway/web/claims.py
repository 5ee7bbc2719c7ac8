"""Works out what the claims of a verified token grant, or why they grant nothing."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import msgspec

from gateway.config.auth import JwtConfig
from gateway.invoices.access import Caller
from gateway.model.errors import Unauthenticated

Claims = Mapping[str, Any]


def find_claim(claims: Claims, name: str) -> Any:
    """Finds a claim by its literal name, or else by a dotted path whose steps may have dots."""
    if name in claims:
        return claims[name]
    head, dot, rest = name.rpartition(".")
    while dot:
        inner = claims.get(head)
        if isinstance(inner, dict) and (found := find_claim(inner, rest)) is not None:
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
        sources = find_claim(claims, settings.sources_claim)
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
        return _holds_any(find_claim(claims, name), staff_roles or ["staff"])

    def _customers(self, claims: Claims) -> dict[str, frozenset[str]]:
        name = self._settings.customers_claim
        claim = find_claim(claims, name)
        if claim is None:
            return {}
        if isinstance(claim, str):  # Some issuers' custom claims can only be text.
            claim = _from_json(claim)
        if not isinstance(claim, dict):
            raise Unauthenticated(f"The token's `{name}` must map sources to customers' ids.")
        return {source: _text_set(ids, name) for source, ids in claim.items() if _is_text(source)}

    def _verified_email(self, claims: Claims) -> str | None:
        settings = self._settings
        email = find_claim(claims, settings.email_claim)
        verified = find_claim(claims, settings.email_verified_claim)
        is_verified = (
            verified is True or verified == "true" or (verified is None and settings.trust_email)
        )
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
        if (roles := find_claim(claims, name)) is None:
            return f"The token has no `{name}` claim."
        if self._settings.staff_roles is None and _holds_any(roles, ["staff"]):
            return (
                f"The token's `{name}` is a list or several words, which needs `staff_roles` set."
            )
        return f"The token's `{name}` holds none of the `staff_roles`."

    def _why_no_ids(self, claims: Claims, caller: Caller) -> str:
        name = self._settings.customers_claim
        if find_claim(claims, name) is None:
            return f"It has no `{name}` claim."
        if any((caller.customers or {}).get(source) for source in self._sources):
            return f"Its `{self._settings.sources_claim}` leaves out every source in its `{name}`."
        return f"Its `{name}` has no id under the name of a configured source."

    def _why_no_email(self, claims: Claims) -> str:
        settings = self._settings
        if not settings.match_email:
            return "`match_email` is off."
        if not _is_text(find_claim(claims, settings.email_claim)):
            return f"It has no address in `{settings.email_claim}`."
        if find_claim(claims, settings.email_verified_claim) is None:
            return f"It has no `{settings.email_verified_claim}` claim, and `trust_email` is off."
        return f"Its `{settings.email_verified_claim}` is not true."


def _holds_any(claim: object, roles: list[str]) -> bool:
    """The claim is one role, a list of them, or words with spaces between."""
    held = [claim, *claim.split(" ")] if isinstance(claim, str) else claim
    return isinstance(held, list) and any(role in held for role in roles)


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
