"""Decides whether a failed call is tried again, and after how long."""

import random
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

MAX_ATTEMPTS = 4
"""With one call in five failing, all four fail 16 times in 10,000."""
FIRST_BACKOFF_SECONDS = 0.05
MAX_RETRY_AFTER_SECONDS = 900.0
"""A mistaken header must not silence a source for days."""
DEFAULT_PAUSE_SECONDS = 1.0
"""This is the pause after a 429 that does not say how long to wait."""
MAX_CLOCK_SKEW_SECONDS = 5
"""If the clocks differ by more, times are compared with the response's `Date` header."""

_RATE_LIMIT_HEADERS = (
    "x-ratelimit-retry-after",
    "x-ratelimit-reset",
    "x-ratelimit-reset-requests",
    "x-rate-limit-reset",
    "ratelimit-reset",
)
# Nobody asks for a delay of thirty years, so a number above these is a Unix time.
_UNIX_SECONDS, _UNIX_MILLISECONDS = 1e9, 1e12


def backoff(attempt: int) -> float:
    return FIRST_BACKOFF_SECONDS * 2.0 ** (attempt - 1) * random.uniform(0.5, 1.5)


def is_retryable(status: int) -> bool:
    return status in (408, 429) or status >= 500


def pause_after_429(headers: Mapping[str, str]) -> float:
    """Also reads the rate-limit headers, which any response has but only a 429 makes binding."""
    now = _provider_time(headers)
    asked = retry_after(headers.get("retry-after"), now)
    others = (retry_after(headers.get(name), now) for name in _RATE_LIMIT_HEADERS)
    return next(filter(None, others), DEFAULT_PAUSE_SECONDS) if asked is None else asked


def wait_after_failure(headers: Mapping[str, str]) -> float | None:
    return retry_after(headers.get("retry-after"), _provider_time(headers))


def retry_after(header: str | None, now: float | None = None) -> float | None:
    """Returns the seconds to wait. The header may hold a delay, a Unix time or a date."""
    if header is None:
        return None
    now = now or time.time()
    try:
        seconds = float(header.partition(",")[0])  # A header that came twice is joined by a comma.
    except ValueError:
        if (moment := _timestamp(header)) is None:
            return None
        seconds = moment - now
    else:
        if seconds > _UNIX_SECONDS:
            seconds = (seconds / 1000 if seconds > _UNIX_MILLISECONDS else seconds) - now
    return min(seconds, MAX_RETRY_AFTER_SECONDS) if seconds > 0 else 0


def _provider_time(headers: Mapping[str, str]) -> float:
    ours, theirs = time.time(), _timestamp(headers.get("date", ""))
    return theirs if theirs and abs(theirs - ours) > MAX_CLOCK_SKEW_SECONDS else ours


def _timestamp(text: str) -> float | None:
    for parse in (parsedate_to_datetime, datetime.fromisoformat):
        try:
            moment = parse(text)
        except (ValueError, OverflowError):
            continue
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return None
