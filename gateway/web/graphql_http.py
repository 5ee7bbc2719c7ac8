"""Serves GraphQL over HTTP: https://graphql.github.io/graphql-over-http/"""

import asyncio
from collections.abc import Callable
from contextlib import aclosing
from functools import partial
from typing import Any
from urllib.parse import parse_qsl

import msgspec
from msgspec.structs import replace
from starlette.types import Receive, Scope, Send

from gateway.execution.engine import Engine, Params, PreparedOperation, encode
from gateway.execution.errors import OperationRejected
from gateway.execution.incremental import Payload
from gateway.infra.concurrency import start_background_task
from gateway.model.errors import Forbidden, GatewayError, LimitExceeded, PersistedQueryNotFound
from gateway.schema.loaders import Loaders
from gateway.web import streams
from gateway.web.credentials import Authenticator
from gateway.web.exchange import (
    JSON,
    SUBSCRIPTION_SPEC,
    AcceptedTypes,
    BodyTooLarge,
    HttpError,
    HttpExchange,
    http_status,
    parse_accept,
    public_url,
)
from gateway.web.routes import GraphiQL


class _PersistedQuery(msgspec.Struct, rename="camel"):
    sha256_hash: str
    version: int = 1


class _Extensions(msgspec.Struct, rename="camel"):
    persisted_query: _PersistedQuery | None = None
    provider_calls: bool = False


class _GraphQLRequest(msgspec.Struct, rename="camel"):
    query: str | None = None
    variables: dict[str, Any] | None = None
    operation_name: str | None = None
    extensions: _Extensions | None = None
    document_id: str | None = None
    doc_id: str | None = msgspec.field(default=None, name="doc_id")  # Relay's guides call it so.
    id: str | int | None = None


_decode_body = msgspec.json.Decoder(_GraphQLRequest | list[_GraphQLRequest]).decode
_NO_EXTENSIONS = _Extensions()


def _params_from_body(body: bytes, max_batch: int) -> Params | list[Params]:
    try:
        decoded = _decode_body(body.removeprefix(b"\xef\xbb\xbf"))
    except (ValueError, RecursionError) as error:
        raise _malformed("body", error) from None
    if not isinstance(decoded, list):
        return _to_params(decoded)
    if not decoded:
        raise HttpError(400, "The batch is empty.")
    if len(decoded) > max_batch:
        raise LimitExceeded(f"The batch has {len(decoded)} operations", "max_batch", max_batch)
    return [_to_params(request) for request in decoded]


def _params_from_query_string(query_string: bytes) -> Params:
    try:
        fields: dict[str, Any] = dict(parse_qsl(query_string.decode(), errors="strict"))
        for name in fields.keys() & {"variables", "extensions"}:
            fields[name] = msgspec.json.decode(fields[name])
    except (ValueError, RecursionError) as error:
        raise _malformed("query string", error) from None
    return params_from_json(fields)


def params_from_json(value: object) -> Params:
    try:
        return _to_params(msgspec.convert(value, _GraphQLRequest))
    except ValueError as error:
        raise _malformed("request", error) from None


def _malformed(what: str, error: Exception) -> HttpError:
    cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
    return HttpError(400, f"The {what} is not a GraphQL request: {cause}.")


def _to_params(request: _GraphQLRequest) -> Params:
    extensions = request.extensions or _NO_EXTENSIONS
    persisted = extensions.persisted_query
    if persisted and persisted.version != 1:
        raise HttpError(400, "Only version 1 of persisted queries is supported.")
    document_id = request.document_id or request.doc_id or (request.id and str(request.id)) or None
    if request.query is None and not (document_id or persisted):
        raise HttpError(400, "The request has no `query`.")
    return Params(
        request.query,
        request.variables,
        request.operation_name,
        document_id,
        persisted.sha256_hash if persisted else None,
        extensions.provider_calls,
    )


