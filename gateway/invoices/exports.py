"""Makes and redeems export links. A link needs no credential: it holds the rights, encrypted."""

import hashlib
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import NamedTuple

from gateway.invoices.access import Caller
from gateway.model.errors import BadUserInput, Forbidden, TooManyExports
from gateway.model.reports import ExportRequest
from gateway.sources.sealing import Sealer

LIFETIME_SECONDS = 600
MAX_TOKEN_LENGTH = 7_000
"""Proxies refuse a request line of more than 8 KB."""
MAX_AT_ONCE = 8
MAX_AT_ONCE_PER_CALLER = 3

_PURPOSE = b"export 2"


class _LinkContent(NamedTuple):
    export: ExportRequest
    caller_digest: str
    sources: frozenset[str] | None
    customers: dict[str, frozenset[str]] | None
    email: str | None
    expires_at: int


class ExportLinks:
    def __init__(self, sealer: Sealer, clock: Callable[[], float]) -> None:
        self._sealer = sealer
        self._clock = clock
        self._running: Counter[str] = Counter()

    def seal(self, export: ExportRequest, caller: Caller) -> tuple[str, datetime]:
        """Returns the link's token and its expiry."""
        expires_at = int(self._clock()) + LIFETIME_SECONDS
        digest = hashlib.blake2b(caller.name.encode(), digest_size=8).hexdigest()
        caller = caller.without_email_matches or caller  # The download matches the email again.
        customers = None if caller.customers is None else dict(caller.customers)
        content = _LinkContent(export, digest, caller.sources, customers, caller.email, expires_at)
        token = self._sealer.seal(content, _PURPOSE)
        if len(token) > MAX_TOKEN_LENGTH:
            raise BadUserInput("The export names more customers than a link can hold.")
        return token, datetime.fromtimestamp(expires_at, UTC)

    @asynccontextmanager
    async def redeem(self, token: str) -> AsyncIterator[tuple[ExportRequest, Caller]]:
        """Counts the export as running, since making and sending it holds a database connection."""
        content: _LinkContent | None = self._sealer.open(token, _PURPOSE, _LinkContent)
        if content is None:
            raise Forbidden("This is not a valid export link. Ask for `export` again.")
        if self._clock() >= content.expires_at:
            raise Forbidden("This export link has expired. Ask for `export` again.")
        name = content.caller_digest
        if self._running.total() >= MAX_AT_ONCE or self._running[name] >= MAX_AT_ONCE_PER_CALLER:
            raise TooManyExports
        caller = Caller(name, content.sources, content.customers, email=content.email)
        self._running[name] += 1
        try:
            yield content.export, caller
        finally:
            self._running -= Counter([name])
