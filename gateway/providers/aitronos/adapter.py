"""Aitronos Freddy: invoices issued *to* the account, in major units, in a list with no order."""

from collections.abc import Iterator
from typing import Any

from gateway.plugin import (
    ALL_PARTS,
    Answer,
    Customer,
    DetailTypes,
    Direction,
    Fields,
    Filter,
    Get,
    Invoice,
    Listing,
    Movement,
    MovementKind,
    OffsetAdapter,
    Page,
    Part,
    Parts,
    ProviderAuthFailed,
    ProviderError,
    Span,
)
from gateway.providers.aitronos import details, mapping

IN_A_ROW = ALL_PARTS - {Part.LINE_ITEMS, Part.WARNINGS, Part.RAW}
PAGE_SIZE = 100


class Aitronos(OffsetAdapter):
    name = "aitronos"
    description = "Aitronos Freddy: what an organization owes for its use of AI models."
    default_base_url = "https://api.aitronos.com/v1"
    default_rate_limit = "100/minute"
    calls_per_day = 10_000
    direction = Direction.PAYABLE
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
    detail_types = DetailTypes(
        details.AitronosDetails,
        line=details.AitronosLineDetails,
        customer=details.AitronosCustomerDetails,
    )

    def headers(self) -> dict[str, str]:
        return {"X-API-Key": self.account.api_key}

    def refusal(self, answer: Answer) -> ProviderError:
        if self.dig(self.error_body(answer), "error", "code") != "ORGANIZATION_ACCESS_DENIED":
            return super().refusal(answer)
        return ProviderAuthFailed(
            self.source,
            "refused the gateway's API key for another organization's record",
            trace_id=answer.trace_id,
            about_one_record=True,
        )

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        answer = await get(self.target("/invoices/{}", native_id))
        fields = self.read(answer)
        return None if fields is None else await self.map_invoice(fields, parts, answer.body)

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        return mapping.invoice(fields, self._customer(fields), parts, raw)

    def movements(self, invoice: Invoice) -> Iterator[Movement]:
        """It lists no payments, and an invoice is paid all at once."""
        if invoice.amount_paid:
            yield Movement(MovementKind.RECEIVED, invoice.amount_paid, invoice.paid_at)

    def _customer(self, invoice: Fields) -> Customer:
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

    def listings(self, wanted: Filter) -> list[Listing]:
        # `status` takes one word. Which date `year` and `month` test is not documented.
        # `status=paid` would miss what is PAID because nothing is due, such as a free invoice.
        statuses = mapping.STATUSES.items()
        words = [word for word, status in statuses if wanted.status == frozenset({status})]
        return [Listing((("status", words[0]),))] if len(words) == 1 else [Listing()]

    def span_with(self, offset: int, max_rows: int | None) -> Span:
        return Span(offset, max_rows or PAGE_SIZE)

    async def rows_at(self, get: Get, listing: Listing, span: Span) -> Page:
        query = self.target("/invoices", **dict(listing.params), skip=span.offset, limit=span.limit)
        envelope = self.read_list(await get(query))
        envelope.ignore("skip", "limit")
        rows = await self.rows(envelope, "invoices", self._row)
        total = envelope.required("total", envelope.integer)
        return Page(rows, span.offset + len(rows) >= total, total)

    def customer_of(self, row: Fields) -> str | None:
        return row.id("organization_id")

    def _row(self, fields: Fields) -> Invoice:
        fields.ignore("items")
        return mapping.invoice(fields, self._customer(fields), IN_A_ROW, None)

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        # The payload is not documented, so any invoice id at the top of `data` counts.
        data = self.dig(event, "data")
        values = data.values() if isinstance(data, dict) else ()
        return self.usable_ids(value for value in values if str(value).startswith("inv_"))
