"""Wraps a plug-in so that its bug costs one invoice or its own source, and never another.

All that a plug-in returns passes through here, and is normalised on the way.
"""

import traceback
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial, wraps
from pathlib import PurePath
from typing import Any

from gateway.infra.http.response import Get, Response
from gateway.infra.telemetry.logs import describe_exception, log
from gateway.model.enums import CorrectionKind
from gateway.model.errors import GatewayError, ProviderBadResponse, quoted
from gateway.model.filters import Filter
from gateway.model.movements import Movement, MovementKind
from gateway.model.records import Correction
from gateway.plugin.adapter import Adapter
from gateway.plugin.fields import Fields
from gateway.plugin.listing import Listing, Relation
from gateway.providers.containers import normalize, normalize_record

ASYNC_METHODS = (
    "invoice",
    "page",
    "rows_at",
    "rows_after",
    "batch",
    "changes",
    "pdf_location",
    "invoice_ids_of_order",
    "inspect",
)
"""These are the adapter's methods that are handed a `get`."""
_FAILURE_PARAM = "gateway.listings_failed"
"""This parameter marks a listing that stands for a failure of `listings`. It is never sent."""
_MAX_MESSAGE_LENGTH = 300
_UNATTACHED_KINDS = (MovementKind.CREDITED, MovementKind.RECEIVED, MovementKind.REFUNDED)

_shows_exceptions = ContextVar("shows_exceptions", default=False)


class PluginFailed(ProviderBadResponse):
    code = GatewayError.code


def isolate(adapter: type[Adapter]) -> type[Adapter]:
    """Returns a subclass that turns whatever the adapter raises into a failure of its source."""

    def relations(self: Adapter) -> dict[str, Relation]:
        declared = super(isolated, self).relations  # type: ignore[arg-type]
        return {kind: _wrap_relation(self, one) for kind, one in declared.items()}

    def links(self: Adapter, invoice_id: str, kind: str, read: Any, *args: str) -> Any:
        return adapter.links(self, invoice_id, kind, _bind(self, _wrap_async, read), *args)

    def changed_invoices(self: Adapter, event: Any) -> Any:
        return normalize(adapter.changed_invoices(self, event))

    members: dict[str, Any] = {
        **{n: _wrap_async(getattr(adapter, n)) for n in ASYNC_METHODS if hasattr(adapter, n)},
        **{method.__name__: method for method in (links, changed_invoices)},
        "invoice_from": _wrap_sync(adapter.invoice_from),
        "listings": _wrap_listings(adapter.listings),
        "look_up_holds": _wrap_sync(adapter.look_up_holds, frozenset, about_one_record=False),
        "relations": cached_property(relations),
        "settings": tuple(adapter.settings),
        "default_download_hosts": tuple(adapter.default_download_hosts),
        "unsettled_listing": normalize(adapter.unsettled_listing),
    }
    if hasattr(adapter, "span_with"):
        members["span_with"] = _wrap_sync(adapter.span_with, about_one_record=False)
    if adapter.movements is not Adapter.movements:  # An override makes the gateway fetch more.
        members["movements"] = _wrap_sync(adapter.movements)
    isolated = type(adapter.__name__, (adapter,), {**members, "__module__": adapter.__module__})
    return isolated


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
            return normalize_record(await method(self, recording_get, *args, **options))
        except Exception as error:
            if isinstance(error, GatewayError) or error in get_errors:  # The gateway's own.
                raise
            raise PluginFailed(self.source, _log_failure(self, error)) from None

    return wrapper


def _wrap_sync(
    method: Callable[..., Any], container: type | None = None, *, about_one_record: bool = True
) -> Callable[..., Any]:
    @wraps(method)
    def wrapper(self: Adapter, *args: Any, **options: Any) -> Any:
        try:
            return normalize(method(self, *args, **options), container)
        except GatewayError:
            raise
        except Exception as error:
            problem = _log_failure(self, error)
            raise PluginFailed(self.source, problem, about_one_record=about_one_record) from None

    return wrapper


