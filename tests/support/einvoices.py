"""A folder of made-up e-invoices, and ways to ask a gateway about it."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

from gateway.sandbox.einvoices import Company, EInvoice, Item, to_ubl

SELLER = Company("Müller & Söhne GmbH", "DE111111111", "billing@seller.example", iban="DE11")
OTHER_SELLER = Company("Nonesuch Tools", "DE333333333", "billing@nonesuch.example")
BUYER = Company("Figment Foods", "DE222222222", "ada@figment.example", "2 Sample Road")


def bill(number="R-1", net="100.00", **changes):
    """Its total is 119.00, unless the net is changed."""
    items = (Item("Café crème", 1, Decimal(net)),)
    invoice = EInvoice(number, SELLER, BUYER, date(2026, 1, 10), date(2026, 1, 24), items)
    return replace(invoice, **changes)


def credit(net="20.00", number="G-1", **changes):
    """It credits 23.80 of R-1 in February, unless something is changed."""
    return bill(number, net, **{"credits": "R-1", "issued_on": date(2026, 2, 5)} | changes)


def polish_bill(number="R-1", net="100.00", **changes):
    """Its total is 123.00, unless the net is changed."""
    seller = Company("Żółć sp. z o.o.", "PL1111111111", "faktury@zolc.example")
    items = (Item("Usługa", 1, Decimal(net), 23),)
    return bill(number, **{"seller": seller, "items": items, "currency": "PLN"} | changes)


def edited(content, *pairs):
    """Replaces texts, each of which must be there."""
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old.encode() in content, old
        content = content.replace(old.encode(), new.encode())
    return content


class Inbox:
    def __init__(self, path):
        self.path = path
        path.mkdir()

    def __truediv__(self, name):
        return self.path / name

    def save(self, name, content):
        """An EInvoice is saved as UBL."""
        (self / name).parent.mkdir(parents=True, exist_ok=True)
        (self / name).write_bytes(to_ubl(content) if isinstance(content, EInvoice) else content)

    def move(self, name, new_name):
        (self / new_name).parent.mkdir(parents=True, exist_ok=True)
        (self / name).rename(self / new_name)


def plain(value):
    """Shortens `{"amount": "1.00"}` to "1.00", throughout."""
    if isinstance(value, list):
        return list(map(plain, value))
    if not isinstance(value, dict):
        return value
    return value["amount"] if list(value) == ["amount"] else {k: plain(v) for k, v in value.items()}


async def listed(client, selection="total { amount }", **options):
    """The invoices by their numbers, and the messages of the source errors, after one round."""
    if client.runtime.mirror:
        await client.sync()
    pages = await client.all_pages(selection=f"key: number {selection}", **options)
    nodes = [node for page in pages for node in page.nodes]
    found = {n["key"]: plain({k: n[k] for k in list(n)[3:]}) for n in nodes}
    assert len(found) == len(nodes)
    return found, sorted({error["message"] for page in pages for error in page.errors})


async def invoices(client, selection="total { amount }", **options):
    found, errors = await listed(client, selection, **options)
    assert errors == []
    return found


async def only_invoice(client, selection):
    (invoice,) = (await invoices(client, selection)).values()
    return invoice
