"""Writes made-up e-invoices in UBL, CII, Factur-X and FA(3), as a supplier's software would."""

from dataclasses import dataclass
from datetime import date
from decimal import ROUND_HALF_UP, Decimal
from typing import NamedTuple
from xml.sax.saxutils import escape, quoteattr

from gateway.sandbox.pdf import text_pdf

_CENT = Decimal("0.01")
_UBL = "urn:oasis:names:specification:ubl:schema:xsd"
_CII = "urn:un:unece:uncefact:data:standard"
_PROFILE = "urn:cen.eu:en16931:2017"
_FA3_SUFFIXES = {23: "1", 8: "2", 5: "3"}


class Company(NamedTuple):
    name: str
    vat_id: str
    email: str
    street: str = "1 Example Street"
    postal_code: str = "10115"
    city: str = "Berlin"
    iban: str = "DE00000000000000000000"

    @property
    def country(self) -> str:
        return self.vat_id[:2]


class Item(NamedTuple):
    name: str
    quantity: int
    price: Decimal
    vat_percent: int = 19

    @property
    def net(self) -> Decimal:
        return self.quantity * self.price


@dataclass(frozen=True)
class EInvoice:
    number: str
    seller: Company
    buyer: Company
    issued_on: date
    due_on: date
    items: tuple[Item, ...]
    currency: str = "EUR"
    prepaid: Decimal = Decimal(0)
    credits: str | None = None
    """With the number of an earlier invoice here, it is a credit note."""

    @property
    def taxes(self) -> list[tuple[int, Decimal, Decimal]]:
        """Returns each rate with its net amount and its tax."""
        nets = dict.fromkeys((item.vat_percent for item in self.items), Decimal(0))
        for item in self.items:
            nets[item.vat_percent] += item.net
        return [(p, net, (net * p / 100).quantize(_CENT, ROUND_HALF_UP)) for p, net in nets.items()]

    @property
    def net(self) -> Decimal:
        return sum((net for _, net, _ in self.taxes), Decimal(0))

    @property
    def tax(self) -> Decimal:
        return sum((tax for _, _, tax in self.taxes), Decimal(0))

    @property
    def total(self) -> Decimal:
        return self.net + self.tax


class _Xml(str):
    """This is markup, which is not escaped again."""


def _tag(path: str, *content: object, **attributes: str) -> _Xml:
    """Writes the elements of a path, one within the other. The attributes are the innermost's."""
    xml = "".join(part if isinstance(part, _Xml) else escape(str(part)) for part in content)
    written = "".join(f" {name}={quoteattr(value)}" for name, value in attributes.items())
    for name in reversed(path.split("/")):
        xml, written = f"<{name}{written}>{xml}</{name}>\n", ""
    return _Xml(xml)


def _file(root: str, namespaces: dict[str, str], *content: _Xml) -> bytes:
    declared = {f"xmlns:{prefix}".rstrip(":"): uri for prefix, uri in namespaces.items()}
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{_tag(root, *content, **declared)}'.encode()


def to_ubl(invoice: EInvoice) -> bytes:
    kind = "CreditNote" if invoice.credits else "Invoice"
    quantity = "cbc:CreditedQuantity" if invoice.credits else "cbc:InvoicedQuantity"
    vat = _tag("cac:TaxScheme/cbc:ID", "VAT")

    def amount(path: str, value: Decimal) -> _Xml:
        return _tag(path, value, currencyID=invoice.currency)

    def category(name: str, percent: int) -> _Xml:
        return _tag(name, _tag("cbc:ID", "S"), _tag("cbc:Percent", percent), vat)

    def party(role: str, company: Company) -> _Xml:
        return _tag(
            f"cac:Accounting{role}Party/cac:Party",
            _tag(
                "cac:PostalAddress",
                _tag("cbc:StreetName", company.street),
                _tag("cbc:CityName", company.city),
                _tag("cbc:PostalZone", company.postal_code),
                _tag("cac:Country/cbc:IdentificationCode", company.country),
            ),
            _tag("cac:PartyTaxScheme", _tag("cbc:CompanyID", company.vat_id), vat),
            _tag("cac:PartyLegalEntity/cbc:RegistrationName", company.name),
            _tag("cac:Contact/cbc:ElectronicMail", company.email),
        )

    def subtotal(percent: int, net: Decimal, tax: Decimal) -> _Xml:
        amounts = amount("cbc:TaxableAmount", net), amount("cbc:TaxAmount", tax)
        return _tag("cac:TaxSubtotal", *amounts, category("cac:TaxCategory", percent))

    def line(position: int, item: Item) -> _Xml:
        taxed = category("cac:ClassifiedTaxCategory", item.vat_percent)
        return _tag(
            f"cac:{kind}Line",
            _tag("cbc:ID", position),
            _tag(quantity, item.quantity, unitCode="C62"),
            amount("cbc:LineExtensionAmount", item.net),
            _tag("cac:Item", _tag("cbc:Name", item.name), taxed),
            amount("cac:Price/cbc:PriceAmount", item.price),
        )

    original = "cac:BillingReference/cac:InvoiceDocumentReference/cbc:ID"
    return _file(
        kind,
        {
            "": f"{_UBL}:{kind}-2",
            "cac": f"{_UBL}:CommonAggregateComponents-2",
            "cbc": f"{_UBL}:CommonBasicComponents-2",
        },
        _tag("cbc:CustomizationID", _PROFILE),
        _tag("cbc:ID", invoice.number),
        _tag("cbc:IssueDate", invoice.issued_on),
        _Xml() if invoice.credits else _tag("cbc:DueDate", invoice.due_on),
        _tag(f"cbc:{kind}TypeCode", 381 if invoice.credits else 380),
        _tag("cbc:DocumentCurrencyCode", invoice.currency),
        _tag(original, invoice.credits) if invoice.credits else _Xml(),
        party("Supplier", invoice.seller),
        party("Customer", invoice.buyer),
        _tag(
            "cac:PaymentMeans",
            _tag("cbc:PaymentMeansCode", 30),
            _tag("cbc:PaymentDueDate", invoice.due_on) if invoice.credits else _Xml(),
            _tag("cbc:PaymentID", invoice.number),
            _tag("cac:PayeeFinancialAccount/cbc:ID", invoice.seller.iban),
        ),
        _tag(
            "cac:TaxTotal",
            amount("cbc:TaxAmount", invoice.tax),
            *(subtotal(*taxed) for taxed in invoice.taxes),
        ),
        _tag(
            "cac:LegalMonetaryTotal",
            amount("cbc:LineExtensionAmount", invoice.net),
            amount("cbc:TaxExclusiveAmount", invoice.net),
            amount("cbc:TaxInclusiveAmount", invoice.total),
            amount("cbc:PrepaidAmount", invoice.prepaid),
            amount("cbc:PayableAmount", invoice.total - invoice.prepaid),
        ),
        *(line(*numbered) for numbered in enumerate(invoice.items, 1)),
    )


