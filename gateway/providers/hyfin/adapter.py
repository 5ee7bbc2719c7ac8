"""Hyfin embeds everything, and its only list is a feed of changes.

Amounts are in major units, and name no currency.
"""

import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from typing import Any

from msgspec.structs import replace

from gateway import plugin
from gateway.plugin import Batch, Fields, Get, Invoice, InvoiceStatus, Listing, Money, Part, Parts
from gateway.providers.hyfin import details, payments

# The key is `active`, which is all the status that an invoice has.
STATUSES = {True: InvoiceStatus.ISSUED, False: InvoiceStatus.VOID, None: InvoiceStatus.UNKNOWN}
PART_BY_FIELD = {
    "invoice_number": Part.NUMBER,
    "due_date": Part.DUE_DATE,
    "customer": Part.CUSTOMER_ID,
    "customer.external_id": Part.CUSTOMER_ID,
}
ROW_PARTS = plugin.ALL_PARTS - {Part.RAW}
VOID_ROW_PARTS_WITHOUT_PAYMENTS = ROW_PARTS - {
    Part.TRANSACTIONS,
    Part.PAYMENT_STATUS,
    Part.AMOUNT_PAID,
    Part.AMOUNT_REFUNDED,
    Part.PAID_AT,
    Part.WARNINGS,
}
ROW_PARTS_WITHOUT_PAYMENTS = VOID_ROW_PARTS_WITHOUT_PAYMENTS - {
    Part.AMOUNT_DUE,
    Part.IS_OPEN,
    Part.IS_OVERDUE,
}
PAGE_SIZE = 1000
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)
OVERLAP = timedelta(seconds=2)
"""A refresh reaches this far back, for changes that were stamped before they were visible."""
_NOT_FOUND = re.compile(r"not\s+(be\s+)?found|does\s*n.t\s+exist|does not exist", re.IGNORECASE)
_NOT_THE_INVOICE = re.compile(r"\b(site|token|route)\b", re.IGNORECASE)


def _map_invoice(fields: Fields, source: str, holds: Parts, raw: bytes | None) -> Invoice:
    native_id = fields.required("external_id", fields.id)
    totals = fields.child("totals")
    total = totals.required("total", totals.money)
    tax = totals.money("taxes" if "taxes" in totals else "tax")
    net = Money.difference(total, tax)
    status = STATUSES[payments.is_active(fields)]
    is_dated = fields.is_given("invoice_date")  # It defaults to the day of creation.
    date_key = "invoice_date" if is_dated else "created_at"
    issue_date = fields.calendar_date(date_key) if is_dated else fields.day(date_key)
    due_date = fields.calendar_date("due_date")
    lines = _map_lines(fields, total, net)
    customer, bill_to = _map_customer(fields.child("customer"), source)
    received = payments.PaymentSummary()
    if Part.TRANSACTIONS in holds:
        received = payments.summarize(fields, source, native_id, total)
    settlement = fields.settle(
        status,
        total,
        paid=received.paid,
        due_date=due_date,
        is_due_date_unreadable=fields.is_unreadable("due_date"),
    )
    is_paid = settlement["payment_status"] is plugin.PaymentStatus.PAID
    return Invoice(
        holds=holds,
        source=source,
        native_id=native_id,
        status=status,
        shown_from=_shown_from(fields, status, issue_date if is_dated else None),
        number=fields.label("invoice_number"),
        description=fields.text("description"),
        purchase_order_number=fields.label("po_number"),
        total=total,
        net_total=net,
        tax_total=tax,
        **settlement,
        amount_refunded=received.refunded,
        issue_date=issue_date,
        due_date=due_date,
        paid_at=received.last_paid_at if is_paid else None,
        created_at=fields.instant("created_at"),
        updated_at=fields.instant("updated_at"),
        line_items=lines,
        customer_id=customer.native_id if customer else None,
        customer=customer,
        bill_to=bill_to,
        transactions=received.transactions,
        details=fields.details(details.HyfinDetails),
        raw=raw,
        unreadable=fields.unreadable_parts(PART_BY_FIELD | {date_key: Part.ISSUE_DATE}),
        warnings=fields.warnings,
    )


