"""What each format's fields become, however the file was saved."""

import codecs
import re
from decimal import Decimal

import pytest

from gateway.sandbox.einvoices import Item, to_cii, to_fa3, to_factur_x, to_pdf, to_ubl
from tests.support.einvoices import bill, credit, edited, invoices, only_invoice, polish_bill

PARTY = "{ name email taxId address { line1 postalCode city country } }"
EVERYTHING = f"""id: nativeId kind direction status issueDate dueDate seller {PARTY} billTo {PARTY}
    customer {{ nativeId name email }} netTotal {{ amount }} taxTotal {{ amount }} total {{ amount currency }}
    lineItems {{ description quantity unit unitPrice {{ amount }} netAmount {{ amount }} taxRate }}
    transactions {{ amount {{ amount }} }} warnings {{ code }}
    details {{ ... on FilesDetails {{ iban paymentReference prepaidAmount {{ amount }} payableAmount {{ amount }}
        taxes: vatBreakdown {{ category rate netAmount {{ amount }} taxAmount {{ amount }} }} }} }}"""
FIGURES = "kind netTotal { amount } taxTotal { amount } total { amount } warnings { code }"
TWO_RATES = (Item("Paper", 3, Decimal("10.00")), Item("Books", 2, Decimal("5.25"), 7))
en_16931 = pytest.mark.parametrize("write", [to_ubl, to_cii, to_factur_x])


@en_16931
async def test_each_form_of_en_16931_gives_the_same_invoice(inbox, either, write):
    inbox.save("a.xml", write(bill(items=TWO_RATES, prepaid=Decimal("6.94"))))
    invoice = await only_invoice(either(), EVERYTHING)
    place = {"postalCode": "10115", "city": "Berlin", "country": "DE"}
    assert re.fullmatch("R-1-[0-9a-f]{16}", invoice.pop("id"))
    assert invoice == {
        "kind": "INVOICE",
        "direction": "PAYABLE",
        "status": "ISSUED",
        "issueDate": "2026-01-10",
        "dueDate": "2026-01-24",
        "seller": {"name": "Müller & Söhne GmbH", "email": "billing@seller.example", "taxId": "DE111111111", "address": {"line1": "1 Example Street", **place}},
        "billTo": {"name": "Figment Foods", "email": "ada@figment.example", "taxId": "DE222222222", "address": {"line1": "2 Sample Road", **place}},
        "customer": {"nativeId": "DE222222222", "name": "Figment Foods", "email": "ada@figment.example"},
        "netTotal": "40.50",
        "taxTotal": "6.44",
        "total": {"amount": "46.94", "currency": "EUR"},
        "lineItems": [
            {"description": "Paper", "quantity": "3", "unit": "C62", "unitPrice": "10.00", "netAmount": "30.00", "taxRate": "19"},
            {"description": "Books", "quantity": "2", "unit": "C62", "unitPrice": "5.25", "netAmount": "10.50", "taxRate": "7"},
        ],
        "transactions": [],
        "warnings": [],
        "details": {
            "iban": "DE11",
            "paymentReference": "R-1",
            "prepaidAmount": "6.94",
            "payableAmount": "40.00",
            "taxes": [
                {"category": "S", "rate": "19", "netAmount": "30.00", "taxAmount": "5.70"},
                {"category": "S", "rate": "7", "netAmount": "10.50", "taxAmount": "0.74"},
            ],
        },
    }  # fmt: skip


@en_16931
async def test_a_credit_note_is_negative_throughout(inbox, gateway, write):
    inbox.save("a.xml", write(credit()))
    lines = "lineItems { quantity unitPrice { amount } netAmount { amount } }"
    assert await only_invoice(gateway(), f"{FIGURES} {lines}") == {
        "kind": "CORRECTION",
        "netTotal": "-20.00",
        "taxTotal": "-3.80",
        "total": "-23.80",
        "warnings": [],
        "lineItems": [{"quantity": "-1", "unitPrice": "20.00", "netAmount": "-20.00"}],
    }


