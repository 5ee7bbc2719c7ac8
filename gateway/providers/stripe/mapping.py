"""Maps Stripe's invoice to the model. Amounts are in minor units, and times in Unix seconds."""

from contextlib import suppress
from datetime import date
from functools import partial
from operator import attrgetter

from gateway import plugin
from gateway.plugin import Fields, Invoice, InvoiceStatus, Money, Part, Parts
from gateway.providers.stripe import lines, taxes
from gateway.providers.stripe.api import expandable_id, is_complete, is_truncated
from gateway.providers.stripe.details import StripeDetails
from gateway.providers.stripe.links import StripeLinks, map_customer
from gateway.providers.stripe.payments import InvoiceFigures, InvoicePayments, map_payments

STATUSES = {
    "draft": InvoiceStatus.DRAFT,
    "open": InvoiceStatus.ISSUED,
    "paid": InvoiceStatus.ISSUED,
    "uncollectible": InvoiceStatus.ISSUED,  # It was billed, and then written off.
    "void": InvoiceStatus.VOID,
}
# Only an invoice that was finalized can be voided. A draft is deleted instead.
SHOWN_TO_CUSTOMER = frozenset({"open", "paid", "uncollectible", "void"})
PART_BY_FIELD = {"number": Part.NUMBER, "due_date": Part.DUE_DATE, "customer": Part.CUSTOMER_ID}
UNSUPPORTED = frozenset(
    {Part.UPDATED_AT, Part.PURCHASE_ORDER_NUMBER, Part.ORDER, Part.KSEF, Part.CORRECTION_OF}
)
CUSTOMER_PARTS = frozenset({Part.CUSTOMER})
PAYMENT_PARTS = frozenset({Part.TRANSACTIONS, Part.CORRECTIONS, Part.AMOUNT_REFUNDED})
LINE_PARTS = frozenset({Part.LINE_ITEMS, Part.BILLING_PERIOD})
_IGNORED_KEYS = (
    "object",
    "account_tax_ids",
    "application",
    "automatic_tax",
    "confirmation_secret",
    "default_payment_method",
    "default_source",
    "default_tax_rates",
    "discounts",
    "invoice_pdf",
    "issuer",
    "last_finalization_error",
    "lines",
    "on_behalf_of",
    "payment_settings",
    "payments",
    "rendering",
    "shipping_cost",
    "status_details",
    "test_clock",
    "threshold_reason",
    "total_discount_amounts",
    "total_pretax_credit_amounts",
    "webhooks_delivered_at",
)


def map_invoice(fields: Fields, links: StripeLinks, holds: Parts, raw: bytes | None) -> Invoice:
    """Maps an invoice. It holds less than `holds` where an embedded list is truncated."""
    fields.ignore(*_IGNORED_KEYS)
    fields.required("currency", fields.currency)
    native_id, total = fields.required("id", fields.id), fields.required("total", fields.money)
    status, word = fields.choice("status", STATUSES, InvoiceStatus.UNKNOWN), fields.word("status")
    net, tax = _net_and_tax(fields, total)
    paid, due_date = fields.money("amount_paid"), fields.day("due_date")
    customer_id, times = expandable_id(fields, "customer"), fields.child("status_transitions")
    is_effective = fields.is_given("effective_at")
    dated = (fields, "effective_at") if is_effective else (times, "finalized_at")
    date_path = "effective_at" if is_effective else "status_transitions.finalized_at"
    details = _map_details(fields, times)

    credits_ = [details.pre_payment_credit_notes_amount, details.post_payment_credit_notes_amount]
    credited = Money.sum_of(credits_, total)

    items = subtotals = None
    if is_complete(fields, "lines"):
        mapper = lines.LineMapper(fields, total.zero(), tax, partial(links.tax_rate, native_id))
        holds, items = holds | LINE_PARTS, _map_lines(fields, mapper, total, net)
        if net and (credited != total.zero() or not _lines_explain_tax(items, net, tax)):
            found = _tax_subtotals(fields, mapper, items, net)
            subtotals = found and links.rated(native_id, found, mapper.default_percentages)
    else:
        holds -= {*LINE_PARTS, Part.WARNINGS}
    if is_truncated(fields, "payments"):
        holds -= {*PAYMENT_PARTS, Part.WARNINGS}
    payments = _embedded_payments(fields, links.source, native_id, status)
    shares = payments.shares if payments else ()
    figures = InvoiceFigures(links.source, native_id, total, credited, shares)
    knows_payments = payments is not None or paid == total.zero()
    reversals = partial(links.reversals, figures, knows_payments=knows_payments)

    return Invoice(
        holds=holds,
        source=links.source,
        native_id=native_id,
        status=status,
        native_status=fields.text("status"),
        shown_from=date.min if word in SHOWN_TO_CUSTOMER else None,
        number=fields.label("number"),
        description=fields.text("description"),
        total=total,
        net_total=net,
        tax_total=tax,
        **fields.settle(
            status,
            total,
            paid=paid,
            said_due=fields.money("amount_remaining"),
            said_paid=word == "paid",
            is_written_off=word == "uncollectible",
            may_be_corrected=True,  # Only `amount_remaining` shows a balance or a credit note.
            due_date=due_date,
            is_due_date_unreadable=fields.is_unreadable("due_date"),
        ),
        amount_refunded=reversals(attrgetter("amount_refunded")),
        issue_date=Fields.day(*dated),
        issued_at=Fields.instant(*dated),
        due_date=due_date,
        paid_at=times.instant("paid_at"),
        created_at=fields.instant("created"),
        billing_period=lines.billing_period(items or ()),
        line_items=items,
        bill_to=_map_bill_to(fields),
        customer_id=customer_id,
        customer=_customer_or_link(fields, links, native_id, customer_id) if customer_id else None,
        transactions=payments.transactions if payments else links.transactions(native_id),
        corrections=reversals(attrgetter("corrections")),
        payment_url=fields.reference("hosted_invoice_url"),
        details=details,
        raw=raw,
        unreadable=fields.unreadable_parts(PART_BY_FIELD | {date_path: Part.ISSUE_DATE}),
        warnings=fields.warnings,
        tax_subtotals=subtotals,
        chargebacks=links.chargebacks(figures, knows_payments=knows_payments),
    )


