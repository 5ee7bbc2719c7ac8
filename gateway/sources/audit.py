"""Tries an adapter's assumptions on a real account: one page and one invoice, past the cache."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gateway.infra.http.budget import CallBudget
from gateway.infra.http.lenient_json import decode_json
from gateway.infra.http.response import Get
from gateway.model.enums import WarningCode
from gateway.model.errors import (
    GatewayError,
    ProviderAuthFailed,
    ProviderBadResponse,
)
from gateway.model.filters import Filter
from gateway.model.records import ALL_PARTS, DataWarning, Invoice
from gateway.plugin.adapter import Adapter, CursorAdapter, FeedAdapter, OffsetAdapter, SortedAdapter
from gateway.plugin.listing import Row
from gateway.sources.source import Source

MAX_CALLS = 10
"""An invoice's lines may come in pages."""
_MISMATCHES = (WarningCode.TOTALS_MISMATCH, WarningCode.LINES_MISMATCH)


@dataclass
class Findings:
    source: str
    provider: str
    is_reachable: bool = True
    is_key_accepted: bool | None = None
    rows: int | None = None
    has_read_invoice: bool = False
    failures: list[GatewayError] = field(default_factory=list)
    warnings: list[DataWarning] = field(default_factory=list)
    unknown_fields: list[str] = field(default_factory=list)


class _Watched(dict[str, Any]):
    """A JSON object that records which of its keys an adapter asks for."""

    def __init__(self, data: dict[str, Any]) -> None:
        super().__init__({key: _watch(value) for key, value in data.items()})
        self.asked: set[str] = set()

    def get(self, key: str, default: Any = None, /) -> Any:
        self.asked.add(key)
        return super().get(key, default)


def _watch(value: Any) -> Any:
    if isinstance(value, list):
        return [_watch(item) for item in value]
    return _Watched(value) if isinstance(value, dict) else value


def _unasked(value: Any, path: str = "") -> Iterator[str]:
    """An object that was not opened at all is one that is offered whole, as JSON."""
    if isinstance(value, list):
        for item in value:
            yield from _unasked(item, f"{path.removesuffix('.')}[].")
    elif isinstance(value, _Watched) and value.asked:
        for key, item in value.items():
            yield from _unasked(item, f"{path}{key}.") if key in value.asked else [path + key]


async def audit(source: Source) -> Findings:
    answers: list[Any] = []

    def decode(body: bytes) -> Any:
        answers.append(_watch(decode_json(body)))
        return answers[-1]

    adapter = type(source.adapter)(source.adapter.account, decode)
    found = Findings(source.name, adapter.name)
    try:
        await _read(adapter, partial(source.cache.upstream.get, CallBudget.of(MAX_CALLS)), found)
    except GatewayError as failure:
        found.failures.append(failure)
        found.is_reachable = found.rows is not None or failure.code not in (
            "PROVIDER_UNAVAILABLE",
            "PROVIDER_TIMEOUT",
        )
        if isinstance(failure, ProviderAuthFailed):
            found.is_key_accepted = False
    found.unknown_fields = sorted({name for answer in answers for name in _unasked(answer)})
    return found


async def _read(adapter: Adapter, get: Get, found: Findings) -> None:
    rows = await _first_rows(adapter, get)
    found.is_key_accepted, found.rows = True, len(rows)
    found.failures += [row.error for row in rows if row.error]
    invoices: list[Invoice | None] = [row.invoice for row in rows]
    if native_id := next((row.native_id for row in rows if row.native_id and not row.error), None):
        invoices.append(await adapter.invoice(get, native_id, ALL_PARTS))
        if invoices[-1] is None:
            raise ProviderBadResponse(adapter.source, "does not find an invoice from its own list")
        found.has_read_invoice = True
    warnings = (warning for invoice in invoices if invoice for warning in invoice.warnings or ())
    found.warnings = list(dict.fromkeys(w for w in warnings if w.code not in _MISMATCHES))


async def _first_rows(adapter: Adapter, get: Get) -> list[Row]:
    (listing,) = adapter.listings(Filter())
    if isinstance(adapter, SortedAdapter):
        return (await adapter.page(get, listing, 1)).rows
    if isinstance(adapter, OffsetAdapter):
        return (await adapter.rows_at(get, listing, adapter.span_with(0, None))).rows
    if isinstance(adapter, CursorAdapter):
        return (await adapter.rows_after(get, listing, None)).rows
    assert isinstance(adapter, FeedAdapter)
    return (await adapter.batch(get, listing, None)).rows