@pytest.mark.parametrize(
    ("code", "net", "kind", "total", "warnings"),
    [
        ("380", "-100.00", "CORRECTION", "-119.00", []),
        ("384", "-100.00", "CORRECTION", "-119.00", []),
        ("384", "100.00", "CORRECTION", "119.00", []),
        ("381", "100.00", "CORRECTION", "-119.00", []),
        ("381", "-100.00", "CORRECTION", "-119.00", [{"code": "TOTALS_MISMATCH"}]),
        ("389", "100.00", "INVOICE", "119.00", []),
        ("326", "100.00", "INVOICE", "119.00", []),
    ],
)
async def test_the_type_code_and_the_sign_decide_the_kind(
    inbox, gateway, code, net, kind, total, warnings
):
    inbox.save("a.xml", edited(to_ubl(bill(net=net)), ">380<", f">{code}<"))
    found = await only_invoice(gateway(), "kind total { amount } warnings { code }")
    assert found == {"kind": kind, "total": total, "warnings": warnings}


UBL_EXTRAS = (
    "<cac:AccountingSupplierParty>",
    """<cbc:Note>#AAI#Thank you</cbc:Note><cac:OrderReference><cbc:ID>PO-7</cbc:ID></cac:OrderReference>
    <cac:InvoicePeriod><cbc:StartDate>2026-01-01+01:00</cbc:StartDate><cbc:EndDate>2026-01-31</cbc:EndDate></cac:InvoicePeriod>
    <cac:AllowanceCharge><cbc:ChargeIndicator>false</cbc:ChargeIndicator><cbc:AllowanceChargeReason>Loyalty</cbc:AllowanceChargeReason><cbc:Amount>+10.</cbc:Amount></cac:AllowanceCharge>
    <cac:TaxTotal><cbc:TaxAmount currencyID="SEK">200.00</cbc:TaxAmount></cac:TaxTotal><cac:AccountingSupplierParty>""",
    'LineExtensionAmount currencyID="EUR">100.00',
    'LineExtensionAmount currencyID="EUR">110.00',
    "100.00</cbc:PriceAmount>",
    "110.00</cbc:PriceAmount><cbc:BaseQuantity>1000</cbc:BaseQuantity>",
)
CII_EXTRAS = (
    "</rsm:ExchangedDocument>",
    "<ram:IncludedNote><ram:Content>Thank you</ram:Content></ram:IncludedNote></rsm:ExchangedDocument>",
    "</ram:ApplicableHeaderTradeAgreement>",
    "<ram:BuyerOrderReferencedDocument><ram:IssuerAssignedID>PO-7</ram:IssuerAssignedID></ram:BuyerOrderReferencedDocument></ram:ApplicableHeaderTradeAgreement>",
    "<ram:SpecifiedTradePaymentTerms>",
    """<ram:BillingSpecifiedPeriod><ram:StartDateTime><udt:DateTimeString>20260101</udt:DateTimeString></ram:StartDateTime><ram:EndDateTime><udt:DateTimeString>20260131</udt:DateTimeString></ram:EndDateTime></ram:BillingSpecifiedPeriod>
    <ram:SpecifiedTradeAllowanceCharge><ram:ChargeIndicator><udt:Indicator>false</udt:Indicator></ram:ChargeIndicator><ram:ActualAmount>10</ram:ActualAmount><ram:Reason>Loyalty</ram:Reason></ram:SpecifiedTradeAllowanceCharge><ram:SpecifiedTradePaymentTerms>""",
    "<ram:TaxTotalAmount ",
    '<ram:TaxTotalAmount currencyID="SEK">200.00</ram:TaxTotalAmount><ram:TaxTotalAmount ',
    "LineTotalAmount>100.00",
    "LineTotalAmount>110.00",
    "100.00</ram:ChargeAmount>",
    "110.00</ram:ChargeAmount><ram:BasisQuantity>1000</ram:BasisQuantity>",
)


