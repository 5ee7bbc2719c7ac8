"""Prepares and runs operations, for every transport."""

from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import AbstractContextManager, aclosing, contextmanager, nullcontext
from functools import partial
from typing import Any

from graphql import (
    ExecutionResult,
    ExperimentalIncrementalExecutionResults,
    create_source_event_stream,
)
from graphql.execution import Executor, VariableValues, execute_subscription_event
from msgspec import Struct
from strawberry.utils.await_maybe import await_maybe

from gateway.execution import fast, incremental
from gateway.execution.documents import Documents
from gateway.execution.errors import format_error, format_request_error
from gateway.execution.executors import DeferringExecutor, EventExecutor, PausingExecutor
from gateway.execution.incremental import DeferFormat, Payload
from gateway.execution.operations import Operation, OperationCache, run_in_thread
from gateway.infra.concurrency import ordered_map
from gateway.infra.telemetry.tracing import Annotate, Headers
from gateway.invoices.access import Caller
from gateway.invoices.runtime import Runtime
from gateway.invoices.viewer import Viewer
from gateway.model.errors import BadUserInput, Forbidden, LimitExceeded
from gateway.schema.context import Context
from gateway.schema.definition import schema_of
from gateway.schema.loaders import Loaders
from gateway.schema.source_errors import ResponsePath
from gateway.schema.subscription import SubscriptionEvent

encode = fast.encode

MAX_EVENTS_AT_ONCE = 16
"""A subscription would fall behind if events that each take a further call ran one by one."""
_NO_OP = nullcontext()


class Params(Struct, frozen=True):
    """Holds one operation as a client asks for it."""

    query: str | None = None
    variables: dict[str, Any] | None = None
    operation_name: str | None = None
    document_id: str | None = None
    query_hash: str | None = None
    """This is the hash of an automatic persisted query."""
    wants_calls: bool = False


class PreparedOperation(Struct, frozen=True):
    """Holds an operation that has passed every check that needs no provider."""

    operation: Operation
    params: Params
    has_many_values: bool
    variables: VariableValues
    context: Context
    plan: fast.Step | None
    defers: bool
    headers: Headers | None
    cost: int


