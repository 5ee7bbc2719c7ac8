"""Holds what all simulators share: a ledger, a server, a record of calls, and faults."""

import asyncio
import re
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from random import Random
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar, cast
from urllib.parse import unquote

from aiohttp import web

from gateway.sandbox.generator import Profile, generate
from gateway.sandbox.ledger import Bill, Credit, Line, Transfer
from gateway.sandbox.wire import json_response

T = TypeVar("T")
FaultKind = int | Literal["reset", "cut", "hang", "trickle"]
"""A fault is an HTTP status, or something that happens to the connection."""


@dataclass
class Fault:
    kinds: tuple[FaultKind, ...]
    chance: float = 1
    times: int | None = None
    path: str = ""
    """The fault applies only to calls whose path contains this."""
    headers: dict[str, str] = field(default_factory=dict)

    def trigger(self, path: str, rng: Random) -> FaultKind | None:
        if self.times == 0 or self.path not in path or rng.random() >= self.chance:
            return None
        if self.times is not None:
            self.times -= 1
        return rng.choice(self.kinds)


async def break_connection(kind: FaultKind, request: web.BaseRequest) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": "application/json"})
    response.content_length = 100_000
    if kind in ("cut", "trickle"):
        await response.prepare(request)
        await response.write(b'{"id": "')
    while kind == "trickle":
        await asyncio.sleep(0.05)
        await response.write(b"x")
    if kind == "hang":
        await asyncio.Event().wait()  # Until the caller hangs up.
    if request.transport:
        request.transport.abort() if kind == "reset" else request.transport.close()
    return response


Json = dict[str, Any]
Query = Mapping[str, str]
Handler = Callable[..., Json | web.Response]
Interceptor = Callable[[web.BaseRequest], Awaitable[web.StreamResponse | None]]

MAX_RECORDED_CALLS = 50_000


class Call(NamedTuple):
    path: str
    """This is the path and query as sent, below the base URL."""
    query: dict[str, str]
    headers: Mapping[str, str]


class Webhook(NamedTuple):
    path: str
    """This follows /webhooks/{source} in the URL."""
    headers: dict[str, str]
    body: bytes


@dataclass
class Refusal(Exception):
    """A handler raises this to respond with the provider's error body."""

    status: int
    message: str


def first(bills: Sequence[Bill], status: int = 404, message: str = "Not found") -> Bill:
    """Returns the first of the bills, or refuses the call if there is none."""
    if not bills:
        raise Refusal(status, message)
    return bills[0]


