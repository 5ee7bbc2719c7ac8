"""What all reports have in common: their periods, the order of their groups, and their shape."""

from collections.abc import Collection, Iterable, Sequence
from datetime import date, datetime
from enum import Enum
from typing import Any, Generic, NamedTuple, TypeVar

from gateway.model.errors import LimitExceeded
from gateway.model.source_errors import SourceError

G = TypeVar("G")

MAX_GROUPS = 10_000


class Report(NamedTuple, Generic[G]):
    groups: Sequence[G]
    source_errors: list[SourceError]
    as_of: datetime | None

    @property
    def is_complete(self) -> bool:
        return not self.source_errors


def month_number(day: date | None) -> int | None:
    """Months since the year 0."""
    return day.year * 12 + day.month - 1 if day else None


class Periods(NamedTuple):
    """Which of them a report is grouped by."""

    by_year: bool
    by_quarter: bool
    by_month: bool

    @staticmethod
    def among(dimensions: Collection[Enum]) -> "Periods":
        names = {dimension.name for dimension in dimensions}
        return Periods("YEAR" in names, "QUARTER" in names, "MONTH" in names)

    @property
    def months(self) -> int | None:
        """The length of the shortest."""
        return 1 if self.by_month else 3 if self.by_quarter else 12 if self.by_year else None

    def of(self, month_number: int | None) -> tuple[int | None, str | None, str | None]:
        """The year, the quarter and the month, each if it is grouped by."""
        if month_number is None:
            return None, None, None
        year, month = divmod(month_number, 12)
        return (
            year if self.by_year else None,
            f"{year:04}-Q{month // 3 + 1}" if self.by_quarter else None,
            f"{year:04}-{month + 1:02}" if self.by_month else None,
        )


def check_group_count(count: int) -> None:
    if count > MAX_GROUPS:
        what = "There are too many groups; narrow the filter, or shorten groupBy"
        raise LimitExceeded(what, "max_groups", MAX_GROUPS)


def key_order(key: Iterable[Any]) -> list[tuple[bool, Any]]:
    """Text alphabetically, enums as declared, and nulls last."""
    return [
        (value is None, list(type(value)).index(value) if isinstance(value, Enum) else value)
        for value in key
    ]
