"""Shares state through Redis or Valkey. While that is unreachable, each process works alone."""

import asyncio
import codecs
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qsl, urlencode, urlsplit

import msgspec
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, InvalidResponse, RedisError, ResponseError

from gateway.infra.cache.shared import (
    DELIVERY_MEMORY_SECONDS,
    AccountEvent,
    Reservation,
    SharedStore,
    StoredValue,
)
from gateway.infra.concurrency import start_background_task
from gateway.infra.connection_failures import DependencyFailed, network_cause
from gateway.infra.telemetry.logs import describe_exception, log
from gateway.model.errors import quoted
from gateway.model.setting_values import Rate

T = TypeVar("T")

PREFIX = "invoice-gateway:1:"
"""The number is the version of the stored format. Releases that differ in it share nothing."""
CHANNEL = PREFIX + "events"
TIMEOUT_SECONDS = 0.5
RETRY_SECONDS = 0.5
PING_SECONDS = 5
PROBE_SECONDS = 3
_FAILURES = (RedisError, OSError, TimeoutError)
_UNUSABLE_URL_OPTIONS = {
    "decode_responses",  # The stored values are binary.
    # These expect Python objects, but a URL can only give text.
    "credential_provider",
    "event_dispatcher",
    "redis_connect_func",
    "retry",
    "socket_keepalive_options",
}

# Times are microseconds by Redis' own clock, so the replicas' clocks need not agree.
_NOW = "local t = redis.call('TIME'); local now = t[1] * 1000000 + t[2]\n"
_GET = _NOW + "return {now, redis.call('MGET', unpack(KEYS))}"
_PUBLISH = _NOW + """
    for _, key in ipairs(KEYS) do
        redis.call('SET', key, string.format('%d', now), 'PX', ARGV[3])
    end
    return redis.call('PUBLISH', ARGV[1], ARGV[2])
"""  # fmt: skip
# This applies the same rule as SlidingWindow.reserve.
_RESERVE = _NOW + """
    local events, period, max_wait = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
    local oldest = tonumber(redis.call('LINDEX', KEYS[1], -events) or 0) or 0
    local wait = math.max(0, oldest + period - now)
    if wait > max_wait then return {0, wait} end
    redis.call('RPUSH', KEYS[1], string.format('%d', now + wait))
    redis.call('LTRIM', KEYS[1], -events, -1)
    redis.call('PEXPIRE', KEYS[1], math.ceil((period + wait) / 1000))
    return {1, wait}
"""  # fmt: skip


class _Message(msgspec.Struct):
    sender: str
    event: AccountEvent


