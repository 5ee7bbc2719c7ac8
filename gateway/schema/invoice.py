"""Defines the Invoice type. A response may hold only some parts, so fields declare theirs."""

from collections.abc import Awaitable, Callable
from datetime import UTC, date, datetime
from functools import partial, wraps
from typing import TypeVar

import strawberry

from gateway.invoices.movements import ledger_parts, read_ledger
from gateway.model import records
from gateway.model.details import Json
from gateway.model.enums import Direction, InvoiceKind, InvoiceStatus, PaymentStatus
from gateway.model.ledger import LEDGER_PARTS, ListedMovement
from gateway.model.records import NO_PARTS, Needs, Part, Parts
from gateway.schema.context import Info
from gateway.schema.correction import Correction
from gateway.schema.customer import Customer
from gateway.schema.details import Details
from gateway.schema.fields import MAY_CALL_PROVIDER, IsStaff, MaybeAwaitable, follow_link, then
from gateway.schema.line_item import LineItem
from gateway.schema.money import Money
from gateway.schema.movement import Movement
from gateway.schema.node import Node
from gateway.schema.order import Order
from gateway.schema.source import Source
from gateway.schema.transaction import Transaction
from gateway.schema.values import BillingDetails, DataWarning, Download, Ksef, Pdf, Period
from gateway.sources.source import Snapshot

T = TypeVar("T")
Corrections = tuple[records.Correction, ...]
Resolver = Callable[["Invoice", Info], MaybeAwaitable[T]]

NEEDS_BY_RESOLVER = {
    # Which of these is worth a call depends on the source and the invoice, so the resolver decides.
    "payment_url": Needs(later=frozenset({Part.PAYMENT_URL, Part.IS_OPEN, Part.NUMBER})),
    "movements": Needs(LEDGER_PARTS),  # A plug-in may need more.
}
"""The lookahead fetches this with an invoice for each selected field. `@needs` adds to it."""


def needs(part: Part) -> Callable[[Resolver[T]], Resolver[T | None]]:
    """Declares the part that a resolver reads, and makes sure that `self.record` holds it."""
    parts = frozenset({part})

    def decorate(resolver: Resolver[T]) -> Resolver[T | None]:
        NEEDS_BY_RESOLVER[resolver.__name__] = Needs(parts)

        @wraps(resolver)
        def resolve(self: "Invoice", info: Info) -> MaybeAwaitable[T | None]:
            if part in self.record.holds:
                return resolver(self, info)
            return self.load_parts(info, parts, resolver)

        return resolve

    return decorate


