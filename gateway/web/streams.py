"""Streams `@defer` and subscriptions as multipart responses or as server-sent events."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from typing import NamedTuple

from gateway.execution.engine import Engine, PreparedOperation, encode, stop_calls_on_error
from gateway.execution.errors import format_request_error
from gateway.execution.incremental import DeferFormat, Payload
from gateway.model.errors import GatewayError, Unauthenticated
from gateway.web.exchange import SUBSCRIPTION_SPEC, Headers

HEARTBEAT_SECONDS = 12.0
"""Proxies close a connection that is silent for long, and some clients do after 30 seconds."""

_UNBUFFERED = (b"x-accel-buffering", b"no")
_COMPLETE = b"event: complete\ndata:\n\n"


class _ServerStopping(GatewayError):
    pass


class _MultipartFormat(NamedTuple):
    boundary: bytes

    def headers(self, spec: str) -> Headers:
        media_type = b'multipart/mixed; boundary="%b"; %b' % (self.boundary, spec.encode())
        return [(b"content-type", media_type), _UNBUFFERED]

    @property
    def delimiter(self) -> bytes:
        return b"\r\n--" + self.boundary

    def part(self, payload: Payload, *, is_last: bool = False) -> bytes:
        """Encodes a part. It ends with the delimiter, by which a client knows that it is whole."""
        head = b"\r\ncontent-type: application/json\r\n\r\n"
        return head + encode(payload) + self.delimiter + (b"--\r\n" if is_last else b"")


_DEFERRED = _MultipartFormat(b"-")
_SUBSCRIBED = _MultipartFormat(b"graphql")

EVENT_STREAM: Headers = [(b"content-type", b"text/event-stream; charset=utf-8"), _UNBUFFERED]
MULTIPART_SUBSCRIPTION = _SUBSCRIBED.headers(SUBSCRIPTION_SPEC)


def multipart_headers(defer_format: DeferFormat) -> Headers:
    return _DEFERRED.headers(defer_format.value)


async def multipart_deferred(
    first: Payload, rest: AsyncGenerator[Payload, None]
) -> AsyncGenerator[bytes, None]:
    yield _DEFERRED.delimiter + _DEFERRED.part(first, is_last=not first.get("hasNext"))
    async for payload in rest:
        yield _DEFERRED.part(payload, is_last=not payload["hasNext"])


async def multipart_subscription(
    engine: Engine, job: PreparedOperation, draining: asyncio.Event
) -> AsyncGenerator[bytes, None]:
    """Follows Apollo's protocol: `{}` is a heartbeat, and errors outside `payload` end it."""
    yield _SUBSCRIBED.delimiter
    last: Payload = {}
    try:
        async with aclosing(_with_heartbeats(engine, job, draining)) as payloads:
            async for payload in payloads:
                yield _SUBSCRIBED.part({} if payload is None else {"payload": payload})
    except (
        _ServerStopping
    ) as stop:  # An error makes the client reconnect, but is not counted as one.
        last = {"payload": None, "errors": format_request_error(stop)}
    except Exception as error:
        last = {"payload": None, **engine.error_response(error)}
    yield _SUBSCRIBED.part(last, is_last=True)


async def server_sent_events(
    engine: Engine, job: PreparedOperation, draining: asyncio.Event
) -> AsyncGenerator[bytes, None]:
    """Follows the "distinct connections" mode of the graphql-sse protocol."""
    try:
        async with aclosing(_with_heartbeats(engine, job, draining)) as payloads:
            async for payload in payloads:
                yield b":\n\n" if payload is None else _next_event(payload)
    except _ServerStopping:
        return  # With no `complete`, so that the client connects to another replica.
    except Exception as error:
        yield _next_event(engine.error_response(error))
    yield _COMPLETE


async def server_sent_refusal(refusal: Payload) -> AsyncGenerator[bytes, None]:
    yield _next_event(refusal) + _COMPLETE


def _next_event(payload: Payload) -> bytes:
    return b"event: next\ndata: %b\n\n" % encode(payload)


async def operation_results(
    engine: Engine, job: PreparedOperation
) -> AsyncGenerator[Payload, None]:
    """Yields any operation's results. A subscription fails when the caller's token expires."""
    if job.defers:
        async with aclosing(engine.run_in_parts(job, DeferFormat.CURRENT)) as parts:
            async for part in parts:
                yield part
    elif job.operation.is_subscription:
        async with aclosing(engine.subscribe(job)) as events:
            while (event := await _next_before_expiry(events, engine, job)) is not None:
                yield event
    else:
        with stop_calls_on_error(job.context):
            yield await engine.run(job)


async def _next_before_expiry(
    events: AsyncGenerator[Payload, None], engine: Engine, job: PreparedOperation
) -> Payload | None:
    expires_at, clock = job.context.viewer.caller.expires_at, engine.runtime.clock
    with suppress(TimeoutError):
        async with asyncio.timeout(expires_at and expires_at - clock()):
            event = await anext(events, None)
        # No timeout stops an event that is at hand.
        if event is None or not expires_at or clock() < expires_at:
            return event
    raise Unauthenticated("The token has expired.")


async def _with_heartbeats(
    engine: Engine, job: PreparedOperation, draining: asyncio.Event
) -> AsyncGenerator[Payload | None, None]:
    """Yields the results, and None at the start and after each silence."""
    payloads = operation_results(engine, job)
    upcoming = asyncio.ensure_future(anext(payloads, None))
    # A query is left to finish when the server stops.
    stopping = draining if job.operation.is_subscription else asyncio.Event()
    stop = asyncio.ensure_future(stopping.wait())
    try:
        await asyncio.sleep(0)  # The subscription is in place before the client is told so.
        yield None
        while True:
            await asyncio.wait(
                (upcoming, stop), timeout=HEARTBEAT_SECONDS, return_when="FIRST_COMPLETED"
            )
            if stop.done():
                raise _ServerStopping("The server is stopping. Subscribe again.")
            if not upcoming.done():
                yield None
            elif (payload := upcoming.result()) is None:
                return
            else:
                yield payload
                upcoming = asyncio.ensure_future(anext(payloads, None))
    finally:
        upcoming.cancel()
        stop.cancel()
        await asyncio.gather(upcoming, stop, return_exceptions=True)
        await payloads.aclose()
