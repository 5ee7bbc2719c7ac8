"""Makes PDF links without a call, and follows one to the provider only when it is downloaded."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from email.message import Message
from functools import partial
from typing import NamedTuple

import msgspec

from gateway.infra.http.budget import CallBudget
from gateway.infra.http.downloads import Download
from gateway.infra.http.response import Response
from gateway.model.errors import Forbidden, NotFound, ProviderBadResponse
from gateway.model.records import Invoice, Part
from gateway.sources.sealing import Sealer
from gateway.sources.source import Source

MIN_LIFETIME_SECONDS = 3600
PERIOD_SECONDS = 1800
"""Within a period an invoice has one link, so that a repeated query gives the same response."""
_LINK = re.compile(rb'(?<=/pdf/)[\w-]+(?=["?])')
_PURPOSE = b"pdf 1"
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


class Pdf(NamedTuple):
    download: Download
    name: str
    """This is the provider's text, which is not yet fit for a header."""


@dataclass
class Pdfs:
    sources: Mapping[str, Source]
    sealer: Sealer
    clock: Callable[[], float]

    def link(self, invoice: Invoice) -> PdfLink | None:
        """Whoever holds the link may download, so it is only for a caller who sees the invoice."""
        adapter = self.sources[invoice.source].adapter
        if not adapter.has_pdf or invoice.status in adapter.statuses_without_pdf:
            return None
        expires_at = self._expiry()
        token = self.sealer.seal((invoice.source, invoice.native_id, expires_at), _PURPOSE)
        return PdfLink(token, datetime.fromtimestamp(expires_at, UTC))

    def with_previous_links(self, body: bytes) -> bytes:
        """Returns a JSON response as it would have been in the previous period.

        A client that holds that one may keep it, since its links still last an hour. So an ETag
        holds for a whole period, even if it was given out at the very end of one.
        """
        current = self._expiry()
        previous = current - PERIOD_SECONDS

        def previous_token(found: re.Match[bytes]) -> bytes:
            content = self.sealer.open(found[0].decode(), _PURPOSE, _Content)
            if content is None:
                return found[0]
            return self.sealer.seal((*content[:2], previous), _PURPOSE).encode()

        return _LINK.sub(previous_token, body).replace(_as_json(current), _as_json(previous))

    def _expiry(self) -> int:
        end_of_next_period = (int(self.clock()) // PERIOD_SECONDS + 2) * PERIOD_SECONDS
        return end_of_next_period + MIN_LIFETIME_SECONDS

    async def open(self, token: str) -> Pdf:
        content = self.sealer.open(token, _PURPOSE, _Content)
        if content is None or content[0] not in self.sources:
            raise Forbidden("This is not a valid PDF link. Ask for the invoice's `pdf` again.")
        name, native_id, expires_at = content
        if self.clock() >= expires_at:
            raise Forbidden("This PDF link has expired. Ask for the invoice's `pdf` again.")

        source, budget = self.sources[name], CallBudget.of(2)
        adapter, client = source.adapter, source.cache.client
        location = await adapter.pdf_location(partial(client.get, budget), native_id)
        if location is None:
            raise NotFound(_NOT_READY)
        found = await client.download(budget, location.url, location.needs_key)
        if isinstance(found, Response):
            is_missing = adapter.is_not_found(found) or found.status in (202, 204, 409, 422)
            raise NotFound(_NOT_READY) if is_missing else adapter.refusal(found)
        media_type = re.split("[;,]", found.response.headers.get("content-type", ""))[0]
        if media_type.strip().lower() not in _PDF_TYPES:
            await found.close()
            raise ProviderBadResponse(name, "sent something other than a PDF")

        known = source.cached(native_id, frozenset({Part.NUMBER}))
        number = location.invoice_number or (known.value.number if known else None)
        return Pdf(found, number or _sent_name(found.response.headers) or native_id)


def _as_json(moment: int) -> bytes:
    return msgspec.json.encode(datetime.fromtimestamp(moment, UTC))


def _sent_name(headers: Mapping[str, str]) -> str:
    message = Message()
    message["content-disposition"] = headers.get("content-disposition", "")
    return (message.get_filename() or "").removesuffix(".pdf")
