"""Where an invoice stands in the merged list."""

import hashlib

from msgspec import Struct

from gateway.model.enums import InvoiceStatus
from gateway.model.errors import ProviderError
from gateway.model.pages import (
    rank,
)
from gateway.model.records import Invoice, Part
from gateway.plugin.listing import Row

# A rank is the day and then the time, as one number. A higher one is newer, and comes first.

ID_BYTES = 6
FINGERPRINT_BYTES = ID_BYTES + 1


class ReadTime(Struct, frozen=True, gc=False):
    fetched_at: float
    started_at: int


class RankedRow(Struct, frozen=True, gc=False):
    """A row of a provider's list, ready to be merged."""

    native_id: str | None
    invoice: Invoice | None
    error: ProviderError | None
    customer_id: str | None
    is_ranked: bool
    """False where only a look-up can tell the rank."""
    rank: int | None
    id_hash: bytes
    fingerprint: bytes
    """The id's hash, and a byte that changes when the invoice moves to another position."""
    read_time: ReadTime | None
    """Set in an index. A page's rows were all read with their page."""

    @staticmethod
    def of(row: Row, own_rank: int | None = None, read_time: ReadTime | None = None) -> "RankedRow":
        invoice = row.invoice
        is_ranked = bool(row.error or (invoice and Part.ISSUE_DATE in invoice.holds))
        given = rank(invoice) if invoice else None
        is_unissued = invoice and invoice.status in (InvoiceStatus.DRAFT, InvoiceStatus.PENDING)
        id_hash = hashlib.blake2b((row.native_id or "").encode(), digest_size=ID_BYTES).digest()
        stamp = (given or 0) % 251 if is_ranked else bool(is_unissued)
        return RankedRow(
            native_id=row.native_id,
            invoice=invoice,
            error=row.error,
            customer_id=row.owner,
            is_ranked=is_ranked,
            rank=given if own_rank is None else own_rank,
            id_hash=id_hash,
            fingerprint=id_hash + bytes([stamp]),
            read_time=read_time,
        )
