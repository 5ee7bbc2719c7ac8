"""Which part of a list is wanted, and in what order."""

from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import NamedTuple

from gateway.model.enums import InvoiceOrderField, SortDirection
from gateway.model.records import Invoice


class SortOrder(NamedTuple):
    field: InvoiceOrderField = InvoiceOrderField.ISSUE_DATE
    direction: SortDirection = SortDirection.DESC


class Paging(NamedTuple):
    size: int
    after: str | None = None
    before: str | None = None
    is_backward: bool = False
    """Whether the page is the last of what lies between the cursors, and not the first."""
    order: SortOrder = SortOrder()
    counts: bool = False
    """Whether the whole list is to be counted."""
    has_rows: bool = True
    """Whether anything of the page itself is wanted, beside its count and its errors."""

    @property
    def needs_mirror_for(self) -> str | None:
        """What only the mirror can do, in the schema's words."""
        if self.is_backward or self.before is not None:
            return "`last`" if self.is_backward else "`before`"
        return None if self.order == SortOrder() else "This `orderBy`"


_PER_DAY = 1 << 40
_SINCE_DAY_BEFORE = timedelta(days=1)
TOP = (date.max.toordinal() + 1) * _PER_DAY
BOTTOM = 0


def rank_of_day(day: date) -> int:
    """The lowest rank on that day."""
    return day.toordinal() * _PER_DAY


def rank(invoice: Invoice) -> int | None:
    """None for an undated invoice."""
    if invoice.issue_date is None:
        return None
    return _rank(invoice.issue_date, invoice.issued_at or invoice.created_at)


def rank_or_creation(invoice: Invoice, zone: tzinfo) -> int:
    """For a source that we sort ourselves."""
    created = invoice.created_at
    fallback = _rank(created.astimezone(zone).date(), created) if created else BOTTOM
    return rank(invoice) or fallback


def _rank(day: date, moment: datetime | None) -> int:
    if moment is None:
        return rank_of_day(day)
    # In any time zone, the day begins after the UTC midnight before its own.
    since = moment - datetime(day.year, day.month, day.day, tzinfo=UTC) + _SINCE_DAY_BEFORE
    return rank_of_day(day) + min(max(since // timedelta.resolution, 0), _PER_DAY - 1)
