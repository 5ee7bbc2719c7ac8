"""Simulates Alguna: decimal strings, rows without their dates, and a call for each relation."""

import base64
import hmac
import math
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from operator import itemgetter
from typing import Any

from aiohttp import web

from gateway.sandbox.generator import Profile
from gateway.sandbox.ledger import Bill, Credit, Transfer
from gateway.sandbox.pdf import pdf_response
from gateway.sandbox.simulator import Handler, Json, Query, Refusal, Simulator, Webhook, first
from gateway.sandbox.wire import iso, page_of, to_json

MAX_PAGE_SIZE = 100
_SIGNING_KEY = b"made-up-webhook-signing-key"
_UNDATED_LAST = datetime.min.replace(tzinfo=UTC)
_UNISSUED = {"draft": "draft", "pending": "pending_approval", "void": "void"}
_PREFIXES = {"invoice": "inv", "customer": "cus", "payment": "pay", "refund": "crn"}


class AlgunaSimulator(Simulator):
    name = "alguna"
    api_key = "made-up-id.made-up-secret"
    webhook_secret = "whsec_" + base64.b64encode(_SIGNING_KEY).decode()
    wrong_key_message = "No valid key"
    missing_invoice = (404, "invoice not found")
    profile = Profile(
        lambda kind, serial: f"{_PREFIXES[kind]}_{serial:06}",
        ("Platform fee", "Seats", "API calls, per million", "Priority support"),
        ("USD", "USD", "USD", "EUR", "JPY", "KWD"),
        unissued_states=("draft", "void", "pending"),
        undated_states=("draft", "pending"),
    )

    def __init__(self, count: int, seed: int, now: datetime) -> None:
        self.payouts: dict[str, list[Transfer]] = {}
        """These are Alguna's refunds, by the payment's id. A bill's `refunds` are credit notes."""
        super().__init__(count, seed, now)

    def refund(self, bill: Bill, amount: int, at: datetime) -> Bill:
        payout = Transfer(f"ref_{self.new_id('refund')}", amount, at)
        self.payouts.setdefault(bill.payments[0].id, []).append(payout)
        return self.touch(bill)

    def routes(self) -> dict[str, Handler]:
        return {
            "/invoices": self._list,
            "/invoices/([^/]+)": self.invoice,
            "/invoices/([^/]+)/pdf": self._pdf,
            "/customers": self._customers,
            "/customers/([^/]+)": self._customer,
            "/payments": self._payments,
            "/credit-notes": self._credit_notes,
            "/refunds": self._refunds,
        }

    def check_headers(self, path: str, headers: Mapping[str, str]) -> None:
        super().check_headers(path, headers)
        if headers.get("Alguna-Version") != "2026-04-01":
            raise Refusal(400, "Alguna-Version is required")

    def error_body(self, status: int, message: str) -> Json:
        if status == 401:
            return {"code": "unauthenticated", "message": message}
        return {"status": status, "detail": message}

    def webhook(self, bill: Bill) -> Webhook:
        data = {"id": bill.id, "accountId": bill.customer.id, "status": _status(bill)}
        event = {"type": "invoice.paid", "timestamp": iso(bill.updated_at), "data": data}
        return self.signed(event)

    def signed(self, event: Json | bytes, age_seconds: int = 0) -> Webhook:
        body = event if isinstance(event, bytes) else to_json(event)
        sent_at = int(time.time()) - age_seconds
        delivery = f"msg_{secrets.token_hex(8)}"
        digest = hmac.digest(_SIGNING_KEY, f"{delivery}.{sent_at}.".encode() + body, "sha256")
        signature = f"v1,{base64.b64encode(digest).decode()}"
        headers = {"svix-id": delivery, "svix-timestamp": str(sent_at), "svix-signature": signature}
        return Webhook("", headers, body)

    def invoice(self, query: Query, native_id: str) -> Json:
        bill = self.bill(native_id)
        lines = [
            {
                "id": f"li_{bill.serial}_{index}",
                "description": line.name,
                "is_editable": bill.state == "draft",
                "product_id": f"prod_{len(line.name)}",
                "quantity": str(line.quantity),
                "unit_price": _amount(bill, line.unit_price),
                "total_price": _amount(bill, line.net),
                "amount_excluding_tax": _amount(bill, line.net),
                "amount_including_tax": _amount(bill, line.gross),
                "tax_amount": _amount(bill, line.tax),
                "tax_rate": str(line.tax_percent / 100),
            }
            for index, line in enumerate(bill.lines)
        ]
        return {
            **_row(bill),
            **({"external_reference": _number(bill)} if bill.issued_at else {}),
            "subtotal": _amount(bill, bill.net),
            "tax": _amount(bill, bill.tax),
            "amount_paid": _amount(bill, bill.paid),
            "amount_remaining": _amount(bill, bill.remaining),
            "line_items": lines,
            "invoicing_date": iso(bill.created_at),
            "issue_date": iso(bill.issued_at),
            "due_date": iso(bill.due_at),
            "paid_date": iso(bill.paid_at),
            "purchase_order_number": None,
        }

    def _list(self, query: Query) -> Json:
        field, _, direction = query.get("sort", "").partition(":")
        if field not in ("issue_date", "created_at") or "issuing" in query.get("status", ""):
            raise Refusal(400, "invalid sort or status")
        moment = datetime.fromisoformat
        bills = self.listed(
            query,
            {
                "status": lambda b, v: _status(b) in v.split(","),
                "customer_id": lambda b, v: b.customer.id == v,
                "issue_date_gte": lambda b, v: b.issued_at and b.issued_at >= moment(v),
                "issue_date_lte": lambda b, v: b.issued_at and b.issued_at <= moment(v),
            },
            lambda b: b.created_at if field == "created_at" else b.issued_at or _UNDATED_LAST,
            descending=direction == "desc",
        )
        return _page(query, bills, _row)

    def _pdf(self, query: Query, native_id: str) -> web.Response:
        return pdf_response(self.bill(native_id), _number(self.bill(native_id)))

    def _customers(self, query: Query) -> Json:
        ids = self.cached("customers", lambda: sorted({b.customer.id for b in self.bills.values()}))
        return _page(query, ids, lambda native_id: self._customer(query, native_id))

    def _customer(self, query: Query, native_id: str) -> Json:
        bill = first(self.bills_of(native_id), 404, "customer not found")
        party = bill.customer
        return {
            "id": party.id,
            "name": party.company,
            "currency": bill.currency,
            "tax_id": party.tax_id,
            "billing_address": {
                "line1": party.street,
                "city": party.city,
                "state": "",
                "postal_code": party.postal_code,
                "country": party.country_3,
            },
            "contacts": [
                {"id": "con_1", "email": "reception@example.com", "is_primary": False},
                {"id": "con_2", "email": party.email, "is_primary": True},
            ],
            "created_at": iso(bill.created_at),
            "updated_at": iso(bill.created_at),
        }

    def _payments(self, query: Query) -> Json:
        invoice_id = query.get("invoice_id")
        bills = self.bills.values() if invoice_id is None else [self.bill(invoice_id)]
        key = ("payments", invoice_id)
        pairs = self.cached(key, lambda: [(bill, p) for bill in bills for p in bill.payments])
        return _page(query, pairs, lambda pair: _payment(self.payouts, *pair))

    def _credit_notes(self, query: Query) -> Json:
        if "customer_id" not in query:
            raise Refusal(400, "customer_id is required")
        bills = self.bills_of(query["customer_id"])
        notes = [_credit_note(bill, refund) for bill in bills for refund in bill.refunds]
        notes += [_itemized_credit_note(bill, credit) for bill in bills for credit in bill.credits]
        return _page(query, notes, dict)

    def _refunds(self, query: Query) -> Json:
        customer_id = query.get("customer_id")
        bills = self.bills.values() if customer_id is None else self.bills_of(customer_id)
        refunds = [
            {
                **_common(bill, payout.id, "succeeded", payout.at),
                "payment_id": payment.id,
                "amount": _amount(bill, payout.amount),
            }
            for bill in (bills if self.payouts else ())
            for payment in bill.payments
            for payout in self.payouts.get(payment.id, ())
        ]
        return _page(query, sorted(refunds, key=itemgetter("created_at"), reverse=True), dict)


