"""Reads EN 16931 in UBL 2.1, as Peppol BIS 3 and XRechnung use it."""

import re

from gateway.providers.files.document import Document
from gateway.providers.files.formats import en16931
from gateway.providers.files.formats.layout import Layout, Paths, Value, day, decimal, each, one
from gateway.providers.files.formats.parsing import Element

INVOICE = "{urn:oasis:names:specification:ubl:schema:xsd:Invoice-2}Invoice"
CREDIT_NOTE = "{urn:oasis:names:specification:ubl:schema:xsd:CreditNote-2}CreditNote"

_SUBJECT_CODE = re.compile(r"^#[A-Z]{3}#\s*")
"""UBL has no element for the subject of a note, so its code stands before the text."""
_NO_ORDER = "NA"
"""Peppol writes this where UBL demands an order's number and there is none."""

_PARTY: Paths = {
    "PartyLegalEntity/RegistrationName": "name",
    "PartyName/Name": "trading_name",
    "PartyIdentification/ID": "id",
    "PartyLegalEntity/CompanyID": "legal_id",
    "PartyTaxScheme": each("tax_registrations", {"CompanyID": "id", "TaxScheme/ID": "scheme"}),
    "EndpointID": one("endpoint", {".": "id", "@schemeID": "scheme"}),
    "Contact/ElectronicMail": "email",
    "Contact/Telephone": "phone",
    "PostalAddress/StreetName": "line1",
    "PostalAddress/AdditionalStreetName": "line2",
    "PostalAddress/CityName": "city",
    "PostalAddress/PostalZone": "postal_code",
    "PostalAddress/CountrySubentity": "state",
    "PostalAddress/Country/IdentificationCode": "country",
}
_TAX_CATEGORY: Paths = {"TaxCategory/ID": "category", "TaxCategory/Percent": decimal("rate")}
_ADJUSTMENT: Paths = {
    "ChargeIndicator": "is_charge",
    "AllowanceChargeReason": "reason",
    "Amount": decimal("amount"),
    **_TAX_CATEGORY,
}
_TAX: Paths = {
    "TaxableAmount": decimal("net"),
    "TaxAmount": decimal("tax"),
    "TaxCategory/TaxExemptionReason": "exemption_reason",
    **_TAX_CATEGORY,
}
_TAX_TOTAL: Paths = {
    "TaxAmount": decimal("tax_total"),
    "TaxAmount/@currencyID": "currency",
    "TaxSubtotal": each("taxes", _TAX),
}
_PAYMENT_MEANS: Paths = {
    "PaymentMeansCode": "code",
    "PayeeFinancialAccount/ID": "account",
    "PayeeFinancialAccount/Name": "account_name",
    "PayeeFinancialAccount/FinancialInstitutionBranch/ID": "bic",
}
_PERIOD: Paths = {
    "InvoicePeriod/StartDate": day("period_start"),
    "InvoicePeriod/EndDate": day("period_end"),
}
_LINE: Paths = {
    "ID": "id",
    "Item/Name": "name",
    "Item/Description": "description",
    "Item/SellersItemIdentification/ID": "sku",
    "Note": "note",
    "InvoicedQuantity": decimal("quantity"),
    "InvoicedQuantity/@unitCode": "unit",
    "CreditedQuantity": decimal("quantity"),
    "CreditedQuantity/@unitCode": "unit",
    "Price/PriceAmount": decimal("price"),
    "Price/BaseQuantity": decimal("price_quantity"),
    "LineExtensionAmount": decimal("net"),
    "Item/ClassifiedTaxCategory/ID": "category",
    "Item/ClassifiedTaxCategory/Percent": decimal("rate"),
    "AllowanceCharge": each("adjustments", _ADJUSTMENT),
    **_PERIOD,
}
_DOCUMENT = Layout(
    {
        "CustomizationID": "profile",
        "ID": "number",
        "InvoiceTypeCode": "type_code",
        "CreditNoteTypeCode": "type_code",
        "IssueDate": day("issue_date"),
        "DueDate": day("due_date"),
        "PaymentMeans/PaymentDueDate": day("due_date"),
        "DocumentCurrencyCode": "currency",
        "Note": each("notes", {".": Value("text", lambda text: _SUBJECT_CODE.sub("", text))}),
        "BuyerReference": "buyer_reference",
        "OrderReference/ID": "purchase_order_number",
        "OrderReference/SalesOrderID": "sales_order_number",
        "ContractDocumentReference/ID": "contract_number",
        "BillingReference/InvoiceDocumentReference": each("preceding_invoices", {"ID": "number"}),
        "AccountingSupplierParty/Party": one("seller", _PARTY),
        "AccountingCustomerParty/Party": one("buyer", _PARTY),
        "PayeeParty/PartyName/Name": "payee_name",
        "Delivery/ActualDeliveryDate": day("delivery_date"),
        "PaymentMeans": each("payment_means", _PAYMENT_MEANS),
        "PaymentMeans/PaymentID": "payment_reference",
        "PaymentTerms/Note": "payment_terms",
        "AllowanceCharge": each("adjustments", _ADJUSTMENT),
        "TaxTotal": each("tax_totals", _TAX_TOTAL),
        "LegalMonetaryTotal/LineExtensionAmount": decimal("line_total"),
        "LegalMonetaryTotal/TaxExclusiveAmount": decimal("net_total"),
        "LegalMonetaryTotal/TaxInclusiveAmount": decimal("total"),
        "LegalMonetaryTotal/TaxInclusiveAmount/@currencyID": "total_currency",
        "LegalMonetaryTotal/PrepaidAmount": decimal("prepaid"),
        "LegalMonetaryTotal/PayableRoundingAmount": decimal("rounding"),
        "LegalMonetaryTotal/PayableAmount": decimal("payable"),
        "InvoiceLine": each("lines", _LINE),
        "CreditNoteLine": each("lines", _LINE),
        **_PERIOD,
    }
)


def read(root: Element) -> Document:
    document = {"format": "UBL", **_DOCUMENT.read(root)}
    if document.get("purchase_order_number") == _NO_ORDER:
        del document["purchase_order_number"]
    return en16931.normalize(document, is_credit_note=root.tag == CREDIT_NOTE)
