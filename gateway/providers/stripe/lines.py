"""Maps Stripe's lines. A line's `amount` is before discounts, and includes any inclusive tax."""

from collections.abc import Callable
from decimal import Decimal
from itertools import compress

from gateway.plugin import Fields, LineItem, Link, Money, Period
from gateway.providers.stripe.api import expandable_id
from gateway.providers.stripe.details import StripeLineDetails

_IS_INCLUSIVE = {"inclusive": True, "exclusive": False}
_EXEMPT_REASONS = frozenset({"customer_exempt", "product_exempt", "product_exempt_holiday"})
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

    def map_line(self, line: Fields) -> LineItem:
        line.ignore(*_IGNORED)
        taxes = line.children("taxes")
        if taxes is None and self._is_untaxed:
            taxes = []
        credits_, pricing = self._credits(line), line.child("pricing")
        discounted = Money.difference(line.money("amount"), credits_)
        net = Money.difference(discounted, self._inclusive_tax(taxes))
        tax = sum_amounts(taxes, self._zero)
        reasons = [item.word("taxability_reason") for item in taxes or ()]
        has_reasons = bool(reasons) and not {None, "not_available"} & {*reasons}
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
            is_reverse_charge="reverse_charge" in reasons if has_reasons else None,
            is_tax_exempt=_EXEMPT_REASONS.issuperset(reasons) if has_reasons else None,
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
        if net and net.amount and tax.money("amount") == tax.money("taxable_amount") == self._zero:
            return Decimal(0)  # It has a rate, but none of the line is taxed at it.
        if rate_id in self._rates:
            return percentage(self._rates[rate_id])
        return self._link_to_rate(rate_id) if rate_id else None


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
