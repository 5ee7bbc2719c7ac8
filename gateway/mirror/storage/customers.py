"""Keeps track of each customer's newest invoice, from which their name and email address are read.

Most providers describe a customer only within invoices. The address is stored with the invoice and
nowhere else, so it leaves with that invoice, and `Customer.email` and access by email always agree.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.tables import customers, entries, invoices, texts
from gateway.model.enums import InvoiceStatus


class InvoiceCustomer(NamedTuple):
    """The customer as one invoice describes them."""

    entry_id: int
    customer_id: str
    native_id: str
    """The invoice's own id, which decides between invoices of the same moment."""
    is_issued: bool
    position: int
    name_key: str
    customer_text: str
    email: str | None

    @property
    def recency(self) -> tuple[bool, int, str]:
        """A draft or a void invoice, which may be a mistake, counts as older than any other."""
        return self.is_issued, -self.position, self.native_id

    @property
    def contact(self) -> tuple[str, str, str | None]:
        return self.customer_id, self.customer_text, self.email


_IS_ISSUED = invoices.c.status == InvoiceStatus.ISSUED.name
_INVOICE_CUSTOMERS = (
    select(
        invoices.c.entry_id,
        invoices.c.customer_id,
        entries.c.native_id,
        _IS_ISSUED,
        invoices.c.position,
        invoices.c.name_key,
        texts.c.customer_text,
        texts.c.email,
    )
    .join_from(invoices, entries)
    .join(texts, texts.c.entry_id == invoices.c.entry_id)
    .where(invoices.c.customer_id != "")
)


class CustomerWriter:
    def __init__(self, connection: Connection, copy: Copy, now: float, is_first_copy: bool) -> None:
        self._connection = connection
        self._copy = copy
        self._now = now
        self._is_first_copy = is_first_copy

    @contextmanager
    def replacing(self, entry_ids: Collection[int], is_fresh: bool = False) -> Iterator[None]:
        """Brings the customers up to date with a block that writes or deletes these invoices.

        `is_fresh` says that the invoices were just read from the provider.
        """
        before = self._select(invoices.c.entry_id.in_(entry_ids))
        yield
        after = self._select(invoices.c.entry_id.in_(entry_ids))
        if not (before or after):
            return

        candidates = defaultdict(list)
        for invoice in after.values():
            candidates[invoice.customer_id].append(invoice)
        customer_ids = {*candidates, *(invoice.customer_id for invoice in before.values())}
        previous = self._delete(customer_ids, before)
        for customer_id, old in previous.items():
            new = after.get(old.entry_id)
            if old.entry_id not in before:
                candidates[customer_id].append(old)
            elif not (new and new.customer_id == customer_id and new.recency >= old.recency):
                candidates[customer_id] += self._newest_of(customer_id)
        newest = {
            customer_id: max(found, key=lambda invoice: invoice.recency)
            for customer_id, found in candidates.items()
            if found
        }
        self._insert(newest.values())

        unchanged = {(invoice.entry_id, invoice.contact) for invoice in before.values()}
        edited = [
            invoice
            for invoice in after.values()
            if is_fresh and (invoice.entry_id, invoice.contact) not in unchanged
        ]
        # An older invoice that takes over may be out of date, and so may one that is contradicted.
        doubtful = {
            current.entry_id
            for customer_id, current in newest.items()
            if previous.get(customer_id, current).entry_id != current.entry_id
        }
        doubtful |= {
            current.entry_id
            for invoice in edited
            if (current := newest[invoice.customer_id]).contact != invoice.contact
        }
        if not self._is_first_copy:
            self._read_again(doubtful - after.keys())

    def _select(self, condition: ColumnElement[bool]) -> dict[int, InvoiceCustomer]:
        rows = self._connection.execute(_INVOICE_CUSTOMERS.where(condition))
        return {row.entry_id: InvoiceCustomer(*row) for row in rows}

    def _newest_of(self, customer_id: str) -> list[InvoiceCustomer]:
        query = (
            _INVOICE_CUSTOMERS.where(invoices.c.copy_id == self._copy.id)
            .where(invoices.c.customer_id == customer_id)
            .order_by(_IS_ISSUED.desc(), invoices.c.position, entries.c.native_id.desc())
        )
        return [InvoiceCustomer(*row) for row in self._connection.execute(query.limit(1))]

    def _delete(
        self, customer_ids: Collection[str], before: Mapping[int, InvoiceCustomer]
    ) -> dict[str, InvoiceCustomer]:
        """Deletes these customers' rows, and returns what was the newest invoice of each."""
        statement = delete(customers).where(
            customers.c.copy_id == self._copy.id, customers.c.customer_id.in_(customer_ids)
        )
        entry_ids = self._connection.scalars(statement.returning(customers.c.entry_id)).all()
        found = {**self._select(invoices.c.entry_id.in_(entry_ids)), **before}
        return {found[entry_id].customer_id: found[entry_id] for entry_id in entry_ids}

    def _insert(self, newest: Collection[InvoiceCustomer]) -> None:
        columns = ("entry_id", "customer_id", "name_key", "customer_text")
        rows = [
            {"copy_id": self._copy.id, **{name: getattr(invoice, name) for name in columns}}
            for invoice in newest
        ]
        if rows:
            self._connection.execute(insert(customers), rows)

    def _read_again(self, entry_ids: Collection[int]) -> None:
        """Requests invoices whose address may be out of date. Until then it grants no access."""
        if entry_ids:
            statement = update(entries).where(entries.c.id.in_(entry_ids))
            values = {"is_email_unconfirmed": True, "requested_at": self._now}
            self._connection.execute(statement.values(values))
            self._copy.set(self._connection, invoices_requested_at=self._now)
