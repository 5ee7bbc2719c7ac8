"""Simulates Aitronos: JSON numbers, tax as a fraction, and a list in no order."""

import zlib
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from aiohttp import web

from gateway.sandbox.generator import Profile
from gateway.sandbox.ledger import Bill
from gateway.sandbox.pdf import pdf_response
from gateway.sandbox.simulator import Handler, Json, Query, Refusal, Simulator, Webhook, first
from gateway.sandbox.wire import iso, page_of, to_json

MAX_PAGE_SIZE = 100
TRACE_ID = "00000000-0000-4000-8000-00000000beef"
_PREFIXES = {"invoice": "inv", "customer": "org"}
_CODES = {
    401: "INVALID_API_KEY",
    403: "ORGANIZATION_ACCESS_DENIED",
    404: "INVOICE_NOT_FOUND",
    422: "VALIDATION_ERROR",
}


class AitronosSimulator(Simulator):
    name = "aitronos"
    base_path = "/v1"
    api_key = "ak_made_up_api_key"
    key_header = "X-API-Key"
    profile = Profile(
        lambda kind, serial: f"{_PREFIXES.get(kind, kind)}_{serial:032x}",
        ("Large model, input", "Large model, output", "Small model, input", "Embeddings"),
        ("CHF", "CHF", "CHF", "EUR"),
        unissued_states=("draft", "void"),
        customers=2,
        has_part_payments=False,
        has_refunds=False,
    )
    numbering = "INV-{created:%Y-%m}-EXA-{serial:03}"

    def routes(self) -> dict[str, Handler]:
        return {
            "/invoices": self._list,
            "/invoices/([^/]+)": self.invoice,
            "/invoices/([^/]+)/pdf": self._pdf,
            "/organizations/([^/]+)": self._organization,
        }

    def error_body(self, status: int, message: str) -> Json:
        error = {
            "code": _CODES.get(status, "ERROR"),
            "message": message,
            "system_message": message,
            "type": "client_error" if status < 500 else "server_error",
            "status": status,
            "trace_id": TRACE_ID,
            "timestamp": iso(datetime.now(UTC)),
        }
        return {"success": False, "error": error}

    def webhook(self, bill: Bill) -> Webhook:
        data = {"id": bill.id}  # Aitronos does not document `data`; this one is a guess.
        body = to_json({"event": "invoice.paid", "data": data, "timestamp": iso(bill.updated_at)})
        return Webhook(f"/{self.webhook_secret}", {"X-Freddy-Event": "invoice.paid"}, body)

    def invoice(self, query: Query, native_id: str) -> Json:
        bill = self.bill(native_id)
        items = [
            {
                "id": f"invitem_{bill.serial:024x}{index:08x}",
                "description": line.name,
                "model_name": line.name.partition(",")[0].lower().replace(" ", "-"),
                "provider": "example-ai",
                "quantity": line.quantity * 1000,
                "unit": "1K tokens",
                "unit_price": bill.major(line.unit_price) / 1000,
                "amount": bill.major(line.net),
                "input_tokens": None if "output" in line.name else line.quantity * 1_000_000,
                "output_tokens": line.quantity * 1_000_000 if "output" in line.name else None,
                "total_requests": line.quantity * 417,
            }
            for index, line in enumerate(bill.lines)
        ]
        return {**_row(bill, self._number(bill)), "items": items}

    def _number(self, bill: Bill) -> str:
        return self.numbering.format(created=bill.created_at, serial=bill.serial)

    def _list(self, query: Query) -> Json:
        skip, limit = int(query.get("skip", 0)), int(query.get("limit", 50))
        if "organization_id" in query:
            raise Refusal(403, "Staff only")
        if limit > MAX_PAGE_SIZE:
            raise Refusal(422, "limit is too large")
        bills = self.listed(
            query,
            {
                "status": lambda b, v: _status(b) == v,
                "year": lambda b, v: b.created_at.year == int(v),
                "month": lambda b, v: b.created_at.month == int(v),
            },
            lambda bill: zlib.crc32(bill.id.encode()),
        )
        rows = [_row(bill, self._number(bill)) for bill in page_of(bills, skip, limit)]
        return {"invoices": rows, "total": len(bills), "skip": skip, "limit": limit}

    def _pdf(self, query: Query, native_id: str) -> web.Response:
        bill = self.bill(native_id)
        return pdf_response(bill, self._number(bill))

    def _organization(self, query: Query, native_id: str) -> Json:
        bill = first(self.bills_of(native_id), 403, "Not a member")
        return {
            "id": native_id,
            "name": bill.customer.company,
            "type": "business",
            "is_active": True,
            "website": "https://www.example.com",
            "domains": ["example.com"],
            "created_at": iso(bill.created_at),
            "updated_at": iso(bill.created_at),
        }


def _status(bill: Bill) -> str:
    if bill.state != "issued":
        return "cancelled" if bill.state == "void" else "draft"
    return "paid" if bill.is_paid else "overdue" if bill.is_late else "issued"


def _row(bill: Bill, number: str) -> Json:
    return {
        "id": bill.id,
        "invoice_number": number,
        "organization_id": bill.customer.id,
        "organization_name": bill.customer.company,
        "billing_period_start": iso(bill.created_at - timedelta(days=30)),
        "billing_period_end": iso(bill.created_at),
        "issue_date": iso(bill.issued_at),
        "due_date": iso(bill.due_at),
        "payment_date": iso(bill.paid_at),
        "currency": bill.currency,
        "exchange_rate": Decimal("1.0"),
        "subtotal": bill.major(bill.net),
        "tax_rate": bill.lines[0].tax_percent / 100 if bill.lines else 0,
        "tax_amount": bill.major(bill.tax),
        "total_amount": bill.major(bill.total),
        "status": _status(bill),
        "created_at": iso(bill.created_at),
        "updated_at": iso(bill.updated_at),
    }
