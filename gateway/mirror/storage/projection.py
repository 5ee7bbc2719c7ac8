"""Keeps the tables that questions are put to in step with the stored answers."""

from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, Table, delete, func, insert, select, update

from gateway.mirror.storage import rows
from gateway.mirror.storage.copies import Copy, version_at
from gateway.mirror.storage.customers import CustomerWriter
from gateway.mirror.storage.tables import (
    departures,
    entries,
    invoices,
    movements,
    taxes,
    texts,
)
from gateway.model.records import Invoice

DEPARTURE_SECONDS = 91 * 86_400
"""How long it is kept that an invoice has gone. A `changes` cursor lasts a day less."""


class Projection:
    def __init__(
        self, connection: Connection, copy: Copy, version: int, now: float, is_first_copy: bool
    ) -> None:
        self._connection = connection
        self._copy = copy
        self._version = version
        self._now = now
        self._customers = CustomerWriter(connection, copy, now, is_first_copy)

    def put(self, found: Mapping[int, Invoice], is_fresh: bool) -> None:
        """`is_fresh` if they have just been read, and not derived from old answers."""
        before, adapter = self._before(found), self._copy.adapter
        own = {entry_id: {"entry_id": entry_id, "copy_id": self._copy.id} for entry_id in found}
        narrow = {i: own[i] | rows.invoice_row(one) for i, one in found.items()}
        text = {i: own[i] | rows.text_row(one) for i, one in found.items()}
        moved: list[rows.Row] = [
            own[i] | row for i, one in found.items() for row in rows.movement_rows(one, adapter)
        ]
        taxed = [{"entry_id": i} | row for i, one in found.items() for row in rows.tax_rows(one)]
        # In one statement and in order, since SQLite writes a piece of its index at each break.
        in_order = [text[entry_id] for entry_id in sorted(text)]
        with self._customers.replacing(found, is_fresh):
            payments = self._delete(before)
            self._insert(invoices, [row | {"version": self._version} for row in narrow.values()])
            self._connection.execute(insert(texts).returning(texts.c.entry_id), in_order)
        self._insert(movements, moved)
        self._insert(taxes, taxed)

        self._mark_contested(payments | {row["whole_payment_id"] for row in moved})
        self._record_departures(before, narrow)

    def withdraw(self, entry_ids: Collection[int]) -> None:
        before = self._before(entry_ids)
        with self._customers.replacing(entry_ids):
            self._mark_contested(self._delete(before))
        self._record_departures(before, {})

    def _before(self, entry_ids: Collection[int]) -> dict[int, Row[Any]]:
        columns = (invoices.c.entry_id, invoices.c.customer_id, invoices.c.shown_from)
        query = select(*columns, entries.c.native_id).join_from(invoices, entries)
        rows = self._connection.execute(query.where(invoices.c.entry_id.in_(entry_ids)))
        return {row.entry_id: row for row in rows}

    def _delete(self, entry_ids: Collection[int]) -> set[str | None]:
        """Gives the whole payments that they claimed."""
        if not entry_ids:
            return set()
        for table in (invoices, texts, taxes):
            self._connection.execute(delete(table).where(table.c.entry_id.in_(entry_ids)))
        gone = delete(movements).where(movements.c.entry_id.in_(entry_ids))
        return set(self._connection.scalars(gone.returning(movements.c.whole_payment_id)))

    def _insert(self, table: Table, new: list[rows.Row]) -> None:
        if new:
            self._connection.execute(insert(table), new)

    def _mark_contested(self, payment_ids: set[str | None]) -> None:
        """A payment that two invoices each claim whole counts for neither."""
        if named := payment_ids - {None}:
            rivals = movements.alias("rivals")
            is_same = (rivals.c.copy_id == movements.c.copy_id) & (
                rivals.c.whole_payment_id == movements.c.whole_payment_id
            )
            is_contested = select(func.count()).where(is_same).scalar_subquery() > 1
            statement = update(movements).where(
                movements.c.copy_id == self._copy.id,
                movements.c.whole_payment_id.in_(named),
                movements.c.is_contested != is_contested,
            )
            self._connection.execute(statement.values(is_contested=is_contested))

    def _record_departures(
        self, before: Mapping[int, Row[Any]], after: Mapping[int, rows.Row]
    ) -> None:
        """Of invoices that have gone, or that their customer can no longer see."""
        zone = self._copy.adapter.account.timezone
        today, gone = datetime.fromtimestamp(self._now, zone).toordinal(), []
        for entry_id, old in before.items():
            new = after.get(entry_id)
            seen_by = old.customer_id if old.shown_from <= today else None
            is_still_seen = new and new["customer_id"] == seen_by and new["shown_from"] <= today
            if new is None or (seen_by and not is_still_seen):
                where = {"copy_id": self._copy.id, "version": self._version, "entry_id": entry_id}
                gone.append(where | {"native_id": old.native_id, "customer_id": seen_by})
        if gone:
            is_forgotten = departures.c.version < version_at(self._now - DEPARTURE_SECONDS)
            own = departures.c.copy_id == self._copy.id
            self._connection.execute(delete(departures).where(own, is_forgotten))
            self._insert(departures, gone)
