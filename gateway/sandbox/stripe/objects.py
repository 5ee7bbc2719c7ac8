"""Renders Stripe's objects, as of the API version 2026-03-25.dahlia."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from gateway.sandbox.ledger import Bill, Line, Party, Transfer
from gateway.sandbox.simulator import Json
from gateway.sandbox.wire import unix

ACCOUNT = "acct_madeup"
_UNISSUED = {"draft": "draft", "pending": "draft", "void": "void"}


@dataclass
class CreditNote:
    id: str
    amount: int
    at: datetime
    refunds: dict[str, int] = field(default_factory=dict)
    """It stands for this much of each refund. Without any, it lowers what is due."""
    is_void: bool = False
    line: Line | None = None
    """This is what it credits, if it has tax."""
    applied: int | None = None
    """If it came after a part payment, it lowered what was due by only this much."""

    @property
    def pre_payment(self) -> int:
        whole = 0 if self.refunds else self.amount
        return whole if self.applied is None else self.applied


@dataclass
class Dispute:
    """Records a dispute over the first payment."""

    id: str
    amount: int
    at: datetime
    status: str = "lost"


@dataclass
class Terms:
    """Holds what a Stripe invoice can have beyond the common ledger, in minor units."""

    discount: int = 0
    """This comes off each line's net amount, or off its price with tax if that is inclusive."""
    is_tax_inclusive: bool = False
    """If this is set, the ledger's prices include the tax."""
    is_exempt: bool = False
    """The buyer then pays no tax, not even what the prices include."""
    starting_balance: int = 0
    is_uncollectible: bool = False
    written_off_at: datetime | None = None
    voided_at: datetime | None = None
    """Without these two, the bill's last change is taken for the time."""
    disputes: list[Dispute] = field(default_factory=list)
    credit_notes: list[CreditNote] | None = None
    """None means one credit note for each of the bill's refunds."""
    refund_status: str = "succeeded"
    charged: int | None = None
    """If the payments were attached by hand, this is what each one's charge came to."""


class LineAmounts(NamedTuple):
    amount: int
    net: int
    taxes: list[int]

    @property
    def tax(self) -> int:
        return sum(self.taxes)


