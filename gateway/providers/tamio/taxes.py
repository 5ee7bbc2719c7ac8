"""Splits a Tamio invoice's tax by rate. Its `tax_rates` give each rate's tax, but not its base."""

from collections.abc import Sequence
from decimal import Decimal

from gateway.plugin import LineItem, Money, TaxSubtotal
from gateway.providers.tamio.details import TamioDetails, TamioLineDetails, TamioTaxRate


def tax_subtotals(
    details: TamioDetails, lines: Sequence[LineItem], net: Money, tax: Money
) -> tuple[TaxSubtotal, ...] | None:
    """Goes by the lines and the shipping, or else by a rate that explains all of the tax.

    It returns None for most invoices, whose lines say it all.
    """
    has_rates = all(line.tax_rate is not None for line in lines)
    is_explained = has_rates and Money.sum_of((line.net_amount for line in lines), net) == net
    if details.taxes is None or is_explained:
        return None
    shipping_rates = details.taxes.shipping_tax_rates or ()
    parts = [*map(_of_line, lines), *_of_shipping(details, shipping_rates)]
    known = tuple(filter(None, parts))
    lacks_rate = any(part.rate is None and part.tax_amount.amount for part in known)
    if len(known) == len(parts) and not lacks_rate and _add_up_to(known, net, tax):
        return known
    # A discount on the whole invoice is on no line.
    rate = _summed_rate(details.taxes.tax_rates or ())
    if rate is None or (shipping_rates and _summed_rate(shipping_rates) != rate):
        return None
    return (TaxSubtotal(rate, net, tax),) if tax.percent_of(net, rate) == rate else None


def _of_line(line: LineItem) -> TaxSubtotal | None:
    assert isinstance(line.details, TamioLineDetails)
    rates = (line.details.taxes and line.details.taxes.tax_rates) or ()
    net, tax = line.net_amount, line.tax_amount
    return TaxSubtotal(_summed_rate(rates), net, tax) if net and tax else None


def _of_shipping(details: TamioDetails, rates: Sequence[TamioTaxRate]) -> list[TaxSubtotal]:
    totals = details.totals
    gross, tax = (totals.shipping_total, totals.shipping_tax) if totals else (None, None)
    if gross and tax and gross.amount:
        return [TaxSubtotal(_summed_rate(rates), gross - tax, tax)]
    return []


def _summed_rate(rates: Sequence[TamioTaxRate]) -> Decimal | None:
    """Several taxes on one base count as one, at the sum of their rates."""
    percentages = [rate.rate_percent for rate in rates if rate.rate_percent is not None]
    return sum(percentages, Decimal(0)) if rates and len(percentages) == len(rates) else None


def _add_up_to(parts: Sequence[TaxSubtotal], net: Money, tax: Money) -> bool:
    nets, taxes = (part.net_amount for part in parts), (part.tax_amount for part in parts)
    return Money.sum_of(nets, net) == net and Money.sum_of(taxes, tax) == tax
