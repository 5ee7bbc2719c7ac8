"""Reads EN 16931 in UN/CEFACT's CII, as XRechnung, Factur-X and ZUGFeRD 2 use it."""

from gateway.providers.files.document import Document
from gateway.providers.files.formats import en16931
from gateway.providers.files.formats.layout import Layout, Paths, day, decimal, each, one
from gateway.providers.files.formats.parsing import Element

ROOT = "{urn:un:unece:uncefact:data:standard:CrossIndustryInvoice:100}CrossIndustryInvoice"

_UNCOUNTED_LINES = ("GROUP", "INFORMATION")
"""In the extended profile, these only sum up or describe other lines."""


def _prefixed(parent: str, paths: Paths) -> Paths:
    return {f"{parent}/{path}": target for path, target in paths.items()}


_ID_AND_SCHEME: Paths = {".": "id", "@schemeID": "scheme"}
_PARTY: Paths = {
    "Name": "name",
    "SpecifiedLegalOrganization/TradingBusinessName": "trading_name",
    "ID": "id",
    "GlobalID": "id",
    "SpecifiedLegalOrganization/ID": "legal_id",
    "SpecifiedTaxRegistration/ID": each("tax_registrations", _ID_AND_SCHEME),
    "URIUniversalCommunication/URIID": one("endpoint", _ID_AND_SCHEME),
    "DefinedTradeContact/EmailURIUniversalCommunication/URIID": "email",
    "DefinedTradeContact/TelephoneUniversalCommunication/CompleteNumber": "phone",
    "PostalTradeAddress/LineOne": "line1",
    "PostalTradeAddress/LineTwo": "line2",
    "PostalTradeAddress/CityName": "city",
    "PostalTradeAddress/PostcodeCode": "postal_code",
    "PostalTradeAddress/CountrySubDivisionName": "state",
    "PostalTradeAddress/CountryID": "country",
}
_TAX_CATEGORY: Paths = {"CategoryCode": "category", "RateApplicablePercent": decimal("rate")}
_ADJUSTMENT: Paths = {
    "ChargeIndicator/Indicator": "is_charge",
    "Reason": "reason",
    "ActualAmount": decimal("amount"),
    **_prefixed("CategoryTradeTax", _TAX_CATEGORY),
}
_FREIGHT_CHARGE: Paths = {
    "Description": "reason",
    "AppliedAmount": decimal("amount"),
    **_prefixed("AppliedTradeTax", _TAX_CATEGORY),
}
_TAX: Paths = {
    "BasisAmount": decimal("net"),
    "CalculatedAmount": decimal("tax"),
    "ExemptionReason": "exemption_reason",
    **_TAX_CATEGORY,
}
_PAYMENT_MEANS: Paths = {
    "TypeCode": "code",
    "PayeePartyCreditorFinancialAccount/IBANID": "account",
    "PayeePartyCreditorFinancialAccount/ProprietaryID": "account",
    "PayeePartyCreditorFinancialAccount/AccountName": "account_name",
    "PayeeSpecifiedCreditorFinancialInstitution/BICID": "bic",
}
_PERIOD: Paths = {
    "BillingSpecifiedPeriod/StartDateTime/DateTimeString": day("period_start"),
    "BillingSpecifiedPeriod/EndDateTime/DateTimeString": day("period_end"),
}
_LINE_SETTLEMENT: Paths = {
    "SpecifiedTradeSettlementLineMonetarySummation/LineTotalAmount": decimal("net"),
    "SpecifiedTradeAllowanceCharge": each("adjustments", _ADJUSTMENT),
    **_prefixed("ApplicableTradeTax", _TAX_CATEGORY),
    **_PERIOD,
}
_LINE: Paths = {
    "AssociatedDocumentLineDocument/LineID": "id",
    "AssociatedDocumentLineDocument/LineStatusReasonCode": "role",
    "AssociatedDocumentLineDocument/IncludedNote/Content": "note",
    "SpecifiedTradeProduct/Name": "name",
    "SpecifiedTradeProduct/Description": "description",
    "SpecifiedTradeProduct/SellerAssignedID": "sku",
    "SpecifiedLineTradeDelivery/BilledQuantity": decimal("quantity"),
    "SpecifiedLineTradeDelivery/BilledQuantity/@unitCode": "unit",
    "SpecifiedLineTradeAgreement/NetPriceProductTradePrice/ChargeAmount": decimal("price"),
    "SpecifiedLineTradeAgreement/NetPriceProductTradePrice/BasisQuantity": decimal(
        "price_quantity"
    ),
    **_prefixed("SpecifiedLineTradeSettlement", _LINE_SETTLEMENT),
}
_AGREEMENT: Paths = {
    "BuyerReference": "buyer_reference",
    "SellerTradeParty": one("seller", _PARTY),
    "BuyerTradeParty": one("buyer", _PARTY),
    "BuyerOrderReferencedDocument/IssuerAssignedID": "purchase_order_number",
    "SellerOrderReferencedDocument/IssuerAssignedID": "sales_order_number",
    "ContractReferencedDocument/IssuerAssignedID": "contract_number",
}
_DELIVERY: Paths = {
    "ActualDeliverySupplyChainEvent/OccurrenceDateTime/DateTimeString": day("delivery_date"),
}
_TOTALS: Paths = {
    "LineTotalAmount": decimal("line_total"),
    "TaxBasisTotalAmount": decimal("net_total"),
    "TaxTotalAmount": each("tax_totals", {".": decimal("tax_total"), "@currencyID": "currency"}),
    "GrandTotalAmount": decimal("total"),
    "GrandTotalAmount/@currencyID": "total_currency",
    "TotalPrepaidAmount": decimal("prepaid"),
    "RoundingAmount": decimal("rounding"),
    "DuePayableAmount": decimal("payable"),
}
_SETTLEMENT: Paths = {
    "InvoiceCurrencyCode": "currency",
    "PaymentReference": "payment_reference",
    "PayeeTradeParty/Name": "payee_name",
    "SpecifiedTradeSettlementPaymentMeans": each("payment_means", _PAYMENT_MEANS),
    "SpecifiedTradePaymentTerms/Description": "payment_terms",
    "SpecifiedTradePaymentTerms/DueDateDateTime/DateTimeString": day("due_date"),
    "ApplicableTradeTax": each("taxes", _TAX),
    "SpecifiedTradeAllowanceCharge": each("adjustments", _ADJUSTMENT),
    "SpecifiedLogisticsServiceCharge": each("adjustments", _FREIGHT_CHARGE),
    "InvoiceReferencedDocument": each("preceding_invoices", {"IssuerAssignedID": "number"}),
    **_prefixed("SpecifiedTradeSettlementHeaderMonetarySummation", _TOTALS),
    **_PERIOD,
}
_DOCUMENT = Layout(
    {
        "ExchangedDocumentContext/GuidelineSpecifiedDocumentContextParameter/ID": "profile",
        "ExchangedDocument/ID": "number",
        "ExchangedDocument/TypeCode": "type_code",
        "ExchangedDocument/IssueDateTime/DateTimeString": day("issue_date"),
        "ExchangedDocument/IncludedNote": each("notes", {"Content": "text"}),
        "SupplyChainTradeTransaction/IncludedSupplyChainTradeLineItem": each("lines", _LINE),
        **_prefixed("SupplyChainTradeTransaction/ApplicableHeaderTradeAgreement", _AGREEMENT),
        **_prefixed("SupplyChainTradeTransaction/ApplicableHeaderTradeDelivery", _DELIVERY),
        **_prefixed("SupplyChainTradeTransaction/ApplicableHeaderTradeSettlement", _SETTLEMENT),
    }
)


def read(root: Element) -> Document:
    document = {"format": "CII", **_DOCUMENT.read(root)}
    lines = document.get("lines", ())
    document["lines"] = [line for line in lines if line.pop("role", "") not in _UNCOUNTED_LINES]
    return en16931.normalize(document)
