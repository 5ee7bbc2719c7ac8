"""Runs operations, whatever carried them here."""

from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import AbstractContextManager, aclosing, contextmanager, nullcontext
from functools import partial
from inspect import isawaitable
from typing import Any

from graphql import (
    ExecutionResult,
    ExperimentalIncrementalExecutionResults,
    create_source_event_stream,
)
from graphql.execution import Executor, VariableValues, execute_subscription_event
from msgspec import Struct

from gateway.execution import defer_2022, fast
from gateway.execution.documents import Documents
from gateway.execution.errors import format_error, format_refusal
from gateway.execution.executors import DeferringExecutor, EventExecutor, SlicedExecutor
from gateway.execution.incremental import DeferFormat, Payload, root_parts
from gateway.execution.operations import Operation, Operations
from gateway.execution.ordered_map import ordered_map
from gateway.execution.threads import has_many_values, in_a_thread
from gateway.invoices.access import Caller
from gateway.invoices.runtime import Runtime
from gateway.invoices.subscriptions import Change
from gateway.invoices.viewer import Viewer
from gateway.model.errors import BadUserInput, Forbidden, LimitExceeded
from gateway.schema.context import Context
from gateway.schema.loaders import Loaders
from gateway.schema.lookahead import Lookahead
from gateway.schema.plugins import schema_of
from gateway.telemetry.tracing import Annotate, Headers

encode = fast.encode

MAX_EVENTS_AT_ONCE = 16
"""For one subscription. One by one, events that each take a further call would fall behind."""
_NOTHING = nullcontext()


class Params(Struct, frozen=True):
    """One operation, as a client asks for it."""

    query: str | None = None
    variables: dict[str, Any] | None = None
    operation_name: str | None = None
    document_id: str | None = None
    query_hash: str | None = None
    """Of an automatic persisted query."""
    wants_calls: bool = False


class Job(Struct, frozen=True):
    """An operation that has passed every check that needs no provider."""

    operation: Operation
    given_variables: dict[str, Any]
    has_many_values: bool
    variables: VariableValues
    context: Context
    plan: fast.Step | None
    defers: bool
    wants_calls: bool
    headers: Headers | None
    cost: int


@contextmanager
def stopping_calls(context: Context) -> Iterator[None]:
    """Cancelling an operation does not reach its reads, which may be shared. This ends them."""
    try:
        yield
    except BaseException:
        context.viewer.budget.exhaust()
        raise


