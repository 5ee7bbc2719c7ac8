"""Simulates Tamio: minor units, Unix times, and everything embedded."""

from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal

from gateway.sandbox.generator import Profile
from gateway.sandbox.ledger import Bill, Line
from gateway.sandbox.simulator import Handler, Json, Query, Refusal, Simulator, Webhook
from gateway.sandbox.wire import page_of, serial_uuid, to_json, unix

MAX_PAGE_SIZE = 50
_NOT_FOUND = "Resource not found"
_UNUSED_TOTALS = (
    *("discount", "shipping_discount"),
    *("moss_taxable_amount", "moss_tax_total", "oss_taxable_amount", "oss_tax_total"),
    "amount_cancelled",
)


class TamioSimulator(Simulator):
    name = "tamio"
    base_path = "/v2"
    missing_invoice = (400, _NOT_FOUND)
    profile = Profile(
        serial_uuid,
        ("Enamel mug", "Linen apron", "Cast-iron pan", "Recipe cards"),
        ("EUR", "EUR", "EUR", "GBP", "JPY", "KWD"),
        unissued_states=("pending", "void"),
    )
    row_keys: tuple[str, ...] | None = None
    """Tamio does not document its rows. They are whole invoices unless this narrows them."""

    def routes(self) -> dict[str, Handler]:
        return {"/invoices/list": self._list, "/invoices/retrieve/([^/]+)": self.invoice}

    def error_body(self, status: int, message: str) -> Json:
        code = {"error_code": 1002 if message == _NOT_FOUND else 10117} if status == 400 else {}
        return {"status": status, "error": message, **code}

    def webhook(self, bill: Bill) -> Webhook:
        event = {"object": "event", "api_version": 2, "data": {"invoice": _invoice(bill)}}
        return Webhook(f"/{self.webhook_secret}", {}, to_json(event))

    def invoice(self, query: Query, native_id: str) -> Json:
        return {"status": 200, "invoice": _invoice(self.bill(native_id))}

    def _list(self, query: Query) -> Json:
        page, size = int(query.get("page", "")), int(query.get("per_page", ""))
        if size > MAX_PAGE_SIZE:
            raise Refusal(400, "per_page is too large")
        bills = self.listed(
            query,
            {
                "from": lambda b, v: b.issued_at and b.issued_at > _parse_time(v),
                "to": lambda b, v: b.issued_at and b.issued_at < _parse_time(v),
                "status": lambda b, v: b.is_paid == (v == "paid"),
                "currency": lambda b, v: b.currency == v.upper(),
                "customer_id": lambda b, v: b.customer.id == v,
                "filter": lambda b, v: v.lower() in f"{b.serial} {b.customer.name}".lower(),
            },
            (lambda bill: bill.issued_at or bill.created_at)
            if query.get("sort_by") == "datebought"
            else (lambda bill: bill.total),
            descending=query.get("order", "desc") == "desc",
        )
        rows = [_invoice(bill) for bill in page_of(bills, (page - 1) * size, size)]
        if self.row_keys:
            rows = [{key: row[key] for key in self.row_keys} for row in rows]
        return {"status": 200, "total_results": len(bills), "invoices": rows}


def _parse_time(text: str) -> datetime:
    if text.isdecimal():
        return datetime.fromtimestamp(int(text), UTC)
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def _status(bill: Bill) -> str:
    if bill.state != "issued":
        return "voided" if bill.state == "void" else "pending"
    if bill.refunds:
        return "partially refunded"
    return "paid" if bill.is_paid else "partially paid" if bill.paid else "awaiting payment"


