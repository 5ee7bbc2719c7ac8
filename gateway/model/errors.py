"""Defines every failure that a client may be told about. Anything else is masked."""

import math
from collections import Counter
from typing import ClassVar, NamedTuple

MAX_INVOICE_ERRORS = 100
"""A page ends at so many errors about single invoices. A total is incomplete anyway."""


def quoted(text: str, limit: int = 60) -> str:
    """Escapes and shortens someone else's text for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "…")


def pluralize(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class GatewayError(Exception):
    """Its message is written for the client."""

    code = "INTERNAL_SERVER_ERROR"

    def extensions(self) -> dict[str, object]:
        return {"code": self.code}


class BadUserInput(GatewayError):
    code = "BAD_USER_INPUT"


class Unauthenticated(GatewayError):
    code = "UNAUTHENTICATED"


class AuthUnavailable(GatewayError):
    """This is not UNAUTHENTICATED, at which a client would log its user out."""

    code = "AUTH_UNAVAILABLE"


class Forbidden(GatewayError):
    code = "FORBIDDEN"


class NotFound(GatewayError):
    code = "NOT_FOUND"


class PersistedQueryNotFound(GatewayError):
    code = "PERSISTED_QUERY_NOT_FOUND"

    def __init__(self) -> None:
        super().__init__("PersistedQueryNotFound")  # Clients match on this exact text.


class LimitExceeded(GatewayError):
    code = "LIMIT_EXCEEDED"

    def __init__(self, what: str, limit: str, value: int) -> None:
        super().__init__(f"{what}: the limit {limit} is {value}.")
        self.limit = limit
        self.value = value

    def extensions(self) -> dict[str, object]:
        return {"code": self.code, "limit": self.limit, "value": self.value}


class Undecided(GatewayError):
    code = "UNDECIDED"

    def __init__(self, source: str, count: int) -> None:
        invoices = pluralize(count, "invoice")
        super().__init__(
            f"Source {quoted(source)} has {invoices} that may or may not match, because a status "
            "or another field that the filter needs is unknown. To include invoices of unknown "
            "status, name UNKNOWN in the filter."
        )


class UndecidedFigures(GatewayError):
    code = Undecided.code

    def __init__(self, source: str, what: str, outcome: str = "They are left out") -> None:
        super().__init__(f"Source {quoted(source)} has {what}. {outcome}.")


class DisputesUnread(UndecidedFigures):
    def __init__(self, source: str) -> None:
        what = "disputes that are unread, perhaps because its key lacks the permission"
        super().__init__(source, what, "Any charge-backs are left out")


class StoredError(GatewayError):
    """Restores a failure that another process, or an earlier run, wrote down."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class MirrorRequired(GatewayError):
    code = "MIRROR_REQUIRED"

    def __init__(self, what: str) -> None:
        super().__init__(
            f'{what} needs the mirror. Add `[mirror]` with `url = "sqlite:///invoices.db"` to the '
            "configuration, or set GATEWAY_MIRROR_URL."
        )


class CursorExpired(GatewayError):
    code = "CURSOR_EXPIRED"

    def __init__(self, cause: str) -> None:
        super().__init__(f"The cursor {cause}. Drop your copy, and start again without `since`.")


class MirrorUnavailable(GatewayError):
    code = "MIRROR_UNAVAILABLE"

    def __init__(self, cause: str) -> None:
        super().__init__(f"The mirror's database cannot be used: {cause}.")
        self.cause = cause


class MirrorBehind(GatewayError):
    code = "MIRROR_BEHIND"

    def __init__(self, source: str) -> None:
        super().__init__(
            f"The mirror's copy of source {quoted(source)} is behind; see `Source.sync`."
        )


class SyncInProgress(GatewayError):
    code = "SYNC_IN_PROGRESS"

    def __init__(self, source: str) -> None:
        super().__init__(f"The mirror has not finished reading source {quoted(source)}.")


class RateLimited(GatewayError):
    code = "RATE_LIMITED"

    def __init__(self, rate: str, retry_after: float) -> None:
        super().__init__(f"Too many operations: the limit client_rate is {rate}.")
        self.retry_after = math.ceil(retry_after)

    def extensions(self) -> dict[str, object]:
        return {"code": self.code, "limit": "client_rate", "retryAfterSeconds": self.retry_after}


