"""Defines an invoice and its related records for every provider. Unknown is None, never zero."""

from collections.abc import Awaitable, Callable
from datetime import UTC, date, datetime, tzinfo
from decimal import Decimal
from enum import StrEnum, auto
from typing import Any, NamedTuple, NoReturn

from msgspec import Struct
from msgspec.structs import replace

from gateway.model.details import Details
from gateway.model.enums import (
    CorrectionKind,
    Direction,
    InvoiceKind,
    InvoiceStatus,
    KsefStatus,
    OrderStatus,
    PaymentStatus,
    TransactionStatus,
    WarningCode,
)
from gateway.model.ids import global_id, is_valid_ksef_number
from gateway.model.money import Money


class Part(StrEnum):
    """A part is named as the attribute of `Invoice` that it fills.

    Every response holds the rest: the id, kind, direction, status and total.
    """

    NUMBER = auto()
    PAYMENT_STATUS = auto()
    IS_OPEN = auto()
    IS_OVERDUE = auto()
    DESCRIPTION = auto()
    PURCHASE_ORDER_NUMBER = auto()
    NET_TOTAL = auto()
    TAX_TOTAL = auto()
    AMOUNT_PAID = auto()
    AMOUNT_DUE = auto()
    AMOUNT_REFUNDED = auto()
    ISSUE_DATE = auto()
    DUE_DATE = auto()
    ISSUED_AT = auto()
    PAID_AT = auto()
    CREATED_AT = auto()
    UPDATED_AT = auto()
    BILLING_PERIOD = auto()
    LINE_ITEMS = auto()
    BILL_TO = auto()
    CUSTOMER_ID = auto()
    CUSTOMER = auto()
    TRANSACTIONS = auto()
    ORDER = auto()
    CORRECTIONS = auto()
    CORRECTION_OF = auto()
    KSEF = auto()
    PAYMENT_URL = auto()
    DETAILS = auto()
    WARNINGS = auto()
    RAW = auto()


Parts = frozenset[Part]

NO_PARTS: Parts = frozenset()
ALL_PARTS: Parts = frozenset(Part)
MIRRORED_PARTS = ALL_PARTS - {Part.RAW, Part.PAYMENT_URL}


InvoiceKey = tuple[str, str]
"""This is a source's name and an invoice's native id there."""
CustomerKey = tuple[str, str]
"""This is a source's name and a customer's native id there."""
OrderKey = tuple[str, str]


class Needs(NamedTuple):
    now: Parts = NO_PARTS
    """These parts are worth a provider call."""
    later: Parts = NO_PARTS
    """These are deferred: not worth waiting for, but worth adding to a call that is made anyway."""

    def merged(self, other: "Needs") -> "Needs":
        return Needs(self.now | other.now, self.later | other.later)


class Record(Struct, frozen=True, gc=False):
    """Records never form a cycle, so the collector is spared a cache full of them."""


class Link(Record, frozen=True):
    """Stands in for a value that takes a further provider call: `pick(await read(get, *args))`.

    Links with the same `key` share that call. Where the provider has no such record, the value
    is None.
    """

    source: str
    invoice_id: str
    kind: str
    """This names what `read` gives, such as `customer`. Within a source, a kind has one `read`."""
    read: Callable[..., Awaitable[Any]]
    args: tuple[str, ...]
    pick: Callable[[Any], Any]

    @property
    def key(self) -> tuple[str, ...]:
        return (self.kind, *self.args)

    def to(self, attribute: str) -> "Link":
        return replace(self, pick=lambda record: getattr(self.pick(record), attribute))

    @staticmethod
    def to_stored_response(invoice: "Invoice", part: Part, pick: Callable[[Any], Any]) -> "Link":
        """Returns a link that picks from a part of the invoice's stored response, with no call."""
        return Link(invoice.source, invoice.native_id, STORED_RESPONSE, _no_call, (part,), pick)


STORED_RESPONSE = ":stored response"
"""This is the kind of the links that `Link.to_stored_response` makes."""


def _no_call(*_: object) -> NoReturn:
    raise TypeError("A link into the mirror is not followed at a provider.")


class DataWarning(Record, frozen=True):
    code: WarningCode
    message: str


Warnings = tuple[DataWarning, ...]


class Period(Record, frozen=True, array_like=True):
    start: datetime | None
    end: datetime | None


class Address(Record, frozen=True, array_like=True):
    line1: str | None = None
    line2: str | None = None
    city: str | None = None
    postal_code: str | None = None
    state: str | None = None
    country: str | None = None


class BillingDetails(Record, frozen=True, array_like=True):
    name: str | None = None
    company: str | None = None
    email: str | None = None
    phone: str | None = None
    tax_id: str | None = None
    address: Address | None = None


class LineItem(Record, frozen=True):
    native_id: str | None = None
    description: str | None = None
    sku: str | None = None
    quantity: Decimal | None = None
    unit: str | None = None
    unit_price: Money | None = None
    net_amount: Money | None = None
    tax_amount: Money | None = None
    gross_amount: Money | None = None
    tax_rate: Decimal | Link | None = None
    is_reverse_charge: bool | None = None
    is_tax_exempt: bool | None = None
    details: Details | Link | None = None


