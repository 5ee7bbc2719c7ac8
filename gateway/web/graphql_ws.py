"""GraphQL over a WebSocket, in either of its subprotocols."""

import asyncio
from contextlib import aclosing, suppress
from functools import partial
from typing import Any

import msgspec
from starlette.websockets import WebSocket, WebSocketDisconnect

from gateway.execution.engine import Engine, encode
from gateway.invoices.access import Caller
from gateway.model.errors import AuthUnavailable, GatewayError, LimitExceeded, Unauthenticated
from gateway.web import exchange, params, streams, ws_protocols
from gateway.web.credentials import Credentials
from gateway.web.origins import may_open_socket
from gateway.web.ws_protocols import Subprotocol

INIT_SECONDS = 10.0
_GONE = (WebSocketDisconnect, RuntimeError, OSError)


class _Message(msgspec.Struct):
    type: str
    id: str | None = None
    payload: dict[str, Any] | None = None


class _Close(Exception):
    def __init__(self, code: int, reason: str) -> None:
        self.code = code
        self.reason = reason


class GraphQLOverWebSocket:
    def __init__(self, engine: Engine, credentials: Credentials) -> None:
        self._engine = engine
        self._credentials = credentials

    async def serve(self, socket: WebSocket) -> None:
        if not may_open_socket(socket.scope, self._engine.runtime.config):
            return await socket.close()
        protocol = ws_protocols.choose(socket.scope["subprotocols"])
        if protocol is None:
            await socket.accept()
            return await socket.close(4406, "Subprotocol not acceptable")
        await socket.accept(protocol.name)
        return await _Connection(socket, protocol, self._engine, self._credentials).run()