@pytest.mark.parametrize(
    ("write", "extras"), [(to_ubl, UBL_EXTRAS), (to_cii, CII_EXTRAS)], ids=["UBL", "CII"]
)
async def test_discounts_bulk_prices_and_a_second_tax_currency_leave_the_totals_right(
    inbox, mirrored, write, extras
):
    inbox.save("a.xml", edited(write(bill()), *extras))
    client = mirrored(timezone="Europe/Berlin")
    selection = f"""{FIGURES} description purchaseOrderNumber billingPeriod {{ start end }}
        lineItems {{ unitPrice {{ amount }} netAmount {{ amount }} }}
        details {{ ... on FilesDetails {{ adjustments {{ isCharge reason amount {{ amount }} }} }} }}"""
    assert await only_invoice(client, selection) == {
        "kind": "INVOICE",
        "netTotal": "100.00",
        "taxTotal": "19.00",
        "total": "119.00",
        "warnings": [],
        "description": "Thank you",
        "purchaseOrderNumber": "PO-7",
        "billingPeriod": {"start": "2025-12-31T23:00:00Z", "end": "2026-01-30T23:00:00Z"},
        "lineItems": [{"unitPrice": "0.11", "netAmount": "110.00"}],
        "details": {"adjustments": [{"isCharge": False, "reason": "Loyalty", "amount": "10.00"}]},
    }
    taxes = await client.data("{ taxes { groups { rate netAmount { amount } } } }")
    assert taxes["taxes"]["groups"] == [{"rate": "19", "netAmount": {"amount": "100.00"}}]


async def test_fa3_gives_its_parties_lines_and_tax_by_rate(inbox, gateway):
    items = (Item("Usługa", 2, Decimal("50.00"), 23), Item("Chleb", 1, Decimal("10.00"), 5))
    inbox.save("a.xml", to_fa3(polish_bill(items=items, prepaid=Decimal("33.50"))))
    invoice = await only_invoice(gateway(), EVERYTHING)
    assert (invoice["seller"]["name"], invoice["seller"]["taxId"]) == (
        "Żółć sp. z o.o.",
        "1111111111",
    )
    assert (invoice["billTo"]["taxId"], invoice["dueDate"]) == ("DE222222222", "2026-01-24")
    assert (invoice["netTotal"], invoice["taxTotal"], invoice["warnings"]) == (
        "110.00",
        "23.50",
        [],
    )
    assert invoice["total"] == {"amount": "133.50", "currency": "PLN"}
    assert [(n["netAmount"], n["taxRate"]) for n in invoice["lineItems"]] == [
        ("100.00", "23"),
        ("10.00", "5"),
    ]
    assert [(t["rate"], t["taxAmount"]) for t in invoice["details"]["taxes"]] == [
        ("23", "23.00"),
        ("5", "0.50"),
    ]
    assert (invoice["details"]["prepaidAmount"], invoice["details"]["payableAmount"]) == (
        "33.50",
        "100.00",
    )


async def test_a_row_from_before_an_fa3_correction_is_negated(inbox, gateway):
    rows = "<P_11>100</P_11><StanPrzed>1</StanPrzed></FaWiersz><FaWiersz><P_11>80</P_11>"
    inbox.save(
        "a.xml",
        edited(to_fa3(polish_bill("K-1", "20.00", credits="R-1")), "<P_11>-20.00</P_11>", rows),
    )
    invoice = await only_invoice(
        gateway(), "kind total { amount } lineItems { netAmount { amount } }"
    )
    assert invoice == {
        "kind": "CORRECTION",
        "total": "-24.60",
        "lineItems": [{"netAmount": "-100.00"}, {"netAmount": "80.00"}],
    }


async def test_a_simplified_fa3_invoice_has_no_invented_net_or_tax(inbox, gateway):
    content = edited(
        to_fa3(polish_bill()),
        "<P_13_1>100.00</P_13_1>",
        "",
        "<P_14_1>23.00</P_14_1>",
        "",
        "<P_11>100.00</P_11>",
        "<P_11A>123</P_11A>",
    )
    inbox.save("a.xml", content)
    invoice = await only_invoice(
        gateway(), f"{FIGURES} lineItems {{ netAmount {{ amount }} grossAmount {{ amount }} }}"
    )
    assert (invoice["netTotal"], invoice["taxTotal"], invoice["total"]) == (None, None, "123.00")
    assert invoice["lineItems"] == [{"netAmount": None, "grossAmount": "123.00"}]


