"""Fetches what takes a further call, through links that are followed only when selected."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

from gateway.plugin import (
    Customer,
    Fields,
    Get,
    Invoice,
    Link,
    Listing,
    Relation,
    Repayment,
    TaxSubtotal,
)
from gateway.providers.stripe import lines, payments, taxes
from gateway.providers.stripe.api import StripeApi
from gateway.providers.stripe.details import StripeCustomerDetails
from gateway.providers.stripe.payments import (
    DISPUTES,
    REVERSALS,
    InvoiceFigures,
    InvoicePayments,
    Reversals,
)

Pick = Callable[[Reversals], Any]
_WITH_CHARGE = [f"data.{field}" for field in payments.REFUND_EXPANSIONS]
_IGNORED_CUSTOMER_KEYS = (
    "id",
    "object",
    "livemode",
    "address",
    "balance",
    "cash_balance",
    "currency",
    "customer_account",
    "default_source",
    "delinquent",
    "discount",
    "invoice_credit_balance",
    "invoice_settings",
    "next_invoice_sequence",
    "shipping",
    "sources",
    "subscriptions",
    "tax",
    "tax_ids",
    "test_clock",
)


class StripeLinks:
    """Makes the links in one source's invoices, and makes the calls behind them."""

    def __init__(self, stripe: StripeApi) -> None:
        self._stripe = stripe
        self.source = stripe.source

    def relations(self) -> dict[str, Relation]:
        """Returns the relations to mirror. Other links only replace what a key may not expand."""
        lists = (Listing(path="/credit_notes"), Listing(path="/refunds"))
        return {
            "tax_rate": Relation(self._tax_rate, _stored_rates, is_shared=True, is_constant=True),
            REVERSALS: Relation(self._reversals, _stored_records, lists, payments.reversal_keys),
            DISPUTES: Relation(
                self._disputes,
                _stored_records,
                (Listing(path="/disputes"),),
                payments.payment_keys,
                is_sparse=True,
            ),
        }

    def tax_rate(self, invoice_id: str, rate_id: str) -> Link:
        pick = methodcaller("get", rate_id)
        return Link(self.source, invoice_id, "tax_rate", self._percentages, (rate_id,), pick)

    def rated(
        self, invoice_id: str, subtotals: tuple[TaxSubtotal, ...], known: taxes.Percentages
    ) -> tuple[TaxSubtotal, ...] | Link:
        """Returns the subtotals with their rates, or a link if a rate is not among the known."""
        ids = {id_ for subtotal in subtotals for id_ in taxes.rate_ids(subtotal)} - known.keys()
        pick = partial(taxes.with_rates, subtotals, known)
        if not ids:
            return pick()
        return Link(self.source, invoice_id, "tax_rate", self._percentages, (*sorted(ids),), pick)

    def customer(self, invoice_id: str, customer_id: str) -> Link:
        return Link(self.source, invoice_id, "customer", self._customer, (customer_id,), _identity)

    def transactions(self, invoice_id: str) -> Link:
        pick = attrgetter("transactions")
        return Link(self.source, invoice_id, "payments", self._payments, (invoice_id,), pick)

    def reversals(self, invoice: InvoiceFigures, pick: Pick, *, knows_payments: bool) -> Any:
        """Returns a link, or the value itself if the invoice shows there is nothing to list."""
        invoice_id = invoice.invoice_id
        has_notes = invoice.credited is None or invoice.credited.amount
        keys = [payments.credit_notes_key(invoice_id)] if has_notes else []
        if not knows_payments:
            read, args = self._payments_and_reversals, (invoice_id, *keys)
            pick_both = partial(_pick_with_payments, invoice, pick)
            return Link(self.source, invoice_id, "payments_and_reversals", read, args, pick_both)
        keys += payments.share_keys(invoice.shares)
        picked = partial(_pick_reversals, invoice, pick)
        if not keys:
            return picked([])
        return Link(self.source, invoice_id, REVERSALS, self._reversals, tuple(keys), picked)

    def chargebacks(
        self, invoice: InvoiceFigures, *, knows_payments: bool
    ) -> tuple[Repayment, ...] | Link:
        invoice_id = invoice.invoice_id
        if not knows_payments:
            read, pick = self._payments_and_disputes, partial(_pick_with_shares, invoice)
            return Link(self.source, invoice_id, "payments_and_disputes", read, (invoice_id,), pick)
        if not (keys := payments.share_keys(invoice.shares)):
            return ()
        picked = partial(payments.map_disputes, invoice)
        return Link(self.source, invoice_id, DISPUTES, self._disputes, tuple(keys), picked)

    # The calls

    async def _tax_rate(self, get: Get, rate_id: str) -> list[Fields]:
        fields = self._stripe.read(await self._stripe.call(get, "/tax_rates/{}", rate_id))
        return [] if fields is None else [fields]

    async def _percentages(self, get: Get, *rate_ids: str) -> taxes.Percentages:
        return _rates_in([rate for id_ in rate_ids for rate in await self._tax_rate(get, id_)])

    async def _customer(self, get: Get, native_id: str) -> Customer | None:
        fields = self._stripe.read(await self._stripe.call(get, "/customers/{}", native_id))
        if fields is None:
            return None
        return map_customer(fields, self.source, native_id, is_embedded=False)

    async def _payments(self, get: Get, invoice_id: str) -> InvoicePayments:
        records = await self._stripe.fetch_all(get, "/invoice_payments", invoice=invoice_id)
        return payments.map_payments(records, self.source, invoice_id, is_embedded=False)

    async def _reversals(self, get: Get, *keys: str) -> list[Fields]:
        records = []
        for name, _, native_id in (key.partition(":") for key in keys):
            path, expand = "/refunds", _WITH_CHARGE
            if name == "invoice":
                path, expand = "/credit_notes", []
            records += await self._stripe.fetch_all(get, path, expand=expand, **{name: native_id})
        return records

    async def _payments_and_reversals(
        self, get: Get, invoice_id: str, *keys: str
    ) -> tuple[InvoicePayments, list[Fields]]:
        paid = await self._payments(get, invoice_id)
        return paid, await self._reversals(get, *keys, *payments.share_keys(paid.shares))

    async def _disputes(self, get: Get, *keys: str) -> list[Fields]:
        records = []
        for name, _, native_id in (key.partition(":") for key in keys):
            params = {name: native_id}
            records += await self._stripe.fetch_all(get, "/disputes", expand=_WITH_CHARGE, **params)
        return records

    async def _payments_and_disputes(
        self, get: Get, invoice_id: str
    ) -> tuple[InvoicePayments, list[Fields]]:
        paid = await self._payments(get, invoice_id)
        return paid, await self._disputes(get, *payments.share_keys(paid.shares))


