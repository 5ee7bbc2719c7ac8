"""Sorts days into a report's periods, and due dates into ages, in SQL."""

from collections.abc import Sequence
from datetime import date
from typing import Any

from sqlalchemy import ColumnElement, case, literal_column

from gateway.mirror.queries.scopes import Where, holds
from gateway.mirror.storage.daily_sums import Columns
from gateway.mirror.storage.tables import invoices, open_spans
from gateway.model.enums import AgeBucket
from gateway.model.filter_fields import NEVER, NO_DAY
from gateway.model.filters import overdue
from gateway.model.reports import AFTER, BEFORE, Periods, Timeline
from gateway.model.totals import AGES

AGE_BUCKETS = list(AgeBucket)
"""SQL gives an age as an index of this list."""


def period_start(month: ColumnElement[int], periods: Periods) -> list[ColumnElement[Any]]:
    """Selects the first month of the shortest period that is grouped by, if there is one."""
    if periods.months in (None, 1):
        return [month] if periods.months else []
    return [(month - month % _constant(periods.months)).label("period")]


def window_periods(columns: Columns, timeline: Timeline) -> list[ColumnElement[Any]]:
    """Selects the periods of a movement's first and last possible day. See `periods_in`."""

    def period(day: ColumnElement[int], month: ColumnElement[int]) -> ColumnElement[Any]:
        (within,) = period_start(month, timeline.periods) or [_constant(0)]
        if timeline.periods.months and not timeline.has_borders:
            return within
        return case(
            (day == _constant(NEVER), None),
            (day < timeline.first_day.toordinal(), _constant(BEFORE)),
            (day > timeline.last_day.toordinal(), _constant(AFTER)),
            else_=within,
        )

    return [
        period(columns["day"], columns["month"]).label("first_period"),
        period(columns["last_day"], columns["last_month"]).label("last_period"),
    ]


def periods_in(window: Sequence[Any], timeline: Timeline, today: date) -> tuple[int, int]:
    """Reads what `window_periods` selected. The two differ if a border lies within the window."""
    first, last = window
    return first, max(first, timeline.period_of(today)) if last is None else last


def age_today(today: date) -> ColumnElement[int]:
    """Does in SQL what `model.totals.age_of` does."""
    return case(
        (holds(overdue(False), today), _age(AgeBucket.NOT_OVERDUE)),
        (holds(overdue(True), today), _age_if_late(invoices.c.due_day, today)),
    )


def age_on(day: date, today: date) -> ColumnElement[int]:
    """Gives the age of a row of `open_spans` on that day, or null if it is unknown."""
    due_day, is_overdue_today = open_spans.c.due_day, open_spans.c.overdue_from <= today.toordinal()
    is_late: Where = (due_day > NO_DAY) & (due_day < day.toordinal())
    # A provider may call an invoice overdue without a due date, or ahead of it.
    is_late |= is_overdue_today if day >= today else is_overdue_today & (due_day == NO_DAY)
    return case(
        (is_late, _age_if_late(due_day, day)), (due_day.is_not(None), _age(AgeBucket.NOT_OVERDUE))
    )


def _age_if_late(due_day: ColumnElement[int], day: date) -> ColumnElement[int]:
    return case(
        (due_day == NO_DAY, None),
        *((due_day >= day.toordinal() - days, _age(bucket)) for days, bucket in AGES),
        (due_day > NO_DAY, _age(AgeBucket.OVER_90)),
    )


def _age(bucket: AgeBucket) -> ColumnElement[int]:
    return _constant(AGE_BUCKETS.index(bucket))


def _constant(number: int) -> ColumnElement[int]:
    return literal_column(str(number))
