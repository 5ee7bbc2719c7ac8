"""Redis or Valkey as the shared store. Whenever it cannot be reached, the process goes it alone."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import msgspec
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, InvalidResponse, RedisError, ResponseError

from gateway.cache.shared import DELIVERY_MEMORY_SECONDS, Event, Lookup, SharedStore
from gateway.cache.window import Turn
from gateway.model.rate import Rate
from gateway.telemetry.causes import DependencyFailed, network_cause
from gateway.telemetry.logs import describe, log
from gateway.telemetry.tasks import start_background_task

T = TypeVar("T")

PREFIX = "invoice-gateway:1:"
"""The number is the version of all that is stored. Releases that differ in it share nothing."""
CHANNEL = PREFIX + "events"
TIMEOUT_SECONDS = 0.5
RETRY_SECONDS = 0.5
PING_SECONDS = 5
PROBE_SECONDS = 3
_FAILURES = (RedisError, OSError, TimeoutError)

# Times are microseconds by Redis' own clock, so the replicas' clocks need not agree.
_NOW = "local t = redis.call('TIME'); local now = t[1] * 1000000 + t[2]\n"
_GET = _NOW + "return {now, redis.call('MGET', unpack(KEYS))}"
_PUBLISH = (
    _NOW
    + """
    for _, key in ipairs(KEYS) do
        redis.call('SET', key, string.format('%d', now), 'PX', ARGV[3])
    end
    return redis.call('PUBLISH', ARGV[1], ARGV[2])
    """
)
# The same rule as SlidingWindow.reserve.
_RESERVE = (
    _NOW
    + """
    local events, period, max_wait = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
    local oldest = tonumber(redis.call('LINDEX', KEYS[1], -events) or 0) or 0
    local wait = math.max(0, oldest + period - now)
    if wait > max_wait then return {0, wait} end
    redis.call('RPUSH', KEYS[1], string.format('%d', now + wait))
    redis.call('LTRIM', KEYS[1], -events, -1)
    redis.call('PEXPIRE', KEYS[1], math.ceil((period + wait) / 1000))
    return {1, wait}
    """
)


class _Message(msgspec.Struct):
    sender: str
    event: Event


class _Publication(NamedTuple):
    event: Event
    eviction_keys: Sequence[str]
    seconds: float


class RedisStore(SharedStore):
    is_remote = True

    def __init__(self, url: str, workers: int = 1) -> None:
        super().__init__(workers)
        pool = BlockingConnectionPool.from_url(
            url,
            max_connections=32,
            socket_connect_timeout=TIMEOUT_SECONDS,
            retry=Retry(NoBackoff(), 1),  # Once, for a pooled connection from before a restart.
        )
        self._redis: Any = Redis.from_pool(pool)
        self._name = secrets.token_hex(8)
        self._rests_until = 0.0
        self._is_listening = False
        self._unsent: deque[_Publication] = deque(maxlen=10_000)
        self._listener: asyncio.Task[None] | None = None

    async def start(self) -> None:
        has_tried = asyncio.Event()
        self._listener = start_background_task(self._keep_listening(has_tried), "redis listener")
        await has_tried.wait()

    async def close(self) -> None:
        if self._listener:
            self._listener.cancel()
            await asyncio.wait([self._listener])
        with suppress(*_FAILURES):
            await self._redis.aclose()

    async def probe(self) -> str:
        """For `check`: does each kind of thing that the gateway will ask of Redis."""
        key = PREFIX + "probe"
        try:
            async with asyncio.timeout(PROBE_SECONDS), self._redis.pubsub() as subscription:
                await self._redis.eval(_PUBLISH, 1, key, CHANNEL, "", 1000)  # No replica reads "".
                await subscription.subscribe(CHANNEL)
                await subscription.get_message(timeout=None)
        except Exception as error:
            raise DependencyFailed(_cause(error)) from None
        return "it can run scripts, store keys and publish"

    @property
    def is_reachable(self) -> bool:
        return self._is_listening and time.monotonic() >= self._rests_until

    async def get(self, key: str, eviction_keys: Sequence[str] = ()) -> Lookup:
        if self._unsent:  # Redis may still hold what this replica knows to be evicted.
            return Lookup()
        reply = await self._run(_GET, [key, *eviction_keys])
        if reply is None:
            return Lookup()
        now, (stored, *evicted_at) = reply
        try:
            read_at, _, value = (stored or b"").partition(b":")
            is_current = all(int(read_at) > int(at or 0) for at in (0, *evicted_at))
        except ValueError:
            is_current = False
        return Lookup(value if is_current else None, now)

    async def put(self, key: str, value: bytes, read_at: int, seconds: float) -> None:
        stored = b"%d:%b" % (read_at, value)
        await self._try(lambda: self._redis.set(PREFIX + key, stored, px=_milliseconds(seconds)))

    async def publish(
        self, event: Event, eviction_keys: Sequence[str] = (), seconds: float = 0
    ) -> None:
        # Redis first: else this replica could refill its cache from the copy there.
        publication = _Publication(event, eviction_keys, seconds)
        if not await self._send(publication) and eviction_keys:
            self._unsent.append(publication)
        self._dispatch(event)

    async def reserve(self, key: str, rate: Rate, max_wait: float) -> Turn:
        micros = [round(seconds * 1e6) for seconds in (rate.seconds, max_wait)]
        reply = await self._run(_RESERVE, [key], rate.events, *micros)
        if reply is None:
            return await super().reserve(key, rate, max_wait)
        return Turn(bool(reply[0]), reply[1] / 1e6)

    async def is_first_delivery(self, key: str) -> bool:
        earlier = await self._try(
            lambda: self._redis.set(PREFIX + key, 1, ex=DELIVERY_MEMORY_SECONDS, get=True)
        )
        return await super().is_first_delivery(key) and earlier is None

    async def _send(self, publication: _Publication) -> bool:
        message = msgspec.json.encode(_Message(self._name, publication.event))
        reply = await self._run(
            _PUBLISH,
            publication.eviction_keys,
            CHANNEL,
            message,
            _milliseconds(publication.seconds),
        )
        return reply is not None

    async def _run(self, script: str, keys: Sequence[str], *args: object) -> Any:
        names = [PREFIX + key for key in keys]
        return await self._try(lambda: self._redis.eval(script, len(names), *names, *args))

    async def _try(self, command: Callable[[], Awaitable[T]]) -> T | None:
        """None on any failure, after which Redis is left alone for a moment."""
        if not self.is_reachable:
            return None
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                return await command()
        except _FAILURES as error:
            if self.is_reachable:
                _warn("redis command failed", error)
            self._rests_until = time.monotonic() + RETRY_SECONDS
            return None

    async def _keep_listening(self, has_tried: asyncio.Event) -> None:
        while True:
            try:
                async with self._redis.pubsub() as channel:
                    async with asyncio.timeout(2 * TIMEOUT_SECONDS):
                        await channel.subscribe(CHANNEL)
                        await channel.get_message(timeout=None)
                    self._is_listening = True
                    log.info("redis connected")
                    has_tried.set()
                    await self._listen(channel)
            except _FAILURES as error:
                if self._is_listening or not has_tried.is_set():
                    _warn("redis unreachable", error)
            except Exception as error:  # Giving up would leave this replica without evictions.
                if self._is_listening or not has_tried.is_set():
                    log.error("redis listener failed", **describe(error))
            self._is_listening = False
            has_tried.set()
            await asyncio.sleep(RETRY_SECONDS)

    async def _listen(self, channel: Any) -> None:
        connected_at = heard_at = time.monotonic()
        while True:
            message = await channel.get_message(timeout=RETRY_SECONDS)
            now = time.monotonic()
            if message:
                heard_at = now
                self._receive(message)
            elif now - heard_at > 2 * PING_SECONDS:
                raise TimeoutError  # A broken network closes no connection.
            elif now - heard_at > PING_SECONDS:
                await channel.ping()
            # After an outage, the other replicas get time to listen again before old events go out.
            if now - connected_at > 2 * RETRY_SECONDS:
                while self._unsent and await self._send(self._unsent[0]):
                    self._unsent.popleft()

    def _receive(self, message: dict[str, Any]) -> None:
        if message["type"] != "message":
            return
        with suppress(msgspec.DecodeError):
            decoded = msgspec.json.decode(message["data"], type=_Message)
            if decoded.sender != self._name:
                self._dispatch(decoded.event)


def _warn(event: str, error: Exception) -> None:
    log.warning(event, exception=type(error).__name__, cause=_cause(error))


def _cause(error: Exception) -> str:
    if isinstance(error, AuthenticationError):
        return "it refused the user name or the password, or needs one"
    if isinstance(error, ResponseError):  # What follows "with args" may be the password.
        return f"it refused a command ({str(error).partition(', with args')[0][:100]!a})"
    if isinstance(error, InvalidResponse):
        return "it does not answer as Redis does"
    cause = network_cause(error, ca_setting="the address' ssl_ca_certs option")
    return cause or f"the connection failed ({type(error).__name__})"


def _milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))
