"""Acme Billing, a made-up provider. Amounts are in minor units, and lists are newest first."""

from datetime import date
from functools import cached_property
from typing import Annotated, NamedTuple

from gateway import plugin
from gateway.plugin import Fields, Get, Invoice, InvoiceStatus, Listing, Page, Part, Parts

STATUSES = {
    "draft": InvoiceStatus.DRAFT,
    "sent": InvoiceStatus.ISSUED,
    "withdrawn": InvoiceStatus.VOID,
}
SHOWN_TO_CUSTOMER = {"sent", "withdrawn"}  # Only an invoice that was sent can be withdrawn.
PAYMENT_STATUSES = {
    "settled": plugin.TransactionStatus.SUCCEEDED,
    "declined": plugin.TransactionStatus.FAILED,
}
# The fields that filters rest on. If one is unreadable, the invoice is reported, not left out.
PARTS = {
    "number": Part.NUMBER,
    "issued_on": Part.ISSUE_DATE,
    "due_on": Part.DUE_DATE,
    "customer": Part.CUSTOMER_ID,
    "customer.id": Part.CUSTOMER_ID,
}


class AcmeDetails(plugin.Details, frozen=True):
    """What only Acme says about an invoice."""

    project: Annotated[str | None, plugin.PublicField("The project that is billed.")]
    margin: Annotated[plugin.Money | None, plugin.StaffField("What the seller earns on it.")]


class CreditNotes(NamedTuple):
    corrections: list[plugin.Correction]


class Acme(plugin.SortedAdapter):
    name = "acme"
    description = "Acme Billing: a made-up provider."
    default_base_url = "https://api.acme.example/v1"
    default_rate_limit = "10/second"
    settings = (plugin.Setting("workspace", is_required=True),)
    in_minor_units = True
    unsupported = frozenset({Part.AMOUNT_REFUNDED, Part.ORDER, Part.KSEF})
    detail_types = plugin.DetailTypes(invoice=AcmeDetails)

    def headers(self) -> dict[str, str]:
        workspace = self.account.settings["workspace"]
        return {"Authorization": f"Bearer {self.account.api_key}", "Acme-Workspace": workspace}

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        answer = await get(self.target("/invoices/{}", native_id))
        fields = self.read(answer)
        return None if fields is None else self.invoice_from(fields, parts, answer.body)

    def listings(self, wanted: plugin.Filter) -> list[Listing]:
        return self.by_customer({}, "customer", wanted)

    async def page(self, get: Get, listing: Listing, number: int) -> Page:
        answer = await get(self.target("/invoices", **dict(listing.params), page=number))
        envelope = self.read_list(answer)
        rows = await self.rows(envelope, "invoices", self._row)
        return Page(rows, is_last=not envelope.required("has_more", envelope.flag))

    def _row(self, fields: Fields) -> Invoice:
        """A row is a whole invoice, so only `raw` takes a look-up."""
        return self.invoice_from(fields, plugin.ALL_PARTS - {Part.RAW})

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        native_id = fields.required("id", fields.id)
        fields.required("currency", fields.currency)
        total = fields.required("total", fields.money)
        status = fields.choice("state", STATUSES, InvoiceStatus.UNKNOWN)
        due_date = fields.calendar_date("due_on")
        person = fields.child("customer")
        customer = plugin.Customer(self.source, person.id("id"), person.text("name"))
        link_to = self.links(native_id, "credit_notes", self._read_notes, native_id)
        return Invoice(
            holds=parts,
            source=self.source,
            native_id=native_id,
            status=status,
            native_status=fields.text("state"),
            shown_from=date.min if fields.word("state") in SHOWN_TO_CUSTOMER else None,
            number=fields.label("number"),
            total=total,
            **fields.settle(
                status,
                total,
                paid=fields.money("paid"),
                said_due=fields.money("open"),
                may_be_corrected=True,
                due_date=due_date,
                is_due_date_unreadable=fields.is_unreadable("due_on"),
            ),
            issue_date=fields.calendar_date("issued_on"),
            due_date=due_date,
            line_items=fields.each("lines", _line),
            transactions=fields.each("payments", lambda one: self._payment(one, native_id)),
            corrections=link_to("corrections"),
            customer_id=customer.native_id,
            customer=customer if person else None,
            details=fields.details(AcmeDetails),
            raw=raw,
            # These two come last: they tell of the fields that have been read so far.
            unreadable=fields.unreadable_parts(PARTS),
            warnings=fields.warnings,
        )

    def _payment(self, payment: Fields, invoice_id: str) -> plugin.Transaction:
        return plugin.Transaction(
            source=self.source,
            invoice_id=invoice_id,
            native_id=payment.id("id"),
            amount=payment.required("amount", payment.money),
            status=payment.choice("state", PAYMENT_STATUSES, plugin.TransactionStatus.UNKNOWN),
            paid_at=payment.instant("paid_at"),
        )

    async def _fetch_notes(self, get: Get, invoice_id: str) -> list[Fields]:
        answer = await get(self.target("/invoices/{}/credit-notes", invoice_id))
        return self.records(self.read_list(answer), "credit_notes")

    async def _read_notes(self, get: Get, invoice_id: str) -> CreditNotes:
        notes = await self._fetch_notes(get, invoice_id)
        return CreditNotes([self._note(note, invoice_id) for note in notes])

    @cached_property
    def relations(self) -> dict[str, plugin.Relation]:
        def value(invoice: Invoice, link: plugin.Link, notes: list[Fields]) -> object:
            return link.pick(CreditNotes([self._note(note, invoice.native_id) for note in notes]))

        return {"credit_notes": plugin.Relation(self._fetch_notes, value)}

    def _note(self, note: Fields, invoice_id: str) -> plugin.Correction:
        note.currency("currency")
        return plugin.Correction(
            source=self.source,
            invoice_id=invoice_id,
            native_id=note.required("id", note.id),
            kind=plugin.CorrectionKind.CREDIT_NOTE,
            number=note.label("number"),
            issued_on=note.calendar_date("issued_on"),
            credited_amount=note.money("amount"),
        )


def _line(line: Fields) -> plugin.LineItem:
    return plugin.LineItem(description=line.text("text"), gross_amount=line.money("amount"))