def declared(text, encoding):
    return text.replace('encoding="UTF-8"', f'encoding="{encoding}"')


def with_other_prefixes(text):
    return re.sub(r"(</?|xmlns:)(cac|cbc|ram|rsm|udt)\b", r"\1ns-\2", text).encode()


SAVED = {
    "with a byte-order mark": lambda text, _: text.encode("utf-8-sig"),
    "with two byte-order marks": lambda text, _: codecs.BOM_UTF8 + text.encode("utf-8-sig"),
    "as UTF-16": lambda text, _: declared(text, "UTF-16").encode("utf-16"),
    "as UTF-16 that is still called UTF-8": lambda text, _: text.encode("utf-16"),
    "as UTF-16 without a mark": lambda text, _: text.encode("utf-16-be"),
    "as UTF-32": lambda text, _: text.encode("utf-32"),
    "as UTF-8 that is called UTF-16": lambda text, _: declared(text, "utf-16").encode(),
    "as UTF-8 that is called Latin-1": lambda text, _: declared(text, "ISO-8859-1").encode(),
    "in Latin-2": lambda text, _: declared(text, "ISO-8859-2").encode(
        "iso8859-2", "xmlcharrefreplace"
    ),
    "in a code page": lambda text, page: declared(text, page).encode(page),
    "in a code page that is still called UTF-8": lambda text, page: text.encode(page),
    "with Windows line ends": lambda text, _: text.replace("\n", "\r\n").encode(),
    "after blank lines": lambda text, _: f"\r\n  {text}\n\x1a".encode(),
    "without a declaration": lambda text, _: text.partition("\n")[2].encode(),
    "with padded values": lambda text, _: re.sub(r">([^<\n]+)<", r">\n  \1\n<", text).encode(),
    "with comments and CDATA": lambda text, _: text.replace(
        ">R-1<", "><![CDATA[R]]><!-- x -->-1<"
    ).encode(),
    "with other prefixes": lambda text, _: with_other_prefixes(text),
}


@pytest.mark.parametrize(
    ("content", "code_page"),
    [
        (to_ubl(bill()), "windows-1252"),
        (to_cii(bill()), "windows-1252"),
        (to_fa3(polish_bill()), "windows-1250"),
    ],
    ids=["UBL", "CII", "FA3"],
)
async def test_a_file_reads_the_same_however_it_was_saved(inbox, gateway, content, code_page):
    inbox.save("a.XML", content)
    client = gateway()
    expected = await invoices(client, EVERYTHING)
    for position, (way, save) in enumerate(SAVED.items()):
        next(inbox.path.iterdir()).unlink()
        inbox.save(f"{position}.Xml", save(content.decode(), code_page))
        assert await invoices(client, EVERYTHING) == expected, way


@pytest.mark.parametrize(
    "name", ["factur-x.xml", "ZUGFeRD-invoice.xml", "xrechnung.xml", "Rechnung.XML"]
)
async def test_the_xml_in_a_pdf_is_found_under_each_of_its_names(inbox, gateway, name):
    attachments = {"a-timesheet.xml": b"<hours/>", "logo.png": b"\x89PNG", name: to_ubl(bill())}
    inbox.save("a.PDF", to_pdf(bill(), attachments))
    assert await invoices(gateway()) == {"R-1": {"total": "119.00"}}


async def test_a_large_embedded_attachment_is_read_past_and_not_kept(inbox, gateway):
    attachment = f"<cac:Attachment>{'QUJD' * 2_600_000}</cac:Attachment><cac:PaymentMeans>"
    inbox.save("a.xml", edited(to_ubl(bill()), "<cac:PaymentMeans>", attachment))
    invoice = await only_invoice(gateway(), "total { amount } raw")
    assert (invoice["total"], "QUJD" in str(invoice["raw"])) == ("119.00", False)


async def test_a_search_finds_a_bill_by_its_seller(inbox, mirrored):
    inbox.save("a.xml", bill())
    inbox.save("b.xml", polish_bill("R-2"))
    assert list(await invoices(mirrored(), where={"search": "muller"})) == ["R-1"]