class Engine:
    def __init__(self, runtime: Runtime) -> None:
        config = runtime.config
        self.runtime = runtime
        self._new_viewer = partial(Viewer, runtime)
        self._max_cost = config.limits.max_cost
        self._hides_schema = not config.server.introspection
        self._schema = schema_of(config)
        self._operations = Operations(self._schema, config.limits, config.server)
        self._documents = Documents(config.documents, runtime.store)

    def loaders(self, caller: Caller, *, records_calls: bool = False) -> Loaders:
        """For one request, with one call budget, however many operations it has."""
        return Loaders(self._new_viewer(caller, records_calls=records_calls))

    async def admit(
        self,
        params: Params,
        loaders: Loaders,
        public_url: Callable[[], str],
        *,
        may_defer: bool = False,
        headers: Headers | None = None,
        batch_cost: int = 0,
    ) -> Job:
        """Raises a GatewayError or Rejected, for `refusal` to put into words.

        `batch_cost` is that of the operations which were admitted from the same request.
        """
        caller, documents = loaders.viewer.caller, self._documents
        if params.query is not None:
            text = documents.allow(params.query, caller)
        elif document_id := params.document_id or params.query_hash:
            text = await documents.find(document_id, caller)
        else:
            raise BadUserInput("The request has no `query`.")
        operation = await self._operations.get(text, params.operation_name)
        if operation.size.prints_schema and self._hides_schema and not caller.is_staff:
            raise Forbidden("Introspection is turned off, so only staff may read `_service`.")
        if params.query is not None and params.query_hash:
            await documents.remember(text, params.query_hash)

        given = params.variables or {}
        if is_many := has_many_values(operation.variable_names, given):
            variables = await in_a_thread(operation.variables, given)
        else:
            variables = operation.variables(given)
        if (cost := operation.size.cost_with(variables.coerced)) > self._max_cost:
            raise LimitExceeded(f"The operation costs {cost}", "max_cost", self._max_cost)
        if (total := batch_cost + cost) > self._max_cost:
            what = f"With this operation, the batch costs {total}"
            raise LimitExceeded(what, "max_cost", self._max_cost)
        defers = may_defer and operation.size.defers and not operation.is_subscription
        lookahead, plan = operation.variant(variables, caller.is_staff, defers)
        context = self._context(loaders, lookahead, public_url)
        return Job(
            operation,
            given,
            is_many,
            variables,
            context,
            plan,
            defers,
            params.wants_calls,
            headers,
            cost,
        )

    def refusal(self, error: Exception) -> Payload:
        return self._counted({"errors": format_refusal(error)})

    async def run(self, job: Job, waiting: AbstractContextManager[None] = _NOTHING) -> Payload:
        """The whole response to a query, on which `@defer` has no effect.

        `waiting` is entered around each wait, which an answer from the cache does not have.
        """
        with self._span(job):
            if job.plan is not None:
                run = fast.Run(job.context, job.variables, job.context.loaders.time_slice)
                data = run.attempt(job.plan, None)
                if run.is_unfinished:
                    with waiting:
                        await run.finish()
                if not run.has_failed:
                    return self._whole({"data": data}, job)
            with waiting:
                return self._whole(self._payload(await self._execute(job, SlicedExecutor)), job)

    async def run_in_parts(
        self, job: Job, defer_format: DeferFormat
    ) -> AsyncGenerator[Payload, None]:
        """One payload without `hasNext` if nothing turns out to be deferred."""
        parts = self._parts if defer_format is DeferFormat.CURRENT else self._parts_of_2022
        with stopping_calls(job.context):
            async with aclosing(parts(job)) as payloads:
                async for payload in payloads:
                    yield payload

    async def _parts_of_2022(self, job: Job) -> AsyncGenerator[Payload, None]:
        reader = defer_2022.Reader(self._schema.core, job.operation.fragments, job.variables)
        rewriter = defer_2022.Rewriter(reader, job.operation.node.selection_set)
        parts = self._parts(job, defer_2022.TypeRecordingExecutor, object_types=reader.object_types)
        async with aclosing(parts):
            async for part in parts:
                payloads: list[Payload] = await in_a_thread(list, rewriter.rewrite(part))
                for payload in payloads:
                    yield payload

    async def _parts(
        self, job: Job, executor: type[SlicedExecutor] = DeferringExecutor, **options: Any
    ) -> AsyncGenerator[Payload, None]:
        with self._span(job):
            result = await self._execute(job, executor, **options)
        if not isinstance(result, ExperimentalIncrementalExecutionResults):
            yield self._whole(self._payload(result), job)
            return
        root_ids: set[str] = set()
        source_errors: list[Payload] = []
        async with aclosing(result.subsequent_results) as parts:
            part: Any = result.initial_result
            while part is not None:
                payload = self._payload(part)
                for root in root_parts(payload, root_ids):
                    source_errors += self._add_unselected(root, job)
                if not part.has_next:
                    self._add_extensions(payload, job, source_errors)
                yield payload
                part = await anext(parts, None)

    async def subscribe(self, job: Job) -> AsyncGenerator[Payload, None]:
        """Raises when the subscription cannot go on."""
        executor = await self._executor(job, EventExecutor)
        events: Any = create_source_event_stream(executor)
        events = await events if isawaitable(events) else events
        if isinstance(events, ExecutionResult):
            yield self._payload(events)
            return
        results = ordered_map(partial(self._run_event, executor), events, MAX_EVENTS_AT_ONCE)
        async with aclosing(events), aclosing(results):
            async for payload in results:
                yield payload

    async def _run_event(self, subscription: Executor[Any], change: Change) -> Payload:
        """Like a request of its own: with a new call budget, and nothing remembered."""
        executor = subscription.build_per_event_executor(change.outcome)
        shared = executor.context_value
        loaders = self.loaders(change.caller)
        executor.context_value = self._context(loaders, shared.lookahead, shared.public_url)
        with (
            self.runtime.tracing.span("subscription event", {"gateway.source": change.source}),
            stopping_calls(executor.context_value),
        ):
            result = execute_subscription_event(executor)
            return self._payload(await result if isawaitable(result) else result)

    def _context(self, loaders: Loaders, lookahead: Lookahead, url: Callable[[], str]) -> Context:
        return Context(loaders, lookahead, url, self.runtime.subscriptions, self._new_viewer)

    def _span(self, job: Job) -> AbstractContextManager[Annotate]:
        name = {"graphql.operation.name": job.operation.name or ""}
        return self.runtime.tracing.span("graphql operation", name, job.headers)

    async def _execute(self, job: Job, kind: type[SlicedExecutor], **options: Any) -> Any:
        result = (await self._executor(job, kind, **options)).execute_operation()
        return await result if isawaitable(result) else result

    async def _executor(
        self, job: Job, kind: type[SlicedExecutor], **options: Any
    ) -> Executor[Any]:
        build = partial(
            kind.build,
            self._schema.core,
            job.operation.document,
            context_value=job.context,
            raw_variable_values=job.given_variables,
            operation_name=job.operation.name,
            **options,
        )
        executor = await in_a_thread(build) if job.has_many_values else build()
        assert isinstance(executor, Executor)  # The operation and its variables have passed.
        return executor

    def _payload(self, result: Any) -> Payload:
        """Any of graphql-core's results as JSON, with the errors in each of its parts masked."""
        payload: Payload = result.formatted
        if getattr(result, "errors", None):
            payload["errors"] = [format_error(error) for error in result.errors]
        for name in ("incremental", "completed"):
            if parts := getattr(result, name, None):
                payload[name] = [self._payload(part) for part in parts]
        return self._counted(payload)

    def _counted(self, payload: Payload) -> Payload:
        for error in payload.get("errors", ()):
            self.runtime.metrics.errors(error["extensions"]["code"]).inc()
        return payload

    def _whole(self, payload: Payload, job: Job) -> Payload:
        self._add_extensions(payload, job, self._add_unselected(payload, job))
        return payload

    def _add_unselected(self, part: Payload, job: Job) -> list[Payload]:
        """Adds the errors about the root fields in this part, and gives their source errors."""
        source_errors: list[Payload] = []
        for key in part.get("data") or ():
            if found := job.context.unselected.pop(key, None):
                source_errors += found.source_errors
                if found.error:
                    error = format_error(found.error)
                    self.runtime.metrics.errors(error["extensions"]["code"]).inc()
                    part.setdefault("errors", []).append(error)
        return source_errors

    def _add_extensions(self, last: Payload, job: Job, source_errors: list[Payload]) -> None:
        if source_errors:
            last["extensions"] = {"sourceErrors": source_errors}
        if job.wants_calls and (records := job.context.viewer.budget.records) is not None:
            last.setdefault("extensions", {})["providerCalls"] = [r._asdict() for r in records]
