"""Defines the mirror's tables, as the latest migration leaves them.

`responses.body` and `related.body` are the providers' own JSON, and must open in every later
release. `responses.summary` and the tables from `links` up to `removals` are derived from those.
Times are Unix seconds and days are ordinals, so no time zone matters.

The migrations add what SQLAlchemy cannot declare: the trigram indexes, and the statistics.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ColumnElement,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    false,
    text,
    true,
)
from sqlalchemy.schema import SchemaItem

from gateway.model.filter_fields import NEVER

VERSION_TABLE = "mirror_version"

SEARCH_COPY_SHIFT = 40
"""SQLite's `mirror_search` has a text under its copy's id, shifted by so much, plus its entry's."""

metadata = MetaData()

RowId = BigInteger().with_variant(Integer(), "sqlite")
"""SQLite only counts up a key that is declared INTEGER, which has 64 bits there."""
BinaryText = Text().with_variant(Text(collation="C"), "postgresql")
"""This text compares the same in both databases, whatever the server's locale."""


def _copy_id_column() -> Column[int]:
    return Column("copy_id", ForeignKey("mirror_copies.id", ondelete="CASCADE"), nullable=False)


def _entry_id_column() -> Column[int]:
    return Column(
        "entry_id", RowId, ForeignKey("mirror_entries.id", ondelete="CASCADE"), primary_key=True
    )


def _amounts(*names: str) -> list[Column[Any]]:
    """Returns the columns in which the module `amounts` stores these amounts."""
    return [*(Column(name, BigInteger) for name in names), Column("odd_amounts", BinaryText)]


def _partial_index(name: str, *columns: str, where: str) -> Index:
    return Index(name, *columns, sqlite_where=text(where), postgresql_where=text(where))


identity = Table(
    "mirror_identity",
    metadata,
    # One row, of random bytes. They salt digests of keys, and tell a rebuilt mirror from this one.
    Column("secret", LargeBinary, primary_key=True),
)

copies = Table(
    "mirror_copies",  # One for each account that a source's name has stood for.
    metadata,
    Column("id", Integer, primary_key=True),
    Column("source", BinaryText, nullable=False),
    Column("location", BinaryText, nullable=False),  # A digest of provider, address and settings.
    Column("derivation", BinaryText, nullable=False),  # See `derivation_id`.
    Column("is_deriving", Boolean, nullable=False),  # Its rows are wrong until that has ended.
    Column("derived_up_to", BigInteger),  # While all rows are derived again: the last entry done.
    Column("rows_version", Integer, nullable=False, server_default="0"),  # Of its oldest rows.
    Column("version", BigInteger, nullable=False),  # See `version_at`.
    Column("invoice_count", BigInteger, nullable=False),
    Column("synced_at", Double),
    Column("round_finished_at", Double),
    Column("round_seconds", Double),  # The spacing of rounds that the budget allows.
    Column("full_pass_started_at", Double),  # Of the last one that finished.
    Column("gap", Text),  # Why invoices may be missing, beyond those with an entry.
    Column("error_code", Text),
    Column("error_message", Text),
    Column("failed_at", Double),
    Column("progress", Text, nullable=False),  # JSON: see `SyncProgress`.
    Column("calls", Text, nullable=False),  # JSON: sync calls by hour.
    Column("lease_owner", Text),
    Column("lease_until", Double, nullable=False),
    # What other processes ask of the one that holds the lease, and when.
    Column("invoices_requested_at", Double, nullable=False),
    Column("quick_sync_requested_at", Double, nullable=False),
    Column("round_requested_at", Double, nullable=False),
    Column("full_pass_requested_at", Double, nullable=False),
    # The latest of those requests that has been carried out.
    Column("quick_sync_answered_at", Double, nullable=False),
    Column("round_answered_at", Double, nullable=False),
    Column("full_pass_answered_at", Double, nullable=False),
    sqlite_autoincrement=True,  # An id is never used again, so no cache or cursor outlives a copy.
)

api_keys = Table(
    "mirror_keys",  # The API keys that are known to open a copy's account.
    metadata,
    Column("digest", BinaryText, primary_key=True),
    _copy_id_column(),
)

