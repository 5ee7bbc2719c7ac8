"""Checks that the movements, which reports add up, agree with each invoice's own amounts."""

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal

from gateway.plugin.testing.client import Client, Json

ExpectedMovement = tuple[str, str | None, date | None]
"""It has the kind, the amount in major units, and the day."""

_SELECTION = """kind total { currency } amountPaid { amount } amountRefunded { amount }
    transactions { id }
    movements { kind date amount { amount currency } transaction { id } }"""
_ALWAYS_POSITIVE = ("RECEIVED", "CREDITED", "REFUNDED", "CHARGED_BACK")


def check_movements(
    gateway: Client, expected: Mapping[str, Sequence[ExpectedMovement] | None]
) -> None:
    """Holds each invoice to its expected movements, or without any, to the general rules."""
    unspecified = []
    for invoice in gateway.listed(_SELECTION):
        name = invoice["nativeId"]
        if (wanted := expected.get(name)) is not None:
            found = [_plain(one) for one in invoice["movements"] if one["kind"] != "BILLED"]
            assert found == [tuple(one) for one in wanted], f"{name} has other movements"
        elif invoice["kind"] == "INVOICE" and invoice["movements"]:
            _check_amounts(invoice)
            unspecified.append(invoice)
    # Some invoices may have been paid in a way that leaves no transaction, but hardly all.
    paid = [one for one in unspecified if one["transactions"] and _amount(one["amountPaid"])]
    assert not paid or not all(map(_has_unexplained_payment, paid)), (
        "no invoice's successful transactions add up to its amountPaid"
    )


def _check_amounts(invoice: Json) -> None:
    name, movements = invoice["nativeId"], invoice["movements"]
    for one in movements:
        amount = _amount(one["amount"]) or 0
        assert amount >= 0 or one["kind"] not in _ALWAYS_POSITIVE, (
            f"{name}: the amount of {one['kind']} must be positive"
        )
    received, refunded = _sum(invoice, "RECEIVED"), _sum(invoice, "REFUNDED")
    paid, said_refunded = _amount(invoice["amountPaid"]), _amount(invoice["amountRefunded"])
    if paid is not None and received is not None:
        # A provider may give what was paid less what went back.
        returned = (refunded or 0) + (_sum(invoice, "CHARGED_BACK") or 0)
        assert received <= paid or received - returned == paid, (
            f"{name}: its movements receive {received}, but amountPaid is {paid}"
        )
    most = received if said_refunded is None else abs(said_refunded)
    if refunded and most is not None:
        assert refunded <= most, f"{name}: its movements refund {refunded}, of at most {most}"
    if all(one["amount"] for one in movements):
        rest = (one for one in movements if one["kind"] == "ADJUSTED" and not one["date"])
        surplus = max((_amount(one["amount"]) or 0 for one in rest), default=0)
        assert surplus <= 0, (
            f"{name}: its payments and credits settle {surplus} more than amountDue allows. If a "
            "credit does not lower what is due, give its `Movement` an `applied` of zero"
        )


def _has_unexplained_payment(invoice: Json) -> bool:
    payments = (one for one in invoice["movements"] if one["kind"] == "RECEIVED")
    return any(not (one["date"] or one["transaction"]) for one in payments)


def _sum(invoice: Json, kind: str) -> Decimal | None:
    """Returns None if one of the amounts is unknown, or is in another currency."""
    amounts = [one["amount"] for one in invoice["movements"] if one["kind"] == kind]
    if all(one and one["currency"] == invoice["total"]["currency"] for one in amounts):
        return sum((Decimal(one["amount"]) for one in amounts), Decimal(0))
    return None


def _amount(money: Json | None) -> Decimal | None:
    return Decimal(money["amount"]) if money else None


def _plain(movement: Json) -> ExpectedMovement:
    amount, day = movement["amount"], movement["date"]
    return movement["kind"], amount and amount["amount"], day and date.fromisoformat(day)
