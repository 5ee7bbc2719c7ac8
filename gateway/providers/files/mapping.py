"""Maps a document, with what its folder knows about it, to the model."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, time, tzinfo
from decimal import Context, Decimal, DecimalException, Inexact, InvalidOperation
from functools import partial

from gateway import plugin
from gateway.plugin import Fields, Invoice, InvoiceKind, InvoiceStatus, Money, Part, Parts
from gateway.providers.files import amounts as rules
from gateway.providers.files.amounts import CorrectionEffect, SignedAmounts
from gateway.providers.files.details import FilesDetails, FilesLineDetails, FilesTax
from gateway.providers.files.document import Kind, customer_id, preceding_numbers

UNSUPPORTED = frozenset(
    {
        Part.AMOUNT_REFUNDED,
        Part.ISSUED_AT,
        Part.PAID_AT,
        Part.CREATED_AT,
        Part.UPDATED_AT,
        Part.ORDER,
        Part.KSEF,
    }
)
PART_BY_FIELD = {
    "document.number": Part.NUMBER,
    "document.issue_date": Part.ISSUE_DATE,
    "document.due_date": Part.DUE_DATE,
}
_EXACT_DIVISION = Context(prec=28, traps=[Inexact, InvalidOperation])


def map_invoice(
    fields: Fields,
    source: str,
    direction: plugin.Direction,
    zone: tzinfo,
    holds: Parts,
    raw: bytes | None,
) -> Invoice:
    native_id, document = fields.required("id", fields.id), fields.child("document")
    amounts = SignedAmounts(document)
    total, (net, tax) = amounts.total, amounts.net_and_tax()
    is_correction = amounts.kind != Kind.INVOICE or total.amount < 0
    links = [
        (link, SignedAmounts(link.child("document")))
        for link in fields.children("corrections") or ()
    ]
    effects = [CorrectionEffect.of(link, correction, total) for link, correction in links]
    original_id, is_paid = fields.id("original_id"), fields.flag("is_paid")
    if is_correction:
        balance = rules.correction_balance(amounts, original_id is not None, is_paid)
    else:
        balance = rules.invoice_balance(amounts, effects, is_paid)
    is_in_doubt = not all(one.change for one in effects)
    if is_in_doubt and balance.due is None:
        message = "A correction does not say by how much it changes this invoice."
        fields.warn(plugin.WarningCode.UNKNOWN_AMOUNT_DUE, message)

    lines = document.each("lines", partial(_map_line, amounts)) or ()
    document.check_lines([line.net_amount for line in lines], amounts.money(document, "line_total"))
    due_date, buyer = document.calendar_date("due_date"), _map_party(document.child("buyer"))
    buyer_id = customer_id(document.child("buyer").data)
    return Invoice(
        holds=holds,
        source=source,
        native_id=native_id,
        status=InvoiceStatus.ISSUED,
        kind=InvoiceKind.CORRECTION if is_correction else InvoiceKind.INVOICE,
        direction=direction,
        # Whoever sends a bill chooses the buyer that it names, so that must grant no access.
        shown_from=date.min if direction is plugin.Direction.RECEIVABLE else None,
        number=document.text("number"),
        description=_notes(document),
        purchase_order_number=document.text("purchase_order_number"),
        total=total,
        net_total=net,
        tax_total=tax,
        tax_subtotals=amounts.tax_subtotals(),
        **fields.settle(
            InvoiceStatus.ISSUED,
            total,
            paid=balance.paid,
            said_due=balance.due,
            may_be_corrected=is_in_doubt,
            due_date=due_date,
            is_due_date_unreadable=document.is_unreadable("due_date"),
        ),
        issue_date=document.calendar_date("issue_date"),
        due_date=due_date,
        billing_period=_map_period(document, zone),
        line_items=lines,
        seller=_map_party(document.child("seller")),
        bill_to=buyer,
        customer_id=buyer_id,
        customer=_as_customer(buyer, source, buyer_id) if buyer else None,
        transactions=tuple(_map_payments(document, source, native_id)),
        corrections=tuple(
            _map_correction(link, correction, effect, source, native_id)
            for (link, correction), effect in zip(links, effects, strict=True)
        ),
        correction_of=original_id,
        has_pdf=bool(fields.flag("has_pdf")),
        details=_map_details(amounts, fields.text("path")),
        raw=raw,
        unreadable=fields.unreadable_parts(PART_BY_FIELD),
        warnings=fields.warnings,
    )


def _notes(document: Fields) -> str | None:
    notes = document.each("notes", lambda note: note.text("text")) or ()
    return "\n".join(filter(None, notes)) or None


def _map_party(party: Fields) -> plugin.BillingDetails | None:
    party.ignore("id", "legal_id")
    if not party:
        return None
    return plugin.BillingDetails(
        party.text("name"),
        email=party.text("email"),
        phone=party.text("phone"),
        tax_id=party.reference("tax_id"),
        address=party.address("line1", "postal_code"),
    )


def _as_customer(buyer: plugin.BillingDetails, source: str, id: str | None) -> plugin.Customer:
    return plugin.Customer(source, id, buyer.name, buyer.email, buyer.phone)


def _map_period(document: Fields, zone: tzinfo) -> plugin.Period | None:
    days = document.calendar_date("period_start"), document.calendar_date("period_end")
    start, end = (
        datetime.combine(day, time.min, zone).astimezone(UTC) if day else None for day in days
    )
    return plugin.Period(start, end) if start or end else None


def _map_line(amounts: SignedAmounts, line: Fields) -> plugin.LineItem:
    """Takes the line's own net, which its quantity times its price need not be."""
    details = line.details(FilesLineDetails)
    quantity, category = line.decimal("quantity"), details.tax_category
    net, tax, gross = line.money("net"), line.money("tax"), line.money("gross")
    if amounts.is_negated or details.is_before_correction:
        quantity = quantity and quantity.copy_negate()
        net, tax, gross = (amount and -amount for amount in (net, tax, gross))
    return plugin.LineItem(
        native_id=line.text("id"),
        description=line.text("name"),
        sku=line.text("sku"),
        quantity=quantity,
        unit=line.text("unit"),
        unit_price=_unit_price(details.price, details.price_quantity),
        net_amount=net or Money.difference(gross, tax),
        tax_amount=tax,
        gross_amount=gross,
        tax_rate=line.decimal("rate"),
        is_reverse_charge=category == rules.REVERSE_CHARGE if category else None,
        is_tax_exempt=category == rules.EXEMPT if category else None,
        details=details,
    )