entries = Table(
    "mirror_entries",  # What sync knows of each invoice, also of one that it cannot read.
    metadata,
    Column("id", RowId, primary_key=True),
    _copy_id_column(),
    Column("native_id", BinaryText, nullable=False),
    Column("read_at", Double, nullable=False),  # When the read that stands began.
    Column("refresh_from", Double, nullable=False),  # A full pass's period runs from here.
    Column("listed_in", Integer, nullable=False),  # The last pass whose list had it.
    Column("needs_look_up", Boolean, nullable=False),  # Its row does not hold all of it.
    Column("row_digest", LargeBinary),
    Column("content_digest", LargeBinary),  # Null without a response.
    Column("provider_timestamp", Double),  # The stored response's `updated_at`, if it has one.
    Column("changed_in", BigInteger, nullable=False),  # The version at which that last changed.
    Column("customer_id", BinaryText),
    Column("is_unsettled", Boolean, nullable=False),
    Column("needs_deriving", Boolean, nullable=False),
    Column("requested_at", Double),  # A webhook has named it since it was read.
    Column("problem_code", Text),
    Column("problem_message", Text),
    Column("failures", Integer, nullable=False),
    Column("failed_at", Double),
    Column("not_found_at", Double),
    Column("is_deleted", Boolean, nullable=False),  # Kept a day, so a slow read cannot revive it.
    # Another invoice of its customer has contradicted its address since it was read.
    Column("is_email_unconfirmed", Boolean, nullable=False, server_default=false()),
    Index("mirror_entries_by_id", "copy_id", "native_id", unique=True),
    Index("mirror_entries_changed", "copy_id", "changed_in"),
    _partial_index("mirror_entries_refresh", "copy_id", "refresh_from", where="needs_look_up"),
    _partial_index("mirror_entries_unsettled", "copy_id", "read_at", where="is_unsettled"),
    _partial_index("mirror_entries_underived", "copy_id", where="needs_deriving"),
    _partial_index("mirror_entries_requested", "copy_id", where="requested_at IS NOT NULL"),
    _partial_index("mirror_entries_problems", "copy_id", where="problem_code IS NOT NULL"),
    sqlite_autoincrement=True,
)

responses = Table(
    "mirror_responses",
    metadata,
    _entry_id_column(),
    Column("summary", LargeBinary),  # See `summaries`.
    Column("body", LargeBinary, nullable=False),  # JSON, compressed with zlib.
)

related = Table(
    "mirror_related",  # The records behind an invoice's links: a customer, payments, credit notes.
    metadata,
    Column("copy_id", ForeignKey("mirror_copies.id", ondelete="CASCADE"), primary_key=True),
    Column("kind", BinaryText, primary_key=True),
    Column("key", BinaryText, primary_key=True),
    Column("record_id", BinaryText, primary_key=True),
    Column("position", BigInteger, nullable=False),
    Column("read_at", Double, nullable=False),
    Column("body", LargeBinary, nullable=False),
)

links = Table(
    "mirror_links",  # Which invoices rest on which related records.
    metadata,
    _entry_id_column(),
    Column("kind", BinaryText, primary_key=True),
    Column("key", BinaryText, primary_key=True),
    _copy_id_column(),
    Column("outdated_at", Double),  # The invoice changed then, and the records were not read since.
    Column("failed_at", Double),
    Index("mirror_links_by_key", "copy_id", "kind", "key"),
    _partial_index("mirror_links_outdated", "copy_id", where="outdated_at IS NOT NULL"),
)

IS_REFUSED_CORRECTION = "kind = 'CORRECTION' AND status <> 'ISSUED' AND status <> 'UNKNOWN'"
BY_MONTH = (
    *("copy_id", "issue_month", "currency", "kind", "status", "issue_day"),
    *("total", "net_total", "tax_total", "amount_paid", "amount_due", "odd_amounts"),
)
"""This index has all that the usual totals by month read, in the order of their groups."""

OPEN_BY_CUSTOMER = (
    *("copy_id", "customer_id", "currency", "kind", "status", "is_open"),
    *("total", "amount_due", "odd_amounts"),
)
"""This index has all that it takes to tell who owes most."""

