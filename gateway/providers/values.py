"""Single JSON values as Python's. Each function raises ValueError for what it cannot read."""

from datetime import UTC, date, datetime, tzinfo
from functools import lru_cache

# Outside these, a time is a placeholder (year 1, Unix 0) or a count of milliseconds.
_EARLIEST = datetime(1971, 1, 1, tzinfo=UTC)
_LATEST = datetime(3000, 1, 1, tzinfo=UTC)
_DATE_LENGTH = len("2026-06-05")


def to_moment(value: object, zone: tzinfo) -> datetime | date:
    """An ISO 8601 date, or date and time, or Unix seconds. A time with no offset is in `zone`."""
    try:
        if type(value) is int:
            moment = datetime.fromtimestamp(value, UTC)
        elif type(value) is not str:
            raise ValueError("not a time")
        elif len(value) <= _DATE_LENGTH:
            return date.fromisoformat(value)
        else:
            moment = datetime.fromisoformat(value)
            moment = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
    except (OverflowError, OSError) as error:
        raise ValueError("out of range") from error
    if not _EARLIEST <= moment < _LATEST:
        raise ValueError("out of range")
    return moment


def to_country(code: str) -> str:
    """ISO 3166-1 alpha-2, from two letters or three."""
    if not (code.isascii() and code.isalpha() and len(code) in (2, 3)):
        raise ValueError("not a country code")
    return code.upper() if len(code) == 2 else _alpha_2(code.upper())


@lru_cache(maxsize=512)  # There are 249.
def _alpha_2(alpha_3: str) -> str:
    import pycountry  # Only an account that sends three letters pays for the database.

    country = pycountry.countries.get(alpha_3=alpha_3)
    if country is None:
        raise ValueError("not a country code")
    return str(country.alpha_2)


def status_key(word: str) -> str:
    """Statuses match whatever their letter case, and with spaces for underscores."""
    return word.strip().lower().replace(" ", "_")
