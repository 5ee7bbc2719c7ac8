"""Aitronos Freddy bills the account itself. Amounts are in major units; its list has no order."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Any

from gateway import plugin
from gateway.plugin import Customer, Fields, Get, Invoice, InvoiceStatus, Listing, Page, Part, Parts
from gateway.providers.aitronos import details

STATUSES = {
    "draft": InvoiceStatus.DRAFT,
    "issued": InvoiceStatus.ISSUED,
    "paid": InvoiceStatus.ISSUED,
    "overdue": InvoiceStatus.ISSUED,
    "cancelled": InvoiceStatus.VOID,
}
# `cancelled` is left out: a draft can be cancelled too, and nothing tells the two apart.
SHOWN_TO_CUSTOMER = frozenset({"issued", "paid", "overdue"})
PART_BY_FIELD = {
    "invoice_number": Part.NUMBER,
    "issue_date": Part.ISSUE_DATE,
    "due_date": Part.DUE_DATE,
    "organization_id": Part.CUSTOMER_ID,
}
ROW_PARTS = plugin.ALL_PARTS - {Part.LINE_ITEMS, Part.WARNINGS, Part.RAW}
PAGE_SIZE = 100


def _map_invoice(fields: Fields, customer: Customer, holds: Parts, raw: bytes | None) -> Invoice:
    """Maps a look-up or a list's row, which is the same but for its `items`."""
    native_id = fields.required("id", fields.id)
    fields.required("currency", fields.currency)
    total = fields.required("total_amount", fields.money)
    net, tax = fields.money("subtotal"), fields.money("tax_amount")
    status, word = fields.choice("status", STATUSES, InvoiceStatus.UNKNOWN), fields.word("status")
    due_date = fields.day("due_date")
    name = fields.text("organization_name")
    own_details = fields.details(details.AitronosDetails)
    lines = None
    if Part.LINE_ITEMS in holds:
        percent = fields.percent("tax_rate")
        lines = fields.each("items", lambda item: _map_line(item, percent))
        fields.check_totals(total, net, tax)
        fields.check_lines([line.net_amount for line in lines or ()], net)
    # There are no part payments: the status says it all.
    paid = total if word == "paid" else total.zero()
    return Invoice(
        holds=holds,
        source=customer.source,
        native_id=native_id,
        direction=plugin.Direction.PAYABLE,
        status=status,
        native_status=fields.text("status"),
        shown_from=date.min if word in SHOWN_TO_CUSTOMER else None,
        number=fields.label("invoice_number"),
        total=total,
        net_total=net,
        tax_total=tax,
        **fields.settle(
            status,
            total,
            paid=None if status is InvoiceStatus.UNKNOWN else paid,
            said_paid=word == "paid",
            said_overdue=word == "overdue",
            due_date=due_date,
            is_due_date_unreadable=fields.is_unreadable("due_date"),
        ),
        issue_date=fields.day("issue_date"),
        issued_at=fields.instant("issue_date"),
        due_date=due_date,
        paid_at=fields.instant("payment_date"),
        created_at=fields.instant("created_at"),
        updated_at=fields.instant("updated_at"),
        billing_period=fields.period("billing_period_start", "billing_period_end"),
        line_items=lines,
        bill_to=plugin.BillingDetails(name, name) if name else None,
        customer_id=customer.native_id,
        customer=customer,
        details=own_details,
        raw=raw,
        unreadable=fields.unreadable_parts(PART_BY_FIELD),
        warnings=fields.warnings if Part.WARNINGS in holds else None,
    )


def _map_line(item: Fields, tax_rate: Decimal | None) -> plugin.LineItem:
    return plugin.LineItem(
        native_id=item.id("id"),
        description=item.text("description"),
        quantity=item.decimal("quantity"),
        unit=item.text("unit"),
        unit_price=item.money("unit_price"),
        net_amount=item.money("amount"),
        tax_rate=tax_rate,
        details=item.details(details.AitronosLineDetails),
    )


