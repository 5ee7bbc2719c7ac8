"""Finds the customers who have an email address."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, false, select

from gateway.mirror.storage.derivation import row_digest
from gateway.mirror.storage.tables import customers, entries, texts
from gateway.model.folding import fold_email
from gateway.model.records import Invoice, Link


def customers_with_email(copy_ids: Collection[int], email: str | None) -> Select[*tuple[Any, ...]]:
    """Selects the ids of the customers whose newest invoice has this folded address."""
    return (
        select(customers.c.customer_id)
        .join_from(texts, customers, customers.c.entry_id == texts.c.entry_id)
        .where(texts.c.copy_id.in_(copy_ids), texts.c.email == email if email else false())
    )


class EmailMatches(NamedTuple):
    customers: Mapping[str, frozenset[str]]
    """The native ids of the customers who have the address, by source."""
    unconfirmed: frozenset[str]
    """The sources in which a further customer seems to have it, and is being read again."""


def match_email(connection: Connection, sources: Mapping[int, str], email: str) -> EmailMatches:
    """Matches a folded address in the copies that `sources` names by their ids."""
    query = customers_with_email(sources, email).join(entries, entries.c.id == customers.c.entry_id)
    query = query.add_columns(customers.c.copy_id, entries.c.is_email_unconfirmed)
    found, unconfirmed = defaultdict(set), set()
    for customer_id, copy_id, is_unconfirmed in connection.execute(query):
        if is_unconfirmed:
            unconfirmed.add(sources[copy_id])
        else:
            found[sources[copy_id]].add(customer_id)
    return EmailMatches(
        {name: frozenset(ids) for name, ids in found.items()}, frozenset(unconfirmed)
    )


def is_stored_alike(connection: Connection, copy_id: int, invoice: Invoice) -> bool:
    """Whether the mirror has this invoice with the same customer, as far as the record shows."""
    email = invoice.customer_email
    is_unchanged = (
        entries.c.row_digest == row_digest(invoice)
        if isinstance(email, Link)
        else texts.c.email.is_not_distinct_from(fold_email(email or ""))
    )
    query = (
        select(entries.c.id)
        .join(texts)
        .where(
            entries.c.copy_id == copy_id,
            entries.c.native_id == invoice.native_id,
            entries.c.customer_id == invoice.customer_id,
            is_unchanged,
        )
    )
    return connection.scalar(query) is not None
