"""Reads a folder of e-invoices. `sources/folder/client.py` responds to these calls."""

from collections.abc import Callable, Iterator
from typing import Any

from gateway import plugin
from gateway.plugin import Fields, Get, Invoice, Movement, MovementKind, Part, Parts, Row
from gateway.providers.files import details, mapping

ROW_PARTS = plugin.ALL_PARTS - {Part.RAW}


class Files(plugin.CursorAdapter):
    name = "files"
    description = "A folder of e-invoices in UBL, CII, Factur-X or KSeF's FA(3)."
    unsupported = mapping.UNSUPPORTED
    kinds = frozenset(plugin.InvoiceKind)
    has_native_status = False
    has_pdf = True
    has_seller = True
    has_original_file = True
    has_event_log = True
    is_consistent = True
    detail_types = plugin.DetailTypes(details.FilesDetails, line=details.FilesLineDetails)

    def __init__(self, account: Any, *args: Callable[[bytes], Any]) -> None:
        super().__init__(account, *args)
        self.direction = plugin.Direction[account.settings["direction"].upper()]

    def headers(self) -> dict[str, str]:
        return {}

    # One invoice

    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        response = await get(self.target("/invoices/{}", native_id))
        fields = self.read(response)
        return await self.map_invoice(fields, parts, response.body) if fields else None

    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        if fields.is_given("problem"):
            raise self._unreadable(fields)
        zone = self.account.timezone
        return mapping.map_invoice(fields, self.source, self.direction, zone, parts, raw)

    def _unreadable(self, record: Fields) -> plugin.ProviderBadResponse:
        """Such an error names files. Being about one record, it is shown only to staff."""
        problem = record.required("problem", record.text)
        return plugin.ProviderBadResponse(self.source, problem, about_one_record=True)

    def movements(self, invoice: Invoice) -> Iterator[Movement]:
        """What a file calls prepaid was received by its issue date, and counts on that day."""
        stated, issued = invoice.details, invoice.issue_date
        assert isinstance(stated, details.FilesDetails)
        prepaid = stated.prepaid_amount or invoice.total.zero()
        payments = invoice.transactions if isinstance(invoice.transactions, tuple) else ()
        for one in payments:
            yield Movement(
                MovementKind.RECEIVED, one.amount, one.paid_on or issued, transaction=one
            )
        if prepaid.amount > 0 and not payments:
            yield Movement(MovementKind.RECEIVED, prepaid, issued)
        if invoice.amount_paid is None:
            yield Movement(MovementKind.RECEIVED)
        # A file may ask for a rounded amount, or settle something else as well.
        if (
            stated.payable_amount
            and (extra := stated.payable_amount + prepaid - invoice.total).amount
        ):
            yield Movement(MovementKind.ADJUSTED, extra, issued)
        for by in invoice.corrections if isinstance(invoice.corrections, tuple) else ():
            if (rise := by.corrected_amount) and rise.amount > 0:
                yield Movement(MovementKind.ADJUSTED, rise, by.issued_on, native_id=by.native_id)

    async def pdf_location(self, get: Get, native_id: str) -> plugin.PdfLocation:
        return plugin.PdfLocation(self.target("/invoices/{}/pdf", native_id))

    def original_file_url(self, native_id: str) -> str:
        return self.target("/invoices/{}/original", native_id)

    # The whole folder

    async def rows_after(
        self, get: Get, listing: plugin.Listing, last_id: str | None
    ) -> plugin.Page:
        envelope = self.read_list(await get(self.target("/invoices", after=last_id)))
        rows: list[Row] = await self.rows(envelope, "invoices", self._map_row)
        return plugin.Page(rows, is_last=not envelope.flag("has_more"))

    def _map_row(self, record: Fields) -> Invoice:
        return self.invoice_from(record, ROW_PARTS)

    async def changes(self, get: Get, bookmark: str | None, now: float) -> plugin.Changes | None:
        found = self.read(await get(self.target("/changes", since=bookmark)))
        if found is None:
            return None
        changed, deleted = (frozenset(found.texts(key) or ()) for key in ("changed", "deleted"))
        return plugin.Changes(found.required("bookmark", found.text), changed | deleted, deleted)

    async def inspect(self, get: Get) -> tuple[list[str], list[plugin.ProviderError]]:
        found = self.read_list(await get("/report"))
        failures = found.each("problems", self._unreadable) or ()
        return list(found.texts("counts") or ()), list(failures)
