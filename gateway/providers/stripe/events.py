"""Stripe's event log, which only says what to read: a payload may be old, or of any version."""

import json
from functools import partial
from typing import Any, NamedTuple

from gateway.plugin import Changes, Fields, Get, Money, ProviderBadResponse
from gateway.providers.stripe import customers, reversals
from gateway.providers.stripe.api import Api, id_in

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
    "customer.updated",
    "customer.deleted",
]
KEPT_SECONDS = 30 * 86_400 - 3600
"""How long Stripe keeps an event, less a margin."""
LATE_SECONDS = 300
"""An event may show up this long after others that are stamped later."""
PAST_STATUSES = {
    "open": frozenset({"draft"}),
    "uncollectible": frozenset({"draft", "open"}),
    "paid": frozenset({"draft", "open", "uncollectible"}),
    "void": frozenset({"draft", "open", "uncollectible"}),
}
"""For each status, those to which an invoice that has it never returns."""
PAGE_SIZE = 100
MAX_PAGES = 20
"""A longer backlog is left to a pass, which can be resumed."""


class _Bookmark(NamedTuple):
    """`read_at` and `moved_at` are by our clock and the others by Stripe's, so skew is harmless."""

    read_at: float
    moved_at: float = 0
    """When the newest event was first seen."""
    newest: int = 0
    since: int = 0
    seen: tuple[str, ...] = ()
    """The events from `since` on, which the next reading will be given again."""

    def after(self, stamps: dict[str, int], now: float) -> str:
        newest = max(self.newest, *stamps.values(), 0)
        moved_at = now if newest > self.newest else self.moved_at
        overlap = LATE_SECONDS if now < moved_at + LATE_SECONDS else 0
        since = max(self.since, newest - overlap)
        seen = tuple(event_id for event_id, stamp in stamps.items() if stamp >= since)
        return json.dumps(_Bookmark(now, moved_at, newest, since, seen))


async def changes_since(stripe: Api, get: Get, bookmark: str | None, now: float) -> Changes | None:
    if bookmark is None:
        events, _ = await _page(stripe, get)
        stamps = dict(filter(None, map(_stamp, events)))
        # Whatever lies beyond this page has not been seen, and must not count as new.
        since = min(stamps.values()) if len(events) >= PAGE_SIZE and stamps else 0
        return Changes(_Bookmark(now, since=since).after(stamps, now))
    place = _Bookmark(*json.loads(bookmark))
    if now - place.read_at > KEPT_SECONDS:
        return None
    events, last_id = [], None
    for _ in range(MAX_PAGES):
        page, has_more = await _page(stripe, get, place.since, last_id)
        events += page
        if place.seen and not events:  # The newest event is always given again, until it expires.
            return None
        if not has_more:
            return _changes(events, place, now)
        if not page or (last_id := page[-1].id("id")) is None:
            break
    return None


async def _page(
    stripe: Api, get: Get, since: int | None = None, last_id: str | None = None
) -> tuple[list[Fields], bool]:
    params: dict[str, Any] = {"created[gte]": since or None, "starting_after": last_id}
    answer = await stripe.call(get, "/events", types=TYPES, limit=PAGE_SIZE, **params)
    envelope = stripe.read_list(answer)
    return stripe.records(envelope, "data"), stripe.has_more(envelope)


def _stamp(event: Fields) -> tuple[str, int] | None:
    event_id, created = event.id("id"), event.instant("created")
    return (event_id, int(created.timestamp())) if event_id and created else None


def _changes(events: list[Fields], place: _Bookmark, now: float) -> Changes | None:
    """None if an event cannot be read, since it may be about any invoice."""
    seen, stamps = set(place.seen), dict(filter(None, map(_stamp, events)))
    if len(stamps) < len(events):
        return None
    invoices, deleted, edited, related = set(), set(), set(), set()
    latest: dict[str, Fields] = {}
    try:
        for event in events:
            if event.id("id") in seen or not may_change_invoices(event.data):
                continue
            kind, record = (
                event.required("type", event.reference),
                event.child("data").child("object"),
            )
            subject = kind.partition(".")[0]
            if subject == "customer":
                edited.add(record.required("id", record.id))
            elif subject == "refund":
                related.update(reversals.required_keys_of(record))
            else:
                key = "id" if subject == "invoice" else "invoice"
                invoice_id = record.required(key, partial(id_in, record))
                invoices.add(invoice_id)
                if subject == "invoice":  # The newest event comes first.
                    latest.setdefault(invoice_id, record)
                if kind == "invoice.deleted":
                    deleted.add(invoice_id)
                elif subject == "credit_note":
                    related.add(reversals.key_of_notes(invoice_id))
    except ProviderBadResponse:
        return None
    return Changes(
        place.after(stamps, now),
        frozenset(invoices),
        frozenset(deleted),
        frozenset(edited),
        frozenset((reversals.KIND, key) for key in related),
        {
            id_: PAST_STATUSES.get(one.word("status") or "", frozenset())
            for id_, one in latest.items()
        },
        {id_: due for id_, one in latest.items() if (due := _amount_due(one))},
    )


def _amount_due(invoice: Fields) -> Money | None:
    invoice.currency()
    return invoice.money("amount_remaining") if invoice.word("status") == "open" else None


def may_change_invoices(event: Any) -> bool:
    """True as well where that cannot be told."""
    kind = Api.dig(event, "type")
    if not (type(kind) is str and kind.isascii()):
        return True
    if kind == "customer.updated":  # Every invoice moves its customer's balance or next number.
        changed = Api.dig(event, "data", "previous_attributes")
        return not isinstance(changed, dict) or not customers.KEYS.isdisjoint(changed)
    if kind == "invoice.upcoming":  # It is a preview, which is never stored.
        return False
    return kind in TYPES or kind.startswith(("invoice.", "charge.refund"))


def invoices_named(event: Any) -> tuple[str, ...]:
    """A refund or a customer names none. The mirror then asks the event log."""
    subject = str(Api.dig(event, "type")).partition(".")[0]
    key = "id" if subject == "invoice" else "invoice"
    return Api.usable_ids([Api.dig(event, "data", "object", key)])