def to_cii(invoice: EInvoice) -> bytes:
    def day(name: str, value: date) -> _Xml:
        return _tag(f"{name}/udt:DateTimeString", f"{value:%Y%m%d}", format="102")

    def party(role: str, company: Company) -> _Xml:
        return _tag(
            f"ram:{role}TradeParty",
            _tag("ram:Name", company.name),
            _tag(
                "ram:DefinedTradeContact/ram:EmailURIUniversalCommunication/ram:URIID",
                company.email,
            ),
            _tag(
                "ram:PostalTradeAddress",
                _tag("ram:PostcodeCode", company.postal_code),
                _tag("ram:LineOne", company.street),
                _tag("ram:CityName", company.city),
                _tag("ram:CountryID", company.country),
            ),
            _tag("ram:SpecifiedTaxRegistration/ram:ID", company.vat_id, schemeID="VA"),
        )

    def vat(percent: int, net: Decimal | None = None, tax: Decimal | None = None) -> _Xml:
        return _tag(
            "ram:ApplicableTradeTax",
            _Xml() if tax is None else _tag("ram:CalculatedAmount", tax),
            _tag("ram:TypeCode", "VAT"),
            _Xml() if net is None else _tag("ram:BasisAmount", net),
            _tag("ram:CategoryCode", "S"),
            _tag("ram:RateApplicablePercent", percent),
        )

    def line(position: int, item: Item) -> _Xml:
        price = _tag("ram:NetPriceProductTradePrice/ram:ChargeAmount", item.price)
        net = _tag(
            "ram:SpecifiedTradeSettlementLineMonetarySummation/ram:LineTotalAmount", item.net
        )
        return _tag(
            "ram:IncludedSupplyChainTradeLineItem",
            _tag("ram:AssociatedDocumentLineDocument/ram:LineID", position),
            _tag("ram:SpecifiedTradeProduct/ram:Name", item.name),
            _tag("ram:SpecifiedLineTradeAgreement", price),
            _tag(
                "ram:SpecifiedLineTradeDelivery/ram:BilledQuantity", item.quantity, unitCode="C62"
            ),
            _tag("ram:SpecifiedLineTradeSettlement", vat(item.vat_percent), net),
        )

    original = "ram:InvoiceReferencedDocument/ram:IssuerAssignedID"
    settlement = (
        _tag("ram:PaymentReference", invoice.number),
        _tag("ram:InvoiceCurrencyCode", invoice.currency),
        _tag(
            "ram:SpecifiedTradeSettlementPaymentMeans",
            _tag("ram:TypeCode", 30),
            _tag("ram:PayeePartyCreditorFinancialAccount/ram:IBANID", invoice.seller.iban),
        ),
        *(vat(*taxed) for taxed in invoice.taxes),
        day("ram:SpecifiedTradePaymentTerms/ram:DueDateDateTime", invoice.due_on),
        _tag(
            "ram:SpecifiedTradeSettlementHeaderMonetarySummation",
            _tag("ram:LineTotalAmount", invoice.net),
            _tag("ram:TaxBasisTotalAmount", invoice.net),
            _tag("ram:TaxTotalAmount", invoice.tax, currencyID=invoice.currency),
            _tag("ram:GrandTotalAmount", invoice.total),
            _tag("ram:TotalPrepaidAmount", invoice.prepaid),
            _tag("ram:DuePayableAmount", invoice.total - invoice.prepaid),
        ),
        _tag(original, invoice.credits) if invoice.credits else _Xml(),
    )
    parties = party("Seller", invoice.seller), party("Buyer", invoice.buyer)
    guideline = _tag("ram:GuidelineSpecifiedDocumentContextParameter/ram:ID", _PROFILE)
    return _file(
        "rsm:CrossIndustryInvoice",
        {
            "rsm": f"{_CII}:CrossIndustryInvoice:100",
            "ram": f"{_CII}:ReusableAggregateBusinessInformationEntity:100",
            "udt": f"{_CII}:UnqualifiedDataType:100",
        },
        _tag("rsm:ExchangedDocumentContext", guideline),
        _tag(
            "rsm:ExchangedDocument",
            _tag("ram:ID", invoice.number),
            _tag("ram:TypeCode", 381 if invoice.credits else 380),
            day("ram:IssueDateTime", invoice.issued_on),
        ),
        _tag(
            "rsm:SupplyChainTradeTransaction",
            *(line(*numbered) for numbered in enumerate(invoice.items, 1)),
            _tag("ram:ApplicableHeaderTradeAgreement", *parties),
            _tag("ram:ApplicableHeaderTradeDelivery"),
            _tag("ram:ApplicableHeaderTradeSettlement", *settlement),
        ),
    )


