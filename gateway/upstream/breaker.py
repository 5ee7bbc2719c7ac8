"""Stops calling a source that keeps failing, and probes for its return."""

import time
from collections.abc import Callable

FAILURES_TO_OPEN = 20
"""In a row, retries included. A source that fails one call in five never gets there."""
SECONDS_BETWEEN_PROBES = 2.0


class Breaker:
    def __init__(self, on_change: Callable[[bool], None]) -> None:
        self._on_change = on_change
        self._failures = 0
        self._next_probe_at = 0.0

    @property
    def is_open(self) -> bool:
        return self._failures >= FAILURES_TO_OPEN

    def wait(self) -> float:
        """Seconds until a call may go. 0 if one may go now."""
        return max(0, self._next_probe_at - time.monotonic()) if self.is_open else 0

    def sending(self) -> None:
        """While it is open, a call that goes is the probe, and the others wait for the next."""
        if self.is_open:
            self._next_probe_at = time.monotonic() + SECONDS_BETWEEN_PROBES

    def succeeded(self) -> None:
        if self.is_open:
            self._on_change(False)
        self._failures = 0

    def failed(self) -> None:
        self._failures += 1
        if self._failures == FAILURES_TO_OPEN:
            self.sending()
            self._on_change(True)