def _page(query: Query, items: Sequence[Any], render: Callable[[Any], Json]) -> Json:
    offset, limit = int(query.get("offset", "")), int(query.get("limit", ""))
    if limit > MAX_PAGE_SIZE:
        raise Refusal(400, "limit is too large")
    return {
        "data": [render(item) for item in page_of(items, offset, limit)],
        "pagination": {"per_page": limit, "total_pages": math.ceil(len(items) / limit)},
    }


def _amount(bill: Bill, minor: int) -> str:
    return str(bill.major(minor))


def _number(bill: Bill) -> str:
    return f"ALG-{bill.serial:05}"


def _status(bill: Bill) -> str:
    if bill.state != "issued":
        return _UNISSUED[bill.state]
    return "paid" if bill.is_paid else "overdue" if bill.is_late else "issued"


def _common(bill: Bill, native_id: str, status: str, at: datetime) -> Json:
    return {
        "id": native_id,
        "customer_id": bill.customer.id,
        "status": status,
        "currency": bill.currency,
        "created_at": iso(at),
        "updated_at": iso(bill.updated_at),
    }


def _row(bill: Bill) -> Json:
    start = bill.created_at - timedelta(days=30)
    return {
        **_common(bill, bill.id, _status(bill), bill.created_at),
        "total": _amount(bill, bill.total),
        "description": "Monthly subscription",
        "billing_period": f"{start:%Y-%m-%d} to {bill.created_at:%Y-%m-%d}",
        "billing_period_start": iso(start),
        "billing_period_end": iso(bill.created_at),
    }


