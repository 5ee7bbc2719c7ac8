"""Defines what all fields share: values that may need a call, permissions and costs."""

from asyncio import Future
from collections.abc import Awaitable, Callable
from types import CoroutineType
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypedDict, TypeVar, cast

import strawberry
from strawberry.utils.await_maybe import await_maybe

from gateway.model.errors import Forbidden
from gateway.model.records import Link
from gateway.schema.context import Info

T = TypeVar("T")
R = TypeVar("R")

# A resolver that seldom needs I/O returns this, since `async def` makes a coroutine every time.
if TYPE_CHECKING:
    MaybeAwaitable: TypeAlias = T | Awaitable[T]
else:
    MaybeAwaitable = Annotated[T, "Strawberry sees only T."]


def then(value: MaybeAwaitable[T], convert: Callable[[T], MaybeAwaitable[R]]) -> MaybeAwaitable[R]:
    """Applies `convert` to the value: at once if it is loaded, and otherwise when it arrives."""
    if isinstance(value, (Future, CoroutineType)):
        return _await_then(value, convert)
    return convert(cast("T", value))


async def _await_then(value: Awaitable[T], convert: Callable[[T], MaybeAwaitable[R]]) -> R:
    return await await_maybe(convert(await value))


def follow_link(info: Info, value: T | Link | None) -> MaybeAwaitable[T | None]:
    """Returns a record's attribute, and loads it if it is a `Link` to a further provider call."""
    if not isinstance(value, Link):
        return value
    return cast("MaybeAwaitable[T | None]", info.context.loaders.value_by_link.load(value))


class IsStaff(strawberry.BasePermission):
    def has_permission(self, source: object, info: strawberry.Info, **kwargs: Any) -> bool:
        return cast("Info", info).context.viewer.caller.is_staff

    def on_unauthorized(self) -> None:
        raise Forbidden("Only staff may read this field.")


class Cost(TypedDict, total=False):
    """This is a field's `metadata`, which says what it counts toward `limits.max_cost`."""

    each: int
    """This is the cost of one result. By default an object costs 1, and a scalar costs nothing."""
    per_page: int
    """This is a cost that the size of the enclosing page does not multiply."""
    sized_by: tuple[str, ...]
    """These arguments give the number of results. The first that is not null counts."""
    total_count: int
    """This replaces the cost of the page's `totalCount`, where that counts only a few rows."""
    fan_out: int
    """A field that leads to or from a list without pages counts as so many results. In a cycle
    it counts as 100: that is, if it is selected below itself, or a list of its own type is."""


CALL_COST = 3
SCAN_COST = 1_000
MAY_CALL_PROVIDER = Cost(each=CALL_COST)
MAY_SCAN_INVOICES = Cost(each=SCAN_COST)
BACK_TO_INVOICE = Cost(each=CALL_COST, fan_out=1)
PAGE_OF_RECORDS = Cost(each=1, sized_by=("last", "first"))