class TaxSubtotal(Record, frozen=True):
    """Holds all of a document that is taxed alike, with its shipping and less its discounts."""

    rate: Decimal | None
    """This is in percent. Several taxes on one base are one subtotal, at the sum of their rates."""
    net_amount: Money
    tax_amount: Money
    is_reverse_charge: bool | None = None
    is_tax_exempt: bool | None = None
    rate_id: str | None = None
    """A credit's subtotal needs no rate if one of its invoice's has the same id."""


class Customer(Record, frozen=True):
    source: str
    native_id: str | None
    name: str | Link | None = None
    email: str | Link | None = None
    phone: str | Link | None = None
    created_at: datetime | Link | None = None
    details: Details | Link | None = None
    warnings: Warnings | Link = ()
    is_deleted: bool = False

    @property
    def id(self) -> str | None:
        if self.native_id is None or self.is_deleted:
            return None
        return global_id("Customer", self.source, self.native_id)

    @property
    def key(self) -> CustomerKey | None:
        return (self.source, self.native_id) if self.native_id else None

    @staticmethod
    def behind(link: Link, native_id: str | None) -> "Customer":
        """Returns the customer that `link` leads to, with its id at hand and the rest unread."""
        name, email, phone, created_at, details, warnings = map(
            link.to, ("name", "email", "phone", "created_at", "details", "warnings")
        )
        return Customer(link.source, native_id, name, email, phone, created_at, details, warnings)


class Transaction(Record, frozen=True):
    source: str
    invoice_id: str
    native_id: str | None
    amount: Money
    status: TransactionStatus
    position: int = 0
    """This tells apart the payments of one invoice that have no id of their own."""
    paid_at: datetime | None = None
    paid_on: date | None = None
    """This is for a provider that may give a date without a time."""
    method: str | Link | None = None
    processor_reference: str | None = None
    details: Details | Link | None = None
    warnings: Warnings | Link = ()
    is_refund: bool = False
    """This marks a refund's own row. It need not be set if that is REFUNDED and negative."""

    @property
    def id(self) -> str:
        return _child_id("Transaction", self)

    @property
    def gives_money_back(self) -> bool:
        is_negative = self.amount.amount < 0
        return self.is_refund or (is_negative and self.status is TransactionStatus.REFUNDED)

    def day_in(self, zone: tzinfo) -> date | None:
        return self.paid_on or _day_in(zone, self.paid_at)


class Repayment(Record, frozen=True):
    """Holds money that went back from a payment, and that is not listed as a correction."""

    native_id: str
    transaction_id: str | None
    """This is the native id of the payment."""
    amount: Money | None
    at: date | datetime | None


class Shipment(Record, frozen=True):
    method: str | None
    tracking_number: str | None
    is_shipped: bool | None
    address: Address | None


class Order(Record, frozen=True):
    source: str
    native_id: str
    product_name: str | None = None
    status: OrderStatus | None = None
    total: Money | Link | None = None
    created_at: datetime | Link | None = None
    shipment: Shipment | None = None
    details: Details | Link | None = None
    warnings: Warnings | Link = ()

    @property
    def id(self) -> str:
        return global_id("Order", self.source, self.native_id)

    @property
    def key(self) -> OrderKey:
        return self.source, self.native_id


class Correction(Record, frozen=True):
    source: str
    invoice_id: str
    """This is empty for one that names no invoice, or that only its document describes."""
    native_id: str | None
    kind: CorrectionKind
    position: int = 0
    """This tells apart the corrections of one invoice that have no id of their own."""
    number: str | None = None
    issued_at: datetime | None = None
    issued_on: date | None = None
    """This is for a provider that may give a date without a time."""
    corrected_amount: Money | None = None
    credited_amount: Money | None = None
    reason: str | None = None
    document_id: str | None = None
    customer_id: str | None = None
    """This says whom it was issued to, where the provider tells without a further call."""
    details: Details | Link | None = None
    warnings: Warnings | Link = ()
    net_amount: Money | None = None
    tax_amount: Money | None = None
    """These two are the parts of `credited_amount`, where the provider splits it."""
    tax_subtotals: tuple[TaxSubtotal, ...] | None = None
    """These split what it credits by rate, in positive amounts."""

    @property
    def id(self) -> str:
        return _child_id("Correction", self)

    def day_in(self, zone: tzinfo) -> date | None:
        return self.issued_on or _day_in(zone, self.issued_at)


def _day_in(zone: tzinfo, moment: datetime | None) -> date | None:
    return moment.astimezone(zone).date() if moment else None


def _child_id(type_name: str, child: Transaction | Correction) -> str:
    key = ("", str(child.position)) if child.native_id is None else (child.native_id,)
    return global_id(type_name, child.source, child.invoice_id, *key)


