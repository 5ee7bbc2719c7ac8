"""Parses dates, countries and status words. Each function raises ValueError for a bad value."""

import re
from datetime import UTC, date, datetime, time, tzinfo

# Outside these, a time is a placeholder or a mistake, such as a count of milliseconds.
_EARLIEST = datetime(1971, 1, 1, tzinfo=UTC)
_LATEST = datetime(3000, 1, 1, tzinfo=UTC)
# The zero dates of MySQL, Go and .NET, SQL Server, spreadsheets and Unix, and the usual "never".
_PLACEHOLDER = re.compile(
    r"0000-|0001-01-01|1753-01-01|1899-12-3[01]|1900-01-01|1969-12-31|1970-01-01|9999-"
)
_DATE_LENGTH = len("2026-06-05")


def parse_time(value: object, zone: tzinfo) -> datetime | date:
    """Parses an ISO 8601 date or time, or Unix seconds. A time with no offset is in `zone`."""
    try:
        if type(value) is int:
            moment = datetime.fromtimestamp(value, UTC)
        elif type(value) is not str:
            raise ValueError("not a time")
        elif len(value) <= _DATE_LENGTH:
            day = date.fromisoformat(value)
            if not _EARLIEST.year <= day.year < _LATEST.year:
                raise ValueError("out of range")
            return day
        else:
            moment = datetime.fromisoformat(value)
            if moment.tzinfo is not UTC:
                moment = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
    except (OverflowError, OSError) as error:
        raise ValueError("out of range") from error
    if not _EARLIEST <= moment < _LATEST:
        raise ValueError("out of range")
    return moment


def parse_date(value: object, zone: tzinfo) -> date:
    """Returns the date as it is written, for a date field that may come with a time."""
    moment = parse_time(value, zone)
    if not isinstance(moment, datetime):
        return moment
    local = moment.astimezone(zone)
    if local.time() == time.min:  # The start of a day in `zone`, written in UTC.
        return local.date()
    return (datetime.fromisoformat(value) if type(value) is str else moment).date()


def is_placeholder_date(value: object) -> bool:
    """Tells whether the value is a way of writing "no date"."""
    if type(value) is int:
        return value <= 0
    return type(value) is str and _PLACEHOLDER.match(value) is not None


def parse_country(code: str) -> str:
    """Returns the ISO 3166-1 alpha-2 code for a code of two letters or three."""
    if not (code.isascii() and code.isalpha() and len(code) in (2, 3)):
        raise ValueError("not a country code")
    if len(code) == 2:
        return code.upper()
    import pycountry  # Only an account that sends three letters pays for the database.

    if (country := pycountry.countries.get(alpha_3=code.upper())) is None:
        raise ValueError("not a country code")
    return str(country.alpha_2)


def status_key(word: str) -> str:
    """Normalizes a status to lower case, with underscores for spaces."""
    return word.strip().lower().replace(" ", "_")
