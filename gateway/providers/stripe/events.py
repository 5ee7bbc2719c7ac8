"""Reads Stripe's event log and webhooks.

They only say what to read, since a payload may be old, or of any API version.
"""

import hashlib
import hmac
import json
import time
from functools import partial
from typing import Any, NamedTuple

from gateway.plugin import Authentic, Changes, Fields, Get, Money, ProviderBadResponse
from gateway.providers.stripe import payments
from gateway.providers.stripe.api import StripeApi, expandable_id
from gateway.providers.stripe.details import StripeCustomerDetails
from gateway.providers.stripe.payments import DISPUTES, REVERSALS

TYPES = [  # The list takes twenty at most.
    "invoice.created",
    "invoice.updated",
    "invoice.deleted",
    "invoice.finalized",
    "invoice.paid",
    "invoice.overpaid",
    "invoice.payment_failed",
    "invoice.voided",
    "invoice.marked_uncollectible",
    "invoice_payment.paid",
    "credit_note.created",
    "credit_note.updated",
    "credit_note.voided",
    "refund.created",
    "refund.updated",
    "refund.failed",
    "charge.dispute.closed",
    "charge.dispute.funds_reinstated",
    "customer.updated",
    "customer.deleted",
]
RETENTION_SECONDS = 30 * 86_400 - 3600
"""Stripe keeps an event for 30 days. The hour is a margin."""
LATE_SECONDS = 300
"""An event may show up this long after others that are stamped later."""
PAST_STATUSES = {
    "open": frozenset({"draft"}),
    "uncollectible": frozenset({"draft", "open"}),
    "paid": frozenset({"draft", "open", "uncollectible"}),
    "void": frozenset({"draft", "open", "uncollectible"}),
}
"""This maps each status to those that an invoice which has it never returns to."""
PAGE_SIZE = 100
MAX_PAGES = 20
"""A longer backlog is left to a full sync, which can be resumed."""
CUSTOMER_KEYS = frozenset({"name", "email", "phone", *StripeCustomerDetails.__struct_fields__})
"""These are the keys of a customer that the gateway reads and that can change."""
SIGNATURE_TOLERANCE_SECONDS = 300
THIN_PREFIX = "v1."
"""A thin event has this before the usual type, and `related_object` in place of `data`."""


class _EventCursor(NamedTuple):
    """`read_at` and `moved_at` are by our clock and the others by Stripe's, so skew is harmless."""

    read_at: float
    moved_at: float = 0
    """This is when the newest event was first seen."""
    newest: int = 0
    since: int = 0
    seen: tuple[str, ...] = ()
    """These are the events from `since` on, which the next read will be given again."""

    def advanced(self, times: dict[str, int], now: float) -> str:
        newest = max(self.newest, *times.values(), 0)
        moved_at = now if newest > self.newest else self.moved_at
        overlap = LATE_SECONDS if now < moved_at + LATE_SECONDS else 0
        since = max(self.since, newest - overlap)
        seen = tuple(event_id for event_id, created in times.items() if created >= since)
        return json.dumps(_EventCursor(now, moved_at, newest, since, seen))


async def changes_since(
    stripe: StripeApi, get: Get, bookmark: str | None, now: float
) -> Changes | None:
    if bookmark is None:
        events, _ = await _fetch_page(stripe, get)
        times = dict(filter(None, map(_id_and_time, events)))
        # Whatever lies beyond this page has not been seen, and must not count as new.
        since = min(times.values()) if len(events) >= PAGE_SIZE and times else 0
        return Changes(_EventCursor(now, since=since).advanced(times, now))
    cursor = _EventCursor(*json.loads(bookmark))
    if now - cursor.read_at > RETENTION_SECONDS:
        return None
    events, last_id = [], None
    for _ in range(MAX_PAGES):
        page, has_more = await _fetch_page(stripe, get, cursor.since, last_id)
        events += page
        if cursor.seen and not events:  # The newest event is always given again, until it expires.
            return None
        if not has_more:
            return _collect_changes(events, cursor, now)
        if not page or (last_id := page[-1].id("id")) is None:
            break
    return None


async def _fetch_page(
    stripe: StripeApi, get: Get, since: int | None = None, last_id: str | None = None
) -> tuple[list[Fields], bool]:
    params: dict[str, Any] = {"created[gte]": since or None, "starting_after": last_id}
    response = await stripe.call(get, "/events", types=TYPES, limit=PAGE_SIZE, **params)
    envelope = stripe.read_list(response)
    return stripe.records(envelope, "data"), stripe.has_more(envelope)


