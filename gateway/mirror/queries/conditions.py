"""A filter's conditions as SQL. What each means is in `model.conditions`."""

from collections.abc import Collection, Iterator
from datetime import date
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, and_

from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.tables import invoices
from gateway.model.filters import Between, Condition, Contains, Filter, OneOf, Since

Where = ColumnElement[bool]


class Scope(NamedTuple):
    """What is asked of one copy."""

    copy: Copy
    wanted: Filter
    today: date

    @property
    def source(self) -> str:
        return self.copy.adapter.source

    @property
    def is_for_customer(self) -> bool:
        return bool(self.wanted.is_shown_to_customer)

    def conditions(self) -> Iterator[Where]:
        """All but those on text, which are `Matcher`'s."""
        return (holds(condition, self.today) for condition in self.wanted.conditions)


def is_among(column: ColumnElement[Any], values: Collection[object]) -> Where:
    return column == next(iter(values)) if len(values) == 1 else column.in_(sorted(values, key=str))


def holds(condition: Condition, today: date) -> Where:
    """True only where the condition surely holds."""
    column = invoices.c[condition.field.name]
    match condition:
        case OneOf(values=values):
            return is_among(column, values)
        case Between(low=low, high=high):
            return and_(column >= low, column <= high)  # PostgreSQL takes no COLLATE in BETWEEN.
        case Contains(text=text):
            return column.contains(text, autoescape=True)
        case Since(is_reached=True):
            return column <= today.toordinal()
        case Since(perhaps=perhaps):
            return invoices.c[(perhaps or condition.field).name] > today.toordinal()


def is_undecided(condition: Condition, today: date) -> Where | None:
    """True where the condition is undecided. None if it never is."""
    column, day = invoices.c[condition.field.name], today.toordinal()
    match condition:
        case OneOf(undecided=str() as undecided):
            return column == undecided
        case Since(perhaps=perhaps) if perhaps is not None:
            return (column > day) & (invoices.c[perhaps.name] <= day)
    return column.is_(None) if column.nullable else None
