"""A credit's tax is split by rate as far as that can be known. Amounts are in euros."""

from decimal import Decimal

import pytest

from gateway.model.enums import CorrectionKind, InvoiceStatus
from gateway.model.money import Money
from gateway.model.records import ALL_PARTS, Correction, Invoice, TaxSubtotal
from gateway.model.taxes import credit_tax_breakdown


def eur(amount):
    return None if amount is None else Money.of(Decimal(amount), "EUR")


def subtotal(rate, net, tax, rate_id=None):
    return TaxSubtotal(rate and Decimal(rate), eur(net), eur(tax), rate_id=rate_id)


ONE_RATE = (subtotal(19, 1000, 190),)
TWO_RATES = (subtotal(19, 1000, 190, "high"), subtotal(7, 100, 7, "low"))


@pytest.mark.parametrize(
    ("billed", "credited", "tax", "own", "expected"),
    [
        (ONE_RATE, 476, None, None, {19: (400, 76)}),
        (ONE_RATE, 400, 0, None, {None: (400, 0)}),
        (ONE_RATE, 476, 76, None, {19: (400, 76)}),
        (TWO_RATES, 476, None, None, None),
        (TWO_RATES, 476, 76, None, {None: (400, 76)}),
        (TWO_RATES, 1297, None, None, {19: (1000, 190), 7: (100, 7)}),
        (TWO_RATES, 476, 76, (subtotal(None, 400, 76, "high"),), {19: (400, 76)}),
        ((subtotal(None, 1000, 190),), 476, None, None, None),
    ],
    ids=[
        "the invoice's one rate",
        "a tax that the one rate does not explain",
        "its own tax",
        "two rates and no tax",
        "two rates and its own tax",
        "the whole invoice",
        "its own breakdown",
        "an unknown rate",
    ],
)
def test_a_credit_is_split_by_rate(billed, credited, tax, own, expected):
    net_total = sum((one.net_amount for one in billed), eur(0))
    tax_total = sum((one.tax_amount for one in billed), eur(0))
    invoice = Invoice(
        holds=ALL_PARTS,
        source="s",
        native_id="1",
        status=InvoiceStatus.ISSUED,
        total=net_total + tax_total,
        net_total=net_total,
        tax_total=tax_total,
        tax_subtotals=billed,
    )
    note = Correction(
        "s", "1", "2", CorrectionKind.CREDIT_NOTE, tax_amount=eur(tax), tax_subtotals=own
    )

    found = credit_tax_breakdown(invoice, eur(credited), note)

    assert expected == (found and {key.rate: (n.amount, t.amount) for key, (n, t) in found.items()})
