"""Defines the enums of the schema. Their docstrings are the descriptions that clients read."""

from enum import Enum
from typing import Self


class Described(Enum):
    """A member is written with the description that clients read. Its value is only a number."""

    description: str

    def __new__(cls, description: str) -> Self:
        member = object.__new__(cls)
        member._value_, member.description = len(cls.__members__) + 1, description
        return member

    __hash__ = object.__hash__  # Enum's own is written in Python, and is several times as slow.


class InvoiceKind(Described):
    """Whether a document bills something or amends another document."""

    INVOICE = "An ordinary invoice."
    CORRECTION = "A document that amends an earlier invoice: see `Invoice.correctionOf`."


class Direction(Described):
    """Who owes whom."""

    RECEIVABLE = "Issued by the account's owner, who is owed the money."
    PAYABLE = "Issued to the account's owner, who owes the money."


class Role(Described):
    """Whose invoices a credential may see."""

    STAFF = "It may see every invoice of the sources that it may read."
    CUSTOMER = "It may see the invoices of the customers that its token names or matches."
    NONE = "It may see no invoice. `Caller.hint` says why."


class InvoiceStatus(Described):
    """Where a document is in its life cycle. For whether it is paid, see PaymentStatus."""

    DRAFT = "Not final: its amounts may still change."
    PENDING = "Waiting for approval, for its date or for a tax authority."
    ISSUED = "Final and in force."
    FAILED = "Issuing it failed, for example because KSeF refused it."
    VOID = "Cancelled or withdrawn. Nothing is due on it."
    UNKNOWN = "A status that the gateway does not know: see `Invoice.nativeStatus`."


class PaymentStatus(Described):
    """How much of an invoice was paid. Refunds do not change it: see Invoice.amountRefunded."""

    UNPAID = "Nothing has been received."
    PARTIALLY_PAID = "Less than the total has been received."
    PAID = (
        "The total has been received, the provider says so, or it is issued with nothing due and "
        "was not written off."
    )
    UNKNOWN = "The provider's data does not say."


class TransactionStatus(Described):
    """Where a payment stands."""

    PENDING = "Started or authorised, but not yet received."
    SUCCEEDED = "The money was received."
    FAILED = "Declined, failed or returned by the bank."
    VOIDED = "Cancelled before it settled."
    REFUNDED = "Given back, or itself a refund."
    UNKNOWN = "A payment status that the gateway does not know."


class OrderStatus(Described):
    """Where an order stands."""

    CREATED = "Placed, with no payment started."
    AWAITING_PAYMENT = "Waiting for the payment to be confirmed."
    PROCESSING = "Paid and being fulfilled."
    COMPLETED = "Fulfilled."
    CANCELED = "Called off."
    REFUNDED = "Paid and then refunded in full."
    UNKNOWN = "An order status that the gateway does not know."


class CorrectionKind(Described):
    """How an invoice was amended."""

    CORRECTION = "A correcting invoice."
    CREDIT_NOTE = "A credit note against the invoice."
    REFUND = "Money given back, with no document of its own."


class KsefStatus(Described):
    """Where a document stands with KSeF, Poland's national e-invoicing system."""

    PROCESSING = "Sent, and not yet answered."
    OK = "Accepted."
    SEND_ERROR = "Refused when it was sent."
    SERVER_ERROR = "KSeF itself failed."
    NOT_APPLICABLE = "The document need not be reported."
    NOT_CONNECTED = "The store is not linked to KSeF."
    BLOCKED = "Sending was stopped."
    DUPLICATE_ERROR = "KSeF already had this document."
    STATUS_CHECK_ERROR = "Asking KSeF for the status failed."
    UNKNOWN = "A KSeF status that the gateway does not know."


class WarningCode(Described):
    """What looked wrong in a provider's data."""

    UNREADABLE_FIELD = "A field was not what the provider documents; what rests on it is null."
    UNKNOWN_STATUS = "A status or type is not in the provider's documented list."
    UNKNOWN_CURRENCY = "The currency is not in ISO 4217, so its number of decimals is assumed."
    TOTALS_MISMATCH = "The invoice's totals disagree with each other."
    LINES_MISMATCH = "The lines do not add up to the invoice's totals."
    NEGATIVE_AMOUNT_DUE = (
        "Less than nothing is due. `amountDue` is zero; the message has the figure."
    )
    UNKNOWN_AMOUNT_DUE = "The provider does not say what a correction leaves to be paid."
    MAY_NOT_BE_REVENUE = "The document may record money that was paid out, though totals count it."
    DAMAGED_TEXT = "A character could not be read, and U+FFFD stands in its place."