class Simulator(ABC):
    name: ClassVar[str]
    profile: ClassVar[Profile]
    base_path: ClassVar[str] = ""
    webhooks_name_invoices: ClassVar[bool] = True
    webhook_secret = "made-up-webhook-secret"
    api_key = "made-up-api-key"
    key_header = "Authorization"
    wrong_key_message = "Invalid API key"
    missing_invoice = (404, "Invoice not found")

    def __init__(self, count: int, seed: int, now: datetime) -> None:
        self.calls: deque[Call] = deque(maxlen=MAX_RECORDED_CALLS)
        self.latency = 0.0
        self.faults: list[Fault] = []
        self.intercept: Interceptor | None = None
        """This sees each call first. It may delay the call, or respond in the simulator's place."""
        self.rate_limit: tuple[int, float] | None = None
        """This allows so many calls in any so many seconds. Further ones get a 429."""
        self.rate_limited = 0
        self.in_flight = 0
        self.most_in_flight = 0
        self.origin = ""
        self._random = Random(seed)
        self._recent_calls: deque[float] = deque()
        self._cache: dict[object, Any] = {}
        self._routes = [(re.compile(path), handler) for path, handler in self.routes().items()]
        self.load(generate(self.profile, count, f"{self.name}:{seed}", now))

    # What differs by provider

    @abstractmethod
    def routes(self) -> dict[str, Handler]:
        """Maps path patterns to handlers. Each gets the query, then the pattern's groups."""

    def check_headers(self, path: str, headers: Mapping[str, str]) -> None:
        """Raises a Refusal unless the call carries the API key."""
        scheme = "Bearer " if self.key_header == "Authorization" else ""
        if headers.get(self.key_header) != scheme + self.api_key:
            raise Refusal(401, self.wrong_key_message)

    @abstractmethod
    def error_body(self, status: int, message: str) -> Json: ...

    @abstractmethod
    def webhook(self, bill: Bill) -> Webhook:
        """Returns what the provider would send when the bill is paid."""

    def webhook_for_new(self, bill: Bill) -> Webhook:
        """Returns what the provider would send when the bill is issued, if anything."""
        return self.webhook(bill)

    def settings(self) -> dict[str, object]:
        return {
            "provider": self.name,
            "base_url": self.origin + self.base_path,
            "api_key": self.api_key,
            "webhook_secret": self.webhook_secret,
        }

    # Controls for tests and the demo

    def load(self, bills: Sequence[Bill]) -> None:
        """Replaces all bills, as if it had always had these. Their serials count from 1."""
        self.bills = {bill.id: bill for bill in bills}
        self._serial = len(bills)
        self._cache.clear()

    def fail(self, *kinds: FaultKind, **options: Any) -> None:
        """Adds a `Fault`. Clear `faults` to end it."""
        self.faults.append(Fault(kinds, **options))

    def add(self, like: Bill, **changes: Any) -> Bill:
        """Adds a new, unpaid bill."""
        self._serial += 1
        native_id = self.profile.make_id("invoice", self._serial)
        bill = replace(like, id=native_id, serial=self._serial, payments=[], refunds=[])
        bill = replace(bill, **{"credits": (), "marked_paid_at": None, **changes})
        self.bills[bill.id] = bill
        return self.touch(bill)

    def remove(self, bill: Bill) -> None:
        del self.bills[bill.id]
        self._cache.clear()

    def touch(self, bill: Bill) -> Bill:
        """Records a change to a bill. Call it after each one."""
        bill.updated_at = datetime.now(UTC)
        self._cache.clear()
        return bill

    def new_id(self, kind: str) -> str:
        self._serial += 1
        return self.profile.make_id(kind, self._serial)

    def pay(self, bill: Bill, amount: int | None = None, at: datetime | None = None) -> Bill:
        """Pays the rest of a bill now, unless an amount or a time is given."""
        at = at or datetime.now(UTC).replace(microsecond=0)
        amount = bill.remaining if amount is None else amount
        bill.payments.append(Transfer(self.new_id("payment"), amount, at))
        return self.touch(bill)

    def refund(self, bill: Bill, amount: int, at: datetime) -> Bill:
        """Gives back a part of the first payment."""
        bill.refunds.append(Transfer(self.new_id("refund"), amount, at))
        return self.touch(bill)

    def credit(self, bill: Bill, line: Line, at: datetime) -> Bill:
        """Issues a credit note, which first lowers what is still asked for."""
        applied = min(line.gross, self.amount_asked(bill))
        bill.credits += (Credit(f"cn_{self.new_id('refund')}", line, at, applied),)
        return self.touch(bill)

    def mark_paid(self, bill: Bill, at: datetime) -> Bill:
        bill.marked_paid_at = at
        return self.touch(bill)

    def void(self, bill: Bill, at: datetime) -> Bill:
        """Voids a bill. Most providers do not say when that was."""
        bill.state = "void"
        return self.touch(bill)

    def amount_asked(self, bill: Bill) -> int:
        """Returns what would settle the bill, even one that is written off."""
        return max(0, bill.remaining)

    def amount_due(self, bill: Bill) -> int:
        """Returns what the provider's own books have as owed now."""
        return self.amount_asked(bill) if bill.state == "issued" else 0

    def pay_one(self) -> Bill:
        """Pays the newest open bill that is not late, or else a new one: the overdue stay so."""
        issued = [
            bill for bill in self.bills.values() if bill.state == "issued" and not bill.corrects
        ]
        if unpaid := [bill for bill in issued if not (bill.is_paid or bill.is_late)]:
            return self.pay(unpaid[-1])
        now = datetime.now(UTC).replace(microsecond=0)
        dates = {"created_at": now, "issued_at": now, "due_at": now + timedelta(days=14)}
        return self.pay(self.add(self._random.choice(issued), **dates))

    # For the handlers

    def bill(self, native_id: str) -> Bill:
        if native_id not in self.bills:
            raise Refusal(*self.missing_invoice)
        return self.bills[native_id]

    def cached(self, key: object, build: Callable[[], T]) -> T:
        """Caches a value until the bills change, so that paging stays cheap."""
        if key not in self._cache:
            if len(self._cache) > 100:
                self._cache.clear()
            self._cache[key] = build()
        return cast(T, self._cache[key])

    def listed(
        self,
        query: Query,
        tests: Mapping[str, Callable[[Bill, str], object]],
        order: Callable[[Bill], Any],
        descending: bool = False,
    ) -> Sequence[Bill]:
        """Returns, in order, the bills that pass each test whose parameter is given."""
        given = {name: query[name] for name in tests if query.get(name)}

        def build() -> list[Bill]:
            bills = self.bills.values()
            passing = (b for b in bills if all(tests[name](b, v) for name, v in given.items()))
            return sorted(passing, key=order, reverse=descending)

        key = (*given.items(), descending, query.get("sort"), query.get("sort_by"))
        return self.cached(key, build)

    def bills_by(self, label: str, key: Callable[[Bill], str | None], value: str) -> list[Bill]:
        """Returns the bills whose `key` is `value`. `label` names the index on that key."""

        def build() -> dict[str | None, list[Bill]]:
            index: dict[str | None, list[Bill]] = {}
            for bill in self.bills.values():
                index.setdefault(key(bill), []).append(bill)
            return index

        return self.cached(label, build).get(value, [])

    def bills_of(self, customer_id: str) -> list[Bill]:
        return self.bills_by("customer", lambda bill: bill.customer.id, customer_id)

    # Serving

    async def start(self) -> None:
        server = web.Server(self._serve, handler_cancellation=True, access_log=None)
        self._runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, backlog=1024).start()
        self.origin = f"http://127.0.0.1:{self._runner.addresses[0][1]}"

    async def stop(self) -> None:
        await self._runner.cleanup()

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        path = self._path_of(request)
        self.calls.append(Call(path, dict(request.query), request.headers))
        self.in_flight += 1
        self.most_in_flight = max(self.most_in_flight, self.in_flight)
        try:
            if wait := self._seconds_until_allowed():
                return self._error(429, "Too many requests", {"Retry-After": str(int(wait) + 1)})
            if self.latency:
                await asyncio.sleep(self.latency)
            if self.intercept and (response := await self.intercept(request)) is not None:
                return response
            for fault in self.faults:
                if isinstance(kind := fault.trigger(path, self._random), int):
                    return self._error(kind, "Simulated failure", fault.headers)
                if kind:
                    return await break_connection(kind, request)
            return self.respond(request)
        finally:
            self.in_flight -= 1

    def respond(self, request: web.BaseRequest) -> web.Response:
        """Returns the provider's response when no fault is injected."""
        path = self._path_of(request)
        try:
            self.check_headers(path, request.headers)
            for pattern, handler in self._routes:
                if (match := pattern.fullmatch(path)) and request.method == "GET":
                    found = handler(request.query, *map(unquote, match.groups()))
                    return found if isinstance(found, web.Response) else json_response(found)
            raise Refusal(404, "No such route")
        except Refusal as refusal:
            return self._error(refusal.status, refusal.message)
        except ValueError:
            return self._error(400, "Invalid parameter")

    def _path_of(self, request: web.BaseRequest) -> str:
        target = re.sub("^http://[^/]*", "", request.raw_path)  # Whole, when we are the proxy.
        return target.partition("?")[0].removeprefix(self.base_path)

    def _seconds_until_allowed(self) -> float:
        if self.rate_limit is None:
            return 0
        (limit, seconds), now = self.rate_limit, time.monotonic()
        while self._recent_calls and self._recent_calls[0] <= now - seconds:
            self._recent_calls.popleft()
        if len(self._recent_calls) >= limit:
            self.rate_limited += 1
            return self._recent_calls[0] + seconds - now
        self._recent_calls.append(now)
        return 0

    def _error(self, status: int, message: str, headers: Mapping[str, str] = {}) -> web.Response:
        return json_response(self.error_body(status, message), status, headers)
