"""Alguna embeds only an invoice's lines, and its list rows lack the date they are sorted by."""

from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, date, datetime, time
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

from msgspec.structs import replace
from standardwebhooks import Webhook, WebhookVerificationError

from gateway import plugin
from gateway.plugin import Fields, Get, Invoice, InvoiceStatus, Listing, Page, Parts, Span
from gateway.providers.alguna import details, mapping, payments

API_VERSION = "2026-04-01"
PAGE_SIZE = 100
_UNSETTLED_STATUSES = "draft,upcoming,processing,pending_approval,scheduled,issued,overdue"
_SCAN_SORT = {
    "/invoices": "created_at:desc",
    "/customers": "created_at:desc",
    "/payments": None,
    "/refunds": "created_at:desc",
}
"""A scan sorts by these. Unlike the date of issue they never change, so no row moves meanwhile."""
# PENDING covers `issuing`, which the list does not take as a filter.
_NOT_FILTERABLE = {InvoiceStatus.PENDING, InvoiceStatus.UNKNOWN}
_MAPPERS: dict[str, Callable[[list[Fields], str, str], Any]] = {
    "customer": mapping.map_customer,
    "payments": payments.map_payments,
    "credit_notes": lambda records, source, _: payments.map_credit_notes(records, source),
    "refunds": lambda records, *_: payments.map_refunds(records),
}


