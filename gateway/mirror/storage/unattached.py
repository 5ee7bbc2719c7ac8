"""Movements that no invoice may show, such as a credit note that names none, or another's."""

from collections.abc import Collection

from sqlalchemy import Connection, delete, insert, select

from gateway.mirror.storage.answers import unpack
from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.rows import movement_row
from gateway.mirror.storage.tables import movements, related


def derive_unattached(
    connection: Connection, copy: Copy, kind: str, keys: Collection[str] | None = None
) -> bool:
    """From the related records of those keys, or of all. False if nothing can have changed."""
    adapter, zone = copy.adapter, copy.adapter.account.timezone
    movements_in = adapter.relations[kind].unattached_movements
    if movements_in is None or keys == set():
        return False
    old = delete(movements).where(movements.c.copy_id == copy.id, movements.c.related_kind == kind)
    query = select(related.c.key, related.c.body).where(
        related.c.copy_id == copy.id, related.c.kind == kind
    )
    if keys is not None:
        old, query = (
            old.where(movements.c.related_key.in_(keys)),
            query.where(related.c.key.in_(keys)),
        )
    had_any = connection.execute(old).rowcount > 0
    rows = [
        {
            "copy_id": copy.id,
            "related_kind": kind,
            "related_key": key,
            **movement_row(movement, zone),
            "amends": movement.invoice_id,
        }
        for key, body in connection.execute(query)
        for movement in movements_in(key, unpack(adapter, body))
    ]
    if rows:
        connection.execute(insert(movements), rows)
    return had_any or bool(rows)