@contextmanager
def stop_calls_on_error(context: Context) -> Iterator[None]:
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
        self._max_cost = config.limits.max_cost
        self._hides_schema = not config.server.introspection
        self._schema = schema_of(config)
        self._operations = OperationCache(self._schema, config.limits, config.server)
        self._documents = Documents(config.documents, runtime.store)

    def loaders(self, caller: Caller, *, records_calls: bool = False) -> Loaders:
        """Makes the loaders of one request, whose operations all share one call budget."""
        return Loaders(self.runtime, Viewer(self.runtime, caller, records_calls=records_calls))

    async def prepare(
        self,
        params: Params,
        loaders: Loaders,
        public_url: Callable[[], str],
        *,
        may_defer: bool = False,
        headers: Headers | None = None,
        batch_cost: int = 0,
    ) -> PreparedOperation:
        """Raises a GatewayError or OperationRejected, which `error_response` formats.

        `batch_cost` is the cost of the operations already prepared from the same request.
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
        if has_many_values := operation.has_many_values(given):
            variables = await run_in_thread(operation.coerce_variables, given)
        else:
            variables = operation.coerce_variables(given)
        if (cost := operation.size.cost_with(variables.coerced)) > self._max_cost:
            raise LimitExceeded(f"The operation costs {cost}", "max_cost", self._max_cost)
        if (total := batch_cost + cost) > self._max_cost:
            what = f"With this operation, the batch costs {total}"
            raise LimitExceeded(what, "max_cost", self._max_cost)
        defers = may_defer and operation.size.defers and not operation.is_subscription
        lookahead, plan = operation.variant(variables, caller.is_staff, defers)
        context = Context(self.runtime, loaders, lookahead, public_url)
        return PreparedOperation(
            operation, params, has_many_values, variables, context, plan, defers, headers, cost
        )

    def error_response(self, error: Exception) -> Payload:
        return self._count_errors({"errors": format_request_error(error)})

    async def run(
        self, prepared: PreparedOperation, waiting: AbstractContextManager[None] = _NO_OP
    ) -> Payload:
        """Returns the whole response to a query, on which `@defer` has no effect.

        `waiting` is entered around each wait, of which a cached response has none.
        """
        with self._span(prepared):
            if prepared.plan is not None:
                context = prepared.context
                run = fast.Run(context, prepared.variables, context.loaders.time_slice)
                data = run.try_step(prepared.plan, None, ())
                if run.is_unfinished:
                    with waiting:
                        await run.finish()
                if not run.has_failed:
                    return self._finish({"data": data}, prepared)
            with waiting:
                result = await self._execute(prepared, PausingExecutor)
            return self._finish(self._format_result(result), prepared)

    async def run_in_parts(
        self, prepared: PreparedOperation, defer_format: DeferFormat
    ) -> AsyncGenerator[Payload, None]:
        """Yields a single payload without `hasNext` if nothing turns out to be deferred."""
        parts = self._parts if defer_format is DeferFormat.CURRENT else self._parts_of_2022
        with stop_calls_on_error(prepared.context):
            async with aclosing(parts(prepared)) as payloads:
                async for payload in payloads:
                    yield payload

    async def _parts_of_2022(self, prepared: PreparedOperation) -> AsyncGenerator[Payload, None]:
        operation, executor = prepared.operation, incremental.TypeRecordingExecutor
        reader = incremental.SelectionReader(
            self._schema.core, operation.fragments, prepared.variables
        )
        rewriter = incremental.Format2022Rewriter(reader, operation.node.selection_set)
        parts = self._parts(prepared, executor, object_types=reader.object_types)
        async with aclosing(parts):
            async for part in parts:
                payloads: list[Payload] = await run_in_thread(list, rewriter.rewrite(part))
                for payload in payloads:
                    yield payload

    async def _parts(
        self,
        prepared: PreparedOperation,
        executor: type[PausingExecutor] = DeferringExecutor,
        **options: Any,
    ) -> AsyncGenerator[Payload, None]:
        with self._span(prepared):
            result = await self._execute(prepared, executor, **options)
        if not isinstance(result, ExperimentalIncrementalExecutionResults):
            yield self._finish(self._format_result(result), prepared)
            return
        paths_by_id: dict[str, ResponsePath] = {}
        source_errors: list[Payload] = []
        async with aclosing(result.subsequent_results) as parts:
            part: Any = result.initial_result
            while part is not None:
                payload = self._format_result(part)
                for inner, path in incremental.parts_with_paths(payload, paths_by_id):
                    source_errors += self._add_unselected_errors(inner, path, prepared.context)
                if not part.has_next:
                    self._add_extensions(payload, prepared, source_errors)
                yield payload
                part = await anext(parts, None)

    async def subscribe(self, prepared: PreparedOperation) -> AsyncGenerator[Payload, None]:
        """Raises when the subscription cannot go on."""
        executor = await self._build_executor(prepared, EventExecutor)
        events: Any = await await_maybe(create_source_event_stream(executor))
        if isinstance(events, ExecutionResult):
            yield self._format_result(events)
            return
        results = ordered_map(partial(self._run_event, executor), events, MAX_EVENTS_AT_ONCE)
        async with aclosing(events), aclosing(results):
            async for payload in results:
                yield payload

    async def _run_event(self, subscription: Executor[Any], event: SubscriptionEvent) -> Payload:
        """Runs an event like a request of its own, with a new call budget and new loaders."""
        executor = subscription.build_per_event_executor(event.value)
        shared, loaders = executor.context_value, self.loaders(event.caller)
        context = Context(self.runtime, loaders, shared.lookahead, shared.public_url)
        executor.context_value = context
        with (
            self.runtime.tracing.span("subscription event", {"gateway.source": event.source}),
            stop_calls_on_error(context),
        ):
            payload = self._format_result(await await_maybe(execute_subscription_event(executor)))
        if source_errors := self._add_unselected_errors(payload, (), context):
            payload["extensions"] = {"sourceErrors": source_errors}
        return payload

    def _span(self, prepared: PreparedOperation) -> AbstractContextManager[Annotate]:
        name = {"graphql.operation.name": prepared.operation.name or ""}
        return self.runtime.tracing.span("graphql operation", name, prepared.headers)

    async def _execute(
        self, prepared: PreparedOperation, kind: type[PausingExecutor], **options: Any
    ) -> Any:
        executor = await self._build_executor(prepared, kind, **options)
        return await await_maybe(executor.execute_operation())

    async def _build_executor(
        self, prepared: PreparedOperation, kind: type[PausingExecutor], **options: Any
    ) -> Executor[Any]:
        build = partial(
            kind.build,
            self._schema.core,
            prepared.operation.document,
            context_value=prepared.context,
            raw_variable_values=prepared.params.variables,
            operation_name=prepared.operation.name,
            **options,
        )
        executor = await run_in_thread(build) if prepared.has_many_values else build()
        assert isinstance(executor, Executor)  # The operation and its variables have passed.
        return executor

    def _format_result(self, result: Any) -> Payload:
        """Formats any of graphql-core's results, and masks the errors in each of its parts."""
        payload: Payload = result.formatted
        if getattr(result, "errors", None):
            payload["errors"] = [format_error(error) for error in result.errors]
        for name in ("incremental", "completed"):
            if parts := getattr(result, name, None):
                payload[name] = [self._format_result(part) for part in parts]
        return self._count_errors(payload)

    def _count_errors(self, payload: Payload) -> Payload:
        for error in payload.get("errors", ()):
            self.runtime.metrics.errors(error["extensions"]["code"]).inc()
        return payload

    def _finish(self, payload: Payload, prepared: PreparedOperation) -> Payload:
        if prepared.context.unselected_errors or prepared.params.wants_calls:
            source_errors = self._add_unselected_errors(payload, (), prepared.context)
            self._add_extensions(payload, prepared, source_errors)
        return payload

    def _add_unselected_errors(
        self, part: Payload, part_path: ResponsePath, context: Context
    ) -> list[Payload]:
        """Adds the errors about the fields in this part, and returns their source errors."""
        pending, data, depth = context.unselected_errors, part.get("data"), len(part_path)
        if not pending or not data:
            return []
        paths = [path for path in pending if incremental.contains_path(data, part_path, path)]
        # They were recorded as their reads ended, and are reported in the order of the response.
        paths.sort(key=lambda path: (list(data).index(path[depth]), path))
        source_errors: list[Payload] = []
        for found in map(pending.pop, paths):
            source_errors += found.source_errors
            if found.error:
                errors = self._count_errors({"errors": [format_error(found.error)]})["errors"]
                part.setdefault("errors", []).extend(errors)
        return source_errors

    def _add_extensions(
        self, last: Payload, prepared: PreparedOperation, source_errors: list[Payload]
    ) -> None:
        if source_errors:
            last["extensions"] = {"sourceErrors": source_errors}
        records = prepared.context.viewer.budget.records
        if prepared.params.wants_calls and records is not None:
            last.setdefault("extensions", {})["providerCalls"] = [r._asdict() for r in records]