def _shown_from(fields: Fields, status: InvoiceStatus, invoice_date: date | None) -> date | None:
    """Hyfin sends an invoice on its `invoice_date`, or at once if it has none."""
    if status is InvoiceStatus.UNKNOWN:
        return None
    if invoice_date is None:
        # An unreadable date, or a placeholder such as 9999-12-31, may be yet to come.
        return None if fields.is_given("invoice_date") else date.min
    is_sent = status is InvoiceStatus.ISSUED or _was_sent(fields, invoice_date)
    return invoice_date if is_sent else None


def _was_sent(fields: Fields, invoice_date: date) -> bool:
    """Tells whether a withdrawn invoice was sent. `updated_at` cannot: any later edit moves it."""
    notifications = fields.children("notifications") or ()
    days = [sent.day("at") for sent in notifications if sent.flag("error") is False]
    return any(day and day >= invoice_date for day in (fields.day("created_at"), *days))


def _map_lines(
    fields: Fields, total: Money, net: Money | None
) -> tuple[plugin.LineItem, ...] | None:
    lines = fields.children("lines")
    if lines is None:
        return None
    line_details = [line.details(details.HyfinLineDetails) for line in lines]
    # Hyfin does not say whether a line's total includes tax; only the sum can tell.
    line_sum = Money.sum_of((sent.total for sent in line_details), total)
    is_gross = line_sum == total
    is_net = not is_gross or line_sum == net
    if lines and not is_gross and (line_sum is None or line_sum != net):
        fields.warn(
            plugin.WarningCode.LINES_MISMATCH,
            "The lines add up to neither the net nor the gross total; they are shown as net.",
        )
    return tuple(
        plugin.LineItem(
            description=line.text("description") or (sent.product.name if sent.product else None),
            quantity=line.decimal("qty"),
            unit_price=line.money("unit_price"),
            net_amount=sent.total if is_net else None,
            gross_amount=sent.total if is_gross else None,
            details=sent,
        )
        for line, sent in zip(lines, line_details, strict=True)
    )


def _map_customer(
    person: Fields, source: str
) -> tuple[plugin.Customer | None, plugin.BillingDetails | None]:
    if not person:
        return None, None
    names = person.details(details.HyfinCustomerDetails)
    name = " ".join(filter(None, (names.first_name, names.last_name))) or None
    native_id, company = person.id("external_id"), names.account_name
    email, phone = person.text("email"), person.label("mobile_phone")
    customer = plugin.Customer(source, native_id, name or company, email, phone, details=names)
    return customer, plugin.BillingDetails(name, company, email, phone)


