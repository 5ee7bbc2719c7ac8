"""Serves GraphQL over a WebSocket, in either of its subprotocols."""

import asyncio
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, NamedTuple

import msgspec
from starlette.websockets import WebSocket, WebSocketDisconnect

from gateway.execution.engine import Engine, encode
from gateway.invoices.access import Caller
from gateway.model.errors import AuthUnavailable, GatewayError, LimitExceeded, Unauthenticated
from gateway.web import exchange, streams
from gateway.web.credentials import Authenticator
from gateway.web.graphql_http import params_from_json
from gateway.web.origins import may_open_socket, may_use_cookies


class Subprotocol(NamedTuple):
    """Holds what sets a subprotocol apart. The texts after its name are types of message."""

    name: str
    subscribe: str
    unsubscribe: str
    result: str
    terminate: str | None = None
    keep_alive: str | None = None
    init_error: str | None = None
    allows_id_reuse: bool = False
    sends_error_list: bool = True


GRAPHQL_TRANSPORT_WS = Subprotocol(
    "graphql-transport-ws", subscribe="subscribe", unsubscribe="complete", result="next"
)
"""See https://github.com/enisdenjo/graphql-ws/blob/master/PROTOCOL.md."""

LEGACY_GRAPHQL_WS = Subprotocol(
    "graphql-ws",
    subscribe="start",
    unsubscribe="stop",
    result="data",
    terminate="connection_terminate",
    keep_alive="ka",
    init_error="connection_error",
    allows_id_reuse=True,
    sends_error_list=False,
)
"""See https://github.com/apollographql/subscriptions-transport-ws/blob/master/PROTOCOL.md."""


INIT_SECONDS = 10.0
_DISCONNECTED = (WebSocketDisconnect, RuntimeError, OSError)


class _ClientMessage(msgspec.Struct):
    type: str
    id: str | None = None
    payload: dict[str, Any] | None = None


class _CloseSocket(Exception):
    """Its arguments are the code and the reason to close the socket with."""


async def serve_websocket(engine: Engine, authenticator: Authenticator, socket: WebSocket) -> None:
    may_open = may_use_cookies if authenticator.app_login else may_open_socket
    if not may_open(socket.scope, engine.runtime.config.server):
        return await socket.close()
    for protocol in (GRAPHQL_TRANSPORT_WS, LEGACY_GRAPHQL_WS):
        if protocol.name in socket.scope["subprotocols"]:
            await socket.accept(protocol.name)
            return await _GraphQLConnection(socket, protocol, engine, authenticator).run()
    await socket.accept()
    return await socket.close(4406, "Subprotocol not acceptable")


