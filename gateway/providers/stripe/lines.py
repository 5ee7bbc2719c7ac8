"""Maps Stripe's lines. A line's `amount` is before discounts, and includes any inclusive tax."""

from collections.abc import Callable
from decimal import ROUND_HALF_UP, Decimal
from itertools import compress

from msgspec.structs import replace

from gateway.plugin import Fields, LineItem, Link, Money, Period
from gateway.providers.stripe.api import expandable_id
from gateway.providers.stripe.details import StripeLineDetails
from gateway.providers.stripe.taxes import Percentages, flags

_IS_INCLUSIVE = {"inclusive": True, "exclusive": False}
_IGNORED = ("object", "livemode", "currency", "invoice", "discounts", "subscription", "subtotal")


class LineMapper:
    """Maps the lines of one invoice, whose totals tell what a null list on a line stands for."""

    def __init__(
        self, invoice: Fields, zero: Money, tax: Money | None, link_to_rate: Callable[[str], Link]
    ) -> None:
        self._zero = zero
        self._is_untaxed = tax == zero
        self._has_credits = bool(invoice.json("total_pretax_credit_amounts"))
        rates = invoice.children("default_tax_rates") or ()
        self._rates = {rate.json("id"): rate for rate in rates if type(rate.json("id")) is str}
        for rate in self._rates.values():
            rate.ignore(*rate.data)
        self._link_to_rate = link_to_rate

    @property
    def default_percentages(self) -> Percentages:
        return {rate_id: percentage(rate) for rate_id, rate in self._rates.items()}

    def taxes_of(self, line: Fields) -> list[Fields] | None:
        taxes = line.children("taxes")
        return [] if taxes is None and self._is_untaxed else taxes

    def map_line(self, line: Fields) -> LineItem:
        line.ignore(*_IGNORED)
        taxes = self.taxes_of(line)
        credits_, pricing = self._credits(line), line.child("pricing")
        discounted = Money.difference(line.money("amount"), credits_)
        net = Money.difference(discounted, self._inclusive_tax(taxes))
        tax = sum_amounts(taxes, self._zero)
        is_reverse_charge, is_exempt = flags([one.word("taxability_reason") for one in taxes or ()])
        quantity, is_fractional = line.decimal("quantity"), line.is_given("quantity_decimal")
        return LineItem(
            native_id=line.id("id"),
            description=line.text("description"),
            quantity=line.decimal("quantity_decimal") if is_fractional else quantity,
            unit_price=pricing.fractional_money("unit_amount_decimal"),
            net_amount=net,
            tax_amount=tax,
            gross_amount=net + tax if net and tax else None,
            tax_rate=self._tax_rate(taxes, net),
            is_reverse_charge=is_reverse_charge,
            is_tax_exempt=is_exempt,
            details=_map_details(line, pricing, credits_),
        )

    def _credits(self, line: Fields) -> Money | None:
        """Adds up discounts and credit grants. `discount_amounts` repeats only the discounts."""
        line.ignore("discount_amounts")
        credits_ = line.children("pretax_credit_amounts")
        if credits_ or (credits_ is None and self._has_credits):
            return sum_amounts(credits_, self._zero)
        if not line.is_given("discount_amounts"):
            return self._zero
        return sum_amounts(line.children("discount_amounts"), self._zero)

    def _inclusive_tax(self, taxes: list[Fields] | None) -> Money | None:
        behaviours = [tax.choice("tax_behavior", _IS_INCLUSIVE, None) for tax in taxes or ()]
        if taxes is None or None in behaviours:
            return None
        return sum_amounts(list(compress(taxes, behaviours)), self._zero)

    def _tax_rate(self, taxes: list[Fields] | None, net: Money | None) -> Decimal | Link | None:
        if taxes is None or len(taxes) > 1:
            return None
        if not taxes:
            return Decimal(0)
        (tax,) = taxes
        rate_id = tax.child("tax_rate_details").id("tax_rate")
        if net and net.amount and tax.money("amount") == self._zero:
            is_waived = any(flags([tax.word("taxability_reason")]))
            if is_waived or tax.money("taxable_amount") == self._zero:
                return Decimal(0)  # It has a rate, but none of the line is taxed at it.
        if rate_id in self._rates:
            return percentage(self._rates[rate_id])
        return self._link_to_rate(rate_id) if rate_id else None


