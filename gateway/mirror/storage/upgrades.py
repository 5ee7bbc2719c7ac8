"""Decides what becomes of rows that another release, or other settings, derived."""

from sqlalchemy import Connection, func, select

from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.derivation import DERIVATION_VERSION, settings_digest
from gateway.mirror.storage.derived_rows import derive_unattached, invoice_row
from gateway.mirror.storage.responses import load_readable
from gateway.mirror.storage.tables import copies, invoices

SAMPLE_SIZE = 500
_DEPENDS_ON_SETTINGS = ("total_key", "position", "issue_day", "due_day")


def begin_rederivation(connection: Connection, copy: Copy) -> None:
    """Has this process derive a copy's rows again, unless they are as it would derive them.

    The old rows are served meanwhile, unless a changed setting has made them wrong.
    """
    record_settings(connection, copy)
    stored = connection.execute(select(copies).where(copies.c.id == copy.id)).one()
    if stored.derivation == copy.derivation:
        return
    has_other_settings = settings_digest(stored.derivation) != settings_digest(copy.derivation)
    copy.set(
        connection,
        derivation=copy.derivation,
        is_deriving=stored.is_deriving or has_other_settings,
        derived_up_to=0,
        rows_version=min(stored.rows_version, DERIVATION_VERSION),
    )
    for kind in copy.adapter.relations:
        derive_unattached(connection, copy, kind)


def record_settings(connection: Connection, copy: Copy) -> None:
    """Records that a copy of the first release has today's settings, if its rows bear that out.

    That release stored one digest of its code and the settings together.
    """
    query = select(copies.c.derivation).where(copies.c.id == copy.id).with_for_update()
    stored = connection.scalar(query)
    if stored and settings_digest(stored) is None and _sample_agrees(connection, copy):
        copy.set(connection, derivation=f"{settings_digest(copy.derivation)}.0.")


def _sample_agrees(connection: Connection, copy: Copy) -> bool:
    """Tells whether the newest invoices, and one of each currency, still give the same rows."""
    in_copy = copy.owns(invoices)
    newest = select(invoices.c.entry_id).where(in_copy).order_by(invoices.c.position)
    by_currency = select(func.min(invoices.c.entry_id)).where(in_copy).group_by(invoices.c.currency)
    entry_ids = [*connection.scalars(newest.limit(SAMPLE_SIZE)), *connection.scalars(by_currency)]
    for row in connection.execute(select(invoices).where(invoices.c.entry_id.in_(entry_ids))).all():
        for invoice in load_readable(connection, copy, [row.entry_id]).values():
            derived = invoice_row(invoice)
            if any(derived[name] != getattr(row, name) for name in _DEPENDS_ON_SETTINGS):
                return False
    return True
