"""Defines sync's state for one invoice, and the kinds of read that change it."""

import zlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Column, ColumnElement, Connection, select

from gateway.mirror.storage.derivation import is_unsettled, row_digest
from gateway.mirror.storage.tables import entries
from gateway.model.errors import ProviderError
from gateway.model.records import Invoice

MAX_CLOCK_SKEW_SECONDS = 60
"""A read that is stamped further ahead than this was stamped by a wrong clock."""
MAX_STALE_READS = 2


class SyncEntry(msgspec.Struct):
    """Holds a row of `entries`."""

    copy_id: int
    native_id: str
    id: int = 0
    """It is 0 until the entry is stored."""
    read_at: float = 0
    refresh_from: float = 0
    listed_in: int = 0
    needs_look_up: bool = False
    row_digest: bytes | None = None
    content_digest: bytes | None = None
    provider_timestamp: float | None = None
    changed_in: int = 0
    customer_id: str | None = None
    is_unsettled: bool = False
    needs_deriving: bool = False
    requested_at: float | None = None
    problem_code: str | None = None
    problem_message: str | None = None
    failures: int = 0
    failed_at: float | None = None
    not_found_at: float | None = None
    is_deleted: bool = False
    is_email_unconfirmed: bool = False

    @property
    def is_known(self) -> bool:
        """Tells whether the provider has ever shown that there is such an invoice."""
        return not self.is_deleted and bool(self.content_digest or self.problem_code)

    @property
    def is_served(self) -> bool:
        return self.content_digest is not None

    def is_newer_than(self, began: float, now: float) -> bool:
        """Of two reads, the one that began later stands."""
        return began <= self.read_at <= now + MAX_CLOCK_SKEW_SECONDS

    def request(self, since: float) -> None:
        self.requested_at = max(self.requested_at or 0, since)

    def record_read(self, began: float) -> None:
        self.read_at = began
        if self.requested_at is not None and self.requested_at <= began:
            self.requested_at = None

    def record_success(self, invoice: Invoice, began: float, period: float) -> None:
        self.record_read(began)
        # A first copy reads all at once. Each gets its own head start, so the next reads spread.
        head_start = 0 if self.refresh_from else zlib.crc32(self.native_id.encode()) / 2**33
        self.refresh_from = began - head_start * period
        self.copy_fields(invoice)
        self.is_email_unconfirmed &= self.requested_at is not None
        self._clear_problem()
        self.is_deleted = False

    def copy_fields(self, invoice: Invoice) -> None:
        self.row_digest, self.customer_id = row_digest(invoice), invoice.customer_id
        self.is_unsettled = is_unsettled(invoice)
        self.provider_timestamp = invoice.updated_at.timestamp() if invoice.updated_at else None

    def seems_stale(self, invoice: Invoice, doubts_reopening: bool) -> bool:
        """Tells whether a changed invoice looks like an earlier state than the stored one.

        A provider that keeps saying so is believed in the end.
        """
        if not self.is_served or self.failures >= MAX_STALE_READS:
            return False
        if invoice.updated_at and self.provider_timestamp:
            return invoice.updated_at.timestamp() < self.provider_timestamp
        return doubts_reopening and not self.is_unsettled and is_unsettled(invoice)

    def record_failed_read(
        self, error: ProviderError, began: float, customer_id: str | None
    ) -> None:
        self.fail(error, began)
        if not self.is_served:
            self.customer_id = self.customer_id or customer_id
        elif customer_id not in (None, self.customer_id):
            self.customer_id = None  # It is moving, so every customer's sums may lack it.
        # An outage leaves the last response standing. An unreadable one has replaced it.
        if error.about_one_record:
            self.record_read(began)
            self.content_digest = None

    def fail(self, error: ProviderError, began: float) -> None:
        self.problem_code, self.problem_message = error.code, str(error)
        self.failures, self.failed_at = self.failures + 1, began
        if self.requested_at is not None and self.requested_at <= began:
            self.requested_at = None  # It is tried again as a problem.
        self.is_deleted = False

    def delete(self) -> None:
        self._clear_problem()
        self.is_deleted, self.customer_id, self.content_digest = True, None, None
        self.is_unsettled = self.needs_look_up = False

    def _clear_problem(self) -> None:
        self.problem_code = self.problem_message = self.failed_at = self.not_found_at = None
        self.failures = 0


IS_KNOWN = ~entries.c.is_deleted & (
    entries.c.content_digest.is_not(None) | entries.c.problem_code.is_not(None)
)
"""This is `SyncEntry.is_known` in SQL."""

_ENTRIES = select(*(entries.c[name] for name in SyncEntry.__struct_fields__))


def load_entries(
    connection: Connection,
    *conditions: ColumnElement[bool],
    limit: int | None = None,
    by: Column[Any] | None = None,
) -> list[SyncEntry]:
    query = _ENTRIES.where(*conditions).order_by(by).limit(limit)
    return [SyncEntry(*row) for row in connection.execute(query)]


def entries_by_native_id(
    connection: Connection, copy_id: int, native_ids: Collection[str]
) -> dict[str, SyncEntry]:
    is_named = (entries.c.copy_id == copy_id) & entries.c.native_id.in_(native_ids)
    return {entry.native_id: entry for entry in load_entries(connection, is_named)}


def stored_or_new_entries(
    connection: Connection, copy_id: int, native_ids: Collection[str]
) -> dict[str, SyncEntry]:
    stored = entries_by_native_id(connection, copy_id, native_ids)
    return {id_: stored.get(id_) or SyncEntry(copy_id, id_) for id_ in native_ids}


class FullRead(NamedTuple):
    """A read found all that the mirror keeps of an invoice. Each read says when it `began`."""

    native_id: str
    began: float
    invoice: Invoice
    record: Mapping[str, Any] | None = None
    """This is a list's JSON for the invoice. A look-up has its JSON in `invoice.raw`."""


class PartialRead(NamedTuple):
    """A read found some parts, which can show that the stored response is out of date."""

    native_id: str
    began: float
    invoice: Invoice


class ListedRow(NamedTuple):
    """A list had the invoice, in a row that gave no reason to look it up."""

    native_id: str
    began: float


class NotFoundRead(NamedTuple):
    native_id: str
    began: float
    is_listed: bool | None = None
    """It is True if a row has just named the invoice, and False if a whole list lacked it."""


class FailedRead(NamedTuple):
    native_id: str
    began: float
    error: ProviderError
    customer_id: str | None = None


InvoiceRead = FullRead | PartialRead | ListedRow | NotFoundRead | FailedRead
