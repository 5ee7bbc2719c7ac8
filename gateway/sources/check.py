"""Checks an adapter against a real account, by reading one page and one invoice uncached."""

import time
from collections.abc import Awaitable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from msgspec.structs import astuple

from gateway.infra.http.budget import CallBudget
from gateway.infra.http.lenient_json import decode_json
from gateway.infra.http.response import Get
from gateway.model.enums import WarningCode
from gateway.model.errors import (
    GatewayError,
    LimitExceeded,
    ProviderAuthFailed,
    ProviderBadResponse,
)
from gateway.model.filters import Filter
from gateway.model.records import ALL_PARTS, DataWarning, Invoice, Link, Part
from gateway.plugin.adapter import Adapter
from gateway.providers.isolation import PluginFailed, with_exception_messages
from gateway.sources.pager import Pager
from gateway.sources.source import Source

MAX_CALLS = 10
"""An invoice's lines may come in pages."""
_PROBE_ID = "check"
"""Where no invoice of the page leads to a record, "not found" still shows that the key may ask."""
_MISMATCHES = (WarningCode.TOTALS_MISMATCH, WarningCode.LINES_MISMATCH)


@dataclass
class CheckReport:
    source: str
    provider: str
    is_reachable: bool = True
    is_key_accepted: bool | None = None
    rows: int | None = None
    has_read_invoice: bool = False
    lacks_due_dates: bool = False
    """An open invoice has no due date, so it would never be overdue."""
    failures: list[GatewayError] = field(default_factory=list)
    warnings: list[DataWarning] = field(default_factory=list)
    unknown_fields: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _TrackedObject(dict[str, Any]):
    """A JSON object that records which of its keys an adapter asks for."""

    def __init__(self, data: dict[str, Any]) -> None:
        super().__init__({key: _tracked(value) for key, value in data.items()})
        self.read_keys: set[str] = set()

    def get(self, key: str, default: Any = None, /) -> Any:
        self.read_keys.add(key)
        return super().get(key, default)


def _tracked(value: Any) -> Any:
    if isinstance(value, list):
        return [_tracked(item) for item in value]
    return _TrackedObject(value) if isinstance(value, dict) else value


def _unread_keys(value: Any, path: str = "") -> Iterator[str]:
    """Yields the keys that were not read. An object that was never opened is offered as JSON."""
    if isinstance(value, list):
        for item in value:
            yield from _unread_keys(item, f"{path.removesuffix('.')}[].")
    elif isinstance(value, _TrackedObject) and value.read_keys:
        for key, item in value.items():
            yield from (
                _unread_keys(item, f"{path}{key}.") if key in value.read_keys else [path + key]
            )


async def check_source(source: Source, *, will_sync: bool = False) -> CheckReport:
    payloads: list[Any] = []

    def decode(body: bytes) -> Any:
        payloads.append(_tracked(decode_json(body)))
        return payloads[-1]

    adapter = type(source.adapter)(source.adapter.account, decode)
    report = CheckReport(source.name, adapter.name)
    try:
        with with_exception_messages():
            invoices = await _read(adapter, _new_get(source), report)
            if will_sync:
                await _try_sync_calls(source, invoices, report)
    except GatewayError as failure:
        report.failures.append(failure)
        is_down = failure.code in ("PROVIDER_UNAVAILABLE", "PROVIDER_TIMEOUT")
        report.is_reachable = report.rows is not None or not is_down
        if isinstance(failure, ProviderAuthFailed):
            report.is_key_accepted = False
    report.unknown_fields = sorted({name for payload in payloads for name in _unread_keys(payload)})
    return report


def _new_get(source: Source) -> Get:
    return partial(source.cache.client.get, CallBudget.of(MAX_CALLS))


async def _read(adapter: Adapter, get: Get, report: CheckReport) -> list[Invoice]:
    (listing,) = adapter.listings(Filter())
    rows = (await Pager(adapter).first_page(get, listing)).rows
    report.is_key_accepted, report.rows = bool(adapter.account.api_key) or None, len(rows)
    report.notes, failures = await adapter.inspect(get)
    report.failures += failures
    report.failures += [row.error for row in rows if row.error]
    invoices: list[Invoice | None] = [row.invoice for row in rows]
    if native_id := next((row.native_id for row in rows if row.native_id and not row.error), None):
        invoices.append(await adapter.invoice(get, native_id, ALL_PARTS))
        if invoices[-1] is None:
            raise ProviderBadResponse(adapter.source, "does not find an invoice from its own list")
        report.has_read_invoice = True
    report.lacks_due_dates = any(map(_is_open_without_due_date, filter(None, invoices)))
    warnings = (warning for invoice in invoices if invoice for warning in invoice.warnings or ())
    report.warnings = list(dict.fromkeys(w for w in warnings if w.code not in _MISMATCHES))
    return list(filter(None, invoices))


async def _try_sync_calls(source: Source, invoices: list[Invoice], report: CheckReport) -> None:
    """Makes one of each further call that the mirror needs, since a key may lack the right to."""

    async def attempt(call: Awaitable[object], *, is_optional: bool = False) -> None:
        try:
            await call
        except PluginFailed as failure:
            report.failures.append(failure)
        except (ProviderBadResponse, LimitExceeded):
            pass  # Sync gets past these: it reads by another way, and has no limit on its calls.
        except GatewayError as failure:
            if is_optional and isinstance(failure, ProviderAuthFailed):
                report.notes.append(f"the mirror will sync without some records: {failure}")
            else:
                report.failures.append(failure)

    await attempt(source.change_detector.changed_ids(_new_get(source), None, time.time()))
    keys = {link.kind: link.args[0] for one in invoices for link in _links(one) if link.args}
    for kind, relation in source.adapter.relations.items():
        for listing in relation.listings:
            first_page = source.pager.first_page(_new_get(source), listing)
            await attempt(first_page, is_optional=relation.is_sparse)
        if not relation.listings:
            await attempt(relation.fetch(_new_get(source), keys.get(kind, _PROBE_ID)))


def _links(invoice: Invoice) -> Iterator[Link]:
    for record in (invoice, *(invoice.line_items or ())):
        yield from (value for value in astuple(record) if isinstance(value, Link))


def _is_open_without_due_date(invoice: Invoice) -> bool:
    is_read = Part.DUE_DATE in invoice.holds - invoice.unreadable
    return bool(invoice.is_open and is_read and not invoice.due_date and not invoice.overdue_from)
