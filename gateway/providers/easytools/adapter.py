"""EasyTools (Easycart) embeds relations by `include`. Their figures take a further call."""

import hmac
import re
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from functools import cached_property, lru_cache
from typing import Any

from msgspec.structs import replace

from gateway import plugin
from gateway.plugin import Customer, Fields, Get, Invoice, InvoiceStatus, Listing, Page, Part, Parts
from gateway.providers.easytools import details, mapping

# The parts that need each `include`. What is due needs two: a correction may have changed it.
_DUE_PARTS = frozenset({Part.AMOUNT_DUE, Part.IS_OPEN})
_PAID_PARTS = frozenset({Part.PAYMENT_STATUS, Part.AMOUNT_PAID, Part.AMOUNT_REFUNDED, Part.PAID_AT})
PARTS_BY_INCLUDE: dict[str, Parts] = {
    "transaction": _DUE_PARTS | _PAID_PARTS | {Part.TRANSACTIONS},
    "order": frozenset({Part.ORDER}),
    "customer": frozenset({Part.CUSTOMER, Part.CUSTOMER_ID}),
    "corrections": _DUE_PARTS | {Part.CORRECTIONS},
}
# These describe the whole response, so they request all of it, lest they vary with the selection.
WHOLE_RESPONSE_PARTS = frozenset({Part.WARNINGS, Part.RAW})

MAX_PAGES_OF_AN_ORDER = 4
"""These hold the 100 invoices that are shown of an order."""

_DASH_QUOTE_OR_SPACE = re.compile(r"""[-'`"\s]""")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