class _GraphQLConnection:
    def __init__(
        self, socket: WebSocket, protocol: Subprotocol, engine: Engine, authenticator: Authenticator
    ) -> None:
        self._socket = socket
        self._protocol = protocol
        self._engine = engine
        self._authenticator = authenticator
        self._config = engine.runtime.config
        self._operations: dict[str, asyncio.Task[None]] = {}

    async def run(self) -> None:
        try:
            await self._serve(await self._initialise())
        except* _CloseSocket as group:
            with suppress(*_DISCONNECTED):
                async with asyncio.timeout(1):
                    await self._socket.close(*group.exceptions[0].args)
        except* _DISCONNECTED:
            pass

    async def _initialise(self) -> Caller:
        try:
            async with asyncio.timeout(INIT_SECONDS):
                message = await self._receive()
        except TimeoutError:
            raise _CloseSocket(4408, "Connection initialisation timeout") from None
        if message.type == self._protocol.subscribe:
            raise _CloseSocket(4401, "Unauthorized")
        if message.type != "connection_init":
            raise _CloseSocket(4400, "Expected connection_init")
        authorization = self._authorization(message.payload or {})
        try:
            caller = await self._authenticator.authenticate(
                authorization, partial(self._socket_with_header, authorization)
            )
        except (AuthUnavailable, Unauthenticated) as error:
            if self._protocol.init_error:
                await self._send(type=self._protocol.init_error, payload=self._errors(error))
            if isinstance(error, AuthUnavailable):
                raise _CloseSocket(1013, "Try again later") from None
            raise _CloseSocket(4403, "Forbidden") from None
        await self._send(type="connection_ack")
        return caller

    def _authorization(self, payload: dict[str, Any]) -> bytes | None:
        """A browser cannot set a WebSocket's headers, so clients put them in the payload."""
        for headers in (payload, payload.get("headers"), dict(self._socket.headers)):
            for name, value in headers.items() if isinstance(headers, dict) else ():
                if name.lower() == "authorization" and isinstance(value, str):
                    return value.encode()
        return None

    def _socket_with_header(self, authorization: bytes | None) -> WebSocket:
        """Shows the payload's credential as a header, so that an app reads it as over HTTP."""
        socket = self._socket
        if authorization is None:
            return socket
        others = [header for header in socket.scope["headers"] if header[0] != b"authorization"]
        scope = {**socket.scope, "headers": [*others, (b"authorization", authorization)]}
        return WebSocket(scope, socket.receive, socket.send)

    async def _serve(self, caller: Caller) -> None:
        async with asyncio.TaskGroup() as tasks:
            if caller.expires_at is not None:
                tasks.create_task(self._close_at(caller.expires_at))
            if self._protocol.keep_alive:
                tasks.create_task(self._keep_alive())
            while True:
                message = await self._receive()
                if message.type == "connection_init":
                    raise _CloseSocket(4429, "Too many initialisation requests")
                if message.id is not None and message.type == self._protocol.subscribe:
                    await self._start(message.id, message.payload, caller, tasks)
                elif message.id is not None and message.type == self._protocol.unsubscribe:
                    self._stop(message.id)
                else:
                    raise _CloseSocket(4400, "Invalid message")

    async def _start(
        self, operation_id: str, request: object, caller: Caller, tasks: asyncio.TaskGroup
    ) -> None:
        if operation_id in self._operations and not self._protocol.allows_id_reuse:
            raise _CloseSocket(4409, "Subscriber for that id already exists")
        self._stop(operation_id)
        limit = self._config.limits.max_subscriptions
        try:
            if len(self._operations) >= limit:
                raise LimitExceeded("Too many operations on one socket", "max_subscriptions", limit)
            if caller.expires_at is not None and self._engine.runtime.clock() >= caller.expires_at:
                raise Unauthenticated("The token has expired.")
            await self._authenticator.check_rate(caller, self._socket.scope)
        except GatewayError as error:
            await self._send(type="error", id=operation_id, payload=self._errors(error))
        else:
            operation = self._run_operation(operation_id, request, caller)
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
        raise _CloseSocket(4403, "The token has expired")

    async def _run_operation(self, operation_id: str, request: object, caller: Caller) -> None:
        engine = self._engine
        url = partial(exchange.public_url, self._socket.scope, self._config.server.public_url)
        last_message: dict[str, object] = {"type": "complete"}
        try:
            params = params_from_json(request)
            caller = await engine.runtime.rights.resolve(caller)
            loaders = engine.loaders(caller, records_calls=params.wants_calls)
            job = await engine.prepare(params, loaders, url)
            async with aclosing(streams.operation_results(engine, job)) as payloads:
                async for payload in payloads:
                    await self._send(type=self._protocol.result, id=operation_id, payload=payload)
        except (_CloseSocket, *_DISCONNECTED):
            raise
        except Exception as error:
            last_message = {"type": "error", "payload": self._errors(error)}
        del self._operations[operation_id]
        await self._send(id=operation_id, **last_message)

    def _errors(self, error: Exception) -> object:
        errors = self._engine.error_response(error)["errors"]
        return errors if self._protocol.sends_error_list else errors[0]

    async def _receive(self) -> _ClientMessage:
        """Returns the next message that is not a ping or a pong."""
        while True:
            event = await self._socket.receive()
            if event["type"] == "websocket.disconnect":
                raise WebSocketDisconnect
            data = event.get("text") or event.get("bytes") or ""
            if len(data) > self._config.limits.max_body_bytes:
                raise _CloseSocket(1009, "The message exceeds max_body_bytes")
            try:
                message = msgspec.json.decode(data, type=_ClientMessage)
            except (ValueError, RecursionError):
                raise _CloseSocket(4400, "Invalid message") from None
            if message.type == self._protocol.terminate:
                raise _CloseSocket(1000, "Terminated")
            if message.type == "ping":
                await self._send(type="pong")
            elif message.type != "pong":
                return message

    async def _send(self, **message: object) -> None:
        try:
            async with asyncio.timeout(exchange.SLOW_READER_SECONDS):
                await self._socket.send_text(encode(message).decode())
        except TimeoutError:
            raise _CloseSocket(1013, "The client is not reading") from None
