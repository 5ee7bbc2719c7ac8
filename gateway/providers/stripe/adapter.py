"""Stripe embeds the customer and the payments by `expand[]`, and logs what has changed."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from gateway import plugin
from gateway.plugin import Fields, Get, Invoice, InvoiceStatus, Listing, Page, Part, Parts
from gateway.providers.stripe import api, details, events, mapping, movements, payments
from gateway.providers.stripe.api import StripeApi
from gateway.providers.stripe.links import StripeLinks

MINOR_UNIT_DIGITS = {"ISK": 2, "UGX": 2, "MGA": 0}
"""Stripe's decimals differ from ISO's for these currencies."""
_EXPANSIONS = {"customer": mapping.CUSTOMER_PARTS, "payments": mapping.PAYMENT_PARTS}
_LIST_EXPANSIONS = {
    "/invoices": tuple(_EXPANSIONS),
    "/refunds": payments.REFUND_EXPANSIONS,
    "/disputes": payments.REFUND_EXPANSIONS,
}
ROW_PARTS = plugin.ALL_PARTS - {Part.RAW}
# Whoever has one of these can read or pay the invoice, so they are neither shown nor stored.
_SECRET_KEYS = (
    "hosted_invoice_url",
    "invoice_pdf",
    "pdf",
    "client_secret",
    "confirmation_secret",
    "receipt_url",
    "next_action",
)
# A merchant may have copied one into metadata or a footer.
_SECRET_TEXT = re.compile(
    r"https?://(?:invoice|pay|payments)\.stripe\.com/\S*|\b[a-z]{2,6}_[A-Za-z0-9]+_secret_\w+"
)
_KEPT_KEYS = {
    "charge": ("id", "object", "amount_captured"),
    "dispute": (
        "id",
        "object",
        "amount",
        "currency",
        "created",
        "status",
        "charge",
        "payment_intent",
    ),
}
"""The rest of these objects describes the payer and their card, which nothing here needs."""


def _parse_account_id(text: str) -> str:
    if not re.fullmatch(r"acct_\w+", text, re.ASCII):
        raise ValueError("write the id of the connected account, which starts with acct_")
    return text


class Stripe(StripeApi):
    name = "stripe"
    description = "Stripe: Billing and Invoicing."
    default_base_url = "https://api.stripe.com"
    default_rate_limit = "25/second"
    default_download_hosts = ("pay.stripe.com", "stripe-upload-api.s3.us-west-1.amazonaws.com")
    calls_per_day = 10_000 // 31
    calls_per_payment = 500
    allowance_is_per_key = True
    settings = (plugin.Setting("account_id", parse=_parse_account_id),)
    unsupported = mapping.UNSUPPORTED
    in_minor_units = True
    has_pdf = True
    statuses_without_pdf = frozenset({InvoiceStatus.DRAFT})
    has_payment_url = True
    has_event_log = True
    signs_webhooks = True
    movement_parts = frozenset()
    detail_types = plugin.DetailTypes(
        details.StripeDetails,
        line=details.StripeLineDetails,
        customer=details.StripeCustomerDetails,
        transaction=details.StripeTransactionDetails,
        correction=details.StripeCorrectionDetails,
    )

    def __init__(self, account: Any, *args: Callable[[bytes], Any]) -> None:
        digits = MINOR_UNIT_DIGITS | dict(account.minor_unit_digits)
        super().__init__(replace(account, minor_unit_digits=digits), *args)
        self._links = StripeLinks(self)
        self.relations = self._links.relations()

    def redacted(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        return _redact_record(record)

    def movements(self, invoice: Invoice) -> Iterator[plugin.Movement]:
        yield from movements.with_credit_note_parts(super().movements(invoice))
        yield from movements.balance_and_closings(invoice)

    # One invoice

    def look_up_holds(self, wanted: Parts) -> Parts:
        groups = (mapping.CUSTOMER_PARTS, mapping.PAYMENT_PARTS, mapping.LINE_PARTS)
        unwanted = [group for group in groups if not group & wanted]
        if wanted & {Part.RAW, Part.WARNINGS} or not unwanted:
            return plugin.ALL_PARTS
        return plugin.ALL_PARTS.difference({Part.RAW, Part.WARNINGS}, *unwanted)

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        expand = [name for name, group in _EXPANSIONS.items() if group & parts]
        response = await self.call(get, "/invoices/{}", native_id, expand=expand)
        fields = self.read(response)
        if fields is None:
            return None
        fields.required("id", fields.id)
        lists, complete = {}, partial(self._complete_list, get, fields)
        if parts & mapping.LINE_PARTS and not api.is_complete(fields, "lines"):
            lists["lines"] = await complete("lines", "/invoices/{}/lines", native_id)
        if parts & mapping.PAYMENT_PARTS and api.is_truncated(fields, "payments"):
            lists["payments"] = await complete("payments", "/invoice_payments", invoice=native_id)
        if not lists:
            return await self.map_invoice(fields, parts, response.body)
        record = {**fields.data, **lists}
        return await self.map_invoice(self.fields(record), parts, self.encode(record))

    async def _complete_list(
        self, get: Get, invoice: Fields, key: str, path: str, /, *segments: str, **params: str
    ) -> dict[str, Any]:
        """Completes an embedded list, so that the stored response has all of its records."""
        embedded = invoice.child(key)
        first = embedded.children("data") or []
        after = first[-1].id("id") if first else None
        rest = await self.fetch_all(get, path, *segments, after=after, expand=(), **params)
        records = [*first, *rest] if after else rest
        count = embedded.integer("total_count")
        if count not in (None, len(records)):
            problem = f"gave {len(records)} of an invoice's {count} {key}"
            raise plugin.ProviderBadResponse(self.source, problem, about_one_record=True)
        return {**embedded.data, "data": [record.data for record in records], "has_more": False}

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        return mapping.map_invoice(fields, self._links, parts, raw)

    async def pdf_location(self, get: Get, native_id: str) -> plugin.PdfLocation | None:
        """Fetches the invoice again, since its link expires."""
        fields = self.read(await self.call(get, "/invoices/{}", native_id))
        if fields is None or (url := fields.reference("invoice_pdf")) is None:
            return None
        return plugin.PdfLocation(url, needs_key=False, invoice_number=fields.label("number"))

    # Lists

    def listings(self, wanted: plugin.Filter) -> list[Listing]:
        """The list has no filter by the date of issue, and takes one status at most."""
        if wanted.status is None or InvoiceStatus.UNKNOWN in wanted.status:
            return self.by_customer({}, "customer", wanted)
        words = [word for word, status in mapping.STATUSES.items() if status in wanted.status]
        if wanted.is_overdue or wanted.is_open:
            words = [word for word in words if word == "open"]
        params = {"status": words[0]} if len(words) == 1 else {}
        return self.by_customer(params, "customer", wanted) if words else []

    async def rows_after(self, get: Get, listing: Listing, last_id: str | None) -> Page:
        path = listing.path or "/invoices"
        response = await self.call(
            get,
            path,
            expand=[f"data.{name}" for name in _LIST_EXPANSIONS.get(path, ())],
            limit=api.PAGE_SIZE,
            starting_after=last_id,
            **dict(listing.params),
        )
        if self.missing_parameter(response) == "customer":
            return Page([], is_last=True)
        if last_id and self.is_not_found(response):
            return Page([], is_last=False)
        envelope = self.read_list(response)
        if listing.path:
            rows = self.related_rows(envelope, "data")
        else:
            rows = await self.rows(envelope, "data", lambda row: self.invoice_from(row, ROW_PARTS))
        return Page(rows, is_last=not self.has_more(envelope))

    def customer_of(self, row: Fields) -> str | None:
        return api.expandable_id(row, "customer")

    # Changes

    async def changes(self, get: Get, bookmark: str | None, now: float) -> plugin.Changes | None:
        return await events.changes_since(self, get, bookmark, now)

    @classmethod
    def check_webhook_secret(cls, secret: str) -> None:
        if not secret.startswith("whsec_"):
            raise ValueError("copy the whole signing secret, which starts with whsec_")

    def verify_webhook(
        self, secret: str, headers: Mapping[str, str], body: bytes
    ) -> plugin.Authentic | None:
        return events.verify_signature(secret, headers.get("stripe-signature", ""), body)

    def ignores_webhook(self, event: Any) -> bool:
        """A platform's endpoint gets the events of all its connected accounts."""
        account_id = self.account.settings.get("account_id")
        is_foreign = account_id and events.is_of_another_account(event, account_id)
        return bool(is_foreign) or not events.may_change_invoices(event)

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        """Returns no id for a refund or a customer. The mirror then asks the event log."""
        return self.usable_ids([events.invoice_id_in(event)])


def _redact_record(record: Mapping[str, Any]) -> dict[str, Any]:
    if kept := _KEPT_KEYS.get(str(record.get("object"))):
        record = {key: record[key] for key in kept if key in record}
    return {key: _redact(value) for key, value in StripeApi.without(record, *_SECRET_KEYS).items()}


def _redact(value: Any) -> Any:
    if type(value) is str:
        may_be_secret = ".stripe.com/" in value or "_secret_" in value
        return _SECRET_TEXT.sub("[redacted]", value) if may_be_secret else value
    if isinstance(value, list):
        return [_redact(item) for item in value]
    return _redact_record(value) if isinstance(value, dict) else value