class Ksef(Record, frozen=True):
    number: str | None
    status: KsefStatus | None
    error: str | None

    @property
    def is_number_valid(self) -> bool | None:
        return None if self.number is None else is_valid_ksef_number(self.number)


class Ownership(Record, frozen=True):
    """Holds all that decides who may see an invoice. `Invoice` has the same attributes."""

    source: str
    customer_id: str | None
    shown_from: date | None


class Invoice(Record, frozen=True, kw_only=True):
    holds: Parts
    """The record speaks for these optional attributes. The others are merely unread."""
    unreadable: Parts = NO_PARTS
    """The provider sent these parts, but they could not be read, or not in full."""
    source: str
    native_id: str
    status: InvoiceStatus
    total: Money
    kind: InvoiceKind = InvoiceKind.INVOICE
    direction: Direction = Direction.RECEIVABLE
    native_status: str | None = None
    shown_from: date | None = None
    """From this day on, its customer may see it. None is never, and `date.min` is always."""

    number: str | None = None
    payment_status: PaymentStatus | None = None
    is_open: bool | None = None
    """An open invoice is issued, with something still due."""
    overdue_from: date | None = None
    """From this day on it is overdue, or may be. None is never."""
    is_overdue_certain: bool = True
    """If not, it is unknown from that day on. `Part.IS_OVERDUE` stands for these two."""
    description: str | None = None
    purchase_order_number: str | None = None
    net_total: Money | None = None
    tax_total: Money | None = None
    amount_paid: Money | None = None
    amount_due: Money | None = None
    amount_refunded: Money | Link | None = None
    issue_date: date | None = None
    due_date: date | None = None
    issued_at: datetime | None = None
    paid_at: datetime | None = None
    created_at: datetime | None = None
    updated_at: datetime | None = None
    billing_period: Period | None = None
    line_items: tuple[LineItem, ...] | None = None
    bill_to: BillingDetails | Link | None = None
    customer_id: str | None = None
    customer: Customer | Link | None = None
    transactions: tuple[Transaction, ...] | Link | None = None
    order: Order | None = None
    corrections: tuple[Correction, ...] | Link | None = None
    correction_of: str | None = None
    ksef: Ksef | None = None
    payment_url: str | None = None
    """This is the provider's page for paying. It may hold a secret, so the mirror never has it."""
    details: Details | None = None
    warnings: Warnings | None = None
    raw: bytes | None = None
    tax_subtotals: tuple[TaxSubtotal, ...] | Link | None = None
    """This is the provider's own breakdown by rate, which reports prefer to the lines."""
    chargebacks: tuple[Repayment, ...] | Link | None = None
    """These are the lost disputes. None means that the provider tells of none."""
    refunds: tuple[Repayment, ...] | Link | None = None
    """These are for the adapter's `movements`, where refunds name a payment and no invoice."""
    seller: BillingDetails | None = None
    has_pdf: bool = True
    """This is False where the source has PDFs, but is known to have none of this invoice."""

    @property
    def id(self) -> str:
        return global_id("Invoice", self.source, self.native_id)

    @property
    def seller_name(self) -> str | None:
        return self.seller.name if self.seller else None

    @property
    def customer_email(self) -> str | Link | None:
        if isinstance(self.customer, Link):
            return self.customer.to("email")
        return self.customer.email if self.customer else None

    def is_overdue(self, today: date) -> bool | None:
        if self.overdue_from is None or today < self.overdue_from:
            return False
        return True if self.is_overdue_certain else None

    @property
    def key(self) -> InvoiceKey:
        return self.source, self.native_id

    def customer_record(self) -> Customer:
        """A customer whom the provider no longer has keeps the id that their invoices name."""
        if isinstance(self.customer, Link):
            return Customer.behind(self.customer, self.customer_id)
        return self.customer or Customer(self.source, self.customer_id)

    def as_correction(self) -> Correction:
        """Describes a correcting invoice without its original. It needs `CORRECTION_PARTS`."""
        amounts = (self.total, self.net_total, self.tax_total)
        # A positive total may be a rise, the new total, or a credit without its sign.
        credited, net, tax = (abs(m) if m and self.total.amount < 0 else None for m in amounts)
        return Correction(
            self.source,
            "",  # Its id must not tell of the original, which may be another customer's.
            self.native_id,
            CorrectionKind.CORRECTION,
            number=self.number,
            issued_at=self.issued_at,
            issued_on=self.issue_date,
            credited_amount=credited,
            document_id=self.native_id,
            customer_id=self.customer_id,
            net_amount=net,
            tax_amount=tax,
        )


CORRECTION_PARTS: Parts = frozenset(
    {Part.NUMBER, Part.ISSUE_DATE, Part.ISSUED_AT, Part.NET_TOTAL, Part.TAX_TOTAL}
    | {Part.CORRECTION_OF, Part.CUSTOMER_ID}
)

MaySee = Callable[[Invoice | Ownership], bool]
"""It tells whether the caller may see an invoice, or those that have this owner."""


def to_instant(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
