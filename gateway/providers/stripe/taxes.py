"""Splits a document's tax by rate. `total_taxes` has each tax by itself, and names rates by id."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from gateway.plugin import Fields, LineItem, Money, TaxSubtotal

Percentages = Mapping[str, Decimal | None]
"""These are keyed by the id of the tax rate."""

_EXEMPT_REASONS = frozenset({"customer_exempt", "product_exempt", "product_exempt_holiday"})
_ID_SEPARATOR = " "


class Tax(NamedTuple):
    rate_id: str | None
    amount: Money
    base: Money | None
    reason: str | None

    @property
    def is_levied(self) -> bool:
        """Tells whether anything is taxed at its rate, which is not so for an exempt buyer."""
        is_waived = self.base == self.amount.zero() or any(flags([self.reason]))
        return bool(self.amount.amount) or not is_waived


def read_taxes(entries: list[Fields] | None) -> list[Tax] | None:
    """Reads a list of taxes. Returns None if it, or one of its amounts, is unreadable."""
    taxes = []
    for entry in entries or ():
        if (amount := entry.money("amount")) is None:
            return None
        rate_id, reason = (
            entry.child("tax_rate_details").id("tax_rate"),
            entry.word("taxability_reason"),
        )
        taxes.append(Tax(rate_id, amount, entry.money("taxable_amount"), reason))
    return None if entries is None else taxes


def flags(reasons: Sequence[str | None]) -> tuple[bool | None, bool | None]:
    """Tells from the taxability reasons whether it is reverse charge, and whether it is exempt."""
    if not reasons or {None, "not_available"} & {*reasons}:
        return None, None
    return "reverse_charge" in reasons, _EXEMPT_REASONS.issuperset(reasons)


def document_subtotals(taxes: list[Tax], net: Money) -> tuple[TaxSubtotal, ...] | None:
    """Groups taxes that share one base, or that divide it. Returns None for any other mixture."""
    levied = [tax for tax in taxes if tax.is_levied]
    if all(tax.base == net for tax in levied):
        return (_subtotal(taxes, net),)
    if Money.sum_of((tax.base for tax in levied), net) == net:
        return tuple(_subtotal([tax], tax.base) for tax in levied if tax.base)
    return None


def invoice_subtotals(
    totals: list[Tax], lines: Iterable[tuple[LineItem, list[Tax] | None]], net: Money
) -> tuple[TaxSubtotal, ...] | None:
    """Goes by the lines, which tell what is taxed twice, and gives the rest to shipping."""
    subtotals, of_lines = [], list[Tax]()
    for line, taxes in lines:
        if line.net_amount is None or taxes is None:
            return document_subtotals(totals, net)
        subtotals.append(_subtotal(taxes, line.net_amount))
        of_lines += taxes
    rest = net - sum((subtotal.net_amount for subtotal in subtotals), net.zero())
    left = _less(totals, of_lines)
    if not (rest.amount or left):
        return tuple(subtotals)
    shipping = document_subtotals(left, rest) if rest.amount else None
    return (*subtotals, *shipping) if shipping else document_subtotals(totals, net)


def _less(totals: list[Tax], of_lines: list[Tax]) -> list[Tax]:
    """Returns what is left of each rate's tax and base beyond the lines."""
    left = []
    for rate_id, tax in {tax.rate_id: tax for tax in totals}.items():
        ours, theirs = ([t for t in taxes if t.rate_id == rate_id] for taxes in (totals, of_lines))
        zero = tax.amount.zero()
        amount = sum((t.amount for t in ours), zero) - sum((t.amount for t in theirs), zero)
        bases = (Money.sum_of((t.base for t in taxes), zero) for taxes in (ours, theirs))
        left.append(tax._replace(amount=amount, base=Money.difference(*bases)))
    return [tax for tax in left if tax.is_levied]


def _subtotal(taxes: list[Tax], net: Money) -> TaxSubtotal:
    """Makes the subtotal of one base. `with_rates` then replaces its ids with their percentage."""
    ids = [tax.rate_id for tax in taxes if tax.is_levied]
    return TaxSubtotal(
        None if ids else Decimal(0),
        net,
        sum((tax.amount for tax in taxes), net.zero()),
        *flags([tax.reason for tax in taxes]),
        rate_id=_ID_SEPARATOR.join(sorted(filter(None, ids))) if ids and all(ids) else None,
    )


def rate_ids(subtotal: TaxSubtotal) -> list[str]:
    return subtotal.rate_id.split(_ID_SEPARATOR) if subtotal.rate_id else []


def with_rates(subtotals: Iterable[TaxSubtotal], *sources: Percentages) -> tuple[TaxSubtotal, ...]:
    percentages = {id_: rate for source in sources for id_, rate in source.items()}

    def rated(subtotal: TaxSubtotal) -> TaxSubtotal:
        rates = [percentages.get(id_) for id_ in rate_ids(subtotal)]
        known = [rate for rate in rates if rate is not None]
        return replace(subtotal, rate=sum(known)) if known and known == rates else subtotal

    return tuple(map(rated, subtotals))