class _Publication(NamedTuple):
    event: AccountEvent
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
            retry=Retry(NoBackoff(), 1),  # A pooled connection may predate a restart of Redis.
        )
        self._redis: Any = Redis.from_pool(pool)
        self._replica_id = secrets.token_hex(8)
        self._suspended_until = 0.0
        self._is_listening = False
        self._unsent: deque[_Publication] = deque(maxlen=10_000)
        self._listener: asyncio.Task[None] | None = None

    async def start(self) -> None:
        first_attempt_done = asyncio.Event()
        self._listener = start_background_task(
            self._keep_listening(first_attempt_done), "redis listener"
        )
        await first_attempt_done.wait()

    async def close(self) -> None:
        if self._listener:
            self._listener.cancel()
            await asyncio.wait([self._listener])
        with suppress(*_FAILURES):
            await self._redis.aclose()

    async def probe(self) -> str:
        """Tries each kind of command that the gateway uses, for `check`."""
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
        return self._is_listening and time.monotonic() >= self._suspended_until

    async def get(self, key: str, eviction_keys: Sequence[str] = ()) -> StoredValue:
        if self._unsent:  # Redis may still hold what this replica knows to be evicted.
            return StoredValue()
        reply = await self._run_script(_GET, [key, *eviction_keys])
        if reply is None:
            return StoredValue()
        now, (stored, *evicted_at) = reply
        try:
            read_at, _, value = (stored or b"").partition(b":")
            is_current = all(int(read_at) > int(at or 0) for at in (0, *evicted_at))
        except ValueError:
            is_current = False
        return StoredValue(value if is_current else None, now)

    async def put(self, key: str, value: bytes, read_at: int, seconds: float) -> None:
        stored = b"%d:%b" % (read_at, value)
        await self._try_command(
            lambda: self._redis.set(PREFIX + key, stored, px=_milliseconds(seconds))
        )

    async def publish(
        self, event: AccountEvent, eviction_keys: Sequence[str] = (), seconds: float = 0
    ) -> None:
        # Redis must evict first, or this replica could refill its cache from the copy there.
        publication = _Publication(event, eviction_keys, seconds)
        if not await self._send(publication) and eviction_keys:
            self._unsent.append(publication)
        self._dispatch(event)

    async def reserve(self, key: str, rate: Rate, max_wait: float) -> Reservation:
        micros = [round(seconds * 1e6) for seconds in (rate.seconds, max_wait)]
        reply = await self._run_script(_RESERVE, [key], rate.events, *micros)
        if reply is None:
            return await super().reserve(key, rate, max_wait)
        return Reservation(bool(reply[0]), reply[1] / 1e6)

    async def is_first_delivery(self, key: str) -> bool:
        earlier = await self._try_command(
            lambda: self._redis.set(PREFIX + key, 1, ex=DELIVERY_MEMORY_SECONDS, get=True)
        )
        return await super().is_first_delivery(key) and earlier is None

    async def _send(self, publication: _Publication) -> bool:
        message = msgspec.json.encode(_Message(self._replica_id, publication.event))
        keys, lifetime = publication.eviction_keys, _milliseconds(publication.seconds)
        return await self._run_script(_PUBLISH, keys, CHANNEL, message, lifetime) is not None

    async def _run_script(self, script: str, keys: Sequence[str], *args: object) -> Any:
        names = [PREFIX + key for key in keys]
        return await self._try_command(lambda: self._redis.eval(script, len(names), *names, *args))

    async def _try_command(self, command: Callable[[], Awaitable[T]]) -> T | None:
        """Returns None on any failure, and then leaves Redis alone for a moment."""
        if not self.is_reachable:
            return None
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                return await command()
        except _FAILURES as error:
            if self.is_reachable:
                _warn("redis command failed", error)
            self._suspended_until = time.monotonic() + RETRY_SECONDS
            return None

    async def _keep_listening(self, first_attempt_done: asyncio.Event) -> None:
        while True:
            try:
                async with self._redis.pubsub() as channel:
                    async with asyncio.timeout(2 * TIMEOUT_SECONDS):
                        await channel.subscribe(CHANNEL)
                        await channel.get_message(timeout=None)
                    self._is_listening = True
                    log.info("redis connected")
                    first_attempt_done.set()
                    await self._listen(channel)
            except _FAILURES as error:
                if self._is_listening or not first_attempt_done.is_set():
                    _warn("redis unreachable", error)
            except Exception as error:  # Giving up would leave this replica without evictions.
                if self._is_listening or not first_attempt_done.is_set():
                    log.error("redis listener failed", **describe_exception(error))
            self._is_listening = False
            first_attempt_done.set()
            await asyncio.sleep(RETRY_SECONDS)

    async def _listen(self, channel: Any) -> None:
        connected_at = received_at = time.monotonic()
        while True:
            message = await channel.get_message(timeout=RETRY_SECONDS)
            now = time.monotonic()
            if message:
                received_at = now
                self._receive(message)
            elif now - received_at > 2 * PING_SECONDS:
                raise TimeoutError  # A broken network closes no connection.
            elif now - received_at > PING_SECONDS:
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
            if decoded.sender != self._replica_id:
                self._dispatch(decoded.event)


def check_url(url: str) -> None:
    """Raises ValueError for mistakes that redis-py would find late or never. It hides passwords."""
    address, _, query = url.partition("?")
    try:
        parse_url(address)
        parts = urlsplit(address)
        (parts.hostname or "").encode("idna")
    except ValueError:
        advice = "write it as redis://host:6379/0, with any password percent-encoded"
        raise ValueError(advice) from None
    database = parts.path.strip("/")
    if parts.scheme != "unix" and database and not database.isdecimal():
        raise ValueError("its path is the database's number, as in redis://host:6379/0")
    for name, value in parse_qsl(query):
        if name in _UNUSABLE_URL_OPTIONS or not _is_valid_option(address, name, value):
            is_tls = name.lower().startswith(("ssl", "tls")) and parts.scheme == "redis"
            advice = "for TLS, write rediss:// instead" if is_tls else "correct or remove it"
            raise ValueError(f"its option {quoted(name)} cannot be used; {advice}")


def _is_valid_option(address: str, name: str, value: str) -> bool:
    try:
        pool: Any = BlockingConnectionPool.from_url(f"{address}?{urlencode({name: value})}")
        codecs.lookup(pool.make_connection().encoder.encoding)  # It does not connect yet.
    except (RedisError, TypeError, ValueError, AttributeError, LookupError):
        return False
    return True


def _warn(event: str, error: Exception) -> None:
    log.warning(event, exception=type(error).__name__, cause=_cause(error))


def _cause(error: Exception) -> str:
    if isinstance(error, AuthenticationError):
        return "it refused the user name or the password, or needs one; percent-encode both"
    if isinstance(error, ResponseError):  # What follows "with args" may be the password.
        return f"it refused a command ({str(error).partition(', with args')[0][:100]!a})"
    if isinstance(error, InvalidResponse):
        return "it does not answer as Redis does"
    cause = network_cause(error, ca_setting="the address' ssl_ca_certs option")
    return cause or f"the connection failed ({type(error).__name__})"


def _milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))
