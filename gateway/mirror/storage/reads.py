"""What a read can have learnt of one invoice. Each says when it began."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from gateway.model.errors import ProviderError
from gateway.model.records import Invoice


class FullRead(NamedTuple):
    """All that the mirror keeps of it."""

    native_id: str
    began: float
    invoice: Invoice
    record: Mapping[str, Any] | None = None
    """A list's own JSON for it. None for a look-up, whose answer is `invoice.raw`."""


class PartialRead(NamedTuple):
    """Only some of it, which can show that the stored answer is out of date but not replace it."""

    native_id: str
    began: float
    invoice: Invoice


class ListedRow(NamedTuple):
    """A row that gives no reason to look it up."""

    native_id: str
    began: float


class NotFoundRead(NamedTuple):
    native_id: str
    began: float
    is_listed: bool | None = None
    """True if a row has just named it, False if a whole pass lacked it, else None."""


class FailedRead(NamedTuple):
    native_id: str
    began: float
    error: ProviderError
    customer_id: str | None = None


InvoiceRead = FullRead | PartialRead | ListedRow | NotFoundRead | FailedRead