def _pick_with_shares(
    invoice: InvoiceFigures, read: tuple[InvoicePayments, list[Fields]]
) -> tuple[Repayment, ...]:
    paid, records = read
    return payments.map_disputes(invoice._replace(shares=paid.shares), records)


def _pick_reversals(invoice: InvoiceFigures, pick: Pick, records: list[Fields]) -> Any:
    return pick(payments.map_reversals(invoice, records))


def _pick_with_payments(
    invoice: InvoiceFigures, pick: Pick, read: tuple[InvoicePayments, list[Fields]]
) -> Any:
    paid, records = read
    return _pick_reversals(invoice._replace(shares=paid.shares), pick, records)


def _stored_records(_invoice: Invoice, link: Link, records: list[Fields]) -> Any:
    return link.pick(records)


def _rates_in(records: list[Fields]) -> taxes.Percentages:
    return {rate.required("id", rate.id): _required_percentage(rate) for rate in records}


def _required_percentage(rate: Fields) -> Decimal | None:
    if lines.is_flat(rate):
        return None
    return rate.required("percentage", lambda _: lines.percentage(rate))


def _stored_rates(_invoice: Invoice, link: Link, records: list[Fields]) -> Any:
    return link.pick(_rates_in(records))


def _identity(value: Any) -> Any:
    return value


def map_customer(fields: Fields, source: str, native_id: str, *, is_embedded: bool) -> Customer:
    fields.ignore(*_IGNORED_CUSTOMER_KEYS)
    if fields.flag("deleted"):
        return Customer(source, native_id, is_deleted=True)
    return Customer(
        source,
        native_id,
        name=fields.text("name"),
        email=fields.text("email"),
        phone=fields.label("phone"),
        created_at=fields.instant("created"),
        details=fields.details(StripeCustomerDetails),
        warnings=() if is_embedded else fields.warnings,
    )
