"""An invoice and its corrections, which point to each other."""

from datetime import date, datetime
from typing import Any

import strawberry

from gateway.cache.memory import CacheEntry
from gateway.model.details import Json
from gateway.model.enums import CorrectionKind, Direction, InvoiceKind, InvoiceStatus, PaymentStatus
from gateway.model.parts import Part
from gateway.schema.types import invoice_fields as resolve
from gateway.schema.types.details import CorrectionDetails, ProviderDetails
from gateway.schema.types.fields import CALL_COST, computed, described, plain
from gateway.schema.types.invoice_fields import always, part, relation
from gateway.schema.types.money import Money
from gateway.schema.types.relations import RELATION_WARNINGS, Customer, Order, Transaction
from gateway.schema.types.source import Source
from gateway.schema.types.values import BillingDetails, DataWarning, Ksef, LineItem, Pdf, Period


@strawberry.interface(description="Something that `node` and `nodes` can fetch by its id.")
class Node:
    id: strawberry.ID = plain("Opaque, unique across sources, stable across restarts.")


@described
class Invoice(Node):
    """An invoice from any source. The fields that are selected decide which calls are made.

    If a call fails, the fields that needed it are null, each with an error. A null list is not
    offered or has failed; an empty list has no members.
    """

    id: strawberry.ID = always("id", "Opaque, unique across sources, stable across restarts.")
    source: Source = computed(resolve.source, "The account that it comes from.")
    native_id: str = always("native_id", "The id that the provider's get-invoice endpoint takes.")
    number: str | None = part(Part.NUMBER, "The number on the document, once it has one.")
    kind: InvoiceKind = always("kind", "Whether it is an invoice or a correction of one.")
    direction: Direction = always("direction", "Whether the account is owed the money or owes it.")
    status: InvoiceStatus = always("status", "Whether it is a draft, issued, void and so on.")
    native_status: str | None = always("native_status", "The provider's own word, unchanged.")
    payment_status: PaymentStatus | None = part(Part.PAYMENT_STATUS, "How much of it was paid.")
    is_overdue: bool | None = part(
        Part.IS_OVERDUE,
        "Whether it is open, and `dueDate` is past or the provider calls it overdue, at the "
        "time of the request. Null if that is unknown.",
        resolve.is_overdue,
    )
    is_open: bool | None = part(Part.IS_OPEN, "Whether it is issued and something is still due.")
    description: str | None = part(Part.DESCRIPTION, "What it is for, in the merchant's words.")
    purchase_order_number: str | None = part(
        Part.PURCHASE_ORDER_NUMBER, "The buyer's purchase order number."
    )

    total: Money = always("total", "The whole amount, with tax.")
    net_total: Money | None = part(Part.NET_TOTAL, "The whole amount before tax.")
    tax_total: Money | None = part(Part.TAX_TOTAL, "All the tax in the total.")
    amount_paid: Money | None = part(
        Part.AMOUNT_PAID, "Received, including what was refunded later."
    )
    amount_due: Money | None = part(
        Part.AMOUNT_DUE, "Still to be paid. Zero on a paid or a void invoice, and never negative."
    )
    amount_refunded: Money | None = relation(Part.AMOUNT_REFUNDED, "Given back to the payer.")

    issue_date: date | None = part(
        Part.ISSUE_DATE,
        "The day of issue, in the source's time zone. A date that the provider gives as a date "
        "never shifts.",
    )
    due_date: date | None = part(Part.DUE_DATE, "The last day to pay, in the source's time zone.")
    issued_at: datetime | None = part(
        Part.ISSUED_AT, "When it was issued. Null where the provider gives only a date."
    )
    paid_at: datetime | None = part(Part.PAID_AT, "When it was paid in full.")
    created_at: datetime | None = part(Part.CREATED_AT, "When the provider's record was made.")
    updated_at: datetime | None = part(Part.UPDATED_AT, "When the provider's record last changed.")
    billing_period: Period | None = part(Part.BILLING_PERIOD, "The time that it bills for.")

    line_items: list[LineItem] | None = part(Part.LINE_ITEMS, "Its lines, in the provider's order.")
    bill_to: BillingDetails | None = relation(Part.BILL_TO, "Whom it is addressed to.")
    customer: Customer | None = relation(
        Part.CUSTOMER, "The account that it was issued to.", resolve.customer
    )
    transactions: list[Transaction] | None = relation(Part.TRANSACTIONS, "The payments toward it.")
    order: Order | None = relation(Part.ORDER, "The purchase behind it.")
    corrections: "list[Correction] | None" = relation(
        Part.CORRECTIONS,
        "The corrections, credit notes and refunds against it.",
        resolve.corrections,
    )
    correction_of: "Invoice | None" = relation(
        Part.CORRECTION_OF, "For a correction: the invoice that it corrects.", resolve.correction_of
    )
    ksef: Ksef | None = part(Part.KSEF, "Null unless it is reported to Poland's KSeF.")
    pdf: Pdf | None = computed(
        resolve.pdf,
        "A link to the document, unless it is known to have none yet. Asking for it costs no call.",
    )
    payment_url: str | None = computed(
        resolve.payment_url,
        "Where to pay it. Null unless it is open, and the provider or the source's `payment_url` "
        "gives one.",
        part=Part.PAYMENT_URL,
        cost=CALL_COST,
    )
    details: ProviderDetails | None = part(Part.DETAILS, "What only this provider says about it.")

    warnings: list[DataWarning] | None = part(
        Part.WARNINGS,
        "What looked wrong in the provider's data, and where a figure is not the one that it sent.",
    )
    fetched_at: datetime = computed(
        resolve.fetched_at,
        "When the oldest provider answer behind this invoice's own fields was received.",
    )
    is_stale: bool = computed(
        resolve.is_stale, "True when the provider is failing and this is an expired cached copy."
    )
    raw: Json | None = part(
        Part.RAW,
        "The provider's get-invoice answer, less any signed link.",
        resolve.raw,
        staff_only=True,
        cost=CALL_COST,
    )

    @classmethod
    def is_type_of(cls, value: object, _info: Any) -> bool:
        return isinstance(value, CacheEntry)


@described
class Correction:
    """A correcting invoice, a credit note or a refund."""

    id: strawberry.ID = plain("Opaque and unique across sources.")
    native_id: str | None = plain("The provider's id for it.")
    kind: CorrectionKind = plain("Whether it is a correcting invoice, a credit note or a refund.")
    number: str | None = plain("The number on the document.")
    issued_at: datetime | None = plain("When it was issued.")
    corrected_amount: Money | None = plain("For a correcting invoice: the corrected gross amount.")
    credited_amount: Money | None = plain("What a credit note or refund gives back; positive.")
    reason: str | None = plain("Why it was made, in the provider's or the merchant's words.")
    document: Invoice | None = computed(
        resolve.document,
        "The correction as a whole document, where the provider keeps it as an invoice.",
        cost=CALL_COST,
    )
    details: CorrectionDetails | None = plain("What only this provider says about it.")
    warnings: list[DataWarning] | None = plain(RELATION_WARNINGS)
