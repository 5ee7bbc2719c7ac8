"""Decides whether a new API key opens the account that a copy was made from."""

from functools import partial

from sqlalchemy import Connection, select

from gateway.mirror.storage.copies import AccountFingerprint, Copy
from gateway.mirror.storage.responses import load_readable
from gateway.mirror.storage.tables import entries
from gateway.mirror.sync.pacing import Pacer
from gateway.mirror.sync.scheduler import WorkerSlot
from gateway.model.records import ALL_PARTS, Invoice

SAMPLE_SIZE = 5


async def claim_copy(database: WorkerSlot, fingerprint: AccountFingerprint, pacer: Pacer) -> None:
    """Ties the key to the copy of its account, or to a new one. Raises if the provider fails."""
    own = None
    for copy_id in await database.read(fingerprint.candidates):
        copy = fingerprint.copy(copy_id)
        if await _has_the_same_invoices(await database.read(partial(_sample, copy)), pacer):
            own = copy_id
            break
    await database.write(lambda connection: fingerprint.claim(connection, own))


def _sample(copy: Copy, connection: Connection) -> list[Invoice]:
    """Picks a few stored invoices, settled ones first, since those seldom change."""
    served = copy.owns(entries) & entries.c.content_digest.is_not(None)
    query = select(entries.c.id).where(served, entries.c.problem_code.is_(None))
    query = query.order_by(entries.c.is_unsettled, entries.c.id)
    entry_ids = connection.scalars(query.limit(SAMPLE_SIZE)).all()
    return list(load_readable(connection, copy, entry_ids).values())


async def _has_the_same_invoices(sample: list[Invoice], pacer: Pacer) -> bool:
    """Compares the invoices' contents, since two accounts may well use the same ids."""
    same = 0
    for stored in sample:
        found = await pacer.probe(stored.native_id, ALL_PARTS)
        same += found is not None and _lasting_fields(found) == _lasting_fields(stored)
    return same > len(sample) / 2


def _lasting_fields(invoice: Invoice) -> tuple[object, ...]:
    made_at = invoice.created_at or invoice.issued_at
    return invoice.number, invoice.total, invoice.customer_id, made_at
