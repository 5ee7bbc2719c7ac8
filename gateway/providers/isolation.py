"""Wraps a plug-in so that its bug costs one invoice or its own source, and never another."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

from gateway.infra.http.response import Get, Response
from gateway.infra.telemetry.logs import describe_exception, log
from gateway.model.errors import GatewayError, ProviderBadResponse
from gateway.model.filters import Filter
from gateway.plugin.adapter import Adapter
from gateway.plugin.listing import Listing

ASYNC_METHODS = (
    "invoice",
    "page",
    "rows_at",
    "rows_after",
    "batch",
    "changes",
    "pdf_location",
    "invoice_ids_of_order",
)
"""These are the adapter's methods that are handed a `get`."""
_FAILURE_PARAM = "gateway.listings_failed"
"""This parameter marks a listing that stands for a failure of `listings`. It is never sent."""


class PluginFailed(ProviderBadResponse):
    code = GatewayError.code


def isolate(adapter: type[Adapter]) -> type[Adapter]:
    """Returns a subclass that turns whatever the adapter raises into a failure of its source."""
    members = {
        name: _wrap_async(getattr(adapter, name))
        for name in ASYNC_METHODS
        if hasattr(adapter, name)
    }
    members["invoice_from"] = _wrap_sync(adapter.invoice_from, about_one_record=True)
    for name in ("look_up_holds", "span_with"):
        if hasattr(adapter, name):
            members[name] = _wrap_sync(getattr(adapter, name), about_one_record=False)
    members["listings"] = _wrap_listings(adapter.listings)
    return type(adapter.__name__, (adapter,), {**members, "__module__": adapter.__module__})


def _wrap_async(method: Callable[..., Awaitable[Any]]) -> Callable[..., Any]:
    @wraps(method)
    async def wrapper(self: Adapter, get: Get, *args: Any, **options: Any) -> Any:
        listings = (value for value in (*args, *options.values()) if isinstance(value, Listing))
        for listing in listings:
            if problem := dict(listing.params).get(_FAILURE_PARAM):
                raise PluginFailed(self.source, problem)
        get_errors: list[Exception] = []

        async def recording_get(target: str) -> Response:
            try:
                return await get(target)
            except Exception as error:
                get_errors.append(error)
                raise

        try:
            return await method(self, recording_get, *args, **options)
        except Exception as error:
            if isinstance(error, GatewayError) or error in get_errors:  # The gateway's own.
                raise
            raise PluginFailed(self.source, _log_failure(self, error)) from None

    return wrapper


def _wrap_sync(method: Callable[..., Any], *, about_one_record: bool) -> Callable[..., Any]:
    @wraps(method)
    def wrapper(self: Adapter, *args: Any, **options: Any) -> Any:
        try:
            return method(self, *args, **options)
        except GatewayError:
            raise
        except Exception as error:
            problem = _log_failure(self, error)
            raise PluginFailed(self.source, problem, about_one_record=about_one_record) from None

    return wrapper


def _wrap_listings(method: Callable[[Adapter, Filter], list[Listing]]) -> Callable[..., Any]:
    """Defers a failure until this source is read, since all sources are planned together."""

    @wraps(method)
    def listings(self: Adapter, wanted: Filter) -> list[Listing]:
        try:
            result = list(method(self, wanted))
        except Exception as error:
            problem = _log_failure(self, error)
        else:
            if len(result) == 1 or wanted != Filter():
                return result
            problem = "could not be read: its plug-in must give one listing for the empty filter"
        return [Listing(((_FAILURE_PARAM, problem),))]

    return listings


def _log_failure(adapter: Adapter, error: Exception, outcome: str = "could not be read") -> str:
    """Logs a plug-in's exception, and returns the problem to tell the client."""
    log.error("plug-in failed", source=adapter.source, **describe_exception(error))
    return f"{outcome}: its plug-in raised {type(error).__name__}; the log says where"


@contextmanager
def isolating_record(adapter: Adapter) -> Iterator[None]:
    """Turns any exception into a PluginFailed about one record. Run no SQL inside it."""
    try:
        yield
    except Exception as error:
        problem = _log_failure(adapter, error, "has a record that could not be stored")
        raise PluginFailed(adapter.source, problem, about_one_record=True) from None
