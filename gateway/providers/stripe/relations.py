"""What takes a further call, as links that are followed only when their field is selected."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial
from operator import attrgetter
from typing import Any

from gateway.plugin import Customer, Fields, Get, Invoice, Link, Listing, Relation
from gateway.providers.stripe import customers, lines, reversals
from gateway.providers.stripe.api import Api
from gateway.providers.stripe.payments import Payments, Share, payments
from gateway.providers.stripe.reversals import Reversals, Subject

Pick = Callable[[Reversals], Any]


class Links:
    def __init__(self, stripe: Api) -> None:
        self._stripe = stripe
        self.source = stripe.source

    def mirrored(self) -> dict[str, Relation]:
        """The others stand in only for what a key may not expand."""
        lists = (Listing(path="/credit_notes"), Listing(path="/refunds"))
        return {
            "tax_rate": Relation(
                self._tax_rate, _stored_percentage, is_shared=True, is_constant=True
            ),
            reversals.KIND: Relation(self._reversals, _picked, lists, reversals.keys_of),
        }

    def tax_rate(self, invoice_id: str, rate_id: str) -> Link:
        return Link(self.source, invoice_id, "tax_rate", self._percentage, (rate_id,), _itself)

    def customer(self, invoice_id: str, customer_id: str) -> Link:
        return Link(self.source, invoice_id, "customer", self._customer, (customer_id,), _itself)

    def transactions(self, invoice_id: str) -> Link:
        pick = attrgetter("transactions")
        return Link(self.source, invoice_id, "payments", self._payments, (invoice_id,), pick)

    def reversals(self, subject: Subject, pick: Pick, *, knows_payments: bool) -> Any:
        """A link, or the value itself where the invoice shows that there is nothing to list."""
        invoice_id = subject.invoice_id
        has_notes = subject.credited is None or subject.credited.amount
        keys = [reversals.key_of_notes(invoice_id)] if has_notes else []
        if not knows_payments:
            read, args = self._payments_and_reversals, (invoice_id, *keys)
            pick_both = partial(_pick_with_payments, subject, pick)
            return Link(self.source, invoice_id, "payments_and_reversals", read, args, pick_both)
        keys += _keys_of(subject.shares)
        if not keys:
            return _pick(subject, pick, [])
        picked = partial(_pick, subject, pick)
        return Link(self.source, invoice_id, reversals.KIND, self._reversals, tuple(keys), picked)

    # The calls

    async def _tax_rate(self, get: Get, rate_id: str) -> list[Fields]:
        fields = self._stripe.read(await self._stripe.call(get, "/tax_rates/{}", rate_id))
        return [] if fields is None else [fields]

    async def _percentage(self, get: Get, rate_id: str) -> Decimal | None:
        return _percentage(await self._tax_rate(get, rate_id))

    async def _customer(self, get: Get, native_id: str) -> Customer | None:
        fields = self._stripe.read(await self._stripe.call(get, "/customers/{}", native_id))
        if fields is None:
            return None
        return customers.customer(fields, self.source, native_id, is_embedded=False)

    async def _payments(self, get: Get, invoice_id: str) -> Payments:
        records = await self._stripe.every(get, "/invoice_payments", invoice=invoice_id)
        return payments(records, self.source, invoice_id, is_embedded=False)

    async def _reversals(self, get: Get, *keys: str) -> list[Fields]:
        records = []
        for name, _, native_id in (key.partition(":") for key in keys):
            path, expand = "/refunds", [f"data.{one}" for one in reversals.REFUND_EXPANSIONS]
            if name == "invoice":
                path, expand = "/credit_notes", []
            records += await self._stripe.every(get, path, expand=expand, **{name: native_id})
        return records

    async def _payments_and_reversals(
        self, get: Get, invoice_id: str, *keys: str
    ) -> tuple[Payments, list[Fields]]:
        found = await self._payments(get, invoice_id)
        return found, await self._reversals(get, *keys, *_keys_of(found.shares))


def _keys_of(shares: tuple[Share, ...]) -> list[str]:
    return sorted({key for share in shares if (key := reversals.key_of_share(share))})


def _pick(subject: Subject, pick: Pick, records: list[Fields]) -> Any:
    return pick(reversals.reversals(subject, records))


def _pick_with_payments(subject: Subject, pick: Pick, read: tuple[Payments, list[Fields]]) -> Any:
    found, records = read
    return _pick(subject._replace(shares=found.shares), pick, records)


def _picked(_invoice: Invoice, link: Link, records: list[Fields]) -> Any:
    return link.pick(records)


def _percentage(records: list[Fields]) -> Decimal | None:
    if not records or lines.is_flat(rate := records[0]):
        return None
    return rate.required("percentage", lambda _: lines.percentage(rate))


def _stored_percentage(_invoice: Invoice, _link: Link, records: list[Fields]) -> Decimal | None:
    return _percentage(records)


def _itself(value: Any) -> Any:
    return value
