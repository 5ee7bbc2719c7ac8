from datetime import date
from decimal import Decimal
from typing import Annotated

from gateway.plugin import Details, Money, PublicField, StaffField


class FilesAdjustment(Details, frozen=True):
    """A discount or a charge, on a whole e-invoice or on one of its lines."""

    is_charge: Annotated[bool | None, PublicField("Whether it is a charge, and not a discount.")]
    reason: Annotated[str | None, PublicField("What it is for.")]
    amount: Annotated[Money | None, PublicField("Before tax, with the sign that the file gives.")]
    tax_category: Annotated[str | None, PublicField("Its VAT category, such as `S`.", "category")]
    tax_rate: Annotated[Decimal | None, PublicField("Its VAT rate, in percent.", "rate")]


class FilesTax(Details, frozen=True):
    """All of an e-invoice that is taxed alike. The amounts have the sign of the invoice's total."""

    category: Annotated[
        str | None, PublicField("The VAT category, such as `S` for standard or `E` for exempt.")
    ]
    rate: Annotated[Decimal | None, PublicField("The rate, in percent.")]
    net_amount: Annotated[Money | None, PublicField("What is taxed.")]
    tax_amount: Annotated[Money | None, PublicField("The tax on it.")]
    exemption_reason: Annotated[str | None, PublicField("Why no tax is charged.")]


class FilesPaymentMeans(Details, frozen=True):
    """One way to pay an e-invoice."""

    code: Annotated[str | None, PublicField("From UNTDID 4461, such as `58` for a SEPA transfer.")]
    account: Annotated[str | None, PublicField("The IBAN or other number of the payee's account.")]
    account_name: Annotated[str | None, PublicField("The name on that account.")]
    bic: Annotated[str | None, PublicField("The BIC of the account's bank.")]


class FilesDetails(Details, frozen=True):
    """What only an e-invoice file says about an invoice."""

    path: Annotated[str | None, StaffField("Where the file is, within the source's folder.")]
    format: Annotated[str | None, PublicField("`UBL`, `CII` or `FA(3)`.")]
    profile: Annotated[str | None, PublicField("The specification that it claims to follow.")]
    type_code: Annotated[str | None, PublicField("The type of document, such as `380` or `KOR`.")]
    is_self_billed: Annotated[bool | None, PublicField("Whether the buyer issued it.")]
    buyer_reference: Annotated[
        str | None, PublicField("The buyer's own reference, such as a Leitweg-ID.")
    ]
    sales_order_number: Annotated[str | None, PublicField("The seller's number for the order.")]
    contract_number: Annotated[str | None, PublicField("The contract that it bills for.")]
    preceding_invoice_numbers: Annotated[
        tuple[str, ...] | None, PublicField("The earlier invoices that it names.")
    ]
    delivery_date: Annotated[date | None, PublicField("When the goods or services were supplied.")]
    adjustments: Annotated[
        tuple[FilesAdjustment, ...] | None,
        PublicField("The discounts and charges that are in the total, but on no line."),
    ]
    vat_breakdown: Annotated[
        tuple[FilesTax, ...] | None, PublicField("The VAT by category and rate.")
    ]
    prepaid_amount: Annotated[Money | None, PublicField("What was paid before it was issued.")]
    rounding_amount: Annotated[Money | None, PublicField("Added to round the payable amount.")]
    payable_amount: Annotated[
        Money | None, PublicField("What the file asks to be paid. It is negative for a credit.")
    ]
    iban: Annotated[str | None, PublicField("The first account in `paymentMeans`.")]
    payment_reference: Annotated[str | None, PublicField("The reference to give with a payment.")]
    payment_terms: Annotated[str | None, PublicField("The terms of payment, in words.")]
    payment_means: Annotated[
        tuple[FilesPaymentMeans, ...] | None, PublicField("The ways to pay it.")
    ]
    payee_name: Annotated[str | None, PublicField("Whom to pay, if that is not the seller.")]


class FilesLineDetails(Details, frozen=True):
    """What only an e-invoice file says about a line."""

    item_description: Annotated[
        str | None, PublicField("More about the item than its name.", "description")
    ]
    note: Annotated[str | None, PublicField("A remark on the line.")]
    tax_category: Annotated[str | None, PublicField("Its VAT category, such as `S`.", "category")]
    price: Annotated[Money | None, PublicField("The net price of `priceQuantity` units.")]
    price_quantity: Annotated[
        Decimal | None, PublicField("How many units `price` is for. Null means one.")
    ]
    first_day: Annotated[date | None, PublicField("The start of its period.", "period_start")]
    last_day: Annotated[date | None, PublicField("The end of its period.", "period_end")]
    adjustments: Annotated[
        tuple[FilesAdjustment, ...] | None,
        PublicField("The discounts and charges that are already in the line's amount."),
    ]
    is_before_correction: Annotated[
        bool | None,
        PublicField("In FA(3): whether it takes back a corrected line, and so is negated."),
    ]
