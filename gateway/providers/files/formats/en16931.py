"""Applies the rules of EN 16931 that are the same in UBL and CII."""

from gateway.providers.files.document import Document, Kind, UnreadableFile

# The type codes are those of UNTDID 1001 that the standard allows.
_CODES = {
    Kind.INVOICE: "71 80 82 84 102 130 202 203 204 211 218 219 295 326 331 380 382 383 385 386 387 "
    "388 389 390 393 394 395 456 457 500 501 527 553 575 623 633 780 817 870 875 876 877 935",
    Kind.CREDIT_NOTE: "81 83 261 262 296 308 381 396 420 458 502 503 532",
    Kind.CORRECTED_INVOICE: "384 471 472 473",
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes.split()}
_NOT_INVOICES = {"325": "a pro forma", "751": "an accounting note"}
_SELF_BILLED = frozenset({"261", "389", "471", "473", "500", "501", "502", "527"})
_VAT_SCHEMES = ("VAT", "VA")
_EMAIL_SCHEME = "EM"


def normalize(document: Document, *, is_credit_note: bool = False) -> Document:
    """Adds the kind, and picks among the values that a file may state more than once."""
    code = document.get("type_code", "380")
    if code in _NOT_INVOICES:
        raise UnreadableFile(f"is {_NOT_INVOICES[code]} (type {code}), and not an invoice")
    if code not in _KINDS:
        raise UnreadableFile(f"has the type code {code[:20]!r}, which is not that of an invoice")
    document["kind"] = Kind.CREDIT_NOTE if is_credit_note else _KINDS[code]
    document["is_self_billed"] = code in _SELF_BILLED
    _pick_by_currency(document)
    for role in ("seller", "buyer"):
        _normalize_party(document.get(role, {}))
    for holder in (document, *document.get("lines", ())):
        for adjustment in holder.get("adjustments", ()):
            adjustment["is_charge"] = adjustment.get("is_charge", "true").lower() in ("true", "1")
    return document


def _pick_by_currency(document: Document) -> None:
    """The tax total may stand a second time, in the currency in which the seller declares VAT."""
    currency = document.get("currency", "").upper()
    if currency and document.pop("total_currency", currency).upper() != currency:
        raise UnreadableFile("states its total in another currency than its own")
    for total in reversed(document.pop("tax_totals", ())):
        if total.pop("currency", currency).upper() == currency:
            document |= total


def _normalize_party(party: Document) -> None:
    registrations = [found for found in party.pop("tax_registrations", ()) if "id" in found]
    registrations.sort(key=lambda found: found.get("scheme", "").upper() not in _VAT_SCHEMES)
    if registrations:
        party["tax_id"] = registrations[0]["id"]
    endpoint = party.pop("endpoint", {})
    if endpoint.get("scheme") == _EMAIL_SCHEME and "id" in endpoint:
        party.setdefault("email", endpoint["id"])
    if trading_name := party.pop("trading_name", None):
        party.setdefault("name", trading_name)
