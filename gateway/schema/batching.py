"""Defines the base of the dataloaders that read one edge for many keys at once."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Hashable, Mapping
from functools import partial
from typing import Any, Generic, TypeVar

from aiodataloader import DataLoader

from gateway.infra.concurrency import TimeSlice
from gateway.invoices.graph import GraphReader, Results
from gateway.invoices.viewer import Viewer
from gateway.model.errors import GatewayError

A = TypeVar("A", bound=Hashable)
K = TypeVar("K", bound=Hashable)
T = TypeVar("T")
V = TypeVar("V")

_Fetches = dict[K, asyncio.Future[Mapping[K, V | GatewayError]] | None]
"""This has each key that was asked for, with its fetch once that has begun."""


class BatchLoader(ABC, Generic[A, K, V]):
    """Fetches together all keys that are asked for with equal arguments, and each only once.

    Results are remembered here and not by aiodataloader. That gives each waiter its own future,
    since cancelling one waiter would cancel a shared future for all.
    """

    def __init__(self, viewer: Viewer, graph: GraphReader, time_slice: TimeSlice) -> None:
        self.viewer = viewer
        self.graph = graph
        self._time_slice = time_slice
        self._loaders: dict[A, tuple[DataLoader[K, V], _Fetches[K, V]]] = {}

    @abstractmethod
    async def fetch(self, arguments: A, keys: list[K]) -> Results[K, V]: ...

    def load(self, arguments: A, key: K) -> Awaitable[V]:
        if (found := self._loaders.get(arguments)) is None:
            found = self._loaders[arguments] = self._new_loader(arguments)
        loader, fetches = found
        fetches.setdefault(key, None)
        return loader.load(key)

    def _new_loader(self, arguments: A) -> tuple[DataLoader[K, V], _Fetches[K, V]]:
        fetches: _Fetches[K, V] = {}
        load_batch: Any = partial(self._load_batch, arguments, fetches)  # It may return exceptions.
        return DataLoader(load_batch, cache=False), fetches

    async def _load_batch(
        self, arguments: A, fetches: _Fetches[K, V], keys: list[K]
    ) -> list[V | Exception]:
        # A long response pauses between a list's items. The keys of those that follow still join.
        await self._time_slice.wait_for_paused_work()
        if unfetched := [key for key, fetch in fetches.items() if fetch is None]:
            fetch = asyncio.ensure_future(self.fetch(arguments, unfetched))
            fetches.update(dict.fromkeys(unfetched, fetch))
        results: list[V | Exception] = []
        for key in keys:
            own = fetches[key]
            assert own
            try:
                results.append((await own)[key])
            except Exception as failure:
                results.append(failure)
        return results


def convert_results(results: Results[K, T], convert: Callable[[T], V]) -> Results[K, V]:
    return {
        key: result if isinstance(result, GatewayError) else convert(result)
        for key, result in results.items()
    }
