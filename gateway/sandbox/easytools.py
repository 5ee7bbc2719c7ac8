"""Simulates EasyTools: minor units, `include`, summary rows, signed PDF links and KSeF."""

import hmac
import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, date, datetime

from aiohttp import web

from gateway.sandbox.generator import Profile
from gateway.sandbox.ledger import Bill, Line
from gateway.sandbox.pdf import pdf_response
from gateway.sandbox.simulator import Handler, Json, Query, Refusal, Simulator, Webhook, first
from gateway.sandbox.wire import page_of, serial_uuid, to_json

_STATUS = {"issued": "issued", "pending": "pending", "failed": "error"}
_PENDING_FIRST = datetime.max.replace(tzinfo=UTC)


class EasyToolsSimulator(Simulator):
    name = "easytools"
    base_path = "/api/v1"
    api_key = "7|made-up-api-key"
    wrong_key_message = "Unauthenticated."
    webhooks_name_invoices = False
    profile = Profile(
        serial_uuid,
        ("Sourdough course", "Watercolour e-book", "Yearly membership", "Live workshop"),
        ("PLN", "PLN", "PLN", "PLN", "EUR", "JPY"),
        unissued_states=("failed", "failed", "pending"),
        undated_states=("pending",),
        has_corrections=True,
    )
    page_size = 25

    def routes(self) -> dict[str, Handler]:
        return {
            "/invoices": self._list,
            "/invoices/([^/]+)": self.invoice,
            "/invoices/([^/]+)/download": self._download,
            "/customers/([^/]+)": self._customer,
            "/transactions": self._transactions,
            "/transactions/([^/]+)": self._transaction,
            "/orders/([^/]+)": self._order,
        }

    def check_headers(self, path: str, headers: Mapping[str, str]) -> None:
        if headers.get("User-Agent", "").lower().startswith("python"):
            raise Refusal(403, "error code: 1010")
        if not path.endswith("/download"):
            super().check_headers(path, headers)

    def error_body(self, status: int, message: str) -> Json:
        return {"message": message}

    def webhook(self, bill: Bill) -> Webhook:
        body = to_json({"event": "single_product_bought", "timestamp": int(time.time())})
        signature = hmac.digest(self.webhook_secret.encode(), body, "sha256").hex()
        return Webhook("", {"X-Webhook-Signature": signature}, body)

    def credit(self, bill: Bill, line: Line, at: datetime) -> Bill:
        """Issues a correcting invoice."""
        lines = [Line(line.name, line.quantity, -line.unit_price, line.tax_percent)]
        self.add(bill, lines=lines, corrects=bill.id, created_at=at, issued_at=at, due_at=None)
        return self.touch(bill)

    def amount_asked(self, bill: Bill) -> int:
        corrections = self.bills_by("corrects", lambda other: other.corrects, bill.id)
        return max(0, bill.remaining + sum(other.total for other in corrections))

    def invoice(self, query: Query, native_id: str) -> Json:
        uuid.UUID(native_id)
        if (bill := self.bills.get(native_id)) is None:
            raise Refusal(404, f"Invoice with ID {native_id} not found")
        party, expires = bill.customer, int(time.time()) + 3600
        link = f"{self.origin}{self.base_path}/invoices/{bill.id}/download"
        sections: dict[str, Callable[[], object]] = {
            "transaction": lambda: _included_transaction(bill),
            "order": lambda: _included_order(bill),
            "customer": lambda: {"id": party.id, "email": party.email, "name": party.name},
            "corrections": lambda: self._corrections(bill),
        }
        included = query.get("include", "").split(",")
        return {
            **_row(bill),
            "net_total": bill.net if bill.lines else None,
            "tax_total": bill.tax if bill.lines else None,
            "download_url": f"{link}?expires={expires}&signature={self._sign(bill.id, expires)}",
            "correction_of": bill.corrects,
            "corrected_amount": bill.total if bill.corrects else None,
            "ksef": _ksef(bill),
            "line_items": [
                {
                    "name": line.name,
                    "amount": line.gross,
                    "net_amount": line.net,
                    "tax_amount": line.tax,
                    "tax_rate": float(line.tax_percent),
                    "quantity": line.quantity,
                    "currency": bill.currency.lower(),
                    "reverse_charge": False,
                    "exempt": not line.tax_percent,
                }
                for line in bill.lines
            ],
            "billing_data": {
                "name": party.name,
                "email": party.email,
                "tax_id": party.tax_id,
                "address": party.street,
                "city": party.city,
                "post_code": party.postal_code,
                "country": party.country,
                "country_state": None,
            },
            **{name: build() if name in included else None for name, build in sections.items()},
        }

    def _list(self, query: Query) -> Json:
        if "@" not in (customer := query.get("customer", "@")):
            uuid.UUID(customer)
        day = date.fromisoformat
        bills = self.listed(
            query,
            {
                "type": lambda b, v: _row(b)["type"] == v,
                "status": lambda b, v: _STATUS[b.state] == v,
                "gov_status": lambda b, v: (_ksef(b) or {}).get("status") == v,
                "issued_from": lambda b, v: b.issued_at and b.issued_at.date() >= day(v),
                "issued_to": lambda b, v: b.issued_at and b.issued_at.date() <= day(v),
                "number": lambda b, v: v.lower() in (_number(b) or "").lower(),
                "customer": lambda b, v: v in (b.customer.id, b.customer.email),
                "order_id": lambda b, v: (_included_order(b) or {}).get("id") == v,
            },
            lambda bill: bill.issued_at or _PENDING_FIRST,
            descending=True,
        )
        return self._page(query, bills, _row)

    def _transactions(self, query: Query) -> Json:
        def is_in_state(bill: Bill, state: str) -> bool:
            return bool(bill.payments) and _refund_state(bill) == state

        tests, state = {"refund_state": is_in_state}, query.get("status", "none")
        paid = self.listed({"refund_state": state}, tests, lambda bill: bill.serial)
        return self._page(query, paid, _transaction)

    def _page(self, query: Query, bills: Sequence[Bill], render: Callable[[Bill], Json]) -> Json:
        page, size = int(query.get("page", 1)), self.page_size
        return {
            "items": [render(bill) for bill in page_of(bills, (page - 1) * size, size)],
            "pagination": {"current_page": page, "total_pages": math.ceil(len(bills) / size)},
        }

    def _corrections(self, bill: Bill) -> list[Json]:
        return [
            {key: _row(other)[key] for key in ("id", "number", "issued_at")}
            | {"corrected_amount": other.total}
            for other in self.bills_by("corrects", lambda b: b.corrects, bill.id)
        ]

    def _sign(self, native_id: str, expires: object) -> str:
        return hmac.digest(self.api_key.encode(), f"{native_id}{expires}".encode(), "sha256").hex()

    def _download(self, query: Query, native_id: str) -> web.Response:
        bill, expires = self.bills.get(native_id), int(query.get("expires", 0))
        is_signed = query.get("signature") == self._sign(native_id, expires)
        if not is_signed or expires <= time.time() or bill is None or bill.state == "pending":
            raise Refusal(404, "Not found")
        return pdf_response(bill, str(_number(bill)), prefix="invoice_")

    def _customer(self, query: Query, native_id: str) -> Json:
        if "currency" not in query:
            raise Refusal(400, "The currency field is required.")
        party = first(self.bills_of(native_id)).customer
        bills = [b for b in self.bills_of(native_id) if b.currency.lower() == query["currency"]]
        times = sorted(bill.created_at.isoformat() for bill in bills)
        return {
            "id": party.id,
            "name": party.name,
            "email": party.email,
            "avatar": None,
            "first_seen": times[0] if times else None,
            "last_order": times[-1] if times else None,
            "orders_count": len(bills),
            "subscriptions_count": 0,
            "lifetime_value": sum(bill.paid for bill in bills),
            "currency": query["currency"],
        }

    def _transaction(self, query: Query, native_id: str) -> Json:
        bills = self.bills_by("payment", lambda b: serial_uuid("payment", b.serial), native_id)
        return _transaction(first(bills))

    def _order(self, query: Query, native_id: str) -> Json:
        bill = first(self.bills_by("order", lambda b: serial_uuid("order", b.serial), native_id))
        return {
            **(_included_order(bill) or {}),
            "amount": bill.total,
            "currency": bill.currency.lower(),
            "quantity": sum(line.quantity for line in bill.lines),
            "customer_email": bill.customer.email,
            "created_at": bill.created_at.isoformat(),
        }