def _net_and_tax(fields: Fields, total: Money) -> tuple[Money | None, Money | None]:
    """Reads the net and the tax, and derives a null one. `subtotal` is not the net."""
    net = fields.money("total_excluding_tax")
    tax = lines.sum_amounts(fields.children("total_taxes"), total.zero())
    fields.check_totals(total, net, tax)
    return net or Money.difference(total, tax), tax or Money.difference(total, net)


def _map_lines(
    fields: Fields, mapper: lines.LineMapper, total: Money, net: Money | None
) -> tuple[plugin.LineItem, ...] | None:
    embedded = fields.child("lines")
    embedded.ignore("object", "url", "total_count")
    items = embedded.each("data", mapper.map_line)
    if shipping := fields.child("shipping_cost"):  # It is in the total, and on no line.
        shipping.ignore(*shipping.data)
        cost = Money.difference(shipping.money("amount_total"), shipping.money("amount_tax"))
        net = Money.difference(net, cost)
    if items and net:
        items = lines.without_waived_tax(items, embedded.children("data") or [], net)
    if items is not None:  # No lines at all must add up too.
        fields.check_lines([total.zero(), *(item.net_amount for item in items)], net)
    return items


def _lines_explain_tax(
    items: tuple[plugin.LineItem, ...] | None, net: Money, tax: Money | None
) -> bool:
    """Tells whether reports need no breakdown beside the lines, as with most invoices."""
    return (
        items is not None
        and all(item.tax_rate is not None for item in items)
        and Money.sum_of((item.net_amount for item in items), net) == net
        and Money.sum_of((item.tax_amount for item in items), net) == tax
    )


def _tax_subtotals(
    fields: Fields, mapper: lines.LineMapper, items: tuple[plugin.LineItem, ...] | None, net: Money
) -> tuple[plugin.TaxSubtotal, ...] | None:
    if (totals := taxes.read_taxes(fields.children("total_taxes"))) is None:
        return None
    records = fields.child("lines").children("data") or []
    of_lines = (taxes.read_taxes(mapper.taxes_of(line)) for line in records)
    return taxes.invoice_subtotals(totals, zip(items or (), of_lines, strict=True), net)


def _customer_or_link(
    fields: Fields, links: StripeLinks, invoice_id: str, native_id: str
) -> plugin.Customer | plugin.Link:
    if not isinstance(fields.json("customer"), dict):
        return links.customer(invoice_id, native_id)
    return map_customer(fields.child("customer"), links.source, native_id, is_embedded=True)


def _map_bill_to(invoice: Fields) -> plugin.BillingDetails | None:
    """Maps the customer as the invoice froze them when it was finalized."""
    tax_ids = invoice.children("customer_tax_ids") or []
    for tax_id in tax_ids:
        tax_id.ignore("type", "value")
    bill_to = plugin.BillingDetails(
        invoice.text("customer_name"),
        email=invoice.text("customer_email"),
        phone=invoice.label("customer_phone"),
        tax_id=tax_ids[0].reference("value") if tax_ids else None,
        address=invoice.child("customer_address").address("line1", "postal_code"),
    )
    return None if bill_to == plugin.BillingDetails() else bill_to


def _embedded_payments(
    fields: Fields, source: str, native_id: str, status: InvoiceStatus
) -> InvoicePayments | None:
    """Maps the embedded payments. None means that they take a call of their own."""
    if not is_complete(fields, "payments"):
        return InvoicePayments((), ()) if status is InvoiceStatus.DRAFT else None
    embedded = fields.child("payments")
    embedded.ignore("object", "url", "total_count")
    if (records := embedded.children("data")) is not None:
        with suppress(plugin.ProviderBadResponse):
            return map_payments(records, source, native_id, is_embedded=True)
    return None


def _map_details(fields: Fields, times: Fields) -> StripeDetails:
    parent, revised = fields.child("parent"), fields.child("from_invoice")
    subscription, quote = parent.child("subscription_details"), parent.child("quote_details")
    for nested in (parent, revised, subscription):
        nested.ignore(*nested.data)
    return fields.details(
        StripeDetails,
        subscription_id=expandable_id(subscription, "subscription"),
        quote_id=quote.id("quote"),
        revises_id=expandable_id(revised, "invoice"),
        finalized_at=times.instant("finalized_at"),
        voided_at=times.instant("voided_at"),
        marked_uncollectible_at=times.instant("marked_uncollectible_at"),
    )