class _Connection:
    def __init__(
        self, socket: WebSocket, protocol: Subprotocol, engine: Engine, credentials: Credentials
    ) -> None:
        self._socket = socket
        self._protocol = protocol
        self._engine = engine
        self._credentials = credentials
        self._config = engine.runtime.config
        self._operations: dict[str, asyncio.Task[None]] = {}

    async def run(self) -> None:
        closing = None
        try:
            caller = await self._initialise()
            await self._serve(caller)
        except* _Close as group:
            closing = group.exceptions[0]
        except* _GONE:
            pass
        if isinstance(closing, _Close):
            with suppress(*_GONE):
                async with asyncio.timeout(1):
                    await self._socket.close(closing.code, closing.reason)

    async def _initialise(self) -> Caller:
        try:
            async with asyncio.timeout(INIT_SECONDS):
                message = await self._receive()
        except TimeoutError:
            raise _Close(4408, "Connection initialisation timeout") from None
        if message.type == self._protocol.subscribe:
            raise _Close(4401, "Unauthorized")
        if message.type != "connection_init":
            raise _Close(4400, "Expected connection_init")
        try:
            caller = await self._credentials.caller(self._authorization(message.payload or {}))
        except (AuthUnavailable, Unauthenticated) as error:
            if self._protocol.refusal:
                await self._send(type=self._protocol.refusal, payload=self._errors(error))
            if isinstance(error, AuthUnavailable):
                raise _Close(1013, "Try again later") from None
            raise _Close(4403, "Forbidden") from None
        await self._send(type="connection_ack")
        return caller

    def _authorization(self, payload: dict[str, Any]) -> bytes | None:
        """A browser cannot set a WebSocket's headers, so clients put them in the payload."""
        for headers in (payload, payload.get("headers"), dict(self._socket.headers)):
            for name, value in headers.items() if isinstance(headers, dict) else ():
                if name.lower() == "authorization" and isinstance(value, str):
                    return value.encode()
        return None

    async def _serve(self, caller: Caller) -> None:
        async with asyncio.TaskGroup() as tasks:
            if caller.expires_at is not None:
                tasks.create_task(self._close_at(caller.expires_at))
            if self._protocol.keep_alive:
                tasks.create_task(self._keep_alive())
            while True:
                message = await self._receive()
                if message.type == "connection_init":
                    raise _Close(4429, "Too many initialisation requests")
                if message.id is not None and message.type == self._protocol.subscribe:
                    await self._start(message.id, message.payload, caller, tasks)
                elif message.id is not None and message.type == self._protocol.unsubscribe:
                    self._stop(message.id)
                else:
                    raise _Close(4400, "Invalid message")

    async def _start(
        self, operation_id: str, request: object, caller: Caller, tasks: asyncio.TaskGroup
    ) -> None:
        if operation_id in self._operations and not self._protocol.replaces_operations:
            raise _Close(4409, "Subscriber for that id already exists")
        self._stop(operation_id)
        if await self._has_room(operation_id, caller):
            operation = self._operate(operation_id, request, caller)
            self._operations[operation_id] = tasks.create_task(operation)

    def _stop(self, operation_id: str) -> None:
        if task := self._operations.pop(operation_id, None):
            task.cancel()

    async def _keep_alive(self) -> None:
        while True:
            await self._send(type=self._protocol.keep_alive)
            await asyncio.sleep(streams.HEARTBEAT_SECONDS)

    async def _close_at(self, expires_at: float) -> None:
        # A moment later, so that each subscription first tells its client why it ends.
        await asyncio.sleep(expires_at - self._engine.runtime.clock() + 0.1)
        raise _Close(4403, "The token has expired")

    async def _has_room(self, operation_id: str, caller: Caller) -> bool:
        limit = self._config.limits.max_subscriptions
        try:
            if len(self._operations) >= limit:
                raise LimitExceeded("Too many operations on one socket", "max_subscriptions", limit)
            if caller.expires_at is not None and self._engine.runtime.clock() >= caller.expires_at:
                raise Unauthenticated("The token has expired.")
            await self._credentials.charge(caller, self._socket.scope)
        except GatewayError as error:
            await self._send(type="error", id=operation_id, payload=self._errors(error))
            return False
        return True

    async def _operate(self, operation_id: str, request: object, caller: Caller) -> None:
        engine = self._engine
        url = partial(exchange.public_url, self._socket.scope, self._config.server.public_url)
        last: dict[str, object] = {"type": "complete"}
        try:
            asked = params.from_json(request)
            caller = await engine.runtime.rights.current(caller)
            loaders = engine.loaders(caller, records_calls=asked.wants_calls)
            job = await engine.prepare(asked, loaders, url)
            async with aclosing(streams.results(engine, job)) as payloads:
                async for payload in payloads:
                    await self._send(type=self._protocol.result, id=operation_id, payload=payload)
        except (_Close, *_GONE):
            raise
        except Exception as error:
            last = {"type": "error", "payload": self._errors(error)}
        del self._operations[operation_id]
        await self._send(id=operation_id, **last)

    def _errors(self, error: Exception) -> object:
        errors = self._engine.error_response(error)["errors"]
        return errors if self._protocol.lists_errors else errors[0]

    async def _receive(self) -> _Message:
        """The next message that is not a ping or a pong."""
        while True:
            event = await self._socket.receive()
            if event["type"] == "websocket.disconnect":
                raise WebSocketDisconnect
            data = event.get("text") or event.get("bytes") or ""
            if len(data) > self._config.limits.max_body_bytes:
                raise _Close(1009, "The message exceeds max_body_bytes")
            try:
                message = msgspec.json.decode(data, type=_Message)
            except (ValueError, RecursionError):
                raise _Close(4400, "Invalid message") from None
            if message.type == self._protocol.terminate:
                raise _Close(1000, "Terminated")
            if message.type == "ping":
                await self._send(type="pong")
            elif message.type != "pong":
                return message

    async def _send(self, **message: object) -> None:
        try:
            async with asyncio.timeout(exchange.SLOW_READER_SECONDS):
                await self._socket.send_text(encode(message).decode())
        except TimeoutError:
            raise _Close(1013, "The client is not reading") from None
