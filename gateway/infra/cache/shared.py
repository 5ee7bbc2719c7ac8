"""Holds the state that replicas share: recorded responses, events, rate limits and webhook ids."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
from cachetools import LRUCache, TTLCache

from gateway.infra.http.response import Get, Response
from gateway.model.records import NO_PARTS, Parts
from gateway.model.setting_values import Rate

DELIVERY_MEMORY_SECONDS = 900
"""This outlasts a signed webhook's timestamp, which is accepted for five minutes either way."""


class ReadOptions(msgspec.Struct, frozen=True):
    """Holds the options that distinguish several reads of the same cache key."""

    parts: Parts = NO_PARTS
    """A look-up's response must hold these parts."""
    follows: bytes = b""
    """A page must follow the row with this fingerprint, which ended the page before it."""


class RecordedResponses(msgspec.Struct):
    """Holds the provider's own responses to one read, which any release can map again."""

    fetched_at: float = 0
    options: ReadOptions = ReadOptions()
    responses: dict[str, tuple[int, bytes]] = {}
    """This maps each path and query to its status and body."""

    @staticmethod
    def decode(data: bytes) -> "RecordedResponses":
        return msgspec.msgpack.decode(data, type=RecordedResponses)

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @property
    def size(self) -> int:
        return sum(len(body) for _, body in self.responses.values())

    def recording(self, get: Get) -> Get:
        async def record(target: str) -> Response:
            response = await get(target)
            self.responses[target] = (response.status, response.body)
            return response

        return record

    async def replay(self, target: str) -> Response:
        """Stands in for a `Get`, and raises KeyError for a call that was not recorded."""
        return Response(*self.responses[target], {})


class AccountEvent(msgspec.Struct, frozen=True):
    """Tells every replica of an eviction or a pause in one account."""

    account: str
    evicted: tuple[str, ...] | None = None
    """These are invoice ids. An empty tuple stands for the whole account."""
    pause_seconds: float = 0


class StoredValue(NamedTuple):
    value: bytes | None = None
    read_at: int | None = None
    """`put` needs this time, by the store's clock. It is None if the store is unreachable."""


class Reservation(NamedTuple):
    is_granted: bool
    wait: float
    """This is the delay in seconds until the call may be made, even if it was not granted."""


class SlidingWindow:
    """Allows at most so many calls in any period, within one process.

    That is stricter than a token bucket or a fixed window of the same rate, so it stays within
    whichever of them a provider uses. Unlike the usual limiters it reserves ahead, and so
    knows at once when the wait would outlast a deadline.
    """

    def __init__(self, rate: Rate) -> None:
        self._seconds = rate.seconds
        self._call_times: deque[float] = deque(maxlen=rate.events)

    def reserve(self, max_wait: float) -> Reservation:
        now = time.monotonic()
        is_full = len(self._call_times) == self._call_times.maxlen
        wait = max(0, self._call_times[0] + self._seconds - now) if is_full else 0
        if wait > max_wait:
            return Reservation(False, wait)
        self._call_times.append(now + wait)
        return Reservation(True, wait)


class SharedStore:
    """This is the store of a process that has no replicas. `RedisStore` extends it."""

    is_remote = False

    def __init__(self, workers: int = 1) -> None:
        self._workers = workers
        self._listeners: list[Callable[[AccountEvent], None]] = []
        # Each source and caller has a window. One that drops out of the cache starts empty again.
        self._windows: LRUCache[tuple[str, Rate], SlidingWindow] = LRUCache(20_000)
        self._deliveries: TTLCache[str, bool] = TTLCache(50_000, DELIVERY_MEMORY_SECONDS)

    async def start(self) -> None:
        """Starts to receive the events of other replicas."""

    async def close(self) -> None:
        """Closes the store's connections."""

    @property
    def is_reachable(self) -> bool:
        return True

    async def get(self, key: str, eviction_keys: Sequence[str] = ()) -> StoredValue:
        """Returns the value, unless one of `eviction_keys` was set after its read began."""
        return StoredValue()

    async def put(self, key: str, value: bytes, read_at: int, seconds: float) -> None:
        """Stores a value that was read after the `get` that returned `read_at`."""

    def listen(self, listener: Callable[[AccountEvent], None]) -> None:
        self._listeners.append(listener)

    async def publish(
        self, event: AccountEvent, eviction_keys: Sequence[str] = (), seconds: float = 0
    ) -> None:
        """Sets `eviction_keys` for so many seconds, then tells every replica, this one included."""
        self._dispatch(event)

    async def reserve(self, key: str, rate: Rate, max_wait: float) -> Reservation:
        window = self._windows.get((key, rate))
        if window is None:
            window = self._windows[key, rate] = SlidingWindow(rate.split(self._workers))
        return window.reserve(max_wait)

    async def is_first_delivery(self, key: str) -> bool:
        is_first = key not in self._deliveries
        self._deliveries[key] = True
        return is_first

    def _dispatch(self, event: AccountEvent) -> None:
        for listener in self._listeners:
            listener(event)
