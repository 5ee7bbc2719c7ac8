"""Simulates Hyfin: JSON numbers with no currency, embedded payments, and a feed of changes."""

from bisect import bisect_right
from datetime import UTC, datetime

from gateway.sandbox.generator import Profile
from gateway.sandbox.ledger import Bill, Transfer
from gateway.sandbox.simulator import Handler, Json, Query, Simulator, Webhook
from gateway.sandbox.wire import iso, to_json

SITE_ID = "made-up-site"


class HyfinSimulator(Simulator):
    name = "hyfin"
    key_header = "x-access-token"
    wrong_key_message = "Invalid access token"
    missing_invoice = (400, "Invoice not found")
    profile = Profile(
        lambda kind, serial: f"{kind[0].upper()}{1000 + serial}",
        ("Boiler service", "Call-out fee", "Copper pipe, 2 m", "Labour, 1 hour"),
        ("USD",),
        unissued_states=("void",),
    )
    page_size = 1000

    def settings(self) -> dict[str, object]:
        return {**super().settings(), "site_id": SITE_ID, "currency": "USD"}

    def routes(self) -> dict[str, Handler]:
        return {
            rf"/api/v3/site/{SITE_ID}/invoice/([^/]+)": self.invoice,
            rf"/api/v3\.1/site/{SITE_ID}/invoices": self._list,
        }

    def error_body(self, status: int, message: str) -> Json:
        return {"success": False, "errors": [message]}

    def webhook(self, bill: Bill) -> Webhook:
        data = {
            "site": {"external_id": SITE_ID},
            "invoice": {"external_id": bill.id},
            "customer": {"external_id": bill.customer.id},
            "amount": bill.major(bill.paid),
            "status": "paid",
            "transaction_type": "capture",
        }
        return Webhook(f"/{self.webhook_secret}", {}, to_json({"action": "payment", "data": data}))

    def invoice(self, query: Query, native_id: str) -> Json:
        return _invoice(self.bill(native_id))

    def _list(self, query: Query) -> Json:
        after = datetime.fromisoformat(query.get("updated_after", ""))
        bills = self.listed(query, {}, _updated_at_in_ms)
        start = bisect_right(bills, after, key=_updated_at_in_ms)
        page = bills[start : start + self.page_size]
        return {
            "success": True,
            "records_matched": len(bills) - start,
            "records_returned": len(page),
            "next_updated_after": iso(page[-1].updated_at, "milliseconds") if page else None,
            "records": [_invoice(bill) for bill in page],
        }


def _updated_at_in_ms(bill: Bill) -> datetime:
    return bill.updated_at.replace(microsecond=bill.updated_at.microsecond // 1000 * 1000)


def _invoice(bill: Bill) -> Json:
    party = bill.customer
    dates = {"invoice_date": bill.issued_at, "due_date": bill.due_at}
    return {
        "_id": f"{bill.serial:024x}",
        "external_id": bill.id,
        "invoice_number": str(5000 + bill.serial),
        "description": "Plumbing work",
        "invoice_term_name": "Net 30",
        "po_number": f"PO-{bill.serial}" if bill.serial % 3 == 0 else "",
        "customer_memo": "Thank you for your business.",
        "internal_memo": "Ring before visiting.",
        **{name: at.date().isoformat() for name, at in dates.items() if at},
        "active": bill.state != "void",
        "totals": {"taxes": bill.major(bill.tax), "total": bill.major(bill.total)},
        "customer": {
            "external_id": party.id,
            "first_name": party.first_name,
            "last_name": party.last_name,
            "mobile_phone": "202-555-0100",
            "email": party.email,
        },
        "lines": [
            {
                "description": "",
                "product": {
                    "external_id": f"sku-{len(line.name)}",
                    "name": line.name,
                    "unit_price": bill.major(line.unit_price),
                },
                "unit_price": bill.major(line.unit_price),
                "qty": line.quantity,
                "total": bill.major(line.net),
            }
            for line in bill.lines
        ],
        "payments": [
            *(_payment(bill, payment, "settled", "capture") for payment in bill.payments),
            *(_payment(bill, refund, "refunded", "refund") for refund in bill.refunds),
        ],
        "notifications": _notifications(bill),
        "webhook_url": "https://hooks.example.com/hyfin",
        "attachments": [],
        "created_at": iso(bill.created_at, "milliseconds"),
        "updated_at": iso(bill.updated_at, "milliseconds"),
    }


def _notifications(bill: Bill) -> list[Json]:
    """An invoice is sent on its date, unless it was withdrawn before."""
    sent_at = max(bill.created_at, bill.issued_at or bill.created_at)
    if sent_at > (bill.updated_at if bill.state == "void" else datetime.now(UTC)):
        return []
    email = bill.customer.email
    return [{"error": False, "value": email, "description": "Emailed", "at": iso(sent_at)}]


def _payment(bill: Bill, transfer: Transfer, status: str, kind: str) -> Json:
    return {
        "external_id": transfer.id,
        "payment_type": "payment_card",
        "payment_sub_type": "visa",
        "display_name": "VISA ****** 0000",
        "last_4": "0000",
        "total": bill.major(transfer.amount),
        "paid_on": iso(transfer.at),
        "status": status,
        "transaction_type": kind,
        "active": True,
    }
