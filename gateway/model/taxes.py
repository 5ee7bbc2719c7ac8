"""Splits the tax of an invoice, and of a credit against it, by rate."""

from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from gateway.model.money import EXACT, Money, digits_of, trimmed
from gateway.model.records import Correction, Invoice, LineItem, Link, TaxSubtotal


class TaxTreatment(NamedTuple):
    """All three are None where nothing says at which rate an amount is taxed."""

    rate: Decimal | None = None
    is_reverse_charge: bool | None = None
    is_tax_exempt: bool | None = None

    def normalized(self, tax: Money) -> "TaxTreatment":
        """Gives all that is taxed the same flags, which not all providers send, for one group."""
        if tax.amount or (self.rate and not (self.is_reverse_charge or self.is_tax_exempt)):
            return TaxTreatment() if self.rate is None else TaxTreatment(self.rate, False, False)
        return self


class NetAndTax(NamedTuple):
    net: Money
    tax: Money

    @property
    def gross(self) -> Money:
        return self.net + self.tax

    def plus(self, other: "NetAndTax | None") -> "NetAndTax":
        return self if other is None else NetAndTax(self.net + other.net, self.tax + other.tax)


TaxBreakdown = dict[TaxTreatment, NetAndTax]
_Taxed = tuple[LineItem | TaxSubtotal, Money | None, Money | None]
"""This is a line or a subtotal, with its net amount and its tax."""


def tax_breakdown(invoice: Invoice) -> TaxBreakdown | None:
    """Splits the invoice's own totals by rate. Returns None if they, or a rate, are unread."""
    net, tax, lines = invoice.net_total, invoice.tax_total, invoice.line_items or ()
    if not (net and tax and net.currency == tax.currency == invoice.total.currency):
        return None
    whole = NetAndTax(net, tax)
    if by_provider := _grouped(map(_taxed_subtotal, _subtotals_of(invoice)), whole):
        return by_provider
    if any(type(line.tax_rate) is Link for line in lines):
        return None
    return _grouped(map(_taxed_line, lines), whole) or {_sole_treatment(lines, whole): whole}


def credit_tax_breakdown(
    invoice: Invoice, credited: Money, correction: Correction | None
) -> TaxBreakdown | None:
    """Splits a credit against the invoice by rate. Returns None if its tax is unknown."""
    billed = tax_breakdown(invoice)
    if billed is None or credited.currency != invoice.total.currency:
        return None
    tax = correction.tax_amount if correction else None
    if not (correction and tax and tax.currency == credited.currency):
        return billed if credited == invoice.total else _share_of_sole_rate(billed, credited)
    own = NetAndTax(credited - tax, tax)
    if own == (invoice.net_total, invoice.tax_total):
        return billed
    subtotals = correction.tax_subtotals or ()
    as_billed = [(_as_billed(one, invoice), one.net_amount, one.tax_amount) for one in subtotals]
    by_rate = _grouped(as_billed, own)
    if by_rate and by_rate.keys() <= billed.keys():
        return by_rate
    sole, *others = billed
    if not others and _explains(sole.rate, own, max(1, len(invoice.line_items or ()))):
        return {sole: own}
    return by_rate or {TaxTreatment(): own}


def _subtotals_of(invoice: Invoice) -> tuple[TaxSubtotal, ...]:
    return invoice.tax_subtotals if type(invoice.tax_subtotals) is tuple else ()


def _as_billed(credited: TaxSubtotal, invoice: Invoice) -> TaxSubtotal:
    """Returns the invoice's subtotal with the same rate id, since a credit may give only the id."""
    same = (one for one in _subtotals_of(invoice) if one.rate_id == credited.rate_id)
    return next(same, credited) if credited.rate is None and credited.rate_id else credited


def _share_of_sole_rate(billed: TaxBreakdown, credited: Money) -> TaxBreakdown | None:
    """Gives a credit the invoice's own share of tax, if all of the invoice is taxed alike."""
    (treatment, whole), *others = billed.items()
    if others or not whole.gross.amount or (treatment.rate is None and whole.tax.amount):
        return None
    digits = digits_of(credited.currency)
    exact = Fraction(credited.amount) * Fraction(whole.tax.amount) / Fraction(whole.gross.amount)
    tax = Money.of(EXACT.scaleb(round(exact * 10**digits), -digits), credited.currency)
    return {treatment: NetAndTax(credited - tax, tax)}


def _taxed_subtotal(subtotal: TaxSubtotal) -> _Taxed:
    return subtotal, subtotal.net_amount, subtotal.tax_amount


def _taxed_line(line: LineItem) -> _Taxed:
    net, gross = line.net_amount, line.gross_amount
    if line.tax_amount is None and net and gross and net.currency == gross.currency:
        return line, net, gross - net
    return line, net, line.tax_amount


def _treatment(item: LineItem | TaxSubtotal, tax: Money) -> TaxTreatment:
    given = item.tax_rate if isinstance(item, LineItem) else item.rate
    rate = trimmed(given) if isinstance(given, Decimal) else None
    return TaxTreatment(rate, item.is_reverse_charge, item.is_tax_exempt).normalized(tax)


def _grouped(items: Iterable[_Taxed], whole: NetAndTax) -> TaxBreakdown | None:
    """Adds the items up by treatment. Returns None unless they make up the whole."""
    found: TaxBreakdown = {}
    added_up = None
    for item, net, tax in items:
        if not (net and tax and net.currency == tax.currency == whole.net.currency):
            return None
        figures, treatment = NetAndTax(net, tax), _treatment(item, tax)
        found[treatment], added_up = figures.plus(found.get(treatment)), figures.plus(added_up)
    return found if added_up == whole else None


def _sole_treatment(lines: tuple[LineItem, ...], whole: NetAndTax) -> TaxTreatment:
    """Returns the rate shared by lines that give no tax themselves, if it explains the tax."""
    treatments = {_treatment(line, whole.tax) for line in lines}
    if len(treatments) != 1 or any(line.tax_amount for line in lines):
        return TaxTreatment()
    (treatment,) = treatments
    net = Money.sum_of((line.net_amount for line in lines), whole.net)
    is_explained = net == whole.net and _explains(treatment.rate, whole, len(lines))
    return treatment if is_explained else TaxTreatment()


def _explains(rate: Decimal | None, figures: NetAndTax, line_count: int) -> bool:
    """Tells whether the rate gives the tax, which may have been rounded on each line."""
    if rate is None:
        return False
    exact = Fraction(figures.net.amount) * Fraction(rate) / 100
    rounding = Fraction(line_count, 10 ** digits_of(figures.tax.currency))
    return abs(exact - Fraction(figures.tax.amount)) <= rounding