invoices = Table(
    "mirror_invoices",  # The invoices that are served: narrow, since sums read all of it.
    metadata,
    _entry_id_column(),
    Column("copy_id", Integer, nullable=False),
    Column("version", BigInteger, nullable=False),
    # Places in each order. 0 or the empty text stands for a null.
    Column("position", BigInteger, nullable=False),  # In the default order.
    Column("due_date_key", Integer, nullable=False),
    Column("total_key", BinaryText, nullable=False),
    Column("amount_due_key", BinaryText, nullable=False),
    Column("number_key", BinaryText, nullable=False),
    Column("name_key", BinaryText, nullable=False),
    # The fields that filters test, named as in `model.filter_fields`. Null is unknown.
    Column("direction", BinaryText, nullable=False),
    Column("kind", BinaryText, nullable=False),
    Column("status", BinaryText, nullable=False),
    Column("payment_status", BinaryText, nullable=False),
    Column("is_open", Boolean),
    Column("currency", BinaryText, nullable=False),
    Column("issue_day", Integer),
    Column("due_day", Integer),
    Column("overdue_from", Integer, nullable=False),
    Column("maybe_overdue_from", Integer, nullable=False),
    Column("shown_from", Integer, nullable=False),
    Column("customer_id", BinaryText),
    Column("folded_number", BinaryText),
    Column("lacks_customer", Boolean, nullable=False),  # Their record is still to be read.
    Column("has_unknowns", Boolean, nullable=False),  # Some filter cannot decide it.
    Column("issue_month", Integer),
    Column("total", BigInteger, nullable=False),
    *_amounts("net_total", "tax_total", "amount_paid", "amount_due"),
    Column("is_summed", Boolean, nullable=False, server_default=false()),  # In `daily_sums`.
    Column("seller_name", BinaryText),
    Index("mirror_invoices_in_order", "copy_id", "position", "entry_id"),
    Index("mirror_invoices_by_due_date", "copy_id", "due_date_key", "entry_id"),
    Index("mirror_invoices_by_total", "copy_id", "total_key", "entry_id"),
    Index("mirror_invoices_by_amount_due", "copy_id", "amount_due_key", "entry_id"),
    Index("mirror_invoices_by_number", "copy_id", "number_key", "entry_id"),
    Index("mirror_invoices_by_name", "copy_id", "name_key", "entry_id"),
    Index("mirror_invoices_by_version", "copy_id", "version", "entry_id"),
    Index("mirror_invoices_by_customer", "copy_id", "customer_id", "position", "entry_id"),
    Index("mirror_invoices_by_month", *BY_MONTH),
    _partial_index("mirror_invoices_open", *OPEN_BY_CUSTOMER, where="is_open"),
    _partial_index("mirror_invoices_unknown_status", "copy_id", where="status = 'UNKNOWN'"),
    _partial_index("mirror_invoices_unknowns", "copy_id", where="has_unknowns"),
    _partial_index("mirror_invoices_lacking_customer", "copy_id", where="lacks_customer"),
    _partial_index("mirror_invoices_refused_corrections", "copy_id", where=IS_REFUSED_CORRECTION),
)

texts = Table(
    "mirror_texts",  # Folded, for searching.
    metadata,
    _entry_id_column(),
    Column("copy_id", Integer, nullable=False),
    Column("email", BinaryText),
    Column("customer_text", BinaryText, nullable=False),
    Column("text", BinaryText, nullable=False),
    Index("mirror_texts_by_email", "copy_id", "email"),
)

customers = Table(
    "mirror_customers",  # Each customer's newest invoice, from which their record is read.
    metadata,
    _entry_id_column(),
    Column("copy_id", Integer, nullable=False),
    Column("customer_id", BinaryText, nullable=False),
    Column("name_key", BinaryText, nullable=False),
    Column("customer_text", BinaryText, nullable=False),
    Index("mirror_customers_by_id", "copy_id", "customer_id", unique=True),
    Index("mirror_customers_by_name", "copy_id", "name_key", "customer_id"),
)

references = Table(
    "mirror_references",  # The ids, numbers and total that a search finds only as whole words.
    metadata,
    _entry_id_column(),
    Column("value", BinaryText, primary_key=True),
    Column("copy_id", Integer, nullable=False),
    Column("is_staff_only", Boolean, nullable=False),
    Index("mirror_references_by_value", "value"),
    sqlite_with_rowid=False,
)


def _record_table(name: str, *own: SchemaItem) -> Table:
    """Defines the table of a type that is listed newest first, for a copy or for one customer."""
    return Table(
        name,
        metadata,
        Column("id", RowId, primary_key=True),
        _copy_id_column(),
        Column("entry_id", RowId, ForeignKey("mirror_entries.id", ondelete="CASCADE")),
        Column("customer_id", BinaryText),  # Its invoice's.
        Column("position", BigInteger, nullable=False),  # As an invoice's. 0 is no date.
        Column("tie_breaker", BigInteger, nullable=False),  # Unlike `id`, it outlasts a change.
        Column("native_id", BinaryText),
        Column("number", Integer),  # Its index among its invoice's records.
        Column("is_unread", Boolean, nullable=False),  # It stands for records that are unknown.
        *own,
        Index(f"{name}_in_order", "copy_id", "position", "tie_breaker"),
        Index(f"{name}_by_customer", "copy_id", "customer_id", "position", "tie_breaker"),
        Index(f"{name}_by_entry", "entry_id"),
        _partial_index(f"{name}_unread", "copy_id", "customer_id", where="is_unread"),
    )


