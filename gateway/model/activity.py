"""Sums of movements, by group."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from gateway.model.enums import ActivityDimension, Direction
from gateway.model.grouping import Periods, check_group_count, key_order
from gateway.model.money import Money
from gateway.model.movements import MovementKind


class ActivityRequest(NamedTuple):
    first_day: date = date.min
    last_day: date = date.max
    dimensions: frozenset[ActivityDimension] = frozenset()


class MovementSum(NamedTuple):
    source: str
    direction: Direction
    month: int | None
    kind: MovementKind
    amount: Money


class ActivityKey(NamedTuple):
    currency: str
    direction: Direction
    source: str | None
    year: int | None
    quarter: str | None
    month: str | None


@dataclass(slots=True)
class ActivityGroup:
    """Its sums are named as the kinds of movement."""

    key: ActivityKey
    billed: Money
    credited: Money
    received: Money
    refunded: Money

    @property
    def net_billed(self) -> Money:
        return self.billed - self.credited


def activity_groups(
    sums: Iterable[MovementSum], dimensions: frozenset[ActivityDimension]
) -> list[ActivityGroup]:
    by_source, periods = ActivityDimension.SOURCE in dimensions, Periods.among(dimensions)
    groups: dict[ActivityKey, ActivityGroup] = {}
    for source, direction, month, kind, amount in sums:
        named = source if by_source else None
        key, zero = (
            ActivityKey(amount.currency, direction, named, *periods.of(month)),
            amount.zero(),
        )
        group = groups.setdefault(key, ActivityGroup(key, zero, zero, zero, zero))
        setattr(group, kind, getattr(group, kind) + amount)
    check_group_count(len(groups))
    return [groups[key] for key in sorted(groups, key=key_order)]