def without_waived_tax(
    items: tuple[LineItem, ...], lines: list[Fields], net: Money
) -> tuple[LineItem, ...]:
    """Takes the inclusive tax that an exempt buyer is spared out of the lines, which still have it.

    Only the invoice's total shows how much that is. A line whose share is in doubt gets no amounts.
    """
    waived = {i: rates for i, line in enumerate(lines) if (rates := _waived_rates(items[i], line))}
    priced = Money.sum_of((item.net_amount for item in items), net) if waived else None
    if priced is None or abs(priced).amount <= abs(net).amount:
        return items
    prices = [items[i].net_amount or net.zero() for i in waived]
    nets = _shares(prices, sum(prices, net) - priced) if len(set(waived.values())) == 1 else None
    changed = {i: nets[place] if nets else None for place, i in enumerate(waived)}
    return tuple(
        replace(item, net_amount=changed[i], gross_amount=changed[i]) if i in changed else item
        for i, item in enumerate(items)
    )


def _waived_rates(item: LineItem, line: Fields) -> frozenset[str | None]:
    is_waived = item.is_tax_exempt or item.is_reverse_charge
    if not (is_waived and item.tax_amount and not item.tax_amount.amount):
        return frozenset()
    inclusive = (t for t in line.children("taxes") or () if t.word("tax_behavior") == "inclusive")
    return frozenset(tax.child("tax_rate_details").id("tax_rate") for tax in inclusive)


def _shares(prices: list[Money], net: Money) -> list[Money] | None:
    """Returns each price less one rate of tax, rounded, if those come to `net`."""
    if len(prices) == 1:
        return [net]
    rate = (sum(prices, net.zero()) - net).percent_of(net)
    if rate is None or rate <= 0:
        return None
    exact = (price.amount * 100 / (100 + rate) for price in prices)
    nets = [Money.of(one.quantize(net.zero().amount, ROUND_HALF_UP), net.currency) for one in exact]
    return nets if Money.sum_of(nets, net) == net else None


def sum_amounts(entries: list[Fields] | None, zero: Money) -> Money | None:
    """Adds up the `amount`s in a list of taxes or credits, and ignores their other keys."""
    if entries is None:
        return None
    for entry in entries:
        entry.ignore(*entry.data)
    return Money.sum_of([entry.money("amount") for entry in entries], zero)


def is_flat(rate: Fields) -> bool:
    return rate.word("rate_type") == "flat_amount"


def percentage(rate: Fields) -> Decimal | None:
    if is_flat(rate):
        return None
    is_adjusted = rate.is_given("effective_percentage")
    return rate.decimal("effective_percentage" if is_adjusted else "percentage")


def billing_period(items: tuple[LineItem, ...]) -> Period | None:
    """Spans the lines' periods. The invoice's own `period_start` and `period_end` do not."""
    details = [item.details for item in items if isinstance(item.details, StripeLineDetails)]
    starts = [item.period_start for item in details if item.period_start]
    ends = [item.period_end for item in details if item.period_end]
    is_known = items and len(starts) == len(ends) == len(items)
    return Period(min(starts), max(ends)) if is_known else None


def _map_details(line: Fields, pricing: Fields, credits_: Money | None) -> StripeLineDetails:
    period, price = line.child("period"), pricing.child("price_details")
    parent = line.child("parent")
    item = parent.child("invoice_item_details")
    subscription = parent.child("subscription_item_details")
    origin = subscription or item
    for nested in (pricing, parent, origin):
        nested.ignore(*nested.data)
    return line.details(
        StripeLineDetails,
        pretax_credits=credits_,
        period_start=period.instant("start"),
        period_end=period.instant("end"),
        is_proration=origin.flag("proration"),
        price_id=expandable_id(price, "price"),
        product_id=price.id("product"),
        subscription_id=origin.id("subscription"),
    )
