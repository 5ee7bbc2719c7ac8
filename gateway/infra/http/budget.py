"""Counts the provider calls that one request causes, and refuses any beyond its limit."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from gateway.model.errors import GatewayError, LimitExceeded


class CallRecord(NamedTuple):
    source: str
    path: str
    outcome: str
    milliseconds: float


@dataclass(slots=True)
class _Usage:
    """Holds the count that a budget shares with the budgets derived from it."""

    limit: int
    spent: int = 0
    is_abandoned: bool = False


@dataclass(slots=True, eq=False)
class CallBudget:
    """A call is charged once, whatever its retries, to the request that starts it."""

    _usage: _Usage
    records: list[CallRecord] | None = None
    """This lists each attempt, if the budget was asked to record them."""
    is_background: bool = False
    _reserved: int = 0
    _failure: GatewayError | None = None

    @classmethod
    def of(cls, limit: int, *, recorded: bool = False) -> Self:
        return cls(_Usage(limit), [] if recorded else None)

    @classmethod
    def for_background(cls) -> Self:
        """Allows one call, and only if the rate limit has room for it at once."""
        return cls(_Usage(1), [], is_background=True)

    @property
    def left(self) -> int:
        return self._usage.limit - self._usage.spent - self._reserved

    @property
    def is_closed(self) -> bool:
        return self._failure is not None

    def reserving(self, calls: int) -> Self:
        """Derives a budget that leaves some calls, at most half, for the work that follows."""
        return replace(self, _reserved=min(calls, self.left // 2))

    def closed_by(self, failure: GatewayError) -> Self:
        """Derives a budget whose calls all fail at once, so nobody waits for a source twice."""
        return replace(self, _failure=failure)

    def check(self) -> None:
        """Raises unless a further call is allowed."""
        if self._failure is not None:
            raise self._failure.with_traceback(None)
        if self.left <= 0:
            message = "The request needs too many provider calls"
            raise LimitExceeded(message, "max_provider_calls", self._usage.limit)

    def charge(self) -> None:
        self.check()
        self._usage.spent += 1

    def exhaust(self) -> None:
        """Refuses all further calls, queued ones included, because the client has left."""
        self._usage.spent, self._usage.is_abandoned = self._usage.limit, True

    def check_not_abandoned(self) -> None:
        if self._usage.is_abandoned:
            self.check()