transactions = _record_table(
    "mirror_transactions", Column("status", BinaryText), Column("is_refund", Boolean)
)

orders = _record_table(
    "mirror_orders",  # One row for each invoice of an order.
    Column("status", BinaryText),
    Index("mirror_orders_by_id", "copy_id", "native_id"),
)

corrections = _record_table(
    "mirror_corrections",
    Column("kind", BinaryText),
    Column("issued_to", BinaryText),  # The customer whom it names itself.
    Column("document_id", BinaryText),
    # It is a correcting invoice or a related record, and counts unless an invoice lists it too.
    Column("is_standalone", Boolean, nullable=False),
    # A related record has no invoice, so it is found by these, and has its own currency.
    Column("related_kind", BinaryText),
    Column("related_key", BinaryText),
    Column("related_id", BinaryText),
    Column("currency", BinaryText),
    Index("mirror_corrections_by_id", "copy_id", "native_id"),
    _partial_index(
        "mirror_corrections_unattached",
        "copy_id",
        "related_kind",
        "related_key",
        where="related_kind IS NOT NULL",
    ),
)

taxes = Table(
    "mirror_taxes",
    metadata,
    _entry_id_column(),
    Column("number", Integer, primary_key=True),
    Column("credit_number", Integer),  # That of the movement whose tax it is. Null: the invoice's.
    Column("country", BinaryText),  # The empty text is none, and null is unknown.
    Column("rate", BinaryText),
    Column("is_reverse_charge", Boolean),
    Column("is_tax_exempt", Boolean),
    *_amounts("net", "tax"),
    sqlite_with_rowid=False,
)

movements = Table(
    "mirror_movements",  # See `model.ledger`. One without an amount is undecided.
    metadata,
    Column("id", RowId, primary_key=True),
    _copy_id_column(),
    # It is derived from an invoice, or else from the related records of one key.
    Column("entry_id", RowId, ForeignKey("mirror_entries.id", ondelete="CASCADE")),
    Column("related_kind", BinaryText),
    Column("related_key", BinaryText),
    Column("amends", BinaryText),  # For a correcting invoice: its original's native id, or nothing.
    Column("key", BinaryText),  # See `LedgerEntry.key`.
    Column("number", Integer),  # Its place among its invoice's movements.
    Column("sort_key", BinaryText),  # Unique in the copy. Null if it is on no statement.
    Column("owner_id", BinaryText),  # The customer on whose statement it is.
    Column("customer_id", BinaryText),  # Whom it concerns, if that may be another. Empty: in doubt.
    Column("transaction_id", BinaryText),  # A global id, as the next one is.
    Column("correction_id", BinaryText),
    Column(
        "document_id", BinaryText
    ),  # The native id of the correcting invoice that it stands for.
    Column("whole_payment_id", BinaryText),
    Column("is_contested", Boolean, nullable=False),
    Column("is_activity", Boolean, nullable=False, server_default=true()),
    # `activity` with no other filter counts it under this currency. Null is none, and empty is all.
    Column("counted_currency", BinaryText),
    Column("changes_balance", Boolean, nullable=False, server_default=false()),
    Column("kind", BinaryText, nullable=False),
    Column("day", Integer),  # Its own, which `activity` goes by.
    Column("month", Integer),
    # Its day on the balance, or the window in which that lies. NEVER stands for today.
    Column("first_day", Integer, nullable=False, server_default="1"),
    Column("first_month", Integer, nullable=False, server_default="12"),
    Column("last_day", Integer, nullable=False, server_default=str(NEVER)),
    Column("last_month", Integer),
    Column("currency", BinaryText),  # Of `amount`. The change is in the invoice's currency.
    *_amounts("amount", "balance_change"),
    Index("mirror_movements_by_entry", "entry_id"),
    _partial_index(
        "mirror_movements_in_order", "copy_id", "last_day", "sort_key", where="sort_key IS NOT NULL"
    ),
    _partial_index(
        "mirror_movements_by_owner",
        *("copy_id", "owner_id", "last_day", "sort_key"),
        where="sort_key IS NOT NULL",
    ),
    _partial_index("mirror_movements_amending", "copy_id", "amends", where="amends IS NOT NULL"),
    _partial_index(
        "mirror_movements_unattached",
        "copy_id",
        "related_kind",
        "related_key",
        where="related_kind IS NOT NULL",
    ),
    _partial_index(
        "mirror_movements_by_payment",
        "copy_id",
        "whole_payment_id",
        where="whole_payment_id IS NOT NULL",
    ),
)

