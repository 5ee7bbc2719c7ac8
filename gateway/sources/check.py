"""Checks an adapter against a real account, by reading one page and one invoice uncached."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gateway.infra.http.budget import CallBudget
from gateway.infra.http.lenient_json import decode_json
from gateway.infra.http.response import Get
from gateway.model.enums import WarningCode
from gateway.model.errors import GatewayError, ProviderAuthFailed, ProviderBadResponse
from gateway.model.filters import Filter
from gateway.model.records import ALL_PARTS, DataWarning, Invoice, Part
from gateway.plugin.adapter import Adapter
from gateway.sources.pager import Pager
from gateway.sources.source import Source

MAX_CALLS = 10
"""An invoice's lines may come in pages."""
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


async def check_source(source: Source) -> CheckReport:
    payloads: list[Any] = []

    def decode(body: bytes) -> Any:
        payloads.append(_tracked(decode_json(body)))
        return payloads[-1]

    adapter = type(source.adapter)(source.adapter.account, decode)
    report = CheckReport(source.name, adapter.name)
    try:
        await _read(adapter, partial(source.cache.client.get, CallBudget.of(MAX_CALLS)), report)
    except GatewayError as failure:
        report.failures.append(failure)
        is_down = failure.code in ("PROVIDER_UNAVAILABLE", "PROVIDER_TIMEOUT")
        report.is_reachable = report.rows is not None or not is_down
        if isinstance(failure, ProviderAuthFailed):
            report.is_key_accepted = False
    report.unknown_fields = sorted({name for payload in payloads for name in _unread_keys(payload)})
    return report


async def _read(adapter: Adapter, get: Get, report: CheckReport) -> None:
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


def _is_open_without_due_date(invoice: Invoice) -> bool:
    is_read = Part.DUE_DATE in invoice.holds - invoice.unreadable
    return bool(invoice.is_open and is_read and not invoice.due_date and not invoice.overdue_from)
