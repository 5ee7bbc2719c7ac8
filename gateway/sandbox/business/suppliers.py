"""Writes the bills that the business's suppliers send it, as a folder of e-invoices."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from gateway.sandbox.einvoices import Company, EInvoice, Item, to_cii, to_fa3, to_factur_x, to_ubl

PAID_FOLDER = "paid"
MONTHS = 6
_BUSINESS = Company("Made-Up Trading GmbH", "DE000000000", "bills@made-up.example")


class _Supplier(NamedTuple):
    company: Company
    prefix: str
    item: Item
    write: Callable[[EInvoice], bytes]
    suffix: str = "xml"
    currency: str = "EUR"


_SUPPLIERS = (
    _Supplier(
        Company("Pretend Paper GmbH", "DE000000001", "billing@pretend-paper.example"),
        "PP",
        Item("Shipping boxes, 100", 4, Decimal("38.50")),
        to_ubl,
    ),
    _Supplier(
        Company("Imaginary Offices AG", "DE000000002", "rent@imaginary-offices.example"),
        "IO",
        Item("Desk for a month", 3, Decimal("290.00")),
        to_cii,
    ),
    _Supplier(
        Company("Fictive Coffee KG", "DE000000003", "hello@fictive-coffee.example"),
        "FC",
        Item("Coffee beans, 1 kg", 5, Decimal("21.90"), 7),
        to_factur_x,
        "pdf",
    ),
    _Supplier(
        Company(
            "Zmyślona Drukarnia sp. z o.o.",
            "PL0000000004",
            "faktury@zmyslona.example",
            "ul. Przykładowa 1",
            "00-950",
            "Warszawa",
            "PL00000000000000000000000000",
        ),
        "ZD",
        Item("Ulotki, 1000 szt.", 2, Decimal("180.00"), 23),
        to_fa3,
        currency="PLN",
    ),
)


def write_supplier_bills(folder: Path) -> list[EInvoice]:
    """Writes a bill a month from each supplier, and returns them. All but the last are paid."""
    (folder / PAID_FOLDER).mkdir(parents=True)
    bills = []
    for position, supplier in enumerate(_SUPPLIERS):
        newest = datetime.now(UTC).date() - timedelta(days=3 + 6 * position)
        for bill, is_paid in _bills_of(supplier, newest):
            within = folder / PAID_FOLDER if is_paid else folder
            (within / f"{bill.number}.{supplier.suffix}").write_bytes(supplier.write(bill))
            bills.append(bill)
    return bills


def _bills_of(supplier: _Supplier, newest: date) -> Iterator[tuple[EInvoice, bool]]:
    for month in range(1, MONTHS + 1):
        issued = newest - timedelta(days=30 * (MONTHS - month))
        item = supplier.item._replace(quantity=supplier.item.quantity + month // 2)
        number, due = f"{supplier.prefix}-{month:04}", issued + timedelta(days=14)
        bill = EInvoice(
            number, supplier.company, _BUSINESS, issued, due, (item,), supplier.currency
        )
        is_paid = month < MONTHS
        # A payment that the file does not state has no date, and would leave reports undecided.
        yield replace(bill, prepaid=bill.total) if is_paid else bill, is_paid
    if supplier is _SUPPLIERS[0]:  # Some of the last delivery was damaged.
        returned = (supplier.item._replace(quantity=1),)
        yield replace(bill, number=f"{bill.number}-C", items=returned, credits=bill.number), False
