"""Defines the base classes of adapters: what the gateway calls, and the helpers they share."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cached_property
from operator import attrgetter
from time import perf_counter
from typing import Any, ClassVar, NamedTuple, TypeVar
from urllib.parse import quote

from gateway.infra.http.lenient_json import JSON_ERRORS, decode_json, encode_json, has_damage
from gateway.infra.http.response import Get, Response
from gateway.model.details import Details
from gateway.model.enums import Direction, InvoiceKind, InvoiceStatus
from gateway.model.errors import ProviderAuthFailed, ProviderBadResponse, ProviderError
from gateway.model.filters import Filter
from gateway.model.folding import DAMAGE
from gateway.model.ids import is_native_id
from gateway.model.movements import Movement, recorded_movements
from gateway.model.records import ALL_PARTS, NO_PARTS, Invoice, Link, Parts
from gateway.plugin.account import Account, Setting
from gateway.plugin.fields import Fields, RecordContext
from gateway.plugin.listing import Batch, Changes, Listing, Page, Relation, Row, Span
from gateway.plugin.parsing import status_key

T = TypeVar("T")

MAX_SLICE_SECONDS = 0.0005
"""Mapping a long list yields to other requests this often."""
LARGE_RESPONSE_BYTES = 32_000
"""Anything larger is mapped on a thread. This much takes about 2 ms, and at worst about 40."""

# One thread is enough, because mapping holds the GIL. The loop's own threads stay free for DNS.
_MAPPING_THREAD = ThreadPoolExecutor(1, "mapping")

MAX_CUSTOMER_LISTINGS = 4
"""With more customers the gateway filters, since each listing takes up room in a cursor."""


class DetailTypes(NamedTuple):
    """Names the record behind each `details` field, where the provider has one."""

    invoice: type[Details] | None = None
    line: type[Details] | None = None
    customer: type[Details] | None = None
    transaction: type[Details] | None = None
    order: type[Details] | None = None
    correction: type[Details] | None = None


class PdfLocation(NamedTuple):
    url: str
    needs_key: bool = True
    invoice_number: str | None = None


class Authentic(NamedTuple):
    """Confirms that a webhook came from the provider."""

    delivery_id: str | None = None
    """This is the same for each redelivery, where the provider signs such an id."""


class Adapter(ABC):
    """Knows which calls a provider needs, and maps their JSON to the model.

    An adapter keeps no state and does no I/O of its own: it calls the `get` that it is handed,
    behind which stand the cache, the budgets and the retries.
    """

    name: ClassVar[str]
    description: ClassVar[str]
    detail_types: ClassVar[DetailTypes] = DetailTypes()
    unsupported: ClassVar[Parts] = NO_PARTS
    """The provider never has these parts. Every record holds them, so they cost no call."""
    default_base_url: ClassVar[str | None] = None
    default_rate_limit: ClassVar[str] = "none"
    default_download_hosts: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[Setting, ...]] = ()
    direction: Direction = Direction.RECEIVABLE
    kinds: ClassVar[frozenset[InvoiceKind]] = frozenset({InvoiceKind.INVOICE})
    in_minor_units: ClassVar[bool] = False
    has_native_status: ClassVar[bool] = True
    has_pdf: ClassVar[bool] = False
    statuses_without_pdf: ClassVar[frozenset[InvoiceStatus]] = frozenset()
    """In these statuses, the provider is known to have made no PDF yet."""
    has_seller: ClassVar[bool] = False
    has_original_file: ClassVar[bool] = False
    """Set this if the adapter implements `original_file_url`."""
    has_payment_url: ClassVar[bool] = False
    """Unless this is set, no call is ever made to look for `Invoice.payment_url`."""
    signs_webhooks: ClassVar[bool] = False
    """Unless this is set, the secret is a part of the webhook's path."""
    has_event_log: ClassVar[bool] = False
    """Set this if the adapter implements `changes`."""
    is_consistent: ClassVar[bool] = False
    """Set this if a response is never stale or wrongly empty, so that the mirror doubts none."""
    calls_per_day: ClassVar[int | None] = None
    """This is the provider's smallest documented allowance, of which the mirror takes a share."""
    calls_per_payment: ClassVar[int] = 0
    """Each payment earns this many calls over the next 30 days, where those come to more."""
    allowance_is_per_key: ClassVar[bool] = False
    """Set this if the sources that use the same API key share one allowance."""
    unsettled_listing: ClassVar[Listing | None] = None
    """This lists the unpaid invoices. Without it, each incremental sync looks them all up."""
    movement_parts: ClassVar[Parts | None] = None
    """An override of `movements` reads only these beside amounts, payments, corrections, `details`
    and the dates of issue and payment. Unless this is set, all parts are fetched for it."""

    def __init__(self, account: Account, decode: Callable[[bytes], Any] = decode_json) -> None:
        self.account = account
        self.source = account.source
        self._decode = decode

    @abstractmethod
    def headers(self) -> dict[str, str]:
        """Returns the headers that every call carries, including the credentials."""

    @abstractmethod
    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        """Looks one invoice up, in one call. `parts` is a result of `look_up_holds`."""

    @abstractmethod
    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        """Maps a look-up's record, or a row that has as much. The mirror stores such records."""

    def listings(self, wanted: Filter) -> list[Listing]:
        """Returns list queries that together, without overlap, cover every matching invoice.

        They also cover any invoice whose match is undecided. So where UNKNOWN is among the wanted
        statuses, no list of the known ones may be sent.
        """
        return [Listing()]

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        """Returns the invoice ids in a webhook's JSON. With none, the whole source is reread."""
        return ()

    @cached_property
    def relations(self) -> Mapping[str, Relation]:
        """Returns the kinds of link whose records the mirror stores. Others are followed live."""
        return {}

    async def changes(self, get: Get, bookmark: str | None, now: float) -> Changes | None:
        """Reads the event log from the bookmark on. With no bookmark, it only finds the log's end.

        Returns None if the log cannot tell, as when the bookmark is too old. The whole list is then
        read.
        """
        return None

    def ignores_webhook(self, event: Any) -> bool:
        """Tells whether a webhook's JSON shows that it concerns none of this account's invoices."""
        return False

    def movements(self, invoice: Invoice) -> Iterable[Movement]:
        """Yields the invoice's payments, credits, refunds and other movements, each once.

        Its links are already resolved. Whatever these leave unexplained of `amount_paid`,
        `amount_refunded` or `amount_due` becomes an undated movement.
        """
        return recorded_movements(invoice)

    async def invoice_ids_of_order(self, get: Get, order_id: str) -> list[str] | None:
        """Finds an order's invoices, newest first. With None, only the mirror can find them."""
        return None

    def look_up_holds(self, wanted: Parts) -> Parts:
        """Returns all the parts held by the cheapest look-up that gives the `wanted` ones."""
        return ALL_PARTS

    async def pdf_location(self, get: Get, native_id: str) -> PdfLocation | None:
        return PdfLocation(self.account.base_url + self.target("/invoices/{}/pdf", native_id))

    def original_file_url(self, native_id: str) -> str | None:
        """Returns where the XML or PDF file is that the invoice was read from."""
        return None

    async def inspect(self, get: Get) -> tuple[list[str], list[ProviderError]]:
        """Returns notes and failures for `check`, beyond what one page and one invoice show."""
        return [], []

    def raw(self, body: bytes) -> Any:
        """Decodes a look-up's response body as staff may see it."""
        return self.redacted(decode_json(body))

    def redacted(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        """Returns the record without what must not be shown or stored, such as signed links."""
        return record

    def record_in(self, body: bytes) -> Mapping[str, Any]:
        """Extracts the invoice's own JSON from a look-up's response body."""
        record: Mapping[str, Any] = decode_json(body)
        return record

    def verify_webhook(
        self, secret: str, headers: Mapping[str, str], body: bytes
    ) -> Authentic | None:
        """Checks a signed webhook, and returns None unless its signature is right."""
        return None

    @classmethod  # noqa: B027 - most providers take any secret.
    def check_webhook_secret(cls, secret: str) -> None:
        """Raises ValueError if no webhook could ever be verified with this secret."""

    def customer_of(self, row: Fields) -> str | None:
        """Returns an unreadable row's customer id, so that others' lists need not report it."""
        return None

    def is_not_found(self, answer: Response) -> bool:
        return answer.status == 404

    def refusal(self, answer: Response) -> ProviderError:
        """Returns the error for a response that is neither a success nor a not-found."""
        if answer.status in (401, 403):
            problem = f"refused the gateway's API key (HTTP {answer.status})"
            return ProviderAuthFailed(self.source, problem, trace_id=answer.trace_id)
        problem = f"refused the call (HTTP {answer.status})"
        return ProviderBadResponse(self.source, problem, trace_id=answer.trace_id)

    # Helpers for subclasses

    def read(self, answer: Response) -> Fields | None:
        """Returns the response's JSON object, or None if the provider has no such record."""
        return None if self.is_not_found(answer) else self.read_list(answer)

    def read_list(self, answer: Response) -> Fields:
        """Works like `read`, but a list always exists: a 404 is an error, not an empty account."""
        if answer.status != 200:
            raise self.refusal(answer)
        try:
            data = self._decode(answer.body)
        except JSON_ERRORS:
            data = None
        if not isinstance(data, dict):
            problem = "sent an answer that is not a JSON object"
            raise ProviderBadResponse(self.source, problem, trace_id=answer.trace_id)
        is_large = len(answer.body) > LARGE_RESPONSE_BYTES
        return Fields(data, RecordContext(self.account, self.in_minor_units, is_large))

    async def map_invoice(self, fields: Fields, parts: Parts, raw: bytes) -> Invoice:
        """Calls `invoice_from`, on a thread if the invoice is large."""
        if len(raw) > LARGE_RESPONSE_BYTES:
            return await _on_mapping_thread(lambda: self.invoice_from(fields, parts, raw))
        return self.invoice_from(fields, parts, raw)

    def fields(self, data: Mapping[str, Any]) -> Fields:
        """Wraps one record's JSON for reading, with its own list of warnings."""
        return Fields(data, RecordContext(self.account, self.in_minor_units))

    def error_body(self, answer: Response) -> Any:
        try:
            return decode_json(answer.body)
        except JSON_ERRORS:
            return None

    def records(self, envelope: Fields, key: str) -> list[Fields]:
        """Returns a list's records. One that is not an object is empty, and so fails alone."""
        values = envelope.json(key)
        if type(values) is not list:
            raise ProviderBadResponse(self.source, f"sent a list without the expected '{key}'")
        return [self.fields(value if isinstance(value, dict) else {}) for value in values]

    async def rows(
        self,
        envelope: Fields,
        key: str,
        read: Callable[[Fields], Invoice | None],
        id_key: str = "id",
    ) -> list[Row]:
        """Maps a list's records with `read`. An unreadable one becomes a row with an error."""

        def to_row(fields: Fields) -> Row:
            try:
                return Row(fields.required(id_key, fields.id), read(fields), record=fields.data)
            except ProviderBadResponse as error:
                failure = error.with_traceback(None)
                return Row(fields.id(id_key), None, failure, self.customer_of(fields))

        records = self.records(envelope, key)
        if envelope.is_large:
            return await _on_mapping_thread(lambda: list(map(to_row, records)))
        rows, yield_at = [], perf_counter() + MAX_SLICE_SECONDS
        for fields in records:
            if perf_counter() > yield_at:
                await asyncio.sleep(0)
                yield_at = perf_counter() + MAX_SLICE_SECONDS
            rows.append(to_row(fields))
        return rows

    def related_rows(self, envelope: Fields, key: str) -> list[Row]:
        """Returns the rows of a list of related records, such as payments, without mapping them."""
        return [Row(row.id("id"), None, record=row.data) for row in self.records(envelope, key)]

    def links(
        self, invoice_id: str, kind: str, read: Callable[..., Awaitable[Any]], *args: str
    ) -> Callable[[str], Link]:
        """Makes links to the attributes of the record that `read(get, *args)` gives."""
        return lambda name: Link(self.source, invoice_id, kind, read, args, attrgetter(name))

    @staticmethod
    def target(path: str, /, *segments: str, **params: object) -> str:
        """Builds a path and query with every value escaped. Each `{}` takes one segment.

        A list is sent as `key[]=one&key[]=other`, and None is left out.
        """
        filled, pairs = path.format(*(quote(segment, "") for segment in segments)), []
        for key, value in params.items():
            name, values = (f"{key}[]", value) if type(value) is list else (key, [value])
            pairs += [f"{name}={quote(str(item), ',')}" for item in values if item is not None]
        return f"{filled}?{'&'.join(pairs)}" if pairs else filled

    @staticmethod
    def by_customer(params: dict[str, str], key: str, wanted: Filter) -> list[Listing]:
        """Returns a listing for each wanted customer, where the endpoint takes one id as `key`."""
        common = tuple(params.items())
        if wanted.customers is None or len(wanted.customers) > MAX_CUSTOMER_LISTINGS:
            return [Listing(common)]
        return [Listing((*common, (key, id_)), id_) for id_ in sorted(wanted.customers)]

    @staticmethod
    def without(record: Mapping[str, Any], *keys: str) -> dict[str, Any]:
        """Drops keys, for `redacted`. A damaged key may be one of them, so it loses its value."""
        return {k: None if DAMAGE in k else value for k, value in record.items() if k not in keys}

    encode = staticmethod(encode_json)
    """This encodes the `raw` of a record that was put together from several responses."""
    status_key = staticmethod(status_key)

    @staticmethod
    def dig(value: Any, *keys: str) -> Any:
        """Returns the value at a path of keys, or None."""
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        return value

    @staticmethod
    def usable_ids(values: Iterable[object]) -> tuple[str, ...]:
        """Keeps the valid ids. A damaged one may be any invoice, so then it returns none at all."""
        candidates = list(values)
        if has_damage(candidates):
            return ()
        texts = (str(value) for value in candidates if type(value) in (str, int))
        return tuple(dict.fromkeys(filter(is_native_id, texts)))


def _on_mapping_thread(work: Callable[[], T]) -> Awaitable[T]:
    return asyncio.get_running_loop().run_in_executor(_MAPPING_THREAD, copy_context().run, work)


class SortedAdapter(Adapter):
    """Suits a provider that lists invoices newest first. Others are read whole, then sorted."""

    @abstractmethod
    async def page(self, get: Get, listing: Listing, number: int) -> Page:
        """Fetches one page of the listing. Pages are numbered from 1."""


class OffsetAdapter(Adapter):
    """Suits a provider whose pages can be made to overlap, which halves the calls of a scan."""

    @abstractmethod
    def span_with(self, offset: int, max_rows: int | None) -> Span:
        """Returns the span that contains `offset` and reaches furthest, of those the API allows."""

    @abstractmethod
    async def rows_at(self, get: Get, listing: Listing, span: Span) -> Page:
        """Fetches a span's rows, in any stable order. A span of one row is always valid."""


class CursorAdapter(Adapter):
    """Suits a provider that lists the newest records first, and pages by the last row's id."""

    @abstractmethod
    async def rows_after(self, get: Get, listing: Listing, last_id: str | None) -> Page:
        """Fetches the page after a row. If that row is gone, the page is empty but not the last."""


class FeedAdapter(Adapter):
    """Suits a provider that lists its invoices in the order of their changes."""

    @abstractmethod
    async def batch(self, get: Get, listing: Listing, bookmark: str | None) -> Batch:
        """Fetches the changes after the bookmark, which is None at the start."""