def _invoice(bill: Bill) -> Json:
    party = bill.customer
    contact = {
        "name": party.name,
        "company": party.company,
        "email": party.email,
        "phone": "+1 202 555 0100",
        "address": party.street,
        "postcode": party.postal_code,
        "city": party.city,
        "state": "",
        "country": party.country.lower(),
    }
    return {
        "id": bill.id,
        "object": "invoice",
        # What waits for the merchant's approval, or was declined, is an order from the shop.
        "type": "custom" if bill.state == "issued" else "checkout",
        "currency": bill.currency,
        "paid": bill.is_paid,
        "processing_payment": False,
        "prefix": "TM-",
        "number": 2000 + bill.serial,
        "total": bill.total,
        "payment": "stripe_creditcard" if bill.payments else "pending",
        "date": unix(bill.issued_at),
        "due_date": unix(bill.due_at),
        "status": _status(bill),
        "locale": "en",
        "payment_charge_date": unix(bill.payments[-1].at if bill.payments else bill.marked_paid_at),
        "3d_secure_failure": False,
        "affiliate": None,
        "is_instalment": any(payment.amount < bill.total for payment in bill.payments),
        "has_notes": False,
        "customer_information": {
            "id": party.id,
            "name": party.name,
            "country": party.country,
            "email": party.email,
            "stripe_customer_id": "cus_madeup",
            "client_id": None,
            "billing_information": {**contact, "vat": party.tax_id, "ip": "192.0.2.1"},
            "shipping_information": contact,
        },
        "products": [_product(bill, line, index) for index, line in enumerate(bill.lines)],
        "shipping": {
            "has_shipping": True,
            "method": "Parcel",
            "tracking": f"TRACK{bill.serial:06}" if bill.is_paid else None,
            "shipped": bill.is_paid,
        },
        "totals": {
            **_totals(bill.lines, bill.shipping),
            "item_count": sum(line.quantity for line in bill.lines),
            "gateway_fees": bill.paid // 50,
            "affiliate_revenue": 0,
            "interest": 0,
            "refunded_total": bill.refunded,
            "amount_paid": bill.paid,
            "amount_due": bill.remaining,
        },
        "taxes": {
            "tax_rates": _rates(bill.lines),
            "shipping_tax_rates": _rates([bill.shipping] if bill.shipping else []),
            "has_vat": bill.tax > 0,
        },
        "discounts": [],
        "licenses": [],
        "refunds": [
            {"amount": refund.amount, "date": refund.at.isoformat(), "reason": "other"}
            for refund in bill.refunds
        ],
        "consents": {},
        "appendix": None,
        "transaction_id": serial_uuid("payment", bill.serial),
    }


def _product(bill: Bill, line: Line, index: int) -> Json:
    return {
        "id": serial_uuid("order", len(line.name)),
        "invoice_item_id": serial_uuid("line", bill.serial * 100_000 + index),
        "name": line.name,
        "quantity": line.quantity,
        "type": "physical_product",
        "currency": bill.currency,
        "sku": line.name[:3].upper(),
        "variation_label": "Blue",
        "has_shipping": True,
        "weight": 0.4,
        "parcels": [],
        "taxes": {"inclusive": False, "tax_rates": _rates([line]), "shipping_tax_rates": []},
        "totals": {
            **_totals([line]),
            "unit_price": line.unit_price,
            "exchange_rate": None,
        },
        "discounts": [],
    }


def _totals(lines: list[Line], shipping: Line | None = None) -> Json:
    net, tax = sum(line.net for line in lines), sum(line.tax for line in lines)
    shipping_net, shipping_tax = (shipping.net, shipping.tax) if shipping else (0, 0)
    return {
        **dict.fromkeys(_UNUSED_TOTALS, 0),
        "subtotal": net + shipping_net,
        "item_total": net,
        "item_total_with_tax": net + tax,
        "shipping": shipping_net,
        "shipping_tax": shipping_tax,
        "shipping_total": shipping_net + shipping_tax,
        "tax": tax + shipping_tax,
        "total": net + tax + shipping_net + shipping_tax,
    }


def _rates(lines: list[Line]) -> list[Json]:
    by_percent = Counter[Decimal]()
    for line in lines:
        by_percent.update(dict(zip(line.percents, line.taxes, strict=True)))
    return [
        {
            "rate_percent": percent,
            "rate_amount": None,
            "label": f"VAT {percent}%",
            "tax": tax,
            "inclusive": False,
            "vat_tax": True,
        }
        for percent, tax in by_percent.items()
    ]