class EasyTools(plugin.SortedAdapter):
    name = "easytools"
    description = "EasyTools (Easycart): a checkout for digital products, with Polish KSeF."
    default_base_url = "https://cart.easy.tools/api/v1"
    settings = (plugin.Setting("store_id"),)
    unsupported = mapping.UNSUPPORTED
    kinds = frozenset(plugin.InvoiceKind)
    in_minor_units = True
    has_pdf = True
    statuses_without_pdf = frozenset({InvoiceStatus.PENDING})
    signs_webhooks = True
    movement_parts = frozenset()
    detail_types = plugin.DetailTypes(
        details.EasyToolsDetails,
        customer=details.EasyToolsCustomerDetails,
        transaction=details.EasyToolsTransactionDetails,
        order=details.EasyToolsOrderDetails,
    )

    @cached_property
    def relations(self) -> Mapping[str, plugin.Relation]:
        lists = tuple(Listing((("status", s),), path="/transactions") for s in ("partial", "full"))
        fetch = self._transaction_records
        return {"transaction": plugin.Relation(fetch, self._stored_refund, lists, _refund_keys)}

    def headers(self) -> dict[str, str]:
        headers = {"Authorization": f"Bearer {self.account.api_key}"}
        if store := self.account.settings.get("store_id"):
            headers["X-Easycart-Store"] = store
        return headers

    def refusal(self, answer: plugin.Response) -> plugin.ProviderError:
        if answer.status == 422:
            problem = "is a store that does not use Easybilling"
            return plugin.ProviderNotEnabled(self.source, problem)
        return super().refusal(answer)

    # One invoice

    def look_up_holds(self, wanted: Parts) -> Parts:
        return _look_up_holds(wanted)

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        include = ",".join(_includes_for(parts)) or None
        response = await get(self.target("/invoices/{}", native_id, include=include))
        fields = None if _is_malformed_id(native_id, response) else self.read(response)
        return None if fields is None else await self.map_invoice(fields, parts, response.body)

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        invoice_id, includes = fields.required("id", fields.id), _includes_for(parts)
        currency = fields.required("currency", fields.currency)
        payment = refunded = order = customer = None
        if "transaction" in includes and (section := fields.child("transaction")):
            payment, refunded = self._included_payment(section, invoice_id)
        if "order" in includes:
            order = self._included_order(fields.child("order"), invoice_id)
        if "customer" in includes and (section := fields.child("customer")):
            customer = self._included_customer(section, invoice_id, currency)
        included = mapping.IncludedSections(payment, refunded, order, customer)
        return mapping.map_invoice(fields, self.source, included, parts, raw)

    def redacted(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        return self.without(record, "download_url")

    def movements(self, invoice: Invoice) -> Iterator[plugin.Movement]:
        """EasyTools gives only a whole transaction, which may cover several invoices."""
        for movement in super().movements(invoice):
            assert type(invoice.transactions) is tuple
            payment = invoice.transactions[0]
            covers_only_this = payment.amount.amount <= invoice.total.amount
            amount = movement.amount if covers_only_this else None
            # However much of it was this invoice's, it paid all that was due.
            applied = None if covers_only_this else invoice.amount_paid
            yield replace(
                movement, amount=amount, whole_payment_id=payment.native_id, applied=applied
            )

    async def pdf_location(self, get: Get, native_id: str) -> plugin.PdfLocation | None:
        fields = self.read(await get(self.target("/invoices/{}", native_id)))
        if fields is None:
            return None
        link = fields.required("download_url", fields.reference)
        return plugin.PdfLocation(link, needs_key=False, invoice_number=fields.label("number"))

    def _included_payment(
        self, payment: Fields, invoice_id: str
    ) -> tuple[plugin.Transaction | None, plugin.Link | None]:
        """Returns the transaction, and a link to how much of it was refunded."""
        payment.currency()
        amount = payment.money("total")
        if amount is None:
            payment.unreadable("total", "an amount in minor units")
            return None, None
        native_id, link = payment.id("id"), None
        if native_id:
            link = self.links(invoice_id, "transaction", self._fetch_transaction, native_id)
        transaction = plugin.Transaction(
            self.source,
            invoice_id,
            native_id,
            amount,
            mapping.transaction_status(payment),
            paid_at=payment.instant("paid_at"),
            paid_on=payment.day("paid_at"),
            method=link("method") if link else None,
            processor_reference=payment.reference("remote_id"),
            details=link("details") if link else None,
            warnings=link("warnings") if link else (),
        )
        return transaction, link("details.refunded_amount") if link else None

    def _included_order(self, order: Fields, invoice_id: str) -> plugin.Order | None:
        native_id = order.id("id")
        if native_id is None:
            if order:
                order.unreadable("id", "an id")
            return None
        status = None
        if order.is_given("status"):  # Legacy orders have none.
            status = order.choice("status", mapping.ORDER_STATUSES, plugin.OrderStatus.UNKNOWN)
        link = self.links(invoice_id, "order", self._fetch_order, native_id)
        return plugin.Order(
            self.source,
            native_id,
            product_name=order.text("product_name"),
            status=status,
            total=link("total"),
            created_at=link("created_at"),
            details=link("details"),
            warnings=link("warnings"),
        )

    def _included_customer(self, person: Fields, invoice_id: str, currency: str) -> Customer:
        native_id, name, email = person.id("id"), person.text("name"), person.text("email")
        if native_id is None:
            return Customer(self.source, None, name, email)
        link = self.links(invoice_id, "customer", self._fetch_customer, native_id, currency)
        return Customer(
            self.source, native_id, name, email, details=link("details"), warnings=link("warnings")
        )

    # Further calls

    async def _fetch_transaction(self, get: Get, native_id: str) -> plugin.Transaction | None:
        records = await self._transaction_records(get, native_id)
        return self._map_transaction(records[0], native_id) if records else None

    async def _transaction_records(self, get: Get, native_id: str) -> list[Fields]:
        fields = self.read(await get(self.target("/transactions/{}", native_id)))
        return [] if fields is None else [fields]

    def _stored_refund(self, invoice: Invoice, link: plugin.Link, records: list[Fields]) -> Any:
        """The mirror lists only the refunded transactions, so any other has had nothing back."""
        if records:
            return link.pick(self._map_transaction(records[0], link.args[0]))
        payments = invoice.transactions
        return payments[0].amount.zero() if type(payments) is tuple else None

    def _map_transaction(self, fields: Fields, native_id: str) -> plugin.Transaction:
        fields.required("currency", fields.currency)
        return plugin.Transaction(
            self.source,
            "",
            native_id,
            fields.required("total", fields.money),
            plugin.TransactionStatus.SUCCEEDED,
            method=fields.text("provider"),
            details=fields.details(details.EasyToolsTransactionDetails),
            warnings=fields.warnings,
        )

    async def _fetch_order(self, get: Get, native_id: str) -> plugin.Order | None:
        fields = self.read(await get(self.target("/orders/{}", native_id)))
        if fields is None:
            return None
        fields.required("currency", fields.currency)
        return plugin.Order(
            self.source,
            native_id,
            total=fields.money("amount"),
            created_at=fields.instant("created_at"),
            details=fields.details(details.EasyToolsOrderDetails),
            warnings=fields.warnings,
        )

    async def _fetch_customer(self, get: Get, native_id: str, currency: str) -> Customer | None:
        query = self.target("/customers/{}", native_id, currency=currency.lower())
        if (fields := self.read(await get(query))) is None:
            return None
        fields.use_currency(currency)
        fields.currency()
        history = fields.details(details.EasyToolsCustomerDetails)
        return Customer(self.source, native_id, details=history, warnings=fields.warnings)

    # The list

    def listings(self, wanted: plugin.Filter) -> list[Listing]:
        if wanted.is_overdue:
            return []
        params = {}
        if wanted.status is not None and InvoiceStatus.UNKNOWN not in wanted.status:
            words = [word for word, status in mapping.STATUSES.items() if status in wanted.status]
            if not words:
                return []
            if len(words) == 1:
                params["status"] = words[0]
            if wanted.kind is plugin.InvoiceKind.INVOICE:  # An unlisted type is an UNKNOWN invoice.
                params["type"] = "invoice"
        if wanted.kind is plugin.InvoiceKind.CORRECTION:
            params["type"] = "correction"
        # The time zone of these two is not documented, so each is a day wider.
        if wanted.issued_from and wanted.issued_from > date.min:
            params["issued_from"] = str(wanted.issued_from - timedelta(days=1))
        if wanted.issued_to and wanted.issued_to < date.max:
            params["issued_to"] = str(wanted.issued_to + timedelta(days=1))
        # EasyTools folds no look-alikes, and how it folds case beyond ASCII is not documented.
        pieces = _DASH_QUOTE_OR_SPACE.split(wanted.number_contains or "")
        if (longest := max(pieces, key=len)) and longest.isascii():
            params["number"] = longest
        # `customer` also takes an email, which is nobody's id.
        listings = self.by_customer(params, "customer", wanted)
        return [listing for listing in listings if "@" not in (listing.customer or "")]

    async def page(self, get: Get, listing: Listing, number: int) -> Page:
        params = dict(listing.params)
        response = await get(self.target(listing.path or "/invoices", **params, page=number))
        if "customer" in params and _is_malformed_id(params["customer"], response):
            return Page([], is_last=True)
        envelope = self.read_list(response)
        if listing.path:
            rows = self.related_rows(envelope, "items")
        else:
            rows = await self.rows(envelope, "items", lambda row: mapping.map_row(row, self.source))
        pagination = envelope.child("pagination")
        pagination.ignore("current_page")
        pages = pagination.integer("total_pages")
        return Page(rows, not rows if pages is None else number >= pages, pages=pages)

    async def invoice_ids_of_order(self, get: Get, order_id: str) -> list[str]:
        if not _UUID.fullmatch(order_id):
            return []
        listing, ids = Listing((("order_id", order_id),)), []
        for number in range(1, MAX_PAGES_OF_AN_ORDER + 1):
            page = await self.page(get, listing, number)
            ids += [row.native_id for row in page.rows if row.native_id]
            if page.is_last:
                break
        return list(dict.fromkeys(ids))

    # Webhooks. None of EasyTools' events is about an invoice.

    def verify_webhook(
        self, secret: str, headers: Mapping[str, str], body: bytes
    ) -> plugin.Authentic | None:
        expected = hmac.new(secret.encode(), body, "sha256").hexdigest()
        provided = headers.get("x-webhook-signature", "").strip().lower()
        is_signed = hmac.compare_digest(expected.encode(), provided.encode())
        return plugin.Authentic() if is_signed else None


@lru_cache(maxsize=256)  # There is one entry for each selection in use.
def _includes_for(parts: Parts) -> tuple[str, ...]:
    return tuple(name for name, provided in PARTS_BY_INCLUDE.items() if provided & parts)


def _refund_keys(transaction: Fields) -> list[str] | None:
    native_id = transaction.id("id")
    return [native_id] if native_id and transaction.is_given("refunded_amount") else None


def _is_malformed_id(native_id: str, response: plugin.Response) -> bool:
    """An id that is not a UUID gets a 400, and is nobody's. Any other 400 is a failure."""
    return response.status == 400 and not _UUID.fullmatch(native_id)


@lru_cache(maxsize=256)  # This also lets the records of one selection share their set.
def _look_up_holds(wanted: Parts) -> Parts:
    omitted = [provided for provided in PARTS_BY_INCLUDE.values() if not provided & wanted]
    if wanted & WHOLE_RESPONSE_PARTS or not omitted:
        return plugin.ALL_PARTS
    return plugin.ALL_PARTS.difference(WHOLE_RESPONSE_PARTS, *omitted)