class TooManyExports(RateLimited):
    def __init__(self) -> None:
        GatewayError.__init__(self, "Too many exports are being made at once. Try again shortly.")
        self.retry_after = 5

    def extensions(self) -> dict[str, object]:
        return super().extensions() | {"limit": "max_exports"}


class ExportUnavailable(GatewayError):
    code = "EXPORT_UNAVAILABLE"

    def __init__(self, cause: str) -> None:
        super().__init__(f"Only CSV can be exported: {cause}.")


class ProviderError(GatewayError):
    """A source did not give what was asked of it."""

    retryable: ClassVar[bool] = False

    def __init__(
        self,
        source: str,
        problem: str,
        *,
        retry_after: float | None = None,
        trace_id: str | None = None,
        about_one_record: bool = False,
    ) -> None:
        super().__init__(f"Source {quoted(source)} {problem}.")
        self.source = source
        self.retry_after = retry_after
        self.trace_id = trace_id
        # Such a failure proves that the record exists, and says nothing of the source's health.
        self.about_one_record = about_one_record

    def extensions(self) -> dict[str, object]:
        extensions = super().extensions() | {"source": self.source, "retryable": self.retryable}
        if self.retry_after is not None:
            extensions["retryAfterSeconds"] = math.ceil(self.retry_after)
        if self.trace_id is not None:
            extensions["traceId"] = self.trace_id
        return extensions


class ProviderAuthFailed(ProviderError):
    code = "PROVIDER_AUTH_FAILED"


class ProviderNotEnabled(ProviderError):
    code = "PROVIDER_NOT_ENABLED"


class ProviderBadResponse(ProviderError):
    code = "PROVIDER_BAD_RESPONSE"


class ListedButNotFound(ProviderBadResponse):
    def __init__(self, source: str) -> None:
        super().__init__(source, "lists an invoice that it does not find", about_one_record=True)


class ProviderRateLimited(ProviderError):
    code = "PROVIDER_RATE_LIMITED"
    retryable = True


class ProviderTimeout(ProviderError):
    code = "PROVIDER_TIMEOUT"
    retryable = True


class ProviderUnavailable(ProviderError):
    code = "PROVIDER_UNAVAILABLE"
    retryable = True


class SourceError(NamedTuple):
    source: str
    native_id: str | None
    code: str
    message: str

    @staticmethod
    def of(source: str, error: GatewayError, native_id: str | None = None) -> "SourceError":
        return SourceError(source, native_id, error.code, str(error))


class SourceErrors:
    def __init__(self, is_for_staff: bool) -> None:
        self._is_for_staff = is_for_staff
        self._found: dict[SourceError, None] = {}
        self._undecided: Counter[str] = Counter()
        self.is_full = False

    def of_source(self, source: str, error: GatewayError) -> None:
        self._found[SourceError.of(source, error)] = None

    def of_invoice(self, source: str, native_id: str | None, error: GatewayError) -> None:
        """An invoice that cannot be read cannot be shown to be a customer's, so it has no name."""
        if not self._is_for_staff:
            message = "An invoice could not be read, and may be missing."
            self._found[SourceError(source, None, error.code, message)] = None
        elif not self.is_full:
            self._found[SourceError.of(source, error, native_id)] = None
            self.is_full = len(self._found) >= MAX_INVOICE_ERRORS
        else:
            message = "Further invoices could not be read, and are not named."
            self._found[SourceError(source, None, error.code, message)] = None

    def undecided(self, source: str, count: int = 1) -> None:
        self._undecided[source] += count

    def only(self, source: str) -> "SourceErrors":
        """Returns a copy with the errors of one source."""
        copy = SourceErrors(self._is_for_staff)
        copy._found = {error: None for error in self._found if error.source == source}
        return copy

    def listed(self) -> list[SourceError]:
        undecided = (SourceError.of(s, Undecided(s, n)) for s, n in self._undecided.items() if n)
        return sorted([*self._found, *undecided], key=lambda problem: problem.source)