class Hyfin(plugin.FeedAdapter):
    name = "hyfin"
    description = "Hyfin: payment requests by text message and email."
    settings = (
        plugin.Setting("site_id", is_required=True),
        plugin.Setting("currency", is_required=True, parse=plugin.Setting.currency_code),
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
    movement_parts = frozenset()
    detail_types = plugin.DetailTypes(
        details.HyfinDetails,
        line=details.HyfinLineDetails,
        customer=details.HyfinCustomerDetails,
        transaction=details.HyfinTransactionDetails,
    )

    def headers(self) -> dict[str, str]:
        return {"x-access-token": self.account.api_key}

    def is_not_found(self, answer: plugin.Response) -> bool:
        """Hyfin documents no 404, so a failure whose message says "not found" counts too."""
        if answer.status not in (200, 400) or b'"errors"' not in answer.body:
            return answer.status == 404
        body = self.error_body(answer)
        message = str(self.dig(body, "errors")) if self.dig(body, "success") is False else ""
        is_about_other = _NOT_THE_INVOICE.search(message) and "invoice" not in message.lower()
        return bool(_NOT_FOUND.search(message)) and not is_about_other

    def read_list(self, answer: plugin.Response) -> Fields:
        fields = super().read_list(answer)
        if fields.json("success") is False:
            raise plugin.ProviderBadResponse(self.source, "refused the call (success: false)")
        return fields

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        site = self.account.settings["site_id"]
        response = await get(self.target("/api/v3/site/{}/invoice/{}", site, native_id))
        fields = self.read(response)
        return None if fields is None else await self.map_invoice(fields, parts, response.body)

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        fields.use_currency(self.account.settings["currency"])
        return _map_invoice(fields, self.source, parts, raw)

    def movements(self, invoice: Invoice) -> Iterator[plugin.Movement]:
        """Hyfin lists refunds among the payments. One that only marks a payment has no date."""
        rows = invoice.transactions
        if type(rows) is not tuple or invoice.amount_paid is None:  # One of them is in doubt.
            yield plugin.Movement(plugin.MovementKind.RECEIVED)
            return
        received = tuple(row for row in rows if not payments.is_refund(row))
        yield from super().movements(replace(invoice, transactions=received))
        for row in filter(payments.is_refund, rows):
            kind = plugin.MovementKind.REFUNDED
            yield plugin.Movement(kind, abs(row.amount), row.paid_on, transaction=row)

    def _map_row(self, fields: Fields) -> Invoice:
        """The list is not documented, so a row without `payments` may only be leaving them out."""
        fields.use_currency(self.account.settings["currency"])
        if fields.is_given("payments"):
            holds = ROW_PARTS
        elif payments.is_active(fields) is False:
            holds = VOID_ROW_PARTS_WITHOUT_PAYMENTS
        else:
            holds = ROW_PARTS_WITHOUT_PAYMENTS
        return _map_invoice(fields, self.source, holds, None)

    def listings(self, wanted: plugin.Filter) -> list[Listing]:
        return [Listing()] if wanted.currency in (None, self.account.settings["currency"]) else []

    async def batch(self, get: Get, listing: Listing, bookmark: str | None) -> Batch:
        after = EPOCH if bookmark is None else datetime.fromisoformat(bookmark)
        site = self.account.settings["site_id"]
        query = self.target("/api/v3.1/site/{}/invoices", site, updated_after=_timestamp(after))
        envelope = self.read_list(await get(query))
        rows = await self.rows(envelope, "records", self._map_row, "external_id")
        update_times = [r.invoice.updated_at for r in rows if r.invoice and r.invoice.updated_at]
        reached = envelope.instant("next_updated_after") or max(update_times, default=after)
        envelope.ignore("records_returned")
        matched = envelope.integer("records_matched")
        page_size = envelope.integer("limit") or PAGE_SIZE
        # Start again just before the last timestamp, which further invoices may share.
        resume = min(reached, max(update_times, default=reached)) - MILLISECOND
        # Without a count, a short response may be a capped one, until a step brings nothing later.
        seems_last = len(rows) < page_size and resume <= after
        if not rows or (seems_last if matched is None else len(rows) >= matched):
            if matched and not rows:
                problem = f"counts {matched} invoices, but sent none"
                raise plugin.ProviderBadResponse(self.source, problem)
            # One invoice that is stamped in the future must not hide every change until then.
            latest = min(max(update_times), datetime.now(UTC)) - OVERLAP if update_times else after
            return Batch(rows, _timestamp(latest), True, matched)

        if resume > after:
            return Batch(rows, _timestamp(resume), False, matched)
        problem = f"has more invoices updated at {reached.isoformat()} than one answer holds"
        gap = plugin.ProviderBadResponse(self.source, f"{problem}, so some may be missing")
        return Batch(rows, _timestamp(max(reached, after + MILLISECOND)), False, matched, gap)

    def customer_of(self, row: Fields) -> str | None:
        return row.child("customer").id("external_id")

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        return self.usable_ids([self.dig(event, "data", "invoice", "external_id")])


def _timestamp(moment: datetime) -> str:
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
