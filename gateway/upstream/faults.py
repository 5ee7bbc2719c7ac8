"""The failures that come before or instead of a whole HTTP answer."""

from gateway.model.errors import ProviderUnavailable
from gateway.telemetry.causes import network_cause

CONNECTION_FAULTS = (OSError, EOFError)
"""EOFError is for an answer that has begun, and has no proper end."""


class HungUp(ConnectionError):
    """The connection closed before any of an answer had come."""


class NotHttp(ConnectionError):
    pass


class ProxyFailed(ConnectionError):
    """Its text is the cause."""

    @classmethod
    def with_status(cls, status: int) -> "ProxyFailed":
        mend = "; check its user name and password" if status in (401, 407) else ""
        return cls(f"the proxy answered HTTP {status}{mend}")


class Unreachable(ProviderUnavailable):
    """`cause` is for the log and for `check`. A client is not told about the gateway's network."""

    def __init__(self, source: str, cause: str, problem: str = "could not be reached") -> None:
        super().__init__(source, problem)
        self.cause = cause


def cause_of(fault: BaseException) -> str:
    if isinstance(fault, ProxyFailed):
        return str(fault)
    if isinstance(fault, NotHttp):
        return "its answer is not valid HTTP"
    if isinstance(fault, EOFError):
        return "its answer broke off"
    return network_cause(fault) or "the connection was closed"
