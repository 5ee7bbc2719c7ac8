"""What is missing from a page or a total, and why."""

from collections import Counter
from typing import NamedTuple

from gateway.model.errors import GatewayError, Undecided

MAX_INVOICE_ERRORS = 100
"""About single invoices. A page ends there; a total is incomplete anyway."""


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

    def listed(self) -> list[SourceError]:
        undecided = (SourceError.of(s, Undecided(s, n)) for s, n in self._undecided.items() if n)
        return sorted([*self._found, *undecided], key=lambda problem: problem.source)
