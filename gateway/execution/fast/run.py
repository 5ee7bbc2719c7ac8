"""Holds the state of one execution of a plan."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from operator import attrgetter
from typing import Any

import msgspec
from graphql import FieldNode
from graphql.execution import VariableValues
from graphql.pyutils import Path

from gateway.infra.concurrency import TimeSlice

ResponsePath = tuple[str | int, ...]
Step = Callable[[Any, ResponsePath, "Run"], Any]
"""Turns a value, which stands at a path, into its part of the response."""


class Placeholder:
    """Stands in the response for a part that comes later, so that nothing above it has to wait."""

    __slots__ = ("value",)
    value: Any


encode = msgspec.json.Encoder(enc_hook=attrgetter("value"), decimal_format="number").encode
"""Encodes a response as JSON, whichever executor made it."""


class Run:
    def __init__(self, context: Any, variables: VariableValues, time_slice: TimeSlice) -> None:
        self.context = context
        self.variables = variables
        self.time_slice = time_slice
        self.request_reads = 0
        """Counts the reads of anything that differs between requests, such as the context."""
        self.is_recording = False
        """Whether the JSON that is being made will be cached: see `json_cache`."""
        self.has_failed = False
        self._ready: deque[tuple[Placeholder, Step, Any, ResponsePath, bool]] = deque()
        self._waiting: set[asyncio.Future[Any]] = set()
        self._wake_up: asyncio.Future[None] | None = None

    @property
    def is_unfinished(self) -> bool:
        return bool(self._waiting or self._ready)

    def try_step(self, step: Step, value: Any, path: ResponsePath) -> Any:
        try:
            return step(value, path, self)
        except Exception:
            self.has_failed = True
            return None

    def run_or_postpone(self, step: Step, value: Any, path: ResponsePath) -> Any:
        """Runs the step now, unless other requests should have their turn first."""
        if self.time_slice.is_over():
            return self.postpone(step, value, path)
        return step(value, path, self)

    def postpone(self, step: Step, value: Any, path: ResponsePath) -> Placeholder:
        placeholder = Placeholder()
        self._ready.appendleft((placeholder, step, value, path, self.is_recording))
        return placeholder

    def run_after_postponed(self, step: Step, value: Any, path: ResponsePath) -> None:
        """Runs the step after all postponed steps, and after those that they postpone in turn."""
        if self._ready:
            self._ready.append((Placeholder(), step, value, path, False))
        else:
            step(value, path, self)

    def run_when_done(self, step: Step, value: Awaitable[Any], path: ResponsePath) -> Placeholder:
        assert not self.is_recording, "an awaited value is never cached"
        placeholder, future = Placeholder(), asyncio.ensure_future(value)
        self._waiting.add(future)
        future.add_done_callback(partial(self._on_done, placeholder, step, path))
        return placeholder

    async def finish(self) -> None:
        """Fills every placeholder, even after a failure: graphql-core will need the same reads."""
        try:
            while self._ready or self._waiting:
                if not self._ready:
                    self._wake_up = asyncio.get_running_loop().create_future()
                    await self._wake_up
                elif self.time_slice.is_over():
                    await self.time_slice.yield_if_over()
                else:
                    placeholder, step, value, path, self.is_recording = self._ready.popleft()
                    placeholder.value = self.try_step(step, value, path)
        finally:
            for future in self._waiting:
                future.cancel()

    def _on_done(
        self, placeholder: Placeholder, step: Step, path: ResponsePath, future: asyncio.Future[Any]
    ) -> None:
        self._waiting.discard(future)
        if future.cancelled() or future.exception():
            self.has_failed = True
        else:
            self._ready.append((placeholder, step, future.result(), path, False))
        if self._wake_up and not self._wake_up.done():
            self._wake_up.set_result(None)


class Info(msgspec.Struct, gc=False):
    """This is what a resolver gets in place of Strawberry's `Info`."""

    run: Run
    field_nodes: list[FieldNode]
    parent_path: ResponsePath

    @property
    def context(self) -> Any:
        self.run.request_reads += 1
        return self.run.context

    @property
    def path(self) -> Path:
        self.run.request_reads += 1
        parent, node = None, self.field_nodes[0]
        for key in self.parent_path:
            parent = Path(parent, key, None)
        return Path(parent, (node.alias or node.name).value, None)
