"""One request's dataloaders. What is at hand is returned as it is; only the rest is a future."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from functools import partial
from inspect import isawaitable
from typing import Any, TypeVar

from aiodataloader import DataLoader

from gateway.invoices.viewer import UNKNOWN, Viewer
from gateway.model.parts import Needs
from gateway.model.records import Link
from gateway.sources.source import Snapshot
from gateway.telemetry.tasks import TimeSlice

T = TypeVar("T")

Wanted = dict[str, Needs]
"""All that the request has selected of each invoice so far, by its native id."""
Found = Snapshot | None


def then(value: T | Awaitable[T], use: Callable[[T], Any]) -> Any:
    """`use(value)` now if the value is at hand, else an awaitable of it."""
    return _then_later(value, use) if isawaitable(value) else use(value)


async def _then_later(value: Awaitable[T], use: Callable[[T], Any]) -> Any:
    result = use(await value)
    return await result if isawaitable(result) else result


class Loaders:
    """A batch ends with its slowest load, so each source, and each kind of relation, has its own.

    The viewer remembers outcomes, so the loaders' own caches are off. That also gives each waiter
    its own future: aiodataloader cancels a shared one for everybody when one waiter is cancelled.
    """

    __slots__ = ("_invoices", "_related", "time_slice", "viewer")

    def __init__(self, viewer: Viewer) -> None:
        self.viewer = viewer
        self.time_slice = TimeSlice()
        """Shared by the request's operations, like all else here."""
        self._invoices: dict[str, tuple[DataLoader[str, Any], Wanted]] = {}
        self._related: dict[tuple[str, str], DataLoader[Link, Any]] = {}

    def invoice(self, source: str, native_id: str, needs: Needs) -> Found | Awaitable[Found]:
        known = self.viewer.known_invoice(source, native_id, needs.now)
        if known is not UNKNOWN:
            return known
        if source not in self._invoices:
            wanted: Wanted = {}
            batch = partial(_invoices_by_id, self.viewer, self.time_slice, source, wanted)
            self._invoices[source] = (DataLoader(batch, cache=False), wanted)
        loader, wanted = self._invoices[source]
        wanted[native_id] = wanted[native_id].merged(needs) if native_id in wanted else needs
        return loader.load(native_id)

    def follow(self, link: Link) -> Any:
        known = self.viewer.known_value(link)
        if known is not UNKNOWN:
            return known
        kind = (link.source, link.key[0])
        if kind not in self._related:
            self._related[kind] = DataLoader(partial(_values_by_link, self.viewer), cache=False)
        return self._related[kind].load(link)


async def _invoices_by_id(
    viewer: Viewer, time_slice: TimeSlice, source: str, wanted: Wanted, native_ids: list[str]
) -> list[Any]:
    """One read for each invoice, with all that its aliases select, also those behind a pause."""
    await time_slice.wait_for_paused_work()
    distinct = dict.fromkeys(native_ids)
    outcomes = await _side_by_side(viewer.invoice(source, one, wanted[one]) for one in distinct)
    by_id = dict(zip(distinct, outcomes, strict=True))
    return [by_id[native_id] for native_id in native_ids]


async def _values_by_link(viewer: Viewer, links: list[Link]) -> list[Any]:
    return await _side_by_side(map(viewer.follow, links))


async def _side_by_side(loads: Iterable[Coroutine[Any, Any, Any]]) -> list[Any]:
    """Each result, or the exception in its place."""
    first, *others = loads
    if others:
        return await asyncio.gather(first, *others, return_exceptions=True)
    try:
        return [await first]
    except Exception as error:
        return [error]