WATCH_AFTER_SECONDS = 0.25
"""A request that takes longer is worth a task that notices when its client leaves."""


class GraphQLOverHttp:
    def __init__(
        self,
        engine: Engine,
        authenticator: Authenticator,
        graphiql: GraphiQL | None,
        draining: asyncio.Event,
    ) -> None:
        self._engine = engine
        self._authenticator = authenticator
        self._graphiql = graphiql
        self._draining = draining
        self._config = engine.runtime.config

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = HttpExchange(scope, receive, send)
        accepts = parse_accept(exchange.headers.get(b"accept", b""))
        is_bare_get = scope["method"] == "GET" and not scope["query_string"]
        if self._graphiql and accepts.html and is_bare_get:
            return await self._graphiql.respond(exchange)
        try:
            if not (accepts.json or accepts.multipart or accepts.event_stream):
                raise HttpError(
                    406,
                    "The Accept header must allow application/graphql-response+json or "
                    "application/json.",
                )
            caller = await self._authenticator.authenticate_request(exchange)
            params = await self._read_params(exchange)
            batch = params if isinstance(params, list) else [params]
            if self._authenticator.rate:
                await self._authenticator.check_rate(caller, scope, len(batch))
            caller = await self._engine.runtime.rights.resolve(caller)
        except GatewayError as error:
            status, headers = http_status(error)
            body = encode(self._engine.error_response(error))
            return await exchange.respond(status, body, accepts.json or JSON, headers)

        if exchange.headers.get(b"x-provider-calls") == b"true":
            batch = [replace(item, wants_calls=True) for item in batch]
        loaders = self._engine.loaders(caller, records_calls=any(p.wants_calls for p in batch))
        url = partial(public_url, scope, self._config.server.public_url)
        if isinstance(params, list):
            with _DisconnectWatcher(exchange, loaders):
                payloads = await self._run_batch(batch, loaders, url)
            return await exchange.respond(200, encode(payloads), accepts.json or JSON)
        return await self._respond_to_operation(exchange, accepts, batch[0], loaders, url)

    async def _read_params(self, exchange: HttpExchange) -> Params | list[Params]:
        scope, limits = exchange.scope, self._config.limits
        if scope["method"] == "POST":
            # Other types are what a form on any site can send without asking.
            media_type = exchange.headers.get(b"content-type", b"").partition(b";")[0]
            if media_type.strip().lower() != b"application/json":
                raise HttpError(415, "Send the request as Content-Type: application/json.")
            return _params_from_body(await exchange.body(limits.max_body_bytes), limits.max_batch)
        if scope["method"] != "GET":
            raise HttpError(405, "Use GET or POST.", [(b"allow", b"GET, POST")])
        if len(scope["query_string"]) > limits.max_body_bytes:
            raise BodyTooLarge(limits.max_body_bytes)
        return _params_from_query_string(scope["query_string"])

    async def _respond_to_operation(
        self,
        exchange: HttpExchange,
        accepts: AcceptedTypes,
        params: Params,
        loaders: Loaders,
        url: Callable[[], str],
    ) -> None:
        engine, media_type = self._engine, accepts.json or JSON
        try:
            may_defer = bool(accepts.multipart or not accepts.json)
            job = await engine.prepare(
                params, loaders, url, may_defer=may_defer, headers=exchange.text_headers
            )
            is_subscription = job.operation.is_subscription
            if is_subscription and not (accepts.event_stream or accepts.multipart_subscription):
                raise HttpError(
                    406,
                    "A subscription needs a WebSocket, Accept: text/event-stream or "
                    f"Accept: multipart/mixed;{SUBSCRIPTION_SPEC}.",
                )
        except (GatewayError, OperationRejected) as error:
            if accepts.only_event_stream:  # Its clients cannot read the body of a 400, and retry.
                events = streams.server_sent_refusal(engine.error_response(error))
                return await exchange.stream(streams.EVENT_STREAM, events)
            status = _refusal_status(error, accepts)
            return await exchange.respond(status, encode(engine.error_response(error)), media_type)

        if is_subscription and accepts.multipart_subscription:
            events = streams.multipart_subscription(engine, job, self._draining)
            return await exchange.stream(streams.MULTIPART_SUBSCRIPTION, events)
        if is_subscription or accepts.only_event_stream:
            events = streams.server_sent_events(engine, job, self._draining)
            return await exchange.stream(streams.EVENT_STREAM, events)
        if accepts.multipart and (job.defers or not accepts.json):
            async with aclosing(engine.run_in_parts(job, accepts.multipart)) as parts:
                with _DisconnectWatcher(exchange, loaders):
                    payload = await anext(parts)
                if "hasNext" in payload or not accepts.json:
                    headers = streams.multipart_headers(accepts.multipart)
                    return await exchange.stream(
                        headers, streams.multipart_deferred(payload, parts)
                    )
        else:
            payload = await engine.run(job, _DisconnectWatcher(exchange, loaders))
        with_etag = exchange.scope["method"] == "GET" and "errors" not in payload
        body = encode(payload)
        if with_etag and b"if-none-match" in exchange.headers:
            body = self._prefer_cached_body(exchange, body, media_type)
        return await exchange.respond(200, body, media_type, with_etag=with_etag)

    def _prefer_cached_body(self, exchange: HttpExchange, body: bytes, media_type: bytes) -> bytes:
        """Returns the client's cached body if only its PDF links differ and are still valid."""
        if exchange.client_has_cached(body, media_type):
            return body
        earlier = self._engine.runtime.pdfs.with_previous_links(body)
        return earlier if exchange.client_has_cached(earlier, media_type) else body

    async def _run_batch(
        self, batch: list[Params], loaders: Loaders, url: Callable[[], str]
    ) -> list[Payload]:
        """Prepares all operations first, so that they start together and share their calls."""
        jobs: list[PreparedOperation | Payload] = []
        cost = 0
        for params in batch:
            try:
                job = await self._engine.prepare(params, loaders, url, batch_cost=cost)
                if job.operation.is_subscription:
                    raise HttpError(400, "A subscription cannot be part of a batch.")
                jobs.append(job)
                cost += job.cost
            except (GatewayError, OperationRejected) as error:
                jobs.append(self._engine.error_response(error))

        async def run(job: PreparedOperation | Payload) -> Payload:
            return await self._engine.run(job) if isinstance(job, PreparedOperation) else job

        return await asyncio.gather(*map(run, jobs))