def to_pdf(invoice: EInvoice, attachments: dict[str, bytes] | None = None) -> bytes:
    lines = [
        f"{'Credit note' if invoice.credits else 'Invoice'} {invoice.number}, a made-up sample",
        f"From {invoice.seller.name} to {invoice.buyer.name}, {invoice.issued_on}",
        *(f"{item.quantity} x {item.name}: {item.net}" for item in invoice.items),
        f"Total with tax: {invoice.total} {invoice.currency}",
    ]
    return text_pdf(lines, attachments or {})


def to_factur_x(invoice: EInvoice) -> bytes:
    return to_pdf(invoice, {"factur-x.xml": to_cii(invoice)})


def to_fa3(invoice: EInvoice) -> bytes:
    """Takes Polish rates only. A correction states the difference, so a credit is negative."""
    sign = -1 if invoice.credits else 1

    def party(name: str, company: Company) -> _Xml:
        prefix, number = company.country, company.vat_id[2:]
        foreign = _Xml(_tag("KodUE", prefix) + _tag("NrVatUE", number))
        tax_id = _tag("NIP", number) if prefix == "PL" else foreign
        return _tag(
            name,
            _tag("DaneIdentyfikacyjne", tax_id, _tag("Nazwa", company.name)),
            _tag(
                "Adres",
                _tag("KodKraju", company.country),
                _tag("AdresL1", company.street),
                _tag("AdresL2", f"{company.postal_code} {company.city}"),
            ),
            _tag("DaneKontaktowe/Email", company.email),
        )

    def line(position: int, item: Item) -> _Xml:
        return _tag(
            "FaWiersz",
            _tag("NrWierszaFa", position),
            _tag("P_7", item.name),
            _tag("P_8B", sign * item.quantity),
            _tag("P_9A", item.price),
            _tag("P_11", sign * item.net),
            _tag("P_12", item.vat_percent),
        )

    instalment = _tag(
        "ZaplataCzesciowa",
        _tag("KwotaZaplatyCzesciowej", invoice.prepaid),
        _tag("DataZaplatyCzesciowej", invoice.issued_on),
    )
    return _file(
        "Faktura",
        {"": "http://crd.gov.pl/wzor/2025/06/25/13775/"},
        _tag("Naglowek/KodFormularza", "FA", kodSystemowy="FA (3)", wersjaSchemy="1-0E"),
        party("Podmiot1", invoice.seller),
        party("Podmiot2", invoice.buyer),
        _tag(
            "Fa",
            _tag("KodWaluty", invoice.currency),
            _tag("P_1", invoice.issued_on),
            _tag("P_2", invoice.number),
            *(
                _tag(f"{field}_{_FA3_SUFFIXES[percent]}", sign * value)
                for percent, net, tax in invoice.taxes
                for field, value in (("P_13", net), ("P_14", tax))
            ),
            _tag("P_15", sign * invoice.total),
            _tag("RodzajFaktury", "KOR" if invoice.credits else "VAT"),
            _tag("DaneFaKorygowanej/NrFaKorygowanej", invoice.credits)
            if invoice.credits
            else _Xml(),
            *(line(*numbered) for numbered in enumerate(invoice.items, 1)),
            _tag(
                "Platnosc",
                instalment if invoice.prepaid else _Xml(),
                _tag("TerminPlatnosci/Termin", invoice.due_on),
                _tag("FormaPlatnosci", 6),
                _tag("RachunekBankowy/NrRB", invoice.seller.iban),
            ),
        ),
    )