open_spans = Table(
    "mirror_open_spans",  # The days at whose end an invoice had, or may have had, a balance.
    metadata,
    _entry_id_column(),
    Column("first_day", Integer, primary_key=True),
    Column("last_day", Integer, nullable=False),
    Column("copy_id", Integer, nullable=False),
    Column("bin", Integer, nullable=False),  # See `report_rows.span_bin`.
    Column("is_dated", Boolean, nullable=False),  # If not, the amount holds only from today on.
    # These repeat what `invoices` has, so that `ageing` without a filter need not read that.
    Column("is_counted", Boolean, nullable=False),  # Its kind and status are those of `balances`.
    Column("currency", BinaryText, nullable=False),
    Column("customer_id", BinaryText),
    Column("due_day", Integer),
    Column("overdue_from", Integer, nullable=False),
    *_amounts("amount_due"),
    Index(
        "mirror_open_spans_by_bin",
        *("copy_id", "bin", "first_day", "last_day", "entry_id", "is_dated", "is_counted"),
        *("currency", "customer_id", "due_day", "overdue_from", "amount_due", "odd_amounts"),
    ),
    sqlite_with_rowid=False,
)

daily_sums = Table(
    "mirror_daily_sums",  # See the module `daily_sums`. Each series uses some of the columns.
    metadata,
    Column("copy_id", ForeignKey("mirror_copies.id", ondelete="CASCADE"), primary_key=True),
    Column("series", BinaryText, primary_key=True),
    Column("key", BinaryText, primary_key=True),  # What it is grouped by, as one text.
    Column("day", Integer),
    Column("month", Integer),
    Column("last_day", Integer),
    Column("last_month", Integer),
    Column("currency", BinaryText),
    Column("counted_currency", BinaryText),
    Column("kind", BinaryText),
    Column("is_contested", Boolean),
    Column("rate", BinaryText),
    Column("is_reverse_charge", Boolean),
    Column("is_tax_exempt", Boolean),
    Column("country", BinaryText),
    Column("odd_amounts", BinaryText),  # Those of each of its rows.
    Column("size", Integer, nullable=False),  # How many rows it adds up.
    *(
        Column(f"{name}_{part}", BigInteger)
        for name in (
            *("total", "net_total", "tax_total", "amount_paid", "amount_due"),
            *("amount", "balance_change", "net", "tax"),
        )
        for part in ("high", "low")
    ),
    sqlite_with_rowid=False,
)

removals = Table(
    "mirror_removals",  # Invoices that have gone, or left their customer's sight. For `changes`.
    metadata,
    Column("id", RowId, primary_key=True),
    _copy_id_column(),
    Column("version", BigInteger, nullable=False),
    Column("entry_id", BigInteger, nullable=False),
    Column("native_id", BinaryText, nullable=False),
    Column("customer_id", BinaryText),  # Who could see it until then, beside staff.
    Index("mirror_departures_in_order", "copy_id", "version", "entry_id"),
)

rechecks = Table(
    "mirror_rechecks",  # Reads that are to be repeated, in case they were stale.
    metadata,
    Column("copy_id", ForeignKey("mirror_copies.id", ondelete="CASCADE"), primary_key=True),
    Column("kind", BinaryText, primary_key=True),  # A relation's, or one that `writer` names.
    Column("key", BinaryText, primary_key=True),
    Column("due_at", Double, nullable=False),
    Column("repeats", Integer, nullable=False),
)

version_gaps = Table(
    "mirror_version_gaps",  # A copy never had a version between these two, unless it was restored.
    metadata,
    Column("copy_id", ForeignKey("mirror_copies.id", ondelete="CASCADE"), primary_key=True),
    Column("next_version", BigInteger, primary_key=True),
    Column("previous_version", BigInteger, nullable=False),
)


def is_true(flag: Column[bool]) -> ColumnElement[bool]:
    """Returns the bare flag, since SQLite uses no partial index for SQLAlchemy's `flag = 1`."""
    return text(f"{flag.table.name}.{flag.name}")  # type: ignore[return-value]
