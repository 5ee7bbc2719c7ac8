"""Simulates Stripe: `expand[]`, lists that follow an id, embedded lists of ten, and events."""

import hmac
import time
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import count
from operator import attrgetter, itemgetter
from typing import Any, TypeVar

from aiohttp import web

from gateway.sandbox.generator import Profile
from gateway.sandbox.ledger import Bill
from gateway.sandbox.pdf import pdf_response
from gateway.sandbox.simulator import Handler, Json, Query, Refusal, Simulator, Webhook, first
from gateway.sandbox.stripe import objects
from gateway.sandbox.stripe.objects import Dispute, InvoiceRenderer, Terms
from gateway.sandbox.wire import json_response, to_json

T = TypeVar("T")

API_VERSION = "2026-03-25.dahlia"
MAX_PAGE_SIZE = 100
DEFAULT_PAGE_SIZE = 10
MAX_EVENT_TYPES = 20
MAX_EVENTS = 10_000
_PREFIXES = {"invoice": "in", "customer": "cus", "payment": "inpay", "refund": "re"}


@dataclass
class ResourceMissing(Exception):
    """A parameter names a record that does not exist."""

    status: int
    param: str


class StripeSimulator(Simulator):
    name = "stripe"
    api_key = "rk_test_made_up"
    webhook_secret = "whsec_made_up_signing_secret"
    wrong_key_message = "Invalid API Key provided"
    profile = Profile(
        lambda kind, serial: f"{_PREFIXES[kind]}_{serial:06}",
        ("Team plan", "Extra seats", "Storage, per terabyte", "Onboarding"),
        ("USD", "USD", "EUR", "GBP", "JPY", "KWD"),
        unissued_states=("draft", "void"),
        undated_states=("draft",),
    )

    def __init__(self, invoices: int, seed: int, now: datetime) -> None:
        self.terms: defaultdict[str, Terms] = defaultdict(Terms)
        """These are keyed by the bill's id."""
        self.events: deque[Json] = deque(maxlen=MAX_EVENTS)
        self.deleted_customers: set[str] = set()
        self.denied: set[str] = set()
        """The API key may not read these resources, such as `customer`."""
        self.permission_prefix = "rak_"
        """Stripe names a missing permission with this before it, or without."""
        self._event_numbers = count(1)
        super().__init__(invoices, seed, now)

    def load(self, bills: Sequence[Bill]) -> None:
        super().load(bills)
        self._logged = {
            record["id"]: record
            for bill in self.bills.values()
            for record in (self._reversals(bill) if bill.refunds else ())
        }

    def routes(self) -> dict[str, Handler]:
        return {
            "/v1/invoices": self._invoices,
            "/v1/invoices/([^/]+)": self.invoice,
            "/v1/invoices/([^/]+)/lines": self._lines,
            "/v1/invoice_payments": self._payments,
            "/v1/credit_notes": self._credit_notes,
            "/v1/refunds": self._refunds,
            "/v1/disputes": self._disputes,
            "/v1/customers/([^/]+)": self._customer,
            "/v1/tax_rates/([^/]+)": self._tax_rate,
            "/v1/events": self._events,
            f"/invoice/{objects.ACCOUNT}/([^/]+)/pdf": self._pdf,
        }

    def settings(self) -> dict[str, object]:
        # It has no monthly allowance.
        return super().settings() | {"sync_calls_per_day": 1_000_000}

    def check_headers(self, path: str, headers: Mapping[str, str]) -> None:
        if not path.startswith("/v1/"):
            return  # A hosted link carries its own secret.
        super().check_headers(path, headers)
        if headers.get("Stripe-Account", objects.ACCOUNT) != objects.ACCOUNT:
            raise Refusal(403, "The provided key does not have access to that account")
        if headers.get("Stripe-Version") != API_VERSION:
            raise Refusal(400, f"Only {API_VERSION} is simulated")

    def error_body(self, status: int, message: str) -> Json:
        kind = "api_error" if status >= 500 else "invalid_request_error"
        return {"error": {"type": kind, "message": message}}

    def respond(self, request: web.BaseRequest) -> web.Response:
        try:
            return super().respond(request)
        except ResourceMissing as missing:
            body = self.error_body(missing.status, "No such record")
            body["error"] |= {"code": "resource_missing", "param": missing.param}
            return json_response(body, missing.status)

    # Changes, and the events that they cause

    def touch(self, bill: Bill) -> Bill:
        super().touch(bill)
        self.log("invoice.updated", self._render(bill))
        for record in self._reversals(bill):
            if (before := self._logged.get(record["id"])) != record:
                self.log(f"{record['object']}.{'updated' if before else 'created'}", record)
                self._logged[record["id"]] = record
        return bill

    def remove(self, bill: Bill) -> None:
        super().remove(bill)
        self.log("invoice.deleted", self._render(bill))

    def void(self, bill: Bill, at: datetime) -> Bill:
        self.terms[bill.id].voided_at = at
        return super().void(bill, at)

    def write_off(self, bill: Bill, at: datetime) -> Bill:
        terms = self.terms[bill.id]
        terms.is_uncollectible, terms.written_off_at = True, at
        return self.touch(bill)

    def dispute(self, bill: Bill, amount: int, at: datetime, status: str = "lost") -> Json:
        """Closes a dispute, and returns the event. The invoice itself stays as it is."""
        self.terms[bill.id].disputes.append(
            Dispute(f"dp_{self.new_id('refund')}", amount, at, status)
        )
        return self.log("charge.dispute.closed", self._renderer(bill).disputes()[-1])

    def amount_asked(self, bill: Bill) -> int:
        return self._renderer(bill).remaining

    def amount_due(self, bill: Bill) -> int:
        return self.amount_asked(bill) if self._renderer(bill).status == "open" else 0

    def edit_customer(self, customer_id: str, company: str) -> Json:
        """Renames a customer, and returns the event."""
        bills = self.bills_of(customer_id)
        before, party = bills[0].customer.company, replace(bills[0].customer, company=company)
        for bill in bills:
            bill.customer = party
        record = objects.customer(party, is_deleted=False)
        return self.log("customer.updated", record, previous_attributes={"name": before})

    def log(self, kind: str, record: Json, **data: Json) -> Json:
        event = {
            "id": f"evt_{next(self._event_numbers):06}",
            "object": "event",
            "api_version": API_VERSION,
            "created": int(time.time()),
            "data": {"object": record, **data},
            "livemode": False,
            "type": kind,
        }
        self.events.append(event)
        return event

    def webhook(self, bill: Bill) -> Webhook:
        return self.signed(self.log("invoice.paid", self._render(bill)))

    def webhook_for_new(self, bill: Bill) -> Webhook:
        return self.signed(self.log("invoice.finalized", self._render(bill)))

    def signed(self, event: Json | bytes, age_seconds: int = 0) -> Webhook:
        body = event if isinstance(event, bytes) else to_json(event)
        sent_at = int(time.time()) - age_seconds
        digest = hmac.digest(self.webhook_secret.encode(), f"{sent_at}.".encode() + body, "sha256")
        return Webhook("", {"Stripe-Signature": f"t={sent_at},v1={digest.hex()}"}, body)

    # Invoices

    def invoice(self, query: Query, native_id: str) -> Json:
        expand = self._check_access("invoice", query, "customer", "payments")
        return self._render(self._bill(native_id), expand)

    def _invoices(self, query: Query) -> Json:
        expand = self._check_access("invoice", query, "data.customer", "data.payments")
        if "customer" in query and not self.bills_of(query["customer"]):
            raise ResourceMissing(400, "customer")
        tests: dict[str, Callable[[Bill, str], object]] = {
            "customer": lambda bill, value: bill.customer.id == value,
            "status": lambda bill, value: self._renderer(bill).status == value,
        }
        order = attrgetter("created_at", "serial")
        bills = self.listed(query, tests, order, descending=True)
        # The invoice that a page follows need not match the filter any more.
        if (after := query.get("starting_after")) is not None:
            if after not in self.bills:
                raise ResourceMissing(400, "starting_after")
            last = order(self.bills[after])
            bills = bills[bisect_left(bills, True, key=lambda bill: order(bill) < last) :]
        return _list(query, bills, lambda bill: self._render(bill, expand))

    def _lines(self, query: Query, native_id: str) -> Json:
        self._check_access("invoice", query)
        return _page(query, self._renderer(self._bill(native_id)).lines())

    def _pdf(self, query: Query, secret: str) -> web.Response:
        bills = self.bills_by("secret", lambda bill: objects.link_secret(bill.id), secret)
        bill = first(bills, 404, "No such link")
        return pdf_response(bill, objects.number(bill))

    def _bill(self, native_id: str, status: int = 404) -> Bill:
        if native_id not in self.bills:
            raise ResourceMissing(status, "invoice")
        return self.bills[native_id]

    def _renderer(self, bill: Bill) -> InvoiceRenderer:
        return InvoiceRenderer(bill, self.terms.get(bill.id) or Terms(), self.origin)

    def _render(self, bill: Bill, expand: Sequence[str] = ()) -> Json:
        renderer = self._renderer(bill)
        lines = _page({}, renderer.lines()) | {"total_count": len(bill.lines)}
        invoice = renderer.invoice() | {"lines": lines}
        if "customer" in expand:
            is_deleted = bill.customer.id in self.deleted_customers
            invoice["customer"] = objects.customer(bill.customer, is_deleted)
        if "payments" in expand:
            invoice["payments"] = _page({}, renderer.payments())
        return invoice

    # Other resources

    def _payments(self, query: Query) -> Json:
        self._check_access("invoice", query)
        bill = self._bill(query.get("invoice", ""), status=400)
        return _page(query, self._renderer(bill).payments())

    def _credit_notes(self, query: Query) -> Json:
        self._check_access("credit_note", query)
        invoice = query.get("invoice")
        bills = self._reversed_bills() if invoice is None else [self._bill(invoice, status=400)]
        notes = (note for bill in bills for note in self._renderer(bill).credit_notes())
        return _page(query, _newest_first(notes))

    def _refunds(self, query: Query) -> Json:
        return self._repayments("charge", InvoiceRenderer.refunds, query)

    def _disputes(self, query: Query) -> Json:
        return self._repayments("dispute", InvoiceRenderer.disputes, query)

    def _repayments(self, resource: str, render: Callable[..., list[Json]], query: Query) -> Json:
        with_charge = bool(self._check_access(resource, query, "data.charge"))
        records = (
            record
            for bill in self._reversed_bills()
            for record in render(self._renderer(bill), with_charge=with_charge)
            if query.get("payment_intent") in (None, record["payment_intent"])
        )
        return _page(query, _newest_first(records))

    def _reversed_bills(self) -> list[Bill]:
        return [b for b in self.bills.values() if b.refunds or b.credits or b.id in self.terms]

    def _reversals(self, bill: Bill) -> list[Json]:
        renderer = InvoiceRenderer(bill, self.terms.get(bill.id) or Terms(), "")
        return [*renderer.refunds(), *renderer.credit_notes()]

    def _customer(self, query: Query, native_id: str) -> Json:
        self._check_access("customer", query)
        if not (bills := self.bills_of(native_id)):
            raise ResourceMissing(404, "id")
        return objects.customer(bills[0].customer, native_id in self.deleted_customers)

    def _tax_rate(self, query: Query, native_id: str) -> Json:
        self._check_access("tax_rate", query)
        return objects.tax_rate(native_id)

    def _events(self, query: Query) -> Json:
        self._check_access("event", query)
        types, since = _values(query, "types[]"), int(query.get("created[gte]", 0))
        if len(types) > MAX_EVENT_TYPES:
            raise Refusal(400, "Too many types")
        wanted = (e for e in self.events if e["created"] >= since and e["type"] in types)
        return _page(query, _newest_first(wanted))

    def _check_access(self, resource: str, query: Query, *expandable: str) -> list[str]:
        """Checks the API key's permissions, and returns the fields to expand."""
        paths = _values(query, "expand[]")
        if set(paths) - set(expandable):
            raise Refusal(400, "This property cannot be expanded")
        fields = [path.removeprefix("data.") for path in paths]
        for denied in sorted(self.denied & {resource, *fields}):
            raise Refusal(
                403,
                f"The provided key '{self.api_key}' does not have the required permissions for "
                f"this endpoint on account '{objects.ACCOUNT}'. Having the "
                f"'{self.permission_prefix}{denied}_read' permission would allow this request "
                "to continue.",
            )
        return fields


def _values(query: Query, key: str) -> list[str]:
    return [value for name, value in query.items() if name == key]


def _newest_first(records: Iterable[Json]) -> list[Json]:
    return sorted(records, key=itemgetter("created", "id"), reverse=True)


def _page(query: Query, records: list[Json]) -> Json:
    if (after := query.get("starting_after")) is not None:
        ids = [record["id"] for record in records]
        if after not in ids:
            raise ResourceMissing(400, "starting_after")
        records = records[ids.index(after) + 1 :]
    return _list(query, records, dict)


def _list(query: Query, items: Sequence[T], render: Callable[[T], Any]) -> Json:
    limit = int(query.get("limit", DEFAULT_PAGE_SIZE))
    if not 1 <= limit <= MAX_PAGE_SIZE:
        raise Refusal(400, "Invalid limit")
    data = [render(item) for item in items[:limit]]
    return {"object": "list", "data": data, "has_more": len(items) > limit}