class InvoiceRenderer:
    """Renders one bill, with its terms, as Stripe's objects."""

    def __init__(self, bill: Bill, terms: Terms, origin: str) -> None:
        self.bill, self.terms, self._origin = bill, terms, origin
        self._priced = [self._price(line, terms.discount) for line in bill.lines]
        self._shipping = self._price(bill.shipping) if bill.shipping else None
        self._charges = [*self._priced, *filter(None, [self._shipping])]
        self._total = sum(one.net + one.tax for one in self._charges)
        self.notes = list(terms.credit_notes or ())
        if terms.credit_notes is None:
            self.notes = [
                CreditNote(f"cn_{refund.id}", refund.amount, refund.at, {refund.id: refund.amount})
                for refund in bill.refunds
            ]
        self.notes += [
            CreditNote(
                credit.id, credit.line.gross, credit.at, line=credit.line, applied=credit.applied
            )
            for credit in bill.credits
        ]
        in_force = [note for note in self.notes if not note.is_void]
        self._pre_payment = sum(note.pre_payment for note in in_force)
        self._post_payment = sum(note.amount for note in in_force) - self._pre_payment
        self._due = max(0, self._total + terms.starting_balance - self._pre_payment)
        self.remaining = 0 if bill.marked_paid_at else max(0, self._due - bill.paid)

    @property
    def status(self) -> str:
        if self.bill.state in _UNISSUED:
            return _UNISSUED[self.bill.state]
        if not self.remaining:
            return "paid"
        return "uncollectible" if self.terms.is_uncollectible else "open"

    def _price(self, line: Line, discount: int = 0) -> LineAmounts:
        discounted, is_inclusive = line.net - discount, self.terms.is_tax_inclusive
        divisor = 100 + line.tax_percent if is_inclusive else 100
        taxes = [round(discounted * percent / divisor) for percent in line.percents]
        net = discounted - sum(taxes) if is_inclusive else discounted
        return LineAmounts(line.net, net, [0] * len(taxes) if self.terms.is_exempt else taxes)

    def invoice(self) -> Json:
        """Renders the invoice without its lines, and with nothing expanded."""
        bill, party, is_final = self.bill, self.bill.customer, self.status != "draft"
        net, discount = sum(one.net for one in self._charges), self.terms.discount * len(bill.lines)
        pairs = zip(bill.charges, self._charges, strict=True)
        ending_balance = min(0, self._total + self.terms.starting_balance)
        link = f"{ACCOUNT}/{link_secret(bill.id)}"
        return {
            **self._common(bill.id, "invoice", bill.created_at),
            "account_country": "US",
            "account_name": "Made-Up Software",
            "amount_due": self._due,
            "amount_overpaid": max(0, bill.paid - self._due),
            "amount_paid": bill.paid,
            "amount_remaining": self.remaining,
            "amount_shipping": self._shipping.amount if self._shipping else 0,
            "attempt_count": len(bill.payments),
            "attempted": bool(bill.payments),
            "billing_reason": "manual",
            "collection_method": "send_invoice" if bill.due_at else "charge_automatically",
            "customer": party.id,
            "customer_address": _address(party),
            "customer_email": party.email,
            "customer_name": party.company,
            "customer_tax_exempt": "exempt" if self.terms.is_exempt else "none",
            "customer_tax_ids": [{"type": "unknown", "value": party.tax_id}],
            "default_tax_rates": [],
            "description": "Monthly subscription",
            "due_date": unix(bill.due_at),
            "effective_at": unix(bill.issued_at),
            "ending_balance": ending_balance if is_final else None,
            "hosted_invoice_url": f"{self._origin}/i/{link}" if is_final else None,
            "invoice_pdf": f"{self._origin}/invoice/{link}/pdf" if is_final else None,
            "metadata": {},
            "number": number(bill) if is_final else None,
            "parent": None,
            "period_end": unix(bill.created_at),
            "period_start": unix(bill.created_at),
            "post_payment_credit_notes_amount": self._post_payment,
            "pre_payment_credit_notes_amount": self._pre_payment,
            "shipping_cost": self._shipping and _shipping_cost(self._shipping),
            "starting_balance": self.terms.starting_balance,
            "status": self.status,
            "status_transitions": self._transitions(),
            "subtotal": sum(one.amount for one in self._priced),
            "total": self._total,
            "total_discount_amounts": _discounts(discount),
            "total_excluding_tax": net,
            "total_pretax_credit_amounts": _discounts(discount, type="discount"),
            "total_taxes": _by_rate(tax for pair in pairs for tax in self._taxes(*pair)),
        }

    def _transitions(self) -> Json:
        bill, terms = self.bill, self.terms
        settled = [payment.at for payment in bill.payments[-1:]]
        settled += [credit.at for credit in bill.credits if credit.applied]
        paid_at = bill.marked_paid_at or max(settled, default=bill.issued_at)
        written_off_at = unix(terms.written_off_at)  # It stays when the invoice is paid after all.
        return {
            "finalized_at": unix(bill.issued_at),
            "marked_uncollectible_at": written_off_at
            or self._time_if("uncollectible", bill.updated_at),
            "paid_at": self._time_if("paid", paid_at),
            "voided_at": self._time_if("void", terms.voided_at or bill.updated_at),
        }

    def lines(self) -> list[Json]:
        bill, discount = self.bill, self.terms.discount
        period = {"start": unix(bill.created_at - timedelta(days=30)), "end": unix(bill.created_at)}
        return [
            {
                "id": f"il_{bill.serial}_{index}",
                "object": "line_item",
                "amount": priced.amount,
                "currency": bill.currency.lower(),
                "description": line.name,
                "discount_amounts": _discounts(discount),
                "discountable": True,
                "invoice": bill.id,
                "metadata": {},
                "period": period,
                "pretax_credit_amounts": _discounts(discount, type="discount"),
                "pricing": {
                    "price_details": {"price": "price_madeup", "product": f"prod_{len(line.name)}"},
                    "type": "price_details",
                    "unit_amount_decimal": str(line.unit_price),
                },
                "quantity": line.quantity,
                "quantity_decimal": str(line.quantity),
                "taxes": self._taxes(line, priced),
            }
            for index, (line, priced) in enumerate(zip(bill.lines, self._priced, strict=True))
        ]

    def _taxes(self, line: Line, priced: LineAmounts) -> list[Json]:
        is_exempt = self.terms.is_exempt
        return [
            {
                "amount": amount,
                "tax_behavior": "inclusive" if self.terms.is_tax_inclusive else "exclusive",
                "tax_rate_details": {"tax_rate": f"txr_{int(percent * 1000)}"},
                "taxability_reason": "customer_exempt" if is_exempt else "standard_rated",
                "taxable_amount": 0 if is_exempt else priced.net,
                "type": "tax_rate_details",
            }
            for percent, amount in zip(line.percents, priced.taxes, strict=True)
            if percent
        ]

    def payments(self) -> list[Json]:
        """Lists the newest first. Finalizing made the default one, which is open until paid."""
        bill = self.bill
        found = [self._payment(payment, "paid") for payment in reversed(bill.payments)]
        if self.status in ("open", "uncollectible", "void"):
            rest = Transfer(f"inpay_default{bill.serial}", self._due - bill.paid, bill.created_at)
            found.append(self._payment(rest, "canceled" if self.status == "void" else "open"))
        return found

    def _payment(self, payment: Transfer, status: str) -> Json:
        is_paid, at = status == "paid", unix(payment.at)
        is_last = self.status == "paid" and payment is self.bill.payments[-1]
        return {
            **self._common(payment.id, "invoice_payment", payment.at),
            "amount_paid": payment.amount if is_paid else None,
            "amount_requested": payment.amount,
            "invoice": self.bill.id,
            "is_default": not is_paid or (is_last and self.terms.charged is None),
            "payment": {"payment_intent": _payment_intent_id(payment), "type": "payment_intent"},
            "status": status,
            "status_transitions": {
                "canceled_at": at if status == "canceled" else None,
                "paid_at": at if is_paid else None,
            },
        }

    def refunds(self, *, with_charge: bool = False) -> list[Json]:
        """Renders the refunds, which all belong to the first payment."""
        return [
            {
                **self._repayment(refund, "refund", with_charge),
                "reason": "requested_by_customer",
                "status": self.terms.refund_status,
            }
            for refund in (self.bill.refunds if self.bill.payments else ())
        ]

    def disputes(self, *, with_charge: bool = False) -> list[Json]:
        return [
            {
                **self._repayment(dispute, "dispute", with_charge),
                "evidence": {"customer_purchase_ip": "192.0.2.1"},
                "reason": "fraudulent",
                "status": dispute.status,
            }
            for dispute in self.terms.disputes
        ]

    def _repayment(self, record: Transfer | Dispute, kind: str, with_charge: bool) -> Json:
        payment = self.bill.payments[0]
        charge = {
            "id": f"ch_{payment.id}",
            "object": "charge",
            "amount_captured": self.terms.charged or payment.amount,
            "receipt_url": f"{self._origin}/receipts/{link_secret(payment.id)}",
        }
        return {
            "id": record.id,
            "object": kind,
            "amount": record.amount,
            "charge": charge if with_charge else charge["id"],
            "created": unix(record.at),
            "currency": self.bill.currency.lower(),
            "metadata": {},
            "payment_intent": _payment_intent_id(payment),
        }

    def credit_notes(self) -> list[Json]:
        return [
            {
                **self._common(note.id, "credit_note", note.at),
                "amount": note.amount,
                "customer": self.bill.customer.id,
                "effective_at": unix(note.at),
                "invoice": self.bill.id,
                "memo": "Goodwill credit",
                "number": f"{number(self.bill)}-CN-{place:02}",
                "pdf": f"{self._origin}/credit_notes/{ACCOUNT}/{link_secret(note.id)}/pdf",
                "post_payment_amount": note.amount - note.pre_payment,
                "pre_payment_amount": note.pre_payment,
                "reason": None,
                "refunds": [
                    {"amount_refunded": amount, "refund": refund_id, "type": "refund"}
                    for refund_id, amount in note.refunds.items()
                ],
                "status": "void" if note.is_void else "issued",
                "total": note.amount,
                "type": _note_type(note),
                **(self._note_taxes(note.line) if note.line else {}),
            }
            for place, note in enumerate(self.notes, 1)
        ]

    def _note_taxes(self, line: Line) -> Json:
        taxes = self._taxes(line, LineAmounts(line.net, line.net, line.taxes))
        return {"total_excluding_tax": line.net, "total_taxes": taxes}

    def _common(self, native_id: str, kind: str, created: datetime) -> Json:
        return {
            "id": native_id,
            "object": kind,
            "created": unix(created),
            "currency": self.bill.currency.lower(),
            "livemode": False,
        }

    def _time_if(self, status: str, moment: datetime | None) -> int | None:
        return unix(moment) if self.status == status else None


