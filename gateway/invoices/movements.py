"""Reads one invoice's ledger for a caller, with no more provider calls than it takes."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple

from msgspec.structs import replace

from gateway.invoices.viewer import Viewer
from gateway.model.errors import DisputesUnread, ProviderAuthFailed, SourceError
from gateway.model.ledger import LEDGER_PARTS, LedgerEntry, ledger_entries, was_never_issued
from gateway.model.movements import MovementKind
from gateway.model.records import ALL_PARTS, Correction, Invoice, Link, Part, Parts
from gateway.plugin.adapter import Adapter

Corrections = tuple[Correction, ...]
VisibleCorrections = Callable[[Corrections], Awaitable[Corrections]]

_ALL_THAT_MOVEMENTS_MAY_READ = ALL_PARTS - {Part.RAW, Part.PAYMENT_URL, Part.WARNINGS}


class Ledger(NamedTuple):
    entries: list[LedgerEntry]
    source_errors: list[SourceError]
    """These say what the entries lack, which is nothing that changes the balance."""


def ledger_parts(adapter: Adapter) -> Parts:
    """Returns the parts that an invoice must hold for `read_ledger`."""
    return LEDGER_PARTS | _parts_read_by(adapter)


def _parts_read_by(adapter: Adapter) -> Parts:
    if adapter.movement_parts is not None:
        return adapter.movement_parts
    is_overridden = type(adapter).movements is not Adapter.movements
    return _ALL_THAT_MOVEMENTS_MAY_READ if is_overridden else frozenset()


async def read_ledger(
    viewer: Viewer, invoice: Invoice, visible: VisibleCorrections, *, is_mirrored: bool
) -> Ledger:
    """Returns the movements of an invoice that the caller may see."""
    adapter = viewer.source_of(invoice).adapter

    def entries_of(invoice: Invoice) -> list[LedgerEntry]:
        movements, zone = adapter.movements(invoice), adapter.account.timezone
        entries = ledger_entries(invoice, movements, adapter.unsupported, zone)
        return [entry for entry in entries if entry.in_balance]

    if was_never_issued(invoice):
        return Ledger([], [])
    names = {"transactions", "corrections", *_parts_read_by(adapter)}
    # If sync was refused the disputes, a call for each invoice would be refused too.
    if not (is_mirrored and _is_kept_by_mirror(adapter, invoice.chargebacks)):
        names.add("chargebacks")
    invoice = await _with_links_followed(viewer, invoice, names)
    entries = entries_of(invoice)
    if any(entry.kind is MovementKind.REFUNDED and not entry.amount for entry in entries):
        invoice = await _with_links_followed(viewer, invoice, ("amount_refunded", "refunds"))
        entries = entries_of(invoice)
    if not viewer.caller.is_staff:
        own = await visible(tuple(entry.correction for entry in entries if entry.correction))
        entries = _for_customer(viewer, invoice.source, entries, own)
    if not isinstance(invoice.chargebacks, Link):
        return Ledger(entries, [])
    return Ledger(entries, [SourceError.of(invoice.source, DisputesUnread(invoice.source))])


def _is_kept_by_mirror(adapter: Adapter, value: object) -> bool:
    return isinstance(value, Link) and value.kind in adapter.relations


async def _with_links_followed(viewer: Viewer, invoice: Invoice, names: Iterable[str]) -> Invoice:
    async def follow(name: str, link: Link) -> Any:
        try:
            return await viewer.follow_link(link)
        except ProviderAuthFailed:
            if name == "chargebacks":  # A key need not read them, and they change no balance.
                return link
            raise

    links = {name: link for name in names if isinstance(link := getattr(invoice, name, None), Link)}
    values = await asyncio.gather(*map(follow, links, links.values()))
    return replace(invoice, **dict(zip(links, values, strict=True)))


def _for_customer(
    viewer: Viewer, source: str, entries: list[LedgerEntry], own: Corrections
) -> list[LedgerEntry]:
    """Conceals what is addressed to someone else, but for its effect on the customer's invoice."""

    def is_own(entry: LedgerEntry) -> bool:
        owner = entry.customer_id
        is_addressed = owner is None or viewer.caller.is_customer(source, owner)
        return is_addressed and (entry.correction is None or entry.correction in own)

    return [*filter(None, (entry if is_own(entry) else entry.concealed() for entry in entries))]
