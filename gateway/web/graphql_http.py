"""GraphQL over HTTP: https://graphql.github.io/graphql-over-http/"""

import asyncio
from collections.abc import Callable
from contextlib import aclosing
from functools import partial
from operator import attrgetter

from msgspec.structs import replace
from starlette.types import Receive, Scope, Send

from gateway.execution.engine import Engine, Params, PreparedOperation, encode
from gateway.execution.errors import Rejected
from gateway.execution.incremental import Payload
from gateway.infra.telemetry.tasks import start_background_task
from gateway.model.errors import Forbidden, GatewayError, PersistedQueryNotFound
from gateway.schema.loaders import Loaders
from gateway.web import params, streams
from gateway.web.credentials import Credentials
from gateway.web.exchange import BodyTooLarge, Exchange, HttpProblem, http_status, public_url
from gateway.web.graphiql import GraphiQL
from gateway.web.negotiation import JSON, SUBSCRIPTION_SPEC, Accepted, accepted

WATCH_AFTER_SECONDS = 0.25
"""A request that takes longer is worth a task that notices when its client leaves."""

_wants_calls = attrgetter("wants_calls")


class GraphQLOverHttp:
    def __init__(
        self,
        engine: Engine,
        credentials: Credentials,
        graphiql: GraphiQL | None,
        draining: asyncio.Event,
    ) -> None:
        self._engine = engine
        self._credentials = credentials
        self._graphiql = graphiql
        self._draining = draining
        self._config = engine.runtime.config

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = Exchange(scope, receive, send)
        accepts = accepted(exchange.headers.get(b"accept", b""))
        if (
            self._graphiql
            and accepts.html
            and scope["method"] == "GET"
            and not scope["query_string"]
        ):
            return await self._graphiql.respond(exchange)
        try:
            if not (accepts.json or accepts.multipart or accepts.event_stream):
                raise HttpProblem(
                    406,
                    "The Accept header must allow application/graphql-response+json or "
                    "application/json.",
                )
            caller = await self._credentials.caller(exchange.headers.get(b"authorization"))
            asked = await self._read(exchange)
            batch = asked if isinstance(asked, list) else [asked]
            if self._credentials.rate:
                await self._credentials.charge(caller, scope, len(batch))
            caller = await self._engine.runtime.rights.current(caller)
        except GatewayError as error:
            status, headers = http_status(error)
            body = encode(self._engine.error_response(error))
            return await exchange.respond(status, body, accepts.json or JSON, headers)

        if exchange.headers.get(b"x-provider-calls") == b"true":
            batch = [replace(one, wants_calls=True) for one in batch]
        loaders = self._engine.loaders(caller, records_calls=any(map(_wants_calls, batch)))
        url = partial(public_url, scope, self._config.server.public_url)
        if isinstance(asked, list):
            with _Watch(exchange, loaders):
                answers = await self._batch(batch, loaders, url)
            return await exchange.respond(200, encode(answers), accepts.json or JSON)
        return await self._single(exchange, accepts, batch[0], loaders, url)

    async def _read(self, exchange: Exchange) -> Params | list[Params]:
        scope, limits = exchange.scope, self._config.limits
        if scope["method"] == "POST":
            # Other types are what a form on any site can send without asking.
            media_type = exchange.headers.get(b"content-type", b"").partition(b";")[0]
            if media_type.strip().lower() != b"application/json":
                raise HttpProblem(415, "Send the request as Content-Type: application/json.")
            return params.from_body(await exchange.body(limits.max_body_bytes), limits.max_batch)
        if scope["method"] != "GET":
            raise HttpProblem(405, "Use GET or POST.", [(b"allow", b"GET, POST")])
        if len(scope["query_string"]) > limits.max_body_bytes:
            raise BodyTooLarge(limits.max_body_bytes)
        return params.from_query_string(scope["query_string"])

    async def _single(
        self,
        exchange: Exchange,
        accepts: Accepted,
        asked: Params,
        loaders: Loaders,
        url: Callable[[], str],
    ) -> None:
        engine, media_type = self._engine, accepts.json or JSON
        try:
            may_defer = bool(accepts.multipart or not accepts.json)
            job = await engine.prepare(
                asked, loaders, url, may_defer=may_defer, headers=exchange.text_headers
            )
            is_subscription = job.operation.is_subscription
            if is_subscription and not (accepts.event_stream or accepts.multipart_subscription):
                raise HttpProblem(
                    406,
                    "A subscription needs a WebSocket, Accept: text/event-stream or "
                    f"Accept: multipart/mixed;{SUBSCRIPTION_SPEC}.",
                )
        except (GatewayError, Rejected) as error:
            if accepts.only_event_stream:  # Its clients cannot read the body of a 400, and retry.
                events = streams.server_sent_refusal(engine.error_response(error))
                return await exchange.stream(streams.EVENT_STREAM, events)
            status = _refusal_status(error, accepts)
            return await exchange.respond(status, encode(engine.error_response(error)), media_type)

        if is_subscription and accepts.multipart_subscription:
            events = streams.multipart_subscription(engine, job, self._draining)
            return await exchange.stream(streams.MULTIPART_SUBSCRIPTION, events)
        if is_subscription or accepts.only_event_stream:
            events = streams.server_sent(engine, job, self._draining)
            return await exchange.stream(streams.EVENT_STREAM, events)
        if accepts.multipart and (job.defers or not accepts.json):
            async with aclosing(engine.run_in_parts(job, accepts.multipart)) as parts:
                with _Watch(exchange, loaders):
                    payload = await anext(parts)
                if "hasNext" in payload or not accepts.json:
                    headers = streams.multipart_headers(accepts.multipart)
                    return await exchange.stream(headers, streams.multipart(payload, parts))
        else:
            payload = await engine.run(job, _Watch(exchange, loaders))
        with_etag = exchange.scope["method"] == "GET" and "errors" not in payload
        body = encode(payload)
        if with_etag and b"if-none-match" in exchange.headers:
            body = self._as_client_holds_it(exchange, body, media_type)
        return await exchange.respond(200, body, media_type, with_etag=with_etag)

    def _as_client_holds_it(self, exchange: Exchange, body: bytes, media_type: bytes) -> bytes:
        """The client's own copy, if only its PDF links differ and are still good; else `body`."""
        if exchange.client_holds(body, media_type):
            return body
        earlier = self._engine.runtime.pdfs.with_previous_links(body)
        return earlier if exchange.client_holds(earlier, media_type) else body

    async def _batch(
        self, batch: list[Params], loaders: Loaders, url: Callable[[], str]
    ) -> list[Payload]:
        """All are admitted before any runs, so that they start together and share their calls."""
        jobs: list[PreparedOperation | Payload] = []
        cost = 0
        for asked in batch:
            try:
                job = await self._engine.prepare(asked, loaders, url, batch_cost=cost)
                if job.operation.is_subscription:
                    raise HttpProblem(400, "A subscription cannot be part of a batch.")
                jobs.append(job)
                cost += job.cost
            except (GatewayError, Rejected) as error:
                jobs.append(self._engine.error_response(error))

        async def answer(admitted: PreparedOperation | Payload) -> Payload:
            return (
                await self._engine.run(admitted)
                if isinstance(admitted, PreparedOperation)
                else admitted
            )

        return await asyncio.gather(*map(answer, jobs))


def _refusal_status(error: Exception, accepts: Accepted) -> int:
    """For a well-formed request that never ran. Clients of the older media type expect a 200."""
    if isinstance(error, HttpProblem | Forbidden):
        return http_status(error)[0]
    is_legacy = accepts.json is JSON
    return 200 if is_legacy or isinstance(error, PersistedQueryNotFound) else 400


class _Watch:
    """Ends a request's provider calls when its client leaves. Those under way may be shared."""

    __slots__ = ("_exchange", "_loaders", "_pending")

    def __init__(self, exchange: Exchange, loaders: Loaders) -> None:
        self._exchange = exchange
        self._loaders = loaders

    def __enter__(self) -> None:
        self._pending: asyncio.TimerHandle | asyncio.Task[None]
        self._pending = asyncio.get_running_loop().call_later(WATCH_AFTER_SECONDS, self._begin)

    def __exit__(self, *_: object) -> None:
        self._pending.cancel()
        del self._pending  # Else a cycle keeps the request's invoices until a full collection.

    def _begin(self) -> None:
        self._pending = start_background_task(self._watch(), "watch for the client leaving")

    async def _watch(self) -> None:
        await self._exchange.client_left()
        self._loaders.viewer.budget.exhaust()