class Aitronos(plugin.OffsetAdapter):
    name = "aitronos"
    description = "Aitronos Freddy: what an organization owes for its use of AI models."
    default_base_url = "https://api.aitronos.com/v1"
    default_rate_limit = "100/minute"
    calls_per_day = 10_000
    direction = plugin.Direction.PAYABLE
    unsupported = frozenset(
        {
            Part.DESCRIPTION,
            Part.PURCHASE_ORDER_NUMBER,
            Part.AMOUNT_REFUNDED,
            Part.TRANSACTIONS,
            Part.ORDER,
            Part.CORRECTIONS,
            Part.CORRECTION_OF,
            Part.KSEF,
        }
    )
    has_pdf = True
    movement_parts = frozenset()
    detail_types = plugin.DetailTypes(
        details.AitronosDetails,
        line=details.AitronosLineDetails,
        customer=details.AitronosCustomerDetails,
    )

    def headers(self) -> dict[str, str]:
        return {"X-API-Key": self.account.api_key}

    def refusal(self, answer: plugin.Response) -> plugin.ProviderError:
        if self.dig(self.error_body(answer), "error", "code") != "ORGANIZATION_ACCESS_DENIED":
            return super().refusal(answer)
        return plugin.ProviderAuthFailed(
            self.source,
            "refused the gateway's API key for another organization's record",
            trace_id=answer.trace_id,
            about_one_record=True,
        )

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        response = await get(self.target("/invoices/{}", native_id))
        fields = self.read(response)
        return None if fields is None else await self.map_invoice(fields, parts, response.body)

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        return _map_invoice(fields, self._map_customer(fields), parts, raw)

    def movements(self, invoice: Invoice) -> Iterator[plugin.Movement]:
        """Yields one payment at most: Aitronos lists none, and an invoice is paid all at once."""
        if paid := invoice.amount_paid:
            yield plugin.Movement(plugin.MovementKind.RECEIVED, paid, invoice.paid_at)

    def _map_customer(self, invoice: Fields) -> Customer:
        native_id, name = invoice.id("organization_id"), invoice.text("organization_name")
        if native_id is None:
            return Customer(self.source, None, name)
        invoice_id = invoice.required("id", invoice.id)
        link = self.links(invoice_id, "organization", self._organization, native_id)
        return Customer(
            self.source, native_id, name, details=link("details"), warnings=link("warnings")
        )

    async def _organization(self, get: Get, native_id: str) -> Customer | None:
        fields = self.read(await get(self.target("/organizations/{}", native_id)))
        if fields is None:
            return None
        profile = fields.details(details.AitronosCustomerDetails)
        return Customer(self.source, native_id, details=profile, warnings=fields.warnings)

    def listings(self, wanted: plugin.Filter) -> list[Listing]:
        # `status` takes one word. Which date `year` and `month` test is not documented.
        # `status=paid` would miss what is PAID because nothing is due, such as a free invoice.
        words = [word for word, status in STATUSES.items() if wanted.status == frozenset({status})]
        return [Listing((("status", words[0]),))] if len(words) == 1 else [Listing()]

    def span_with(self, offset: int, max_rows: int | None) -> plugin.Span:
        return plugin.Span(offset, max_rows or PAGE_SIZE)

    async def rows_at(self, get: Get, listing: Listing, span: plugin.Span) -> Page:
        query = self.target("/invoices", **dict(listing.params), skip=span.offset, limit=span.limit)
        envelope = self.read_list(await get(query))
        envelope.ignore("skip", "limit")
        rows = await self.rows(envelope, "invoices", self._map_row)
        total = envelope.required("total", envelope.integer)
        return Page(rows, span.offset + len(rows) >= total, total)

    def customer_of(self, row: Fields) -> str | None:
        return row.id("organization_id")

    def _map_row(self, fields: Fields) -> Invoice:
        fields.ignore("items")
        return self.invoice_from(fields, ROW_PARTS)

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        # The payload is not documented, so any invoice id at the top of `data` counts.
        data = self.dig(event, "data")
        values = data.values() if isinstance(data, dict) else ()
        return self.usable_ids(value for value in values if str(value).startswith("inv_"))
