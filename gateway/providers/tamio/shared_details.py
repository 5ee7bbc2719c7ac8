"""The pieces that a Tamio invoice and its lines have in common."""

from decimal import Decimal
from typing import Annotated

from gateway.model.details import Details, Fact, Json, PublicFact
from gateway.model.money import Money


class TamioTaxRate(Details, frozen=True):
    """One tax that Tamio applied."""

    id: Annotated[str | None, Fact("The tax rate's id.")]
    label: Annotated[str | None, PublicFact("Its name on the invoice.")]
    rate_percent: Annotated[Decimal | None, PublicFact("The rate in percent.")]
    rate_amount: Annotated[
        Money | None, PublicFact("The amount, for a tax that is not a percentage.")
    ]
    tax: Annotated[Money | None, PublicFact("The tax that it came to.")]
    jurisdiction: Annotated[str | None, PublicFact("Where the tax is owed.")]
    inclusive: Annotated[bool | None, PublicFact("Whether prices already contain it.")]
    vat_tax: Annotated[bool | None, PublicFact("Whether it is VAT.")]
    moss: Annotated[bool | None, PublicFact("Whether it falls under the EU's MOSS scheme.")]
    applies_to: Annotated[
        tuple[str, ...] | None, PublicFact("The names of the products that it applies to.")
    ]


class TamioTaxes(Details, frozen=True):
    """The taxes on a Tamio invoice or line."""

    tax_rates: Annotated[tuple[TamioTaxRate, ...] | None, PublicFact("The taxes on products.")]
    shipping_tax_rates: Annotated[
        tuple[TamioTaxRate, ...] | None, PublicFact("The taxes on shipping.")
    ]
    has_vat: Annotated[bool | None, PublicFact("On an invoice: whether any of them is VAT.")]
    inclusive: Annotated[
        bool | None, PublicFact("On a line: whether its price already contains tax.")
    ]
    eu_tax: Annotated[bool | None, PublicFact("On a line: whether EU tax rules apply.")]


class TamioDiscount(Details, frozen=True):
    """A discount on a Tamio invoice or line."""

    id: Annotated[str | None, Fact("The discount's id.")]
    code: Annotated[str | None, PublicFact("The code that the customer entered.")]
    discount: Annotated[Money | None, PublicFact("How much it took off.")]
    applies_to: Annotated[Json | None, PublicFact("On a line: what it applies to, as sent.")]


class TamioAmounts(Details, frozen=True):
    """The figures that both kinds of totals have."""

    total: Annotated[Money | None, PublicFact("The total, as this block gives it.")]
    subtotal: Annotated[Money | None, PublicFact("The amount before tax.")]
    tax: Annotated[Money | None, PublicFact("The tax.")]
    discount: Annotated[Money | None, PublicFact("What discounts took off.")]
    item_total: Annotated[Money | None, PublicFact("The products alone, before tax.")]
    item_total_with_tax: Annotated[Money | None, PublicFact("The products alone, with tax.")]
    shipping: Annotated[Money | None, PublicFact("The price of shipping.")]
    shipping_discount: Annotated[Money | None, PublicFact("What discounts took off shipping.")]
    shipping_tax: Annotated[Money | None, PublicFact("The tax on shipping.")]
    shipping_total: Annotated[Money | None, PublicFact("Shipping with its tax.")]
    moss_taxable_amount: Annotated[
        Money | None, PublicFact("What is taxed under the EU's MOSS scheme.")
    ]
    moss_tax_total: Annotated[Money | None, PublicFact("The tax under MOSS.")]
    oss_taxable_amount: Annotated[
        Money | None, PublicFact("What is taxed under the EU's OSS scheme.")
    ]
    oss_tax_total: Annotated[Money | None, PublicFact("The tax under OSS.")]
    amount_paid: Annotated[Money | None, PublicFact("What has been paid.")]
    amount_cancelled: Annotated[Money | None, PublicFact("What was cancelled.")]
