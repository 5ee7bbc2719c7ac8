"""From an `Authorization` header to a caller, and that caller's rate."""

import hashlib
import hmac

from starlette.types import Scope

from gateway.config.auth import KeyConfig
from gateway.invoices.access import STAFF, Caller
from gateway.invoices.runtime import Runtime
from gateway.model.errors import RateLimited, Unauthenticated
from gateway.model.setting_values import Rate
from gateway.web.tokens import Tokens


class Credentials:
    def __init__(self, runtime: Runtime) -> None:
        auth = self._auth = runtime.config.auth
        self._store = runtime.store
        self._is_open = not auth.has_credentials
        # Digests are all of one length, so not even a key's length shows in the timing.
        self._keys = [
            (hashlib.sha256(key.key.get_secret_value().encode()).digest(), _holder_of(key))
            for key in auth.keys
        ]
        self._tokens = Tokens(runtime) if auth.all_issuers else None
        self._rate_text = runtime.config.limits.client_rate
        self.rate = Rate.parse(self._rate_text)

    async def caller(self, authorization: bytes | None) -> Caller:
        """As the credential alone has it. `Rights.current` adds what its email matches."""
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
        if self._tokens is None:
            raise Unauthenticated("The API key is not known.")
        return await self._tokens.caller(credential)

    async def charge(self, caller: Caller, scope: Scope, operations: int = 1) -> None:
        """Counts operations against `client_rate`. Anonymous callers are told apart by address."""
        if self.rate is None:
            return
        name = (scope.get("client") or ("",))[0] if caller is STAFF else caller.name
        key = f"client:{hashlib.sha256(repr(name).encode()).hexdigest()[:32]}"
        for _ in range(operations):
            is_granted, wait = await self._store.reserve(key, self.rate, max_wait=0)
            if not is_granted:
                raise RateLimited(self._rate_text, wait)


def _holder_of(key: KeyConfig) -> Caller:
    sources = None if key.sources is None else frozenset(key.sources)
    hint = "The API key's `sources` is empty." if key.sources == [] else None
    return Caller(f"key:{key.name}", sources, hint=hint)
