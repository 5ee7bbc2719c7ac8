"""Reads FA(3), the schema of Poland's KSeF, and restates it in EN 16931's terms."""

from collections.abc import Iterable, Iterator
from decimal import Decimal

from gateway.providers.files.document import Document, Kind, UnreadableFile, required_amount
from gateway.providers.files.formats.layout import Layout, Paths, Value, day, decimal, each, one
from gateway.providers.files.formats.parsing import Element

ROOT = "{http://crd.gov.pl/wzor/2025/06/25/13775/}Faktura"

_KINDS = dict.fromkeys(("VAT", "ZAL", "ROZ", "UPR"), Kind.INVOICE)
_KINDS |= dict.fromkeys(("KOR", "KOR_ZAL", "KOR_ROZ"), Kind.DIFFERENCE)
_YES = "1"
_PAID_IN_PARTS = "2"

_TAX_FIELDS: dict[str, tuple[str | None, tuple[str, ...]]] = {
    # The net is in P_13_<suffix>, and the tax in P_14_<suffix>. Each suffix has a VAT category, and
    # the rates that it may stand for, with the current one first.
    "1": ("S", ("23", "22")),
    "2": ("S", ("8", "7")),
    "3": ("S", ("5",)),
    "4": ("S", ("4", "3")),
    "5": ("S", ()),  # This is another EU state's VAT, whose rate only the lines give.
    "6_1": ("Z", ("0",)),
    "6_2": ("K", ("0",)),
    "6_3": ("G", ("0",)),
    "7": ("E", ("0",)),
    "8": ("O", ("0",)),
    "9": ("AE", ("0",)),
    "10": ("AE", ("0",)),
    "11": (None, ()),  # Under the margin scheme, the price includes a tax that is not shown.
}
_UNTAXED_LINES = {
    "0 KR": "Z",
    "0 WDT": "K",
    "0 EX": "G",
    "zw": "E",
    "np I": "O",
    "np II": "AE",
    "oo": "AE",
}
_PAYMENT_MEANS_CODES = {"1": "10", "2": "48", "4": "20", "6": "30"}
"""These are cash, card, cheque and transfer in UNTDID 4461, where ZZZ stands for any other."""

_PARTY: Paths = {
    "DaneIdentyfikacyjne/Nazwa": "name",
    "DaneIdentyfikacyjne/NIP": "tax_id",
    "DaneIdentyfikacyjne/NrID": "tax_id",
    "DaneIdentyfikacyjne/NrVatUE": "tax_id",
    "DaneIdentyfikacyjne/KodUE": "tax_id_prefix",
    "NrKlienta": "id",
    "DaneKontaktowe/Email": "email",
    "DaneKontaktowe/Telefon": "phone",
    "Adres/AdresL1": "line1",
    "Adres/AdresL2": "line2",
    "Adres/KodKraju": "country",
}
_LINE: Paths = {
    "NrWierszaFa": "id",
    "P_7": "name",
    "Indeks": "sku",
    "P_8A": "unit",
    "P_8B": decimal("quantity"),
    "P_9A": decimal("price"),
    "P_10": each("adjustments", {".": decimal("amount")}),
    "P_11": decimal("net"),
    "P_11A": decimal("gross"),
    "P_11Vat": decimal("tax"),
    "P_12": "rate",
    "P_12_XII": decimal("foreign_rate"),
    "StanPrzed": "is_before_correction",
}
_ACCOUNT: Paths = {"NrRB": "account", "SWIFT": "bic"}
_PAYMENT: Paths = {
    "Zaplacono": "is_paid",
    "DataZaplaty": day("paid_on"),
    "ZnacznikZaplatyCzesciowej": "instalments",
    "ZaplataCzesciowa": each(
        "payments",
        {"KwotaZaplatyCzesciowej": decimal("amount"), "DataZaplatyCzesciowej": day("date")},
    ),
    "FormaPlatnosci": Value("code", lambda code: _PAYMENT_MEANS_CODES.get(code, "ZZZ")),
    "RachunekBankowy": each("accounts", _ACCOUNT),
    "RachunekBankowyFaktora": each("accounts", _ACCOUNT),
    "TerminPlatnosci/TerminOpis": one(
        "term", {"Ilosc": "count", "Jednostka": "unit", "ZdarzeniePoczatkowe": "from"}
    ),
}
_DOCUMENT = Layout(
    {
        "Podmiot1": one("seller", _PARTY),
        "Podmiot2": one("buyer", _PARTY),
        "Fa/KodWaluty": "currency",
        "Fa/P_1": day("issue_date"),
        "Fa/P_2": "number",
        "Fa/P_6": day("delivery_date"),
        "Fa/OkresFa/P_6_Od": day("period_start"),
        "Fa/OkresFa/P_6_Do": day("period_end"),
        **{f"Fa/P_{n}_{s}": decimal(f"P_{n}_{s}") for n in (13, 14) for s in _TAX_FIELDS},
        "Fa/P_15": decimal("total"),
        "Fa/Adnotacje/P_17": "is_self_billed",
        "Fa/RodzajFaktury": "type_code",
        "Fa/PrzyczynaKorekty": each("notes", {".": "text"}),
        "Fa/DaneFaKorygowanej": each("preceding_invoices", {"NrFaKorygowanej": "number"}),
        "Fa/FaWiersz": each("lines", _LINE),
        "Fa/Rozliczenie/DoZaplaty": decimal("payable"),
        "Fa/Rozliczenie/DoRozliczenia": decimal("overpaid"),
        "Fa/Platnosc": one("payment", _PAYMENT),
        "Fa/Platnosc/TerminPlatnosci/Termin": day("due_date"),
        "Fa/Platnosc/IPKSeF": "payment_reference",
        "Fa/WarunkiTransakcji/Umowy/NrUmowy": "contract_number",
        "Fa/WarunkiTransakcji/Zamowienia/NrZamowienia": "purchase_order_number",
    }
)


