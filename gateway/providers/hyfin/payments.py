"""Adds up Hyfin's embedded payments and refunds, since it gives no balance of its own."""

from datetime import datetime
from typing import NamedTuple

from gateway.plugin import Fields, Money, Transaction, TransactionStatus
from gateway.providers.hyfin.details import HyfinTransactionDetails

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
_RECEIVED = (TransactionStatus.SUCCEEDED, TransactionStatus.REFUNDED)


class PaymentSummary(NamedTuple):
    """Holds an invoice's payments and their sums. None means unknown."""

    transactions: tuple[Transaction, ...] | None = None
    paid: Money | None = None
    refunded: Money | None = None
    last_paid_at: datetime | None = None


def is_active(fields: Fields) -> bool | None:
    """Reads the `active` flag of an invoice or a payment. None means unreadable."""
    return fields.flag("active") if fields.is_given("active") else True


def summarize(invoice: Fields, source: str, invoice_id: str, total: Money) -> PaymentSummary:
    rows = invoice.children("payments") if "payments" in invoice else []  # The key is optional.
    if rows is None:
        invoice.unreadable("payments", "a list of objects")
        return PaymentSummary()
    mapped = [_map_transaction(row, source, invoice_id, i) for i, row in enumerate(rows)]
    readable = tuple([transaction for transaction in mapped if transaction])
    transactions = readable if len(readable) == len(mapped) else None

    payments: list[Transaction] = []
    refunds: list[Money] = []
    for row, transaction in zip(rows, mapped, strict=True):
        is_counted, kind = is_active(row), row.word("transaction_type")
        if is_counted is False:
            continue
        if (
            transaction is None
            or transaction.status is TransactionStatus.UNKNOWN
            or is_counted is None
            or (kind is None and row.is_given("transaction_type"))
        ):
            return PaymentSummary(transactions)
        if is_refund(transaction):
            refunds.append(abs(transaction.amount))
        elif transaction.status in _RECEIVED:
            payments.append(transaction)
    marked = [p.amount for p in payments if p.status is TransactionStatus.REFUNDED]
    return PaymentSummary(
        transactions,
        paid=Money.sum_of([payment.amount for payment in payments], total),
        refunded=_amount_refunded(refunds, marked, total),
        last_paid_at=max([p.paid_at for p in payments if p.paid_at], default=None),
    )


def is_refund(row: Transaction) -> bool:
    """Tells a refund's own row from a payment that is marked as refunded."""
    return row.status is TransactionStatus.REFUNDED and row.gives_money_back


def _amount_refunded(refunds: list[Money], marked: list[Money], total: Money) -> Money | None:
    """A refund shows as a row of its own, as the mark `refunded` on its payment, or as both.

    A row does not name its payment, so they are paired by amount. Rows that are left over are
    the part refunds of the marked payments that are left over.
    """
    rows_left, marked_left = list(refunds), []
    for amount in marked:
        if amount in rows_left:
            rows_left.remove(amount)
        else:
            marked_left.append(amount)
    if not rows_left:
        return Money.sum_of(refunds + marked_left, total)
    return Money.sum_of(refunds, total) if len(rows_left) >= len(marked_left) else None


def _map_transaction(
    row: Fields, source: str, invoice_id: str, position: int
) -> Transaction | None:
    key = "amount" if "amount" in row and "total" not in row else "total"
    amount = row.money(key)
    if amount is None:
        row.unreadable(key, "an amount")
        return None
    return Transaction(
        source,
        invoice_id,
        row.id("external_id"),
        amount,
        _map_status(row),
        position,
        paid_at=row.instant("paid_on"),
        paid_on=row.day("paid_on"),
        method=row.text("payment_type"),
        processor_reference=row.reference("gateway_transaction_id"),
        details=row.details(HyfinTransactionDetails),
        is_refund=row.word("transaction_type") == "refund",
    )


def _map_status(row: Fields) -> TransactionStatus:
    status = PAYMENT_STATUSES["captured"]  # The documented default.
    if row.is_given("status"):
        status = row.choice("status", PAYMENT_STATUSES, TransactionStatus.UNKNOWN)
    if is_active(row) is False:
        return TransactionStatus.VOIDED
    if status is not TransactionStatus.SUCCEEDED:
        return status
    match row.word("transaction_type"):
        case "refund" if row.word("status") == "refundfailed":
            return TransactionStatus.FAILED
        case "refund":
            return TransactionStatus.REFUNDED
        case "void":
            return TransactionStatus.VOIDED
    return status