@strawberry.type(
    description="An invoice from any source. The fields that are selected decide which calls are "
    "made.\n\nIf a call fails, the fields that needed it are null, each with an error. A null "
    "list is not\noffered or has failed; an empty list has no members."
)
class Invoice(Node):
    record: strawberry.Private[records.Invoice]
    snapshot: strawberry.Private[Snapshot]

    def __init__(self, snapshot: Snapshot) -> None:
        self.record = snapshot.value
        self.snapshot = snapshot
        self.json_store = snapshot  # The fast executor caches the invoice's encoded JSON here.

    def load_parts(
        self, info: Info, parts: Parts, resolver: Resolver[T | None]
    ) -> MaybeAwaitable[T | None]:
        """Runs `resolver` on a copy that holds `parts`, which were deferred or failed to load."""

        def resolve(loaded: Invoice | None) -> MaybeAwaitable[T | None]:
            if loaded is None:
                return None
            if loaded.snapshot.failure and not self.snapshot.failure:
                raise loaded.snapshot.failure  # An invoice that is not stale gives no stale part.
            return resolver(loaded, info)

        return then(
            info.context.loaders.invoice_by_key.load(self.record.key, Needs(parts)), resolve
        )

    @strawberry.field(description="Opaque, unique across sources, stable across restarts.")
    def id(self) -> strawberry.ID:
        return strawberry.ID(self.record.id)

    @strawberry.field(description="The account that it comes from.")
    def source(self, info: Info) -> Source:
        return Source(record=info.context.viewer.source_of(self.record))

    @strawberry.field(description="The id that the provider's get-invoice endpoint takes.")
    def native_id(self) -> str:
        return self.record.native_id

    @strawberry.field(description="The number on the document, once it has one.")
    @needs(Part.NUMBER)
    def number(self, info: Info) -> str | None:
        return self.record.number

    @strawberry.field(description="Whether it is an invoice or a correction of one.")
    def kind(self) -> InvoiceKind:
        return self.record.kind

    @strawberry.field(description="Whether the account is owed the money or owes it.")
    def direction(self) -> Direction:
        return self.record.direction

    @strawberry.field(description="Whether it is a draft, issued, void and so on.")
    def status(self) -> InvoiceStatus:
        return self.record.status

    @strawberry.field(description="The provider's own word, unchanged.")
    def native_status(self) -> str | None:
        return self.record.native_status

    @strawberry.field(description="How much of it was paid.")
    @needs(Part.PAYMENT_STATUS)
    def payment_status(self, info: Info) -> PaymentStatus | None:
        return self.record.payment_status

    @strawberry.field(
        description="Whether it is open, and `dueDate` is past or the provider calls it overdue, "
        "at the time of the request. Null if that is unknown."
    )
    @needs(Part.IS_OVERDUE)
    def is_overdue(self, info: Info) -> bool | None:
        viewer = info.context.viewer
        return self.record.is_overdue(viewer.today(viewer.source_of(self.record)))

    @strawberry.field(description="Whether it is issued and something is still due.")
    @needs(Part.IS_OPEN)
    def is_open(self, info: Info) -> bool | None:
        return self.record.is_open

    @strawberry.field(description="What it is for, in the merchant's words.")
    @needs(Part.DESCRIPTION)
    def description(self, info: Info) -> str | None:
        return self.record.description

    @strawberry.field(description="The buyer's purchase order number.")
    @needs(Part.PURCHASE_ORDER_NUMBER)
    def purchase_order_number(self, info: Info) -> str | None:
        return self.record.purchase_order_number

    @strawberry.field(description="The whole amount, with tax.")
    def total(self) -> Money:
        return Money(self.record.total)

    @strawberry.field(description="The whole amount before tax.")
    @needs(Part.NET_TOTAL)
    def net_total(self, info: Info) -> Money | None:
        return Money.from_record(self.record.net_total)

    @strawberry.field(description="All the tax in the total.")
    @needs(Part.TAX_TOTAL)
    def tax_total(self, info: Info) -> Money | None:
        return Money.from_record(self.record.tax_total)

    @strawberry.field(description="Received, including what was refunded later.")
    @needs(Part.AMOUNT_PAID)
    def amount_paid(self, info: Info) -> Money | None:
        return Money.from_record(self.record.amount_paid)

    @strawberry.field(
        description="Still to be paid. Zero on a paid or a void invoice, and never negative."
    )
    @needs(Part.AMOUNT_DUE)
    def amount_due(self, info: Info) -> Money | None:
        return Money.from_record(self.record.amount_due)

    @strawberry.field(description="Given back to the payer.", metadata=MAY_CALL_PROVIDER)
    @needs(Part.AMOUNT_REFUNDED)
    def amount_refunded(self, info: Info) -> MaybeAwaitable[Money | None]:
        return then(follow_link(info, self.record.amount_refunded), Money.from_record)

    @strawberry.field(
        description="The day of issue, in the source's time zone. A date that the provider gives "
        "as a date never shifts."
    )
    @needs(Part.ISSUE_DATE)
    def issue_date(self, info: Info) -> date | None:
        return self.record.issue_date

    @strawberry.field(description="The last day to pay, in the source's time zone.")
    @needs(Part.DUE_DATE)
    def due_date(self, info: Info) -> date | None:
        return self.record.due_date

    @strawberry.field(description="When it was issued. Null where the provider gives only a date.")
    @needs(Part.ISSUED_AT)
    def issued_at(self, info: Info) -> datetime | None:
        return self.record.issued_at

    @strawberry.field(description="When it was paid in full.")
    @needs(Part.PAID_AT)
    def paid_at(self, info: Info) -> datetime | None:
        return self.record.paid_at

    @strawberry.field(description="When the provider's record was made.")
    @needs(Part.CREATED_AT)
    def created_at(self, info: Info) -> datetime | None:
        return self.record.created_at

    @strawberry.field(description="When the provider's record last changed.")
    @needs(Part.UPDATED_AT)
    def updated_at(self, info: Info) -> datetime | None:
        return self.record.updated_at

    @strawberry.field(description="The time that it bills for.")
    @needs(Part.BILLING_PERIOD)
    def billing_period(self, info: Info) -> Period | None:
        period = self.record.billing_period
        return None if period is None else Period(start=period.start, end=period.end)

    @strawberry.field(description="Its lines, in the provider's order.")
    @needs(Part.LINE_ITEMS)
    def line_items(self, info: Info) -> list[LineItem] | None:
        lines = self.record.line_items
        if lines is None:
            return None
        return [LineItem(line, self.record, position) for position, line in enumerate(lines)]

    @strawberry.field(description="Who issued it, where the document says so.")
    def seller(self) -> BillingDetails | None:
        return BillingDetails.from_record(self.record.seller)

    @strawberry.field(description="Whom it is addressed to.", metadata=MAY_CALL_PROVIDER)
    @needs(Part.BILL_TO)
    def bill_to(self, info: Info) -> MaybeAwaitable[BillingDetails | None]:
        return then(follow_link(info, self.record.bill_to), BillingDetails.from_record)

    @strawberry.field(description="The account that it was issued to.", metadata=MAY_CALL_PROVIDER)
    @needs(Part.CUSTOMER)
    def customer(self, info: Info) -> MaybeAwaitable[Customer | None]:
        return Customer.of(info, self.record)

    @strawberry.field(description="The payments toward it.", metadata=MAY_CALL_PROVIDER)
    @needs(Part.TRANSACTIONS)
    def transactions(self, info: Info) -> MaybeAwaitable[list[Transaction] | None]:
        is_mirrored = self.snapshot.is_mirrored
        return then(
            follow_link(info, self.record.transactions),
            lambda found: (
                None
                if found is None
                else [Transaction(record=one, is_mirrored=is_mirrored) for one in found]
            ),
        )

    @strawberry.field(description="The purchase behind it.", metadata=MAY_CALL_PROVIDER)
    @needs(Part.ORDER)
    def order(self, info: Info) -> Order | None:
        return None if self.record.order is None else Order.of(self.record.order, self.snapshot)

    @strawberry.field(
        description="The corrections, credit notes and refunds against it.",
        metadata=MAY_CALL_PROVIDER,
    )
    @needs(Part.CORRECTIONS)
    def corrections(self, info: Info) -> MaybeAwaitable[list[Correction] | None]:
        return self.load_corrections(info)

    def load_corrections(self, info: Info) -> MaybeAwaitable[list[Correction] | None]:
        context, is_mirrored = info.context, self.snapshot.is_mirrored

        def visible(found: Corrections | None) -> MaybeAwaitable[Corrections | None]:
            if context.viewer.caller.is_staff or not found:
                return found
            return self._visible_corrections(info, found)

        return then(
            then(follow_link(info, self.record.corrections), visible),
            lambda shown: (
                None
                if shown is None
                else [Correction(record=one, is_mirrored=is_mirrored) for one in shown]
            ),
        )

    def _visible_corrections(self, info: Info, found: Corrections) -> Awaitable[Corrections]:
        find = partial(info.context.loaders.mirrored_invoice_by_key.load, NO_PARTS)
        is_mirrored = self.snapshot.is_mirrored
        return info.context.viewer.visible_corrections(found, find if is_mirrored else None)

    @strawberry.field(
        description="Its history, in the order in which it applies. The changes add up to "
        "`amountDue`, if it was issued and that is known.",
        metadata=MAY_CALL_PROVIDER,
    )
    def movements(self, info: Info) -> MaybeAwaitable[list[Movement] | None]:
        parts = ledger_parts(info.context.viewer.source_of(self.record).adapter)
        if parts <= self.record.holds:
            return self._read_movements(info)
        return self.load_parts(info, parts, Invoice._read_movements)

    async def _read_movements(self, info: Info) -> list[Movement]:
        owner, is_mirrored = (*self.record.key, self.record.customer_id), self.snapshot.is_mirrored
        visible = partial(self._visible_corrections, info)
        viewer = info.context.viewer
        ledger = await read_ledger(viewer, self.record, visible, is_mirrored=is_mirrored)
        info.context.report_source_errors(info, ledger)
        return [
            Movement(record=ListedMovement(*owner, entry), is_mirrored=is_mirrored)
            for entry in ledger.entries
        ]

    @strawberry.field(
        description="For a correction: the invoice that it corrects.", metadata=MAY_CALL_PROVIDER
    )
    @needs(Part.CORRECTION_OF)
    def correction_of(self, info: Info) -> "MaybeAwaitable[Invoice | None]":
        if self.record.correction_of is None:
            return None
        key = (self.record.source, self.record.correction_of)
        selected = info.context.lookahead.invoice_needs(info.field_nodes)
        return info.context.loaders.related_invoice(
            key, selected, prefers_mirror=self.snapshot.is_mirrored
        )

    @strawberry.field(description="Null unless it is reported to Poland's KSeF.")
    @needs(Part.KSEF)
    def ksef(self, info: Info) -> Ksef | None:
        if (ksef := self.record.ksef) is None:
            return None
        return Ksef(
            number=ksef.number,
            is_number_valid=ksef.is_number_valid,
            status=ksef.status,
            error=ksef.error,
        )

    @strawberry.field(
        description="A link to the document, unless it is known to have none yet. Asking for it "
        "costs no call."
    )
    def pdf(self, info: Info) -> Pdf | None:
        if (link := info.context.viewer.pdf_link(self.record)) is None:
            return None
        url = f"{info.context.public_url()}/pdf/{link.token}"
        return Pdf(url=url, inline_url=f"{url}?inline=true", expires_at=link.expires_at)

    @strawberry.field(description="The file that it was read from, unchanged.")
    def original_file(self, info: Info) -> Download | None:
        if (link := info.context.viewer.original_file_link(self.record)) is None:
            return None
        url = f"{info.context.public_url()}/file/{link.token}"
        return Download(url=url, expires_at=link.expires_at)

    @strawberry.field(
        description="Where to pay it. Null unless it is open, and the provider or the source's "
        "`payment_url` gives one.",
        metadata=MAY_CALL_PROVIDER,
    )
    def payment_url(self, info: Info) -> MaybeAwaitable[str | None]:
        source = info.context.viewer.source_of(self.record)
        template, parts = source.payment_url, frozenset({Part.IS_OPEN})
        is_known_closed = Part.IS_OPEN in self.record.holds and not self.record.is_open
        if is_known_closed or not (template or source.adapter.has_payment_url):
            return None
        if not template:
            parts |= {Part.PAYMENT_URL}
        elif template.needs_number:
            parts |= {Part.NUMBER}

        def url(invoice: Invoice, _: Info) -> str | None:
            record = invoice.record
            if not record.is_open:
                return None
            if template:
                return template.fill(record.native_id, record.number)
            return record.payment_url

        return url(self, info) if parts <= self.record.holds else self.load_parts(info, parts, url)

    @strawberry.field(description="What only this provider says about it.")
    @needs(Part.DETAILS)
    def details(self, info: Info) -> Details | None:
        return Details.from_record(self.record.details)

    @strawberry.field(
        description="What looked wrong in the provider's data, and where a figure is not the one "
        "that it sent."
    )
    @needs(Part.WARNINGS)
    def warnings(self, info: Info) -> list[DataWarning] | None:
        return DataWarning.from_records(self.record.warnings)

    @strawberry.field(
        description="When the oldest provider answer behind this invoice's own fields was received."
    )
    def fetched_at(self) -> datetime:
        return datetime.fromtimestamp(self.snapshot.fetched_at, UTC)

    @strawberry.field(
        description="True when the provider is failing and this is an expired cached copy."
    )
    def is_stale(self) -> bool:
        return self.snapshot.failure is not None

    @strawberry.field(
        description="Staff only. The provider's get-invoice answer, less any signed link.",
        permission_classes=[IsStaff],
        metadata=MAY_CALL_PROVIDER,
    )
    @needs(Part.RAW)
    def raw(self, info: Info) -> Json | None:
        adapter = info.context.viewer.source_of(self.record).adapter
        return None if self.record.raw is None else Json(adapter.raw(self.record.raw))