def _refund_state(bill: Bill) -> str:
    return "none" if not bill.refunded else "partial" if bill.refunded < bill.paid else "full"


def _number(bill: Bill) -> str | None:
    series = "KOR" if bill.corrects else "FV"
    return f"{series}/{bill.serial:04}" if bill.issued_at else None


def _row(bill: Bill) -> Json:
    return {
        "id": bill.id,
        "number": _number(bill),
        "type": "correction" if bill.corrects else "invoice",
        "status": _STATUS[bill.state],
        "total": bill.total,
        "currency": bill.currency.lower(),
        "customer_email": bill.customer.email,
        "issued_at": bill.issued_at.isoformat() if bill.issued_at else None,
        "remote_id": str(700_000 + bill.serial),
    }


def _transaction(bill: Bill) -> Json:
    included = _included_transaction(bill) or {}
    tax = bill.tax * included["total"] // bill.total if bill.total else 0
    return {
        **{key: included[key] for key in ("id", "remote_id", "total", "currency")},
        "provider": "stripe",
        "provider_name": "Stripe",
        "refund_state": _refund_state(bill),
        "net_amount": included["total"] - tax,
        "tax_amount": tax,
        "refunded_amount": bill.refunded,
        "remaining_refundable": bill.paid - bill.refunded,
        "customer_email": bill.customer.email,
        "product_name": bill.lines[0].name,
        "is_subscription_followup": False,
        "refundable": bill.paid > bill.refunded,
        "date": included["paid_at"],
    }


def _included_transaction(bill: Bill) -> Json | None:
    if bill.corrects:
        return None
    return {
        "id": serial_uuid("payment", bill.serial),
        "remote_id": f"pi_madeup{bill.serial}",
        "total": bill.paid if bill.payments else bill.total,
        "currency": bill.currency.lower(),
        "paid_at": bill.payments[-1].at.isoformat() if bill.payments else None,
    }


def _included_order(bill: Bill) -> Json | None:
    if bill.corrects or not bill.lines:
        return None
    status = "completed" if bill.is_paid else "awaiting_payment"
    return {
        "id": serial_uuid("order", bill.serial),
        "product_name": bill.lines[0].name,
        "status": status,
    }


def _ksef(bill: Bill) -> Json | None:
    if bill.currency != "PLN":
        return None
    if bill.state == "pending":
        return {"gov_id": None, "status": "processing", "error": None}
    if bill.state == "failed":
        return {"gov_id": None, "status": "send_error", "error": "The buyer's tax id is not valid."}
    stem = f"1111111111-{bill.created_at:%Y%m%d}-{bill.serial:012X}"
    # The checksum is the remainder of a division by x^8 + x^2 + x + 1.
    remainder = int.from_bytes(stem.encode()) << 8
    while remainder.bit_length() > 8:
        remainder ^= 0x107 << (remainder.bit_length() - 9)
    return {"gov_id": f"{stem}-{remainder:02X}", "status": "ok", "error": None}
