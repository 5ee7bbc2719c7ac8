"""What the gateway asks of a provider, and the few things that all adapters do alike."""

import asyncio
import re
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cached_property
from operator import attrgetter
from time import perf_counter
from typing import Any, ClassVar, NamedTuple, TypeVar
from urllib.parse import quote

from gateway.adapter.account import Account, Setting
from gateway.adapter.event_log import Changes
from gateway.adapter.fields import Fields, Reading
from gateway.adapter.listing import Batch, Listing, Page, Row, Span
from gateway.adapter.relations import Relation
from gateway.adapter.values import status_key
from gateway.adapter.webhooks import Authentic, dig, usable_ids
from gateway.model.details import Details
from gateway.model.enums import Direction, InvoiceKind, InvoiceStatus
from gateway.model.errors import ProviderAuthFailed, ProviderBadResponse, ProviderError
from gateway.model.filters import Filter
from gateway.model.http import Answer, Get
from gateway.model.lenient_json import DAMAGE, JSON_ERRORS, decode_json, encode_json
from gateway.model.movements import Movement, recorded
from gateway.model.parts import ALL_PARTS, NO_PARTS, Parts
from gateway.model.records import Invoice, Link

T = TypeVar("T")

MAX_SLICE_SECONDS = 0.0005
"""Mapping a long list lets other requests in this often."""
LARGE_RESPONSE_BYTES = 32_000
"""Anything larger is mapped on a thread. This much takes about 2 ms, and at worst about 40."""

# One thread is enough, because mapping holds the GIL. The loop's own threads stay free for DNS.
_MAPPING_THREAD = ThreadPoolExecutor(1, "mapping")

_NEEDS_NO_ESCAPE = re.compile(r"[\w.~-]*", re.ASCII)

MAX_CUSTOMER_LISTINGS = 4
"""Each listing has its place in a cursor. With more customers, the gateway does the filtering."""


class DetailTypes(NamedTuple):
    """The records behind each `details` field, where the provider has any."""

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


