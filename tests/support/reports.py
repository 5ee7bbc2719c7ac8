"""Orders, search and reports worked out the plain way, from the sandbox's ledgers."""

import re
from collections import Counter, defaultdict
from datetime import UTC, datetime
from decimal import Decimal

from tests.support import oracle

COUNTED = {"kind": "INVOICE", "status": ["ISSUED"]}
KINDS = ("billed", "credited", "received", "refunded")
# What each simulator makes of a bill's `refunds`. EasyTools gives them no date.
REFUNDS_ARE = {
    "hyfin": "refunded",
    "tamio": "refunded",
    "alguna": "credited",
    "stripe": "refunded",
    "easytools": None,
}


def sort_value(name, bill, field):
    """None for a null."""
    own = oracle.facts(name, bill)
    if field == "NUMBER":
        pieces = re.split(r"([0-9]+)", own["number"].lower())
        return [int(p) if p.isdigit() else p for p in pieces] if own["number"] else None
    return {
        "ISSUE_DATE": own["day"],
        "DUE_DATE": own["dueDay"],
        "TOTAL": own["total"],
        "AMOUNT_DUE": None if own["due"] is None else bill.major(own["due"]),
        "CUSTOMER_NAME": own["customerName"].lower(),
    }[field]


def in_order(values, direction):
    given = sorted((v for v in values if v is not None), reverse=direction == "DESC")
    return given + [None] * (len(values) - len(given))


def _periods(day, by):
    return (
        day.year if day and "YEAR" in by else None,
        f"{day.year}-Q{(day.month + 2) // 3}" if day and "QUARTER" in by else None,
        f"{day:%Y-%m}" if day and "MONTH" in by else None,
    )


def _movements(simulator, bill):
    """Gives each with the first and the last time at which the provider lets it have happened."""
    now = datetime.now(UTC)
    yield "billed", bill.total, bill.issued_at, bill.issued_at
    for payment in bill.payments:
        if simulator.name == "tamio" and payment.amount < bill.total:  # An instalment.
            yield "received", payment.amount, bill.issued_at, bill.paid_at or now
        else:
            yield "received", payment.amount, payment.at, payment.at
    for refund in bill.refunds:
        if kind := REFUNDS_ARE[simulator.name]:
            yield kind, refund.amount, refund.at, refund.at
        else:
            yield "refunded", refund.amount, bill.payments[0].at, now
        if simulator.name == "stripe":  # It settles a credit note.
            yield "credited", refund.amount, refund.at, refund.at
    for other in simulator.bills.values():
        if other.corrects == bill.id and other.state == "issued":
            yield "credited", -other.total, other.issued_at, other.issued_at


def activity(bills, sandbox, by=(), first_day="0000", last_day="9999"):
    """Minor units of each kind by the group's key, and the sources with an undecided movement."""

    def period(at):
        day = at.date().isoformat()
        return "before" if day < first_day else "after" if day > last_day else _periods(at, by)

    groups, undecided = defaultdict(Counter), set()
    for (name, _), bill in bills.items():
        for kind, amount, first, last in _movements(sandbox[name], bill):
            if period(first) != period(last):
                undecided.add(name)
            elif amount and period(first) not in ("before", "after"):
                source, direction = (
                    name if "SOURCE" in by else None,
                    oracle.facts(name, bill)["direction"],
                )
                groups[bill.currency, direction, source, *period(first)][kind] += amount
    return {key: tuple(sums[kind] for kind in KINDS) for key, sums in groups.items()}, undecided


ACTIVITY = (
    "isComplete sourceErrors { source code message } groups { currency direction source year quarter month "
    + " ".join(f"{kind} {{ minorUnits }}" for kind in (*KINDS, "netBilled"))
    + "}"
)


def as_activity(groups):
    names = ("currency", "direction", "source", "year", "quarter", "month")
    for group in groups:
        assert units(group["netBilled"]) == units(group["billed"]) - units(group["credited"])
    return {tuple(g[n] for n in names): tuple(units(g[kind]) for kind in KINDS) for g in groups}


def taxes(bills):
    """Net and tax in minor units, by currency, direction and rate. Hyfin gives no rates."""
    groups = defaultdict(lambda: (0, 0))
    for (name, _), bill in bills.items():
        for line in bill.lines:
            rate = None if name == "hyfin" else line.tax_percent
            key = (bill.currency, oracle.facts(name, bill)["direction"], rate)
            groups[key] = (groups[key][0] + line.net, groups[key][1] + line.tax)
    return dict(groups)


TAXES = "isComplete sourceErrors { source code message } groups { currency direction rate isReverseCharge isTaxExempt netAmount { minorUnits } taxAmount { minorUnits } }"


def as_taxes(groups):
    found = defaultdict(lambda: (0, 0))
    for group in groups:
        key = (group["currency"], group["direction"], group["rate"] and Decimal(group["rate"]))
        found[key] = (
            found[key][0] + units(group["netAmount"]),
            found[key][1] + units(group["taxAmount"]),
        )
    return dict(found)


def totals(bills, by):
    """Count, total, net, tax, paid and due in minor units, by the group's key."""
    groups = defaultdict(Counter)
    for (name, _), bill in bills.items():
        own = oracle.facts(name, bill)
        customer = own["customerIds"] if "CUSTOMER" in by else None
        key = (bill.currency, own["direction"], customer, *_periods(bill.issued_at, by))
        groups[key].update(
            count=1, total=bill.total, net=bill.net, tax=bill.tax, paid=bill.paid, due=own["due"]
        )
    return {key: tuple(sums.values()) for key, sums in groups.items()}


TOTALS = "isComplete groups { currency direction customer { id name } year quarter month count total { minorUnits } netTotal { minorUnits } taxTotal { minorUnits } amountPaid { minorUnits } knownAmountDue { minorUnits } }"


def as_totals(groups):
    sums = ("total", "netTotal", "taxTotal", "amountPaid", "knownAmountDue")
    return {
        (
            g["currency"],
            g["direction"],
            g["customer"] and g["customer"]["id"],
            g["year"],
            g["quarter"],
            g["month"],
        ): (
            g["count"],
            *(units(g[name]) for name in sums),
        )
        for g in groups
    }


def units(money):
    return money and int(money["minorUnits"])