def _unit_price(price: Money | None, units: Decimal | None) -> Money | None:
    """Returns None where the price of one unit is no exact decimal, as for 10.00 a dozen."""
    if price is None or not units:
        return price
    try:
        return Money.of(_EXACT_DIVISION.divide(price.amount, units), price.currency)
    except DecimalException:
        return None


def _map_payments(document: Fields, source: str, invoice_id: str) -> Iterator[plugin.Transaction]:
    """Only FA(3) lists the payments that were made before an invoice. EN 16931 gives their sum."""
    status = plugin.TransactionStatus.SUCCEEDED
    for position, payment in enumerate(document.children("payments") or ()):
        amount, day = payment.money("amount"), payment.calendar_date("date")
        if amount and amount.amount > 0:
            yield plugin.Transaction(
                source, invoice_id, None, amount, status, position, paid_on=day
            )


def _map_correction(
    link: Fields, amounts: SignedAmounts, effect: CorrectionEffect, source: str, invoice_id: str
) -> plugin.Correction:
    document, native_id, change = amounts.document, link.required("id", link.id), effect.change
    buyer = document.child("buyer")
    for fields in (link, document, buyer):  # The correction's own record shows the rest.
        fields.ignore(*fields.data)
    is_credit = change is not None and change.amount < 0
    net, tax = amounts.net_and_tax() if is_credit else (None, None)
    return plugin.Correction(
        source,
        invoice_id,
        native_id,
        plugin.CorrectionKind.CORRECTION,
        number=document.text("number"),
        issued_on=document.calendar_date("issue_date"),
        corrected_amount=change,
        credited_amount=change and (-change if is_credit else change.zero()),
        net_amount=net and -net,
        tax_amount=tax and -tax,
        reason=_notes(document),
        document_id=native_id,
        customer_id=customer_id(buyer.data),
        tax_subtotals=amounts.tax_subtotals(as_credit=True) if is_credit else None,
    )


def _map_details(amounts: SignedAmounts, path: str | None) -> FilesDetails:
    document = amounts.document
    accounts = document.each("payment_means", lambda means: means.text("account")) or ()

    def map_tax(group: Fields) -> FilesTax:
        net, tax = amounts.money(group, "net"), amounts.money(group, "tax")
        return group.details(FilesTax, net_amount=net, tax_amount=tax)

    return document.details(
        FilesDetails,
        path=path,
        preceding_invoice_numbers=tuple(preceding_numbers(document.data)),
        vat_breakdown=document.each("taxes", map_tax),
        prepaid_amount=amounts.prepaid,
        rounding_amount=amounts.rounding,
        payable_amount=amounts.payable,
        iban=next(filter(None, accounts), None),
    )