class Alguna(plugin.SortedAdapter, plugin.OffsetAdapter):
    name = "alguna"
    description = "Alguna: subscription and usage billing."
    default_base_url = "https://api.alguna.io"
    default_rate_limit = "100/second"
    unsupported = mapping.UNSUPPORTED
    has_pdf = True
    signs_webhooks = True
    unsettled_listing = Listing((("status", _UNSETTLED_STATUSES),))
    movement_parts = frozenset()
    detail_types = plugin.DetailTypes(
        details.AlgunaDetails,
        line=details.AlgunaLineDetails,
        customer=details.AlgunaCustomerDetails,
        transaction=details.AlgunaTransactionDetails,
        correction=details.AlgunaCorrectionDetails,
    )

    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.account.api_key}", "Alguna-Version": API_VERSION}

    # One invoice

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        response = await get(self.target("/invoices/{}", native_id))
        fields = self.read(response)
        return None if fields is None else await self.map_invoice(fields, parts, response.body)

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        return mapping.map_invoice(fields, self.source, self._links(fields), parts, raw)

    def movements(self, invoice: Invoice) -> Iterator[plugin.Movement]:
        yield from super().movements(replace(invoice, corrections=None))
        yield from payments.credits_and_refunds(invoice)

    def _links(self, invoice: Fields) -> mapping.InvoiceLinks:
        invoice_id, customer_id = invoice.required("id", invoice.id), invoice.id("customer_id")

        def link(kind: str, key: str, pick: Callable[[Any], Any]) -> plugin.Link:
            read = partial(self._fetch_related, kind)
            return plugin.Link(self.source, invoice_id, kind, read, (key,), pick)

        links = mapping.InvoiceLinks(transactions=link("payments", invoice_id, tuple))
        if customer_id is not None:
            links["customer"] = link("customer", customer_id, attrgetter("customer"))
            links["bill_to"] = link("customer", customer_id, attrgetter("bill_to"))
            pick = partial(payments.corrections_of, invoice_id)
            links["corrections"] = link("credit_notes", customer_id, pick)
            links["refunds"] = link("refunds", customer_id, tuple)
        return links

    # Further calls

    @cached_property
    def relations(self) -> Mapping[str, plugin.Relation]:
        return {
            "customer": plugin.Relation(
                self._customer_records,
                self._stored_value,
                (Listing(path="/customers"),),
                lambda record: [native_id] if (native_id := record.id("id")) else None,
                is_shared=True,
            ),
            "payments": plugin.Relation(
                self._payment_records,
                self._stored_value,
                (Listing(path="/payments"),),
                payments.invoices_paid_by,
            ),
            "credit_notes": plugin.Relation(
                self._credit_note_records,
                self._stored_value,
                also_for="customer",
                unattached_movements=payments.unattached_movements,
                unattached_corrections=partial(payments.unattached_corrections, self.source),
            ),
            "refunds": plugin.Relation(
                self._refund_records,
                self._stored_value,
                (Listing(path="/refunds"),),
                lambda record: [owner] if (owner := record.id("customer_id")) else None,
                is_sparse=True,
            ),
        }

    async def _fetch_related(self, kind: str, get: Get, key: str) -> Any:
        return _MAPPERS[kind](await self.relations[kind].fetch(get, key), self.source, key)

    def _stored_value(self, _invoice: Invoice, link: plugin.Link, records: list[Fields]) -> Any:
        mapped = _MAPPERS[link.kind](records, self.source, link.args[0])
        return None if mapped is None else link.pick(mapped)

    async def _customer_records(self, get: Get, native_id: str) -> list[Fields]:
        fields = self.read(await get(self.target("/customers/{}", native_id)))
        return [] if fields is None else [fields]

    async def _payment_records(self, get: Get, invoice_id: str) -> list[Fields]:
        return await self._fetch_all(get, "/payments", invoice_id=invoice_id)

    async def _credit_note_records(self, get: Get, customer_id: str) -> list[Fields]:
        """Fetches all of a customer's credit notes, since the list has no filter by invoice."""
        return await self._fetch_all(get, "/credit-notes", customer_id=customer_id)

    async def _refund_records(self, get: Get, customer_id: str) -> list[Fields]:
        return await self._fetch_all(
            get, "/refunds", customer_id=customer_id, sort="created_at:desc"
        )

    async def _fetch_all(self, get: Get, path: str, **params: str) -> list[Fields]:
        """Fetches each record once, though a new one may push another onto the next page."""
        by_id: dict[str, Fields] = {}
        offset = 0
        while True:
            span, known = Span(offset, PAGE_SIZE), len(by_id)
            envelope = await self._fetch_list(get, path, params, span)
            records = self.records(envelope, "data")
            by_id |= {record.required("id", record.id): record for record in records}
            if _pagination(envelope, span, len(records)).is_last:
                return list(by_id.values())
            if len(by_id) == known:
                raise plugin.ProviderBadResponse(self.source, f"stopped short of the end of {path}")
            offset += len(records)

    async def _fetch_list(self, get: Get, path: str, params: dict[str, str], span: Span) -> Fields:
        query = self.target(path, **params, limit=span.limit, offset=span.offset)
        return self.read_list(await get(query))

    # The list

    def listings(self, wanted: plugin.Filter) -> list[Listing]:
        params = {"sort": "issue_date:desc"}
        statuses = wanted.status
        if wanted.is_overdue and statuses is not None:
            statuses &= {InvoiceStatus.ISSUED, InvoiceStatus.UNKNOWN}
        if statuses is not None and not statuses & _NOT_FILTERABLE:
            words = [word for word, status in mapping.STATUSES.items() if status in statuses]
            if wanted.is_overdue and words:
                words.remove("paid")
            if not words:
                return []
            params["status"] = ",".join(words)
        if wanted.issued_from and wanted.issued_from > date.min:
            params["issue_date_gte"] = self._timestamp(wanted.issued_from, time.min)
        if wanted.issued_to and wanted.issued_to < date.max:
            params["issue_date_lte"] = self._timestamp(wanted.issued_to, time.max)
        return self.by_customer(params, "customer_id", wanted)

    def _timestamp(self, day: date, at: time) -> str:
        local = datetime.combine(day, at, self.account.timezone)
        return local.astimezone(UTC).isoformat().replace("+00:00", "Z")

    async def page(self, get: Get, listing: Listing, number: int) -> Page:
        """Tops up a short page, since the next one will start a whole page further on."""
        params, offset = dict(listing.params), (number - 1) * PAGE_SIZE
        page = await self._fetch_page(get, params, Span(offset, PAGE_SIZE))
        rows = page.rows
        while page.rows and len(rows) < PAGE_SIZE and not page.is_last:
            page = await self._fetch_page(get, params, Span(offset + len(rows), PAGE_SIZE))
            rows += page.rows
        unique = {row.native_id or at: row for at, row in enumerate(rows[:PAGE_SIZE])}
        is_last = page.is_last and len(rows) <= PAGE_SIZE
        return Page(list(unique.values()), is_last, pages=page.pages)

    def span_with(self, offset: int, max_rows: int | None) -> Span:
        return Span(offset, max_rows or PAGE_SIZE)

    async def rows_at(self, get: Get, listing: Listing, span: Span) -> Page:
        path = listing.path or "/invoices"
        params = dict(listing.params) | ({"sort": sort} if (sort := _SCAN_SORT[path]) else {})
        return await self._fetch_page(get, params, span, path)

    async def _fetch_page(
        self, get: Get, params: dict[str, str], span: Span, path: str = "/invoices"
    ) -> Page:
        envelope = await self._fetch_list(get, path, params, span)
        if path == "/invoices":
            rows = await self.rows(envelope, "data", self._map_row)
        else:
            rows = self.related_rows(envelope, "data")
        return _pagination(envelope, span, len(rows))._replace(rows=rows)

    def _map_row(self, fields: Fields) -> Invoice:
        return mapping.map_row(fields, self.source, self._links(fields))

    def customer_of(self, row: Fields) -> str | None:
        return row.id("customer_id")

    # Webhooks

    @classmethod
    def check_webhook_secret(cls, secret: str) -> None:
        try:
            Webhook(secret)
        except Exception as error:  # The library has no one error for a bad secret.
            raise ValueError("copy the whole signing secret, which starts with whsec_") from error

    def verify_webhook(
        self, secret: str, headers: Mapping[str, str], body: bytes
    ) -> plugin.Authentic | None:
        signed = {
            f"webhook-{name}": headers.get(f"svix-{name}") or headers.get(f"webhook-{name}", "")
            for name in ("id", "timestamp", "signature")
        }
        try:
            Webhook(secret).verify(body, signed, json_parse=False)
        except (WebhookVerificationError, ValueError):
            return None
        return plugin.Authentic(delivery_id=signed["webhook-id"])

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        if str(self.dig(event, "type")).startswith("invoice."):
            return self.usable_ids([self.dig(event, "data", "id")])
        allocations = self.dig(event, "data", "allocations")
        objects = [self.dig(event, "data"), *(allocations if type(allocations) is list else ())]
        return self.usable_ids(self.dig(item, "invoiceId") for item in objects)


def _pagination(envelope: Fields, span: Span, length: int) -> Page:
    """Reads the pagination of a response with `length` records. Alguna counts only pages."""
    pagination = envelope.child("pagination")
    size, pages = pagination.integer("per_page") or span.limit, pagination.integer("total_pages")
    if pages is None:
        return Page([], is_last=length < size)
    end = span.offset + length
    is_last = end >= pages * size or (length < size and (end > (pages - 1) * size or pages == 1))
    return Page([], is_last, pages if size == 1 or pages == 0 else None, pages)
