"""The graph as the sandbox's ledgers have it, for graphql-core to run a document on."""

from graphql import build_schema, execute_sync, parse

from gateway.providers import PROVIDERS
from gateway.sandbox.wire import serial_uuid
from gateway.schema.definition import build_schema as build_gateway_schema
from tests.support import oracle
from tests.support.harness import gid

_SCHEMA = build_schema(build_gateway_schema(PROVIDERS).sdl())
_WITHOUT_CORRECTIONS = ("hyfin", "aitronos")


def payments_of(name, bill):
    """Each has its amount in minor units, its day, and whether it is a refund. None is not offered."""
    paid = [(payment.amount, payment.at.date(), False) for payment in bill.payments]
    if name == "aitronos":
        return None
    if name == "easytools":  # It has one transaction, which is pending until it is paid.
        return [] if bill.corrects else paid or [(bill.total, None, False)]
    if name == "stripe" and bill.state == "void":  # Its payment was cancelled with it.
        return [(bill.total, None, False)]
    if name == "hyfin":
        return paid + [(refund.amount, refund.at.date(), True) for refund in bill.refunds]
    return paid


def order_id_of(name, bill):
    if name == "easytools" and not bill.corrects:
        return serial_uuid("order", bill.serial)
    return bill.id if name == "tamio" else None


def _fail(*_, **__):
    raise ValueError("This field fails.")


def _money(minor):
    return None if minor is None else {"minorUnits": str(minor), "formatted": _fail}


def _page(nodes, is_mirrored=True):
    def page(_info, first, **_):
        if not first:
            _fail()
        return {
            "nodes": nodes(),
            "edges": [{"node": node} for node in nodes()],
            "totalCount": len(nodes()) if is_mirrored else _fail,
        }

    return page


class LedgerGraph:
    """`owners` has a customer's id at each source, or is None for staff."""

    def __init__(self, sandbox, owners=None, is_mirrored=True):
        self.bills = oracle.seen_by(owners, oracle.matching(sandbox))
        self._is_mirrored = is_mirrored

    def run(self, query, nodes=()):
        """`nodes` has each record that the document asks for by its id."""
        by_id = dict(nodes)
        root = {
            "invoices": _page(self.invoices, self._is_mirrored),
            "customers": self._mirror_page(self.customers),
            "transactions": self._mirror_page(self.transactions),
            "orders": self._mirror_page(self.orders),
            "corrections": self._mirror_page(self.corrections),
            "node": lambda _, **given: by_id.get(given["id"]),
            "customer": lambda _, **given: by_id.get(given["id"]),
        }
        return execute_sync(_SCHEMA, parse(query.replace("@defer", "")), root).data

    def _mirror_page(self, nodes):
        return _page(nodes) if self._is_mirrored else _fail

    def _of(self, customer):
        return [
            (name, bill)
            for (name, _), bill in self.bills.items()
            if customer in (None, (name, bill.customer.id))
        ]

    def invoices(self, customer=None):
        return [self.invoice(*pair) for pair in self._of(customer)]

    def customers(self):
        last_bills = {(name, bill.customer.id): (name, bill) for name, bill in self._of(None)}
        return [self.customer(*pair) for pair in last_bills.values()]

    def transactions(self, customer=None):
        return [one for pair in self._of(customer) for one in self._transactions(*pair) or ()]

    def orders(self, customer=None):
        return [order for pair in self._of(customer) if (order := self._order(*pair))]

    def corrections(self, customer=None):
        return [one for pair in self._of(customer) for one in self._corrections(*pair) or ()]

    def invoice(self, name, bill):
        original = self.bills.get((name, bill.corrects))
        lines = [{"description": line.name} for line in bill.lines]
        return {
            "__typename": "Invoice",
            "id": gid("Invoice", name, bill.id),
            "nativeId": bill.id,
            "total": _money(bill.total),
            "lineItems": lines,
            "customer": lambda _: self.customer(name, bill),
            "transactions": lambda _: self._transactions(name, bill),
            "order": lambda _: self._order(name, bill),
            "corrections": lambda _: self._corrections(name, bill),
            "correctionOf": lambda _: original and self.invoice(name, original),
        }

    def customer(self, name, bill):
        key, facts = (name, bill.customer.id), oracle.facts(name, bill)

        def linked(_info):
            others = (one for one in self.customers() if one["id"] != facts["customerIds"])
            return [one for one in others if facts["email"] and one["email"] == facts["email"]]

        def totals(_info, **_):
            counted = [b for _, b in self._of(key) if b.state == "issued" and not b.corrects]
            return {
                "groups": [
                    {
                        "currency": currency,
                        "total": _money(sum(b.total for b in counted if b.currency == currency)),
                    }
                    for currency in {b.currency for b in counted}
                ]
            }

        return {
            "id": facts["customerIds"],
            "name": facts["customerName"],
            "email": facts["email"],
            "source": {"name": name},
            "linkedCustomers": linked if self._is_mirrored else _fail,
            "totals": totals,
            "invoices": _page(lambda: self.invoices(key), self._is_mirrored),
            "transactions": self._mirror_page(lambda: self.transactions(key)),
            "orders": self._mirror_page(lambda: self.orders(key)),
            "corrections": self._mirror_page(lambda: self.corrections(key)),
        }

    def _transactions(self, name, bill):
        payments = payments_of(name, bill)
        return payments and [
            {
                "__typename": "Transaction",
                "amount": _money(amount),
                "date": day and day.isoformat(),
                "isRefund": is_refund,
                "invoice": lambda _: self.invoice(name, bill),
            }
            for amount, day, is_refund in payments
        ]

    def _order(self, name, bill):
        return (native_id := order_id_of(name, bill)) and {
            "__typename": "Order",
            "id": gid("Order", name, native_id),
            "productName": bill.lines[0].name,
            "invoices": lambda _: [self.invoice(name, bill)],
            "customer": lambda _: self.customer(name, bill),
        }

    def _corrections(self, name, bill):
        if name in _WITHOUT_CORRECTIONS:
            return None
        if name == "easytools":  # A correction is an invoice, whose own amount is not given.
            documents = [one for _, one in self._of(None) if one.corrects == bill.id]
            found = [("CORRECTION", None, one.issued_at, one) for one in documents]
        else:
            kind = "REFUND" if name == "tamio" else "CREDIT_NOTE"
            found = [(kind, refund.amount, refund.at, None) for refund in bill.refunds]
        return [
            {
                "__typename": "Correction",
                "kind": kind,
                "creditedAmount": _money(amount),
                "date": at.date().isoformat(),
                "invoice": lambda _: self.invoice(name, bill),
                "customer": lambda _: self.customer(name, bill),
                "document": lambda _, one=document: one and self.invoice(name, one),
            }
            for kind, amount, at, document in found
        ]


def in_any_order(value):
    """Sorts each list, so that two responses compare whatever their order."""
    if isinstance(value, dict):
        return {key: in_any_order(item) for key, item in sorted(value.items())}
    return sorted(map(in_any_order, value), key=repr) if isinstance(value, list) else value
