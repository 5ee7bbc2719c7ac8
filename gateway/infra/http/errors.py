"""Defines the failures of an outgoing request that callers need to tell apart."""

import httpx

from gateway.model.errors import ProviderBadResponse, ProviderUnavailable, quoted

INCOMPLETE_RESPONSE = "its answer broke off"


class ConnectionFailed(httpx.TransportError):
    """No complete response arrived. The message gives the cause, and contains no secret."""


class ProviderUnreachable(ProviderUnavailable):
    """A connection failed. Its `cause` goes to the log and to `check`, but never to a client."""

    def __init__(self, source: str, cause: str, problem: str = "could not be reached") -> None:
        super().__init__(source, problem)
        self.cause = cause


class CrossOriginLink(ProviderBadResponse):
    """A link or a redirect points to another origin. Only a download may follow it."""

    def __init__(self, source: str, url: httpx.URL) -> None:
        origin = quoted(f"{url.scheme}://{url.netloc.decode()}", 300)
        super().__init__(source, f"pointed to another origin, {origin}, which is not followed")
        self.url = url
