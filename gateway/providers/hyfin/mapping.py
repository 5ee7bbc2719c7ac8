"""Hyfin's JSON as the model. Amounts are in major units, and name no currency."""

from typing import Any

from gateway.model.enums import InvoiceStatus, TransactionStatus, WarningCode
from gateway.model.money import Money
from gateway.model.records import BillingDetails, Customer, LineItem, Transaction
from gateway.providers.checks import difference, payment_status, sum_of
from gateway.providers.fields import Fields
from gateway.providers.hyfin import details
from gateway.providers.values import status_key

PAYMENT_STATUSES = {
    "captured": TransactionStatus.SUCCEEDED,
    "settled": TransactionStatus.SUCCEEDED,
    "paid": TransactionStatus.SUCCEEDED,
    "refundfailed": TransactionStatus.SUCCEEDED,
    "refunded": TransactionStatus.REFUNDED,
    "refundsettled": TransactionStatus.REFUNDED,
    "authorized": TransactionStatus.PENDING,
    "created": TransactionStatus.PENDING,
    "declined": TransactionStatus.FAILED,
    "failed": TransactionStatus.FAILED,
    "returned": TransactionStatus.FAILED,
    "voided": TransactionStatus.VOIDED,
    "cancelled": TransactionStatus.VOIDED,
    "expired": TransactionStatus.VOIDED,
}
STATUSES = {True: InvoiceStatus.ISSUED, False: InvoiceStatus.VOID, None: InvoiceStatus.UNKNOWN}
_RECEIVED = (TransactionStatus.SUCCEEDED, TransactionStatus.REFUNDED)


def invoice(fields: Fields, source: str) -> dict[str, Any]:
    native_id = fields.required("external_id", fields.id)
    totals = fields.child("totals")
    total = totals.required("total", totals.money)
    tax = totals.money("taxes" if "taxes" in totals else "tax")
    net = difference(total, tax)
    status = STATUSES[_is_active(fields)]
    return {
        "native_id": native_id,
        "status": status,
        "total": total,
        "net_total": net,
        "tax_total": tax,
        "number": fields.label("invoice_number"),
        "description": fields.text("description"),
        "purchase_order_number": fields.label("po_number"),
        "issue_date": fields.day("invoice_date"),
        "due_date": fields.day("due_date"),
        "created_at": fields.instant("created_at"),
        "updated_at": fields.instant("updated_at"),
        "line_items": _lines(fields, total, net),
        **_customer(fields.child("customer"), source),
        **_payments(fields, source, native_id, total, status),
        "details": fields.details(details.HyfinDetails),
        "warnings": fields.warnings,
    }


def _is_active(fields: Fields) -> bool | None:
    return fields.flag("active") if fields.is_given("active") else True


def _lines(fields: Fields, total: Money, net: Money | None) -> tuple[LineItem, ...] | None:
    lines = fields.children("lines")
    if lines is None:
        return None
    extras = [line.details(details.HyfinLineDetails) for line in lines]
    # Hyfin does not say whether a line's total includes tax; only the sum can tell.
    added_up = sum_of((extra.total for extra in extras), total)
    is_gross = added_up == total
    is_net = not is_gross or added_up == net
    if lines and not is_gross and (added_up is None or added_up != net):
        fields.warn(
            WarningCode.LINES_MISMATCH,
            "The lines add up to neither the net nor the gross total; they are shown as net.",
        )
    return tuple(
        LineItem(
            description=line.text("description") or (extra.product.name if extra.product else None),
            quantity=line.decimal("qty"),
            unit_price=line.money("unit_price"),
            net_amount=extra.total if is_net else None,
            gross_amount=extra.total if is_gross else None,
            details=extra,
        )
        for line, extra in zip(lines, extras, strict=True)
    )


def _customer(person: Fields, source: str) -> dict[str, Any]:
    if not person:
        return {}
    names = person.details(details.HyfinCustomerDetails)
    name = " ".join(filter(None, (names.first_name, names.last_name))) or None
    native_id, email, phone = (
        person.id("external_id"),
        person.text("email"),
        person.label("mobile_phone"),
    )
    return {
        "customer_id": native_id,
        "customer": Customer(
            source, native_id, name or names.account_name, email, phone, details=names
        ),
        "bill_to": BillingDetails(name, names.account_name, email, phone),
    }


def _payments(
    fields: Fields, source: str, invoice_id: str, total: Money, status: InvoiceStatus
) -> dict[str, Any]:
    payments = fields.children("payments")
    transactions = [
        _transaction(payment, source, invoice_id, position)
        for position, payment in enumerate(payments or ())
    ]
    if payments is None:
        fields.unreadable("payments", "a list of objects")

    # None in either list is a share that cannot be known, and makes the sum unknown.
    received: list[Money | None] = [] if payments is not None else [None]
    returned = list(received)
    paid_at = []
    for payment, transaction in zip(payments or (), transactions, strict=True):
        is_active = _is_active(payment)
        if is_active is False:
            continue
        kind = payment.text("transaction_type")
        if (
            transaction is None
            or transaction.status is TransactionStatus.UNKNOWN
            or is_active is None
            or (kind is None and payment.is_given("transaction_type"))
        ):
            received.append(None)
            returned.append(None)
        elif transaction.status in _RECEIVED:
            if transaction.status is TransactionStatus.REFUNDED:
                returned.append(abs(transaction.amount))
            if not _is_refund(payment):
                received.append(transaction.amount)
                paid_at.append(transaction.paid_at)

    paid = sum_of(received, total)
    due = total.left_after(paid) if paid and status is InvoiceStatus.ISSUED else None
    is_paid = paid is not None and paid.amount >= total.amount
    return {
        "transactions": None if payments is None or None in transactions else tuple(transactions),
        "payment_status": payment_status(total, paid),
        "amount_paid": paid,
        "amount_due": total.zero() if status is InvoiceStatus.VOID else due,
        "amount_refunded": sum_of(returned, total),
        "paid_at": max(filter(None, paid_at), default=None) if is_paid else None,
    }


def _is_refund(payment: Fields) -> bool:
    return status_key(payment.text("transaction_type") or "") == "refund"


def _transaction(
    payment: Fields, source: str, invoice_id: str, position: int
) -> Transaction | None:
    key = "amount" if "amount" in payment and "total" not in payment else "total"
    amount = payment.money(key)
    if amount is None:
        payment.unreadable(key, "an amount")
        return None
    status = payment.choice("status", PAYMENT_STATUSES, TransactionStatus.UNKNOWN)
    if status is TransactionStatus.SUCCEEDED and _is_refund(payment):
        has_failed = "failed" in status_key(payment.text("status") or "")
        status = TransactionStatus.FAILED if has_failed else TransactionStatus.REFUNDED
    return Transaction(
        source,
        invoice_id,
        payment.id("external_id"),
        amount,
        TransactionStatus.VOIDED if _is_active(payment) is False else status,
        position,
        paid_at=payment.instant("paid_on"),
        method=payment.text("payment_type"),
        processor_reference=payment.label("gateway_transaction_id"),
        details=payment.details(details.HyfinTransactionDetails),
    )
