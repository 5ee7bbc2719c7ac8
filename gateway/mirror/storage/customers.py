"""Keeps track of each customer's newest invoice, from which their name and email address are read.

Most providers describe a customer only within invoices. The address is stored with the invoice and
nowhere else, so it leaves with that invoice, and `Customer.email` and access by email always agree.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from sqlalchemy import select

from gateway.mirror.storage.copies import CopyTransaction
from gateway.mirror.storage.tables import customers, entries, invoices, texts
from gateway.model.enums import InvoiceStatus


class InvoiceCustomer(NamedTuple):
    """Describes a customer as one invoice does."""

    entry_id: int
    customer_id: str
    native_id: str
    """This is the invoice's own id, which decides between invoices of the same moment."""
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

    def to_row(self, copy_id: int) -> dict[str, object]:
        columns = ("entry_id", "customer_id", "name_key", "customer_text")
        return {"copy_id": copy_id, **{name: getattr(self, name) for name in columns}}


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


@contextmanager
def updating_customers(
    transaction: CopyTransaction, entry_ids: Collection[int], is_fresh: bool = False
) -> Iterator[None]:
    """Brings the customers up to date with a block that writes or deletes these invoices.

    `is_fresh` says that the invoices were just read from the provider.
    """
    before = _load(transaction, entry_ids)
    yield
    after = _load(transaction, entry_ids)
    if not (before or after):
        return

    candidates = defaultdict(list)
    for invoice in after.values():
        candidates[invoice.customer_id].append(invoice)
    customer_ids = {*candidates, *(invoice.customer_id for invoice in before.values())}
    previous = _delete(transaction, customer_ids, before)
    for customer_id, old in previous.items():
        new = after.get(old.entry_id)
        if old.entry_id not in before:
            candidates[customer_id].append(old)
        elif not (new and new.customer_id == customer_id and new.recency >= old.recency):
            candidates[customer_id] += _newest_of(transaction, customer_id)
    newest = {
        customer_id: max(found, key=lambda invoice: invoice.recency)
        for customer_id, found in candidates.items()
        if found
    }
    transaction.insert(customers, [one.to_row(transaction.copy.id) for one in newest.values()])
    if transaction.is_first_copy:
        return

    # An older invoice that takes over may be out of date, and so may one that is contradicted.
    doubtful = {
        current.entry_id
        for customer_id, current in newest.items()
        if previous.get(customer_id, current).entry_id != current.entry_id
    }
    for entry_id, invoice in after.items() if is_fresh else ():
        is_edited = entry_id not in before or before[entry_id].contact != invoice.contact
        if is_edited and newest[invoice.customer_id].contact != invoice.contact:
            doubtful.add(newest[invoice.customer_id].entry_id)
    _read_again(transaction, doubtful - after.keys())


def _load(transaction: CopyTransaction, entry_ids: Collection[int]) -> dict[int, InvoiceCustomer]:
    query = _INVOICE_CUSTOMERS.where(invoices.c.entry_id.in_(entry_ids))
    return {row.entry_id: InvoiceCustomer(*row) for row in transaction.connection.execute(query)}


def _newest_of(transaction: CopyTransaction, customer_id: str) -> list[InvoiceCustomer]:
    is_theirs = transaction.copy.owns(invoices) & (invoices.c.customer_id == customer_id)
    newest_first = (_IS_ISSUED.desc(), invoices.c.position, entries.c.native_id.desc())
    query = _INVOICE_CUSTOMERS.where(is_theirs).order_by(*newest_first).limit(1)
    return [InvoiceCustomer(*row) for row in transaction.connection.execute(query)]


def _delete(
    transaction: CopyTransaction, customer_ids: set[str], before: dict[int, InvoiceCustomer]
) -> dict[str, InvoiceCustomer]:
    """Deletes these customers' rows, and returns what was the newest invoice of each."""
    is_named = transaction.copy.owns(customers) & customers.c.customer_id.in_(customer_ids)
    statement = customers.delete().where(is_named).returning(customers.c.entry_id)
    entry_ids = transaction.connection.scalars(statement).all()
    found = _load(transaction, entry_ids) | before
    return {found[entry_id].customer_id: found[entry_id] for entry_id in entry_ids}


def _read_again(transaction: CopyTransaction, entry_ids: Collection[int]) -> None:
    """Requests invoices whose address may be out of date. Until then it grants no access."""
    if entry_ids:
        is_named, now = entries.c.id.in_(entry_ids), transaction.now
        transaction.update(entries, is_named, is_email_unconfirmed=True, requested_at=now)
        transaction.set_status(invoices_requested_at=now)