def _refusal_status(error: Exception, accepts: AcceptedTypes) -> int:
    """Picks the status for an operation that never ran. Clients of plain JSON expect a 200."""
    if isinstance(error, HttpError | Forbidden):
        return http_status(error)[0]
    is_legacy = accepts.json is JSON
    return 200 if is_legacy or isinstance(error, PersistedQueryNotFound) else 400


class _DisconnectWatcher:
    """Ends a request's provider calls when its client leaves. Those under way may be shared."""

    def __init__(self, exchange: HttpExchange, loaders: Loaders) -> None:
        self._exchange = exchange
        self._loaders = loaders

    def __enter__(self) -> None:
        self._timer_or_task: asyncio.TimerHandle | asyncio.Task[None]
        self._timer_or_task = asyncio.get_running_loop().call_later(
            WATCH_AFTER_SECONDS, self._start_watching
        )

    def __exit__(self, *_: object) -> None:
        self._timer_or_task.cancel()
        del (
            self._timer_or_task
        )  # Else a cycle keeps the request's invoices until a full collection.

    def _start_watching(self) -> None:
        self._timer_or_task = start_background_task(self._watch(), "watch for the client leaving")

    async def _watch(self) -> None:
        await self._exchange.wait_for_disconnect()
        self._loaders.viewer.budget.exhaust()