class TotalsDimension(Described):
    """A further way to split totals, beyond currency and direction."""

    SOURCE = "By source."
    MONTH = "By the month of `issueDate`."
    PAYMENT_STATUS = "By `paymentStatus`."
    AGE = "By how long the invoice has been overdue."
    CUSTOMER = "By customer. The invoices that have none make one group."
    QUARTER = "By the quarter of `issueDate`."
    YEAR = "By the year of `issueDate`."
    CUSTOMER_EMAIL = (
        "Needs the mirror. By customer, joining those who share an email address across sources. "
        "A customer without an address stays a group of their own."
    )
    SELLER = "By the name of `seller`. The invoices that have none make one group."


class TotalsMeasure(Described):
    """What groups are ranked by. AMOUNT_DUE ranks by knownAmountDue."""

    TOTAL = "By `total`."
    AMOUNT_DUE = "By `knownAmountDue`."


class ActivityDimension(Described):
    """A further way to split activity, beyond currency and direction."""

    SOURCE = "By source."
    MONTH = "By the month of each movement's own date."
    QUARTER = "By the quarter of each movement's own date."
    YEAR = "By the year of each movement's own date."


class BalanceDimension(Described):
    """A further way to split balances, beyond currency and direction."""

    SOURCE = "By source."
    CUSTOMER = "By customer. The invoices that have none make one group."
    CUSTOMER_EMAIL = "By customer, joining those that share an email address."
    MONTH = "By month. Each opens with what the one before it closed with."
    QUARTER = "By quarter."
    YEAR = "By year."


class AgeingDimension(Described):
    """A further way to split what was open, beyond currency and direction."""

    SOURCE = "By source."
    CUSTOMER = "By customer. The invoices that have none make one group."
    CUSTOMER_EMAIL = "By customer, joining those that share an email address."


class TaxDimension(Described):
    """A further way to split taxes, beyond currency, direction and rate."""

    SOURCE = "By source."
    COUNTRY = "By the country of the bill-to address."
    MONTH = "By the month of an invoice's `issueDate`, or of a credit's own date."
    QUARTER = "By the quarter of an invoice's `issueDate`, or of a credit's own date."
    YEAR = "By the year of an invoice's `issueDate`, or of a credit's own date."


class InvoiceOrderField(Described):
    """What a list can be sorted by."""

    ISSUE_DATE = "By `issueDate`, and then by time."
    DUE_DATE = "By `dueDate`."
    TOTAL = "By `total` in major units, whatever the currency."
    AMOUNT_DUE = "By `amountDue` in major units, whatever the currency."
    NUMBER = "By `number`, as people read it: INV-9 before INV-10."
    CUSTOMER_NAME = "By the customer's name, ignoring case and accents."


class SortDirection(Described):
    """Which end of an order comes first. Nulls come last in both."""

    ASC = "The lowest or earliest first."
    DESC = "The highest or latest first."


class ExportFormat(Described):
    """The kind of file that an export is."""

    CSV = "Text in UTF-8 with a byte-order mark, with exact amounts and ISO dates."
    XLSX = "An Excel workbook of one sheet."


class ExportRows(Described):
    """What each row of an export stands for."""

    INVOICES = "An invoice."
    LINES = "A line of an invoice. An invoice without lines has one row, with none."
    MOVEMENTS = "A movement, as `movements` lists it: a journal."


class AgeBucket(Described):
    """How many days an invoice is past its due date."""

    NOT_OVERDUE = "Not overdue: paid, not yet due, or without a due date."
    DAYS_1_30 = "Up to 30 days overdue."
    DAYS_31_60 = "31 to 60 days overdue."
    DAYS_61_90 = "61 to 90 days overdue."
    OVER_90 = "More than 90 days overdue."


class SyncState(Described):
    """The state of a source's copy in the mirror."""

    FIRST_COPY = "The copy is not complete yet, so lists and totals are read from the provider."
    CURRENT = "The copy is complete, and is being kept up to date."
    BEHIND = "The copy is complete, but no round of syncing has finished for three intervals."
