"""Defines the one JSON form that every e-invoice is read into, and what identifies an invoice.

A document has EN 16931's terms under plain names: `formats/ubl.py` shows them all. Values are text,
with the signs that the file gives them, and what the file lacks is absent. The mirror stores
documents, so a key may be added, but must keep its meaning.
"""

import hashlib
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from enum import StrEnum, auto
from typing import Any

import msgspec

from gateway.plugin import CursorAdapter

Document = dict[str, Any]

_AMOUNT = re.compile(r"-?[0-9]{1,24}(\.[0-9]{1,24})?")
_NOT_ALPHANUMERIC = re.compile(r"[\W_]+")
_NOT_IN_AN_ID = re.compile(r"[^A-Za-z0-9]+")
_MAX_LABEL_LENGTH = 60
_BUYER_KEYS = ("name", "legal_id", "email", "line1", "line2", "postal_code", "city", "country")


class UnreadableFile(Exception):
    """A file holds no invoice that can be used. The message completes "The file ..."."""


class NotAnInvoice(UnreadableFile):
    """A file is sound, but is some other kind of document."""


class Kind(StrEnum):
    INVOICE = auto()
    CREDIT_NOTE = auto()
    """Its amounts are positive, and mean a credit."""
    DIFFERENCE = auto()
    """It states by how much an earlier invoice changes, in either direction."""
    CORRECTED_INVOICE = auto()
    """Unless it is negative, it may either replace an earlier invoice or add to it."""


class DocumentSummary(msgspec.Struct, frozen=True, gc=False):
    """Holds the little of a document that is needed to relate it to the other files."""

    id: str
    content_digest: bytes
    """Copies of an invoice agree on this, whatever their format."""
    corrected_ids: tuple[str, ...]


def summarize(document: Document) -> DocumentSummary:
    """Raises UnreadableFile if the document lacks what every invoice must have."""
    _validate(document)
    seller, is_correction = _seller_key(document["seller"]), _is_correction(document)
    originals = preceding_numbers(document) if is_correction else []
    return DocumentSummary(
        _invoice_id(seller, document["number"], is_correction),
        _content_digest(document),
        tuple(dict.fromkeys(_invoice_id(seller, number, False) for number in originals)),
    )


def _validate(document: Document) -> None:
    for key in ("number", "currency", "total", "seller"):
        if not document.get(key):
            raise UnreadableFile(f"states no {key}")
    if not re.fullmatch("[A-Za-z]{3}", document["currency"]):
        raise UnreadableFile("has no valid currency code")
    for key in ("total", "prepaid", "rounding", "payable"):
        if key in document:
            required_amount(document[key], f"{key} amount")


def required_amount(text: str, name: str) -> Decimal:
    if not _AMOUNT.fullmatch(text):
        raise UnreadableFile(f"has {text[:30]!r} as its {name}, which is not a number like 1234.56")
    return Decimal(text)


def _is_correction(document: Mapping[str, Any]) -> bool:
    return document.get("kind") != Kind.INVOICE or Decimal(document["total"]) < 0


def preceding_numbers(document: Mapping[str, Any]) -> list[str]:
    return [one["number"] for one in document.get("preceding_invoices") or () if "number" in one]


def readable_digest(label: str, *identity: str) -> str:
    """Makes an id from a digest of `identity`, after a label by which people can recognise it."""
    readable = _NOT_IN_AN_ID.sub("-", label)[-_MAX_LABEL_LENGTH:].strip("-")
    digest = hashlib.blake2b(msgspec.json.encode(identity), digest_size=8).hexdigest()
    return f"{readable}-{digest}" if readable else digest


def _invoice_id(seller: str, number: str, is_correction: bool) -> str:
    number = _normalized(number)
    return readable_digest(number, seller, "correction" if is_correction else "invoice", number)


def _seller_key(seller: Mapping[str, Any]) -> str:
    key = _tax_key(seller) or _alphanumeric(seller.get("legal_id") or seller.get("name", ""))
    if not key:
        raise UnreadableFile("states no seller")
    return key


def customer_id(buyer: Mapping[str, Any]) -> str | None:
    """Returns the seller's id for the buyer, else their tax id, else a digest of all about them.

    A name alone is never the id, since two people may share it and must not share invoices.
    """
    if given := str(buyer.get("id") or _tax_key(buyer)):
        return given if CursorAdapter.usable_ids([given]) else readable_digest("buyer", given)
    described = [_normalized(buyer.get(key, "")) for key in _BUYER_KEYS]
    return readable_digest("buyer", *described) if any(described) else None


def _tax_key(party: Mapping[str, Any]) -> str:
    """Returns the party's tax id without punctuation, and with its country as a VAT id has it."""
    key = _alphanumeric(party.get("tax_id") or "")
    if key.isalpha():  # A word such as "n/a" would make one party of all who have no tax id.
        return ""
    return f"{party.get('country', '').upper()}{key}" if key.isdigit() else key


def _normalized(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _alphanumeric(text: str) -> str:
    return _NOT_ALPHANUMERIC.sub("", _normalized(text)).upper()


def _content_digest(document: Document) -> bytes:
    """Covers who pays how much, when and to which account. The wording is left out."""
    buyer = document.get("buyer", {})
    accounts = (means.get("account", "") for means in document.get("payment_means", ()))
    content = (
        [document.get(key) for key in ("kind", "issue_date", "due_date")],
        document["currency"].upper(),
        [
            _canonical_number(document.get(key))
            for key in ("total", "net_total", "prepaid", "payable")
        ],
        sorted(_canonical_number(line.get("net")) for line in document.get("lines", ())),
        sorted(
            [_canonical_number(tax.get(key)) for key in ("rate", "net", "tax")]
            for tax in document.get("taxes", ())
        ),
        sorted(set(filter(None, map(_alphanumeric, accounts)))),
        _tax_key(buyer) or _alphanumeric(buyer.get("name", "")),
        sorted(preceding_numbers(document)),
    )
    return hashlib.blake2b(msgspec.json.encode(content), digest_size=12).digest()


def _canonical_number(text: str | None) -> str:
    """Spells a number without trailing zeros, and a missing one as zero."""
    if text and "." in text:
        text = text.rstrip("0").rstrip(".")
    return text if text and text != "-0" else "0"
