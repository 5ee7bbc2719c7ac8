"""Stripe: `expand[]` embeds the customer and the payments, and an event log tells what changed."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from gateway.plugin import (
    ALL_PARTS,
    Authentic,
    Changes,
    DetailTypes,
    Fields,
    Filter,
    Get,
    Invoice,
    InvoiceStatus,
    Listing,
    Movement,
    MovementKind,
    Page,
    Part,
    Parts,
    PdfLocation,
    ProviderBadResponse,
    Relation,
    Setting,
)
from gateway.providers.stripe import api, details, events, mapping, redaction, reversals, webhooks
from gateway.providers.stripe.api import Api
from gateway.providers.stripe.relations import Links

MINOR_UNIT_DIGITS = {"ISK": 2, "UGX": 2, "MGA": 0}
"""Where Stripe's are not ISO's."""
_EXPANSIONS = {"customer": mapping.OF_CUSTOMER, "payments": mapping.OF_PAYMENTS}
_LIST_EXPANSIONS = {"/invoices": tuple(_EXPANSIONS), "/refunds": reversals.REFUND_EXPANSIONS}
_IN_A_ROW = ALL_PARTS - {Part.RAW}


def _account_id(text: str) -> str:
    if not re.fullmatch(r"acct_\w+", text, re.ASCII):
        raise ValueError("write the id of the connected account, which starts with acct_")
    return text


class Stripe(Api):
    name = "stripe"
    description = "Stripe: Billing and Invoicing."
    default_base_url = "https://api.stripe.com"
    default_rate_limit = "25/second"
    default_download_hosts = ("pay.stripe.com", "stripe-upload-api.s3.us-west-1.amazonaws.com")
    calls_per_day = 10_000 // 31
    calls_per_payment = 500
    allowance_is_per_key = True
    settings = (Setting("account_id", parse=_account_id),)
    unsupported = mapping.UNSUPPORTED
    in_minor_units = True
    has_pdf = True
    statuses_without_pdf = frozenset({InvoiceStatus.DRAFT})
    has_payment_url = True
    has_event_log = True
    signs_webhooks = True
    detail_types = DetailTypes(
        details.StripeDetails,
        line=details.StripeLineDetails,
        customer=details.StripeCustomerDetails,
        transaction=details.StripeTransactionDetails,
        correction=details.StripeCorrectionDetails,
    )

    def __init__(self, account: Any, *others: Callable[[bytes], Any]) -> None:
        digits = MINOR_UNIT_DIGITS | dict(account.minor_unit_digits)
        super().__init__(replace(account, minor_unit_digits=digits), *others)
        self._links = Links(self)

    @cached_property
    def relations(self) -> Mapping[str, Relation]:
        return self._links.mirrored()

    def redacted(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        return redaction.redacted(record)

    def movements(self, invoice: Invoice) -> Iterator[Movement]:
        """A refund that settles a credit note is one credit and one refund, each on its own day."""
        yield from super().movements(invoice)
        for correction in invoice.corrections if type(invoice.corrections) is tuple else ():
            for refund in reversals.refunds_in(correction):
                yield Movement(
                    MovementKind.REFUNDED, refund.amount, refund.created_at, correction.customer_id
                )

    # One invoice

    def look_up_holds(self, wanted: Parts) -> Parts:
        if wanted & {Part.RAW, Part.WARNINGS}:
            return ALL_PARTS
        groups = (mapping.OF_CUSTOMER, mapping.OF_PAYMENTS, mapping.OF_LINES)
        unwanted = [group for group in groups if not group & wanted]
        return ALL_PARTS.difference({Part.RAW, Part.WARNINGS}, *unwanted) if unwanted else ALL_PARTS

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        expand = [name for name, group in _EXPANSIONS.items() if group & parts]
        answer = await self.call(get, "/invoices/{}", native_id, expand=expand)
        fields = self.read(answer)
        if fields is None:
            return None
        fields.required("id", fields.id)
        whole = {}
        if parts & mapping.OF_LINES and not api.is_whole(fields, "lines"):
            whole["lines"] = await self._rest_of(
                fields, "lines", get, "/invoices/{}/lines", native_id
            )
        if parts & mapping.OF_PAYMENTS and api.is_cut_short(fields, "payments"):
            whole["payments"] = await self._rest_of(
                fields, "payments", get, "/invoice_payments", invoice=native_id
            )
        if not whole:
            return await self.map_invoice(fields, parts, answer.body)
        record = {**fields.data, **whole}
        return await self.map_invoice(self.fields(record), parts, self.encode(record))

    async def _rest_of(
        self, invoice: Fields, key: str, get: Get, path: str, /, *segments: str, **params: str
    ) -> dict[str, Any]:
        """An embedded list with all of its records, so that the stored answer is whole."""
        embedded = invoice.child(key)
        first = embedded.children("data") or []
        after = first[-1].id("id") if first else None
        rest = await self.every(get, path, *segments, after=after, expand=(), **params)
        records = [*first, *rest] if after else rest
        count = embedded.integer("total_count")
        if count not in (None, len(records)):
            problem = f"gave {len(records)} of an invoice's {count} {key}"
            raise ProviderBadResponse(self.source, problem, about_one_record=True)
        return {**embedded.data, "data": [record.data for record in records], "has_more": False}

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        return mapping.invoice(fields, self._links, parts, raw)

    async def pdf_location(self, get: Get, native_id: str) -> PdfLocation | None:
        """The link expires, so it is asked for anew."""
        fields = self.read(await self.call(get, "/invoices/{}", native_id))
        if fields is None or (url := fields.reference("invoice_pdf")) is None:
            return None
        return PdfLocation(url, needs_key=False, invoice_number=fields.label("number"))

    # Lists

    def listings(self, wanted: Filter) -> list[Listing]:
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
        answer = await self.call(
            get,
            path,
            expand=[f"data.{name}" for name in _LIST_EXPANSIONS.get(path, ())],
            limit=api.PAGE_SIZE,
            starting_after=last_id,
            **dict(listing.params),
        )
        missing = self.missing_parameter(answer)
        if missing == "customer":
            return Page([], is_last=True)
        if last_id and self.is_not_found(answer):
            return Page([], is_last=False)
        envelope = self.read_list(answer)
        if listing.path:
            rows = self.related_rows(envelope, "data")
        else:
            rows = await self.rows(envelope, "data", lambda row: self.invoice_from(row, _IN_A_ROW))
        return Page(rows, is_last=not self.has_more(envelope))

    def customer_of(self, row: Fields) -> str | None:
        return api.id_in(row, "customer")

    # Changes

    async def changes(self, get: Get, bookmark: str | None, now: float) -> Changes | None:
        return await events.changes_since(self, get, bookmark, now)

    @classmethod
    def check_webhook_secret(cls, secret: str) -> None:
        if not secret.startswith("whsec_"):
            raise ValueError("copy the whole signing secret, which starts with whsec_")

    def verify_webhook(
        self, secret: str, headers: Mapping[str, str], body: bytes
    ) -> Authentic | None:
        return webhooks.verify(secret, headers.get("stripe-signature", ""), body)

    def ignores_webhook(self, event: Any) -> bool:
        return webhooks.is_irrelevant(event, self.account.settings.get("account_id"))

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        return events.invoices_named(event)