def customer(party: Party, is_deleted: bool) -> Json:
    if is_deleted:
        return {"id": party.id, "object": "customer", "deleted": True}
    return {
        "id": party.id,
        "object": "customer",
        "address": _address(party),
        "created": 1_700_000_000,
        "email": party.email,
        "individual_name": party.name,
        "livemode": False,
        "metadata": {},
        "name": party.company,
        "phone": None,
        "preferred_locales": [],
        "tax_exempt": "none",
    }


def tax_rate(native_id: str) -> Json:
    """Renders a tax rate, whose id holds its percentage in thousandths."""
    percentage = Decimal(int(native_id.removeprefix("txr_"))) / 1000
    return {
        "id": native_id,
        "object": "tax_rate",
        "display_name": "VAT",
        "effective_percentage": None,
        "percentage": percentage,
        "rate_type": "percentage",
    }


def number(bill: Bill) -> str:
    return f"STR-{bill.serial:04}"


def link_secret(native_id: str) -> str:
    """Returns the secret in a hosted link."""
    return f"test_{hashlib.sha256(native_id.encode()).hexdigest()[:24]}"


def _payment_intent_id(payment: Transfer) -> str:
    return f"pi_{payment.id.removeprefix('inpay_')}"


def _by_rate(taxes: Iterable[Json]) -> list[Json]:
    totals: dict[str, Json] = {}
    for tax in taxes:
        total = totals.setdefault(tax["tax_rate_details"]["tax_rate"], tax)
        if total is not tax:
            total["amount"] += tax["amount"]
            total["taxable_amount"] += tax["taxable_amount"]
    return list(totals.values())


def _shipping_cost(priced: LineAmounts) -> Json:
    """Its `taxes` are left out, as they are unless a call expands them."""
    total = priced.net + priced.tax
    return {"amount_subtotal": priced.amount, "amount_tax": priced.tax, "amount_total": total}


def _note_type(note: CreditNote) -> str:
    if note.pre_payment == note.amount:
        return "pre_payment"
    return "mixed" if note.pre_payment else "post_payment"


def _discounts(amount: int, **others: str) -> list[Json]:
    return [{"amount": amount, "discount": "di_madeup", **others}] if amount else []


def _address(party: Party) -> Json:
    return {
        "city": party.city,
        "country": party.country,
        "line1": party.street,
        "line2": None,
        "postal_code": party.postal_code,
        "state": None,
    }
