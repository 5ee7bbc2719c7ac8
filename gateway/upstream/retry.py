"""How long to wait before trying again."""

import random
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

MAX_ATTEMPTS = 4
"""With one call in five failing, all four fail 16 times in 10,000."""
FIRST_BACKOFF_SECONDS = 0.05
MAX_RETRY_AFTER_SECONDS = 900.0
"""A mistaken header must not silence a source for days."""
DEFAULT_PAUSE_SECONDS = 1.0
"""After a 429 that does not say."""


def backoff(attempt: int) -> float:
    return FIRST_BACKOFF_SECONDS * 2.0 ** (attempt - 1) * random.uniform(0.5, 1.5)


def retry_after(header: str | None) -> float | None:
    """`Retry-After` as seconds from now, from either of its forms."""
    if header is None:
        return None
    try:
        seconds = float(header)
    except ValueError:
        try:
            moment = parsedate_to_datetime(header)
        except (ValueError, OverflowError):
            return None
        moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        seconds = (moment - datetime.now(UTC)).total_seconds()
    return min(seconds, MAX_RETRY_AFTER_SECONDS) if seconds > 0 else 0