def _payment(refunds: Mapping[str, list[Transfer]], bill: Bill, payment: Transfer) -> Json:
    payouts = refunds.get(payment.id, [])
    amount = _amount(bill, payment.amount)
    share = {"invoice_id": bill.id, "amount": amount, "status": "completed", "reversed": False}
    return {
        **_common(bill, payment.id, "completed", payment.at),
        "amount": amount,
        **({"amount_refunded": _amount(bill, sum(p.amount for p in payouts))} if payouts else {}),
        "allocations": [share],
        "paid_at": iso(payment.at),
        "external_id": f"pi_madeup{bill.serial}",
    }


def _credit_note(bill: Bill, refund: Transfer) -> Json:
    return {
        **_common(bill, refund.id, "applied", refund.at),
        "invoice_id": bill.id,
        "external_reference": f"CN-{bill.serial:05}",
        "description": "Goodwill credit",
        "subtotal": _amount(bill, refund.amount),
        "tax": _amount(bill, 0),
        "total": _amount(bill, refund.amount),
        "credit_date": iso(refund.at),
        "line_items": [],
        "attachments": [],
        "is_pdf_available": False,
        "sync_enabled": False,
    }


def _itemized_credit_note(bill: Bill, credit: Credit) -> Json:
    line = credit.line
    item = {
        "id": f"li_{credit.id}",
        "description": line.name,
        "is_editable": False,
        "quantity": str(line.quantity),
        "unit_price": _amount(bill, line.unit_price),
        "total_price": _amount(bill, line.net),
        "tax_amount": _amount(bill, line.tax),
        "tax_rate": str(line.tax_percent / 100),
    }
    return {
        **_credit_note(bill, Transfer(credit.id, line.gross, credit.at)),
        "subtotal": _amount(bill, line.net),
        "tax": _amount(bill, line.tax),
        "line_items": [item],
    }
