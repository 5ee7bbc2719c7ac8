"""The state of one execution."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from operator import attrgetter
from typing import Any

import msgspec
from graphql import FieldNode
from graphql.execution import VariableValues

from gateway.telemetry.tasks import TimeSlice

Step = Callable[[Any, "Run"], Any]
"""From a value to its part of the response."""


class Later:
    """Stands in the response for a part that is waited for, so nothing above it has to wait."""

    __slots__ = ("value",)
    value: Any


encode = msgspec.json.Encoder(enc_hook=attrgetter("value"), decimal_format="number").encode
"""A response as JSON, whichever executor made it."""


class Run:
    __slots__ = (
        "_ready",
        "_waiting",
        "_wake_up",
        "context",
        "has_failed",
        "is_recording",
        "outside_reads",
        "time_slice",
        "variables",
    )

    def __init__(self, context: Any, variables: VariableValues, time_slice: TimeSlice) -> None:
        self.context = context
        self.variables = variables
        self.time_slice = time_slice
        self.outside_reads = 0
        """Goes up whenever a resolver draws on more than its source."""
        self.is_recording = False
        """Whether the JSON that is being made is to be kept: see `json_cache`."""
        self.has_failed = False
        self._ready: deque[tuple[Later, Step, Any, bool]] = deque()
        self._waiting: set[asyncio.Future[Any]] = set()
        self._wake_up: asyncio.Future[None] | None = None

    @property
    def is_unfinished(self) -> bool:
        return bool(self._waiting or self._ready)

    def attempt(self, step: Step, value: Any) -> Any:
        try:
            return step(value, self)
        except Exception:
            self.has_failed = True
            return None

    def in_time(self, step: Step, value: Any) -> Any:
        """Takes the step now, or else once other requests have had their turn."""
        return self.postpone(step, value) if self.time_slice.is_over() else step(value, self)

    def postpone(self, step: Step, value: Any) -> Later:
        later = Later()
        self._ready.appendleft((later, step, value, self.is_recording))
        return later

    def after_the_postponed(self, step: Step, value: Any) -> None:
        """Also after whatever those steps postpone in their turn."""
        if self._ready:
            self._ready.append((Later(), step, value, False))
        else:
            step(value, self)

    def when_done(self, awaitable: Awaitable[Any], step: Step) -> Later:
        assert not self.is_recording, "only a resolver that reads the context has to wait"
        later, future = Later(), asyncio.ensure_future(awaitable)
        self._waiting.add(future)
        future.add_done_callback(partial(self._arrived, later, step))
        return later

    async def finish(self) -> None:
        """Fills every `Later`, also after a failure: graphql-core will want the same reads."""
        try:
            while self._ready or self._waiting:
                if not self._ready:
                    self._wake_up = asyncio.get_running_loop().create_future()
                    await self._wake_up
                elif self.time_slice.is_over():
                    await self.time_slice.yield_if_over()
                else:
                    later, step, value, self.is_recording = self._ready.popleft()
                    later.value = self.attempt(step, value)
        finally:
            for future in self._waiting:
                future.cancel()

    def _arrived(self, later: Later, step: Step, future: asyncio.Future[Any]) -> None:
        self._waiting.discard(future)
        if future.cancelled() or future.exception():
            self.has_failed = True
        else:
            self._ready.append((later, step, future.result(), False))
        if self._wake_up and not self._wake_up.done():
            self._wake_up.set_result(None)


class Info(msgspec.Struct, gc=False):
    """What a resolver gets in place of Strawberry's `Info`."""

    run: Run
    field_nodes: list[FieldNode]

    @property
    def context(self) -> Any:
        run = self.run
        run.outside_reads += 1
        return run.context