def _id_and_time(event: Fields) -> tuple[str, int] | None:
    event_id, created = event.id("id"), event.instant("created")
    return (event_id, int(created.timestamp())) if event_id and created else None


def _collect_changes(events: list[Fields], cursor: _EventCursor, now: float) -> Changes | None:
    """Returns None if an event cannot be read, since it may be about any invoice."""
    seen, times = set(cursor.seen), dict(filter(None, map(_id_and_time, events)))
    if len(times) < len(events):
        return None
    invoices, deleted, customers, related = set(), set(), set(), set()
    latest: dict[str, Fields] = {}
    try:
        for event in events:
            if event.id("id") in seen or not may_change_invoices(event.data):
                continue
            kind = event.required("type", event.reference)
            record = event.child("data").child("object")
            subject = kind.partition(".")[0]
            if subject == "customer":
                customers.add(record.required("id", record.id))
            elif subject == "refund":
                related |= {(REVERSALS, key) for key in payments.required_payment_keys(record)}
            elif kind.startswith("charge.dispute."):
                related |= {(DISPUTES, key) for key in payments.required_payment_keys(record)}
            else:
                key = "id" if subject == "invoice" else "invoice"
                invoice_id = record.required(key, partial(expandable_id, record))
                invoices.add(invoice_id)
                if subject == "invoice":  # The newest event comes first.
                    latest.setdefault(invoice_id, record)
                if kind == "invoice.deleted":
                    deleted.add(invoice_id)
                elif subject == "credit_note":
                    related.add((REVERSALS, payments.credit_notes_key(invoice_id)))
    except ProviderBadResponse:
        return None
    return Changes(
        cursor.advanced(times, now),
        frozenset(invoices),
        frozenset(deleted),
        frozenset(customers),
        frozenset(related),
        {
            id_: PAST_STATUSES.get(invoice.word("status") or "", frozenset())
            for id_, invoice in latest.items()
        },
        {id_: due for id_, invoice in latest.items() if (due := _amount_due(invoice))},
    )


def _amount_due(invoice: Fields) -> Money | None:
    invoice.currency()
    return invoice.money("amount_remaining") if invoice.word("status") == "open" else None


def may_change_invoices(event: Any) -> bool:
    """Tells whether the event may concern an invoice. An unclear event may."""
    kind = StripeApi.dig(event, "type")
    if not (type(kind) is str and kind.isascii()):
        return True
    kind = kind.removeprefix(THIN_PREFIX)
    if kind == "customer.updated":  # Every invoice moves its customer's balance or next number.
        changed = StripeApi.dig(event, "data", "previous_attributes")
        return not isinstance(changed, dict) or not CUSTOMER_KEYS.isdisjoint(changed)
    if kind == "invoice.upcoming":  # It is a preview, which is never stored.
        return False
    return kind in TYPES or kind.startswith(("invoice.", "charge.refund"))


def invoice_id_in(event: Any) -> object:
    """Returns the id that a webhook gives for its invoice. A thin one names only its subject."""
    kind = str(StripeApi.dig(event, "type"))
    if kind.startswith(f"{THIN_PREFIX}invoice."):
        return StripeApi.dig(event, "related_object", "id")
    key = "id" if kind.partition(".")[0] == "invoice" else "invoice"
    return StripeApi.dig(event, "data", "object", key)


def is_of_another_account(event: Any, account_id: str) -> bool:
    """A thin event names its account in `context`, as a path that ends with the id."""
    account = StripeApi.dig(event, "account") or StripeApi.dig(event, "context")
    return type(account) is str and account.rpartition("/")[2] != account_id


def verify_signature(secret: str, header: str, body: bytes) -> Authentic | None:
    """Checks the header, which has a signature for each secret while one is being replaced."""
    entries = [entry.strip().partition("=") for entry in header.split(",")]
    timestamp = next((value for key, _, value in entries if key == "t"), "")
    if not (timestamp.isascii() and timestamp.isdigit() and len(timestamp) < 16):
        return None
    if abs(time.time() - int(timestamp)) > SIGNATURE_TOLERANCE_SECONDS:
        return None
    expected = hmac.new(secret.encode(), f"{timestamp}.".encode() + body, "sha256").hexdigest()
    signatures = (value for key, _, value in entries if key == "v1" and value.isascii())
    if not any(hmac.compare_digest(expected, signature) for signature in signatures):
        return None
    return Authentic(delivery_id=hashlib.sha256(body).hexdigest())  # The body has the event's id.
