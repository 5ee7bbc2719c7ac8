"""Tamio embeds everything. The shape of its list's response is inferred, not documented."""

from collections.abc import Iterator, Mapping
from datetime import date, datetime, time
from typing import Any

from msgspec.structs import replace

from gateway import plugin
from gateway.plugin import DetailTypes, Fields, Get, Invoice, Listing, Page, Parts, Span
from gateway.providers.tamio import mapping
from gateway.providers.tamio.details import TamioCustomerDetails, TamioDetails, TamioLineDetails

PAGE_SIZE = 50
RESOURCE_NOT_FOUND = 1002
_NEWEST_FIRST = {"sort_by": "datebought", "order": "desc"}
_DAY = 86_400
_UNIX_YEARS = range(1971, 2038)


class Tamio(plugin.SortedAdapter, plugin.OffsetAdapter):
    name = "tamio"
    description = "Tamio: a shop and billing platform, in which an invoice is also the order."
    default_base_url = "https://api.tamio.com/v2"
    unsupported = mapping.UNSUPPORTED
    in_minor_units = True
    unsettled_listing = Listing((*_NEWEST_FIRST.items(), ("status", "unpaid")))
    movement_parts = frozenset()
    detail_types = DetailTypes(TamioDetails, line=TamioLineDetails, customer=TamioCustomerDetails)

    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.account.api_key}"}

    def is_not_found(self, answer: plugin.Response) -> bool:
        if answer.status == 400:
            return bool(self.dig(self.error_body(answer), "error_code") == RESOURCE_NOT_FOUND)
        return answer.status == 404

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        response = await get(self.target("/invoices/retrieve/{}", native_id))
        envelope = self.read(response)
        if envelope is None:
            return None
        envelope.ignore("status")
        data = envelope.json("invoice")
        if not isinstance(data, dict):
            problem = "sent an answer without the expected 'invoice'"
            raise plugin.ProviderBadResponse(self.source, problem)
        return await self.map_invoice(self.fields(data), parts, response.body)

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        return mapping.map_invoice(fields, self.source, parts, raw)

    async def invoice_ids_of_order(self, get: Get, order_id: str) -> list[str]:
        return [order_id]

    def record_in(self, body: bytes) -> Mapping[str, Any]:
        record: Mapping[str, Any] = super().record_in(body)["invoice"]
        return record

    def movements(self, invoice: Invoice) -> Iterator[plugin.Movement]:
        """`refunds` and `refunded_total` tell of the same money, and only the list has dates."""
        details, paid, refunded = invoice.details, invoice.amount_paid, invoice.amount_refunded
        assert isinstance(details, TamioDetails)
        status = self.status_key(invoice.native_status or "")
        is_in_instalments = details.is_instalment or status in ("partially_paid", "completed")
        for movement in super().movements(invoice):
            # Instalments are given as one sum, with one of their dates.
            is_undated = movement.kind is plugin.MovementKind.RECEIVED and is_in_instalments
            yield replace(movement, at=None) if is_undated else movement
        if details.paid and invoice.total.amount and paid and not paid.amount:
            # It is only called paid. Whether any money came is unknown.
            yield plugin.Movement(plugin.MovementKind.RECEIVED, applied=paid)
        has_amount = invoice.corrections or (isinstance(refunded, plugin.Money) and refunded.amount)
        if status.endswith(("refunded", "reversed")) and not has_amount:
            yield plugin.Movement(plugin.MovementKind.REFUNDED)

    def listings(self, wanted: plugin.Filter) -> list[Listing]:
        # Not `status` or `filter`: what they match is not documented well enough to lose nothing.
        params = dict(_NEWEST_FIRST)
        if wanted.currency:
            params["currency"] = wanted.currency
        # Whether these two are inclusive is not documented, so each is wider than the day.
        if wanted.issued_from and wanted.issued_from.year in _UNIX_YEARS:
            params["from"] = str(self._midnight(wanted.issued_from) - 1)
        if wanted.issued_to and wanted.issued_to.year in _UNIX_YEARS:
            params["to"] = str(self._midnight(wanted.issued_to) + 2 * _DAY)
        return self.by_customer(params, "customer_id", wanted)

    def _midnight(self, day: date) -> int:
        return int(datetime.combine(day, time.min, self.account.timezone).timestamp())

    async def page(self, get: Get, listing: Listing, number: int) -> Page:
        page = await self.rows_at(get, listing, Span((number - 1) * PAGE_SIZE, PAGE_SIZE))
        # Pages may be smaller than was asked for, and then the count says nothing of the end.
        is_end = (number - 1) * PAGE_SIZE + len(page.rows) == page.total
        return page._replace(is_last=page.is_last and (is_end or not page.rows))

    def span_with(self, offset: int, max_rows: int | None) -> Span:
        """A page starts at a multiple of its size, so the size decides where it can start."""
        size = max(range(max_rows or PAGE_SIZE, 0, -1), key=lambda size: size - offset % size)
        return Span(offset - offset % size, size)

    async def rows_at(self, get: Get, listing: Listing, span: Span) -> Page:
        number = span.offset // span.limit + 1
        params = {**dict(listing.params), "page": number, "per_page": span.limit}
        envelope = self.read_list(await get(self.target("/invoices/list", **params)))
        envelope.ignore("status")
        rows = await self.rows(envelope, "invoices", lambda row: mapping.map_row(row, self.source))
        total = envelope.integer("total_results")
        is_last = len(rows) < span.limit if total is None else span.offset + len(rows) >= total
        return Page(rows, is_last, total)

    def customer_of(self, row: Fields) -> str | None:
        return row.child("customer_information").id("id")

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        return self.usable_ids([self.dig(event, "data", "invoice", "id")])
