"""A bug in a plug-in costs one invoice or its own source, and never the other sources' answers."""

from collections.abc import Awaitable, Callable
from functools import wraps
from typing import Any

from gateway.adapter.base import Adapter
from gateway.adapter.listing import Listing
from gateway.model.errors import GatewayError, ProviderBadResponse
from gateway.model.filters import Filter
from gateway.model.http import Answer, Get
from gateway.telemetry.logs import describe_exception, log

CALLS = ("invoice", "page", "rows_at", "rows_after", "batch", "changes", "pdf_location")
"""The methods that are handed a `get`."""
_FAILED = "gateway.listings_failed"
"""The parameter of a listing that stands for a failure of `listings`. It is never sent."""


class PluginFailed(ProviderBadResponse):
    code = GatewayError.code


def isolated(adapter: type[Adapter]) -> type[Adapter]:
    """The same adapter, but that whatever it raises is a failure of its source."""
    members = {name: _call(getattr(adapter, name)) for name in CALLS if hasattr(adapter, name)}
    members["invoice_from"] = _plain(adapter.invoice_from, about_one_record=True)
    for name in ("look_up_holds", "span_with"):
        if hasattr(adapter, name):
            members[name] = _plain(getattr(adapter, name), about_one_record=False)
    members["listings"] = _listings(adapter.listings)
    return type(adapter.__name__, (adapter,), {**members, "__module__": adapter.__module__})


def _call(method: Callable[..., Awaitable[Any]]) -> Callable[..., Any]:
    @wraps(method)
    async def call(self: Adapter, get: Get, *args: Any, **options: Any) -> Any:
        for given in (*args, *options.values()):
            if isinstance(given, Listing) and (problem := dict(given.params).get(_FAILED)):
                raise PluginFailed(self.source, problem)
        from_get: list[Exception] = []

        async def watched(target: str) -> Answer:
            try:
                return await get(target)
            except Exception as error:
                from_get.append(error)
                raise

        try:
            return await method(self, watched, *args, **options)
        except Exception as error:
            if isinstance(error, GatewayError) or error in from_get:  # The gateway's own.
                raise
            raise _failure(self, error, about_one_record=False) from None

    return call


def _plain(method: Callable[..., Any], *, about_one_record: bool) -> Callable[..., Any]:
    @wraps(method)
    def plain(self: Adapter, *args: Any, **options: Any) -> Any:
        try:
            return method(self, *args, **options)
        except GatewayError:
            raise
        except Exception as error:
            raise _failure(self, error, about_one_record) from None

    return plain


def _listings(method: Callable[[Adapter, Filter], list[Listing]]) -> Callable[..., Any]:
    """All sources are planned together, so the failure waits until this one is read."""

    @wraps(method)
    def listings(self: Adapter, wanted: Filter) -> list[Listing]:
        try:
            found = list(method(self, wanted))
        except Exception as error:
            problem = _logged(self, error)
        else:
            if len(found) == 1 or wanted != Filter():
                return found
            problem = "could not be read: its plug-in must give one listing for the empty filter"
        return [Listing(((_FAILED, problem),))]

    return listings


def _failure(adapter: Adapter, error: Exception, about_one_record: bool) -> PluginFailed:
    return PluginFailed(adapter.source, _logged(adapter, error), about_one_record=about_one_record)


def _logged(adapter: Adapter, error: Exception) -> str:
    log.error("plug-in failed", source=adapter.source, **describe_exception(error))
    return f"could not be read: its plug-in raised {type(error).__name__}; the log says where"
