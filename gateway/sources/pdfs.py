"""Makes links to PDFs and original files without a call, and follows one when it is downloaded."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from email.message import Message
from functools import partial
from typing import NamedTuple

import msgspec

from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Response
from gateway.model.errors import Forbidden, NotFound, ProviderBadResponse
from gateway.model.records import Invoice, Part
from gateway.sources.client import OpenFile
from gateway.sources.sealing import Sealer
from gateway.sources.source import Source

MIN_LIFETIME_SECONDS = 3600
PERIOD_SECONDS = 1800
"""Within a period an invoice has one link, so that a repeated query gives the same response."""
_LINK = re.compile(rb'/(pdf|file)/([\w-]+)(?=["?])')
_PURPOSES = {b"pdf": b"pdf 1", b"file": b"file 1"}
"""A link is sealed for one route."""
_Content = tuple[str, str, int]
"""A link holds the source, the native id and the expiry."""
_PDF_TYPES = frozenset(
    {
        "application/pdf",
        "application/x-pdf",
        # A store gives these to a file that was uploaded without a type, or is meant to be saved.
        "",
        "application/octet-stream",
        "binary/octet-stream",
        "application/download",
        "application/force-download",
    }
)
_NOT_READY = "The provider has no PDF of this invoice. It may not have been made yet."


class PdfLink(NamedTuple):
    token: str
    expires_at: datetime


class InvoiceFile(NamedTuple):
    download: OpenFile
    name: str
    """This is the provider's text, which is not yet fit for a header."""
    is_pdf: bool = True
    """Otherwise it is XML."""


@dataclass
class Pdfs:
    sources: Mapping[str, Source]
    sealer: Sealer
    clock: Callable[[], float]

    def link(self, invoice: Invoice) -> PdfLink | None:
        """Whoever holds the link may download, so it is only for a caller who sees the invoice."""
        adapter = self.sources[invoice.source].adapter
        has_pdf = adapter.has_pdf and invoice.status not in adapter.statuses_without_pdf
        return self._link(invoice, b"pdf") if has_pdf and invoice.has_pdf else None

    def original_file_link(self, invoice: Invoice) -> PdfLink | None:
        has_file = self.sources[invoice.source].adapter.has_original_file
        return self._link(invoice, b"file") if has_file else None

    def _link(self, invoice: Invoice, route: bytes) -> PdfLink:
        expires_at = self._expiry()
        token = self.sealer.seal((invoice.source, invoice.native_id, expires_at), _PURPOSES[route])
        return PdfLink(token, datetime.fromtimestamp(expires_at, UTC))

    def with_previous_links(self, body: bytes) -> bytes:
        """Returns a JSON response as it would have been in the previous period.

        A client that holds that one may keep it, since its links still last an hour. So an ETag
        holds for a whole period, even if it was given out at the very end of one.
        """
        current = self._expiry()
        previous = current - PERIOD_SECONDS

        def previous_token(found: re.Match[bytes]) -> bytes:
            route, token = found.groups()
            content = self.sealer.open(token.decode(), _PURPOSES[route], _Content)
            if content is None:
                return found[0]
            earlier = self.sealer.seal((*content[:2], previous), _PURPOSES[route])
            return b"/%b/%b" % (route, earlier.encode())

        return _LINK.sub(previous_token, body).replace(_as_json(current), _as_json(previous))

    def _expiry(self) -> int:
        end_of_next_period = (int(self.clock()) // PERIOD_SECONDS + 2) * PERIOD_SECONDS
        return end_of_next_period + MIN_LIFETIME_SECONDS

    def _redeem(self, token: str, route: bytes, noun: str, field: str) -> tuple[Source, str]:
        content = self.sealer.open(token, _PURPOSES[route], _Content)
        advice = f"Ask for the invoice's `{field}` again."
        if content is None or content[0] not in self.sources:
            raise Forbidden(f"This is not a valid {noun} link. {advice}")
        name, native_id, expires_at = content
        if self.clock() >= expires_at:
            raise Forbidden(f"This {noun} link has expired. {advice}")
        return self.sources[name], native_id

    async def open_original_file(self, token: str) -> InvoiceFile:
        source, native_id = self._redeem(token, b"file", "file", "originalFile")
        url = source.adapter.original_file_url(native_id)
        found = await source.cache.client.download(CallBudget.of(1), url, True) if url else None
        if found is None or isinstance(found, Response):
            raise NotFound("The source no longer has this invoice's file.")
        is_pdf = _media_type(found) == "application/pdf"
        return InvoiceFile(found, _cached_number(source, native_id) or native_id, is_pdf)

    async def open(self, token: str) -> InvoiceFile:
        source, native_id = self._redeem(token, b"pdf", "PDF", "pdf")
        adapter, client, budget = source.adapter, source.cache.client, CallBudget.of(2)
        location = await adapter.pdf_location(partial(client.get, budget), native_id)
        if location is None:
            raise NotFound(_NOT_READY)
        found = await client.download(budget, location.url, location.needs_key)
        if isinstance(found, Response):
            is_missing = adapter.is_not_found(found) or found.status in (202, 204, 409, 422)
            raise NotFound(_NOT_READY) if is_missing else adapter.refusal(found)
        if _media_type(found) not in _PDF_TYPES:
            await found.close()
            raise ProviderBadResponse(source.name, "sent something other than a PDF")
        number = location.invoice_number or _cached_number(source, native_id)
        return InvoiceFile(found, number or _sent_name(found.headers) or native_id)


def _media_type(file: OpenFile) -> str:
    return re.split("[;,]", file.headers.get("content-type", ""))[0].strip().lower()


def _cached_number(source: Source, native_id: str) -> str | None:
    known = source.cached(native_id, frozenset({Part.NUMBER}))
    return known.value.number if known else None


def _as_json(moment: int) -> bytes:
    return msgspec.json.encode(datetime.fromtimestamp(moment, UTC))


def _sent_name(headers: Mapping[str, str]) -> str:
    message = Message()
    message["content-disposition"] = headers.get("content-disposition", "")
    return (message.get_filename() or "").removesuffix(".pdf")
