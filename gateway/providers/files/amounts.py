"""Reads a document's amounts with the model's signs, and works out what is left to pay."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from gateway.plugin import Fields, Money, TaxSubtotal, WarningCode
from gateway.providers.files.document import Kind

REVERSE_CHARGE, EXEMPT = "AE", "E"
"""These are VAT categories of EN 16931."""


class SignedAmounts:
    """Reads one document. A credit note states positive amounts, which the model has negative."""

    def __init__(self, document: Fields) -> None:
        document.required("currency", document.currency)
        stated = document.required("total", document.money)
        self.document = document
        self.kind = document.text("kind")
        self.is_negated = self.kind == Kind.CREDIT_NOTE and stated.amount > 0
        if self.kind == Kind.CREDIT_NOTE and stated.amount < 0:
            message = "It is a credit note with a negative total. It is taken for a credit."
            document.warn(WarningCode.TOTALS_MISMATCH, message)
        self.total = -stated if self.is_negated else stated
        self.prepaid = self.money(document, "prepaid")
        self.rounding = self.money(document, "rounding")
        self.payable = self.money(document, "payable") or self.total - (
            self.prepaid or stated.zero()
        )

    def money(self, fields: Fields, key: str) -> Money | None:
        amount = fields.money(key)
        return -amount if amount and self.is_negated else amount

    def net_and_tax(self) -> tuple[Money | None, Money | None]:
        net, tax = self.money(self.document, "net_total"), self.money(self.document, "tax_total")
        self.document.check_totals(self.total, net, tax)
        return net or Money.difference(self.total, tax), tax or Money.difference(self.total, net)

    def tax_subtotals(self, *, as_credit: bool = False) -> tuple[TaxSubtotal, ...] | None:
        """Returns the VAT breakdown, all or None. As a credit, it has the opposite signs."""
        subtotals = []
        for group in self.document.children("taxes") or ():
            net, tax = self.money(group, "net"), self.money(group, "tax")
            if net is None or tax is None:
                return None
            if as_credit:
                net, tax = -net, -tax
            category, rate = group.text("category"), group.decimal("rate")
            if rate is None and category and not tax.amount:
                rate = Decimal(0)
            flags = (category == REVERSE_CHARGE, category == EXEMPT) if category else (None, None)
            subtotals.append(TaxSubtotal(rate, net, tax, *flags))
        return tuple(subtotals) or None


class CorrectionEffect(NamedTuple):
    """Says what a correcting document does to its original."""

    change: Money | None
    """This is negative for a credit, and None where the document does not tell."""
    paid: Money
    """This much of a rise has been paid."""
    may_be_unpaid_rise: bool = False
    """The change is unknown, and may leave something owed even on an invoice that was paid."""

    @staticmethod
    def of(link: Fields, correction: SignedAmounts, original: Money) -> "CorrectionEffect":
        total, zero = correction.total, original.zero()
        may_replace = correction.kind == Kind.CORRECTED_INVOICE and total.amount >= 0
        is_shared = link.flag("corrects_several") and total.amount
        unpaid = total.zero() if link.flag("is_paid") else _at_least_zero(correction.payable)
        if may_replace or is_shared or total.currency != original.currency:
            return CorrectionEffect(None, zero, total.amount > 0 and unpaid.amount > 0)
        # The original owes its rounded amount, which a note that cancels it rounds in the same way.
        change = total + (correction.rounding or zero)
        return CorrectionEffect(change, _at_least_zero(total - unpaid))


class PaidAndDue(NamedTuple):
    paid: Money | None
    due: Money | None


def invoice_balance(
    amounts: SignedAmounts, effects: Sequence[CorrectionEffect], is_paid: bool | None
) -> PaidAndDue:
    """`is_paid` says whether the file is in the paid folder, and is None without such a folder."""
    zero, payable = amounts.total.zero(), _at_least_zero(amounts.payable)
    paid_rises = sum((one.paid for one in effects), zero)
    paid = (amounts.prepaid or zero) + paid_rises
    change = sum((one.change or zero for one in effects), zero) - paid_rises
    if is_paid or not payable.amount:
        # Credits are taken to have been deducted from the payment. A rise is a new debt.
        rise = _at_least_zero(change)
        if (rise.amount and is_paid is None) or any(one.may_be_unpaid_rise for one in effects):
            return PaidAndDue(None, None)
        return PaidAndDue(paid + _at_least_zero(payable + change - rise), rise)
    if is_paid is None:
        return PaidAndDue(None, None)
    is_known = all(one.change for one in effects)
    return PaidAndDue(paid, _at_least_zero(payable + change) if is_known else None)


def correction_balance(
    amounts: SignedAmounts, has_original: bool, is_paid: bool | None
) -> PaidAndDue:
    """A credit asks for no payment, and a stated rise is owed on the invoice that it raises."""
    if amounts.total.amount <= 0 or (has_original and amounts.kind == Kind.DIFFERENCE):
        return PaidAndDue(amounts.total.zero(), amounts.total.zero())
    return invoice_balance(amounts, (), is_paid)


def _at_least_zero(amount: Money) -> Money:
    return amount if amount.amount > 0 else amount.zero()