def read(root: Element) -> Document:
    document = {"format": "FA(3)", **_DOCUMENT.read(root)}
    if (kind := _KINDS.get(document.get("type_code", ""))) is None:
        raise UnreadableFile("has no known RodzajFaktury")
    if "total" not in document:
        raise UnreadableFile("states no total")
    document["kind"] = kind
    document["is_self_billed"] = document.get("is_self_billed") == _YES
    if "tax_id_prefix" in (buyer := document.get("buyer", {})):
        buyer["tax_id"] = buyer.pop("tax_id_prefix") + buyer.get("tax_id", "")
    _add_taxes(document)
    _add_payment(document, document.pop("payment", {}))
    for line in document.get("lines", ()):
        _normalize_line(line)
    return document


def _add_taxes(document: Document) -> None:
    """FA(3) has no net or tax total. A simplified invoice need not state their parts either."""
    taxes = list(_taxes(document))
    if taxes or not required_amount(document["total"], "total amount"):
        document["taxes"] = taxes
        document["net_total"] = f"{_sum((tax['net'] for tax in taxes), 'net amount'):f}"
        document["tax_total"] = f"{_sum((tax['tax'] for tax in taxes), 'tax'):f}"


def _taxes(document: Document) -> Iterator[Document]:
    for suffix, (category, rates) in _TAX_FIELDS.items():
        net, tax = document.pop(f"P_13_{suffix}", None), document.pop(f"P_14_{suffix}", None)
        if net is None and tax is None:
            continue
        group = {"category": category, "net": net or "0", "tax": tax or "0"}
        if category and not rates:
            on_lines = {line.get("foreign_rate") for line in document.get("lines", ())} - {None}
            rates = tuple(on_lines) if len(on_lines) == 1 else ()
        group["rate"] = _closest_rate(rates, net or "0", tax or "0")
        yield {key: value for key, value in group.items() if value}


def _closest_rate(rates: tuple[str, ...], net: str, tax: str) -> str | None:
    base, charged = required_amount(net, "net amount"), required_amount(tax, "tax")

    def tax_difference(rate: str) -> Decimal:
        return abs(round(base * required_amount(rate, "tax rate")) - charged * 100)

    return min(rates, key=tax_difference, default=None)


def _add_payment(document: Document, payment: Document) -> None:
    """`DoZaplaty` is the total with other charges and deductions, before any payment."""
    overpaid = required_amount(document.pop("overpaid", "0"), "overpayment")
    asked = document.get("payable") or ("0" if overpaid else document["total"])
    payable, payments = required_amount(asked, "payable amount"), payment.get("payments", [])
    is_paid = payment.get("is_paid") == _YES or payment.get("instalments") == _PAID_IN_PARTS
    if is_paid and not payments:
        payments = [{"amount": asked, "date": payment.get("paid_on")}]
    prepaid = _sum((one.get("amount", "") for one in payments), "partial payment")
    document["payable"] = "0" if is_paid else f"{payable - prepaid:f}"
    if payments:
        document |= {"prepaid": f"{prepaid:f}", "payments": payments}

    code = {"code": payment["code"]} if "code" in payment else {}
    means = [code | account for account in payment.get("accounts", [{}])]
    document["payment_means"] = list(filter(None, means))
    if term := payment.get("term"):
        document["payment_terms"] = " ".join(term.values())


def _normalize_line(line: Document) -> None:
    if "foreign_rate" in line:
        line["rate"] = line.pop("foreign_rate")
    if rate := line.get("rate"):
        line["category"] = _UNTAXED_LINES.get(rate, "S")
        line["rate"] = "0" if rate in _UNTAXED_LINES else rate
    if "is_before_correction" in line:
        line["is_before_correction"] = line["is_before_correction"] == _YES
    for discount in line.get("adjustments", ()):
        discount["is_charge"] = False


def _sum(amounts: Iterable[str], name: str) -> Decimal:
    return sum((required_amount(amount, name) for amount in amounts), Decimal(0))