class Adapter(ABC):
    """Which calls give what is wanted, and their JSON as the model.

    An adapter keeps no state and does no I/O of its own: it calls the `get` that it is handed,
    behind which stand the cache, the budgets and the retries.
    """

    name: ClassVar[str]
    description: ClassVar[str]
    detail_types: ClassVar[DetailTypes] = DetailTypes()
    unsupported: ClassVar[Parts] = NO_PARTS
    """What the provider never has. Every record holds these, so they cost no call."""
    default_base_url: ClassVar[str | None] = None
    default_rate_limit: ClassVar[str] = "none"
    default_download_hosts: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[Setting, ...]] = ()
    direction: ClassVar[Direction] = Direction.RECEIVABLE
    kinds: ClassVar[frozenset[InvoiceKind]] = frozenset({InvoiceKind.INVOICE})
    in_minor_units: ClassVar[bool] = False
    has_native_status: ClassVar[bool] = True
    has_pdf: ClassVar[bool] = False
    statuses_without_pdf: ClassVar[frozenset[InvoiceStatus]] = frozenset()
    """Those in which the provider is known to have made none yet."""
    has_payment_url: ClassVar[bool] = False
    """Whether it gives `Invoice.payment_url`. If not, no call is ever made to look for one."""
    signs_webhooks: ClassVar[bool] = False
    """If not, the secret is a part of the webhook's path."""
    has_event_log: ClassVar[bool] = False
    """Whether it answers `changes`."""
    calls_per_day: ClassVar[int | None] = None
    """The smallest allowance that the provider documents, of which the mirror takes its share."""
    calls_per_payment: ClassVar[int] = 0
    """The calls that each payment earns over the next 30 days, where those come to more."""
    allowance_is_per_key: ClassVar[bool] = False
    """Whether the sources that use the same API key have one allowance in common."""
    unsettled_listing: ClassVar[Listing | None] = None
    """Lists the invoices that are not yet paid. Without one, each round looks them all up."""

    def __init__(self, account: Account, decode: Callable[[bytes], Any] = decode_json) -> None:
        self.account = account
        self.source = account.source
        self._decode = decode

    @abstractmethod
    def headers(self) -> dict[str, str]:
        """The credentials, and whatever else each call must carry."""

    @abstractmethod
    async def invoice(self, get: Get, native_id: str, parts: Parts) -> Invoice | None:
        """Looks one invoice up, in one call. `parts` is an answer of `look_up_holds`."""

    @abstractmethod
    def invoice_from(self, fields: Fields, parts: Parts, raw: bytes | None = None) -> Invoice:
        """Maps a look-up's record, or a row that holds as much. The mirror stores such records."""

    def listings(self, wanted: Filter) -> list[Listing]:
        """Queries that together, and without overlap, cover every invoice that matches.

        They also cover any invoice whose match is undecided. So where UNKNOWN is among the wanted
        statuses, no list of the known ones may be sent.
        """
        return [Listing()]

    def changed_invoices(self, event: Any) -> tuple[str, ...]:
        """The ids that a webhook's JSON points at. With none, the whole source is read again."""
        return ()

    @cached_property
    def relations(self) -> Mapping[str, Relation]:
        """The kinds of link whose records the mirror keeps. It follows any other live."""
        return {}

    async def changes(self, get: Get, bookmark: str | None, now: float) -> Changes | None:
        """What the event log names since the bookmark. Without one, only where the log stands.

        None if the log cannot tell, as when the bookmark is too old: the whole list is then read.
        """
        return None

    def ignores_webhook(self, event: Any) -> bool:
        """Whether its JSON shows that it concerns none of this account's invoices."""
        return False

    def movements(self, invoice: Invoice) -> Iterable[Movement]:
        """For reports: its payments, credits and refunds, each once. Its links are resolved.

        Whatever its `amount_paid` and `amount_refunded` have beyond these is reported as undated.
        """
        return recorded(invoice)

    def look_up_holds(self, wanted: Parts) -> Parts:
        """What the cheapest look-up that gives `wanted` holds."""
        return ALL_PARTS

    async def pdf_location(self, get: Get, native_id: str) -> PdfLocation | None:
        return PdfLocation(self.account.base_url + self.target("/invoices/{}/pdf", native_id))

    def raw(self, body: bytes) -> Any:
        """A look-up's answer as staff may see it."""
        return self.redacted(decode_json(body))

    def redacted(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        """Without what must be neither shown nor stored, such as a signed link."""
        return record

    def record_in(self, body: bytes) -> Mapping[str, Any]:
        """The invoice's own JSON in a look-up's answer."""
        record: Mapping[str, Any] = decode_json(body)
        return record

    def verify_webhook(
        self, secret: str, headers: Mapping[str, str], body: bytes
    ) -> Authentic | None:
        """For providers that sign: None unless the signature is right."""
        return None

    @classmethod  # noqa: B027 - most providers take any secret.
    def check_webhook_secret(cls, secret: str) -> None:
        """Raises ValueError if no webhook could ever be verified with it."""

    def customer_of(self, row: Fields) -> str | None:
        """Whose an unreadable row is, so that no other customer's list or sum has to report it."""
        return None

    def is_not_found(self, answer: Answer) -> bool:
        return answer.status == 404

    def refusal(self, answer: Answer) -> ProviderError:
        """The error for an answer that is neither a success nor a not-found."""
        if answer.status in (401, 403):
            problem = f"refused the gateway's API key (HTTP {answer.status})"
            return ProviderAuthFailed(self.source, problem, trace_id=answer.trace_id)
        problem = f"refused the call (HTTP {answer.status})"
        return ProviderBadResponse(self.source, problem, trace_id=answer.trace_id)

    # For the adapters' own use

    def read(self, answer: Answer) -> Fields | None:
        """The answer's JSON object, or None if the provider has no such record."""
        if self.is_not_found(answer):
            return None
        return self.read_list(answer)

    def read_list(self, answer: Answer) -> Fields:
        """As `read`, but a list always exists: a 404 is a failure, not an empty account."""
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
        return Fields(data, Reading(self.account, self.in_minor_units, is_large))

    async def map_invoice(self, fields: Fields, parts: Parts, raw: bytes) -> Invoice:
        """Calls `invoice_from`, on a thread if the invoice is large."""
        if len(raw) > LARGE_RESPONSE_BYTES:
            return await _on_mapping_thread(lambda: self.invoice_from(fields, parts, raw))
        return self.invoice_from(fields, parts, raw)

    def fields(self, data: Mapping[str, Any]) -> Fields:
        """Starts on a record, with warnings of its own."""
        return Fields(data, Reading(self.account, self.in_minor_units))

    def error_body(self, answer: Answer) -> Any:
        try:
            return decode_json(answer.body)
        except JSON_ERRORS:
            return None

    def records(self, envelope: Fields, key: str) -> list[Fields]:
        """The rows of a list. One that is not an object is empty, and fails on its own."""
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
        """Maps the rows of a list, on a thread if it is large. An unreadable row fails alone."""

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
        """The rows of a list of other records than invoices."""
        return [Row(one.id("id"), None, record=one.data) for one in self.records(envelope, key)]

    def links(
        self, invoice_id: str, kind: str, read: Callable[..., Awaitable[Any]], *args: str
    ) -> Callable[[str], Link]:
        """Makes links to the attributes of the record that `read(get, *args)` gives."""
        return lambda name: Link(self.source, invoice_id, kind, read, args, attrgetter(name))

    @staticmethod
    def target(path: str, /, *segments: str, **params: object) -> str:
        """A path and query in which each value stays one value. Each `{}` takes a segment.

        A list is sent as `key[]=one&key[]=other`, and None is left out.
        """
        filled, pairs = path.format(*map(_escaped, segments)), []
        for key, value in params.items():
            if type(value) is list:
                pairs += [f"{key}[]={_escaped(str(one), ',')}" for one in value if one is not None]
            elif value is not None:
                pairs.append(f"{key}={_escaped(str(value), ',')}")
        return f"{filled}?{'&'.join(pairs)}" if pairs else filled

    @staticmethod
    def by_customer(params: dict[str, str], key: str, wanted: Filter) -> list[Listing]:
        """One listing for each wanted customer, where the list endpoint takes one as `key`."""
        common = tuple(params.items())
        if wanted.customers is None or len(wanted.customers) > MAX_CUSTOMER_LISTINGS:
            return [Listing(common)]
        return [Listing((*common, (key, one)), one) for one in sorted(wanted.customers)]

    @staticmethod
    def without(record: Mapping[str, Any], *keys: str) -> dict[str, Any]:
        """For `redacted`. A key that is damaged may be one of them, so it loses its value."""
        return {k: None if DAMAGE in k else value for k, value in record.items() if k not in keys}

    encode = staticmethod(encode_json)
    """For the `raw` of a record that was put together from several answers."""
    dig = staticmethod(dig)
    status_key = staticmethod(status_key)
    usable_ids = staticmethod(usable_ids)


def _on_mapping_thread(work: Callable[[], T]) -> Awaitable[T]:
    return asyncio.get_running_loop().run_in_executor(_MAPPING_THREAD, copy_context().run, work)


def _escaped(text: str, safe: str = "") -> str:
    return text if _NEEDS_NO_ESCAPE.fullmatch(text) else quote(text, safe)


class SortedAdapter(Adapter):
    """For a provider that lists its invoices newest first. Any other is read whole, and sorted."""

    @abstractmethod
    async def page(self, get: Get, listing: Listing, number: int) -> Page:
        """Pages are numbered from 1."""


class OffsetAdapter(Adapter):
    """For a provider whose pages can be made to overlap, which halves the calls of a scan."""

    @abstractmethod
    def span_with(self, offset: int, max_rows: int | None) -> Span:
        """Of the spans that can be asked for and hold that row, the one that reaches furthest."""

    @abstractmethod
    async def rows_at(self, get: Get, listing: Listing, span: Span) -> Page:
        """In any order that holds from one call to the next. A span of one row is always valid."""


class CursorAdapter(Adapter):
    """For a provider that lists the newest records first, and pages by the id of the last row."""

    @abstractmethod
    async def rows_after(self, get: Get, listing: Listing, last_id: str | None) -> Page:
        """If that row no longer exists, the page is empty and is not the last."""


class FeedAdapter(Adapter):
    """For a provider that lists its invoices in the order of their changes."""

    @abstractmethod
    async def batch(self, get: Get, listing: Listing, bookmark: str | None) -> Batch:
        """The bookmark is None at the start."""
