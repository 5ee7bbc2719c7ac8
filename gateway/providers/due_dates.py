"""Applies a source's `default_due_days` to any adapter, so that none has to know of it."""

import dataclasses
from collections.abc import Awaitable, Callable
from datetime import date, timedelta
from functools import wraps
from typing import Any

from msgspec.structs import replace

from gateway.model.enums import InvoiceKind
from gateway.model.filters import Filter
from gateway.model.records import Invoice, Part, Parts
from gateway.plugin.adapter import Adapter
from gateway.plugin.listing import Listing

_LIST_METHODS = ("page", "rows_at", "rows_after", "batch")
_NEEDED_FOR = {
    Part.DUE_DATE: frozenset({Part.ISSUE_DATE}),
    Part.IS_OVERDUE: frozenset({Part.ISSUE_DATE, Part.DUE_DATE, Part.IS_OPEN}),
}


def with_default_due_dates(adapter: type[Adapter], days: int) -> type[Adapter]:
    """Returns a subclass whose invoices without a due date are due so many days after issue."""

    def dated(invoice: Invoice | None) -> Invoice | None:
        return invoice and _with_due_date(invoice, days)

    async def invoice(self: Adapter, *args: Any, **options: Any) -> Invoice | None:
        return dated(await adapter.invoice(self, *args, **options))

    def invoice_from(self: Adapter, *args: Any, **options: Any) -> Invoice | None:
        return dated(adapter.invoice_from(self, *args, **options))

    def look_up_holds(self: Adapter, wanted: Parts) -> Parts:
        needed = (parts for part, parts in _NEEDED_FOR.items() if part in wanted)
        return _without_undecidable(adapter.look_up_holds(self, wanted.union(*needed)))

    def listings(self: Adapter, wanted: Filter) -> list[Listing]:
        """Keeps the due date out of the provider's filter, which knows nothing of the default."""
        is_open = True if wanted.is_overdue else wanted.is_open
        wider = dataclasses.replace(
            wanted, is_open=is_open, is_overdue=None, due_from=None, due_to=None
        )
        return adapter.listings(self, wider)

    def with_dated_rows(read: Callable[..., Awaitable[Any]]) -> Callable[..., Any]:
        @wraps(read)
        async def read_dated(self: Adapter, *args: Any, **options: Any) -> Any:
            page = await read(self, *args, **options)
            return page._replace(
                rows=[row._replace(invoice=dated(row.invoice)) for row in page.rows]
            )

        return read_dated

    lists = (name for name in _LIST_METHODS if hasattr(adapter, name))
    members = {
        **{name: with_dated_rows(getattr(adapter, name)) for name in lists},
        **{method.__name__: method for method in (invoice, invoice_from, look_up_holds, listings)},
        "unsupported": adapter.unsupported - {Part.DUE_DATE, Part.IS_OVERDUE},
        "__wrapped__": adapter,
    }
    return type(adapter.__name__, (adapter,), {**members, "__module__": adapter.__module__})


def _without_undecidable(holds: Parts) -> Parts:
    return holds.difference(part for part, needed in _NEEDED_FOR.items() if not needed <= holds)


def _with_due_date(invoice: Invoice, days: int) -> Invoice:
    has_own = invoice.due_date is not None or Part.DUE_DATE in invoice.unreadable
    if has_own or invoice.kind is InvoiceKind.CORRECTION:
        return invoice
    is_closed = Part.IS_OPEN in invoice.holds and invoice.is_open is False
    holds = _without_undecidable(invoice.holds)
    invoice = replace(
        invoice, holds=holds | (invoice.holds & {Part.IS_OVERDUE}) if is_closed else holds
    )
    if Part.DUE_DATE not in holds or invoice.issue_date is None:
        return invoice
    due_date = min(invoice.issue_date, date.max - timedelta(days + 1)) + timedelta(days)
    if is_closed or invoice.overdue_from is not None:  # The provider may call it overdue itself.
        return replace(invoice, due_date=due_date)
    overdue_from, is_certain = due_date + timedelta(1), bool(invoice.is_open)
    return replace(
        invoice, due_date=due_date, overdue_from=overdue_from, is_overdue_certain=is_certain
    )