def _bind(adapter: Adapter, wrap: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Wraps a function that is no method, and so is not handed the adapter."""
    return partial(wrap(lambda _, *args: function(*args)), adapter)


def _wrap_listings(method: Callable[[Adapter, Filter], list[Listing]]) -> Callable[..., Any]:
    """Defers a failure until this source is read, since all sources are planned together."""

    @wraps(method)
    def listings(self: Adapter, wanted: Filter) -> list[Listing]:
        try:
            result = list(map(normalize, method(self, wanted)))
        except Exception as error:
            problem = _log_failure(self, error)
        else:
            if len(result) == 1 or wanted != Filter():
                return result
            problem = "could not be read: its plug-in must give one listing for the empty filter"
        return [Listing(((_FAILURE_PARAM, problem),))]

    return listings


def _wrap_relation(adapter: Adapter, relation: Relation) -> Relation:
    """A record that the plug-in fails on counts as unreadable, so its figures are UNDECIDED."""

    def unknown_movements(key: str) -> list[Movement]:
        return [Movement(kind, customer_id=key) for kind in _UNATTACHED_KINDS]

    def unknown_corrections(key: str) -> list[Correction]:
        return [Correction(adapter.source, "", None, CorrectionKind.CREDIT_NOTE, customer_id=key)]

    def or_else(
        read: Callable[[str, Fields], Iterable[Any]] | None, unknown: Callable[[str], list[Any]]
    ) -> Callable[[str, Fields], Iterable[Any]] | None:
        def read_or_unknown(key: str, record: Fields) -> list[Any]:
            assert read is not None
            try:
                return list(map(normalize, read(key, record)))
            except Exception as error:
                _log_failure(adapter, error)
                return unknown(key)

        return read and read_or_unknown

    return relation._replace(
        fetch=_bind(adapter, _wrap_async, relation.fetch),
        value=_bind(adapter, _wrap_sync, relation.value),
        listings=normalize(relation.listings),
        unattached_movements=or_else(relation.unattached_movements, unknown_movements),
        unattached_corrections=or_else(relation.unattached_corrections, unknown_corrections),
    )


@contextmanager
def with_exception_messages() -> Iterator[None]:
    """Adds a plug-in's message to its failures. It may quote an invoice, so never serve it."""
    token = _shows_exceptions.set(True)
    try:
        yield
    finally:
        _shows_exceptions.reset(token)


def _log_failure(adapter: Adapter, error: Exception, outcome: str = "could not be read") -> str:
    """Logs a plug-in's exception, and returns the problem to tell the client."""
    log.error("plug-in failed", source=adapter.source, **describe_exception(error))
    detail = (
        _place_and_message(adapter, error) if _shows_exceptions.get() else "; the log says where"
    )
    return f"{outcome}: its plug-in raised {type(error).__name__}{detail}"


def _place_and_message(adapter: Adapter, error: Exception) -> str:
    account, message = adapter.account, str(error)
    secrets = [account.settings.get(one.key) for one in adapter.settings if one.is_secret]
    for secret in filter(None, (account.api_key, *secrets)):
        message = message.replace(secret, "***")
    package = type(adapter).__module__.partition(".")[0]
    frames = list(traceback.walk_tb(error.__traceback__))
    own = [one for one in frames if one[0].f_globals["__name__"].partition(".")[0] == package]
    frame, line = (own or frames)[-1]
    place = f"{PurePath(frame.f_code.co_filename).name}:{line}"
    return f" at {place}: {quoted(message, _MAX_MESSAGE_LENGTH)}"


@contextmanager
def isolating_record(adapter: Adapter) -> Iterator[None]:
    """Turns any exception into a PluginFailed about one record. Run no SQL inside it."""
    try:
        yield
    except Exception as error:
        problem = _log_failure(adapter, error, "has a record that could not be stored")
        raise PluginFailed(adapter.source, problem, about_one_record=True) from None
