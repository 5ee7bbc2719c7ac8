"""Hyfin: everything is embedded, and the only list is a feed of changes."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from msgspec.structs import replace

from gateway.plugin import (
    Answer,
    Batch,
    DetailTypes,
    FeedAdapter,
    Fields,
    Filter,
    Get,
    Invoice,
    Listing,
    Movement,
    MovementKind,
    Part,
    Parts,
    ProviderBadResponse,
    Setting,
)
from gateway.providers.hyfin import details, mapping, payments

PAGE_SIZE = 1000
BEGINNING = datetime(1970, 1, 1, tzinfo=UTC)
TICK = timedelta(milliseconds=1)
OVERLAP = timedelta(seconds=2)
"""How far back a refresh reaches, for changes that were stamped before they were visible."""

_NOT_FOUND = re.compile(r"not\s+(be\s+)?found|does\s*n.t\s+exist|does not exist", re.IGNORECASE)
_NOT_THE_INVOICE = re.compile(r"\b(site|token|route)\b", re.IGNORECASE)


class Hyfin(FeedAdapter):
    name = "hyfin"
    description = "Hyfin: payment requests by text message and email."
    settings = (
        Setting("site_id", is_required=True),
        Setting("currency", is_required=True, parse=Setting.currency_code),
    )
    unsupported = frozenset(
        {
            Part.ISSUED_AT,
            Part.BILLING_PERIOD,
            Part.ORDER,
            Part.CORRECTIONS,
            Part.CORRECTION_OF,
            Part.KSEF,
        }
    )
    has_native_status = False
    detail_types = DetailTypes(
        details.HyfinDetails,
        line=details.HyfinLineDetails,
        customer=details.HyfinCustomerDetails,
        transaction=details.HyfinTransactionDetails,
    )

    def headers(self) -> dict[str, str]:
        return {"x-access-token": self.account.api_key}

    def is_not_found(self, answer: Answer) -> bool:
        """Hyfin documents no 404, so a failure whose words say so counts too."""
        if answer.status not in (200, 400) or b'"errors"' not in answer.body:
            return answer.status == 404
        body = self.error_body(answer)
        words = str(self.dig(body, "errors")) if self.dig(body, "success") is False else ""
        names_other = _NOT_THE_INVOICE.search(words) and "invoice" not in words.lower()
        return bool(_NOT_FOUND.search(words)) and not names_other

    def read_list(self, answer: Answer) -> Fields:
        fields = super().read_list(answer)
        if fields.json("success") is False:
            raise ProviderBadResponse(self.source, "refused the call (success: false)")
        return fields

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        site = self.account.settings["site_id"]
        answer = await get(self.target("/api/v3/site/{}/invoice/{}", site, native_id))
        fields = self.read(answer)
        return None if fields is None else await self.map_invoice(fields, parts, answer.body)

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        fields.use_currency(self.account.settings["currency"])
        return mapping.invoice(fields, self.source, parts, raw)

    def movements(self, invoice: Invoice) -> Iterator[Movement]:
        """Its refunds are among its payments. One that is only a mark on a payment has no date."""
        rows = invoice.transactions
        if type(rows) is not tuple or invoice.amount_paid is None:  # One of them is in doubt.
            yield Movement(MovementKind.RECEIVED)
            return
        received = tuple(row for row in rows if not payments.is_refund(row))
        yield from super().movements(replace(invoice, transactions=received))
        for row in filter(payments.is_refund, rows):
            yield Movement(MovementKind.REFUNDED, abs(row.amount), row.paid_on)

    def _row(self, fields: Fields) -> Invoice:
        fields.use_currency(self.account.settings["currency"])
        return mapping.row(fields, self.source)

    def listings(self, wanted: Filter) -> list[Listing]:
        return [Listing()] if wanted.currency in (None, self.account.settings["currency"]) else []

    async def batch(self, get: Get, listing: Listing, bookmark: str | None) -> Batch:
        after = BEGINNING if bookmark is None else datetime.fromisoformat(bookmark)
        site = self.account.settings["site_id"]
        envelope = self.read_list(
            await get(self.target("/api/v3.1/site/{}/invoices", site, updated_after=_stamp(after)))
        )
        rows = await self.rows(envelope, "records", self._row, "external_id")
        stamps = [row.invoice.updated_at for row in rows if row.invoice and row.invoice.updated_at]
        reached = envelope.instant("next_updated_after") or max(stamps, default=after)
        envelope.ignore("records_returned")
        matched = envelope.integer("records_matched")
        page_size = envelope.integer("limit") or PAGE_SIZE
        # Start again just before the last timestamp, which further invoices may share.
        resume = min(reached, max(stamps, default=reached)) - TICK
        # Without a count, a short answer may be a capped one, until a step brings nothing later.
        seems_last = len(rows) < page_size and resume <= after
        if not rows or (seems_last if matched is None else len(rows) >= matched):
            if matched and not rows:
                raise ProviderBadResponse(self.source, f"counts {matched} invoices, but sent none")
            # One invoice that is stamped in the future must not hide every change until then.
            latest = min(max(stamps), datetime.now(UTC)) - OVERLAP if stamps else after
            return Batch(rows, _stamp(latest), True, matched)

        if resume > after:
            return Batch(rows, _stamp(resume), False, matched)
        problem = f"has more invoices updated at {reached.isoformat()} than one answer holds"
        gap = ProviderBadResponse(self.source, f"{problem}, so some may be missing")
        return Batch(rows, _stamp(max(reached, after + TICK)), False, matched, gap)

    def customer_of(self, row: Fields) -> str | None:
        return row.child("customer").id("external_id")

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        return self.usable_ids([self.dig(event, "data", "invoice", "external_id")])


def _stamp(moment: datetime) -> str:
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
